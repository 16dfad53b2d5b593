"""What programs and projects written against a release rely on. Nothing in tests/released is ever rewritten."""

import inspect
import json
import runpy
import shlex
import shutil
import sqlite3
from contextlib import closing
from functools import reduce

import numpy as np
import pytest
import yaml
from helpers import ROOT, edit, shell, smooth_curves

import robofot
from robofot.cli.arguments import build_parser
from robofot.forecast.settings import PREDICTORS, AutoSettings

FIRST, SECOND, V1 = ROOT / "tests/released/0.1", ROOT / "tests/released/8c99843", ROOT / "tests/stored/v1"
STAGES = list(yaml.safe_load((SECOND / "dvc.yaml.txt").read_text())["stages"])
SMALL = {"push": {"count": 20}, "export": {"count": 1}, "replay": {"frames": 2}, "sweep": {"workers": 1}}


def read(path):
    return json.loads(path.read_text())


def as_released(project, release):
    """`robofot init` as the release made it."""
    files = V1 if release == FIRST else release
    for kind in ("datasets", "models"):
        shutil.rmtree(project / kind)
        shutil.copytree(files / kind, project / kind)
    shutil.copy(files / "params.yaml", project)
    shutil.copy(release / "dvc.yaml.txt", project / "dvc.yaml")


def use_pair(project, target, counts):
    edit(project / "params.yaml", pairs=[{"source": "bins-bread", "target": target}])
    for name, count in zip(("bins-bread", target), counts, strict=True):
        edit(project / f"datasets/{name}.yaml", simulate={"count": count})


class FewerFolds(AutoSettings):
    folds: int = 2
    curves: int = 40


@pytest.mark.parametrize(("release", "target"), [(FIRST, "pour-left"), (SECOND, "bins-bread-baxter")], ids=["0.1", "2"])
def test_the_manuals_python_program_runs(project, release, target, cli, monkeypatch):
    from robofot.forecast import optimisation

    for step in ("play", "fault_in", "_tracked"):  # the program needs many trajectories, and none of them simulated
        monkeypatch.setattr(f"robofot.sim.synthetic.{step}", lambda *_: None)
    monkeypatch.setattr(optimisation, "progress", lambda steps, *_: steps[::10])  # its calls count here, not the skill
    monkeypatch.setitem(PREDICTORS, "auto", FewerFolds)
    as_released(project, release)
    use_pair(project, target, (153, 7))
    assert cli("stage", "simulate")[0] == 0
    names = runpy.run_path(str(release / "manual.py.txt"))
    assert len(names["pushed"]) == 3 and len(names["more"]) == 500 and (names["deviation"] > 0).all()
    errors = [((guess - names["future"]) ** 2).mean() for guess in (names["model"].predict(names["past"]), 0)]
    assert errors[0] < 0.05 * errors[1]


@pytest.mark.parametrize("line", [*(FIRST / "commands.txt").read_text().splitlines(), *map("stage {}".format, STAGES)])
def test_command_lines_are_understood(line):
    assert build_parser().parse_args(shlex.split(line)).handler[1] == f"run_{line.split()[0]}"


@pytest.mark.parametrize(("line", "wanted"), read(SECOND / "commands.json").items(), ids=lambda it: str(it)[:30])
def test_command_lines_keep_their_meaning_and_their_defaults(line, wanted):
    found = json.loads(json.dumps(vars(build_parser().parse_args(shlex.split(line))), default=str))
    assert {key: found[key] for key in wanted} == wanted


@pytest.mark.parametrize(("name", "wanted"), read(SECOND / "signatures.json").items(), ids=lambda it: str(it)[:30])
def test_public_names_keep_their_arguments_and_defaults(name, wanted):
    found = reduce(getattr, name.split("."), robofot)
    if wanted is None:  # a property, an attribute or an error
        return
    now = {
        it.name: [it.name, it.kind.name, *([] if it.default is it.empty else [repr(it.default)])]
        for it in inspect.signature(found).parameters.values()
    }
    assert all(now[item[0]][: len(item)] == item for item in wanted)
    by_position = [item[0] for item in wanted if item[1] == "POSITIONAL_OR_KEYWORD"]
    assert list(now)[: len(by_position)] == by_position
    assert all(len(now[added]) == 3 for added in now.keys() - {item[0] for item in wanted})


def test_a_project_of_0_1_runs_and_gives_its_metrics(project, cli, blank_pictures):
    as_released(project, FIRST)
    use_pair(project, "pour-left", (7, 7))
    edit(project / "params.yaml", profiles={"quick": {"effort": 0.01}}, **SMALL)
    for stage in yaml.safe_load((project / "dvc.yaml").read_text())["stages"].values():
        assert cli(*shlex.split(stage["cmd"])[1:])[0] == 0  # in this process, which saves the imports
    shell("dvc", "commit", "--force")  # fails where a stage's input or output is missing
    metrics, keys = read(project / "results/metrics.json"), read(FIRST / "keys.json")
    assert set(keys["top"]) <= set(metrics) and set(metrics["mse"]) == set(keys["mse"])
    assert set(metrics["mse_by_pair"][keys["mse_by_pair"][0]]) == set(keys["mse"])
    assert (project / "results/runs.csv").read_text().startswith(",".join(keys["runs.csv"]))


def test_a_project_of_8c99843_runs_under_dvc_and_keeps_its_rows_files_and_keys(project):
    as_released(project, SECOND)
    use_pair(project, "bins-bread-baxter", (7, 7))
    edit(project / "params.yaml", profiles={"quick": {"effort": 0.01}}, **SMALL)
    edit(project / "models/auto.yaml", settings={"folds": 2, "curves": 10})
    shell("dvc", "repro")
    keys, results, pair = read(SECOND / "keys.json"), project / "results", "bins-bread--bins-bread-baxter"
    assert [name for name in keys["files"] if not (project / name).is_file()] == []
    metrics, trials = read(results / "metrics.json"), read(results / "exports/trials.json")[pair]
    assert list(metrics["mse"]) == list(metrics["mse_by_pair"][pair]) == keys["mse"]
    assert (results / "runs.csv").read_text().startswith(",".join(keys["runs.csv"]))
    run = next(
        it for it in read(project / "models/trained/runs.json") if it["weights"].endswith("/anp-fot-seed0.safetensors")
    )
    found = {
        "metrics.json": metrics,
        "runs.json": run,
        "scores": run["scores"],
        "verdicts.json": read(results / "verdicts.json")[0],
        "success.json": read(results / "success.json")[pair],
        "trials.json": trials,
        "attempt": trials["exported"][0],
        "feasibility.json": read(results / f"exports/{pair}/feasibility.json"),
    }
    assert {name: set(keys[name]) - set(values) for name, values in found.items()} == {name: set() for name in found}
    with closing(sqlite3.connect(project / "mlflow.db")) as store:
        name = "lstm/motion-fot · bins-bread → bins-bread-baxter · seed 0 · simulated"
        ((logged,),) = store.execute("select run_uuid from runs where name = ?", (name,))
        for table, wanted in keys["mlflow"].items():
            assert set(wanted) <= {
                key for (key,) in store.execute(f"select key from {table} where run_uuid = ?", (logged,))
            }


def test_models_that_were_logged_to_mlflow_predict_what_they_did():
    import mlflow.pyfunc

    first, second = (mlflow.pyfunc.load_model(str(release / "mlflow-model")) for release in (FIRST, SECOND))
    wanted = read(V1 / "outputs.json")["lstm.safetensors"]
    np.testing.assert_allclose(first.predict(smooth_curves(8, 2, 12)[:1, :3]).ravel(), wanted, atol=1e-5)
    np.testing.assert_allclose(
        second.predict(smooth_curves(1, 7, 10))[0, -1], read(SECOND / "mlflow-model.json"), atol=1e-5
    )
    assert isinstance(first.get_raw_model(), robofot.Forecaster)
