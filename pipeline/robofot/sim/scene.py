"""Playing a motion at a simulated table in PyBullet, and judging whether it does the task.

Motors drive the arm and the fingers. Only contact and friction hold an object. It starts where the motion says, and
only for a motion that does not say is it put below the grasp.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from robofot._parallel import in_parallel
from robofot.data.trajectory import Array, Trajectory, interpolate
from robofot.sim.physics import GRAVITY, MOTOR_GAIN, torque_limits
from robofot.sim.tasks import FLOOR, ORIGIN, Grasp, ObjectMotion, Point, Prop, Setup, Shape, get_setup
from robofot.sim.world import Client, World, arm_urdf, pybullet

_RATE = 100.0  # Hz, of the simulation
_STEPS_PER_RECORD = 5
_SOLVER_ITERATIONS = 30
_SETTLING_SECONDS = 0.5  # simulated after the motion ends
_FINGER_FORCE, _FINGER_SPEED = 8.0, 0.1  # N and m/s
_FINGER_MASS = 0.3  # kg; the solver lets the models' lighter fingers sink into what they squeeze
_PAD_FRICTION, _FRICTION = 1.5, 0.6  # PyBullet multiplies two bodies' values
_GEOMETRY = {"box": pybullet.GEOM_BOX, "cylinder": pybullet.GEOM_CYLINDER, "sphere": pybullet.GEOM_SPHERE}

_KNOCKED_DISTANCE = 0.02  # m that the object must move before the grasp to count as knocked away
_LIFTED_HEIGHT = 0.015  # m that it must rise to count as lifted
_SQUEEZING_OPENING = 0.25  # below this, the fingers press on any of the objects


@dataclass(frozen=True, eq=False)
class Playback:
    """A motion as it was simulated, at n times that run a little past its end."""

    grasp: Grasp | None
    time: Array  # (n,)
    joints: tuple[str, ...]  # the arm's, then the fingers'
    positions: Array  # (n, joints)
    opening: Array  # (n,) as commanded, from 0 (closed) to 1 (open)
    objects: ObjectMotion
    object_assumed: bool  # whether the motion has no object, so that one was put below its grasp
    start_fault: str | None  # what is wrong with where the object started


@dataclass(frozen=True, eq=False)
class Outcome:
    """Whether one motion did the task."""

    name: str
    fault: str | None  # why it did not, in a few words
    grasp: Array | None  # (3,) where the gripper first closed, in table coordinates
    object_assumed: bool

    @property
    def done(self) -> bool:
        return self.fault is None


def judge(motions: Sequence[Trajectory], task: str, robot: str | None = None) -> list[Outcome]:
    """Play each motion at the table of a task, by default on the paper's robot."""
    return judge_at(get_setup(task, robot), motions)


def judge_at(setup: Setup, motions: Sequence[Trajectory]) -> list[Outcome]:
    def outcome(motion: Trajectory) -> Outcome:
        playback = play(setup, motion)
        grasp = playback.grasp.position if playback.grasp else None
        return Outcome(motion.name, fault_in(playback, setup), grasp, playback.object_assumed)

    return list(in_parallel(outcome, motions, f"Judging {setup}"))


def grasp_position(motion: Trajectory, task: str, robot: str | None = None) -> Array | None:
    """Where the gripper first closes, (3,) in metres in table coordinates, or None if it never does."""
    grasp = get_setup(task, robot).grasp(motion)
    return grasp.position if grasp else None


def play(setup: Setup, motion: Trajectory) -> Playback:
    """Simulate one motion in a new world. A restored world keeps its contacts, so one play would change the next."""
    robot = setup.rig.robot
    urdf = arm_urdf(robot, setup.rig.joints, solid=True)
    with World(robot, urdf=urdf, visible=False, base=setup.base, yaw=setup.base_yaw, client=_client()) as world:
        return _Scene(setup, world).play(motion)


def fault_in(playback: Playback, setup: Setup) -> str | None:
    """The first thing that went wrong, or None if the task was done."""
    grasp, task, name = playback.grasp, setup.task, setup.task.objects[0].name
    if playback.start_fault:
        return playback.start_fault
    if grasp is None:
        return "never closed its gripper" if playback.opening[-1] >= 0.5 else "never opened its gripper"
    # An object that follows the grasp would let a motion close anywhere. A given one may stand anywhere on the table.
    if playback.object_assumed and not task.in_pick_region(grasp.position):
        return "closed outside the pick region"
    fault = _handling_fault(playback, name) or task.fault(playback.objects, setup.fixture_position)
    before_grasp = playback.objects.positions[playback.time <= grasp.time, 0]
    if fault and np.linalg.norm(before_grasp[-1] - before_grasp[0]) > _KNOCKED_DISTANCE:
        return f"knocked the {name} away"
    return fault


def _handling_fault(playback: Playback, name: str) -> str | None:
    """What went wrong in gripping, lifting and releasing the object, which every task needs."""
    held = playback.objects.held
    if not held.any():
        return f"closed without gripping the {name}"
    if playback.objects.lifts.max() < _LIFTED_HEIGHT:
        return f"did not lift the {name}"
    if held[-1]:
        return f"never let go of the {name}"
    release = np.flatnonzero(held)[-1] + 1
    return f"dropped the {name}" if playback.opening[release] < _SQUEEZING_OPENING else None


def shape_arguments(shapes: Sequence[Shape], origin: Sequence[float], frame: str) -> dict[str, Any]:
    """The arguments of PyBullet's shape arrays, for the `frame` "visual" or "collision"."""
    return {
        "shapeTypes": [_GEOMETRY[shape.kind] for shape in shapes],
        "halfExtents": [[side / 2 for side in shape.size] for shape in shapes],
        "radii": [shape.size[0] / 2 for shape in shapes],
        "lengths": [shape.size[2] for shape in shapes],
        f"{frame}FramePositions": [np.subtract(shape.centre, origin).tolist() for shape in shapes],
        f"{frame}FrameOrientations": [pybullet.getQuaternionFromEuler(shape.rpy) for shape in shapes],
    }


@cache
def _client() -> Client:
    """One connection serves every play of a process, since each new one allocates large buffers."""
    return Client()


class _Scene:
    """A setup's table, objects and working gripper, added to its robot's world, in table coordinates."""

    def __init__(self, setup: Setup, world: World) -> None:
        self.setup, self.world, self.bullet = setup, world, world.bullet
        self.bullet.setGravity(*GRAVITY)
        self.bullet.setPhysicsEngineParameter(
            fixedTimeStep=1 / _RATE, numSolverIterations=_SOLVER_ITERATIONS, deterministicOverlappingPairs=1
        )
        self.fingers = world.indices(list(setup.gripper.fingers))
        self.open_positions = list(setup.gripper.fingers.values())
        self.finger_of_link = self._finger_links()
        self._build_gripper()
        self._add(FLOOR)
        self.fixtures = {prop: self._add(prop, position) for prop, position in setup.fixtures}
        self.objects = [self._add(prop) for prop in setup.task.objects]

    def play(self, motion: Trajectory) -> Playback:
        setup, rig, bullet, body = self.setup, self.setup.rig, self.bullet, self.world.body
        times = np.arange(motion.time[0], motion.time[-1] + _SETTLING_SECONDS, 1 / _RATE)
        commands = interpolate(times, motion.time, np.column_stack(setup.commands(motion)))
        targets = commands[:, :-1].clip(rig.limits("lower"), rig.limits("upper"))
        velocities = np.diff(targets, axis=0) * _RATE
        openings = commands[:, -1]

        joints = (*rig.joints, *setup.gripper.fingers)
        self.world.move_to(joints, [*targets[0], *(openings[0] * wide for wide in self.open_positions)])
        grasp, given = setup.grasp(motion), setup.object_start(motion)
        start = self._below(grasp) if given is None else given
        self._place_objects(start)
        start_fault = self._start_fault(start)

        indices, motors = self.world.indices(joints), self.world.indices(rig.joints)
        forces, gains = torque_limits(rig.robot, rig.joints), [MOTOR_GAIN] * len(motors)
        positions, object_poses, held = [], [], []
        previous_opening = None
        steps = zip(targets.tolist(), velocities.tolist(), openings.tolist(), strict=False)
        for step, (target, velocity, opening) in enumerate(steps):
            if step % _STEPS_PER_RECORD == 0:
                positions.append([state[0] for state in bullet.getJointStates(body, indices)])
                object_poses.append([self._pose_of(item) for item in self.objects])
                held.append(step > 0 and self._holds_object())
            if opening != previous_opening:
                self._drive_fingers(opening)
                previous_opening = opening
            bullet.setJointMotorControlArray(
                body, motors, pybullet.POSITION_CONTROL, target, velocity, forces=forces, positionGains=gains
            )
            bullet.stepSimulation()
        recorded, poses = slice(0, -1, _STEPS_PER_RECORD), np.array(object_poses)
        objects = ObjectMotion(poses[..., :3], poses[..., 3:], np.array(held))
        return Playback(
            grasp, times[recorded], joints, np.array(positions), openings[recorded], objects, given is None, start_fault
        )

    def _finger_links(self) -> dict[int, int]:
        """The finger that each finger link belongs to, fingertips included."""
        finger_of = {finger: finger for finger in self.fingers}
        for link in sorted(self.world.joint_index.values()):
            parent = self.bullet.getJointInfo(self.world.body, link)[16]
            if parent in finger_of:
                finger_of[link] = finger_of[parent]
        return finger_of

    def _build_gripper(self) -> None:
        bullet, body = self.bullet, self.world.body
        for link in self.finger_of_link:
            bullet.changeDynamics(body, link, lateralFriction=_PAD_FRICTION, frictionAnchor=True)
        for finger in self.fingers:
            bullet.changeDynamics(body, finger, mass=_FINGER_MASS)
        # The gripper's own rack, which keeps the two fingers centred.
        rack = bullet.createConstraint(
            body, self.fingers[0], body, self.fingers[1], pybullet.JOINT_GEAR, (0, 1, 0), (0, 0, 0), (0, 0, 0)
        )
        ratio = -self.open_positions[0] / self.open_positions[1]
        bullet.changeConstraint(rack, gearRatio=ratio, erp=0.2, maxForce=10 * _FINGER_FORCE)

    def _add(self, prop: Prop, position: Point = ORIGIN) -> int:
        shape = self.bullet.createCollisionShapeArray(**shape_arguments(prop.shapes, prop.centre_of_mass, "collision"))
        body = self.bullet.createMultiBody(prop.mass, shape, basePosition=position, useMaximalCoordinates=True)
        self.bullet.changeDynamics(body, -1, lateralFriction=_FRICTION)
        return body

    def _below(self, grasp: Grasp | None) -> Array:
        """The object's pose below the grasp, or without one in the pick region, in the centre of that region."""
        if grasp and self.setup.task.in_pick_region(grasp.position):
            return self.setup.resting_pose(grasp.position, grasp.yaw)
        return self.setup.resting_pose(np.array(self.setup.task.pick_centre), 0.0)

    def _place_objects(self, start: Array) -> None:
        """Put the object's centre of mass at this pose (7,), with its contents in it."""
        props = self.setup.task.objects
        centre, rotation = start[:3], Rotation.from_quat(start[3:])
        if self.setup.rests_on_table(start):  # exactly, or a millimetre's error would make it jump
            centre = np.r_[start[:2], props[0].centre_of_mass[2]]
            rotation = Rotation.from_euler("z", rotation.as_euler("ZYX")[0])
        for body, prop in zip(self.objects, props, strict=True):
            offset = rotation.apply(np.subtract(prop.centre_of_mass, props[0].centre_of_mass))
            self.bullet.resetBasePositionAndOrientation(body, centre + offset, rotation.as_quat())

    def _start_fault(self, start: Array) -> str | None:
        """Why the task cannot start with the object as it was just placed, if it cannot."""
        fixture, name = self.setup.task.fixture, self.setup.task.objects[0].name
        if fixture:
            within = np.hypot(*(start[:2] - self.setup.fixture_position[:2])) < fixture.radius
            if within or self.bullet.getClosestPoints(self.objects[0], self.fixtures[fixture], 0.0):
                return f"started with the {name} in or on the {fixture.name}"
        return None if self.setup.rests_on_table(start) else f"started with the {name} not resting on the table"

    def _drive_fingers(self, opening: float) -> None:
        for finger, wide in zip(self.fingers, self.open_positions, strict=True):
            self.bullet.setJointMotorControl2(
                self.world.body,
                finger,
                pybullet.POSITION_CONTROL,
                opening * wide,
                force=_FINGER_FORCE,
                positionGain=MOTOR_GAIN,
                maxVelocity=_FINGER_SPEED,
            )

    def _pose_of(self, body: int) -> tuple[float, ...]:
        position, quaternion = self.bullet.getBasePositionAndOrientation(body)
        return position + quaternion

    def _holds_object(self) -> bool:
        """Whether both fingers press on the object."""
        contacts = self.bullet.getContactPoints(self.world.body, self.objects[0])
        pressing = {self.finger_of_link.get(contact[3]) for contact in contacts if contact[9] > 0}
        return pressing.issuperset(self.fingers)
