"""Which of a recording's columns or arrays are its gripper.

The option `gripper` decides, or else what the file declares, or else the names. A column that is only numbered, such
as `joint_6`, is judged by how it behaves over the whole set.
"""

import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from robofot.data.activity import runs
from robofot.data.grasps import strokes
from robofot.data.grippers import all_channels, gripper_columns, is_gripper, is_stepped, side_of, words_of
from robofot.data.trajectory import Array, Trajectory
from robofot.errors import DataError, listing
from robofot.io.columns.channels import Channel, channels_of, named_by_option
from robofot.io.columns.names import Role, meaning_of, short_name
from robofot.io.columns.raw import Raw
from robofot.io.options import ReadOptions
from robofot.kinematics.matching import RobotLike, stated_robot
from robofot.kinematics.robots import MODELS, known_name

_COMMAND_WORDS = {"cmd", "command", "target", "desired", "goal", "action"}  # in a gripper's name

# Judging by behaviour
_MAX_JUDGED, _MIN_SAMPLES = 20, 15  # recordings, and the samples that each needs
_MIN_ARM, _MIN_TWO_ARMS = 4, 12  # columns: beside a gripper, and of two arms with their grippers
_MIN_WITH_FINGERS = 8  # columns: six joints and two fingers
_MIN_STROKE = 0.3  # of the column's range
_MIN_RANGE, _MIN_QUANTA = 0.008, 10  # of a gripper: in its own unit, and in the smallest steps of the arm's joints
_AT_THE_END, _MIN_END_SHARE = 0.03, 0.15  # it is this near an end of its range for this share of the time
_MAX_STROKE_SHARE = 0.35  # of the time, in which it opens or closes
_FULL_SCALES, _MAX_FINGER_METRES = (1, 100, 255, 1000), 0.11  # the usual units of a gripper
# The most that a stroke takes, in seconds and over those of the arm's joints. A wrist often rests as a gripper does,
# and may be quick too, so a column that is in no usual unit must be very quick.
_IN_A_USUAL_UNIT, _IN_ANY_UNIT = (1.2, 0.8), (0.4, 0.3)
_SAME_FINGER = 0.2  # of their range, by which the two fingers of a gripper may differ
_SAME_CHANNEL = 0.98  # the correlation of one gripper's two recordings


@dataclass
class Grippers:
    """The gripper's channels by name, where the user or the file has said which they are."""

    channels: dict[str, Channel] = field(default_factory=dict)
    stated: bool = False

    @property
    def columns(self) -> dict[int, str]:
        """The names of those that are columns of the joints' own table."""
        return {channel.column: name for name, channel in self.channels.items() if channel.column is not None}


def _name_of(channel: Channel) -> str:
    """Its own name if that says what it is, and otherwise "gripper"."""
    name = channel.name.strip("/").rpartition("/")[2] if not channel.array else channel.name
    meaning = meaning_of(name)
    is_telling = is_gripper(name) or (name and not meaning.numbered and not meaning.names_a_joint)
    return name if is_telling else "gripper"


def stated_grippers(raw: Raw, names: Sequence[str] | None, options: ReadOptions) -> Grippers:
    if options.gripper is None and not raw.declared_gripper:
        return Grippers()
    offered = channels_of(raw, names)
    if options.gripper is None:
        terms = (raw.declared_gripper or {}).items()
        return Grippers({name: named_by_option("gripper", [term], offered, raw.place)[0] for name, term in terms}, True)
    channels = named_by_option("gripper", options.gripper, offered, raw.place)
    if raw.time_column is not None and any(channel.column == raw.time_column for channel in channels):
        raise DataError(f"{raw.place}: column {raw.time_column} is the time. `gripper` counts the columns from 0.")
    plain = list(map(_name_of, channels))
    counts, seen, named = Counter(plain), Counter[str](), {}
    for name, channel in zip(plain, channels, strict=True):
        named[name if counts[name] == 1 else f"{name}_{seen[name]}"] = channel
        seen[name] += 1
    return Grippers(named, stated=True)


def _forward_filled(values: Array) -> Array:
    """Replace each missing value by the last known one, or at the start by the first."""
    known = np.isfinite(values)
    return values[np.maximum.accumulate(np.where(known, np.arange(len(values)), known.argmax()))]


def _by_name(raw: Raw, columns: Sequence[str], chosen: Collection[int]) -> dict[str, Callable[[], Array]]:
    """A reader for each column that holds a gripper's position and was not chosen as a joint."""
    found = {}
    for index, name in enumerate(columns):
        if not name or index in chosen or (raw.full_names and not raw.full_names[index]):  # the last: a list
            continue
        if meaning_of(name).role == Role.GRIPPER or (is_gripper(name) and "/" not in name):
            found[name] = partial(raw.column, index)
    shortened = {short_name(name): read for name, read in found.items()}
    return dict(shortened if len(shortened) == len(found) else found)


def _is_on_arm(gripper: str, joints: Sequence[str]) -> bool:
    sides = {
        side for joint in joints for word in words_of(joint) for side in ("left", "right") if word in (side, side[0])
    }
    return not sides or side_of(gripper) in (None, *sides)


def _detected(
    raw: Raw, columns: Sequence[str], chosen: Sequence[int], joints: Sequence[str], say: bool
) -> dict[str, Callable[[], Array]]:
    """By their names. Commanded channels are used only if there is no measured one."""
    if all(map(is_gripper, joints)):
        return {}
    offered = raw.grippers or _by_name(raw, columns, set(chosen))
    offered = {name: read for name, read in offered.items() if name not in joints}
    readers = {name: read for name, read in offered.items() if _is_on_arm(name, joints)}
    prefixes = {joint.partition("_")[0] + "_" for joint in joints}  # such as a leader's and a follower's
    if len(prefixes) == 1:
        readers = {name: read for name, read in readers.items() if name.startswith(tuple(prefixes))} or readers
    measured = {name: read for name, read in readers.items() if not _COMMAND_WORDS & set(words_of(name))}
    if measured or gripper_columns(joints):
        readers = measured
    if say and (others := [name for name in offered if name not in readers]):
        raw.notes.append(("other grippers", f"left out {listing(others, 4)} (gripper). `gripper` chooses others."))
    return readers


def read_grippers(
    raw: Raw,
    grippers: Grippers,
    columns: Sequence[str],
    chosen: Sequence[int],
    joints: Sequence[str],
    options: ReadOptions,
) -> dict[str, Array]:
    """The (T,) values of each gripper channel that is not among the `chosen` columns."""
    if grippers.stated:
        readers = {name: channel.read for name, channel in grippers.channels.items()}
    else:
        readers = _detected(raw, columns, chosen, joints, say=options.joints is None)
    found, unread = {}, []
    for name, read in readers.items():
        try:
            values = read()
        except DataError:
            if options.gripper:
                raise
            values = np.zeros(0)
        if np.isfinite(values).any():
            found[name] = _forward_filled(values)
        else:
            unread.append(name)
    if unread and options.gripper:
        raise DataError(f"{raw.place}: {listing(unread, 3)} has no numbers. Choose another with `gripper`.")
    if unread:
        text = f"{listing(unread, 3)} is not all numbers, so that gripper was left out. `gripper` chooses another."
        raw.notes.append(("gripper", text))
        raw.uses = [replace(use, read=False) if use.name in unread else use for use in raw.uses]
    return found


def _stroke_lengths(values: Array) -> list[int]:
    return (
        [stroke.end - stroke.begin for stroke in strokes(values, _MIN_STROKE * float(np.ptp(values)))]
        if np.ptp(values)
        else []
    )


def _opens_and_closes(recording: Trajectory, column: int, arm: Sequence[int], ends: Array, is_last: bool) -> bool:
    """Whether it waits at an end of its range, and crosses that range far sooner than the arm's joints cross theirs."""
    values, joints = recording.positions[:, column], recording.positions[:, arm]
    moving = [joint for joint in joints.T if np.ptp(joint) > _MIN_STROKE * np.ptp(joints, axis=0).max()]
    if not moving or np.median([len(np.unique(joint)) for joint in moving]) < _MIN_SAMPLES:
        return False
    quantum = np.median([np.diff(np.unique(joint)).min() for joint in moving])
    own, usual = _stroke_lengths(values), np.median([length for joint in moving for length in _stroke_lengths(joint)])
    is_jitter = np.ptp(values) < max(_MIN_RANGE, _MIN_QUANTA * quantum) and not set(values) <= {-1, 0, 1}
    if is_jitter or sum(own) > _MAX_STROKE_SHARE * len(values):
        return False
    if is_stepped(values):
        return bool(np.ptp(values[1:]))  # a first sample may be stale
    at_the_ends = np.abs(values[:, None] - ends) < _AT_THE_END * np.ptp(ends)
    is_full_scale = any(np.allclose(ends / scale, [0, 1], atol=0.03) for scale in _FULL_SCALES)
    in_metres = np.abs(ends).max() < _MAX_FINGER_METRES
    returns = len(own) > 1 and max(len(runs(at_an_end)) for at_an_end in at_the_ends.T) > 1
    in_usual_unit = is_last and (is_full_scale or (in_metres and len(own) > 1))
    if at_the_ends.mean(axis=0).max() < _MIN_END_SHARE or not (returns or in_usual_unit):
        return False
    seconds, ratio = _IN_A_USUAL_UNIT if in_usual_unit else _IN_ANY_UNIT
    return bool(np.median(own) < min(ratio * usual, seconds * len(values) / recording.duration))


def _behaves_like_one(recordings: Sequence[Trajectory], column: int, arm: Sequence[int], is_last: bool) -> bool:
    """Half of the recordings must show it, and most of those in which the column moves."""
    ends = np.quantile(np.concatenate([item.positions[:, column] for item in recordings]), [0.01, 0.99])
    moving = [item for item in recordings if np.ptp(item.positions[:, column]) > _MIN_STROKE * np.ptp(ends) > 0]
    votes = sum(_opens_and_closes(item, column, arm, ends, is_last) for item in moving)
    return votes > len(moving) / 2 and votes >= len(recordings) / 2


def _beyond_the_arm(trajectory: Trajectory, robot: RobotLike | None) -> list[int]:
    """One or two columns after those of a known robot's one arm."""
    model = MODELS.get(known_name(str(robot or stated_robot(trajectory.layout) or "")) or "")
    further = range(len(model.arms[0]), len(trajectory.joints)) if model and len(model.arms) == 1 else range(0)
    return list(further) if len(further) <= 2 else []


def _ends_in_two_fingers(trajectories: Sequence[Trajectory]) -> bool:
    """Whether the last two columns are one small opening, as parallel fingers are even if they never move."""
    first, second = np.abs(np.concatenate([item.positions[:, -2:] for item in trajectories[:_MAX_JUDGED]])).T
    widest = max(first.max(), second.max())
    return bool(_MIN_RANGE < widest < _MAX_FINGER_METRES and np.abs(first - second).max() < _AT_THE_END * widest)


def _repeats_the_gripper(trajectory: Trajectory, column: int) -> bool:
    values, channels = trajectory.positions[:, column], all_channels(trajectory).T
    moving = [channel for channel in channels if np.ptp(channel) and np.ptp(values)]
    return any(abs(np.corrcoef(values, channel)[0, 1]) > _SAME_CHANNEL for channel in moving)


class Unnamed(NamedTuple):
    """Joints that are a gripper, though their names only number them."""

    columns: Sequence[int] = ()
    evidence: str = ""  # completes "since …"
    is_certain: bool = True


def _by_behaviour(recordings: Sequence[Trajectory], numbered: Sequence[int], lasts: Sequence[int]) -> Unnamed:
    """`lasts` are the columns that end an arm."""
    count = len(recordings[0].joints)
    arm = [index for index in range(count) if index not in lasts and index + 1 not in lasts]
    if all_channels(recordings[0]).size:
        found = [index for index in numbered if index not in arm and _repeats_the_gripper(recordings[0], index)]
        return Unnamed(found, "it moves as the gripper does") if found and found[-1] in lasts else Unnamed()
    found = [it for it in numbered if _behaves_like_one(recordings, it, [own for own in arm if own != it], it in lasts)]
    every = np.concatenate([item.positions for item in recordings]).T
    sure = {index for index in found if index in lasts or is_stepped(every[index])}
    for last in sure & set(lasts):
        if np.allclose(np.abs(every[last - 1]), np.abs(every[last]), atol=_SAME_FINGER * np.ptp(every[last])):
            sure.add(last - 1)
    if sure and sure < set(lasts):  # the other arm's may never move
        sure |= {index for index in lasts if np.ptp(every[index]) < _SAME_FINGER * np.ptp(every[min(sure)])}
    if count - len(sure) < _MIN_ARM:
        return Unnamed()
    return Unnamed(sorted(sure) or found, "it opens and closes like one", is_certain=bool(sure))


def unnamed_grippers(trajectories: Sequence[Trajectory], robot: RobotLike | None) -> Unnamed:
    first, count = trajectories[0], len(trajectories[0].joints)
    patterns = [re.sub(r"\d+", "0", name) for name in first.joints]
    sizes = Counter(patterns)
    numbered = [index for index, name in enumerate(patterns) if "0" in name and sizes[name] > _MIN_ARM]
    if len(numbered) == count and (further := _beyond_the_arm(first, robot)):
        return Unnamed(further, "the robot's arm has no more joints")
    if len(numbered) == count >= _MIN_WITH_FINGERS and _ends_in_two_fingers(trajectories):
        return Unnamed([count - 2, count - 1], "they are alike, and as small as two fingers' travel in metres")
    recordings = [item for item in trajectories[:_MAX_JUDGED] if len(item.time) >= _MIN_SAMPLES]
    if not recordings or not numbered:
        return Unnamed()
    lasts = [index for index in numbered if patterns[index + 1 : index + 2] != [patterns[index]]]
    if len(lasts) == 1 and count % 2 == 0 and count >= _MIN_TWO_ARMS:
        lasts.append(count // 2 - 1)
    return _by_behaviour(recordings, numbered, lasts)
