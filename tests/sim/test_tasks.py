"""The synthetic demonstrations do their tasks in simulation, and the judge fails motions that do not."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from PIL import Image

import robofot
from robofot.data.batch import as_batch
from robofot.errors import DataError
from robofot.kinematics.rigs import finger_motion
from robofot.sim import replay as rendering
from robofot.sim import scene
from robofot.sim.render import Panel
from robofot.sim.scene import grasp_position, judge
from robofot.sim.setups import SCENE_FILE, SETUPS, get_setup, mark_scene, scene_of
from robofot.sim.synthetic import simulate, write_recordings
from robofot.workflow.config import ExportParams
from robofot.workflow.stages.export import Side, export_motions, replay_motion, try_task

pytestmark = pytest.mark.xdist_group("tasks")
SAWYER, BAXTER = (get_setup("bins-Bread", robot) for robot in ("sawyer", "baxter"))
NUT, POUR, BLOCK = map(get_setup, ("pegs-RoundNut", "Pour-left", "Picking-left"))


@cache
def demonstrations(setup):
    return simulate(setup.task.name, 2, 0, setup.robot)


def faults(setup, *motions):
    return [outcome.fault for outcome in judge(motions, setup.task.name, setup.robot)]


def shifted(setup, curve, by, carrying=False):
    """With the end effector moved on the table: throughout, or more and more while it carries the object."""
    curve = curve._resampled_evenly(20)
    closed = curve.time[setup.commands(curve)[1] < 0.5]
    weight = np.interp(curve.time, [closed[0] + 1, closed[-1] - 1.5], [not carrying, 1])
    positions, rotations = setup.gripper_poses(curve.positions)
    return replace(
        curve, positions=setup.configurations_for(positions + np.outer(weight, by), rotations, curve.positions)
    )


def opened(setup, curve, opening):
    return replace(
        curve, gripper=np.outer(np.broadcast_to(opening, len(curve.time)), [*setup.gripper.channels.values()])
    )


def test_the_so101_is_recorded_as_lerobot_does_and_the_sawyers_motions_do_its_task(tmp_path):
    small = get_setup("bins-Bread", "so101")
    write_recordings(tmp_path, small, simulate("bins-Bread", 5, 7, "so101"))
    five = robofot.load(tmp_path, calibration="auto")
    start = five[0].positions[0]
    assert np.degrees(start[1]) < -90 < 80 < np.degrees(start[2]) and start[5] < 5  # folded, with the gripper closed
    source = simulate("bins-Bread", 8, 7)
    playable = robofot.make_playable(robofot.MotionFOT().fit(source, five).transform(source), demonstrations=five)
    assert sum(outcome.done for outcome in judge(playable.kept, "bins-Bread", "so101")) >= 7


@pytest.mark.parametrize("setup", [it for it in SETUPS if it.robot != "so101"], ids=str)
def test_synthetic_demonstrations_do_their_task_as_read_back_from_their_files(setup, tmp_path):
    curves = demonstrations(setup)
    write_recordings(tmp_path, setup, curves)
    read = robofot.load(tmp_path, curves[0].joints)[1]
    for part in ("time", "positions", "gripper"):
        np.testing.assert_allclose(getattr(read, part), getattr(curves[1], part), atol=1e-12)
    ((name, poses),) = curves[1].objects.items()
    np.testing.assert_allclose(read.objects[name], poses, atol=1e-5)
    assert read.objects.keys() == {name} and curves[1].task == setup.task.goal
    (outcome,) = judge([read], setup.task.name, setup.robot)
    assert outcome.done and not outcome.object_assumed
    opening = setup.commands(read)[1]
    assert (opening[0], opening.min(), opening[-1]) == (1, 0, 1)
    drawn = next(iter(finger_motion(read, setup.rig.robot).values()))  # the guess of a replay with no scene
    np.testing.assert_allclose(drawn / 0.020833, opening, atol=1e-3)


def test_one_seed_puts_the_bread_at_one_position_on_both_tables():
    positions = np.array(
        [[grasp_position(c, "bins-Bread", it.robot) for c in demonstrations(it)] for it in (SAWYER, BAXTER)]
    )
    np.testing.assert_allclose(positions[0], positions[1], atol=0.012)
    assert np.linalg.norm(positions[0, 0] - positions[0, 1]) > 0.03  # well over the tolerance above
    assert abs(demonstrations(SAWYER)[0].duration - demonstrations(SAWYER)[1].duration) > 0.1


def test_each_set_has_a_frame_of_its_own_and_the_bread_rides_to_its_own_bin():
    recorded = [demonstrations(setup)[0].objects["bread"] for setup in (SAWYER, BAXTER)]
    assert np.linalg.norm(recorded[0][0, :3] - recorded[1][0, :3]) > 0.5
    on_table = [setup.object_frame.to_table(poses) for setup, poses in zip((SAWYER, BAXTER), recorded, strict=True)]
    np.testing.assert_allclose(on_table[0][0], on_table[1][0], atol=1e-5)  # the scene's pose, whatever the grasp
    for setup, poses in zip((SAWYER, BAXTER), on_table, strict=True):
        highest = poses[:, 2].argmax()
        pads = setup.gripper_poses(demonstrations(setup)[0].positions[highest])[0]
        assert np.linalg.norm(poses[highest, :3] - pads) < 0.01
        assert np.linalg.norm(poses[-1, :3] - setup.fixture_position) < 0.04
    assert np.linalg.norm(np.subtract(SAWYER.fixture_position, BAXTER.fixture_position)) == pytest.approx(0.15)


def test_the_object_starts_where_the_motion_says_and_must_rest_on_the_table():
    curve = demonstrations(SAWYER)[0]._resampled_evenly(20)
    start, bin_position = SAWYER.object_start(curve), np.array(SAWYER.fixture_position)
    up = np.eye(7)[2]
    cases = [
        (start + 0.004 * up, None),
        (SAWYER.resting_pose(start[:2] + np.array([0, -0.12]), 0), "closed without gripping the bread"),
        (start + 0.03 * up, "started with the bread not resting on the table"),
        (np.r_[start[:3], 0.5, 0.5, 0.5, 0.5], "started with the bread not resting on the table"),
        (SAWYER.resting_pose(np.array([0, -0.6]), 0), "started with the bread not resting on the table"),
        (SAWYER.resting_pose(bin_position, 0), "started with the bread in or on the bin"),
        (SAWYER.resting_pose(bin_position - (0.12, 0, 0), 0), "started with the bread in or on the bin"),
    ]
    assert faults(SAWYER, *(SAWYER.with_object_at(curve, pose) for pose, _ in cases)) == [fault for _, fault in cases]


def test_only_an_object_that_follows_the_grasp_must_be_in_the_pick_region():
    curve = demonstrations(SAWYER)[0]._resampled_evenly(20)
    start = SAWYER.object_start(curve)
    by = np.array([0, -0.36 - start[1], 0])
    beyond = shifted(SAWYER, shifted(SAWYER, curve, by), -by, carrying=True)
    motions = [SAWYER.with_object_at(beyond, start + np.r_[by, 0, 0, 0, 0]), replace(beyond, objects={})]
    found = [(outcome.fault, outcome.object_assumed) for outcome in judge(motions, "bins-Bread")]
    assert found == [(None, False), ("closed outside the pick region", True)]


def test_a_released_scene_marker_still_means_the_old_table(tmp_path):
    (tmp_path / SCENE_FILE).write_text('{"task": "bins-Bread", "robot": "baxter"}')
    old = scene_of(tmp_path)
    assert (old.robot, old.fixture_position) == ("baxter", (0.02, 0.2, 0))
    curve = demonstrations(BAXTER)[0]
    to_old_bin = shifted(BAXTER, curve, np.subtract(old.fixture_position, BAXTER.fixture_position), carrying=True)
    assert [outcome.done for outcome in scene.judge_at(old, [curve, to_old_bin])] == [False, True]
    mark_scene(tmp_path, old)
    assert scene_of(tmp_path) == old != BAXTER


def test_baxter_reaches_every_corner_of_the_pick_region():
    corners = BAXTER.task.pick_centre + np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]) * BAXTER.task.pick_spread
    positions, down = np.c_[corners, np.full(4, 0.02)], np.tile(np.diag([-1.0, 1, -1]), (4, 1, 1))
    np.testing.assert_allclose(
        BAXTER.gripper_poses(BAXTER.configurations_for(positions, down, np.array(BAXTER.start)))[0],
        positions,
        atol=2e-3,
    )


@pytest.mark.parametrize("setup", [SAWYER, BAXTER], ids=str)
def test_each_way_to_fail_is_named(setup):
    curve = demonstrations(setup)[0]
    opening, grasped = setup.commands(curve)[1], curve.time > setup.grasp(curve).time
    cases = [
        (opened(setup, curve, 1), "never closed its gripper"),
        (replace(curve, gripper=None), "never closed its gripper"),
        (opened(setup, curve, 0), "never opened its gripper"),
        (replace(opened(setup, curve, 1 - opening), objects={}), "closed outside the pick region"),
        (opened(setup, curve, opening * ~grasped), "never let go of the bread"),
        (shifted(setup, curve, (0, 0, 0.06)), "closed without gripping the bread"),
        (shifted(setup, curve, (-0.15, 0, 0), carrying=True), "missed the bin"),
        (shifted(setup, curve, (-0.02, 0, 0), carrying=True), None),
    ]
    assert faults(setup, *(motion for motion, _ in cases)) == [fault for _, fault in cases]


@pytest.mark.parametrize(
    ("setup", "by", "fault"),
    [
        (NUT, (0, 0.08, 0), "missed the peg"),
        (POUR, (0, 0.3, 0), "missed the bowl"),
        (BLOCK, (0, 0, 0.1), "dropped the block"),
    ],
)
def test_the_other_tasks_can_fail_too(setup, by, fault):
    assert faults(setup, shifted(setup, demonstrations(setup)[0], by, carrying=True)) == [fault]


def test_only_friction_holds_the_bread(monkeypatch):
    monkeypatch.setattr(scene, "_PAD_FRICTION", 0.0)
    assert faults(SAWYER, demonstrations(SAWYER)[0]) == ["did not lift the bread"]


def test_a_play_does_not_depend_on_the_one_before():
    first, again = (scene.play(POUR, demonstrations(POUR)[0]) for _ in range(2))  # rolling balls magnify any difference
    np.testing.assert_array_equal(first.objects.positions, again.objects.positions)


def test_what_cannot_be_played_is_refused_with_the_reason(tmp_path):
    with pytest.raises(DataError, match="needs the joints left_s0"):
        faults(BAXTER, demonstrations(SAWYER)[0])
    with pytest.raises(DataError, match=r"needs the gripper left_gripper, from 0 \(closed\) to 100"):
        faults(BAXTER, replace(demonstrations(BAXTER)[0], gripper_names=["jaw"]))
    (tmp_path / SCENE_FILE).write_text('{"task": "juggling"}')
    with pytest.raises(DataError, match="names no simulated task"):
        scene_of(tmp_path / "csv")


def test_exports_are_judged_beside_their_sources_grasps_and_the_demonstrations(tmp_path):
    source, target = (as_batch(demonstrations(setup), "set") for setup in (SAWYER, BAXTER))
    mapped = [shifted(BAXTER, demonstrations(BAXTER)[1], (0, 0, 0.06)), demonstrations(BAXTER)[0]._resampled_evenly(20)]
    mapped = [replace(motion, objects={}) for motion in mapped]
    export_motions(mapped, None, None, ExportParams(), tmp_path)
    trial = try_task(tmp_path, Side("a", source, None, SAWYER), Side("b", target, None, BAXTER))
    assert [attempt.cm_from_source for attempt in trial.exported] == pytest.approx([6, 0], abs=1.2)
    assert (trial.figures()["exported_success"], trial.figures()["demonstrations_success"]) == (0.5, 1)
    assert "1 closed without gripping the bread" in str(trial) and scene_of(tmp_path / "csv") == BAXTER
    assert trial.figures()["object_placed_under_grasp"] == 1 and "it was put under the grasp" in str(trial)
    assert [(it.fault, it.object_assumed) for it in trial.retargeted] == [("missed the bin", False)] * 2
    assert max(attempt.cm_from_source for attempt in trial.retargeted) < 0.3
    assert trial.figures()["plain_retargeting_success"] == 0 and "With plain retargeting, 0 of 2" in str(trial)
    assert "not judged" in str(try_task(tmp_path, None, Side("b", target, None)))


def test_the_replay_shows_plain_retargeting_failing_beside_the_exported_motion(tmp_path, monkeypatch):
    source, target = (Side("set", as_batch(demonstrations(it), "set"), it.rig, it) for it in (SAWYER, BAXTER))
    export_motions([demonstrations(BAXTER)[0]._resampled_evenly(20)], None, None, ExportParams(), tmp_path)
    try_task(tmp_path, source, target)
    shown = []
    monkeypatch.setattr(rendering, "replay", lambda panels, *_: shown.extend(panels))
    replay_motion(source, target.recordings, target, tmp_path, [], 2)
    assert [panel.fault for panel in shown] == [None, "missed the bin", None] and shown[1].title == "plain retargeting"


def test_without_a_table_objects_are_marked_where_the_motion_shows_their_frame():
    curve = demonstrations(SAWYER)[0]
    on_table = SAWYER.object_frame.to_table(curve.objects["bread"])[:, :3]
    np.testing.assert_allclose(Panel("", curve, SAWYER.rig).markers["bread"] + SAWYER.base, on_table, atol=0.02)
    with pytest.warns(robofot.RobofotWarning, match="without its objects"):
        assert Panel("", SAWYER.with_object_at(curve, SAWYER.object_start(curve)), SAWYER.rig).markers == {}


def test_the_replay_shows_the_bread_where_the_physics_took_it(cli, tmp_path):
    curve = demonstrations(SAWYER)[0]
    robofot.save([curve], tmp_path / "done.csv")
    robofot.save([idle := opened(SAWYER, curve, 1)], tmp_path / "idle.csv")
    mark_scene(tmp_path, SAWYER)
    assert cli("replay", tmp_path / "done.csv", tmp_path / "idle.csv", "--frames", 2, "-o", tmp_path / "a.gif")[0] == 0
    with Image.open(tmp_path / "a.gif") as gif:
        gif.seek(1)
        red, green, blue = np.array(gif.convert("RGB"), dtype=int)[:-30].transpose(2, 0, 1)
    halves = np.hsplit((red - blue > 120) & (green - blue > 50), 2)  # the bread's colour
    carried, left = (np.nonzero(half)[1].mean() for half in halves)
    assert carried - left > 60
    outcomes = [Panel("", motion, SAWYER.rig, setup=SAWYER).outcome for motion in (curve, idle)]
    assert outcomes == ["done: bread into the bin", "failed: never closed its gripper"]
