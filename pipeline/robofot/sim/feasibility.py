"""`robofot.make_playable`: check motions against a robot, repair what can be, and reject the rest."""

from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field
from functools import partial
from typing import Any

import numpy as np

from robofot._parallel import in_parallel
from robofot.data.batch import Batch, as_batch
from robofot.data.trajectory import Trajectory
from robofot.errors import DataError, PathLike, SettingError, check_number, listing, notify
from robofot.kinematics.matching import rig_for
from robofot.kinematics.rigs import Rig
from robofot.kinematics.robots import Robot
from robofot.sim.physics import CollisionCheck, motor_world
from robofot.sim.repair import Checks, Rejected, mend
from robofot.sim.world import World, skipped_checks

_REST_SECONDS, _RESTING_SPEED = 0.1, 0.15  # and rad/s


@dataclass(frozen=True)
class Verdict:
    """What happened to one motion. `repairs` and `rejected` name checks: range, speed, rest, acceleration,
    collision and tracking."""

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
    skipped: dict[str, str] = field(default_factory=dict)  # checks that the URDF did not allow, and why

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
            "skipped": self.skipped,
            "verdicts": [asdict(verdict) for verdict in self.verdicts],
        }

    def __str__(self) -> str:
        facts = self.summary()

        def counts(key: str) -> str:
            return f" ({listing(f'{kind} {count}' for kind, count in facts[key].items())})" if facts[key] else ""

        return (
            f"Kept {facts['kept']} of {facts['checked']} motions for {self.robot}: {facts['repaired']} repaired"
            f"{counts('repairs')}, {facts['checked'] - facts['kept']} rejected{counts('rejections')}."
            + f" Skipped in whole or in part: {listing(self.skipped)}."
            * bool(self.skipped)
        )


def rests_of(demonstrations: Sequence[Trajectory], rig: Rig) -> tuple[bool, bool]:
    """Whether at least half of them start at rest, and whether they end so."""
    speeds = []
    for curve in demonstrations:
        span = min(_REST_SECONDS, curve.duration)
        poses = rig.driven(curve.at(curve.time[[0, 0, -1, -1]] + [0, span, -span, 0])) / rig.units
        speeds.append(np.abs(poses[1::2] - poses[::2]).max(axis=1) / span)
    start, end = np.mean(np.array(speeds) < _RESTING_SPEED, axis=0) >= 0.5
    return bool(start), bool(end)


def _checked(checks: Checks, curve: Trajectory) -> tuple[Trajectory | None, Verdict]:
    try:
        mended, repairs, lag = mend(curve, checks)
    except Rejected as rejection:
        return None, Verdict(curve.name, (), *rejection.args)
    return mended, Verdict(curve.name, repairs, tracking_error=lag)


def make_playable(
    trajectories: Sequence[Trajectory] | Batch,
    robot: PathLike | Robot | None = None,
    rate: float | None = None,
    *,
    demonstrations: Sequence[Trajectory] | None = None,
    max_speed: float = 1.0,
) -> Playable:
    """Check ranges, speeds, accelerations, self-collision and tracking under gravity. This is no safety certificate.

    `robot` is a known name or a URDF file; by default the file or the joints' names decide. Kept motions have the
    robot's joint names, their grippers, and `rate` samples a second, by default their own rate, rounded. They start
    and end at rest, unless the `demonstrations` do not. `max_speed` is the share of the speed limits to keep within.
    """
    batch = as_batch(trajectories, "set to check")
    if not batch.timed:
        raise DataError("An array has no times, so its speeds cannot be checked. Give trajectories.")
    if rate is not None:
        check_number("rate", rate, 0, above=True)
    check_number("max_speed", max_speed, 0, above=True)
    if max_speed > 1:
        raise SettingError(f"max_speed is a share of the speed limits, so at most 1, not {max_speed:g}.")
    rig, rests = rig_for(batch.joints, robot, whole=True, layout=batch.layout), (True, True)
    if demonstrations:
        rests = rests_of(as_batch(demonstrations, "target").with_joints(batch.joints, "target").trajectories, rig)
    skipped = skipped_checks(rig)
    for check, reason in skipped.items():
        notify(f"{rig.robot.name}: the {check} check was skipped for {reason}.")
    with ExitStack() as stack:
        collisions, motors = None, None
        if not skipped.get("collision", "").startswith("all,"):
            collisions = CollisionCheck(rig, stack.enter_context(World(rig.robot, collide=True, visible=False)))
        if not skipped.get("tracking", "").startswith("all,"):
            motors = stack.enter_context(motor_world(rig))
        checks = Checks(rig, rate or max(round(batch.rate), 1), rests, max_speed, collisions, motors)
        found = list(in_parallel(partial(_checked, checks), batch.trajectories, "Checking motions"))
    return Playable(rig.robot.name, [it for it, _ in found if it], [verdict for _, verdict in found], skipped)
