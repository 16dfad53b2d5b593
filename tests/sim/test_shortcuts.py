"""What the checks skip is safe: the bounds are set against PyBullet at every sample."""

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from robofot.kinematics.matching import rig_for
from robofot.kinematics.robots import get_robot
from robofot.sim.collisions import CollisionCheck
from robofot.sim.physics import TrackingCheck, tracking_world
from robofot.sim.world import World

TIME = np.arange(120) / 30


def branched_robot(folder):
    """Slanted axes and inertias, a slide, a mimic joint, and a branch."""
    body = (
        '<inertial><origin xyz=".1 .02 0" rpy=".3 .2 .1"/><mass value="1"/><inertia ixx=".01" iyy=".02" izz=".025"/>'
        '</inertial><collision><origin xyz=".12 0 0" rpy="0 .2 .3"/>'
        '<geometry><box size=".2 .06 .04"/></geometry></collision>'
    )
    turn, slide = (f'<limit lower="-{it}" upper="{it}" velocity="3" effort="30"/>' for it in (3, 0.2))
    joints = [
        ("a", "revolute", 0, "0 .6 .8", turn),
        ("b", "prismatic", 1, ".8 0 .6", slide),
        ("c", "revolute", 2, "0 0 1", turn),
        ("d", "revolute", 3, "0 0 -1", turn + '<mimic joint="c" multiplier="-.9"/>'),
        ("e", "revolute", 1, "0 1 0", turn),
    ]
    parts = [f'<link name="l{index}">{body}</link>' for index in range(6)]
    parts += [
        f'<joint name="{name}" type="{kind}"><parent link="l{parent}"/><child link="l{index}"/>'
        f'<origin xyz=".25 0 0" rpy=".1 0 .2"/><axis xyz="{axis}"/>{more}</joint>'
        for index, (name, kind, parent, axis, more) in enumerate(joints, 1)
    ]
    (folder / "tree.urdf").write_text(f'<robot name="tree">{"".join(parts)}</robot>')
    return rig_for(tuple("abce"), folder / "tree.urdf")


@pytest.fixture(params=["baxter", "sawyer", "ur5", "so101", "own"])
def rig(request, tmp_path):
    return (
        branched_robot(tmp_path) if request.param == "own" else rig_for(get_robot(request.param).arms[0], request.param)
    )


def paths(rig, count):
    rng, (lower, upper) = np.random.default_rng(0), (rig.limits(end).clip(-3, 3) for end in ("lower", "upper"))
    for _ in range(count):
        poses = rng.uniform(lower, upper, (3, len(lower)))
        yield CubicSpline([0, 2, 4], poses, bc_type="clamped")(TIME).clip(lower, upper)


def test_no_colliding_sample_is_skipped_and_most_others_are(rig):
    with World(rig.robot, collide=True, visible=False) as world:
        check, colliding, skipped = CollisionCheck(rig, world), 0, []
        for path in paths(rig, 25):
            columns = dict(zip(rig.joints, path.T, strict=True))
            doubtful = check._clearance.doubtful(rig.robot.mimic_positions(columns) | columns)
            collides = np.array([bool(check._penetrations()) for _ in world.visit(rig.joints, path)])
            assert doubtful[collides].all()
            colliding += collides.sum()
            skipped += list(~doubtful[~collides])
    assert colliding > 10 and np.mean(skipped) > 0.5


def test_the_torques_of_inverse_dynamics_give_the_wanted_accelerations_in_pybullet(rig):
    with tracking_world(rig) as world:
        check, bullet, body = TrackingCheck(rig, world), world.bullet, world.body
        motors = check._motors
        bullet.changeDynamics(body, -1, linearDamping=0, angularDamping=0)
        bullet.setJointMotorControlArray(body, motors, bullet.VELOCITY_CONTROL, forces=[0] * len(motors))
        for share, velocity, change in np.random.default_rng(1).uniform(-1, 1, (3, 3, len(motors))):
            lower, upper = check._ranges.clip(-3, 3)
            position, velocities = (
                lower + (upper - lower) * (0.5 + 0.3 * share),
                np.array([velocity, velocity + change / 20]),
            )
            world.move_to_rest()
            bullet.resetJointStatesMultiDof(body, motors, position[:, None].tolist(), velocity[:, None].tolist())
            (torques,) = check.torques(np.array([position, position]), velocities)
            bullet.setJointMotorControlArray(body, motors, bullet.TORQUE_CONTROL, forces=torques)
            bullet.stepSimulation()
            np.testing.assert_allclose([it[1] for it in bullet.getJointStates(body, motors)], velocities[1], atol=1e-3)


def test_the_tracking_error_is_that_of_simulating_every_step(rig):
    with tracking_world(rig) as world:
        checks = TrackingCheck(rig, world), TrackingCheck(rig, world, every_step=True)
        errors = [
            [check.error(TIME * slowing, path) for check in checks]
            for path in paths(rig, 3)
            for slowing in (0.15, 0.5, 1.5)
        ]
    quick, full = np.minimum(errors, 0.2).T  # beyond that the motion is chaotic, and rejected either way
    np.testing.assert_allclose(quick, full, atol=3e-3)
    assert full.max() > 0.05 > 10 * full.min()
