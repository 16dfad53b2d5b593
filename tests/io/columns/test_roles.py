"""Which columns are taken for the joints."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from swing import (
    ANGLES,
    NAMES,
    NANOSECONDS,
    POSE,
    POSITION,
    QUATERNION,
    SECONDS,
    SENT,
    SPEEDS,
    TIME,
    assert_is_the_motion,
    load,
    notices,
    numbered,
    table,
)

from robofot import RobofotError

TIMESTAMPS = "time", TIME
HEAT = 30 + ANGLES / 10
# The joints' names, and other columns by their role.
BESIDE = {
    "rtde": (
        numbered("actual_q_{}"),
        {
            "commanded joint": (numbered("target_q_{}"), SENT),
            "velocity": (numbered("actual_qd_{}"), SPEEDS),
            "effort": (numbered("actual_current_{}"), 3 * ANGLES),
            "tool pose": (numbered("actual_TCP_pose_{}", 6), POSE),
            "other": (numbered("joint_temperatures_{}"), HEAT),
        },
    ),
    "franka": (
        numbered("q_{}"),
        {"commanded joint": (numbered("q_d_{}"), SENT), "effort": (numbered("tau_J_{}"), 3 * ANGLES)},
    ),
    "a quaternion": (numbered("joint_{}"), {"tool pose": ("x y z qw qx qy qz", np.c_[POSITION, QUATERNION])}),
    "a numbered quaternion": (numbered("J{}"), {"tool pose": (numbered("q{}", 4, 1), QUATERNION)}),
    "euler angles": (numbered("joint{}", first=1), {"tool pose": ("x y z roll pitch yaw", POSE)}),
    "rotations after their axes": (numbered("q{}"), {"tool pose": ("xrot yrot zrot x y z", POSE)}),
    "kuka": (numbered("A{}", first=1), {"tool pose": ("X Y Z A B C", POSE)}),
    "glued words": (numbered("jointpos{}"), {"velocity": (numbered("jointvel{}"), SPEEDS)}),
    "camel case": (numbered("currentJointAngle{}"), {"effort": (numbered("motorCurrent{}"), 3 * ANGLES)}),
    "velocities detected by their values": (numbered("joint_a{}"), {"velocity": (numbered("joint_b{}"), SPEEDS)}),
    "velocities detected by their unit": (numbered("a{}"), {"velocity": (numbered("b{} (rad/s)"), SPEEDS)}),
    "letters": (numbered("P{}"), {"other": (numbered("I{}"), 3 * ANGLES)}),
    "currents": (numbered("Position_J{}"), {"other": (numbered("Current_J{}"), 3 * ANGLES)}),
    "unused external axes": (numbered("robax_{}"), {"other": (numbered("extax_{}"), 0 * ANGLES)}),
    "a simulation's joints": (numbered("real_joint_pos_{}"), {"other": (numbered("joint_angle_{}", 5), SENT[:, :5])}),
    "errors in degrees": (numbered("q{}_med"), {"other": (numbered("e{}_rad"), SENT - ANGLES)}),
    "a hand's links and an object": (
        ["base", "shoulder", "upper_arm", "forearm", "wrist_1", "wrist_2", "wrist_3"],
        {"other": (numbered("g{}"), SENT), "tool pose": ("cup_xr cup_yr cup_zr cup_x cup_y cup_z", POSE)},
    ),
    "body parts": (
        ["waist", "shoulder_pan", "shoulder_lift", "elbow", "wrist_roll", "wrist_pitch", "wrist_yaw"],
        {"other": ("frame reward", np.c_[np.arange(30), TIME**2]), "tool pose": ("ee_x ee_y ee_z", POSITION)},
    ),
}


@pytest.mark.parametrize("case", BESIDE)
def test_measured_joints_are_read_and_the_rest_is_named_with_its_role(tmp_path, cli, case):
    joints, others = BESIDE[case]
    found = load(tmp_path, table(TIMESTAMPS, *others.values(), (joints, ANGLES)))
    assert_is_the_motion(found, joints=joints)
    rows = [row.split("|") for row in cli("inspect", tmp_path / "demo.csv")[1].splitlines() if row.startswith("|")]
    shown = {row[1].strip(): (row[2], row[3].strip()) for row in rows}
    assert joints[0] in shown["measured joint"][0] and shown["measured joint"][1] == "read"
    for role, (names, _) in others.items():
        first = (names.split() if isinstance(names, str) else names)[0].split()[0].removesuffix("_rad")
        assert first in shown[role][0] and shown[role][1] == "left out" and first in notices(found)


@given(st.sampled_from(sorted(BESIDE)), st.randoms(use_true_random=False), st.sampled_from(",;\t"))
def test_neither_the_order_of_the_other_columns_nor_the_separator_matters(tmp_path_factory, case, random, separator):
    joints, others = BESIDE[case]
    blocks = [TIMESTAMPS, (joints, ANGLES), *others.values()]
    random.shuffle(blocks)
    assert_is_the_motion(load(tmp_path_factory.mktemp("order"), table(*blocks, separator=separator)), joints=joints)


def test_names_and_numbers_choose_any_column_and_a_star_many(tmp_path):
    text = table(TIMESTAMPS, ("x y z", POSITION), (numbered("q{}"), ANGLES), (numbered("cmd_q{}"), SENT))
    for joints, values in (("z,x", POSITION[:, [2, 0]]), ("1-3", POSITION), ("cmd_q*", SENT)):
        found = load(tmp_path, text, joints=joints)
        np.testing.assert_array_equal(found[0].positions, values)
        assert "left out" not in notices(found)


def test_an_ambiguity_lists_the_candidates_and_an_option_that_settles_it(tmp_path):
    text = table(TIMESTAMPS, (numbered("joint_a{}"), ANGLES), (numbered("joint_b{}"), SENT))
    with pytest.raises(RobofotError, match=r"joint_a0 to joint_a6 or joint_b0 to joint_b6.*--joints 'joint_a\*'"):
        load(tmp_path, text)
    assert_is_the_motion(load(tmp_path, text, joints="joint_a*"))


def test_sets_whose_names_say_nothing_are_ambiguous(tmp_path):
    with pytest.raises(RobofotError, match=r"may be U0 to U6 or I0 to I6"):
        load(tmp_path, table(TIMESTAMPS, (numbered("U{}"), ANGLES), (numbered("I{}"), HEAT)))


@pytest.mark.parametrize(
    ("names", "values", "notice"),
    [
        (numbered("actual_TCP_pose_{}", 6), POSE, "a tool's pose, not joint angles"),
        ("x y z roll pitch yaw", POSE, "a tool's pose, not joint angles"),
        (numbered("target_q_{}"), SENT, "commanded, and no measured joints"),
        (numbered("Current_J{}"), ANGLES, "assumed to be joints"),
        ("alpha bravo", ANGLES[:, :2], "assumed to be joints"),
    ],
)
def test_a_substitute_for_joints_is_never_read_silently(tmp_path, names, values, notice):
    assert notice in notices(load(tmp_path, table(TIMESTAMPS, (names, values))))


def test_a_second_set_of_joints_is_not_added_silently(tmp_path):
    found = load(
        tmp_path, table(TIMESTAMPS, (numbered("joint_a{}"), ANGLES), (numbered("joint_b{}"), ANGLES[::-1] - 2))
    )
    assert len(found[0].joints) == 14 and "joint_b0 to joint_b6: taken for a second robot's" in notices(found)


def test_a_table_of_forces_is_refused_for_what_it_is(tmp_path):
    with pytest.raises(RobofotError, match=r"force_0 to force_5 \(effort\).*`joints`"):
        load(tmp_path, table(TIMESTAMPS, (numbered("force_{}", 6), POSE)))


def test_current_may_mean_now_and_one_column_is_no_pose(tmp_path):
    assert_is_the_motion(load(tmp_path, table(("current_time", TIME), (numbered("q{}"), ANGLES))))
    with pytest.raises(RobofotError, match="looks like a joint"):
        load(tmp_path, table(TIMESTAMPS, (numbered("Speed_J{}"), SPEEDS), ("Tool_current", TIME**2)))


def test_currents_beside_temperatures_are_no_joints(tmp_path):
    with pytest.raises(RobofotError, match=r"Current_J0 to Current_J6 \(effort\)"):
        load(tmp_path, table(TIMESTAMPS, (numbered("Current_J{}"), ANGLES), (numbered("Temperature_J{}"), HEAT)))


def test_degrees_convert_the_joints_and_not_the_pose(tmp_path):
    text = table(TIMESTAMPS, ("x y z roll pitch yaw", 1000 * POSE), (numbered("joint{}"), np.degrees(ANGLES)))
    assert_is_the_motion(load(tmp_path, text, units="deg"))


@pytest.mark.parametrize("time_names", ["sec nanosec", "header.stamp.secs header.stamp.nsecs", "time_sec time_nsec"])
def test_seconds_and_nanoseconds_are_one_timestamp(tmp_path, time_names):
    text = table(
        ("header.seq", np.arange(30)), (time_names, np.c_[SECONDS, NANOSECONDS]), (numbered("joint{}"), ANGLES)
    )
    assert_is_the_motion(load(tmp_path, text))


@pytest.mark.parametrize(("times", "seconds"), [([0, 2, 5, 9], 9), ([0, 8, 16, 24], 0.024)])
def test_a_few_uneven_waypoints_are_timed_in_seconds(tmp_path, times, seconds):
    found = load(tmp_path, "time,q0,q1\n" + "".join(f"{time},0.1,0.2\n" for time in times))
    assert found[0].duration == pytest.approx(seconds) and "`time_unit` sets it" in notices(found)


def test_the_largest_float_is_a_missing_value(tmp_path):
    found = load(tmp_path, table(TIMESTAMPS, (NAMES, ANGLES)).replace(str(ANGLES[4, 2]), "1.7976931348623157e308"))
    np.testing.assert_array_equal(found[0].positions, np.delete(ANGLES, 4, axis=0))
    assert "line 6" in notices(found)


def test_a_rate_replaces_timestamps_in_whole_seconds(tmp_path):
    text = table(("time", SECONDS), (NAMES, ANGLES))
    with pytest.raises(RobofotError, match=r"set `rate` \(about 8 Hz\)"):
        load(tmp_path, text)
    assert_is_the_motion(load(tmp_path, text, rate=8))


@pytest.mark.parametrize("degrees", [np.linspace(10, -170, 30), np.linspace(300, 400, 30)])
def test_degrees_are_unwrapped_by_whole_revolutions(tmp_path, degrees):
    recorded = degrees % 360 if degrees.min() > 0 else degrees
    (curve,) = load(tmp_path, table(TIMESTAMPS, ("hip", recorded)), unwrap=True)
    np.testing.assert_allclose(curve.positions[:, 0], degrees)
