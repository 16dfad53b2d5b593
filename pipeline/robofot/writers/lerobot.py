"""LeRobot v2.1, in double precision so that it reads back unchanged. Each action is the next joint position."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from robofot._files import write_json
from robofot.curves.archive import FORMAT_VERSION
from robofot.curves.batch import as_batch
from robofot.curves.trajectory import Trajectory
from robofot.errors import notify
from robofot.writers.robomimic import next_positions

_DATA_PATH = "data/chunk-{episode_chunk:03d}/episode_{episode_index:06d}.parquet"
_CHUNK = 1000
_TASK = "Motions exported by robofot"
_TOLERANCE = 1e-4  # seconds; LeRobot's loader refuses steps that stray farther from 1/fps


def _columns(curve: Trajectory, episode: int, first: int) -> dict[str, np.ndarray]:
    frames = np.arange(len(curve.time))
    return {
        "observation.state": curve.positions,
        "action": next_positions(curve),
        "timestamp": curve.time,
        "frame_index": frames,
        "episode_index": np.full_like(frames, episode),
        "index": first + frames,
        "task_index": np.zeros_like(frames),
    }


def _statistics(values: np.ndarray) -> dict[str, Any]:
    table = values.reshape(len(values), -1)
    return {name: getattr(table, name)(axis=0).tolist() for name in ("min", "max", "mean", "std")} | {
        "count": [len(table)]
    }


def write(folder: Path, curves: Sequence[Trajectory]) -> None:
    fps = max(round(as_batch(curves, "set to save").rate), 1)
    if any(np.abs(np.diff(curve.time) - 1 / fps).max() > _TOLERANCE for curve in curves):
        notify(
            f"The samples are not 1/{fps} s apart. They are written as they are, but LeRobot's loader wants them even."
        )
    meta: dict[str, list[Any]] = {"tasks": [{"task_index": 0, "task": _TASK}], "episodes": [], "episodes_stats": []}
    frames = 0
    for episode, curve in enumerate(curves):
        columns = _columns(curve, episode, frames)
        frames += len(curve.time)
        path = folder / _DATA_PATH.format(episode_chunk=episode // _CHUNK, episode_index=episode)
        path.parent.mkdir(parents=True, exist_ok=True)
        pq.write_table(pa.table({name: list(v) if v.ndim > 1 else v for name, v in columns.items()}), path)
        facts = {"tasks": [_TASK], "length": len(curve.time), "name": curve.name}
        meta["episodes"].append({"episode_index": episode, **facts})
        statistics = {name: _statistics(values) for name, values in columns.items()}
        meta["episodes_stats"].append({"episode_index": episode, "stats": statistics})
    features = {
        name: {
            "dtype": str(v.dtype),
            "shape": list(v.shape[1:]) or [1],
            "names": curves[0].joints if v.ndim > 1 else None,
        }
        for name, v in columns.items()
    }
    info = {
        "codebase_version": "v2.1",
        "robot_type": None,
        "total_episodes": len(curves),
        "total_frames": frames,
        "total_tasks": 1,
        "total_videos": 0,
        "total_chunks": -(-len(curves) // _CHUNK),
        "chunks_size": _CHUNK,
        "fps": fps,
        "splits": {"train": f"0:{len(curves)}"},
        "data_path": _DATA_PATH,
        "video_path": None,
        "features": features,
        "robofot": FORMAT_VERSION,
        "simulated": any(curve.simulated for curve in curves),
    }
    write_json(folder / "meta/info.json", info)
    for name, rows in meta.items():
        (folder / f"meta/{name}.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
