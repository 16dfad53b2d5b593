"""Pictures of curves, and what all figures share."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from robofot._files import atomic_file
from robofot.curves.batch import Batch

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
