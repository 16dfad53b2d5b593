import json
from pathlib import Path

import numpy as np
import pytest
import yaml
from helpers import ROOT
from hypothesis import given
from hypothesis import strategies as st

import robofot
from robofot import RobofotError
from robofot.evaluate.splits import group_labels, split
from robofot.forecast.settings import PREDICTORS
from robofot.workflow.config import parse_yaml, read_dataset_card, read_predictor_card
from robofot.workflow.project import Plan
from robofot.workflow.stages import STAGES


def test_the_shipped_cards_are_valid_and_state_the_defaults():
    assert len(Plan.of_project(ROOT).pairs) == 2
    assert all(read_dataset_card(path).credit for path in (ROOT / "datasets").glob("*.yaml"))
    for name, kind in PREDICTORS.items():
        assert read_predictor_card(ROOT / "models" / f"{name}.yaml").settings == kind().model_dump()


def test_dvc_yaml_follows_the_one_list_of_stages():
    stages = yaml.safe_load((ROOT / "dvc.yaml").read_text())["stages"]
    assert [(name, stage["cmd"]) for name, stage in stages.items()] == [
        (name, f"robofot stage {name}") for name in STAGES
    ]


def test_the_default_study_can_reach_verdicts_and_the_full_grid_holds_every_released_row(monkeypatch):
    plan = Plan.of_project(ROOT)
    assert plan.judge == "auto" and ("auto", "noise", 2) in plan.rows
    monkeypatch.setenv("ROBOFOT_GRID", "full")
    plan = Plan.of_project(ROOT)
    rows = {f"{name}/{transfer}" for name, card in plan.predictors.items() for transfer in card.transfers}
    assert rows >= set(json.loads((ROOT / "tests/released/0.1/keys.json").read_text())["mse"])


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("params.yaml", "  past:", "  psat:", "train: unknown key 'psat'. Did you mean 'past'?"),
        ("params.yaml", "n_basis", "nbasis", "Did you mean 'n_basis'?"),
        ("params.yaml", "clock: stretched", "clock: second", "Did you mean 'seconds'?"),
        ("params.yaml", "profile: quick", "profile: lng", "Did you mean 'long'?"),
        ("params.yaml", "target: pour-left", "target: pour-lft", "Did you mean 'pour-left'?"),
        ("params.yaml", "train: 5", "train: five", "split.train"),
        ("params.yaml", "  past: 10", "  past: 10\n  past: 20", "the key 'past' stands twice"),
        ("params.yaml", "pairs:\n", "pairs: [\n", "line"),
        ("models/lstm.yaml", "hidden", "hiden", "Did you mean 'hidden'?"),
        ("models/auto.yaml", "[target, fot,", "[pooled,", "auto takes each of target, fot, noise, augment"),
        ("datasets/pour-left.yaml", "joints:", "joint:", "Did you mean 'joints'?"),
        ("datasets/pour-left.yaml", "count:", "robot: sawyer, count:", "on 'sawyer'. Choose from: baxter"),
        ("datasets/pour-left.yaml", "path: null", "path: nowhere", "nowhere does not exist"),
    ],
)
def test_a_mistake_names_its_file_and_the_remedy(project, cli, file, old, new, message):
    (project / file).write_text((project / file).read_text().replace(old, new))
    code, printed = cli("stage", "check")
    assert code == 2 and message in printed and file in printed and printed.count("\n") == 1


def test_yaml_reads_exponents_and_refuses_objects_and_bombs():
    assert parse_yaml("eta: 1e-3", "card") == {"eta": 0.001}
    bomb = "a0: &a0 [1]\n" + "\n".join(f"a{i + 1}: &a{i + 1} [{f'*a{i}, ' * 9}]" for i in range(9))
    for text in ("!!python/object/apply:os.getcwd []", bomb):
        with pytest.raises(RobofotError, match="card"):
            parse_yaml(text, "card")


@given(st.integers(0, 1000), st.integers(1, 6))
def test_splits_keep_groups_whole(seed, train):
    names = [f"arm{size}_{kind}" for size in (65, 70, 75, 80) for kind in ("play", "teach")]
    labels = group_labels(names, r"arm\d+")
    chosen = split(labels, train, seed)
    assert sorted(chosen.train + chosen.test) == list(range(8)) and train <= len(chosen.train) <= train + 1
    assert {labels[index] for index in chosen.train}.isdisjoint(labels[index] for index in chosen.test)


def test_splits_follow_the_protocol_and_refuse_too_few():
    order, chosen = np.random.default_rng(3).permutation(31).tolist(), split(list(map(str, range(31))), 5, 3, 18)
    assert (chosen.train, chosen.test) == (order[:5], order[18:])
    with pytest.raises(RobofotError, match="too few demonstrations: 5"):
        split(list("abcde"), 5, 0)


def test_a_project_for_ones_own_data_has_only_that_and_is_ready_to_run(tmp_path, folders, cli, monkeypatch):
    robofot.save(robofot.load(folders[1])[:5], tmp_path / "my: five", "lerobot-v3")
    monkeypatch.chdir(tmp_path)
    code, printed = cli("init", "study", "--source", folders[0], "--target", "my: five", "--trim")
    assert code == 0, printed
    monkeypatch.chdir("study")
    assert sorted(it.name for it in Path("datasets").iterdir()) == ["my_five.yaml", "source.yaml"]
    plan = Plan.of_project(Path())
    assert (plan.pairs, plan.params.split.train, plan.params.export.formats) == (
        [("source", "my_five")],
        4,
        ["lerobot-v3"],
    )
    assert plan.datasets["source"].trim and "dvc repro" in Path("README.md").read_text()
    assert [cli("stage", name)[0] for name in ("check", "simulate", "load", "split")] == [0] * 4


def test_init_keeps_a_readme_and_writes_nothing_for_bad_data(tmp_path, folders, cli):
    assert "both --source and --target" in cli("init", tmp_path / "a", "--target", folders[1])[1]
    assert cli("init", tmp_path / "a", "--source", tmp_path / "absent", "--target", folders[1])[0] == 2
    assert not (tmp_path / "a").exists()
    (tmp_path / "README.md").write_text("Mine")
    assert cli("init", tmp_path)[0] == 0 and (tmp_path / "README.md").read_text() == "Mine"
