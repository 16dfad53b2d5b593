"""A MuJoCo model's XML: which column of a flattened state (time, qpos, qvel) each joint has, and where bodies are."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from xml.etree.ElementTree import Element

import numpy as np
from defusedxml import ElementTree
from scipy.spatial.transform import Rotation

from robofot.data.trajectory import Array

W_FIRST, W_LAST = [0, 1, 2, 6, 3, 4, 5], [0, 1, 2, 4, 5, 6, 3]  # reorder a pose for MuJoCo, and from it
_SIZES = {"free": (7, 6), "ball": (4, 3)}  # positions and velocities; other joints have one of each
_PARKED_DISTANCE = 8.0  # m; robosuite moves an unused object to x = 10


@dataclass(frozen=True, eq=False)
class Joint:
    element: Element
    body: Element
    kind: str
    column: int  # the first of its positions in a state
    dof: int  # the first of its velocities, counted from the first of all

    @property
    def name(self) -> str:
        return self.element.get("name", "")

    @property
    def is_scalar(self) -> bool:
        return self.kind not in _SIZES


def _bodies(root: Element) -> Iterator[Element]:
    """The bodies in and below the world, depth first, which is the order of their joints in a state."""
    stack = root.findall("worldbody")[::-1]
    while stack:
        body = stack.pop()
        yield body
        stack += body.findall("body")[::-1]


def _numbers(element: Element, key: str, default: str) -> Array:
    return np.array(element.get(key, default).split(), dtype=float).reshape(len(default.split()))


def _object_names(names: dict[int, str]) -> dict[int, str]:
    """Names that are the same in every version of robosuite: `SquareNut0` and `SquareNut_joint0` are `square_nut`."""
    plain = {}
    for column, name in names.items():
        stem = re.sub(r"_?(free_?)?joint\d*$|_main$|_root$", "", name) or "object"
        plain[column] = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", stem).lower()
    stems = Counter(name.rstrip("0123456789") for name in plain.values())
    short = {column: name[:-1] if name[-1] == "0" and stems[name[:-1]] == 1 else name for column, name in plain.items()}
    counts = Counter(short.values())
    return {column: name if name and counts[name] == 1 else f"{name}_{column}" for column, name in short.items()}


class Model:
    """Its methods raise a `ValueError` for XML that they cannot follow."""

    def __init__(self, xml: str) -> None:
        self._root = ElementTree.fromstring(xml)
        self.joints: list[Joint] = []
        column, dof = 1, 0
        for body in _bodies(self._root):
            for element in body:
                if element.tag in ("joint", "freejoint"):
                    kind = "free" if element.tag == "freejoint" else element.get("type", "hinge")
                    self.joints.append(Joint(element, body, kind, column, dof))
                    n_positions, n_velocities = _SIZES.get(kind, (1, 1))
                    column, dof = column + n_positions, dof + n_velocities
        self.first_velocity, self.width = column, column + dof

    @cached_property
    def objects(self) -> dict[int, str]:
        """The free bodies' names, by the first of their seven columns."""
        free = [joint for joint in self.joints if joint.kind == "free"]
        return _object_names({joint.column: joint.name or joint.body.get("name", "") for joint in free})

    @cached_property
    def frames(self) -> dict[str, Element]:
        """The bodies and the sites, by name."""
        found = (frame for body in _bodies(self._root) for frame in (*body.findall("site"), body))
        return {frame.attrib["name"]: frame for frame in found if "name" in frame.attrib}

    @cached_property
    def _parents(self) -> dict[Element, Element]:
        return {child: body for body in _bodies(self._root) for child in body}

    def _path(self, name: str) -> list[Element]:
        """From the world's child down to a frame."""
        if name not in self.frames:
            raise ValueError(f"it has no body or site {name!r}")
        path = [self.frames[name]]
        while path[-1] in self._parents:
            path.append(self._parents[path[-1]])
        return path[-2::-1]

    def joints_above(self, name: str) -> list[Joint]:
        """The joints that move a frame."""
        path = self._path(name)
        return [joint for joint in self.joints if joint.body in path]

    def joints_below(self, name: str) -> list[Joint]:
        below = set(self.frames[name].iter("body")) - {self.frames[name]}
        return [joint for joint in self.joints if joint.body in below]

    def _compiler(self, key: str, default: str) -> str:
        return next((it.attrib[key] for it in self._root.findall("compiler") if key in it.attrib), default)

    def _rotation(self, frame: Element) -> Rotation:
        if frame.attrib.keys() & {"axisangle", "xyaxes", "zaxis"}:
            raise ValueError(f"the rotation of {frame.get('name')!r} is given neither as quat nor as euler")
        if "euler" in frame.attrib:
            # MuJoCo writes axes that rotate with the frame in lower case, and SciPy in upper case.
            axes, degrees = self._compiler("eulerseq", "xyz").swapcase(), self._compiler("angle", "degree") == "degree"
            return Rotation.from_euler(axes, _numbers(frame, "euler", "0 0 0"), degrees)
        return Rotation.from_quat(np.roll(_numbers(frame, "quat", "1 0 0 0"), -1))

    def poses(self, name: str, states: Array) -> Array:
        """A body's or a site's (T, 7) poses in the world, with w last, for (T, width) states.

        Quaternions are multiplied along the path, as MuJoCo does, so that they have its sign.
        """
        position: Array = np.zeros((len(states), 3))
        rotation = Rotation.identity(len(states))
        joints = self.joints_above(name)
        for frame in self._path(name):
            position = position + rotation.apply(_numbers(frame, "pos", "0 0 0"))
            rotation = rotation * self._rotation(frame)
            for joint in (joint for joint in joints if joint.body is frame):
                position, rotation = _moved(joint, states, position, rotation)
        return np.hstack([position, rotation.as_quat()])


def _moved(joint: Joint, states: Array, position: Array, rotation: Rotation) -> tuple[Array, Rotation]:
    """A body's pose once its joint has moved it."""
    if joint.kind == "free":
        poses = states[:, joint.column : joint.column + 7][:, W_LAST]
        return poses[:, :3], Rotation.from_quat(poses[:, 3:])
    if joint.kind != "hinge" or _numbers(joint.element, "ref", "0").any():
        raise ValueError(f"the joint {joint.name!r} is no plain hinge")
    axis, anchor = _numbers(joint.element, "axis", "0 0 1"), _numbers(joint.element, "pos", "0 0 0")
    turned = rotation * Rotation.from_rotvec(np.outer(states[:, joint.column], axis / np.linalg.norm(axis)))
    return position + rotation.apply(anchor) - turned.apply(anchor), turned


read_model = lru_cache(maxsize=4)(Model)


def in_scene(pose: Array) -> bool:
    """Whether a free body takes part. robosuite parks unused ones far away, and a file may leave them at zero."""
    return bool(pose.any()) and not np.linalg.norm(pose.reshape(-1, 7)[0, :3]) > _PARKED_DISTANCE
