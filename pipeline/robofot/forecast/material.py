"""What a predictor learns from: the target's demonstrations, and the curves that it is handed."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeVar

import numpy as np

from robofot._hashing import digest
from robofot.data.batch import Batch, Resampler
from robofot.data.trajectory import Array
from robofot.forecast.baselines import Series, all_windows
from robofot.generate.folds import Feed, Pushes, Request, Supply

Fold = tuple[int, ...]  # the demonstrations that are left out
Made = TypeVar("Made")
_MOST_WINDOWS = 5000


@dataclass(frozen=True, eq=False)
class Material:
    """Every one of `target`'s curves holds a window. Those with equal `groups` are left out together."""

    target: Batch
    groups: np.ndarray
    supply: Supply
    clock: Resampler
    past: int
    future: int
    seed: int
    with_grippers: tuple[str, ...] = ()  # the target's joints before its grippers were taken out

    @property
    def span(self) -> int:
        return self.past + self.future

    @property
    def repetitive(self) -> bool:
        """Whether it shows the same few demonstrations over and over, until a network knows them by heart."""
        return self.supply.transfer in ("target", "pooled", "fot") and not self.supply.alone

    @cached_property
    def _series(self) -> Series:
        return self.clock.series(self.target)

    def folds(self, most: int) -> list[Fold]:
        """Each group is in one fold; none where there is only one group."""
        groups = np.unique(self.groups, return_inverse=True)[1]
        count = min(most, groups.max() + 1)
        return [tuple(np.flatnonzero(groups % count == fold).tolist()) for fold in range(count) if count > 1]

    def own(self, left_out: Fold = ()) -> Series:
        return [series for index, series in enumerate(self._series) if index not in left_out]

    def own_windows(self, left_out: Fold = ()) -> Array:
        return all_windows(self.own(left_out), self.span, _MOST_WINDOWS)

    def left_out_windows(self, left_out: Fold) -> Array:
        return all_windows([self._series[index] for index in left_out], self.span, _MOST_WINDOWS)

    @cached_property
    def _content(self) -> str:
        return digest(
            *self._series, self.target.durations, list(map(str, self.groups)), repr(self.clock), self.past, self.future
        )

    def shared(self, name: Hashable, make: Callable[[], Made]) -> Made:
        """What `make` gives, unless a fit to the same demonstrations has left it in the supply under this name."""
        if (key := (self._content, name)) not in self.supply.shared:
            self.supply.shared[key] = make()
        return self.supply.shared[key]

    def handed(self, feed: Feed, left_out: Fold = (), count: int | None = None, loose: bool = False) -> Series:
        clock = self.clock.following(self.target)
        make = partial(feed, Request(self.target, clock, self.seed, left_out, count, loose, self.with_grippers))
        source = next((name for name, it in self.supply.feeds.items() if it is feed), None)
        if isinstance(feed, Pushes):  # what it makes depends on neither the seed nor the count
            return self.shared((source, self.supply.alone, left_out), make)
        return make() if count else self.shared((source, self.supply.transfer, left_out, self.seed), make)

    def reseeded(self, seed: int) -> "Material":
        return replace(self, seed=seed)
