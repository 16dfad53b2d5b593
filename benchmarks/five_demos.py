"""The five-demonstration benchmark. docs/five-demonstrations.md has its protocol.

    python benchmarks/five_demos.py           # the targets: about 6 minutes on 2 cores
    python benchmarks/five_demos.py ablation  # on other seeds than the protocol's: about 12 minutes
    python benchmarks/five_demos.py curve     # error against real demonstrations: about 13 minutes

Finished fits are kept in .robofot/benchmarks for as long as the code stays the same.
"""

import argparse
import time
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import hard_cases
import numpy as np
import torch
from matplotlib.figure import Figure
from recordings import PAIRS, require_data, stretched
from scipy.stats import gmean
from threadpoolctl import threadpool_limits

import robofot
from robofot._files import code_digest, digest, read_json, write_json
from robofot._progress import progress, show_progress
from robofot.curves.distances import energy_distance
from robofot.experiments.executors import run_locally
from robofot.experiments.tables import Table
from robofot.forecast import auto
from robofot.forecast.choice import Gain
from robofot.transport.plots import COLOURS, save_figure

SEEDS, DEVELOPMENT_SEEDS, TEST_FROM = range(5), range(100, 102), 18
COUNTS = (2, 3, 5, 10, 18)
BASELINES = ("hold-last", "constant-velocity", "linear")
HARD_CASES = {"reaches": hard_cases.reaches, "two postures": hard_cases.two_postures}
CYCLE = [("g1", "pour"), ("pour", "place"), ("place", "g1")]
ABLATION_PAIRS = [*CYCLE, *(("g1", name) for name in HARD_CASES)]
# Each changes one part of `auto.Problem`.
ABLATIONS: dict[str, tuple[str, dict[str, Any]]] = {
    "no generated curves": ("arm", {"real_share": 1.0}),
    "no jitter of windows": ("arm", {"shift": 0.0, "stretch": 0.0}),
    "no timing": ("recipe", {"timing": False}),
    "no shuffling of joints": ("recipe", {"shuffle": False}),
    "no cap on roughness": ("recipe", {"rough": 1e9}),
    "the prior alone, with no FOT fit": ("recipe", {"eta": np.inf}),
    "FOT alone, with no prior": ("recipe", {"novelty": 0.0, "tempo": 0.0}),
}


class Fit(NamedTuple):
    source: str | None
    target: str
    seed: int
    demos: int = 5
    ablation: str | None = None


@cache
def curves(name: str) -> np.ndarray:
    return HARD_CASES[name]() if name in HARD_CASES else stretched(name)


def split(target: str, seed: int, demos: int = 5) -> tuple[np.ndarray, np.ndarray]:
    order = np.random.default_rng(seed).permutation(len(curves(target)))
    return curves(target)[order[:demos]], curves(target)[order[TEST_FROM:]]


def error(model: robofot.Forecaster, test: np.ndarray) -> float:
    past, future = model.windows(test)
    return 1e3 * float(np.mean((model.predict(past) - future) ** 2))


def altered(ablation: str | None, original: type[auto.Problem], *arguments: Any) -> auto.Problem:
    problem = original(*arguments)
    if ablation is None:
        return problem
    part, changes = ABLATIONS[ablation]
    return replace(problem, **{part: replace(getattr(problem, part), **changes)})


def measure(fit: Fit) -> dict[str, float]:
    torch.set_num_threads(1)
    train, test = split(fit.target, fit.seed, fit.demos)
    with threadpool_limits(1), patch.object(auto, "Problem", partial(altered, fit.ablation, auto.Problem)):
        model = robofot.Forecaster("auto", seed=fit.seed).fit(train, source=fit.source and curves(fit.source))
        errors = {"auto": error(model, test)}
        for name, weights in {"arm networks alone": (0, 0, 0.5, 0.5), "joint network alone": (0, 1, 0, 0)}.items():
            model.module.weights[:] = torch.tensor(weights)
            errors[name] = error(model, test)
    return errors


def kept(fit: Fit) -> Path:
    return Path(
        ".robofot/benchmarks", digest(fit, curves(fit.target), code_digest("curves", "transport", "forecast")) + ".json"
    )


def by_seed(pairs: list[Any], seeds: range, part: str = "auto", **settings: Any) -> np.ndarray:
    """Errors, (pairs, seeds), from fits that are run now unless they are kept."""
    grid = [[Fit(source, target, seed, **settings) for seed in seeds] for source, target in pairs]
    due = [fit for fit in dict.fromkeys(fit for row in grid for fit in row) if not kept(fit).exists()]
    for fit, outcome in progress(run_locally(measure, due, lambda fit: fit, None), f"Fitting {settings}", len(due)):
        if isinstance(outcome, BaseException):
            raise outcome
        write_json(kept(fit), outcome)
    return np.array([[read_json(kept(fit))[part] for fit in row] for row in grid])


def sourceless(pairs: list[Any]) -> list[Any]:
    return [(None, target) for _, target in pairs]


def baseline(name: str, pairs: list[Any], seeds: range) -> np.ndarray:
    splits = [[split(target, seed) for seed in seeds] for _, target in pairs]
    return np.array([[error(robofot.Forecaster(name).fit(train), test) for train, test in row] for row in splits])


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
    print(f"With a source, against none: {Gain.between(gmean(ours), gmean(control))}.")
    best = np.min([values.mean(axis=1) for values in simple.values()], axis=0)
    print(f"The worst pair has {(ours.mean(axis=1) / best).max():.2f} times the best simple baseline's error.\n")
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
    began = time.perf_counter()
    robofot.Forecaster("auto").fit(split("pour", 0)[0], source=curves("g1"))
    print(f"One fit with 100 source and 5 target curves, on all cores: {time.perf_counter() - began:.1f} s.")


def ablation() -> None:
    pairs, seeds = ABLATION_PAIRS, DEVELOPMENT_SEEDS
    results = {"auto": by_seed(pairs, seeds), "no source": by_seed(sourceless(pairs), seeds)}
    results |= {name: by_seed(pairs, seeds, ablation=name) for name in ABLATIONS}
    results |= {part: by_seed(pairs, seeds, part) for part in ("arm networks alone", "joint network alone")}
    results["linear filter"] = baseline("linear", pairs, seeds)
    rows = [
        [name, *(means := errors.mean(axis=1))[:3], gmean(means[:3]), *means[3:]] for name, errors in results.items()
    ]
    header = [
        "",
        *(" → ".join(pair) for pair in pairs[:3]),
        "real pairs",
        *(f"{name} (simulated)" for name in HARD_CASES),
    ]
    print(Table("MSE in 10⁻³ rad², seeds 100 and 101", header, rows).markdown())


def curve() -> None:
    sides = {"with a source": CYCLE, "without": sourceless(CYCLE)}
    errors = {name: [by_seed(pairs, SEEDS[:3], demos=count) for count in COUNTS] for name, pairs in sides.items()}
    scores = {name: [float(gmean(e.mean(axis=1))) for e in values] for name, values in errors.items()}
    gains = [str(Gain.between(*map(gmean, both))) for both in zip(*errors.values(), strict=True)]
    rows = list(map(list, zip(COUNTS, *scores.values(), gains, strict=True)))
    print(Table("Score of auto in 10⁻³ rad²", ["real demonstrations", *sides, "the source gives"], rows).markdown())
    worth = np.exp(np.interp(-np.log(scores["with a source"][2]), -np.log(scores["without"]), np.log(COUNTS)))
    print(f"Five demonstrations with a source are worth {worth:.1f} without one.")
    figure = Figure(figsize=(6, 3.8), layout="constrained")
    plot = figure.subplots()
    for (name, values), colour in zip(scores.items(), (COLOURS["pushed"], COLOURS["target"]), strict=True):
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
    parts = {"protocol": protocol, "ablation": ablation, "curve": curve}
    parser.add_argument("part", nargs="?", choices=parts, default="protocol")
    chosen = parts[parser.parse_args().part]
    require_data()
    show_progress()
    chosen()
