"""Alternating minimisation of the FOT objective, on coefficient vectors."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from robofot.data.trajectory import Array
from robofot.fot.couplings import Coupler
from robofot.fot.operator import Affine, Moments, OperatorStep

_TRIAL_STEPS = 2  # iterations from each initial guess, before the best is chosen
_TIE = 1e-6  # closer objectives count as equal, so that rounding cannot choose between equally good maps


@dataclass(frozen=True)
class Convergence:
    """The record of a fit, as `FOT.convergence_`.

    Attributes:
        objective: The objective after each iteration from the chosen initial guess.
        converged: Whether `tol` was met within `max_iter` iterations.
        start: The name of the chosen initial guess.
        tried: The name and the last objective of every initial guess.
    """

    objective: tuple[float, ...]
    converged: bool
    start: str
    tried: tuple[tuple[str, float], ...]

    @property
    def n_iter(self) -> int:
        """The number of iterations from the chosen initial guess."""
        return len(self.objective)


@dataclass(frozen=True, eq=False)
class Solution:
    affine: Affine
    coupling: Array
    convergence: Convergence


class _Descent:
    """The iterations from one initial guess."""

    def __init__(self, name: str, affine: Affine, coupler: Coupler, step: OperatorStep) -> None:
        self.name, self.affine, self.coupler, self.step = name, affine, coupler, step
        self.objective: list[float] = []
        self.converged = False
        self.mapped = affine(step.source)

    def iterate(self, final: bool = False) -> Array:
        """Update the coupling and then the operator, and return the coupling."""
        source, target = self.step.source, self.coupler.target
        coupling, value = self.coupler(self.mapped, final)
        moments = Moments.of(coupling, target)
        coupling_penalty = value - moments.cost(self.mapped, target)
        if final:
            coupling = self.coupler.round_to_marginals(coupling)
            moments = Moments.of(coupling, target)
        self.affine = self.step(moments, self.affine)
        self.mapped = self.affine(source)
        cost = moments.cost(self.mapped, target)
        self.objective.append(cost + coupling_penalty + self.step.penalty(self.affine))
        return coupling

    def run(self, max_iter: int, tol: float) -> None:
        while len(self.objective) < max_iter and not self.converged:
            self.iterate()
            if len(self.objective) > 1:
                before, after = self.objective[-2:]
                self.converged = before - after <= tol * abs(after) + 1e-14


def solve(
    step: OperatorStep,
    new_coupler: Callable[[], Coupler],
    guesses: Iterable[tuple[str, Affine]],
    *,
    max_iter: int,
    tol: float,
    finish_all: bool,
) -> Solution:
    """Minimise Σ π_lk ‖Λ a_l + c − b_k‖² + η ‖Λ − Λ₀‖² + Ω(π) over Λ, c and π.

    Each initial guess gets a short trial, or a full run with `finish_all`. The best continues until an iteration
    lowers the objective by less than the fraction `tol`. The returned operator is fitted to the returned coupling.
    """
    descents = [_Descent(name, affine, new_coupler(), step) for name, affine in guesses]
    for descent in descents:
        descent.coupler.warm_start_from(descents[0].coupler)
        descent.run(max_iter - 1 if finish_all else min(_TRIAL_STEPS, max_iter - 1), tol)
    best = descents[0]
    for descent in descents[1:]:
        if descent.objective and descent.objective[-1] < best.objective[-1] - _TIE * abs(best.objective[-1]):
            best = descent
    best.run(max_iter - 1, tol)
    coupling = best.iterate(final=True)
    tried = tuple((descent.name, descent.objective[-1]) for descent in descents if descent.objective)
    return Solution(best.affine, coupling, Convergence(tuple(best.objective), best.converged, best.name, tried))
