"""Augmentation with objects: new scenes, and for each an example motion that is bent to fit it.

The examples are the demonstrations and the mapped source. They also show how the keyframes depend on the scene.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from robofot._parallel import in_parallel
from robofot.data.batch import Batch
from robofot.data.grippers import GripperExamples
from robofot.data.objects import common_task
from robofot.data.statistics import SINGLE_DEMONSTRATION_SPREAD
from robofot.data.trajectory import Array, Trajectory
from robofot.errors import DataError, listing, notify
from robofot.generate.scenes import given_poses, sample_scenes
from robofot.kinematics.matching import RobotLike
from robofot.retarget.cell.arm_map import moves_between
from robofot.retarget.cell.deformation import Deformation
from robofot.retarget.cell.events import NO_OBJECT
from robofot.retarget.cell.findings import dependences
from robofot.retarget.cell.fitting import odd_demonstrations
from robofot.retarget.cell.keyframes import FIXED, KeyframeModel
from robofot.retarget.cell.learning import learn_cell
from robofot.retarget.cell.objects import tracked_objects
from robofot.retarget.cell.observation import Cell, Observation
from robofot.retarget.cell.paths import Path, retimed
from robofot.retarget.cell.synthesis import Motion, Plan, start_poses, synthesise
from robofot.retarget.end_effector import ROTATION_SCALE, EndEffectors, out_of_reach, yaw_between

_CHUNK = 64  # motions that one worker makes together
_NEIGHBOURS = 3  # a scene takes one of the examples whose keyframes are nearest: this many, or
_NEIGHBOUR_SHARE = 0.25  # this share of them
_ATTEMPTS = 5  # to find a scene or an example with which a motion is within reach
_MAX_POSTURE_NOISE = 0.05  # rad, of the standard deviation that is added to an example's start
_TEMPO_SPREAD = 0.5  # of the examples' own spread of log durations
_MAX_SLOWING = 2.0  # of a move that gets longer
_SAME_PLACEMENT = 0.005  # m
_UNMODELLED_MOVE = 0.02  # m by which a given object may be moved without a notice, if no keyframe follows it


class NoObjects(Exception):
    """The target's objects cannot be used. The message says why."""


class _Attempt(NamedTuple):
    motion: Motion
    example: int

    @property
    def missed(self) -> bool:
        return bool(out_of_reach(self.motion.tracking_errors))

    @property
    def rank(self) -> tuple[bool, float]:
        """Lower is better."""
        return self.missed, self.motion.tracking_errors[0]


@dataclass(frozen=True, eq=False)
class SceneGenerator:
    cell: Cell
    examples: Sequence[Observation]
    tasks: Sequence[str | None]  # of each example
    origins: np.ndarray  # of each example: −1 for a demonstration, or the index of its source
    models: Sequence[KeyframeModel]  # for each arm
    deformations: Sequence[Deformation]
    target: Batch

    @classmethod
    def of(cls, target: Batch, robot: RobotLike | None, mapped: Sequence[Batch | None]) -> "SceneGenerator":
        """Learn from the demonstrations and from each source's `mapped` motions, or raise `NoObjects`."""
        if not (names := tracked_objects(target, "target")):
            raise NoObjects("The target tracks no objects in all its recordings; load it with `objects`.")
        if not (end_effectors := EndEffectors.of_curves(target, robot)):
            objects = listing(map(repr, names), 3)
            raise NoObjects(f"Placing {objects} needs the target's robot. Give target_robot (--robot).")
        recordings, origins = list(target.trajectories), [-1] * len(target)
        for origin, batch in enumerate(mapped):
            usable = [item for item in batch.trajectories if set(names) <= set(item.objects)] if batch else []
            recordings += usable
            origins += [origin] * len(usable)

        everything = Batch(trajectories=tuple(recordings))
        cell, notices = learn_cell(everything, end_effectors, names, "target")
        if not cell.frame:
            raise NoObjects(" ".join(notices))
        if cell.frame.doubt:
            notify(f"The new motions may miss their objects: {cell.frame.doubt}.")
        rows, examples = cell.observe_regular(everything)
        if not examples:
            raise NoObjects("No demonstration has the grasps and releases that most have, on all of its arms.")
        if odd := [item.name for row, item in enumerate(target.trajectories) if row not in rows]:
            notify(odd_demonstrations(odd))

        scenes = np.array([it.scene for it in examples])
        outlines = [[it.paths[arm].outline() for it in examples] for arm in range(len(cell.arms))]
        models = [KeyframeModel.fit(arm, paths, scenes) for arm, paths in zip(cell.arms, outlines, strict=True)]
        tasks = [recordings[row].task or common_task(target.trajectories) for row in rows]
        return cls(cell, examples, tasks, np.array(origins)[rows], models, list(map(Deformation.fit, outlines)), target)

    @property
    def scenes(self) -> Array:
        return np.array([it.scene for it in self.examples])

    def describe(self) -> list[str]:
        return dependences(self.cell, self.models[0], len(self.cell.objects))

    def generate(
        self, count: int, scenes: Any, seed: int, simulated: bool, first: int = 0
    ) -> tuple[list[Trajectory], np.ndarray]:
        """`count` motions, in new scenes or the user's from the `first` on, and the origin of each one's example."""
        rng = np.random.default_rng(seed)
        attempts = (
            self._in_new_scenes(count, rng) if scenes is None else self._in_given_scenes(scenes, first, count, rng)
        )
        grippers, digits, trajectories = GripperExamples.of(self.target), len(str(len(attempts))), []
        for row, (motion, example) in enumerate(attempts):
            name, time = f"augmented_{row:0{digits}d}", np.arange(len(motion.joints)) / self.target.rate
            arm = Trajectory(name, time, motion.joints, self.target.arm.joints, simulated, objects=motion.objects)
            trajectories.append(grippers.attach(replace(arm, task=self.tasks[example]), motion.channels))
        return trajectories, self.origins[[attempt.example for attempt in attempts]]

    def _in_new_scenes(self, count: int, rng: np.random.Generator) -> list[_Attempt]:
        seen = self._with_some_spread()

        def starts(rows: list[int]) -> Array:
            return np.array([start_poses(self.cell, scene) for scene in sample_scenes(seen, len(rows), rng)])

        attempts = self._best_attempts(count, starts, rng)
        if missed := [attempt for attempt in attempts if attempt.missed]:
            notify(f"{len(missed)} of the {count} new motions are out of the target's reach: {_problem(missed)}.")
        return attempts

    def _in_given_scenes(self, scenes: Any, first: int, count: int, rng: np.random.Generator) -> list[_Attempt]:
        poses = self._completed(given_poses(scenes, self.cell, self.scenes)[first : first + count])
        attempts = self._best_attempts(len(poses), lambda rows: poses[rows], rng)
        if rows := [row for row, attempt in enumerate(attempts) if attempt.missed]:
            problem = _problem([attempts[row] for row in rows])
            numbers = listing((first + row for row in rows), 8)
            raise DataError(f"The target cannot reach the scenes {numbers}: {problem}. Move or remove those.")
        return attempts

    def _best_attempts(
        self, count: int, starts: Callable[[list[int]], Array], rng: np.random.Generator
    ) -> list[_Attempt]:
        """Motions that are out of reach are tried again. `starts` gives the objects' poses for some of the rows."""
        attempts = self._attempt(starts(list(range(count))), rng)
        for _ in range(_ATTEMPTS - 1):
            if rows := [row for row, attempt in enumerate(attempts) if attempt.missed]:
                for row, other in zip(rows, self._attempt(starts(rows), rng), strict=True):
                    attempts[row] = min(attempts[row], other, key=lambda attempt: attempt.rank)
        return attempts

    def _with_some_spread(self) -> Array:
        """The examples' scenes. A single one shows no spread, so the objects that it moves are assumed to have some."""
        seen, arm = self.scenes, self.cell.arms[0]
        if len(seen) == 1:
            travel = np.sqrt(self.examples[0].paths[0].outline().positions.var(axis=0).sum())
            corners = SINGLE_DEMONSTRATION_SPREAD * travel * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
            seen = seen.repeat(len(corners), axis=0)
            for subject in set(arm.subjects) - {NO_OBJECT}:
                seen[:, subject, :2] += corners
        elif np.ptp(seen[..., :2], axis=0).max() < _SAME_PLACEMENT:
            notify("Every recording has the objects in one place, so the new motions do too. `scenes` gives others.")
        return seen

    def _completed(self, poses: Array) -> Array:
        """An object that a scene leaves out lies as in the example that is most like it in the others."""
        seen, followed = self.scenes, {rule.reference for model in self.models for rule in model.positions}
        for scene in poses:
            distances = np.nansum((seen[..., :3] - scene[:, :3]) ** 2, axis=(1, 2))
            lacking = np.isnan(scene[:, 0])
            scene[lacking] = self.examples[distances.argmin()].tracks[lacking, 0]
        for index, name in enumerate(self.cell.object_names):
            moved = cdist(poses[:, index, :3], seen[:, index, :3]).min(axis=1).max()
            if index not in followed and moved > _UNMODELLED_MOVE:
                notify(f"No grasp or release was found to follow {name!r}, so the motions ignore where it is.")
        return poses

    def _attempt(self, starts: Array, rng: np.random.Generator) -> list[_Attempt]:
        scenes = np.array([self.cell.scene_of(poses) for poses in starts])
        chosen = self._choose_examples(scenes, rng)
        offsets = self._posture_offsets(len(scenes), rng)
        moves = list(zip(*(self._moves(arm, scenes, chosen, offsets) for arm in range(len(self.models))), strict=True))
        log_durations = np.log([it.paths[0].time[-1] for it in self.examples])
        tempos = np.exp(_TEMPO_SPREAD * log_durations.std() * rng.uniform(-1, 1, len(scenes)) * np.sqrt(3))

        def make(rows: range) -> list[Motion]:
            plans = [self._plan(starts[row], chosen[row], moves[row], offsets[row], tempos[row]) for row in rows]
            fractions = [np.linspace(0, 1, round(plan.duration * self.target.rate) + 1) for plan in plans]
            return synthesise(self.cell, plans, fractions)

        chunks = [range(len(scenes))[first : first + _CHUNK] for first in range(0, len(scenes), _CHUNK)]
        motions = [motion for chunk in in_parallel(make, chunks, "Generating motions") for motion in chunk]
        return list(map(_Attempt, motions, chosen.tolist()))

    def _choose_examples(self, scenes: Array, rng: np.random.Generator) -> np.ndarray:
        model, scale = self.models[0], np.array([1, 1, 1, np.sqrt(2) * ROTATION_SCALE])
        own = model.measure([it.paths[0] for it in self.examples])
        wanted = model.predict(scenes, np.zeros((len(scenes), *own.shape[1:])))
        distances = cdist(*((scale * it[:, 1:]).reshape(len(it), -1) for it in (wanted, own)))
        near = min(max(_NEIGHBOURS, round(_NEIGHBOUR_SHARE * len(own))), len(own))
        return np.argsort(distances, axis=1)[np.arange(len(scenes)), rng.integers(near, size=len(scenes))]

    def _posture_offsets(self, count: int, rng: np.random.Generator) -> Array:
        """Arms do not always start alike, and a policy must have seen that."""
        starts = np.array([it.joints[0] for it in self.examples])
        shown = starts[self.origins < 0] if (self.origins < 0).any() else starts
        spread = np.minimum(shown.std(axis=0), _MAX_POSTURE_NOISE)
        return spread * rng.standard_normal((count, len(spread))).clip(-2, 2)

    def _moves(self, arm: int, scenes: Array, chosen: np.ndarray, offsets: Array) -> Array:
        """How each example's keyframes must move, (n, K, 4). It keeps its own deviations from the rules."""
        model = self.models[arm]
        keyframes = model.measure([it.paths[arm] for it in self.examples])
        deviations = model.deviations(self.scenes, keyframes)
        moves = moves_between(keyframes[chosen], model.predict(scenes, deviations[chosen]))
        if model.positions[0].reference == FIXED:
            starts, tool = np.array([self.examples[it].joints[0] for it in chosen]), self.cell.arms[arm].end_effector
            (before, facing), (after, turned) = (self.cell.tool_poses(tool, it) for it in (starts, starts + offsets))
            moves[:, 0] = np.column_stack([after - before, yaw_between(facing, turned)])
        return moves

    def _plan(self, starts: Array, example: int, moves: Sequence[Array], offset: Array, tempo: float) -> Plan:
        shown = self.examples[example]
        paths = [bend(path, own) for bend, path, own in zip(self.deformations, shown.paths, moves, strict=True)]
        # A longer way takes longer. The pauses stay, since the gripper needs them.
        slowing = np.sqrt(_lengths(paths[0]) / _lengths(shown.paths[0])).clip(_MAX_SLOWING**-0.5, _MAX_SLOWING)
        seconds = np.diff(shown.paths[0].part_bounds)
        seconds[1::3] *= tempo * slowing
        return Plan(retimed(paths, seconds, self.target.rate), starts, shown, offset)


def _lengths(path: Path) -> Array:
    """Of each segment. A centimetre is added, so that one with no length has a ratio."""
    distances = np.r_[0, np.linalg.norm(np.diff(path.poses, axis=0), axis=1).cumsum()]
    return np.diff(distances[path.keyframes]) + 0.01


def _problem(missed: Sequence[_Attempt]) -> str:
    worst = max(attempt.motion.tracking_errors[0] for attempt in missed)
    return f"its end effector misses their paths by up to {100 * worst:.1f} cm or their rotations, or a joint jumps"
