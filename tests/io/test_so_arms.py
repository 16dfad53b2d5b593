"""The SO-100 and SO-101 under LeRobot: their conventions, their folded pose, and their commands."""

import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from so_arm import (
    COUNTS,
    FPS,
    HOLDING,
    JOINTS,
    NAMES,
    SQUEEZING,
    episode,
    exported,
    in_convention,
    recorded,
    write_calibration,
    write_set,
)

import robofot
from robofot.io.calibration import count_size
from robofot.kinematics.matching import recognise, rig_for

pytestmark = pytest.mark.usefixtures("blank_pictures")

STATE, ACTION = "observation.state", "action"
OLD_NAMES = [f"main_{name}" for name in (*JOINTS, "gripper")]


def squeeze(state, action):
    holding = (np.abs(state - HOLDING) < 0.3) & (np.abs(np.gradient(state)) < 0.05)
    return np.median(action[holding])


@pytest.mark.parametrize("convention", ["degrees", "percent", "old"])
def test_each_convention_is_detected_checked_and_written_back(cli, tmp_path, convention):
    own = recorded(tmp_path / "own", convention)  # the names and the version are alike in all
    found = robofot.load(own, calibration="auto")
    assert found[0].layout.calibration == convention
    np.testing.assert_allclose(np.degrees(found[0].positions[:, :4]), episode(0)[0][:, :4], atol=0.1)
    np.testing.assert_allclose(robofot.load(own)[0].positions, exported(own, STATE)[0][0])  # as released

    code, printed = cli("export", own, "--export", "lerobot-v3", "-o", tmp_path / "same")
    assert code == 0 and "Kept 4 of 4 motions for so101: 0 repaired" in printed and "lies folded" in printed
    for ours, theirs in zip(*(exported(it, STATE, ACTION) for it in (tmp_path / "same/lerobot-v3", own)), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-3)

    code, printed = cli("augment", own, "-n", 6, "--export", "lerobot-v3", "--export", "csv", "-o", tmp_path / "new")
    assert code == 0 and "Kept 6 of 6" in printed and "in poses of the demonstrations" in printed
    for state, action in exported(tmp_path / "new/lerobot-v3", STATE, ACTION):
        np.testing.assert_allclose(state[0], exported(own, STATE)[0][0][0], atol=3)
        assert squeeze(state[:, 5], action[:, 5]) == pytest.approx(SQUEEZING, abs=0.3)
    for folder in ("lerobot-v3", "csv"):  # whose values no longer come in whole counts
        assert robofot.load(tmp_path / "new" / folder, calibration="auto")[0].layout.calibration == convention


@given(st.integers(1500, 4095), st.integers(0, 99))
def test_the_size_of_a_count_is_found_in_single_precision(counts, seed):
    ticks = np.random.default_rng(seed).integers(-3, 5, 400).cumsum().clip(0, counts)
    step = count_size((ticks / counts * 200 - 100).astype(np.float32).astype(float))
    assert step is None or round(200 / step) == counts
    assert step or round(200 / counts, 2) == pytest.approx(200 / counts, abs=1e-6)
    assert count_size(np.random.default_rng(seed).uniform(-90, 90, 400).round(3)) is None


def test_the_owners_file_gives_the_ranges_and_a_wrong_one_is_named(tmp_path):
    smooth = [part * [*(200 / (COUNTS * 360 / 4095)), 1] for part in episode(0)]  # in percent, but not in counts
    own, file = write_set(tmp_path / "own", [smooth]), write_calibration(tmp_path / "arm.json")
    found = robofot.load(own, calibration=file)
    np.testing.assert_allclose(np.degrees(found[0].positions[:, :5]), episode(0)[0][:, :5], atol=1e-4)
    assert "ASSUMED for" in robofot.load(own, calibration="percent").notices[0]
    other = write_calibration(tmp_path / "other.json", COUNTS - 100)
    assert "another range" in robofot.load(recorded(tmp_path / "real", "percent"), calibration=other).notices[0]
    file.write_text('{"shoulder_pan": {}}')
    with pytest.raises(robofot.RobofotError, match=r"arm\.json: has no range_min and range_max for shoulder_pan"):
        robofot.load(own, calibration=file)
    with pytest.raises(robofot.RobofotError, match="for the SO-100 and SO-101"):
        robofot.load(recorded(tmp_path / "koch", robot="koch_follower"), calibration="percent")


def test_old_angles_are_never_taken_for_todays(tmp_path):
    upright = [[in_convention(it[40:100], "old") for it in episode(seed)] for seed in range(3)]  # within both ranges
    found = robofot.load(write_set(tmp_path / "old", upright, OLD_NAMES, "so100"), units="deg")
    with pytest.raises(robofot.RobofotError, match="old calibration"):
        robofot.MotionFOT("so101", "so101").fit(found, found)
    kept = robofot.make_playable(found).kept[0]
    np.testing.assert_allclose(np.degrees(kept.positions[:, 1]).max(), episode(0)[0][40:100, 1].max(), atol=0.3)


@pytest.mark.parametrize(
    ("robot", "model"),
    [
        *((name, "so101") for name in ("so100", "so100_follower", "so_follower", "SO-101", "unknown", None)),
        *((name, None) for name in ("koch_follower", "omx_follower", "moss", "my_six_axis_follower")),
    ],
)
def test_a_robot_type_that_is_not_known_is_no_other_robot(tmp_path, robot, model):
    (found,) = robofot.load(recorded(tmp_path / "own", count=1, robot=robot), calibration="auto")
    rig = recognise(found.joints, found.layout)
    assert (rig and rig.robot.name, bool(found.layout.calibration)) == (model, bool(model))


def test_a_real_collision_is_still_found_near_the_folded_pose_and_away_from_it(tmp_path):
    shown = robofot.load(recorded(tmp_path / "own"), calibration="auto")
    bump = np.sin(np.linspace(0, np.pi, 60))[:, None] ** 2
    start, time = shown[0].positions[0], np.arange(60) / 30

    def visiting(degrees):
        return robofot.Trajectory("visit", time, start + bump * (np.r_[np.radians(degrees), 1] - start), NAMES)

    motions = [visiting([2, -99, 94, 74, 0]), visiting([2, -102, 96, 95, -2]), visiting([0, 40, 96, 95, 0])]
    result = robofot.make_playable(motions, "so101", demonstrations=shown)
    assert [bool(it.rejected == "collision" or "collision" in it.repairs) for it in result.verdicts] == [
        False,
        True,
        True,
    ]
    assert 0.007 < max(result.allowed_overlaps.values()) < 0.03
    assert robofot.make_playable(motions[2:], "so101").verdicts[0].rejected == "collision"


def test_two_arms_are_each_checked_and_an_unread_one_is_held(cli, tmp_path):
    names = [f"{side}_{name}" for side in ("left", "right") for name in NAMES]
    pairs = [(episode(seed), episode(seed, drop=5)) for seed in range(3)]
    both = [[np.hstack([in_convention(it[part], "percent") for it in pair]) for part in (0, 1)] for pair in pairs]
    own = write_set(tmp_path / "own", both, names, "bi_so_follower")
    files = ",".join(str(write_calibration(tmp_path / f"{side}.json")) for side in "lr")
    code, printed = cli("augment", own, "--calibration", files, "-n", 2, "--export", "lerobot-v3", "-o", tmp_path / "a")
    assert code == 0 and "Kept 2 of 2 motions for bi_so101" in printed and "one arm against the other" in printed
    for state, action in exported(tmp_path / "a/lerobot-v3", STATE, ACTION):
        assert [squeeze(state[:, it], action[:, it]) for it in (5, 11)] == pytest.approx([SQUEEZING] * 2, abs=0.3)
    assert cli("export", own, "--joints", "left", "--export", "lerobot-v3", "-o", tmp_path / "b")[0] == 0
    state, action = exported(tmp_path / "b/lerobot-v3", STATE, ACTION)[0]
    np.testing.assert_allclose(
        [state[:, 6:], action[:, 6:]], np.broadcast_to(both[0][0][0, 6:], (2, len(state), 6)), 1e-5
    )
    assert rig_for(names, "so101").end_effectors == ["left_gripper_frame_link", "right_gripper_frame_link"]


def test_a_base_is_never_driven_at_a_held_speed_and_no_action_is_zeros(tmp_path):
    def with_base(values, is_state):
        speed = 0.1 * (np.arange(len(values)) < 0.3 * len(values))
        return np.c_[values, speed, FPS * np.gradient(values[:, 0]) * is_state]

    episodes = [episode(seed) for seed in range(3)]
    names = [*NAMES, "x.vel", "shoulder_pan.vel"]
    more = {
        "action.gripper": (["gripper"], lambda it: it[:, 5:6] / 100),
        "action.pose": (list("xyz"), lambda it: it[:, :3] ** 2),
    }
    own = write_set(
        tmp_path / "own", [(with_base(s, True), with_base(a, False)) for s, a in episodes], names, "kiwi", **more
    )
    with pytest.warns(robofot.RobofotWarning, match=r"No joint explains x\.vel|have no action\.pose"):
        robofot.save(robofot.augment(None, robofot.load(own, units="deg"), 3), tmp_path / "new", "lerobot-v3")
    assert "action.pose" not in json.loads((tmp_path / "new/meta/info.json").read_text())["features"]
    for state, action, gripper in exported(tmp_path / "new", STATE, ACTION, "action.gripper"):
        for speed in (state[:, 6], action[:, 6]):
            assert (speed[0], speed[-1], np.mean(speed > 0.05)) == pytest.approx((0.1, 0, 0.3), abs=0.08)
        assert np.corrcoef(state[:, 7], np.gradient(state[:, 0]))[0, 1] > 0.95
        np.testing.assert_allclose(gripper, state[:, 5] / 100, atol=0.01)


def test_commands_follow_a_recording_through_storage_and_an_edit(tmp_path):
    own = recorded(tmp_path / "own", count=1)
    robofot.save(robofot.load(own, calibration="auto", trim=True), tmp_path / "stored.h5")
    (found,) = robofot.load(tmp_path / "stored.h5")
    robofot.save(
        [replace(found, positions=found.positions + np.radians([10, 0, 0, 0, 0, 0]))], tmp_path / "new", "lerobot-v3"
    )
    ((state, action),), ((old_state, old_action),) = (exported(it, STATE, ACTION) for it in (tmp_path / "new", own))
    first = np.abs(old_state[:, 1] - state[5, 1]).argmin() - 5
    np.testing.assert_allclose(action - [10, 0, 0, 0, 0, 0], old_action[first : first + len(action)], atol=1e-3)


def test_the_end_effectors_pose_is_the_simulators(cli, tmp_path):
    from robofot.kinematics.robots import get_robot
    from robofot.sim.world import World

    assert cli("export", recorded(tmp_path / "own", count=1), "--end-effector-pose", "-o", tmp_path / "o")[0] == 0
    ((state, poses),) = exported(tmp_path / "o/lerobot-v3", STATE, "observation.end_effector_pose")
    with World(get_robot("so101"), visible=False) as world:
        for row in world.visit(JOINTS, np.radians(state[::20, :5])):
            position, quaternion = world.bullet.getLinkState(world.body, world.link_index["gripper_frame_link"], 0, 1)[
                4:
            ]
            assert poses[20 * row, :3] == pytest.approx(position, abs=1e-5)
            assert abs(poses[20 * row, 3:] @ quaternion) == pytest.approx(1, abs=1e-5)
    assert np.abs(np.diff(poses[:, 3:], axis=0)).max() < 0.2
    code, printed = cli("export", tmp_path / "own", "--end-effector-pose", "--export", "csv", "-o", tmp_path / "p")
    assert code == 2 and "--export lerobot-v3" in printed


def test_a_large_set_goes_into_several_files_with_the_statistics_of_all(tmp_path, monkeypatch):
    monkeypatch.setattr("robofot.io.export.lerobot._FILE_MB", 0.03)
    own = recorded(tmp_path / "own", count=5)
    robofot.save(robofot.load(own), tmp_path / "new", "lerobot-v3")
    assert len(list(tmp_path.glob("new/data/*/*.parquet"))) == 3 and len(robofot.load(tmp_path / "new")) == 5
    actions = np.vstack([action for (action,) in exported(own, ACTION)]).astype(float)
    found = json.loads((tmp_path / "new/meta/stats.json").read_text())[ACTION]
    for name in ("min", "max", "mean", "std"):
        np.testing.assert_allclose(found[name], getattr(actions, name)(axis=0), atol=1e-4)


def test_a_gripper_that_switches_within_a_frame_keeps_its_lead(tmp_path):
    states = [np.c_[episode(seed)[0][:, :5], 40 * (episode(seed)[0][:, 5] > 20)] for seed in range(3)]
    own = write_set(tmp_path / "own", [(it, it[(np.arange(len(it)) + 3).clip(max=len(it) - 1)]) for it in states])
    robofot.save([replace(robofot.load(own)[0], _signals={})], tmp_path / "new", "lerobot-v3")
    ((state, action),) = exported(tmp_path / "new", STATE, ACTION)
    np.testing.assert_array_equal(action[:-3, 5], state[3:, 5])
