"""A command's inputs: from a path and the reading flags to recordings, which no output may replace."""

import os
from argparse import Namespace
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from yaml import safe_dump

from robofot.errors import DataError, SettingError, check_choice, notify
from robofot.forecast.settings import canonical_name
from robofot.io.files import read_head
from robofot.io.formats import yaml
from robofot.io.hub import address_of, is_address
from robofot.io.options import ReadOptions, calibration_files
from robofot.io.overwriting import refuse_overlap
from robofot.io.recordings import Recordings
from robofot.io.writing import file_name, restore_interrupted
from robofot.kinematics.matching import mismatch
from robofot.kinematics.rigs import Rig
from robofot.workflow.config import DatasetCard, parse_yaml, read_card, read_dataset_card
from robofot.workflow.project import named_by, reached_from, templates


def is_card(path: Path) -> bool:
    """Recordings may be YAML too."""
    if is_address(path):
        return False
    return path.suffix.casefold() in (".yaml", ".yml") and not (path.is_file() and yaml.holds(path, read_head(path)))


def name_of(path: Path) -> str:
    resolved = path.resolve()
    return file_name(resolved.stem if resolved.is_file() else resolved.name)


def find_predictor(word: str) -> tuple[str, Path]:
    """The name and the file of a predictor's card, which is the user's own or comes with robofot."""
    path = Path(word)
    if not is_card(path):
        known = {card.stem: card for card in sorted((templates() / "models").glob("*.yaml"))}
        check_choice("predictor", canonical_name(word), known)
        path = known[canonical_name(word)]
    return name_of(path), path


def own_predictors(rows: Iterable[str]) -> dict[str, Path]:
    """The cards that these rows give as files, by name. A row may have a transfer after its card."""
    paths = (path for row in map(Path, rows) for path in (row, row.parent))
    return {name_of(path): path for path in paths if path.is_file() and is_card(path)}


def parse_settings(items: Iterable[str], example: str) -> dict[str, Any]:
    """Those of `--set`."""
    settings = {}
    for item in items:
        key, equals, value = item.partition("=")
        if not equals:
            raise SettingError(f"--set takes KEY=VALUE, like --set {example}, not {item!r}.")
        settings[key.strip()] = parse_yaml(value, f"--set {key}")
    return settings


def named_cards(target: Path, sources: Sequence[Path], arguments: Namespace) -> dict[str, DatasetCard]:
    """The target's and then the sources', each under a name of its own."""
    cards: dict[str, DatasetCard] = {}
    for path, side in [(target, "target"), *((path, "source") for path in sources)]:
        name = name_of(path)
        while name.casefold() in map(str.casefold, cards):
            name = f"{name_of(path.resolve().parent)}-{name}"
        cards[name] = card_for(path, arguments, side)
    return cards


def train_params(arguments: Namespace, predictors: Iterable[str], rate: float | None) -> dict[str, Any]:
    """The section `train` of a study's params."""
    clock = {"clock": "seconds", "rate": rate} if rate else {"length": arguments.length}
    return {"predictors": list(predictors), "past": arguments.past, "future": arguments.future, **clock}


def _as_text(path: Path) -> str:
    return address_of(path) if is_address(path) else str(path.expanduser())


def card_for(path: Path, arguments: Namespace, side: str | None = None) -> DatasetCard:
    """Flags override a card's values, and a side's own flags override the common ones."""
    values: dict[str, Any] = (
        read_dataset_card(path).model_dump(exclude_defaults=True) if is_card(path) else {"path": _as_text(path)}
    )
    for key in (*ReadOptions.model_fields, *(() if side == "source" else ("robot", "groups"))):
        for flag in (key, f"{side}_{key}"):
            if (value := getattr(arguments, flag, None)) is not None:
                values[key] = value
    if side == "source" and getattr(arguments, "source_robot", None):
        values["robot"] = arguments.source_robot
    card = DatasetCard.checked(values, f"Reading {path}")
    if not card.path:
        raise DataError(f"{path}: has no path. Set one, or make its recordings with `robofot simulate`.")
    return card


def card_text(card: DatasetCard, found: Recordings, rig: Rig | None, root: Path) -> str:
    """The card as a file of the project at `root`, with the robot that was recognised."""
    values = {"format_version": 1, **card.model_dump(exclude_defaults=True)}
    if card.objects == {}:
        values["objects"] = "none"
    root = root.resolve()

    def from_the_card(given: str | Path) -> str:
        place = Path(given).resolve()
        return os.path.relpath(place, root) if place.is_relative_to(root.parent) else str(place)

    for key in ("path", "robot") if card.urdf else ("path",):
        values[key] = values[key] if is_address(values[key]) else from_the_card(values[key])
    if files := calibration_files(card.calibration):
        values["calibration"] = ",".join(map(from_the_card, files))
    if card.gripper == []:
        values["gripper"] = "none"
    if rig and not mismatch(found, rig):
        values.setdefault("robot", rig.robot.name)
    values.setdefault("description", f"{len(found)} recordings of {len(found[0].joints)} joints")
    flow_style = None if card.joints or card.objects or card.gripper else False  # a list on one line
    return safe_dump(values, sort_keys=False, allow_unicode=True, default_flow_style=flow_style)


def read(card: DatasetCard, quiet: bool = False) -> Recordings:
    found = read_card(card, Path(card.path or ""))
    for notice in () if quiet else found.notices:
        notify(notice)
    return found


def check_apart(paths: Iterable[Path], cards: Iterable[DatasetCard], outputs: Sequence[Path]) -> None:
    """Before anything is read: the paths that were typed, and those that their cards name."""
    inputs = [*(path for path in paths if not is_address(path)), *(path for card in cards for path in named_by(card))]
    for path in inputs:
        restore_interrupted(path)
    refuse_overlap(inputs, outputs)


def read_apart(card: DatasetCard, outputs: Sequence[Path]) -> Recordings:
    """As `read`. Only reading tells which files of a folder are its recordings."""
    found = read(card)
    refuse_overlap(reached_from(card, found), outputs)
    return found
