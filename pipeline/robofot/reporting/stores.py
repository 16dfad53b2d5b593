"""Which MLflow store a project logs to, and opening it."""

import logging
import os
import re
import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock

from robofot._files import atomic_file
from robofot.errors import SettingError, notify
from robofot.project.workspace import workspace_of
from robofot.reporting.relocation import ARTIFACTS, STORE, relocate

_KEPT = "The results are kept, and the next run publishes them."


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


def mend_store(root: Path) -> None:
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
    """MLflow's client, for one of a project's runs at a time: each takes what is half logged for a killed one's."""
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
            stack.enter_context(FileLock(workspace / ".robofot/mlflow.lock"))
        mend_store(root)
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
