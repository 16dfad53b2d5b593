"""Publishing results to MLflow. Files are the record, so this can be repeated, and adds only what is missing."""

import logging
import os
import re
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from robofot._files import atomic_file
from robofot._progress import progress
from robofot.errors import SettingError

_KEY = "robofot.key"
_BATCH = 900  # MLflow takes 1,000 values in one call


@dataclass(frozen=True)
class Record:
    """One MLflow run. A metric that is a list is logged step by step."""

    key: str
    name: str
    params: Mapping[str, Any]
    metrics: Mapping[str, float | Sequence[float]]
    tags: Mapping[str, Any]
    artifacts: Callable[[Path], object]  # fills a folder


def tracking_uri(root: Path) -> str:
    return os.environ.get("MLFLOW_TRACKING_URI") or f"sqlite:///{(root / 'mlflow.db').resolve()}"


def _git_tags(root: Path) -> dict[str, str]:
    def git(*arguments: str) -> str:
        try:
            done = subprocess.run(["git", *arguments], cwd=root, capture_output=True, text=True)
        except OSError:
            return ""
        return "" if done.returncode else done.stdout.strip()

    dirty = bool(git("status", "--porcelain", "--untracked-files=no"))
    return {"mlflow.source.git.commit": git("rev-parse", "HEAD") or "none", "git_dirty": str(dirty).lower()}


@contextmanager
def _client(root: Path) -> Iterator[Any]:
    os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
    os.environ.setdefault("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "3")
    os.environ.setdefault("MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT", "true")
    from mlflow import MlflowClient
    from mlflow.exceptions import MlflowException
    from sqlalchemy.exc import SQLAlchemyError

    for name in ("mlflow", "alembic"):
        logging.getLogger(name).setLevel(logging.ERROR)
    uri, store = tracking_uri(root), root / "mlflow.db"
    try:
        if not os.environ.get("MLFLOW_TRACKING_URI") and not store.exists():
            with atomic_file(store) as scratch:  # a kill among the schema's migrations would ruin it
                MlflowClient(f"sqlite:///{scratch.resolve()}").search_experiments()
        yield MlflowClient(uri)
    except (MlflowException, SQLAlchemyError) as error:
        raise SettingError(
            f"MLflow at {re.sub(r'//[^/]*@', '//', uri)} failed: {str(error)[:300]} Check MLFLOW_TRACKING_URI, or "
            "delete a damaged mlflow.db. The results are kept, and the next run publishes them."
        ) from error


def _experiment(client: Any, root: Path, name: str) -> str:
    found = client.get_experiment_by_name(name)
    if found is None:
        served = tracking_uri(root).startswith(("http", "databricks"))
        return client.create_experiment(name, None if served else (root / "mlflow-artifacts").resolve().as_uri())
    if found.lifecycle_stage != "active":
        client.restore_experiment(found.experiment_id)
    return found.experiment_id


def _finished_keys(client: Any, experiment: str) -> set[str]:
    """Also deletes the runs that a killed driver left half logged."""
    runs, page = [], None
    while page is None or page.token:
        page = client.search_runs(
            [experiment], f"tags.`{_KEY}` != ''", max_results=1000, page_token=getattr(page, "token", None)
        )
        runs += page
    for run in runs:
        if run.info.status != "FINISHED":
            client.delete_run(run.info.run_id)
    return {run.data.tags[_KEY] for run in runs if run.info.status == "FINISHED"}


def _log(client: Any, experiment: str, record: Record, common_tags: Mapping[str, str]) -> None:
    from mlflow.entities import Metric, Param

    tags = {_KEY: record.key, **common_tags, **{key: str(value)[:4000] for key, value in record.tags.items()}}
    run = client.create_run(experiment, tags=tags, run_name=record.name[:240]).info.run_id
    now = int(time.time() * 1000)
    metrics = [
        Metric(re.sub(r"[^\w-]", "_", name.replace("−", "-").replace("→", "to"))[:240], float(value), now, step)
        for name, values in record.metrics.items()
        for step, value in (enumerate(values, 1) if isinstance(values, Sequence) else [(0, values)])
    ]
    client.log_batch(run, params=[Param(key, str(value)[:4000]) for key, value in record.params.items()])
    for start in range(0, len(metrics), _BATCH):
        client.log_batch(run, metrics=metrics[start : start + _BATCH])
    with tempfile.TemporaryDirectory() as folder:
        record.artifacts(Path(folder))
        client.log_artifacts(run, folder)
    client.set_terminated(run)


def publish(root: Path, experiments: Mapping[str, Sequence[Record]]) -> int:
    """Log each experiment's records that the store lacks, and return how many that were."""
    added, tags = 0, _git_tags(root)
    with _client(root) as client:
        for name, records in experiments.items():
            experiment = _experiment(client, root, name)
            known = _finished_keys(client, experiment)
            due = [record for record in records if record.key not in known]
            for record in progress(due, "Logging to MLflow", len(due)):
                _log(client, experiment, record, tags)
            added += len(due)
    return added
