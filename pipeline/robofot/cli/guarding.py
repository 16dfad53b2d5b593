"""Keeping a command from replacing what it reads."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from robofot._overlap import refuse_overlap
from robofot._scratch import bring_back
from robofot.cli.inputs import read
from robofot.project.cards import DatasetCard
from robofot.project.guards import named_by, reached_from
from robofot.readers.loading import Recordings


def check_apart(paths: Iterable[Path], cards: Iterable[DatasetCard], outputs: Sequence[Path]) -> None:
    """Before anything is read: the paths that were typed, and those that their cards name."""
    inputs = [*paths, *(path for card in cards for path in named_by(card))]
    for path in inputs:
        bring_back(path)
    refuse_overlap(inputs, outputs)


def read_apart(card: DatasetCard, outputs: Sequence[Path]) -> Recordings:
    """As `read`. Only reading tells which files of a folder are its recordings."""
    found = read(card)
    refuse_overlap(reached_from(card, found), outputs)
    return found
