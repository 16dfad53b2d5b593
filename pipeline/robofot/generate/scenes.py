"""New placements of the objects: sampled like those that were seen, or given by the user."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from robofot.data.objects import checked_poses
from robofot.data.trajectory import Array
from robofot.errors import DataError, SettingError, listing
from robofot.retarget.cell.observation import Cell
from robofot.retarget.end_effector import mean_angle, wrapped

_FRESH_EXAMPLES = 4  # with m examples, this over m of a placement's variance is new, and the rest is an example's
_MIN_FRESH = 0.1
_ATTACHED = 0.25  # objects whose distance varies by less than this share of their spread move as one
_STILL = 0.002  # m
_CLEARANCE = 0.85  # of the least distance that was seen between two objects
_MARGIN = 0.8  # times the range that m examples span, over m: about how far their true range extends beyond them
_DIRECTIONS = np.array([[1, 0, 1, 1], [0, 1, 1, -1]])  # along which that is checked
_MAX_DRAWS = 20
_ANY_HEADING = 0.75 * 2 * np.pi  # headings that seem to span this much may be any
_MAX_DISTANCE = 3.0  # m from the demonstrations' placements, beyond which a given one is in another unit or frame
_MAX_TILT = np.radians(25)


def sample_scenes(seen: Array, count: int, rng: np.random.Generator) -> Array:
    """(count, objects, 4) scenes that spread like the (m, objects, 4) `seen`."""
    scenes = np.zeros((0, *seen.shape[1:]))
    for _ in range(_MAX_DRAWS):
        drawn = _draw(seen, 2 * count, rng)
        scenes = np.concatenate([scenes, drawn[_plausible(drawn, seen)]])
        if len(scenes) >= count:
            break
    return np.concatenate([scenes, seen[rng.integers(len(seen), size=count)]])[:count]


def _plausible(scenes: Array, seen: Array) -> np.ndarray:
    """Whether no object lies much further out than was seen, where a wall may be, or much nearer to another."""

    def distances(scenes: Array) -> Array:
        return np.linalg.norm(scenes[:, :, None, :3] - scenes[:, None, :, :3], axis=-1)

    new, old = scenes[..., :2] @ _DIRECTIONS, seen[..., :2] @ _DIRECTIONS
    margins = _MARGIN * np.ptp(old, axis=0) / len(seen) + 1e-6
    inside = (new >= old.min(axis=0) - margins) & (new <= old.max(axis=0) + margins)
    apart = distances(scenes) >= _CLEARANCE * distances(seen).min(axis=0)
    return inside.all(axis=(1, 2)) & apart.all(axis=(1, 2))


def _draw(seen: Array, count: int, rng: np.random.Generator) -> Array:
    """A smoothed bootstrap with uniform noise, which adds no far outliers. Heights stay as they were."""
    examples = len(seen)
    fresh = float(np.clip(_FRESH_EXAMPLES / examples, _MIN_FRESH, 1))
    widening = np.sqrt((examples + 1) / max(examples - 1, 1))  # a few examples span less than their distribution

    def redrawn(values: Array, rows: np.ndarray) -> Array:
        """(m, d) values."""
        deviations = values - values.mean(axis=0)
        _, sizes, axes = np.linalg.svd(deviations / np.sqrt(examples), full_matrices=False)
        # A few points may lie near a line by chance. Only those that keep to it closely are meant to.
        sizes = np.where(sizes > max(_STILL, sizes[0] / 10), np.maximum(sizes, np.sqrt(fresh) * sizes[0] / 2), sizes)
        noise = (np.sqrt(3) * rng.uniform(-1, 1, (count, len(sizes))) * sizes) @ axes
        return values.mean(axis=0) + widening * (np.sqrt(1 - fresh) * deviations[rows] + np.sqrt(fresh) * noise)

    rows = rng.permutation(np.arange(count) % examples)
    scenes, leaders = seen[rows], _leaders(seen)
    for index, leader in enumerate(leaders):
        if leader != index:
            scenes[:, index, [0, 1, 3]] += (scenes[:, leader] - seen[rows, leader])[:, [0, 1, 3]]
            continue
        scenes[:, index, :2] = redrawn(seen[:, index, :2], rows)
        centre = mean_angle(seen[:, index, 3])
        headings = wrapped(seen[:, index, 3:] - centre)
        if np.ptp(headings) * widening**2 > _ANY_HEADING:
            scenes[:, index, 3] = rng.uniform(-np.pi, np.pi, count)
        else:
            scenes[:, index, 3] = centre + redrawn(headings, rows)[:, 0]
    return scenes


def _leaders(seen: Array) -> list[int]:
    """For each object, the first that it moves with, such as the cup that it lies in. That may be itself."""
    positions = seen[..., :2]
    spreads = np.sqrt(positions.var(axis=0).sum(axis=-1))
    relative = np.sqrt((positions[:, :, None] - positions[:, None]).var(axis=0).sum(axis=-1))
    attached = (relative <= _ATTACHED * spreads) & (spreads > _STILL) & (len(seen) > 2)
    return [int(row.argmax()) for row in attached | np.eye(len(spreads), dtype=bool)]


def given_poses(scenes: Any, cell: Cell, seen: Array) -> Array:
    """The user's scenes as (n, objects, 7) in the base frame. An object that is left out is NaN."""
    if (
        isinstance(scenes, Mapping)
        or not isinstance(scenes, Sequence)
        or not len(scenes)
        or not all(isinstance(it, Mapping) for it in scenes)
    ):
        raise SettingError("scenes must be a list with a dictionary for each motion, like [{'bread': pose}].")
    assert cell.frame
    names, poses = cell.object_names, np.full((len(scenes), len(cell.objects), 7), np.nan)
    for row, scene in enumerate(scenes):
        for name, pose in scene.items():
            place = f"In scene {row}, the object {name!r}"
            if name not in names:
                raise DataError(f"{place} is not one of the target's: {listing(map(repr, names))}.")
            index = names.index(name)
            try:
                poses[row, index] = cell.frame.to_base(checked_poses(pose, None))
            except ValueError as error:
                raise DataError(f"{place} {error}") from error
            poses[row, index, 3:] /= np.linalg.norm(poses[row, index, 3:])
            distance = np.linalg.norm(seen[:, index, :3] - poses[row, index, :3], axis=1).min()
            if distance > _MAX_DISTANCE:
                raise DataError(
                    f"{place} is {distance:.3g} m from where the demonstrations have it. Give metres, in their frame."
                )
            if (tilt := cell.objects[index].tilt(poses[row, index])) > _MAX_TILT + cell.objects[index].usual_tilt:
                raise DataError(
                    f"{place} is tilted by {np.degrees(tilt):.0f}° from how it stands in the demonstrations, which "
                    "show no way to grasp it so. Check that its quaternion is x, y, z, w."
                )
    return poses
