"""A robot's URDF as PyBullet can load it, and what it lacks for each check.

One robot in its own PyBullet world.
"""

import ctypes
import os
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ElementTree

import numpy as np

from robofot.errors import DataError, listing
from robofot.kinematics.rigs import Rig
from robofot.kinematics.robots import Robot
from robofot.kinematics.urdf import chain_to, find_mesh, read_xml

_READABLE = (".obj", ".stl", ".dae")


def _resolved(robot: Robot) -> tuple[Element, list[str]]:
    """The URDF with every mesh's whole path and without the shapes whose mesh is missing, and those meshes."""
    root, lost = read_xml(robot.urdf), []
    for link in root.findall("link"):
        for shape in (*link.findall("visual"), *link.findall("collision")):
            for mesh in shape.iter("mesh"):
                path = find_mesh(robot.urdf, mesh.get("filename", ""))
                if path and path.suffix.casefold() in _READABLE:
                    mesh.set("filename", str(path))
                else:
                    lost.append(mesh.get("filename", ""))
                    link.remove(shape)
                    break
    return root, list(dict.fromkeys(lost))


def lost_meshes(robot: Robot) -> list[str]:
    return [] if robot.model else _resolved(robot)[1]


@contextmanager
def _written(root: Element) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        ElementTree(root).write(path := Path(folder, "robot.urdf"), encoding="utf-8")
        yield path


def loadable(robot: Robot) -> AbstractContextManager[Path]:
    return _written(_resolved(robot)[0])


@lru_cache(maxsize=4)
def _pruned(robot: Robot, joints: tuple[str, ...], solid: bool) -> Element:
    root, kept, moved = _resolved(robot)[0], set(), set()
    for link in root.findall("link"):
        chain = chain_to(robot.joints, link.get("name", ""))
        if (not solid or link.find("collision") is not None) and any(joint.name in joints for joint in chain):
            kept |= {name for joint in chain for name in (joint.parent, joint.child)}
            moved.add(link.get("name"))
    for part in list(root):
        link_name = robot.joints[part.get("name", "")].child if part.tag == "joint" else part.get("name")
        if part.tag in ("link", "joint") and link_name not in kept:
            root.remove(part)
        elif part.tag == "link":
            part[:] = part.findall("inertial") + (part.findall("collision") if solid and link_name in moved else [])
    return root


@contextmanager
def arm_alone(robot: Robot, joints: Sequence[str], solid: bool = True) -> Iterator[Robot]:
    """The robot with only these joints' links and those that they carry, which steps several times faster.

    If it is to be `solid`, links with no shape go too. Otherwise it has all their masses, and no shapes.
    """
    with _written(_pruned(robot, tuple(joints), solid)) as path:
        yield replace(robot, urdf=path, endless=tuple(name for name in robot.endless if name in joints))


def _mass(link: Element) -> float:
    try:
        return sum(float(mass.get("value", "0")) for mass in link.findall("inertial/mass"))
    except ValueError:
        return 0.0


def skipped_checks(rig: Rig) -> dict[str, str]:
    """Each check that the URDF rules out, and why. The reason starts with "all" if nothing of it is left."""
    robot, skipped = rig.robot, {}

    def note(check: str, lacking: list[str], among: int, what: str) -> None:
        if lacking:
            skipped[check] = (
                f"{'all, since it' if len(lacking) == among else listing(lacking, 4) + ', where it'} has no {what}"
            )

    def without(limit: str) -> list[str]:
        return [name for name, value in zip(rig.joints, rig.limits(limit), strict=True) if np.isinf(value)]

    count = len(rig.joints)
    note("range", [name for name in without("upper") if robot.joints[name].kind != "continuous"], count, "range")
    note("speed", without("speed"), count, "speed limit")
    note("acceleration", without("acceleration"), count, "speed limit")
    if robot.model:
        return skipped
    root, lost = _resolved(robot)
    # Links that are fixed to one another are one body, which is named for the last moving joint above it.
    bodies: dict[str, list[Element]] = {name: [] for name in rig.joints}
    for link in root.findall("link"):
        moving = [joint.name for joint in chain_to(robot.joints, link.get("name", "")) if joint.moves]
        bodies.get(moving[-1] if moving else "", []).append(link)
    bare = [name for name, links in bodies.items() if all(link.find("collision") is None for link in links)]
    note(
        "collision", bare, count, "collision shapes" + f" (not found or not readable: {listing(lost, 2)})" * bool(lost)
    )
    if lost and not bare:
        skipped["collision"] = f"the meshes {listing(lost, 2)}, which were not found or cannot be read"
    note("tracking", without("effort"), count, "torque limit")
    if not any(_mass(link) > 0 for links in bodies.values() for link in links):
        skipped["tracking"] = "all, since it has no masses"
    return skipped


@contextmanager
def quiet() -> Iterator[None]:
    """PyBullet's C code prints pages of harmless warnings, past Python's own streams."""

    def flush() -> None:
        sys.stdout.flush()
        sys.stderr.flush()
        with suppress(OSError, TypeError):
            ctypes.CDLL(None).fflush(None)

    flush()
    saved = {stream: os.dup(stream) for stream in (1, 2)}
    sink = os.open(os.devnull, os.O_WRONLY)
    try:
        for stream in saved:
            os.dup2(sink, stream)
        yield
    finally:
        flush()
        for stream, copy in saved.items():
            os.dup2(copy, stream)
            os.close(copy)
        os.close(sink)


with quiet():
    import pybullet
    from pybullet_utils.bullet_client import BulletClient


class World:
    def __init__(
        self,
        robot: Robot,
        *,
        collide: bool = False,
        visible: bool = True,
        window: bool = False,
        base: Sequence[float] = (0, 0, 0),
        yaw: float = 0.0,
    ) -> None:
        flags = pybullet.URDF_USE_INERTIA_FROM_FILE
        flags |= pybullet.URDF_USE_SELF_COLLISION if collide else 0
        flags |= 0 if visible else pybullet.URDF_IGNORE_VISUAL_SHAPES
        self.robot, self.rest = robot, robot.rest
        with loadable(robot) as urdf, quiet():
            self.bullet: Any = BulletClient(pybullet.GUI if window else pybullet.DIRECT)
            # Drawing a frame for each new shape would make loading take minutes; the window turns it on again.
            self.bullet.configureDebugVisualizer(pybullet.COV_ENABLE_RENDERING, False)
            try:
                turn = pybullet.getQuaternionFromEuler((0, 0, yaw))
                self.body = self.bullet.loadURDF(str(urdf), base, turn, useFixedBase=True, flags=flags)
            except pybullet.error as error:
                self.bullet.disconnect()
                raise DataError(
                    f"{robot.urdf}: PyBullet cannot load it. Check that its links form one tree, that its "
                    "joints have limits, and that its meshes are whole."
                ) from error
        facts = [self.bullet.getJointInfo(self.body, index) for index in range(self.bullet.getNumJoints(self.body))]
        self.joint_index = {fact[1].decode(): fact[0] for fact in facts}
        self.link_index = {fact[12].decode(): fact[0] for fact in facts}
        self.link_index[self.bullet.getBodyInfo(self.body)[0].decode()] = -1
        self.pose(list(self.rest), list(self.rest.values()))

    def indices(self, joints: Sequence[str]) -> list[int]:
        return [self.joint_index[name] for name in joints]

    def pose(self, joints: Sequence[str], values: Any) -> None:
        """Put joints in place at once, at rest, with those that mimic them."""
        given = dict(zip(joints, values, strict=True))
        placed = self.robot.followers(given) | given
        self.bullet.resetJointStatesMultiDof(
            self.body, self.indices(list(placed)), [[value] for value in placed.values()], [[0.0]] * len(placed)
        )

    def close(self) -> None:
        with quiet(), suppress(pybullet.error):
            self.bullet.disconnect()

    def __enter__(self) -> "World":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
