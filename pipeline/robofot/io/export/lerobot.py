"""The LeRobot exports: v2.1, with a file for each episode, and v3.0, with many episodes in one file.

If the target is a LeRobot data set, the export has its features and its kind of action, so that the two can be merged.
"""

import json
import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from robofot.data.layout import Column
from robofot.data.objects import common_objects
from robofot.data.trajectory import Trajectory
from robofot.errors import DataError, listing, notify
from robofot.io.actions import apply_rules, follow
from robofot.io.export.columns import ExportSet, describe, object_channels
from robofot.io.formats.lerobot import ENVIRONMENT, NO_TASK, is_numeric, poses_file
from robofot.io.robosuite.environment import environment_of
from robofot.io.sidecars import write_poses
from robofot.io.writing import write_json

_Frames = dict[str, np.ndarray]
_STATE, _ACTION = "observation.state", "action"
_COUNTERS = ("frame_index", "episode_index", "index", "task_index")
_QUANTILES = {"q01": 0.01, "q10": 0.1, "q50": 0.5, "q90": 0.9, "q99": 0.99}

_V2_DATA = "data/chunk-{episode_chunk:03d}/episode_{episode_index:06d}.parquet"
_V3_DATA = "data/chunk-{chunk_index:03d}/file-{file_index:03d}.parquet"
_CHUNK = 1000  # episodes in one folder
_TOLERANCE = 1e-4  # seconds; LeRobot's loader refuses steps that stray farther from 1/fps


@dataclass(frozen=True, eq=False)
class _Episodes:
    """Converts trajectories to LeRobot's frames."""

    export: ExportSet
    dtype: str  # of the features that the target does not define

    @cached_property
    def recorded(self) -> dict[str, Any]:
        """What the reader stored about the target. Empty unless that is a LeRobot data set."""
        return {} if environment_of(self.export.layout) else dict(self.export.layout.lerobot)

    @property
    def fps(self) -> Any:
        return self.recorded.get("fps") or max(round(self.export.rate), 1)

    def task(self, trajectory: Trajectory) -> str:
        return trajectory.task or self.recorded.get("task") or NO_TASK

    @cached_property
    def tasks(self) -> dict[str, int]:
        """Each task's index."""
        return {text: index for index, text in enumerate(dict.fromkeys(map(self.task, self.export.trajectories)))}

    @cached_property
    def object_columns(self) -> list[Column]:
        """Where the objects that all motions have go among the features: as in the target, or else in a new one."""
        channels = object_channels(common_objects(self.export.trajectories))
        if not self.recorded:
            labels = (channel.removeprefix("object.") for channel in channels)
            pairs = enumerate(zip(channels, labels, strict=True))
            return [Column(name, label, array=ENVIRONMENT, index=index) for index, (name, label) in pairs]
        columns = [column for column in self.export.layout.columns if column.name in channels]
        placed = [replace(column, array=column.array or self.recorded["state"]) for column in columns]
        return [column for column in placed if column.array in self.recorded["features"]]

    def facts(self, folder: Path, episode: int, trajectory: Trajectory) -> dict[str, Any]:
        """What robofot's reader needs besides the features. Objects that have no place in those are written apart."""
        description = describe(trajectory, {it: f"{it.array}[{it.index}]" for it in self.object_columns})
        apart = {name: poses for name, poses in trajectory.objects.items() if name not in description.objects}
        if apart:
            write_poses(poses_file(folder, episode), apart)
        return {"name": trajectory.name, "robofot": description.to_json()}

    @cached_property
    def features(self) -> dict[str, Any]:
        """The numeric features of the target, or else a state and an action; and LeRobot's index features."""
        labels = self.export.labels
        state = {"dtype": self.dtype, "shape": [len(labels)], "names": labels}
        given = self.recorded.get("features") or {_STATE: state, _ACTION: state}
        features = {key: feature for key, feature in given.items() if is_numeric(feature)}
        if self.object_columns and not self.recorded:
            names = [column.label for column in self.object_columns]
            features[ENVIRONMENT] = {"dtype": self.dtype, "shape": [len(names)], "names": names}
        for key, dtype in {"timestamp": self.dtype, **dict.fromkeys(_COUNTERS, "int64")}.items():
            features.setdefault(key, {"dtype": dtype, "shape": [1], "names": None})
        return features

    def _as_recorded(self, trajectory: Trajectory) -> _Frames:
        """The target's features, as far as they can be derived from a trajectory."""
        recorded, columns = self.recorded, self.export.layout.columns
        extra_grippers = {name: Column(name, name) for name in recorded["grippers"]}
        in_state = [column for column in columns if column.name not in extra_grippers and not column.array]
        state = self.export.values(trajectory, [*in_state, *extra_grippers.values()])
        frames = {recorded["state"]: state[:, : len(in_state)]}
        if _ACTION in self.features and recorded["state"] != _ACTION:
            frames[_ACTION] = self._action(state, len(in_state))
        for values, (key, at) in zip(state[:, len(in_state) :].T, recorded["grippers"].values(), strict=True):
            if key != _ACTION:
                frames.setdefault(key, np.zeros((len(state), *self.features[key]["shape"])))[:, at] = values
        for key, feature in self.features.items():
            if key not in frames and "vel" in key and feature["shape"] == [len(in_state)]:
                frames[key] = np.gradient(state[:, : len(in_state)], trajectory.time, axis=0)
            elif key.endswith("done"):
                frames[key] = np.arange(len(state)) == len(state) - 1
        return frames

    def _action(self, state: np.ndarray, width: int) -> np.ndarray:
        rules = self.recorded["action"]
        if isinstance(rules, list):
            return apply_rules(state, rules)
        if rules == "absent" and self.features[_ACTION]["shape"] == [width]:
            return follow(state[:, :width], "position", 1)
        raise DataError(
            "The target's action is neither joint positions nor joint steps (it may be an end-effector command), so "
            "new motions cannot be given the same kind. `--convention robot` writes the next joint positions."
        )

    def _derived(self, trajectory: Trajectory) -> _Frames:
        if self.recorded:
            frames = self._as_recorded(trajectory)
        else:
            state = self.export.values(trajectory)
            frames = {_STATE: state, _ACTION: follow(state, "position", 1)}
        if self.object_columns:
            poses = self.export.values(trajectory, self.object_columns)
            for column, values in zip(self.object_columns, poses.T, strict=True):
                shape = len(poses), *self.features[column.array]["shape"]
                frames.setdefault(column.array, np.zeros(shape))[:, column.index] = values
        return frames

    def __iter__(self) -> Iterator[tuple[Trajectory, _Frames]]:
        """Each trajectory with its frames. A feature is (T,) or (T, width), in its own dtype."""
        first = 0
        for episode, trajectory in enumerate(self.export.trajectories):
            frame = np.arange(len(trajectory.time))
            derived = self._derived(trajectory) | {
                "timestamp": trajectory.time,
                "frame_index": frame,
                "episode_index": np.full_like(frame, episode),
                "index": first + frame,
                "task_index": np.full_like(frame, self.tasks[self.task(trajectory)]),
            }
            first += len(frame)
            if not episode:
                self._report_missing(derived)
            frames = {}
            for key, feature in self.features.items():
                values = derived.get(key, np.zeros((len(frame), *feature["shape"])))
                if "int" in feature["dtype"]:
                    values = np.round(values.astype(float))
                values = values.astype(feature["dtype"]).reshape(len(frame), -1)
                frames[key] = values[:, 0] if feature["shape"] == [1] else values
            yield trajectory, frames

    def _report_missing(self, derived: _Frames) -> None:
        omitted = [key for key in self.recorded.get("features") or () if key not in self.features]
        if omitted:
            notify(
                f"New motions have no {listing(omitted, 4)}. LeRobot merges only sets with the same features, so merge "
                "with a copy of the target from which you have removed them with LeRobot's remove_feature."
            )
        zeros = [key for key in self.features if key not in derived]
        if zeros:
            notify(
                f"New motions have no {listing(zeros, 4)}, which LeRobot needs for a merge; they are written as zeros."
            )
        for key, count in Counter(column.array for column in self.object_columns).items():
            rest = self.features[key]["shape"][0] - count
            if rest and key != self.recorded.get("state"):
                notify(f"New motions have only their objects in {key}; its other {rest} column(s) are zeros.")
        placed = {column.name for column in self.object_columns}
        names = dict.fromkeys(name for trajectory in self.export.trajectories for name in trajectory.objects)
        apart = [name for name in names if placed.isdisjoint(object_channels([name]))]
        if apart:
            notify(
                f"The poses of {listing(apart, 4)} are in meta/robofot_objects, which LeRobot does not read: a feature "
                "must be in every episode, and in the target for a merge. `--convention robot` gives up the merge."
            )
        held = [column.label for column in self.export.held]
        if self.recorded and held:
            notify(f"{listing(held, 3)} were not read, and are held at the target's first values.")

    def info(self) -> dict[str, Any]:
        """The part of meta/info.json that both versions share."""
        trajectories = self.export.trajectories
        grippers = list(compress(self.export.labels, self.export.gripper_mask))
        return {
            "robot_type": self.recorded.get("robot_type", self.export.robot),
            "total_episodes": len(trajectories),
            "total_frames": sum(len(trajectory.time) for trajectory in trajectories),
            "total_tasks": len(self.tasks),
            "chunks_size": _CHUNK,
            "fps": self.fps,
            "splits": {"train": f"0:{len(trajectories)}"},
            "video_path": None,
            "features": self.features,
            "robofot": 1,
            "robofot_gripper": [] if self.recorded else grippers,
            "simulated": self.export.simulated,
        }


def _table(frames: _Frames) -> Any:
    return pa.table({key: list(values) if values.ndim > 1 else values for key, values in frames.items()})


def _statistics(frames: _Frames, quantiles: bool = False) -> dict[str, dict[str, list[Any]]]:
    found = {}
    for key, values in frames.items():
        table = values.reshape(len(values), -1).astype(float)
        found[key] = {name: getattr(table, name)(axis=0).tolist() for name in ("min", "max", "mean", "std")}
        found[key]["count"] = [len(table)]
        if quantiles:
            levels = np.quantile(table, list(_QUANTILES.values()), axis=0)
            found[key] |= dict(zip(_QUANTILES, levels.tolist(), strict=True))
    return found


def _write_table(path: Path, table: Any) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(table, path)


def _write_lines(path: Path, rows: Iterable[Any]) -> None:
    path.write_text("".join(json.dumps(row) + "\n" for row in rows), encoding="utf-8")


def _has_constant_rate(episodes: _Episodes) -> bool:
    return all(
        np.abs(np.diff(trajectory.time) - 1 / episodes.fps).max() <= _TOLERANCE
        for trajectory in episodes.export.trajectories
    )


def write_v2(folder: Path, export: ExportSet) -> None:
    """Write v2.1, in double precision and without resampling, so that it reads back unchanged."""
    episodes = _Episodes(export, "float64")
    notify(
        "This is LeRobot v2.1, which LeRobot reads up to its version 0.3. From 0.4 on it needs the export lerobot-v3."
    )
    if not _has_constant_rate(episodes):
        notify(f"The samples are not 1/{episodes.fps} s apart, as LeRobot expects. They were not resampled.")
    meta: dict[str, list[Any]] = {
        "tasks": [{"task_index": index, "task": text} for text, index in episodes.tasks.items()],
        "episodes": [],
        "episodes_stats": [],
    }
    for index, (trajectory, frames) in enumerate(episodes):
        _write_table(folder / _V2_DATA.format(episode_chunk=index // _CHUNK, episode_index=index), _table(frames))
        facts = {"tasks": [episodes.task(trajectory)], "length": len(trajectory.time)}
        meta["episodes"].append({"episode_index": index, **facts, **episodes.facts(folder, index, trajectory)})
        meta["episodes_stats"].append({"episode_index": index, "stats": _statistics(frames)})
    sizes = {"total_videos": 0, "total_chunks": math.ceil(len(export.trajectories) / _CHUNK)}
    write_json(
        folder / "meta/info.json", {"codebase_version": "v2.1", **episodes.info(), **sizes, "data_path": _V2_DATA}
    )
    for name, rows in meta.items():
        _write_lines(folder / f"meta/{name}.jsonl", rows)


def write_v3(folder: Path, export: ExportSet) -> None:
    """Write v3.0, in single precision and resampled to a constant frame rate."""
    import pandas as pd  # LeRobot looks a task up in a data frame's index

    episodes = _Episodes(export, "float32")
    if not _has_constant_rate(episodes):
        notify(f"LeRobot needs samples 1/{episodes.fps} s apart, so the motions were resampled to that.")
    resampled = [trajectory._resampled_evenly(episodes.fps) for trajectory in export.trajectories]
    episodes = replace(episodes, export=replace(export, trajectories=resampled))
    location = {f"{kind}/{key}_index": 0 for kind in ("data", "meta/episodes") for key in ("chunk", "file")}
    rows, parts, facts = [], [], []
    for index, (trajectory, frames) in enumerate(episodes):
        parts.append(frames)
        facts.append({"episode_index": index, **episodes.facts(folder, index, trajectory)})
        row = {"episode_index": index, "tasks": [episodes.task(trajectory)], "length": len(trajectory.time), **location}
        row |= {"dataset_from_index": int(frames["index"][0]), "dataset_to_index": int(frames["index"][-1]) + 1}
        for key, summary in _statistics(frames, quantiles=True).items():
            row |= {f"stats/{key}/{name}": value for name, value in summary.items()}
        rows.append(row)
    whole = {key: np.concatenate([frames[key] for frames in parts]) for key in parts[0]}
    _write_table(folder / _V3_DATA.format(chunk_index=0, file_index=0), _table(whole))
    _write_table(folder / "meta/episodes/chunk-000/file-000.parquet", pa.Table.from_pylist(rows))
    tasks = pd.DataFrame({"task_index": list(episodes.tasks.values())}, index=list(episodes.tasks))
    tasks.to_parquet(folder / "meta/tasks.parquet")
    write_json(folder / "meta/stats.json", _statistics(whole, quantiles=True))
    sizes = {"data_files_size_in_mb": 100, "video_files_size_in_mb": 200}
    write_json(
        folder / "meta/info.json", {"codebase_version": "v3.0", **episodes.info(), **sizes, "data_path": _V3_DATA}
    )
    _write_lines(folder / "meta/robofot_episodes.jsonl", facts)
