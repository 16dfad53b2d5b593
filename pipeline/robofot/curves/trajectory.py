"""A recording of joint angles over time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from robofot.errors import DataError

Array = NDArray[np.floating]


def numbered_joints(count: int) -> tuple[str, ...]:
    return tuple(f"joint_{index}" for index in range(count))


def interpolate(at: Array, time: Array, values: Array) -> Array:
    """Linear interpolation of (T, d) values, held constant past either end."""
    return np.stack([np.interp(at, time, column) for column in values.T], axis=-1)


@dataclass(frozen=True, eq=False, repr=False)
class Trajectory:
    """One recording: `time` (T,) in seconds, rising; `positions` (T, d) in radians; d joint names."""

    name: str
    time: Array
    positions: Array
    joints: Sequence[str] = ()
    simulated: bool = False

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

    def _problem(self) -> str | None:
        if len(set(self.joints)) != len(self.joints) or len(self.joints) != self.positions.shape[1]:
            return f"has {self.positions.shape[1]} columns, which need as many distinct names: {self.joints}."
        if len(self.time) < 2:
            return f"has {len(self.time)} sample(s); a curve needs at least 2. Leave it out."
        finite = np.isfinite(self.positions).all(axis=1) & np.isfinite(self.time)
        if not finite.all():
            return f"has a NaN or infinite value at sample {finite.argmin()}. Drop or fill that sample."
        rising = np.diff(self.time) > 0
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

    def stretched(self, length: int) -> Array:
        """Positions at `length` evenly spaced times from start to end."""
        return self.at(np.linspace(self.time[0], self.time[-1], length))

    def at_rate(self, rate: float) -> Array:
        """Positions `rate` times a second from the start."""
        return self.at(self.time[0] + np.arange(int(self.duration * rate + 1e-9) + 1) / rate)

    def __repr__(self) -> str:
        return (
            f"Trajectory({self.name!r}, {len(self.time)} samples, {self.duration:.3g} s, "
            f"{len(self.joints)} joints{', simulated' if self.simulated else ''})"
        )
