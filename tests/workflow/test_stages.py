"""What is fitted is what is applied, trained on, judged, exported and replayed."""

import json
import shutil

import numpy as np
import pytest
import yaml
from helpers import PENDULUM, ROOT, edit, stretched, without_drawing

import robofot
from robofot.sim import replay as rendering
from robofot.workflow.project import Plan
from robofot.workflow.stages import STAGES, run_stage, stages_between
from robofot.workflow.store import read_folds


@pytest.fixture
def study(project, folders):
    for name, path in zip("ab", folders, strict=True):
        (project / f"datasets/{name}.yaml").write_text(f"path: {path}")
    sizes = {"push": {"count": 10}, "export": {"count": 3}, "profile": "smoke"}
    edit(project / "params.yaml", pairs=[{"source": "a", "target": "b"}], train={"predictors": ["linear"]}, **sizes)
    return project


def run(project, *stages):
    for stage in stages:
        run_stage(stage, Plan.of_project(project))


def test_the_mapped_source_is_the_fitted_maps_and_follows_its_settings(study, folders):
    found = []
    for size in (20, 3):
        edit(study / "params.yaml", map={"method": "fot", "settings": {"n_basis": size}})
        run(study, *stages_between("load", "push"))
        found.append(stretched(robofot.load(study / "datasets/pushed/a--b/seed0.h5")))
        fitted = robofot.load_map(study / "models/maps/a--b/seed0.h5")
        np.testing.assert_array_equal(found[-1], stretched(fitted.transform(robofot.load(folders[0]))))
    assert np.abs(found[0] - found[1]).max() > 0.01


def test_the_replay_shows_a_source_motion_and_its_own_exported_image(study, folders, monkeypatch):
    shown = []
    monkeypatch.setattr(rendering, "replay", lambda panels, *_: shown.extend(panels))
    run(study, *stages_between("load", "push"), "export", "replay")
    source, pushed, target = (panel.trajectory for panel in shown)
    np.testing.assert_array_equal(source.positions, robofot.load(folders[0] / f"{pushed.name}.csv")[0].positions)
    exported = robofot.load(study / f"results/exports/a--b/csv/{pushed.name}.csv")[0]
    np.testing.assert_array_equal(pushed.positions, exported.positions)
    np.testing.assert_array_equal(target.positions, robofot.load(folders[1] / f"{target.name}.csv")[0].positions)


def test_irrelevant_recordings_are_neither_exported_nor_trained_on(study, monkeypatch):
    monkeypatch.setattr(robofot.MotionFOT, "_is_irrelevant", lambda _, some: np.arange(len(some)) >= 2)
    edit(study / "params.yaml", train={"predictors": ["lstm/fot"], "length": 30})
    with without_drawing():
        run(study, *stages_between("load", "vary"), "export")
    assert {curve.name for curve in robofot.load(study / "results/exports/a--b/csv")} <= {"demo00", "demo01"}
    assert (
        "Left out 10 as irrelevant to the target's task: demo02" in (study / "results/exports/summary.txt").read_text()
    )
    folds = read_folds(study / "datasets/varied/a--b/folds-fot-networks-seed0.h5", 0)
    assert len(folds.final.generated[0]) == 2


def test_augments_curves_are_exported_on_request_even_without_the_vary_stage(study):
    edit(study / "params.yaml", push={"method": "augment"})
    run(study, *stages_between("load", "push"), "export")
    assert all(curve.name.startswith("augmented") for curve in robofot.load(study / "results/exports/a--b/csv"))


def test_editing_a_urdf_reruns_all_that_reads_it(study):
    from robofot.workflow.jobs import plan_jobs

    time = np.linspace(0, 2, 40)
    swings = [robofot.Trajectory(f"s{k}", time, np.sin(time * (1 + k / 7))[:, None], ["swing"]) for k in range(7)]
    robofot.save(swings, study / "swings.h5")
    (study / "datasets/b.yaml").write_text("path: swings.h5\nrobot: pendulum.urdf")
    seen = []
    for torque in (25, 15):
        (study / "pendulum.urdf").write_text(PENDULUM.format(torque))
        run(study, "check", "load", "split")
        inputs = {path.stem: json.loads(path.read_text()) for path in (study / ".robofot/inputs").iterdir()}
        seen.append(inputs | {"job": plan_jobs(Plan.of_project(study))[0].key})
    unaffected = {"simulate", "split", "push", "evaluate", "rollout", "report"}
    assert {name for name in seen[0] if seen[0][name] != seen[1][name]} == set(seen[0]) - unaffected


@pytest.mark.parametrize(
    "change", [{"settings": {"trust": 1, "base_offset": [0.1, -0.1, 0]}}, {"method": "gpot", "settings": {}}]
)
def test_the_maps_settings_change_the_verdict_on_the_source_and_nothing_else(study, change):
    edit(study / "params.yaml", train={"predictors": ["auto/target", "auto/noise", "auto/augment"], "length": 30})
    edit(study / "models/auto.yaml", settings={"folds": 2, "curves": 10, "hidden": 8})
    errors = []
    for settings in ({"settings": {"trust": 1}}, change):
        edit(study / "params.yaml", map=settings, sweep={"workers": 1})
        with without_drawing():
            run(study, *stages_between("load", "evaluate"))
        errors.append(json.loads((study / "results/verdicts.json").read_text())[0]["mse"])
    assert [errors[0][name] == errors[1][name] for name in ("target", "noise", "augment")] == [True, True, False]


def test_vary_does_not_use_a_map_that_was_fitted_with_other_settings(study):
    edit(study / "params.yaml", train={"predictors": ["lstm/augment"], "length": 30})
    path, found = study / "datasets/varied/a--b/folds-augment-networks-seed0.h5", []
    for trust, first in ((0.2, "load"), (1, "vary"), (1, "map")):
        edit(study / "params.yaml", map={"settings": {"trust": trust}})
        with without_drawing():
            run(study, *stages_between(first, "vary"))
        found.append(path.read_bytes())
    assert found[0] != found[1] == found[2]


def test_each_stage_gives_the_same_from_only_what_dvc_yaml_says_it_reads(project, tmp_path, monkeypatch):
    def paths(entries):
        return [entry if isinstance(entry, str) else next(iter(entry)) for entry in entries]

    def contents(root, names):
        files = [path for name in names for path in (root / name, *(root / name).rglob("*")) if path.is_file()]
        timed = ("runs.json", ".robofot-files")
        return {path.relative_to(root): path.name in timed or path.read_bytes() for path in files}

    predictors = ["lstm/augment", "paper-lstm/fot", "paper-tl/fot"]
    sizes = {"push": {"count": 5}, "export": {"count": 1}, "replay": {"frames": 2}, "sweep": {"workers": 1}}
    pairs = [{"source": "bins-bread", "target": "bins-bread-baxter"}]
    edit(
        project / "params.yaml",
        pairs=pairs,
        profile="smoke",
        split={"train": 2},
        rollout={"placements": 1, "time_limit": 0.05, "settings": {"steps": 20, "hidden": 16}},
        train={"predictors": predictors},
        **sizes,
    )
    for name in pairs[0].values():
        edit(project / f"datasets/{name}.yaml", simulate={"count": 3})
    stages = yaml.safe_load((ROOT / "dvc.yaml").read_text())["stages"]
    assert list(stages) == list(STAGES)
    bare = shutil.copytree(project, tmp_path / "bare")
    with without_drawing():
        run(project, *stages_between("check", "report"))
        for name in stages_between("load", "report"):
            alone = shutil.copytree(bare, tmp_path / name)
            reads, writes = stages[name]["deps"], paths(stages[name]["outs"] + stages[name].get("metrics", []))
            for path in reads:
                (alone / path).parent.mkdir(parents=True, exist_ok=True)
                (shutil.copytree if (project / path).is_dir() else shutil.copy)(project / path, alone / path)
            monkeypatch.chdir(alone)
            run(alone, name)
            assert contents(alone, writes) == contents(project, writes), name
            assert (alone / "datasets/varied").exists() == ("datasets/varied" in reads + writes), name


def test_a_grid_is_chosen_by_one_setting_or_by_the_environment(project, monkeypatch):
    def chosen():
        plan = Plan.of_project(project)
        return [pair.folder for pair in plan.pairs], list(dict.fromkeys(f"{card}/{it}" for card, it, _ in plan.rows))

    pairs, methods = chosen()
    assert pairs == ["bins-bread--pour-left", "bins-bread--bins-bread-baxter"] and len(methods) == 15
    assert "auto/augment" in methods  # whose weights the manual exports
    edit(project / "params.yaml", grid="full")
    released = json.loads((ROOT / "tests/released/8c99843/keys.json").read_text())
    assert (sorted(chosen()[0]), chosen()[1]) == (sorted(released["mse_by_pair"]), released["mse"])
    monkeypatch.setenv("ROBOFOT_GRID", "paper")
    assert len(chosen()[0]) == 4 and chosen()[1][3:] == [it for it in released["mse"] if it.startswith("paper-")]
    monkeypatch.setenv("ROBOFOT_GRID", "papre")
    with pytest.raises(robofot.RobofotError, match=r"ROBOFOT_GRID: unknown grid 'papre'. Did you mean 'paper'"):
        chosen()


def test_a_transfer_that_a_predictor_does_not_take_is_named(project):
    edit(project / "params.yaml", train={"predictors": ["auto/pooled"]})
    with pytest.raises(robofot.RobofotError, match="auto/pooled: transfers: auto takes each of target, fot"):
        Plan.of_project(project)
