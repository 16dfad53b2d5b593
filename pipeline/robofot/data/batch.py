"""A validated set of trajectories, given as `Trajectory` objects or as one array, and its resampling."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from robofot.data.grippers import arm_columns, gripper_columns
from robofot.data.layout import Layout
from robofot.data.trajectory import Array, Trajectory, numbered_joints, resample_grid
from robofot.errors import DataError, listing

Curves = Sequence[Trajectory] | Array
Collect = Callable[[Iterable[Any]], Sequence[Any]]  # keeps motions as they are made: in a list, or in a file


class Summary(NamedTuple):
    name: str
    length: int
    duration: float
    simulated: bool
    gripper_names: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Batch:
    """Trajectories with the same joints. Exactly one of `array`, (n, T, d), and `trajectories` holds them."""

    array: Array | None = None
    trajectories: Sequence[Trajectory] = ()

    def __len__(self) -> int:
        return len(self.trajectories) if self.array is None else len(self.array)

    @property
    def _identity(self) -> object:
        """For `remembered`: batches of the very same trajectories are one."""
        return self.trajectories if self.array is None and isinstance(self.trajectories, tuple) else self

    @property
    def timed(self) -> bool:
        """Whether there are timestamps and joint names. An array has neither."""
        return self.array is None

    @property
    def curves(self) -> Curves:
        """The data in the form in which they were given."""
        return list(self.trajectories) if self.array is None else self.array

    @property
    def joints(self) -> tuple[str, ...]:
        if self.array is None:
            return tuple(self.trajectories[0].joints)
        return numbered_joints(self.array.shape[2])

    @cached_property
    def summaries(self) -> list[Summary]:
        """Of each trajectory. Those that are on disk need not be read for it."""
        if stored := getattr(self.trajectories, "summaries", None):
            return stored
        return [
            Summary(it.name, len(it.time), it.duration, it.simulated, tuple(it.gripper_names))
            for it in self.trajectories
        ]

    @property
    def length(self) -> int:
        """The median number of samples."""
        if self.array is None:
            return int(np.median([item.length for item in self.summaries]))
        return self.array.shape[1]

    @property
    def durations(self) -> Array:
        """(n,) in seconds. Each row of an array lasts 1."""
        if self.array is None:
            return np.array([item.duration for item in self.summaries])
        return np.ones(len(self))

    @property
    def rate(self) -> float:
        """The median sample rate in Hz."""
        if self.array is None:
            return float(np.median([(item.length - 1) / item.duration for item in self.summaries]))
        return self.length - 1.0

    @property
    def simulated(self) -> bool:
        return any(item.simulated for item in self.summaries)

    @property
    def layout(self) -> Layout | None:
        return self.trajectories[0].layout if self.trajectories else None

    @cached_property
    def arm(self) -> "Batch":
        """The batch without any gripper channel, whether in `positions` or in `gripper`."""
        if self.array is not None:
            return self
        has_gripper = gripper_columns(self.joints) or any(item.gripper_names for item in self.summaries)
        return self.columns(arm_columns(self.joints)) if has_gripper else self

    def columns(self, chosen: Sequence[int]) -> "Batch":
        """The batch with only these columns of `positions`, and without `gripper` or `objects`."""
        keeps_all = len(chosen) == len(self.joints)
        if self.array is not None:
            return self if keeps_all else Batch(array=self.array[..., chosen])
        joints = [self.joints[index] for index in chosen]
        index = slice(None) if keeps_all else chosen  # a slice copies nothing
        reduced = (
            replace(item, positions=item.positions[:, index], joints=joints, gripper=None, objects={})
            for item in self.trajectories
        )
        return Batch(trajectories=tuple(reduced))

    def as_trajectories(self) -> Sequence[Trajectory]:
        """Each row of an array lasts 1."""
        if self.array is None:
            return self.trajectories
        phase = np.linspace(0, 1, self.length)
        return [Trajectory(f"curve {row}", phase, curve) for row, curve in enumerate(self.array)]

    def grid(self, length: int) -> Array:
        """Every trajectory resampled to `length` samples: (n, length, d)."""
        if self.array is None:
            return np.stack([item.stretched(length) for item in self.trajectories])
        return resample_grid(self.array, length)

    def take(self, indices: Any) -> "Batch":
        if self.array is None:
            return Batch(trajectories=tuple(self.trajectories[index] for index in indices))
        return Batch(array=self.array[np.asarray(indices)])

    def thinned(self, most: int) -> "Batch":
        """At most `most` trajectories, evenly spread through the batch."""
        return self if len(self) <= most else self.take(evenly_spaced(len(self), most))

    def with_joints(self, joints: Sequence[str], role: str) -> "Batch":
        """The batch with its columns matched to `joints`, by name where both sides have names."""
        wanted = tuple(joints)
        either_unnamed = numbered_joints(len(wanted)) in (wanted, self.joints)
        if self.joints == wanted or (len(self.joints) == len(wanted) and either_unnamed):
            return self
        if not self.timed or set(self.joints) != set(wanted):
            raise DataError(
                f"The {role} has {len(self.joints)} joints ({listing(self.joints)}), but {len(wanted)} are "
                f"expected ({listing(wanted)}). Load it with those joints."
            )
        return Batch(trajectories=tuple(reordered(item, wanted) for item in self.trajectories))


def evenly_spaced(count: int, most: int) -> np.ndarray:
    """At most `most` of `count` rows, from the first to the last."""
    return np.linspace(0, count - 1, min(count, most)).astype(int)


def as_batch(curves: Any, role: str) -> Batch:
    """Validate a user's trajectories or array. `role` names them in messages."""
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
        raise DataError(f"The {role} holds no trajectories. Give at least one.")
    if isinstance(curves, Sequence) and all(isinstance(item, Trajectory) for item in curves):
        joints = tuple(curves[0].joints)
        return Batch(trajectories=tuple(reordered(item, joints) for item in curves))
    return Batch(array=checked_array(curves, role))


def checked_array(values: Any, role: str) -> Array:
    """Validate a user's (n, T, d) array. `role` names it in messages."""
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise DataError(
            f"The {role} is not an array (n, T, d) of numbers. Give trajectories of different lengths as "
            "robofot.Trajectory(name, time, positions)."
        ) from error
    if array.ndim != 3 or not array.shape[2]:
        raise DataError(
            f"The {role} has shape {array.shape}; expected (trajectories, samples, joints). "
            "Use x[None] for one trajectory, or x[..., None] for one joint."
        )
    if array.shape[1] < 2:
        raise DataError(f"The {role}'s trajectories have {array.shape[1]} sample(s), but each needs at least 2.")
    if not np.isfinite(array).all():
        row, sample, joint = np.argwhere(~np.isfinite(array))[0]
        raise DataError(
            f"The {role} has a NaN or infinite value in trajectory {row}, sample {sample}, joint {joint}. "
            "Drop or fill it."
        )
    return array


def reordered(trajectory: Trajectory, joints: tuple[str, ...]) -> Trajectory:
    if trajectory.joints == joints:
        return trajectory
    if set(trajectory.joints) != set(joints):
        raise DataError(
            f"Trajectory {trajectory.name!r} has the joints {listing(trajectory.joints)}, but the first of its set has "
            f"{listing(joints)}. Load them all with the same joints."
        )
    columns = [trajectory.joints.index(joint) for joint in joints]
    return replace(trajectory, positions=trajectory.positions[:, columns], joints=joints)


@dataclass(frozen=True)
class Resampler:
    """How a predictor samples recordings: each to `length` samples, or at `rate` Hz, or with neither, as recorded."""

    length: int | None = None
    rate: float | None = None

    def series(self, curves: Batch) -> list[Array]:
        """The resampled positions, (T, d) for each trajectory."""
        if self.length:
            return list(curves.grid(self.length))
        if curves.array is not None:
            return list(curves.array)
        return [item.at_rate(self.rate) if self.rate else item.positions for item in curves.trajectories]

    def resampled(self, curves: Batch) -> Batch:
        """The batch as a predictor sees it: an array where `length` is set, and without `gripper` or `objects`."""
        if self.length or not curves.timed:
            return Batch(array=np.array(self.series(curves)))
        rate = self.rate or curves.rate
        resampled = (
            replace(item, time=np.arange(len(positions)) / rate, positions=positions, gripper=None, objects={})
            for item, positions in zip(curves.trajectories, self.series(curves), strict=True)
        )
        return Batch(trajectories=tuple(resampled))

    def trajectories(self, curves: Batch) -> list[Trajectory]:
        """Resample to `length` or `rate`, with timestamps. A trajectory left with under two samples is dropped."""
        resampled = []
        for item, positions in zip(curves.trajectories, self.series(curves), strict=True):
            if len(positions) > 1:
                step = 1 / self.rate if self.rate else item.duration / (len(positions) - 1)
                time = np.arange(len(positions)) * step
                resampled.append(replace(item, time=time, positions=positions, gripper=None, objects={}))
        return resampled

    def step_seconds(self, curves: Batch) -> float | None:
        """The typical time between two samples after resampling, or None if that is unknown."""
        if self.rate:
            return 1 / self.rate
        if not curves.timed:
            return None
        return float(np.median(curves.durations)) / (self.length - 1) if self.length else 1 / curves.rate

    def matching(self, target: Batch) -> "Resampler":
        """A resampler that gives other trajectories the sampling that this one gives `target`."""
        if self.length or (self.rate and target.timed):
            return self
        lengths = {len(series) for series in self.series(target)}
        fixed_length = len(lengths) == 1 and (len(target) > 1 or not target.timed)
        return Resampler(length=lengths.pop()) if fixed_length else Resampler(rate=target.rate)
