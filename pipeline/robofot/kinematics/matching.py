"""Which robot a set is from, and which of its joints the columns drive.

Whether recorded values can be a robot's radians at all, and what to draw where they cannot.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from robofot.data.layout import Layout, arm_columns
from robofot.data.trajectory import Array, Trajectory, numbered_joints
from robofot.errors import DataError, PathLike, listing, notify
from robofot.kinematics.rigs import Rig
from robofot.kinematics.robots import MODELS, Robot, get_robot, joint_key, known_name

RobotLike = PathLike | Robot
_PREFIX = re.compile(r"^(robot0|main|follower)_")


def _key(name: str) -> str:
    return joint_key(_PREFIX.sub("", name))


def _by_name(robot: Robot, joints: Sequence[str]) -> Rig:
    keys, matched = {_key(name): name for name in reversed(robot.rest)}, {}
    for column in arm_columns(joints):
        name = re.sub(r"^robot0_", "panda_", joints[column]) if robot.name == "panda" else joints[column]
        if found := name if name in robot.rest else keys.get(_key(name)):
            matched[found] = column
    return Rig(robot, tuple(matched), tuple(matched.values()))


def _with_these_names(joints: Sequence[str]) -> list[str]:
    """The known robots that have a whole arm among these names."""
    keys = set(map(_key, joints))
    return [name for name, model in MODELS.items() if any(keys.issuperset(map(_key, arm)) for arm in model.arms)]


def _by_order(robot: Robot, joints: Sequence[str]) -> Rig | None:
    """As many columns as the right arm, both arms or all joints. Those like q1, q2 go by their numbers."""
    columns = arm_columns(joints)
    parts = [re.fullmatch(r"(.*?)(\d+)(\D*)", joints[column]) for column in columns]
    if all(parts) and len({(part[1], part[3]) for part in parts if part}) == 1:
        columns = [column for _, column in sorted((int(p[2]), c) for p, c in zip(parts, columns, strict=True) if p)]
    both = sum(robot.arms[:: -1 if joints[0].startswith("robot0_") else 1], ())  # robosuite has the right arm first
    for names in (*robot.arms[::-1], both, tuple(robot.rest)):
        if len(names) == len(columns):
            unnamed = set(joints) <= set(numbered_joints(len(joints)))
            return Rig(robot, names, tuple(columns), by_order=not unnamed)
    return None


def _on(robot: Robot, joints: Sequence[str]) -> Rig | None:
    rig = _by_name(robot, joints)
    if rig.joints and not rig.unused(joints):
        return rig
    numbered = all(re.search(r"\d", joints[column]) for column in arm_columns(joints))
    foreign = any(MODELS[name].told_by_names or not numbered for name in _with_these_names(joints))
    # joint_0 to joint_6 on a robot with joint1 to joint7 match by name only by being one off.
    if (not rig.joints or (numbered and any(_key(name).endswith("0") for name in rig.unused(joints)))) and not foreign:
        return _by_order(robot, joints) or (rig if rig.joints else None)
    return rig if rig.joints else None


def recognise(joints: Sequence[str], layout: Layout | None = None) -> Rig | None:
    """The known robot that the file names, or else the one that alone has a whole arm among these names."""
    stated = layout.robot if layout else None
    if stated and (name := known_name(stated)) and (rig := _on(get_robot(name), joints)):
        return rig
    for name in _with_these_names(joints):
        if MODELS[name].told_by_names:
            return _by_name(get_robot(name), joints)
    if not stated and {f"robot0_joint{index}" for index in range(1, 8)} == set(joints):
        notify("robot0_joint1 to 7 name no robot, and were taken for a Panda's. `robot` (--robot) names another.")
        return _by_name(get_robot("panda"), joints)
    return None


def unknown_robot(joints: Sequence[str], layout: Layout | None = None) -> str:
    """Why no robot was recognised."""
    if layout and layout.robot:
        return f"the file says {layout.robot}, and no known model of that name has these joints"
    if alike := [name for name in _with_these_names(joints) if not _by_name(get_robot(name), joints).unused(joints)]:
        return f"the joints' names fit {listing(alike)} among others"
    return "not told by the joints' names"


def rig_for(joints: Sequence[str], robot: RobotLike | None, whole: bool = False, layout: Layout | None = None) -> Rig:
    """Match columns to joints by name, or else in order, with a notice. With `whole`, every column must drive one."""
    rig = recognise(joints, layout) if robot is None else _on(get_robot(robot), joints)
    if rig is None and robot is None:
        raise DataError(
            f"The joints {listing(joints, 8)} belong to no known robot: {unknown_robot(joints, layout)}. Name one "
            f"with `robot` (--robot): {listing(MODELS)} or a .urdf file."
        )
    if rig is None:
        model = get_robot(robot or "")
        raise DataError(
            f"None of the joints {listing(joints, 8)} is one of {model.name}'s: {listing(model.rest)}. "
            "Choose another robot, or name the columns with `columns`."
        )
    if whole and (unused := rig.unused(joints)):
        raise DataError(
            f"{rig.robot.name} has no joints {listing(unused, 6)}, so they cannot be checked. "
            "Choose others with `joints`."
        )
    if rig.by_order:
        pairs = (f"{joints[column]} as {name}" for column, name in zip(rig.columns, rig.joints, strict=True))
        notify(f"The columns were matched to {rig.robot.name}'s joints in order: {listing(pairs, 7)}.")
    return rig


MOST_EXCESS = 0.5  # rad past a range; real recordings pass theirs by a little
_WIDEST_TURN = 4 * np.pi  # of a joint with no range
_SERVO_COUNTS = 4096


def _excess(rig: Rig, driven: Array) -> Array:
    endless = np.isinf(rig.limits("upper")) & (rig.units == 1)
    return np.where(endless, np.abs(driven).max(axis=0) - _WIDEST_TURN, rig.excess(driven))


def mismatch(curves: Sequence[Trajectory], rig: Rig) -> str | None:
    """What is wrong where most curves lie far outside the robot's ranges."""
    outside = [curve for curve in curves if _excess(rig, rig.driven(curve.positions)).max() > MOST_EXCESS]
    if len(outside) <= len(curves) / 2:
        return None
    values = rig.driven(outside[0].positions)
    joint = int(_excess(rig, values).argmax())
    low, high = (rig.limits(end)[joint] for end in ("lower", "upper"))
    name, seen = outside[0].joints[rig.columns[joint]], values[:, joint]
    return (
        f"{name} runs from {seen.min():.4g} to {seen.max():.4g} "
        f"in {outside[0].name}, far outside {rig.robot.name}'s range of {low:.3g} to {high:.3g}"
    )


def refuse_mismatch(curves: Sequence[Trajectory], rig: Rig) -> None:
    if problem := mismatch(curves, rig):
        raise DataError(f"{problem}. Check `robot` and `joints`, or state the columns' `units`.")


def fitting_rig(curves: Sequence[Trajectory], robot: RobotLike | None) -> tuple[Rig | None, str]:
    """The robot whose radians these curves are, or else why there is none. A robot that is named must fit."""
    joints, layout = curves[0].joints, curves[0].layout
    if robot:
        refuse_mismatch(curves, named := rig_for(joints, robot, layout=layout))
        return named, ""
    if (rig := recognise(joints, layout)) is None:
        return None, f"No robot is known ({unknown_robot(joints, layout)}); `robot` (--robot) names one"
    if problem := mismatch(curves, rig):
        return None, f"{problem}; `units` (--units) can say what the values are"
    return rig_for(joints, None, layout=layout), ""


def following_rig(curves: Sequence[Trajectory], robot: RobotLike | None) -> Rig | None:
    """As `fitting_rig`, for following a hand. Exporters write a joint with no range as 0 to 0, so one that the
    recordings turn is taken to have none."""
    if robot is None:
        return fitting_rig(curves, None)[0]
    rig = rig_for(curves[0].joints, robot, layout=curves[0].layout)
    turned = np.max([np.abs(rig.driven(curve.positions)).max(axis=0) for curve in curves], axis=0) > 0.01
    locked = (rig.limits("lower") == 0) & (rig.limits("upper") == 0) & (rig.units == 1)
    if endless := tuple(np.array(rig.joints)[locked & turned].tolist()):
        notify(f"{rig.robot.name} limits {listing(endless)} to 0, yet the recordings turn them: taken as unlimited.")
        rig = replace(rig, robot=replace(rig.robot, endless=endless))
    refuse_mismatch(curves, rig)
    return rig


def _readings(rig: Rig, driven: Array) -> Iterator[tuple[str, Array]]:
    """What else the values may be."""
    turning = rig.units == 1
    if np.abs(driven[:, turning]).max(initial=0) > 2 * np.pi:
        wide = turning & (np.abs(driven).max(axis=0) > 2 * np.pi)
        yield "degrees", np.where(turning if wide.sum() > turning.sum() / 3 else wide, np.radians(driven), driven)
    if "shoulder_pan" in rig.joints and "elbow_flex" in rig.joints:  # LeRobot's own units for the SO arms
        lower, upper = rig.limits("lower"), rig.limits("upper")
        if np.abs(driven).max() <= 100 and np.abs(driven).max() > 2 * np.pi:
            yield "percent of each joint's range", (lower + upper) / 2 + driven / 100 * (upper - lower) / 2
        yield "servo counts", (lower + upper) / 2 + (driven / _SERVO_COUNTS - 0.5) * 2 * np.pi


def drawable(curve: Trajectory, rig: Rig) -> Trajectory:
    """The curve in radians that the robot can take: as it is, or converted with a notice."""
    if not mismatch([curve], rig):
        return curve
    stated = curve.layout and any(curve.layout.unit(curve.joints[column]) in ("rad", "deg") for column in rig.columns)
    for unit, driven in () if stated else _readings(rig, rig.driven(curve.positions)):
        if _excess(rig, driven).max() <= MOST_EXCESS:
            notify(f"The values are far outside {rig.robot.name}'s ranges as radians, so they are drawn as {unit}.")
            positions = curve.positions.copy()
            positions[:, list(rig.columns)] = driven
            return replace(curve, positions=positions)
    refuse_mismatch([curve], rig)
    return curve


def rig_for_watching(curve: Trajectory, robot: RobotLike | None) -> Rig:
    """As `rig_for`, but seven unnamed joints are shown on the first robot whose ranges hold them."""
    if robot is None and curve.joints == numbered_joints(7) and not recognise(curve.joints, curve.layout):
        for name in ("sawyer", "panda", "baxter", "g1"):
            rig = rig_for(curve.joints, name)
            if rig.excess(curve.positions).max() < 0.1:
                notify(f"{curve.name}: its joints have no names, so it is shown on {name}; `robot` chooses another.")
                return rig
    rig = rig_for(curve.joints, robot, layout=curve.layout)
    if unused := rig.unused(curve.joints):
        notify(f"{rig.robot.name} has no joints {listing(unused, 6)}, so they are not shown.")
    return rig
