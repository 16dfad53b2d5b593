"""One robot in its own PyBullet world, and the variants of its URDF that such a world loads."""

import ctypes
import os
import sys
import tempfile
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, tostring

import numpy as np
from defusedxml.ElementTree import fromstring
from scipy.spatial.transform import Rotation

from robofot.data.trajectory import Array
from robofot.errors import DataError
from robofot.kinematics.bodies import Bodies
from robofot.kinematics.robots import Robot
from robofot.kinematics.urdf import chain_to, find_mesh

_MESH_SUFFIXES = (".obj", ".stl", ".dae")  # the formats that PyBullet reads
_MAX_LINKS = 128  # of one body in PyBullet, with its base


def _flush_output() -> None:
    sys.stdout.flush()
    sys.stderr.flush()
    with suppress(OSError, TypeError):
        ctypes.CDLL(None).fflush(None)


@contextmanager
def _quiet() -> Iterator[None]:
    """Silence PyBullet's C code, which prints pages of harmless warnings past Python's own streams."""
    _flush_output()
    saved = {stream: os.dup(stream) for stream in (1, 2)}
    sink = os.open(os.devnull, os.O_WRONLY)
    try:
        for stream in saved:
            os.dup2(sink, stream)
        yield
    finally:
        _flush_output()
        for stream, copy in saved.items():
            os.dup2(copy, stream)
            os.close(copy)
        os.close(sink)


with _quiet():
    import pybullet
    from pybullet_utils.bullet_client import BulletClient


class Client(BulletClient):
    """A connection to PyBullet that binds each function once. `BulletClient` does so on every call."""

    def __init__(self, window: bool = False) -> None:
        with _quiet():
            super().__init__(pybullet.GUI if window else pybullet.DIRECT)

    def __getattr__(self, name: str) -> Any:
        attribute = super().__getattr__(name)
        if name != "disconnect":  # looking that up is what marks the client as closed
            setattr(self, name, attribute)
        return attribute


class World:
    """A robot with a fixed base, at rest. Use it as a context manager.

    Args:
        robot: The robot.
        urdf: A variant of its URDF to load, from `arm_urdf` or `partly_visible_urdf`. The default is the whole robot.
        collide: Whether to detect self-collisions.
        visible: Whether to load the visual shapes.
        window: Whether to open a window.
        base: The position of the base, in metres.
        yaw: The rotation of the base about z, in radians.
        client: An open connection to reuse. Closing the world then empties it and leaves it open.
    """

    def __init__(
        self,
        robot: Robot,
        *,
        urdf: bytes | None = None,
        collide: bool = False,
        visible: bool = True,
        window: bool = False,
        base: Sequence[float] = (0, 0, 0),
        yaw: float = 0.0,
        client: Client | None = None,
    ) -> None:
        flags = pybullet.URDF_USE_INERTIA_FROM_FILE
        if collide:
            flags |= pybullet.URDF_USE_SELF_COLLISION
        if not visible:
            flags |= pybullet.URDF_IGNORE_VISUAL_SHAPES
        urdf = urdf or tostring(resolve_meshes(robot)[0], "utf-8")
        self.robot = robot
        self.bullet = client or Client(window)
        self._owns_client = client is None
        self.body = self._load(urdf, base, yaw, flags)
        joints = [self.bullet.getJointInfo(self.body, index) for index in range(self.bullet.getNumJoints(self.body))]
        self.joint_index = {info[1].decode(): info[0] for info in joints}
        self.link_index = {info[12].decode(): info[0] for info in joints}
        self.link_index[self.bullet.getBodyInfo(self.body)[0].decode()] = -1
        self.rest = {name: position for name, position in robot.rest.items() if name in self.joint_index}
        self.move_to_rest()

    def _load(self, urdf: bytes, base: Sequence[float], yaw: float, flags: int) -> int:
        if (links := len(fromstring(urdf).findall("link"))) > _MAX_LINKS:
            self.close()
            raise DataError(
                f"{self.robot.urdf}: has {links} links, and PyBullet takes at most {_MAX_LINKS}. Remove those that "
                "are only frames, sensors or covers, or merge them into their parents."
            )
        orientation = pybullet.getQuaternionFromEuler((0, 0, yaw))
        with tempfile.TemporaryDirectory() as folder, _quiet():
            path = Path(folder, "robot.urdf")
            path.write_bytes(urdf.replace(b"><", b">\n<"))  # PyBullet breaks a line of over 8 KiB anywhere
            # Drawing a frame for each new shape would make loading take minutes; the window turns it on again.
            self.bullet.configureDebugVisualizer(pybullet.COV_ENABLE_RENDERING, False)
            try:
                return self.bullet.loadURDF(str(path), base, orientation, useFixedBase=True, flags=flags)
            except pybullet.error as error:
                self.close()
                raise DataError(
                    f"{self.robot.urdf}: PyBullet cannot load it. Check that its links form one tree, that its "
                    "joints have limits, and that its meshes are not damaged."
                ) from error

    def indices(self, joints: Sequence[str]) -> list[int]:
        return [self.joint_index[name] for name in joints]

    def visit(self, joints: Sequence[str], path: Array) -> Iterator[int]:
        """Put the joints at each row of `path`, (T, joints), in turn, and yield its index. Mimic joints follow."""
        columns = dict(zip(joints, path.T, strict=True))
        mimics = self.robot.mimic_positions(columns)
        columns = {name: values for name, values in mimics.items() if name in self.joint_index} | columns
        indices = self.indices(list(columns))
        at_rest = [[0.0]] * len(indices)
        for row, positions in enumerate(np.column_stack(list(columns.values()))[..., None].tolist()):
            self.bullet.resetJointStatesMultiDof(self.body, indices, positions, at_rest)
            yield row

    def move_to(self, joints: Sequence[str], positions: Any) -> None:
        """Put the joints at these positions at once, with zero velocity. Mimic joints follow."""
        next(self.visit(joints, np.array([list(positions)], dtype=float)))

    def move_to_rest(self) -> None:
        self.move_to(list(self.rest), self.rest.values())

    def inertial_frames(self, bodies: Bodies) -> dict[int, tuple[int, Array, Array]]:
        """By each link's index: its body, and the origin and the rotation of its inertial frame in that body's."""
        self.move_to_rest()
        positions, axes = bodies.poses(np.array([[self.rest[name]] for name in bodies.joints]))
        frames: dict[int, tuple[int, Array, Array]] = {}
        for link, index in self.link_index.items():
            body, (origin, rotation) = bodies.body_of(link), self._inertial_pose(index)
            into_body = axes[body, ..., 0]
            frames[index] = body, into_body @ (origin - positions[body, :, 0]), into_body @ rotation
        return frames

    def bounding_box(self, index: int) -> tuple[Array, Array]:
        """The lowest and the highest corner of a link's collision shapes, in its inertial frame."""
        base_position, base_orientation = self.bullet.getBasePositionAndOrientation(self.body)
        # PyBullet gives boxes along the world's axes, so the robot is turned until the link's are those.
        aligned = Rotation.from_matrix(self._inertial_pose(index)[1].T) * Rotation.from_quat(base_orientation)
        self.bullet.resetBasePositionAndOrientation(self.body, base_position, aligned.as_quat())
        low, high = self.bullet.getAABB(self.body, index) - self._inertial_pose(index)[0]
        self.bullet.resetBasePositionAndOrientation(self.body, base_position, base_orientation)
        return low, high

    def _inertial_pose(self, index: int) -> tuple[Array, Array]:
        if index < 0:
            position, orientation = self.bullet.getBasePositionAndOrientation(self.body)
        else:
            position, orientation = self.bullet.getLinkState(self.body, index, computeForwardKinematics=True)[:2]
        return np.array(position), np.reshape(pybullet.getMatrixFromQuaternion(orientation), (3, 3))

    def close(self) -> None:
        with _quiet(), suppress(pybullet.error):
            if self._owns_client:
                self.bullet.disconnect()
            else:
                self.bullet.resetSimulation()

    def __enter__(self) -> "World":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def resolve_meshes(robot: Robot) -> tuple[Element, list[str]]:
    """The URDF with absolute mesh paths and without the shapes whose mesh cannot be used, and those meshes' names."""
    root = robot.description()
    missing = []
    for link in root.findall("link"):
        for shape in (*link.findall("visual"), *link.findall("collision")):
            for mesh in shape.iter("mesh"):
                address = mesh.get("filename", "")
                path = find_mesh(robot.urdf, address)
                if path is None or path.suffix.casefold() not in _MESH_SUFFIXES:
                    missing.append(address)
                    link.remove(shape)
                    break
                mesh.set("filename", str(path))
    return root, list(dict.fromkeys(missing))


def missing_meshes(robot: Robot) -> list[str]:
    """The meshes of a user's URDF that cannot be found or read."""
    return [] if robot.model else resolve_meshes(robot)[1]


def links_moved_by(robot: Robot, joints: Collection[str]) -> set[str]:
    """The links that any of these joints carries."""
    links = (joint.child for joint in robot.joints.values())
    return {link for link in links if any(joint.name in joints for joint in chain_to(robot.joints, link))}


@lru_cache(maxsize=4)
def arm_urdf(robot: Robot, joints: tuple[str, ...], solid: bool) -> bytes:
    """The URDF reduced to the links that these joints carry and their ancestors, which simulates several times faster.

    If `solid`, the carried links keep their collision shapes, and those without any are dropped where possible.
    Otherwise all carried links stay, with their masses and no shapes.
    """
    root = resolve_meshes(robot)[0]
    carried = links_moved_by(robot, joints)
    if solid:
        carried &= {link.get("name") for link in root.findall("link") if link.find("collision") is not None}
    kept = set(carried)
    for link in carried:
        kept.update(joint.parent for joint in chain_to(robot.joints, link))
    for element in root.findall("joint"):
        if robot.joints[element.get("name", "")].child not in kept:
            root.remove(element)
    for element in root.findall("link"):
        if element.get("name") not in kept:
            root.remove(element)
        shapes = element.findall("collision") if solid and element.get("name") in carried else []
        element[:] = element.findall("inertial") + shapes
    return tostring(root, "utf-8")


def partly_visible_urdf(robot: Robot, links: Collection[str], invert: bool = False) -> bytes:
    """The URDF in which only these links are drawn, or with `invert`, only the others."""
    root = resolve_meshes(robot)[0]
    for link in root.findall("link"):
        if (link.get("name") in links) != invert:
            continue
        # PyBullet draws the collision shapes of a link without visuals. Other links may refer to a visual's material,
        # so the visuals stay, as boxes of no size.
        for shape in link.findall("collision"):
            link.remove(shape)
        for geometry in link.findall("visual/geometry"):
            geometry[:] = [Element("box", size="0 0 0")]
    return tostring(root, "utf-8")
