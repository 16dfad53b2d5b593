"""robosuite's demo.hdf5: the RoboTurk pilot, later robosuite, robomimic and LIBERO."""

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

import h5py
import numpy as np

from robofot.data.grippers import is_gripper
from robofot.data.layout import Layout
from robofot.errors import DataError, listing
from robofot.io.columns.raw import SKIP_ADVICE, Entry, Field, Raw, Terms
from robofot.io.files import MAX_FILE_BYTES, read_text
from robofot.io.formats.arrays import text_of
from robofot.io.formats.hdf5 import masked, stated
from robofot.io.hdf5_files import HDF5_MARK, open_hdf5, read_array
from robofot.io.options import ReadOptions
from robofot.io.robosuite.environment import COLUMNS_ATTRIBUTE, NO_ENVIRONMENT, POSES_KEY, Environment
from robofot.io.robosuite.mjcf import Model, in_scene, read_model
from robofot.io.sidecars import description_in
from robofot.kinematics.robots import ARMS

_ARM = re.compile(r"(robot\d+_)?(joint\d+|(left|right)_(j\d|[sew]\d)|(?!.*(finger|gripper|head)).*_joint_?\d*)")
_BAXTER_LEFT, _BAXTER_RIGHT, _SAWYER, _PANDA = (arm.joints for arm in ARMS[:4])
_GRIPPER = re.compile(r"robot\d+_(left_|right_)?gripper_qpos|gripper_states")
_LIBERO = "joint_states"
_SETTINGS = ("env", "env_args", "env_info")
_RATE = 20.0  # Hz; robosuite's default control rate
_CHECKED_SAMPLES = 3  # from the start of a set, for an export to check its observations on
_MAX_TRIED = 5  # demonstrations, for one whose model is not damaged
_MAX_ROBOTS = 8
_MAX_MODEL_BYTES = 2**26
_MAX_OBSERVED_WIDTH = 512  # of an array in which objects are looked for

# For files without their model. By the environment and the array's width, the objects at each first column.
_IN_STATES = {
    ("PickPlace", 73): {11: "milk", 18: "bread", 25: "cereal", 32: "can"},
    ("NutAssembly", 47): {11: "square_nut", 18: "round_nut"},
    ("Lift", 32): {10: "cube"},
}
_IN_OBSERVATION = {
    ("Lift", 10): {0: "cube"},
    ("Stack", 23): {0: "cube_a", 7: "cube_b"},
    ("TwoArmLift", 19): {0: "pot"},
    **{(f"PickPlace{name}", 14): {0: name.lower()} for name in ("Milk", "Bread", "Cereal", "Can")},
    **{(f"NutAssembly{name}", 14): {0: f"{name.lower()}_nut"} for name in ("Square", "Round")},
}


def _hinges(model: Model) -> dict[int, str]:
    return {joint.column: joint.name for joint in model.joints if joint.kind == "hinge"}


def _fingers(model: Model) -> dict[int, str]:
    return {joint.column: joint.name for joint in model.joints if joint.is_scalar and is_gripper(joint.name)}


def _free_objects(states: np.ndarray, names: dict[int, str]) -> dict[str, Terms]:
    present = {column: name for column, name in names.items() if in_scene(states[:, column : column + 7])}
    return {name: (f"states[{column}:{column + 7}]", "wxyz") for column, name in present.items()}


def _model(path: Path, demo: h5py.Group) -> str | None:
    """The model XML, from the demonstration's attribute or from the models/ folder beside the file."""
    model = text_of(demo.attrs.get("model_file", "")).strip()
    if model.startswith("<"):
        return model
    beside = path.parent / "models" / Path(model).name
    return read_text(beside, _MAX_MODEL_BYTES) if model and beside.is_file() else None


def _usual_columns(setting: str, width: int, place: str) -> dict[int, str]:
    """The arm's joint names by column for a file without its model, if the robot's layout is known."""
    if "Baxter" in setting and width > 18 and "robots" not in setting:
        return dict(zip([*range(2, 9), *range(11, 18)], _BAXTER_RIGHT + _BAXTER_LEFT, strict=True))
    if "Sawyer" in setting and width in (47, 73) and "robots" not in setting:
        return dict(zip((1, 3, 4, 5, 6, 7, 8), _SAWYER, strict=True))
    if setting.count("Panda") == 1 and "TwoArm" not in setting and width > 8:
        return dict(zip(range(1, 8), _PANDA, strict=True))
    raise DataError(
        f"{place}: its model XML is missing, and the {width} state columns fit no known layout. "
        "Put the models/ folder beside the file, or give `joints` as column numbers."
    )


def _usual_fingers(arm_columns: dict[int, str], width: int) -> dict[int, str]:
    """The fingers' names by column: two follow each arm of seven joints."""
    fingers = {}
    for last in list(arm_columns)[6::7]:
        side = arm_columns[last].split("_")[0].replace("panda", "right")
        for column, finger in ((last + 1, "l"), (last + 2, "r")):
            if column < width:
                fingers[column] = f"{side}_gripper_{finger}_finger"
    return fingers


def _from_states(path: Path, demo: h5py.Group, setting: str, place: str, options: ReadOptions) -> Raw:
    states = read_array(demo["states"], MAX_FILE_BYTES)
    raw = Raw.of(place, states, time_unit="s", time_column=0)
    raw.time = states[:, 0]
    raw.fields = [Field(("states",), len(states), raw.width, states.view)]
    raw.field_columns = {raw.fields[0]: 0}
    xml = _model(path, demo)
    if xml:
        try:
            model = read_model(xml)
        except (ParseError, ValueError) as error:
            raise DataError(f"{place}: its model XML is damaged ({error}). Download it again.") from error
        named, fingers, width = _hinges(model), _fingers(model), model.width
        if width != raw.width:
            raise DataError(
                f"{place}: states has {raw.width} columns, but its model has {width}. Restore the right model."
            )
        arm = [column for column, name in named.items() if _ARM.fullmatch(name)]
        prefixed = [column for column in arm if named[column].startswith("robot")]
        raw.default = prefixed or [column for column in arm if not named[column].endswith("_joint")]
    elif options.joints and all(isinstance(joint, int) for joint in options.joints):
        return raw
    else:
        named = _usual_columns(setting, raw.width, place)
        raw.default = list(named)
        fingers = _usual_fingers(named, raw.width)
        raw.notes.append(("model", f"the model XML is missing, so the arm was taken to be columns {listing(named)}."))
    raw.columns = [named.get(column, "") for column in range(raw.width)]
    raw.grippers = {name: states[:, column].astype(float).copy for column, name in fingers.items()}
    return raw


def _observed_grippers(demo: h5py.Group, count: int) -> dict[str, Any]:
    channels: dict[str, np.ndarray] = {}
    for key in filter(_GRIPPER.fullmatch, demo["obs"]):
        values = read_array(demo["obs"][key], MAX_FILE_BYTES).astype(float)
        if values.ndim == 2 and len(values) == count:
            channels |= {f"{key}_{index}": channel for index, channel in enumerate(values.T)}
    names = json.loads(demo.attrs["gripper_names"]) if "gripper_names" in demo.attrs else channels
    return {name: channel.copy for name, channel in zip(names, channels.values(), strict=True)}


def _robot(setting: str) -> str | None:
    """The robot's name in the environment's settings. The columns only call it `robot0`."""
    listed = re.search(r'"robots":\s*(\[[^\]]*\]|"[^"]*")', setting)
    if listed:
        return " and ".join(re.findall(r'"([^"]*)"', listed[1])) or None
    return next((name for name in ("Baxter", "Sawyer", "Panda") if setting.startswith(name)), None)


def _from_observations(demo: h5py.Group, setting: str, place: str, options: ReadOptions) -> Raw | None:
    observed, parts, names = demo.get("obs", {}), [], []
    # In a LIBERO file, column numbers refer to `states`.
    by_number = "states" in demo and any(isinstance(joint, int) for joint in options.joints or ())
    libero = _LIBERO in observed and "robot0_joint_pos" not in observed and not by_number
    for robot in range(_MAX_ROBOTS):
        key = _LIBERO if libero and not robot else f"robot{robot}_joint_pos"
        if key in observed:
            parts.append(read_array(observed[key], MAX_FILE_BYTES))
        elif f"{key}_sin" in observed and f"{key}_cos" in observed and "states" not in demo:
            sine, cosine = (read_array(observed[key + end], MAX_FILE_BYTES) for end in ("_sin", "_cos"))
            parts.append(np.unwrap(np.arctan2(sine, cosine), axis=0))
        else:
            break
        names += [f"robot{robot}_joint{index + 1}" for index in range(parts[-1].shape[-1])]
    if not parts:
        return None
    if "joint_names" in demo.attrs:
        names = json.loads(demo.attrs["joint_names"])
    raw = Raw.of(place, np.concatenate(parts, axis=-1), columns=names, default=range(len(names)), time_unit="s")
    if "robot0_joint_pos" not in observed and not libero:
        raw.notes.append(("angles", "the angles were rebuilt from sines and cosines, so they may be off by 2π."))
    count = len(parts[0])
    raw.grippers = _observed_grippers(demo, count)
    stated_rate = re.search(r'"control_freq":\s*([1-9][\d.]*)', setting)
    if "timestamps" in demo:
        raw.time = read_array(demo["timestamps"], MAX_FILE_BYTES)
    elif stated_rate:
        raw.time = np.arange(count) / float(stated_rate[1])
    elif "states" in demo and demo["states"].ndim == 2 and demo["states"].shape[0] == count:
        raw.time = read_array(demo["states"], MAX_FILE_BYTES)[:, 0]
    raw.rate = _RATE
    return raw


def _read(path: Path, name: str) -> np.ndarray:
    with open_hdf5(path) as file:
        return read_array(file[name], MAX_FILE_BYTES)


def _fields(path: Path, demo: h5py.Group, keys: Iterable[str]) -> Iterator[Field]:
    for key in keys:
        node = demo.get(key)
        if isinstance(node, h5py.Dataset) and node.ndim == 2 and node.shape[1] <= _MAX_OBSERVED_WIDTH:
            yield Field(tuple(key.split("/")), node.shape[0], node.shape[1], partial(_read, path, node.name))


def _environment(data: h5py.Group) -> str:
    """The environment's name, without the robot's that robosuite 0.3 puts first."""
    name = stated(data, "env_args", "env_name") or text_of(data.attrs.get("env", data.attrs.get("env_name", "")))
    return re.sub(r"^(Baxter|Sawyer|Panda)(?=[A-Z])", "", name)


def _observed_objects(raw: Raw, data: h5py.Group, observed: Field) -> None:
    """Read robomimic's `obs/object`, whose layout depends on the environment and on robosuite's version."""
    layout = _IN_OBSERVATION.get((_environment(data), observed.width or 0))
    if layout is None:
        raw.objects_note = (
            f"the layout of obs/object is not known for {_environment(data) or 'its environment'}, so no objects were "
            "read. `objects` names them, like cube=obs/object[0:7]."
        )
        return
    # From robosuite 1.5 on, the pose relative to the gripper comes before the pose in the world.
    version = [int(number) for number in re.findall(r"\d{1,4}", stated(data, "env_args", "env_version") or "")]
    shift = 7 if observed.width == 14 and version >= [1, 5] else 0
    slices = {name: f"obs/object[{first + shift}:{first + shift + 7}]" for first, name in layout.items()}
    raw.objects = {name: (columns, "xyzw") for name, columns in slices.items()}
    taken = listing(f"{name}={columns}" for name, columns in slices.items())
    raw.objects_note = f"without states and their model, the objects were taken to be {taken}; `objects` sets them."


def _add_objects(raw: Raw, path: Path, data: h5py.Group, demo: h5py.Group) -> None:
    """Prefer the states, whose model names each column, to an observation's customary layout."""
    fields = {field.path: field for field in raw.fields}
    states = fields.get("states")
    with suppress(ParseError, ValueError):  # the joints may be among the observations, and then need no model
        xml = _model(path, demo)
        if states and xml and read_model(xml).width == states.width:
            raw.objects = _free_objects(states.values, read_model(xml).objects)
            return
    if "obs/object" in fields:
        _observed_objects(raw, data, fields["obs/object"])
    elif states and states.length:
        for (start, width), names in _IN_STATES.items():
            if _environment(data).startswith(start) and states.width == width:
                raw.objects = _free_objects(states.values, names)
        if raw.objects:
            taken = listing(f"{name}={terms[0]}" for name, terms in raw.objects.items())
            raw.objects_note = f"without a model, the objects were taken to be {taken}; `objects` sets them."


def _describe(raw: Raw, path: Path, data: h5py.Group, demo: h5py.Group, options: ReadOptions) -> None:
    """Add the objects, the task and the gripper's command."""
    observed = [f"obs/{key}" for key in (demo.get("obs", ()) if options.objects else ["object"])]
    raw.fields += _fields(path, demo, observed if raw.fields else ["states", *observed, POSES_KEY])
    raw.task = stated(demo, "ep_meta", "lang") or stated(data, "problem_info", "language_instruction")
    if "robofot_name" in demo.attrs:
        with suppress(ValueError):
            description = description_in(json.loads(demo.attrs.get("robofot_description", "{}")))
            if description:
                description.apply(raw)
        return
    raw.task = raw.task or _environment(data) or None
    _add_objects(raw, path, data, demo)
    # With one gripper, robosuite's last action closes it.
    commands = next(_fields(path, demo, ("gripper_actuations", "actions")), None)
    if commands and commands.width in (1, 4, 7, 8) and _environment(data):
        raw.closing = partial(commands.channel, -1)


def _observed_columns(data: h5py.Group, demo: h5py.Group) -> dict[str, list[str]]:
    """The names that `_from_observations` gives the columns, by robosuite's key. Empty if the states are read."""
    if COLUMNS_ATTRIBUTE in data.attrs:
        return json.loads(data.attrs[COLUMNS_ATTRIBUTE])
    columns, has_joints = {}, False
    for key, node in demo.get("obs", {}).items():
        joints = re.fullmatch(r"(robot\d+)_joint_pos" + ("" if "states" in demo else "(?:_sin)?"), key)
        if joints or key == _LIBERO:
            robot, has_joints = joints[1] if joints else "robot0", True
            columns[f"{robot}_joint_pos"] = [f"{robot}_joint{index + 1}" for index in range(_width(node))]
        elif _GRIPPER.fullmatch(key):
            own_key = key.replace("gripper_states", "robot0_gripper_qpos")
            columns[own_key] = [f"{key}_{index}" for index in range(_width(node))]
    return columns if has_joints else {}


def _width(node: Any) -> int:
    if not isinstance(node, h5py.Dataset) or node.ndim != 2 or node.shape[1] > _MAX_OBSERVED_WIDTH:
        raise ValueError("not a table")
    return node.shape[1]


def _start(path: Path, demo: h5py.Group) -> dict[str, Any]:
    """The model, the first states and what was observed in the last of them. Empty unless they fit the model."""
    xml = _model(path, demo)
    if not xml or "states" not in demo:
        return {}
    states = read_array(demo["states"], MAX_FILE_BYTES)[:_CHECKED_SAMPLES]
    if not states.size or states.shape[1:] != (read_model(xml).width,) or not np.isfinite(states).all():
        return {}
    keys = [f"obs/{key}" for key in demo.get("obs", ()) if re.fullmatch("object|robot.*_eef_(pos|quat)", key)]
    fields = [field for field in _fields(path, demo, keys) if field.length >= len(states)]
    observed = {field.keys[1]: field.values[len(states) - 1].tolist() for field in fields}
    return {"model": xml, "states": states.tolist(), "observed": observed}


def _stated_environment(path: Path, data: h5py.Group, demos: Iterable[h5py.Group]) -> Environment | None:
    """None if the file names none. Reading the recordings needs none, so no fault here is an error."""
    facts: dict[str, Any] = {"name": text_of(data.attrs.get("env", ""))}
    facts["version"] = stated(data, "env_args", "env_version") or text_of(data.attrs.get("repository_version", ""))
    with suppress(ValueError, LookupError, TypeError, AttributeError, RecursionError):
        if "env_args" in data.attrs:
            arguments = json.loads(text_of(data.attrs["env_args"]))
            facts |= {
                "name": arguments["env_name"] if arguments["type"] == 1 else "",
                "kwargs": arguments["env_kwargs"],
            }
        elif "env_info" in data.attrs:  # as robosuite's own recorder writes it
            facts["kwargs"] = json.loads(text_of(data.attrs["env_info"]))
            facts["name"] = facts["kwargs"].pop("env_name", facts["name"])
        if facts["name"] in ("", NO_ENVIRONMENT):
            return None
        if facts["version"].startswith("0.") or not facts.get("kwargs"):
            return Environment(name=facts["name"], version=facts["version"])
        for demo in islice(demos, _MAX_TRIED):
            with suppress(DataError, ParseError, ValueError):
                keys, columns = list(demo.get("obs", ())), _observed_columns(data, demo)
                return Environment(**facts, **_start(path, demo), observation_keys=keys, columns=columns)
        return Environment(**facts)
    return None


def _raw(path: Path, key: str, options: ReadOptions, environment: Environment | None) -> Raw:
    place = f"{path}: data/{key}"
    with open_hdf5(path) as file:
        demo = file["data"][key]
        setting = " ".join(text_of(file["data"].attrs.get(name, "")) for name in _SETTINGS)
        raw = _from_observations(demo, setting, place, options)
        if raw is None and "states" not in demo:
            raise DataError(f"{place}: has neither states nor obs/robot0_joint_pos. {SKIP_ADVICE}")
        raw = raw or _from_states(path, demo, setting, place, options)
        raw.simulated = bool(demo.attrs.get("simulated", False))
        raw.layout, raw.environment = Layout(robot=_robot(setting)), environment
        _describe(raw, path, file["data"], demo, options)
        return raw


def _is_demo(demo: Any, has_settings: bool) -> bool:
    """Whether the group has robomimic's or LIBERO's joint observations, or MuJoCo's states."""
    if not isinstance(demo, h5py.Group):
        return False
    if any(f"obs/{key}" in demo for key in ("robot0_joint_pos", "robot0_joint_pos_sin", _LIBERO)):
        return True
    return isinstance(demo.get("states"), h5py.Dataset) and (
        has_settings or "model_file" in demo.attrs or len(demo) < 3
    )


def holds(path: Path, head: bytes) -> bool:
    if head.startswith(HDF5_MARK):
        with suppress(DataError), open_hdf5(path) as file:
            data = file.get("data")
            if isinstance(data, h5py.Group):
                has_settings = any(key in data.attrs for key in _SETTINGS)
                return any(_is_demo(demo, has_settings) for demo in islice(data.values(), 20))
    return False


def entries(path: Path, name: str, options: ReadOptions) -> list[Entry]:
    with open_hdf5(path) as file:
        groups = {key: node for key, node in file.get("data", {}).items() if isinstance(node, h5py.Group)}
        if options.mask is not None:
            groups = {key: groups[key] for key in masked(path, file, options.mask)}
        names = {key: text_of(node.attrs.get("robofot_name", key)) for key, node in groups.items()}
        environment = _stated_environment(path, file["data"], groups.values()) if groups else None
    if not names:
        raise DataError(f"{path}: has no demonstrations under data/. Check that it is a demo.hdf5.")
    return [Entry(f"{name}/{names[key]}".lstrip("/"), partial(_raw, path, key, options, environment)) for key in names]
