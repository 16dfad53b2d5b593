"""The rollout stage: what each policy learns from, what is said of it, and when it is skipped or run again."""

import json
import sqlite3
from contextlib import closing
from dataclasses import replace
from itertools import permutations, product

import numpy as np
import pytest
from helpers import edit, without_drawing
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import robofot
from robofot.sim import replay as rendering
from robofot.sim import rollout as simulation
from robofot.workflow.project import Plan
from robofot.workflow.report.policies import Concordance, PolicyResult, Rollouts
from robofot.workflow.stages import run_stage, stages_between

PAIR = "bins-bread--bins-bread-baxter"


def run(project, *stages):
    with without_drawing():
        for stage in stages:
            run_stage(stage, Plan.of_project(project))


def read(path):
    return json.loads(path.read_text())


@pytest.fixture
def study(project):
    edit(
        project / "params.yaml",
        pairs=[{"source": "bins-bread", "target": "bins-bread-baxter"}],
        profile="smoke",
        split={"train": 3},
        push={"count": 4},
        train={"predictors": ["hold-last"]},
        export={"count": 0},
        sweep={"workers": 1},
        rollout={"placements": 3, "time_limit": 0.05, "settings": {"steps": 40, "hidden": 16}},
    )
    for name in PAIR.split("--"):
        edit(project / f"datasets/{name}.yaml", simulate={"count": 4})
    return project


def test_policies_get_one_budget_and_the_same_placements_and_are_reported_everywhere(study, cli, monkeypatch):
    edit(study / "params.yaml", rollout={"backbones": ["mlp", "lstm"]})
    run(study, *stages_between("check", "export"))
    learnt, met, shown = [], [], []
    fit, roll_out = robofot.Policy._fit_motions, simulation.roll_out

    def fit_motions(policy, demonstrations, motions):
        learnt.append(([it.name for it in demonstrations.trajectories], list(motions)))
        return fit(policy, demonstrations, motions)

    def credited(setup, policy, interface, placement, seconds):
        """Two steps of training do no task, so each policy is credited with its first few placements."""
        number, index = divmod(len(met), 3)
        met.append(placement.object_pose)
        rollout = roll_out(setup, policy, interface, placement, seconds)
        return replace(rollout, fault=None) if index < (1, 2, 3, 0, 1, 2)[number] else rollout

    monkeypatch.setattr(robofot.Policy, "_fit_motions", fit_motions)
    monkeypatch.setattr(simulation, "roll_out", credited)
    monkeypatch.setattr(rendering, "replay", lambda panels, *_: shown.extend(panels))
    run_stage("rollout", Plan.of_project(study))
    run(study, "report", "track")

    split = read(study / "datasets/splits/bins-bread-baxter.json")[0]
    assert all(names == split["train"] for names, _ in learnt)
    assert [len(motions) for _, motions in learnt] == [0, 4, 8] * 2
    stored = robofot.load(study / f"datasets/varied/{PAIR}/demonstrations-seed0.h5")
    np.testing.assert_array_equal(learnt[2][1][-1].positions, stored[-1].positions)
    assert np.ptp(np.reshape(met, (6, 3, 7)), axis=0).max() == 0 < np.ptp(met[:3], axis=0)[0]
    for panel in shown:  # the second placement is the first that the policy from the demonstrations fails
        np.testing.assert_allclose(panel.playback.objects.positions[0, 0], met[1][:3])
    assert [panel.title for panel in shown] == ["policy from 3 demonstrations", "policy with the source"]

    metrics = read(study / "results/rollouts.json")[PAIR]
    policy = robofot.Policy.load(study / f"models/policies/{PAIR}/mlp-augment.safetensors")
    test = [it for it in robofot.load(study / "datasets/prepared/bins-bread-baxter.h5") if it.name in split["test"]]
    wanted = {"success": 1, "success_95_low": 3 / (3 + 1.96**2), "success_95_high": 1}  # Wilson's, for 3 of 3
    assert metrics["mlp/augment"] == pytest.approx(wanted | {"mse": policy._forecast_error(test)}, rel=1e-3)
    assert metrics["rollouts"] == "simulated" and policy.settings.steps == 2
    assert sum(metrics["success_with_lower_mse"]["same_data"][key] for key in ("more", "less")) == 3
    for text in (cli("stage", "show")[1], (study / "results/report.html").read_text()):
        assert "bins-bread-baxter (simulated)" in text and "3 of 3 (100%)" in text and "44% to 100%" in text
        assert "Did a lower MSE go with more success?" in text
    with closing(sqlite3.connect(study / "mlflow.db")) as store:
        name = "mlp/noise · bins-bread → bins-bread-baxter · simulated"
        logged = dict(store.execute("select key, value from metrics natural join runs where name = ?", (name,)))
    assert (logged["simulated_success"], logged["mse"]) == (2 / 3, metrics["mlp/noise"]["mse"])
    assert "Logged 0 new" in cli("stage", "track")[1]


def test_a_pair_that_cannot_be_rolled_out_is_skipped_with_its_reason(study, cli, folders):
    (study / "datasets/real.yaml").write_text(f"path: {folders[1]}")
    edit(study / "datasets/pour-left.yaml", simulate={"count": 4})
    edit(study / "datasets/bins-bread-baxter.yaml", objects=False)
    edit(study / "params.yaml", pairs=[{"source": "bins-bread", "target": ["real", "pour-left", "bins-bread-baxter"]}])
    run(study, *stages_between("simulate", "split"))
    code, printed = cli("stage", "rollout")
    assert code == 0 and [line.split("since ")[1] for line in printed.splitlines()] == [
        "the target has no simulated task.",
        "the source shows another task, and rollout.other_tasks is false.",
        "the target's recordings must track just the bread.",
    ]
    assert read(study / "results/rollouts.json")[PAIR] == {"rollouts": "skipped"}


def test_only_the_rollouts_own_settings_run_it_again_and_the_full_grid_has_every_backbone(study, monkeypatch):
    def inputs(**changes):
        edit(study / "params.yaml", **changes)
        run(study, "check")
        return {path.stem: read(path) for path in (study / ".robofot/inputs").iterdir()}

    first, second = inputs(), inputs(rollout={"seed": 1})
    assert [stage for stage in first if first[stage] != second[stage]] == ["rollout"]
    assert inputs(train={"predictors": ["lstm"]})["rollout"] == second["rollout"]
    monkeypatch.setenv("ROBOFOT_GRID", "full")
    assert inputs()["rollout"]["inputs"]["params"]["backbones"] == ["mlp", "lstm", "anp", "maml"]


@pytest.mark.parametrize(
    ("change", "message"),
    [({"backbones": ["lstn"]}, "Did you mean 'lstm'?"), ({"settings": {"step": 1}}, "Did you mean 'steps'?")],
)
def test_a_mistake_in_the_rollouts_settings_is_found_before_any_stage_runs(study, cli, change, message):
    edit(study / "params.yaml", rollout=change)
    code, printed = cli("stage", "check")
    assert code == 2 and "params.yaml: rollout." in printed and message in printed


@given(st.permutations(range(6)), st.permutations(range(6)))
def test_concordance_is_kendalls_exact_test(errors, successes):
    found, exact = Concordance.of(np.array([errors]), np.array([successes])), stats.kendalltau(errors, successes)
    assert (found.less - found.more) / 15 == pytest.approx(exact.statistic)
    assert found.p == pytest.approx(exact.pvalue, abs=0.015)


def test_concordance_within_groups_ignores_what_separates_the_groups():
    errors, successes = np.array([[9, 8, 7], [3, 2, 1]]), np.array([[3, 2, 2], [30, 29, 28]])
    assert str(Concordance.of(errors.reshape(1, -1), successes.reshape(1, -1))).startswith("unclear (in 9 of 14")
    within = Concordance.of(errors, successes)
    # Of all the ways to deal out each row's errors, those that order both rows wholly, in the same direction.
    ways = list(product(permutations(range(3)), repeat=2))
    assert within[:2] == (0, 5) and within.p == pytest.approx(4 / len(ways), abs=0.01)
    assert "unknown" in str(Concordance.of(errors, np.full((2, 3), 30)))


def test_the_replays_caption_says_when_the_policy_from_the_demonstrations_never_fails():
    def caption(faults, shown):
        known = {"settings": {}, "motions": 0, "loss_curve": [], "mse": 1, "interval": (0, 1)}
        policy = PolicyResult(backbone="mlp", transfer="target", weights="", faults=faults, **known)
        return Rollouts(policies=[policy], shown=shown).replay_caption()

    assert "placement 2, the first on which it fails" in caption([None, "missed the bin"], 1)
    assert "placement 1, since it fails on none" in caption([None, None], 0)
