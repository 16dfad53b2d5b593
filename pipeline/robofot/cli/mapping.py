"""`robofot map`, `augment` and `export`: motions in, checked motions and a report out."""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from robofot._files import check_owned, owned_folder
from robofot.cli.inputs import card_for, name_of, read
from robofot.curves.archive import write_trajectories
from robofot.curves.batch import Batch, as_batch
from robofot.curves.distances import spread
from robofot.curves.trajectory import Trajectory
from robofot.errors import DataError, SettingError, notify
from robofot.experiments.cards import parse_yaml
from robofot.experiments.delivery import export_playable, typical
from robofot.experiments.report import Picture, Section, feasibility_items, write_page
from robofot.robots.models import Rig, recognise, rig_for
from robofot.transport import plots
from robofot.transport.augmentation import augment
from robofot.transport.registry import make_map
from robofot.transport.selection import cross_validate
from robofot.writers.formats import EXPORTS

_REPLAY_FRAMES = 20


def _rig(arguments: Namespace, joints: Sequence[str], robot: str | None) -> Rig | None:
    """The robot to check against, settled before any long work."""
    if arguments.no_export:
        return None
    if robot or arguments.export:
        return rig_for(joints, robot, whole=True)
    if (rig := recognise(joints)) is None or len(rig.joints) < len(joints):
        notify(
            "No known robot has all the target's joints, so nothing is checked or exported. "
            "Give --robot or --target-joints."
        )
        return None
    return rig


def _deliver(
    arguments: Namespace,
    folder: Path,
    source: Batch,
    made: Sequence[Trajectory],
    target: Batch,
    robot: str | None,
    rig: Rig | None,
) -> list[str]:
    """Write the motions, their exports and the report into `folder`, and return what to tell the user."""
    sources = arguments.source if isinstance(arguments.source, list) else [arguments.source]
    title, batch = (f"{', '.join(map(name_of, sources))} → {name_of(arguments.target)}", as_batch(made, "pushed set"))
    write_trajectories(folder / "pushed.h5", made)
    plots.save_figure(plots.before_and_after(source, batch, target, title), folder / "curves.png")
    wanted = spread(target.thinned(2000).grid(100))
    ratio = f", with {spread(batch.thinned(2000).grid(100)) / wanted:.0%} of their spread" if wanted > 1e-9 else ""
    lines = [f"Made {len(made)} {'simulated ' * batch.simulated}motions like the target's {len(target)}{ratio}."]
    pictures = [
        Picture(text, folder / f"{name}.png")
        for name, text in (("curves", "Curves before and after"), ("coupling", "The coupling"))
    ]
    section = Section(title, [*pictures], [Picture("The operator", folder / "operator.png")])
    if rig:
        from robofot.robots.render import Panel
        from robofot.robots.replay import replay

        formats = arguments.export or ["csv"]
        record = export_playable(made, robot, formats, folder)
        lines.append(record["text"])
        panels = [Panel("pushed", made[0], rig), Panel("target", typical(target), rig)]
        replay(panels, [folder / "replay.gif"], _REPLAY_FRAMES)
        section.items += [*feasibility_items(record), Picture("Replay, with the hand's path", folder / "replay.gif")]
    section.items.append("Whether the source helps a predictor is not measured here; robofot compare does that.")
    write_page(folder / "report.html", "robofot report", " ".join(lines), batch.simulated, [section])
    lines += [f"Playable: {arguments.output / name}" for name in EXPORTS.values() if (folder / name).exists()]
    return [
        *lines,
        f"All motions, unchecked: {arguments.output / 'pushed.h5'}",
        f"Report: {arguments.output / 'report.html'}",
    ]


def _map_settings(arguments: Namespace) -> dict[str, Any]:
    settings: dict[str, Any] = {"seed": arguments.seed} | ({"n_basis": arguments.n_basis} if arguments.n_basis else {})
    for item in arguments.set:
        key, equals, value = item.partition("=")
        if not equals:
            raise SettingError(f"--set takes KEY=VALUE, like --set coupling=exact, not {item!r}.")
        settings[key.strip()] = parse_yaml(value, f"--set {key}")
    return settings


def run_map(arguments: Namespace) -> None:
    check_owned(arguments.output)
    fitted = make_map(arguments.method, **_map_settings(arguments))
    cards = card_for(arguments.source, arguments, "source"), card_for(arguments.target, arguments, "target")
    source, target = (as_batch(read(card), "recordings") for card in cards)
    rig = _rig(arguments, target.joints, cards[1].robot)
    if arguments.cross_validate:
        selection = cross_validate(source.curves, target.curves, estimator=fitted, seed=arguments.seed)
        print(f"Cross-validation chose {selection.best_params}.")
        fitted = selection.best_map
    else:
        fitted.fit(source, target)
    with owned_folder(arguments.output) as folder:
        fitted.save(folder / "map.h5")
        title = f"{name_of(arguments.source)} → {name_of(arguments.target)}"
        plots.save_map_plots(fitted, folder, title, source.simulated or target.simulated)
        lines = _deliver(arguments, folder, source, fitted.transform(source), target, cards[1].robot, rig)
    print(*lines, f"Map: {arguments.output / 'map.h5'}", sep="\n")


def run_augment(arguments: Namespace) -> None:
    check_owned(arguments.output)
    card = card_for(arguments.target, arguments, "target")
    sources = [read(card_for(path, arguments, "source")) for path in arguments.source]
    target = as_batch(read(card), "target")
    rig = _rig(arguments, target.joints, card.robot)
    made = augment(sources, target.curves, arguments.count, arguments.seed)
    with owned_folder(arguments.output) as folder:
        lines = _deliver(arguments, folder, as_batch(sources[0], "source"), made, target, card.robot, rig)
    print(*lines, sep="\n")


def run_export(arguments: Namespace) -> None:
    check_owned(arguments.output)
    card = card_for(arguments.path, arguments)
    with owned_folder(arguments.output) as folder:
        record = export_playable(read(card), card.robot, arguments.export or ["csv"], folder)
        if not record["kept"]:
            first = record["verdicts"][0]
            raise DataError(
                f"{record['text']} In {first['name']}, {first['detail']}. Check --robot, --joints and --units."
            )
    print(record["text"], f"Playable motions, and feasibility.json with each verdict: {arguments.output}", sep="\n")
