"""What programs and projects written against release 0.1 rely on. Nothing in tests/released is ever rewritten."""

import json
import runpy
import shlex
import shutil

import numpy as np
import pytest
import yaml
from helpers import ROOT, edit, shell, smooth_curves

import robofot
from robofot.cli.arguments import build_parser
from robofot.forecast import training as networks
from robofot.forecast.auto import training as teams

RELEASE, V1 = ROOT / "tests/released/0.1", ROOT / "tests/stored/v1"
KEYS = json.loads((RELEASE / "keys.json").read_text())
STAGES = list(yaml.safe_load((RELEASE / "dvc.yaml.txt").read_text())["stages"])


@pytest.fixture
def released_project(project):
    """`robofot init` as the release made it."""
    for kind in ("datasets", "models"):
        shutil.rmtree(project / kind)
        shutil.copytree(V1 / kind, project / kind)
    shutil.copy(V1 / "params.yaml", project)
    shutil.copy(RELEASE / "dvc.yaml.txt", project / "dvc.yaml")
    return project


def test_the_manuals_python_program_runs(released_project, cli, monkeypatch):
    for step in ("play", "fault_in"):  # the program needs many curves, and none of them tried in the physics
        monkeypatch.setattr(f"robofot.sim.synthetic.{step}", lambda *_: None)
    train = teams._train  # and its calls count here, not how long the networks learn
    monkeypatch.setattr(teams, "_train", lambda *given: train(*given[:-1], given[-1] // 10 + 1))
    monkeypatch.setattr(networks, "best_length", lambda rehearse, steps, *_: (steps // 20, None))
    edit(released_project / "params.yaml", pairs=[{"source": "bins-bread", "target": "pour-left"}])
    edit(released_project / "datasets/bins-bread.yaml", simulate={"count": 153})
    edit(released_project / "datasets/pour-left.yaml", simulate={"count": 7})
    assert cli("stage", "simulate")[0] == 0
    names = runpy.run_path(str(RELEASE / "manual.py.txt"))
    assert len(names["pushed"]) == 3 and len(names["more"]) == 500 and (names["deviation"] > 0).all()
    errors = [((guess - names["future"]) ** 2).mean() for guess in (names["model"].predict(names["past"]), 0)]
    assert errors[0] < 0.05 * errors[1]


@pytest.mark.parametrize(
    "line", [*(RELEASE / "commands.txt").read_text().splitlines(), *map("stage {}".format, STAGES)]
)
def test_its_command_lines_are_understood(line):
    assert build_parser().parse_args(shlex.split(line)).handler[1] == f"run_{line.split()[0]}"


def test_its_project_runs_under_dvc_and_gives_its_metrics(released_project):
    sizes = {"push": {"count": 20}, "export": {"count": 1}, "replay": {"frames": 2}, "sweep": {"workers": 1}}
    pairs = [{"source": "bins-bread", "target": "pour-left"}]
    edit(released_project / "params.yaml", pairs=pairs, profiles={"quick": {"effort": 0.01}}, **sizes)
    for name in ("bins-bread", "pour-left"):
        edit(released_project / f"datasets/{name}.yaml", simulate={"count": 7})
    shell("dvc", "repro")
    metrics = json.loads((released_project / "results/metrics.json").read_text())
    assert set(KEYS["top"]) <= set(metrics) and set(metrics["mse"]) == set(KEYS["mse"])
    assert set(metrics["mse_by_pair"][KEYS["mse_by_pair"][0]]) == set(KEYS["mse"])
    assert (released_project / "results/runs.csv").read_text().startswith(",".join(KEYS["runs.csv"]))


def test_a_model_that_it_logged_to_mlflow_predicts_what_it_did():
    import mlflow.pyfunc

    model = mlflow.pyfunc.load_model(str(RELEASE / "mlflow-model"))
    wanted = json.loads((V1 / "outputs.json").read_text())["lstm.safetensors"]
    np.testing.assert_allclose(model.predict(smooth_curves(8, 2, 12)[:1, :3]).ravel(), wanted, atol=1e-5)
    assert isinstance(model.get_raw_model(), robofot.Forecaster)
