"""From a path and the reading flags to a card, and to recordings."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from robofot._files import file_name
from robofot.errors import DataError, notify
from robofot.project.cards import DatasetCard, read_dataset_card
from robofot.project.reading import read_card
from robofot.readers.formats import echoes
from robofot.readers.options import ReadOptions
from robofot.readers.parsing.text import read_head
from robofot.readers.recordings import Recordings


def is_card(path: Path) -> bool:
    """Recordings may be YAML too."""
    return path.suffix.casefold() in (".yaml", ".yml") and not (path.is_file() and echoes.holds(path, read_head(path)))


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
