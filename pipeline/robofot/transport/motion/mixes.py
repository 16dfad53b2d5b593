"""What an untrusted push falls back on: the mix of the demonstrations that the source motion is transported to."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from robofot.curves.batch import resample_grid
from robofot.curves.trajectory import Array

READ_KNOTS = 50


def _principal(curves: Array) -> tuple[Array, Array, Array]:
    """Scores (n, r) of unit length, sizes (r,) and axes (r, features), without the directions of mere rounding."""
    coarse = resample_grid(curves, READ_KNOTS).reshape(len(curves), -1)
    scores, sizes, axes = np.linalg.svd(coarse - coarse.mean(axis=0), full_matrices=False)
    kept = sizes > max(1e-6 * sizes[0], 1e-12 * np.linalg.norm(coarse))
    return scores[:, kept], sizes[kept], axes[kept]


def _nearest_turn(overlap: Array) -> Array:
    # Where the overlap has no preference, the source's largest modes go to the target's.
    nudge = 1e-6 * (np.abs(overlap).max(initial=0) or 1) * np.eye(len(overlap), overlap.shape[1])
    left, _, right = np.linalg.svd(overlap + nudge, full_matrices=False)
    return left @ right


@dataclass(frozen=True, eq=False)
class Mixes:
    """A source motion's departure, times `reads`, gives an amount of each of the demonstrations' r modes."""

    demos: Array  # (m, T, dt)
    reads: Array  # (r, READ_KNOTS · ds)
    modes: Array  # (r, m)

    @classmethod
    def of(cls, source: Array, matrix: Array, demos: Array, rounds: int = 0) -> "Mixes":
        """The Gaussian transport of the source's pushes by `matrix`: it gives them the demonstrations' covariance.

        Each of the `rounds` then assigns motions to demonstrations, and turns the modes toward that assignment.
        """
        (scores, sizes, axes), (shown, spreads, directions) = _principal(source), _principal(demos)
        pushes = (sizes[:, None] * axes).reshape(-1, READ_KNOTS, source.shape[2]) @ matrix.T
        turn = _nearest_turn(pushes.reshape(len(sizes), directions.shape[1]) @ directions.T * spreads)
        seats = (shown * spreads**2)[np.arange(max(len(scores), len(shown))) % len(shown)]
        for _ in range(rounds):
            rows, taken = linear_sum_assignment(scores @ turn @ seats.T, maximize=True)
            turn = _nearest_turn(scores[rows].T @ seats[taken])
        return cls(demos, turn.T @ (axes / sizes[:, None]) * np.sqrt(len(scores)), shown.T / np.sqrt(len(demos)))

    def writes(self, values: Array) -> Array:
        """The modes (r, ...) of anything that each demonstration has, (m, ...)."""
        return np.tensordot(self.modes, values - values.mean(axis=0), axes=1)
