"""Each column's unit. Only angles are ever converted."""

from collections.abc import Sequence
from functools import lru_cache, reduce

import numpy as np

from robofot.data.layout import ANGLES, arm_columns, gripper_columns, is_gripper, words_of
from robofot.data.trajectory import Trajectory
from robofot.errors import DataError, listing, suggestion
from robofot.io.columns.names import SLIDING
from robofot.io.columns.raw import Raw
from robofot.io.options import ReadOptions
from robofot.kinematics.robots import joint_key

UNIT_WORDS = {
    **dict.fromkeys(("deg", "degree", "degrees", "°"), "deg"),
    **dict.fromkeys(("rad", "radian", "radians"), "rad"),
    **dict.fromkeys(("m", "metre", "metres", "meter", "meters"), "m"),
    **dict.fromkeys(("%", "percent", "pct"), "percent"),
    **dict.fromkeys(("count", "counts", "tick", "ticks", "steps"), "counts"),
    "mm": "mm",
}
_WIDEST_RADIANS, _WIDEST_DEGREES = 7.0, 750.0  # a little over one full turn, and two


@lru_cache(maxsize=4096)
def _named_unit(name: str) -> str:
    """A joint that is named for sliding is no angle either."""
    words = words_of(name)
    last = "%" if "%" in name else words[-1] if len(words) > 1 else ""
    named = UNIT_WORDS.get(last, "")
    named = named if named not in ANGLES else ""
    inner = "deg" * bool({"deg", "degrees"} & set(words[:-1] if name[-1:].isalpha() else words))  # joint_deg_1
    return named or inner or "m" * bool(SLIDING & set(words))


def units_of(raw: Raw, columns: Sequence[int], names: Sequence[str], options: ReadOptions) -> list[str]:
    """The chosen columns' units in the file; empty where nobody said. A gripper's is never an angle's."""
    units = [raw.units.get(column) or _named_unit(name) for column, name in zip(columns, names, strict=True)]
    grippers = gripper_columns(names)
    arm = [index for index in range(len(names)) if index not in grippers]
    if isinstance(options.units, str):
        open_ = [index for index in arm if not units[index]]
        for index in open_ or [index for index in arm if units[index] in ANGLES]:
            units[index] = options.units
    for name, unit in options.units.items() if isinstance(options.units, dict) else ():
        matches = [index for index, joint in enumerate(names) if joint_key(joint) == joint_key(name)]
        if not matches and not is_gripper(name):
            raise DataError(f"{raw.place}: `units` names {name!r}, which is no joint here. {suggestion(name, names)}")
        for index in matches:
            units[index] = unit
    return ["" if index in grippers and unit in ANGLES else unit for index, unit in enumerate(units)]


def whole_turns(values: np.ndarray, names: Sequence[str], units: Sequence[str]) -> dict[int, float]:
    """Of each angle's column: 2π, or 360 where nobody said degrees and the values do."""
    angles = [index for index in arm_columns(names) if units[index] in ("", *ANGLES)]
    sizes = np.abs(values).max(axis=0)
    unsaid = [index for index in angles if not units[index]]
    wide = [index for index in unsaid if sizes[index] > _WIDEST_RADIANS]
    in_degrees = unsaid if 2 * len(wide) > len(unsaid) else wide
    return {at: 360 if at in in_degrees else 2 * np.pi for at in angles if units[at] or sizes[at] <= _WIDEST_DEGREES}


def apparent_units(curves: Sequence[Trajectory]) -> dict[str, str]:
    """For each arm joint of no stated unit whose values are too large for radians: "deg", or else "counts"."""
    largest = reduce(np.maximum, (np.abs(curve.positions).max(axis=0) for curve in curves)).tolist()
    if max(largest) <= _WIDEST_RADIANS:
        return {}
    first, grippers = curves[0], gripper_columns(curves[0].joints)
    wide = {
        name: size
        for index, (name, size) in enumerate(zip(first.joints, largest, strict=True))
        if size > _WIDEST_RADIANS and index not in grippers and not (first.layout and first.layout.unit(name))
    }
    unit = "counts" if sum(size > _WIDEST_DEGREES for size in wide.values()) > len(wide) / 2 else "deg"
    return {name: "counts" if size > _WIDEST_DEGREES else unit for name, size in wide.items()}


def unit_advice(curve: Trajectory) -> list[tuple[str, str]]:
    """Notes on columns that cannot be radians. What they advise leaves every other column as it is."""
    found, notes = apparent_units([curve]), []
    largest = dict(zip(curve.joints, np.abs(curve.positions).max(axis=0), strict=True))
    if counts := [name for name, unit in found.items() if unit == "counts"]:
        size = max(largest[name] for name in counts)
        text = f"{listing(counts, 3)} reach up to {size:.4g}: no angle, but another unit such as servo counts"
        notes.append(("counts", f"{text}. The values were left as they are."))
    if degrees := [name for name, unit in found.items() if unit == "deg"]:
        arm = [curve.joints[index] for index in arm_columns(curve.joints)]
        others = [name for name in arm if found.get(name) != "deg" and not (curve.layout and curve.layout.unit(name))]
        setting = ",".join(f"{name}=deg" for name in degrees) if others else "deg"
        more = f" Add {listing(others, 3)} only if they are degrees too." if len(degrees) >= len(others) > 0 else ""
        widest = max(degrees, key=largest.__getitem__)
        text = f"{widest} reaches {largest[widest]:.4g}, which looks like degrees or another unit, not radians"
        notes.append(("degrees", f"{text}. It was left as it is; if it is degrees, set `units` to {setting}.{more}"))
    return notes
