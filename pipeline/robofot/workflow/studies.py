"""`robofot studies`: the paper's experiments on simulated curves, with a table and a figure for each.

The paper does not give the parameters of its curves. Ours were fixed before any run.
"""

import math
import shutil
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.random import Generator
from threadpoolctl import threadpool_limits

from robofot._hashing import code_digest, digest
from robofot._parallel import run_locally
from robofot._progress import progress
from robofot.data.bases import make_basis
from robofot.data.statistics import spread, wasserstein_distance
from robofot.data.trajectory import Array
from robofot.errors import RobofotWarning, check_choice
from robofot.fot.base import CurveMap
from robofot.fot.estimator import FOT
from robofot.io.writing import write_text
from robofot.retarget.registry import make_map
from robofot.workflow.report.figures import COLOURS, save_figure
from robofot.workflow.report.tables import Table, show
from robofot.workflow.tracking import Entry, publish

_GRID = np.linspace(0, 1, 50)
_FITTED, _UNSEEN = 30, 120  # curves on each side
_TRUE_SIZE = 15  # the cosines that the known operator acts on
_NOISE = 0.3  # a standard deviation
_MIXTURES = ((1, 1), (1, 2), (2, 1), (2, 2), (2, 3))  # components of the source and of the target
_AMOUNTS = (0, 0.25, 0.5, 0.75, 1)  # of interpolation
# The mean amplitude, frequency, phase and level of each component A sin(ωx + φ) + m, and their standard deviations.
_SOURCE_COMPONENTS = [(1.0, 6.0, 0.0, 0.0), (0.6, 9.0, 1.5, 2.5)]
_TARGET_COMPONENTS = [(1.5, 9.0, 1.0, 1.0), (0.8, 5.0, 3.0, -2.0), (1.2, 12.0, 0.0, 4.0)]
_DEVIATIONS = (0.2, 0.5, 0.3, 0.3)

_Values = dict[tuple[str, str], float]  # one seed's result for each (row, column) of a table


# Simulated curves, all (n, len(_GRID), d)


def _sinusoids(rng: Generator, components: Sequence[tuple[float, ...]], count: int) -> Array:
    means = np.array(components)[np.arange(count) % len(components)]
    amplitude, frequency, phase, level = rng.normal(means, _DEVIATIONS).T[..., None]
    return (amplitude * np.sin(frequency * _GRID + phase) + level)[..., None]


def _mixture_pair(rng: Generator, sizes: tuple[int, int], count: int = _FITTED) -> tuple[Array, Array]:
    source = _sinusoids(rng, _SOURCE_COMPONENTS[: sizes[0]], count)
    return source, _sinusoids(rng, _TARGET_COMPONENTS[: sizes[1]], count)


def _coefficients(rng: Generator, count: int, size: int = _TRUE_SIZE) -> Array:
    """Centred and skewed, and smaller at higher orders."""
    return (rng.gamma(4, 0.5, (count, size)) - 2) / np.arange(1, size + 1)


def _curves(coefficients: Array, basis: str = "cosine") -> Array:
    return (coefficients @ make_basis(basis, coefficients.shape[1])(_GRID).T)[..., None]


def _known_operator(rng: Generator) -> Array:
    """Symmetric and positive definite, so that it is the optimal transport map and can be identified."""
    orders = np.arange(_TRUE_SIZE)
    decay = 0.5 ** np.abs(orders[:, None] - orders)
    root = np.eye(_TRUE_SIZE) + 0.25 * rng.standard_normal(decay.shape) * decay
    return root @ root.T


def _swiss_rolls(rng: Generator) -> Array:
    angle = 1.5 * np.pi * (1 + 2 * _GRID) + rng.normal(0, 0.08, (_FITTED, 1))
    radius = angle / 7 * rng.normal(1, 0.05, (_FITTED, 1))
    return np.stack([radius * np.cos(angle), radius * np.sin(angle)], axis=-1)


def _waves(rng: Generator) -> Array:
    amplitude, phase, level = (rng.normal(mean, std, (_FITTED, 1)) for mean, std in ((1, 0.12), (0, 0.15), (0, 0.1)))
    height = amplitude * np.sin(3 * np.pi * _GRID + phase) + level
    return np.stack([np.broadcast_to(4 * _GRID - 2, height.shape), height], axis=-1)


# What each study measures for one seed


def _loss(mapped: Array, target: Array) -> float:
    """The paper's loss: the squared Wasserstein distance, per sample of a curve."""
    return wasserstein_distance(mapped, target) ** 2


def _methods(seed: int) -> dict[str, CurveMap]:
    """FOT and the baselines, which see raw sample vectors as in the paper."""
    raw: dict[str, Any] = {"basis": "samples", "n_basis": len(_GRID), "detail": False, "seed": seed}
    baselines = {name.upper(): make_map(name, **raw) for name in ("gpot", "lsot", "dsot")}
    return baselines | {"FOT, paper's settings": FOT.paper(seed=seed), "FOT": FOT(seed=seed)}


def _measure_mixtures(seed: int) -> _Values:
    values = {}
    for sizes in _MIXTURES:
        rng = np.random.default_rng([seed, *sizes])
        splits = {"fitted": _mixture_pair(rng, sizes), "unseen": _mixture_pair(rng, sizes, _UNSEEN)}
        for name, estimator in _methods(seed).items():
            estimator.fit(*splits["fitted"])
            for split, (source, target) in splits.items():
                values[f"{sizes[0]}→{sizes[1]}, {split}", name] = _loss(estimator.transform(source), target)
    return values


def _operator_errors(seed: int, size: int, count: int, row: str) -> _Values:
    """The error against the true operator on unseen curves, as a fraction of the target's variance."""
    rng = np.random.default_rng(seed)
    operator, unseen = _known_operator(rng), _coefficients(rng, _UNSEEN)
    source, target = _coefficients(rng, count), _coefficients(rng, count) @ operator.T
    truth, errors = _curves(unseen @ operator.T), {}
    for kind in ("full", "diagonal"):
        fot = FOT(size, operator=kind, detail=False, init="moments").fit(_curves(source), _curves(target))
        errors[row, kind] = float(np.mean((fot.transform(_curves(unseen)) - truth) ** 2) / spread(truth) ** 2)
    return errors


def _measure_basis_size(seed: int) -> _Values:
    values: _Values = {}
    for size in (1, 2, 3, 5, 8, 15, 25):
        values |= _operator_errors(seed, size, _FITTED, row=str(size))
    return values


def _measure_sample_size(seed: int) -> _Values:
    values: _Values = {}
    for count in (10, 30, 100, 300, 1000):
        values |= _operator_errors(seed, _TRUE_SIZE, count, row=str(count))
    return values


def _map_noisy_curves(seed: int) -> tuple[dict[str, Array], Array]:
    """Each method's mapped source after fitting on noisy curves, and the clean target."""
    rng = np.random.default_rng(seed)
    clean_source, clean_target = _mixture_pair(rng, (2, 2))
    source = clean_source + rng.normal(0, _NOISE, clean_source.shape)
    target = clean_target + rng.normal(0, _NOISE, clean_target.shape)
    methods = _methods(seed) | {"FOT, 8 functions": FOT(8)}
    methods |= {f"FOT, paper's settings, η = {eta}": FOT.paper(eta=eta) for eta in (1, 40)}
    return {name: estimator.fit_transform(source, target) for name, estimator in methods.items()}, clean_target


def _measure_noise(seed: int) -> _Values:
    results, clean = _map_noisy_curves(seed)
    values = {}
    for name, mapped in results.items():
        roughness = np.diff(mapped, 2, axis=1).std() / np.diff(clean, 2, axis=1).std()
        values[name, "loss to the clean target"] = _loss(mapped, clean)
        values[name, "roughness over the clean target's"] = float(roughness)
    return values


def _measure_bases(seed: int) -> _Values:
    """The curves are polynomials of degree 5, so the Hermite polynomials are the true basis."""
    rng = np.random.default_rng(seed)

    def draw(count: int) -> list[Array]:
        scales = (np.ones(6), np.array([0.5, 1, 3, 2, 4, 3]))
        return [_curves((_coefficients(rng, count, 6) + 0.3) * scale, "hermite") for scale in scales]

    source, target = draw(_FITTED)
    unseen_source, unseen_target = draw(_UNSEEN)
    bases = {"FPCA": "fpca", "given (Hermite polynomials)": "hermite", "wrong (Gaussian kernel)": "gaussian"}
    values = {}
    for size in (2, 4, 6, 10):
        for name, basis in bases.items():
            fot = FOT(size, basis=basis, detail=False).fit(source, target)
            values[str(size), name] = _loss(fot.transform(unseen_source), unseen_target)
    return values


def _fit_penalties(seed: int) -> tuple[dict[str, FOT], Array, Array]:
    source, target = _mixture_pair(np.random.default_rng(seed), (2, 3), 24)
    maps = {
        "entropic, ε = 0.3": FOT(epsilon=0.3),
        "entropic, ε = 0.01": FOT(epsilon=0.01),
        "exact": FOT(coupling="exact"),
        "power, γ = −1": FOT(coupling="power", gamma=-1),
        "power, γ = +1": FOT(coupling="power", gamma=1),
    }
    return {name: fot.fit(source, target) for name, fot in maps.items()}, source, target


def _measure_penalties(seed: int) -> _Values:
    fits, source, target = _fit_penalties(seed)
    values = {}
    for name, fot in fits.items():
        shares = fot.coupling_ / fot.coupling_.sum(axis=1, keepdims=True)
        values[name, "loss"] = _loss(fot.transform(source), target)
        values[name, "spread ratio"] = fot.spread_ratio_
        values[name, "partners of a curve"] = float(np.mean(1 / (shares**2).sum(axis=1)))
    return values


def _interpolate_swiss_rolls(seed: int) -> tuple[list[Array], Array]:
    rng = np.random.default_rng(seed)
    source, target = _swiss_rolls(rng), _waves(rng)
    fot = FOT().fit(source, target)
    return [fot.interpolate(source, amount) for amount in _AMOUNTS], target


def _measure_swiss_roll(seed: int) -> _Values:
    steps, target = _interpolate_swiss_rolls(seed)
    values = {}
    for amount, curves in zip(_AMOUNTS, steps, strict=True):
        values[str(amount), "distance to the source"] = round(wasserstein_distance(curves, steps[0]), 6)
        values[str(amount), "distance to the target"] = round(wasserstein_distance(curves, target), 6)
    return values


# Figures of one example, from seed 0


def _panels(rows: int, columns: int, title: str) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(2.2 * columns, 2.1 * rows + 0.4), layout="constrained")
    figure.suptitle(f"{title} (simulated)", fontsize=10)
    return figure, figure.subplots(rows, columns, squeeze=False, sharey=True).ravel()


def _curves_figure(results: dict[str, Array], target: Array, columns: int, title: str) -> Figure:
    figure, axes = _panels(math.ceil(len(results) / columns), columns, title)
    for plot, (name, curves) in zip(axes, results.items(), strict=True):
        plot.plot(_GRID, target[..., 0].T, color=COLOURS["target"], linewidth=0.6, alpha=0.5)
        plot.plot(_GRID, curves[..., 0].T, color=COLOURS["source" if name == "source" else "mapped"], linewidth=0.6)
        plot.set_title(name, fontsize=9)
    return figure


def _mixtures_figure() -> Figure:
    source, target = _mixture_pair(np.random.default_rng([0, 2, 3]), (2, 3))
    results = {name: estimator.fit_transform(source, target) for name, estimator in _methods(0).items()}
    title = "Two components to three: mapped in orange, target in blue"
    return _curves_figure({"source": source} | results, target, 6, title)


def _noise_figure() -> Figure:
    results, clean = _map_noisy_curves(0)
    return _curves_figure(results, clean, 4, "Noisy curves: mapped in orange, clean target in blue")


def _penalties_figure() -> Figure:
    fits, _, _ = _fit_penalties(0)
    figure, axes = _panels(1, len(fits), "The coupling under each penalty")
    for plot, (penalty, fot) in zip(axes, fits.items(), strict=True):
        plot.imshow(fot.coupling_, cmap="Blues", vmin=0)
        plot.set(title=penalty, xlabel="target curve")
    axes[0].set_ylabel("source curve")
    return figure


def _swiss_roll_figure() -> Figure:
    steps, target = _interpolate_swiss_rolls(0)
    figure, axes = _panels(1, len(steps), "From Swiss rolls to waves, with the target in blue")
    axes[-1].plot(*target.T, color=COLOURS["target"], linewidth=0.6)
    for plot, amount, curves in zip(axes, _AMOUNTS, steps, strict=True):
        plot.plot(*curves.T, color=COLOURS["mapped"], linewidth=0.5)
        plot.set(title=f"{amount:g}", xlim=(-2.3, 2.3))
    return figure


# Running the studies


@dataclass(frozen=True)
class _Study:
    title: str
    row_label: str
    measure: Callable[[int], _Values]
    example: Callable[[], Figure] | None = None  # without one, the figure plots the table

    def table(self, runs: Sequence[_Values]) -> Table:
        rows, columns = _rows_and_columns(runs[0])

        def cell(row: str, column: str) -> str:
            values = [run[row, column] for run in runs]
            return f"{show(float(np.mean(values)))} ± {np.std(values):.1g}"

        heading = f"{self.title} (simulated; mean ± deviation over {len(runs)} seeds)"
        body = [[row, *(cell(row, column) for column in columns)] for row in rows]
        return Table(heading, [self.row_label, *columns], body)

    def figure(self, runs: Sequence[_Values]) -> Figure:
        if self.example:
            return self.example()
        figure = Figure(figsize=(6, 3.4), layout="constrained")
        figure.suptitle(f"{self.title} (simulated)", fontsize=10)
        plot = figure.subplots()
        rows, columns = _rows_and_columns(runs[0])
        ticks = [float(row) for row in rows]
        for column in columns:
            values = np.array([[run[row, column] for row in rows] for run in runs])
            plot.errorbar(ticks, values.mean(axis=0), values.std(axis=0), marker="o", capsize=3, label=column)
        plot.set(xscale="log", xlabel=self.row_label, ylabel="mean and deviation over seeds", ylim=(0, None))
        plot.set_xticks(ticks, rows)
        plot.minorticks_off()
        plot.legend(frameon=False)
        return figure


_STUDIES = {
    "mixtures": _Study("Wasserstein loss on sinusoid mixtures", "components", _measure_mixtures, _mixtures_figure),
    "basis-size": _Study("Relative error against basis size, 30 curves", "basis functions", _measure_basis_size),
    "sample-size": _Study("Relative error against sample size, 15 functions", "curves", _measure_sample_size),
    "noise": _Study(f"Mapping curves with noise of deviation {_NOISE}", "method", _measure_noise, _noise_figure),
    "bases": _Study("Wasserstein loss on unseen curves, by basis", "basis functions", _measure_bases),
    "penalties": _Study("The coupling's penalty", "penalty", _measure_penalties, _penalties_figure),
    "swiss-roll": _Study(
        "Wasserstein distances along the interpolation", "amount", _measure_swiss_roll, _swiss_roll_figure
    ),
}


def run(names: Sequence[str], output: Path, seeds: int, project: Path | None) -> list[Table]:
    """Run the named studies, or all. Write their tables and figures into `output`, and log them in `project`."""
    for name in names:
        check_choice("study", name, _STUDIES)
    chosen = list(dict.fromkeys(names or _STUDIES))
    jobs = [(name, seed) for name in chosen for seed in range(seeds)]
    results: dict[str, dict[int, _Values]] = {name: {} for name, _ in jobs}
    for (name, seed), outcome in progress(run_locally(_measure, jobs, tuple, None), "Running the studies", len(jobs)):
        if isinstance(outcome, BaseException):
            raise outcome
        results[name][seed] = outcome
    tables, entries = [], []
    for name, by_seed in results.items():
        runs = [by_seed[seed] for seed in range(seeds)]
        table_file, figure_file = output / f"{name}.md", output / f"{name}.png"
        tables.append(_STUDIES[name].table(runs))
        write_text(table_file, tables[-1].markdown())
        with _quietly():
            save_figure(_STUDIES[name].figure(runs), figure_file, dpi=75)
        entries.append(_entry(name, runs, [table_file, figure_file]))
    if project is not None:
        publish(project, {"robofot studies": entries})
    return tables


@contextmanager
def _quietly() -> Iterator[None]:
    """Some studies make maps collapse on purpose."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RobofotWarning)
        yield


def _measure(job: tuple[str, int]) -> _Values:
    name, seed = job
    with threadpool_limits(1), _quietly():
        return _STUDIES[name].measure(seed)


def _rows_and_columns(values: _Values) -> tuple[list[str], list[str]]:
    rows, columns = zip(*values, strict=True)
    return list(dict.fromkeys(rows)), list(dict.fromkeys(columns))


def _entry(name: str, runs: Sequence[_Values], files: Sequence[Path]) -> Entry:
    key = digest(name, len(runs), code_digest("workflow.studies"))
    metrics = {f"{column} {row}": float(np.mean([run[row, column] for run in runs])) for row, column in runs[0]}
    tags = {"study": name, "data": "simulated"}
    return Entry(key, f"{name} · simulated", tags | {"seeds": len(runs)}, metrics, tags, partial(_copy, files))


def _copy(files: Sequence[Path], folder: Path) -> None:
    for file in files:
        shutil.copyfile(file, folder / file.name)
