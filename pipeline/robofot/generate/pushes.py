"""A source's pushes as stand-ins for more demonstrations, and the share of the new motions that they earn."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import pdist

from robofot.curves.batch import Batch, as_batch
from robofot.curves.distances import energy_distance
from robofot.curves.registration import KNOTS
from robofot.curves.trajectory import Array, Trajectory
from robofot.kinematics.matching import RobotLike
from robofot.transport.maps.motion import MotionFOT
from robofot.transport.motion.fitting import HANDS
from robofot.transport.motion.hands import out_of_reach

_ENOUGH_TO_COMPARE = 60
_CHANCE = 0.5  # of mean distance over count: how far curves varied from a few demonstrations lie from the truth


@dataclass(frozen=True, eq=False)
class Source:
    curves: Batch
    robot: RobotLike | None = None
    target_robot: RobotLike | None = None

    def timed_like(self, target: Batch) -> Batch:
        """An array borrows a timed target's durations, so that its pushes get some."""
        if self.curves.array is None or not target.timed:
            return self.curves
        phase, durations = np.linspace(0, 1, self.curves.length), np.resize(target.durations, len(self.curves))
        pairs = enumerate(zip(durations, self.curves.array, strict=True))
        return Batch(trajectories=tuple(Trajectory(f"curve {i}", phase * seconds, it) for i, (seconds, it) in pairs))


@dataclass(frozen=True, eq=False)
class TrustedPushes:
    """Of the motions that were `tried`, `curves` are those within the target's reach, or None if none is."""

    fitted: MotionFOT
    curves: Batch | None
    tried: int

    @classmethod
    def of(cls, source: Source, target: Batch, wanted: int, seed: int) -> "TrustedPushes":
        """Enough pushes for their share of `wanted` motions."""
        motions = source.timed_like(target)
        fitted = MotionFOT(source.robot, source.target_robot, seed).fit(motions, target)
        count = int(np.ceil(fitted.trust_ * max(wanted, _ENOUGH_TO_COMPARE))) + 2
        pushed, misses = fitted._carried(motions.take(np.random.default_rng(seed).permutation(len(motions))[:count]))
        curves, kept = as_batch(pushed, "pushed set"), np.flatnonzero(~out_of_reach(misses))
        curves = curves if target.timed else Batch(array=curves.grid(target.length))
        return cls(fitted, curves.take(kept) if len(kept) else None, len(misses))

    def reach_notice(self, name: str) -> str | None:
        if not (beyond := self.tried - len(self.curves or ())):
            return None
        return f"{beyond} of the {self.tried} motions taken from {name} are out of the target's reach, so left out."

    def share(self, varied: Array, demos: int) -> float:
        """The trust, and less where the pushes differ by more than chance from the (n, KNOTS, d) curves that were
        `varied` around the `demos`: James and Stein's weight. A hand that is followed well may go elsewhere."""
        if self.curves is None:
            return 0.0
        pushes, trust = self.curves.arm.grid(KNOTS), self.fitted.trust_
        both = np.concatenate([pushes[:50], varied[:50]])
        chance = _CHANCE * pdist(both.reshape(len(both), -1)).mean() / np.sqrt(both[0].size) / demos
        alike = float(chance / max(energy_distance(varied, pushes), chance, 1e-300))
        return trust * max(alike, trust**3 * (self.fitted.prior_ == HANDS))
