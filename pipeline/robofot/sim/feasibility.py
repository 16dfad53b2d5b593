"""`robofot.make_playable`: check motions against a robot, repair those that can be, and reject the rest."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any, cast
from xml.etree.ElementTree import Element

import numpy as np

from robofot._parallel import in_blocks
from robofot.data.activity import runs
from robofot.data.batch import Batch, Collect, as_batch
from robofot.data.trajectory import Array, Trajectory
from robofot.data.wraps import unwrapped
from robofot.errors import DataError, PathLike, SettingError, check_number, listing, notify
from robofot.io.calibration import detect
from robofot.kinematics.matching import held_joints, refuse_other_robot, rig_for, with_own_ranges
from robofot.kinematics.rigs import Rig, stated_fingers
from robofot.kinematics.robots import SO_ARMS, Robot
from robofot.kinematics.urdf import chain_to
from robofot.retarget.end_effector import EndEffectors
from robofot.retarget.invariants.bounds import Bound
from robofot.retarget.invariants.keeping import Invariants, described, find_invariants, nearest_group
from robofot.retarget.invariants.pauses import Pause
from robofot.sim.collisions import CollisionCheck
from robofot.sim.physics import TrackingCheck, tracking_world
from robofot.sim.repair import Checks, Rejected, repair, without_wraps
from robofot.sim.world import World, resolve_meshes

_REST_SECONDS = 0.1  # at each end of a demonstration, over which its speed is measured
_REST_SPEED = 0.15  # rad/s, below which it is at rest there
_MAX_CORRECTION = 0.15  # rad, by which a joint is moved to keep an invariant
_MAX_SHOWN = 50  # recordings whose overlaps are measured
# An SO arm rests folded onto itself. With no demonstrations, its motions' own poses there are taken to be real:
_FOLDED_LIFT, _FOLDED_ELBOW = np.radians(-60), np.radians(50)  # the shoulder lies below this, and the elbow above
_MAX_FOLDED_DEPTH = 0.03  # m; real episodes show up to 2 cm
_MAX_OWN_EXCESS = 0.2  # rad, by which calibrations widen its ranges
_ALL_JOINTS = "all,"  # starts the reason for a check that is skipped entirely


@dataclass(frozen=True)
class Verdict:
    """The result of checking one motion.

    The checks are named "wrap", "invariant", "range", "speed", "rest", "acceleration", "collision" and "tracking".

    Attributes:
        name: The motion's name.
        repairs: The checks that it passed only after a repair. Empty for a rejected motion.
        rejected: The check that it failed, or None if it was kept.
        detail: How it failed that check.
        tracking_error: The simulated motors' largest error in radians; they have none where their torque is ample.
            None if the motion was rejected, or that
            check was skipped.
        departures: What all the demonstrations keep and this kept motion does not, such as a joint's range.
    """

    name: str
    repairs: tuple[str, ...] = ()
    rejected: str | None = None
    detail: str = ""
    tracking_error: float | None = None
    departures: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Playable:
    """The result of `make_playable`. Printing it gives a one-line summary.

    Attributes:
        robot: The robot's name, or the name of its URDF file.
        kept: The motions that passed, after any repairs, in the order given.
        verdicts: One for each motion given, in order, with its `name`, `repairs`, `rejected`, `detail`,
            `tracking_error` and `departures`.
        skipped: Each check that the URDF has too little data for, with the joints concerned and the reason.
        invariants: What all the demonstrations keep, in words, and whether motions are held to it. They are not held
            to ranges, since new placements lead beyond those.
        allowed_overlaps: For each pair of links that overlap in the model where the real arm has been, the depth in
            metres that is allowed near those poses.
    """

    robot: str
    kept: list[Trajectory]
    verdicts: list[Verdict]
    skipped: dict[str, str] = field(default_factory=dict)
    invariants: dict[str, bool] = field(default_factory=dict)
    allowed_overlaps: dict[str, float] = field(default_factory=dict)

    def summary(self) -> dict[str, Any]:
        """Count the verdicts.

        Returns:
            A dictionary that can be written as JSON: `robot`; the numbers of motions `checked`, `kept` and
            `repaired`; `repairs` and `rejections`, counted by check; `largest_tracking_error` among the kept motions,
            in radians; `skipped`; `invariants`; `allowed_overlaps`; and `verdicts`, as dictionaries.
        """
        passed = [verdict for verdict in self.verdicts if not verdict.rejected]
        return {
            "robot": self.robot,
            "checked": len(self.verdicts),
            "kept": len(passed),
            "repaired": sum(bool(verdict.repairs) for verdict in passed),
            "repairs": dict(Counter(check for verdict in passed for check in verdict.repairs)),
            "rejections": dict(Counter(verdict.rejected for verdict in self.verdicts if verdict.rejected)),
            "largest_tracking_error": max((verdict.tracking_error or 0 for verdict in passed), default=None),
            "skipped": self.skipped,
            "invariants": self.invariants,
            "allowed_overlaps": self.allowed_overlaps,
            "verdicts": [asdict(verdict) for verdict in self.verdicts],
        }

    def __str__(self) -> str:
        summary = self.summary()
        kept, checked = summary["kept"], summary["checked"]
        repaired = f"{summary['repaired']} repaired{_by_check(summary['repairs'])}"
        rejected = f"{checked - kept} rejected{_by_check(summary['rejections'])}"
        text = f"Kept {kept} of {checked} motions for {self.robot}: {repaired}, {rejected}."
        if self.skipped:
            text += f" Skipped in whole or in part: {listing(self.skipped)}."
        return text


def make_playable(
    trajectories: Sequence[Trajectory] | Batch,
    robot: PathLike | Robot | None = None,
    rate: float | None = None,
    *,
    demonstrations: Sequence[Trajectory] | None = None,
    max_speed: float = 1.0,
) -> Playable:
    """Check motions against a robot's model, repair those that can be, and reject the rest.

    The checks are joint ranges, speeds, accelerations, self-collision, and tracking under gravity in PyBullet. They
    know nothing of the robot's surroundings, and are no safety certificate. A check that the URDF has too little data
    for is skipped with a `RobofotWarning`.

    Args:
        trajectories: Motions with the same joints, in radians, or in metres for prismatic joints. An SO arm's may be
            in LeRobot's units.
        robot: A known robot's name, or a URDF file. By default it is recognised from the motions' file or joint names.
        rate: The sample rate of the kept motions, in Hz. The default is their median rate, rounded.
        demonstrations: Recordings with the same joints. Kept motions start at rest only if at least half of these do,
            and likewise for the end. By default they start and end at rest. They also keep what all of these keep: a
            pause, a level gripper, the distance between two hands. A pose that they hold is no collision.
        max_speed: The fraction of the speed limits to stay within, above 0 and at most 1.

    Returns:
        The motions that passed as `kept`, with the robot's joint names and with their grippers, and a verdict on
        every motion as `verdicts`.

    Raises:
        RobofotError: If the robot is unknown or lacks one of the joints, if the motions' file or joint names show that
            they are another robot's (`MotionFOT` maps those), or if an argument is invalid.
    """
    return check_motions(as_batch(trajectories, "set to check"), robot, rate, demonstrations, max_speed)


def check_motions(
    batch: Batch,
    robot: PathLike | Robot | None,
    rate: float | None = None,
    demonstrations: Sequence[Trajectory] | None = None,
    max_speed: float = 1.0,
    collect: Collect = list,
    in_full: bool = False,
) -> Playable:
    """As `make_playable`. `in_full` skips nothing that bounds prove safe, which is for testing those bounds."""
    if not batch.timed:
        raise DataError("An array has no times, so its speeds cannot be checked. Give trajectories.")
    if rate is not None:
        check_number("rate", rate, 0, above=True)
    check_number("max_speed", max_speed, 0, above=True)
    if max_speed > 1:
        raise SettingError(f"max_speed is a fraction of the speed limits, so at most 1, not {max_speed:g}.")
    refuse_other_robot(batch.joints, batch.layout, robot)
    shown = as_batch(demonstrations, "target").with_joints(batch.joints, "target") if demonstrations else None
    if calibration := detect((shown or batch).thinned(_MAX_SHOWN).trajectories, "auto", robot):
        notify(calibration.notice)
        batch = as_batch(calibration.apply(batch.trajectories), "set to check")
        shown = shown and as_batch(calibration.apply(shown.trajectories), "target")
    rig = rig_for(batch.joints, robot, whole=True, layout=batch.layout)
    rests, groups = (True, True), []
    if shown:
        shown = unwrapped(shown, None)
        rests, groups = _usual_rests(shown, rig), find_invariants(shown, EndEffectors.of_curves(shown, rig.robot))
    rig = _as_exported(rig, batch, shown)
    skipped, overlaps = _skipped_checks(rig), {}
    for check, reason in skipped.items():
        notify(f"{rig.robot.name}: the {check} check was skipped for {reason}.")
    with ExitStack() as stack:
        collisions, tracking = None, None
        if not skipped.get("collision", "").startswith(_ALL_JOINTS):
            world = stack.enter_context(World(rig.robot, collide=True, visible=False))
            collisions = CollisionCheck(rig, world, stated_fingers(batch.trajectories[0], rig.robot), in_full)
            overlaps = _allow_real_poses(collisions, batch, shown)
        if not skipped.get("tracking", "").startswith(_ALL_JOINTS):
            tracking = TrackingCheck(rig, stack.enter_context(tracking_world(rig)), in_full)
        checks = Checks(rig, rate or max(round(batch.rate), 1), rests, max_speed, collisions, tracking)
        verdicts: list[Verdict] = []

        def passing() -> Iterator[Trajectory]:
            for motion, verdict in in_blocks(partial(_check, checks, groups), batch.trajectories, "Checking motions"):
                verdicts.append(verdict)
                if motion and rig.robot.held:  # exports take the held joints from the first motion that is kept
                    names = dict(zip(joints, motion.joints, strict=True))
                    motion = replace(motion, layout=layout and layout.renamed(names))
                if motion:
                    yield motion

        joints, layout = batch.joints, batch.layout
        kept = cast(list[Trajectory], collect(passing()))
    return Playable(rig.robot.name, kept, verdicts, skipped, described(groups), overlaps)


def _as_exported(rig: Rig, motions: Batch, shown: Batch | None) -> Rig:
    """The owner's robot: with its own ranges, and with the joints that were not read where exports hold them."""
    if shown:
        rig = with_own_ranges(rig, shown.trajectories)
    else:
        rig = with_own_ranges(rig, motions.thinned(10 * _MAX_SHOWN).trajectories, _MAX_OWN_EXCESS)
    held = held_joints(motions.trajectories[0], rig)
    return replace(rig, robot=replace(rig.robot, held=tuple(held.items()))) if held else rig


def _allow_real_poses(check: CollisionCheck, motions: Batch, shown: Batch | None) -> dict[str, float]:
    """Convex hulls overlap where real links only come close. Returns the depths that are allowed, and says so."""
    rig = check.rig

    def path_of(item: Trajectory) -> Array:
        return np.hstack([rig.driven(item.positions), check.finger_path(item)])

    if shown:
        allowed = check.allow(map(path_of, shown.thinned(_MAX_SHOWN).trajectories))
        where = "in poses of the demonstrations"
    elif rig.robot.name in SO_ARMS:
        paths = map(path_of, motions.thinned(10 * _MAX_SHOWN).trajectories)
        allowed = check.allow((part for path in paths for part in _folded_parts(rig, path)), _MAX_FOLDED_DEPTH)
        where = "where the arm lies folded"
    else:
        return {}
    depths = {" and ".join(links): depth for links, depth in sorted(allowed.items(), key=lambda item: -item[1])}
    if depths:
        pairs = listing((f"{links} by {1000 * depth:.0f} mm" for links, depth in depths.items()), 3)
        notify(f"The model's links overlap {where}: {pairs}. As much is allowed near those poses, and nowhere else.")
    return depths


def _folded_parts(rig: Rig, path: Array) -> list[Array]:
    folded = np.zeros(len(path), dtype=bool)
    for index, name in enumerate(rig.joints):
        elbow = name.replace("shoulder_lift", "elbow_flex")
        if elbow != name and elbow in rig.joints:
            folded |= (path[:, index] < _FOLDED_LIFT) & (path[:, rig.joints.index(elbow)] > _FOLDED_ELBOW)
    return [path[first : last + 1] for first, last in runs(folded) if last > first]


def _check(
    checks: Checks, groups: Sequence[Invariants], motions: Sequence[Trajectory]
) -> list[tuple[Trajectory | None, Verdict]]:
    """Each motion as repaired, or None, with its verdict."""
    outcomes: dict[int, tuple[Trajectory | None, Verdict]] = {}
    by_group: dict[Invariants | None, dict[int, Trajectory]] = defaultdict(dict)

    @contextmanager
    def may_reject(row: int) -> Iterator[None]:
        try:
            yield
        except Rejected as rejection:
            check, detail = rejection.args
            outcomes[row] = None, Verdict(motions[row].name, rejected=check, detail=detail)

    for row, given in enumerate(motions):
        given._check_duration()
        with may_reject(row):
            motion = without_wraps(given, checks.rig)
            by_group[nearest_group(groups, motion) if groups else None][row] = motion
    for group, members in by_group.items():
        # Aligning many motions with the demonstrations takes little longer than aligning one.
        departures = group.broken(list(members.values())) if group else [[] for _ in members]
        for (row, motion), broken in zip(members.items(), departures, strict=True):
            with may_reject(row):
                outcomes[row] = _repaired(motion, ["wrap"] * (motion is not motions[row]), checks, group, broken)
    return [outcomes[row] for row in range(len(motions))]


def _repaired(
    motion: Trajectory, repairs: list[str], checks: Checks, group: Invariants | None, broken: list[Bound | Pause]
) -> tuple[Trajectory, Verdict]:
    if group and set(broken) & set(group.of_the_task):
        motion, repairs = _keeping(group, motion), [*repairs, "invariant"]
    repaired, further, error = repair(motion, checks)
    if group and ("invariant" in repairs or {"range", "collision"} & set(further)):  # these change the path
        (broken,) = group.broken([repaired])
    if lost := [it.text for it in broken if isinstance(it, Bound) and it.of_the_task]:
        raise Rejected("invariant", f"it breaks what every demonstration keeps: {lost[0]}")
    return repaired, Verdict(motion.name, (*repairs, *further), None, "", error, tuple(it.text for it in broken))


def _keeping(group: Invariants, motion: Trajectory) -> Trajectory:
    """The motion as it is, if keeping the invariants would make it another one."""
    (bent,) = replace(group, pauses=()).keep([motion], only_the_task=True)
    if np.abs(bent.positions - motion.positions).max() > _MAX_CORRECTION:
        return motion
    return replace(group, bounds=()).keep([bent], only_the_task=True)[0]


def _by_check(counts: Mapping[str, int]) -> str:
    return f" ({listing(f'{check} {count}' for check, count in counts.items())})" if counts else ""


def _usual_rests(demonstrations: Batch, rig: Rig) -> tuple[bool, bool]:
    """Whether at least half of the demonstrations start at rest, and whether at least half end at rest."""
    speeds = []
    for item in demonstrations.trajectories:
        span = min(_REST_SECONDS, item.duration)
        first, last = item.time[0], item.time[-1]
        before = rig.driven(item.at(np.array([first, last - span]))) / rig.units
        after = rig.driven(item.at(np.array([first + span, last]))) / rig.units
        speeds.append(np.abs(after - before).max(axis=1) / span)
    start, end = np.mean(np.array(speeds) < _REST_SPEED, axis=0) >= 0.5
    return bool(start), bool(end)


def _skipped_checks(rig: Rig) -> dict[str, str]:
    """Each check that the URDF has too little data for: the joints concerned, and why."""
    robot, skipped = rig.robot, {}

    def skip(check: str, joints: Sequence[str], lacking: str) -> None:
        if len(joints) == len(rig.joints):
            skipped[check] = f"{_ALL_JOINTS} since it has no {lacking}"
        elif joints:
            skipped[check] = f"{listing(joints, 4)}, where it has no {lacking}"

    def without(limit: str) -> list[str]:
        return [name for name, value in zip(rig.joints, rig.limits(limit), strict=True) if np.isinf(value)]

    skip("range", [name for name in without("upper") if robot.joints[name].kind != "continuous"], "range")
    skip("speed", without("speed"), "speed limit")
    skip("acceleration", without("acceleration"), "speed limit")
    if len({name[0] for name in rig.joints}) > 1 and robot.name == "bi_so101":
        skipped["collision"] = "one arm against the other, since the recordings do not say where their bases stand"
    if robot.model:
        return skipped
    urdf, missing = resolve_meshes(robot)
    bodies = _rigid_bodies(rig, urdf)
    shapeless = [name for name, links in bodies.items() if all(link.find("collision") is None for link in links)]
    if not missing:
        skip("collision", shapeless, "collision shapes")
    elif shapeless:
        skip("collision", shapeless, f"collision shapes (not found or not readable: {listing(missing, 2)})")
    else:
        skipped["collision"] = f"the meshes {listing(missing, 2)}, which were not found or cannot be read"
    skip("tracking", without("effort"), "torque limit")
    if not any(_mass(link) > 0 for links in bodies.values() for link in links):
        skip("tracking", rig.joints, "masses")
    return skipped


def _rigid_bodies(rig: Rig, urdf: Element) -> dict[str, list[Element]]:
    """For each driven joint, its child link and the links that are fixed to that."""
    bodies: dict[str, list[Element]] = {name: [] for name in rig.joints}
    for link in urdf.findall("link"):
        moving = [joint.name for joint in chain_to(rig.robot.joints, link.get("name", "")) if joint.moves]
        if moving and moving[-1] in bodies:
            bodies[moving[-1]].append(link)
    return bodies


def _mass(link: Element) -> float:
    try:
        return sum(float(mass.get("value", "0")) for mass in link.findall("inertial/mass"))
    except ValueError:
        return 0.0
