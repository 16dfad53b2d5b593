"""Pictures of a map: the coupling, the operator, the convergence and the trust."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from robofot.curves.trajectory import Array
from robofot.reporting.figures import plain, save_figure, titled
from robofot.transport.maps.base import CurveMap
from robofot.transport.maps.fot import FOT
from robofot.transport.maps.motion import MotionFOT
from robofot.transport.motion.account import Account

_MOST_CELLS = 1000


def _draw_coupling(figure: Figure, plot: Axes, coupling: Array) -> None:
    coupling = coupling[:: -(-len(coupling) // _MOST_CELLS)]
    shares = coupling / coupling.sum(axis=1, keepdims=True).max()
    ordered = shares[np.lexsort((-shares.max(axis=1), shares.argmax(axis=1)))]
    figure.colorbar(
        plot.imshow(ordered.T, aspect="auto", cmap="Blues", vmin=0, interpolation="nearest"), label="share of its mass"
    )
    plot.set(title="Coupling", xlabel="source curve, sorted by partner", ylabel="target curve")
    for axis in (plot.xaxis, plot.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True))


def coupling_figure(fot: FOT, title: str) -> Figure:
    figure = Figure(figsize=(10, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[2, 1])
    _draw_coupling(figure, left, fot.coupling_)
    right.plot(range(1, fot.convergence_.n_iter + 1), fot.convergence_.objective, "o-", markersize=3)
    right.set(title="Convergence", xlabel="step", ylabel="objective")
    right.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.suptitle(title)
    return figure


def operator_figure(fot: FOT, title: str) -> Figure:
    figure = Figure(figsize=(5.6, 4.6), layout="constrained")
    plot, reach = figure.subplots(), np.quantile(np.abs(fot.operator_), 0.999) or 1
    figure.colorbar(plot.imshow(fot.operator_, cmap="RdBu_r", vmin=-reach, vmax=reach, aspect="auto"))
    plot.set(title="Operator", xlabel="source coefficient, joint by joint", ylabel="target coefficient")
    figure.suptitle(title, fontsize=10)
    return figure


def trust_figure(account: Account, title: str) -> Figure:
    trust = account.trust_by_name
    figure = Figure(figsize=(10, max(3.2, 0.2 * len(trust) + 1.2)), layout="constrained")
    left, right = figure.subplots(1, 2)
    _draw_coupling(figure, left, account.coupling)
    extent = (0, 1, len(trust) - 0.5, -0.5)
    image = right.imshow(
        list(trust.values()), "Greens", vmin=0, vmax=1, aspect="auto", extent=extent, interpolation="nearest"
    )
    figure.colorbar(image)
    right.set(title=f"Trust: {account.trust:.0%}", xlabel="phase of the motion")
    right.set_yticks(range(len(trust)), [plain(name[-28:]) for name in trust], fontsize=8)
    figure.suptitle(title)
    return figure


def drivers_figure(account: Account, title: str) -> Figure:
    sources, targets, matrix = account.drivers
    figure = Figure(figsize=(6, 5), layout="constrained")
    plot, reach = figure.subplots(), np.abs(matrix).max() or 1
    figure.colorbar(plot.imshow(matrix, cmap="RdBu_r", vmin=-reach, vmax=reach, aspect="auto"), label="gain")
    plot.set_xticks(range(len(sources)), [plain(name[-28:]) for name in sources], fontsize=8, rotation=60, ha="right")
    plot.set_yticks(range(len(targets)), [plain(name[-28:]) for name in targets], fontsize=8)
    plot.set(title=f"Operator, trusted {account.trust:.0%}", xlabel="source", ylabel="target")
    figure.suptitle(title, fontsize=10)
    return figure


def save_map_plots(fitted: CurveMap, folder: Path, title: str, simulated: bool) -> None:
    """The coupling and the operator, for maps that have them."""
    if isinstance(fitted, FOT):
        save_figure(coupling_figure(fitted, titled(title, simulated)), folder / "coupling.png")
        save_figure(operator_figure(fitted, titled(title, simulated)), folder / "operator.png")
    elif isinstance(fitted, MotionFOT):
        save_figure(trust_figure(fitted._account, titled(title, simulated)), folder / "coupling.png")
        save_figure(drivers_figure(fitted._account, titled(title, simulated)), folder / "operator.png")
