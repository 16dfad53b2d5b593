"""Matching recordings to a robot: which robot it is, which column drives which joint, and whether the values fit."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from robofot.data.grippers import arm_columns
from robofot.data.layout import ANGLES, Layout
from robofot.data.trajectory import Array, Trajectory, numbered_joints
from robofot.errors import DataError, PathLike, listing, notify
from robofot.kinematics.rigs import Rig
from robofot.kinematics.robots import MODELS, SO_ARMS, Robot, get_robot, joint_key, known_name

RobotLike = PathLike | Robot

MAX_RANGE_EXCESS = 0.5  # rad past a joint limit; real recordings pass theirs by a little
_MAX_UNLIMITED_ANGLE = 4 * np.pi  # the largest plausible value of a revolute joint without limits
_MOVED_ANGLE = 0.01  # rad from zero, beyond which a joint that is limited to 0 counts as having moved
_GUESS_TOLERANCE = 0.1  # rad past a joint limit, within which unnamed joints may be shown on a robot
_SHOWN_MARGIN = 0.01  # rad, around the range that an SO arm's recordings show
_DEVICE_PREFIX = re.compile(r"^(robot0|main|follower|arm)_")
_NO_STATEMENT = ("", "unknown", "none", "null", "robot", "robofot", "generic", "default")

# How a word starts that names a robot, and which one. Those without a model are robosuite's and LeRobot's.
_WITHOUT_MODEL = (
    *("aloha", "gen3", "iiwa", "kinova3", "koch", "kuka", "piper", "reachy", "viperx", "widowx"),
    *("omx", "moss", "rebot"),
)
_ROBOT_WORDS = {name: name for name in (*MODELS, *_WITHOUT_MODEL)} | {
    **dict.fromkeys(("franka", "fr3"), "panda"),
    **dict.fromkeys(("so100", "soarm", "bi_so101"), "so101"),  # LeRobot's sets often call one by the other's name
    **dict.fromkeys(("jaco", "j2s6s200"), "jaco2"),
    **{name: name.removesuffix("e") for name in ("ur3e", "ur5e", "ur10e")},
    "xarm": "xarm7",
}


def rig_for(joints: Sequence[str], robot: RobotLike | None, whole: bool = False, layout: Layout | None = None) -> Rig:
    """Match columns to a robot's joints by name, or else in order, with a notice.

    Args:
        joints: The column names.
        robot: A known name or a URDF file. With None, the robot is recognised from `joints` and `layout`.
        whole: Whether every arm column must drive a joint.
        layout: The file's layout, which may name the robot.
    """
    if robot is None:
        rig = recognise(joints, layout)
        if rig is None:
            raise DataError(
                f"The joints {listing(joints, 8)} belong to no known robot: {unknown_robot(joints, layout)}. Name one "
                f"with `robot` (--robot): {listing(MODELS)} or a .urdf file."
            )
    else:
        robot = _as_recorded(get_robot(robot), joints, layout)
        rig = _match(robot, joints)
        own = "fr3" if _robots_with_joints(joints) == ["fr3"] else known_name(stated_robot(layout) or "")
        if rig and own and own != robot.name and _ROBOT_WORDS[own] == robot.name != "so101":
            notify(f"The recordings are from the {own}, which differs from the {robot.name}. Give --robot {own}.")
        if rig is None:
            raise DataError(
                f"None of the joints {listing(joints, 8)} is one of {robot.name}'s: {listing(robot.rest)}. "
                "Choose another robot, or name the columns with `columns`."
            )
    if whole and rig.unused(joints):
        raise DataError(
            f"{rig.robot.name} has no joints {listing(rig.unused(joints), 6)}, so they cannot be checked. "
            "Choose others with `joints`."
        )
    if rig.by_order:
        pairs = (f"{joints[column]} as {name}" for column, name in zip(rig.columns, rig.joints, strict=True))
        notify(f"The columns were matched to {rig.robot.name}'s joints in order: {listing(pairs, 7)}.")
    return rig


def _as_recorded(robot: Robot, joints: Sequence[str], layout: Layout | None) -> Robot:
    """The model of an SO arm that fits the recordings. LeRobot drives an SO-100 with the SO-101's angles."""
    if robot.name == "so100" and layout and (layout.calibration or layout.lerobot):
        robot = get_robot("so101")
    if robot.name in ("so100", "so101") and "bi_so101" in _robots_with_joints(joints):
        return get_robot("bi_so101")
    return robot


def stated_robot(layout: Layout | None) -> str | None:
    """What the file calls its robot, unless that is a placeholder."""
    stated = (layout.robot or "").strip() if layout else ""
    return None if stated.casefold() in _NO_STATEMENT else stated


def recognise(joints: Sequence[str], layout: Layout | None = None) -> Rig | None:
    """The known robot that the file names, or else the only one that has a whole arm among these joint names.

    Other arms share a known robot's joint names, so those count only where the file names no robot or a variant of it.
    """
    stated = stated_robot(layout)
    known = known_name(stated) if stated else None
    if known == "panda" and "fr3" in _robots_with_joints(joints):  # "franka" may be either
        known = "fr3"
    rig = _match(_as_recorded(get_robot(known), joints, layout), joints) if known else None
    if rig:
        return rig
    for name in _robots_with_joints(joints):
        if MODELS[name].unique_names and (not stated or _ROBOT_WORDS[name] in _robots_named(stated)):
            return _match_by_name(get_robot(name), joints)
    if not stated and set(joints) == {f"robot0_joint{index}" for index in range(1, 8)}:
        notify("robot0_joint1 to 7 name no robot, and were taken for a Panda's. `robot` (--robot) names another.")
        return _match_by_name(get_robot("panda"), joints)
    return None


def so_arm_joints(
    joints: Sequence[str], layout: Layout | None, robot: RobotLike | None, columns: Sequence[str]
) -> dict[str, str]:
    """The joint that each of a file's `columns` holds, if its `joints` are an SO arm's. Otherwise it is empty."""
    stated = known_name(str(robot.name if isinstance(robot, Robot) else robot or stated_robot(layout) or ""))
    if stated in (*SO_ARMS, "so100"):
        model = _as_recorded(get_robot("so101" if stated == "so100" else stated), joints, layout)
        rig = _match(model, joints)
    elif robot is None and set(SO_ARMS) & set(_robots_with_joints(joints)):
        rig = recognise(joints, layout)
    else:
        return {}
    if rig is None:
        return {}
    unread = _match_by_name(rig.robot, columns)
    pairs = [(columns, unread), (joints, rig)]
    return {names[column]: joint for names, it in pairs for column, joint in zip(it.columns, it.joints, strict=True)}


def held_joints(trajectory: Trajectory, rig: Rig) -> dict[str, float]:
    """The robot's joints that the trajectory's file has and that were not read, at the values that exports write."""
    held = (
        trajectory.layout.held_positions({*trajectory.joints, *trajectory.gripper_names}) if trajectory.layout else {}
    )
    if not held:
        return {}
    names = list(held)
    unread = _match_by_name(rig.robot, names)
    pairs = zip(unread.joints, unread.columns, strict=True)
    return {joint: held[names[column]] for joint, column in pairs if joint not in rig.joints}


def unknown_robot(joints: Sequence[str], layout: Layout | None = None) -> str:
    """Why `recognise` found no robot."""
    if stated := stated_robot(layout):
        return f"the file says {stated}, and no known model of that name has these joints"
    candidates = [
        name for name in _robots_with_joints(joints) if not _match_by_name(get_robot(name), joints).unused(joints)
    ]
    if candidates:
        return f"the joint names fit {listing(candidates)} among others"
    return "the joint names do not identify one"


def refuse_other_robot(joints: Sequence[str], layout: Layout | None, robot: RobotLike | None) -> None:
    """Refuse to take one robot's angles for another's, where both are known."""
    if robot is None:
        return
    robot = get_robot(robot)
    wanted = _robots_named(robot.name) | (set() if robot.model else _robots_by_joints(list(robot.rest)))
    stated = _robots_named(layout.robot or "") if layout else set()
    recorded = stated or _robots_by_joints(joints)
    if wanted and recorded and wanted.isdisjoint(recorded):
        evidence = "their file says" if stated else "their joints' names show"
        raise DataError(
            f"The recordings are from another robot: {evidence} {' or '.join(sorted(recorded))}. The same angles would "
            f"take {robot.name} somewhere else. To map them, run `robofot transfer SOURCE --robot {robot.name} -o OUT`."
        )


def _robots_named(text: str) -> set[str]:
    """The robots that a text such as `Unitree_G1`, `SO-101` or `fr3_joint1` names."""
    words = re.findall(r"[a-z\d]+", text.casefold())
    words.append("".join(words))
    starts = {max(filter(word.startswith, _ROBOT_WORDS), key=len, default="") for word in words}
    return {_ROBOT_WORDS[start] for start in starts if start}


def _robots_by_joints(joints: Sequence[str]) -> set[str]:
    """The robots that these joint names may be from. It is empty for names such as `joint1`, which any may have."""
    names = [_DEVICE_PREFIX.sub("", joints[column]) for column in arm_columns(joints)]
    numbered = all(re.search(r"\d", name) for name in names)
    with_arm = [name for name in _robots_with_joints(joints) if MODELS[name].unique_names or not numbered]
    in_every_name = set.intersection(*map(_robots_named, names)) if names else set()
    return {_ROBOT_WORDS[name] for name in with_arm} | in_every_name


def _key(name: str) -> str:
    return joint_key(_DEVICE_PREFIX.sub("", name))


def _robots_with_joints(joints: Sequence[str]) -> list[str]:
    """The known robots that have a whole arm among these joint names."""
    keys = set(map(_key, joints))
    return [name for name, model in MODELS.items() if any(keys.issuperset(map(_key, arm)) for arm in model.arms)]


def _match(robot: Robot, joints: Sequence[str]) -> Rig | None:
    """Match by name. Fall back on the order where that fails, unless the names are another robot's."""
    rig = _match_by_name(robot, joints)
    by_name = rig if rig.joints else None
    unused = rig.unused(joints)
    if by_name and not unused:
        return by_name
    numbered = all(re.search(r"\d", joints[column]) for column in arm_columns(joints))
    others = [name for name in _robots_with_joints(joints) if {name, robot.name} != {"panda", "fr3"}]
    if any(MODELS[name].unique_names or not numbered for name in others):
        return by_name
    # joint_0 to joint_6 match a robot's joint1 to joint7 by name, but each is off by one.
    off_by_one = numbered and any(_key(name).endswith("0") for name in unused)
    if by_name and not off_by_one:
        return by_name
    return _match_by_order(robot, joints) or by_name


def _match_by_name(robot: Robot, joints: Sequence[str]) -> Rig:
    by_key = {_key(name): name for name in reversed(robot.rest)}
    columns = {}
    for column in arm_columns(joints):
        name = (
            re.sub(r"^robot0_", f"{robot.name}_", joints[column]) if robot.name in ("panda", "fr3") else joints[column]
        )
        joint = name if name in robot.rest else by_key.get(_key(name))
        if joint:
            columns[joint] = column
    return Rig(robot, tuple(columns), tuple(columns.values()))


def _match_by_order(robot: Robot, joints: Sequence[str]) -> Rig | None:
    """Match to the right arm, both arms or all joints, whichever has as many joints as there are columns."""
    columns = _in_numbered_order(joints, arm_columns(joints))
    arms = robot.arms[::-1] if joints[0].startswith("robot0_") else robot.arms  # robosuite has the right arm first
    for names in (*robot.arms[::-1], sum(arms, ()), tuple(robot.rest)):
        if len(names) == len(columns):
            unnamed = set(joints) <= set(numbered_joints(len(joints)))
            return Rig(robot, names, tuple(columns), by_order=not unnamed)
    return None


def _in_numbered_order(joints: Sequence[str], columns: list[int]) -> list[int]:
    """Sort the columns by number if their names differ in nothing else, as q1, q2 and q10 do."""
    numbers, patterns = {}, set()
    for column in columns:
        match = re.fullmatch(r"(.*?)(\d+)(\D*)", joints[column])
        if match is None:
            return columns
        numbers[column] = int(match[2])
        patterns.add((match[1], match[3]))
    return sorted(columns, key=numbers.__getitem__) if len(patterns) == 1 else columns


def _so_wrist_rolls(rig: Rig) -> np.ndarray:
    """A mask of the joints that LeRobot takes to turn fully, whatever the URDF says."""
    return np.array([rig.robot.name in SO_ARMS and name.endswith("wrist_roll") for name in rig.joints], dtype=bool)


def _excess(rig: Rig, driven: Array) -> Array:
    """As `Rig.excess`, but a revolute joint without limits has a plausible range too."""
    unlimited = (np.isinf(rig.limits("upper")) & rig.revolute) | _so_wrist_rolls(rig)
    return np.where(unlimited, np.abs(driven).max(axis=0) - _MAX_UNLIMITED_ANGLE, rig.excess(driven))


def mismatch(trajectories: Sequence[Trajectory], rig: Rig) -> str | None:
    """Describe the fault if most trajectories are not in the robot's angles, or else return None."""
    first = trajectories[0]
    is_calibrated = first.layout and first.layout.calibration
    if rig.robot.name in SO_ARMS and first.joints[rig.columns[0]].startswith("main_") and not is_calibrated:
        return f"{first.name} has the joint names of LeRobot's old calibration, which only `calibration` converts"
    outside = [item for item in trajectories if _excess(rig, rig.driven(item.positions)).max() > MAX_RANGE_EXCESS]
    if len(outside) <= len(trajectories) / 2:
        return None
    example = outside[0]
    driven = rig.driven(example.positions)
    joint = int(_excess(rig, driven).argmax())
    lower, upper = rig.limits("lower")[joint], rig.limits("upper")[joint]
    return (
        f"{example.joints[rig.columns[joint]]} runs from {driven[:, joint].min():.4g} to {driven[:, joint].max():.4g} "
        f"in {example.name}, far outside {rig.robot.name}'s range of {lower:.3g} to {upper:.3g}"
    )


def refuse_mismatch(trajectories: Sequence[Trajectory], rig: Rig) -> None:
    if problem := mismatch(trajectories, rig):
        raise DataError(f"{problem}. Check `robot` and `joints`, or state the columns' `units`.")


def rig_within_limits(trajectories: Sequence[Trajectory], robot: RobotLike | None) -> tuple[Rig | None, str]:
    """The rig whose limits the values fit, or None and the reason. A named robot that does not fit is an error."""
    joints, layout = trajectories[0].joints, trajectories[0].layout
    if robot:
        named = rig_for(joints, robot, layout=layout)
        refuse_mismatch(trajectories, named)
        return named, ""
    rig = recognise(joints, layout)
    if rig is None:
        return None, f"No robot is known ({unknown_robot(joints, layout)}); `robot` (--robot) names one"
    if problem := mismatch(trajectories, rig):
        return None, f"{problem}; `units` (--units) can say what the values are"
    return rig_for(joints, None, layout=layout), ""


def rig_for_retargeting(trajectories: Sequence[Trajectory], robot: RobotLike | None) -> Rig | None:
    """As `rig_within_limits`, for end-effector retargeting.

    URDF exporters write an unlimited joint's range as 0 to 0, so such a joint is unlimited if the recordings move it.
    """
    if robot is None:
        recognised = rig_within_limits(trajectories, None)[0]
        return recognised and with_own_ranges(recognised, trajectories)
    rig = rig_for(trajectories[0].joints, robot, layout=trajectories[0].layout)
    largest = np.max([np.abs(rig.driven(item.positions)).max(axis=0) for item in trajectories], axis=0)
    locked = (rig.limits("lower") == 0) & (rig.limits("upper") == 0) & rig.revolute
    unlimited = tuple(rig.joints[index] for index in np.flatnonzero(locked & (largest > _MOVED_ANGLE)))
    if unlimited:
        notify(f"{rig.robot.name} limits {listing(unlimited)} to 0, yet the recordings move them: taken as unlimited.")
        rig = replace(rig, robot=replace(rig.robot, ranges=tuple((name, -np.inf, np.inf) for name in unlimited)))
    refuse_mismatch(trajectories, rig)
    return with_own_ranges(rig, trajectories)


def with_own_ranges(rig: Rig, recordings: Sequence[Trajectory], most: float = MAX_RANGE_EXCESS) -> Rig:
    """An SO arm's ranges depend on its calibration. They are widened, by at `most`, to what its recordings show.

    In percent, −100 and 100 are the ends of the owner's ranges.
    """
    if rig.robot.name not in SO_ARMS:
        return rig
    first, lower, upper = recordings[0], rig.limits("lower"), rig.limits("upper")
    lows = np.min([rig.driven(item.positions).min(axis=0) for item in recordings], axis=0) - _SHOWN_MARGIN
    highs = np.max([rig.driven(item.positions).max(axis=0) for item in recordings], axis=0) + _SHOWN_MARGIN
    if first.layout and first.layout.calibration == "percent":
        columns = {column.name: column for column in first.layout.columns}
        ends = [columns[first.joints[index]].from_file(np.array([-100.0, 100.0])) for index in rig.columns]
        lower, upper = np.sort(ends).T
        lows, highs = lows + _SHOWN_MARGIN, highs - _SHOWN_MARGIN
    widening = np.where(_so_wrist_rolls(rig), np.inf, most)
    lower, upper = lows.clip(lower - widening, lower), highs.clip(upper, upper + widening)
    ranges = tuple(zip(rig.joints, lower.tolist(), upper.tolist(), strict=True))
    return rig if ranges == rig.robot.ranges else replace(rig, robot=replace(rig.robot, ranges=ranges))


def rig_for_replay(trajectory: Trajectory, robot: RobotLike | None) -> Rig:
    """As `rig_for`, for a replay: seven unnamed joints are shown on the first robot whose limits they fit."""
    joints, layout = trajectory.joints, trajectory.layout
    if robot is None and joints == numbered_joints(7) and not recognise(joints, layout):
        for name in ("sawyer", "panda", "baxter", "g1"):
            rig = rig_for(joints, name)
            if rig.excess(trajectory.positions).max() < _GUESS_TOLERANCE:
                notify(
                    f"{trajectory.name}: its joints have no names, so it is shown on {name}; `robot` chooses another."
                )
                return rig
    rig = rig_for(joints, robot, layout=layout)
    if unused := rig.unused(joints):
        notify(f"{rig.robot.name} has no joints {listing(unused, 6)}, so they are not shown.")
    return rig


def in_radians(trajectory: Trajectory, rig: Rig) -> Trajectory:
    """The trajectory in radians for a replay: unchanged, or converted with a notice from degrees if those fit."""
    if not mismatch([trajectory], rig):
        return trajectory
    layout, driven = trajectory.layout or Layout(), rig.driven(trajectory.positions)
    unit_is_stated = any(layout.unit(trajectory.joints[column]) in ANGLES for column in rig.columns)
    too_large = rig.revolute & (np.abs(driven).max(axis=0) > 2 * np.pi)
    # A few large columns are in degrees by themselves; many suggest that all are.
    in_degrees = rig.revolute if too_large.sum() > rig.revolute.sum() / 3 else too_large
    radians = np.where(in_degrees, np.radians(driven), driven)
    if unit_is_stated or not too_large.any() or _excess(rig, radians).max() > MAX_RANGE_EXCESS:
        refuse_mismatch([trajectory], rig)
    notify(f"The values are far outside {rig.robot.name}'s ranges as radians, so they are drawn as degrees.")
    positions = trajectory.positions.copy()
    positions[:, list(rig.columns)] = radians
    return replace(trajectory, positions=positions)
