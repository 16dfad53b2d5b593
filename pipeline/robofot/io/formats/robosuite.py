"""robosuite's demo.hdf5: the RoboTurk pilot, later robosuite, robomimic and LIBERO."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache, partial
from itertools import islice
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ParseError

import h5py
import numpy as np
from defusedxml import ElementTree

from robofot.data.layout import Layout, is_gripper
from robofot.errors import DataError, listing
from robofot.io.archive import HDF5_MARK, open_hdf5, read_array
from robofot.io.columns.raw import LEAVE_OUT, Entry, Raw
from robofot.io.files import MAX_FILE_BYTES, read_text
from robofot.io.formats.hdf5 import masked, text_of
from robofot.io.options import ReadOptions
from robofot.kinematics.robots import ARMS

_SIZES = {"free": (7, 6), "ball": (4, 3)}  # positions and velocities; other joints have one of each
_ARM = re.compile(r"(robot\d+_)?(joint\d+|(left|right)_(j\d|[sew]\d)|(?!.*(finger|gripper|head)).*_joint_?\d*)")
_BAXTER_LEFT, _BAXTER_RIGHT, _SAWYER, _PANDA = (arm.joints for arm in ARMS[:4])
_GRIPPER = re.compile(r"robot\d+_(left_|right_)?gripper_qpos|gripper_states")
_LIBERO = "joint_states"
_SETTINGS = ("env", "env_args", "env_info")
_RATE = 20.0  # robosuite's default control rate


def _bodies(root: Element) -> Iterator[Element]:
    stack = root.findall("worldbody")[::-1]
    while stack:
        yield (body := stack.pop())
        stack += body.findall("body")[::-1]


@lru_cache(maxsize=4)
def _model_columns(xml: str) -> tuple[dict[int, str], dict[int, str], int]:
    """The columns of a flattened MuJoCo state that hold a turning joint, those of fingers, and the state's width."""
    columns, fingers, at, velocities = {}, {}, 1, 0
    for body in _bodies(ElementTree.fromstring(xml)):
        for joint in body:
            if joint.tag in ("joint", "freejoint"):
                kind = "free" if joint.tag == "freejoint" else joint.get("type", "hinge")
                if kind == "hinge":
                    columns[at] = joint.get("name", "")
                if kind not in _SIZES and is_gripper(joint.get("name", "")):
                    fingers[at] = joint.get("name", "")
                size = _SIZES.get(kind, (1, 1))
                at, velocities = at + size[0], velocities + size[1]
    return columns, fingers, at + velocities


def _model(path: Path, demo: h5py.Group) -> str | None:
    model = text_of(demo.attrs.get("model_file", "")).strip()
    if model.startswith("<"):
        return model
    beside = path.parent / "models" / Path(model).name
    return read_text(beside, 2**26) if model and beside.is_file() else None


def _usual_columns(setting: str, width: int, place: str) -> dict[int, str]:
    """The arm's columns where the model is missing, for the robots whose layout is known."""
    if "Baxter" in setting and width > 18 and "robots" not in setting:
        return dict(zip([*range(2, 9), *range(11, 18)], _BAXTER_RIGHT + _BAXTER_LEFT, strict=True))
    if "Sawyer" in setting and width in (47, 73) and "robots" not in setting:
        return dict(zip((1, 3, 4, 5, 6, 7, 8), _SAWYER, strict=True))
    if setting.count("Panda") == 1 and "TwoArm" not in setting and width > 8:
        return dict(zip(range(1, 8), _PANDA, strict=True))
    raise DataError(
        f"{place}: its model XML is missing, and the {width} state columns fit no layout that is known. "
        "Put the models/ folder beside the file, or give `joints` as column numbers."
    )


def _from_states(path: Path, demo: h5py.Group, setting: str, place: str, options: ReadOptions) -> Raw:
    states = read_array(demo["states"], MAX_FILE_BYTES)
    raw = Raw.of(place, states, time_unit="s", time_column=0)
    raw.time = states[:, 0]
    if xml := _model(path, demo):
        try:
            named, fingers, width = _model_columns(xml)
        except (ParseError, ValueError) as error:
            raise DataError(f"{place}: its model XML is damaged ({error}). Download it again.") from error
        if width != raw.width:
            raise DataError(
                f"{place}: states has {raw.width} columns, but its model has {width}. Restore the right model."
            )
        arm = [at for at, name in named.items() if _ARM.fullmatch(name)]
        raw.default = [at for at in arm if named[at].startswith("robot")] or [
            at for at in arm if not named[at].endswith("_joint")
        ]
    elif options.joints and all(isinstance(joint, int) for joint in options.joints):
        return raw
    else:
        named = _usual_columns(setting, raw.width, place)
        raw.default = list(named)
        fingers = {
            last + step: f"{named[last].split('_')[0].replace('panda', 'right')}_gripper_{side}_finger"
            for last in list(named)[6::7]
            for step, side in ((1, "l"), (2, "r"))
            if last + step < raw.width
        }
        raw.notes.append(("model", f"the model XML is missing, so the arm was taken to be columns {listing(named)}."))
    raw.columns = [named.get(at, "") for at in range(raw.width)]
    raw.grippers = {name: states[:, at].astype(float).copy for at, name in fingers.items()}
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
    """As the environment names it; `robot0_` in the columns says nothing."""
    if listed := re.search(r'"robots":\s*(\[[^\]]*\]|"[^"]*")', setting):
        return " and ".join(re.findall(r'"([^"]*)"', listed[1])) or None
    return next((name for name in ("Baxter", "Sawyer", "Panda") if setting.startswith(name)), None)


def _from_observations(demo: h5py.Group, setting: str, place: str, options: ReadOptions) -> Raw | None:
    observed, parts, names = demo.get("obs", {}), [], []
    # Column numbers have always counted within LIBERO's `states`.
    by_number = "states" in demo and any(isinstance(joint, int) for joint in options.joints or ())
    libero = _LIBERO in observed and "robot0_joint_pos" not in observed and not by_number
    for robot in range(8):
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
        raw.notes.append(("angles", "the angles were rebuilt from sines and cosines, so whole turns may be off."))
    count = len(parts[0])
    raw.grippers = _observed_grippers(demo, count)
    if "timestamps" in demo:
        raw.time = read_array(demo["timestamps"], MAX_FILE_BYTES)
    elif stated := re.search(r'"control_freq":\s*([1-9][\d.]*)', setting):
        raw.time = np.arange(count) / float(stated[1])
    elif "states" in demo and demo["states"].ndim == 2 and demo["states"].shape[0] == count:
        raw.time = read_array(demo["states"], MAX_FILE_BYTES)[:, 0]
    raw.rate = _RATE
    return raw


def _raw(path: Path, key: str, options: ReadOptions) -> Raw:
    place = f"{path}: data/{key}"
    with open_hdf5(path) as file:
        demo = file["data"][key]
        setting = " ".join(text_of(file["data"].attrs.get(name, "")) for name in _SETTINGS)
        raw = _from_observations(demo, setting, place, options)
        if raw is None and "states" not in demo:
            raise DataError(f"{place}: has neither states nor obs/robot0_joint_pos. {LEAVE_OUT}")
        raw = raw or _from_states(path, demo, setting, place, options)
        raw.simulated = bool(demo.attrs.get("simulated", False))
        raw.layout = Layout(robot=_robot(setting))
        return raw


def _is_demo(demo: Any, described: bool) -> bool:
    """With robomimic's or LIBERO's joints among its observations, or with MuJoCo's states."""
    if not isinstance(demo, h5py.Group):
        return False
    if any(f"obs/{key}" in demo for key in ("robot0_joint_pos", "robot0_joint_pos_sin", _LIBERO)):
        return True
    return isinstance(demo.get("states"), h5py.Dataset) and (described or "model_file" in demo.attrs or len(demo) < 3)


def holds(path: Path, head: bytes) -> bool:
    if head.startswith(HDF5_MARK):
        with suppress(DataError), open_hdf5(path) as file:
            if isinstance(data := file.get("data"), h5py.Group):
                described = any(key in data.attrs for key in _SETTINGS)
                return any(_is_demo(demo, described) for demo in islice(data.values(), 20))
    return False


def entries(path: Path, name: str, options: ReadOptions) -> list[Entry]:
    with open_hdf5(path) as file:
        groups = {key: node for key, node in file.get("data", {}).items() if isinstance(node, h5py.Group)}
        if options.mask is not None:
            groups = {key: groups[key] for key in masked(path, file, options.mask)}
        names = {key: text_of(node.attrs.get("robofot_name", key)) for key, node in groups.items()}
    if not names:
        raise DataError(f"{path}: has no demonstrations under data/. Check that it is a demo.hdf5.")
    return [Entry(f"{name}/{names[key]}".lstrip("/"), partial(_raw, path, key, options)) for key in names]
