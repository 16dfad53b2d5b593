"""A robot at a task in MuJoCo: it records scripted demonstrations, plays motions, and runs controllers."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np
from cell_tasks import Scene, Shift, Task
from filelock import FileLock
from robosuite_arms import SETTLING, ServoSimulation
from scipy.spatial.transform import Rotation
from waypoints import RATE, Frame, Waypoint, follow, heading, pointing_down, upright

from robofot import RobofotError, Trajectory
from robofot._hashing import digest
from robofot.data.objects import resample_objects
from robofot.io.writing import atomic_file

_FOLDER = Path(".robofot/benchmarks/recordings")
_CODE = ("cell_tasks.py", "robosuite_arms.py", "simulated_cell.py", "waypoints.py")
_START_SPREAD = 0.03  # rad in each joint
_HEIGHT_TOLERANCE = 0.02  # m between the table and where a motion says that an object starts
_MOVED = 0.04  # m that the object must travel in a recording of another task
_TIME_LIMIT = 14  # s for a controller
_ROLLOUTS = 1  # the random stream of a controller's placements; those of recordings are 2 and up


class Controller(Protocol):
    """Called at `RATE`, with the measured joints (d,), the gripper's last command (1,) and each object's pose (7,)."""

    def reset(self) -> None: ...

    def select_action(
        self, positions: np.ndarray, gripper: np.ndarray, objects: Scene
    ) -> tuple[np.ndarray, np.ndarray]: ...


class Gripper(NamedTuple):
    """How a cell records its gripper's command."""

    open: float = 0
    closed: float = 1
    starts_closed: bool = False

    def value(self, closed: np.ndarray | bool) -> np.ndarray:
        return np.where(closed, float(self.closed), float(self.open))

    def is_closed(self, values: np.ndarray) -> np.ndarray:
        values = np.ravel(values)
        return np.abs(values - self.closed) < np.abs(values - self.open)

    def grasp_sample(self, motion: Trajectory) -> int | None:
        """Where the open gripper first closes."""
        closed = self.is_closed(motion.gripper)
        closings = np.flatnonzero(closed[1:] & ~closed[:-1])
        return int(closings[0]) + 1 if len(closings) else None


def at_control_rate(motion: Trajectory) -> Trajectory:
    times = motion.time[0] + np.arange(int(motion.duration * RATE + 1e-9) + 1) / RATE
    gripper = np.interp(times, motion.time, np.ravel(motion.gripper))
    objects = resample_objects(motion.objects, motion.time, times)
    return replace(motion, time=times, positions=motion.at(times), gripper=gripper, objects=objects)


@dataclass(frozen=True)
class Cell:
    """Objects are in robosuite's world frame."""

    arm: str
    task: Task
    tilt: float = 0  # rad by which the demonstrator leans the gripper
    base_shift: Shift = (0, 0, 0)
    base_yaw: float = 0
    gripper: Gripper = Gripper()  # noqa: RUF009

    @cached_property
    def simulation(self) -> ServoSimulation:
        task, base = self.task, Frame(np.array(self.base_shift), self.base_yaw)
        return ServoSimulation(task.environment, self.arm, task.objects, task.shifts(), base, **task.options())

    @property
    def robot(self) -> Path:
        """The URDF, which is all that robofot is told."""
        return self.simulation.robot

    def end_effector(self, positions: np.ndarray) -> np.ndarray:
        return self.simulation.base_frame.positions(self.simulation.chain.forward(positions)[0])

    def grasp(self, motion: Trajectory) -> np.ndarray:
        """The end effector's position as the gripper closes, which is infinite if it never does."""
        sample = self.gripper.grasp_sample(motion)
        return np.full(3, np.inf) if sample is None else self.end_effector(motion.positions[sample])

    def does_task(self, motion: Trajectory) -> bool:
        """Play a motion, with its objects upright where it says that they start. That must be on the table."""
        scene = {}
        for name, height in self.simulation.heights.items():
            pose = motion.objects[name][0]
            if abs(pose[2] - height) > _HEIGHT_TOLERANCE:
                return False
            scene[name] = upright(np.r_[pose[:2], height], heading(pose))
        motion = at_control_rate(motion)
        self._play(motion.positions, self.gripper.is_closed(motion.gripper), scene)
        return self.simulation.succeeded()

    def success_rate(self, controller: Controller, seed: int = 0, placements: int = 40) -> float:
        """In closed loop, on placements that no recording has."""
        streams = (np.random.default_rng([seed, _ROLLOUTS, index]) for index in range(placements))
        return float(np.mean([self._rollout(controller, rng) for rng in streams]))

    def demonstrations(self, wanted: int, seed: int, stream: int) -> list[Trajectory]:
        """The first scripted attempts that succeed, as they were measured. A smaller set is the start of a larger."""
        return self._recorded("demo", self._demonstration, wanted, seed, stream)

    def other_tasks(self, wanted: int, seed: int, stream: int) -> list[Trajectory]:
        """Recordings with the same objects: half carry one somewhere else, and half push it."""
        carried = self._recorded("carry", lambda rng: self._other(self.task.carry_away, rng), wanted // 2, seed, stream)
        pushed = self._recorded("push", lambda rng: self._other(self.task.push, rng), wanted // 2, seed, stream + 1)
        return carried + pushed

    def _draw(self, rng: np.random.Generator) -> tuple[np.ndarray, Scene]:
        return rng.normal(self.simulation.home, _START_SPREAD), self.task.scene(self.simulation.heights, rng)

    def _demonstration(self, rng: np.random.Generator) -> Trajectory | None:
        start, scene = self._draw(rng)
        recording = self._perform(self.task.script(self.simulation.world, scene, rng), start, scene, rng)
        return recording if self.simulation.succeeded() else None

    def _other(self, script: Callable[..., list[Waypoint]], rng: np.random.Generator) -> Trajectory | None:
        start, scene = self._draw(rng)
        recording = self._perform(script(scene, rng), start, scene, rng)
        poses = next(iter(recording.objects.values()))
        moved = np.linalg.norm(poses[-1, :2] - poses[0, :2]) > _MOVED
        return recording if moved and not self.simulation.succeeded() else None

    def _perform(self, script: list[Waypoint], start: np.ndarray, scene: Scene, rng: np.random.Generator) -> Trajectory:
        chain, world = self.simulation.chain, self.simulation.base_frame.inverse()
        grip = pointing_down(chain.forward(self.simulation.home)[1]) * Rotation.from_euler("y", self.tilt)
        script = [it._replace(position=world.positions(it.position), yaw=it.yaw + world.yaw) for it in script]
        commands, closed = follow(script, chain, start, grip, rng)
        closed[: RATE // 2] = self.gripper.starts_closed
        return self._play(commands, closed, scene)

    def _play(self, commands: np.ndarray, closed: np.ndarray, scene: Scene) -> Trajectory:
        simulation, positions, scenes = self.simulation, [], []
        simulation.reset(commands[0], closed[0], scene)
        for command, closing in zip(commands, closed, strict=True):
            positions.append(simulation.positions())
            scenes.append(simulation.objects())
            simulation.step(command, closing)
        for _ in range(SETTLING):
            simulation.step(commands[-1], closed[-1])
        objects = {name: np.array([seen[name] for seen in scenes]) for name in scene}
        return self._trajectory("played", np.array(positions), self.gripper.value(closed), objects)

    def _trajectory(self, name: str, positions: np.ndarray, gripper: np.ndarray, objects: Scene) -> Trajectory:
        time = np.arange(len(positions)) / RATE
        return Trajectory(name, time, positions, self.simulation.joints, True, gripper, objects=objects)

    def _rollout(self, controller: Controller, rng: np.random.Generator) -> bool:
        simulation, closed = self.simulation, self.gripper.starts_closed
        start, scene = self._draw(rng)
        simulation.reset(start, closed, scene)
        controller.reset()
        for _ in range(_TIME_LIMIT):
            for _ in range(RATE):
                last = self.gripper.value(closed).reshape(1)
                try:
                    command, gripper = controller.select_action(simulation.positions(), last, simulation.objects())
                except RobofotError:  # an object was flung off the table
                    return False
                closed = self.gripper.is_closed(gripper)[0]
                simulation.step(command, closed)
            if closed != self.task.releases and simulation.succeeded():
                return True
        return False

    def _recorded(
        self, kind: str, attempt: Callable[[np.random.Generator], Trajectory | None], wanted: int, *seed: int
    ) -> list[Trajectory]:
        """Kept on disk for as long as the simulation's code stays the same."""
        code = [Path(__file__).with_name(name).read_bytes() for name in _CODE]
        file = _FOLDER / f"{kind}-{digest(repr(self), wanted, seed, *code)}.npz"
        _FOLDER.mkdir(parents=True, exist_ok=True)
        with FileLock(file.with_suffix(".lock")):  # another worker may be recording the same set
            if not file.exists():
                self._save(file, self._first_successes(attempt, wanted, seed))
        return self._load(file, kind)

    def _first_successes(
        self, attempt: Callable[[np.random.Generator], Trajectory | None], wanted: int, seed: tuple[int, ...]
    ) -> list[Trajectory]:
        recordings = []
        for index in range(3 * wanted):
            if recording := attempt(np.random.default_rng([*seed, index])):
                recordings.append(recording)
            if len(recordings) == wanted:
                return recordings
        raise RuntimeError(f"Only {len(recordings)} of {3 * wanted} scripted attempts succeeded in {self}.")

    def _save(self, file: Path, recordings: list[Trajectory]) -> None:
        arrays = {
            "lengths": [len(it.time) for it in recordings],
            "positions": np.vstack([it.positions for it in recordings]),
            "gripper": np.vstack([it.gripper for it in recordings]),
        }
        objects = {name: np.vstack([it.objects[name] for it in recordings]) for name in self.task.objects}
        with atomic_file(file) as scratch:
            np.savez(scratch, **arrays, **objects)

    def _load(self, file: Path, kind: str) -> list[Trajectory]:
        with np.load(file) as stored:
            cuts = np.cumsum(stored["lengths"])[:-1]
            parts = {key: np.split(stored[key], cuts) for key in ("positions", "gripper", *self.task.objects)}
        recordings = []
        for index, (positions, gripper) in enumerate(zip(parts["positions"], parts["gripper"], strict=True)):
            objects = {name: parts[name][index] for name in self.task.objects}
            recordings.append(self._trajectory(f"{kind}_{index:03d}", positions, gripper, objects))
        return recordings
