"""A robot at its table in PyBullet, and a motion played there by motors. Only contact and friction hold an object.

Whether a motion does a stand-in's task in PyBullet's physics, and if not, why.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from robofot._parallel import in_parallel
from robofot.data.trajectory import Array, Trajectory, interpolate
from robofot.sim.physics import MOTOR_GAIN, torques
from robofot.sim.tasks import FLOOR, TABLE, Course, Grasp, Prop, Setup, Shape, Task, get_setup
from robofot.sim.world import World, arm_alone, pybullet

_RATE = 100.0
_STEPS_A_RECORD = 5
_ITERATIONS = 30
_SETTLING_SECONDS = 0.5
_FINGER_FORCE, _FINGER_SPEED = 8.0, 0.1  # N and m/s
_FINGER_MASS = 0.3  # kg; the solver lets the models' lighter fingers sink into what they squeeze
_PAD_FRICTION, _FRICTION = 1.5, 0.6  # PyBullet multiplies two bodies' values
_GEOMETRY = {"box": pybullet.GEOM_BOX, "cylinder": pybullet.GEOM_CYLINDER, "sphere": pybullet.GEOM_SPHERE}


@dataclass(frozen=True, eq=False)
class Playback:
    """What the physics made of a motion, at n moments that run on a little past its end."""

    grasp: Grasp | None
    time: Array
    joints: tuple[str, ...]  # the arm's, then the fingers'
    poses: Array
    opening: Array  # that was commanded, from 0 to 1
    course: Course


def shape_lists(shapes: Sequence[Shape], origin: Sequence[float], frame: str) -> dict[str, Any]:
    """The arguments of PyBullet's `visual` or `collision` shape arrays."""
    return {
        "shapeTypes": [_GEOMETRY[shape.kind] for shape in shapes],
        "halfExtents": [[side / 2 for side in shape.size] for shape in shapes],
        "radii": [shape.size[0] / 2 for shape in shapes],
        "lengths": [shape.size[2] for shape in shapes],
        f"{frame}FramePositions": [np.subtract(shape.centre, origin).tolist() for shape in shapes],
        f"{frame}FrameOrientations": [pybullet.getQuaternionFromEuler(shape.turn) for shape in shapes],
    }


class _Scene:
    """One setup's world, in table coordinates."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        with arm_alone(setup.rig.robot, setup.rig.joints) as robot:
            self.world = World(robot, visible=False, base=setup.base, yaw=setup.base_yaw)
        bullet, body = self.world.bullet, self.world.body
        bullet.setGravity(0, 0, -9.81)
        bullet.setPhysicsEngineParameter(
            fixedTimeStep=1 / _RATE, numSolverIterations=_ITERATIONS, deterministicOverlappingPairs=1
        )
        self.fingers = self.world.indices(list(setup.hand.fingers))
        self.finger_of = self._finger_links()
        for link in self.finger_of:
            bullet.changeDynamics(body, link, lateralFriction=_PAD_FRICTION, frictionAnchor=True)
        for finger in self.fingers:
            bullet.changeDynamics(body, finger, mass=_FINGER_MASS)
        # The gripper's own rack, which keeps the two fingers centred.
        first, second = setup.hand.fingers.values()
        rack = bullet.createConstraint(
            body, self.fingers[0], body, self.fingers[1], pybullet.JOINT_GEAR, (0, 1, 0), (0, 0, 0), (0, 0, 0)
        )
        bullet.changeConstraint(rack, gearRatio=-first / second, erp=0.2, maxForce=10 * _FINGER_FORCE)
        for prop in (FLOOR, TABLE, *setup.task.fixed):
            self._add_solid(prop)
        self.things = [self._add_solid(prop) for prop in setup.task.loose]

    def _finger_links(self) -> dict[int, int]:
        """Each link of a finger, its tip too, and that finger."""
        found = {finger: finger for finger in self.fingers}
        for link in sorted(self.world.joint_index.values()):
            if (parent := self.world.bullet.getJointInfo(self.world.body, link)[16]) in found:
                found[link] = found[parent]
        return found

    def _add_solid(self, prop: Prop) -> int:
        bullet = self.world.bullet
        shape = bullet.createCollisionShapeArray(**shape_lists(prop.shapes, prop.balance, "collision"))
        body = bullet.createMultiBody(prop.mass, shape, useMaximalCoordinates=True)
        bullet.changeDynamics(body, -1, lateralFriction=_FRICTION)
        return body

    def _lay_out(self, grasp: Grasp | None) -> None:
        """Put the object below the grasp. With none in the pick region, it stands in the middle of that."""
        task = self.setup.task
        place, yaw = (grasp.place[:2], grasp.yaw) if grasp and task.in_pick_region(grasp.place) else (task.pick, 0.0)
        turn = Rotation.from_euler("z", yaw)
        for body, prop in zip(self.things, task.loose, strict=True):
            centre = turn.apply(prop.balance) + np.r_[place, 0]
            self.world.bullet.resetBasePositionAndOrientation(body, centre, turn.as_quat())

    def _drive_fingers(self, opening: float) -> None:
        for finger, wide in zip(self.fingers, self.setup.hand.fingers.values(), strict=True):
            self.world.bullet.setJointMotorControl2(
                self.world.body,
                finger,
                pybullet.POSITION_CONTROL,
                opening * wide,
                force=_FINGER_FORCE,
                positionGain=MOTOR_GAIN,
                maxVelocity=_FINGER_SPEED,
            )

    def _held(self) -> bool:
        points = self.world.bullet.getContactPoints(self.world.body, self.things[0])
        return {self.finger_of.get(point[3]) for point in points if point[9] > 0} >= set(self.fingers)

    def play(self, motion: Trajectory) -> Playback:
        setup, bullet, body = self.setup, self.world.bullet, self.world.body
        grasp, joints = setup.grasp(motion), (*setup.rig.joints, *setup.hand.fingers)
        moments = np.arange(motion.time[0], motion.time[-1] + _SETTLING_SECONDS, 1 / _RATE)
        wanted = interpolate(moments, motion.time, np.column_stack(setup.commands(motion)))
        arm, openings = wanted[:, :-1].clip(setup.rig.limits("lower"), setup.rig.limits("upper")), wanted[:, -1]
        self.world.pose(joints, [*arm[0], *(openings[0] * wide for wide in setup.hand.fingers.values())])
        self._lay_out(grasp)
        indices, forces = self.world.indices(joints), torques(setup.rig)
        motors, gains, last = indices[: len(forces)], [MOTOR_GAIN] * len(forces), None
        drive, step = bullet.setJointMotorControlArray, bullet.stepSimulation
        poses, things, held = [], [], []
        commands = zip(arm.tolist(), (np.diff(arm, axis=0) * _RATE).tolist(), openings.tolist(), strict=False)
        for count, (pose, speed, opening) in enumerate(commands):
            if count % _STEPS_A_RECORD == 0:
                poses.append([state[0] for state in bullet.getJointStates(body, indices)])
                things.append([sum(bullet.getBasePositionAndOrientation(thing), ()) for thing in self.things])
                held.append(count > 0 and self._held())
            if last != (last := opening):
                self._drive_fingers(opening)
            drive(body, motors, pybullet.POSITION_CONTROL, pose, speed, forces=forces, positionGains=gains)
            step()
        recorded, states = slice(0, -1, _STEPS_A_RECORD), np.array(things)
        course = Course(states[..., :3], states[..., 3:], np.array(held))
        return Playback(grasp, moments[recorded], joints, np.array(poses), openings[recorded], course)


def play(setup: Setup, motion: Trajectory) -> Playback:
    """In a new world each time: even a restored one remembers its contacts, so one play would change the next."""
    scene = _Scene(setup)
    with scene.world:
        return scene.play(motion)


_KNOCK, _LIFT = 0.02, 0.015  # m that the object must move to count as knocked away, and as lifted
_SQUEEZING = 0.25  # an opening at which the fingers press on any of the objects


@dataclass(frozen=True, eq=False)
class Outcome:
    """`fault` says in a few words why the task was not done. `grasp` is where the gripper first closed, in table
    coordinates."""

    name: str
    fault: str | None
    grasp: Array | None

    @property
    def done(self) -> bool:
        return self.fault is None


def _handling_fault(playback: Playback, thing: str) -> str | None:
    course = playback.course
    if not course.held.any():
        return f"closed without gripping the {thing}"
    if course.lifts.max() < _LIFT:
        return f"did not lift the {thing}"
    if course.held[-1]:
        return f"never let go of the {thing}"
    return f"dropped the {thing}" if playback.opening[np.flatnonzero(course.held)[-1] + 1] < _SQUEEZING else None


def fault_in(playback: Playback, task: Task) -> str | None:
    """The first thing that went wrong, or None if the task was done."""
    grasp, thing = playback.grasp, task.loose[0].name
    if grasp is None:
        return "never closed its gripper" if playback.opening[-1] >= 0.5 else "never opened its gripper"
    if not task.in_pick_region(grasp.place):
        return "closed outside the pick region"
    fault = _handling_fault(playback, thing) or task.fault(playback.course)
    before = playback.course.places[playback.time <= grasp.time, 0]
    return f"knocked the {thing} away" if fault and np.linalg.norm(before[-1] - before[0]) > _KNOCK else fault


def judge(motions: Sequence[Trajectory], task: str, robot: str | None = None) -> list[Outcome]:
    """Play each motion with motors, with the object put on the table below where its gripper first closes."""
    setup = get_setup(task, robot)

    def outcome(motion: Trajectory) -> Outcome:
        playback = play(setup, motion)
        return Outcome(motion.name, fault_in(playback, setup.task), playback.grasp.place if playback.grasp else None)

    return list(in_parallel(outcome, motions, f"Judging {setup}"))


def grasp_position(motion: Trajectory, task: str, robot: str | None = None) -> Array | None:
    """Where the gripper first closes, (3,) in metres in table coordinates, or None if it never does."""
    grasp = get_setup(task, robot).grasp(motion)
    return grasp.place if grasp else None
