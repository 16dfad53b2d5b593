"""Pictures of a study's results."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from robofot.project.plan import Pair
from robofot.reporting.figures import plain, titled
from robofot.reporting.summary import Summary
from robofot.sweep.records import Run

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
