"""A project's MLflow store, when the project is moved or copied, and when several runs log at once."""

import os
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT

from robofot.errors import SettingError
from robofot.workflow.mlflow_store import open_store, repair_store, tracking_uri
from robofot.workflow.tracking import Entry, publish

pytestmark = pytest.mark.xdist_group("stores")


def with_model(folder):
    shutil.copytree(ROOT / "tests/released/0.1/mlflow-model", folder / "model")


def entry(key, artifacts=with_model):
    return Entry(key, key, {}, {}, {}, artifacts, model_name="lstm")


def runs(root):
    with open_store(root) as client:
        return {run.info.run_name: run.info for run in client.search_runs(["1"])}


def snapshot(root):
    return {path: path.read_bytes() for path in root.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    root = tmp_path_factory.mktemp("stores") / "the original"
    publish(root.mkdir() or root, {"robofot": [entry("first")]})
    with open_store(root) as client:
        client.create_registered_model("best")
        client.create_model_version("best", client.search_logged_models(["1"])[0].artifact_location)
    return root


@pytest.fixture
def moved(original, project):
    """A project with that store, and nothing where it was."""
    shutil.copytree(original, project, dirs_exist_ok=True)
    away = original.rename(original.with_name("away"))
    yield project
    away.rename(original)


@pytest.mark.parametrize("command", ["stage check", "ui"])
def test_a_moved_projects_models_load_again(moved, cli, monkeypatch, command):
    import mlflow

    monkeypatch.setattr(os, "execve", lambda *_: None)
    code, printed = cli(*command.split())
    assert code == 0 and "moved or copied" in printed and "moved" not in cli(*command.split())[1]
    monkeypatch.setenv("MLFLOW_TRACKING_URI", tracking_uri(moved))
    (model,) = mlflow.MlflowClient().search_logged_models(["1"])
    for address in (f"runs:/{model.source_run_id}/model", f"models:/{model.model_id}", "models:/best/1"):
        assert mlflow.pyfunc.load_model(address).predict(np.zeros((1, 3, 2))).shape[-1] == 2


@pytest.mark.parametrize("copy_file", [shutil.copy, os.link])
def test_a_copy_leaves_its_original_alone(original, tmp_path, copy_file):
    before, copy = snapshot(original), shutil.copytree(original, tmp_path / "copy %41", copy_function=copy_file)
    assert publish(copy, {"robofot": [entry("first"), entry("second")]}) == 1
    assert [run.artifact_uri.startswith(copy.as_uri()) for run in runs(copy).values()] == [True, True]
    assert snapshot(original) == before


def test_a_question_mark_in_the_path_never_sends_the_runs_elsewhere(original, tmp_path):
    copy = shutil.copytree(original, tmp_path / "apart/what?")
    if version("sqlalchemy").startswith("2.0."):
        with pytest.raises(SettingError, match=r"what\?.*Rename the folder"):
            publish(copy, {"robofot": [entry("second")]})
    else:
        assert publish(copy, {"robofot": [entry("first"), entry("second")]}) == 1
    assert list(copy.parent.iterdir()) == [copy]


def test_a_store_that_a_copy_shares_with_its_original_is_not_taken_over(original, tmp_path):
    before, copy = snapshot(original), shutil.copytree(original, tmp_path / "copy")
    (copy / "mlflow.db").unlink(), (copy / "mlflow.db").symlink_to(original / "mlflow.db")
    repair_store(copy)
    assert snapshot(original) == before


def test_two_experiments_at_once_do_not_take_each_other_for_killed(original, tmp_path):
    project, half_logged, other_done = shutil.copytree(original, tmp_path / "p"), threading.Event(), threading.Event()
    copies = [project / ".dvc/tmp/exps" / name for name in "ab"]
    for copy in copies:
        Path(copy, ".dvc").mkdir(parents=True)

    def slowly(folder):
        half_logged.set()
        other_done.wait(1)  # in vain, if the other waits for its turn
        with_model(folder)

    with ThreadPoolExecutor() as pool:
        slow = pool.submit(publish, copies[0], {"robofot": [entry("shared", slowly)]})
        half_logged.wait(60)
        added = publish(copies[1], {"robofot": [entry("shared"), entry("own")]})
        other_done.set()
    assert (slow.result(), added) == (1, 1) and set(runs(project)) == {"first", "shared", "own"}


@pytest.mark.parametrize("place", ["shared.db", "first/mlflow.db"])
def test_two_projects_that_share_a_store_keep_their_own_runs_and_files(original, tmp_path, monkeypatch, place):
    import mlflow

    first, second = shutil.copytree(original, tmp_path / "first"), tmp_path / "second"
    second.mkdir()
    repair_store(first)
    (first / "mlflow.db").rename(tmp_path / place)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{tmp_path / place}")
    client, live = mlflow.MlflowClient(), runs(first)["first"].run_id
    client.set_terminated(live, "RUNNING")
    before = snapshot(first / "mlflow-artifacts")
    assert publish(second, {"robofot": [entry("second")]}) == 1
    found = runs(second)
    assert found["first"].run_id == live and snapshot(first / "mlflow-artifacts") == before
    assert len(list(second.rglob("MLmodel"))) == 2  # the run's and the logged model's
    assert mlflow.pyfunc.load_model(f"runs:/{found['second'].run_id}/model").predict(np.zeros((1, 3, 2))).any()
