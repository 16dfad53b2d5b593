"""The prior of a map between two cells: a scale and rigid offsets, and the test of whether a place departs from it.

Five demonstrations locate a fixed drop to millimetres, but the middle of scattered picks only to centimetres. So a
place keeps the prior's position unless the demonstrations refute it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from robofot.data.trajectory import Array
from robofot.retarget.cell.paths import STEPS, Path, task_weights
from robofot.retarget.coupling import UNPAIRED, Problem
from robofot.retarget.end_effector import as_poses, mean_angle, wrapped, yaw_between
from robofot.retarget.offsets import EndEffectorPrior, GivenOffset, Offsets

_CRITICAL = {1: 6.6, 2: 9.2}  # χ² at a level of 1%, by the number of coordinates
_HORIZONTAL, _VERTICAL = slice(0, 2), slice(2, 3)
_POSITION_NOISE, _YAW_NOISE = 0.002, 0.02  # m and rad: the least standard errors
_OWN_OFFSET = 0.75  # of the critical χ², which an estimated base offset must save over none
_SMALL_YAW = 0.5  # rad; a moved bin can pass for a base that is turned this far
_PLACES_WITHOUT_KEYFRAMES = (0.3, 0.5, 0.7)  # phases

# By how much the logarithms of a task's width, height and scatter differ between cells of one size.
_USUAL_DIFFERENCES = np.array([0.2, 0.3, 0.1])
_MIN_SIZE = 0.005  # m; a smaller one is noise
_SHRINKING_SIGMAS, _GROWING_SIGMAS = 2, 3  # shrinking needs less evidence, since it stays near the demonstrations


@dataclass(frozen=True, eq=False)
class Prior:
    """The source's poses are scaled about its base, and then offset."""

    scale: float
    offsets: Offsets
    anchored: bool  # False if the places disagree on the base's offset, so that the first was simply taken

    @classmethod
    def fit(
        cls, source: Sequence[Path], target: Sequence[Path], partners: np.ndarray, base: GivenOffset, tool: GivenOffset
    ) -> "Prior":
        """For both sides' outlines. What the user gave is kept."""
        scale = 1.0 if base is not None else _scale(source, target)
        ours = np.array([as_poses(scale * path.positions, path.rotations) for path in source])
        problem = Problem(ours, np.array([path.poses for path in target]), partners)
        keyframes = source[0].keyframes[1:-1]
        weights = 4 * task_weights(2) if not len(keyframes) else np.isin(np.arange(ours.shape[1]), keyframes) * 1.0
        places = keyframes if len(keyframes) else (STEPS * np.array(_PLACES_WITHOUT_KEYFRAMES)).astype(int)

        def offsets_for(base: GivenOffset) -> Offsets:
            # With a residual, a tool's translation cannot be told from a moved bin. Objects locate it better.
            return EndEffectorPrior(((0, 0),), base, (0, 0, 0) if tool is None else tool).offsets(weights, problem)[0]

        def gaps_for(offsets: Offsets) -> list[Gap]:
            turned = cls(scale, replace(offsets, base_position=np.zeros(3)), True)
            points = np.array([turned(path).positions[places] for path in source])
            return [Gap.of(points[:, it], problem.target[:, row, :3], partners) for it, row in enumerate(places)]

        offsets = offsets_for(base)
        if base is not None:
            return cls(scale, offsets, True)
        yaw = abs(float(yaw_between(np.eye(3), offsets.base_rotation)))
        if scale == 1 and 0 < yaw < _SMALL_YAW:
            unturned = offsets_for((0,) * 6)
            if any(gap.chi2(np.zeros(3), _HORIZONTAL) < _CRITICAL[2] for gap in gaps_for(unturned)):
                offsets, yaw = unturned, 0.0
        gaps, alike = gaps_for(offsets), scale == 1 and yaw == 0
        (across, anchored), (up, _) = (_base_position(gaps, axes, alike) for axes in (_HORIZONTAL, _VERTICAL))
        return cls(scale, replace(offsets, base_position=np.r_[across, up]), anchored)

    def __call__(self, path: Path) -> Path:
        offsets = self.offsets
        positions = self.scale * path.positions + path.rotations @ offsets.tool_position
        rotations = offsets.base_rotation @ path.rotations @ offsets.tool_rotation
        return replace(path, positions=positions @ offsets.base_rotation.T + offsets.base_position, rotations=rotations)

    def scenes(self, scenes: Array) -> Array:
        rotation = self.offsets.base_rotation
        positions = self.scale * scenes[..., :3] @ rotation.T + self.offsets.base_position
        return np.concatenate([positions, scenes[..., 3:] + yaw_between(np.eye(3), rotation)], axis=-1)


@dataclass(frozen=True, eq=False)
class Gap:
    """The target's mean of something less the source's, and the variance of that by chance."""

    mean: Array
    variance: Array

    @classmethod
    def of(cls, source: Array, target: Array, partners: np.ndarray, noise: float = _POSITION_NOISE) -> "Gap":
        """For (n, d) and (m, d) values. Two or more known pairs are used alone."""
        known = partners != UNPAIRED
        if known.sum() > 1:
            differences = target[known] - source[partners[known]]
            return cls(differences.mean(axis=0), differences.var(axis=0, ddof=1) / known.sum() + noise**2)
        variance = np.maximum(source.var(axis=0), target.var(axis=0)) * (1 / len(source) + 1 / len(target))
        return cls(target.mean(axis=0) - source.mean(axis=0), variance + noise**2)

    def chi2(self, expected: Array, axes: slice) -> float:
        return float((((self.mean - expected) ** 2) / self.variance)[axes].sum())


def significant_shift(source: Array, target: Array, partners: np.ndarray) -> Array:
    """The shift (4,) between two sets of x, y, z and yaw. Sideways, upward and in yaw, it is 0 or significant."""
    gap, shift = Gap.of(source[:, :3], target[:, :3], partners), np.zeros(4)
    for axes in (_HORIZONTAL, _VERTICAL):
        if gap.chi2(np.zeros(3), axes) > _CRITICAL[axes.stop - axes.start]:
            shift[axes] = gap.mean[axes]
    # Yaws that go most of the way round have no middle to shift.
    if abs(np.exp(1j * source[:, 3]).mean()) > 0.5:
        ours, theirs = (mean_angle(it[:, 3]) for it in (source, target))
        around = wrapped(source[:, 3:] - ours), wrapped(target[:, 3:] - theirs) + wrapped(theirs - ours)
        gap = Gap.of(*around, partners, _YAW_NOISE)
        shift[3] = gap.mean[0] if gap.chi2(np.zeros(1), slice(1)) > _CRITICAL[1] else 0
    return shift


def _base_position(gaps: Sequence[Gap], axes: slice, alike: bool) -> tuple[Array, bool]:
    """The translation that explains most places, and whether any place but its own bears it out.

    Bases that face the same way may well stand alike, so none at all is tried first.
    """
    critical = _CRITICAL[axes.stop - axes.start]

    def cost(position: Array) -> float:
        return sum(min(gap.chi2(position, axes), critical) for gap in gaps)

    costs = [cost(gap.mean) for gap in gaps]
    if alike and cost(np.zeros(3)) < min(costs) + _OWN_OFFSET * critical:
        return np.zeros(3)[axes], True
    position = gaps[int(np.argmin(np.round(costs, 9)))].mean
    agreeing = [gap for gap in gaps if gap.chi2(position, axes) < critical]
    mean = np.average([gap.mean for gap in agreeing], axis=0, weights=[1 / gap.variance for gap in agreeing])
    return mean[axes], len(agreeing) > 1


def _scale(source: Sequence[Path], target: Sequence[Path]) -> float:
    """The ratio of the two tasks' sizes, if moving a bin cannot explain it and left-out demonstrations agree."""
    ours, theirs = _extents(source), _extents(target)
    estimate = _size_ratio(ours, theirs)
    if estimate == 1 or len(target) < 3:  # too few to validate, so only the safer way is taken
        return min(estimate, 1)
    errors = np.zeros(2)  # with the scale, and without
    for held_out in range(min(len(target), 10)):
        ratio = np.log(theirs[held_out, :2].clip(_MIN_SIZE) / np.median(ours[:, :2], axis=0).clip(_MIN_SIZE))
        others = np.log(_size_ratio(ours, np.delete(theirs, held_out, axis=0), test=False))
        errors += np.sum((ratio - others) ** 2), np.sum(ratio**2)
    return estimate if errors[0] < errors[1] else 1.0


def _extents(outlines: Sequence[Path]) -> Array:
    """(n, 4): each motion's width and height, and x and y of its first place."""
    weights = task_weights(len(outlines[0].keyframes))
    positions = np.array([path.positions for path in outlines])
    variances = weights @ (positions - (weights @ positions)[:, None]) ** 2
    first = STEPS if len(outlines[0].keyframes) > 2 else STEPS // 2
    return np.column_stack([np.sqrt(variances[:, :2].sum(axis=1)), np.sqrt(variances[:, 2]), positions[:, first, :2]])


def _size_ratio(source: Array, target: Array, test: bool = True) -> float:
    def sizes(extents: Array) -> tuple[Array, Array]:
        """The width, the height and the scatter, and the variances of their logarithms."""
        count = len(extents)
        scatter = np.sqrt(extents[:, 2:].var(axis=0).sum() * count / max(count - 1, 1))
        variances = np.log(extents[:, :2].clip(_MIN_SIZE)).var(axis=0) / max(count - 1, 1)
        return np.r_[extents[:, :2].mean(axis=0), scatter], np.r_[variances, 1 / (4 * max(count - 1, 1e-3))]

    (ours, our_variances), (theirs, their_variances) = sizes(source), sizes(target)
    usable = np.minimum(ours, theirs) > _MIN_SIZE
    if usable.sum() < 2:
        return 1.0
    ratios = np.log(theirs[usable] / ours[usable])
    precisions = 1 / (our_variances + their_variances + _USUAL_DIFFERENCES**2)[usable]
    sigmas = ratios @ precisions / np.sqrt(precisions.sum())
    agree = (np.sign(ratios) == np.sign(sigmas)).all()
    if test and (not agree or -_SHRINKING_SIGMAS < sigmas < _GROWING_SIGMAS):
        return 1.0
    return float(np.exp(np.median(ratios)))
