"""Pictures of a map: the curves before and after, the coupling, the operator and the convergence."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from robofot._files import atomic_file
from robofot.curves.batch import Batch
from robofot.curves.trajectory import Array
from robofot.transport.maps.base import CurveMap
from robofot.transport.maps.fot import FOT
from robofot.transport.maps.motion import MotionFOT
from robofot.transport.motion.account import Account

COLOURS = {"source": "#999999", "pushed": "#E69F00", "generated": "#D55E00", "target": "#0072B2"}
_MOST_CURVES, _MOST_JOINTS, _MOST_CELLS = 40, 16, 1000


def titled(text: str, simulated: bool) -> str:
    """A title that matplotlib shows as it is, and that owns up to simulated data."""
    return plain(text) + (" (simulated)" if simulated else "")


def plain(text: str) -> str:
    return text.replace("$", r"\$")


def save_figure(figure: Figure, path: Path, dpi: int = 90) -> None:
    with atomic_file(path) as scratch:
        figure.savefig(scratch, dpi=dpi)


def curves_figure(rows: Mapping[str, Mapping[str, Batch]], title: str, seconds: bool = False) -> Figure:
    """A row of joint plots for each entry, with its sets drawn over one another."""
    sets = [batch for row in rows.values() for batch in row.values()]
    columns = min(max(len(batch.joints) for batch in sets), _MOST_JOINTS)
    wrap = 1 if columns <= 8 else 2
    across = -(-columns // wrap)
    wide, high = max(2 * across + 1, 6), 2 * wrap * len(rows) + 0.8
    figure = Figure(figsize=(wide, high))
    # In inches and by hand: working out the layout of so many plots takes as long as drawing them.
    figure.subplots_adjust(0.8 / wide, 0.55 / high, 1 - 0.1 / wide, 1 - 0.7 / high, wspace=0.36, hspace=0.36)
    grid = figure.subplots(wrap * len(rows), across, squeeze=False).reshape(len(rows), -1)
    handles: dict[str, Any] = {}
    for (label, row), axes in zip(rows.items(), grid, strict=True):
        for role, batch in row.items():
            few = batch.thinned(_MOST_CURVES)
            values, time = few.grid(200), np.outer(np.linspace(0, 1, 200), few.durations if seconds else 1)
            style: dict[str, Any] = {"linewidth": 1.0 if role == "target" else 0.6, "alpha": 0.8}
            for joint, (name, plot) in enumerate(zip(batch.joints, axes[:columns], strict=False)):
                handles[role] = plot.plot(time, values[..., joint].T, color=COLOURS.get(role, "#0072B2"), **style)[0]
                plot.set_title(plain(name[:28]), fontsize=8, y=1)
        axes[0].set_ylabel(label or "position")
        for plot in axes:
            plot.set_visible(plot.has_data())
            plot.locator_params(nbins=4)
            plot.tick_params(labelsize=7)
    figure.legend(handles.values(), map(plain, handles), loc="upper right", ncols=len(handles), frameon=False)
    figure.supxlabel("seconds" if seconds else "fraction of the duration", fontsize=9)
    figure.suptitle(titled(title, any(batch.simulated for batch in sets)), x=0.01, y=1 - 0.1 / high, ha="left")
    return figure


def before_and_after(source: Batch | None, made: Batch, target: Batch, title: str, role: str = "pushed") -> Figure:
    before = {"before": {"source": source}} if source else {}
    return curves_figure(before | {"after": {role: made, "target": target.thinned(10)}}, title)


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
