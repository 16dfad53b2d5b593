"""Pictures of curves, and what all figures share.

Where the hands go: the source's, and the new motions' beside the demonstrations'.

Pictures of a map: the coupling, the operator, the convergence and the trust.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from robofot.data.batch import Batch
from robofot.data.grippers import GripperExamples, GripperScale
from robofot.data.trajectory import Array
from robofot.fot.base import CurveMap
from robofot.fot.estimator import FOT
from robofot.io.writing import atomic_file
from robofot.retarget.estimator import MotionFOT
from robofot.retarget.explanation import Explanation, Workspace

COLOURS = {"source": "#999999", "pushed": "#E69F00", "generated": "#D55E00", "target": "#0072B2"}
_MOST_CURVES, _MOST_JOINTS = 40, 16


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


_MOST_PATHS, _SAMPLES = 60, 200
_VIEWS = (("from above", 0, 1), ("from the front", 1, 2))


def _draw(plots: list[Axes], motions: Batch, workspace: Workspace, role: str) -> bool:
    """Whether it marked where the gripper first closes."""
    few = motions.thinned(_MOST_PATHS)
    paths, scale = workspace.paths(few.arm.grid(_SAMPLES)), GripperScale.of(GripperExamples.of(few))
    states = scale.states(few.trajectories, _SAMPLES) if scale else None
    closed = np.zeros((len(few), 1), bool) if states is None else states[..., 0] > 0.5
    moving = paths.var(axis=1).sum(axis=(0, 2)).argmax()
    grasps = paths[np.arange(len(few)), closed.argmax(axis=1), moving][closed.any(axis=1)]
    width, alpha = (1.4, 1.0) if role == "target" else (0.6, 0.6)
    for plot, (view, across, up) in zip(plots, _VIEWS, strict=True):
        for hand in np.moveaxis(paths, 2, 0):
            plot.plot(hand[..., across].T, hand[..., up].T, color=COLOURS[role], linewidth=width, alpha=alpha)
        plot.scatter(grasps[:, across], grasps[:, up], 18, COLOURS[role], edgecolors="black", linewidths=0.5, zorder=3)
        labels = (
            [f"{axis} in m" for axis in "xyz"]
            if workspace.end_effectors
            else [f"main direction {i}" for i in (1, 2, 3)]
        )
        plot.set(xlabel=labels[across], ylabel=labels[up] + f", {view}" * bool(workspace.end_effectors))
        plot.set_aspect("equal", adjustable="datalim")
    return bool(len(grasps))


def hand_paths_figure(
    made: Batch,
    role: str,
    target: Batch,
    workspace: Workspace,
    title: str,
    source: tuple[Batch, Workspace] | None = None,
) -> Figure:
    """With no robot known, the paths are drawn in the three main directions of the target's joints."""
    figure = Figure(figsize=(9.5 if source else 6.5, 6.4), layout="constrained")
    columns = [list(column) for column in figure.subplots(2, 1 + bool(source), squeeze=False).T]
    sets = [(columns[-1], made, workspace, role), (columns[-1], target.thinned(10), workspace, "target")]
    if source:
        sets.insert(0, (columns[0], *source, "source"))
    marked = [_draw(*drawn) for drawn in sets]
    for plots, _, space, _ in sets:
        plots[0].set_title(
            titled(f"{space.end_effectors.robot}'s hand" if space.end_effectors else "the target's joints", False)
        )
    handles = [Line2D([], [], color=COLOURS[name], label=name) for *_, name in sets]
    dot = Line2D([], [], color="black", marker="o", linestyle="", fillstyle="none", label="the gripper closes")
    figure.legend(handles=handles + [dot] * any(marked), loc="outside lower center", ncols=4, frameon=False)
    figure.suptitle(titled(title, made.simulated or target.simulated))
    return figure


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


def trust_figure(account: Explanation, title: str) -> Figure:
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


def drivers_figure(account: Explanation, title: str) -> Figure:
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
        save_figure(trust_figure(fitted._explanation, titled(title, simulated)), folder / "coupling.png")
        save_figure(drivers_figure(fitted._explanation, titled(title, simulated)), folder / "operator.png")
