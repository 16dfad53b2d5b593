"""The map of one arm's paths: the prior, the target's own keyframes, and a residual that is smooth in phase."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from robofot.data.batch import evenly_spaced
from robofot.data.trajectory import Array, interpolate
from robofot.retarget.cell.deformation import Deformation
from robofot.retarget.cell.events import GRASP, Arm
from robofot.retarget.cell.keyframes import FIXED, KeyframeModel
from robofot.retarget.cell.paths import STEPS, Path, stacks, unstacked
from robofot.retarget.cell.prior import significant_shift
from robofot.retarget.end_effector import nearest_rotations, wrapped

_MAX_COUPLED, _MAX_DEMONSTRATIONS = 8, 20  # source motions for each demonstration, and demonstrations, in a residual
_SMOOTHING, _SUPPORT_SMOOTHING = 1.0, 3.0  # steps
_SPREAD_ALLOWANCE = 1.5  # a source's deviations are shrunk to this many times the demonstrations'
_MIN_SPREAD = np.array([0.001, 0.001, 0.001, 0.01])  # m and rad


@dataclass(frozen=True, eq=False)
class Outlines:
    """One arm's outlines in the target's base frame, and their scenes (n, objects, 4)."""

    paths: Sequence[Path]
    scenes: Array

    def take(self, rows: np.ndarray) -> "Outlines":
        return Outlines([self.paths[row] for row in rows], self.scenes[rows])


@dataclass(frozen=True, eq=False)
class ArmMap:
    """It acts on paths and scenes that the prior has mapped."""

    source: KeyframeModel
    target: KeyframeModel
    deformation: Deformation
    gains: Array  # (K, 4), on the source's deviations from its rules
    untracked: np.ndarray  # (K,) the grasps of objects that nobody tracked, which stand for the scene
    shifts: Array  # (L, 3), the residual at the phases of an outline
    turns: Array  # (L, 3), likewise, as rotation vectors in the tool's frame

    @classmethod
    def fit(
        cls,
        arm: Arm,
        model: KeyframeModel,
        deformation: Deformation,
        source: Outlines,
        target: Outlines,
        partners: np.ndarray,
    ) -> "ArmMap":
        """Fit the keyframes, and leave the residual at 0. `model` and `deformation` are the source's."""
        own = KeyframeModel.fit(arm, target.paths, target.scenes, model.rotations, like=model)
        # A place that is fixed in the cell stays where the prior puts it, unless the demonstrations refute that.
        ours, theirs = (model.deviations(it.scenes, model.measure(it.paths)) for it in (source, target))
        yaws, positions = list(own.yaws), list(own.positions)
        for index, (yaw, position) in enumerate(zip(model.yaws, model.positions, strict=True)):
            shift = significant_shift(ours[:, index], theirs[:, index], partners)
            if yaw.reference == yaws[index].reference == FIXED:
                yaws[index] = replace(yaw, offset=yaw.offset + shift[3])
            if position.reference == positions[index].reference == FIXED and not position.levers.any():
                positions[index] = replace(position, offset=position.offset + shift[:3])
        own = replace(own, yaws=tuple(yaws), positions=tuple(positions))

        untracked = np.array(
            [kind == GRASP and it.reference == FIXED for kind, it in zip(arm.kinds, positions, strict=True)]
        )
        gains = spread_gains(ours, own.deviations(target.scenes, own.measure(target.paths)))
        gains[untracked] = np.where([True, True, False, True], 1, gains[untracked])
        nothing = np.zeros((len(deformation.shift), 3))
        return cls(model, own, deformation, gains, untracked, nothing, nothing)

    def differences(self, source: Outlines, target: Outlines, coupling: Array) -> tuple[Array, Array]:
        """Each demonstration less the source motions coupled to it, once those pass through its keyframes.

        The result is shifts and turns, both (m, L, 3), for at most `_MAX_DEMONSTRATIONS`.
        """
        ours, theirs, shifts, turns = self.source.measure(source.paths), self.source.measure(target.paths), [], []
        for column in evenly_spaced(len(theirs), _MAX_DEMONSTRATIONS):
            rows = np.argsort(-coupling[:, column], kind="stable")[:_MAX_COUPLED]
            weights = (coupling[rows, column] + 1e-300) / (coupling[rows, column] + 1e-300).sum()
            ((_, coupled),) = stacks([source.paths[row] for row in rows])
            moved = self.deformation(coupled, moves_between(ours[rows], theirs[column]))
            rotations = nearest_rotations(np.tensordot(weights, moved.rotations, axes=1))
            shown = target.paths[column]
            shifts.append(shown.positions - np.tensordot(weights, moved.positions, axes=1))
            turns.append(Rotation.from_matrix(rotations.swapaxes(1, 2) @ shown.rotations).as_rotvec())
        return np.array(shifts), np.array(turns)

    def with_residual(self, source: Outlines, target: Outlines, coupling: Array) -> "ArmMap":
        shifts, turns = map(_supported_mean, self.differences(source, target, coupling))
        phase = np.arange(len(shifts)) / STEPS
        shifts -= interpolate(phase, phase[::STEPS], shifts[::STEPS])  # smoothing must not move a keyframe
        return replace(self, shifts=shifts, turns=turns)

    def __call__(
        self, paths: Sequence[Path], scenes: Array, mapped_scenes: Array, gains: Array | None = None
    ) -> list[Path]:
        deviations = self.source.deviations(scenes, self.source.measure(paths))
        wanted = self.target.predict(mapped_scenes, (self.gains if gains is None else gains) * deviations)
        phases, mapped = np.arange(len(self.shifts)) / STEPS, []
        for rows, stack in stacks(paths):
            turns = Rotation.from_rotvec(interpolate(stack.phase, phases, self.turns)).as_matrix()
            stack = replace(stack, rotations=stack.rotations @ turns)
            stack = self.deformation(stack, moves_between(self.target.measure([stack])[0], wanted[rows]))
            stack = replace(stack, positions=stack.positions + interpolate(stack.phase, phases, self.shifts))
            mapped += unstacked(stack, paths[rows])
        return mapped

    def mapped_to(self, scene: Array, source: Outlines, gains: Array | float = 1.0) -> list[Path]:
        """The source, mapped as if every motion had this one scene. By default its other deviations stay whole."""
        scenes = np.broadcast_to(scene, source.scenes.shape)
        return self(source.paths, source.scenes, scenes, ~self.untracked[:, None] * gains)

    def moved_to(self, scene: Array, target: Outlines) -> list[Path]:
        """The demonstrations, likewise."""
        keyframes = self.target.measure(target.paths)
        deviations = self.target.deviations(target.scenes, keyframes) * ~self.untracked[:, None]
        wanted = self.target.predict(np.broadcast_to(scene, target.scenes.shape), deviations)
        return list(map(self.deformation, target.paths, moves_between(keyframes, wanted)))


def moves_between(keyframes: Array, wanted: Array) -> Array:
    """(..., 4) shifts and turns. Yaws are about the usual rotation, so a turn never passes the wrist's far side."""
    return np.concatenate(
        [wanted[..., :3] - keyframes[..., :3], wrapped(wanted[..., 3:]) - keyframes[..., 3:]], axis=-1
    )


def spread_gains(source: Array, target: Array) -> Array:
    """Factors (..., 4) up to 1, with which the source's deviations (n, ..., 4) vary about as the target's do."""

    def spreads(deviations: Array) -> Array:
        variances = deviations.var(axis=0) * len(deviations) / max(len(deviations) - 1, 1)
        variances[..., :2] = variances[..., :2].mean(axis=-1, keepdims=True)
        return np.sqrt(variances) + _MIN_SPREAD

    if len(target) < 2:
        return np.ones(source.shape[1:])
    return np.minimum(_SPREAD_ALLOWANCE * spreads(target) / spreads(source), 1)


def _supported_mean(differences: Array) -> Array:
    """The smoothed mean of (m, L, 3) differences, times the factor with which it best predicts a left-out one."""
    differences = gaussian_filter1d(differences, _SMOOTHING, axis=1, mode="nearest")
    count, mean = len(differences), differences.mean(axis=0)
    if count < 2:
        return mean
    others = (count * mean - differences) / (count - 1)
    agreement, size = (
        gaussian_filter1d((others * it).sum(axis=(0, 2)), _SUPPORT_SMOOTHING, mode="nearest")
        for it in (differences, others)
    )
    return mean * (agreement / (size + 1e-300)).clip(0, 1)[:, None]
