"""The even grid on which a predictor sees recordings."""

from dataclasses import dataclass, replace

import numpy as np

from robofot.curves.batch import Batch
from robofot.curves.trajectory import Array, Trajectory


@dataclass(frozen=True)
class Clock:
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

    def following(self, target: Batch) -> "Clock":
        """The clock that samples other curves as this one samples `target`."""
        if self.length or (self.rate and target.timed):
            return self
        lengths = {len(series) for series in self.series(target)}
        even = len(lengths) == 1 and (len(target) > 1 or not target.timed)
        return Clock(length=lengths.pop()) if even else Clock(rate=target.rate)
