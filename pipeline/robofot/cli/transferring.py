"""`robofot transfer`: from one robot's recordings to checked motions for another, with a replay and a report."""

import warnings
from argparse import Namespace
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from robofot.cli.mapping import (
    Scenes,
    check_output,
    export_params,
    map_settings,
    read_scenes,
    read_side,
    require_kept,
    robot_of,
)
from robofot.data.batch import Batch, evenly_spaced
from robofot.errors import SettingError, listing, printable
from robofot.generate.augmentation import generate
from robofot.generate.sources import Source
from robofot.io.archive import stored
from robofot.io.export import OWN_EXPORTS
from robofot.io.export.robosuite import episodes_of
from robofot.io.writing import MAP_FILE, owned_folder, write_json
from robofot.kinematics.matching import rig_for
from robofot.retarget.estimator import MotionFOT
from robofot.retarget.registry import make_map, with_robots
from robofot.sim.setups import mark_scene
from robofot.workflow.config import ExportParams
from robofot.workflow.report.page import Picture, Section, feasibility_items, write_page
from robofot.workflow.report.tables import Table
from robofot.workflow.report.verdicts import Answer
from robofot.workflow.stages.export import Side, export_motions, replay_motion
from robofot.workflow.stages.mapping import map_motions, save_paths
from robofot.workflow.store import IRRELEVANT, PATHS_FILE, REASONS, exportable, left_out, left_out_lines

_REPLAY_FRAMES, _MAX_EXAMPLES = 16, 500
_REPLAY_FILE, _REPORT_FILE, _LEFT_OUT_FILE = "replay.gif", "report.html", "left-out.json"


@dataclass(frozen=True, eq=False)
class _Transfer:
    """The motions that were made, before the robot's checks."""

    source: Side
    target: Side | None
    fitted: MotionFOT
    motions: Batch
    generated: bool  # rather than one for each source recording
    left_out: dict[str, list[str]]  # the source recordings' names, by reason

    @property
    def unrelated(self) -> bool:
        return self.fitted._explanation.unrelated

    @property
    def findings(self) -> list[str]:
        """The first lines of `explain`, before its formulas."""
        explanation = self.fitted._explanation
        return [explanation.verdict, *explanation.groups, *([] if self.unrelated else explanation.findings)]


def _read_sides(arguments: Namespace) -> tuple[Side, Side | None]:
    if arguments.target is None and not arguments.robot:
        raise SettingError(
            "There is no target. Give a few of the target's demonstrations after the source, or name its robot with "
            "--robot."
        )
    if arguments.keep_cameras and (arguments.count or arguments.scenes):
        raise SettingError("New motions have no videos. Leave out --keep-cameras, or else -n and --scenes.")
    source = read_side(arguments.source, arguments, "source")
    if arguments.target:
        return source, read_side(arguments.target, arguments, "target")
    if source.rig is None:
        raise SettingError(
            f"{arguments.source}: its robot is not recognised, and with no target demonstrations both robots must be "
            "known. Name it with --source-robot, or give a few of the target's demonstrations after the source."
        )
    return source, None


def _target_robot(arguments: Namespace) -> str | None:
    return robot_of(arguments.target, arguments, "target") if arguments.target else arguments.robot


def _export_params(arguments: Namespace, source: Side, target: Side | None) -> ExportParams:
    """By default the target's own format and convention, and with no target, the source's format."""
    own_format = OWN_EXPORTS.get((target or source).format, "csv")
    if target and episodes_of(target.recordings)[0]:
        own_format = "robosuite"
    return export_params(arguments, own_format, "own" if target else "robot")


def _make(arguments: Namespace, source: Side, target: Side | None, scenes: Scenes | None, scratch: Path) -> _Transfer:
    """Fit the map and make the motions, which may stay on disk in the folder `scratch`."""
    robot = _target_robot(arguments)
    unfitted = make_map(MotionFOT.method, **map_settings(arguments))
    assert isinstance(unfitted, MotionFOT)
    with_robots(unfitted, robot_of(arguments.source, arguments, "source"), robot)
    recordings, count = source.recordings, len(scenes) if scenes else arguments.count
    with warnings.catch_warnings(record=True) as caught:
        fitted = unfitted.fit(recordings, target.recordings if target else None)
    for warning in caught:
        if str(warning.message) != fitted._explanation.verdict:  # which is printed with the answer
            warnings.warn(warning.message, stacklevel=1)
    on_disk = partial(stored, scratch / "generated.h5")
    if count and target:
        sources = {source.name: Source(recordings, unfitted, {(): fitted})}
        made = Batch(
            trajectories=generate(sources, target.recordings, count, arguments.seed, robot, scenes, on_disk)[0]
        )
        irrelevant = [recordings.trajectories[row].name for row in fitted._left_out(recordings)]
        omitted = {IRRELEVANT: irrelevant} if irrelevant else {}
    else:
        map_motions(fitted, recordings, path := scratch / "mapped.h5")
        made, omitted = exportable(path), left_out(path)
        if count:  # the retargeted motions take the place of demonstrations
            examples = made.take(evenly_spaced(len(made), _MAX_EXAMPLES))
            made = Batch(trajectories=generate({}, examples, count, arguments.seed, robot, scenes, on_disk)[0])
    return _Transfer(source, target, fitted, made, bool(count), omitted)


def _answer(transfer: _Transfer, record: dict[str, Any]) -> str:
    """How many motions there are, and what they are worth."""
    source, target = transfer.source, transfer.target
    motions = "simulated motions" if record["simulated"] else "motions"
    origin = f"the {len(source.recordings)} recordings of {source.name}"
    if target:
        origin += f" and the {len(target.recordings)} of {target.name}"
    text = f"Made {record['kept']} {motions} for {record['robot'] or 'the target'}, from {origin}."
    if transfer.unrelated:
        return f"{text} The source looks UNRELATED to the target."
    return text


def _checks(record: dict[str, Any]) -> str:
    if record["unchecked"]:
        return record["text"].removeprefix("Simulated data. ")
    text = f"Checked against {record['robot']}'s model: {record['repaired']} repaired, "
    text += f"{record['checked'] - record['kept']} rejected."
    return f"{text} Skipped in whole or in part: {listing(record['skipped'])}." if record["skipped"] else text


def _replay(transfer: _Transfer, robot: str | None, folder: Path) -> None:
    no_demonstrations = Batch(trajectories=())
    target = transfer.target or Side(robot or "", no_demonstrations, rig_for(transfer.motions.joints, robot))
    if target.setup:
        mark_scene(folder, target.setup)
    if target.rig:
        source = None if transfer.generated else transfer.source
        replay_motion(source, transfer.motions, target, folder, [folder / _REPLAY_FILE], _REPLAY_FRAMES)


def _report(transfer: _Transfer, record: dict[str, Any], folder: Path) -> None:
    source, target = transfer.source, transfer.target
    title = f"{source.name} → {target.name if target else record['robot']}"
    if target:
        save_paths(transfer.fitted, source.recordings, transfer.motions, target.recordings, title, folder)
    made = " ".join([_answer(transfer, record), _checks(record), *left_out_lines(transfer.left_out)])
    answers = [
        Answer("What was made", "hurt" if transfer.unrelated else "unclear", made),
        Answer("What was found", "unclear", "\n".join(transfer.findings)),
    ]
    omitted = [[name, REASONS[reason]] for reason, names in transfer.left_out.items() for name in names]
    repairs = Table("Repairs", ["check", "motions"], [list(item) for item in record.get("repairs", {}).items()])
    _, *tables = feasibility_items(record)  # the answer has its sentence
    paths = Picture("The end effector's paths, beside the demonstrations'", folder / PATHS_FILE)
    sections = [
        Section("The map", [paths, transfer.fitted.explain()]),
        Section("The checks", [repairs, *tables, Table("Left out", ["recording", "reason"], omitted)]),
    ]
    replay = Picture("A typical motion, with the end effector's path", folder / _REPLAY_FILE)
    write_page(folder / _REPORT_FILE, f"robofot transfer: {title}", answers, [replay], record["simulated"], sections)


def run_transfer(arguments: Namespace) -> None:
    check_output(arguments, [arguments.source], [arguments.scenes] if arguments.scenes else [])
    scenes = read_scenes(arguments.scenes) if arguments.scenes else None
    source, target = _read_sides(arguments)
    params, output = _export_params(arguments, source, target), arguments.output
    robot = _target_robot(arguments)
    with owned_folder(output, alone=True) as folder, TemporaryDirectory(dir=folder) as scratch:
        transfer = _make(arguments, source, target, scenes, Path(scratch))
        record = export_motions(transfer.motions, target.recordings if target else None, robot, params, folder, source)
        require_kept(record)
        transfer.fitted.save(folder / MAP_FILE)
        if transfer.left_out:
            write_json(folder / _LEFT_OUT_FILE, transfer.left_out)
        _replay(transfer, robot, folder)
        _report(transfer, record, folder)
    lines = [_answer(transfer, record), *transfer.findings, *left_out_lines(transfer.left_out), _checks(record)]
    lines += [f"Motions: {output / place}" for place in record["exports"].values()]
    if (output / _REPLAY_FILE).is_file():
        lines.append(f"Replay: {output / _REPLAY_FILE}")
    print(printable("\n".join([*lines, f"Report: {output / _REPORT_FILE}"])))
