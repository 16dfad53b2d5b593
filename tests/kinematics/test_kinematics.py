import json

import numpy as np
import pytest
from helpers import SAWYER
from scipy.spatial.transform import Rotation

import robofot
from robofot.kinematics.matching import rig_for
from robofot.kinematics.robots import ARMS, MODELS, get_robot
from robofot.sim.world import World

# Every kind of joint, on axes that are not the usual ones.
CRANE = """<robot name="crane"><link name="a"/><link name="b"/><link name="c"/><link name="d"/><link name="e"/>
<joint name="rail" type="prismatic"><parent link="a"/><child link="b"/><origin rpy="0.2 0 0.4"/><axis xyz="0.6 0.8 0"/>
<limit lower="0" upper="1" velocity="1" effort="9"/></joint>
<joint name="spin" type="continuous"><parent link="b"/><child link="c"/><origin xyz="0 0 0.3"/>
<axis xyz="0 0 -1"/></joint>
<joint name="fold" type="revolute"><parent link="c"/><child link="d"/><origin xyz="0.3 0 0"/><axis xyz="0 1 0"/>
<limit lower="-9" upper="9" velocity="1" effort="9"/><mimic joint="spin" multiplier="-0.5" offset="0.1"/></joint>
<joint name="tip" type="fixed"><parent link="d"/><child link="e"/><origin xyz="0.2 0.1 0" rpy="1 2 3"/></joint>
</robot>"""


@pytest.fixture(params=[*MODELS, "crane"])
def rig(request, tmp_path):
    (tmp_path / "crane.urdf").write_text(CRANE)
    robot = get_robot(tmp_path / "crane.urdf" if request.param == "crane" else request.param)
    return rig_for(robot.arms[0], robot)


def random_configurations(rig, count):
    lower, upper = rig.limits("lower").clip(-3), rig.limits("upper").clip(None, 3)
    return lower + np.random.default_rng(0).uniform(0.1, 0.9, (count, len(lower))) * (upper - lower)


def test_forward_kinematics_equals_pybullets(rig):
    configurations = random_configurations(rig, 3)
    with World(rig.robot, visible=False) as world:
        for configuration, position, rotation in zip(
            configurations, *rig.chains[0].forward(configurations), strict=True
        ):
            world.move_to(rig.joints, configuration)
            state = world.bullet.getLinkState(
                world.body, world.link_index[rig.end_effectors[0]], computeForwardKinematics=True
            )
            np.testing.assert_allclose(position, state[4], atol=1e-5)
            np.testing.assert_allclose(rotation, Rotation.from_quat(state[5]).as_matrix(), atol=1e-5)


def test_the_jacobian_equals_finite_differences(rig):
    chain, configuration = rig.chains[0], random_configurations(rig, 1)
    position, rotation, jacobian = chain.linearised(configuration)
    positions, rotations = chain.forward(configuration + 1e-6 * np.eye(configuration.size))
    wanted = np.hstack([positions - position, Rotation.from_matrix(rotations @ rotation[0].T).as_rotvec()]).T / 1e-6
    np.testing.assert_allclose(jacobian[0], wanted, atol=1e-5)


def test_inverse_kinematics_reaches_what_can_be_reached_and_keeps_the_ranges(rig):
    chain, configurations = rig.chains[0], random_configurations(rig, 100)
    positions, rotations = chain.forward(configurations)
    start = configurations + np.random.default_rng(1).normal(0, 0.2, configurations.shape)
    reached, reached_rotations = chain.forward(chain.inverse(positions, rotations, start))
    assert np.quantile(np.linalg.norm(reached - positions, axis=1), 0.9) < 1e-3
    assert np.quantile(np.abs(reached_rotations - rotations).max(axis=(1, 2)), 0.9) < 1e-2
    assert rig.excess(chain.inverse(positions + 5, None, start)).max() <= 0


@pytest.mark.parametrize(
    ("columns", "robot", "first", "notice"),
    [
        ([f"actual_q_{i}" for i in range(6)], "UR5", "shoulder_pan_joint", True),
        ([f"fr3_joint{i + 1}" for i in range(7)], "panda", "panda_joint1", True),
        ([f"q{i + 1}" for i in range(7)], "franka", "panda_joint1", True),
        ([f"joint_{i}" for i in range(7)], "xarm7", "joint1", False),
        ([f"{name}.pos" for name in (*MODELS["so101"].arms[0], "gripper")], None, "shoulder_pan", False),
    ],
)
def test_columns_find_their_joints(columns, robot, first, notice, recwarn):
    rig = rig_for(columns, robot, whole=True)
    assert (rig.joints[rig.columns.index(0)], len(rig.joints)) == (first, len(rig.robot.arms[0]))
    assert any("in order" in str(warning.message) for warning in recwarn) == notice


def test_another_robots_joints_are_not_taken_in_order():
    with pytest.raises(robofot.RobofotError, match="None of the joints"):
        rig_for(SAWYER, "panda")


def test_sawyers_last_joint_turns_one_and_a_half_times():
    assert (rig_for(SAWYER, None).limits("lower")[6], rig_for(SAWYER, None).limits("upper")[6]) == (-4.7124, 4.7124)


@pytest.mark.parametrize("arms", [ARMS[:2], ARMS[4:]])
def test_mirror_signs_mirror_the_end_effector(arms):
    configuration = np.random.default_rng(0).uniform(-1, 1, 7)
    left, right = (rig_for(arm.joints, None) for arm in arms)
    np.testing.assert_allclose(
        left.end_effector_positions(configuration) * [1, -1, 1],
        right.end_effector_positions(configuration * arms[0].mirror),
        atol=1e-3,
    )


@pytest.mark.parametrize("folder", ["sawyer-pour", "sawyer-place"])
def test_the_sawyer_model_reproduces_recorded_end_effector_positions(data, folder):
    states = [
        item["robot"] for path in sorted((data / folder).iterdir()) for item in json.loads(path.read_text())[::10]
    ]
    positions = rig_for(SAWYER, None).end_effector_positions(np.array([state["joints"] for state in states]))[:, 0]
    assert np.median(np.linalg.norm(positions - [state["position"] for state in states], axis=1)) < 0.005
