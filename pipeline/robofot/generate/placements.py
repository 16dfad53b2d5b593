"""Augmentation with objects: new scenes, and for each an example motion that is bent to fit it.

The examples are the demonstrations and the mapped source. They also show how the keyframes depend on the scene.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from robofot._parallel import in_parallel
from robofot.data.batch import Batch
from robofot.data.grippers import GripperExamples
from robofot.data.objects import common_task
from robofot.data.statistics import SINGLE_DEMONSTRATION_SPREAD
from robofot.data.trajectory import Array, Trajectory
from robofot.errors import DataError, SettingError, listing, notify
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
from robofot.retarget.cell.paths import Path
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
    def of(
        cls, target: Batch, robot: RobotLike | None, mapped: Sequence[Batch | None], required: bool
    ) -> "SceneGenerator | None":
        """None, with a notice, if the target's objects cannot be used. If they are `required`, that is an error."""

        def refuse(reason: str) -> Any:
            if required:
                raise SettingError(f"scenes cannot be used. {reason}")
            notify(f"The new motions have no objects. {reason}")

        if not (names := tracked_objects(target, "target")):
            return refuse("The target tracks no objects; load it with `objects`.") if required else None
        if not (end_effectors := EndEffectors.of_curves(target, robot)):
            return refuse(
                f"Placing {listing(map(repr, names), 3)} needs the target's robot. Give target_robot (--robot)."
            )
        usable = [
            [it for it in batch.trajectories if set(names) <= set(it.objects)] if batch else [] for batch in mapped
        ]
        recordings = [*target.trajectories, *(item for source in usable for item in source)]
        origins = np.repeat(np.arange(-1, len(usable)), [len(target), *map(len, usable)])
        everything = Batch(trajectories=tuple(recordings))
        cell, notices = learn_cell(everything, end_effectors, names, "target")
        if not cell.objects:
            return refuse(" ".join(notices))
        if cell.frame and cell.frame.doubt:
            notify(f"The new motions may miss their objects: {cell.frame.doubt}.")

        rows, examples = cell.observe_regular(everything)
        if odd := [item.name for row, item in enumerate(target.trajectories) if row not in rows]:
            notify(odd_demonstrations(odd))
        if not examples:
            return refuse("No demonstration has the grasps and releases that most have, on all of its arms.")
        scenes = np.array([it.scene for it in examples])
        outlines = [[it.paths[arm].outline() for it in examples] for arm in range(len(cell.arms))]
        models = [KeyframeModel.fit(arm, paths, scenes) for arm, paths in zip(cell.arms, outlines, strict=True)]
        tasks = [recordings[row].task or common_task(target.trajectories) for row in rows]
        return cls(cell, examples, tasks, origins[rows], models, list(map(Deformation.fit, outlines)), target)

    @property
    def scenes(self) -> Array:
        return np.array([it.scene for it in self.examples])

    def describe(self) -> list[str]:
        return dependences(self.cell, self.models[0], len(self.cell.objects))

    def generate(self, count: int, scenes: Any, seed: int, simulated: bool) -> tuple[list[Trajectory], np.ndarray]:
        """`count` motions in new scenes, or one in each of the user's, and the origin of each one's example."""
        rng = np.random.default_rng(seed)
        given = None if scenes is None else self._completed(given_poses(scenes, self.cell, self.scenes))
        count = count if given is None else len(given)
        seen = self._with_some_spread() if given is None else self.scenes
        made: dict[int, tuple[Motion, int]] = {}
        waiting = list(range(count))
        for _ in range(_ATTEMPTS):
            if given is None:
                starts = np.array([start_poses(self.cell, it) for it in sample_scenes(seen, len(waiting), rng)])
            else:
                starts = given[waiting]
            for row, attempt in zip(waiting, self._attempt(starts, rng), strict=True):
                if (
                    row not in made
                    or attempt[0].tracking_errors[0] < made[row][0].tracking_errors[0]
                    or not _missed(attempt[0])
                ):
                    made[row] = attempt
            if not (waiting := [row for row in waiting if _missed(made[row][0])]):
                break
        self._report_missed(waiting, made, given is not None)

        grippers, digits, trajectories = GripperExamples.of(self.target), len(str(count)), []
        for row in range(count):
            motion, example = made[row]
            time = np.arange(len(motion.joints)) / self.target.rate
            name, joints = f"augmented_{row:0{digits}d}", self.target.arm.joints
            arm = Trajectory(
                name, time, motion.joints, joints, simulated, objects=motion.objects, task=self.tasks[example]
            )
            trajectories.append(grippers.attach(arm, motion.channels))
        return trajectories, self.origins[[made[row][1] for row in range(count)]]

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

    def _report_missed(self, rows: Sequence[int], made: dict[int, tuple[Motion, int]], given: bool) -> None:
        if not len(rows):
            return
        worst = max(made[row][0].tracking_errors[0] for row in rows)
        problem = (
            f"its end effector misses their paths by up to {100 * worst:.1f} cm or their rotations, or a joint jumps"
        )
        if given:
            raise DataError(
                f"The target cannot reach the scenes {listing(rows, 8)}: {problem}. Move or leave out those."
            )
        notify(f"{len(rows)} of the {len(made)} new motions are out of the target's reach: {problem}.")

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
                notify(
                    f"No grasp or release was found to follow {name!r}, so the motions take no account of where it is."
                )
        return poses

    def _attempt(self, starts: Array, rng: np.random.Generator) -> list[tuple[Motion, int]]:
        scenes = np.array([self.cell.scene_of(poses) for poses in starts])
        chosen = self._choose_examples(scenes, rng)
        offsets = self._posture_offsets(len(scenes), rng)
        moves = [self._moves(arm, scenes, chosen, offsets) for arm in range(len(self.cell.arms))]
        log_durations = np.log([it.paths[0].time[-1] for it in self.examples])
        tempos = np.exp(_TEMPO_SPREAD * log_durations.std() * rng.uniform(-1, 1, len(scenes)) * np.sqrt(3))

        def make(rows: np.ndarray) -> list[Motion]:
            plans = [
                self._plan(starts[row], chosen[row], [it[row] for it in moves], offsets[row], tempos[row])
                for row in rows
            ]
            return synthesise(
                self.cell, plans, [np.linspace(0, 1, round(it.duration * self.target.rate) + 1) for it in plans]
            )

        chunks = np.split(np.arange(len(scenes)), range(_CHUNK, len(scenes), _CHUNK))
        motions = [motion for chunk in in_parallel(make, chunks, "Generating motions") for motion in chunk]
        return list(zip(motions, chosen.tolist(), strict=True))

    def _choose_examples(self, scenes: Array, rng: np.random.Generator) -> np.ndarray:
        model, scale = self.models[0], np.array([1, 1, 1, np.sqrt(2) * ROTATION_SCALE])
        own = model.measure([it.paths[0] for it in self.examples])
        wanted = model.predict(scenes, np.zeros((len(scenes), *own.shape[1:])))
        distances = cdist(*((scale * it[:, 1:]).reshape(len(it), -1) for it in (wanted, own)))
        near = min(max(_NEIGHBOURS, round(_NEIGHBOUR_SHARE * len(own))), len(own))
        return np.argsort(distances, axis=1)[np.arange(len(scenes)), rng.integers(near, size=len(scenes))]

    def _posture_offsets(self, count: int, rng: np.random.Generator) -> Array:
        """Arms do not always start alike, and a policy must have seen that."""
        shown = np.array(
            [it.joints[0] for it, origin in zip(self.examples, self.origins, strict=True) if origin < 0]
            or [self.examples[0].joints[0]]
        )
        return np.minimum(shown.std(axis=0), _MAX_POSTURE_NOISE) * rng.standard_normal((count, shown.shape[1])).clip(
            -2, 2
        )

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
        bounds = shown.paths[0].part_bounds
        seconds = np.diff(bounds)
        # A longer way takes longer. The pauses stay, since the gripper needs them.
        seconds[1::3] *= tempo * np.sqrt(_lengths(paths[0]) / _lengths(shown.paths[0])).clip(
            1 / np.sqrt(_MAX_SLOWING), _MAX_SLOWING
        )
        seconds *= max(round(seconds.sum() * self.target.rate), 1) / self.target.rate / seconds.sum()
        return Plan(tuple(path.retimed(bounds, np.r_[0, seconds.cumsum()]) for path in paths), starts, shown, offset)


def _lengths(path: Path) -> Array:
    """Of each segment. A centimetre is added, so that one with no length has a ratio."""
    distances = np.r_[0, np.linalg.norm(np.diff(path.poses, axis=0), axis=1).cumsum()]
    return np.diff(distances[path.keyframes]) + 0.01


def _missed(motion: Motion) -> bool:
    return bool(out_of_reach(motion.tracking_errors[None])[0])
