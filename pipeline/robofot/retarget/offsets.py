"""The offsets between two robots' bases and tools, estimated where both sets of hands vary least."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.transform import Rotation

from robofot.data.grippers import event_proximity
from robofot.data.trajectory import Array
from robofot.fot.operator import Affine
from robofot.kinematics.chains import rotation_between
from robofot.retarget.coupling import UNPAIRED, Problem
from robofot.retarget.end_effector import POSE, TURN_SCALE, nearest_turns, places_and_turns

_PRECISION, _TURN_PRECISION = 0.002, 0.01  # m and rad, beyond which no mean is believed
_TOOL_SIZE = 0.1  # m, the spread of the prior on the tools' offset
_PLACES_ON_A_PATH = 4  # how many independent places a whole path is worth
_RIGHT_ANGLE, _ANY_ANGLE = 4.0, 9.0  # the χ² that a turned base must gain
_ANY_TWIST = 20.0  # and a tool at an odd angle, which is rarer
_CHANCE = 3.0  # standard errors
_RIGHT_TURNS = Rotation.create_group("O").as_matrix()
_MOST_PHASES = 30
Given = Sequence[float] | None


@dataclass(frozen=True, eq=False)
class Offsets:
    """The source's base as the target's base sees it, and the target's tool as the source's tool sees it."""

    base: Array
    base_turn: Array
    tool: Array
    tool_turn: Array

    @property
    def affine(self) -> Affine:
        """From the source's hand poses to the target's."""
        matrix = np.zeros((POSE, POSE))
        matrix[:3] = np.hstack([self.base_turn, np.kron(self.base_turn, self.tool) / TURN_SCALE])
        matrix[3:, 3:] = np.kron(self.base_turn, self.tool_turn.T)
        return Affine(matrix, np.r_[self.base, np.zeros(9)])

    @property
    def numbers(self) -> Array:
        """(2, 6): x, y, z, roll, pitch and yaw of the base and of the tool, as a URDF's origin has them."""
        return np.array(
            [np.r_[self.base, roll_pitch_yaw(self.base_turn)], np.r_[self.tool, roll_pitch_yaw(self.tool_turn)]]
        )


def roll_pitch_yaw(turn: Array) -> Array:
    """Unlike SciPy's, this says nothing at a pitch of a right angle, which tools often have."""
    pitch = np.arctan2(-turn[2, 0], np.hypot(turn[0, 0], turn[1, 0]))
    if np.cos(pitch) < 1e-8:
        return np.array([0, pitch, np.arctan2(-turn[0, 1], turn[1, 1])])
    return np.array([np.arctan2(turn[2, 1], turn[2, 2]), pitch, np.arctan2(turn[1, 0], turn[0, 0])])


def _turn(given: Given) -> Array | None:
    return None if given is None or len(given) < 6 else Rotation.from_euler("xyz", list(given[3:])).as_matrix()


def telling_phases(length: int, events: Array) -> Array:
    """Weights that sum to the number of independent places: those where the gripper acts, or else the whole path.

    Its ends count least, since two robots rest in different places.
    """
    weights = event_proximity(events, length, 0.01) if len(events) else np.sin(np.pi * np.linspace(0, 1, length)) ** 2
    return weights * (len(events) or _PLACES_ON_A_PATH) / weights.sum()


@dataclass(frozen=True, eq=False)
class _Sample:
    """Poses of both robots at the telling phases, and what the difference of their means may be by chance."""

    source: Array  # (n, P, POSE)
    target: Array  # (m, P, POSE)
    paired: bool
    weights: Array  # (P,)

    @classmethod
    def of(cls, problem: Problem, weights: Array) -> "_Sample":
        phases = np.flatnonzero(weights > 0.05 * weights.max())
        phases = phases[:: -(-len(phases) // _MOST_PHASES)]
        known = problem.partners != UNPAIRED
        source, target = problem.source[:, phases], problem.target[:, phases]
        if known.any():
            source, target = source[problem.partners[known]], target[known]
        return cls(source, target, bool(known.any()), weights[phases] * weights.sum() / weights[phases].sum())

    @cached_property
    def turns(self) -> list[tuple[Array, Array]]:
        """For each side, the mean turns (P, 3, 3) and the hands' rotation vectors from them (n, P, 3)."""
        sides = [places_and_turns(side)[1] for side in (self.source, self.target)]
        means = [nearest_turns(side.mean(axis=0)) for side in sides]
        return [
            (it, rotation_between(np.eye(3), it.swapaxes(1, 2) @ side)) for it, side in zip(means, sides, strict=True)
        ]

    def chance(self, source: Array, turns: Array, target: Array, precision: float) -> Array:
        """The variance of the difference between the means of (n, P, 3) and (m, P, 3) values, once each of
        the (A, 3, 3) `turns` has acted on the first: (A, P, 3)."""
        if self.paired:
            return (source @ turns.swapaxes(1, 2)[:, None] - target).var(axis=1) / max(
                len(target) - 1, 1
            ) + precision**2
        centred = (source - source.mean(axis=0)).swapaxes(0, 1)
        covariances = centred.swapaxes(1, 2) @ centred / len(source)
        spread = np.maximum(((turns[:, None] @ covariances) * turns[:, None]).sum(axis=3), target.var(axis=0))
        return spread * (1 / len(source) + 1 / len(target)) + precision**2


def _fit_places(sample: _Sample, base_turns: Array, base: Given, tool: Given) -> tuple[Array, Array]:
    """For each of (A, 3, 3) turns: the base's and the tool's places (A, 6) by robust least squares, and the χ² that
    is left."""
    source, target, count = sample.source.mean(axis=0), sample.target[..., :3], len(base_turns)
    turns = base_turns[:, None] @ source[:, 3:].reshape(-1, 3, 3) / TURN_SCALE
    design = np.concatenate([np.broadcast_to(np.eye(3), turns.shape), turns], axis=3).reshape(count, -1, 6)
    known = np.concatenate([np.zeros(3) if given is None else np.array(given[:3], float) for given in (base, tool)])
    found, free = np.tile(known, (count, 1)), np.repeat([base is None, tool is None], 3)
    gaps = (target.mean(axis=0) - source[:, :3] @ base_turns.swapaxes(1, 2)).reshape(count, -1) - design @ known
    chance = sample.chance(sample.source[..., :3], base_turns, target, _PRECISION).reshape(count, -1)
    design, prior, counts = design[..., free], np.repeat([1e-6, _TOOL_SIZE**-2], 3)[free], np.repeat(sample.weights, 3)
    weights = counts / chance
    for step in range(6):
        weighted = design.swapaxes(1, 2) * weights[:, None]
        covariance = np.linalg.inv(weighted @ design + prior[..., None] * np.eye(free.sum()))
        found[:, free] = (covariance @ weighted @ gaps[..., None])[..., 0]
        squares = (gaps - (design @ found[:, free, None])[..., 0]) ** 2 / chance
        weights = counts / chance / (1 + squares / _CHANCE**2)
        if step == 3:  # where the hand hardly turns, the base takes what a tool's offset would explain as well
            prior = np.where((prior > 1) & (found[:, free] ** 2 < 4 * covariance.diagonal(0, 1, 2)), 1e12, prior)
    return found, _CHANCE**2 * np.log1p(squares / _CHANCE**2) @ counts


def _about_z(angles: Array) -> Array:
    return Rotation.from_euler("z", angles[:, None]).as_matrix()


def _twist(sample: _Sample, base_turns: Array, tool: Given) -> tuple[Array, Array, Array]:
    """For each of the base's turns: the tool's turn as given or by right angles, the rotation vector that is left,
    and each axis's χ² for that."""
    (source, source_wobble), (target, target_wobble) = sample.turns
    between = (base_turns[:, None] @ source).swapaxes(2, 3) @ target
    if (right := _turn(tool)) is None:
        right = _RIGHT_TURNS[np.einsum("p,apij,rij->ar", sample.weights, between, _RIGHT_TURNS).argmax(axis=1)]
    back = np.broadcast_to(right, base_turns.shape).swapaxes(1, 2)
    weights = sample.weights[:, None] / sample.chance(source_wobble, back, target_wobble, _TURN_PRECISION)
    rest = np.average(rotation_between(np.eye(3), back[:, None] @ between), axis=1, weights=weights)
    return back.swapaxes(1, 2), rest, rest**2 * weights.sum(axis=1)


def _base_turn(sample: _Sample, base: Given, tool: Given) -> Array:
    """Bases are taken to stand upright. They face the same way or at right angles, unless the hands' paths and
    headings together say otherwise."""

    def best(angles: Array, handicaps: Array | float = 0) -> float:
        turns = _about_z(angles)
        twists = np.minimum(_twist(sample, turns, tool)[2], _ANY_TWIST).sum(axis=1)
        return float(angles[np.argmin(handicaps + _fit_places(sample, turns, base, tool)[1] + twists)])

    source, target = ((side[..., 0] + 1j * side[..., 1]) for side in (sample.source, sample.target))
    weights = sample.weights / (target.var(axis=0) + source.var(axis=0) + 0.01**2)
    paths = [side.mean(axis=0) for side in (source, target)]
    paths = [path - np.average(path, weights=weights) for path in paths]
    angle = float(np.angle(weights @ (paths[1] * paths[0].conj())))
    for reach in (0.3, 0.05, 0.008):
        angle = best(angle + reach * np.linspace(-1, 1, 7))
    angles = np.r_[np.pi / 2 * np.array([0, 1, 2, -1]), angle]
    return _about_z(np.array([best(angles, np.array([0, *[_RIGHT_ANGLE] * 3, _ANY_ANGLE]))]))[0]


def _tool_turn(sample: _Sample, base_turn: Array) -> Array:
    """The nearest turn by right angles, and about each axis whatever more is beyond chance."""
    right, rest, squares = (part[0] for part in _twist(sample, base_turn[None], None))
    return right @ Rotation.from_rotvec(rest * (squares > _CHANCE**2)).as_matrix()


def fit_offsets(problem: Problem, weights: Array, base: Given, tool: Given) -> Offsets:
    """For one hand's poses on each side, and `telling_phases`. What the user gave stays as it is."""
    sample = _Sample.of(problem, weights)
    base_turn = _base_turn(sample, base, tool) if (turn := _turn(base)) is None else turn
    tool_turn = _tool_turn(sample, base_turn) if (turn := _turn(tool)) is None else turn
    places = _fit_places(sample, base_turn[None], base, tool)[0][0]
    return Offsets(places[:3], base_turn, places[3:], tool_turn)


@dataclass(frozen=True, eq=False)
class HandPrior:
    """Each of the target's hands in `links` follows one of the source's."""

    links: tuple[tuple[int, int], ...]
    base: Given
    tool: Given

    @classmethod
    def of(cls, problem: Problem, base: Given, tool: Given) -> "HandPrior":
        """EndEffectors go in order where there are as many, and otherwise by how far they move."""
        travel = [
            side.var(axis=1).mean(axis=0).reshape(-1, POSE).sum(axis=1) for side in (problem.source, problem.target)
        ]
        same = len(travel[0]) == len(travel[1])
        orders = [np.arange(len(it)) if same else np.argsort(-it, kind="stable") for it in travel]
        return cls(tuple(zip(orders[0].tolist(), orders[1].tolist(), strict=False)), base, tool)

    def offsets(self, problem: Problem, weights: Array) -> list[Offsets]:
        parts = (
            Problem(problem.source[..., _of(a)], problem.target[..., _of(b)], problem.partners) for a, b in self.links
        )
        return [fit_offsets(part, weights, self.base, self.tool) for part in parts]

    def fit(self, weights: Array, problem: Problem) -> Affine:
        """A hand that follows none stays at its mean pose."""
        matrix, intercept = (
            np.zeros((problem.target.shape[2], problem.source.shape[2])),
            problem.target.mean(axis=(0, 1)),
        )
        for (leader, follower), offsets in zip(self.links, self.offsets(problem, weights), strict=True):
            matrix[_of(follower), _of(leader)], intercept[_of(follower)] = (
                offsets.affine.operator,
                offsets.affine.intercept,
            )
        return Affine(matrix, intercept)


def _of(hand: int) -> slice:
    return slice(hand * POSE, (hand + 1) * POSE)
