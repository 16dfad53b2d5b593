"""Alternating minimisation of the FOT objective, on coefficient vectors."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from robofot.data.trajectory import Array
from robofot.fot.couplings import Coupler
from robofot.fot.operator import Affine, Moments, OperatorStep

_TRIAL_STEPS = 2


@dataclass(frozen=True)
class Convergence:
    """How a fit went: the objective after each step of the winning start, and where every start ended."""

    objective: tuple[float, ...]
    converged: bool
    start: str
    tried: tuple[tuple[str, float], ...]

    @property
    def n_iter(self) -> int:
        return len(self.objective)


@dataclass(frozen=True, eq=False)
class Solution:
    affine: Affine
    coupling: Array
    convergence: Convergence


class _Descent:
    """One start on its way down."""

    def __init__(self, name: str, affine: Affine, coupler: Coupler, step: OperatorStep) -> None:
        self.name, self.affine, self.coupler, self.step = name, affine, coupler, step
        self.objective: list[float] = []
        self.converged = False
        self.pushed = affine(step.source)

    def advance(self, last: bool = False) -> Array:
        source, target = self.step.source, self.coupler.target
        coupling, value = self.coupler(self.pushed, last)
        moments = Moments.of(coupling, target)
        coupling_penalty = value - moments.cost(self.pushed, target)
        if last:
            coupling = self.coupler.finish(coupling)
            moments = Moments.of(coupling, target)
        self.affine = self.step(moments, self.affine)
        self.pushed = self.affine(source)
        cost = moments.cost(self.pushed, target)
        self.objective.append(cost + coupling_penalty + self.step.penalty(self.affine))
        return coupling

    def run(self, until: int, tol: float) -> None:
        while len(self.objective) < until and not self.converged:
            self.advance()
            if len(self.objective) > 1:
                before, after = self.objective[-2:]
                self.converged = before - after <= tol * abs(after) + 1e-14


def solve(
    step: OperatorStep,
    new_coupler: Callable[[], Coupler],
    starts: Iterable[tuple[str, Affine]],
    *,
    max_iter: int,
    tol: float,
    finish_all: bool,
) -> Solution:
    """Minimise Σ π_lk ‖Λ a_l + c − b_k‖² + η ‖Λ − Λ₀‖² + Ω(π) over Λ, c and π.

    Each start gets two steps, or all of them with `finish_all`, and the lowest runs on until a step gains
    less than `tol` of the objective. The returned operator is fitted to the returned coupling.
    """
    descents = [_Descent(name, affine, new_coupler(), step) for name, affine in starts]
    for descent in descents:
        descent.coupler.follow(descents[0].coupler)
        descent.run(max_iter - 1 if finish_all else min(_TRIAL_STEPS, max_iter - 1), tol)
    best = descents[0]
    for descent in descents[1:]:
        # A tie goes to the earlier start, so that rounding cannot choose between equally good maps.
        if descent.objective and descent.objective[-1] < best.objective[-1] - 1e-6 * abs(best.objective[-1]):
            best = descent
    best.run(max_iter - 1, tol)
    coupling = best.advance(last=True)
    tried = tuple((descent.name, descent.objective[-1]) for descent in descents if descent.objective)
    return Solution(best.affine, coupling, Convergence(tuple(best.objective), best.converged, best.name, tried))
