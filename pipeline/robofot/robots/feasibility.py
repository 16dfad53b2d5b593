"""`robofot.make_playable`: check motions against a robot, repair what can be, and reject the rest."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from robofot._files import PathLike
from robofot._progress import progress
from robofot.curves.batch import as_batch
from robofot.curves.trajectory import Trajectory
from robofot.errors import DataError, check_number, listing
from robofot.robots import repair
from robofot.robots.models import Rig, rig_for
from robofot.robots.physics import CollisionCheck, tracking_error
from robofot.robots.world import World

_MOST_EXCESS = 0.5  # rad past a range; bending more would make another motion
_MOST_SLOWING = 4.0
_MOST_LAG = 0.05  # rad
_RETRIES = (1.0, 1.5, 2.0)


@dataclass(frozen=True)
class Verdict:
    """What happened to one motion. `repairs` and `rejected` name checks: range, speed, collision, tracking."""

    name: str
    repairs: tuple[str, ...] = ()
    rejected: str | None = None
    detail: str = ""
    tracking_error: float | None = None  # rad


@dataclass(frozen=True, eq=False)
class Playable:
    """The motions that passed, and a verdict on each that was given."""

    robot: str
    kept: list[Trajectory]
    verdicts: list[Verdict]

    def summary(self) -> dict[str, Any]:
        passed = [verdict for verdict in self.verdicts if not verdict.rejected]
        return {
            "robot": self.robot,
            "checked": len(self.verdicts),
            "kept": len(passed),
            "repaired": sum(bool(verdict.repairs) for verdict in passed),
            "repairs": dict(Counter(kind for verdict in passed for kind in verdict.repairs)),
            "rejections": dict(Counter(verdict.rejected for verdict in self.verdicts if verdict.rejected)),
            "largest_tracking_error": max((verdict.tracking_error or 0 for verdict in passed), default=None),
            "verdicts": [asdict(verdict) for verdict in self.verdicts],
        }

    def __str__(self) -> str:
        facts = self.summary()

        def counts(key: str) -> str:
            return f" ({listing(f'{kind} {count}' for kind, count in facts[key].items())})" if facts[key] else ""

        return (
            f"Kept {facts['kept']} of {facts['checked']} motions for {self.robot}: {facts['repaired']} repaired"
            f"{counts('repairs')}, {facts['checked'] - facts['kept']} rejected{counts('rejections')}."
        )


def _mend(
    curve: Trajectory, rig: Rig, collisions: CollisionCheck, motors: World, rate: float
) -> tuple[Trajectory | None, Verdict]:
    lower, upper, speeds = map(rig.limits, ("lower", "upper", "speed"))
    time, positions, repairs = curve.time - curve.time[0], curve.positions, []
    excess = np.maximum(positions - upper, lower - positions).max(axis=0)
    if excess.max() > _MOST_EXCESS:
        detail = f"{rig.joints[excess.argmax()]} is {excess.max():.2f} rad out of range"
        return None, Verdict(curve.name, (), "range", detail)
    if excess.max() > 0:
        positions, repairs = repair.into_range(positions, lower, upper), ["range"]
    if repair.haste(time, positions, speeds).max() > 1 - 1e-9:
        time, repairs = repair.slowed(time, positions, speeds), [*repairs, "speed"]
        if time[-1] > _MOST_SLOWING * curve.duration:
            return None, Verdict(curve.name, (), "speed", f"would take {time[-1] / curve.duration:.0f} times as long")
    for slowing in _RETRIES:
        even_time, even = repair.evenly(time * slowing, positions, rate)
        even = even.clip(lower, upper)  # rounding only
        if collision := collisions.first_collision(even_time, even):
            return None, Verdict(curve.name, (), "collision", collision)
        if (lag := tracking_error(rig, motors, even_time, even)) <= _MOST_LAG:
            done = (*repairs, "tracking") if slowing > 1 else tuple(repairs)
            return replace(curve, time=even_time, positions=even), Verdict(curve.name, done, tracking_error=lag)
    return None, Verdict(curve.name, (), "tracking", f"the motors lag by {lag:.2f} rad even at half speed", lag)


def make_playable(
    trajectories: Sequence[Trajectory], robot: PathLike | None = None, rate: float | None = None
) -> Playable:
    """Check ranges, speed limits, self-collision and tracking under gravity. This is no safety certificate.

    `robot` is "baxter", "sawyer", "panda", "g1" or a URDF file; by default the joints' names decide. Kept
    motions have the robot's joint names and `rate` samples a second, by default their own rate, rounded.
    """
    batch = as_batch(trajectories, "set to check")
    if not batch.timed:
        raise DataError("An array has no times, so its speeds cannot be checked. Give trajectories.")
    if rate is not None:
        check_number("rate", rate, 0, above=True)
    rig = rig_for(batch.joints, robot, whole=True)
    kept, verdicts = [], []
    with World(rig.robot, collide=True, visible=False) as solid, World(rig.robot, visible=False) as motors:
        collisions = CollisionCheck(rig, solid)
        for curve in progress(batch.trajectories, "Checking motions", len(batch)):
            named = replace(curve, joints=rig.joints)
            mended, verdict = _mend(named, rig, collisions, motors, rate or max(round(batch.rate), 1))
            kept += [mended] if mended else []
            verdicts.append(verdict)
    return Playable(rig.robot.name, kept, verdicts)
