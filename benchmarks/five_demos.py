"""The five-demonstration benchmark. docs/results.md has its protocol.

    python benchmarks/five_demos.py           # error and realism on six pairs
    python benchmarks/five_demos.py ablation  # on other seeds than the protocol's
    python benchmarks/five_demos.py hard      # simulated targets on which networks tend to lose
    python benchmarks/five_demos.py curve     # error against the number of real demonstrations

Finished fits are kept in .robofot/benchmarks for as long as the code stays the same.
"""

import argparse
import warnings
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import hard_cases
import numpy as np
import torch
from kept import results
from matplotlib.figure import Figure
from recordings import CYCLE, PAIRS, require_data, stretched
from scipy.stats import gmean
from threadpoolctl import threadpool_limits

import robofot
from robofot._progress import show_progress
from robofot.data.statistics import energy_distance
from robofot.evaluate.significance import Gain, Trial
from robofot.generate import folds
from robofot.workflow.report.figures import COLOURS, save_figure
from robofot.workflow.report.tables import Table

warnings.simplefilter("ignore", robofot.RobofotWarning)  # these sources are unrelated on purpose

SEEDS, DEVELOPMENT_SEEDS, TEST_FROM = range(5), range(100, 102), 18
COUNTS = (2, 3, 5, 10, 18)
BASELINES = ("hold-last", "constant-velocity", "linear")
HARD_CASES = {"reaches": hard_cases.reaches, "two postures": hard_cases.two_postures}
# Each changes one part of the augmentation.
ABLATIONS: dict[str, dict[str, Any]] = {
    "no timing": {"timing": False},
    "mixes of the demonstrations alone": {"joint_noise": 0.0, "timing_noise": 0.0},
}


class Fit(NamedTuple):
    source: str | None
    target: str
    seed: int
    demos: int = 5
    transfer: str = "augment"
    ablation: str | None = None


@cache
def curves(name: str) -> np.ndarray:
    return HARD_CASES[name]() if name in HARD_CASES else stretched(name)


def order(target: str, seed: int) -> np.ndarray:
    return np.random.default_rng(seed).permutation(len(curves(target)))


def split(target: str, seed: int, demos: int = 5) -> tuple[np.ndarray, np.ndarray]:
    return curves(target)[order(target, seed)[:demos]], curves(target)[order(target, seed)[TEST_FROM:]]


def errors(model: robofot.Forecaster, test: np.ndarray) -> np.ndarray:
    """Of each test recording."""
    past, future = model.windows(test)
    return 1e3 * ((model.predict(past) - future) ** 2).reshape(len(test), -1).mean(axis=1)


def measure(fit: Fit) -> list[float]:
    torch.set_num_threads(1)
    train, test = split(fit.target, fit.seed, fit.demos)
    strength = replace(folds.FOR_AUTO, **ABLATIONS.get(fit.ablation or "", {}))
    with threadpool_limits(1), patch.object(folds, "FOR_AUTO", strength):
        model = robofot.Forecaster("auto", seed=fit.seed, transfer=fit.transfer)
        return errors(model.fit(train, source=fit.source and curves(fit.source)), test).tolist()


def by_seed(pairs: list[Any], seeds: range, **settings: Any) -> np.ndarray:
    """Errors, (pairs, seeds)."""
    fits = [Fit(source, target, seed, **settings) for source, target in pairs for seed in seeds]
    return np.array([np.mean(it) for it in results(measure, fits)]).reshape(len(pairs), len(seeds))


def source_gain(source: str, target: str) -> Gain:
    def by_recording(fit: Fit) -> dict[int, float]:
        return dict(zip(order(target, fit.seed)[TEST_FROM:], results(measure, [fit])[0], strict=True))

    fits = [(Fit(source, target, seed), Fit(None, target, seed)) for seed in SEEDS]
    return Gain.of([Trial(order(target, both[0].seed)[:5], *map(by_recording, both)) for both in fits])


def sourceless(pairs: list[Any]) -> list[Any]:
    return [(None, target) for _, target in pairs]


def baseline(name: str, pairs: list[Any], seeds: range) -> np.ndarray:
    splits = [[split(target, seed) for seed in seeds] for _, target in pairs]
    return np.array(
        [[errors(robofot.Forecaster(name).fit(train), test).mean() for train, test in row] for row in splits]
    )


def scored(title: str, columns: dict[str, np.ndarray]) -> str:
    means = np.array([values.mean(axis=1) for values in columns.values()]).T
    rows = [[f"{source} → {target}", *row] for (source, target), row in zip(PAIRS, means, strict=True)]
    return Table(title, ["pair", *columns], [*rows, ["score", *gmean(means)]]).markdown()


def realism(make: Any) -> np.ndarray:
    def distance(source: str, target: str, seed: int) -> float:
        train, test = split(target, seed)
        return 1e3 * energy_distance(make(curves(source), train, seed), test)

    return np.array([[distance(*pair, seed) for seed in SEEDS] for pair in PAIRS])


def protocol() -> None:
    ours, control = by_seed(PAIRS, SEEDS), by_seed(sourceless(PAIRS), SEEDS)
    simple = {name: baseline(name, PAIRS, SEEDS) for name in BASELINES}
    print(scored("MSE in 10⁻³ rad²", simple | {"auto, no source": control, "auto": ours}))
    print(*(f"{source} → {target}: {source_gain(source, target)}" for source, target in PAIRS), "", sep="\n")
    makers = {
        "the five demonstrations": lambda source, train, seed: train,
        "plain FOT": lambda source, train, seed: robofot.FOT().fit_transform(source, train),
        "augment, no source": lambda source, train, seed: robofot.augment(None, train, seed=seed),
        "augment": lambda source, train, seed: robofot.augment(source, train, seed=seed),
    }
    print(
        scored(
            "Energy distance to the test recordings in 10⁻³ rad", {name: realism(make) for name, make in makers.items()}
        )
    )


def ablation() -> None:
    seeds = DEVELOPMENT_SEEDS
    results = {"auto": by_seed(CYCLE, seeds), "no source": by_seed(sourceless(CYCLE), seeds)}
    results |= {name: by_seed(CYCLE, seeds, ablation=name) for name in ABLATIONS}
    results["no augmentation"] = by_seed(sourceless(CYCLE), seeds, transfer="target")
    rows = [[name, *(means := values.mean(axis=1)), gmean(means)] for name, values in results.items()]
    header = ["", *(" → ".join(pair) for pair in CYCLE), "score"]
    print(Table("Error in 10⁻³ rad², seeds 100 and 101", header, rows).markdown())


def hard() -> None:
    pairs, seeds = [("g1", name) for name in HARD_CASES], DEVELOPMENT_SEEDS
    results = {"auto": by_seed(pairs, seeds), "linear": baseline("linear", pairs, seeds)}
    rows = [[name, *values.mean(axis=1)] for name, values in results.items()]
    print(Table("Error in 10⁻³ rad² (simulated targets)", ["", *HARD_CASES], rows).markdown())


def curve() -> None:
    sides = {"with a source": CYCLE, "without": sourceless(CYCLE)}
    found = {name: [by_seed(pairs, SEEDS[:3], demos=count) for count in COUNTS] for name, pairs in sides.items()}
    scores = {name: [float(gmean(e.mean(axis=1))) for e in values] for name, values in found.items()}
    rows = list(map(list, zip(COUNTS, *scores.values(), strict=True)))
    print(Table("Score of auto in 10⁻³ rad²", ["real demonstrations", *sides], rows).markdown())
    worth = np.exp(np.interp(-np.log(scores["with a source"][2]), -np.log(scores["without"]), np.log(COUNTS)))
    print(f"Five demonstrations with a source are worth {worth:.1f} without one.")
    figure = Figure(figsize=(6, 3.8), layout="constrained")
    plot = figure.subplots()
    for (name, values), colour in zip(scores.items(), (COLOURS["mapped"], COLOURS["target"]), strict=True):
        plot.semilogx(COUNTS, values, "o-", color=colour, label=f"auto, {name}")
    plot.set(
        xlabel="real demonstrations", ylabel="score in 10⁻³ rad²", ylim=(0, None), title="Three real pairs, three seeds"
    )
    plot.set_xticks(COUNTS, map(str, COUNTS))
    plot.minorticks_off()
    plot.legend(frameon=False)
    save_figure(figure, Path("results/learning-curve.png"))
    print("Plot: results/learning-curve.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parts = {"protocol": protocol, "ablation": ablation, "hard": hard, "curve": curve}
    parser.add_argument("part", nargs="?", choices=parts, default="protocol")
    chosen = parts[parser.parse_args().part]
    require_data()
    show_progress()
    chosen()
