"""A recording of joint angles over time."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from robofot.data.layout import Layout, gripper_columns, retimed
from robofot.errors import DataError, notify

Array = NDArray[np.floating]


def numbered_joints(count: int) -> tuple[str, ...]:
    return tuple(f"joint_{index}" for index in range(count))


def interpolate(at: Array, time: Array, values: Array) -> Array:
    """Linear interpolation of (T, d) values, held constant past either end."""
    return np.stack([np.interp(at, time, column) for column in values.T], axis=-1)


def even_moments(time: Array, rate: float) -> Array:
    """Where to sample a motion to play it at `rate`. It is stretched by under one step, so that it ends on one."""
    return np.linspace(time[0], time[-1], max(int(np.ceil((time[-1] - time[0]) * rate - 1e-6)), 1) + 1)


@dataclass(frozen=True, eq=False, repr=False)
class Trajectory:
    """One recording: `time` (T,) in seconds, rising; `positions` (T, d) in radians; d joint names.

    `gripper` is (T, k) or None, in its own units, and `gripper_names` names its channels. A column of `positions`
    with a gripper's name is treated as a gripper too. `layout` tells how the recording's file was written.
    """

    name: str
    time: Array
    positions: Array
    joints: Sequence[str] = ()
    simulated: bool = False
    gripper: Array | None = None
    gripper_names: Sequence[str] = ()
    layout: Layout | None = None
    _gripper_samples: int = field(default=0, kw_only=True)  # tells a gripper that `dataclasses.replace` brought along

    def __post_init__(self) -> None:
        try:
            time = np.asarray(self.time, dtype=float)
            positions = np.asarray(self.positions, dtype=float)
        except (TypeError, ValueError) as error:
            raise DataError(f"Curve {self.name!r}: times and positions must be numbers ({error}).") from error
        if positions.ndim != 2 or time.shape != positions.shape[:1] or not positions.shape[1]:
            raise DataError(
                f"Curve {self.name!r}: expected time (T,) and positions (T, d), got {time.shape} and {positions.shape}."
            )
        joints = tuple(self.joints) or numbered_joints(positions.shape[1])
        object.__setattr__(self, "time", time)
        object.__setattr__(self, "positions", positions)
        object.__setattr__(self, "joints", joints)
        if problem := self._problem():
            raise DataError(f"Curve {self.name!r} {problem}")
        gripper = self._checked_gripper()
        count = 0 if gripper is None else gripper.shape[1]
        names = tuple(self.gripper_names)
        if len(names) != count and (not names or self._gripper_samples or not count):
            names = ("gripper",) if count == 1 else tuple(f"gripper_{index}" for index in range(count))
            names = tuple(f"{name}_state" if name in joints else name for name in names)
        if len(set(names) - set(joints)) != count or len(names) != count:
            raise DataError(
                f"Curve {self.name!r} has {count} gripper channel(s), which need names of their own: {names}."
            )
        object.__setattr__(self, "gripper", gripper)
        object.__setattr__(self, "gripper_names", names)
        object.__setattr__(self, "_gripper_samples", len(time) if count else 0)

    def _checked_gripper(self) -> Array | None:
        if self.gripper is None:
            return None
        try:
            gripper = np.asarray(self.gripper, dtype=float)
        except (TypeError, ValueError) as error:
            raise DataError(f"Curve {self.name!r}: its gripper must be numbers ({error}).") from error
        gripper = gripper[:, None] if gripper.ndim == 1 else gripper
        if gripper.ndim == 2 and len(self.time) != len(gripper) == self._gripper_samples:
            notify(f"Curve {self.name!r} was given other samples but its old gripper, which was therefore left behind.")
            return None
        if gripper.ndim != 2 or len(gripper) != len(self.time):
            raise DataError(f"Curve {self.name!r}: expected a gripper ({len(self.time)}, k), got {gripper.shape}.")
        if not np.isfinite(gripper).all():
            sample = np.isfinite(gripper).all(axis=1).argmin()
            raise DataError(f"Curve {self.name!r} has a NaN or infinite gripper at sample {sample}. Fill it.")
        return gripper if gripper.size else None

    def _problem(self) -> str | None:
        if len(set(self.joints)) != len(self.joints) or len(self.joints) != self.positions.shape[1]:
            return f"has {self.positions.shape[1]} columns, which need as many distinct names: {self.joints}."
        if len(self.time) < 2:
            return f"has {len(self.time)} sample(s); a curve needs at least 2. Leave it out."
        finite = np.isfinite(self.positions).all(axis=1) & np.isfinite(self.time)
        if not finite.all():
            return f"has a NaN or infinite value at sample {finite.argmin()}. Drop or fill that sample."
        rising = self.time[1:] > self.time[:-1]
        if not rising.all():
            return f"has a time that does not advance at sample {rising.argmin() + 1}. Drop that sample."
        return None

    @property
    def duration(self) -> float:
        return float(self.time[-1] - self.time[0])

    @property
    def phase(self) -> Array:
        """The sample times as fractions of the duration."""
        return (self.time - self.time[0]) / self.duration

    def at(self, times: Array) -> Array:
        """Positions at any times, by linear interpolation."""
        return interpolate(times, self.time, self.positions)

    def _sampled(self, at: Array, time: Array | None = None) -> "Trajectory":
        """This motion as it was `at` some rising times, grippers and all, under the new `time`."""
        positions, inline = self.at(at), gripper_columns(self.joints)
        if inline:
            positions[:, inline] = retimed(self.positions[:, inline], self.time, at)
        gripper = None if self.gripper is None else retimed(self.gripper, self.time, at)
        return replace(self, time=at if time is None else time, positions=positions, gripper=gripper)

    def _evenly(self, rate: float) -> "Trajectory":
        moments = even_moments(self.time, rate)
        return self._sampled(moments, np.arange(len(moments)) / rate)

    def stretched(self, length: int) -> Array:
        """Positions at `length` evenly spaced times from start to end."""
        return self.at(np.linspace(self.time[0], self.time[-1], length))

    def at_rate(self, rate: float) -> Array:
        """Positions `rate` times a second from the start."""
        return self.at(self.time[0] + np.arange(int(self.duration * rate + 1e-9) + 1) / rate)

    def __repr__(self) -> str:
        extras = ", a gripper" * (self.gripper is not None) + ", simulated" * self.simulated
        return (
            f"Trajectory({self.name!r}, {len(self.time)} samples, {self.duration:.3g} s, "
            f"{len(self.joints)} joints{extras})"
        )
