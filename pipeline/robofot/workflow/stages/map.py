"""Fit a map for each pair and seed, on the training recordings alone."""

from pathlib import Path
from typing import Any

from robofot._parallel import for_each
from robofot.data.batch import Batch
from robofot.fot.base import CurveMap
from robofot.io.writing import stage_folder
from robofot.workflow.project import Pair, Plan
from robofot.workflow.report.figures import save_map_plots
from robofot.workflow.store import Store, map_file


def fit_map(
    unfitted: CurveMap, source: Batch, target: Batch, path: Path, title: str | None = None, **known: Any
) -> CurveMap:
    """Fit the map and save it. With a `title`, its pictures go beside it."""
    fitted = unfitted.fit(source, target, **known)
    fitted.save(path)
    if title:
        save_map_plots(fitted, path.parent, title, source.simulated or target.simulated)
    return fitted


def run(plan: Plan) -> None:
    store = Store(plan)

    def fit(chosen: tuple[Pair, int, bool]) -> None:
        pair, seed, paper = chosen
        sides = store.curves(pair.source), store.part(pair.target, seed, "train")
        title = None if seed or paper else f"{pair}, {plan.params.map.method}"
        fit_map(store.unfitted_map(*chosen), *sides, folder / map_file(*chosen), title)

    with stage_folder(plan.maps) as folder:
        for_each(fit, plan.map_runs, "Fitting maps")
