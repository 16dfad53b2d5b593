"""Pictures of trajectories and of maps."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from robofot.data.batch import Batch
from robofot.data.grasps import GripperScale
from robofot.data.grippers import arm_columns
from robofot.data.trajectory import Array, Trajectory
from robofot.fot.base import CurveMap
from robofot.fot.estimator import FOT
from robofot.io.writing import atomic_file
from robofot.retarget.estimator import MotionFOT
from robofot.retarget.explanation import Explanation, Workspace

COLOURS = {"source": "#999999", "mapped": "#E69F00", "generated": "#D55E00", "target": "#0072B2"}
_TAKE_COLOURS = {"outliers": "#D55E00"} | {
    f"group {number}": colour
    for number, colour in enumerate(["#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"], 2)
}

# More than these would only blur a picture.
_MAX_CURVES, _MAX_PATHS, _MAX_DEMONSTRATIONS, _MAX_JOINTS, _MAX_COUPLING_ROWS = 40, 60, 10, 16, 1000
_SAMPLES, _LOG_SAMPLES = 200, 5000
_LABEL_LENGTH = 28
_VIEWS = (("from above", 0, 1), ("from the front", 1, 2))


def plain(text: str) -> str:
    """Text that matplotlib shows as it is."""
    return text.replace("$", r"\$")


def titled(text: str, simulated: bool) -> str:
    return f"{plain(text)} (simulated)" if simulated else plain(text)


def save_figure(figure: Figure, path: Path, dpi: int = 90) -> None:
    with atomic_file(path) as scratch:
        figure.savefig(scratch, dpi=dpi)


def _draw_log(plot: Axes, log: Trajectory, takes: Sequence[slice]) -> None:
    time = np.linspace(log.time[0], log.time[-1], min(len(log.time), _LOG_SAMPLES))
    plot.plot(time, log.at(time)[:, arm_columns(log.joints)], linewidth=0.6)
    for number, rows in enumerate(takes, 1):
        begin, end = log.time[rows][[0, -1]]
        plot.axvspan(begin, end, facecolor="#0072B222", edgecolor="#0072B2", linewidth=0.5)
        if len(takes) <= _MAX_CURVES:
            plot.text(
                (begin + end) / 2,
                0.98,
                str(number),
                size=7,
                ha="center",
                va="top",
                transform=plot.get_xaxis_transform(),
            )
    plot.set_title(f"{plain(log.name)}: the shaded takes are what `segment` keeps", fontsize=8, y=1)
    plot.set(xlim=time[[0, -1]], ylabel="position")
    plot.tick_params(labelsize=7)


def curves_figure(
    rows: Mapping[str, Mapping[str, Batch]],
    title: str,
    seconds: bool = False,
    logs: Sequence[tuple[Trajectory, Sequence[slice]]] = (),
) -> Figure:
    """A row of joint plots for each entry, with its sets drawn over one another, below any logs and their takes."""
    sets = [batch for row in rows.values() for batch in row.values()]
    joints = min(max(len(batch.joints) for batch in sets), _MAX_JOINTS)
    lines = 1 if joints <= _MAX_JOINTS / 2 else 2
    across = int(np.ceil(joints / lines))
    width, height = max(2 * across + 1, 6), 2 * (lines * len(rows) + len(logs)) + 0.8
    figure = Figure(figsize=(width, height))
    # In inches and by hand: working out the layout of so many plots takes as long as drawing them.
    figure.subplots_adjust(0.8 / width, 0.55 / height, 1 - 0.1 / width, 1 - 0.7 / height, wspace=0.36, hspace=0.36)
    cells = figure.add_gridspec(len(logs) + lines * len(rows), across)
    for line, log in enumerate(logs):
        _draw_log(figure.add_subplot(cells[line, :]), *log)
    grid = np.array(
        [figure.add_subplot(cells[cell]) for cell in range(len(logs) * across, cells.nrows * across)]
    ).reshape(len(rows), -1)
    handles: dict[str, Any] = {}
    for (label, row), plots in zip(rows.items(), grid, strict=True):
        for role, batch in row.items():
            few = batch.thinned(_MAX_CURVES)
            values = few.grid(_SAMPLES)
            time = np.outer(np.linspace(0, 1, _SAMPLES), few.durations if seconds else 1)
            colour, linewidth = (
                (COLOURS | _TAKE_COLOURS).get(role, COLOURS["target"]),
                1.0 if role in ("target", "outliers") else 0.6,
            )
            for joint, (name, plot) in enumerate(zip(batch.joints, plots[:joints], strict=False)):
                handles[role] = plot.plot(time, values[..., joint].T, color=colour, linewidth=linewidth, alpha=0.8)[0]
                plot.set_title(plain(name[:_LABEL_LENGTH]), fontsize=8, y=1)
        plots[0].set_ylabel(label or "position")
        for plot in plots:
            plot.set_visible(plot.has_data())
            plot.locator_params(nbins=4)
            plot.tick_params(labelsize=7)
    figure.legend(handles.values(), map(plain, handles), loc="upper right", ncols=len(handles), frameon=False)
    figure.supxlabel("seconds" if seconds else "fraction of the duration", fontsize=9)
    figure.suptitle(titled(title, any(batch.simulated for batch in sets)), x=0.01, y=1 - 0.1 / height, ha="left")
    return figure


def before_and_after(source: Batch | None, made: Batch, target: Batch, title: str, role: str = "mapped") -> Figure:
    before = {"before": {"source": source}} if source else {}
    return curves_figure(before | {"after": {role: made, "target": target.thinned(_MAX_DEMONSTRATIONS)}}, title)


def _grasp_positions(motions: Batch, paths: Array) -> Array:
    """Where the end effector that moves most is when the gripper first closes: (motions that close it, 3)."""
    scale = GripperScale.of(motions)
    states = scale.states(motions.trajectories, _SAMPLES) if scale else None
    if states is None:
        return np.zeros((0, 3))
    closed, moving = states[..., 0] > 0.5, paths.var(axis=1).sum(axis=(0, 2)).argmax()
    return paths[np.arange(len(motions)), closed.argmax(axis=1), moving][closed.any(axis=1)]


def _draw_paths(plots: Sequence[Axes], motions: Batch, workspace: Workspace, role: str) -> int:
    """Returns the number of grasps that it marked."""
    few = motions.thinned(_MAX_PATHS)
    paths = workspace.paths(few.arm.grid(_SAMPLES))
    grasps = _grasp_positions(few, paths)
    linewidth, alpha = (1.4, 1.0) if role == "target" else (0.6, 0.6)
    for plot, (view, across, up) in zip(plots, _VIEWS, strict=True):
        for path in np.moveaxis(paths, 2, 0):
            plot.plot(path[..., across].T, path[..., up].T, color=COLOURS[role], linewidth=linewidth, alpha=alpha)
        plot.scatter(grasps[:, across], grasps[:, up], 18, COLOURS[role], edgecolors="black", linewidths=0.5, zorder=3)
        if workspace.end_effectors:
            plot.set(xlabel=f"{'xyz'[across]} in m", ylabel=f"{'xyz'[up]} in m, {view}")
        else:
            plot.set(xlabel=f"principal component {across + 1}", ylabel=f"principal component {up + 1}")
        plot.set_aspect("equal", adjustable="datalim")
    robot = workspace.end_effectors
    plots[0].set_title(plain(f"{robot.robot}'s end effector") if robot else "the target's joints")
    return len(grasps)


def paths_figure(
    made: Batch,
    role: str,
    target: Batch,
    workspace: Workspace,
    title: str,
    source: tuple[Batch, Workspace] | None = None,
) -> Figure:
    """The end effectors' paths, or with no robot known the first three principal components of the joints."""
    figure = Figure(figsize=(9.5 if source else 6.5, 6.4), layout="constrained")
    columns = figure.subplots(2, 2 if source else 1, squeeze=False).T
    grasps = _draw_paths(columns[0], *source, "source") if source else 0
    grasps += _draw_paths(columns[-1], made, workspace, role)
    grasps += _draw_paths(columns[-1], target.thinned(_MAX_DEMONSTRATIONS), workspace, "target")
    roles = ["source", role, "target"] if source else [role, "target"]
    handles = [Line2D([], [], color=COLOURS[name], label=name) for name in roles]
    if grasps:
        handles.append(Line2D([], [], color="black", marker="o", ls="", fillstyle="none", label="the gripper closes"))
    figure.legend(handles=handles, loc="outside lower center", ncols=4, frameon=False)
    figure.suptitle(titled(title, made.simulated or target.simulated))
    return figure


def _draw_coupling(figure: Figure, plot: Axes, coupling: Array) -> None:
    coupling = coupling[:: int(np.ceil(len(coupling) / _MAX_COUPLING_ROWS))]
    shares = coupling / coupling.sum(axis=1, keepdims=True).max()
    ordered = shares[np.lexsort((-shares.max(axis=1), shares.argmax(axis=1)))]
    image = plot.imshow(ordered.T, aspect="auto", cmap="Blues", vmin=0, interpolation="nearest")
    figure.colorbar(image, label="share of its mass")
    plot.set(title="Coupling", xlabel="source trajectory, sorted by partner", ylabel="target trajectory")
    for axis in (plot.xaxis, plot.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True))


def _coupling_figure(fot: FOT) -> Figure:
    figure = Figure(figsize=(10, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[2, 1])
    _draw_coupling(figure, left, fot.coupling_)
    right.plot(range(1, fot.convergence_.n_iter + 1), fot.convergence_.objective, "o-", markersize=3)
    right.set(title="Convergence", xlabel="step", ylabel="objective")
    right.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def _operator_figure(fot: FOT) -> Figure:
    figure = Figure(figsize=(5.6, 4.6), layout="constrained")
    plot, limit = figure.subplots(), np.quantile(np.abs(fot.operator_), 0.999) or 1
    figure.colorbar(plot.imshow(fot.operator_, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto"))
    plot.set(title="Operator", xlabel="source coefficient, joint by joint", ylabel="target coefficient")
    return figure


def _labels(names: Any) -> list[str]:
    return [plain(name[-_LABEL_LENGTH:]) for name in names]


def _trust_figure(explanation: Explanation) -> Figure:
    trust = explanation.trust_by_name
    figure = Figure(figsize=(10, max(3.2, 0.2 * len(trust) + 1.2)), layout="constrained")
    left, right = figure.subplots(1, 2)
    _draw_coupling(figure, left, explanation.coupling)
    extent = (0, 1, len(trust) - 0.5, -0.5)
    image = right.imshow(
        list(trust.values()), "Greens", vmin=0, vmax=1, aspect="auto", extent=extent, interpolation="nearest"
    )
    figure.colorbar(image)
    right.set(title=f"Trust: {explanation.trust:.0%}", xlabel="phase of the motion")
    right.set_yticks(range(len(trust)), _labels(trust), fontsize=8)
    return figure


def _gains_figure(explanation: Explanation) -> Figure:
    sources, targets, matrix = explanation.drivers
    figure = Figure(figsize=(6, 5), layout="constrained")
    plot, limit = figure.subplots(), np.abs(matrix).max() or 1
    figure.colorbar(plot.imshow(matrix, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto"), label="gain")
    plot.set_xticks(range(len(sources)), _labels(sources), fontsize=8, rotation=60, ha="right")
    plot.set_yticks(range(len(targets)), _labels(targets), fontsize=8)
    plot.set(title=f"Operator, trusted {explanation.trust:.0%}", xlabel="source", ylabel="target")
    return figure


def save_map_plots(fitted: CurveMap, folder: Path, title: str, simulated: bool) -> None:
    """The coupling and the operator, for maps that have them."""
    if isinstance(fitted, FOT):
        figures = _coupling_figure(fitted), _operator_figure(fitted)
    elif isinstance(fitted, MotionFOT):
        figures = _trust_figure(fitted._explanation), _gains_figure(fitted._explanation)
    else:
        return
    for figure, name in zip(figures, ("coupling.png", "operator.png"), strict=True):
        figure.suptitle(titled(title, simulated), fontsize=10)
        save_figure(figure, folder / name)
