"""Self-collision in PyBullet, with the overlaps that the real arm has shown to be harmless."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.spatial.distance import cdist

from robofot.data.trajectory import Array, Trajectory, interpolate
from robofot.kinematics.rigs import Rig, stated_fingers
from robofot.kinematics.urdf import chain_to
from robofot.sim.clearance import Clearance
from robofot.sim.world import World

_ALLOWED_DEPTH = 0.001  # m; PyBullet pads its shapes by about this much
# Fingers are exchangeable and their opening is not recorded: real Baxter grippers that work side by side
# overlap by 6 mm in the model.
_ALLOWED_FINGER_DEPTH = 0.01
_CLEARANCE = 0.01  # m, that a repair aims for
_MAX_DISTANCE = 0.1  # m, up to which the distance between two links is measured
_STRIDE = 0.02  # rad that any joint may move between two checked configurations
_PROBES, _ALWAYS_TOUCHING = 40, 0.95  # links that touch in this fraction of random configurations do so by design
# PyBullet takes a mesh's convex hull, and the G1 torso's fills the armpits, where real upper arms go.
_HULL_OVERLAPS = {"g1": [(f"{side}_shoulder_yaw_link", "torso_link") for side in ("left", "right")]}

_NEAR = 0.15  # rad in every joint between two links: so near a pose that the arm has held, its overlap is allowed
_SHOWN_SLACK = 0.002  # m beyond that overlap, and what a repair aims to stay within it by

LinkPair = tuple[str, str]


@dataclass(frozen=True, eq=False)
class Collision:
    depth: float  # m
    allowed: float  # m of that depth
    links: LinkPair
    time: float
    configuration: Array  # of the driven joints and the fingers

    def __str__(self) -> str:
        return f"{' hits '.join(self.links)} at {self.time:.2f} s, by {1000 * self.depth:.0f} mm"


@dataclass(frozen=True, eq=False)
class _Overlaps:
    """The poses in which the real arm has shown two links to overlap in the model."""

    columns: list[int]  # the joints between the two
    poses: Array  # (n, columns), in radians or their like
    depths: Array  # (n,) in metres

    def allowed(self, configuration: Array) -> float:
        near = cdist(configuration[None, self.columns], self.poses, "chebyshev")[0] < _NEAR
        return float(self.depths[near].max()) + _SHOWN_SLACK if near.any() else 0.0


class CollisionCheck:
    """Finds self-collisions in a world that was made with `collide=True`.

    It ignores the pairs of links that overlap by design: those that the SRDF lists, neighbours, and those that touch
    in nearly every configuration. Its paths have a column for each driven joint, and then for each of the `fingers`.
    Samples with clearance to spare are skipped, unless `every_sample` is set.
    """

    def __init__(self, rig: Rig, world: World, fingers: Iterable[str] = (), every_sample: bool = False) -> None:
        self.rig, self.world, self.fingers = rig, world, tuple(fingers)
        self._joints = (*rig.joints, *self.fingers)
        self._units = np.r_[rig.units, np.ones(len(self.fingers))]
        self._link_names = {index: name for name, index in world.link_index.items()}
        self._joints_above = {
            link: {joint.name for joint in chain_to(rig.robot.joints, link) if joint.moves} for link in world.link_index
        }
        self._ignored: set[frozenset[str]] = set()
        self._shown: dict[LinkPair, _Overlaps] = {}
        for pair in self._allowed_pairs():
            self._ignore(pair)
        for pair in self._always_touching_pairs():
            self._ignore(pair)
        moving = rig.robot.with_mimics(self._joints)
        self._clearance = None if every_sample else Clearance(world, moving, self._ignored)
        world.move_to_rest()

    def finger_path(self, trajectory: Trajectory) -> Array:
        """(T, fingers). Those that this trajectory does not move are at rest."""
        moved, rest = stated_fingers(trajectory, self.rig.robot), self.rig.robot.rest
        columns = [moved.get(name, np.full(len(trajectory.time), rest[name])) for name in self.fingers]
        return np.reshape(columns, (len(self.fingers), len(trajectory.time))).T

    def allow(self, paths: Iterable[Array], deepest: float = np.inf) -> dict[LinkPair, float]:
        """Allow the overlaps along paths that the real arm has taken, near those. Returns each pair's largest.

        Links count only if the paths have all the joints between them, since the others were elsewhere than here.
        """
        found = defaultdict(list)
        for path in paths:
            for _, configuration, links, depth in self._contacts(np.linspace(0, 1, len(path)), path):
                if depth <= deepest:
                    found[links].append([*configuration / self._units, depth])
        moving = {*self.rig.robot.with_mimics(self._joints), *self.rig.robot.fingers}
        for (first, second), rows in found.items():
            between = self._joints_above[first] ^ self._joints_above[second]
            if between <= moving:
                columns = [index for index, name in enumerate(self.rig.joints) if name in between]
                self._shown[first, second] = _Overlaps(columns, np.array(rows)[:, columns], np.array(rows)[:, -1])
        return {links: float(overlaps.depths.max()) for links, overlaps in self._shown.items()}

    def worst_collision(self, time: Array, path: Array) -> Collision | None:
        """The collision that most exceeds what is allowed along a path, between its samples too."""
        collisions = []
        for moment, configuration, links, depth in self._contacts(time, path):
            allowed = self._shown[links].allowed(configuration / self._units) if links in self._shown else 0.0
            if depth > allowed:
                collisions.append(Collision(depth, allowed, links, moment, configuration))
        return max(collisions, key=lambda collision: collision.depth - collision.allowed, default=None)

    def separating_step(self, collision: Collision) -> Array:
        """The smallest change of the driven joints that ends the collision, to first order."""
        body = self.world.body
        first, second = (self.world.link_index[link] for link in collision.links)

        def distance(configuration: Array) -> float:
            self.world.move_to(self._joints, configuration)
            points = self.world.bullet.getClosestPoints(body, body, _MAX_DISTANCE, first, second)
            return min((point[8] for point in points), default=_MAX_DISTANCE)

        centre, delta = collision.configuration, _STRIDE / 4
        steps = delta * np.eye(len(self.rig.joints), len(centre))
        gradient = np.array([distance(centre + step) - distance(centre - step) for step in steps]) / (2 * delta)
        clearance = _SHOWN_SLACK if collision.links in self._shown else _CLEARANCE
        return (collision.depth - collision.allowed + clearance) * gradient / (gradient @ gradient + 1e-6)

    def _contacts(self, time: Array, path: Array) -> Iterator[tuple[float, Array, LinkPair, float]]:
        """The time, the configuration, the links and the depth of each overlap along a path."""
        driven = path[:, : len(self.rig.joints)] / self.rig.units
        travel = np.r_[0, np.abs(np.diff(driven, axis=0)).max(axis=1).cumsum()]
        times = np.unique(np.r_[time, np.interp(np.arange(0, travel[-1], _STRIDE), travel, time)])
        dense = interpolate(times, time, path)
        if self._clearance:
            columns = dict(zip(self._joints, dense.T, strict=True))
            doubtful = self._clearance.doubtful(self.rig.robot.mimic_positions(columns) | columns)
            times, dense = times[doubtful], dense[doubtful]
        for row in self.world.visit(self._joints, dense):
            for links, depth in self._penetrations().items():
                yield times[row], dense[row], links, depth

    def _allowed_pairs(self) -> list[LinkPair]:
        """The SRDF's pairs, neighbours, and links that the driven joints cannot move against each other."""
        robot = self.rig.robot
        pairs = [*robot.allowed_collisions, *_HULL_OVERLAPS.get(robot.name, [])]
        moving = robot.with_mimics(self.rig.joints)
        # Without an SRDF, links two joints apart count as neighbours too, as in a wrist.
        neighbour_distance = 1 if robot.srdf else 2
        for first, second in combinations(self._joints_above, 2):
            between = self._joints_above[first] ^ self._joints_above[second]
            on_two_bases = robot.name == "bi_so101" and first[0] != second[0]  # which stand anywhere
            if len(between) <= neighbour_distance or between.isdisjoint(moving) or on_two_bases:
                pairs.append((first, second))
        return pairs

    def _always_touching_pairs(self) -> list[LinkPair]:
        robot, rng = self.rig.robot, np.random.default_rng(0)
        names = [name for name in robot.rest if not robot.joints[name].mimic]
        ranges = [np.clip([-np.pi, np.pi], robot.joints[name].lower, robot.joints[name].upper) for name in names]
        lower, upper = np.transpose(ranges)
        counts = Counter[LinkPair]()
        for _ in self.world.visit(names, rng.uniform(lower, upper, (_PROBES, len(names)))):
            counts.update(self._penetrations().keys())
        return [pair for pair, count in counts.items() if count >= _ALWAYS_TOUCHING * _PROBES]

    def _ignore(self, pair: LinkPair) -> None:
        world = self.world
        if all(link in world.link_index for link in pair):
            first, second = (world.link_index[link] for link in pair)
            world.bullet.setCollisionFilterPair(world.body, world.body, first, second, False)
            self._ignored.add(frozenset(pair))

    def _penetrations(self) -> dict[LinkPair, float]:
        """The pairs of links that collide in the world's current configuration, and their depths in metres."""
        self.world.bullet.performCollisionDetection()
        depths: dict[LinkPair, float] = {}
        for point in self.world.bullet.getContactPoints():
            depth = -point[8]
            first, second = sorted((self._link_names[point[3]], self._link_names[point[4]]))
            allowed = _ALLOWED_FINGER_DEPTH if "finger" in first and "finger" in second else _ALLOWED_DEPTH
            if depth > allowed and frozenset((first, second)) not in self._ignored:
                depths[first, second] = max(depths.get((first, second), 0), depth)
        return depths
