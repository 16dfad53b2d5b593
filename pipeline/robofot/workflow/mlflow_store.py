"""Which MLflow store a project logs to, opening it, and correcting its absolute paths after the project has moved."""

import logging
import os
import re
import shutil
import socket
import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit
from urllib.request import url2pathname

from filelock import FileLock

from robofot._hashing import digest
from robofot.errors import SettingError, notify
from robofot.io.writing import atomic_file
from robofot.workflow.project import workspace_of

STORE, ARTIFACTS = "mlflow.db", "mlflow-artifacts"
_HOMES = (ARTIFACTS, "mlruns")  # the second is MLflow's own default, which other experiments in the store have
_EXPERIMENTS = "experiments", "artifact_location"
_FILES = (
    ("runs", "artifact_uri"),
    ("logged_models", "artifact_location"),
    ("model_versions", "source"),
    ("model_versions", "storage_location"),
)
_IDENTIFIERS = {"runs": "run_uuid", "logged_models": "model_id"}
_LOCK = ".robofot/mlflow.lock"
_WAIT_SECONDS = 60
_KEPT = "The results are kept, and the next run publishes them."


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
    def corrected(self) -> str:
        return self.new.as_uri() if self.stored.startswith("file:") else str(self.new)


def _as_path(address: str) -> Path:
    return Path(url2pathname(urlsplit(address).path) if address.startswith("file:") else address)


def _moves(store: sqlite3.Connection, table: str, column: str, root: Path) -> Iterator[_Move]:
    if not store.execute("select 1 from pragma_table_info(?) where name = ?", (table, column)).fetchone():
        return
    homes = {name: (root / name).resolve() for name in _HOMES}
    for row, stored in store.execute(f"select rowid, {column} from {table} where {column} is not null").fetchall():
        old = _as_path(stored)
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
    """Point the SQLite store at `path` to the files in `root`, for which MLflow has no call.

    Returns whether any run or model had moved.
    """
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
                (move.corrected, move.row, move.stored),
            )
    return any((move.table, move.column) in _FILES for move in moves)


def _sqlite_uri(path: Path, base: str = "sqlite://") -> str:
    from sqlalchemy import make_url  # which knows what its version takes a % or a ? in a path for

    uri = make_url(base).set(database=str(path.resolve())).render_as_string()
    if make_url(uri).database != str(path.resolve()):  # the runs would go to a file named as the part before the ?
        raise SettingError(
            f"{path}: SQLAlchemy before 2.1 cannot open a path with a ? in it. Rename the folder, or set "
            f"MLFLOW_TRACKING_URI. {_KEPT}"
        )
    return uri


def _store_file(root: Path) -> Path | None:
    """None unless the store is SQLite. It is never within a temporary copy of the project."""
    workspace, chosen = workspace_of(root), os.environ.get("MLFLOW_TRACKING_URI")
    if not chosen:
        return workspace / STORE
    if not chosen.startswith("sqlite:///"):
        return None
    from sqlalchemy import make_url

    file = Path(make_url(chosen).database or "")
    return file if workspace == root else workspace / file


def tracking_uri(root: Path) -> str:
    chosen, file = os.environ.get("MLFLOW_TRACKING_URI", ""), _store_file(root)
    if file is None or (chosen and workspace_of(root) == root):
        return chosen
    return _sqlite_uri(file, chosen or "sqlite://")


def artifacts_uri(root: Path) -> str | None:
    """None for a server, which has a place of its own."""
    served = tracking_uri(root).startswith(("http", "databricks"))
    return None if served else (workspace_of(root) / ARTIFACTS).resolve().as_uri()


def writer_of(root: Path) -> str:
    """Identifies the lock that `open_store` holds. What is half logged under it is therefore a killed process's."""
    return digest(socket.gethostname(), str(workspace_of(root).resolve()))


def is_own_store(root: Path) -> bool:
    file = _store_file(root)
    return file is not None and file.resolve().is_relative_to(workspace_of(root).resolve())


def keep_files_here(root: Path, table: str, key: str, place: str) -> None:
    """Give a new run or model a place in this project, if its experiment's is in another one that shares the store.

    MLflow has no call for that. `key` is the run's or the model's id, and `place` the address that it was given.
    """
    from sqlalchemy import NullPool, create_engine, text

    own, uri, given = artifacts_uri(root), tracking_uri(root), _as_path(place)
    home = next((folder for folder in given.parents if folder.name == ARTIFACTS), None)
    if not own or not home or home == _as_path(own) or "://" not in uri or uri.startswith("file:"):
        return
    if home.parent.exists() and not (home.parent / _LOCK).exists():
        return  # a place that someone chose, such as a larger disk
    column, identifier = dict(_FILES)[table], _IDENTIFIERS[table]
    values = {"place": (_as_path(own) / given.relative_to(home)).as_uri(), "key": key}
    with create_engine(uri, poolclass=NullPool).begin() as connection:
        connection.execute(text(f"update {table} set {column} = :place where {identifier} = :key"), values)


def repair_store(root: Path) -> None:
    """Let the store find its files again, if the project has been moved or copied."""
    path = _store_file(root)
    try:
        if path and path.is_file() and relocate(path, workspace_of(root)):
            notify(f"{path}: its project was moved or copied, and its runs and models now point to the files here.")
    except (sqlite3.Error, OSError) as error:
        raise SettingError(
            f"{path}: cannot be read or updated ({error}). Check its rights, or move it aside if it is damaged. {_KEPT}"
        ) from error


@contextmanager
def open_store(root: Path) -> Iterator[Any]:
    """MLflow's client, for one of a project's processes at a time."""
    os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
    os.environ.setdefault("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "3")
    os.environ.setdefault("MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT", "true")
    from mlflow import MlflowClient
    from mlflow.exceptions import MlflowException
    from sqlalchemy.exc import SQLAlchemyError

    for name in ("mlflow", "alembic"):
        logging.getLogger(name).setLevel(logging.ERROR)
    uri, workspace = tracking_uri(root), workspace_of(root)
    with ExitStack() as stack:
        with suppress(OSError, NotImplementedError):  # a file system without locks, or a read-only folder
            stack.enter_context(FileLock(workspace / _LOCK))
            if (file := _store_file(root)) and file.resolve() != (workspace / STORE).resolve():
                stack.enter_context(FileLock(f"{file}.lock"))  # two projects must not both create its tables
        repair_store(root)
        try:
            if not os.environ.get("MLFLOW_TRACKING_URI") and not (workspace / STORE).exists():
                with atomic_file(workspace / STORE) as scratch:  # a kill among the schema's migrations would ruin it
                    MlflowClient(_sqlite_uri(scratch)).search_experiments()
            yield MlflowClient(uri)
        except (MlflowException, SQLAlchemyError) as error:
            raise SettingError(
                f"MLflow at {re.sub(r'//[^/]*@', '//', uri)} failed: {str(error)[:300]} Check MLFLOW_TRACKING_URI, or "
                f"move a damaged {STORE} aside. {_KEPT}"
            ) from error
