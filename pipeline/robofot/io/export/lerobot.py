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
from scipy.spatial.transform import Rotation

from robofot._progress import progress
from robofot.data.grippers import arm_side
from robofot.data.layout import COMPONENTS, Column
from robofot.data.objects import common_objects
from robofot.data.trajectory import Trajectory
from robofot.errors import DataError, listing, notify
from robofot.io.actions import commands, follow, followed_columns, rules_of, with_gripper_commands
from robofot.io.export.cameras import Cameras, picture_statistics
from robofot.io.export.columns import ExportSet, describe, file_values, object_channels
from robofot.io.formats.lerobot import ENVIRONMENT, NO_TASK, is_numeric, is_video, poses_file
from robofot.io.robosuite.environment import environment_of
from robofot.io.sidecars import write_poses
from robofot.io.writing import write_json
from robofot.kinematics.rigs import Rig

_Frames = dict[str, np.ndarray]
_STATE, _ACTION = "observation.state", "action"
_ACTIONS = (_ACTION, "actions")
_POSE = "observation.end_effector_pose"
_COUNTERS = ("frame_index", "episode_index", "index", "task_index")
_QUANTILES = {"q01": 0.01, "q10": 0.1, "q50": 0.5, "q90": 0.9, "q99": 0.99}

_V2_DATA = "data/chunk-{episode_chunk:03d}/episode_{episode_index:06d}.parquet"
_V3_DATA = "data/chunk-{chunk_index:03d}/file-{file_index:03d}.parquet"
_V2_VIDEO = "videos/chunk-{episode_chunk:03d}/{video_key}/episode_{episode_index:06d}.mp4"
_V3_VIDEO = "videos/{video_key}/chunk-{chunk_index:03d}/file-{file_index:03d}.mp4"
_CHUNK = 1000  # episodes in one folder
_FILE_MB, _MAX_QUANTILE_FRAMES = 100, 500_000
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
        places: dict[Column, str | int] = {it: f"{it.array}[{it.index}]" for it in self.object_columns}
        if self.recorded:
            followed = enumerate(followed_columns(self.export.layout))
            places |= {
                it: f"{it.array}[{it.index}]" if it.array else index
                for index, it in followed
                if it.name in trajectory.gripper_names
            }
        description = describe(trajectory, places, self.export.layout)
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
        # Further actions that follow no rule are left out, since zeros would be commands.
        features = {
            key: it
            for key, it in features.items()
            if key in _ACTIONS or self.rules.get(key, []) not in (None, "absent")
        }
        if self.end_effectors:
            sides = [arm_side(link) for link in self.end_effectors.end_effectors]
            names = [f"{side}_{it}" if len(sides) > 1 else it for side in sides for it in COMPONENTS]
            features[_POSE] = {"dtype": self.dtype, "shape": [len(names)], "names": names}
        if self.object_columns and not self.recorded:
            names = [column.label for column in self.object_columns]
            features[ENVIRONMENT] = {"dtype": self.dtype, "shape": [len(names)], "names": names}
        for key, dtype in {"timestamp": self.dtype, **dict.fromkeys(_COUNTERS, "int64")}.items():
            features.setdefault(key, {"dtype": dtype, "shape": [1], "names": None})
        return features

    @cached_property
    def rules(self) -> dict[str, Any]:
        """Of the target's features that have any, as in `actions`."""
        given = self.recorded.get("features") or {}
        rules = rules_of(self.recorded) if self.recorded else {}
        return {
            key: own
            for key, own in rules.items()
            if key in given and (isinstance(own, list) or key != self.recorded["state"])
        }

    @cached_property
    def cameras(self) -> Cameras | None:
        if not self.export.extras.keep_cameras:
            return None
        return Cameras.of(self.export.trajectories, self.recorded.get("features") or {}, self.fps)

    @cached_property
    def end_effectors(self) -> Rig | None:
        if self.export.extras.end_effector_pose and not self.export.rig:
            raise DataError(
                "The end effector's pose needs a known robot, with joints in radians. Name it with --robot, and give "
                "`units` or `calibration`."
            )
        return self.export.rig if self.export.extras.end_effector_pose else None

    def _as_recorded(self, trajectory: Trajectory) -> _Frames:
        """The target's features, as far as they can be derived from a trajectory."""
        key_of_state, columns = self.recorded["state"], followed_columns(self.export.layout)
        state, width = file_values(trajectory, columns), sum(not column.array for column in columns)
        frames = {key_of_state: self.export.wrapped(state[:, :width].copy(), columns[:width])}
        for column, values in zip(columns[width:], state[:, width:].T, strict=True):
            if column.array in self.features:
                shape = len(state), *self.features[column.array]["shape"]
                frames.setdefault(column.array, np.zeros(shape))[:, column.index] = values
        for key in self.rules.keys() & self.features.keys():
            frames[key] = self._by_rules(trajectory, state, columns, key, frames.get(key))
        for key, feature in self.features.items():
            if key not in frames and "vel" in key and feature["shape"] == [width]:
                frames[key] = np.gradient(state[:, :width], trajectory.time, axis=0)
            elif key.endswith("done"):
                frames[key] = np.arange(len(state)) == len(state) - 1
        return frames

    def _by_rules(
        self, trajectory: Trajectory, state: np.ndarray, columns: list[Column], key: str, known: np.ndarray | None
    ) -> np.ndarray:
        rules, width = self.rules[key], sum(not column.array for column in columns)
        if rules == "absent" and self.features[key]["shape"] == [width]:
            return self.export.wrapped(follow(state[:, :width], "position", 1), columns[:width])
        if not isinstance(rules, list):
            raise DataError(
                f"The target's {key} is neither joint positions nor joint steps (it may be an end-effector command), "
                "so new motions cannot be given the same kind. `--convention robot` writes the next joint positions."
            )
        values = np.zeros((len(state), len(rules))) if known is None else known
        for index, column in commands(trajectory, state, self.recorded, key).items():
            values[:, index] = column
        followed = [columns[rule["state"]] if rule and rule["kind"] == "position" else None for rule in rules]
        return self.export.wrapped(values, followed)

    def _derived(self, trajectory: Trajectory) -> _Frames:
        if self.recorded:
            frames = self._as_recorded(trajectory)
        else:
            commanded = self.export.values(with_gripper_commands(trajectory))
            frames = {_STATE: self.export.values(trajectory), _ACTION: follow(commanded, "position", 1)}
        if self.end_effectors:
            frames[_POSE] = _poses(self.end_effectors, trajectory)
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
        given, videos = self.recorded.get("features") or {}, self.cameras.features if self.cameras else {}
        omitted = [key for key in given if key not in self.features and key not in videos]
        if omitted:
            cameras = not self.cameras and any(is_video(given[key]) for key in omitted)
            notify(
                f"New motions have no {listing(omitted, 4)}. LeRobot merges only sets with the same features, so merge "
                "with a copy of the target from which you have removed them with LeRobot's remove_feature."
                + " Motions that are mapped from a set with videos keep those with --keep-cameras."
                * cameras
            )
        if self.end_effectors and given and _POSE not in given:
            notify(f"For a merge, the target needs {_POSE} too: `robofot export TARGET --end-effector-pose` adds it.")
        self._report_carried()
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
        of_state = zip(self.export.layout.columns, self.rules.get(self.recorded.get("state", "")) or (), strict=False)
        derived_columns = {column.label for column, rule in of_state if rule}
        held = [column.label for column in self.export.held if column.label not in derived_columns]
        if self.recorded and held:
            notify(f"{listing(held, 3)} were not read, and are held at the target's first values.")

    def _report_carried(self) -> None:
        carried = []
        for key, rules in self.rules.items():
            names = self.recorded.get("names", {}).get(key)
            for index, rule in enumerate(rules if isinstance(rules, list) else ()):
                if rule and rule["kind"] == "carried" and key not in self.export.trajectories[0]._signals:
                    carried.append(names[index] if names else f"{key}[{index}]")
        if carried:
            notify(
                f"No joint explains {listing(dict.fromkeys(carried), 4)}, so each motion has the nearest "
                "demonstration's values there, retimed to fit it. They are not checked."
            )

    def write_videos(self, folder: Path, template: str) -> list[dict[str, np.ndarray]]:
        """A file for each episode and camera. Returns the counts of their pixels' values."""
        trajectories = self.export.trajectories
        counts: list[dict[str, np.ndarray]] = [{} for _ in trajectories]
        if not self.cameras:
            return counts
        for episode, trajectory in enumerate(progress(trajectories, "Writing videos", len(trajectories))):
            for key in self.cameras.features:
                place = {"episode_index": episode, "episode_chunk": episode // _CHUNK, **_file_place(episode)}
                if Path(key).name != key or key.startswith("."):
                    raise DataError(f"The camera {key!r} cannot name a folder. Rename it in meta/info.json.")
                counts[episode][key] = self.cameras.write(
                    trajectory, key, folder / template.format(video_key=key, **place)
                )
        return counts

    def info(self, video_path: str) -> dict[str, Any]:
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
            "video_path": video_path if self.cameras else None,
            "features": self.features | (self.cameras.features if self.cameras else {}),
            "robofot": 1,
            "robofot_gripper": [] if self.recorded else grippers,
            "simulated": self.export.simulated,
        }


def _poses(rig: Rig, trajectory: Trajectory) -> np.ndarray:
    """(T, 7 for each end effector). A quaternion keeps its sign from one frame to the next."""
    parts = []
    for chain in rig.chains:
        positions, rotations = chain.forward(rig.driven(trajectory.positions))
        quaternions = Rotation.from_matrix(rotations).as_quat()
        flips = (
            np.r_[quaternions[0, np.abs(quaternions[0]).argmax()], (quaternions[1:] * quaternions[:-1]).sum(axis=1)] < 0
        )
        parts += [positions, quaternions * (-1.0) ** flips.cumsum()[:, None]]
    return np.hstack(parts)


def _file_place(number: int) -> dict[str, int]:
    return {"chunk_index": number // _CHUNK, "file_index": number % _CHUNK}


def _table(frames: _Frames) -> Any:
    def lists(values: np.ndarray) -> Any:
        return pa.ListArray.from_arrays(np.arange(len(values) + 1, dtype=np.int32) * values.shape[1], values.ravel())

    return pa.table({key: lists(values) if values.ndim > 1 else values for key, values in frames.items()})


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
    with path.open("wb") as file:  # pyarrow takes only paths that are valid Unicode
        pq.write_table(table, file)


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
    pictures = episodes.write_videos(folder, _V2_VIDEO)
    for index, (trajectory, frames) in enumerate(episodes):
        _write_table(folder / _V2_DATA.format(episode_chunk=index // _CHUNK, episode_index=index), _table(frames))
        facts = {"tasks": [episodes.task(trajectory)], "length": len(trajectory.time)}
        meta["episodes"].append({"episode_index": index, **facts, **episodes.facts(folder, index, trajectory)})
        of_videos = {
            key: picture_statistics(counts, len(trajectory.time), {}) for key, counts in pictures[index].items()
        }
        meta["episodes_stats"].append({"episode_index": index, "stats": _statistics(frames) | of_videos})
    sizes = {"total_videos": sum(map(len, pictures)), "total_chunks": math.ceil(len(export.trajectories) / _CHUNK)}
    write_json(
        folder / "meta/info.json",
        {"codebase_version": "v2.1", **episodes.info(_V2_VIDEO), **sizes, "data_path": _V2_DATA},
    )
    for name, rows in meta.items():
        _write_lines(folder / f"meta/{name}.jsonl", rows)


class _DataFiles:
    """The frames of v3.0, written a file at a time, and their statistics."""

    def __init__(self, folder: Path, total: int) -> None:
        self._folder, self._stride = folder, total // _MAX_QUANTILE_FRAMES + 1
        self._waiting: list[_Frames] = []
        self._waiting_bytes = 0
        self._of_files: list[dict[str, dict[str, list[Any]]]] = []
        self._samples: list[_Frames] = []

    def add(self, frames: _Frames) -> dict[str, int]:
        """Returns the place of the file that gets them."""
        if self._waiting_bytes > _FILE_MB * 2**20 / 2:
            self.flush()
        self._waiting.append(frames)
        self._waiting_bytes += sum(values.nbytes for values in frames.values())
        return _file_place(len(self._of_files))

    def flush(self) -> None:
        frames = _concatenated(self._waiting)
        _write_table(self._folder / _V3_DATA.format(**_file_place(len(self._of_files))), _table(frames))
        self._of_files.append(_statistics(frames))
        self._samples.append({key: values[:: self._stride].copy() for key, values in frames.items()})
        self._waiting, self._waiting_bytes = [], 0

    def statistics(self) -> dict[str, dict[str, list[Any]]]:
        """Exact, except that a large set's quantiles come from evenly spaced frames."""
        found = _statistics(_concatenated(self._samples), quantiles=True)
        for key, summary in found.items():
            lows, highs, means, spreads, counts = (
                np.array([file[key][name] for file in self._of_files])
                for name in ("min", "max", "mean", "std", "count")
            )
            mean = (counts * means).sum(axis=0) / counts.sum()
            variance = (counts * (spreads**2 + (means - mean) ** 2)).sum(axis=0) / counts.sum()
            exact = {"min": lows.min(axis=0), "max": highs.max(axis=0), "mean": mean, "std": np.sqrt(variance)}
            summary |= {name: values.tolist() for name, values in (exact | {"count": counts.sum(axis=0)}).items()}
        return found


def _concatenated(parts: list[_Frames]) -> _Frames:
    return {key: np.concatenate([frames[key] for frames in parts]) for key in parts[0]}


def write_v3(folder: Path, export: ExportSet) -> None:
    """Write v3.0, in single precision and resampled to a constant frame rate."""
    import pandas as pd  # LeRobot looks a task up in a data frame's index

    episodes = _Episodes(export, "float32")
    if not all(np.array_equal(it.time, np.arange(len(it.time)) / episodes.fps) for it in export.trajectories):
        if not _has_constant_rate(episodes):
            notify(f"LeRobot needs samples 1/{episodes.fps} s apart, so the motions were resampled to that.")
        resampled = [trajectory._resampled_evenly(episodes.fps) for trajectory in export.trajectories]
        episodes = replace(episodes, export=replace(export, trajectories=resampled))
    info, pictures = episodes.info(_V3_VIDEO), episodes.write_videos(folder, _V3_VIDEO)
    data, rows, facts = _DataFiles(folder, info["total_frames"]), [], []
    for index, (trajectory, frames) in enumerate(progress(episodes, "Writing episodes", len(export.trajectories))):
        location = {f"data/{key}": value for key, value in data.add(frames).items()}
        location |= {"meta/episodes/chunk_index": 0, "meta/episodes/file_index": 0}
        facts.append({"episode_index": index, **episodes.facts(folder, index, trajectory)})
        row = {"episode_index": index, "tasks": [episodes.task(trajectory)], "length": len(trajectory.time), **location}
        row |= {"dataset_from_index": int(frames["index"][0]), "dataset_to_index": int(frames["index"][-1]) + 1}
        statistics = _statistics(frames, quantiles=True)
        for key, counts in pictures[index].items():
            span = {"from_timestamp": 0.0, "to_timestamp": len(trajectory.time) / episodes.fps}
            row |= {f"videos/{key}/{name}": value for name, value in (_file_place(index) | span).items()}
            statistics[key] = picture_statistics(counts, len(trajectory.time), _QUANTILES)
        for key, summary in statistics.items():
            row |= {f"stats/{key}/{name}": value for name, value in summary.items()}
        rows.append(row)
    data.flush()
    _write_table(folder / "meta/episodes/chunk-000/file-000.parquet", pa.Table.from_pylist(rows))
    tasks = pd.DataFrame({"task_index": list(episodes.tasks.values())}, index=list(episodes.tasks))
    _write_table(folder / "meta/tasks.parquet", pa.Table.from_pandas(tasks))
    statistics = data.statistics()
    for key in pictures[0]:
        statistics[key] = picture_statistics(
            np.sum([it[key] for it in pictures], axis=0), info["total_frames"], _QUANTILES
        )
    write_json(folder / "meta/stats.json", statistics)
    sizes = {"data_files_size_in_mb": _FILE_MB, "video_files_size_in_mb": 200}
    write_json(
        folder / "meta/info.json",
        {"codebase_version": "v3.0", **info, **sizes, "data_path": _V3_DATA},
    )
    _write_lines(folder / "meta/robofot_episodes.jsonl", facts)
