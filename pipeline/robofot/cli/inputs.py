"""A command's inputs: from a path and the reading flags to recordings, which no output may replace."""

from argparse import Namespace
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from robofot.errors import DataError, notify
from robofot.io.files import read_head
from robofot.io.formats import yaml
from robofot.io.loading import Recordings
from robofot.io.options import ReadOptions
from robofot.io.overwriting import refuse_overlap
from robofot.io.writing import file_name, restore_interrupted
from robofot.workflow.config import DatasetCard, read_card, read_dataset_card
from robofot.workflow.project import named_by, reached_from


def is_card(path: Path) -> bool:
    """Recordings may be YAML too."""
    return path.suffix.casefold() in (".yaml", ".yml") and not (path.is_file() and yaml.holds(path, read_head(path)))


def name_of(path: Path) -> str:
    resolved = path.resolve()
    return file_name(resolved.stem if resolved.is_file() else resolved.name)


def card_for(path: Path, arguments: Namespace, side: str | None = None) -> DatasetCard:
    """Flags override a card's values, and a side's own flags override the common ones."""
    values: dict[str, Any] = (
        read_dataset_card(path).model_dump(exclude_defaults=True) if is_card(path) else {"path": str(path.expanduser())}
    )
    for key in (*ReadOptions.model_fields, *(() if side == "source" else ("robot", "groups"))):
        for flag in (key, f"{side}_{key}"):
            if (value := getattr(arguments, flag, None)) is not None:
                values[key] = value
    if side == "source" and getattr(arguments, "source_robot", None):
        values["robot"] = arguments.source_robot
    card = DatasetCard.checked(values, f"Reading {path}")
    if not card.path:
        raise DataError(f"{path}: has no path. Set one, or run `dvc repro` and give datasets/simulated/{path.stem}.")
    return card


def read(card: DatasetCard, quiet: bool = False) -> Recordings:
    found = read_card(card, Path(card.path or ""))
    for notice in () if quiet else found.notices:
        notify(notice)
    return found


def check_apart(paths: Iterable[Path], cards: Iterable[DatasetCard], outputs: Sequence[Path]) -> None:
    """Before anything is read: the paths that were typed, and those that their cards name."""
    inputs = [*paths, *(path for card in cards for path in named_by(card))]
    for path in inputs:
        restore_interrupted(path)
    refuse_overlap(inputs, outputs)


def read_apart(card: DatasetCard, outputs: Sequence[Path]) -> Recordings:
    """As `read`. Only reading tells which files of a folder are its recordings."""
    found = read(card)
    refuse_overlap(reached_from(card, found), outputs)
    return found
