"""LeRobot v2 and v3, read straight from their parquet files."""

import re
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from robofot.data.layout import Layout, is_gripper
from robofot.data.trajectory import Array, numbered_joints
from robofot.errors import DataError, listing, notify, suggestion
from robofot.io.actions import action_rules
from robofot.io.columns.names import Evidence, Role, meaning_of
from robofot.io.columns.raw import LEAVE_OUT, Entry, Raw
from robofot.io.columns.roles import declared_roles
from robofot.io.files import MAX_FILE_BYTES, OPEN_X, read_head, read_text, refuse_stand_in
from robofot.io.formats.json import parse_json, parse_lines
from robofot.io.options import ReadOptions

_STATE, _ACTION = "observation.state", "action"
_PICTURES = ("video", "image")
_STUDIED_EPISODES = 5  # for what the action means


def _columns(path: Path, wanted: tuple[str, ...] | None) -> Any:
    try:
        file = pq.ParquetFile(path)
        names = [name for name in file.schema_arrow.names if wanted is None or name in wanted]
        groups = [file.metadata.row_group(index) for index in range(file.metadata.num_row_groups)]
        chunks = [group.column(index) for group in groups for index in range(group.num_columns)]
        count = sum(chunk.num_values for chunk in chunks if chunk.path_in_schema.startswith(tuple(names)))
        if count * 8 > 4 * MAX_FILE_BYTES:
            raise DataError(f"{path}: declares {count:,} values, past the limit of 4 GiB a file. Split it.")
        return file.read(columns=names)
    except (OSError, pa.ArrowException) as error:
        refuse_stand_in(path, read_head(path, 1000))
        raise DataError(f"{path}: this parquet file is truncated or damaged ({error}). Download it again.") from error


def _names(feature: Any) -> list[str] | None:
    names = feature.get("names") if isinstance(feature, dict) else None
    if isinstance(names, dict):
        numbered = all(isinstance(value, int) for value in names.values())
        names = sorted(names, key=names.__getitem__) if numbered else list(names.values())
    if not isinstance(names, list):
        return None
    return [str(name) for part in names for name in (part if isinstance(part, list) else [part])]


def _jsonl(path: Path) -> list[dict[str, Any]]:
    return parse_lines(read_text(path), str(path))[0] if path.is_file() else []


def _tasks(root: Path) -> dict[str, int]:
    if (root / "meta/tasks.parquet").is_file():
        rows = _columns(root / "meta/tasks.parquet", None).to_pylist()
    else:
        rows = _jsonl(root / "meta/tasks.jsonl")
    return {str(row.get("task", row.get("__index_level_0__"))): row.get("task_index") or 0 for row in rows}


def _task_index(root: Path, task: int | str) -> int:
    tasks = _tasks(root)
    if task in tasks:
        return int(tasks[str(task)])
    if str(task).isdecimal():
        return int(task)
    raise DataError(f"{root}: has no task {task!r}. {suggestion(task, tasks)}")


def _matrix(table: Any, key: str, place: str) -> Array:
    """A feature as (frames, width)."""
    if key not in table.column_names:
        raise DataError(f"{place}: has no column {key}. Download the file again.")
    values = table[key].combine_chunks()
    try:
        if not pa.types.is_nested(values.type):
            return values.to_numpy(zero_copy_only=False).astype(float)[:, None]
        if values.null_count or len(pc.unique(pc.list_value_length(values))) != 1:
            raise DataError(f"{place}: {key} is missing in some frames, or changes length. {LEAVE_OUT}")
        return values.flatten().to_numpy(zero_copy_only=False).astype(float).reshape(len(table), -1)
    except (pa.ArrowException, ValueError, TypeError) as error:
        if isinstance(error, DataError):
            raise
        raise DataError(f"{place}: {key} is not a list of numbers. Set `topic` to the joints' column.") from error


@dataclass(eq=False)
class _Set:
    """A data set, and where its episodes are."""

    root: Path
    info: dict[str, Any]
    key: str
    homes: dict[int, list[Path]] = field(default_factory=dict)
    notes: list[tuple[str, str]] = field(default_factory=list)

    def __post_init__(self) -> None:
        others = (key for key, _ in self.grippers.values())
        wanted = (self.key, "timestamp", "episode_index", "task_index", _ACTION, *others)
        self._read = lru_cache(maxsize=2)(partial(_columns, wanted=wanted))

    def names(self, key: str) -> list[str]:
        return _names(self.info["features"].get(key)) or []

    @cached_property
    def grippers(self) -> dict[str, tuple[str, int]]:
        """Where the state has no gripper: the feature and column of each channel, measured ones first."""
        if any(map(is_gripper, self.names(self.key))):
            return {}
        features = {key: it for key, it in self.info["features"].items() if isinstance(it, dict) and key != self.key}
        for key in sorted(features, key=lambda key: key.startswith(_ACTION)):
            if features[key].get("dtype") in _PICTURES:
                continue
            if is_gripper(key) and features[key].get("shape") in ([1], [2]):
                return {f"{key}{f'_{at}' * bool(at)}": (key, at) for at in range(features[key]["shape"][0])}
            if key == _ACTION and (found := {n: (key, at) for at, n in enumerate(self.names(key)) if is_gripper(n)}):
                return found
        return {}

    def table(self, episode: int) -> Any:
        return pa.concat_tables(
            self._read(path).filter(pc.field("episode_index") == episode) for path in self.homes[episode]
        )

    def _channel(self, table: Any, key: str, column: int) -> Array:
        values = _matrix(table, key, str(self.root))
        return values[:, column] if column < values.shape[1] else np.zeros(0)

    def _rules(self, tables: list[Any]) -> list[dict[str, Any]] | None:
        """The action in terms of the state's columns, followed by the grippers that lie outside it."""
        states = [
            np.column_stack([_matrix(t, self.key, ""), *(self._channel(t, *at) for at in self.grippers.values())])
            for t in tables
        ]
        actions, width = [_matrix(table, _ACTION, "") for table in tables], states[0].shape[1] - len(self.grippers)
        state_names, action_names = (
            names if len(names) == count else list(numbered_joints(count))
            for names, count in ((self.names(self.key), width), (self.names(_ACTION), actions[0].shape[1]))
        )
        return action_rules(actions, action_names, states, [*state_names, *self.grippers])

    @cached_property
    def layout(self) -> Layout:
        facts = {key: self.info.get(key) for key in ("fps", "robot_type", "features")}
        facts |= {"state": self.key, "grippers": self.grippers, "task": None, "action": None}
        with suppress(DataError, ValueError):  # a damaged episode is reported when it is read
            tables = [self.table(episode) for episode in list(self.homes)[:_STUDIED_EPISODES]]
            used = tables[0]["task_index"][0].as_py() if "task_index" in tables[0].column_names else 0
            facts["task"] = next((text for text, index in _tasks(self.root).items() if index == used), None)
            facts["action"] = self._rules(tables) if _ACTION in tables[0].column_names else "absent"
        robot = self.info.get("robot_type")
        return Layout(robot=robot if isinstance(robot, str) else None, lerobot=facts)

    def raw(self, episode: int) -> Raw:
        place, table, info = f"{self.homes[episode][0]}: episode {episode}", self.table(episode), self.info
        values, names = _matrix(table, self.key, place), self.names(self.key)
        raw = Raw.of(
            place, values, default=range(values.shape[1]), time_unit="s", simulated=bool(info.get("simulated"))
        )
        if len(names) == raw.width:
            raw.columns = names
            # Our own exports say which columns were a trajectory's `gripper`.
            apart = {name: at for at, name in enumerate(names) if name in info.get("robofot_gripper", ())}
            raw.default = [at for at in range(raw.width) if at not in apart.values()]
            raw.holds = "joints" if "robofot" in info else "a state"
            raw.grippers = {name: values[:, at].copy for name, at in apart.items()}
        elif len(names) > 1:
            raw.notes.append(("names", f"meta/info.json names {len(names)} of {raw.width} columns, so none is used."))
        raw.grippers = raw.grippers or {name: partial(self._channel, table, *at) for name, at in self.grippers.items()}
        raw.layout = self.layout
        raw.notes += self.notes * (episode == next(iter(self.homes)))
        if "timestamp" in table.column_names:
            raw.time = np.array(table["timestamp"].to_pylist(), dtype=float).reshape(-1)
        elif isinstance(info.get("fps"), int | float) and info["fps"] > 0:
            raw.time = np.arange(len(table)) / info["fps"]
        return raw


def _joints_among(features: dict[str, Any]) -> str | None:
    """The one feature that is named for measured joints."""
    meanings = {key: meaning_of(key) for key in features}
    found = [key for key, it in meanings.items() if it.evidence >= Evidence.JOINT and not it.role and not it.commanded]
    return found[0] if len(found) == 1 else None


def _is_pose(feature: Any) -> bool:
    roles = set(declared_roles(_names(feature) or ()).of)
    return Role.POSE in roles and Role.JOINT not in roles


def _unlisted(root: Path, seen: set[int], counted: int) -> str:
    known = {row.get("episode_index") for row in _jsonl(root / "meta/episodes.jsonl")}
    which = f" (episode {listing(sorted(seen - known), 5)})" if known and seen - known else ""
    return (
        f"data/ holds {len(seen) - counted} more than the {counted} episodes that meta/ lists{which}. "
        "All were read, though an unlisted one may have been dropped on purpose."
    )


def _fail(error: DataError) -> Raw:
    raise error


def entries(root: Path, name: str, options: ReadOptions) -> list[Entry]:
    meta = root / "meta/info.json"
    info, key = parse_json(read_text(meta), str(meta)), options.topic or _STATE
    if not isinstance(info, dict) or not isinstance(info.get("features"), dict):
        raise DataError(f"{meta}: lists no features. Convert the data set to LeRobot v2 or v3.")
    placeholders = all(re.fullmatch(r"motor_\d+|pad", name) for name in _names(info["features"].get(key)) or ())
    if "roboturk" in root.resolve().name.casefold() and placeholders and not options.topic:
        raise DataError(f"{root}: {OPEN_X}")
    if not options.topic and not options.joints and (key not in info["features"] or _is_pose(info["features"][key])):
        key = _joints_among(info["features"]) or key
    if key not in info["features"]:
        raise DataError(f"{meta}: has no feature {key}. Set `topic` to one of: {listing(info['features'])}.")
    task = None if options.task is None else _task_index(root, options.task)
    found: list[Entry] = []
    recorded = _Set(root, info, key)
    homes, notes = recorded.homes, recorded.notes
    seen = set()
    for path in sorted(path for path in (root / "data").rglob("*.parquet") if not path.name.startswith(".")):
        try:
            index = _columns(path, ("episode_index", "task_index"))
            if "episode_index" not in index.column_names or not len(index) or index["episode_index"].null_count:
                raise DataError(f"{path}: has no frames with an episode_index. Download it again.")
        except DataError as error:
            found.append(Entry(f"{name}/{path.stem}".lstrip("/"), partial(_fail, error)))
            continue
        seen |= set(pc.unique(index["episode_index"]).to_pylist())
        if task is not None and "task_index" in index.column_names:
            index = index.filter(pc.field("task_index") == task)
        for episode in pc.unique(index["episode_index"]).to_pylist():
            homes.setdefault(episode, []).append(path)
    if not homes and not found:
        raise DataError(f"{root}: has no episodes under data/{'' if task is None else ' for that task'}. Check it.")
    counted = info.get("total_episodes")
    if isinstance(counted, int) and len(seen) + len(found) < counted:
        notify(f"{meta} counts {counted} episodes, but data/ holds {len(seen)}.")
    if isinstance(counted, int) and len(seen) > counted > 0:
        notes.append(("unlisted", _unlisted(root, seen, counted)))
    listed = (root / "meta" / name for name in ("episodes.jsonl", "robofot_episodes.jsonl"))
    rows = [row for path in listed for row in _jsonl(path)] if "robofot" in info else []
    given = {row.get("episode_index"): row["name"] for row in rows if "name" in row}
    for episode in homes:
        label = given.get(episode, f"episode_{episode:06d}")
        found.append(Entry(f"{name}/{label}".lstrip("/"), partial(recorded.raw, episode)))
    return found
