"""What an untrusted push falls back on: the mix of the demonstrations that the source motion is transported to.

The fitted operator, which acts on shapes: curves with their timing taken out.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from robofot.data.batch import resample_grid
from robofot.data.trajectory import Array
from robofot.data.warps import sample_smoothly
from robofot.fot.operator import Affine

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


@dataclass(frozen=True, eq=False)
class ShapeOperator:
    """y(s) = centre(s) + matrix(s)·(x(s) − origin(s)) + Σ_r ⟨reads_r, x − origin⟩·writes_r(s).

    The matrix acts sample by sample. The sum reads the whole motion, and adds the demonstrations' own departures.
    """

    origin: Array  # (T, ds)
    centre: Array  # (T, dt)
    matrix: Array  # (T, dt, ds)
    reads: Array  # (r, 1 or dt, READ_KNOTS · ds)
    writes: Array  # (r, T, dt)

    @classmethod
    def trusted(cls, affine: Affine, source: Array, mixes: Mixes, trust: Array) -> "ShapeOperator":
        """`affine` as far as `trust` (T, dt) goes, and for the rest the `mixes` of the demonstrations."""
        origin = source.mean(axis=0)
        whole = replace(cls.plain(affine.operator, len(origin)), origin=origin, centre=affine(origin))
        return whole.faded(source, mixes, trust)

    def faded(self, source: Array, mixes: Mixes, trust: Array) -> "ShapeOperator":
        """This as far as `trust` (T, dt) goes, and for the rest the `mixes`, which were fitted to `source`."""
        rest = replace(
            self,
            centre=mixes.demos.mean(axis=0),
            matrix=0 * self.matrix,
            reads=mixes.reads[:, None].repeat(self.reads.shape[1], axis=1),
            writes=mixes.writes(mixes.demos),
        )
        drift = rest(source.mean(axis=0)[None])[0] - rest.centre  # where the origin is not the source's mean
        return replace(
            self,
            centre=trust * self.centre + (1 - trust) * (rest.centre - drift),
            matrix=trust[..., None] * self.matrix,
            reads=np.concatenate([self.reads, rest.reads]),
            writes=np.concatenate([trust * self.writes, (1 - trust) * rest.writes]),
        )

    @classmethod
    def plain(cls, matrix: Array, length: int) -> "ShapeOperator":
        outputs, inputs = matrix.shape
        nothing = np.zeros((0, 1, READ_KNOTS * inputs)), np.zeros((0, length, outputs))
        return cls(np.zeros((length, inputs)), np.zeros((length, outputs)), np.tile(matrix, (length, 1, 1)), *nothing)

    def effective_matrix(self, shapes: Array) -> Array:
        """The one (dt, ds) matrix that comes nearest to what this does to the departures of `shapes`."""
        given, made = ((side - side.mean(axis=0)).reshape(-1, side.shape[2]) for side in (shapes, self(shapes)))
        return np.linalg.lstsq(given, made, rcond=1e-2)[0].T

    def amounts(self, shapes: Array) -> Array:
        """How much of each of `writes` the (n, T, ds) shapes get: (n, r, 1 or dt)."""
        departures = resample_grid(shapes - self.origin, READ_KNOTS).reshape(len(shapes), -1)
        return np.tensordot(departures, self.reads, axes=(1, 2))

    def at(self, phase: Array, values: Array, amounts: Array) -> Array:
        """One motion (L, dt), from the source's `values` (L, ds) at these phases of its shape."""

        def sampled(field: Array) -> Array:
            flat = sample_smoothly(field.reshape(1, len(field), -1), phase[None])[0]
            return flat.reshape(len(phase), *field.shape[1:])

        centre = self.centre + (amounts[:, None] * self.writes).sum(axis=0)
        return sampled(centre) + np.einsum("lts,ls->lt", sampled(self.matrix), values - sampled(self.origin))

    def __call__(self, shapes: Array) -> Array:
        amounts = np.broadcast_to(self.amounts(shapes), (len(shapes), len(self.writes), self.centre.shape[1]))
        local = np.einsum("lts,nls->nlt", self.matrix, shapes - self.origin, optimize=True)
        return self.centre + local + np.einsum("nrt,rlt->nlt", amounts, self.writes, optimize=True)
