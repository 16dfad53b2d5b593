"""From a study's runs to its tables.

Pictures of a study's results.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from robofot.forecast.settings import TRANSFERS
from robofot.workflow.project import Pair
from robofot.workflow.records import Run, Scores
from robofot.workflow.report.figures import plain, titled
from robofot.workflow.report.tables import Table

_MEANINGS = {
    "source": "the raw source alone, after which maml and tl adapt to the target",
    "target": "the target's demonstrations alone",
    "pooled": "the demonstrations and the raw source",
    "fot": "the demonstrations and the source as this map pushes it",
    "noise": "the demonstrations and curves generated with no source",
    "augment": "the demonstrations and curves generated with the source",
}
PAPER = (
    "The paper's experiment has absolute angles and the paper's map. lstm, anp and ranp learn from the raw source "
    "alone or from its push alone. maml and tl learn from the raw source, and then adapt to the target or to the push."
)


@dataclass(frozen=True, eq=False)
class Summary:
    """Runs on the splits that all methods share, so that any two of its figures can be compared."""

    runs: Sequence[Run]
    seeds: Sequence[int]

    @classmethod
    def of(cls, runs: Sequence[Run], seeds: Sequence[int]) -> "Summary":
        return cls([run for run in runs if run.seed in seeds], seeds)

    @cached_property
    def pairs(self) -> list[Pair]:
        return list(dict.fromkeys(run.pair for run in self.runs))

    @cached_property
    def methods(self) -> dict[str, Run]:
        """One run of each method."""
        return {run.method: run for run in self.runs}

    @cached_property
    def _cells(self) -> dict[tuple[Pair, str], dict[int, Run]]:
        cells: dict[tuple[Pair, str], dict[int, Run]] = {}
        for run in self.runs:
            cells.setdefault((run.pair, run.method), {})[run.seed] = run
        return cells

    @property
    def simulated(self) -> bool:
        return any(run.simulated for run in self.runs)

    def cell(self, pair: Pair, method: str) -> list[Run]:
        """A method's runs by seed; none unless all seeds finished."""
        found = self._cells.get((pair, method), {})
        return [found[seed] for seed in self.seeds] if len(found) == len(self.seeds) else []

    def mean(self, pair: Pair, method: str, pick: Callable[[Scores], Any] = lambda scores: scores.mse) -> Any:
        values = [pick(run.scores) for run in self.cell(pair, method)]
        return np.mean(values, axis=0) if values and values[0] is not None else None

    def overall(self, method: str, pairs: Sequence[Pair] | None = None) -> float | None:
        """The geometric mean over the pairs of the mean over the seeds."""
        values = [self.mean(pair, method) for pair in pairs or self.pairs]
        # scipy.stats has this mean, but is slow to import for a stage that only prints.
        return None if None in values else float(np.exp(np.log(np.add(values, 1e-300)).mean()))

    def _titled(self, text: str) -> str:
        splits = "on the first split" if len(self.seeds) == 1 else f"over {len(self.seeds)} splits"
        return f"{text}, {splits}{' (simulated data)' * self.simulated}"

    def _columns(self, paper: bool) -> dict[str, str]:
        """Each transfer that was run, and its label."""
        runs = [run for run in self.methods.values() if run.paper == paper]
        labels = {run.transfer: run.transfer_label for run in sorted(runs, key=lambda run: bool(run.map))}
        return {transfer: labels[transfer] for transfer in TRANSFERS if transfer in labels}

    def _grid(self, title: str, value: Callable[[str], float | None], paper: bool = False, **style: Any) -> Table:
        columns, rows = self._columns(paper), []
        for predictor in dict.fromkeys(run.predictor for run in self.runs if run.paper == paper):
            cells: list[Any] = []
            for method in (f"{predictor}/{transfer}" for transfer in columns):
                found = value(method) if method in self.methods else None
                twin = self.methods[method].same_as_sibling if found is not None else None
                cells.append(f"= {twin}" if twin else found)
            rows += [[predictor, *cells]] if any(cell is not None for cell in cells) else []
        return Table(self._titled(title), ["predictor", *columns.values()], rows, **style)

    def _error_grid(self, title: str, pair: Pair | None, paper: bool) -> Table:
        scope = f", geometric mean of {len(self.pairs)} pairs" * (pair is None and len(self.pairs) > 1)

        def error(method: str) -> float | None:
            return (found := self.overall(method, pair and [pair])) and 1e3 * found

        return self._grid(f"{title} in 10⁻³ rad²{scope}", error, paper, marks_least=True)

    def grid(self, pair: Pair | None = None) -> Table:
        """Predictors by transfers."""
        return self._error_grid("Test error", pair, paper=False)

    def paper_table(self, pair: Pair | None = None) -> Table:
        return self._error_grid("The paper's experiment: test error", pair, paper=True)

    def legend(self) -> list[str]:
        """What the grid's columns mean, and which of its cells are one computation."""
        meanings = ". ".join(f"{label}: {_MEANINGS[transfer]}" for transfer, label in self._columns(False).items())
        twins = ", ".join(f"{run.label} = {run.same_as}" for run in self.methods.values() if run.same_as)
        lines = [f"What each column trains on. {meanings}."] if meanings else []
        return lines + ([f"The same computation, run once: {twins}."] if twins else [])

    def _score_grid(self, title: str, pick: Callable[[Scores], float | None]) -> Table:
        def value(method: str) -> float | None:
            values = [self.mean(pair, method, pick) for pair in self.pairs]
            return None if None in values else float(np.mean(values))

        return self._grid(title + ", mean of the pairs" * (len(self.pairs) > 1), value)

    def coverage_table(self) -> Table:
        return self._score_grid("Percent of angles inside the 90% interval", lambda s: s.coverage and 100 * s.coverage)

    def further_tables(self) -> list[Table]:
        return [
            self._score_grid("The hand's mean position error in cm", lambda scores: scores.hand_cm),
            self._score_grid("Negative log likelihood of one angle, in nats", lambda scores: scores.nll),
        ]

    def detail_tables(self, pair: Pair) -> list[Table]:
        """The error by joint and by horizon."""
        labels = {m: run.label for m, run in self.methods.items() if self.cell(pair, m) and not run.same_as}
        if not labels:
            return []
        first = self.cell(pair, next(iter(labels)))[0].scores
        joints, steps = list(first.mse_by_joint), [str(step + 1) for step in range(len(first.mse_by_horizon))]

        def table(title: str, header: list[str], pick: Callable[[Scores], list[float]]) -> Table:
            rows = [[label, *1e3 * self.mean(pair, method, pick)] for method, label in labels.items()]
            return Table(self._titled(f"Test error by {title} in 10⁻³ rad²"), ["method", *header], rows)

        return [
            table("joint", joints, lambda scores: [scores.mse_by_joint[joint] for joint in joints]),
            table("samples ahead", steps, lambda scores: scores.mse_by_horizon),
        ]

    def metrics(self) -> dict[str, Any]:
        """What `dvc metrics show` prints, in rad²."""
        overall = {method: value for method in self.methods if (value := self.overall(method)) is not None}
        each = {
            pair.folder: {m: float(value) for m in self.methods if (value := self.mean(pair, m)) is not None}
            for pair in self.pairs
        }
        return {"data": "simulated" if self.simulated else "recorded", "mse": overall, "mse_by_pair": each}


_STYLES = {
    "source": ("#999999", "x"),
    "target": ("#0072B2", "o"),
    "pooled": ("#009E73", "s"),
    "fot": ("#E69F00", "D"),
    "noise": ("#CC79A7", "v"),
    "augment": ("#D55E00", "^"),
}


def pair_figure(summary: Summary, pair: Pair) -> Figure:
    """Every predictor's error under each transfer, and how the best of each transfer grows with the horizon."""
    runs = {m: run for m, run in summary.methods.items() if summary.cell(pair, m) and not run.same_as_sibling}
    runs = {method: run for method, run in runs.items() if not run.paper} or runs
    predictors = list(dict.fromkeys(run.predictor for run in runs.values()))
    figure = Figure(figsize=(10, max(0.28 * len(predictors) + 1.3, 3.4)), layout="constrained")
    left, right = figure.subplots(1, 2)
    for transfer, (colour, marker) in _STYLES.items():
        errors = {m: 1e3 * summary.mean(pair, m) + 1e-12 for m, run in runs.items() if run.transfer == transfer}
        if errors:
            rows, best = [predictors.index(runs[m].predictor) for m in errors], min(errors, key=errors.__getitem__)
            left.plot(list(errors.values()), rows, marker, color=colour, fillstyle="none", markeredgewidth=1.5)
            curve = 1e3 * summary.mean(pair, best, lambda scores: scores.mse_by_horizon) + 1e-12
            label = plain(f"{runs[best].transfer_label} ({runs[best].predictor})")
            right.semilogy(range(1, len(curve) + 1), curve, marker=marker, color=colour, markersize=4, label=label)
    left.set_yticks(range(len(predictors)), map(plain, predictors))
    left.set(xscale="log", xlabel="error in 10⁻³ rad²", ylim=(len(predictors) - 0.5, -0.5), title="Every predictor")
    left.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    left.xaxis.set_major_formatter("{x:g}")
    left.xaxis.set_minor_formatter(NullFormatter())
    left.grid(alpha=0.3)
    right.set(xlabel="samples ahead", ylabel="error in 10⁻³ rad²", title="The best predictor of each transfer")
    if runs:
        right.legend(frameon=False, fontsize=9)
    figure.suptitle(titled(str(pair), any(run.simulated for run in summary.runs if run.pair == pair)))
    return figure


def run_figure(run: Run) -> Figure:
    figure = Figure(figsize=(10, 3))
    figure.subplots_adjust(0.07, 0.16, 0.98, 0.78, wspace=0.3)
    forecast, horizon, loss = figure.subplots(1, 3, width_ratios=[2, 1, 1])
    truth, predicted = np.array(run.example.truth), np.array(run.example.predicted)
    steps = np.arange(truth.size).reshape(truth.shape)
    forecast.plot(steps.ravel(), truth.ravel(), color=_STYLES["target"][0])
    forecast.plot(steps.T, predicted.T, ".-", color=_STYLES["fot"][0], markersize=2)
    forecast.set(title=plain(f"{run.example.joint}: truth in blue, forecasts in orange"), xlabel="sample", ylabel="rad")
    errors = run.scores.mse_by_horizon
    horizon.plot(range(1, len(errors) + 1), 1e3 * np.array(errors))
    horizon.set(title="Error in 10⁻³ rad²", xlabel="samples ahead")
    horizon.locator_params(axis="x", integer=True)
    loss.plot(run.loss_curve)
    loss.set(title="Training loss", xlabel="logged point", visible=bool(run.loss_curve))
    for plot in figure.axes:  # hundreds of these are drawn, and placing text is most of the work
        plot.locator_params(nbins=4)
        plot.set_title(plot.get_title(), y=1)
    figure.suptitle(titled(f"{run.label} on {run.pair}, seed {run.seed}", run.simulated))
    return figure
