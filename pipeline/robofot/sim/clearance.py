"""Which samples of a path provably have no self-collision, so that the collision check can skip them.

A joint that turns by an angle moves no point of a link further than that angle times the link's reach from the joint.
So two links that are a distance apart at one sample stay apart until their joints have used that distance up. Bounding
volumes give a cheap lower bound of the distance for all pairs, and PyBullet the exact one for those that come close.
"""

from collections.abc import Collection, Mapping, Sequence
from itertools import combinations

import numpy as np

from robofot.data.trajectory import Array
from robofot.kinematics.bodies import Bodies
from robofot.sim.world import World

_MARGIN = 0.001  # m that links must stay apart, since PyBullet rounds corners when it measures distances
_SPACING = 0.12  # m that any link may travel between two samples at which the bounding volumes are compared
_SPHERES = 3  # along each link's box
_FAR = 0.3  # m, up to which exact distances are measured
_MIN_SKIPPED, _HANDED_OVER = 2, 12  # samples: where a measurement skips fewer, so many are left to the full check


class Clearance:
    """For the pairs of links in a world, other than the `ignored`, while the `moving` joints follow a path."""

    def __init__(self, world: World, moving: Sequence[str], ignored: Collection[frozenset[str]]) -> None:
        self.world, robot = world, world.robot
        self._bodies = Bodies(robot.joints, moving, robot.rest)
        self._motors = world.indices(self._bodies.joints)
        links = [name for name, it in world.link_index.items() if world.bullet.getCollisionShapeData(world.body, it)]
        self._indices = [world.link_index[name] for name in links]
        self._measure_links()
        pairs = [
            pair for pair in combinations(range(len(links)), 2) if frozenset(links[it] for it in pair) not in ignored
        ]
        # The thinner link of each pair comes first, and is covered by spheres. The other keeps its box.
        ordered = [sorted(pair, key=self._radii.__getitem__) for pair in pairs]
        self._thin, self._thick = np.array(ordered, dtype=int).reshape(-1, 2).T
        reaches = np.reshape([self._reaches(link) for link in range(len(links))], (len(links), len(moving)))
        first, second = reaches[self._thin], reaches[self._thick]
        self._levers = np.where((first > 0) & (second > 0), 0, first + second)  # (pairs, joints); none if it moves both

    def _measure_links(self) -> None:
        """Each link's box, and spheres that cover it, in its body's frame."""
        frames, count = self.world.inertial_frames(self._bodies), len(self._indices)
        self._body = np.array([frames[index][0] for index in self._indices], dtype=int)
        self._centres, self._half_sizes, self._axes = (
            np.empty((count, 3)),
            np.empty((count, 3)),
            np.empty((count, 3, 3)),
        )
        self._spheres, self._radii = np.empty((count, _SPHERES, 3)), np.empty(count)
        for link, index in enumerate(self._indices):
            (_, origin, rotation), (low, high) = frames[index], self.world.bounding_box(index)
            centre, half_size = origin + rotation @ (low + high) / 2, (high - low) / 2
            self._centres[link], self._half_sizes[link], self._axes[link] = centre, half_size, rotation.T
            longest, piece = half_size.argmax(), half_size.copy()
            piece[longest] /= _SPHERES
            along = piece[longest] * np.arange(1 - _SPHERES, _SPHERES, 2)
            self._spheres[link], self._radii[link] = (
                centre + np.outer(along, rotation[:, longest]),
                np.linalg.norm(piece),
            )

    def _reaches(self, link: int) -> Array:
        """(joints,): the furthest that a point of the link moves for a unit of each joint's motion."""
        reaches, body = np.zeros(len(self._motors)), self._body[link]
        reach = float(np.linalg.norm(self._spheres[link], axis=1).max() + self._radii[link])
        while body:
            mount, joint = self._bodies.mounts[body - 1], self.world.robot.joints[self._bodies.joints[body - 1]]
            reaches[body - 1] = 1 if mount.prismatic else reach
            reach += float(np.linalg.norm(mount.offset))
            reach += max(abs(joint.lower), abs(joint.upper)) if mount.prismatic else 0
            body = mount.parent
        return reaches

    def doubtful(self, columns: Mapping[str, Array]) -> np.ndarray:
        """(T,): whether links may touch at each sample of a path, which has (T,) values for every moving joint."""
        path = np.stack([columns[name] for name in self._bodies.joints])
        count = path.shape[1]
        if not len(self._levers) or count < _HANDED_OVER or not np.isfinite(self._levers).all():
            return np.full(count, bool(len(self._levers)))
        turned = np.abs(np.diff(path, prepend=path[:, :1])).cumsum(axis=1)
        furthest = self._levers.max(axis=0) @ turned
        keys = np.unique(np.r_[0, np.searchsorted(furthest, np.arange(0, furthest[-1], _SPACING)), count - 1])
        bounds = self._lower_bounds(path[:, keys]) - _MARGIN
        travels = self._levers @ np.diff(turned[:, keys])
        near = (bounds[:, :-1] + bounds[:, 1:] <= travels) | (bounds[:, :-1] <= 0) | (bounds[:, 1:] <= 0)
        doubtful = np.zeros(count, dtype=bool)
        for pair in np.flatnonzero(near.any(axis=1)).tolist():
            self._follow(pair, path, self._levers[pair] @ turned, keys[:-1][near[pair]], keys[1:][near[pair]], doubtful)
        return doubtful

    def _lower_bounds(self, configurations: Array) -> Array:
        """(pairs, n): of the distance between each pair's links, from the spheres of one to the box of the other."""
        positions, axes = self._bodies.poses(configurations)
        count, links = configurations.shape[1], len(self._body)
        positions, axes = positions[self._body], axes[self._body].reshape(links, 3, -1)
        spheres = (self._spheres @ axes).reshape(links, _SPHERES, 3, count) + positions[:, None]
        centres = (self._centres[:, None] @ axes).reshape(links, 3, count) + positions
        box_axes = (self._axes @ axes).reshape(links, 3, 3, count)
        # The pairs are many, and the margin covers single precision.
        spheres, centres, box_axes = (part.astype(np.float32) for part in (spheres, centres, box_axes))
        apart = spheres[self._thin] - centres[self._thick, None]
        outside = np.abs(np.einsum("paxn,psxn->psan", box_axes[self._thick], apart))
        outside -= self._half_sizes[self._thick, None, :, None].astype(np.float32)
        np.maximum(outside, 0, out=outside)
        return np.sqrt(np.einsum("psan,psan->psn", outside, outside).min(axis=1)) - self._radii[self._thin, None]

    def _follow(
        self, pair: int, path: Array, travel: Array, firsts: np.ndarray, lasts: np.ndarray, doubtful: np.ndarray
    ) -> None:
        """Go through these ranges of samples by the pair's exact distances, and mark where those prove nothing."""
        bullet, body = self.world.bullet, self.world.body
        links, row = (self._indices[self._thin[pair]], self._indices[self._thick[pair]]), 0
        for first, last in zip(firsts.tolist(), lasts.tolist(), strict=True):
            row = max(row, first)
            while row <= last:
                if doubtful[row]:
                    row += 1
                    continue
                bullet.resetJointStatesMultiDof(body, self._motors, path[:, row, None].tolist())
                distance = min((point[8] for point in bullet.getClosestPoints(body, body, _FAR, *links)), default=_FAR)
                end = int(travel.searchsorted(travel[row] + distance - _MARGIN))
                if end - row < _MIN_SKIPPED:
                    end = row + _HANDED_OVER
                    doubtful[row:end] = True
                row = end
