"""Mending the absolute paths in an MLflow store after its project was moved or copied. MLflow has no call for it."""

import os
import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import url2pathname

from robofot._files import atomic_file

STORE, ARTIFACTS = "mlflow.db", "mlflow-artifacts"
_HOMES = (ARTIFACTS, "mlruns")  # the second is MLflow's own default, which other experiments in the store have
_EXPERIMENTS = "experiments", "artifact_location"
_FILES = (
    ("runs", "artifact_uri"),
    ("logged_models", "artifact_location"),
    ("model_versions", "source"),
    ("model_versions", "storage_location"),
)
_WAIT_SECONDS = 60


@dataclass(frozen=True)
class _Move:
    """A stored path that is not the project's, and what it would be there."""

    table: str
    column: str
    row: int
    stored: str
    old_home: Path
    old: Path
    new: Path

    @property
    def mended(self) -> str:
        return self.new.as_uri() if self.stored.startswith("file:") else str(self.new)


def _moves(store: sqlite3.Connection, table: str, column: str, root: Path) -> Iterator[_Move]:
    if not store.execute("select 1 from pragma_table_info(?) where name = ?", (table, column)).fetchone():
        return
    homes = {name: (root / name).resolve() for name in _HOMES}
    for row, stored in store.execute(f"select rowid, {column} from {table} where {column} is not null").fetchall():
        old = Path(url2pathname(urlsplit(stored).path) if stored.startswith("file:") else stored)
        home = next((folder for folder in (old, *old.parents) if folder.name in homes), None)
        if old.is_absolute() and home and home != homes[home.name]:
            yield _Move(table, column, row, stored, home, old, homes[home.name] / old.relative_to(home))


def _due(store: sqlite3.Connection, root: Path, own: bool) -> list[_Move]:
    """A store that is not the project's `own` may serve the original too, so it follows a move but not a copy."""
    files = [
        move
        for place in _FILES
        for move in _moves(store, *place, root)
        if move.new.exists() and (own or not os.path.lexists(move.old))
    ]
    left = {move.old_home for move in files}

    def was_projects(home: Path) -> bool:
        """And not a place that someone chose, such as a larger disk."""
        return not os.path.lexists(home) or os.path.lexists(home.with_name(STORE))

    experiments = _moves(store, *_EXPERIMENTS, root)
    return files + [move for move in experiments if move.old_home in left or (own and was_projects(move.old_home))]


def relocate(path: Path, root: Path) -> bool:
    """Point the SQLite store at `path` to the files in `root`. Returns whether any run or model had moved."""
    own = path.resolve().is_relative_to(root.resolve())
    with closing(sqlite3.connect(path, _WAIT_SECONDS)) as store:
        moves = _due(store, root, own)
    if not moves:
        return False
    if own and path.stat().st_nlink > 1:  # a copy made of hard links shares this file with its original
        with atomic_file(path.resolve()) as scratch:
            shutil.copyfile(path, scratch)
    with closing(sqlite3.connect(path, _WAIT_SECONDS)) as store, store:
        for move in moves:
            store.execute(
                f"update {move.table} set {move.column} = ? where rowid = ? and {move.column} = ?",
                (move.mended, move.row, move.stored),
            )
    return any((move.table, move.column) in _FILES for move in moves)
