"""The maps that FOT is compared with. Each gets the same coefficients as FOT, centred and scaled in the same way."""

import warnings
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from robofot.data.batch import Batch, Curves
from robofot.data.screening import screened
from robofot.data.trajectory import Array, interpolate
from robofot.data.warps import KNOTS
from robofot.errors import DataError, check_number
from robofot.fot.base import DENSE_BYTES_PER_PAIR, CoefficientMap, check_memory, checked_phase, rms_spread
from robofot.fot.couplings import EntropicCoupler, ExactCoupler, cost_matrix
from robofot.fot.operator import Gaussian, gaussian_map, nearest_orthogonal

_KERNEL_BYTES_PER_PAIR = 48  # dsot-kernel's peak memory for each pair of source curves
_LSOT_DUAL_STEPS = 20_000
_LSOT_MAX_COST = 500  # in units of the entropy weight, so that exp(−cost) cannot underflow
_LSOT_HIDDEN_LAYERS = (128, 128)
_LSOT_EPOCHS_PER_ITERATION = 20
_INVARIANT_FIRST_EPSILON = 0.2  # of the target's variance; annealing starts here
_INVARIANT_WHITENING_FLOOR = 0.01  # of the source's spread; whitening would blow up directions that it hardly has


class Baseline(CoefficientMap):
    """A baseline map, as `make_map` returns it. The source and the target need as many joints and coefficients.

    Args:
        n_basis: The number of basis functions per joint.
        basis: As in `FOT`. With "samples" and `n_basis` set to the curves' length, the method sees raw sample
            vectors, as in the paper.
        regularisation: The weight of the method's main penalty, relative to the data's spread. None is its default.
        detail: Whether to add back the fine detail that the basis misses.
        max_iter: The maximum number of iterations, for iterative methods.
        memory_gb: Refuse problems whose coupling needs more gigabytes.
        seed: Seeds the stochastic methods.

    Attributes:
        spread_ratio_: The spread of the mapped source divided by that of the target.
    """

    default_regularisation = 0.0  # 0 for a method that has no penalty
    bytes_per_pair = DENSE_BYTES_PER_PAIR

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

    def check_settings(self) -> None:
        """Validate the settings without fitting.

        Raises:
            SettingError: If `fit` would refuse a setting.
        """
        super().check_settings()
        check_number("max_iter", self.max_iter, 1, whole=True)
        if self.regularisation is not None:
            check_number("regularisation", self.regularisation, 0, above=True)

    def fit(self, source: Curves | Batch, target: Curves | Batch) -> "Baseline":
        """Fit the map.

        Args:
            source: n trajectories, or an array (n, T, d).
            target: m trajectories, or an array (m, T′, d), with as many arm joints as the source.

        Returns:
            This map, fitted.

        Raises:
            DataError: If the trajectories are invalid, or the sides differ in joints or coefficients.
            SettingError: If a setting is invalid, or the coupling needs more than `memory_gb`.
        """
        self.check_settings()
        source, target = screened(source, "source"), screened(target, "target")
        check_memory(len(source), len(target), self.bytes_per_pair, self.memory_gb)
        a, b = self._fit_bases(source, target)
        source_joints, target_joints = len(self._source.joints), len(self._target.joints)
        if source_joints != target_joints or a.shape[1] != b.shape[1]:
            raise DataError(
                f"The {self.method} map needs both sides to have the same size, but the source has {source_joints} "
                f"joints ({a.shape[1]} coefficients) and the target {target_joints} ({b.shape[1]}). Use fot."
            )
        source_mean, source_unit = a.mean(axis=0), rms_spread(a) or 1.0
        target_mean, target_unit = b.mean(axis=0), rms_spread(b)
        learnt = self._learn(
            (a - source_mean) / source_unit,
            (b - target_mean) / (target_unit or 1.0),
            self.regularisation or self.default_regularisation,
        )
        units = np.array([source_unit, target_unit])
        self._state = {"source_mean": source_mean, "target_mean": target_mean, "units": units} | learnt
        self._measure_spread(a, b)
        return self

    @abstractmethod
    def _learn(self, source: Array, target: Array, penalty: float) -> dict[str, Array]:
        """The arrays that `_apply` needs, from standardised coefficients."""

    def _apply(self, points: Array) -> Array:
        return points @ self._state["operator"].T

    def _map_vectors(self, vectors: Array) -> Array:
        source_unit, target_unit = self._state["units"]
        mapped = self._apply((vectors - self._state["source_mean"]) / source_unit)
        return mapped * target_unit + self._state["target_mean"]


class NoMap(Baseline):
    """The source's arm motion and timestamps unchanged, with the target's joint names and gripper."""

    method = "none"
    bytes_per_pair = 0

    def _learn(self, source: Array, target: Array, penalty: float) -> dict[str, Array]:
        return {}

    def _map_vectors(self, vectors: Array) -> Array:
        return vectors

    def _transform(self, source: Curves | Batch, times: Any) -> Any:
        grippers = self._target_grippers
        batch = self._source_batch(source).columns(self._source_grippers.arm)
        phase = None if times is None else checked_phase(times)
        if batch.array is not None:
            if phase is None:
                phase = np.linspace(0, 1, batch.length if self._target.timed else self._target.length)
            grids = [interpolate(phase, np.linspace(0, 1, batch.length), curve) for curve in batch.array]
            channels = grippers.channels_for(batch.array, [phase] * len(grids))
            return np.stack(list(map(grippers.positions, grids, channels)))
        arms = list(batch.trajectories)
        phases = [arm.phase if phase is None else phase for arm in arms]
        if phase is not None:
            arms = [arm._resampled(arm.time[0] + phase * arm.duration) for arm in arms]
        return list(map(grippers.attach, arms, grippers.channels_for(batch.grid(KNOTS), phases)))


class MeanScale(Baseline):
    """Matches the mean curve, and each joint's spread around it."""

    method = "mean-scale"
    bytes_per_pair = 0

    def _learn(self, source: Array, target: Array, penalty: float) -> dict[str, Array]:
        size = self._source.basis.size
        source_spread = np.sqrt(source.var(axis=0).reshape(-1, size).sum(axis=1))
        target_spread = np.sqrt(target.var(axis=0).reshape(-1, size).sum(axis=1))
        gains = target_spread / np.where(source_spread > 1e-9, source_spread, np.inf)
        return {"operator": np.diag(np.repeat(gains, size))}


class GPOT(Baseline):
    """The optimal transport map between Gaussian processes (Mallasto and Feragen, 2017).

    It equals POT's Bures-Wasserstein map at full rank, and needs no ridge with fewer curves than coefficients.
    """

    method = "gpot"
    bytes_per_pair = 0

    def _learn(self, source: Array, target: Array, penalty: float) -> dict[str, Array]:
        gaussians = Gaussian.of(source, _uniform(source)), Gaussian.of(target, _uniform(target))
        return {"operator": gaussian_map(*gaussians, np.eye(source.shape[1]))}


class LinearDSOT(Baseline):
    """A linear map learnt jointly with the coupling (Perrot, Courty, Flamary and Habrard, 2016), by POT."""

    method = "dsot"
    default_regularisation = 1e-3

    def _learn(self, source: Array, target: Array, penalty: float) -> dict[str, Array]:
        from ot.mapping import joint_OT_mapping_linear

        _, mapping = joint_OT_mapping_linear(source, target, eta=penalty, bias=True, numItermax=self.max_iter)
        return {"operator": mapping[:-1].T, "bias": mapping[-1]}

    def _apply(self, points: Array) -> Array:
        return super()._apply(points) + self._state["bias"]


class KernelDSOT(Baseline):
    """The Gaussian-kernel map of Perrot and others (2016), by POT. Its bandwidth is the source's spread."""

    method = "dsot-kernel"
    default_regularisation = 1e-3

    def _learn(self, source: Array, target: Array, penalty: float) -> dict[str, Array]:
        from ot.mapping import joint_OT_mapping_kernel

        check_memory(len(source), len(source), _KERNEL_BYTES_PER_PAIR, self.memory_gb)
        # Both sides are centred, so no bias is needed.
        _, mapping = joint_OT_mapping_kernel(source, target, eta=penalty, sigma=1, numItermax=self.max_iter)
        return {"anchors": source, "weights": mapping}

    def _apply(self, points: Array) -> Array:
        return np.exp(-cost_matrix(points, self._state["anchors"]) / 2) @ self._state["weights"]


class LSOT(Baseline):
    """A stochastic dual coupling (by POT), then a network fitted to its barycentres (Seguy and others, 2018)."""

    method = "lsot"
    default_regularisation = 0.03

    def _learn(self, source: Array, target: Array, penalty: float) -> dict[str, Array]:
        from ot.stochastic import solve_semi_dual_entropic
        from sklearn.neural_network import MLPRegressor

        cost = cost_matrix(source, target)
        cost = np.minimum(cost - cost.min(axis=1, keepdims=True), _LSOT_MAX_COST * penalty)
        # POT draws from NumPy's global generator, so seed that and restore it afterwards.
        state = np.random.get_state()
        np.random.seed(self.seed)
        try:
            a, b = _uniform(source), _uniform(target)
            coupling = solve_semi_dual_entropic(a, b, cost, penalty, "SAG", _LSOT_DUAL_STEPS)
        finally:
            np.random.set_state(state)
        barycentres = coupling @ target / coupling.sum(axis=1, keepdims=True)
        epochs = _LSOT_EPOCHS_PER_ITERATION * self.max_iter
        network = MLPRegressor(
            hidden_layer_sizes=_LSOT_HIDDEN_LAYERS, max_iter=epochs, tol=1e-7, random_state=self.seed
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            network.fit(source, barycentres if target.shape[1] > 1 else barycentres[:, 0])
        layers = zip(network.coefs_, network.intercepts_, strict=True)
        return {f"layer{index}": np.vstack(layer) for index, layer in enumerate(layers)}

    def _apply(self, points: Array) -> Array:
        for index in range(len(_LSOT_HIDDEN_LAYERS) + 1):
            if index:
                points = np.maximum(points, 0)
            layer = self._state[f"layer{index}"]  # the weights, with the bias as the last row
            points = points @ layer[:-1] + layer[-1]
        return points


class Procrustes(Baseline):
    """Wasserstein-Procrustes: an orthogonal map alternating with exact couplings (Grave and others, 2019)."""

    method = "procrustes"

    def _learn(self, source: Array, target: Array, penalty: float) -> dict[str, Array]:
        coupler = ExactCoupler(target, _uniform(source), _uniform(target))
        operator: Array = np.eye(source.shape[1])
        previous_cost = np.inf
        for _ in range(self.max_iter):
            coupling, cost = coupler(source @ operator.T)
            if abs(previous_cost - cost) < 1e-9:
                break
            cross = target.T @ coupling.T @ source
            operator = nearest_orthogonal(cross + 1e-9 * np.eye(len(cross)))  # the identity on unseen directions
            previous_cost = cost
        return {"operator": operator}


class InvariantOT(Baseline):
    """Transport that is invariant to a Frobenius ball of linear maps (Alvarez-Melis, Jegelka and Jaakkola, 2019).

    Their closed form for the map holds only for a whitened source. The entropy weight is annealed down to
    `regularisation`. The ball's radius is the one that gives the mapped curves the target's spread.
    """

    method = "invariant"
    default_regularisation = 0.01

    def _learn(self, source: Array, target: Array, penalty: float) -> dict[str, Array]:
        a, b = _uniform(source), _uniform(target)
        gaussian = Gaussian.of(source, a)
        whitening = gaussian.axes / np.hypot(gaussian.deviations, _INVARIANT_WHITENING_FLOOR)
        whitened, mapped = source @ whitening, source
        for epsilon in np.geomspace(max(_INVARIANT_FIRST_EPSILON, penalty), penalty, self.max_iter):
            coupling, _ = EntropicCoupler(target, a, b, epsilon)(mapped)
            cross = target.T @ coupling.T @ whitened
            operator = cross / (rms_spread(whitened @ cross.T) or 1.0)
            mapped = whitened @ operator.T
        return {"operator": operator @ whitening.T}


def _uniform(points: Array) -> Array:
    return np.full(len(points), 1 / len(points))


BASELINES = (NoMap, MeanScale, GPOT, LinearDSOT, KernelDSOT, LSOT, Procrustes, InvariantOT)
