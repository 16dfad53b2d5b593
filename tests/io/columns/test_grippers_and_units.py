import json

import h5py
import numpy as np
import pyarrow.parquet as pq
import pytest
from helpers import LEFT_ARM, RIGHT_ARM, switches

import robofot
from robofot.data.grippers import arm_columns
from robofot.kinematics.matching import recognise


@pytest.fixture(scope="module")
def odd(data):
    return data / "odd-2"


@pytest.fixture(scope="module")
def clean(data):
    return robofot.load(data / "odd/clean.csv")[0].positions


def test_baxters_columns_go_with_their_arm(data):
    file = min((data / "baxter-drawer").iterdir())
    columns = np.genfromtxt(file, delimiter=",", names=True)
    assert robofot.load(file)[0].gripper_names == ("left_gripper", "right_gripper")
    np.testing.assert_allclose(robofot.load(file, "right")[0].gripper[:, 0], columns["right_gripper"])


def test_mimes_gripper_files_have_a_length_of_their_own(tmp_path):
    lines = (json.dumps(dict.fromkeys([*LEFT_ARM, *RIGHT_ARM], step / 100)) for step in range(60))
    (tmp_path / "joint_angles.txt").write_text("\n".join(lines))
    (tmp_path / "left_gripper.txt").write_text("100\n" * 10 + "0\n" * 10)
    (tmp_path / "right_gripper.txt").write_text("open\n")
    assert robofot.load(tmp_path, "left")[0].gripper.ravel().tolist() == [100] * 30 + [0] * 30
    right = robofot.load(tmp_path, "right")
    assert right[0].gripper is None and "right_gripper is not all numbers" in str(right.notices)


def test_a_gripper_that_is_only_in_the_action(data):
    actions = pq.read_table(min((data / "cr5-banana/data").rglob("*.parquet")))["action"].to_pylist()
    np.testing.assert_array_equal(robofot.load(data / "cr5-banana")[0].gripper[:, 0], np.array(actions)[:, -1])


def test_the_sawyer_jsons_gripper(data):
    file = min((data / "sawyer-place").iterdir())
    assert set(robofot.load(file)[0].gripper.ravel()) == {
        row["robot"]["gripper"] for row in json.loads(file.read_text())
    }


def test_robosuites_fingers(data, odd):
    assert np.abs(robofot.load(data / "robosuite-1.4")[0].gripper).max(axis=0) == pytest.approx([0.04, 0.04], abs=1e-3)
    with h5py.File(odd / "robomimic_sawyer.hdf5") as file:
        fingers = file["data/demo_0/obs/robot0_gripper_qpos"][:]
    np.testing.assert_allclose(robofot.load(odd / "robomimic_sawyer.hdf5")[0].gripper, fingers)


def test_a_robotiqs_six_joints_stay_in_place_but_are_no_arm(odd):
    curve = robofot.load(odd / "ur_robotiq_bag")[0]
    assert (len(curve.joints), arm_columns(curve.joints)) == (12, list(range(6)))


def test_only_angles_are_converted(odd, clean):
    given, converted = robofot.load(odd / "so101")[0], robofot.load(odd / "so101", units="deg")[0]
    np.testing.assert_allclose(converted.positions[:, :5], np.radians(given.positions[:, :5]))
    assert (converted.positions[:, 5].max(), switches(converted.positions[:, 5])) == (40, 2)
    rail = robofot.load(odd / "rail_in_metres.csv", units="deg")[0].positions
    np.testing.assert_allclose(rail[[0, -1], 0], [0.2, 0.8])
    np.testing.assert_allclose(rail[:, 1:], clean[:, :6], atol=1e-5)


def test_the_advice_on_one_column_in_degrees_leads_to_the_motion(odd, clean, cli):
    assert "set `units` to joint3=deg." in cli("inspect", odd / "one_joint_in_degrees.csv")[1]
    for units in ("joint3=deg", {"joint3": "deg"}):
        np.testing.assert_allclose(
            robofot.load(odd / "one_joint_in_degrees.csv", units=units)[0].positions, clean, atol=1e-5
        )
    for units, remedy in (("joint9=deg", "is not a joint"), ("joint3=furlongs", "deg")):
        with pytest.raises(robofot.RobofotError, match=remedy):
            robofot.load(odd / "one_joint_in_degrees.csv", units=units)


def test_servo_counts_are_not_called_degrees(odd, cli):
    printed = cli("inspect", odd / "lerobot_ticks")[1]
    assert "in servo counts" in printed and "deg" not in printed


@pytest.mark.parametrize(("file", "robot"), [("sawyer", "sawyer"), ("baxter", "baxter"), ("iiwa", None)])
def test_a_robomimic_files_robot_is_the_one_that_it_names(odd, file, robot):
    curve = robofot.load(odd / f"robomimic_{file}.hdf5")[0]
    rig = recognise(curve.joints, curve.layout)
    assert (rig and rig.robot.name) == robot


@pytest.mark.parametrize("label", ["hip (deg)", "hip [°]", "hip （deg）", "hip_degrees"])
def test_a_header_gives_the_unit_of_its_own_column(tmp_path, label):
    (tmp_path / "in.csv").write_text(f"time,{label},knee\n0,90,1\n0.1,90,2\n", encoding="utf-8")
    np.testing.assert_allclose(robofot.load(tmp_path / "in.csv")[0].positions, [[np.pi / 2, 1], [np.pi / 2, 2]])
