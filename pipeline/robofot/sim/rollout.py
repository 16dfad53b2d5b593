"""Rollouts: a controller drives the robot at a simulated table, in closed loop, and is judged as a played motion is.

The controller sees what the recordings hold, in their names, units and frame, and nothing else of the scene.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from robofot.data.trajectory import Array, Trajectory
from robofot.errors import DataError
from robofot.kinematics.robots import SO_ARMS, joint_key
from robofot.sim.scene import RATE, SETTLING_SECONDS, Playback, Scene, fault_in, new_scene, task_fault
from robofot.sim.setups import Setup
from robofot.sim.synthetic import draw_pick, draw_start
from robofot.sim.world import pybullet

# Recordings are drawn from streams without a spawn key, so no seed of theirs gives one of these placements.
_STREAM = 1_000_003
_CHECK_SECONDS = 0.25  # between two looks at whether the rollout is over
_FALLEN_HEIGHT = -0.1  # m, of an object that has left the table
STALL_SECONDS = 3.0  # for which the robot must stand still to have stopped; the demonstrations pause for about one
_STALL_TRAVEL = 0.02  # within which a still joint stays, in radians, and a still gripper, as a share of its stroke


class Controller(Protocol):
    """Such as a `Policy`. `select_action` returns the positions and the gripper for the next tick."""

    def reset(self) -> None: ...

    def select_action(self, positions: Array, gripper: Array, objects: Mapping[str, Array]) -> tuple[Array, Array]: ...


@dataclass(frozen=True)
class Interface:
    """The order of a controller's joints and gripper channels, and its ticks per second."""

    joints: Sequence[str]
    channels: Sequence[str]
    rate: float


@dataclass(frozen=True, eq=False)
class Placement:
    """How a rollout starts."""

    object_pose: Array  # (7,) of its centre of mass, in table coordinates
    configuration: Array  # the arm's


@dataclass(frozen=True, eq=False)
class Rollout:
    commands: Trajectory
    playback: Playback
    fault: str | None  # why the task was not done


def draw_placements(setup: Setup, count: int, seed: int) -> list[Placement]:
    """From the distribution of the synthetic demonstrations. A larger `count` only adds to them."""
    placements = []
    for index in range(count):
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(_STREAM, index)))
        placements.append(Placement(setup.resting_pose(*draw_pick(setup.task, rng)), draw_start(setup, rng)))
    return placements


def roll_out(
    setup: Setup, controller: Controller, interface: Interface, placement: Placement, seconds: float
) -> Rollout:
    """Run until the task has stayed done for a moment, an object has fallen, the robot has stopped, or time is up."""
    if problem := setup.controller_mismatch(interface.joints, interface.channels):
        raise DataError(f"The controller cannot be rolled out: {problem}. Train it on recordings of that robot.")
    controller.reset()
    with new_scene(setup, placement.configuration, setup.start_opening, placement.object_pose) as scene:
        loop = _Loop(scene, controller, interface)
        done_since = None
        while loop.time < seconds or done_since is not None:
            loop.run(_CHECK_SECONDS)
            playback = scene.playback(None)
            if task_fault(playback, setup):
                done_since = None
                if playback.objects.positions[-1, 0, 2] < setup.scale * _FALLEN_HEIGHT or _has_stopped(playback, setup):
                    break
            elif done_since is None:
                done_since = loop.time
            elif loop.time - done_since > SETTLING_SECONDS - 1 / RATE:
                break
    commands = setup.with_object_at(loop.commands(), placement.object_pose)
    playback = replace(playback, grasp=setup.grasp(commands))
    return Rollout(commands, playback, fault_in(playback, setup))


def _has_stopped(playback: Playback, setup: Setup) -> bool:
    if playback.time[-1] < STALL_SECONDS:
        return False
    recent = playback.time >= playback.time[-1] - STALL_SECONDS
    arm = playback.positions[recent, : len(setup.rig.joints)] / setup.rig.units
    return bool(np.ptp(np.column_stack([arm, playback.opening[recent]]), axis=0).max() < _STALL_TRAVEL)


class _Loop:
    """Asks the controller once a tick, and moves the motors' targets evenly from each command to the next."""

    def __init__(self, scene: Scene, controller: Controller, interface: Interface) -> None:
        setup = scene.setup
        self.scene, self.controller, self.interface = scene, controller, interface
        keys = list(map(joint_key, setup.rig.joints))
        columns = [*interface.joints, *interface.channels]  # a gripper's channel may be among the joints
        self.is_gripper = np.array([name in setup.gripper.channels for name in columns])
        self.channels = [name for name in columns if name in setup.gripper.channels]
        self.to_controller = np.array([keys.index(joint_key(name)) for name in columns if name not in self.channels])
        self.to_robot = np.argsort(self.to_controller)
        self.lower, self.upper = setup.rig.limits("lower"), setup.rig.limits("upper")
        self.wide = np.array([setup.gripper.channels[name] for name in self.channels])
        table = setup.object_frame.from_table(np.eye(7)[6:])[0].tolist()
        self.table_pose = table[:3], table[3:]
        self.object_name = setup.task.objects[0].name
        # The commands so far, with the start as the first.
        self.targets, self.openings = [np.array(scene.configuration())], [setup.start_opening]
        self.grippers = [setup.start_opening * self.wide]

    @property
    def time(self) -> float:
        return self.scene.steps / RATE

    def run(self, seconds: float) -> None:
        target, opening = self._command_at(self.scene.steps)
        for _ in range(round(seconds * RATE)):
            following, following_opening = self._command_at(self.scene.steps + 1)
            self.scene.step(target.tolist(), ((following - target) * RATE).tolist(), opening)
            target, opening = following, following_opening

    def commands(self) -> Trajectory:
        time, joints = np.arange(len(self.targets)) / self.interface.rate, self.scene.setup.rig.joints
        positions, gripper = np.array(self.targets), np.array(self.grippers)
        return Trajectory("rollout", time, positions, joints, True, gripper, self.channels)

    def _command_at(self, step: int) -> tuple[Array, float]:
        """The arm's target and the opening at a step of the simulation."""
        tick, fraction = divmod(round(step * self.interface.rate / RATE, 6), 1)
        before, after = int(tick), int(tick) + (fraction > 0)
        while len(self.targets) <= after:
            self._tick()
        if not fraction:
            return self.targets[before], self.openings[before]
        return (
            (1 - fraction) * self.targets[before] + fraction * self.targets[after],
            (1 - fraction) * self.openings[before] + fraction * self.openings[after],
        )

    def _tick(self) -> None:
        measured, pose = np.array(self.scene.configuration()), self.scene.object_pose()
        position, quaternion = pybullet.multiplyTransforms(*self.table_pose, pose[:3], pose[3:])
        objects = {self.object_name: np.array(position + quaternion)}
        sample, count = np.empty(len(self.is_gripper)), len(self.interface.joints)
        sample[~self.is_gripper] = measured[self.to_controller]
        # An SO arm's recordings have its gripper's state, and the others' have its command.
        sample[self.is_gripper] = (
            self.wide * self.scene.opening() if self.scene.setup.robot in SO_ARMS else self.grippers[-1]
        )
        action = self.controller.select_action(sample[:count], sample[count:], objects)
        positions, gripper = (np.array(part, dtype=float, ndmin=1) for part in action)
        fits = positions.shape == (count,) and gripper.shape == (len(sample) - count,)
        if not fits or not math.isfinite(positions.sum() + gripper.sum()):
            raise DataError(
                f"At {self.time:.2f} s the controller returned {positions} and {gripper}, where {count} finite "
                f"positions and {len(sample) - count} gripper channel(s) are needed. Correct it, or train it again."
            )
        command = np.concatenate([positions, gripper])
        positions, gripper = command[~self.is_gripper], command[self.is_gripper]
        self.targets.append(np.minimum(np.maximum(positions[self.to_robot], self.lower), self.upper))
        self.grippers.append(gripper)
        self.openings.append(min(max(float((gripper / self.wide).sum()) / len(gripper), 0.0), 1.0))
