"""Sources as users give them, each with the map that carries it into the target's domain."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from sklearn.base import clone

from robofot.data.batch import Batch
from robofot.data.screening import screened
from robofot.data.trajectory import Trajectory
from robofot.errors import SettingError, listing, notify
from robofot.fot.base import CurveMap
from robofot.kinematics.matching import RobotLike
from robofot.retarget.estimator import MotionFOT

Robots = RobotLike | Sequence[RobotLike | None] | Mapping[str, RobotLike | None] | None

_MIN_DISTINCT = 3  # trajectories; fewer show no variation


@dataclass(frozen=True, eq=False)
class Source:
    """The source for one set of demonstrations. `map` is unfitted; without one, the trajectories are used as they are.

    `fits` has the maps that were fitted so far, by the indices of the demonstrations that they did not see. `mapped`
    is what the one that saw them all makes of the source, if that is known.
    """

    trajectories: Batch
    map: CurveMap | None = None
    fits: dict[tuple[int, ...], CurveMap] = field(default_factory=dict)
    mapped: Batch | None = None

    def timed_like(self, target: Batch) -> Batch:
        """An array borrows a timed target's durations, so that its mapped trajectories have some."""
        array = self.trajectories.array
        if array is None or not target.timed:
            return self.trajectories
        phase = np.linspace(0, 1, array.shape[1])
        durations = np.resize(target.durations, len(array))
        timed = [Trajectory(f"curve {row}", phase * durations[row], array[row]) for row in range(len(array))]
        return Batch(trajectories=tuple(timed))

    def fitted(self, training: Batch, held_out: tuple[int, ...] = ()) -> CurveMap:
        """The map for the `training` demonstrations, which are all but those in `held_out`."""
        if held_out not in self.fits:
            self.fits[held_out] = clone(self.map).fit(self.timed_like(training), training)
        return self.fits[held_out]


def relevant_sample(fitted: CurveMap, source: Batch, order: np.ndarray, count: int) -> tuple[Batch, list[str]]:
    """The first `count` relevant recordings in this order of rows, and the names of those that were passed over."""
    kept: list[int] = []
    passed: list[int] = []
    for rows in np.split(order, range(count, len(order), count)):
        left_out = fitted._left_out(source.take(rows)) if isinstance(fitted, MotionFOT) else []
        kept += np.delete(rows, left_out).tolist()
        passed += rows[left_out].tolist()
        if len(kept) >= count:
            break
    if not kept:
        return source.take(order[:count]), []
    return source.take(kept[:count]), [
        source.trajectories[row].name if source.timed else f"curve {row}" for row in sorted(passed)
    ]


def irrelevant_notice(names: Sequence[str], source: str) -> str:
    return f"{len(names)} recording(s) of {source} are unlike the target's task, so left out: {listing(names, 5)}."


def _is_set(item: Any) -> bool:
    """Whether `item` is a set of trajectories, and not a single one."""
    if isinstance(item, Batch):
        return True
    if isinstance(item, Sequence) and not isinstance(item, str) and len(item):
        return isinstance(item[0], Trajectory) or np.ndim(item[0]) == 2
    return np.ndim(item) == 3


def named_sources(source: Any) -> dict[str, Batch]:
    """One source, several or None. A dict gives the names, and those in a list are numbered."""
    if source is None:
        return {}
    if isinstance(source, Mapping):
        return {str(name): screened(each, f"source {name!r}") for name, each in source.items()}
    if isinstance(source, Sequence) and not isinstance(source, str) and source and all(map(_is_set, source)):
        names = [f"source {index}" for index in range(len(source))] if len(source) > 1 else ["source"]
        return {name: screened(each, name) for name, each in zip(names, source, strict=True)}
    return {"source": screened(source, "source")}


def _robot_for_each(names: Sequence[str], robots: Robots) -> list[RobotLike | None]:
    if isinstance(robots, Mapping):
        if unknown := set(robots) - set(names):
            raise SettingError(f"source_robot names {listing(unknown)}, but the sources are {listing(names)}.")
        return [robots.get(name) for name in names]
    if isinstance(robots, Sequence) and not isinstance(robots, str):
        if len(robots) != len(names):
            raise SettingError(f"There are {len(names)} sources and {len(robots)} robots. Give one, or one for each.")
        return list(robots)
    return [robots] * len(names)


def with_motion_fot(source: Any, source_robot: Robots, target_robot: RobotLike | None, seed: int) -> dict[str, Source]:
    """Each source with a default MotionFOT. One robot serves all; several come in a list or by name, as sources do."""
    sets = named_sources(source)
    robots = _robot_for_each(list(sets), source_robot)
    for robot in robots or [None]:
        MotionFOT(robot, target_robot).check_settings()
    maps = [MotionFOT(robot, target_robot, seed) for robot in robots]
    return {name: Source(sets[name], unfitted) for name, unfitted in zip(sets, maps, strict=True)}


def with_variation(sources: Mapping[str, Source]) -> dict[str, Source]:
    """The sources that augmentation can use."""
    usable = {}
    for name, source in sources.items():
        outlines = source.trajectories.thinned(200).arm.grid(10)
        if len(np.unique(outlines, axis=0)) >= _MIN_DISTINCT:
            usable[name] = source
    if len(usable) < len(sources):
        notify(f"A source with fewer than {_MIN_DISTINCT} distinct curves shows no variation, so it was not used.")
    return usable
