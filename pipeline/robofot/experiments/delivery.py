"""What a study delivers after training: tables, playable motions and replays."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from robofot._files import PathLike, atomic_folder, read_json, write_json, write_text
from robofot._progress import progress
from robofot.curves.batch import Batch
from robofot.curves.trajectory import Trajectory
from robofot.errors import notify
from robofot.experiments.charts import pair_figure
from robofot.experiments.plan import Plan
from robofot.experiments.store import Store, read_batch
from robofot.experiments.summary import TRANSFERS, Summary
from robofot.transport.plots import save_figure
from robofot.writers.formats import EXPORTS, save
from robofot.writers.playback import csv_text

_COLUMNS = ("source", "target", "predictor", "transfer", "seed", "simulated")
_SCORES = ("mse", "hand_cm", "nll", "coverage")


def read_summary(plan: Plan) -> Summary:
    return Summary(read_json(plan.trained / "runs.json"))


def evaluate(plan: Plan) -> None:
    summary = read_summary(plan)
    with atomic_folder(plan.results / "plots") as folder:
        for pair in summary.pairs:
            save_figure(pair_figure(summary, pair), folder / f"{pair.folder}.png")
    rows = [[*(run[key] for key in _COLUMNS), *map(run["scores"].get, _SCORES)] for run in summary.runs]
    write_text(plan.results / "runs.csv", csv_text([[*_COLUMNS, *_SCORES], *rows]))
    parts = [summary.mse_table().markdown(), TRANSFERS + "\n"]
    tables = [summary.source_table(), *([summary.gain_table()] if len(summary.seeds) > 1 else [])]
    parts += [table.markdown() for table in tables if table.rows]
    write_text(plan.results / "table.md", "\n".join([*parts, summary.verdict(), ""]))
    write_json(plan.results / "metrics.json", summary.metrics())


def export_playable(
    curves: Sequence[Trajectory], robot: PathLike | None, formats: Sequence[str], folder: Path
) -> dict[str, Any]:
    """Check and repair motions, write those that pass in each format, and return the record of it."""
    from robofot.robots.feasibility import make_playable

    playable = make_playable(curves, robot)
    for name in formats if playable.kept else ():
        save(playable.kept, folder / EXPORTS[name], name)
    simulated = any(curve.simulated for curve in curves)
    record = {
        "simulated": simulated,
        "text": ("Simulated data. " if simulated else "") + str(playable),
        **playable.summary(),
    }
    write_json(folder / "feasibility.json", record)
    return record


def export(plan: Plan) -> list[str]:
    store, params, lines = Store(plan), plan.params.export, []
    with atomic_folder(plan.results / "exports") as folder:
        for pair in progress(plan.pairs if params.count else [], "Checking and exporting", len(plan.pairs)):
            rig = store.rig(pair.target)
            if rig is None or len(rig.joints) < len(store.facts(pair.target)["joints"]):
                notify(
                    f"{pair}: no robot model has all the target's joints, so nothing is exported. "
                    "Set `robot` or `joints`."
                )
                continue
            curves = read_batch(store.pushed_path(pair, 0)).thinned(params.count).trajectories
            record = export_playable(curves, plan.datasets[pair.target].robot, params.formats, folder / pair.folder)
            lines.append(f"{pair}: {record['text']}")
        write_text(folder / "summary.txt", "".join(f"{line}\n" for line in lines))
    return lines


def typical(curves: Batch) -> Trajectory:
    """The curve nearest the mean."""
    few = curves.thinned(200)
    grid = few.grid(30)
    return few.trajectories[int(np.argmin(((grid - grid.mean(axis=0)) ** 2).sum(axis=(1, 2))))]


def replay_pairs(plan: Plan) -> None:
    from robofot.robots.render import Panel
    from robofot.robots.replay import replay

    store, params = Store(plan), plan.params.replay
    pairs = plan.pairs[: params.pairs]
    with atomic_folder(plan.results / "replays") as folder:
        for pair in progress(pairs, "Rendering replays", len(pairs)):
            pushed = read_batch(store.pushed_path(pair, 0)).trajectories[0]
            source = store.curves(pair.source)
            shown = [
                (
                    f"source: {pair.source}",
                    typical(source) if plan.params.augments else source.trajectories[0],
                    pair.source,
                ),
                ("pushed", pushed, pair.target),
                (f"target: {pair.target}", typical(store.part(pair.target, 0, "test")), pair.target),
            ]
            panels = [Panel(title, curve, rig) for title, curve, name in shown if (rig := store.rig(name))]
            if len(panels) < len(shown):
                notify(f"{pair}: a side without a robot model is left out of the replay. Set `robot` for it.")
            if panels:
                replay(panels, [folder / f"{pair.folder}{suffix}" for suffix in (".gif", ".png")], params.frames)
