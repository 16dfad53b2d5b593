"""The SO-100 and SO-101 under LeRobot: which convention their joints' values follow, and its conversion to radians.

    degrees   from the middle of each joint's range; the default from LeRobot 0.4.4 on
    percent   −100 to 100 over each joint's calibrated range; the default before that
    old       degrees from an outstretched arm, before LeRobot 0.2
    counts    the servos' own, 4096 to a turn

The gripper runs from 0 (closed) to 100 in all of them, and is never converted.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from robofot.data.layout import Column, Layout
from robofot.data.trajectory import Array, Trajectory
from robofot.errors import DataError, listing
from robofot.io.columns.units import wraps_in_percent
from robofot.io.files import read_text
from robofot.io.formats.json import parse_json
from robofot.io.options import SO_CONVENTIONS, calibration_files
from robofot.kinematics.matching import RobotLike, so_arm_joints
from robofot.kinematics.variants import SO_JOINTS

_DEGREES_PER_COUNT = 360 / 4095  # as LeRobot converts today
_OLD_DEGREES_PER_COUNT = 360 / 4096
_MIDDLE_COUNT = 4095 / 2
_OLD_TO_TODAY = {"shoulder_lift": (-1.0, 90.0), "elbow_flex": (1.0, -90.0)}  # a factor and an offset in degrees
# Degrees from the middle to either end, rounded from owners' calibration files.
_USUAL_HALF_RANGES = dict(zip(SO_JOINTS, (120.0, 105.0, 97.0, 104.0, 180.0), strict=True))

_MAX_RADIANS, _MAX_PERCENT, _MAX_DEGREES = 7.0, 100.001, 750.0
_ONLY_OLD, _NEVER_OLD = 120.0, -30.0  # the shoulder and the elbow pass these in one calibration alone
_MIN_DISTINCT = 8  # values of a joint, from which the size of one servo count is measured
_STEP_TOLERANCE = 0.01  # of a step, by which a value may miss its multiple
_RANGE_COUNTS = (1200, 4096)  # that a calibrated range may have
_MAX_EXAMINED = 50  # recordings
_MAX_FILE_BYTES = 2**16

_WORDS = {
    "degrees": "degrees",
    "percent": "percent of their ranges (-100 to 100)",
    "old": "LeRobot's old calibration",
    "counts": "servo counts",
}
_Range = tuple[float, float, int]  # the lowest and the highest count, and the sign of a percent


@dataclass(frozen=True)
class Calibration:
    """One convention, with the factor and the offset that give each column's value in today's degrees."""

    name: str
    to_degrees: Mapping[str, tuple[float, float]]
    evidence: str  # completes "since …"
    remarks: tuple[str, ...] = ()

    @property
    def finding(self) -> str:
        return f"The SO arm's joints are in {_WORDS[self.name]}, since {self.evidence}."

    @property
    def notice(self) -> str:
        others = ["none"] if self.name == "counts" else [name for name in (*_WORDS, "none") if name != self.name]
        choice = f"`calibration` (--calibration) takes {listing(others)}, or the arm's calibration file."
        return " ".join([self.finding, *self.remarks, "They were converted to radians; exports convert back.", choice])

    def apply(self, trajectories: Sequence[Trajectory]) -> list[Trajectory]:
        layouts: dict[int, Layout] = {}  # recordings share theirs
        converted = []
        for trajectory in trajectories:
            if id(trajectory.layout) not in layouts:
                layouts[id(trajectory.layout)] = self._layout(_layout_of(trajectory))
            layout, values = layouts[id(trajectory.layout)], _file_values(trajectory)
            positions = trajectory.positions.copy()
            for column in layout.columns:
                if column.name in self.to_degrees and column.name in trajectory.joints:
                    positions[:, trajectory.joints.index(column.name)] = column.from_file(values[column.name])
            converted.append(replace(trajectory, positions=positions, layout=layout))
        return converted

    def _layout(self, layout: Layout) -> Layout:
        columns = (
            replace(column, unit="deg", to_degrees=self.to_degrees[column.name])
            if column.name in self.to_degrees
            else column
            for column in layout.columns
        )
        return replace(layout, columns=tuple(columns), calibration=self.name, stated_calibration="")


def _layout_of(trajectory: Trajectory) -> Layout:
    layout = trajectory.layout or Layout()
    if layout.columns:
        return layout
    return replace(
        layout, columns=tuple(Column(name, name) for name in (*trajectory.joints, *trajectory.gripper_names))
    )


def _file_values(trajectory: Trajectory) -> dict[str, Array]:
    """Each joint's values as its file has them. One that was not read has its first."""
    values, read = {}, dict(zip(trajectory.joints, trajectory.positions.T, strict=True))
    for column in _layout_of(trajectory).columns:
        if column.name in read:
            values[column.name] = column.to_file(read[column.name])
        elif column.held is not None:
            values[column.name] = np.full(2, column.held)
    return values


def count_size(values: Array) -> float | None:
    """The step of which all the differences between a joint's values are multiples: one count of its servo."""
    distinct = np.unique(values.round(5))
    if len(distinct) < _MIN_DISTINCT:
        return None
    differences = np.diff(distinct)
    multiples = np.r_[0, np.round(differences / differences.min()).cumsum()]
    step, first = np.polyfit(multiples, distinct, 1)
    is_rounding = abs(step - round(step, 2)) < 1e-6 or step < 0.01
    fits = np.abs(first + step * multiples - distinct).max() < _STEP_TOLERANCE * step
    return float(step) if fits and not is_rounding else None


def _counts_in_range(step: float | None) -> int | None:
    """The counts in a joint's calibrated range, if one of them is this many percent."""
    if step is None or min(abs(step - _DEGREES_PER_COUNT), abs(step - _OLD_DEGREES_PER_COUNT)) < 1e-5:
        return None
    counts = round(200 / step)
    return counts if abs(200 / step - counts) < 0.2 and _RANGE_COUNTS[0] <= counts <= _RANGE_COUNTS[1] else None


@dataclass(frozen=True, eq=False)
class _Evidence:
    """What the recordings show of their convention."""

    joints: Mapping[str, str]  # the model's joint for each column
    recordings: Sequence[Mapping[str, Array]]
    layout: Layout

    def values(self, name: str) -> Array:
        return np.concatenate([recording[name] for recording in self.recordings if name in recording])

    @property
    def steps(self) -> dict[str, float | None]:
        return {name: count_size(self.values(name)) for name in self.joints}

    @property
    def largest(self) -> float:
        return max(float(np.abs(self.values(name)).max()) for name in self.joints)

    def which_degrees(self) -> tuple[str, str]:
        """Old or today's, and why."""
        shifted = [self.values(name) for name, joint in self.joints.items() if joint.endswith(tuple(_OLD_TO_TODAY))]
        if any(values.min() < _NEVER_OLD for values in shifted):
            return "degrees", "the shoulder or the elbow goes where the old calibration does not"
        if any(values.max() > _ONLY_OLD for values in shifted):
            return "old", f"the shoulder or the elbow passes {_ONLY_OLD:g}"
        if any(step and abs(step - _OLD_DEGREES_PER_COUNT) < 2e-6 for step in self.steps.values()):
            return "old", "their values come in its steps"
        if any(name.startswith("main_") for name in self.joints):
            return "old", "their names start with main_"
        return "degrees", "nothing shows the old calibration"

    def convention(self) -> tuple[str, str] | None:
        """The convention and why, or None for radians."""
        units, steps = {self.layout.unit(name) for name in self.joints} - {""}, self.steps.values()
        if self.layout.stated_calibration:
            return self.layout.stated_calibration, "the export says so"
        if units & {"percent", "counts"}:
            return "percent" if "percent" in units else "counts", "`units` says so"
        kind, reason = self.which_degrees()
        if "deg" in units:
            return kind, "`units` says degrees" + (f" and {reason}" if kind == "old" else "")
        if units or self.largest <= _MAX_RADIANS:
            return None
        if self.largest > _MAX_DEGREES:
            return "counts", f"they pass {_MAX_DEGREES:g}"
        if any(map(_counts_in_range, steps)):
            return "percent", "their values come in steps of 200 over a whole number of servo counts"
        if kind == "old":
            return kind, reason
        if any(step and abs(step - _DEGREES_PER_COUNT) < 2e-6 for step in steps):
            return kind, "their values come in steps of one servo count in degrees"
        if any(
            wraps_in_percent(values) for it in self.recordings for name, values in it.items() if name in self.joints
        ):
            return "percent", "a joint wraps around from -100 to 100"
        if self.largest > _MAX_PERCENT:
            return kind, "they pass 100"
        if self.largest > 100 - 1e-4:
            return "percent", "they stop at exactly 100"
        if str(self.layout.lerobot.get("version")).startswith("v2"):
            return "percent", "LeRobot recorded so when it wrote v2. That is ASSUMED, since degrees fit too"
        return kind, "LeRobot records so today. That is ASSUMED, since percent fits too"


def _read_ranges(path: Path) -> dict[str, _Range] | None:
    """Each joint's range in one of LeRobot's calibration files. None for a file of the old calibration."""
    content: Any = parse_json(read_text(path, _MAX_FILE_BYTES), str(path))
    if isinstance(content, dict) and "calib_mode" in content:
        return None
    ranges = {}
    for joint in SO_JOINTS:
        entry = content.get(joint) if isinstance(content, dict) else None
        low, high = (entry.get(key) if isinstance(entry, dict) else None for key in ("range_min", "range_max"))
        if not (isinstance(low, int | float) and isinstance(high, int | float) and 0 < high - low <= _RANGE_COUNTS[1]):
            raise DataError(
                f"{path}: has no range_min and range_max for {joint}. Give the file that lerobot-calibrate wrote for "
                "the follower arm, which is under ~/.cache/huggingface/lerobot/calibration/robots."
            )
        if (drive_mode := content[joint].get("drive_mode", 0)) not in (0, 1):
            raise DataError(f"{path}: the drive_mode of {joint} is neither 0 nor 1. Correct it.")
        ranges[joint] = low, high, -1 if drive_mode else 1
    return ranges


def _ranges_by_column(files: Sequence[Path], joints: Mapping[str, str]) -> dict[str, _Range] | None:
    sides = sorted({joint.removesuffix(_plain(joint)) for joint in joints.values()})
    if len(files) != len(sides) and not (len(files) == 2 and sides[0]):
        raise DataError(
            f"`calibration` names {len(files)} file(s) for {len(sides)} arm(s). For two, give left.json,right.json."
        )
    by_side = dict(zip(("left_", "right_") if len(files) == 2 else sides, map(_read_ranges, files), strict=True))
    ranges = {}
    for name, joint in joints.items():
        of_arm = by_side[joint.removesuffix(_plain(joint))]
        if of_arm is None:
            return None
        ranges[name] = of_arm[_plain(joint)]
    return ranges


def _plain(joint: str) -> str:
    return joint.removeprefix("left_").removeprefix("right_")


def _from_percent(
    evidence: _Evidence, ranges: Mapping[str, _Range]
) -> tuple[dict[str, tuple[float, float]], list[str]]:
    """Each joint's range is the file's, or else the one that its steps show, or else a usual one."""
    to_degrees, shown, usual, unlike = {}, list[str](), list[str](), list[str]()
    for name, step in evidence.steps.items():
        counts = _counts_in_range(step)
        if name in ranges:
            low, high, sign = ranges[name]
            half_range = sign * (high - low) / 2 * _DEGREES_PER_COUNT
            unlike += [name] if counts and counts != high - low else []
        else:
            half_range = (
                counts / 2 * _DEGREES_PER_COUNT if counts else _USUAL_HALF_RANGES[_plain(evidence.joints[name])]
            )
            (shown if counts else usual).append(name)
        to_degrees[name] = half_range / 100, 0.0
    remarks = [
        (bool(ranges), "The ranges are the calibration file's."),
        (bool(unlike), f"But the steps of {listing(unlike, 3)} show another range: check that it is this arm's file."),
        (bool(shown), f"Those steps give the ranges of {len(shown)} joint(s)."),
        (bool(usual), f"A usual arm's ranges were ASSUMED for {listing(usual, 5)}, which may be 10% off."),
    ]
    return to_degrees, [text for applies, text in remarks if applies]


def detect(trajectories: Sequence[Trajectory], setting: str, robot: RobotLike | None = None) -> Calibration | None:
    """The calibration of an SO arm's recordings. None for another robot, and where nothing is left to convert.

    `setting` is "auto", "none", a convention's name, or the paths of the owner's calibration files.
    """
    first, layout = trajectories[0], _layout_of(trajectories[0])
    if setting == "none" or layout.calibration:
        return None
    recordings = [_file_values(trajectory) for trajectory in trajectories[:_MAX_EXAMINED]]
    joints = so_arm_joints(first.joints, first.layout, robot, list(recordings[0]))
    if not joints and setting != "auto":
        raise DataError(
            f"`calibration` is for the SO-100 and SO-101, but {listing(first.joints, 6)} are not known to be such an "
            "arm's joints. Name it with --robot so101, or give `units`."
        )
    if not joints:
        return None
    evidence, files = _Evidence(joints, recordings, layout), calibration_files(setting)
    ranges = _ranges_by_column(files, joints) if files else {}
    if ranges is None:
        chosen: tuple[str, str] | None = "old", "the calibration file is of that kind"
    elif setting in SO_CONVENTIONS:
        chosen = setting, "`calibration` says so"
    else:
        chosen = evidence.convention()
    if chosen is None:
        return None
    name, reason = chosen
    remarks: list[str] = []
    if name == "percent":
        to_degrees, remarks = _from_percent(evidence, ranges or {})
    elif name == "counts":
        middles = {it: sum(ranges[it][:2]) / 2 if ranges else _MIDDLE_COUNT for it in joints}
        to_degrees = {it: (_DEGREES_PER_COUNT, -middle * _DEGREES_PER_COUNT) for it, middle in middles.items()}
    else:
        shifts = _OLD_TO_TODAY if name == "old" else {}
        to_degrees = {it: shifts.get(_plain(joint), (1.0, 0.0)) for it, joint in joints.items()}
        if any(map(_counts_in_range, evidence.steps.values())):
            remarks.append("But their values come in the steps of percent.")
    if "100" in (layout.robot or "") or str(robot) == "so100":
        remarks.append("An SO-100 has the SO-101's model, as in LeRobot.")
    return Calibration(name, to_degrees, reason, tuple(remarks))
