"""Files written by released versions, from simulated curves. They must open for ever, so never write them again."""

import json

import numpy as np
import pytest
import so_arm
from helpers import ROOT, smooth_curves, switches, table

import robofot
from robofot.data.batch import Batch
from robofot.io.archive import StoredTrajectories
from robofot.workflow.project import Plan

V1, V2, V3 = (ROOT / f"tests/stored/v{version}" for version in (1, 2, 3))
POLICIES, CHECKSUMS = ROOT / "tests/stored/policy-v1", ROOT / "tests/stored/checksums"
POLICY_INPUTS = json.loads((POLICIES / "outputs.json").read_text())["mlp.safetensors"]["inputs"]
CURVES = smooth_curves(8, 2, 12)
GRIPPER = [100] * 4 + [0] * 4 + [100] * 4


def test_trajectories_and_projects():
    found = robofot.load(V1 / "trajectories.h5")
    np.testing.assert_allclose([curve.positions for curve in found], CURVES)
    assert (found[7].name, found[7].joints, found[7].duration, found[7].simulated) == (
        "demo7",
        ("hip", "knee"),
        1.1,
        True,
    )
    assert len(Plan.of_project(V1).predictors) == 10


def test_grippers_and_layouts(tmp_path):
    found = robofot.load(V2 / "trajectories.h5")
    np.testing.assert_allclose([curve.positions for curve in found], CURVES)
    robofot.save(found[:1], tmp_path / "own.csv", convention="own")
    header, rows = table(tmp_path / "own.csv")
    assert (header, rows[:, 2].tolist()) == (["time", "hip (deg)", "gripper", "knee"], GRIPPER)
    np.testing.assert_allclose(rows[:, 1], np.degrees(CURVES[0, :, 0]))
    (pushed,) = robofot.load_map(V2 / "map-fot.h5").transform(found[:1])
    assert (set(pushed.gripper.ravel()), switches(pushed.gripper), pushed.layout) == ({0, 100}, 2, found[0].layout)


@pytest.mark.parametrize("read", [robofot.load, StoredTrajectories])
def test_objects_and_tasks(read):
    found = read(V3 / "trajectories.h5")
    np.testing.assert_allclose([curve.positions for curve in found], CURVES)
    assert [list(curve.objects) for curve in found[3:6]] == [[], ["bread"], ["bread", "can"]]
    np.testing.assert_allclose(found[5].objects["can"][-1], [0.11, 0.6, 0.8, 0, 0, 0.6, 0.8])
    assert [(curve.task, curve.gripper_open) for curve in found[:2]] == [(None, "high"), ("bread in the bin", None)]
    assert all(not read(folder / "trajectories.h5")[7].objects for folder in (V1, V2))


@pytest.mark.parametrize("path", [V1 / "trajectories.h5", V2 / "trajectories.h5", V3 / "motion-groups-input.h5"])
def test_a_set_on_disk_is_summarised_as_one_in_memory(path, monkeypatch):
    monkeypatch.setattr("robofot.io.archive._SUMMARY_BLOCK", 3)
    in_memory = Batch(trajectories=robofot.load(path)[::-1])
    on_disk = Batch(trajectories=StoredTrajectories(path, range(len(in_memory))[::-1]))
    assert on_disk.summaries == in_memory.summaries


@pytest.mark.parametrize(
    ("path", "output"),
    [
        pytest.param(folder / name, output, id=f"{folder.name}/{name}")
        for folder in (V1, V2)
        for name, output in json.loads((folder / "outputs.json").read_text()).items()
    ],
)
def test_maps_and_weights_give_what_they_gave(path, output):
    if path.suffix == ".h5":
        found = robofot.load_map(path).transform(CURVES[:1], times=[0.5])
    else:
        found = robofot.Forecaster.load(path).predict(CURVES[:1, :3])
    np.testing.assert_allclose(found.ravel(), output, atol=1e-5)


@pytest.mark.parametrize("prior", ["hands", "joints", "pairs"])
def test_motion_maps_push_as_they_did(prior):
    fitted = robofot.load_map(V2 / f"motion-{prior}.h5")
    source, wanted = (robofot.load(V2 / f"motion-{name}.h5")[0] for name in ("input", f"{prior}-output"))
    (pushed,) = fitted.transform([source])
    np.testing.assert_allclose(pushed.positions, wanted.positions, atol=5e-4)  # the hand leaves an elbow free
    np.testing.assert_array_equal(pushed.gripper, wanted.gripper)
    assert pushed.duration == pytest.approx(wanted.duration) and "trusted" in fitted.explain()


@pytest.mark.parametrize("kind", ["cells", "rigid", "plain"])
def test_maps_with_objects_map_as_they_did(kind):
    fitted, (source, other) = robofot.load_map(V3 / f"motion-{kind}.h5"), robofot.load(V3 / "motion-input.h5")
    (mapped,), (wanted,) = fitted.transform([source]), robofot.load(V3 / f"motion-{kind}-output.h5")
    np.testing.assert_allclose(mapped.positions, wanted.positions, atol=5e-4)
    np.testing.assert_allclose(mapped.objects["bread"], wanted.objects["bread"], atol=5e-4)
    np.testing.assert_array_equal(mapped.gripper, wanted.gripper)
    assert mapped.task == wanted.task == "bread in the bin"
    assert fitted.relevance([source, other]).round().tolist() == [1, kind == "plain"]


def test_a_map_with_groups_invariants_and_idle_ends_maps_as_it_did():
    source, wanted = (robofot.load(V3 / f"motion-groups-{name}.h5") for name in ("input", "output"))
    for mapped, stored in zip(robofot.load_map(V3 / "motion-groups.h5").transform(source), wanted, strict=True):
        np.testing.assert_allclose(mapped.positions, stored.positions, atol=5e-4)
        assert mapped.task == stored.task


def test_a_map_from_before_relevance_finds_every_recording_alike():
    source = robofot.load(V2 / "motion-input.h5")[0]
    assert robofot.load_map(V2 / "motion-hands.h5").relevance([source, source]).tolist() == [1, 1]


@pytest.mark.parametrize(("name", "stored"), json.loads((POLICIES / "outputs.json").read_text()).items())
def test_policies_command_what_they_did(name, stored):
    policy = robofot.Policy.load(POLICIES / name)
    commands = [np.hstack(policy.select_action(*stored["inputs"])) for _ in range(6)]
    np.testing.assert_allclose(commands[-1], stored["sixth command"], atol=1e-5)


def test_an_so_arms_calibration_and_commands(tmp_path):
    robofot.save(robofot.load(V3 / "so-arm.h5"), tmp_path / "set", "lerobot-v3")
    ((state, action),) = so_arm.exported(tmp_path / "set", "observation.state", "action")
    wanted = [so_arm.in_convention(part, "percent") for part in so_arm.episode(0)]
    np.testing.assert_allclose([state, action], wanted, atol=1e-3)


WITH_CHECKSUMS = {
    "trajectories.h5": (V3, robofot.load, lambda it: it[5].objects["can"]),
    "map-fot.h5": (V2, robofot.load_map, lambda it: it.transform(CURVES[:1])),
    "lstm.safetensors": (V2, robofot.Forecaster.load, lambda it: it.predict(CURVES[:1, :3])),
    "mlp.safetensors": (POLICIES, robofot.Policy.load, lambda it: np.hstack(it.select_action(*POLICY_INPUTS))),
}


@pytest.mark.parametrize("name", WITH_CHECKSUMS)
def test_stored_checksums_still_match_and_still_guard(name, tmp_path):
    without, read, use = WITH_CHECKSUMS[name]
    np.testing.assert_allclose(use(read(CHECKSUMS / name)), use(read(without / name)), atol=1e-6)
    damaged = bytearray((CHECKSUMS / name).read_bytes())
    damaged[-100] ^= 1
    (tmp_path / name).write_bytes(damaged)
    with pytest.raises(robofot.RobofotError, match="checksum"):
        read(tmp_path / name)
