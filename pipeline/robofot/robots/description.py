"""A robot's URDF as PyBullet can load it, and what it lacks for each check."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree

import numpy as np

from robofot.errors import listing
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
