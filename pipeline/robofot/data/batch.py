"""One view of the two forms in which curves arrive: trajectories, or an array on an even grid.

The even grid on which a predictor sees recordings.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from robofot.data.layout import Layout, arm_columns, gripper_columns
from robofot.data.trajectory import Array, Trajectory, numbered_joints
from robofot.errors import DataError, listing

Curves = Sequence[Trajectory] | Array


def resample_grid(values: Array, length: int) -> Array:
    """Linear resampling of (n, T, d) to (n, length, d)."""
    if values.shape[1] == length:
        return values
    place = np.linspace(0, values.shape[1] - 1, length)
    left = np.minimum(place.astype(int), values.shape[1] - 2)
    weight = (place - left)[:, None]
    return values[:, left] * (1 - weight) + values[:, left + 1] * weight


@dataclass(frozen=True, eq=False)
class Batch:
    """Checked curves. Exactly one of `array` and `trajectories` holds them."""

    array: Array | None = None
    trajectories: Sequence[Trajectory] = ()

    def __len__(self) -> int:
        return len(self.trajectories) if self.array is None else len(self.array)

    @property
    def timed(self) -> bool:
        """Whether the curves know their times in seconds and their joints' names."""
        return self.array is None

    @property
    def curves(self) -> Curves:
        return list(self.trajectories) if self.array is None else self.array

    @property
    def joints(self) -> tuple[str, ...]:
        if self.array is None:
            return tuple(self.trajectories[0].joints)
        return numbered_joints(self.array.shape[2])

    @property
    def length(self) -> int:
        """The typical number of samples."""
        if self.array is None:
            return int(np.median([len(curve.time) for curve in self.trajectories]))
        return self.array.shape[1]

    @property
    def durations(self) -> Array:
        if self.array is None:
            return np.array([curve.duration for curve in self.trajectories])
        return np.ones(len(self))

    @property
    def rate(self) -> float:
        """The typical number of samples a second."""
        if self.array is None:
            return float(np.median([(len(curve.time) - 1) / curve.duration for curve in self.trajectories]))
        return self.length - 1.0

    @property
    def simulated(self) -> bool:
        return any(curve.simulated for curve in self.trajectories)

    @property
    def layout(self) -> Layout | None:
        return self.trajectories[0].layout if self.trajectories else None

    @cached_property
    def arm(self) -> "Batch":
        """The same curves with no gripper, whether among the joints or beside them."""
        if self.array is not None or not (
            gripper_columns(self.joints) or any(c.gripper_names for c in self.trajectories)
        ):
            return self
        return self.columns(arm_columns(self.joints))

    def columns(self, chosen: Sequence[int]) -> "Batch":
        """Only some of the joints, and no gripper beside them."""
        if self.array is not None:
            return self if len(chosen) == len(self.joints) else Batch(array=self.array[..., chosen])
        joints, take = (
            [self.joints[index] for index in chosen],
            slice(None) if len(chosen) == len(self.joints) else chosen,
        )
        curves = (replace(c, positions=c.positions[:, take], joints=joints, gripper=None) for c in self.trajectories)
        return Batch(trajectories=tuple(curves))

    def grid(self, length: int) -> Array:
        """Every curve stretched to `length` samples: (n, length, d)."""
        if self.array is None:
            return np.stack([curve.stretched(length) for curve in self.trajectories])
        return resample_grid(self.array, length)

    def take(self, indices: Any) -> "Batch":
        if self.array is None:
            return Batch(trajectories=tuple(self.trajectories[index] for index in indices))
        return Batch(array=self.array[np.asarray(indices)])

    def thinned(self, most: int) -> "Batch":
        """At most `most` curves, evenly spread through the batch."""
        return self if len(self) <= most else self.take(np.linspace(0, len(self) - 1, most).astype(int))

    def with_joints(self, joints: Sequence[str], role: str) -> "Batch":
        """The same curves with their columns matched to `joints`, by name where both sides have names."""
        wanted, unnamed = tuple(joints), numbered_joints(len(joints))
        if self.joints == wanted or (len(self.joints) == len(wanted) and unnamed in (wanted, self.joints)):
            return self
        if not self.timed or set(self.joints) != set(wanted):
            raise DataError(
                f"The {role} has {len(self.joints)} joints ({listing(self.joints)}), but {len(wanted)} are "
                f"expected ({listing(wanted)}). Load it with those joints."
            )
        return Batch(trajectories=tuple(_reordered(curve, wanted) for curve in self.trajectories))


def _reordered(curve: Trajectory, joints: tuple[str, ...]) -> Trajectory:
    if curve.joints == joints:
        return curve
    if set(curve.joints) != set(joints):
        raise DataError(
            f"Curve {curve.name!r} has the joints {listing(curve.joints)}, but the first of its set has "
            f"{listing(joints)}. Load them all with the same joints."
        )
    columns = [curve.joints.index(joint) for joint in joints]
    return replace(curve, positions=curve.positions[:, columns], joints=joints)


def as_batch(curves: Any, role: str) -> Batch:
    """Check a user's curves; `role` names them in messages."""
    if isinstance(curves, Batch):
        return curves
    if isinstance(curves, Trajectory):
        curves = [curves]
    if isinstance(curves, str) or not hasattr(curves, "__len__"):
        raise DataError(
            f"The {role} must be trajectories or an array (n, T, d), not {type(curves).__name__}. "
            "Read files with robofot.load first."
        )
    if not len(curves):
        raise DataError(f"The {role} holds no curves. Give at least one.")
    if isinstance(curves, Sequence) and all(isinstance(curve, Trajectory) for curve in curves):
        return Batch(trajectories=tuple(_reordered(curve, tuple(curves[0].joints)) for curve in curves))
    return Batch(array=checked_array(curves, role))


def checked_array(values: Any, role: str) -> Array:
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise DataError(
            f"The {role} is not an array (n, T, d) of numbers. Give curves of different lengths as "
            "robofot.Trajectory(name, time, positions)."
        ) from error
    if array.ndim != 3 or not array.shape[2]:
        raise DataError(
            f"The {role} has shape {array.shape}; expected (curves, samples, joints). "
            "Use x[None] for one curve, or x[..., None] for one joint."
        )
    if array.shape[1] < 2:
        raise DataError(f"The {role}'s curves have {array.shape[1]} sample(s); a curve needs at least 2.")
    if not np.isfinite(array).all():
        curve, sample, joint = np.argwhere(~np.isfinite(array))[0]
        raise DataError(
            f"The {role} has a NaN or infinite value in curve {curve}, sample {sample}, joint {joint}. Drop or fill it."
        )
    return array


@dataclass(frozen=True)
class Resampler:
    """`length` stretches each recording to that many samples; `rate` samples real seconds; neither keeps
    the samples as recorded."""

    length: int | None = None
    rate: float | None = None

    def series(self, curves: Batch) -> list[Array]:
        if self.length:
            return list(curves.grid(self.length))
        if curves.array is not None:
            return list(curves.array)
        return [curve.at_rate(self.rate) if self.rate else curve.positions for curve in curves.trajectories]

    def resampled(self, curves: Batch) -> Batch:
        """The curves as a predictor sees them, for making more of their kind."""
        if self.length or not curves.timed:
            return Batch(array=np.array(self.series(curves)))
        rate = self.rate or curves.rate
        pairs = zip(curves.trajectories, self.series(curves), strict=True)
        return Batch(
            trajectories=tuple(replace(c, time=np.arange(len(x)) / rate, positions=x, gripper=None) for c, x in pairs)
        )

    def trajectories(self, curves: Batch) -> list[Trajectory]:
        """Timed curves on this clock, which is `length` or `rate`; any with under two samples is left out."""
        found = []
        for curve, values in zip(curves.trajectories, self.series(curves), strict=True):
            if len(values) > 1:
                step = 1 / self.rate if self.rate else curve.duration / (len(values) - 1)
                found.append(replace(curve, time=np.arange(len(values)) * step, positions=values, gripper=None))
        return found

    def step_seconds(self, curves: Batch) -> float | None:
        """The typical time between two of their samples on this clock."""
        if self.rate or not curves.timed:
            return self.rate and 1 / self.rate
        return float(np.median(curves.durations)) / (self.length - 1) if self.length else 1 / curves.rate

    def following(self, target: Batch) -> "Resampler":
        """The clock that samples other curves as this one samples `target`."""
        if self.length or (self.rate and target.timed):
            return self
        lengths = {len(series) for series in self.series(target)}
        even = len(lengths) == 1 and (len(target) > 1 or not target.timed)
        return Resampler(length=lengths.pop()) if even else Resampler(rate=target.rate)
