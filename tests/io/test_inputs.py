"""No command or stage replaces what it reads."""

import shutil
from pathlib import Path

import pytest
import yaml
from helpers import PENDULUM, ROOT, arm_motions, edit

import robofot
from robofot.io.overwriting import MANIFEST
from robofot.io.writing import owned_folder
from robofot.workflow.project import OUTPUT_FOLDERS, OUTPUTS


def snapshot():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.fixture
def here(tmp_path, monkeypatch, folders):
    """`m` is all robofot's own and unedited, so only its being read can save it."""
    monkeypatch.chdir(tmp_path)
    for name, folder in zip(("src", "tgt"), folders, strict=True):
        shutil.copytree(folder, name)
    with owned_folder("m") as folder:
        robofot.save(arm_motions("baxter", 6, seed=2), folder / "csv", "csv")
        (folder / "arm.urdf").write_text(PENDULUM.format(1))
        (folder / "pairs.csv").write_text("demo00,demo00\n")
        (folder / "card.yaml").write_text("path: ../tgt")
        (folder / "weights.png").touch()
    Path("link").symlink_to("m")
    Path("links").mkdir()
    Path("links/demo.csv").symlink_to("../m/csv/demo00.csv")
    Path("card.yaml").write_text("path: m/csv")
    Path("urdf.yaml").write_text("path: tgt\nrobot: m/arm.urdf")
    robofot.save(arm_motions("baxter", 2, seed=3), "data/saved", "csv")


@pytest.mark.parametrize(
    ("command", "named"),
    [
        ("augment src m/csv -o m", "m/csv"),
        ("augment src m/csv tgt -o link", "m/csv"),
        ("map src tgt -o tgt", "tgt"),
        ("map link/csv tgt -o m", "link/csv"),
        ("map src links -o m", "links/demo.csv"),
        ("map src card.yaml -o m", "m/csv"),
        ("map src m/card.yaml -o m", "m/card.yaml"),
        ("map src urdf.yaml -o m", "m/arm.urdf"),
        ("map src tgt --source-robot m/arm.urdf -o m", "m/arm.urdf"),
        ("map src tgt --pairs m/pairs.csv -o m", "m/pairs.csv"),
        ("export m/csv -o m", "m/csv"),
        ("export data -o data/saved", "data/saved/demo00.csv"),
        ("replay tgt --predictor m/weights.png -o link/weights.png", "m/weights.png"),
    ],
)
def test_an_output_that_holds_an_input_is_refused(here, cli, command, named):
    before = snapshot()
    code, printed = cli(*command.split())
    assert code == 2 and f"Error: {named}: is read by this run" in printed and snapshot() == before


def test_a_second_command_in_a_maps_folder_keeps_the_map(here, cli):
    assert cli("map", "src", "tgt", "-o", "out", "--no-export", "--n-basis", 3)[0] == 0
    saved = Path("out/map.h5").read_bytes()
    for _ in range(2):
        code, printed = cli("export", "tgt/demo00.csv", "-o", "out")
        assert code == 0 and "map.h5: is kept" in printed
    assert Path("out/map.h5").read_bytes() == saved and not Path("out/pushed.h5").exists()


@pytest.mark.parametrize(("source", "problem"), [("c/results/exports/a/csv", "is read by"), ("src", "were changed")])
def test_compare_looks_before_it_begins(here, cli, source, problem):
    Path("c/.robofot").mkdir(parents=True), Path("c/.robofot/comparison").touch()
    robofot.save(arm_motions("sawyer", 2), "c/results/exports/a/csv", "csv")
    Path("c/results/exports/a/csv/demo00.csv").write_text("mine")
    before = snapshot()
    code, printed = cli("compare", source, "tgt", "-o", "c")
    assert code == 2 and problem in printed and snapshot() == before


@pytest.fixture
def study(project, folders):
    for name, path in zip("ab", folders, strict=True):
        (project / f"datasets/{name}.yaml").write_text(f"path: {path}")
    edit(project / "params.yaml", pairs=[{"source": "a", "target": "b"}])
    return project


@pytest.mark.parametrize(
    ("path", "stage"),
    [("datasets/simulated/mine", "simulate"), ("links", "check"), ("datasets", "load")],
)
def test_a_card_that_leads_into_a_stages_output_is_refused(study, folders, cli, path, stage):
    shutil.copytree(folders[0], "datasets/simulated/mine")
    Path("datasets/simulated/mine", MANIFEST).unlink()
    Path("links").mkdir(), Path("links/mine").symlink_to("../datasets/simulated/mine")
    (study / "datasets/a.yaml").write_text(f"path: {path}")
    code, printed = cli("stage", stage)
    assert code == 2 and "writing datasets/simulated would replace it. Copy it" in printed
    assert len(robofot.load("links")) == 12


def test_a_card_may_read_synthetic_demonstrations_that_are_still_generated(study, cli):
    Path("datasets/simulated/pour-left").mkdir(parents=True)
    edit(study / "params.yaml", pairs=[{"source": "a", "target": "pour-left"}])
    (study / "datasets/a.yaml").write_text("path: datasets/simulated/pour-left")
    assert cli("stage", "check")[0] == 0


def test_a_stage_keeps_edits_and_replaces_a_folder_of_release_0_1(study, cli):
    assert cli("stage", "load")[0] == cli("stage", "split")[0] == 0
    (study / "datasets/splits/b.json").write_text("mine")
    code, printed = cli("stage", "split")
    assert code == 2 and "changed since robofot wrote them (b.json)" in printed
    (study / "datasets/splits" / MANIFEST).unlink()
    assert cli("stage", "split")[0] == 0


def test_init_refuses_a_folder_whose_files_the_stages_would_replace(tmp_path, cli):
    (tmp_path / "datasets/prepared").mkdir(parents=True)
    (tmp_path / "datasets/prepared/mine.csv").touch()
    code, printed = cli("init", tmp_path)
    assert code == 2 and "datasets/prepared" in printed and not (tmp_path / "dvc.yaml").exists()


def test_the_guards_know_every_output_in_dvc_yaml():
    stages = yaml.safe_load((ROOT / "dvc.yaml").read_text())["stages"]
    del stages["check"]
    outs = {
        name: [next(iter(out)) for out in it.get("outs", []) + it.get("metrics", [])] for name, it in stages.items()
    }
    assert sorted(OUTPUTS) == sorted(out for names in outs.values() for out in names)
    assert all(folder in outs[stage] for stage, folder in OUTPUT_FOLDERS.items())
