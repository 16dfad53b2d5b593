"""How each keyframe depends on the scene, chosen by the error on left-out recordings.

A keyframe is x, y, z and a yaw about its usual rotation. Its position is fixed in the cell, or follows an object or an
earlier keyframe. So does its yaw, possibly up to a symmetry: a cube can be grasped in four ways. While an object is
held, the rule is for the object's position, since that is what must reach the peg.

Horizontal positions are complex numbers here, so that a rotation is a product.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from robofot.data.trajectory import Array
from robofot.retarget.cell.events import GRASP, NO_OBJECT, PUSH, START, VISIT, Arm
from robofot.retarget.cell.paths import Path
from robofot.retarget.end_effector import about_z, mean_angle, nearest_rotations, wrapped, yaw_between

FIXED = -1  # as a reference; the others count the objects, and then the keyframes
_SYMMETRIES = (1, 2, 4, 3, 6)  # the likeliest first
_BETTER = 0.5  # a less simple rule must bring the error under this fraction,
_POSITION_NOISE, _YAW_NOISE = 0.002, 0.02  # and lower it by this much, in metres and radians
_TIE = 1.3  # of references whose errors are within this factor, the nearest is taken
_NEAR = 0.2  # m; where the recordings cannot tell, a keyframe follows what is this near, and is otherwise fixed
_CHANCE = 0.01  # the probability up to which a symmetry may fit by chance
_MIN_RECORDINGS = 4  # to overrule the source, or to estimate a lever


def _complex(vectors: Array) -> np.ndarray:
    return vectors[..., 0] + 1j * vectors[..., 1]


def _vectors(numbers: np.ndarray) -> Array:
    return np.stack([numbers.real, numbers.imag, np.zeros(np.shape(numbers))], axis=-1)


@dataclass(frozen=True, eq=False)
class YawRule:
    """yaw = offset + gain · (the reference's heading − centre), or with a symmetry the equivalent nearest `centre`."""

    reference: int
    symmetry: int  # the number of equivalent yaws, with a gain of 1; or 0 for any gain
    gain: float
    offset: float
    centre: float

    @classmethod
    def fit(cls, reference: int, symmetry: int, anchors: Array, yaws: Array) -> "YawRule":
        if reference == FIXED:
            return cls(FIXED, 0, 0.0, mean_angle(yaws), 0.0)
        headings = anchors[:, reference, 3]
        if symmetry:
            offset = mean_angle(yaws - headings, 2 * np.pi / symmetry)
            return cls(reference, symmetry, 1.0, offset, float(yaws.max() + yaws.min()) / 2)
        centre = mean_angle(headings)
        turns = wrapped(headings - centre)
        gain = np.cov(turns, yaws, bias=True)[0, 1] / (turns.var() + _YAW_NOISE**2)
        return cls(reference, 0, float(gain), float(np.mean(yaws - gain * turns)), centre)

    @property
    def period(self) -> float:
        return 2 * np.pi / max(self.symmetry, 1)

    def __call__(self, anchors: Array) -> Array:
        if self.reference == FIXED:
            return np.full(len(anchors), self.offset)
        headings = anchors[:, self.reference, 3]
        if self.symmetry:
            return self.centre + wrapped(headings + self.offset - self.centre, self.period)
        return self.offset + self.gain * wrapped(headings - self.centre)

    def error(self, anchors: Array, yaws: Array) -> float:
        """The expected error on a left-out recording. It is infinite for a symmetry that may fit by chance."""
        count, unknowns = len(yaws), 1 if self.symmetry or self.reference == FIXED else 2
        if count <= unknowns:
            return np.inf
        error = float(np.sqrt(np.mean(wrapped(yaws - self(anchors), self.period) ** 2))) * count / (count - unknowns)
        by_chance = self.period / np.sqrt(12)
        return np.inf if self.symmetry > 1 and (error / by_chance) ** (min(count, 6) - 1) > _CHANCE else error


@dataclass(frozen=True, eq=False)
class PositionRule:
    """position = the reference's + offset + a lever that turns with the object + one that turns with the gripper.

    The levers matter for an object that is grasped off its centre, by a gripper that may be turned either way.
    """

    reference: int
    offset: Array  # (3,)
    levers: Array  # (2, 3): the object's and the gripper's, at a yaw of zero

    @classmethod
    def fit(
        cls, reference: int, free: Sequence[int], given: Array, anchors: Array, points: Array, yaws: Array
    ) -> tuple["PositionRule", float]:
        """The rule with the `free` levers estimated and the others as `given`, and its leave-one-out error."""
        rule = cls(reference, np.zeros(3), given)
        gaps = points - rule(anchors, yaws)
        design = np.column_stack([np.ones(len(points)), rule._turns(anchors, yaws)[:, list(free)]])
        inverse = np.linalg.pinv(design, rcond=0.03)
        found = inverse @ _complex(gaps)
        levers = given.copy()
        levers[list(free)] += _vectors(found[1:])
        rule = cls(reference, np.r_[found[0].real, found[0].imag, gaps[:, 2].mean()], levers)
        leverage = np.einsum("np,pn->n", design, inverse).real.clip(0, 0.99)
        errors = np.linalg.norm(points - rule(anchors, yaws), axis=1) / (1 - leverage)
        return rule, float(np.sqrt(np.mean(errors**2)))

    def _turns(self, anchors: Array, yaws: Array) -> np.ndarray:
        headings = np.zeros(len(yaws)) if self.reference == FIXED else anchors[:, self.reference, 3]
        return np.exp(1j * np.column_stack([headings, yaws]))

    def __call__(self, anchors: Array, yaws: Array) -> Array:
        origins = 0 if self.reference == FIXED else anchors[:, self.reference, :3]
        return origins + self.offset + _vectors(self._turns(anchors, yaws) @ _complex(self.levers))


class _Evidence(NamedTuple):
    """One keyframe in n recordings."""

    anchors: Array  # (n, objects + earlier keyframes, 4)
    points: Array  # (n, 3), of the tool or of the object that it holds
    yaws: Array  # (n,)
    objects: int
    subject: int  # the object that this keyframe is known to follow, or NO_OBJECT
    candidates: list[int]  # the references that it may follow otherwise


@dataclass(frozen=True, eq=False)
class KeyframeModel:
    """One arm's keyframes (n, K, 4), given scenes (n, objects, 4) and each recording's deviations (n, K, 4)."""

    rotations: Array  # (K, 3, 3), the usual ones
    grasped_at: tuple[int, ...]  # the keyframe at which the object was grasped that is held at each, or −1
    subjects: tuple[int, ...]
    yaws: tuple[YawRule, ...]
    positions: tuple[PositionRule, ...]

    @classmethod
    def fit(
        cls,
        arm: Arm,
        paths: Sequence[Path],
        scenes: Array,
        rotations: Array | None = None,
        like: "KeyframeModel | None" = None,
    ) -> "KeyframeModel":
        """Choose and fit the rules. Those of `like`, which has seen more, stay unless these recordings refute them."""
        if rotations is None:
            rotations = usual_rotations(paths)
        grasped_at = [-1] * len(arm.kinds)
        for first, last, subject in arm.carries:
            if subject != NO_OBJECT and subject not in arm.subjects[:first]:
                grasped_at[first + 1 : last + 1] = [first] * (last - first)
        subjects = list(arm.subjects)
        for first, _, subject in arm.carries:
            subjects[first] = subject
        model = cls(rotations, tuple(grasped_at), tuple(subjects), (), ())

        keyframes, objects = model.measure(paths), scenes.shape[1]
        anchors, yaws, positions = np.concatenate([scenes, keyframes], axis=1), [], []
        for index, kind in enumerate(arm.kinds):
            first_touch = kind in (START, GRASP, PUSH, VISIT) and subjects[index] not in subjects[:index]
            # Nothing follows the start, which is only where the arm happened to rest.
            candidates = [FIXED, *range(objects + index - 1, objects, -1), *range(objects)] if index else [FIXED]
            evidence = _Evidence(
                anchors[:, : objects + index],
                keyframes[:, index, :3] + model._held_offsets(index, scenes, keyframes),
                keyframes[:, index, 3],
                objects,
                subjects[index] if first_touch else NO_OBJECT,
                candidates,
            )
            yaws.append(_choose_yaw(evidence, like.yaws[index] if like else None))
            positions.append(_choose_position(evidence, like.positions[index] if like else None))
        return replace(model, yaws=tuple(yaws), positions=tuple(positions))

    def measure(self, paths: Sequence[Path]) -> Array:
        """The paths' own keyframes."""
        positions = np.array([path.positions[..., path.keyframes, :] for path in paths])
        yaws = yaw_between(self.rotations, np.array([path.rotations[..., path.keyframes, :, :] for path in paths]))
        return np.concatenate([positions, yaws[..., None]], axis=-1)

    def predict(self, scenes: Array, deviations: Array) -> Array:
        keyframes = np.zeros(deviations.shape)
        for index, (yaw, position) in enumerate(zip(self.yaws, self.positions, strict=True)):
            anchors = np.concatenate([scenes, keyframes], axis=1)
            keyframes[:, index, 3] = yaws = yaw(anchors) + deviations[:, index, 3]
            points = position(anchors, yaws) + deviations[:, index, :3]
            keyframes[:, index, :3] = points - self._held_offsets(index, scenes, keyframes)
        return keyframes

    def deviations(self, scenes: Array, keyframes: Array) -> Array:
        """What the scenes leave unexplained: the inverse of `predict`, up to symmetries."""
        anchors, deviations = np.concatenate([scenes, keyframes], axis=1), np.zeros(keyframes.shape)
        for index, (yaw, position) in enumerate(zip(self.yaws, self.positions, strict=True)):
            yaws = keyframes[:, index, 3]
            points = keyframes[:, index, :3] + self._held_offsets(index, scenes, keyframes)
            deviations[:, index, :3] = points - position(anchors, yaws)
            deviations[:, index, 3] = wrapped(yaws - yaw(anchors), yaw.period)
        return deviations

    def _held_offsets(self, index: int, scenes: Array, keyframes: Array) -> Array:
        """From the tool point to the centre of the object that it holds at this keyframe, (n, 3)."""
        if (grasp := self.grasped_at[index]) < 0:
            return np.zeros((len(scenes), 3))
        then, now = (about_z(keyframes[:, it, 3]) @ self.rotations[it] for it in (grasp, index))
        offsets = scenes[:, self.subjects[grasp], :3] - keyframes[:, grasp, :3]
        return (now @ then.swapaxes(1, 2) @ offsets[..., None])[..., 0]


def usual_rotations(paths: Sequence[Path]) -> Array:
    """The mean rotation at each keyframe, (K, 3, 3). Yaws are averaged apart, since they may go all the way round."""
    rotations = np.array([path.rotations[path.keyframes] for path in paths])
    yaws = yaw_between(rotations[0], rotations)
    means = np.array([mean_angle(column) for column in yaws.T])
    return nearest_rotations((about_z(means - yaws) @ rotations).mean(axis=0))


def _clearly_better(error: float, best: float, noise: float) -> bool:
    return error < _BETTER * best and error < best - noise


def _yaw_forms(evidence: _Evidence) -> Iterator[tuple[int, int]]:
    """Each reference and symmetry, the simplest first."""
    references = [it for it in evidence.candidates if it != FIXED]
    if evidence.subject != NO_OBJECT:
        references = [evidence.subject]
        yield evidence.subject, 1
    yield FIXED, 0
    for symmetry in (1, 0, *_SYMMETRIES[1:]):
        yield from ((reference, symmetry) for reference in references)


def _choose_yaw(evidence: _Evidence, like: YawRule | None) -> YawRule:
    anchors, yaws = evidence.anchors, evidence.yaws
    rules = [YawRule.fit(*form, anchors, yaws) for form in _yaw_forms(evidence)]
    if like:
        rules = [_refitted(like, anchors, yaws), *(rules if len(yaws) >= _MIN_RECORDINGS else ())]
    best, *others = rules
    # The first rule is expected, so it need not beat chance.
    best_error = (
        float(np.sqrt(np.mean(wrapped(yaws - best(anchors), best.period) ** 2))) * len(yaws) / max(len(yaws) - 1, 1)
    )
    for rule in others:
        if _clearly_better(error := rule.error(anchors, yaws), best_error, _YAW_NOISE):
            best, best_error = rule, error
    return best


def _refitted(like: YawRule, anchors: Array, yaws: Array) -> YawRule:
    """The same rule with these recordings' offset, and where they allow it, with the same choice among equivalents."""
    rule = replace(like, offset=like.offset + mean_angle(yaws - like(anchors), like.period))
    lowest, highest = yaws.max() - like.period / 2, yaws.min() + like.period / 2
    if like.symmetry and lowest < highest:
        return replace(rule, centre=float(np.clip(like.centre, lowest, highest)))
    return rule


def _choose_position(evidence: _Evidence, like: PositionRule | None) -> PositionRule:
    anchors, points, yaws = evidence[:3]
    plenty = len(points) >= _MIN_RECORDINGS

    def with_best_levers(reference: int) -> tuple[PositionRule, float]:
        on_object = 0 <= reference < evidence.objects
        best = PositionRule.fit(reference, (), np.zeros((2, 3)), anchors, points, yaws)
        for free in ([0], [1], [0, 1]) if on_object else ([1],):
            if len(points) >= _MIN_RECORDINGS + len(free) - 1:
                other = PositionRule.fit(reference, free, np.zeros((2, 3)), anchors, points, yaws)
                best = other if _clearly_better(other[1], best[1], _POSITION_NOISE) else best
        return best

    def distance(reference: int) -> float:
        if reference == FIXED:
            return _NEAR
        apart = float(np.linalg.norm((points - anchors[:, reference, :3])[:, :2], axis=1).mean())
        return apart + _POSITION_NOISE * (reference < evidence.objects)

    references = evidence.candidates if evidence.subject == NO_OBJECT else [evidence.subject]
    fits = {reference: with_best_levers(reference) for reference in references}
    least = min(error for _, error in fits.values())
    tied = [it for it in references if fits[it][1] <= (_TIE if plenty else 3 * _TIE) * least + _POSITION_NOISE]
    own, own_error = fits[min(tied, key=distance)]
    if like is None:
        return own
    # An object's lever is the object's, wherever it lies. The gripper's is this robot's own.
    given = like.levers * [[1], [0]]
    kept, error = PositionRule.fit(like.reference, [1] if like.levers.any() else [], given, anchors, points, yaws)
    return own if plenty and _clearly_better(own_error, _BETTER * 1.4 * error, _POSITION_NOISE) else kept
