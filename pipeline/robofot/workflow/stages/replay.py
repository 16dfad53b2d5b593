"""Render a source motion, its push as it was exported, and a target demonstration, side by side."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from robofot._parallel import for_each
from robofot.data.batch import Batch
from robofot.data.trajectory import Trajectory
from robofot.errors import notify
from robofot.io.archive import StoredTrajectories
from robofot.io.writing import stage_folder
from robofot.kinematics.matching import rig_for
from robofot.kinematics.rigs import Rig
from robofot.sim.tasks import Setup
from robofot.workflow.project import Pair, Plan
from robofot.workflow.stages.export import KEPT_FILE, catch_up, motions_file
from robofot.workflow.store import Store


@dataclass(frozen=True, eq=False)
class Side:
    name: str
    curves: Batch
    rig: Rig | None
    setup: Setup | None = None


def typical(curves: Batch) -> Trajectory:
    """The curve nearest the mean."""
    few = curves.thinned(200)
    grid = few.grid(30)
    return few.trajectories[int(np.argmin(((grid - grid.mean(axis=0)) ** 2).sum(axis=(1, 2))))]


def _motions(source: Side | None, made: Batch, target: Side, exports: Path) -> list[tuple[str, Trajectory, Side]]:
    """A title, a motion and its side for each panel. `source` is None unless `made` are its pushes."""
    exported = (exports / KEPT_FILE).is_file()
    motion = typical(Batch(trajectories=StoredTrajectories(exports / KEPT_FILE)) if exported else made)
    # Exported motions have the robot's own names and order.
    rig = rig_for(motion.joints, target.rig.robot) if exported and target.rig else target.rig
    title = f"{'its push' if source else 'generated'}, {'as exported' if exported else 'not exported'}"
    shown = [(title, motion, replace(target, rig=rig)), (f"target: {target.name}", typical(target.curves), target)]
    if source is None:
        return shown
    origin = next(curve for curve in source.curves.trajectories if curve.name == motion.name)
    return [(f"source: {source.name}, {origin.name}", origin, source), *shown]


def replay_motion(
    source: Side | None, made: Batch, target: Side, exports: Path, paths: Sequence[Path], frames: int
) -> None:
    from robofot.sim.render import Panel
    from robofot.sim.replay import replay

    motions = _motions(source, made, target, exports)
    panels = [Panel(title, curve, side.rig, setup=side.setup) for title, curve, side in motions if side.rig]
    if unknown := [side.name for side in (source, target) if side and not side.rig]:
        notify(f"{' and '.join(unknown)}: no robot model is known, so the replay leaves it out. Set `robot` for it.")
    if panels:
        replay(panels, paths, frames)


def run(plan: Plan) -> None:
    store, params = Store(plan), plan.params.replay
    catch_up(plan)

    def render(pair: Pair) -> None:
        source = Side(pair.source, store.curves(pair.source), store.rig(pair.source), store.setup(pair.source))
        shown = store.part(pair.target, 0, "train")
        replay_motion(
            None if plan.params.push.method == "augment" else source,
            store.batch(motions_file(plan, pair)),
            Side(pair.target, shown, store.rig(pair.target), store.setup(pair.target)),
            plan.results / "exports" / pair.folder,
            [folder / f"{pair.folder}{suffix}" for suffix in (".gif", ".png")],
            params.frames,
        )

    with stage_folder(plan.results / "replays") as folder:
        for_each(render, plan.pairs[: params.pairs], "Rendering replays")
