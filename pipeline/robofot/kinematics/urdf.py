"""Reading a URDF's joints and limits, and finding its meshes."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError

import numpy as np
from defusedxml import ElementTree
from scipy.spatial.transform import Rotation

from robofot.data.trajectory import Array
from robofot.errors import DataError, listing

_MAX_BYTES = 2**26  # 64 MiB
_MOVING_KINDS = ("revolute", "continuous", "prismatic")


@dataclass(frozen=True, eq=False)
class Joint:
    """A URDF joint, in SI units. A limit that the URDF does not state is infinite."""

    name: str
    kind: str
    parent: str
    child: str
    offset: Array  # (3,), of its origin in the parent link's frame
    rotation: Array  # (3, 3), likewise
    axis: Array  # (3,), of unit length
    lower: float
    upper: float
    speed: float
    effort: float
    mimic: tuple[str, float, float] | None = None  # the joint that it follows, a factor and an offset

    @property
    def moves(self) -> bool:
        return self.kind in _MOVING_KINDS


def read_xml(path: Path) -> Element:
    if not path.is_file() or path.stat().st_size > _MAX_BYTES:
        raise DataError(f"{path}: no such file, or one past the limit of 64 MiB. Check the path.")
    try:
        return ElementTree.parse(path).getroot()
    except (ParseError, ValueError, OSError, LookupError) as error:
        raise DataError(f"{path}: is not valid XML ({error}). Correct the file.") from error


def _read_joint(element: Element) -> Joint:
    def text(tag: str, key: str, default: str = "") -> str:
        found = element.find(tag)
        return default if found is None else found.get(key, default)

    def triple(tag: str, key: str, default: str) -> Array:
        return np.array(text(tag, key, default).split(), dtype=float).reshape(3)

    kind = element.get("type", "")
    lower, upper = float(text("limit", "lower", "0")), float(text("limit", "upper", "0"))
    stated = text("limit", "lower") or text("limit", "upper")  # equal limits lock the joint
    if kind == "continuous" or lower > upper or not stated:
        lower, upper = -np.inf, np.inf
    # A controller stops at the soft limits. Exporters write 0 and 0 where there are none.
    soft_lower = max(float(text("safety_controller", "soft_lower_limit", "-inf")), lower)
    soft_upper = min(float(text("safety_controller", "soft_upper_limit", "inf")), upper)
    if soft_lower < soft_upper and kind != "continuous":
        lower, upper = soft_lower, soft_upper
    leader = text("mimic", "joint")
    mimic = (leader, float(text("mimic", "multiplier", "1")), float(text("mimic", "offset", "0"))) if leader else None
    axis = triple("axis", "xyz", "1 0 0")
    return Joint(
        name=element.get("name", ""),
        kind=kind,
        parent=text("parent", "link"),
        child=text("child", "link"),
        offset=triple("origin", "xyz", "0 0 0"),
        rotation=Rotation.from_euler("xyz", triple("origin", "rpy", "0 0 0")).as_matrix(),
        axis=axis / (np.linalg.norm(axis) or 1),
        lower=lower,
        upper=upper,
        speed=abs(float(text("limit", "velocity", "0"))) or np.inf,
        effort=abs(float(text("limit", "effort", "0"))) or np.inf,
        mimic=mimic,
    )


def _following_a_free_joint(joint: Joint, joints: Mapping[str, Joint], path: Path) -> Joint:
    """A mimic of a mimic follows the joint at the start of that chain."""
    seen = [joint.name]
    while joint.mimic:
        name, factor, shift = joint.mimic
        if name in seen:
            raise DataError(f"{path}: the joints {listing(seen)} mimic each other in a circle. Correct the file.")
        seen.append(name)
        further = joints[name].mimic if name in joints else None
        if further is None:
            break
        joint = replace(joint, mimic=(further[0], factor * further[1], factor * further[2] + shift))
    return joint


def _within_its_mimics(leader: Joint, joints: Mapping[str, Joint]) -> Joint:
    """The joint with the range and the speed at which those that mimic it keep their own."""
    for joint in joints.values():
        if joint.moves and joint.mimic and joint.mimic[0] == leader.name and joint.mimic[1]:
            _, factor, shift = joint.mimic
            lower, upper = sorted((end - shift) / factor for end in (joint.lower, joint.upper))
            lower, upper = max(lower, leader.lower), min(upper, leader.upper)
            if lower < upper:  # many grippers' files give a mirrored finger its leader's range, unmirrored
                leader = replace(leader, lower=lower, upper=upper)
            leader = replace(leader, speed=min(leader.speed, joint.speed / abs(factor)))
    return leader


def read_joints(root: Element, path: Path) -> dict[str, Joint]:
    """All joints of the URDF that was read from `path`, by name and in the file's order."""
    if any("xacro" in element.tag for element in root.iter()):
        raise DataError(f"{path}: is a xacro template. Expand it with xacro first.")
    joints = {}
    for element in root.findall("joint"):
        try:
            joints[element.get("name", "")] = _read_joint(element)
        except ValueError as error:
            raise DataError(
                f"{path}: joint {element.get('name')!r} has a bad number ({error}). Correct the file."
            ) from error
    if root.tag != "robot" or not any(joint.moves for joint in joints.values()):
        raise DataError(f"{path}: describes no robot with moving joints. Give a URDF file.")
    joints = {name: _following_a_free_joint(joint, joints, path) for name, joint in joints.items()}
    leaders = {joint.mimic[0] for joint in joints.values() if joint.mimic}
    return {name: _within_its_mimics(joint, joints) if name in leaders else joint for name, joint in joints.items()}


def chain_to(joints: Mapping[str, Joint], link: str) -> list[Joint]:
    """The joints from the root to `link`."""
    by_child = {joint.child: joint for joint in joints.values()}
    chain = []
    while link in by_child:
        chain.append(by_child.pop(link))
        link = chain[-1].parent
    return chain[::-1]


def _package_folders(urdf: Path) -> list[Path]:
    roots = []
    for variable in ("ROS_PACKAGE_PATH", "AMENT_PREFIX_PATH"):
        roots += [Path(entry) for entry in os.environ.get(variable, "").split(os.pathsep) if entry]
    return [*urdf.resolve().parents, *roots, *(root / "share" for root in roots)]


def find_mesh(urdf: Path, address: str) -> Path | None:
    """A mesh's file, or None. `package://` is searched above the URDF and on ROS's paths, with or without its name."""
    if not address.startswith("package://"):
        options = [urdf.parent / address.removeprefix("file://")]
    else:
        with_package = address.removeprefix("package://")
        without_package = with_package.partition("/")[2]
        folders = _package_folders(urdf)
        options = [folder / with_package for folder in folders] + [folder / without_package for folder in folders]
    return next((path.resolve() for path in options if path.is_file()), None)
