"""A URDF's joints, limits and meshes."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError

import numpy as np
from defusedxml import ElementTree
from scipy.spatial.transform import Rotation

from robofot.data.trajectory import Array
from robofot.errors import DataError

_MOST_BYTES = 2**26
_MOVING = ("revolute", "continuous", "prismatic")


@dataclass(frozen=True, eq=False)
class Joint:
    name: str
    kind: str
    parent: str
    child: str
    offset: Array
    turn: Array  # (3, 3)
    axis: Array
    lower: float
    upper: float
    speed: float
    effort: float
    mimic: tuple[str, float, float] | None = None  # the joint that it follows, a factor and an offset

    @property
    def moves(self) -> bool:
        return self.kind in _MOVING


def read_xml(path: Path) -> Element:
    if not path.is_file() or path.stat().st_size > _MOST_BYTES:
        raise DataError(f"{path}: no such file, or one past the limit of 64 MiB. Check the path.")
    try:
        return ElementTree.parse(path).getroot()
    except (ParseError, ValueError, OSError, LookupError) as error:
        raise DataError(f"{path}: is not valid XML ({error}). Mend it.") from error


def _joint(element: Element) -> Joint:
    def text(tag: str, key: str, default: str = "") -> str:
        found = element.find(tag)
        return default if found is None else found.get(key, default)

    def triple(tag: str, key: str, default: str) -> Array:
        return np.array(text(tag, key, default).split(), dtype=float).reshape(3)

    kind = element.get("type", "")
    lower, upper = (float(text("limit", key, "0")) for key in ("lower", "upper"))
    stated = text("limit", "lower") or text("limit", "upper")  # equal ones lock the joint
    if kind == "continuous" or lower > upper or not stated:
        lower, upper = -np.inf, np.inf
    leader = text("mimic", "joint")
    mimic = (leader, float(text("mimic", "multiplier", "1")), float(text("mimic", "offset", "0"))) if leader else None
    axis = triple("axis", "xyz", "1 0 0")
    return Joint(
        element.get("name", ""),
        kind,
        text("parent", "link"),
        text("child", "link"),
        triple("origin", "xyz", "0 0 0"),
        Rotation.from_euler("xyz", triple("origin", "rpy", "0 0 0")).as_matrix(),
        axis / (np.linalg.norm(axis) or 1),
        lower,
        upper,
        abs(float(text("limit", "velocity", "0"))) or np.inf,
        abs(float(text("limit", "effort", "0"))) or np.inf,
        mimic,
    )


def read_joints(path: Path) -> dict[str, Joint]:
    root = read_xml(path)
    if any("xacro" in element.tag for element in root.iter()):
        raise DataError(f"{path}: is a xacro template. Expand it with xacro first.")
    joints = {}
    for element in root.findall("joint"):
        try:
            joints[element.get("name", "")] = _joint(element)
        except ValueError as error:
            raise DataError(f"{path}: joint {element.get('name')!r} has a bad number ({error}). Mend it.") from error
    if root.tag != "robot" or not any(joint.moves for joint in joints.values()):
        raise DataError(f"{path}: describes no robot with moving joints. Give a URDF file.")
    return joints


def chain_to(joints: Mapping[str, Joint], link: str) -> list[Joint]:
    """The joints from the root to `link`."""
    by_child, chain = {joint.child: joint for joint in joints.values()}, []
    while link in by_child:
        chain.append(by_child.pop(link))
        link = chain[-1].parent
    return chain[::-1]


def _package_folders(urdf: Path) -> list[Path]:
    listed = (os.environ.get(name, "").split(os.pathsep) for name in ("ROS_PACKAGE_PATH", "AMENT_PREFIX_PATH"))
    roots = [Path(entry) for entries in listed for entry in entries if entry]
    return [*urdf.resolve().parents, *roots, *(root / "share" for root in roots)]


def find_mesh(urdf: Path, address: str) -> Path | None:
    """A `package://` mesh is looked for above the URDF, with or without the package's name, and where ROS looks."""
    if not address.startswith("package://"):
        options = [urdf.parent / address.removeprefix("file://")]
    else:
        whole = address.removeprefix("package://")
        options = [folder / rest for rest in (whole, whole.partition("/")[2]) for folder in _package_folders(urdf)]
    return next((path.resolve() for path in options if path.is_file()), None)
