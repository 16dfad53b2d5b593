"""Whether a motion does a stand-in's task in PyBullet's physics, and if not, why."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from robofot._processes import in_parallel
from robofot.curves.trajectory import Array, Trajectory
from robofot.robots.scene import Playback, play
from robofot.robots.setups import get_setup
from robofot.robots.tasks import Task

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


def grasp_place(motion: Trajectory, task: str, robot: str | None = None) -> Array | None:
    """Where the gripper first closes, (3,) in metres in table coordinates, or None if it never does."""
    grasp = get_setup(task, robot).grasp(motion)
    return grasp.place if grasp else None
