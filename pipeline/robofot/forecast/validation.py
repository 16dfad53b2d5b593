"""What left-out demonstrations tell: how long to train, and how wide intervals must be."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from robofot.data.trajectory import Array
from robofot.forecast.networks import Network
from robofot.forecast.neural_processes import COVERAGE, REACH, NeuralProcess

Outcome = TypeVar("Outcome")
_SHARES = (1 / 8, 1 / 4, 1 / 2, 1)  # of the steps
_MOST_WINDOWS = 1000


@dataclass(frozen=True, eq=False)
class Rehearsal:
    """A network, and windows (n, span, d) of demonstrations that it has not seen."""

    network: Network
    windows: Array

    def _pasts_and_futures(self) -> tuple[Tensor, Tensor]:
        scaling = self.network.scaling
        values = torch.as_tensor(self.windows[:: -(-len(self.windows) // _MOST_WINDOWS)].copy()).to(scaling.unit)
        return values[:, : scaling.past], values[:, scaling.past :]

    @torch.no_grad()
    def error(self) -> float:
        """Squared, and summed over the windows."""
        past, future = self._pasts_and_futures()
        return float((self.network(past) - future).square().mean()) * len(self.windows)

    @torch.no_grad()
    def misses(self, unit: Tensor) -> Array:
        """A neural process's errors and its own deviations, both in `unit`s: (2, values)."""
        assert isinstance(self.network, NeuralProcess)
        past, future = self._pasts_and_futures()
        mean, deviation = self.network.own_distribution(past)
        return (torch.stack([(mean - future).abs(), deviation]) / unit).flatten(1).cpu().numpy()


def best_length(
    rehearse: Callable[[int], tuple[float, Outcome]], most: int, stopping: bool, margin: float = 0
) -> tuple[int, Outcome]:
    """Double the steps for as long as that takes more than a `margin` off the left-out error, which `rehearse` gives
    beside its outcome."""
    best, *longer = dict.fromkeys(max(round(share * most), 1) for share in (_SHARES if stopping else [1]))
    least, outcome = rehearse(best)
    for steps in longer:
        error, other = rehearse(steps)
        if error >= (1 - margin) * least:
            break
        least, best, outcome = error, steps, other
    return best, outcome


def calibrate(process: NeuralProcess, rehearsals: Sequence[Rehearsal], seen_share: float = 1.0) -> None:
    """Correct the deviations so that the 90% intervals would have held in the rehearsals.

    Too narrow ones get a variance added. Scaling them would not do: they are narrowest where the process is most
    wrongly sure, so the factor would swing with every demonstration. A rehearsal that saw only `seen_share` of the
    demonstrations misses more often than the process will, by about the inverse root of that share.
    """
    misses, deviations = np.hstack([rehearsal.misses(process.scaling.unit) for rehearsal in rehearsals])
    level = 1 - (1 - COVERAGE) / np.sqrt(seen_share)
    process.doubt.fill_(max(float(np.quantile((misses / REACH) ** 2 - deviations**2, level)), 0))
    process.shrinkage.fill_(float(np.clip(np.quantile(misses / REACH / deviations, COVERAGE), 1e-3, 1)))
