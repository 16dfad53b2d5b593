"""FOT and POT's maps across their settings: time against the fit on unseen curves.

    python benchmarks/race.py [PICTURE.png] [--seed N]

Each learns from 1,000 and 1,000 simulated curves with 7 joints, and its time includes their projection onto 20 cosines.
POT's maps get the coefficients centred and scaled as FOT's are, unless `raw`. Each is judged on 1,000 other curves of
each set.
"""

import argparse
import os
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

os.environ["POT_BACKEND_DISABLE_PYTORCH"] = "1"

import numpy as np
from matplotlib.figure import Figure
from ot import da
from transport import BASIS, coefficients, curves

from robofot import FOT
from robofot.data.statistics import energy_distance, spread, wasserstein_distance
from robofot.workflow.report.tables import Table

COUNT, REPEAT_SECONDS = 1000, 5
Transform = Callable[[np.ndarray], np.ndarray]
PROJECTION = np.linalg.pinv(BASIS)


def fot(source: np.ndarray, target: np.ndarray, **settings: Any) -> Transform:
    return FOT(**settings).fit(source, target).transform


def pot(kind: Any, source: np.ndarray, target: np.ndarray, raw: bool = False, **settings: Any) -> Transform:
    def encode(values: np.ndarray) -> np.ndarray:
        return (PROJECTION @ values).transpose(0, 2, 1).reshape(len(values), -1)

    sides = [encode(source), encode(target)]
    means, units = [side.mean(axis=0) for side in sides], [side.var(axis=0).sum() ** 0.5 for side in sides]
    means, units = ([0, 0], [1, 1]) if raw else (means, units)
    fitted = kind(**settings).fit(Xs=(sides[0] - means[0]) / units[0], Xt=(sides[1] - means[1]) / units[1])
    return lambda values: curves(fitted.transform(Xs=(encode(values) - means[0]) / units[0]) * units[1] + means[1])


_QUICKEST = {"max_iter": 1, "max_inner_iter": 1}
RUNNERS: dict[str, tuple[Callable[..., Transform], list[dict[str, Any]]]] = {
    "FOT": (
        fot,
        [
            {"max_iter": 1},
            {},
            {"tol": 1e-3},
            {"coupling": "exact"},
            {"prior": "moments", "eta": 1e-3},
            {"prior": "moments", "eta": 0.1},
        ],
    ),
    "MappingTransport": (
        partial(pot, partial(da.MappingTransport, kernel="linear", bias=True)),
        [
            _QUICKEST,
            _QUICKEST | {"mu": 100},
            {"max_iter": 1},
            {"max_iter": 2},
            {"max_iter": 2, "mu": 100},
            {"max_iter": 2, "raw": True},
            {"max_iter": 10},
        ],
    ),
    "LinearTransport": (partial(pot, da.LinearTransport), [{}, {"reg": 1e-3}]),
    "EMDTransport": (partial(pot, da.EMDTransport), [{}]),
    "SinkhornTransport": (partial(pot, da.SinkhornTransport), [{"reg_e": 0.1}, {"reg_e": 0.01, "method": "sinkhorn"}]),
}


@dataclass(frozen=True)
class Lap:
    runner: str
    settings: str
    seconds: float | None
    energy: float
    wasserstein: float
    spread_ratio: float


def race(seed: int) -> list[Lap]:
    sets = (curves(coefficients(2 * COUNT, 2 * seed + side)) for side in (0, 1))
    (source, unseen), (target, truth) = (np.split(values, 2) for values in sets)

    def judged(mapped: np.ndarray) -> tuple[float, float, float]:
        distances = (1e3 * distance(mapped, truth) for distance in (energy_distance, wasserstein_distance))
        return *distances, spread(mapped) / spread(truth)

    laps = [Lap("A fresh real sample", "", None, *judged(target))]
    for runner, (fit, choices) in RUNNERS.items():
        fit(source[:200], target[:200], **choices[0])  # for its imports
        for settings in choices:
            seconds: list[float] = []
            while sum(seconds) < REPEAT_SECONDS:
                began = time.perf_counter()
                transform = fit(source, target, **settings)
                seconds.append(time.perf_counter() - began)
            words = ", ".join(f"{key}={value}" for key, value in settings.items()) or "defaults"
            laps.append(Lap(runner, words, float(np.median(seconds)), *judged(transform(unseen))))
    return laps


def picture(laps: list[Lap]) -> Figure:
    figure = Figure(figsize=(10, 4.6), layout="constrained")
    colours = ("#E69F00", "#0072B2", "#009E73", "#CC79A7", "#777777")
    for plot, key in zip(figure.subplots(1, 2), ("energy", "spread_ratio"), strict=True):
        plot.axhline(getattr(laps[0], key), color="black", linestyle=":", label=laps[0].runner)
        for runner, colour, marker in zip(RUNNERS, colours, "osD^v", strict=True):
            own = [lap for lap in laps if lap.runner == runner]
            plot.semilogx(
                [it.seconds for it in own], [getattr(it, key) for it in own], marker, color=colour, label=runner
            )
        for lap in laps:
            if (lap.runner, lap.settings) in (("FOT", "defaults"), ("MappingTransport", "max_iter=2")):
                line = {"arrowstyle": "-", "linewidth": 0.6}
                point = (lap.seconds, getattr(lap, key))
                plot.annotate(lap.settings, point, (12, 14), textcoords="offset points", arrowprops=line)
        plot.margins(y=0.12)
        plot.set_xlabel("seconds to fit")
        plot.xaxis.set_major_formatter("{x:g}")
    figure.axes[0].set(ylabel="energy distance in 10⁻³ rad", title="Fit on unseen curves (lower is better)")
    figure.axes[1].set(ylabel="mapped over real", title="Their spread (1 is right)")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    figure.suptitle("Maps between 1,000 and 1,000 curves (simulated); each point is one setting")
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("picture", nargs="?", type=Path)
    parser.add_argument("--seed", type=int, default=1, help="the settings were chosen on seed 0")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    found = race(options.seed)
    header = ["map", "settings", "seconds", "energy distance", "W2", "spread ratio"]
    rows = [list(vars(lap).values()) for lap in found]
    print(Table("On unseen simulated curves; distances in 10⁻³ rad", header, rows).markdown())
    if options.picture:
        picture(found).savefig(options.picture, dpi=90)
