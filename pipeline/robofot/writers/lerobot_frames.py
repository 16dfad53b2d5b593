"""Motions as LeRobot's frames. Where the target is a LeRobot set, they have its features and its kind of action."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from robofot.curves.actions import act, follow
from robofot.curves.layout import Column
from robofot.curves.trajectory import Trajectory
from robofot.errors import DataError, listing, notify
from robofot.writers.sheets import Sheets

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
