"""Actions for robosuite's joint position controller and its grippers, and the config that takes them.

The controller adds an action to the measured positions, and pulls the arm toward that goal like a critically damped
spring. Its absolute mode is of no use: robosuite 1.4 has none, and 1.5 does not scale it to [−1, 1].
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from robofot.data.grasps import GripperScale, strokes
from robofot.data.trajectory import Array
from robofot.io.actions import follow
from robofot.io.robosuite.arms import Arm

OPEN, CLOSE = -1.0, 1.0
_STIFFNESS = 150  # 1/s², that of robosuite's default controller; its motors saturate in fast motions with much more
_RANGE_STEP = 0.05  # rad, to which the actions' range is rounded up, so that like sets get the same controller
_MIN_STROKE = 0.3  # of the fingers' travel from open to holding; a smaller one is slip
_RESET_SECONDS = 0.25  # after a reset, the fingers move for this long whatever is commanded


def goal_offsets(positions: Array, rate: float) -> Array:
    """How far ahead of (T, d) positions the goal must be, in radians, for the arm to keep their pace.

    The arm covers only a share of the offset in each step. This is that share in the spring's steady state.
    """
    phase = math.sqrt(_STIFFNESS) / rate
    decay = math.exp(-phase)
    from_rest = 1 - (1 + phase) * decay
    from_momentum = (phase * decay) ** 2 / (1 - (1 - phase) * decay)
    return follow(positions, "step", 1) / (from_rest + from_momentum)


def action_range(offsets: Sequence[Array]) -> float:
    """The offset in radians that an action of 1 stands for."""
    largest = max(float(np.abs(values).max()) for values in offsets)
    return round(_RANGE_STEP * (int(largest / _RANGE_STEP) + 1), 2)


def settled(time: Array, fingers: Array) -> Array:
    """(T, k) fingers without what the reset made them do."""
    first = min(int(np.searchsorted(time, time[0] + _RESET_SECONDS)), len(time) - 1)
    return fingers[np.arange(len(time)).clip(first)]


def gripper_commands(time: Array, fingers: Array, scale: GripperScale) -> Array:
    """(T,) commands for `settled` (T, k) fingers. A command changes one sample before they start to move."""
    state = (fingers - scale.start) @ scale.travel / (scale.travel @ scale.travel)
    found = strokes(state, _MIN_STROKE)
    if found:  # a Panda's fingers start half closed, and are still opening when the others have settled
        starts_closed = not found[0].rises and time[found[0].begin] - time[0] > 2 * _RESET_SECONDS
    else:
        starts_closed = bool(np.median(state) > 0.5)
    commands = np.full(len(time), CLOSE if starts_closed else OPEN)
    for stroke in found:
        commands[max(stroke.begin - 1, 0) :] = CLOSE if stroke.rises else OPEN
    return commands


def in_action_order(arms: Sequence[Arm], joints: Sequence[Array], grippers: Sequence[Array], from_1_5: bool) -> Array:
    """Join each arm's (T, d) and (T, 0 or 1) actions. From 1.5 on, both of a robot's arms come before its grippers."""
    parts = []
    for robot in dict.fromkeys(arm.robot for arm in arms):
        pairs = [(joints[index], grippers[index]) for index, arm in enumerate(arms) if arm.robot == robot]
        groups = zip(*pairs, strict=True) if from_1_5 else pairs
        parts += [part for group in groups for part in group]
    return np.hstack(parts)


def controller_config(arms: Sequence[Arm], limit: float, from_1_5: bool) -> dict[str, Any]:
    """`controller_configs` for all robots, where an action of 1 is an offset of `limit` radians."""
    arm_config = {
        "type": "JOINT_POSITION",
        "input_max": 1,
        "input_min": -1,
        "output_max": limit,
        "output_min": -limit,
        "kp": _STIFFNESS,
        "damping_ratio": 1,
        "impedance_mode": "fixed",
        "kp_limits": [0, 300],
        "damping_ratio_limits": [0, 10],
        "qpos_limits": None,
        "interpolation": None,
        "ramp_ratio": 0.2,
    }
    if not from_1_5:
        return arm_config
    part = arm_config | {"input_type": "delta", "gripper": {"type": "GRIP"}}
    return {"type": "BASIC", "body_parts": {arm.side: part for arm in arms}}
