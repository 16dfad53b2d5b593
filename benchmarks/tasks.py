"""Whether mapped and generated motions put the bread in the bin. All of it is simulated.

    python benchmarks/tasks.py pybullet    # the default pipeline's Sawyer and Baxter, with the ablation
    python benchmarks/tasks.py robosuite   # an outside judge; docs/results.md says how to install it

Each takes under ten minutes. Finished trials are kept in .robofot/benchmarks.
"""

import argparse
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from contenders import ABLATIONS, BASELINES, OURS, RETARGETING, changed, map_with
from kept import results
from threadpoolctl import threadpool_limits

import robofot
from robofot import Trajectory
from robofot._progress import show_progress
from robofot.sim.scene import grasp_position, judge
from robofot.sim.synthetic import simulate
from robofot.workflow.report.tables import Table

TASK, SOURCES, JUDGED = "bins-Bread", 60, 20
AUGMENT, NO_SOURCE, SHOWN = "augment", "augment, no source", "the five demonstrations"


class StandIn:
    def __init__(self, robot: str) -> None:
        self.robot = robot

    def demonstrations(self, count: int, seed: int) -> list[Trajectory]:
        return simulate(TASK, count, seed, self.robot)

    def grasp(self, motion: Trajectory) -> np.ndarray | None:
        return grasp_position(motion, TASK, self.robot)

    def successes(self, motions: list[Trajectory]) -> list[bool]:
        return [outcome.done for outcome in judge(motions, TASK, self.robot)]


class Trial(NamedTuple):
    world: str
    source: str
    target: str
    contender: str
    seed: int


@cache
def arm(world: str, name: str) -> Any:
    if world == "pybullet":
        return StandIn(name)
    from robosuite_arms import Arm

    return Arm(name)


@cache
def recorded(world: str, name: str, count: int, seed: int) -> list[Trajectory]:
    return arm(world, name).demonstrations(count, seed)


def attempt(trial: Trial) -> list[Any]:
    """The share that succeeds, and for mapped motions the median centimetres from the source's grasp."""
    ours, theirs = arm(trial.world, trial.source), arm(trial.world, trial.target)
    source, five = (
        recorded(trial.world, trial.source, SOURCES, 0),
        recorded(trial.world, trial.target, 5, 1 + trial.seed),
    )
    robots, distance = {"source_robot": ours.robot, "target_robot": theirs.robot}, None
    with threadpool_limits(1), changed(OURS):
        if trial.contender == SHOWN:
            made = five
        elif trial.contender in (AUGMENT, NO_SOURCE):
            made = robofot.augment(source if trial.contender == AUGMENT else None, five, JUDGED, trial.seed, **robots)
        elif trial.contender == BASELINES[1] and len(source[0].joints) != len(five[0].joints):
            return [None, None]
        else:
            made = map_with(trial.contender, source, five, source[:JUDGED], trial.seed, **robots)
            grasps = zip(map(ours.grasp, source), map(theirs.grasp, made), strict=False)
            distance = 100 * float(np.median([np.inf if to is None else np.linalg.norm(to - at) for at, to in grasps]))
        return [float(np.mean(theirs.successes(made))), distance]


def table(world: str, pairs: list[tuple[str, str]], contenders: list[str], seeds: range) -> None:
    trials = [Trial(world, *pair, name, seed) for pair in pairs for name in contenders for seed in seeds]
    found = np.array(results(attempt, trials), float).reshape(len(pairs), len(contenders), -1, 2).mean(axis=2)

    def cell(share: float, distance: float) -> str | None:
        return None if np.isnan(share) else f"{share:.0%}" + f", {distance:.1f} cm" * (not np.isnan(distance))

    rows = [[name, *(cell(*it) for it in found[:, row])] for row, name in enumerate(contenders)]
    title = "Success, and the grasp's distance from the source's (simulated)"
    print(Table(title, ["", *map(" → ".join, pairs)], rows).markdown())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("world", choices=("pybullet", "robosuite"))
    chosen, everyone = parser.parse_args().world, [SHOWN, OURS, RETARGETING, *BASELINES, AUGMENT, NO_SOURCE]
    show_progress()
    if chosen == "pybullet":
        table(chosen, [("sawyer", "baxter")], [*everyone, *ABLATIONS], range(3))
    else:
        table(chosen, [("Sawyer", "Panda"), ("Panda", "UR5e"), ("Panda", "Sawyer")], everyone, range(1))
