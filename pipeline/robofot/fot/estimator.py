"""`robofot.FOT`: functional optimal transport as a scikit-learn estimator."""

from collections.abc import Sequence
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np

from robofot.data.batch import Batch, Curves, as_batch
from robofot.data.screening import screened
from robofot.data.trajectory import Array
from robofot.errors import DataError, SettingError, check_choice, check_number, notify
from robofot.fot.base import DENSE_BYTES_PER_PAIR, CoefficientMap, check_memory, rms_spread
from robofot.fot.couplings import (
    SINGLE_PRECISION_ENTRIES,
    Coupler,
    EntropicCoupler,
    EntropicPowerCoupler,
    ExactCoupler,
    LagrangianCoupler,
    PowerCoupler,
)
from robofot.fot.operator import (
    INITS,
    PRIORS,
    Affine,
    Gaussian,
    GradientStep,
    Moments,
    OperatorStep,
    identity_operator,
    initial_operators,
    prior_operator,
)
from robofot.fot.solver import Convergence, solve

_COUPLINGS = ("entropic", "exact", "power", "entropic-power")
_MIN_EPSILON = 1e-4  # of the target's variance; below this, Sinkhorn's iteration is too slow
_SINGLE_PRECISION_BYTES_PER_PAIR = 8
_SINKHORN_BUDGET = 2e8  # iterations times entries of the coupling, within these bounds on the iterations:
_SINKHORN_ITERATIONS = (60, 500)
_MIN_TOLERANCE = 1e-9  # of the entropic solver, which `tol=0` would otherwise never let stop
_MIN_MATCHED_MASS = 1e-6  # an unbalanced coupling with less has matched nothing
_MAX_ROUND_TRIP_SAMPLES = 400


class FOT(CoefficientMap):
    """Functional optimal transport (Zhu and others): a linear map between two unpaired sets of curves.

    With basis coefficients a_l (K₁,) of n source curves and b_k (K₂,) of m target curves, it minimises

        Σ π_lk ‖Λ a_l + c − b_k‖² + η ‖Λ − Λ₀‖² + Ω(π)

    over the operator Λ, the intercept c and the coupling π. K is the number of arm joints times `n_basis`, and
    coefficients are ordered joint by joint.

    Args:
        n_basis: The number of basis functions per joint; one number, or (source, target).
        basis: "cosine", "bspline", "gaussian", "hermite", "fpca" or "samples"; one name, or (source, target).
        coupling: The penalty Ω: "entropic" for ε KL(π ‖ product of its marginals), "power" for γ Σ π^p,
            "entropic-power" for their sum, or "exact" for none.
        epsilon: ε. Larger values shrink the mapped curves toward their mean.
        gamma: γ. A negative value concentrates the coupling, and a positive one spreads it.
        power: p, at least 1.
        eta: η, the weight of the prior.
        prior: Λ₀: "zero", "identity", "moments" (the Gaussian transport map), or a matrix (K₂, K₁).
        operator: "full", or "diagonal" to scale each coefficient separately.
        intercept: Whether to fit c.
        unbalanced: The weight of KL penalties that replace the marginal constraints. Near 1, curves much farther
            than the target's spread from any partner stay unmatched. Only for `coupling="entropic"`.
        scale: Whether to divide each side by its spread, so that ε, γ and η do not depend on units.
        detail: Whether to add back the fine detail that the basis misses, which prevents ringing.
        init: The initial operator: "moments" (the Gaussian transport map), "axes" (matched principal axes),
            "auto" (the better of those two), "identity" or "random".
        restarts: The number of further, random initial operators. With any, each is run to convergence.
        solver: "closed-form", or "gradient" for the paper's gradient descent on Λ.
        learning_rate: The step size of the gradient solver. By default, the inverse of the Lipschitz constant.
        max_iter: The maximum number of alternations between π and Λ.
        tol: Stop when an iteration lowers the objective by less than this fraction.
        memory_gb: Refuse problems whose coupling needs more gigabytes.
        seed: Seeds the random initial operators.

    Attributes:
        operator_: Λ, (K₂, K₁), in the target's units per unit of the source's.
        intercept_: c, (K₂,), in the target's units.
        coupling_: π, (n, m).
        convergence_: A `Convergence`, with `objective`, `n_iter`, `converged`, `start` and `tried`.
        spread_ratio_: The spread of the mapped source divided by that of the target.
    """

    method = "fot"

    def __init__(
        self,
        n_basis: int | Sequence[int] = 20,
        *,
        basis: str | Sequence[str] = "cosine",
        coupling: str = "entropic",
        epsilon: float = 0.01,
        gamma: float = -0.1,
        power: float = 3.0,
        eta: float = 1e-4,
        prior: str | Array = "zero",
        operator: str = "full",
        intercept: bool = True,
        unbalanced: float | None = None,
        scale: bool = True,
        detail: bool = True,
        init: str = "auto",
        restarts: int = 0,
        solver: str = "closed-form",
        learning_rate: float | None = None,
        max_iter: int = 100,
        tol: float = 1e-2,
        memory_gb: float = 4.0,
        seed: int = 0,
    ) -> None:
        self.n_basis, self.basis, self.detail = n_basis, basis, detail
        self.coupling, self.epsilon, self.gamma, self.power = coupling, epsilon, gamma, power
        self.eta, self.prior, self.operator, self.intercept = eta, prior, operator, intercept
        self.unbalanced, self.scale = unbalanced, scale
        self.init, self.restarts, self.seed = init, restarts, seed
        self.solver, self.learning_rate = solver, learning_rate
        self.max_iter, self.tol, self.memory_gb = max_iter, tol, memory_gb

    @classmethod
    def paper(cls, n_basis: int | Sequence[int] = 20, **settings: Any) -> "FOT":
        """FOT with an objective of the paper's form: no intercept, Λ₀ = 0, and no rescaling of the curves.

        Its penalties, basis and solver are not the authors'. "Differences from the paper" in docs/method.md lists
        the differences, and the settings that come closest to theirs.

        Args:
            n_basis: The number of basis functions per joint; one number, or (source, target).
            **settings: Any other arguments of `FOT`. They override the defaults here.

        Returns:
            An unfitted map.
        """
        paper: dict[str, Any] = {"basis": "gaussian", "intercept": False, "scale": False, "detail": False, "eta": 1e-3}
        return cls(n_basis, **(paper | settings))

    def check_settings(self) -> None:
        """Validate the settings without fitting.

        Raises:
            SettingError: If `fit` would refuse a setting.
        """
        super().check_settings()
        check_choice("coupling", self.coupling, _COUPLINGS)
        check_choice("operator", self.operator, ("full", "diagonal"))
        check_choice("solver", self.solver, ("closed-form", "gradient"))
        check_choice("init", self.init, INITS)
        if isinstance(self.prior, str):
            check_choice("prior", self.prior, PRIORS)
        for name in ("epsilon", "eta", "tol", "memory_gb"):
            check_number(name, getattr(self, name), 0)
        for name, least in (("max_iter", 1), ("restarts", 0), ("seed", 0)):
            check_number(name, getattr(self, name), least, whole=True)
        for name in ("unbalanced", "learning_rate"):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name), 0, above=True)
        check_number("gamma", self.gamma, -1e300)
        check_number("power", self.power, 1)
        if self.unbalanced is not None and self.coupling != "entropic":
            raise SettingError(f"Unbalanced marginals need coupling='entropic', not {self.coupling!r}.")

    def fit(
        self, source: Curves | Batch, target: Curves | Batch, *, source_weights: Any = None, target_weights: Any = None
    ) -> "FOT":
        """Fit the operator and the coupling.

        Args:
            source: n trajectories, or an array (n, T, d).
            target: m trajectories, or an array (m, T′, d′). Joints, units and lengths may differ from the source's.
            source_weights: The mass of each source trajectory, (n,). It is normalised, and uniform by default.
            target_weights: The same for the target, (m,).

        Returns:
            This map, fitted.

        Raises:
            DataError: If the trajectories or the weights are invalid.
            SettingError: If a setting is invalid, or the coupling needs more than `memory_gb`.
        """
        self.check_settings()
        source, target = screened(source, "source"), screened(target, "target")
        a = _normalised_weights(source_weights, len(source), "source")
        b = _normalised_weights(target_weights, len(target), "target")
        single = self.coupling == "entropic" and len(a) * len(b) > SINGLE_PRECISION_ENTRIES
        bytes_per_pair = _SINGLE_PRECISION_BYTES_PER_PAIR if single else DENSE_BYTES_PER_PAIR
        check_memory(len(a), len(b), bytes_per_pair, self.memory_gb)
        source_vectors, target_vectors = self._fit_bases(source, target)
        self._fit_vectors(source_vectors, target_vectors, a, b)
        coupling = self._state["coupling"]
        self._measure_spread(source_vectors, target_vectors, coupling.sum(axis=1), coupling.sum(axis=0))
        return self

    def inverse_transform(self, target: Curves | Batch, times: Any = None) -> Any:
        """Map target trajectories into the source's domain, by the best reverse map under the fitted coupling.

        Args:
            target: Trajectories, or an array (m, T, d′), with the joints of the fitted target.
            times: Where to sample the results, as in `transform`.

        Returns:
            As `transform`, with the source's joints, units, gripper and sample rate.
        """
        self._require_fit()
        reverse = Affine(self._state["reverse_operator"], self._state["reverse_intercept"])
        return self._map_curves(target, reverse, times, inverse=True)

    def round_trip_error(self, source: Curves | Batch) -> float:
        """Measure what is lost by mapping source trajectories to the target and back.

        Args:
            source: Trajectories, or an array (n, T, d).

        Returns:
            The root mean square error of the arm joints, in the source's units.
        """
        self._require_fit()
        batch = self._source_batch(source, "source")
        length = min(batch.length, _MAX_ROUND_TRIP_SAMPLES)
        returned = self.inverse_transform(self.transform(batch), np.linspace(0, 1, length))
        errors = as_batch(returned, "round trip").grid(length) - batch.grid(length)
        return float(np.sqrt(np.mean(errors[..., self._source_grippers.arm] ** 2)))

    @property
    def operator_(self) -> Array:
        """Λ, (K₂, K₁), in the target's units per unit of the source's."""
        self._require_fit()
        return self._state["operator"]

    @property
    def intercept_(self) -> Array:
        """c, (K₂,), in the target's units."""
        self._require_fit()
        return self._state["intercept"]

    @property
    def coupling_(self) -> Array:
        """π, (n, m): the mass that each source trajectory sends to each target trajectory."""
        self._require_fit()
        return self._state["coupling"]

    def _map_vectors(self, vectors: Array) -> Array:
        return Affine(self._state["operator"], self._state["intercept"])(vectors)

    def _fit_vectors(self, source: Array, target: Array, a: Array, b: Array) -> None:
        """Solve on standardised coefficients, and store both directions' maps in the curves' own units."""
        source_centre, source_unit = self._centre_and_unit(source, a)
        target_centre, target_unit = self._centre_and_unit(target, b)
        source, target = (source - source_centre) / source_unit, (target - target_centre) / target_unit
        gaussians = Gaussian.of(source, a), Gaussian.of(target, b)
        identity = identity_operator(self._source, self._target)
        prior = prior_operator(self._arm_prior(), self._source, self._target, gaussians, source_unit / target_unit)
        step = self._operator_step(source, prior, identity, self.solver)
        guesses = []
        for name, operator in initial_operators(self.init, *gaussians, identity, self.restarts, self.seed):
            guess = step.restricted(operator)
            # Even a map without an intercept starts with the means matched; its first update drops that.
            guesses.append((name, Affine(guess, gaussians[1].mean - guess @ gaussians[0].mean)))
        new_coupler = partial(self._coupler, target, a, b, self._effective_epsilon(target))
        solution = solve(step, new_coupler, guesses, max_iter=self.max_iter, tol=self.tol, finish_all=self.restarts > 0)
        if solution.coupling.sum() < _MIN_MATCHED_MASS:
            raise SettingError(f"unbalanced={self.unbalanced:g} leaves every trajectory unmatched. Raise it.")

        reverse_step = self._operator_step(target, np.zeros_like(identity.T), identity.T, "closed-form")
        forward, reverse = solution.affine, reverse_step(Moments.of(solution.coupling.T, source))
        forward_operator = forward.operator * target_unit / source_unit
        reverse_operator = reverse.operator * source_unit / target_unit
        self._state = {
            "operator": forward_operator,
            "intercept": target_centre + forward.intercept * target_unit - forward_operator @ source_centre,
            "reverse_operator": reverse_operator,
            "reverse_intercept": source_centre + reverse.intercept * source_unit - reverse_operator @ target_centre,
            "coupling": solution.coupling,
        }
        self.convergence_ = solution.convergence

    def _centre_and_unit(self, vectors: Array, weights: Array) -> tuple[Array, float]:
        mean = weights @ vectors
        centre = mean if self.intercept else np.zeros_like(mean)
        if not self.scale:
            return centre, 1.0
        return centre, rms_spread(vectors, weights) or float(np.linalg.norm(mean)) or 1.0

    def _arm_prior(self) -> str | Array:
        """The prior, without any rows and columns that a matrix has for grippers among the joints."""
        source, source_size = self._source_grippers, self._source.basis.size
        target, target_size = self._target_grippers, self._target.basis.size
        if np.shape(self.prior) != (len(target.joints) * target_size, len(source.joints) * source_size):
            return self.prior
        blocks = np.reshape(self.prior, (len(target.joints), target_size, len(source.joints), source_size))
        return blocks[target.arm][:, :, source.arm].reshape(len(target.arm) * target_size, -1)

    def _operator_step(self, points: Array, prior: Array, identity: Array, solver: str) -> OperatorStep:
        rows, columns = np.nonzero(identity)
        support = (rows, columns) if self.operator == "diagonal" else None
        if solver == "closed-form":
            return OperatorStep(points, prior, self.eta, self.intercept, support)
        return GradientStep(points, prior, self.eta, self.intercept, support, learning_rate=self.learning_rate)

    def _effective_epsilon(self, target: Array) -> float:
        """ε as used: 0 if the coupling has no entropy, or too little to matter."""
        if self.coupling in ("exact", "power"):
            return 0.0
        least = _MIN_EPSILON * rms_spread(target) ** 2 or 1e-12
        if self.epsilon >= least:
            return self.epsilon
        if self.unbalanced is None:
            limit = "exact" if self.coupling == "entropic" else "power"
            notify(f"epsilon={self.epsilon:g} is too small to matter, so the {limit} coupling was used.")
            return 0.0
        notify(f"epsilon={self.epsilon:g} is too small for an unbalanced coupling, so {least:.2g} was used.")
        return least

    def _coupler(self, target: Array, a: Array, b: Array, epsilon: float) -> Coupler:
        iterations = int(np.clip(_SINKHORN_BUDGET / (len(a) * len(b)), *_SINKHORN_ITERATIONS))
        if self.coupling == "entropic" and epsilon:
            tolerance = max(self.tol / 4, _MIN_TOLERANCE)
            return EntropicCoupler(target, a, b, epsilon, self.unbalanced, tolerance, iterations)
        check_memory(len(a), len(b), DENSE_BYTES_PER_PAIR, self.memory_gb)
        if self.coupling in ("entropic", "exact"):
            return ExactCoupler(target, a, b)
        gamma = self.gamma
        if self.scale:  # a concentrated coupling has Σ π^p near max(n, m)^(1 − p)
            gamma = gamma * max(len(a), len(b)) ** (self.power - 1)
        if epsilon:
            tolerance = max(self.tol / 100, _MIN_TOLERANCE)  # an inner loop must be tighter than the loop around it
            entropic = EntropicCoupler(target, a, b, epsilon, None, tolerance, iterations)
            return EntropicPowerCoupler(entropic, gamma, self.power)
        if self.solver == "gradient":
            return LagrangianCoupler(target, a, b, gamma, self.power)
        return PowerCoupler(target, a, b, gamma, self.power)

    def _to_parts(self) -> tuple[dict[str, Any], dict[str, Array]]:
        facts, arrays = super()._to_parts()
        return {"convergence": asdict(self.convergence_)} | facts, arrays

    def _from_parts(self, facts: dict[str, Any], arrays: dict[str, Array]) -> None:
        super()._from_parts(facts, arrays)
        record = facts["convergence"]
        tried = tuple((name, value) for name, value in record["tried"])
        self.convergence_ = Convergence(tuple(record["objective"]), record["converged"], record["start"], tried)


def _normalised_weights(given: Any, count: int, role: str) -> Array:
    if given is None:
        return np.full(count, 1 / count)
    weights = np.asarray(given, dtype=float)
    if weights.shape != (count,) or not np.isfinite(weights).all() or weights.min() < 0 or not weights.sum():
        raise DataError(f"{role}_weights must be {count} numbers, none negative and not all zero.")
    # The entropy is relative to the weights, so a zero must stay just above zero.
    weights = np.maximum(weights / weights.sum(), 1e-15)
    return weights / weights.sum()
