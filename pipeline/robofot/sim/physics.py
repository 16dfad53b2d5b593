"""The two checks that need a simulator: self-collision, and tracking under motors and gravity."""

from collections import Counter
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from robofot.data.trajectory import Array, interpolate
from robofot.kinematics.rigs import Rig
from robofot.kinematics.urdf import chain_to, read_xml
from robofot.sim.world import World, arm_alone, pybullet

_DEPTH = 0.001  # m; PyBullet pads its shapes by about this much
# Fingers are exchangeable and their opening is not recorded: real Baxter hands that work side by side
# overlap by 6 mm in the model.
_FINGER_DEPTH = 0.01
_CLEARANCE = 0.01  # m, that a repair aims for
_STRIDE = 0.02  # rad that any joint may turn between two checked poses
_RATE = 120.0
MOTOR_GAIN = 0.4
_PROBES = 40
# PyBullet takes a mesh's convex hull, and the G1 torso's fills the armpits, where real upper arms go.
_HULL_OVERLAPS = {"g1": [(f"{side}_shoulder_yaw_link", "torso_link") for side in ("left", "right")]}
# Nm. Springs carry Baxter's shoulders. The URDF leaves them out, and cannot hold an outstretched arm.
_SPRINGS = {("baxter", "left_s1"): 50, ("baxter", "right_s1"): 50}


@dataclass(frozen=True, eq=False)
class Collision:
    depth: float
    links: tuple[str, str]
    moment: float
    pose: Array

    def __str__(self) -> str:
        return f"{' hits '.join(self.links)} at {self.moment:.2f} s, by {1000 * self.depth:.0f} mm"


class CollisionCheck:
    """Ignores the pairs of links that overlap by design: those that the SRDF lists, neighbours, and those
    that touch in nearly every pose."""

    def __init__(self, rig: Rig, world: World) -> None:
        self.rig, self.world = rig, world
        self.names = {index: name for name, index in world.link_index.items()}
        self.ignored: set[frozenset[str]] = set()
        for pair in self._by_design():
            self._ignore(pair)
        rng, counts = np.random.default_rng(0), Counter[tuple[str, str]]()
        moving = [rig.robot.joints[name] for name in rig.robot.rest if not rig.robot.joints[name].mimic]
        for _ in range(_PROBES):
            world.pose(
                [joint.name for joint in moving],
                [rng.uniform(*np.clip([-np.pi, np.pi], j.lower, j.upper)) for j in moving],
            )
            counts.update(self._touching().keys())
        for pair, count in counts.items():
            if count >= 0.95 * _PROBES:
                self._ignore(pair)
        world.pose(list(world.rest), world.rest.values())

    def _by_design(self) -> list[tuple[str, str]]:
        robot = self.rig.robot
        listed = read_xml(robot.srdf).iter("disable_collisions") if robot.srdf else ()
        pairs = [(item.get("link1", "").split("/")[-1], item.get("link2", "").split("/")[-1]) for item in listed]
        pairs += _HULL_OVERLAPS.get(robot.name, [])
        chains = {link: {j.name for j in chain_to(robot.joints, link) if j.moves} for link in self.world.link_index}
        moved = {*self.rig.joints, *robot.followers(dict.fromkeys(self.rig.joints, 0.0))}
        for first, second in combinations(chains, 2):
            between = chains[first] ^ chains[second]
            # Without an SRDF, links two joints apart count as neighbours too, as in a wrist.
            if len(between) <= (1 if robot.srdf else 2) or between.isdisjoint(moved):
                pairs.append((first, second))
        return pairs

    def _ignore(self, pair: tuple[str, str]) -> None:
        if all(link in self.world.link_index for link in pair):
            body, links = self.world.body, map(self.world.link_index.get, pair)
            self.world.bullet.setCollisionFilterPair(body, body, *links, False)
            self.ignored.add(frozenset(pair))

    def _touching(self) -> dict[tuple[str, str], float]:
        """The colliding pairs, and how deep each lies in metres."""
        self.world.bullet.performCollisionDetection()
        pairs: dict[tuple[str, str], float] = {}
        for point in self.world.bullet.getContactPoints():
            first, second = sorted((self.names[point[3]], self.names[point[4]]))
            allowed = _FINGER_DEPTH if "finger" in first and "finger" in second else _DEPTH
            if point[8] < -allowed and frozenset((first, second)) not in self.ignored:
                pairs[first, second] = max(pairs.get((first, second), 0), -point[8])
        return pairs

    def worst_collision(self, time: Array, positions: Array) -> Collision | None:
        """Where the driven joints' path (T, joints) collides deepest, between samples too."""
        travel = np.r_[0, np.abs(np.diff(positions / self.rig.units, axis=0)).max(axis=1).cumsum()]
        moments = np.unique(np.r_[time, np.interp(np.arange(0, travel[-1], _STRIDE), travel, time)])
        found = []
        for moment, pose in zip(moments, interpolate(moments, time, positions), strict=True):
            self.world.pose(self.rig.joints, pose)
            found += [Collision(depth, links, moment, pose) for links, depth in self._touching().items()]
        return max(found, key=lambda collision: collision.depth, default=None)

    def way_out(self, collision: Collision) -> Array:
        """The least change of the joints that parts the two links, to first order."""
        body, (first, second) = self.world.body, map(self.world.link_index.get, collision.links)

        def gap(pose: Array) -> float:
            self.world.pose(self.rig.joints, pose)
            return min(
                (point[8] for point in self.world.bullet.getClosestPoints(body, body, 0.1, first, second)), default=0.1
            )

        steps = _STRIDE / 4 * np.eye(len(collision.pose))
        slope = np.array([gap(collision.pose + step) - gap(collision.pose - step) for step in steps]) / (_STRIDE / 2)
        return (collision.depth + _CLEARANCE) * slope / (slope @ slope + 1e-6)


def torques(rig: Rig) -> list[float]:
    """What each driven joint's motor can give."""
    springs = [_SPRINGS.get((rig.robot.name, name), 0) for name in rig.joints]
    return np.minimum(rig.limits("effort") + springs, 1e4).tolist()


def motor_world(rig: Rig) -> World:
    """For `tracking_error`."""
    with arm_alone(rig.robot, [*rig.joints, *rig.robot.followers(dict.fromkeys(rig.joints, 0.0))], solid=False) as arm:
        return World(arm, visible=False)


def tracking_error(rig: Rig, world: World, time: Array, positions: Array) -> float:
    """The largest gap in radians between a path and what position motors with the URDF's torques achieve."""
    followers = rig.robot.followers(dict(zip(rig.joints, positions.T, strict=True)))
    followers = {name: values for name, values in followers.items() if name not in rig.joints}
    units, positions = rig.units, np.column_stack([positions, *followers.values()])
    rig = replace(rig, joints=(*rig.joints, *followers))
    bullet, body, indices = world.bullet, world.body, world.indices(rig.joints)
    moments = np.arange(time[0], time[-1] + 2 / _RATE, 1 / _RATE)
    wanted = interpolate(moments, time, positions)
    speeds = np.diff(wanted, axis=0) * _RATE
    bullet.setGravity(0, 0, -9.81)
    bullet.setPhysicsEngineParameter(fixedTimeStep=1 / _RATE, numSolverIterations=50, solverResidualThreshold=1e-8)
    world.pose(list(world.rest), world.rest.values())
    world.pose(rig.joints, wanted[0])
    bullet.setJointMotorControlArray(
        body, world.indices(list(world.rest)), pybullet.POSITION_CONTROL, list(world.rest.values())
    )
    forces, gains = torques(rig), [MOTOR_GAIN] * len(indices)
    reached = []
    for pose, speed in zip(wanted[:-1].tolist(), speeds.tolist(), strict=True):
        bullet.setJointMotorControlArray(
            body, indices, pybullet.POSITION_CONTROL, pose, speed, forces=forces, positionGains=gains
        )
        bullet.stepSimulation()
        reached.append([state[0] for state in bullet.getJointStates(body, indices)])
    return float((np.abs(np.array(reached) - wanted[1:])[:, : len(units)] / units).max())
