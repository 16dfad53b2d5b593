import json
import re
import shutil
import sys
from dataclasses import replace

import numpy as np
import pytest
from helpers import RIGHT_ARM, arm_motions, shell
from motions import picks
from PIL import Image

import robofot


def test_help_imports_nothing_heavy():
    code = (
        "import sys, robofot.cli; robofot.cli.build_parser(); print({'numpy', 'pydantic', 'rich'} & set(sys.modules))"
    )
    assert shell(sys.executable, "-c", code) == "set()\n"
    assert "compare" in shell("robofot", "--help")


def test_every_public_name_resolves():
    assert all(callable(getattr(robofot, name)) for name in robofot.__all__)


def test_inspect_writes_a_plot_and_a_card_that_reads_the_same(cli, folders, tmp_path):
    card, plot = tmp_path / "datasets/mine.yaml", tmp_path / "plot.png"
    code, printed = cli("inspect", folders[1], "--joints", "1-7", "--trim", "--card", card, "--plot", plot)
    assert code == 0 and "8 recording(s), read as csv" in printed and "Robot: baxter" in printed
    assert Image.open(plot).width > 1000
    assert printed.startswith(cli("inspect", card)[1])
    assert "exists already" in cli("inspect", folders[1], "--card", card)[1]


def test_map_saves_the_map_its_plots_and_playable_exports(cli, folders, tmp_path):
    out, formats = tmp_path / "out", ["--export=csv", "--export=lerobot", "--export=robomimic"]
    code, printed = cli("map", *folders, "-o", out, "--n-basis", 8, "--set", "eta=1e-3", *formats)
    assert code == 0 and "Kept 12 of 12" in printed
    fot = robofot.FOT.load(out / "map.h5")
    assert (fot.n_basis, fot.eta) == (8, 1e-3)
    np.testing.assert_array_equal(robofot.load(out)[0].positions, fot.transform(robofot.load(folders[0]))[0].positions)
    exported = [robofot.load(out / name)[3] for name in ("csv", "lerobot", "demo.hdf5")]
    assert all(c.joints == tuple(RIGHT_ARM) and np.array_equal(c.positions, exported[0].positions) for c in exported)
    assert (out / "report.html").read_text().count("data:image/") == 4


def test_motion_fot_says_what_it_learnt_and_exports_only_what_is_in_reach(cli, tmp_path):
    far = replace(picks("sawyer", 1, far=0.42)[0], name="far")
    robofot.save([*picks("sawyer", 5), far], tmp_path / "source.h5")
    robofot.save(picks("panda", 3), tmp_path / "target.h5")
    options = "--pairs", "names", "--set", "tool_offset=[0, 0, 0]", "--robot", "panda", "-o", (out := tmp_path / "out")
    code, printed = cli("map", tmp_path / "source.h5", tmp_path / "target.h5", *options)
    assert code == 0 and "Used 3 known pair(s)" in printed and "out of the target's reach (far)" in printed
    assert all("panda_hand_tcp x ← " in text for text in (printed, (out / "report.html").read_text()))
    assert robofot.load_map(out / "map.h5").target_robot == "panda" and Image.open(out / "hands.png").width > 500
    assert (len(robofot.load(out / "pushed.h5")), len(robofot.load(out / "csv"))) == (6, 5)


def test_augment_and_export(cli, folders, tmp_path):
    assert cli("augment", folders[0], folders[0], folders[1], "-n", 3, "-o", tmp_path / "more", "--no-export")[0] == 0
    assert "Kept 3 of 3" in cli("export", tmp_path / "more", "-o", tmp_path / "playable")[1]
    assert len(robofot.load(tmp_path / "playable/csv")) == 3


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (["--target-joints", "right_s9"], "Did you mean 'right_s"),
        (["--method", "gpto"], "Did you mean 'gpot'"),
        (["--pairs", "names", "--method", "fot"], "--pairs needs --method motion-fot"),
        (["--pairs", "absent.csv"], "absent.csv: cannot be read"),
        (["--set", "epsilon"], "KEY=VALUE"),
        (["--robot", "panda"], "is one of panda's"),
        (["--units", "grad"], "Choose from: rad, deg"),
    ],
)
def test_a_mistake_is_one_message_and_writes_nothing(cli, folders, tmp_path, extra, message):
    code, printed = cli("map", *folders, "-o", tmp_path / "out", *extra)
    assert code == 2 and message in printed and printed.count("\n") == 1
    assert not list(tmp_path.iterdir())


def test_compare_judges_each_source_and_keeps_names_as_text(cli, folders, tmp_path, blank_pictures):
    joints = ["<script>alert(1)</script>", "=HYPERLINK(1)", "$\\frac$"]
    target = [replace(c, positions=c.positions[:, :3], joints=joints) for c in arm_motions("baxter", 4, seed=1)]
    robofot.save(target, tmp_path / "-target.h5")
    other = shutil.copytree(folders[0], tmp_path / "other")
    card = tmp_path / "small.yaml"
    card.write_text("predictor: auto\ntransfers: [target, noise, augment]\nsettings: {folds: 2, curves: 10, hidden: 8}")
    options = "--predictors", f"lstm,{card}", "--effort", 0.01, "--seeds", 3, "--clock-rate", 15, "--workers", 1
    code, printed = cli("compare", folders[0], other, tmp_path / "-target.h5", "-o", tmp_path / "out", *options)
    assert code == 0 and "the raw source is not tried" in printed and "Did the source help?" in printed, printed
    assert re.search(r"\| other → target .*\| (helped|hurt|unclear): [-+][\d.]+% \([-+][\d.]+% to", printed)
    early, late = printed.split("The other predictors and the report follow.")
    assert early.index("A first answer") < early.index("other → target: The source") < early.index("Did augmentation")
    answers = early[early.index("Did augmentation") :].strip().splitlines()
    assert all(line in (tmp_path / "out/results/table.md").read_text() for line in answers)
    assert "Answer: judged by small over 3 splits, the source" in late and "robofot ui" not in late
    page = (tmp_path / "out/results/report.html").read_text()
    assert "<script" not in page and "&lt;script&gt;alert(1)" in page and not re.search(r'(src|href)="(?!data:)', page)
    assert (
        page.index("Did augmentation help?")
        < page.index("Did the source")
        < page.index("<img")
        < page.index("<details")
    )
    splits = json.loads((tmp_path / "out/datasets/splits/target.json").read_text())
    assert [(len(part["train"]), len(part["test"])) for part in splits] == [(3, 1)] * 3


def test_noise_as_the_source_is_not_said_to_help(cli, folders, tmp_path):
    walks = np.random.default_rng(0).normal(size=(12, 50, 7))
    robofot.save(
        [robofot.Trajectory(f"n{i}", np.arange(50) / 20, x) for i, x in enumerate(walks)], tmp_path / "noise.h5"
    )
    card = tmp_path / "small.yaml"
    card.write_text("predictor: lstm\ntransfers: [target, fot, noise, augment]\nsettings: {steps: 40, hidden: 16}")
    options = "--predictors", card, "--no-replay", "--workers", 1, "--method", "gpot", "--length", 40
    code, printed = cli("compare", tmp_path / "noise.h5", folders[1], "-o", tmp_path / "out", *options)
    (verdict,) = json.loads((tmp_path / "out/results/verdicts.json").read_text())
    assert code == 0 and verdict["source"] != "helped" and len(verdict["source_interval"]) == 2
    metrics = json.loads((tmp_path / "out/results/metrics.json").read_text())
    assert verdict["source_gain"] == pytest.approx(1 - metrics["mse"]["small/augment"] / metrics["mse"]["small/noise"])
    page = re.sub(r'src="[^"]*"', "", (tmp_path / "out/results/report.html").read_text())
    assert (
        all("gpot" in text and not re.search(r"\bfot\b", text) for text in (printed, page)) and "coupling" not in page
    )
    assert metrics["map"] == "gpot" and "small/fot" in metrics["mse"]


def test_compare_refuses_a_leak_and_a_foreign_folder(cli, folders, tmp_path):
    assert "test recordings would reach training" in cli("compare", folders[1], folders[1], "-o", tmp_path / "out")[1]
    assert "other things" in cli("compare", *folders, "-o", tmp_path)[1]


def test_the_studies_command_writes_and_logs(cli, tmp_path, monkeypatch):
    from mlflow import MlflowClient

    monkeypatch.chdir(tmp_path)
    code, printed = cli("studies", "basis-size", "bases", "penalties", "swiss-roll", "--seeds", 1)
    assert code == 0 and printed.count("simulated") == 4
    assert len(list((tmp_path / "results/studies").glob("*.png"))) == 4
    client = MlflowClient(f"sqlite:///{tmp_path}/mlflow.db")
    runs = client.search_runs([client.get_experiment_by_name("robofot studies").experiment_id])
    metrics = next(run.data.metrics for run in runs if run.data.params["study"] == "swiss-roll")
    assert metrics["distance_to_the_target_1"] < 0.1 * metrics["distance_to_the_target_0"]
