"""Functional optimal transport, as a scikit-learn estimator."""

from collections.abc import Sequence
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np

from robofot.data.batch import Batch, Curves, as_batch
from robofot.data.trajectory import Array
from robofot.errors import DataError, SettingError, check_choice, check_number, notify
from robofot.fot import operator as priors
from robofot.fot.base import CoefficientMap, check_memory, scatter
from robofot.fot.couplings import (
    SINGLE_PRECISION_ENTRIES,
    Coupler,
    EntropicCoupler,
    ExactCoupler,
    LagrangianCoupler,
    PowerCoupler,
)
from robofot.fot.operator import STARTS, Affine, Cloud, GradientStep, Moments, OperatorStep, starts
from robofot.fot.solver import Convergence, solve

_TINY_EPSILON = 1e-4  # of the target's variance


class FOT(CoefficientMap):
    """Learns an operator Λ and a coupling π between two unpaired sets of curves (Zhu and others).

    With basis coefficients a_l and b_k it minimises Σ π_lk ‖Λ a_l + c − b_k‖² + η ‖Λ − Λ₀‖² + Ω(π).

    Args:
        n_basis: Functions for each joint; one number, or (source, target).
        basis: "cosine", "bspline", "gaussian", "hermite", "fpca" or "samples"; one, or (source, target).
        coupling: Ω: "entropic" (weight `epsilon`), "exact", or "power" (`gamma` Σ π^`power`).
        eta: η, the pull toward `prior`.
        prior: Λ₀: "zero", "identity", "moments" (the Gaussian map), or a matrix shaped like `operator_`.
        operator: "full", or "diagonal" to scale each coefficient alone.
        intercept: Whether to fit c.
        unbalanced: A weight on the marginals in place of their constraints; near 1, curves much farther
            than the target's spread from any partner stay unmatched. Entropic couplings only.
        scale: Whether the penalties are relative to each side's spread, which makes them free of units.
        detail: Whether pushed curves get back the fine shape that the basis misses, so that they don't ring.
        init: "auto", "moments", "axes", "identity" or "random".
        restarts: Further random starts, each run to its end.
        solver: "closed-form", or "gradient" for the paper's algorithm, with `learning_rate`.
        max_iter, tol: Stop after this many steps, or when one gains less than this share of the objective.
        memory_gb: Refuse problems whose coupling needs more.

    Attributes:
        operator_, intercept_: Λ and c, in the curves' units. Coefficients run joint by joint.
        coupling_: π, (source curves, target curves).
        convergence_: The objective at each step, and how each start ended.
        spread_ratio_: The pushed curves' spread over the target's.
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
        """The paper's objective exactly: no intercept, Λ₀ = 0, and penalties in the curves' own units."""
        plain: dict[str, Any] = {"basis": "gaussian", "intercept": False, "scale": False, "detail": False, "eta": 1e-3}
        return cls(n_basis, **(plain | settings))

    def check_settings(self) -> None:
        """Raise now for any setting that `fit` would refuse."""
        super().check_settings()
        check_choice("coupling", self.coupling, ("entropic", "exact", "power"))
        check_choice("operator", self.operator, ("full", "diagonal"))
        check_choice("solver", self.solver, ("closed-form", "gradient"))
        check_choice("init", self.init, STARTS)
        if isinstance(self.prior, str):
            check_choice("prior", self.prior, priors.PRIORS)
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
            raise SettingError("Unbalanced marginals need coupling='entropic'.")

    def fit(
        self, source: Curves | Batch, target: Curves | Batch, *, source_weights: Any = None, target_weights: Any = None
    ) -> "FOT":
        """Fit on trajectories or (n, T, d) arrays. Weights, one for each curve, need not sum to 1."""
        self.check_settings()
        source, target = as_batch(source, "source"), as_batch(target, "target")
        a, b = (_weights(source_weights, len(source), "source"), _weights(target_weights, len(target), "target"))
        lean = self.coupling == "entropic" and len(a) * len(b) > SINGLE_PRECISION_ENTRIES
        check_memory(len(a), len(b), 8 if lean else 64, self.memory_gb)
        vectors = self._encode_both(source, target)
        self._fit_vectors(*vectors, a, b)
        coupling = self._state["coupling"]
        self._judge_spread(*vectors, (coupling.sum(axis=1), coupling.sum(axis=0)))
        return self

    def _fit_vectors(self, source: Array, target: Array, a: Array, b: Array) -> None:
        source_unit, target_unit = (self._unit(points, w) for points, w in ((source, a), (target, b)))
        source_centre, target_centre = a @ source * self.intercept, b @ target * self.intercept
        source, target = (source - source_centre) / source_unit, (target - target_centre) / target_unit
        clouds = Cloud.of(source, a), Cloud.of(target, b)
        identity = priors.identity(self._source, self._target)
        prior = priors.operator(self._arm_prior(), self._source, self._target, clouds, source_unit / target_unit)
        step = self._step(source, prior, identity)
        operators = starts(self.init, *clouds, identity, self.restarts, self.seed)
        # Even a map without an intercept starts with the means matched; its first step drops that.
        guesses = [(name, step.restricted(guess)) for name, guess in operators]
        solution = solve(
            step,
            partial(self._coupler, target, a, b, self._epsilon(target)),
            [(name, Affine(guess, clouds[1].mean - guess @ clouds[0].mean)) for name, guess in guesses],
            max_iter=self.max_iter,
            tol=self.tol,
            finish_all=self.restarts > 0,
        )
        if solution.coupling.sum() < 1e-6:
            raise SettingError(f"unbalanced={self.unbalanced:g} leaves every curve unmatched. Raise it.")
        reverse = self._step(target, np.zeros_like(identity.T), identity.T, closed_form=True)
        back = reverse(Moments.of(solution.coupling.T, source))
        forward_operator = solution.affine.operator * target_unit / source_unit
        back_operator = back.operator * source_unit / target_unit
        self._state = {
            "operator": forward_operator,
            "intercept": target_centre + solution.affine.intercept * target_unit - forward_operator @ source_centre,
            "reverse_operator": back_operator,
            "reverse_intercept": source_centre + back.intercept * source_unit - back_operator @ target_centre,
            "coupling": solution.coupling,
        }
        self.convergence_ = solution.convergence

    def _unit(self, vectors: Array, weights: Array) -> float:
        if not self.scale:
            return 1.0
        return scatter(vectors, weights) or float(np.linalg.norm(weights @ vectors)) or 1.0

    def _arm_prior(self) -> str | Array:
        """A matrix may have rows and columns for grippers among the joints, which are not mapped."""
        sides = (self._target_gripping, self._target.basis.size), (self._source_gripping, self._source.basis.size)
        if np.shape(self.prior) != tuple(len(side.joints) * size for side, size in sides):
            return self.prior
        rows, columns = ((np.array(side.arm)[:, None] * size + np.arange(size)).ravel() for side, size in sides)
        return np.asarray(self.prior)[np.ix_(rows, columns)]

    def _step(self, points: Array, prior: Array, identity: Array, closed_form: bool = False) -> OperatorStep:
        rows, columns = np.nonzero(identity)
        support = (rows, columns) if self.operator == "diagonal" else None
        if closed_form or self.solver == "closed-form":
            return OperatorStep(points, prior, self.eta, self.intercept, support)
        return GradientStep(points, prior, self.eta, self.intercept, support, learning_rate=self.learning_rate)

    def _epsilon(self, target: Array) -> float:
        """ε as used; 0 asks for the exact coupling, which is the limit that Sinkhorn is too slow to reach."""
        least = _TINY_EPSILON * scatter(target) ** 2 or 1e-12
        if self.coupling != "entropic" or self.epsilon >= least:
            return self.epsilon
        if self.unbalanced is None:
            notify(f"epsilon={self.epsilon:g} is too small to matter, so the exact coupling was used.")
            return 0.0
        notify(f"epsilon={self.epsilon:g} is too small for an unbalanced coupling, so {least:.2g} was used.")
        return least

    def _coupler(self, target: Array, a: Array, b: Array, epsilon: float) -> Coupler:
        if self.coupling == "entropic" and epsilon:
            iterations = int(np.clip(2e8 / (len(a) * len(b)), 60, 500))
            return EntropicCoupler(target, a, b, epsilon, self.unbalanced, max(self.tol / 4, 1e-9), iterations)
        check_memory(len(a), len(b), 64, self.memory_gb)
        if self.coupling != "power":
            return ExactCoupler(target, a, b)
        # A sharp coupling has Σ π^p near max(n, m)^(1 − p); the relative γ takes that out.
        gamma = self.gamma * (max(len(a), len(b)) ** (self.power - 1) if self.scale else 1)
        return (LagrangianCoupler if self.solver == "gradient" else PowerCoupler)(target, a, b, gamma, self.power)

    def _fitted(self, name: str) -> Array:
        self._require_fit()
        return self._state[name]

    operator_ = property(lambda self: self._fitted("operator"))
    intercept_ = property(lambda self: self._fitted("intercept"))
    coupling_ = property(lambda self: self._fitted("coupling"))

    def _push(self, vectors: Array) -> Array:
        return Affine(self._state["operator"], self._state["intercept"])(vectors)

    def inverse_transform(self, target: Curves | Batch, times: Any = None) -> Any:
        """Pull target curves back into the source's domain, by the best map under the same coupling."""
        self._require_fit()
        pull = Affine(self._state["reverse_operator"], self._state["reverse_intercept"])
        return self._carry(target, pull, times, back=True)

    def round_trip_error(self, source: Curves | Batch) -> float:
        """The root mean square difference between source curves and their push pulled back."""
        self._require_fit()
        given = self._source_gripping
        batch = as_batch(source, "source").with_joints(given.joints, "source")
        length = min(batch.length, 400)
        back = self.inverse_transform(self.transform(batch), np.linspace(0, 1, length))
        return float(
            np.sqrt(np.mean((as_batch(back, "round trip").grid(length) - batch.grid(length))[..., given.arm] ** 2))
        )

    def _extra_facts(self) -> dict[str, Any]:
        return {"convergence": asdict(self.convergence_)}

    def _restore(self, facts: dict[str, Any]) -> None:
        record = facts["convergence"]
        tried = tuple((name, value) for name, value in record["tried"])
        self.convergence_ = Convergence(tuple(record["objective"]), record["converged"], record["start"], tried)


def _weights(given: Any, count: int, role: str) -> Array:
    if given is None:
        return np.full(count, 1 / count)
    weights = np.asarray(given, dtype=float)
    if weights.shape != (count,) or not np.isfinite(weights).all() or weights.min() < 0 or not weights.sum():
        raise DataError(f"{role}_weights must be {count} numbers, none negative and not all zero.")
    # The entropy is relative to the weights, so a zero must stay just above zero.
    weights = np.maximum(weights / weights.sum(), 1e-15)
    return weights / weights.sum()
