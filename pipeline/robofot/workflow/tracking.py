"""Publishing results to MLflow, and how its pages open. Publishing adds only what is missing, so it can be repeated."""

import json
import os
import re
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from robofot._parallel import in_parallel
from robofot.workflow.mlflow_store import artifacts_uri, is_own_store, keep_files_here, open_store, writer_of

# In 10⁻³ rad², since MLflow's charts show two decimals.
ERROR = "error_1e-3_rad2"  # of one seed
MEAN_ERROR = "mean_error_1e-3_rad2"  # of a method, over its seeds
RANKED_ERROR = "error_on_shared_splits"  # the same, over the seeds that every method has

_KEY, _PARENT = "robofot.key", "mlflow.parentRunId"
_WRITER, _MAX_LOGGING_SECONDS = "robofot.writer", 24 * 3600  # which project began to log a run, and when
_KIND = {"mlflow.experimentKind": "custom_model_development"}  # or its pages open on traces
_BATCH = 900  # MLflow takes 1,000 values in one call
_VIEW = "best-first"
_VIEW_TAG = f"mlflow.sharedViewState.{_VIEW}"
# Otherwise MLflow's assistant opens by itself, over the error's column.
_NO_SIDE_PANEL = 'localStorage.setItem("mlflow.assistant.fab.autoOpenedOnFirstLoad_v1", "true")'


@dataclass(frozen=True)
class Data:
    """A data set as a run used it: `role` is source, training or testing."""

    name: str
    hash: str
    place: str
    role: str
    profile: Mapping[str, Any]


@dataclass(frozen=True)
class Entry:
    """One MLflow run. A metric that is a list is logged step by step."""

    key: str
    name: str
    params: Mapping[str, Any]
    metrics: Mapping[str, float | Sequence[float]]
    tags: Mapping[str, Any]
    artifacts: Callable[[Path], object] | None = None  # fills a folder; what it puts in `model` is a logged model too
    data: Sequence[Data] = ()
    model_name: str = ""
    started: float | None = None  # seconds since 1970; by default, the time of logging
    seconds: float = 0.0
    children: Sequence[str] = ()  # the keys of the runs beneath it, which must come before it


def _git_tags(root: Path) -> dict[str, str]:
    def git(*arguments: str) -> str:
        try:
            done = subprocess.run(["git", *arguments], cwd=root, capture_output=True, text=True)
        except OSError:
            return ""
        return "" if done.returncode else done.stdout.strip()

    dirty = bool(git("status", "--porcelain", "--untracked-files=no"))
    return {"mlflow.source.git.commit": git("rev-parse", "HEAD") or "none", "git_dirty": str(dirty).lower()}


def _experiment(client: Any, root: Path, name: str, tags: Mapping[str, str]) -> str:
    from mlflow.exceptions import MlflowException

    found = client.get_experiment_by_name(name)
    if found is None:
        try:
            client.create_experiment(name, artifacts_uri(root))
        except MlflowException:
            if client.get_experiment_by_name(name) is None:  # or else another project has just made it
                raise
        found = client.get_experiment_by_name(name)
    if found.lifecycle_stage != "active":
        client.restore_experiment(found.experiment_id)
    for key, value in (_KIND | dict(tags)).items():
        if found.tags.get(key) != value:
            client.set_experiment_tag(found.experiment_id, key, value)
    return found.experiment_id


def _is_abandoned(run: Any, root: Path) -> bool:
    """Another project that shares the store may still be logging an unfinished run."""
    writer, _, since = run.data.tags.get(_WRITER, "").partition(" ")
    if not since.isdecimal():  # earlier releases named no writer
        return is_own_store(root)
    return writer == writer_of(root) or time.time() - int(since) > _MAX_LOGGING_SECONDS


def _finished_runs(client: Any, root: Path, experiment: str) -> list[Any]:
    """Also deletes the runs that a killed process left half logged."""
    runs, page = [], None
    while page is None or page.token:
        page = client.search_runs(
            [experiment], f"tags.`{_KEY}` != ''", max_results=1000, page_token=getattr(page, "token", None)
        )
        runs += page
    for run in runs:
        if run.info.status != "FINISHED" and _is_abandoned(run, root):
            for model in client.get_run(run.info.run_id).outputs.model_outputs:
                client.delete_logged_model(model.model_id)
            client.delete_run(run.info.run_id)
    return [run for run in runs if run.info.status == "FINISHED"]


def _safe(name: str) -> str:
    return re.sub(r"[^\w-]", "_", name.replace("−", "-").replace("→", "to"))[:240]


def _log_data(client: Any, run: str, data: Sequence[Data]) -> None:
    from mlflow.entities import Dataset, DatasetInput, InputTag

    inputs = [
        DatasetInput(
            Dataset(item.name, item.hash, "local", json.dumps({"uri": item.place}), profile=json.dumps(item.profile)),
            [InputTag("mlflow.data.context", item.role)],
        )
        for item in data
    ]
    client.log_inputs(run, inputs)


def _log(client: Any, root: Path, experiment: str, entry: Entry, folder: Path, common_tags: Mapping[str, str]) -> str:
    """Returns the new run's id."""
    from mlflow.entities import LoggedModelOutput, Metric, Param

    tags = {_KEY: entry.key, **common_tags, **{key: str(value)[:4000] for key, value in entry.tags.items()}}
    params = {key: str(value)[:4000] for key, value in entry.params.items()}
    began = round(1000 * (entry.started or time.time()))
    ended = began + round(1000 * entry.seconds)
    tags[_WRITER] = f"{writer_of(root)} {int(time.time())}"
    created = client.create_run(experiment, began, tags, entry.name[:240]).info
    run, model = created.run_id, None
    keep_files_here(root, "runs", run, created.artifact_uri)
    if entry.data:
        _log_data(client, run, entry.data)
    if entry.artifacts:
        client.log_artifacts(run, str(folder))
    if entry.model_name:
        logged = client.create_logged_model(experiment, _safe(entry.model_name), run, common_tags, params)
        model = logged.model_id
        keep_files_here(root, "logged_models", model, logged.artifact_location)
        client.log_outputs(run, [LoggedModelOutput(model, 0)])
        client.log_model_artifacts(model, str(folder / "model"))
        client.finalize_logged_model(model, "READY")
    metrics = []
    for name, values in entry.metrics.items():
        steps = enumerate(values, 1) if isinstance(values, Sequence) else [(0, values)]
        of_model = model if name in (ERROR, "mse") else None
        metrics += [Metric(_safe(name), float(value), ended, step, model_id=of_model) for step, value in steps]
    client.log_batch(run, params=[Param(key, value) for key, value in params.items()])
    for start in range(0, len(metrics), _BATCH):
        client.log_batch(run, metrics=metrics[start : start + _BATCH])
    client.set_terminated(run, end_time=ended)
    return run


def _with_artifacts(entry: Entry, scratch: str) -> Path:
    folder = Path(tempfile.mkdtemp(dir=scratch))
    if entry.artifacts:
        entry.artifacts(folder)
    return folder


class _Hierarchy:
    """An experiment's finished runs, and which lies beneath which."""

    def __init__(self, client: Any, root: Path, experiment: str) -> None:
        runs = _finished_runs(client, root, experiment)
        self._client = client
        self.ids: dict[str, str] = {run.data.tags[_KEY]: run.info.run_id for run in runs}
        self._parents: dict[str, str | None] = {run.data.tags[_KEY]: run.data.tags.get(_PARENT) for run in runs}

    def _beneath(self, parent: str | None) -> set[str]:
        return {key for key, found in self._parents.items() if found == parent}

    def lacks(self, entry: Entry) -> bool:
        """A run over some seeds is not added where one over more seeds has them all."""
        parent = self._parents.get(entry.children[0]) if entry.children else None
        is_covered = parent in self.ids.values() and set(entry.children) < self._beneath(parent)
        return entry.key not in self.ids and not is_covered

    def adopt(self, entry: Entry) -> None:
        """Put its children beneath it. A run that loses all its children to it is deleted."""
        parent = self.ids.get(entry.key)
        for child in entry.children if parent else ():
            former = self._parents.get(child)
            if former != parent:
                self._client.set_tag(self.ids[child], _PARENT, parent)
                self._parents[child] = parent
                if former in self.ids.values() and not self._beneath(former):
                    self._client.delete_run(former)


def publish(
    root: Path, experiments: Mapping[str, Sequence[Entry]], tags: Mapping[str, Mapping[str, str]] | None = None
) -> int:
    """Log each experiment's entries that the store lacks, and return how many that were. `tags` are by experiment."""
    added, common = 0, _git_tags(root) | {"mlflow.source.name": "robofot", "mlflow.source.type": "LOCAL"}
    if experiment_name := os.environ.get("DVC_EXP_NAME"):
        common["dvc_experiment"] = experiment_name
    with open_store(root) as client:
        for name, entries in experiments.items():
            experiment = _experiment(client, root, name, (tags or {}).get(name, {}))
            known = _Hierarchy(client, root, experiment)
            due = list(filter(known.lacks, entries))
            # Other processes draw and pack, while this one alone writes to the store.
            with (
                tempfile.TemporaryDirectory() as scratch,
                closing(in_parallel(partial(_with_artifacts, scratch=scratch), due, "Logging to MLflow")) as folders,
            ):
                for entry, folder in zip(due, folders, strict=True):
                    known.ids[entry.key] = _log(client, root, experiment, entry, folder, common)
                    shutil.rmtree(folder)
            for entry in entries:
                known.adopt(entry)
            added += len(due)
    return added


def view_tags() -> dict[str, str]:
    """The view of the methods, grouped by pair and best first, as MLflow saves one on an experiment."""
    name = "attributes.`Run Name`"
    metrics = [
        f"metrics.`{key}`" for key in (RANKED_ERROR, MEAN_ERROR, "mean_error_95_low", "mean_error_95_high", ERROR)
    ]
    state = {
        "orderByKey": metrics[0],
        "orderByAsc": True,
        "searchFilter": "tags.level = 'method'",
        "selectedColumns": metrics[:4],
        "columnOrder": [name, *metrics],
        "columnWidths": {name: 450, **dict.fromkeys(metrics[:2], 175), **dict.fromkeys(metrics[2:], 145)},
        "groupBy": {"aggregateFunction": "min", "groupByKeys": [{"mode": "param", "groupByData": "pair"}]},
    }
    return {_VIEW_TAG: json.dumps({"name": "Best first", "createdAt": 0, "state": json.dumps(state)})}


def _landing(store: str) -> str | None:
    """The runs of the experiment that robofot logged to last."""
    from mlflow import MlflowClient

    client = MlflowClient(store)
    ours = [found.experiment_id for found in client.search_experiments() if _VIEW_TAG in found.tags]
    if not ours:
        return None
    latest = client.search_runs(ours, max_results=1, order_by=["attributes.start_time DESC"])
    experiment = latest[0].info.experiment_id if latest else ours[0]
    return f"#/experiments/{experiment}/runs?viewStateShareKey={_VIEW}&workflowType=machine_learning"


def create_app() -> Any:
    """MLflow's own server, whose bare address leads to that view. `robofot ui` starts it as the app `robofot`."""
    from flask import request
    from mlflow.server import app
    from mlflow.server.fastapi_app import create_fastapi_app

    @app.after_request
    def land_on_the_runs(response: Any) -> Any:
        is_front_page = request.path == "/" and response.status_code == 200
        place = _landing(os.environ["ROBOFOT_STORE"]) if is_front_page else None
        if place:
            # The server never sees the part after #, so only the page can tell that none was given.
            script = f"<script>if (!location.hash) location.replace({json.dumps(place)}); {_NO_SIDE_PANEL}</script>"
            response.direct_passthrough = False
            response.set_data(response.get_data(as_text=True).replace("<head>", f"<head>{script}", 1))
            response.headers.remove("ETag")
            response.headers.remove("Last-Modified")
        return response

    return create_fastapi_app(app)
