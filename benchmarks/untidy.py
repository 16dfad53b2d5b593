"""How often robofot is right about untidy demonstrations, and what that costs.

    python benchmarks/untidy.py         # real recordings, which are spoilt, mixed, joined and copied here
    python benchmarks/untidy.py cost    # simulated; leave the machine to it

The constants were chosen on these recordings, with other random draws.
"""

import argparse
import time
import tracemalloc
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from recordings import CARDS, RELATED, require_data

import robofot
from robofot import Trajectory
from robofot.data.activity import active_span
from robofot.data.batch import as_batch
from robofot.data.groups import Grouping, group_takes
from robofot.data.segments import find_takes
from robofot.evaluate.rescaled import rescaled_copies
from robofot.sim.synthetic import simulate
from robofot.workflow.report.tables import Table

SETS, DRAWS, RATE = ("pour", "place", "g1", "banana", "flash-drive"), 20, 30
Rng = np.random.Generator


def recordings(name: str) -> list[Trajectory]:
    """Without those that their makers call poor, and without a stale first sample."""
    found = robofot.load(**{key: it for key, it in (CARDS | RELATED)[name].items() if key != "robot"})
    times = {it: np.arange(it.time[1], it.time[-1], 1 / RATE) for it in found if not it.name.startswith("poor")}
    return [it._resampled(at, at - at[0]) for it, at in times.items()]


def grouping(takes: Sequence[Trajectory]) -> Grouping:
    return group_takes(as_batch(takes, "set"))


def aborted(take: Trajectory) -> Trajectory:
    """It turns back after a third of its time."""
    out = np.arange(len(take.time) // 3)
    return take._resampled(take.time[np.r_[out, out[::-1]]], np.arange(2 * len(out)) / RATE)


def wild(take: Trajectory) -> Trajectory:
    """The shoulder and the wrist swing out by 1.2 rad, halfway through."""
    swing = 1.2 * np.exp(-(((take.phase[:, None] - 0.5) / 0.1) ** 2))
    return replace(take, positions=take.positions + swing * np.isin(np.arange(len(take.joints)), (1, 4)))


def cut_rightly(takes: Sequence[Trajectory], rng: Rng) -> float:
    """The share of the takes in a log, with rests and returns between them, that are found with both their ends."""
    rows, wanted, joints = [], [], len(takes[0].joints)
    for take in takes:
        own = np.hstack([take.positions, take.gripper])
        if rows:
            back = (1 - np.cos(np.linspace(0, np.pi, 3 * RATE)))[:, None] / 2
            rows += [rows[-1]] * 2 * RATE + list(rows[-1] + (own[0] - rows[-1]) * back)
        rows += [own[0]] * round(rng.uniform(2, 4) * RATE)
        wanted.append(len(rows) + np.arange(len(own))[active_span(take)][[0, -1]])
        rows += list(own)
    arm, gripper = np.split(np.array(rows), [joints], axis=1)
    log = Trajectory("log", np.arange(len(arm)) / RATE, arm + rng.normal(0, 2e-4, arm.shape), gripper=gripper)
    found, near = [np.array([it.start, it.stop - 1]) for it in find_takes(log).rows], 0.12 * np.ptp(arm, axis=0).max()

    def is_found(ends: np.ndarray) -> bool:
        return any(
            np.abs(arm[it] - arm[ends]).max() < near and np.abs(it - ends).max() < np.ptp(ends) / 2 for it in found
        )

    return float(np.mean(list(map(is_found, wanted))))


def leader_arm(take: Trajectory, rng: Rng) -> Trajectory:
    """In degrees, 0.1 s ahead, and with a calibration and noise of its own."""
    count = len(take.joints)
    seen = take.at(take.time + 0.1) * rng.uniform(0.9, 1.1, count) + rng.normal(size=count)
    return Trajectory("leader", take.time, np.degrees(seen + rng.normal(0, 1e-3, seen.shape)))


# Each is given 20 recordings in a random order.
TRIALS: dict[str, Callable[[list[Trajectory], Rng], float]] = {
    "Takes in a log of 20 that are cut rightly": cut_rightly,
    "An aborted take among five is named": lambda takes, _: 0 in grouping([aborted(takes[0]), *takes[1:5]]).outliers,
    "Among 20": lambda takes, _: 0 in grouping([aborted(takes[0]), *takes[1:]]).outliers,
    "A wild take among five is named": lambda takes, _: 0 in grouping([wild(takes[0]), *takes[1:5]]).outliers,
    "Among 20 too": lambda takes, _: 0 in grouping([wild(takes[0]), *takes[1:]]).outliers,
    "One leader arm's copy among 15 takes is refused": lambda takes, rng: bool(
        rescaled_copies([leader_arm(it, rng) for it in takes[4:19]], takes[:5])
    ),
    "False alarms: one of five is named": lambda takes, _: bool(grouping(takes[:5]).outliers),
    "Five are split into groups": lambda takes, _: len(grouping(takes[:5]).groups) > 1,
    "15 other takes are refused": lambda takes, _: bool(rescaled_copies(takes[5:], takes[:5])),
}


def rates() -> Table:
    require_data()
    sets, rows = [recordings(name) for name in SETS], []
    for title, trial in TRIALS.items():
        rng = np.random.default_rng(7)
        draws = [[[own[row] for row in rng.permutation(len(own))[:20]] for _ in range(DRAWS)] for own in sets]
        rows.append([title, *(f"{np.mean([trial(takes, rng) for takes in own]):.0%}" for own in draws)])
    return Table(f"Over {DRAWS} random draws from each set", ["", *SETS], rows)


def cost() -> Table:
    tasks, rows = [simulate(task, 10, 0, "baxter") for task in ("bins-Bread", "Pour-left")], []
    for count in (1000, 2000, 4000):
        takes = [replace(it, task=None, objects={}) for own in tasks for it in robofot.augment(None, own, count // 2)]
        began = time.perf_counter()
        groups, seconds = len(grouping(takes).groups), time.perf_counter() - began
        tracemalloc.start()
        grouping(takes)
        rows.append([count, groups, seconds, tracemalloc.get_traced_memory()[1] / 1e6])
        tracemalloc.stop()
    return Table(
        "Finding groups and outliers (simulated, two tasks)", ["recordings", "groups", "seconds", "peak MB"], rows
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", nargs="?", choices=("rates", "cost"), default="rates")
    warnings.simplefilter("ignore", robofot.RobofotWarning)
    print({"rates": rates, "cost": cost}[parser.parse_args().part]().markdown())


if __name__ == "__main__":
    main()
