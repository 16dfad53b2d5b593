"""A temporary copy of a project, as DVC makes one for an experiment."""

import shutil
from pathlib import Path

import pytest
from helpers import edit

from robofot.workflow.mlflow_store import tracking_uri
from robofot.workflow.project import Plan, workspace_of


@pytest.fixture
def copy(project, monkeypatch):
    edit(project / "params.yaml", pairs=[{"source": "bins-bread", "target": "mine"}])
    copy = shutil.copytree(project, project.parent / "copy", ignore=shutil.ignore_patterns(".git"))
    (project / ".dvc/tmp/exps").mkdir(parents=True)
    monkeypatch.chdir(copy.rename(project / ".dvc/tmp/exps/tmp1"))
    return Path.cwd()


def put(root, *names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).touch()


@pytest.mark.parametrize(
    ("path", "tracked", "from_copy"),
    [
        ("data", [], False),
        ("data", ["data/README", "data/a.csv"], False),
        ("data", ["data/README", "data/a.csv", "data/b.csv"], True),
        ("../study/data", [], False),
    ],
)
def test_recordings_come_from_the_copy_only_if_it_has_them_all(project, copy, path, tracked, from_copy):
    put(project, "data/README", "data/a.csv", "data/b.csv", "data/.DS_Store"), put(copy, *tracked)
    (project / "datasets/mine.yaml").write_text(f"path: {path}")  # which git does not track either
    assert Plan.of_project(Path()).data_path("mine").resolve() == (copy if from_copy else project) / "data"


@pytest.mark.parametrize("text", ["", "as it was queued"])
def test_a_urdf_comes_with_its_meshes_unless_the_experiment_has_another(project, copy, text):
    put(project, "arm.urdf"), (copy / "arm.urdf").write_text(text)
    (copy / "datasets/mine.yaml").write_text("path: data\nrobot: arm.urdf")
    assert Path(Plan.of_project(Path()).datasets["mine"].robot).resolve().parent == (copy if text else project)


def test_a_relative_store_is_the_projects(project, copy, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "sqlite:///runs.db?timeout=5")
    assert tracking_uri(Path()) == f"sqlite:///{project}/runs.db?timeout=5"


def test_another_projects_name_in_the_environment_changes_nothing(project, copy, tmp_path, monkeypatch):
    monkeypatch.setenv("DVC_ROOT", str(tmp_path / "original"))
    assert workspace_of(copy) == workspace_of(project) == project
