"""LeRobot v2 and v3, read straight from their parquet files."""

import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial
from math import prod
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from robofot.data.grippers import is_gripper
from robofot.data.layout import Layout
from robofot.data.trajectory import VIDEO_TIME, Array
from robofot.errors import DataError, listing, notify, suggestion
from robofot.io.budget import reserve
from robofot.io.columns.names import Evidence, Role, meaning_of
from robofot.io.columns.objects import poses_among
from robofot.io.columns.raw import SKIP_ADVICE, Entry, Field, Raw, Use
from robofot.io.columns.roles import declared_roles
from robofot.io.columns.selection import POSE_NOTE
from robofot.io.files import MAX_COLUMNS, MAX_FILE_BYTES, OPEN_X_ADVICE, Notes, read_text, refuse_placeholder
from robofot.io.formats.json import parse_json, parse_lines
from robofot.io.options import ReadOptions
from robofot.io.sidecars import POSES_SUFFIX, add_poses, description_in

_STATE, _ACTION = "observation.state", "action"
ENVIRONMENT = "observation.environment_state"
NO_TASK = "Motions exported by robofot"  # LeRobot needs a text for every episode
_IMAGE_TYPES = ("video", "image")
_STATE_KEYS = (_STATE, "state")  # the second is openpi's
_INDEX_FEATURES = ("timestamp", "frame_index", "episode_index", "index", "task_index")
_COMPARED_FRAMES = 200
_PLACEHOLDER = re.compile(r"\{(\w+)(?::0(\d)d)?\}")  # in the templates of paths


def is_numeric(feature: Any) -> bool:
    kind = str(feature.get("dtype")) if isinstance(feature, dict) else ""
    return kind.startswith(("float", "int", "uint", "bool")) and len(feature.get("shape") or ()) == 1


def is_video(feature: Any) -> bool:
    return isinstance(feature, dict) and feature.get("dtype") == "video"


def is_action(key: str) -> bool:
    return not {"action", "actions"}.isdisjoint(meaning_of(key).words)


def poses_file(root: Path, episode: int) -> Path:
    """Where an export keeps the objects that have no place among its features."""
    return root / f"meta/robofot_objects/episode_{episode:06d}{POSES_SUFFIX}"


def _columns(path: Path, wanted: tuple[str, ...] | None) -> Any:
    """Read the `wanted` columns of a parquet file, or all, after checking their declared size."""
    try:
        file = pq.ParquetFile(pa.OSFile(os.fsencode(path)))  # pyarrow takes a path with a colon for an address
        names = [name for name in file.schema_arrow.names if wanted is None or name in wanted]
        groups = [file.metadata.row_group(index) for index in range(file.metadata.num_row_groups)]
        chunks = [group.column(index) for group in groups for index in range(group.num_columns)]
        count = sum(chunk.num_values for chunk in chunks if chunk.path_in_schema.startswith(tuple(names)))
        if count * 8 > 4 * MAX_FILE_BYTES:
            raise DataError(f"{path}: declares {count:,} values, past the limit of 4 GiB a file. Split it.")
        reserve(f"{path}: {names}", 8 * count, path.stat().st_size)
        return file.read(columns=names)
    except (OSError, pa.ArrowException) as error:
        refuse_placeholder(path)
        raise DataError(f"{path}: this parquet file is truncated or damaged ({error}). Download it again.") from error


def _names(feature: Any) -> list[str] | None:
    """A feature's column names, which LeRobot stores as a list, as lists by group, or as indices by name."""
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


def read_info(root: Path) -> dict[str, Any]:
    meta = root / "meta/info.json"
    info = parse_json(read_text(meta), str(meta))
    if not isinstance(info, dict) or not isinstance(info.get("features"), dict):
        raise DataError(f"{meta}: lists no features. Convert the data set to LeRobot v2 or v3.")
    return info


def episode_rows(root: Path) -> list[dict[str, Any]]:
    """What meta/ says of each episode."""
    tables = [_columns(path, None) for path in sorted((root / "meta/episodes").rglob("*.parquet"))]
    tables = [table.select([name for name in table.column_names if not name.startswith("stats/")]) for table in tables]
    return [row for table in tables for row in table.to_pylist()] or _jsonl(root / "meta/episodes.jsonl")


def filled_in(info: Mapping[str, Any], template: str, episode: int, values: Mapping[str, Any]) -> str | None:
    """An episode's file by one of the templates in meta/info.json. None unless that gives a path inside the set."""
    size = info.get("chunks_size")
    chunk = episode // size if isinstance(size, int) and size > 0 else 0
    known = {"episode_index": episode, "episode_chunk": chunk, **values}
    text = str(info.get(template) or "")
    if not text or any(known.get(name) is None for name, _ in _PLACEHOLDER.findall(text)):
        return None
    path = _PLACEHOLDER.sub(lambda found: str(known[found[1]]).zfill(int(found[2] or 0)), text)
    return None if path.startswith("/") or ".." in PurePosixPath(path.replace("\\", "/")).parts else path


def files_of_task(root: Path, task: int | str, files: Sequence[str]) -> list[str]:
    """Those of the data files that hold a task, as far as meta/ tells."""
    info, index = read_info(root), _task_index(root, task)
    texts, wanted = {text for text, own in _tasks(root).items() if own == index}, set()
    for row in episode_rows(root):
        if not isinstance(row.get("tasks"), list) or not isinstance(row.get("episode_index"), int):
            return list(files)
        if texts.intersection(map(str, row["tasks"])):
            places = {name: row.get(f"data/{name}") for name in ("chunk_index", "file_index")}
            wanted.add(filled_in(info, "data_path", row["episode_index"], places))
    return [name for name in files if name in wanted] if wanted and wanted <= set(files) else list(files)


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
    values = getattr(values, "storage", values)  # of the `datasets` library's own types
    try:
        if not pa.types.is_nested(values.type):
            return values.to_numpy(zero_copy_only=False).astype(float)[:, None]
        if values.null_count or len(pc.unique(pc.list_value_length(values))) != 1:
            raise DataError(f"{place}: {key} is missing in some frames, or changes length. {SKIP_ADVICE}")
        values = values.flatten()
        while pa.types.is_nested(values.type):  # a row for each arm
            values = values.flatten()
        return values.to_numpy(zero_copy_only=False).astype(float).reshape(len(table), -1)
    except (pa.ArrowException, ValueError, TypeError) as error:
        if isinstance(error, DataError):
            raise
        raise DataError(f"{place}: {key} is not a list of numbers. Set `topic` to the joints' column.") from error


@dataclass(eq=False)
class _DataSet:
    """A LeRobot data set, and the files that hold each of its episodes."""

    root: Path
    info: dict[str, Any]
    key: str  # the feature with the joints
    other_keys: list[str]  # of the features in which objects, commands and what the options name are looked for
    finds_gripper: bool  # false where the user has said which it is
    files: dict[int, list[Path]] = field(default_factory=dict)
    task_indices: set[int] = field(default_factory=set)  # of the episodes to read
    exported: dict[Any, dict[str, Any]] = field(default_factory=dict)  # what robofot wrote about each episode
    notes: Notes = field(default_factory=list)

    def __post_init__(self) -> None:
        others = (key for key, _ in self.grippers.values())
        wanted = (self.key, "timestamp", "episode_index", "task_index", *self.actions, *others, *self.other_keys)
        self._read = lru_cache(maxsize=2)(partial(_columns, wanted=wanted))

    def names(self, key: str) -> list[str]:
        return _names(self.info["features"].get(key)) or []

    @cached_property
    def grippers(self) -> dict[str, tuple[str, int]]:
        """If the state has no gripper: the feature and column of each gripper channel. Measured ones are preferred."""
        if not self.finds_gripper or any(map(is_gripper, self.names(self.key))):
            return {}
        if any(meaning_of(name).role == Role.GRIPPER for name in self.modality):
            return {}
        features = {key: value for key, value in self.info["features"].items() if isinstance(value, dict)}
        for key in sorted(features, key=lambda key: key.startswith(_ACTION)):
            if key == self.key or features[key].get("dtype") in _IMAGE_TYPES:
                continue
            if is_gripper(key) and features[key].get("shape") in ([1], [2]):
                return {f"{key}_{index}" if index else key: (key, index) for index in range(features[key]["shape"][0])}
            if key in (_ACTION, "actions") and any(map(is_gripper, self.names(key))):
                return {name: (key, index) for index, name in enumerate(self.names(key)) if is_gripper(name)}
        return {}

    def table(self, episode: int) -> Any:
        return pa.concat_tables(
            self._read(path).filter(pc.field("episode_index") == episode) for path in self.files[episode]
        )

    @cached_property
    def tasks(self) -> dict[int, str]:
        with suppress(DataError, TypeError):  # the joints can be read without them
            return {index: text for text, index in _tasks(self.root).items()}
        return {}

    def _field(self, table: Any, key: str, width: int) -> Field:
        def read() -> Array:
            values = _matrix(table, key, str(self.root))
            if values.shape[1] != width:
                raise DataError(f"{self.root}: {key} has {values.shape[1]} columns, but meta/info.json says {width}.")
            return values

        return Field((key,), len(table), width, read, self.names(key) if len(self.names(key)) == width else None)

    def _add_objects(self, raw: Raw, table: Any, episode: int) -> None:
        widths = {key: self.info["features"][key]["shape"][0] for key in self.other_keys}
        raw.fields = [self._field(table, key, width) for key, width in ({self.key: raw.width} | widths).items()]
        raw.field_columns = {raw.fields[0]: 0}
        description = description_in(self.exported.get(episode, {}).get("robofot"))
        if description:
            description.apply(raw)
            add_poses(raw, poses_file(self.root, episode), len(table))
        elif ENVIRONMENT in widths:
            names = self.names(ENVIRONMENT) if len(self.names(ENVIRONMENT)) == widths[ENVIRONMENT] else []
            for name, indices in poses_among(names).items():
                raw.objects[name] = [f"{ENVIRONMENT}[{index}]" for index in indices]
            if not raw.objects:
                raw.objects_note = (
                    f"the names of {ENVIRONMENT} show no object's x, y and z, so none was read. `objects` names them, "
                    f"like cube={ENVIRONMENT}[0:7]."
                )

    def _channel(self, table: Any, key: str, column: int) -> Array:
        values = _matrix(table, key, str(self.root))
        return values[:, column] if column < values.shape[1] else np.zeros(0)

    @cached_property
    def actions(self) -> list[str]:
        features = self.info["features"].items()
        return [key for key, feature in features if key != self.key and is_action(key) and _has_columns(feature)]

    @cached_property
    def has_velocities(self) -> bool:
        return any(meaning_of(name).role == Role.VELOCITY for name in self.names(self.key))

    @cached_property
    def has_videos(self) -> bool:
        return any(map(is_video, self.info["features"].values()))

    @cached_property
    def layout(self) -> Layout:
        """What an export needs to imitate this data set."""
        facts = {key: self.info.get(key) for key in ("fps", "robot_type", "features")}
        widths = {key: _width(self.info["features"][key]) for key in (self.key, *self.actions)}
        facts |= {"state": self.key, "grippers": self.grippers, "actions": self.actions, "task": None}
        facts["names"] = {key: self.names(key) for key, width in widths.items() if len(self.names(key)) == width}
        facts["version"] = self.info.get("codebase_version")
        if len(self.task_indices) <= 1:  # of several, none can stand in for a motion that has no task
            facts["task"] = self.tasks.get(next(iter(self.task_indices), 0))
        robot = self.info.get("robot_type")
        return Layout(robot=robot if isinstance(robot, str) else None, lerobot=facts)

    @cached_property
    def modality(self) -> dict[str, range]:
        """The state's columns by the part of the robot that they describe, as GR00T's meta/modality.json says."""
        path = self.root / "meta/modality.json"
        content = parse_json(read_text(path), str(path)) if path.is_file() else None
        parts = content.get("state") if isinstance(content, dict) else None
        found = {}
        for name, part in parts.items() if isinstance(parts, dict) else ():
            if isinstance(part, dict) and part.get("original_key", _STATE) == self.key:
                start, end = part.get("start"), part.get("end")
                if not (isinstance(start, int) and isinstance(end, int) and 0 <= start <= end <= MAX_COLUMNS):
                    raise DataError(f"{path}: {name!r} has no valid start and end. Correct it.")
                found[name] = range(start, end)
        return found

    def _declare_parts(self, raw: Raw) -> None:
        """Where the state's names do not say which columns are the gripper or a pose, the modality may."""
        roles = dict(zip(self.modality, declared_roles(list(self.modality)).of, strict=True))
        if any(map(is_gripper, raw.columns or ())) or any(part.stop > raw.width for part in self.modality.values()):
            return
        grippers = {name: part for name, part in self.modality.items() if roles[name] == Role.GRIPPER}
        if len(grippers) < len(self.modality):
            raw.declared_gripper = {
                f"{name}_{index}" if len(part) > 1 else name: column
                for name, part in grippers.items()
                for index, column in enumerate(part)
            }
        poses = [name for name in self.modality if name not in grippers and meaning_of(name).role == Role.POSE]
        if Role.POSE in roles.values() or (poses and len(poses) + len(grippers) == len(roles)):
            raw.notes.append(("no joints", f"meta/modality.json says that its columns are {POSE_NOTE}."))
        elif poses:
            raw.default = [it for it in raw.default or () if not any(it in self.modality[name] for name in poses)]
            raw.notes.append(("modality", f"left out {listing(poses)} (tool pose). `joints` chooses others."))

    def _name_columns(self, raw: Raw, values: Array) -> None:
        names, info = self.names(self.key), self.info
        if len(names) == raw.width:
            raw.columns, raw.labels = _distinct(names), names
            # robofot's exports say which columns were a trajectory's `gripper`.
            grippers = {name: index for index, name in enumerate(names) if name in info.get("robofot_gripper", ())}
            raw.default = [index for index in range(raw.width) if index not in grippers.values()]
            raw.content = "joints" if "robofot" in info else "state"
            raw.grippers = {name: values[:, index].copy for name, index in grippers.items()}
        elif len(names) > 1:
            text = f"meta/info.json names {len(names)} of {raw.width} columns, so none is used; `columns` names them."
            raw.notes.append(("names", text))

    def _unread_features(self) -> list[Use]:
        used = {self.key, *self.actions, *_INDEX_FEATURES, *(key for key, _ in self.grippers.values())}
        numeric = (key for key, feature in self.info["features"].items() if _has_columns(feature) and key not in used)
        roles = {key: Role.OBJECT if key == ENVIRONMENT else meaning_of(key).role for key in numeric}
        return [Use(key, role or (Role.JOINT if _names_joints(key) else Role.OTHER)) for key, role in roles.items()]

    def raw(self, episode: int) -> Raw:
        place, table, info = f"{self.files[episode][0]}: episode {episode}", self.table(episode), self.info
        values = _matrix(table, self.key, place)
        raw = Raw.of(
            place, values, default=range(values.shape[1]), time_unit="s", simulated=bool(info.get("simulated"))
        )
        self._name_columns(raw, values)
        if "robofot" not in info:
            self._declare_parts(raw)
            raw.uses = self._unread_features()
            raw.option = "`joints` or `topic`" if raw.uses else raw.option
        if not raw.grippers:
            raw.grippers = {name: partial(self._channel, table, *channel) for name, channel in self.grippers.items()}
        raw.layout = self.layout
        self._add_objects(raw, table, episode)
        index = table["task_index"][0].as_py() if "task_index" in table.column_names else 0
        task = self.tasks.get(index) if isinstance(index, int) else None
        raw.task = None if task == NO_TASK else task
        if episode == next(iter(self.files)):  # notes on the whole set are given once
            raw.notes += self.notes
        if "timestamp" in table.column_names:
            raw.time = np.array(table["timestamp"].to_pylist(), dtype=float).reshape(-1)
        elif isinstance(info.get("fps"), int | float) and info["fps"] > 0:
            raw.time = np.arange(len(table)) / info["fps"]
        carried = [*self.actions, *([self.key] if self.has_velocities else [])]
        raw.signals = {key: partial(_matrix, table, key, place) for key in carried}
        if self.has_videos and raw.time is not None:
            raw.signals[VIDEO_TIME], raw.episode = raw.time[:, None].copy, (str(self.root), episode)
        return raw


def _distinct(names: Sequence[str]) -> list[str]:
    """Number the names that repeat, as those of two fingers or two arms may."""
    counts, seen, distinct = Counter(names), Counter[str](), []
    for name in names:
        distinct.append(f"{name}_{seen[name]}" if counts[name] > 1 else name)
        seen[name] += 1
    return distinct


def _names_joints(key: str) -> bool:
    meaning = meaning_of(key)
    return meaning.evidence >= Evidence.JOINT and not meaning.role and not meaning.commanded


def _is_pose(feature: Any) -> bool:
    roles = set(declared_roles(_names(feature) or ()).of)
    return Role.POSE in roles and Role.JOINT not in roles


def _holds_the_same(root: Path, state: str, joints: str) -> bool:
    """Whether the state has the joints among its columns, judging by the first frames."""
    with suppress(DataError, StopIteration):
        table = _columns(next((root / "data").rglob("*.parquet")), (state, joints)).slice(0, _COMPARED_FRAMES)
        ours, theirs = _matrix(table, joints, "").T, _matrix(table, state, "").T
        return all(any(np.allclose(joint, column, atol=1e-4) for column in theirs) for joint in ours)
    return True


def _joints_key(root: Path, features: dict[str, Any], options: ReadOptions) -> str:
    """The state, unless it is missing or holds other things, and one other feature is named for measured joints."""
    state = next((key for key in _STATE_KEYS if key in features), _STATE)
    others = [key for key in features if key != state and _names_joints(key)]
    if len(others) != 1 or options.joints:
        return state
    if state not in features or _is_pose(features[state]):
        return others[0]
    is_named = any(meaning_of(name).names_a_joint for name in _names(features[state]) or ())
    return state if is_named or _holds_the_same(root, state, others[0]) else others[0]


def _width(feature: Any) -> int:
    shape = feature.get("shape") if isinstance(feature, dict) else None
    return prod(shape) if isinstance(shape, list) and all(isinstance(size, int) for size in shape) else 0


def _has_columns(feature: Any) -> bool:
    shape = feature.get("shape") if isinstance(feature, dict) else None
    return isinstance(shape, list) and is_numeric(feature) and shape[0] in range(1, MAX_COLUMNS)


def _unlisted(root: Path, seen: set[int], counted: int) -> str:
    known = {row.get("episode_index") for row in _jsonl(root / "meta/episodes.jsonl")}
    which = f" (episode {listing(sorted(seen - known), 5)})" if known and seen - known else ""
    return (
        f"data/ holds {len(seen) - counted} more than the {counted} episodes that meta/ lists{which}. "
        "All were read, though an unlisted one may have been dropped on purpose."
    )


def _fail(error: DataError) -> Raw:
    raise error


def _open(root: Path, options: ReadOptions) -> _DataSet:
    """Read meta/info.json, and choose the feature with the joints."""
    meta, info = root / "meta/info.json", read_info(root)
    key = options.topic or _joints_key(root, info["features"], options)
    placeholders = all(re.fullmatch(r"motor_\d+|pad", name) for name in _names(info["features"].get(key)) or ())
    if "roboturk" in root.resolve().name.casefold() and placeholders and not options.topic:
        raise DataError(f"{root}: {OPEN_X_ADVICE}")
    if key not in info["features"]:
        raise DataError(f"{meta}: has no feature {key}. Set `topic` to one of: {listing(info['features'])}.")
    numeric = [other for other, feature in info["features"].items() if other != key and _has_columns(feature)]
    may_be_anywhere = options.objects or options.gripper or options.time is not None or "robofot" in info
    others = [other for other in numeric if may_be_anywhere or other == ENVIRONMENT or is_action(other)]
    state = info["features"][key]
    if isinstance(state, dict) and len(state.get("shape") or ()) > 1:  # exports have it as one row
        info["features"][key] = {**state, "shape": [_width(state)]}
    return _DataSet(root, info, key, others, options.gripper is None)


def entries(root: Path, name: str, options: ReadOptions) -> list[Entry]:
    data_set = _open(root, options)
    info, files = data_set.info, data_set.files
    task = None if options.task is None else _task_index(root, options.task)
    found: list[Entry] = []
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
        if "task_index" in index.column_names and not pa.types.is_nested(index["task_index"].type):
            data_set.task_indices.update(pc.unique(index["task_index"]).to_pylist())
        for episode in pc.unique(index["episode_index"]).to_pylist():
            files.setdefault(episode, []).append(path)
    if not files and not found:
        raise DataError(f"{root}: has no episodes under data/{'' if task is None else ' for that task'}. Check it.")
    counted = info.get("total_episodes")
    if isinstance(counted, int) and len(seen) + len(found) < counted and task is None:
        notify(f"{root / 'meta/info.json'} counts {counted} episodes, but data/ holds {len(seen)}.")
    if isinstance(counted, int) and len(seen) > counted > 0:
        data_set.notes.append(("unlisted", _unlisted(root, seen, counted)))
    listed = (root / "meta" / name for name in ("episodes.jsonl", "robofot_episodes.jsonl"))
    rows = [row for path in listed for row in _jsonl(path)] if "robofot" in info else []
    data_set.exported = {row.get("episode_index"): row for row in rows if "name" in row}
    for episode in files:
        label = data_set.exported.get(episode, {}).get("name", f"episode_{episode:06d}")
        found.append(Entry(f"{name}/{label}".lstrip("/"), partial(data_set.raw, episode)))
    return found
