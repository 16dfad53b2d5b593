"""`robofot map`, `augment` and `export`: motions in, checked motions and a report out; and what `transfer` shares."""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from robofot.cli.inputs import card_for, check_apart, name_of, parse_settings, read_apart
from robofot.data.batch import Batch, as_batch
from robofot.data.objects import checked_poses
from robofot.data.screening import name_outliers
from robofot.data.statistics import spread
from robofot.data.trajectory import Array
from robofot.errors import DataError, SettingError, printable
from robofot.fot.selection import cross_validate
from robofot.generate.sources import with_motion_fot
from robofot.io.archive import StoredTrajectories
from robofot.io.export.cameras import require_videos
from robofot.io.export.robomimic import require_episodes
from robofot.io.pairs import equal_names, read_pairs
from robofot.io.writing import MAP_FILE, UNCHECKED_MARK, check_owned, owned_folder
from robofot.kinematics.matching import refuse_other_robot, rig_for, rig_within_limits
from robofot.retarget.registry import make_map, with_robots
from robofot.sim.setups import scene_of
from robofot.workflow.config import ExportParams, read_yaml
from robofot.workflow.report.page import Picture, Section, explanation_items, feasibility_items, write_page
from robofot.workflow.report.verdicts import Answer
from robofot.workflow.stages.export import Side, export_motions, replay_motion, why_none_kept
from robofot.workflow.stages.mapping import fit_map, make_demonstrations, map_source
from robofot.workflow.store import exportable, left_out, left_out_lines

Scenes = list[dict[str, Array]]

_REPLAY_FRAMES = 20
_MOTIONS_FILE = "pushed.h5"


def export_params(arguments: Namespace, format: str = "csv", convention: str = "auto") -> ExportParams:
    """`format` and `convention` apply where the flags choose none."""
    if arguments.keep_cameras or arguments.end_effector_pose:
        format = "lerobot-v3"
    values = {
        "formats": arguments.export or [format],
        "keep_cameras": arguments.keep_cameras,
        "end_effector_pose": arguments.end_effector_pose,
        "convention": convention if arguments.convention == "auto" else arguments.convention,
        "max_speed": arguments.max_speed,
    }
    return ExportParams.checked(values, "The export")


def _export_and_report(
    arguments: Namespace, folder: Path, title: str, source: Side | None, target: Side
) -> tuple[list[str], str | None]:
    """Write the exports, replay and report of the motions in `folder`.

    Returns what to tell the user, and the error to end with if no motion was kept.
    """
    made = Batch(trajectories=StoredTrajectories(folder / _MOTIONS_FILE))
    real_spread, new_spread = (spread(motions.thinned(500).arm.grid(100)) for motions in (target.recordings, made))
    ratio = f", with {new_spread / real_spread:.0%} of their spread" if real_spread > 1e-9 else ""
    motions = "simulated motions" if made.simulated else "motions"
    lines = [f"Made {len(made)} {motions} like the target's {len(target.recordings)}{ratio}."]
    explanation, places, failure = explanation_items(folder), {}, None
    section = Section("The map", [*explanation, Picture("The operator", folder / "operator.png")])
    checks = Section("The checks", [])
    if not arguments.no_export:
        robot = robot_of(arguments.target, arguments, "target")
        made = exportable(folder / _MOTIONS_FILE)
        record = export_motions(made, target.recordings, robot, export_params(arguments), folder, source)
        places, failure = record.get("exports", {}), why_none_kept(record)
        lines += [record["text"], *left_out_lines(left_out(folder / _MOTIONS_FILE))]
        if target.rig:
            replay_motion(source, made, target, folder, [folder / "replay.gif"], _REPLAY_FRAMES)
        checks.items += feasibility_items(record)
    section.items += [
        Picture("The joints before and after", folder / "curves.png"),
        Picture("The coupling", folder / "coupling.png"),
        "Whether the source helps a predictor is not measured here; robofot compare does that.",
    ]
    answer = Answer("What was made", "unclear", " ".join(lines))
    replay = Picture("A typical motion, with the end effector's path", folder / "replay.gif")
    write_page(folder / "report.html", f"robofot: {title}", [answer], [replay], made.simulated, [section, checks])
    kind = "Exported, unchecked" if (folder / UNCHECKED_MARK).exists() else "Checked and exported"
    lines += [f"{kind}: {arguments.output / place}" for place in places.values()]
    return [
        *(item for item in explanation if isinstance(item, str)),
        *lines,
        f"All motions, unchecked: {arguments.output / _MOTIONS_FILE}",
        f"Report: {arguments.output / 'report.html'}",
    ], failure


def map_settings(arguments: Namespace) -> dict[str, Any]:
    settings: dict[str, Any] = {"seed": arguments.seed} | ({"n_basis": arguments.n_basis} if arguments.n_basis else {})
    return settings | parse_settings(arguments.set, "coupling=exact")


def check_output(arguments: Namespace, sources: Sequence[Path], others: Sequence[Path] = ()) -> None:
    targets = [arguments.target] if arguments.target else []
    cards = [card_for(path, arguments, "source") for path in sources]
    cards += [card_for(path, arguments, "target") for path in targets]
    check_apart([*sources, *targets, *others], cards, [arguments.output])
    check_owned(arguments.output)
    export_params(arguments)


def read_side(path: Path, arguments: Namespace, role: str) -> Side:
    """Its robot is settled here, before any long work."""
    card = card_for(path, arguments, role)
    found = read_apart(card, [arguments.output])
    curves = as_batch(found, role)
    name_outliers(curves, name_of(path))
    rig = None if arguments.no_export else rig_within_limits(curves.trajectories, card.robot)[0]
    if rig and card.robot and role == "target":
        refuse_other_robot(curves.joints, curves.layout, card.robot)
        rig_for(curves.joints, card.robot, whole=True, layout=curves.layout)
    if role == "source" and arguments.keep_cameras:
        require_videos(curves.trajectories)
    if role == "target" and not arguments.no_export and "robosuite" in (arguments.export or ()):
        require_episodes(curves)
    return Side(name_of(path), curves, rig, scene_of(Path(card.path or "")), found.format)


def robot_of(path: Path, arguments: Namespace, role: str) -> str | None:
    return card_for(path, arguments, role).robot


def read_scenes(path: Path) -> Scenes:
    """A JSON or YAML list of placements, each with a pose for some of the objects."""
    listed = read_yaml(path)
    example = '[{"bread": [x, y, z, qx, qy, qz, qw]}]'
    if not isinstance(listed, list) or not listed:
        raise DataError(f"{path}: holds no list of scenes. Write it like {example}.")
    scenes: Scenes = []
    for number, scene in enumerate(listed, 1):
        if not isinstance(scene, dict) or not scene:
            raise DataError(f"{path}: scene {number} names no object. Write the file like {example}.")
        scenes.append({})
        for name, pose in scene.items():
            try:
                scenes[-1][str(name)] = checked_poses(pose, None)
            except ValueError as error:
                raise DataError(f"{path}: in scene {number}, the object {name!r} {error}") from error
    return scenes


def require_kept(record: dict[str, Any]) -> None:
    if failure := why_none_kept(record):
        raise DataError(failure)


def _known_pairs(chosen: str, source: Side, target: Side) -> list[tuple[int, int]]:
    names = [[curve.name for curve in side.recordings.trajectories] for side in (source, target)]
    return equal_names(*names) if chosen == "names" else read_pairs(Path(chosen), *names)


def run_map(arguments: Namespace) -> None:
    pairs_files = [] if arguments.pairs in (None, "", "names") else [Path(arguments.pairs)]
    check_output(arguments, [arguments.source], pairs_files)
    method = arguments.method or ("motion-fot" if arguments.pairs else "fot")
    unfitted = make_map(method, **map_settings(arguments))
    if arguments.pairs and (method != "motion-fot" or arguments.cross_validate):
        raise SettingError("--pairs needs --method motion-fot, and no --cross-validate. Leave one of them out.")
    source, target = read_side(arguments.source, arguments, "source"), read_side(arguments.target, arguments, "target")
    with_robots(
        unfitted, robot_of(arguments.source, arguments, "source"), robot_of(arguments.target, arguments, "target")
    )
    known = {"pairs": _known_pairs(arguments.pairs, source, target)} if arguments.pairs else {}
    if arguments.cross_validate:
        best = cross_validate(
            source.recordings.curves, target.recordings.curves, estimator=unfitted, seed=arguments.seed
        )
        print(f"Cross-validation chose {best.best_params}.")
        unfitted.set_params(**best.best_params)
    title = f"{source.name} → {target.name}, {method}"
    with owned_folder(arguments.output, alone=True) as folder:
        fitted = fit_map(unfitted, source.recordings, target.recordings, folder / MAP_FILE, title, **known)
        map_source(fitted, source.recordings, target.recordings, folder / _MOTIONS_FILE, title)
        lines, failure = _export_and_report(arguments, folder, title, source, target)
    used = [f"Used {len(known['pairs'])} known pair(s)."] if known else []
    hint = [] if arguments.method or known else ["Plain FOT only mixes the target's motions: try --method motion-fot."]
    print(printable("\n".join([*used, *lines, f"Map: {arguments.output / MAP_FILE}", *hint])))
    if failure:
        raise DataError(failure)


def run_augment(arguments: Namespace) -> None:
    check_output(arguments, arguments.source, [arguments.scenes] if arguments.scenes else [])
    scenes = read_scenes(arguments.scenes) if arguments.scenes else None
    count = len(scenes) if scenes else arguments.count
    sides = [read_side(path, arguments, "source") for path in arguments.source]
    target, robot = read_side(arguments.target, arguments, "target"), robot_of(arguments.target, arguments, "target")
    names = [side.name for side in sides]
    labels = names if len(set(names)) == len(names) else [f"{name} ({index})" for index, name in enumerate(names, 1)]
    given = {label: side.recordings for label, side in zip(labels, sides, strict=True)}
    sources = with_motion_fot(
        given, [robot_of(path, arguments, "source") for path in arguments.source], robot, arguments.seed
    )
    title = f"{', '.join(names) or 'no source'} → {target.name}, augment"
    with owned_folder(arguments.output, alone=True) as folder:
        make_demonstrations(
            sources, target.recordings, robot, count, arguments.seed, folder / _MOTIONS_FILE, title, scenes
        )
        lines, failure = _export_and_report(arguments, folder, title, None, target)
    print(printable("\n".join(lines)))
    if failure:
        raise DataError(failure)


def run_export(arguments: Namespace) -> None:
    card = card_for(arguments.path, arguments)
    check_apart([arguments.path], [card], [arguments.output])
    check_owned(arguments.output)
    curves = read_apart(card, [arguments.output])
    with owned_folder(arguments.output, alone=True) as folder:
        record = export_motions(curves, None, card.robot, export_params(arguments), folder)
        require_kept(record)
    print(record["text"], f"The motions, and feasibility.json with each verdict: {arguments.output}", sep="\n")
    if "robosuite" in record["exports"]:
        print(f"For rollouts in robosuite: {arguments.output / record['exports']['robosuite']}")
