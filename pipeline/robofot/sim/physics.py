"""The two checks that need a simulator: self-collision, and tracking by position motors under gravity."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from robofot.data.trajectory import Array, interpolate
from robofot.kinematics.rigs import Rig
from robofot.kinematics.robots import Robot
from robofot.kinematics.urdf import chain_to, read_xml
from robofot.sim.world import World, arm_urdf, pybullet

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

GRAVITY = (0, 0, -9.81)
MOTOR_GAIN = 0.4  # the position gain of PyBullet's motors
_TRACKING_RATE = 120.0  # Hz
_MAX_TORQUE = 1e4  # Nm, stands in for a missing limit
# Nm. Springs carry Baxter's shoulders. The URDF leaves them out, and cannot hold an outstretched arm.
_SPRINGS = {("baxter", "left_s1"): 50, ("baxter", "right_s1"): 50}

_LinkPair = tuple[str, str]


@dataclass(frozen=True, eq=False)
class Collision:
    depth: float  # m
    links: _LinkPair
    time: float
    configuration: Array

    def __str__(self) -> str:
        return f"{' hits '.join(self.links)} at {self.time:.2f} s, by {1000 * self.depth:.0f} mm"


class CollisionCheck:
    """Finds self-collisions in a world that was made with `collide=True`.

    It ignores the pairs of links that overlap by design: those that the SRDF lists, neighbours, and those that touch
    in nearly every configuration.
    """

    def __init__(self, rig: Rig, world: World) -> None:
        self.rig, self.world = rig, world
        self._link_names = {index: name for name, index in world.link_index.items()}
        self._ignored: set[frozenset[str]] = set()
        for pair in self._allowed_pairs():
            self._ignore(pair)
        for pair in self._always_touching_pairs():
            self._ignore(pair)
        world.move_to_rest()

    def worst_collision(self, time: Array, positions: Array) -> Collision | None:
        """The deepest collision along the driven joints' path (T, joints), between samples too."""
        travel = np.r_[0, np.abs(np.diff(positions / self.rig.units, axis=0)).max(axis=1).cumsum()]
        times = np.unique(np.r_[time, np.interp(np.arange(0, travel[-1], _STRIDE), travel, time)])
        path = interpolate(times, time, positions)
        collisions = []
        for row in self.world.visit(self.rig.joints, path):
            for links, depth in self._penetrations().items():
                collisions.append(Collision(depth, links, times[row], path[row]))
        return max(collisions, key=lambda collision: collision.depth, default=None)

    def separating_step(self, collision: Collision) -> Array:
        """The smallest change of the driven joints that separates the two links, to first order."""
        body = self.world.body
        first, second = (self.world.link_index[link] for link in collision.links)

        def distance(configuration: Array) -> float:
            self.world.move_to(self.rig.joints, configuration)
            points = self.world.bullet.getClosestPoints(body, body, _MAX_DISTANCE, first, second)
            return min((point[8] for point in points), default=_MAX_DISTANCE)

        centre, delta = collision.configuration, _STRIDE / 4
        differences = [distance(centre + step) - distance(centre - step) for step in delta * np.eye(len(centre))]
        gradient = np.array(differences) / (2 * delta)
        return (collision.depth + _CLEARANCE) * gradient / (gradient @ gradient + 1e-6)

    def _allowed_pairs(self) -> list[_LinkPair]:
        """The SRDF's pairs, neighbours, and links that the driven joints cannot move against each other."""
        robot = self.rig.robot
        listed = read_xml(robot.srdf).iter("disable_collisions") if robot.srdf else ()
        pairs = [(item.get("link1", "").split("/")[-1], item.get("link2", "").split("/")[-1]) for item in listed]
        pairs += _HULL_OVERLAPS.get(robot.name, [])
        joints_above = {}
        for link in self.world.link_index:
            joints_above[link] = {joint.name for joint in chain_to(robot.joints, link) if joint.moves}
        moving = robot.with_mimics(self.rig.joints)
        # Without an SRDF, links two joints apart count as neighbours too, as in a wrist.
        neighbour_distance = 1 if robot.srdf else 2
        for first, second in combinations(joints_above, 2):
            between = joints_above[first] ^ joints_above[second]
            if len(between) <= neighbour_distance or between.isdisjoint(moving):
                pairs.append((first, second))
        return pairs

    def _always_touching_pairs(self) -> list[_LinkPair]:
        robot, rng = self.rig.robot, np.random.default_rng(0)
        names = [name for name in robot.rest if not robot.joints[name].mimic]
        ranges = [np.clip([-np.pi, np.pi], robot.joints[name].lower, robot.joints[name].upper) for name in names]
        lower, upper = np.transpose(ranges)
        counts = Counter[_LinkPair]()
        for _ in self.world.visit(names, rng.uniform(lower, upper, (_PROBES, len(names)))):
            counts.update(self._penetrations().keys())
        return [pair for pair, count in counts.items() if count >= _ALWAYS_TOUCHING * _PROBES]

    def _ignore(self, pair: _LinkPair) -> None:
        world = self.world
        if all(link in world.link_index for link in pair):
            first, second = (world.link_index[link] for link in pair)
            world.bullet.setCollisionFilterPair(world.body, world.body, first, second, False)
            self._ignored.add(frozenset(pair))

    def _penetrations(self) -> dict[_LinkPair, float]:
        """The pairs of links that collide in the world's current configuration, and their depths in metres."""
        self.world.bullet.performCollisionDetection()
        depths: dict[_LinkPair, float] = {}
        for point in self.world.bullet.getContactPoints():
            depth = -point[8]
            first, second = sorted((self._link_names[point[3]], self._link_names[point[4]]))
            allowed = _ALLOWED_FINGER_DEPTH if "finger" in first and "finger" in second else _ALLOWED_DEPTH
            if depth > allowed and frozenset((first, second)) not in self._ignored:
                depths[first, second] = max(depths.get((first, second), 0), depth)
        return depths


def torque_limits(robot: Robot, joints: Sequence[str]) -> list[float]:
    """The largest torque or force of each of these joints' motors."""
    return [min(robot.joints[name].effort + _SPRINGS.get((robot.name, name), 0), _MAX_TORQUE) for name in joints]


def tracking_world(rig: Rig) -> World:
    """The world for `tracking_error`: the driven links, with masses and without shapes."""
    joints = tuple(rig.robot.with_mimics(rig.joints))
    return World(rig.robot, urdf=arm_urdf(rig.robot, joints, solid=False), visible=False)


def tracking_error(rig: Rig, world: World, time: Array, positions: Array) -> float:
    """The largest error, in radians, with which position motors with the URDF's torques follow a path (T, joints)."""
    columns = dict(zip(rig.joints, positions.T, strict=True))
    columns = rig.robot.mimic_positions(columns) | columns
    joints = rig.robot.with_mimics(rig.joints)
    times = np.arange(time[0], time[-1] + 2 / _TRACKING_RATE, 1 / _TRACKING_RATE)
    targets = interpolate(times, time, np.column_stack([columns[name] for name in joints]))
    velocities = np.diff(targets, axis=0) * _TRACKING_RATE

    bullet, body = world.bullet, world.body
    bullet.setGravity(*GRAVITY)
    bullet.setPhysicsEngineParameter(
        fixedTimeStep=1 / _TRACKING_RATE, numSolverIterations=50, solverResidualThreshold=1e-8
    )
    world.move_to_rest()
    world.move_to(joints, targets[0])
    bullet.setJointMotorControlArray(
        body, world.indices(list(world.rest)), pybullet.POSITION_CONTROL, list(world.rest.values())
    )
    motors, forces, gains = world.indices(joints), torque_limits(rig.robot, joints), [MOTOR_GAIN] * len(joints)
    reached = []
    for target, velocity in zip(targets[:-1].tolist(), velocities.tolist(), strict=True):
        bullet.setJointMotorControlArray(
            body, motors, pybullet.POSITION_CONTROL, target, velocity, forces=forces, positionGains=gains
        )
        bullet.stepSimulation()
        reached.append([state[0] for state in bullet.getJointStates(body, motors)])
    errors = np.abs(np.array(reached) - targets[1:])[:, : len(rig.joints)]
    return float((errors / rig.units).max())
