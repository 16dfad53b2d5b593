"""Each column's unit. Only degrees and their thousandths are converted here."""

from collections.abc import Collection, Sequence
from functools import lru_cache, reduce

import numpy as np

from robofot.data.grippers import arm_columns, gripper_columns, is_gripper, words_of
from robofot.data.layout import ANGLES, PER_METRE
from robofot.data.trajectory import Trajectory
from robofot.errors import DataError, listing, suggestion
from robofot.io.columns.names import SLIDING
from robofot.io.columns.raw import Raw
from robofot.io.files import Notes
from robofot.io.options import ReadOptions
from robofot.kinematics.robots import joint_key

UNIT_WORDS = {
    **dict.fromkeys(("deg", "degree", "degrees", "°"), "deg"),
    **dict.fromkeys(("rad", "radian", "radians"), "rad"),
    **dict.fromkeys(("m", "metre", "metres", "meter", "meters"), "m"),
    **dict.fromkeys(("%", "percent", "pct"), "percent"),
    **dict.fromkeys(("count", "counts", "tick", "ticks", "steps"), "counts"),
    "mm": "mm",
    "mdeg": "mdeg",
}
_MAX_RADIANS = 7.0  # a little over one revolution; larger values are probably degrees
_MIN_PERCENT_WRAP = 180
_MAX_COUNTS = 2**13  # of a hobby servo in two turns; larger values may be thousandths of a degree
_MAX_DEGREES = 750.0  # a little over two revolutions; larger values are probably servo counts


@lru_cache(maxsize=4096)
def _named_unit(name: str) -> str:
    """The unit that a joint's name implies, or empty. A trailing unit of angle is left to the readers."""
    words = words_of(name)
    if "%" in name:
        return "percent"
    trailing = UNIT_WORDS.get(words[-1], "") if len(words) > 1 else ""
    if trailing and trailing not in ANGLES:
        return trailing
    inner_words = words[:-1] if name[-1:].isalpha() else words
    if "deg" in inner_words or "degrees" in inner_words:  # joint_deg_1
        return "deg"
    return "m" if SLIDING.intersection(words) else ""


def units_of(
    raw: Raw, columns: Sequence[int], names: Sequence[str], options: ReadOptions, objects: Collection[str]
) -> list[str]:
    """The chosen columns' units in the file, empty where unknown. A gripper never gets a unit of angle.

    The option may also give a length for the `objects`, which are their names and their columns'.
    """
    units = [raw.units.get(column) or _named_unit(name) for column, name in zip(columns, names, strict=True)]
    grippers = gripper_columns(names)
    arm = [index for index in range(len(names)) if index not in grippers]
    if isinstance(options.units, str) and not (options.objects and options.units in PER_METRE):
        unstated = [index for index in arm if not units[index]]
        for index in unstated or [index for index in arm if units[index] in ANGLES]:
            units[index] = options.units
    by_column = options.units if isinstance(options.units, dict) else {}
    for name, unit in by_column.items():
        matches = [index for index, joint in enumerate(names) if joint_key(joint) == joint_key(name)]
        if not matches and not is_gripper(name) and not (name in objects and unit in PER_METRE):
            raise DataError(f"{raw.place}: `units` names {name!r}, which is not a joint. {suggestion(name, names)}")
        for index in matches:
            units[index] = unit
    return ["" if index in grippers and unit in (*ANGLES, "mdeg") else unit for index, unit in enumerate(units)]


def wraps_in_percent(values: np.ndarray) -> bool:
    """Whether one joint's values run from −100 to 100 and step from one end to the other, as an SO arm's wrist does."""
    return bool(np.abs(values).max() <= 100.5 and np.abs(np.diff(values)).max() > _MIN_PERCENT_WRAP)


def wrap_periods(recordings: Sequence[np.ndarray], names: Sequence[str], units: Sequence[str]) -> dict[int, float]:
    """The period at which each angle's column wraps: 2π, 200 in percent, or 360 if its values look like degrees."""
    angles = [index for index in arm_columns(names) if units[index] in ("", *ANGLES)]
    sizes = np.max([np.abs(values).max(axis=0) for values in recordings], axis=0)
    unstated = [index for index in angles if not units[index]]
    large = [index for index in unstated if sizes[index] > _MAX_RADIANS]
    in_degrees = unstated if 2 * len(large) > len(unstated) else large
    wrapping = [index for index in angles if units[index] or sizes[index] <= _MAX_DEGREES]
    periods = {index: 360 if index in in_degrees else 2 * np.pi for index in wrapping}
    for index in arm_columns(names):
        if units[index] == "percent" or (not units[index] and any(wraps_in_percent(it[:, index]) for it in recordings)):
            periods[index] = 200
    return periods


def _without_a_unit(trajectory: Trajectory) -> list[int]:
    layout, joints = trajectory.layout, trajectory.joints
    return [index for index in arm_columns(joints) if not (layout and layout.unit(joints[index]))]


def _largest(trajectories: Sequence[Trajectory]) -> dict[str, float]:
    """The largest magnitude of each arm joint that has no stated unit."""
    sizes = reduce(np.maximum, (np.abs(trajectory.positions).max(axis=0) for trajectory in trajectories))
    return {trajectories[0].joints[index]: float(sizes[index]) for index in _without_a_unit(trajectories[0])}


def apparent_units(trajectories: Sequence[Trajectory]) -> dict[str, str]:
    """For each arm joint of no stated unit whose values are too large for radians: "deg", or else "counts".

    Where half of the joints are, the others only move little, and have the same unit.
    """
    largest = _largest(trajectories)
    large = {name: "counts" if size > _MAX_DEGREES else "deg" for name, size in largest.items() if size > _MAX_RADIANS}
    if 2 * len(large) < len(largest):
        return large
    counts = [name for name, unit in large.items() if unit == "counts"]
    if len(counts) > 1:
        return dict.fromkeys(largest, "counts")
    return dict.fromkeys(largest, "deg") | dict.fromkeys(counts, "counts")


def unit_advice(trajectories: Sequence[Trajectory], apparent: dict[str, str]) -> Notes:
    """Notes on the columns with `apparent` units. The advised setting leaves all other columns unchanged."""
    largest, notes = _largest(trajectories), []

    def setting(names: Sequence[str], unit: str) -> str:
        return unit if len(names) == len(largest) else ",".join(f"{name}={unit}" for name in names)

    if counts := [name for name, unit in apparent.items() if unit == "counts"]:
        size = max(largest[name] for name in counts)
        text = f"{listing(counts, 3)} reach up to {size:.4g}, which looks like servo counts and not like angles."
        if size > _MAX_COUNTS:
            advice = f"If they are thousandths of a degree, set `units` to {setting(counts, 'mdeg')}."
        else:
            advice = f"No robot can check them; set `units` to {setting(counts, 'counts')} to use them as they are."
        notes.append(("counts", f"{text} The values were left unchanged. {advice}"))
    if degrees := [name for name, unit in apparent.items() if unit == "deg"]:
        widest = max(degrees, key=largest.__getitem__)
        text = f"{widest} reaches {largest[widest]:.4g}, which looks like degrees or another unit, not radians"
        notes.append(
            ("degrees", f"{text}. It was left unchanged; if it is degrees, set `units` to {setting(degrees, 'deg')}.")
        )
    return notes
