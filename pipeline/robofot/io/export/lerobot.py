"""Motions as LeRobot's frames. Where the target is a LeRobot set, they have its features and its kind of action.

LeRobot v2.1, with a file for each episode, and v3.0, with many in one.
"""

import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from robofot.data.layout import Column
from robofot.data.trajectory import Trajectory
from robofot.errors import DataError, listing, notify
from robofot.io.actions import act, follow
from robofot.io.export.columns import Sheets
from robofot.io.writing import write_json

Frames = dict[str, np.ndarray]
_STATE, _ACTION = "observation.state", "action"
_COUNTERS = ("frame_index", "episode_index", "index", "task_index")
_TASK = "Motions exported by robofot"
_QUANTILES = {"q01": 0.01, "q10": 0.1, "q50": 0.5, "q90": 0.9, "q99": 0.99}


def _is_numeric(feature: Any) -> bool:
    kind = str(feature.get("dtype")) if isinstance(feature, dict) else ""
    return kind.startswith(("float", "int", "uint", "bool")) and len(feature.get("shape") or ()) == 1


@dataclass(frozen=True, eq=False)
class Episodes:
    sheets: Sheets
    dtype: str  # of the features that the target does not settle

    @property
    def recorded(self) -> dict[str, Any]:
        return dict(self.sheets.layout.lerobot)

    @property
    def fps(self) -> Any:
        return self.recorded.get("fps") or max(round(self.sheets.rate), 1)

    @property
    def task(self) -> str:
        return self.recorded.get("task") or _TASK

    @cached_property
    def features(self) -> dict[str, Any]:
        def feature(dtype: str, names: list[str] | None = None) -> dict[str, Any]:
            return {"dtype": dtype, "shape": [len(names or "1")], "names": names}

        given = self.recorded.get("features") or dict.fromkeys(
            (_STATE, _ACTION), feature(self.dtype, self.sheets.labels)
        )
        clocks = {"timestamp": feature(self.dtype), **dict.fromkeys(_COUNTERS, feature("int64"))}
        numeric = {key: value for key, value in given.items() if _is_numeric(value)}
        return numeric | {key: value for key, value in clocks.items() if key not in numeric}

    def _as_recorded(self, curve: Trajectory) -> Frames:
        recorded, columns = self.recorded, self.sheets.layout.columns
        outside = {name: Column(name, name) for name in recorded["grippers"]}
        inside = [column for column in columns if column.name not in outside]
        state = self.sheets.values(curve, [*inside, *outside.values()])
        frames = {recorded["state"]: state[:, : len(inside)]}
        if _ACTION in self.features and recorded["state"] != _ACTION:
            frames[_ACTION] = self._action(state, len(inside))
        for values, (key, at) in zip(state[:, len(inside) :].T, recorded["grippers"].values(), strict=True):
            if key != _ACTION:
                frames.setdefault(key, np.zeros((len(state), *self.features[key]["shape"])))[:, at] = values
        for key, feature in self.features.items():
            if key not in frames and "vel" in key and feature["shape"] == [len(inside)]:
                frames[key] = np.gradient(state[:, : len(inside)], curve.time, axis=0)
            elif key.endswith("done"):
                frames[key] = np.arange(len(state)) == len(state) - 1
        return frames

    def _action(self, state: np.ndarray, width: int) -> np.ndarray:
        rules = self.recorded["action"]
        if isinstance(rules, list):
            return act(state, rules)
        if rules == "absent" and self.features[_ACTION]["shape"] == [width]:
            return follow(state[:, :width], "position", 1)
        raise DataError(
            "The target's action is neither its joints' positions nor their steps (it may be the tool's), so new "
            "motions cannot be given actions that mean the same. `--convention robot` writes the next joint positions."
        )

    def _made(self, curve: Trajectory) -> Frames:
        if self.recorded:
            return self._as_recorded(curve)
        state = self.sheets.values(curve)
        return {_STATE: state, _ACTION: follow(state, "position", 1)}

    def __iter__(self) -> Iterator[tuple[Trajectory, Frames]]:
        """Each feature is (T,) or (T, width), in its own type."""
        first = 0
        for episode, curve in enumerate(self.sheets.curves):
            frame = np.arange(len(curve.time))
            counters = dict(zip(_COUNTERS, (frame, 0 * frame + episode, first + frame, 0 * frame), strict=True))
            made, first = self._made(curve) | {"timestamp": curve.time} | counters, first + len(frame)
            if not episode:
                self._tell_what_is_missing(made)
            frames = {}
            for key, feature in self.features.items():
                values = made.get(key, np.zeros((len(frame), *feature["shape"])))
                values = np.round(values * 1.0) if "int" in feature["dtype"] else values
                values = values.astype(feature["dtype"]).reshape(len(frame), -1)
                frames[key] = values[:, 0] if feature["shape"] == [1] else values
            yield curve, frames

    def _tell_what_is_missing(self, made: Frames) -> None:
        if unmade := [key for key in self.recorded.get("features") or () if key not in self.features]:
            notify(
                f"New motions have no {listing(unmade, 4)}. LeRobot merges only sets with the same features, so merge "
                "with a copy of the target from which its remove_feature has taken those."
            )
        if zeros := [key for key in self.features if key not in made]:
            notify(
                f"New motions have no {listing(zeros, 4)}, which LeRobot needs for a merge; they are written as zeros."
            )
        if self.recorded and (held := [column.label for column in self.sheets.held]):
            notify(f"{listing(held, 3)} were not read, and are held at the target's first values.")

    def info(self) -> dict[str, Any]:
        """What both versions' meta/info.json hold."""
        curves = self.sheets.curves
        apart = [label for label, beside in zip(self.sheets.labels, self.sheets.beside, strict=True) if beside]
        return {
            "robot_type": self.recorded.get("robot_type", self.sheets.robot),
            "total_episodes": len(curves),
            "total_frames": sum(len(curve.time) for curve in curves),
            "total_tasks": 1,
            "chunks_size": 1000,
            "fps": self.fps,
            "splits": {"train": f"0:{len(curves)}"},
            "video_path": None,
            "features": self.features,
            "robofot": 1,
            "robofot_gripper": [] if self.recorded else apart,
            "simulated": self.sheets.simulated,
        }


def table_of(frames: Frames) -> Any:
    return pa.table({key: list(values) if values.ndim > 1 else values for key, values in frames.items()})


def statistics(frames: Frames, quantiles: bool = False) -> dict[str, dict[str, list[Any]]]:
    found = {}
    for key, values in frames.items():
        table = values.reshape(len(values), -1).astype(float)
        found[key] = {name: getattr(table, name)(axis=0).tolist() for name in ("min", "max", "mean", "std")}
        found[key]["count"] = [len(table)]
        if quantiles:
            found[key] |= dict(
                zip(_QUANTILES, np.quantile(table, [*_QUANTILES.values()], axis=0).tolist(), strict=True)
            )
    return found


_V2_DATA = "data/chunk-{episode_chunk:03d}/episode_{episode_index:06d}.parquet"
_V3_DATA = "data/chunk-{chunk_index:03d}/file-{file_index:03d}.parquet"
_CHUNK = 1000
_TOLERANCE = 1e-4  # seconds; LeRobot's loader refuses steps that stray farther from 1/fps


def _write_table(path: Path, table: Any) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(table, path)


def _write_lines(path: Path, rows: Iterable[Any]) -> None:
    path.write_text("".join(json.dumps(row) + "\n" for row in rows), encoding="utf-8")


def _is_even(episodes: Episodes) -> bool:
    return all(np.abs(np.diff(curve.time) - 1 / episodes.fps).max() <= _TOLERANCE for curve in episodes.sheets.curves)


def write_v2(folder: Path, sheets: Sheets) -> None:
    """In double precision and at the samples given, so that it reads back unchanged."""
    episodes = Episodes(sheets, "float64")
    notify(
        "This is LeRobot v2.1, which LeRobot reads up to its version 0.3. From 0.4 on it needs the export lerobot-v3."
    )
    if not _is_even(episodes):
        notify(
            f"The samples are not 1/{episodes.fps} s apart. They are written as they are, but LeRobot wants them even."
        )
    meta: dict[str, list[Any]] = {
        "tasks": [{"task_index": 0, "task": episodes.task}],
        "episodes": [],
        "episodes_stats": [],
    }
    for index, (curve, frames) in enumerate(episodes):
        _write_table(folder / _V2_DATA.format(episode_chunk=index // _CHUNK, episode_index=index), table_of(frames))
        facts = {"tasks": [episodes.task], "length": len(curve.time), "name": curve.name}
        meta["episodes"].append({"episode_index": index, **facts})
        meta["episodes_stats"].append({"episode_index": index, "stats": statistics(frames)})
    sizes = {"total_videos": 0, "total_chunks": -(-len(sheets.curves) // _CHUNK)}
    write_json(
        folder / "meta/info.json", {"codebase_version": "v2.1", **episodes.info(), **sizes, "data_path": _V2_DATA}
    )
    for name, rows in meta.items():
        _write_lines(folder / f"meta/{name}.jsonl", rows)


def write_v3(folder: Path, sheets: Sheets) -> None:
    import pandas as pd  # LeRobot looks a task up in a data frame's index

    episodes = Episodes(sheets, "float32")
    if not _is_even(episodes):
        notify(f"LeRobot wants samples 1/{episodes.fps} s apart, so the motions were resampled to that.")
    episodes = replace(
        episodes, sheets=replace(sheets, curves=[curve._evenly(episodes.fps) for curve in sheets.curves])
    )
    rows, parts = [], []
    for index, (curve, frames) in enumerate(episodes):
        parts.append(frames)
        place = {f"{kind}/{key}_index": 0 for kind in ("data", "meta/episodes") for key in ("chunk", "file")}
        span = {"dataset_from_index": int(frames["index"][0]), "dataset_to_index": int(frames["index"][-1]) + 1}
        summary = {
            f"stats/{key}/{name}": it for key, found in statistics(frames, True).items() for name, it in found.items()
        }
        rows.append(
            {"episode_index": index, "tasks": [episodes.task], "length": len(curve.time)} | place | span | summary
        )
    whole = {key: np.concatenate([frames[key] for frames in parts]) for key in parts[0]}
    _write_table(folder / _V3_DATA.format(chunk_index=0, file_index=0), table_of(whole))
    _write_table(folder / "meta/episodes/chunk-000/file-000.parquet", pa.Table.from_pylist(rows))
    pd.DataFrame({"task_index": [0]}, index=[episodes.task]).to_parquet(folder / "meta/tasks.parquet")
    write_json(folder / "meta/stats.json", statistics(whole, quantiles=True))
    sizes = {"data_files_size_in_mb": 100, "video_files_size_in_mb": 200}
    write_json(
        folder / "meta/info.json", {"codebase_version": "v3.0", **episodes.info(), **sizes, "data_path": _V3_DATA}
    )
    names = ({"episode_index": index, "name": curve.name} for index, curve in enumerate(sheets.curves))
    _write_lines(folder / "meta/robofot_episodes.jsonl", names)
