"""A robot with a recording's columns on its joints.

From a recorded gripper, in whatever units, to a robot model's finger joints.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from robofot.data.grippers import named_channels
from robofot.data.layout import arm_columns, side_of, words_of
from robofot.data.trajectory import Array, Trajectory
from robofot.kinematics.chains import Chain
from robofot.kinematics.robots import Robot
from robofot.kinematics.urdf import Joint, chain_to

_END_EFFECTOR_LINKS = (
    *("left_gripper", "right_gripper", "right_hand", "panda_hand_tcp", "left_rubber_hand", "right_rubber_hand"),
    *("tool0", "gripper_frame_link", "link_eef", "j2s6s200_end_effector", "tool", "tcp"),
)
_SLIDE = 0.2  # metres of a prismatic joint that count as one radian of a turning one


@dataclass(frozen=True, eq=False)
class Rig:
    """A robot, and for each of its driven joints the recording's column. Grippers drive none."""

    robot: Robot
    joints: tuple[str, ...]
    columns: tuple[int, ...]
    by_order: bool = False  # whether named columns were matched by their place alone

    def limits(self, what: str) -> Array:
        """Each driven joint's lower, upper, speed, acceleration or effort."""
        if what == "acceleration":
            return np.array([self.robot.acceleration(name) for name in self.joints])
        return np.array([getattr(self.robot.joints[name], what) for name in self.joints])

    @property
    def units(self) -> Array:
        """What counts as one radian in each driven joint."""
        return np.where(self.limits("kind") == "prismatic", _SLIDE, 1.0)

    def excess(self, driven: Array) -> Array:
        """How far (T, joints) values leave each range, in `units`; negative inside it."""
        return np.maximum(driven - self.limits("upper"), self.limits("lower") - driven).max(axis=0) / self.units

    def unused(self, names: Sequence[str]) -> list[str]:
        return [names[column] for column in arm_columns(names) if column not in self.columns]

    def driven(self, positions: Array) -> Array:
        return positions[..., list(self.columns)]

    @cached_property
    def end_effectors(self) -> list[str]:
        """The link at the end of each driven chain. A finger is none."""
        joints = self.robot.joints
        chains = {joint.child: [step.name for step in chain_to(joints, joint.child)] for joint in joints.values()}
        fingers = set(self.robot.fingers) - set(self.joints)
        ends = [
            name
            for name in self.joints
            if not any(name in chains[joints[other].child] for other in self.joints if other != name)
        ]
        beyond = [
            [link for link, chain in chains.items() if end in chain and fingers.isdisjoint(chain)] for end in ends
        ]
        return [
            max(options or [joints[end].child], key=lambda link: (link in _END_EFFECTOR_LINKS, len(chains[link])))
            for end, options in zip(ends, beyond, strict=True)
        ]

    def chain(self, link: str) -> Chain:
        """Its poses are of the driven joints."""
        return Chain.to(link, self.robot.joints, self.joints, self.robot.rest)

    @cached_property
    def chains(self) -> list[Chain]:
        return [self.chain(hand) for hand in self.end_effectors]

    def end_effector_positions(self, positions: Array) -> Array:
        """Recorded positions (..., d) to the hands' places in metres, (..., hands, 3)."""
        return np.stack([chain.forward(self.driven(positions))[0] for chain in self.chains], axis=-2)


_WIDEST_GAP = 0.15  # metres


def _curls(name: str) -> bool:
    """Whether a larger value closes it, as with a Robotiq's joints."""
    words = words_of(name)
    return "knuckle" in words or words == ("finger", "joint") or "robotiq" in words


def opening(name: str, values: Array) -> Array:
    """A channel as shares from closed (0) to open (1). Files do not say which end is which, so this is a guess:
    larger is wider, except for curling joints, and for values from 0 to 1, which are taken to start open."""
    low, high = values.min(), values.max()
    if 1.5 < high <= 100 and low >= -1:
        return (values / 100).clip(0, 1)
    if high - low < 1e-3 or high - low < 0.1 * max(abs(low), abs(high)):
        return np.full(len(values), 0.5 if abs(high) < _WIDEST_GAP else 1.0)
    shares = (values - low) / (high - low)
    if max(abs(low), abs(high)) < _WIDEST_GAP:
        return shares if high > -low / 2 else 1 - shares  # the second of two fingers counts downwards
    return 1 - shares if _curls(name) or (high <= 1.5 and shares[0] < 0.5) else shares


def _ends(joint: Joint) -> tuple[float, float]:
    """Closed and open."""
    near, far = sorted((max(joint.lower, -np.pi), min(joint.upper, np.pi)), key=abs)
    return (far, near) if _curls(joint.name) else (near, far)


def finger_motion(curve: Trajectory, robot: Robot) -> dict[str, Array]:
    """A value at each of the curve's samples for every finger joint that one of its grippers moves."""
    channels = named_channels(curve)
    driven_sides = {word for joint in curve.joints for word in words_of(joint)} & {"left", "right"}
    motion = {}
    for joint in (robot.joints[name] for name in robot.fingers if not robot.joints[name].mimic):
        own, side = channels.get(joint.name), side_of(joint.name) if len(robot.arms) > 1 else None
        if own is not None and joint.lower - 0.1 <= own.min() and own.max() <= joint.upper + 0.1:
            motion[joint.name] = own.clip(joint.lower, joint.upper)
            continue
        for name, values in channels.items():
            if side is None or side_of(name) == side or (side_of(name) is None and side in (driven_sides or {"right"})):
                closed, open_ = _ends(joint)
                motion[joint.name] = closed + opening(name, values) * (open_ - closed)
                break
    return motion
