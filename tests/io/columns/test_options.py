"""Each role has an option, a gripper is found by how it behaves, and the advice in a message can be followed."""

import json
import re
import shlex

import h5py
import numpy as np
import pytest
from helpers import SAWYER, arm_motions, closing, table, write_lerobot, write_table

import robofot
from robofot import Trajectory
from robofot.data.grippers import all_channels, arm_columns
from robofot.io.columns.grippers import unnamed_grippers

(MOTION,) = closing(arm_motions("sawyer", 1))
GRIP = MOTION.gripper[:, 0] / 100


def arm(found):
    return found.positions[:, arm_columns(found.joints)]


@pytest.mark.parametrize(
    ("name", "grippers", "seconds"),
    [
        ("qp_qv.h5", 1, 1.95),
        ("lerobot_joints_beside_state", 0, 1.95),
        ("gripper_topic.bag", 1, 1.95),
        ("lerobot_modality", 1, 1.95),
        ("isaac_franka_9.hdf5", 2, 1.95),
        ("lerobot_state_actions", 1, 1.95),
        ("t_rel_s.csv", 0, 1.95),
        ("plan_and_empty_scene.bag", 0, 1.95),
        ("command_only.bag", 0, 1.95),
        ("last_index_ends.zarr", 0, 0.39),
        ("lerobot_gripper_twice", 2, 1.95),
        ("summary_cells.csv", 0, 1.95),
    ],
)
def test_files_that_hold_the_reference_give_it(data, name, grippers, seconds):
    reference, found = robofot.load(data / "odd-3/reference.csv")[0], robofot.load(data / "odd-3" / name)[0]
    np.testing.assert_allclose(arm(found), reference.positions, atol=1e-4)
    assert (all_channels(found).shape[1], found.duration) == (grippers, pytest.approx(seconds))
    for channel in all_channels(found).T:
        assert abs(np.corrcoef(channel, reference.gripper[:, 0])[0, 1]) > 0.999


def test_two_arms_with_their_grippers(data):
    (aloha,), (left,) = (
        robofot.load(data / "odd-3/aloha_14.hdf5"),
        robofot.load(data / "odd-3/l_arm_l_hand.json", "left"),
    )
    assert (len(aloha.joints), aloha.gripper.shape[1], set(aloha.gripper.ravel())) == (12, 2, {0, 1})
    assert (left.joints[-1], len(left.joints), left.gripper_names) == ("l_arm_6", 7, ("l_hand",))
    assert robofot.load(data / "odd-3/lerobot_two_arms_2d")[0].positions.shape == (40, 14)


def test_poses_and_unknown_columns_are_not_called_joints(data):
    assert "tool's pose" in robofot.load(data / "odd-3/xyz_beside_quaternion.npz").notices[0]
    with pytest.raises(robofot.RobofotError, match="holds no joint positions"):
        robofot.load(data / "odd-3/frames_not_recordings.hdf5")
    with pytest.raises(robofot.RobofotError, match=r"any `gripper`\.$"):
        robofot.load(data / "odd-3/headerless_at_rest.csv")


def advice_in(printed):
    """The first complete option that a message gives, as a command's words."""
    found = re.search(
        r"set `(\w+)` to ([\w=,./]*\w)|(?<![(\w])--(gripper|joints|calibration) ('[^']+'|[\w-]+)", printed
    )
    return found and [f"--{found[1] or found[3]}", *shlex.split(found[2] or found[4])]


def test_advice_can_be_followed(data, cli):
    """Whatever option a message on the odd inputs spells out is accepted, and ends that message."""
    followed = 0
    for path in sorted([*data.glob("odd-2/*"), *data.glob("odd-3/*")]):
        for line in cli("inspect", path)[1].splitlines() if path.suffix != ".md" else ():
            if line.startswith(("Notice", "Error")) and (advice := advice_in(line)):
                code, printed = cli("inspect", path, *advice)
                assert code == 0 and line not in printed, (path.name, advice, printed)
                followed += 1
    assert followed > 12


def test_every_option_that_a_message_names_exists():
    from helpers import ROOT

    from robofot.cli.arguments import build_parser
    from robofot.io.options import ReadOptions

    commands = build_parser()._subparsers._group_actions[0].choices.values()
    flags = {flag for parser in commands for action in parser._actions for flag in action.option_strings}
    for path in [*ROOT.glob("pipeline/robofot/io/**/*.py"), *ROOT.glob("pipeline/robofot/kinematics/*.py")]:
        messages = " ".join(re.findall(r'(?<!")"([^"\n]* [^"\n]*)"(?!")', path.read_text()))
        assert set(re.findall(r"(?<![\w-])--[a-z][a-z-]+", messages)) <= flags | {"--full-length", "--split"}, path
        chosen = re.findall(r"`(\w+)` (?:chooses|sets|names|fixes|can)|(?:[Ss]et|with) `(\w+)`", messages)
        assert {"".join(it) for it in chosen} <= {*ReadOptions.model_fields, "robot"}, path


def test_thousandths_of_a_degree_convert_and_come_back(data, tmp_path):
    raw, converted = (robofot.load(data / "odd-3/millidegrees.txt", units=it)[0] for it in (None, "mdeg"))
    np.testing.assert_allclose(np.degrees(converted.positions), raw.positions / 1000)
    robofot.save([converted], tmp_path / "own.csv", convention="own")
    np.testing.assert_allclose(table(tmp_path / "own.csv")[1][:, 1:], raw.positions, atol=1e-6)


@pytest.fixture(params=["csv", "npz", "hdf5", "json", "lerobot"])
def oddly_named(request, tmp_path):
    """A file whose gripper and time are called what no rule would guess, beside a wrong `timestamp`."""
    others = {"claws_shut": GRIP, "takt": MOTION.time * 1000, "timestamp": np.arange(len(GRIP)) / 2}
    path = tmp_path / f"odd.{request.param}"
    if request.param == "csv":
        write_table(path, others | dict(zip(SAWYER, MOTION.positions.T, strict=True)))
    elif request.param == "npz":
        np.savez(path, q=MOTION.positions, **others)
    elif request.param == "hdf5":
        with h5py.File(path, "w") as file:
            file.update({f"robot/{key}": values for key, values in (others | {"q": MOTION.positions}).items()})
    elif request.param == "json":
        rows = [
            {"q": q.tolist(), **{key: it[row] for key, it in others.items()}} for row, q in enumerate(MOTION.positions)
        ]
        path.write_text(json.dumps(rows))
    else:
        features = {key: (others[key][:, None], None) for key in ("claws_shut", "takt")}
        write_lerobot(path, {"observation.state": (MOTION.positions, SAWYER), **features})
    return path


def test_one_option_corrects_each_role_in_every_format(oddly_named, tmp_path):
    assert "claws_shut" in " ".join(robofot.load(oddly_named).notices)
    (found,) = robofot.load(oddly_named, gripper="claws_shut", time="takt")
    np.testing.assert_allclose(
        np.c_[found.time, found.positions, found.gripper], np.c_[MOTION.time, MOTION.positions, GRIP]
    )
    robofot.save([found], tmp_path / "back", "csv", convention="own")
    np.testing.assert_allclose(robofot.load(tmp_path / "back")[0].gripper[:, 0], GRIP)
    assert robofot.load(oddly_named, time="none", rate=10)[0].duration == pytest.approx((len(GRIP) - 1) / 10)
    for option in ("gripper", "time"):
        with pytest.raises(robofot.RobofotError, match=f"`{option}` names 'clause'"):
            robofot.load(oddly_named, **{option: "clause"})


def test_a_wrong_gripper_is_undone_and_listed_joints_stay_joints(tmp_path):
    columns = {f"q{index}": values for index, values in enumerate(np.c_[MOTION.positions, GRIP].T)}
    path = write_table(tmp_path / "a.csv", {"time": MOTION.time, **columns})
    counts = [
        len(robofot.load(path, **it)[0].joints) for it in ({}, {"gripper": "none"}, {"joints": "1-8"}, {"gripper": 1})
    ]
    assert counts == [7, 8, 8, 7] and "--gripper 'q7'" in robofot.load(path, joints="1-8").notices[-1]
    named = write_table(tmp_path / "b.csv", {"time": MOTION.time, "hip": GRIP, "jaw": MOTION.positions[:, 0]})
    assert robofot.load(named, "hip,jaw", gripper="none")[0].joints == ("hip", "joint_1")


@pytest.mark.parametrize(
    ("folder", "has_one"),
    [
        *((name, False) for name in ("sawyer-pour", "sawyer-pour-2", "ur5-pairs/a", "baxter-dressing")),
        *((name, True) for name in ("cr5-flash-drive", "robosuite-1.4", "robosuite-0.3/SawyerPickPlace")),
    ],
)
def test_real_grippers_are_found_without_their_names_and_real_wrists_are_not(data, folder, has_one):
    found = robofot.load(data / folder)[:10]
    assert not unnamed_grippers([Trajectory("arm", it.time, arm(it)) for it in found], None).columns
    if has_one:
        unnamed = [Trajectory("all", it.time, np.c_[arm(it), all_channels(it)[:, -1]]) for it in found]
        assert unnamed_grippers(unnamed, None).columns == [arm(found[0]).shape[1]]


def test_fingers_that_never_move_and_a_gripper_in_words(tmp_path):
    words = np.where(GRIP > 0.5, "Open", "closed")
    rows = np.column_stack([MOTION.time, MOTION.positions, np.full((len(GRIP), 2), 0.04), words])
    path = tmp_path / "log.csv"
    path.write_text("\n".join(map(",".join, [["t", *(f"q{it}" for it in range(9)), "gripper_state"], *rows])))
    (found,) = robofot.load(path)
    assert (len(found.joints), found.gripper_names) == (7, ("gripper_0", "gripper_1"))
    (found,) = robofot.load(path, "q0,q1,q2,q3,q4,q5,q6")
    np.testing.assert_array_equal(found.gripper[:, 0], GRIP > 0.5)


def test_a_follower_gets_its_own_gripper_and_not_the_leaders(tmp_path):
    names = [f"{arm}_{joint}" for arm in "ms" for joint in ("base", "shoulder", "elbow", "gripper")]
    values = np.column_stack([MOTION.time, MOTION.positions[:, :3], 1 - GRIP, MOTION.positions[:, 3:6], GRIP])
    np.savetxt(tmp_path / "pair.csv", values, delimiter=",", header=",".join(["t", *names]), comments="")
    (found,) = robofot.load(tmp_path / "pair.csv", names[4:7])
    assert found.gripper_names == ("s_gripper",)


def test_degrees_that_are_thousandths_are_named_and_unix_seconds_are_no_joint(tmp_path):
    values = np.column_stack([1.7e9 + MOTION.time.round(), 1000 * np.degrees(MOTION.positions)])
    np.savetxt(tmp_path / "log.csv", values, delimiter=",")
    with pytest.raises(robofot.RobofotError, match="--joints 1-7"):
        robofot.load(tmp_path / "log.csv")
    assert "set `units` to mdeg" in " ".join(robofot.load(tmp_path / "log.csv", "1-7", units="deg", rate=10).notices)
