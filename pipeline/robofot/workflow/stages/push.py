"""Push each source through its fitted map, into the target's domain."""

from pathlib import Path

import numpy as np

from robofot._parallel import for_each
from robofot.data.batch import Batch, as_batch
from robofot.fot.base import CurveMap
from robofot.io.archive import write_trajectories
from robofot.io.writing import stage_folder, write_json, write_text
from robofot.retarget.end_effector import out_of_reach
from robofot.retarget.estimator import MotionFOT
from robofot.retarget.explanation import Workspace
from robofot.retarget.registry import load_map
from robofot.workflow.project import Pair, Plan
from robofot.workflow.report.figures import before_and_after, hand_paths_figure, save_figure
from robofot.workflow.store import EXPLANATION_FILE, HAND_PATHS_FILE, Store, beyond_reach_file, map_file


def _push_motions(fitted: MotionFOT, source: Batch, target: Batch, path: Path, title: str | None) -> Batch:
    curves, misses = fitted._transform_with_errors(source, report=True)
    pushed, account = as_batch(curves, "pushed set"), fitted._explanation
    if len(beyond := np.flatnonzero(out_of_reach(misses)).tolist()):
        rows = [{"index": row, "name": curves[row].name, "cm": round(100 * misses[row, 0], 1)} for row in beyond]
        write_json(beyond_reach_file(path), rows)
    if title:
        lines = [*account.lines(), *account.about(pushed, misses)]
        write_text(path.with_name(EXPLANATION_FILE), "\n".join(lines) + "\n")
        following = fitted._motion_map.following
        origin = (source, Workspace(source.arm.thinned(1).grid(2), following.source)) if following else None
        figure = hand_paths_figure(pushed, "pushed", target, account.workspace, title, origin)
        save_figure(figure, path.with_name(HAND_PATHS_FILE))
    return pushed


def push(fitted: CurveMap, source: Batch, target: Batch, path: Path, title: str | None = None) -> None:
    """Save one push for each source motion, under that motion's name. With a `title`, pictures go beside them."""
    if isinstance(fitted, MotionFOT):
        pushed = _push_motions(fitted, source, target, path, title)
    else:
        pushed = as_batch(fitted.transform(source), "pushed set")
    write_trajectories(path, pushed.trajectories)
    if title:
        save_figure(before_and_after(source, pushed, target, title), path.with_name("curves.png"))


def run(plan: Plan) -> None:
    store = Store(plan)

    def carry(chosen: tuple[Pair, int, bool]) -> None:
        (pair, seed, paper), name = chosen, map_file(*chosen)
        sides = store.curves(pair.source), store.part(pair.target, seed, "train")
        title = None if seed or paper else f"{pair}, {plan.params.map.method}"
        push(load_map(plan.maps / name), *sides, folder / name, title)

    with stage_folder(plan.pushed) as folder:
        for_each(carry, plan.map_runs, "Pushing")
