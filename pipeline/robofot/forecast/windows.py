"""From recordings to evenly sampled series, and from series to windows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from robofot.curves.batch import Batch
from robofot.curves.trajectory import Array
from robofot.errors import DataError

Series = Sequence[Array]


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
        return Batch(trajectories=tuple(replace(c, time=np.arange(len(x)) / rate, positions=x) for c, x in pairs))

    def following(self, target: Batch) -> "Clock":
        """The clock that samples other curves as this one samples `target`."""
        if self.length or (self.rate and target.timed):
            return self
        lengths = {len(series) for series in self.series(target)}
        even = len(lengths) == 1 and (len(target) > 1 or not target.timed)
        return Clock(length=lengths.pop()) if even else Clock(rate=target.rate)


def long_enough(series: Series, span: int, role: str) -> list[Array]:
    """The series that hold a window; the caller reports those that do not."""
    kept = [values for values in series if len(values) >= span]
    if not kept:
        raise DataError(
            f"No {role} curve has the {span} samples that one window needs (the longest has "
            f"{max(map(len, series))}). Lower past or future, or raise the clock's rate or length."
        )
    return kept


def all_windows(series: Series, span: int, most: int | None = None) -> Array:
    """Every run of `span` samples, (n, span, d), or about `most` of them, evenly spread."""
    views = [sliding_window_view(values, span, axis=0) for values in series if len(values) >= span]
    stride = 1 if most is None else -(-sum(map(len, views)) // most)
    return np.concatenate([view[index % stride :: stride] for index, view in enumerate(views)]).transpose(0, 2, 1)
