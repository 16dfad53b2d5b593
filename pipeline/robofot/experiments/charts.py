"""Pictures of a study's results."""

import numpy as np
from matplotlib.figure import Figure

from robofot.experiments.plan import Pair
from robofot.experiments.summary import Run, Summary, method_of
from robofot.transport.plots import plain, titled

_COLOURS = {"source": "#999999", "target": "#0072B2", "pooled": "#009E73", "fot": "#E69F00"}


def pair_figure(summary: Summary, pair: Pair) -> Figure:
    """Every method's error, and how the best of each transfer grows with the horizon."""
    means = {method: value for method in summary.methods if (value := summary.mean(pair, method)) is not None}
    figure = Figure(figsize=(10, max(0.2 * len(means) + 1.3, 3.2)), layout="constrained")
    left, right = figure.subplots(1, 2)
    for row, method in enumerate(means):
        colour = _COLOURS[method.rpartition("/")[2]]
        errors = [1e3 * run["scores"]["mse"] + 1e-12 for run in summary.cell(pair, method)]
        left.plot(errors, [row] * len(errors), "|", color=colour)
        left.plot(np.mean(errors), row, "o", color=colour)
    left.set_yticks(range(len(means)), map(plain, means), fontsize=8)
    left.set(xscale="log", xlabel="MSE in 10⁻³ rad² (dot: mean; ticks: seeds)", ylim=(len(means), -1))
    left.grid(alpha=0.3)
    for transfer, colour in _COLOURS.items():
        if best := min((m for m in means if m.endswith(transfer)), key=means.__getitem__, default=None):
            curve = 1e3 * summary.mean(pair, best, lambda scores: scores["mse_by_horizon"]) + 1e-12
            right.semilogy(range(1, len(curve) + 1), curve, "o-", color=colour, markersize=3, label=plain(f" {best}"))
    right.set(xlabel="samples ahead", ylabel="MSE in 10⁻³ rad²", title="The best method of each kind")
    right.legend(frameon=False)
    figure.suptitle(titled(str(pair), any(run["simulated"] for method in means for run in summary.cell(pair, method))))
    return figure


def run_figure(run: Run) -> Figure:
    figure = Figure(figsize=(10, 3))
    figure.subplots_adjust(0.07, 0.16, 0.98, 0.78, wspace=0.3)
    forecast, horizon, loss = figure.subplots(1, 3, width_ratios=[2, 1, 1])
    truth, predicted = (np.array(run["example"][key]) for key in ("truth", "predicted"))
    steps = np.arange(truth.size).reshape(truth.shape)
    forecast.plot(steps.ravel(), truth.ravel(), color=_COLOURS["target"])
    forecast.plot(steps.T, predicted.T, ".-", color=_COLOURS["fot"], markersize=2)
    forecast.set(
        title=plain(f"{run['example']['joint']}: truth in blue, forecasts in orange"), xlabel="sample", ylabel="rad"
    )
    errors = run["scores"]["mse_by_horizon"]
    horizon.plot(range(1, len(errors) + 1), 1e3 * np.array(errors))
    horizon.set(title="MSE in 10⁻³ rad²", xlabel="samples ahead")
    loss.plot(run["loss_curve"])
    loss.set(title="Training loss", xlabel="logged point", visible=bool(run["loss_curve"]))
    figure.suptitle(
        titled(f"{method_of(run)} on {Pair(run['source'], run['target'])}, seed {run['seed']}", run["simulated"])
    )
    return figure
