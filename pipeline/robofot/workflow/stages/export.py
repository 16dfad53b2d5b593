"""Check pushed motions against the target's robot, export those that pass, and try them at a simulated task."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from robofot._parallel import in_parallel
from robofot.data.batch import Batch, as_batch
from robofot.data.layout import Layout
from robofot.data.trajectory import Array, Trajectory
from robofot.errors import DataError, listing, notify, printable
from robofot.io.archive import write_trajectories
from robofot.io.export import EXPORTS
from robofot.io.export.saving import mark_unchecked, write_export
from robofot.io.writing import stage_folder, write_json, write_text
from robofot.kinematics.matching import RobotLike, fitting_rig
from robofot.kinematics.rigs import Rig
from robofot.kinematics.robots import known_name
from robofot.sim.tasks import Setup, mark_scene
from robofot.workflow.config import ExportParams
from robofot.workflow.project import DEMONSTRATIONS, Pair, Plan
from robofot.workflow.report.success import SUCCESS_FILE, TRIAL_FILE, Attempt, Trial, success_metrics
from robofot.workflow.store import Store, map_file, read_batch, varied_file, within_reach

_SETTLED_ROBOTS, _SETTLED_FORMATS = ("baxter", "sawyer", "panda", "g1"), ("csv", "robomimic", "lerobot")
KEPT_FILE = ".kept.h5"  # the exported motions, for the replay; hidden, so that no reader takes them twice


def _convention(params: ExportParams, format: str, rig: Rig | None, joints: Sequence[str]) -> str:
    """The target's own, except where programs have long had these robots' names and radians."""
    if params.convention != "auto":
        return params.convention
    settled = rig and rig.robot.name in _SETTLED_ROBOTS and format in _SETTLED_FORMATS
    return "robot" if settled and rig and (not rig.by_order or joints[0].startswith("robot0_")) else "own"


def _advise_on_players(batch: Batch, robot: str, formats: Sequence[str]) -> None:
    have = {*batch.joints, *batch.trajectories[0].gripper_names, *(c.name for c in (batch.layout or Layout()).columns)}
    wanted = {"baxter": {"left_gripper", "right_gripper"}, "sawyer": {"right_gripper"}}.get(robot, set())
    if "csv" in formats and "rethink" not in formats and not wanted <= have:
        notify(f"Rethink's trajectory player needs {listing(sorted(wanted - have))} too; the export rethink adds that.")


def export_motions(
    curves: Sequence[Trajectory] | Batch,
    target: Batch | None,
    robot: RobotLike | None,
    params: ExportParams,
    folder: Path,
) -> dict[str, Any]:
    """Check and repair motions, write those that pass in each format, and return the record of it.

    `target` has the demonstrations that the motions should be like. With no robot to check against, all are written.
    """
    batch = as_batch(curves, "set to export")
    rig, reason = fitting_rig((target or batch).trajectories, robot)
    if rig and not robot and (unused := rig.unused(batch.joints)):
        reason = f"{rig.robot.name} has no joints {listing(unused, 3)}; `joints` can leave them out"
        rig = None
    rate = (batch.layout and batch.layout.lerobot.get("fps")) or max(round((target or batch).rate), 1)
    record: dict[str, Any]
    if rig:
        from robofot.sim.feasibility import make_playable

        shown = target.trajectories if target else None
        playable = make_playable(batch, rig.robot, rate, demonstrations=shown, max_speed=params.max_speed)
        kept, record = playable.kept, {"text": str(playable), "unchecked": False, **playable.summary()}
    elif params.max_speed < 1:
        raise DataError(f"{reason}. So there are no speed limits for max_speed to be a share of.")
    else:
        kept, text = (
            [curve._evenly(rate) for curve in batch.trajectories],
            f"Exported {len(curves)} motions UNCHECKED. {reason}.",
        )
        record = {"text": text, "unchecked": True, "robot": None, "checked": 0, "kept": len(kept), "verdicts": []}
        mark_unchecked(folder)
    if kept:
        write_trajectories(folder / KEPT_FILE, kept)
        written, known = as_batch(kept, "set to export"), known_name(rig.robot.name) if rig else None
        for name in params.formats:
            convention = _convention(params, name, rig, batch.joints)
            write_export(written, folder / EXPORTS[name].place, name, convention, rig is None, known)
        _advise_on_players(batch, rig.robot.name if rig else "", params.formats)
    record |= {"simulated": batch.simulated, "text": "Simulated data. " * batch.simulated + record["text"]}
    write_json(folder / "feasibility.json", record)
    return record


def _grasp_places(source: Batch | None, source_setup: Setup | None, setup: Setup, names: set[str]) -> dict[str, Array]:
    """Where the source motions of these names grasped, if they do the same task."""
    if source is None or source_setup is None or source_setup.task is not setup.task:
        return {}
    wanted = (curve for curve in source.trajectories if curve.name in names and not source_setup.mismatch(curve))
    return {curve.name: grasp.place for curve in wanted if (grasp := source_setup.grasp(curve))}


def judge_exports(
    folder: Path, target: Batch, setup: Setup | None, source: Batch | None = None, source_setup: Setup | None = None
) -> Trial:
    """Try the motions exported to `folder` at the target's task, and its demonstrations as a control.

    `source` is given only where the motions are its pushes.
    """
    if setup is None:
        return Trial(not_judged="the target's recordings come with no simulated scene")
    if not (folder / KEPT_FILE).is_file():
        return Trial(not_judged="no motion was exported")
    exported, shown = read_batch(folder / KEPT_FILE).trajectories, target.trajectories
    if problem := setup.mismatch(exported[0]) or setup.mismatch(shown[0]):
        return Trial(not_judged=problem)
    from robofot.sim.scene import judge

    mark_scene(folder, setup)
    outcomes = judge([*exported, *shown], setup.task.name, setup.robot)
    origins = _grasp_places(source, source_setup, setup, {curve.name for curve in exported})
    attempts = []
    for outcome in outcomes[: len(exported)]:
        grasp, origin = outcome.grasp, origins.get(outcome.name)
        distance = None if grasp is None or origin is None else 100 * float(np.linalg.norm(grasp - origin))
        attempts.append(Attempt(name=outcome.name, fault=outcome.fault, cm_from_source=distance))
    controls = [Attempt(name=outcome.name, fault=outcome.fault) for outcome in outcomes[len(exported) :]]
    return Trial(task=setup.task.aim, exported=attempts, demonstrations=controls)


def catch_up(plan: Plan) -> None:
    if plan.params.push.method == "augment":
        from robofot.workflow.stages import vary

        vary.catch_up(plan)


def motions_file(plan: Plan, pair: Pair) -> Path:
    """What is exported: the first seed's pushes, or on request `augment`'s curves."""
    if plan.params.push.method == "augment":
        return plan.varied / varied_file(pair, 0, DEMONSTRATIONS)
    return plan.pushed / map_file(pair, 0)


def run(plan: Plan) -> None:
    store, params, lines = Store(plan), plan.params.export, []
    trials = dict.fromkeys(plan.pairs, Trial(not_judged="no motion was exported"))
    pairs = plan.pairs if params.count else []
    catch_up(plan)

    def deliver(pair: Pair) -> tuple[str, Trial]:
        curves = within_reach(motions_file(plan, pair)).thinned(params.count)
        target, robot = store.part(pair.target, 0, "train"), plan.datasets[pair.target].robot
        record = export_motions(curves, target, robot, params, folder / pair.folder)
        source = None if plan.params.push.method == "augment" else store.curves(pair.source)
        setups = store.setup(pair.target), store.setup(pair.source)
        return record["text"], judge_exports(folder / pair.folder, target, setups[0], source, setups[1])

    with stage_folder(plan.results / "exports") as folder:
        for pair, (text, trial) in zip(pairs, in_parallel(deliver, pairs, "Checking and exporting"), strict=True):
            trials[pair] = trial
            lines.append(f"{pair}: {text} {trial}\n")
        write_text(folder / "summary.txt", "".join(lines))
        write_json(folder / TRIAL_FILE, {pair.folder: trial.to_json() for pair, trial in trials.items()})
    write_json(plan.results / SUCCESS_FILE, success_metrics(trials))
    print(printable("".join(lines)), end="")
