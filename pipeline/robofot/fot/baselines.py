"""The maps that FOT is compared with. Each gets the same coefficients, centred and scaled as FOT's are.

With basis="samples" and n_basis set to the curves' length, they see raw sample vectors, as in the paper.
"""

import warnings
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from robofot.data.batch import Batch, Curves, as_batch
from robofot.data.trajectory import Array, interpolate
from robofot.data.warps import KNOTS
from robofot.errors import DataError, check_number
from robofot.fot.base import CoefficientMap, check_memory, checked_phase, scatter
from robofot.fot.couplings import EntropicCoupler, ExactCoupler, cost_matrix
from robofot.fot.operator import Cloud, gaussian_map, nearest_rotation

_FIRST_ENTROPY, _WHITENING_FLOOR = 0.2, 0.01  # of the target's variance, and of the source's spread


def _uniform(points: Array) -> Array:
    return np.full(len(points), 1 / len(points))


class Rival(CoefficientMap):
    """`regularisation` is each method's main penalty, relative to the data's spread; None is its default."""

    default_regularisation = 0.0
    bytes_per_pair = 64

    def __init__(
        self,
        n_basis: int | Sequence[int] = 20,
        *,
        basis: str | Sequence[str] = "cosine",
        regularisation: float | None = None,
        detail: bool = True,
        max_iter: int = 30,
        memory_gb: float = 4.0,
        seed: int = 0,
    ) -> None:
        self.n_basis, self.basis, self.regularisation, self.detail = n_basis, basis, regularisation, detail
        self.max_iter, self.memory_gb, self.seed = max_iter, memory_gb, seed

    @abstractmethod
    def _learn(self, source: Array, target: Array, penalty: float) -> dict[str, Array]: ...

    def _apply(self, points: Array) -> Array:
        return points @ self._state["operator"].T

    def check_settings(self) -> None:
        super().check_settings()
        check_number("max_iter", self.max_iter, 1, whole=True)
        if self.regularisation is not None:
            check_number("regularisation", self.regularisation, 0, above=True)

    def fit(self, source: Curves | Batch, target: Curves | Batch) -> "Rival":
        self.check_settings()
        source, target = as_batch(source, "source"), as_batch(target, "target")
        check_memory(len(source), len(target), self.bytes_per_pair, self.memory_gb)
        a, b = self._encode_both(source, target)
        source, target = source.arm, target.arm
        if len(source.joints) != len(target.joints) or a.shape[1] != b.shape[1]:
            raise DataError(
                f"The {self.method} map stays within one space, but the source has {len(source.joints)} joints "
                f"({a.shape[1]} coefficients) and the target {len(target.joints)} ({b.shape[1]}). Use fot."
            )
        frame = {
            "source_mean": a.mean(axis=0),
            "target_mean": b.mean(axis=0),
            "units": np.array([scatter(a) or 1.0, scatter(b)]),
        }
        self._state = frame | self._learn(
            (a - frame["source_mean"]) / frame["units"][0],
            (b - frame["target_mean"]) / (frame["units"][1] or 1.0),
            self.regularisation or self.default_regularisation,
        )
        self._judge_spread(a, b)
        return self

    def _push(self, vectors: Array) -> Array:
        source_unit, target_unit = self._state["units"]
        moved = self._apply((vectors - self._state["source_mean"]) / source_unit)
        return moved * target_unit + self._state["target_mean"]


class NoMap(Rival):
    """The source as it is, under the target's joint names and with its gripper."""

    method = "none"
    bytes_per_pair = 0

    def _learn(self, source: Array, target: Array, penalty: float) -> dict[str, Array]:
        return {}

    def _push(self, vectors: Array) -> Array:
        return vectors

    def transform(self, source: Curves | Batch, times: Any = None) -> Any:
        self._require_fit()
        given, wanted = self._source_gripping, self._target_gripping
        batch = as_batch(source, "input").with_joints(given.joints, "input").columns(given.arm)
        phase = None if times is None else checked_phase(times)
        if batch.array is not None:
            if phase is None:
                phase = np.linspace(0, 1, batch.length if self._target.timed else self._target.length)
            grids = [interpolate(phase, np.linspace(0, 1, batch.length), curve) for curve in batch.array]
            return np.stack(list(map(wanted.positions, grids, wanted.channels_for(batch.array, [phase] * len(grids)))))
        phases = [curve.phase if phase is None else phase for curve in batch.trajectories]
        arms = [c if phase is None else c._sampled(c.time[0] + phase * c.duration) for c in batch.trajectories]
        return list(map(wanted.attach, arms, wanted.channels_for(batch.grid(KNOTS), phases)))


class MeanScale(Rival):
    """Matches the mean curve, and each joint's spread around it."""

    method = "mean-scale"
    bytes_per_pair = 0

    def _learn(self, source: Array, target: Array, penalty: float) -> dict[str, Array]:
        size = self._source.basis.size
        have, want = (np.sqrt(side.var(axis=0).reshape(-1, size).sum(axis=1)) for side in (source, target))
        return {"operator": np.diag(np.repeat(want / np.where(have > 1e-9, have, np.inf), size))}


class GPOT(Rival):
    """The optimal map between Gaussian processes (Mallasto and Feragen, 2017).

    It equals POT's Bures-Wasserstein map at full rank, and needs no ridge where curves are fewer than
    coefficients.
    """

    method = "gpot"
    bytes_per_pair = 0

    def _learn(self, source: Array, target: Array, penalty: float) -> dict[str, Array]:
        have, want = (Cloud.of(side, _uniform(side)) for side in (source, target))
        return {"operator": gaussian_map(have, want, np.eye(source.shape[1]))}


class LinearDSOT(Rival):
    """A linear map learnt with the coupling (Perrot, Courty, Flamary and Habrard, 2016), by POT."""

    method = "dsot"
    default_regularisation = 1e-3

    def _learn(self, source: Array, target: Array, penalty: float) -> dict[str, Array]:
        from ot.mapping import joint_OT_mapping_linear

        _, mapping = joint_OT_mapping_linear(source, target, eta=penalty, bias=True, numItermax=self.max_iter)
        return {"operator": mapping[:-1].T, "bias": mapping[-1]}

    def _apply(self, points: Array) -> Array:
        return super()._apply(points) + self._state["bias"]


class KernelDSOT(Rival):
    """The same authors' Gaussian-kernel map, as wide as the source's spread, by POT."""

    method = "dsot-kernel"
    default_regularisation = 1e-3

    def _learn(self, source: Array, target: Array, penalty: float) -> dict[str, Array]:
        from ot.mapping import joint_OT_mapping_kernel

        check_memory(len(source), len(source), 48, self.memory_gb)
        # Both sides are centred, which takes the place of a bias.
        _, mapping = joint_OT_mapping_kernel(source, target, eta=penalty, sigma=1, numItermax=self.max_iter)
        return {"anchors": source, "weights": mapping}

    def _apply(self, points: Array) -> Array:
        return np.exp(-cost_matrix(points, self._state["anchors"]) / 2) @ self._state["weights"]


class LSOT(Rival):
    """A stochastic dual coupling (by POT), then a network on its barycentres (Seguy and others, 2018)."""

    method = "lsot"
    default_regularisation = 0.03

    def _learn(self, source: Array, target: Array, penalty: float) -> dict[str, Array]:
        from ot.stochastic import solve_semi_dual_entropic
        from sklearn.neural_network import MLPRegressor

        cost = cost_matrix(source, target)
        cost -= cost.min(axis=1, keepdims=True)
        # POT draws from NumPy's global generator, which is lent a seed and handed back as it was.
        state = np.random.get_state()
        np.random.seed(self.seed)
        try:
            coupling = solve_semi_dual_entropic(
                _uniform(source), _uniform(target), np.minimum(cost, 500 * penalty), penalty, "SAG", 20_000
            )
        finally:
            np.random.set_state(state)
        barycentres = coupling @ target / coupling.sum(axis=1, keepdims=True)
        network = MLPRegressor(
            hidden_layer_sizes=(128, 128), max_iter=20 * self.max_iter, tol=1e-7, random_state=self.seed
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            network.fit(source, barycentres if target.shape[1] > 1 else barycentres[:, 0])
        layers = zip(network.coefs_, network.intercepts_, strict=True)
        return {f"layer{index}": np.vstack(layer) for index, layer in enumerate(layers)}

    def _apply(self, points: Array) -> Array:
        for index in range(3):
            layer = self._state[f"layer{index}"]
            points = (np.maximum(points, 0) if index else points) @ layer[:-1] + layer[-1]
        return points


class Procrustes(Rival):
    """Wasserstein-Procrustes: an orthogonal map alternating with exact couplings (Grave and others, 2019)."""

    method = "procrustes"

    def _learn(self, source: Array, target: Array, penalty: float) -> dict[str, Array]:
        coupler = ExactCoupler(target, _uniform(source), _uniform(target))
        operator: Array = np.eye(source.shape[1])
        previous = np.inf
        for _ in range(self.max_iter):
            coupling, cost = coupler(source @ operator.T)
            if abs(previous - cost) < 1e-9:
                break
            cross = target.T @ coupling.T @ source
            operator, previous = nearest_rotation(cross + 1e-9 * np.eye(len(cross))), cost  # unseen directions stay put
        return {"operator": operator}


class InvariantOT(Rival):
    """Invariance to a Frobenius ball of linear maps (Alvarez-Melis, Jegelka and Jaakkola, 2019).

    Their closed form for the map holds only for a whitened source, and their coupling's entropy is annealed, here
    down to `regularisation`. The ball's radius is the one that gives the pushed curves the target's spread.
    """

    method = "invariant"
    default_regularisation = 0.01

    def _learn(self, source: Array, target: Array, penalty: float) -> dict[str, Array]:
        weights = _uniform(source), _uniform(target)
        cloud = Cloud.of(source, weights[0])
        # Without a floor, directions that the source hardly has would be blown up in unseen curves.
        whitening = cloud.axes / np.hypot(cloud.deviations, _WHITENING_FLOOR)
        white, pushed, operator = source @ whitening, source, np.zeros((target.shape[1], whitening.shape[1]))
        for epsilon in np.geomspace(max(_FIRST_ENTROPY, penalty), penalty, self.max_iter):
            cross = target.T @ EntropicCoupler(target, *weights, epsilon)(pushed)[0].T @ white
            operator = cross / (scatter(white @ cross.T) or 1.0)
            pushed = white @ operator.T
        return {"operator": operator @ whitening.T}
