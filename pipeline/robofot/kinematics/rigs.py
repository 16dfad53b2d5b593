"""A robot driven by a recording: which column moves which joint, and how its gripper channels move the fingers."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from robofot.data.grippers import arm_columns, named_channels, side_of, words_of
from robofot.data.trajectory import Array, Trajectory
from robofot.kinematics.chains import Chain
from robofot.kinematics.robots import SO_ARMS, Robot, joint_key
from robofot.kinematics.urdf import Joint, chain_to

_END_EFFECTOR_LINKS = (
    *("left_gripper", "right_gripper", "right_hand", "panda_hand_tcp", "left_rubber_hand", "right_rubber_hand"),
    *("tool0", "gripper_frame_link", "link_eef", "j2s6s200_end_effector", "tool", "tcp", "fr3_hand_tcp"),
    *("left_gripper_frame_link", "right_gripper_frame_link"),
)
_DEVICE = re.compile(r"^(main|follower|arm)_")  # before the names of an SO arm's motors
_METRES_PER_RADIAN = 0.2  # the travel of a prismatic joint that counts as one radian of a revolute one
_MAX_FINGER_GAP = 0.15  # a gripper channel that stays below this is taken to be in metres
_MAX_NORMALISED = 1.5  # one that stays below this to run from 0 to 1, and one above it to be in percent
_FINGER_LIMIT_TOLERANCE = 0.1  # by which a finger joint's own channel may pass its limits


@dataclass(frozen=True, eq=False)
class Rig:
    """A robot, the joints that a recording drives, and the column of each. Gripper channels drive none."""

    robot: Robot
    joints: tuple[str, ...]
    columns: tuple[int, ...]
    by_order: bool = False  # whether named columns were matched by their order alone

    def limits(self, what: str) -> Array:
        """Each driven joint's "lower", "upper", "speed", "acceleration" or "effort" limit."""
        if what == "acceleration":
            return np.array([self.robot.acceleration(name) for name in self.joints])
        return np.array([getattr(self.robot.joints[name], what) for name in self.joints])

    @property
    def revolute(self) -> np.ndarray:
        """A mask of the driven joints that rotate."""
        return np.array([self.robot.joints[name].kind != "prismatic" for name in self.joints], dtype=bool)

    @property
    def units(self) -> Array:
        """The motion of each driven joint that counts as one radian."""
        return np.where(self.revolute, 1.0, _METRES_PER_RADIAN)

    def driven(self, positions: Array) -> Array:
        """Select the driven joints from recorded positions (..., d)."""
        return positions[..., list(self.columns)]

    def unused(self, names: Sequence[str]) -> list[str]:
        """The names of a recording's arm columns that drive no joint."""
        return [names[column] for column in arm_columns(names) if column not in self.columns]

    def excess(self, driven: Array) -> Array:
        """How far (T, joints) values pass each joint's limits, in `units`. It is negative within them."""
        return np.maximum(driven - self.limits("upper"), self.limits("lower") - driven).max(axis=0) / self.units

    @cached_property
    def end_effectors(self) -> list[str]:
        """The link at the end of each driven chain, short of the fingers."""
        joints = self.robot.joints
        paths = {joint.child: [step.name for step in chain_to(joints, joint.child)] for joint in joints.values()}
        fingers = set(self.robot.fingers) - set(self.joints)
        end_effectors = []
        for name in self.joints:
            carries_another = any(name in paths[joints[other].child] for other in self.joints if other != name)
            if carries_another:
                continue
            beyond = [link for link, path in paths.items() if name in path and fingers.isdisjoint(path)]
            candidates = beyond or [joints[name].child]
            end_effectors.append(max(candidates, key=lambda link: (link in _END_EFFECTOR_LINKS, len(paths[link]))))
        return end_effectors

    def chain(self, link: str) -> Chain:
        """The kinematic chain to `link`, whose configurations are those of the driven joints."""
        return Chain.to(link, self.robot.joints, self.joints, self.robot.rest)

    @cached_property
    def chains(self) -> list[Chain]:
        """The chain to each end effector."""
        return [self.chain(link) for link in self.end_effectors]

    def end_effector_positions(self, positions: Array) -> Array:
        """Recorded joint positions (..., d) to end-effector positions in metres, (..., end effectors, 3)."""
        return np.stack([chain.forward(self.driven(positions))[0] for chain in self.chains], axis=-2)


def opening(name: str, values: Array, open_end: str | None = None) -> Array:
    """Scale a gripper channel from 0 (closed) to 1 (open).

    Without its `open_end` this is a guess: larger is wider, except for curling joints, and for
    values from 0 to 1, which are assumed to start open.
    """
    low, high = values.min(), values.max()
    magnitude = max(abs(low), abs(high))
    if _MAX_NORMALISED < high <= 100 and low >= -1:
        return (1 - values / 100 if open_end == "low" else values / 100).clip(0, 1)
    nearly_constant = high - low < max(1e-3, 0.1 * magnitude)
    if nearly_constant:
        return np.full(len(values), 0.5 if abs(high) < _MAX_FINGER_GAP else 1.0)
    scaled = (values - low) / (high - low)
    if open_end:
        return scaled if open_end == "high" else 1 - scaled
    if magnitude < _MAX_FINGER_GAP:
        return scaled if high > -low / 2 else 1 - scaled  # the second of two fingers has negative values
    larger_is_closed = _curls(name) or (high <= _MAX_NORMALISED and scaled[0] < 0.5)
    return 1 - scaled if larger_is_closed else scaled


def stated_fingers(trajectory: Trajectory, robot: Robot) -> dict[str, Array]:
    """The positions (T,) of the finger joints that the trajectory gives with no need to guess their unit or sense."""
    channels, motion = named_channels(trajectory), {}
    by_key = {joint_key(_DEVICE.sub("", name)): values for name, values in channels.items()}
    for finger in robot.fingers:
        joint, values = robot.joints[finger], by_key.get(joint_key(finger))
        if values is None or joint.mimic:
            continue
        if robot.name in SO_ARMS and (values.max() > joint.upper + _FINGER_LIMIT_TOLERANCE or _has_percent(trajectory)):
            motion[finger] = joint.lower + (values / 100).clip(0, 1) * (joint.upper - joint.lower)
        elif finger in channels and _within_limits(values, joint):
            motion[finger] = values.clip(joint.lower, joint.upper)
    return motion


def _has_percent(trajectory: Trajectory) -> bool:
    """Whether it is an SO arm's under LeRobot, whose gripper runs from 0 (closed) to 100."""
    return bool(trajectory.layout and trajectory.layout.calibration)


def finger_motion(trajectory: Trajectory, robot: Robot) -> dict[str, Array]:
    """The positions (T,) of every finger joint that one of the trajectory's gripper channels moves."""
    channels = named_channels(trajectory)
    words = {word for joint in trajectory.joints for word in words_of(joint)}
    driven_sides = words & {"left", "right"} or {"right"}  # to which a channel without a side belongs
    motion = stated_fingers(trajectory, robot)
    for finger in robot.fingers:
        joint = robot.joints[finger]
        if joint.mimic or finger in motion:
            continue
        side = side_of(finger) if len(robot.arms) > 1 else None
        for name, values in channels.items():
            if side is None or side_of(name) == side or (side_of(name) is None and side in driven_sides):
                closed, wide_open = _closed_and_open(joint)
                stated = trajectory.gripper_open if name == next(iter(channels)) else None
                motion[finger] = closed + opening(name, values, stated) * (wide_open - closed)
                break
    return motion


def _curls(name: str) -> bool:
    """Whether a larger value closes this joint, as with a Robotiq's."""
    words = words_of(name)
    return "knuckle" in words or words == ("finger", "joint") or "robotiq" in words


def _within_limits(values: Array, joint: Joint) -> bool:
    lower, upper = joint.lower - _FINGER_LIMIT_TOLERANCE, joint.upper + _FINGER_LIMIT_TOLERANCE
    return bool(lower <= values.min() and values.max() <= upper)


def _closed_and_open(joint: Joint) -> tuple[float, float]:
    near, far = sorted((max(joint.lower, -np.pi), min(joint.upper, np.pi)), key=abs)
    return (far, near) if _curls(joint.name) else (near, far)
