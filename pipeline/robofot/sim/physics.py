"""Whether position motors with the URDF's torques can follow a path under gravity."""

from collections.abc import Sequence

import numpy as np

from robofot.data.trajectory import Array, interpolate
from robofot.kinematics.bodies import NO_INERTIA, Bodies, Inertia
from robofot.kinematics.rigs import Rig
from robofot.kinematics.robots import Robot
from robofot.sim.world import World, arm_urdf, pybullet

GRAVITY = (0, 0, -9.81)
MOTOR_GAIN = 0.4  # the position gain of PyBullet's motors
_TRACKING_RATE = 120.0  # Hz
_SAFE_TORQUE = 0.8  # of the limit; the rest covers PyBullet's drag on each link
_BLOCK = 4096  # steps, whose inverse dynamics are computed together
_FIRST_STEPS = 6  # show whether the solver copes with this robot's masses
_CAUGHT_UP, _CAUGHT_UP_STEPS = 5e-4, 3  # rad from the target, in this many steps in a row
_MAX_TORQUE = 1e4  # Nm, stands in for a missing limit
# Nm. Springs carry Baxter's shoulders. The URDF leaves them out, and cannot hold an outstretched arm.
_SPRINGS = {("baxter", "left_s1"): 50, ("baxter", "right_s1"): 50}


def torque_limits(robot: Robot, joints: Sequence[str]) -> list[float]:
    """The largest torque or force of each of these joints' motors."""
    return [min(robot.joints[name].effort + _SPRINGS.get((robot.name, name), 0), _MAX_TORQUE) for name in joints]


def tracking_world(rig: Rig) -> World:
    """The world for a `TrackingCheck`: the driven links, with masses and without shapes."""
    joints = tuple(rig.robot.with_mimics(rig.joints))
    return World(rig.robot, urdf=arm_urdf(rig.robot, joints, solid=False), visible=False)


class TrackingCheck:
    """Lets position motors with the URDF's torques follow paths.

    A motor with torque to spare follows exactly. So only the start of a path is simulated, and then each stretch from
    where inverse dynamics shows a lack of torque until the motors have caught up. With `every_step`, all of it is.
    """

    def __init__(self, rig: Rig, world: World, every_step: bool = False) -> None:
        self.rig, self.world, self.every_step = rig, world, every_step
        robot, bullet = rig.robot, world.bullet
        self._bodies = Bodies(robot.joints, robot.with_mimics(rig.joints), robot.rest)
        joints = self._bodies.joints
        self._motors, self._forces = world.indices(joints), torque_limits(robot, joints)
        self._damping = np.array([bullet.getJointInfo(world.body, index)[6] for index in self._motors])
        self._ranges = np.array([[robot.joints[name].lower, robot.joints[name].upper] for name in joints]).T
        self._inertias = [NO_INERTIA] * (len(joints) + 1)
        for index, (body, centre, axes) in world.inertial_frames(self._bodies).items():
            mass, _, principal = bullet.getDynamicsInfo(world.body, index)[:3]
            self._inertias[body] += Inertia.of(mass, centre, axes, np.array(principal))
        bullet.setGravity(*GRAVITY)
        bullet.setPhysicsEngineParameter(
            fixedTimeStep=1 / _TRACKING_RATE, numSolverIterations=50, solverResidualThreshold=1e-8
        )
        bullet.setJointMotorControlArray(
            world.body, world.indices(list(world.rest)), pybullet.POSITION_CONTROL, list(world.rest.values())
        )

    def error(self, time: Array, positions: Array) -> float:
        """The largest error, in radians, with which the motors follow a path (T, joints)."""
        columns = dict(zip(self.rig.joints, positions.T, strict=True))
        columns = self.rig.robot.mimic_positions(columns) | columns
        times = np.arange(time[0], time[-1] + 2 / _TRACKING_RATE, 1 / _TRACKING_RATE)
        targets = interpolate(times, time, np.column_stack([columns[name] for name in self._bodies.joints]))
        velocities = np.diff(targets, axis=0, prepend=targets[:1]) * _TRACKING_RATE  # with which each is reached
        doubtful = np.ones(len(times) - 1, dtype=bool) if self.every_step else self._lacks_torque(targets, velocities)
        doubtful[:_FIRST_STEPS] = True
        errors, step = np.zeros_like(targets), 0
        for first in np.flatnonzero(doubtful).tolist():
            if first >= step:
                reached = self._simulate(targets[first:], velocities[first:], doubtful[first:])
                step = first + len(reached)
                errors[first + 1 : step + 1] = reached - targets[first + 1 : step + 1]
        driven = [self._bodies.joints.index(name) for name in self.rig.joints]
        return float((np.abs(errors[:, driven]) / self.rig.units).max())

    def torques(self, targets: Array, velocities: Array) -> Array:
        """(T − 1, joints): what takes the joints from each target and velocity to the next."""
        accelerations = np.diff(velocities, axis=0) * _TRACKING_RATE
        states = (np.ascontiguousarray(values.T) for values in (targets[:-1], velocities[:-1], accelerations))
        return self._bodies.torques(self._inertias, np.array(GRAVITY), *states).T + self._damping * velocities[:-1]

    def _lacks_torque(self, targets: Array, velocities: Array) -> np.ndarray:
        within_range = (targets[1:] >= self._ranges[0]) & (targets[1:] <= self._ranges[1])
        blocks = (slice(first, first + _BLOCK + 1) for first in range(0, len(targets) - 1, _BLOCK))
        torques = np.concatenate([self.torques(targets[rows], velocities[rows]) for rows in blocks])
        has_enough = np.abs(torques) < _SAFE_TORQUE * np.array(self._forces)
        return ~(within_range & has_enough).all(axis=1)

    def _simulate(self, targets: Array, velocities: Array, doubtful: np.ndarray) -> Array:
        """The positions after each step, from the first target until the motors follow exactly again."""
        bullet, body, motors = self.world.bullet, self.world.body, self._motors
        self.world.move_to_rest()
        bullet.resetJointStatesMultiDof(body, motors, targets[0, :, None].tolist(), velocities[0, :, None].tolist())
        settings = {"forces": self._forces, "positionGains": [MOTOR_GAIN] * len(motors)}
        reached, exact_steps = [], 0
        for step, is_doubtful in enumerate(doubtful):
            target, velocity = targets[step].tolist(), velocities[step + 1].tolist()
            bullet.setJointMotorControlArray(body, motors, pybullet.POSITION_CONTROL, target, velocity, **settings)
            bullet.stepSimulation()
            reached.append([state[0] for state in bullet.getJointStates(body, motors)])
            follows = not is_doubtful and np.abs(reached[-1] - targets[step + 1]).max() < _CAUGHT_UP
            exact_steps = exact_steps + 1 if follows else 0
            if exact_steps == _CAUGHT_UP_STEPS:
                break
        return np.array(reached)
