"""Joint positions over time, with a gripper and objects, and linear resampling."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from robofot.data.layout import Layout
from robofot.data.objects import checked_poses, resample_objects
from robofot.errors import DataError, notify

Array = NDArray[np.floating]
GRIPPER_ENDS = ("high", "low")
VIDEO_TIME = "video time"  # the signal with the time of each sample's picture, from the start of its `_episode`
_MAX_SPARSE_SECONDS = 3600.0  # that a trajectory with under one sample a second may last


@dataclass(frozen=True, eq=False, repr=False)
class Trajectory:
    """One recording or motion of a robot: T samples of d joints, and optionally k gripper channels and objects.

    The arguments become attributes, as float arrays and tuples. A trajectory is immutable; `dataclasses.replace`
    makes a changed copy.

    Args:
        name: Identifies the trajectory in messages and in exported file names.
        time: (T,) timestamps in seconds, strictly increasing, with T >= 2. They need not be evenly spaced.
        positions: (T, d) joint positions in radians, or in metres for prismatic joints. A column with a gripper's
            name, such as `right_gripper`, is treated as a gripper channel.
        joints: d distinct joint names. The default is `joint_0`, `joint_1` and so on.
        simulated: Whether the data are synthetic. Everything made from such data is labelled as simulated.
        gripper: (T, k) or (T,) gripper channels in their own units, or None. It is kept as (T, k).
        gripper_names: k distinct channel names that differ from the joints'. The default is `gripper` for one
            channel, and `gripper_0`, `gripper_1` and so on for several.
        layout: The column names, units and order of the file that it came from. `robofot.load` sets it.
        objects: The (T, 7) poses of each tracked object, by name: x, y, z in metres, then a unit quaternion x, y, z, w.
            All recordings of a set share one fixed frame whose z points up. It need not be the robot's base.
        task: What the robot is doing, in words, or None.
        gripper_open: Whether the gripper is open at its "high" or its "low" values; with several channels, at those of
            the first that moves. With None, that is detected.

    Raises:
        RobofotError: If the shapes or names do not match, a value is not finite, the time does not increase, or a
            quaternion is not of unit length.
    """

    name: str
    time: Array
    positions: Array
    joints: Sequence[str] = ()
    simulated: bool = False
    gripper: Array | None = None
    gripper_names: Sequence[str] = ()
    layout: Layout | None = None
    objects: Mapping[str, Array] = field(default_factory=dict)
    task: str | None = None
    gripper_open: str | None = None
    # Further (T, k) values that are resampled with the motion, such as the gap between a command and the state.
    _signals: Mapping[str, Array] = field(default_factory=dict, kw_only=True)
    _episode: tuple[str, int] | None = field(default=None, kw_only=True)  # the LeRobot set and episode that show it
    # `dataclasses.replace` copies these, which separates what is left over from the original from a wrong shape.
    _gripper_samples: int = field(default=0, kw_only=True)
    _object_samples: int = field(default=0, kw_only=True)

    def __post_init__(self) -> None:
        try:
            time = np.asarray(self.time, dtype=float)
            positions = np.asarray(self.positions, dtype=float)
        except (TypeError, ValueError) as error:
            raise self._error(f"has times or positions that are not numbers ({error}).") from error
        if positions.ndim != 2 or time.shape != positions.shape[:1] or not positions.shape[1]:
            raise self._error(f"needs time (T,) and positions (T, d), but got {time.shape} and {positions.shape}.")
        if isinstance(self.name, str) and not self.name.isascii():
            object.__setattr__(self, "name", _as_unicode(self.name))
        object.__setattr__(self, "time", time)
        object.__setattr__(self, "positions", positions)
        object.__setattr__(self, "joints", tuple(self.joints) or numbered_joints(positions.shape[1]))
        self._check_samples()
        gripper = self._checked_gripper()
        channel_count = 0 if gripper is None else gripper.shape[1]
        object.__setattr__(self, "gripper", gripper)
        object.__setattr__(self, "gripper_names", self._checked_gripper_names(channel_count))
        object.__setattr__(self, "_gripper_samples", len(time) if channel_count else 0)
        object.__setattr__(self, "objects", self._checked_objects())
        object.__setattr__(self, "_object_samples", len(time) if self.objects else 0)
        if any(len(values) != len(time) for values in self._signals.values()):
            object.__setattr__(self, "_signals", {})
        if not isinstance(self.task, str | None):
            raise self._error(f"needs text or None as its task, not {self.task!r}.")
        if self.gripper_open is not None and self.gripper_open not in GRIPPER_ENDS:
            raise self._error(f"needs 'high', 'low' or None as gripper_open, not {self.gripper_open!r}.")

    def _error(self, problem: str) -> DataError:
        return DataError(f"Trajectory {self.name!r} {problem}")

    def _check_samples(self) -> None:
        if len(set(self.joints)) != len(self.joints) or len(self.joints) != self.positions.shape[1]:
            raise self._error(
                f"has {self.positions.shape[1]} columns, which need as many distinct names: {self.joints}."
            )
        if len(self.time) < 2:
            raise self._error(f"has {len(self.time)} sample(s), but needs at least 2. Leave it out.")
        if not (np.isfinite(self.positions).all() and np.isfinite(self.time).all()):
            finite = np.isfinite(self.positions).all(axis=1) & np.isfinite(self.time)
            raise self._error(f"has a NaN or infinite value at sample {finite.argmin()}. Drop or fill that sample.")
        increasing = self.time[1:] > self.time[:-1]
        if not increasing.all():
            sample = increasing.argmin() + 1
            raise self._error(f"has a time that does not advance at sample {sample}. Drop that sample.")

    def _check_duration(self) -> None:
        """Before it is sampled at a rate, which would take gigabytes for a clock that jumped."""
        if self.duration > max(_MAX_SPARSE_SECONDS, len(self.time)):
            step = np.diff(self.time).argmax()
            raise self._error(
                f"lasts {self.duration:.3g} s with only {len(self.time)} samples, and its longest step follows sample "
                f"{step}. Correct its timestamps, or read it with `time_unit`, or with `time` none and `rate`."
            )

    def _checked_gripper(self) -> Array | None:
        if self.gripper is None:
            return None
        try:
            gripper = np.asarray(self.gripper, dtype=float)
        except (TypeError, ValueError) as error:
            raise self._error(f"has gripper values that are not numbers ({error}).") from error
        if gripper.ndim == 1:
            gripper = gripper[:, None]
        if gripper.ndim == 2 and len(gripper) != len(self.time) and len(gripper) == self._gripper_samples:
            notify(
                f"Trajectory {self.name!r} was given {len(self.time)} new samples, so its gripper of {len(gripper)} "
                "was left behind. Replace `gripper` too to keep it."
            )
            return None
        if gripper.ndim != 2 or len(gripper) != len(self.time):
            raise self._error(f"needs a gripper of shape ({len(self.time)}, k), but got {gripper.shape}.")
        finite = np.isfinite(gripper).all(axis=1)
        if not finite.all():
            raise self._error(f"has a NaN or infinite gripper at sample {finite.argmin()}. Fill it.")
        return gripper if gripper.size else None

    def _checked_gripper_names(self, count: int) -> tuple[str, ...]:
        names = tuple(self.gripper_names)
        left_over = bool(self._gripper_samples) or not count
        if len(names) != count and (not names or left_over):
            names = ("gripper",) if count == 1 else tuple(f"gripper_{index}" for index in range(count))
            names = tuple(f"{name}_state" if name in self.joints else name for name in names)
        if len(names) != count or len(set(names) - set(self.joints)) != count:
            raise self._error(f"has {count} gripper channel(s), which need names of their own: {names}.")
        return names

    def _checked_objects(self) -> dict[str, Array]:
        if self.objects is None:
            return {}
        if not isinstance(self.objects, Mapping) or not all(isinstance(name, str) and name for name in self.objects):
            raise self._error("needs its objects as a dictionary from names to poses, like {'bread': poses}.")
        left_over = [getattr(poses, "shape", None) == (self._object_samples, 7) for poses in self.objects.values()]
        if left_over and all(left_over) and self._object_samples != len(self.time):
            notify(
                f"Trajectory {self.name!r} was given {len(self.time)} new samples, so its objects of "
                f"{self._object_samples} were left behind. Replace `objects` too to keep them."
            )
            return {}
        objects = {}
        for name, poses in self.objects.items():
            try:
                objects[name] = checked_poses(poses, len(self.time))
            except ValueError as error:
                raise DataError(f"In trajectory {self.name!r}, the object {name!r} {error}") from error
        return objects

    @property
    def duration(self) -> float:
        """Seconds from the first sample to the last."""
        return float(self.time[-1] - self.time[0])

    @property
    def phase(self) -> Array:
        """(T,) timestamps as fractions of the duration, from 0 to 1."""
        return (self.time - self.time[0]) / self.duration

    def at(self, times: Array) -> Array:
        """Interpolate the positions linearly.

        Args:
            times: (n,) times in seconds, with the same origin as `time`.

        Returns:
            (n, d) positions. Before the start and after the end, they are those of the nearest sample.
        """
        return interpolate(times, self.time, self.positions)

    def stretched(self, length: int) -> Array:
        """Resample the positions to a fixed number of samples.

        Args:
            length: The number of evenly spaced samples, which include the first and the last.

        Returns:
            (length, d) positions.
        """
        return self.at(np.linspace(self.time[0], self.time[-1], length))

    def at_rate(self, rate: float) -> Array:
        """Resample the positions at a fixed sample rate, from the first sample on.

        Args:
            rate: The sample rate in Hz.

        Returns:
            (floor(duration * rate) + 1, d) positions.
        """
        self._check_duration()
        return self.at(self.time[0] + np.arange(int(self.duration * rate + 1e-9) + 1) / rate)

    def _resampled(self, at: Array, time: Array | None = None) -> "Trajectory":
        """Resample the arm, the grippers and the objects `at` increasing times. `time` relabels the new samples."""
        from robofot.data.grippers import gripper_columns, resample_channels  # that module imports this one

        positions = self.at(at)
        if inline := gripper_columns(self.joints):
            positions[:, inline] = resample_channels(self.positions[:, inline], self.time, at)
        gripper = None if self.gripper is None else resample_channels(self.gripper, self.time, at)
        objects = resample_objects(self.objects, self.time, at)
        signals = {name: interpolate(at, self.time, values) for name, values in self._signals.items()}
        time = at if time is None else time
        return replace(self, time=time, positions=positions, gripper=gripper, objects=objects, _signals=signals)

    def _resampled_evenly(self, rate: float) -> "Trajectory":
        """The whole trajectory at `rate` Hz, starting at time 0."""
        self._check_duration()
        times = even_times(self.time, rate)
        return self._resampled(times, np.arange(len(times)) / rate)

    def _with_video_of(self, source: "Trajectory", phases: Array) -> "Trajectory":
        """Remember the pictures of the recording that this was mapped from, at these (T,) fractions of its duration."""
        if VIDEO_TIME not in source._signals:
            return self
        times = interpolate(phases, source.phase, source._signals[VIDEO_TIME])
        return replace(self, _signals={VIDEO_TIME: times}, _episode=source._episode)

    def __repr__(self) -> str:
        parts = [repr(self.name), f"{len(self.time)} samples", f"{self.duration:.3g} s", f"{len(self.joints)} joints"]
        if self.gripper is not None:
            parts.append("a gripper")
        if self.objects:
            parts.append("1 object" if len(self.objects) == 1 else f"{len(self.objects)} objects")
        if self.simulated:
            parts.append("simulated")
        return f"Trajectory({', '.join(parts)})"


def _as_unicode(name: str) -> str:
    """Python keeps the bytes of a file's name that are not UTF-8 as surrogates, which cannot be written as text."""
    return re.sub("[\ud800-\udfff]", lambda found: chr(ord(found[0]) % 256), name)  # as Latin-1


def numbered_joints(count: int) -> tuple[str, ...]:
    """The names given to joints that have none."""
    return tuple(f"joint_{index}" for index in range(count))


def interpolate(at: Array, time: Array, values: Array) -> Array:
    """Linear interpolation of (T, d) values, held constant past either end."""
    result = np.empty((*np.shape(at), values.shape[1]))
    for index, column in enumerate(values.T):
        result[..., index] = np.interp(at, time, column)
    return result


def resample_grid(values: Array, length: int) -> Array:
    """Linear resampling of evenly spaced (n, T, d) values to (n, length, d)."""
    if values.shape[1] == length:
        return values
    index = np.linspace(0, values.shape[1] - 1, length)
    left = np.minimum(index.astype(int), values.shape[1] - 2)
    weight = (index - left)[:, None]
    return values[:, left] * (1 - weight) + values[:, left + 1] * weight


def even_times(time: Array, rate: float) -> Array:
    """Where to sample a motion to play it at `rate` Hz. It is slowed by under one step, to end on a sample."""
    steps = int(np.ceil((time[-1] - time[0]) * rate - 1e-6))
    return np.linspace(time[0], time[-1], max(steps, 1) + 1)
