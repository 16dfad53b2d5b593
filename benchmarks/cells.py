"""Two cells that differ, with objects and a policy. All of it is simulated.

    python benchmarks/cells.py                        # every case and part
    python benchmarks/cells.py moved nut --rows mapped --no-policy --seed 1
    python benchmarks/cells.py stack --mixed          # with 30 recordings of other tasks in the source
    python benchmarks/cells.py no-objects small

A case has 60 source and 5 target demonstrations, which are scripted, played in robosuite and recorded as measured.
Each contender makes motions from them. Twenty are played, with the objects where each says that they start. Then a
fixed behaviour-cloning policy learns from the five and all the motions, and runs in closed loop on 40 new placements.

docs/results.md says how to install robosuite. Recordings and finished trials are kept in .robofot/benchmarks.
"""

import argparse
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from cell_tasks import Bread, Can, Lift, Nut, Stack
from contenders import CELL_ABLATIONS, OURS, RETARGETING, changed
from kept import results
from simulated_cell import Cell, Gripper
from small_cell import LARGE, SMALL
from threadpoolctl import threadpool_limits
from waypoints import Frame

import robofot
from robofot import Trajectory
from robofot._hashing import code_digest, digest
from robofot._progress import show_progress
from robofot.data.batch import as_batch
from robofot.data.statistics import energy_distance
from robofot.fot.base import rms_spread
from robofot.workflow.report.tables import Table

SOURCES, OTHERS, SHOWN, GENERATED, PLAYED = 60, 30, 5, 300, 20
_SOURCE_STREAM, _TARGET_STREAM, _OTHER_STREAM = 2, 3, 4  # of random numbers, so that no two sets share a placement
_SOURCE_WORLD = Frame(np.array([0.7, -0.4, -0.8]), 2.0)  # robosuite's world, as the source's tracker sees it
_RELEVANT = 0.5  # the least relevance of a recording whose mapped motion is used

# The source's cell and the target's.
CASES = {
    "same": (Cell("Sawyer", Bread()), Cell("Panda", Bread())),
    "moved": (Cell("Panda", Bread()), Cell("UR5e", Bread(goal_shift=(-0.12, 0.08, 0.05), extra_height=0.05))),
    "stack": (Cell("Sawyer", Stack()), Cell("Panda", Stack(extra_height=0.05), tilt=0.35)),
    "nut": (Cell("Panda", Nut()), Cell("Sawyer", Nut(goal_shift=(-0.07, 0.1, 0)))),
    "can": (
        Cell("Sawyer", Can()),
        Cell("UR5e", Can(pick_shift=(-0.06, -0.05, 0)), base_shift=(0.06, 0.1, 0), base_yaw=0.4),
    ),
    "lift": (Cell("Panda", Lift()), Cell("Kinova3", Lift(), gripper=Gripper(85, 0, starts_closed=True))),
}
ROWS = {
    "five": "the five alone",
    "real": f"{SOURCES + SHOWN} real demonstrations",
    "retargeting": RETARGETING,
    "mapped": OURS,
    "no-source": "augment, no source",
    "augment": "augment",
}
_MAPS, _ABLATED = ("retargeting", "mapped"), ("mapped", "augment", "no-source")


class Setting(NamedTuple):
    source: list[Trajectory]
    five: list[Trajectory]
    robots: dict[str, Any]  # `source_robot` and `target_robot`, as robofot takes them
    cell: Any  # the target's


class Trial(NamedTuple):
    case: str
    row: str
    ablation: str | None = None
    seed: int = 0
    mixed: bool = False
    policy: bool = True
    code: str = ""  # so that a kept result is not used once the code has changed

    @property
    def contender(self) -> str:
        """As `contenders.changed` knows it."""
        return self.ablation or ROWS[self.row]

    @property
    def label(self) -> str:
        return f"{ROWS[self.row]}, {self.ablation}" if self.ablation else ROWS[self.row]


def setting(case: str, seed: int = 0, mixed: bool = False) -> Setting:
    """With `mixed`, the source is shuffled with other tasks' recordings, whose names do not start with "demo"."""
    if case == "small":
        robots = {"source_robot": LARGE.robot, "target_robot": SMALL.robot}
        return Setting(LARGE.demonstrations(SOURCES, seed), SMALL.demonstrations(SHOWN, seed), robots, SMALL)
    source_cell, cell = CASES[case]
    source = source_cell.demonstrations(SOURCES, seed, _SOURCE_STREAM)
    if mixed:
        source += source_cell.other_tasks(OTHERS, seed, _OTHER_STREAM)
        source = [source[index] for index in np.random.default_rng(seed).permutation(len(source))]
    five = cell.demonstrations(SHOWN, seed, _TARGET_STREAM)
    robots = {"source_robot": source_cell.robot, "target_robot": cell.robot}
    return Setting(list(map(_SOURCE_WORLD.objects, source)), five, robots, cell)


def fitted(row: str, given: Setting, seed: int) -> robofot.MotionFOT:
    trust = 1 if row == "retargeting" else None
    return robofot.MotionFOT(**given.robots, seed=seed, trust=trust).fit(given.source, given.five)


def motions(trial: Trial, given: Setting) -> list[Trajectory]:
    """What the trial's contender adds to the five."""
    source, five, robots, cell = given
    if trial.row == "five":
        return []
    if trial.row == "real":
        return cell.demonstrations(SHOWN + SOURCES, trial.seed, _TARGET_STREAM)[SHOWN:]
    with changed(trial.contender):
        if trial.row == "no-source":
            return robofot.augment(None, five, GENERATED, trial.seed, target_robot=robots["target_robot"])
        if trial.row == "augment":
            return robofot.augment(source, five, GENERATED, trial.seed, **robots)
        fot = fitted(trial.row, given, trial.seed)
        if trial.mixed and trial.row == "mapped":  # as an export does
            source = [it for it, score in zip(source, fot.relevance(source), strict=True) if score >= _RELEVANT]
        return fot.transform(source) if source else []


def judge(trial: Trial) -> dict[str, float]:
    """The shares of the motions and of the policy's runs that do the task. Motions without objects get neither."""
    with threadpool_limits(1):
        given = setting(trial.case, trial.seed, trial.mixed)
        made = motions(trial, given)
        if not all(motion.objects for motion in made):
            return {}
        candidates = given.five if trial.row == "five" else made
        played = candidates[:: max(len(candidates) // PLAYED, 1)][:PLAYED]
        found = {"motions": float(np.mean(list(map(given.cell.does_task, played))))} if played else {}
        if made and trial.row != "real":
            real = as_batch(motions(trial._replace(row="real"), given), "real set")
            found["realism"] = 1000 * energy_distance(as_batch(made, "new set").grid(100), real.grid(100))
        if trial.mixed and trial.row in _MAPS:
            relevant = sum("demo" in motion.name for motion in made)
            found |= {"relevant": relevant / SOURCES, "others": (len(made) - relevant) / OTHERS}
        if trial.policy:
            from cloning import ClonedPolicy  # torch takes seconds to import

            policy = ClonedPolicy(given.cell, given.five + made, trial.seed)
            found["policy"] = given.cell.success_rate(policy, trial.seed)
        return found


def without_objects(trial: Trial) -> list[float | None]:
    """For four sets of five, the median centimetres between a mapped grasp and its source's. The picks are the same."""
    given, (source_cell, cell) = setting(trial.case, trial.seed), CASES[trial.case]
    source = [replace(it, objects={}) for it in given.source]
    shown = [replace(it, objects={}) for it in cell.demonstrations(4 * SHOWN, trial.seed, _TARGET_STREAM)]
    grasps, medians = np.array(list(map(source_cell.grasp, source))), []
    for first in range(0, len(shown), SHOWN):
        untracked = given._replace(source=source, five=shown[first : first + SHOWN])
        with threadpool_limits(1), changed(trial.contender):
            mapped = fitted(trial.row, untracked, trial.seed).transform(source)
        medians.append(100 * np.median(np.linalg.norm(list(map(cell.grasp, mapped)) - grasps, axis=1)))
    return _finite([*medians, np.mean(medians)])


def small(trial: Trial) -> list[float | None]:
    """The median and the worst millimetres from a mapped grasp to its object, and the picks' spread over the true."""
    given = setting("small", trial.seed)
    with threadpool_limits(1):
        mapped = motions(trial, given)
    if not all(motion.objects for motion in mapped):
        return [None] * 3
    picks = np.array(list(map(SMALL.pick, mapped)))
    true_picks = SMALL.scale * np.array(list(map(LARGE.pick, given.source)))
    misses = 1000 * np.linalg.norm(list(map(SMALL.grasp, mapped)) - picks, axis=1)
    return _finite([np.median(misses), misses.max(), rms_spread(picks) / rms_spread(true_picks)])


def _finite(values: list[Any]) -> list[float | None]:
    return [float(value) if np.isfinite(value) else None for value in values]


def _percent(share: float | None) -> str | None:
    return None if share is None else f"{share:.0%}"


def print_cases(cases: list[str], contenders: list[Trial]) -> None:
    trials = [contender._replace(case=case) for case in cases for contender in contenders]
    found = dict(zip(trials, results(judge, trials), strict=True))
    titles = {
        "motions": "Motions that do the task",
        "policy": "The policy's success",
        "realism": "Energy distance from 60 more of the target's demonstrations, in 10⁻³ rad",
        "relevant": "Recordings of the task that are used",
        "others": "Recordings of other tasks that are used",
    }
    note = "simulated; other tasks are mixed into the source" if contenders[0].mixed else "simulated"
    for measure, title in titles.items():
        rows = []
        for contender in contenders:
            shares = [found[contender._replace(case=case)].get(measure) for case in cases]
            mean = None if None in shares else np.mean(shares)
            if any(share is not None for share in shares):
                cells = [*shares, mean]
                rows.append([contender.label, *(cells if measure == "realism" else map(_percent, cells))])
        if rows:
            print(Table(f"{title} ({note})", ["", *cases, "mean"], rows).markdown())
    for trial in trials:
        if "motions" not in found[trial]:
            print(f"{trial.case}: {trial.label} made no motions with objects.")


def print_part(title: str, header: list[str], measure: Callable[[Trial], Any], trials: list[Trial]) -> None:
    rows = [[trial.label, *values] for trial, values in zip(trials, results(measure, trials), strict=True)]
    print(Table(f"{title} (simulated)", ["", *header], rows).markdown())


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    known = [*CASES, "no-objects", "small"]
    parser.add_argument("cases", nargs="*", default=known, help=f"of {', '.join(known)} (default: all)")
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS))
    parser.add_argument(
        "--ablations",
        nargs="*",
        choices=CELL_ABLATIONS,
        metavar="NAME",
        help="repeat our rows with these of contenders.CELL_ABLATIONS, or with all if none is named",
    )
    parser.add_argument("--seed", type=int, default=0, help="0 gives the published figures; develop on others")
    parser.add_argument("--mixed", action="store_true", help=f"mix {OTHERS} recordings of other tasks into the source")
    parser.add_argument("--no-policy", action="store_true", help="only play the motions")
    arguments = parser.parse_args()
    if unknown := [case for case in arguments.cases if case not in known]:
        parser.error(f"there is no case {unknown[0]!r}; choose from {', '.join(known)}")
    arguments.ablations = [] if arguments.ablations is None else arguments.ablations or list(CELL_ABLATIONS)
    return arguments


def main() -> None:
    chosen = _arguments()
    show_progress()
    files = [file.read_bytes() for file in sorted(Path(__file__).parent.glob("*.py"))]
    code = digest(code_digest("generate.augmentation", "retarget.estimator"), *files)
    variants = [(row, None) for row in chosen.rows]
    variants += [(row, name) for row in chosen.rows if row in _ABLATED for name in chosen.ablations]
    contenders = [Trial("", row, ablation, chosen.seed, code=code) for row, ablation in variants]
    maps = [contender for contender in contenders if contender.row in _MAPS]

    if cases := [case for case in chosen.cases if case in CASES]:
        print_cases(cases, [it._replace(mixed=chosen.mixed, policy=not chosen.no_policy) for it in contenders])
    if "no-objects" in chosen.cases and maps:
        title = "Case moved with no objects: the median cm from a mapped grasp to its source's"
        header = ["first five", "second", "third", "fourth", "mean"]
        print_part(title, header, without_objects, [it._replace(case="moved") for it in maps])
    if "small" in chosen.cases and maps:
        title = "A cell a third of the size, on an SO-101"
        header = ["grasp to object: median mm", "worst mm", "the picks' spread over the true one"]
        print_part(title, header, small, [it._replace(case="small") for it in maps])


if __name__ == "__main__":
    main()
