"""Pictures of a study's errors."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from robofot.workflow.project import Pair
from robofot.workflow.report.figures import COLOURS, plain, titled
from robofot.workflow.report.summary import Summary
from robofot.workflow.store import Run

_STYLES = {
    "source": (COLOURS["source"], "x"),
    "target": (COLOURS["target"], "o"),
    "pooled": ("#009E73", "s"),
    "fot": (COLOURS["mapped"], "D"),
    "noise": ("#CC79A7", "v"),
    "augment": (COLOURS["generated"], "^"),
}
_LOG_FLOOR = 1e-12  # so that an error of zero can be drawn


def pair_figure(summary: Summary, pair: Pair) -> Figure:
    """Every predictor's error under each transfer, and how the best of each transfer grows with the horizon."""
    runs = [run for run in summary.methods.values() if summary.runs_of(pair, run.method) and not run.same_as_sibling]
    predictors = list(dict.fromkeys(run.predictor for run in runs))
    figure = Figure(figsize=(10, max(0.28 * len(predictors) + 1.6, 3.6)), layout="constrained")
    left, right = figure.subplots(1, 2)
    for transfer, paper in dict.fromkeys((run.transfer, run.paper) for run in runs):
        group = [run for run in runs if (run.transfer, run.paper) == (transfer, paper)]
        errors = [1e3 * summary.mean(pair, run.method) + _LOG_FLOOR for run in group]
        colour, marker = "#000000" if paper else _STYLES[transfer][0], _STYLES[transfer][1]
        rows = [predictors.index(run.predictor) for run in group]
        left.plot(errors, rows, marker, color=colour, fillstyle="none", markeredgewidth=1.5)
        best = group[int(np.argmin(errors))]
        by_horizon = 1e3 * summary.mean(pair, best.method, lambda scores: scores.mse_by_horizon) + _LOG_FLOOR
        label = plain(f"{summary.transfer_name(transfer, paper)} ({best.predictor})")
        right.semilogy(range(1, len(by_horizon) + 1), by_horizon, marker=marker, color=colour, ms=4, label=label)
    left.set_yticks(range(len(predictors)), map(plain, predictors))
    left.set(xscale="log", xlabel="error in 10⁻³ rad²", ylim=(len(predictors) - 0.5, -0.5), title="Every predictor")
    left.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    left.xaxis.set_major_formatter("{x:g}")
    left.xaxis.set_minor_formatter(NullFormatter())
    left.grid(alpha=0.3)
    right.set(xlabel="samples ahead", ylabel="error in 10⁻³ rad²", title="The best predictor of each transfer")
    if runs:
        right.legend(frameon=False, fontsize=8, loc="lower right")
    figure.suptitle(titled(str(pair), any(run.simulated for run in summary.runs if run.pair == pair)))
    return figure


def run_figure(run: Run) -> Figure:
    """An example of its forecasts, its error by horizon, and its training loss."""
    figure = Figure(figsize=(10, 3))
    figure.subplots_adjust(0.07, 0.16, 0.98, 0.78, wspace=0.3)
    forecast, horizon, loss = figure.subplots(1, 3, width_ratios=[2, 1, 1])
    truth, predicted = np.array(run.example.truth), np.array(run.example.predicted)
    steps = np.arange(truth.size).reshape(truth.shape)
    forecast.plot(steps.ravel(), truth.ravel(), color=COLOURS["target"])
    forecast.plot(steps.T, predicted.T, ".-", color=COLOURS["mapped"], markersize=2)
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
