"""Fitting MotionFOT to the relevant part of a source, by alternating between the map and partial transport.

The map decides what is relevant, and what is relevant decides the map. That problem is not convex, so it is started
from the whole source, and from each group within it.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist

from robofot.data.groups import source_groups
from robofot.data.objects import common_task
from robofot.data.trajectory import Array
from robofot.errors import DataError
from robofot.retarget.candidates import Candidate, Fitter
from robofot.retarget.coupling import RELATED, UNPAIRED, with_partners
from robofot.retarget.transport import PartialTransport

RELEVANT = 0.5  # the mass from which a recording is used
_REFITS = 2
_LEAD = 1.15  # the factor by which a group's score must beat the whole source's, or another group's
_OTHER_TEXT = 0.5  # on the score of recordings whose task has another text, if some have the target's


@dataclass(frozen=True, eq=False)
class Relevance:
    """The demonstrations' features and the transport to them. It is saved with the map."""

    demonstrations: Array  # (m, F)
    transport: PartialTransport

    def masses(self, features: Array) -> Array:
        return self.transport.masses(_costs(features, self.demonstrations))


def _costs(features: Array, demonstrations: Array) -> Array:
    costs = cdist(features, demonstrations, "sqeuclidean")
    return np.where(np.isnan(costs), np.inf, costs)


@dataclass(frozen=True, eq=False)
class Solution:
    candidate: Candidate
    relevance: Relevance
    costs: Array  # (n, m), for the whole source

    @property
    def relevant(self) -> np.ndarray:
        return np.flatnonzero(self.relevance.transport.masses(self.costs) >= RELEVANT)


def fit_relevant(fitter: Fitter) -> tuple[Candidate, Relevance, np.ndarray]:
    """The best map, its transport, and the rows of the relevant recordings."""
    source, wanted = fitter.source, common_task(fitter.target.batch.trajectories)
    paired = fitter.partners[fitter.partners != UNPAIRED]

    def score(solution: Solution) -> float:
        texts = [source.trajectories[row].task for row in solution.relevant] if source.timed else []
        other_text = wanted and wanted not in texts and any(item.task == wanted for item in source.trajectories)
        return solution.candidate.score * (_OTHER_TEXT if other_text else 1)

    best, rival = _solve(fitter, np.arange(len(source))), 0.0
    for rows in () if len(paired) else source_groups(source):
        if _alike(best.relevant, rows):
            continue
        try:
            other = _solve(fitter, rows)
        except DataError:  # another task may move its objects in a way that cannot be calibrated
            continue
        if other.candidate.explanation.trust < RELATED:
            continue
        apart = np.isin(other.relevant, best.relevant).mean() < 0.5
        if score(other) > (1 if apart else _LEAD) * score(best):
            best, other = other, best
        rival = max(rival, score(other)) if apart else rival

    explanation = best.candidate.explanation
    if rival * _LEAD > score(best):
        doubt = (
            "another group of the source's recordings fits the demonstrations about as well. Give only the recordings "
            "of the target's task, or give them and the demonstrations one task text"
        )
        explanation = explanation.with_doubts([doubt])
    plan = np.zeros((len(source), len(fitter.partners)))
    plan[:, best.candidate.target_rows] = best.relevance.transport.plan(best.costs)
    coupling = with_partners(plan.T + 1e-300, fitter.partners).T / len(fitter.partners)
    return replace(best.candidate, explanation=replace(explanation, coupling=coupling)), best.relevance, best.relevant


def _solve(fitter: Fitter, rows: np.ndarray) -> Solution:
    """Start from these rows, and refit to those that the transport keeps."""
    paired = fitter.partners[fitter.partners != UNPAIRED]
    for _ in range(_REFITS + 1):
        candidate = fitter.fit(rows)
        costs = _costs(candidate.map.features(fitter.source), candidate.demonstrations)
        # The price comes from the rows that were fitted, since the others may all be another task.
        transport = PartialTransport.calibrated(costs, candidate.travel, rows)
        solution = Solution(candidate, Relevance(candidate.demonstrations, transport), costs)
        kept = np.union1d(solution.relevant, paired).astype(int)
        if _alike(kept, rows) or not len(kept):
            break
        rows = kept
    return solution


def _alike(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two sets of rows differ too little to be worth a refit."""
    return len(np.setxor1d(first, second)) <= len(second) // 20
