"""Users' own URDFs, accelerations, rests, fingers, and values that fit no robot."""

import numpy as np
import pytest
from helpers import arm_motions, closing
from hypothesis import given
from hypothesis import strategies as st

import robofot
from robofot import Trajectory
from robofot.kinematics.rigs import finger_motion
from robofot.kinematics.robots import get_robot

BALL = '<collision><geometry><sphere radius="0.05"/></geometry></collision>'
MESH = '<collision><geometry><mesh filename="package://my_arm/meshes/part.obj"/></geometry></collision>'
TETRAHEDRON = "v 0 0 0\nv .05 0 0\nv 0 .05 0\nv 0 0 .05\nf 1 3 2\nf 1 2 4\nf 1 4 3\nf 2 3 4\n"
LIMIT = '<limit lower="-3" upper="3" velocity="2" effort="200"/>'


def urdf(folder, joints, shape=BALL):
    """A chain of links 0.3 m long, from (name, type, axis, limit and mimic) for each joint."""
    mass = '<inertial><mass value="0.2"/><inertia ixx="0.01" iyy="0.01" izz="0.01"/></inertial>'
    parts = [f'<link name="l{index}">{mass}{shape}</link>' for index in range(len(joints) + 1)]
    parts += [
        f'<joint name="{name}" type="{kind}"><parent link="l{index}"/><child link="l{index + 1}"/>'
        f'<origin xyz="0.3 0 0"/><axis xyz="{axis}"/>{more}</joint>'
        for index, (name, kind, axis, more) in enumerate(joints)
    ]
    path = folder / "my_arm/urdf/arm.urdf"
    path.parent.mkdir(parents=True)
    path.write_text(f'<robot name="arm">{"".join(parts)}</robot>')
    return path


def swing(**ends):
    time = np.linspace(0, 8, 161)
    return [Trajectory("swing", time, np.outer(np.sin(np.pi * time / 16) ** 2, [*ends.values()]), list(ends))]


@pytest.mark.parametrize(
    ("kind", "limit", "end", "outcome", "skipped"),
    [
        ("continuous", '<limit velocity="3" effort="200"/>', 9, (), []),
        ("continuous", '<limit velocity="1" effort="200"/>', 9, ("speed",), []),
        ("continuous", "", 9, (), ["speed", "acceleration", "tracking"]),
        ("prismatic", '<limit lower="0" upper="0.5" velocity="1" effort="200"/>', 0.45, (), []),
        ("prismatic", '<limit lower="0" upper="0.5" velocity="1" effort="200"/>', 0.8, "range", []),
        ("revolute", '<limit lower="0" upper="0" velocity="1" effort="200"/>', 0, (), []),
        ("revolute", '<limit lower="0" upper="0" velocity="1" effort="200"/>', 1, "range", []),
    ],
)
def test_each_kind_of_joint_is_checked_or_said_to_be_skipped(tmp_path, kind, limit, end, outcome, skipped, recwarn):
    robot = urdf(tmp_path, [("first", kind, "0 0 1", limit), ("second", "revolute", "0 0 1", LIMIT)])
    result = robofot.make_playable(swing(first=end, second=0.5), robot)
    assert (result.verdicts[0].rejected or result.verdicts[0].repairs, list(result.skipped)) == (outcome, skipped)
    assert sum("check was skipped" in str(warning.message) for warning in recwarn) == len(skipped)


@pytest.mark.parametrize(("shape", "mesh"), [(BALL, False), (MESH, True), (MESH, False), ("", False)])
def test_a_mimic_joint_folds_the_arm_into_itself_unless_it_has_no_shapes(tmp_path, shape, mesh):
    joints = [(name, "revolute", "0 0 1", LIMIT) for name in ("base", "elbow", "wrist", "tip")]
    joints[2] = ("wrist", "revolute", "0 0 1", LIMIT + '<mimic joint="elbow"/>')
    robot = urdf(tmp_path, joints, shape)
    if mesh:
        (tmp_path / "my_arm/meshes").mkdir()
        (tmp_path / "my_arm/meshes/part.obj").write_text(TETRAHEDRON)
    result = robofot.make_playable(swing(base=0, elbow=2 * np.pi / 3, tip=0), robot)  # a triangle
    solid, verdict = shape == BALL or mesh, result.verdicts[0]
    assert ("collision" in (verdict.rejected, *verdict.repairs), "collision" in result.skipped) == (solid, not solid)
    assert ("part.obj" in str(result.skipped)) == (shape == MESH and not mesh)


@given(st.floats(0.3, 1.5), st.sampled_from([20, 50, 200]))
def test_a_sharp_turn_is_eased_and_keeps_its_gripper_in_step(tmp_path_factory, speed, rate):
    robot = urdf(tmp_path_factory.mktemp("turn"), [("first", "revolute", "0 0 1", LIMIT)])
    time = np.arange(2 * rate + 1) / rate
    turn = Trajectory("turn", time, speed * (1 - np.abs(time - 1))[:, None], ["first"], gripper=1.0 * (time >= 1))
    (kept,) = robofot.make_playable([turn], robot).kept
    speeds = np.diff(np.pad(kept.positions[:, 0], 1, "edge")) * rate
    assert np.abs(np.diff(speeds)).max() * rate <= 20 + 1e-6  # the top speed in a tenth of a second
    assert np.abs(speeds[[1, -2]]).max() < speed / 3
    assert kept.positions[kept.gripper.argmax(), 0] == pytest.approx(speed, abs=0.15)


def test_the_panda_gets_its_makers_limits(data):
    (kept,) = robofot.make_playable(robofot.load(data / "odd-2/panda_sharp_turn.csv")).kept
    accelerations = np.diff(np.pad(kept.positions[:, 0], 1, "edge"), 2) / np.diff(kept.time).mean() ** 2
    assert 5 < np.abs(accelerations).max() <= 15


def test_motions_rest_only_where_the_demonstrations_do(tmp_path):
    robot, time = urdf(tmp_path, [("first", "revolute", "0 0 1", LIMIT)]), np.linspace(0, 2, 101)
    steady, throw = (Trajectory("move", time, values[:, None], ["first"]) for values in (time / 2, time**2 / 4))
    (kept,) = robofot.make_playable([steady], robot, demonstrations=[throw]).kept
    speeds = np.diff(kept.positions[:, 0]) * 50
    assert speeds[0] < 0.1 and speeds[-1] == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("robot", ["baxter", "sawyer"])
def test_fingers_close_with_the_gripper(robot):
    (curve,) = closing(arm_motions(robot, 1))
    motion = finger_motion(curve, get_robot(robot))
    assert motion and all(name.startswith("r") for name in motion)
    for values in motion.values():
        np.testing.assert_allclose(np.abs(values), 0.0208 * curve.gripper[:, 0] / 100, atol=1e-3)


def test_values_far_outside_the_ranges_are_converted_or_refused(data, cli, tmp_path):
    code, printed = cli("replay", data / "odd-2/so101", "--robot", "so101", "--frames", 2, "-o", tmp_path / "so101.png")
    assert code == 0 and "converted to radians" in printed
    (curve,) = arm_motions("sawyer", 1)
    robofot.save([Trajectory("counts", curve.time, 900 * curve.positions, curve.joints)], tmp_path / "counts.csv")
    for command, output in (("replay", tmp_path / "counts.png"), ("export", tmp_path / "out")):
        code, printed = cli(command, tmp_path / "counts.csv", "--robot", "sawyer", "-o", output)
        assert code and "far outside sawyer's range" in printed and not output.exists()
