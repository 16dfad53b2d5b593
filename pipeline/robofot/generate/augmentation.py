"""One source, several or none, as users give them.

A source's pushes as stand-ins for more demonstrations, and the share of the new motions that they earn.

New demonstrations in the target's domain: the source's pushes as far as they are trusted, and then varied.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial.distance import pdist

from robofot.data.batch import Batch, Curves, as_batch, resample_grid
from robofot.data.grippers import GripperExamples
from robofot.data.statistics import energy_distance
from robofot.data.trajectory import Array, Trajectory
from robofot.data.warps import KNOTS
from robofot.errors import SettingError, check_number, listing, notify
from robofot.generate.variation import GENTLE, Draw, Recipe, Varier
from robofot.kinematics.matching import RobotLike
from robofot.retarget.end_effector import out_of_reach
from robofot.retarget.estimator import MotionFOT
from robofot.retarget.fitting import END_EFFECTOR

SOURCELESS = ("target", "noise")  # the transfers that never look at a source


def named_sources(source: Any) -> dict[str, Batch]:
    """A dict gives the names; those in a list are numbered."""
    if source is None:
        return {}
    if isinstance(source, Mapping):
        return {str(name): as_batch(curves, f"source {name!r}") for name, curves in source.items()}
    if isinstance(source, Sequence) and not isinstance(source, str) and all(map(_is_a_set, source)) and source:
        names = [f"source {index}" for index in range(len(source))] if len(source) > 1 else ["source"]
        return {name: as_batch(curves, name) for name, curves in zip(names, source, strict=True)}
    return {"source": as_batch(source, "source")}


def _is_a_set(item: Any) -> bool:
    if isinstance(item, Batch):
        return True
    if isinstance(item, Sequence) and not isinstance(item, str) and len(item):
        return isinstance(item[0], Trajectory) or np.ndim(item[0]) == 2
    return np.ndim(item) == 3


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
        pushed, misses = fitted._transform_with_errors(
            motions.take(np.random.default_rng(seed).permutation(len(motions))[:count])
        )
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
        return trust * max(alike, trust**3 * (self.fitted.prior_ == END_EFFECTOR))


_MOST_PUSHES = 500
_MOST_VALUES = 10**9
_COMPARED = 150
Robots = RobotLike | Sequence[RobotLike | None] | Mapping[str, RobotLike | None] | None


def sources_with_robots(source: Any, source_robot: Robots, target_robot: RobotLike | None) -> dict[str, Source]:
    """One robot serves every source; several come as the sources do, in a list or by name."""
    sources = named_sources(source)
    if isinstance(source_robot, Mapping):
        if unknown := set(source_robot) - set(sources):
            raise SettingError(f"source_robot names {listing(unknown)}, but the sources are {listing(sources)}.")
        robots = [source_robot.get(name) for name in sources]
    elif isinstance(source_robot, Sequence) and not isinstance(source_robot, str):
        if len(robots := list(source_robot)) != len(sources):
            raise SettingError(f"There are {len(sources)} sources and {len(robots)} robots. Give one, or one for each.")
    else:
        robots = [source_robot] * len(sources)
    for robot in robots or [None]:
        MotionFOT(robot, target_robot).check_settings()
    found = {name: Source(sources[name], robot, target_robot) for name, robot in zip(sources, robots, strict=True)}
    usable = {name: it for name, it in found.items() if len(np.unique(it.curves.thinned(200).arm.grid(10), axis=0)) > 2}
    if len(usable) < len(found):
        notify("A source with fewer than 3 distinct curves shows no variation, so it was not used.")
    return usable


def mixed_draws(
    pushes: Sequence[TrustedPushes], target: Batch, count: int, seed: int, own: Recipe | None = None
) -> tuple[list[tuple[Varier, Draw]], list[int]]:
    """Motions around the demonstrations, of which each source's pushes replace the share that they earn, rounded up.

    So the others are the very ones that no source would give. Also, how many each source replaced.
    """
    rng = np.random.default_rng(seed)
    varier = Varier(target, target, rng, own)
    made = [(varier, draw) for draw in varier.draws(count)]
    if not pushes:
        return made, []
    if own and own.for_predictor:  # it learns from any motion of the task, wherever that goes
        earned = np.array([it.fitted.trust_ * bool(it.curves) for it in pushes])
    else:
        some = [*(draw for _, draw in made[:_COMPARED]), *varier.draws(max(_COMPARED - count, 0))]
        varied = np.concatenate([resample_grid(draw.positions[None], KNOTS) for draw in some])
        earned = np.array([it.share(varied, len(target)) for it in pushes])
    # Two sources that each explain the demonstrations do not explain them twice.
    ends = np.ceil(count * earned.max() * earned.cumsum() / (earned.sum() or 1)).clip(0, count).astype(int)
    places = np.split(rng.permutation(count), ends)[:-1]
    for found, rows in zip(pushes, places, strict=True):
        if found.curves and len(rows):
            around = Varier(found.curves, target, rng, GENTLE)
            for row, draw in zip(rows, around.draws(len(rows)), strict=True):
                made[row] = around, draw
    return made, list(map(len, places))


def _trajectories(made: Sequence[tuple[Varier, Draw]], target: Batch, simulated: bool) -> Iterator[Trajectory]:
    gripping = GripperExamples.of(target)
    for index, (varier, draw) in enumerate(made):
        name, time = f"augmented_{index:0{len(str(len(made)))}d}", np.linspace(0, draw.duration, len(draw.positions))
        arm = Trajectory(name, time, draw.positions, target.arm.joints, simulated)
        yield gripping.attach(arm, varier.channels(draw, gripping))


@dataclass(frozen=True, eq=False)
class Generated:
    """`augment`'s motions, and by each source's name its pushes and how many of the motions vary those."""

    curves: Any
    sources: dict[str, tuple[TrustedPushes, int]]

    def explanation(self) -> Iterator[str]:
        for name, (pushes, used) in self.sources.items():
            yield f"{used} of the {len(self.curves)} new motions come from {name}."
            yield from filter(None, [pushes.fitted.explain(), pushes.reach_notice(name)])


def generate(
    sources: Mapping[str, Source], target: Batch, count: int, seed: int, recipe: Recipe | None = None
) -> Generated:
    if count * target.length * len(target.joints) > _MOST_VALUES:
        raise SettingError(f"n={count:,} asks for more than {_MOST_VALUES:,} values. Make them in several calls.")
    pushes = [TrustedPushes.of(source, target, min(count, _MOST_PUSHES), seed) for source in sources.values()]
    for notice in filter(None, map(TrustedPushes.reach_notice, pushes, sources)):
        notify(notice)
    made, counts = mixed_draws(pushes, target, count, seed, recipe)
    simulated = target.simulated or any(source.curves.simulated for source in sources.values())
    curves = (
        list(_trajectories(made, target, simulated)) if target.timed else np.stack([it.positions for _, it in made])
    )
    return Generated(curves, dict(zip(sources, zip(pushes, counts, strict=True), strict=True)))


def augment(
    source: Curves | Sequence[Curves] | Mapping[str, Curves] | None,
    target: Curves,
    n: int = 500,
    seed: int = 0,
    source_robot: Robots = None,
    target_robot: RobotLike | None = None,
) -> Any:
    """Make `n` new demonstrations in the target's domain.

    As far as `MotionFOT` trusts a source, they are its pushes, slightly varied. The others vary the demonstrations:
    little where those agree, and least where the gripper acts. `source` is one set of curves, several in a list or a
    dict, or None. The robots are as for `MotionFOT`. The result takes the target's form: an array (n, T, d), or
    trajectories with its joints, gripper and rate.
    """
    check_number("n", n, 1, whole=True)
    check_number("seed", seed, 0, whole=True)
    sources, real = sources_with_robots(source, source_robot, target_robot), as_batch(target, "target")
    return generate(sources, real, n, seed).curves
