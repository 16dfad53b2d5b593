"""The stages `export` and `replay`: check new motions against the target's robot, write them, and show them."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from robofot._parallel import for_each, in_parallel
from robofot.data.batch import Batch, as_batch
from robofot.data.layout import Layout
from robofot.data.trajectory import Trajectory
from robofot.errors import DataError, RobofotWarning, listing, notify, printable
from robofot.io.archive import StoredTrajectories, stored, write_trajectories
from robofot.io.export.saving import export_places, mark_unchecked, write_export
from robofot.io.writing import stage_folder, write_json, write_text
from robofot.kinematics.matching import RobotLike, refuse_other_robot, rig_for, rig_within_limits
from robofot.kinematics.rigs import Rig
from robofot.retarget.pictures import report_on_pictures
from robofot.sim.setups import Grasp, Setup, mark_scene
from robofot.workflow.config import ExportParams
from robofot.workflow.project import MapRun, Pair, Plan
from robofot.workflow.report.success import SUCCESS_FILE, TRIAL_FILE, Attempt, Trial, success_metrics
from robofot.workflow.store import Store, exportable, left_out, left_out_lines, read_batch, relevant_rows

_KEPT_FILE = ".kept.h5"  # the exported motions, for the replay; hidden, so that no reader takes them twice
_RETARGETED_FILE = ".retargeted.h5"  # plain retargeting of the same source motions, likewise

# Released programs read these robots' exports in these formats under the robot model's names, in radians.
_ROBOT_CONVENTION_ROBOTS = ("baxter", "sawyer", "panda", "g1")
_ROBOT_CONVENTION_FORMATS = ("csv", "robomimic", "robosuite", "lerobot")

_TIMING = "Check the timestamps with `robofot inspect`, and correct them with --time, --time-unit or --rate."
_REMEDIES = {  # by the check that rejected the motions
    "range": "Check --robot, --joints and --units.",
    "wrap": "Check --robot, and whether the joint should wrap around at all; --unwrap undoes that.",
    "collision": "Watch it with `robofot replay`. If the real robot can do that, give its own URDF as --robot.",
    "invariant": "The source may show another task. Check it with --task or --pattern, or try `robofot augment`.",
    **dict.fromkeys(("speed", "acceleration", "tracking"), _TIMING),
}

_PLAYER_COLUMNS = {"baxter": {"left_gripper", "right_gripper"}, "sawyer": {"right_gripper"}}


@dataclass(frozen=True, eq=False)
class Side:
    """The source or the target."""

    name: str
    recordings: Batch
    rig: Rig | None
    setup: Setup | None = None
    format: str = ""  # that its files were read as


def _convention(params: ExportParams, format: str, rig: Rig | None, joints: Sequence[str]) -> str:
    if params.convention != "auto":
        return params.convention
    if not rig or rig.robot.name not in _ROBOT_CONVENTION_ROBOTS or format not in _ROBOT_CONVENTION_FORMATS:
        return "own"
    return "robot" if not rig.by_order or joints[0].startswith("robot0_") else "own"


def _advise_on_players(motions: Batch, robot: str, formats: Sequence[str]) -> None:
    recorded = [column.name for column in (motions.layout or Layout()).columns]
    missing = _PLAYER_COLUMNS.get(robot, set()) - {*motions.joints, *motions.trajectories[0].gripper_names, *recorded}
    if missing and "csv" in formats and "rethink" not in formats:
        notify(f"Rethink's trajectory player needs {listing(sorted(missing))} too; the export rethink adds that.")


def export_motions(
    motions: Sequence[Trajectory] | Batch,
    target: Batch | None,
    robot: RobotLike | None,
    params: ExportParams,
    folder: Path,
    source: Side | None = None,
) -> dict[str, Any]:
    """Check and repair motions, write those that pass in each format, and return the record of it.

    `target` has the demonstrations that the motions should be like, and `source` the recordings that they were mapped
    from, if they were. With no robot to check against, all are written.
    """
    batch = as_batch(motions, "set to export")
    refuse_other_robot(batch.joints, batch.layout, robot)
    rig, reason = rig_within_limits((target or batch).trajectories, robot)
    if rig and not robot and (unused := rig.unused(batch.joints)):
        reason = f"{rig.robot.name} has no joints {listing(unused, 3)}; `joints` can leave them out"
        rig = None
    rate = (batch.layout or Layout()).lerobot.get("fps") or max(round((target or batch).rate), 1)

    record: dict[str, Any]
    kept: Sequence[Trajectory]
    on_disk = partial(stored, folder / _KEPT_FILE)
    if rig:
        from robofot.sim.feasibility import check_motions

        demonstrations = target.trajectories if target else None
        playable = check_motions(batch, rig.robot, rate, demonstrations, params.max_speed, on_disk)
        kept, record = playable.kept, {"text": str(playable), "unchecked": False, **playable.summary()}
    elif params.max_speed < 1:
        raise DataError(f"{reason}. So there are no speed limits for max_speed to be a share of.")
    else:
        kept = on_disk(motion._resampled_evenly(rate) for motion in batch.trajectories)
        text = f"Exported {len(kept)} motions UNCHECKED. {reason}."
        record = {"text": text, "unchecked": True, "robot": None, "checked": 0, "kept": len(kept), "verdicts": []}
        mark_unchecked(folder)

    if kept:
        written = Batch(trajectories=kept)
        record["exports"] = places = export_places(params.formats, written)
        for name, place in places.items():
            convention = _convention(params, name, rig, batch.joints)
            write_export(
                written, folder / place, name, convention, params.extras, rig is None, rig.robot if rig else None
            )
        if params.keep_cameras and source:
            checked = rig and rig_for(written.joints, rig.robot)
            record["metres_from_pictures"] = report_on_pictures(source.recordings, source.rig, kept, checked)
        if rig and params.convention != "own":  # files like the target's own are not meant for a player
            _advise_on_players(batch, rig.robot.name, params.formats)
    record["simulated"] = batch.simulated
    if batch.simulated:
        record["text"] = f"Simulated data. {record['text']}"
    write_json(folder / "feasibility.json", record)
    return record


def why_none_kept(record: Mapping[str, Any]) -> str | None:
    """The commonest reason with its remedy, if the record of `export_motions` says that no motion was kept."""
    if record["kept"]:
        return None
    check = max(record["rejections"], key=record["rejections"].get)
    first = next(verdict for verdict in record["verdicts"] if verdict["rejected"] == check)
    return f"Nothing was exported. {record['text']} In {first['name']}, {first['detail']}. {_REMEDIES[check]}"


def _originals(source: Side | None, setup: Setup, motions: Sequence[Trajectory]) -> list[Trajectory]:
    """The source's recordings that these motions were mapped from, if those do the task of `setup` in simulation."""
    if source is None or source.setup is None or source.setup.task.name != setup.task.name:
        return []
    names = {motion.name for motion in motions}
    return [it for it in source.recordings.trajectories if it.name in names and not source.setup.mismatch(it)]


def _plain_retargeting(
    originals: list[Trajectory], source: Setup, demonstrations: Batch, target: Setup
) -> list[Trajectory]:
    """The best that a rigid map can do: the source's paths over the table, with its object at the same place."""
    from robofot.retarget.estimator import MotionFOT  # `robofot export` needs no scikit-learn

    base_offset, tool_offset = target.offsets_from(source)
    rigid = MotionFOT(source.robot, target.robot, base_offset=base_offset, tool_offset=tool_offset, trust=1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RobofotWarning)  # they would be taken for notices on the study's own map
        motions = rigid.fit(originals, demonstrations).transform(originals)
    starts = map(source.object_start, originals)
    return [it if at is None else target.with_object_at(it, at) for it, at in zip(motions, starts, strict=True)]


def try_task(folder: Path, source: Side | None, target: Side) -> Trial:
    """Try the motions exported to `folder` at the target's task, beside its demonstrations and plain retargeting.

    `source` is None unless the motions are mapped from it.
    """
    setup = target.setup
    if setup is None:
        return Trial(not_judged="the target's recordings come with no simulated scene")
    if not (folder / _KEPT_FILE).is_file():
        return Trial(not_judged="no motion was exported")
    exported, demonstrations = read_batch(folder / _KEPT_FILE).trajectories, target.recordings.trajectories
    if problem := setup.mismatch(exported[0]) or setup.mismatch(demonstrations[0]):
        return Trial(not_judged=problem)
    from robofot.sim.scene import judge_at

    mark_scene(folder, setup)
    retargeted, source_grasps, scale = [], {}, 1.0
    if source and source.setup and (originals := _originals(source, setup, exported)):
        source_grasps = {original.name: source.setup.grasp(original) for original in originals}
        scale = setup.scale / source.setup.scale
        if scale == 1:  # a smaller arm cannot reach the source's paths at all
            retargeted = _plain_retargeting(originals, source.setup, target.recordings, setup)
            write_trajectories(folder / _RETARGETED_FILE, retargeted)

    def attempts(motions: Sequence[Trajectory], source_grasps: Mapping[str, Grasp | None]) -> list[Attempt]:
        found = []
        for outcome in judge_at(setup, motions):
            grasp, original = outcome.grasp, source_grasps.get(outcome.name)
            cm = (
                None
                if grasp is None or original is None
                else 100 * float(np.linalg.norm(grasp - scale * original.position))
            )
            found.append(
                Attempt(
                    name=outcome.name, fault=outcome.fault, cm_from_source=cm, object_assumed=outcome.object_assumed
                )
            )
        return found

    return Trial(
        task=setup.task.goal,
        exported=attempts(exported, source_grasps),
        demonstrations=attempts(demonstrations, {}),
        retargeted=attempts(retargeted, source_grasps),
    )


def _most_typical(motions: Batch) -> Trajectory:
    """The one nearest the mean."""
    few = motions.thinned(200)
    grid = few.grid(30)
    return few.trajectories[int(np.argmin(((grid - grid.mean(axis=0)) ** 2).sum(axis=(1, 2))))]


def replay_motion(
    source: Side | None, made: Batch, target: Side, exports: Path, paths: Sequence[Path], frames: int
) -> None:
    """A new motion as exported, after its source motion. `source` is as for `try_task`.

    Beside it stands plain retargeting of the same source motion if that was tried, and otherwise a demonstration.
    """
    from robofot.sim.render import Panel
    from robofot.sim.replay import replay

    exported = (exports / _KEPT_FILE).is_file()
    motion = _most_typical(Batch(trajectories=StoredTrajectories(exports / _KEPT_FILE)) if exported else made)
    # Exported motions have the robot's own names and order.
    rig = rig_for(motion.joints, target.rig.robot) if exported and target.rig else target.rig
    title = f"{'mapped' if source else 'generated'}, {'as exported' if exported else 'not exported'}"
    shown = [(title, motion, replace(target, rig=rig))]
    if (exports / _RETARGETED_FILE).is_file():
        plain = next(it for it in StoredTrajectories(exports / _RETARGETED_FILE) if it.name == motion.name)
        shown.insert(0, ("plain retargeting", plain, target))
    elif len(target.recordings):
        shown.append((f"target: {target.name}", _most_typical(target.recordings), target))
    if source:
        original = next(recording for recording in source.recordings.trajectories if recording.name == motion.name)
        shown.insert(0, (f"source: {source.name}, {original.name}", original, source))

    if unknown := [side.name for side in (source, target) if side and not side.rig]:
        notify(f"{' and '.join(unknown)}: no robot model is known, so the replay leaves it out. Set `robot` for it.")
    if panels := [Panel(title, motion, side.rig, setup=side.setup) for title, motion, side in shown if side.rig]:
        replay(panels, paths, frames)


def _to_export(store: Store, pair: Pair) -> tuple[Side | None, Path, Side]:
    """The file of the first split's mapped source, or on request of `augment`'s motions, between the two sides."""
    plan = store.plan
    target = Side(pair.target, store.part(pair.target, 0, "train"), store.rig(pair.target), store.setup(pair.target))
    if plan.params.push.method == "augment":
        return None, plan.varied / plan.demonstrations_file(pair), target
    source = Side(pair.source, store.recordings(pair.source), store.rig(pair.source), store.setup(pair.source))
    return source, plan.pushed / MapRun(pair, 0).file, target


def _augment_if_stale(plan: Plan) -> None:
    if plan.params.push.method == "augment":
        from robofot.workflow.stages.mapping import vary_if_stale

        vary_if_stale(plan)


def run_export(plan: Plan) -> None:
    store, params = Store(plan), plan.params.export
    _augment_if_stale(plan)

    def export(pair: Pair) -> tuple[str, str | None, Trial]:
        source, path, target = _to_export(store, pair)
        motions, robot = exportable(path).thinned(params.count), plan.datasets[pair.target].robot
        record = export_motions(motions, target.recordings, robot, params, folder / pair.folder, source)
        text = " ".join([record["text"], *left_out_lines(left_out(path))])
        return text, why_none_kept(record), try_task(folder / pair.folder, source, target)

    pairs, lines, failures = plan.pairs if params.count else [], [], []
    trials = dict.fromkeys(plan.pairs, Trial(not_judged="no motion was exported"))
    with stage_folder(plan.results / "exports") as folder:
        for pair, (text, failure, trial) in zip(
            pairs, in_parallel(export, pairs, "Checking and exporting"), strict=True
        ):
            trials[pair] = trial
            failures += [f"{pair}: {failure}"] if failure else []
            lines.append(f"{pair}: {text} {trial}\n")
        write_text(folder / "summary.txt", "".join(lines))
        write_json(folder / TRIAL_FILE, {pair.folder: trial.to_json() for pair, trial in trials.items()})
    write_json(plan.results / SUCCESS_FILE, success_metrics(trials))
    print(printable("".join(lines)), end="")
    # `compare` is not asked to export, and does so only for its replays.
    if failures and len(failures) == len(pairs) and (plan.root / "dvc.yaml").is_file():
        raise DataError(f"{failures[0]} To go on without exports, set export.count to 0 in params.yaml.")


def run_replay(plan: Plan) -> None:
    store, params = Store(plan), plan.params.replay
    _augment_if_stale(plan)

    def render(pair: Pair) -> None:
        source, path, target = _to_export(store, pair)
        outputs = [folder / f"{pair.folder}{suffix}" for suffix in (".gif", ".png")]
        exports = plan.results / "exports" / pair.folder
        replay_motion(
            source,
            Batch(trajectories=StoredTrajectories(path, relevant_rows(path))),
            target,
            exports,
            outputs,
            params.frames,
        )

    with stage_folder(plan.results / "replays") as folder:
        for_each(render, plan.pairs[: params.pairs], "Rendering replays")
