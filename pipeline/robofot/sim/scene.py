"""Playing a motion at a simulated table in PyBullet, and judging whether it does the task.

Motors drive the arm and the fingers. Only contact and friction hold an object. It starts where the motion says, and
only for a motion that does not say is it put below the grasp.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any
from xml.etree.ElementTree import SubElement, tostring

import numpy as np
from defusedxml.ElementTree import fromstring
from scipy.spatial.transform import Rotation

from robofot._parallel import in_parallel
from robofot.data.trajectory import Array, Trajectory, interpolate
from robofot.sim.physics import GRAVITY, MOTOR_GAIN, torque_limits
from robofot.sim.setups import Grasp, Setup, get_setup
from robofot.sim.tasks import ORIGIN, ObjectMotion, Point, Prop, Shape
from robofot.sim.world import Client, World, arm_urdf, pybullet

RATE = 100.0  # Hz, of the simulation
SETTLING_SECONDS = 0.5  # simulated after the motion ends
_STEPS_PER_RECORD = 5
_SOLVER_ITERATIONS = 30
_FINGER_MASS = 0.3  # kg; the solver lets the models' lighter fingers sink into what they squeeze
_PAD_FRICTION, _FRICTION = 1.5, 0.6  # PyBullet multiplies two bodies' values
_GEOMETRY = {"box": pybullet.GEOM_BOX, "cylinder": pybullet.GEOM_CYLINDER, "sphere": pybullet.GEOM_SPHERE}

_KNOCKED_DISTANCE = 0.02  # m, at full size, that the object must move before the grasp to count as knocked away
_LIFTED_HEIGHT = 0.015  # m that it must rise to count as lifted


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


def _with_pads(setup: Setup) -> bytes:
    """The arm's URDF, with boxes in place of the gripper's meshes where it has such pads."""
    urdf = arm_urdf(setup.rig.robot, setup.rig.joints, solid=True)
    if not setup.gripper.pads:
        return urdf
    root = fromstring(urdf)
    for link in root.findall("link"):
        if pad := setup.gripper.pads.get(link.get("name")):
            link[:] = link.findall("inertial")
            collision = SubElement(link, "collision")
            SubElement(collision, "origin", xyz=" ".join(map(str, pad.centre)))
            SubElement(SubElement(collision, "geometry"), "box", size=" ".join(map(str, pad.size)))
    return tostring(root, "utf-8")


@contextmanager
def new_scene(setup: Setup, configuration: Array, opening: float, object_pose: Array) -> Iterator["Scene"]:
    """A new world for each use. A restored world keeps its contacts, so one motion would change the next."""
    robot = setup.rig.robot
    urdf = _with_pads(setup)
    with World(robot, urdf=urdf, visible=False, base=setup.base, yaw=setup.base_yaw, client=_client()) as world:
        yield Scene(setup, world, configuration, opening, object_pose)


def play(setup: Setup, motion: Trajectory) -> Playback:
    """Simulate one motion."""
    times = np.arange(motion.time[0], motion.time[-1] + SETTLING_SECONDS, 1 / RATE)
    commands = interpolate(times, motion.time, np.column_stack(setup.commands(motion)))
    targets = commands[:, :-1].clip(setup.rig.limits("lower"), setup.rig.limits("upper"))
    velocities = np.diff(targets, axis=0) * RATE
    openings = commands[:, -1]
    grasp, given = setup.grasp(motion), setup.object_start(motion)
    with new_scene(setup, targets[0], openings[0], _below(setup, grasp) if given is None else given) as scene:
        for command in zip(targets.tolist(), velocities.tolist(), openings.tolist(), strict=False):
            scene.step(*command)
        return scene.playback(grasp, times[0], object_assumed=given is None)


def _below(setup: Setup, grasp: Grasp | None) -> Array:
    """The object's pose below the grasp, or without one in the pick region, in the centre of that region."""
    if grasp and setup.task.in_pick_region(grasp.position):
        return setup.resting_pose(grasp.position, grasp.yaw)
    return setup.resting_pose(np.array(setup.task.pick_centre), 0.0)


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
    fault = task_fault(playback, setup)
    before_grasp = playback.objects.positions[playback.time <= grasp.time, 0]
    if fault and np.linalg.norm(before_grasp[-1] - before_grasp[0]) > setup.scale * _KNOCKED_DISTANCE:
        return f"knocked the {name} away"
    return fault


def task_fault(playback: Playback, setup: Setup) -> str | None:
    """What is wrong with how the object was handled and where it is now, or None."""
    return _handling_fault(playback, setup) or setup.task.fault_of(playback.objects, setup.fixture_position)


def _handling_fault(playback: Playback, setup: Setup) -> str | None:
    """What went wrong in gripping, lifting and releasing the object, which every task needs."""
    held, name = playback.objects.held, setup.task.objects[0].name
    if not held.any():
        return f"closed without gripping the {name}"
    if playback.objects.lifts.max() < setup.scale * _LIFTED_HEIGHT:
        return f"did not lift the {name}"
    if held[-1]:
        return f"never let go of the {name}"
    release = np.flatnonzero(held)[-1] + 1
    return f"dropped the {name}" if playback.opening[release] < setup.gripper.squeezing else None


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


class Scene:
    """A setup's table, objects and working gripper, added to its robot's world, in table coordinates.

    The arm starts at `configuration`, its fingers at `opening`, and the object's centre of mass at `object_pose` (7,).
    """

    def __init__(self, setup: Setup, world: World, configuration: Array, opening: float, object_pose: Array) -> None:
        self.setup, self.world, self.bullet = setup, world, world.bullet
        self.bullet.setGravity(*GRAVITY)
        self.bullet.setPhysicsEngineParameter(
            fixedTimeStep=1 / RATE, numSolverIterations=_SOLVER_ITERATIONS, deterministicOverlappingPairs=1
        )
        self.motors = world.indices(setup.rig.joints)
        self.forces, self.gains = torque_limits(setup.rig.robot, setup.rig.joints), [MOTOR_GAIN] * len(self.motors)
        self.fingers = world.indices(list(setup.gripper.fingers))
        self.finger_of_link = self._finger_links()
        self._build_gripper()
        self._add(setup.floor)
        self.fixtures = {prop: self._add(prop, position) for prop, position in setup.fixtures}
        self.objects = [self._add(prop) for prop in setup.task.objects]

        self.joints = (*setup.rig.joints, *setup.gripper.fingers)
        world.move_to(self.joints, [*configuration, *setup.gripper.finger_positions(opening)])
        self._place_objects(object_pose)
        self.start_fault = self._start_fault(object_pose)
        self.steps = 0
        self._opening: float | None = None
        self._records: list[tuple[list[float], float, list[tuple[float, ...]], bool]] = []

    def step(self, target: Sequence[float], velocity: Sequence[float], opening: float) -> None:
        """Simulate 1 / RATE seconds, in which the arm should move on from `target` at this velocity."""
        if self.steps % _STEPS_PER_RECORD == 0:
            poses = [self._pose_of(body) for body in self.objects]
            held = self.steps > 0 and self._holds_object()
            self._records.append((self._positions_of(self.motors + self.fingers), opening, poses, held))
        if opening != self._opening:
            self._drive_fingers(opening)
            self._opening = opening
        self.bullet.setJointMotorControlArray(
            self.world.body,
            self.motors,
            pybullet.POSITION_CONTROL,
            target,
            velocity,
            forces=self.forces,
            positionGains=self.gains,
        )
        self.bullet.stepSimulation()
        self.steps += 1

    def configuration(self) -> list[float]:
        """The arm's measured positions."""
        return self._positions_of(self.motors)

    def opening(self) -> float:
        """As measured, from 0 (closed) to 1 (open)."""
        return float(self.setup.gripper.opening_at(self._positions_of(self.fingers)[0]))

    def object_pose(self) -> tuple[float, ...]:
        """Of the centre of mass of the object to grasp."""
        return self._pose_of(self.objects[0])

    def playback(self, grasp: Grasp | None, start_time: float = 0.0, object_assumed: bool = False) -> Playback:
        """What has happened so far."""
        positions, opening, poses, held = map(np.array, zip(*self._records, strict=True))
        time = start_time + np.arange(len(held)) * _STEPS_PER_RECORD / RATE
        objects = ObjectMotion(poses[..., :3], poses[..., 3:], held)
        return Playback(grasp, time, self.joints, positions, opening, objects, object_assumed, self.start_fault)

    def _finger_links(self) -> dict[int, int]:
        """The finger that each finger link belongs to, fingertips included."""
        finger_of = {finger: finger for finger in self.fingers}
        for link in sorted(self.world.joint_index.values()):
            parent = self.bullet.getJointInfo(self.world.body, link)[16]
            if parent in finger_of:
                finger_of[link] = finger_of[parent]
        if fixed := self.setup.gripper.fixed_link:
            finger_of[self.world.link_index[fixed]] = self.world.link_index[fixed]
        return finger_of

    def _build_gripper(self) -> None:
        bullet, body = self.bullet, self.world.body
        for link in self.finger_of_link:
            bullet.changeDynamics(body, link, lateralFriction=_PAD_FRICTION, frictionAnchor=True)
        if len(self.fingers) == 1:
            return
        for finger in self.fingers:
            bullet.changeDynamics(body, finger, mass=_FINGER_MASS)
        # The gripper's own rack, which keeps the two fingers centred.
        rack = bullet.createConstraint(
            body, self.fingers[0], body, self.fingers[1], pybullet.JOINT_GEAR, (0, 1, 0), (0, 0, 0), (0, 0, 0)
        )
        first, second = self.setup.gripper.finger_positions(1.0)
        bullet.changeConstraint(rack, gearRatio=-first / second, erp=0.2, maxForce=10 * self.setup.gripper.force)

    def _add(self, prop: Prop, position: Point = ORIGIN) -> int:
        shape = self.bullet.createCollisionShapeArray(**shape_arguments(prop.shapes, prop.centre_of_mass, "collision"))
        body = self.bullet.createMultiBody(prop.mass, shape, basePosition=position, useMaximalCoordinates=True)
        self.bullet.changeDynamics(body, -1, lateralFriction=_FRICTION)
        return body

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
        gripper = self.setup.gripper
        for finger, position in zip(self.fingers, gripper.finger_positions(opening), strict=True):
            self.bullet.setJointMotorControl2(
                self.world.body,
                finger,
                pybullet.POSITION_CONTROL,
                position,
                force=gripper.force,
                positionGain=MOTOR_GAIN,
                maxVelocity=gripper.speed,
            )

    def _positions_of(self, joints: list[int]) -> list[float]:
        return [state[0] for state in self.bullet.getJointStates(self.world.body, joints)]

    def _pose_of(self, body: int) -> tuple[float, ...]:
        position, quaternion = self.bullet.getBasePositionAndOrientation(body)
        return position + quaternion

    def _holds_object(self) -> bool:
        """Whether both fingers press on the object."""
        contacts = self.bullet.getContactPoints(self.world.body, self.objects[0])
        pressing = {self.finger_of_link.get(contact[3]) for contact in contacts if contact[9] > 0}
        return pressing.issuperset(self.finger_of_link.values())
