"""What a related source buys. docs/results.md has the protocol.

    python benchmarks/related_sources.py truth     # each mapped trajectory against its true partner; a few minutes
    python benchmarks/related_sources.py realism   # a few minutes
    python benchmarks/related_sources.py error     # of `auto`; about 20 minutes
    python benchmarks/related_sources.py cost      # seconds to fit

Finished fits are kept in .robofot/benchmarks for as long as the code stays the same.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from contenders import ABLATIONS, BASELINES, OURS, changed, map_with
from kept import results
from recordings import require_data, stretched
from scipy.stats import gmean
from threadpoolctl import threadpool_limits

import robofot
from robofot import Trajectory
from robofot._progress import show_progress
from robofot.data.statistics import energy_distance
from robofot.workflow.report.tables import Table

SEEDS = range(3)
NO_SOURCE, REAL = "no source", "more real demonstrations"
GROUPS = {
    "twins": [("g1", "g1"), ("banana", "banana")],
    "disguised": [("g1", "g1"), ("banana", "banana")],
    "studies": [("flash-drive", "banana"), ("banana", "flash-drive"), ("pour-2", "pour")],
    "known pairs": [("ur5-a", "ur5-b")],
}


class Job(NamedTuple):
    contender: str
    group: str
    source: str
    target: str
    seed: int


class Split(NamedTuple):
    source: list[Trajectory]
    five: list[Trajectory]
    more: np.ndarray  # real target motions: the source's true partners, where it has any
    test: np.ndarray


def motions(curves: np.ndarray, prefix: str) -> list[Trajectory]:
    joints = [f"{prefix}{index}" for index in range(curves.shape[2])]
    return [Trajectory(f"demo_{row:03d}", np.linspace(0, 10, 100), curve, joints) for row, curve in enumerate(curves)]


def grid(made: list[Trajectory]) -> np.ndarray:
    return np.array([curve.stretched(100) for curve in made])


def disguise(curves: np.ndarray, seed: int) -> np.ndarray:
    rng, count = np.random.default_rng(1000 + seed), curves.shape[2]
    order, signs = rng.permutation(count), rng.choice([-1, 1], count)
    return curves[..., order] * signs * rng.uniform(0.7, 1.4, count) + rng.normal(size=count)


def split(job: Job) -> Split:
    source, target = stretched(job.source), stretched(job.target)
    order = np.random.default_rng(job.seed).permutation(len(target))
    target, prefix = target[order], "right_j" if job.target == "pour" else "joint_"
    if job.group == "known pairs":
        return Split(motions(source[order[:65]], "a_"), motions(target[:5], "b_"), target[5:65], target[65:])
    end = 3 * len(target) // 5 if job.group == "studies" else 5 + min(60, 3 * (len(target) - 5) // 5)
    if job.group == "disguised":
        given = motions(disguise(target[5:end], job.seed), "axis_")
    else:
        given = motions(source if job.group == "studies" else target[5:end], prefix)
    return Split(given, motions(target[:5], prefix), target[5:end], target[end:][:60])


def truth(job: Job) -> float:
    source, five, partners, _ = split(job)
    known = {"pairs": [(index, index) for index in range(5)]} if job.group == "known pairs" else {}
    with threadpool_limits(1):
        mapped = grid(map_with(job.contender, source, five, source[5 * len(known) :], job.seed, **known))
    return float(np.sqrt(np.mean((mapped - partners) ** 2) / np.mean((grid(five).mean(axis=0) - partners) ** 2)))


def realism(job: Job) -> float:
    source, five, more, test = split(job)
    with threadpool_limits(1), changed(job.contender):
        if job.contender in BASELINES:
            more = grid(map_with(job.contender, source, five, source, job.seed))
        elif job.contender != REAL:
            more = grid(robofot.augment(None if job.contender == NO_SOURCE else source, five, 300, job.seed))
    return 1e3 * energy_distance(more, test)


def error(job: Job) -> float:
    import torch

    torch.set_num_threads(1)
    source, five, _, test = split(job)
    model = robofot.Forecaster("auto", seed=job.seed)
    with threadpool_limits(1), changed(job.contender):
        if job.contender in BASELINES:  # their mapped trajectories are varied too, and join the five
            source = map_with(job.contender, source, five, source, job.seed)
            model.fit(five, pushed=robofot.augment(None, [*five, *source], 300, job.seed))
        else:
            model.fit(five, None if job.contender == NO_SOURCE else source)
    past, future = model.windows(test)
    return float(1e3 * np.mean((model.predict(past) - future) ** 2))


def table(title: str, measure: Callable[[Job], float], contenders: list[str], groups: list[str]) -> None:
    """Each cell is the geometric mean over the group's cases of the mean over the seeds."""
    cases = [(group, *case) for group in groups for case in GROUPS[group]]
    jobs = [Job(name, *case, seed) for name in contenders for case in cases for seed in SEEDS]
    means = np.reshape(results(measure, jobs), (len(contenders), len(cases), -1)).mean(axis=2).round(6)
    columns = [[case[0] == group for case in cases] for group in groups]
    rows = [[name, *(float(gmean(row[it])) for it in columns)] for name, row in zip(contenders, means, strict=True)]
    print(Table(title, ["", *groups], rows).markdown())
    by_case = [[f"{it[0]}: {it[1]} → {it[2]}", *row] for it, row in zip(cases, means.T[:, :2].tolist(), strict=True)]
    print(Table("By case", ["", *contenders[:2]], by_case).markdown())


def cost() -> None:
    rng, real = np.random.default_rng(0), stretched("g1")
    robofot.MotionFOT().fit(real[5:20], real[:5])
    for count in (200, 2000):
        source = motions(disguise(real[rng.integers(5, len(real), count)] + rng.normal(0, 0.02, (count, 1, 7)), 0), "a")
        clock: list[Any] = [time.perf_counter()]
        fitted = robofot.MotionFOT().fit(source, motions(real[:5], "b"))
        clock.append(time.perf_counter())
        fitted.transform(source)
        seconds = np.diff([*clock, time.perf_counter()])
        print(f"{count} source motions and 5 demonstrations: {seconds[0]:.2f} s to fit, {seconds[1]:.2f} s to map all")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=("truth", "realism", "error", "cost"))
    part, (twins, disguised, studies, paired) = parser.parse_args().part, GROUPS
    require_data()
    show_progress()
    if part == "truth":
        table("Truth", truth, [OURS, *BASELINES, *ABLATIONS], [twins, disguised, paired])
    elif part == "realism":
        table(
            "Realism in 10⁻³ rad", realism, [OURS, NO_SOURCE, *BASELINES, REAL, *ABLATIONS], [twins, disguised, studies]
        )
    elif part == "error":
        table(
            "Error of auto in 10⁻³ rad²", error, [OURS, NO_SOURCE, *BASELINES, *ABLATIONS], [twins, disguised, studies]
        )
    else:
        cost()
