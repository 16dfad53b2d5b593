"""Finding the invariants of a set's groups, checking motions against them, and changing motions to keep them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from robofot._memo import remembered
from robofot.data.batch import Batch
from robofot.data.grippers import arm_columns
from robofot.data.groups import group_takes
from robofot.data.paths import moved_objects_of, progress_along
from robofot.data.statistics import medoid
from robofot.data.trajectory import Array, Trajectory, interpolate
from robofot.data.warps import KNOTS, phases_in
from robofot.retarget.end_effector import EndEffectors
from robofot.retarget.invariants.bounds import Bound, corrections, excess, find_bounds, level_directions
from robofot.retarget.invariants.pauses import Pause, Rests, find_pauses, with_pauses
from robofot.retarget.invariants.quantities import TILT, Quantities

_MIN_DEMONSTRATIONS = 3  # fewer agree by chance
_MAX_DEMONSTRATIONS = 200
_CYCLIC_POINTS = 4 * KNOTS


@dataclass(frozen=True, eq=False)
class _Paths:
    """Motions' arms at points that are evenly spaced along each, so that a change there leaves a rest at rest."""

    points: Array  # (n, K, d)
    progress: list[Array]  # of each motion's own samples, from 0 to 1

    @classmethod
    def of(cls, motions: Sequence[Trajectory], count: int) -> "_Paths":
        arms = [motion.positions[:, arm_columns(motion.joints)] for motion in motions]
        progress, along = list(map(progress_along, arms)), np.linspace(0, 1, count)
        return cls(np.array([interpolate(along, own, arm) for own, arm in zip(progress, arms, strict=True)]), progress)

    def at_samples(self, row: int, values: Array) -> Array:
        """One motion's (K, k) values, at its own samples."""
        return interpolate(self.progress[row], np.linspace(0, 1, len(values)), values)

    def rests(self, motions: Sequence[Trajectory], phases: Array) -> list[Rests]:
        return [
            Rests.of(motion, self.at_samples(row, phases[row, :, None])[:, 0]) for row, motion in enumerate(motions)
        ]


@dataclass(frozen=True, eq=False)
class Invariants:
    """Those of one task. A phase is a share of the way of its most typical demonstration, the `template`."""

    quantities: Quantities
    template: Array  # (K, d)
    bounds: tuple[Bound, ...]
    pauses: tuple[Pause, ...]
    task: str | None

    @classmethod
    def of(cls, demonstrations: Batch, end_effectors: EndEffectors | None, cyclic: bool) -> "Invariants":
        shown, joints = demonstrations.thinned(_MAX_DEMONSTRATIONS).as_trajectories(), demonstrations.arm.joints
        paths = _Paths.of(shown, _CYCLIC_POINTS if cyclic else KNOTS)
        template, aligned, pauses = paths.points[medoid(paths.points)], paths.points, []
        if len(shown) < _MIN_DEMONSTRATIONS:
            return cls(Quantities(joints, None, np.zeros((0, 3))), template, (), (), shown[0].task)
        if not cyclic:  # whose numbers of cycles may differ
            phases, even = phases_in(template, paths.points), np.linspace(0, 1, KNOTS)
            aligned = np.array([interpolate(even, own, points) for own, points in zip(phases, aligned, strict=True)])
            pauses = find_pauses(paths.rests(shown, phases)) if demonstrations.timed else []
        quantities = Quantities(joints, end_effectors, level_directions(aligned, end_effectors))
        moved = frozenset.intersection(*map(moved_objects_of, shown))
        bounds = find_bounds(quantities, aligned, not cyclic, len(moved))
        return cls(quantities, template, tuple(bounds), tuple(pauses), shown[0].task)

    def labelled(self, prefix: str) -> "Invariants":
        bounds = tuple(replace(bound, text=prefix + bound.text) for bound in self.bounds)
        return replace(self, bounds=bounds, pauses=tuple(replace(it, text=prefix + it.text) for it in self.pauses))

    def _phases(self, paths: _Paths, bounds: Sequence[Bound]) -> Array:
        if self.pauses or any(bound.begin > 0 or bound.end < 1 for bound in bounds):
            return phases_in(self.template, paths.points)
        return np.zeros(paths.points.shape[:2])

    def _free_joints(self, with_objects: bool) -> np.ndarray:
        """An object rides in the busier arm's gripper, so only the other arm may give way."""
        free, robot = np.ones(len(self.quantities.joints), dtype=bool), self.quantities.end_effectors
        if with_objects and robot:
            busier = int(np.ptp(robot.positions(self.template), axis=0).sum(axis=1).argmax())
            moves = np.abs(robot.poses(self.template[0] + 0.01 * np.eye(len(free))) - robot.poses(self.template[0]))
            free = moves.reshape(len(free), len(robot.names), -1)[:, busier].max(axis=1) < 1e-9
        return free

    def keep(self, motions: Sequence[Trajectory], only_the_task: bool) -> list[Trajectory]:
        """The motions, each changed as little as it takes. One that keeps all already is returned itself.

        With `only_the_task`, they may go where no demonstration does.
        """
        with_objects = any(motion.objects for motion in motions)
        bounds = [bound for bound in self.bounds if bound.of_the_task or not (only_the_task or with_objects)]
        if with_objects:
            bounds = [bound for bound in bounds if self.quantities.kinds[bound.quantity] != TILT]
        if not motions or not (bounds or self.pauses):
            return list(motions)
        paths, kept = _Paths.of(motions, len(self.template)), list(motions)
        phases = self._phases(paths, bounds)
        changes = corrections(self.quantities, bounds, paths.points, phases, self._free_joints(with_objects))
        for row in np.flatnonzero(changes.any(axis=(1, 2))).tolist():
            positions = kept[row].positions.copy()
            positions[:, arm_columns(kept[row].joints)] += paths.at_samples(row, changes[row])
            kept[row] = replace(kept[row], positions=positions)
        if self.pauses:
            kept = [with_pauses(*pair, self.pauses) for pair in zip(kept, paths.rests(kept, phases), strict=True)]
        return kept

    def broken(self, motions: Sequence[Trajectory]) -> list[list[Bound | Pause]]:
        """For each motion, those that it clearly does not keep. There are none if it cannot be of this task at all."""
        if not (motions and self.bounds):
            return [[] for _ in motions]
        paths = _Paths.of(motions, len(self.template))
        phases, values = self._phases(paths, self.bounds), self.quantities(paths.points)
        exceeded = {it: np.abs(excess(it, values, phases)).max(axis=1) > it.tolerance for it in self.bounds}
        rests = paths.rests(motions, phases) if self.pauses else []
        distances = np.sqrt(((paths.points - self.template) ** 2).sum(axis=2).mean(axis=1))
        alike = distances < np.linalg.norm(np.ptp(self.template, axis=0)) + 1e-12

        def broken_by(row: int) -> list[Bound | Pause]:
            bounds = [bound for bound in self.bounds if exceeded[bound][row]]
            return [*bounds, *(pause for pause in self.pauses if rests[row].missing(pause))]

        return [broken_by(row) if alike[row] else [] for row in range(len(motions))]

    @property
    def of_the_task(self) -> list[Bound | Pause]:
        return [*(bound for bound in self.bounds if bound.of_the_task), *self.pauses]


@remembered
def find_invariants(demonstrations: Batch, end_effectors: EndEffectors | None) -> list[Invariants]:
    """For each group of `group_takes`, without its failed takes."""
    grouping = group_takes(demonstrations)
    found = []
    for number, rows in enumerate(grouping.groups, 1):
        sound = [row for row in rows if row not in grouping.outliers] or rows
        own = Invariants.of(demonstrations.take(sound), end_effectors, grouping.cycles is not None)
        found.append(own.labelled(f"in group {number}, ") if len(grouping.groups) > 1 else own)
    return found


def nearest_group(groups: Sequence[Invariants], motion: Trajectory) -> Invariants:
    """That with the motion's task, and among several, with the nearest path."""
    candidates = [group for group in groups if group.task == motion.task] or groups
    if len(candidates) == 1:
        return candidates[0]
    (points,) = _Paths.of([motion], len(groups[0].template)).points
    return min(candidates, key=lambda group: np.mean((group.template - points) ** 2))


def described(groups: Sequence[Invariants]) -> dict[str, bool]:
    """Each invariant in words, and whether it belongs to the task. Those that do come first."""
    found = {it.text: True for group in groups for it in group.of_the_task}
    return found | {it.text: False for group in groups for it in group.bounds if it.text not in found}
