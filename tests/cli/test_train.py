import json
import re
import shlex
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from cells import Cell
from helpers import RIGHT_ARM, arm_motions, without_drawing

import robofot
from robofot.cli.usage import usage

QUICK = "--predictor", "lstm", "--set", "steps=4", "--set", "hidden=8"


def run_as_printed(printed):
    """The names that the printed program defines."""
    names = {}
    exec(re.search(r"To use it in Python:\n\n((?:(?!Training |Notice: ).*\n)+)", printed)[1], names)
    return names


def table_row(printed, name):
    return [cell.strip() for cell in re.search(rf"^\| {name} .*", printed, re.MULTILINE)[0].split("|")[2:-1]]


def test_a_predictor_learns_from_every_demonstration_and_its_lines_run(cli, folders, tmp_path):
    file = tmp_path / "it's new/model.safetensors"
    code, printed = cli("train", folders[1], "-o", file, "--predictor", "linear", "--clock-rate", 20, "--folds", 99)
    assert code == 0 and "8 demonstration(s)" in printed and "over 8 folds" in printed and "does not control" in printed
    names, demonstrations = run_as_printed(printed), robofot.load(folders[1])
    assert names["future"].shape == (1, 10, 7) and names["model"].joints_ == tuple(RIGHT_ARM)

    def error(model, recording):
        past, future = model.windows([recording])
        return 1e3 * np.mean((model.predict(past) - future) ** 2)

    def linear(training):
        return robofot.Forecaster("linear", rate=20).fit(training)

    assert error(names["model"], demonstrations[0]) == pytest.approx(error(linear(demonstrations), demonstrations[0]))
    left_out = [error(linear([it for it in demonstrations if it is not out]), out) for out in demonstrations]
    mean, worst, _ = table_row(printed, "linear/target")
    assert [float(mean), float(worst)] == pytest.approx([np.mean(left_out), max(left_out)], rel=0.01)
    held = [
        [np.mean((x[t + 1 : t + 11] - x[t]) ** 2) for t in range(9, len(x) - 10)]
        for x in (it.positions for it in demonstrations)
    ]
    mean, _, wins = table_row(printed, "hold-last")
    assert float(mean) == pytest.approx(1e3 * np.mean(list(map(np.mean, held))), rel=0.01) and wins == "8 of 8"


def test_an_onnx_file_is_written_and_its_lines_run_whatever_the_joints_are_called(cli, tmp_path):
    joints = ["a'\nraise SystemExit", 'b"\\']
    target = [replace(it, positions=it.positions[:, :2], joints=joints) for it in arm_motions("baxter", 1)]
    robofot.save(target, tmp_path / "one.h5")
    code, printed = cli("train", tmp_path / "one.h5", "-o", tmp_path / "model.ONNX", "--predictor", "linear")
    assert code == 0 and "with one demonstration" in printed and "Cross-validated" not in printed
    names = run_as_printed(printed)
    assert "robofot" not in names
    np.testing.assert_allclose(names["future"], names["past"], atol=1e-5)  # at rest, it stays at rest


def test_a_file_of_the_users_is_kept_and_cross_validation_can_be_skipped(cli, folders, tmp_path):
    (file := tmp_path / "model").write_text("mine")
    for _ in range(2):
        code, printed = cli("train", folders[1], "-o", file, "--folds", 0, *QUICK)
        assert code == 0 and "not measured" in printed and "lstm/noise" in printed
    assert [path.read_text() for path in tmp_path.glob("*.bak")] == ["mine"]
    model = robofot.Forecaster.load(file)
    assert (model.settings.hidden, model.length, model.rate) == (8, None, 16)  # two windows in the median 2.5 s


def test_copies_are_held_out_together(cli, tmp_path):
    first, second = arm_motions("baxter", 2)
    robofot.save([first, second, replace(first, name="again")], tmp_path / "target.h5")
    printed = cli("train", tmp_path / "target.h5", "-o", tmp_path / "model", "--predictor", "linear")[1]
    assert "over 2 folds" in printed and "held out together" in printed


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("--predictor lsmt", "Did you mean 'lstm'"),
        ("--predictor lstm/augment", "needs a source"),
        ("--predictor auto/pooled --source SOURCE", "auto takes each of"),
        ("--predictor lstm/source --source SOURCE --source-joints 1-3", "has 3 joints and the target 7"),
        ("--set hiden=3", "Did you mean 'hidden'"),
        ("--set hidden", "KEY=VALUE"),
        ("--method gpto", "Did you mean 'gpot'"),
        ("--policy --predictor auto", "Choose from: mlp, lstm, anp, maml"),
        ("--policy --set seed=3", "Unknown setting of a policy"),
        ("--policy --set generated=-1", "generated must be"),
        ("--policy --future 5", "--future is for a predictor"),
        ("--folds 1", "2 or more"),
        ("--length 12", "shorter than past + future"),
        ("--clock-rate 2", "that one window needs"),
        ("--groups nothing", "does not match"),
        ("--robot panda", "is one of panda's"),
        ("--source-robot sawyer", "but no source"),
        ("--source TARGET", "held-out recordings would reach training"),
        ("--source absent", "absent"),
        ("-o .", "is not a file"),
        ("-o TARGET/demo00.csv", "is read by this run"),
        ("-o TARGET/demo00.csv/model", "cannot be written"),
        (f"-o {'x' * 300}", "cannot be written"),
    ],
    ids=lambda it: it[:30],
)
def test_a_mistake_is_one_message_before_any_training(cli, folders, tmp_path, monkeypatch, extra, message):
    monkeypatch.chdir(tmp_path)
    words = [word.replace("SOURCE", str(folders[0])).replace("TARGET", str(folders[1])) for word in extra.split()]
    code, printed = cli("train", folders[1], "-o", "model.safetensors", *words)
    assert code == 2 and message in printed and "Training " not in printed, printed
    assert not list(tmp_path.iterdir())


def test_compare_ends_with_a_command_that_runs_and_train_gives_its_rows(cli, folders, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source, target = shutil.copytree(folders[0], "it's $HOME"), shutil.copytree(folders[1], "-my target")
    Path("my net.yaml").write_text("predictor: lstm\ntransfers: [augment, fot]\nsettings: {hidden: 8}")
    rows = {"my net.yaml/augment": "my_net-augment", "my net.yaml/fot": "my_net-fot"}
    rows |= {row: row.replace("/", "-") for row in ("tl/source", "paper-lstm/fot", "paper-maml/fot")}
    shared = ["--effort", "0.01", "--method", "mean-scale", "--past", "4", "--future", "3", "--length", "20"]
    shared += ["--source-joints", "right_j*", "--unwrap", "--groups", r"demo\d+"]
    study = "--predictors", ",".join(rows), "--seeds", 1, "--no-replay", "--workers", 1
    with without_drawing():
        code, printed = cli("compare", source, f"./{target}", *study, *shared)
    assert code == 0 and "Recommended: my_net/augment. It is the default." in printed, printed
    assert "my_net/augment. It is the default." in Path("comparison/results/report.html").read_text()

    (line,) = re.findall(r"^robofot train .*", printed, re.MULTILINE)
    words = shlex.split(line)
    assert set(shared) <= set(words) and words[2:5] == [f"./{target}", "--source", source]
    code, printed = cli(*words[1:], "--folds", 2)
    assert code == 0 and "8 demonstration(s) of my_target and 12 recording(s)" in printed, printed
    assert run_as_printed(printed)["future"].shape == (1, 3, 7)

    (split,) = json.loads(Path("comparison/datasets/splits/my_target.json").read_text())
    by_name = {it.name: it for it in robofot.load(target)}
    in_order = [replace(by_name[name], name=f"{place} {name}") for place, name in enumerate(split["train"])]
    robofot.save(in_order, "five.h5")
    for row, stem in rows.items():
        assert cli("train", "five.h5", "--source", source, "--predictor", row, *shared, "--folds=0", "-o", stem)[0] == 0
        (weights,) = Path("comparison/models/trained").glob(f"*/{stem}-seed0.safetensors")
        ours, theirs = robofot.Forecaster.load(stem), robofot.Forecaster.load(weights)
        past, _ = ours.windows([by_name[split["test"][0]]])
        np.testing.assert_allclose(ours.predict(past), theirs.predict(past), atol=2e-5, err_msg=row)


def test_a_policy_is_trained_scored_and_exported_and_its_lines_run(cli, tmp_path):
    target, file = Cell("panda").record(2), tmp_path / "policy.safetensors"
    robofot.save(target, tmp_path / "target.h5")
    robofot.save(Cell("sawyer").record(3, seed=1), tmp_path / "source.h5")
    options = "--policy", "--set", "generated=2", "--set", "hidden=8", "--effort", 0.002
    code, printed = cli("train", tmp_path / "target.h5", "--source", tmp_path / "source.h5", *options, "-o", file)
    text = " ".join(printed.split())
    assert code == 0 and "not a success rate" in text and "has run on a real robot" in text, printed
    assert "over 2 folds (simulated data)" in text and "3 recording(s) of source" in text
    names = run_as_printed(printed)
    assert names["policy"].settings.steps == round(0.002 * robofot.Policy().settings.steps)
    assert list(names["objects"]) == ["bread"] and names["gripper_command"].shape == (1,)

    series = [it.at_rate(8 / names["policy"]._horizon) for it in target]
    held = [np.mean([(x[t + 1 : t + 9] - x[t]) ** 2 for t in range(len(x) - 8)]) for x in series]
    assert float(table_row(printed, "hold-last")[0]) == pytest.approx(1e3 * np.mean(held), rel=0.01)

    code, printed = cli("onnx", file, "-o", tmp_path / "policy.onnx")
    assert code == 0 and "`objects` (bread)" in printed
    exported = {}
    exec("\n".join(usage(names["policy"], tmp_path / "policy.onnx", target[0])), exported)
    np.testing.assert_allclose(exported["command"], names["command"], atol=1e-5)


def test_the_lines_of_a_policy_with_no_gripper_and_no_objects_run(cli, folders, tmp_path):
    options = "--policy", "--set", "generated=0", "--set", "steps=2", "--folds", 0, "-o", tmp_path / "policy"
    names = run_as_printed(cli("train", folders[1], *options)[1])
    assert names["command"].shape == (7,) and not len(names["gripper_command"])
