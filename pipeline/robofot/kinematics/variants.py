"""Changes to the URDFs of example-robot-data: the makers' true limits, and robots that differ little from one there.

Each function changes a parsed URDF in place.
"""

from collections.abc import Sequence
from copy import deepcopy
from math import pi
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement

UR_JOINTS = tuple(
    f"{name}_joint" for name in ("shoulder_pan", "shoulder_lift", "elbow", "wrist_1", "wrist_2", "wrist_3")
)
SO_JOINTS = ("shoulder_pan", "shoulder_lift", "elbow_flex", "wrist_flex", "wrist_roll")

# From Franka's "Limits for Franka Research 3". Its kinematics and torques are the Panda's.
_FR3_LOWER = (-2.7437, -1.7837, -2.9007, -3.0421, -2.8065, 0.5445, -3.0159)
_FR3_UPPER = (2.7437, 1.7837, 2.9007, -0.1518, 2.8065, 4.5169, 3.0159)
_FR3_SPEEDS = (2.62, 2.62, 2.62, 2.62, 5.26, 4.18, 5.26)

# Of the weaker, 7.4 V servos. The URDFs have 10 rad/s and 10 Nm as placeholders.
_SO_SPEED, _SO_TORQUE = 4.4, 1.9
_SO_BASE_SPACING = 0.45  # m between two arms, for pictures alone: no recording says where they stand


class URSeries(NamedTuple):
    """Universal Robots' published figures for one arm."""

    lengths: tuple[float, ...]  # the Denavit-Hartenberg parameters d1, −a2, −a3, d4, d5 and d6, in metres
    masses: tuple[float, ...]  # kg, of each joint's link
    speeds: tuple[float, ...]  # rad/s
    torques: tuple[float, ...]  # Nm


_UR3_LIMITS = (pi, pi, pi, 2 * pi, 2 * pi, 2 * pi), (56, 56, 28, 12, 12, 12)
_UR5_LIMITS = (pi,) * 6, (150, 150, 150, 28, 28, 28)
_UR10_LIMITS = (2 * pi / 3, 2 * pi / 3, pi, pi, pi, pi), (330, 330, 150, 56, 56, 56)
E_SERIES = {
    "ur3e": URSeries(
        (0.15185, 0.24355, 0.2132, 0.13105, 0.08535, 0.0921), (1.98, 3.4445, 1.437, 0.871, 0.805, 0.261), *_UR3_LIMITS
    ),
    "ur5e": URSeries(
        (0.1625, 0.425, 0.3922, 0.1333, 0.0997, 0.0996), (3.761, 8.058, 2.846, 1.37, 1.3, 0.365), *_UR5_LIMITS
    ),
    "ur10e": URSeries(
        (0.1807, 0.6127, 0.57155, 0.17415, 0.11985, 0.11655), (7.369, 13.051, 3.989, 2.1, 1.98, 0.615), *_UR10_LIMITS
    ),
    "ur16e": URSeries(
        (0.1807, 0.4784, 0.36, 0.17415, 0.11985, 0.11655), (7.369, 10.45, 4.321, 2.18, 2.033, 0.907), *_UR10_LIMITS
    ),
}


def _part(root: Element, path: str) -> Element:
    found = root.find(path)
    assert found is not None, path
    return found


def set_limits(root: Element, joints: Sequence[str], **limits: Sequence[float]) -> None:
    """Each keyword is an attribute of a URDF's `limit`, with a value for each of the joints."""
    for index, name in enumerate(joints):
        joint = _part(root, f"joint[@name='{name}']")
        for soft in joint.findall("safety_controller"):
            joint.remove(soft)
        for key, values in limits.items():
            _part(joint, "limit").set(key, repr(float(values[index])))


def rename(root: Element, old: str, new: str) -> None:
    """Replace the start of every link's and joint's name, in a URDF or an SRDF."""
    for element in root.iter():
        for key in ("name", "link", "link1", "link2", "joint"):
            name = element.get(key)
            if name is not None and name.startswith(old) and element.tag != "material":
                element.set(key, new + name.removeprefix(old))


def as_fr3(root: Element) -> None:
    rename(root, "panda_", "fr3_")
    joints = [f"fr3_joint{index}" for index in range(1, 8)]
    set_limits(root, joints, lower=_FR3_LOWER, upper=_FR3_UPPER, velocity=_FR3_SPEEDS)


def with_ur3_limits(root: Element) -> None:
    """The packaged UR3 has the UR10's."""
    set_limits(root, UR_JOINTS, velocity=_UR3_LIMITS[0], effort=_UR3_LIMITS[1])


def _shift(origin: Element) -> list[float]:
    return [float(value) for value in origin.get("xyz", "0 0 0").split()]


def _set_shift(origin: Element, axis: int, value: float) -> None:
    shift = _shift(origin)
    shift[axis] = value
    origin.set("xyz", " ".join(map(repr, shift)))


def as_e_series(figures: URSeries, root: Element) -> None:
    """Give an older UR the kinematics, masses and limits of an e-series arm. Its two long links are stretched."""
    height, upper_arm, forearm, sideways, wrist, flange = figures.lengths
    origins = [_part(root, f"joint[@name='{name}']/origin") for name in UR_JOINTS]
    for name, origin, length in (("upper_arm_link", origins[2], upper_arm), ("forearm_link", origins[3], forearm)):
        link, stretch = _part(root, f"link[@name='{name}']"), length / _shift(origin)[2]
        for mesh in link.iter("mesh"):
            mesh.set("scale", f"1 1 {stretch!r}")
        centre = _part(link, "inertial/origin")
        _set_shift(centre, 2, stretch * _shift(centre)[2])
        _set_shift(origin, 2, length)
    _set_shift(origins[0], 2, height)
    _set_shift(origins[4], 1, sideways - _shift(origins[1])[1] - _shift(origins[2])[1])
    _set_shift(origins[5], 2, wrist)
    for name in ("ee_fixed_joint", "wrist_3_link-tool0_fixed_joint"):
        _set_shift(_part(root, f"joint[@name='{name}']/origin"), 1, flange)
    for name, mass in zip(UR_JOINTS, figures.masses, strict=True):
        child = _part(root, f"joint[@name='{name}']/child").get("link")
        _part(root, f"link[@name='{child}']/inertial/mass").set("value", repr(mass))
    set_limits(root, UR_JOINTS, velocity=figures.speeds, effort=figures.torques)


def with_servo_limits(root: Element) -> None:
    set_limits(root, (*SO_JOINTS, "gripper"), velocity=[_SO_SPEED] * 6, effort=[_SO_TORQUE] * 6)


def as_two_so_arms(root: Element) -> None:
    """Two copies side by side, whose names start with `left_` and `right_`."""
    with_servo_limits(root)
    arm = Element("arm")
    arm.extend(element for element in root if element.tag in ("link", "joint"))
    root[:] = root.findall("material")
    middle = SubElement(SubElement(root, "link", name="middle"), "inertial")
    SubElement(middle, "mass", value="0")
    SubElement(middle, "inertia", dict.fromkeys(("ixx", "ixy", "ixz", "iyy", "iyz", "izz"), "0"))
    for side, sign in (("left", 1), ("right", -1)):
        copy = deepcopy(arm)
        rename(copy, "", f"{side}_")
        mount = SubElement(root, "joint", name=f"{side}_mount", type="fixed")
        SubElement(mount, "origin", xyz=f"0 {sign * _SO_BASE_SPACING / 2} 0")
        SubElement(mount, "parent", link="middle")
        SubElement(mount, "child", link=f"{side}_base_link")
        root.extend(copy)
