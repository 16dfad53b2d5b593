"""What is fitted is what is pushed, trained on, exported and replayed."""

import json

import numpy as np
import pytest
from helpers import PENDULUM, edit, stretched

import robofot
from robofot.sim import replay as rendering
from robofot.workflow.project import Plan
from robofot.workflow.stages import run_stage, stages_between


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


def test_the_pushes_are_the_fitted_maps_and_follow_its_settings(study, folders):
    pushes = []
    for size in (20, 3):
        edit(study / "params.yaml", map={"method": "fot", "settings": {"n_basis": size}})
        run(study, *stages_between("load", "push"))
        pushes.append(stretched(robofot.load(study / "datasets/pushed/a--b/seed0.h5")))
        fitted = robofot.load_map(study / "models/maps/a--b/seed0.h5")
        np.testing.assert_array_equal(pushes[-1], stretched(fitted.transform(robofot.load(folders[0]))))
    assert np.abs(pushes[0] - pushes[1]).max() > 0.01


def test_the_replay_shows_a_source_motion_and_its_own_exported_push(study, folders, monkeypatch):
    shown = []
    monkeypatch.setattr(rendering, "replay", lambda panels, *_: shown.extend(panels))
    run(study, *stages_between("load", "push"), "export", "replay")
    source, pushed, target = (panel.curve for panel in shown)
    np.testing.assert_array_equal(source.positions, robofot.load(folders[0] / f"{pushed.name}.csv")[0].positions)
    exported = robofot.load(study / f"results/exports/a--b/csv/{pushed.name}.csv")[0]
    np.testing.assert_array_equal(pushed.positions, exported.positions)
    np.testing.assert_array_equal(target.positions, robofot.load(folders[1] / f"{target.name}.csv")[0].positions)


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
    assert {name for name in seen[0] if seen[0][name] != seen[1][name]} == set(seen[0]) - {"simulate", "split"}
