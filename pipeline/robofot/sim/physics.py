"""Whether position motors with the URDF's torques can follow a path under gravity."""

from collections.abc import Sequence

import numpy as np

from robofot.data.trajectory import Array, interpolate
from robofot.kinematics.rigs import Rig
from robofot.kinematics.robots import Robot
from robofot.sim.world import World, arm_urdf, pybullet

GRAVITY = (0, 0, -9.81)
MOTOR_GAIN = 0.4  # the position gain of PyBullet's motors
_TRACKING_RATE = 120.0  # Hz
_MAX_TORQUE = 1e4  # Nm, stands in for a missing limit
# Nm. Springs carry Baxter's shoulders. The URDF leaves them out, and cannot hold an outstretched arm.
_SPRINGS = {("baxter", "left_s1"): 50, ("baxter", "right_s1"): 50}


def torque_limits(robot: Robot, joints: Sequence[str]) -> list[float]:
    """The largest torque or force of each of these joints' motors."""
    return [min(robot.joints[name].effort + _SPRINGS.get((robot.name, name), 0), _MAX_TORQUE) for name in joints]


def tracking_world(rig: Rig) -> World:
    """The world for `tracking_error`: the driven links, with masses and without shapes."""
    joints = tuple(rig.robot.with_mimics(rig.joints))
    return World(rig.robot, urdf=arm_urdf(rig.robot, joints, solid=False), visible=False)


def tracking_error(rig: Rig, world: World, time: Array, positions: Array) -> float:
    """The largest error, in radians, with which position motors with the URDF's torques follow a path (T, joints)."""
    columns = dict(zip(rig.joints, positions.T, strict=True))
    columns = rig.robot.mimic_positions(columns) | columns
    joints = rig.robot.with_mimics(rig.joints)
    times = np.arange(time[0], time[-1] + 2 / _TRACKING_RATE, 1 / _TRACKING_RATE)
    targets = interpolate(times, time, np.column_stack([columns[name] for name in joints]))
    velocities = np.diff(targets, axis=0) * _TRACKING_RATE

    bullet, body = world.bullet, world.body
    bullet.setGravity(*GRAVITY)
    bullet.setPhysicsEngineParameter(
        fixedTimeStep=1 / _TRACKING_RATE, numSolverIterations=50, solverResidualThreshold=1e-8
    )
    world.move_to_rest()
    world.move_to(joints, targets[0])
    bullet.setJointMotorControlArray(
        body, world.indices(list(world.rest)), pybullet.POSITION_CONTROL, list(world.rest.values())
    )
    motors, forces, gains = world.indices(joints), torque_limits(rig.robot, joints), [MOTOR_GAIN] * len(joints)
    reached = []
    for target, velocity in zip(targets[:-1].tolist(), velocities.tolist(), strict=True):
        bullet.setJointMotorControlArray(
            body, motors, pybullet.POSITION_CONTROL, target, velocity, forces=forces, positionGains=gains
        )
        bullet.stepSimulation()
        reached.append([state[0] for state in bullet.getJointStates(body, motors)])
    errors = np.abs(np.array(reached) - targets[1:])[:, : len(rig.joints)]
    return float((errors / rig.units).max())
