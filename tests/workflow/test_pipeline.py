"""dvc.yaml from end to end, in projects made by `robofot init`."""

import json
import os
import re
import shutil
import sqlite3
import subprocess
import sys
import zipfile
from contextlib import closing

import pytest
import yaml
from helpers import ROOT, edit, shell, wait_until

pytestmark = pytest.mark.xdist_group("pipeline")


def shrink(project, source, target, predictors):
    sizes = {"push": {"count": 20}, "export": {"count": 2}, "replay": {"frames": 2}, "sweep": {"workers": 1}}
    pairs = [{"source": source, "target": target}]
    edit(project / "params.yaml", pairs=pairs, profile="smoke", train={"predictors": predictors}, **sizes)


def repro():
    return re.findall(r"Running stage '(\w+)'", shell("dvc", "repro"))


def run_names(project):
    with closing(sqlite3.connect(project / "mlflow.db")) as store:
        return sorted(name for (name,) in store.execute("select name from runs where lifecycle_stage = 'active'"))


def test_a_real_pair_runs_survives_a_kill_and_reruns_only_what_changed(project, data, spawn, cli):
    cards = {
        "pour": {"path": str(data / "sawyer-pour"), "robot": "sawyer"},
        "dressing": {"path": str(data / "baxter-dressing"), "joints": "right", "groups": r"arm\d+"},
    }
    for name, card in cards.items():
        (project / f"datasets/{name}.yaml").write_text(yaml.safe_dump(card))
    shrink(project, "pour", "dressing", ["linear", "lstm"])
    killed = spawn("dvc", "repro")
    wait_until(lambda: list(project.glob(".robofot/jobs/[0-9a-f]*")) or killed.poll() is not None, 300)
    os.killpg(killed.pid, 9)
    killed.wait()
    assert repro() == ["check", "train", "evaluate", "export", "replay", "rollout", "report", "track"]
    metrics = json.loads((project / "results/metrics.json").read_text())
    assert metrics["data"] == "recorded" and 0.001 < metrics["mse"]["linear/target"] < 0.1
    assert (project / "results/replays/pour--dressing.gif").stat().st_size > 20_000
    assert len(list(project.glob("results/exports/pour--dressing/csv/*.csv"))) == 2
    assert "linear/target" in shell("dvc", "metrics", "show") and " lstm |" in cli("stage", "show")[1]
    names = run_names(project)
    assert len(names) == 15
    assert json.loads((project / "results/success.json").read_text()) == {"pour--dressing": {"task": "not judged"}}
    assert (
        "not judged" in " ".join(cli("stage", "show")[1].split())
        and "not judged" in (project / "results/report.html").read_text()
    )

    (project / "mlflow.db").unlink()
    printed = shell("dvc", "repro")
    assert re.findall(r"Running stage '(\w+)'", printed) == ["check", "track"] and run_names(project) == names
    screen = cli("stage", "show")[1]
    assert screen in printed and screen.count("\n") <= 24 and max(map(len, screen.splitlines())) <= 100
    edit(project / "models/lstm.yaml", transfers=["target", "fot", "noise", "augment"])
    assert cli("stage", "check")[0] == 0
    assert set(json.loads(shell("dvc", "status", "--json"))) == {"check", "train", "track"}

    before = (project / "datasets/prepared/dressing.h5").read_bytes()
    edit(project / "datasets/dressing.yaml", joints=["right_s9"])
    printed = shell("dvc", "repro", code=1)
    assert "has no joint 'right_s9'" in printed and "Traceback" not in printed
    assert (project / "datasets/prepared/dressing.h5").read_bytes() == before


def test_the_simulated_default_says_so_everywhere(project, cli, blank_pictures):
    shrink(project, "bins-bread", "pour-left", ["linear", "tl"])
    for name in ("bins-bread", "pour-left"):
        edit(project / f"datasets/{name}.yaml", simulate={"count": 7})
    for stage in yaml.safe_load((project / "dvc.yaml").read_text())["stages"]:
        assert cli("stage", stage)[0] == 0
    assert json.loads((project / "datasets/prepared/pour-left.json").read_text())["format"] == "mime"
    for name in ("table.md", "metrics.json", "verdicts.json", "report.html", "exports/summary.txt"):
        assert "simulated" in (project / "results" / name).read_text().lower()
    assert all(name.endswith("simulated") for name in run_names(project))
    success = json.loads((project / "results/success.json").read_text())["bins-bread--pour-left"]
    assumed = round(2 * success.pop("object_placed_under_grasp", 0))
    assert success.keys() == {"task", "exported_success", "demonstrations_success"}  # another task's grasps say nothing
    assert (success["task"], success["demonstrations_success"]) == ("simulated", 1)
    report, screen = (project / "results/report.html").read_text(), " ".join(cli("stage", "show")[1].split())
    assert "Motions that do the task (simulated)" in report and "5 of 5 (100%)" in report
    assert f"{round(2 * success['exported_success'])} of 2 do the task in simulation" in screen
    assert "The data are simulated." in screen and ("put under the grasp" in screen) == bool(assumed)
    with closing(sqlite3.connect(project / "mlflow.db")) as store:
        logged = dict(store.execute("select key, value from metrics"))
    assert logged["simulated_exported_success_bins-bread--pour-left"] == success["exported_success"]
    assert "nothing is overwritten" in cli("init", project)[1]


def test_the_wheel_carries_the_templates_and_works_outside_the_checkout(tmp_path):
    shell(sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path, cwd=ROOT)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    code = "import robofot.cli as c; assert 'site' in c.__file__; c.main(['init', 'study'])"
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=os.environ | {"PYTHONPATH": "site"}, check=True)
    for name in ("dvc.yaml", "params.yaml", ".dvc/config", "models/auto.yaml", "datasets/pour-left.yaml"):
        assert (tmp_path / "study" / name).read_bytes() == (ROOT / name).read_bytes()
    assert all(
        (tmp_path / "site/robofot" / name).is_file() for name in ("kinematics/sawyer.urdf", "workflow/report/page.html")
    )


def test_a_temporary_experiment_reads_recordings_that_git_ignores(project, folders):
    for name, folder in zip("ab", folders, strict=True):
        shutil.copytree(folder, project / "datasets/downloads" / name)
        (project / f"datasets/{name}.yaml").write_text(f"path: datasets/downloads/{name}")
    shrink(project, "a", "b", ["linear"])
    assert "Ran experiment(s): tried" in shell("dvc", "exp", "run", "--temp", "--name", "tried", "load")
