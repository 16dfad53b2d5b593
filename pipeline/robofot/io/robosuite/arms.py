"""An environment's arms: which of a set's columns each has, and under which keys robosuite observes it."""

import re
from collections import Counter
from dataclasses import dataclass

from robofot.errors import listing
from robofot.io.robosuite.environment import Environment
from robofot.io.robosuite.mjcf import Joint, Model, read_model

_HAND = re.compile(r"(robot\d+)_(right|left)_hand")
_MAX_FINGER_JOINTS = 11  # Robotiq's three fingers, the largest gripper that takes one command
_DEXTEROUS = "a dexterous hand takes more commands than open and close"
_SIDES = ("right", "left")  # in robosuite's order


@dataclass(frozen=True)
class Arm:
    robot: str  # like robot0
    side: str
    prefix: str  # of its observations: robot0, or robot0_left if the robot has two arms
    joints: tuple[str, ...]  # the labels of the set's columns
    fingers: tuple[str, ...]
    has_gripper: bool  # that takes a command, even if the set lacks its fingers
    # These are known from a model only.
    hand: str = ""  # the body whose rotation is observed
    site: str = ""  # whose position is observed
    in_model: tuple[Joint, ...] = ()  # the joints, then the fingers


def arms_of(environment: Environment) -> list[Arm]:
    """The arms in the order of their robots, right before left. A `ValueError` says why they cannot be commanded."""
    if environment.kwargs is None:
        raise ValueError("robosuite before 1.0 has no joint position controller")
    if "Dex" in str([environment.kwargs.get(key) for key in ("robots", "gripper_types")]):
        raise ValueError(_DEXTEROUS)
    return _from_model(read_model(environment.model), environment) if environment.model else _from_columns(environment)


def _from_model(model: Model, environment: Environment) -> list[Arm]:
    hands = [found for found in map(_HAND.fullmatch, model.frames) if found]
    hands.sort(key=lambda hand: (hand[1], _SIDES.index(hand[2])))
    if not hands:
        raise ValueError("its model has no body like robot0_right_hand")
    counts = Counter(hand[1] for hand in hands)
    unread = {robot: list(environment.columns.get(f"{robot}_joint_pos", ())) for robot in counts}
    arms = []
    for hand in hands:
        body, robot, side = hand[0], hand[1], hand[2]
        prefix = robot if counts[robot] == 1 else f"{robot}_{side}"
        joints, fingers = model.joints_above(body), model.joints_below(body)
        sites = [site.get("name", "") for site in model.frames[body].iter("site")]
        if len(fingers) > _MAX_FINGER_JOINTS:
            raise ValueError(_DEXTEROUS)
        if environment.columns:
            labels, unread[robot] = unread[robot][: len(joints)], unread[robot][len(joints) :]
            finger_labels = environment.columns.get(f"{prefix}_gripper_qpos", [])
        else:
            labels, finger_labels = [joint.name for joint in joints], [joint.name for joint in fingers]
        if len(labels) != len(joints) or len(finger_labels) not in (0, len(fingers)):
            raise ValueError(f"the observations of {prefix} do not have its model's joints")
        site = next((name for name in sites if name.endswith("grip_site")), body)
        in_model = (*joints, *fingers)
        arms.append(Arm(robot, side, prefix, tuple(labels), tuple(finger_labels), bool(fingers), body, site, in_model))
    _refuse_other_parts(model, arms)
    return arms


def _refuse_other_parts(model: Model, arms: list[Arm]) -> None:
    """A base, a torso or a head would need a controller and actions of its own."""
    uses = Counter(joint for arm in arms for joint in arm.in_model)
    shared = [joint for joint, count in uses.items() if count > 1 or not joint.name.startswith(("robot", "gripper"))]
    unused = [joint for joint in model.joints if joint not in uses and re.match(r"robot\d+_", joint.name)]
    others = [joint.name for joint in shared + unused]
    if others:
        raise ValueError(f"its robot has joints outside its arms ({listing(others, 3)})")


def _from_columns(environment: Environment) -> list[Arm]:
    """Without a model, the observations' keys and the robots' names are all there is."""
    kwargs, columns, arms = environment.kwargs or {}, environment.columns, []
    has_gripper = kwargs.get("gripper_types", "default") not in (None, "WipingGripper") and environment.name != "Wipe"
    for index, name in enumerate(environment.robots):
        robot = f"robot{index}"
        joints = columns.get(f"{robot}_joint_pos")
        if not joints:
            raise ValueError(f"it has neither a model nor {robot}_joint_pos")
        sides = _SIDES if name == "Baxter" else _SIDES[:1]
        count = len(joints) // len(sides)
        for number, side in enumerate(sides):
            prefix = robot if len(sides) == 1 else f"{robot}_{side}"
            labels, fingers = joints[number * count : (number + 1) * count], columns.get(f"{prefix}_gripper_qpos", ())
            arms.append(Arm(robot, side, prefix, tuple(labels), tuple(fingers), has_gripper))
    if not arms:
        raise ValueError("it names no robot")
    return arms
