"""`robofot.load`: read any supported file or folder as trajectories.

`discovery` finds the inputs, a module of `formats` reads each into raw columns, and `cleaning` turns those into a
trajectory. Errors are collected, so that one bad recording does not stop the others from being read.
"""

import os
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from robofot._progress import progress
from robofot.data.batch import as_batch
from robofot.errors import DataError, PathLike, listing, notify
from robofot.io import hub
from robofot.io.actions import with_action_rules
from robofot.io.budget import one_load
from robofot.io.calibration import detect
from robofot.io.cleaning import Cleaned, clean
from robofot.io.columns.grippers import unnamed_grippers
from robofot.io.columns.raw import SKIP_ADVICE, Entry, NoJoints, Raw
from robofot.io.columns.selection import arms_in, on_one_arm
from robofot.io.columns.units import apparent_units, unit_advice
from robofot.io.diagnosis import diagnose
from robofot.io.discovery import Discovery, Input, discover, generated_by, name_pattern
from robofot.io.files import unsupported_type
from robofot.io.formats import FORMATS
from robofot.io.options import ReadOptions
from robofot.io.overwriting import is_as_written
from robofot.io.poses import misordered
from robofot.io.recordings import Finding, Recordings
from robofot.io.takes import sort_takes
from robofot.kinematics.matching import RobotLike

_PREFETCH_FILES = 8  # how far ahead of the parser the disk is asked for files
_PREFETCH_BYTES = 2**22  # of each file
_MIN_PREFETCH_SIZE = 2**16  # bytes; smaller files gain nothing from it
_MAX_INITIAL_FAILURES = 20  # so many bad recordings before any good one most likely mean a wrong option
_MIN_OPEN_END_SHARE = 0.25  # of the recordings; the others may grasp nothing, or too briefly


@dataclass(frozen=True)
class _Failure:
    name: str
    item: Input
    error: DataError

    @property
    def has_no_joints(self) -> bool:
        """Whether the file is valid, and merely holds something other than joints."""
        return isinstance(self.error, NoJoints)


def _names(inputs: Sequence[Input]) -> list[str]:
    """Each input's relative path, without its suffix unless two inputs differ only in that."""
    stems = [re.sub(r"\.[A-Za-z]\w{0,6}$", "", item.name) for item in inputs]
    counts = Counter(stems)
    names = []
    for item, stem in zip(inputs, stems, strict=True):
        name = stem if counts[stem] == 1 else item.name
        if FORMATS[item.format].names_recordings:
            name = "" if len(inputs) == 1 else name.removesuffix("/demo")
        names.append(item.path.resolve().name if name == "." else name)
    return names


def _prefetch(path: Path) -> None:
    """Let the disk fetch a coming file while this one is parsed."""
    if hasattr(os, "posix_fadvise") and path.is_file():
        with suppress(OSError), path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, _PREFETCH_BYTES, os.POSIX_FADV_WILLNEED)


def _entries(item: Input, name: str, options: ReadOptions) -> list[Entry]:
    parts = {"further_parts": item.further_parts} if item.further_parts else {}
    return list(FORMATS[item.format].module.entries(item.path, name, options, **parts))


def _clarified(error: DataError, item: Input) -> DataError:
    """A better error, if the file failed because it is of another type than its name says."""
    with suppress(DataError):
        message = unsupported_type(item.path) if item.path.is_file() and item.format != "zarr" else None
        if message:
            return DataError(message)
    return error


@dataclass(eq=False)
class _Attempt:
    """The recordings and the errors from reading one group of inputs."""

    inputs: Sequence[Input]
    in_full: bool = False  # whether to read on past any number of bad recordings
    found: Recordings = field(default_factory=Recordings)
    failures: list[_Failure] = field(default_factory=list)
    uncertain: dict[str, Input] = field(default_factory=dict)  # by name: read, but perhaps not a recording
    order_stated: dict[str, bool] = field(default_factory=dict)  # by object, as in `Cleaned`
    open_ends: dict[str, str] = field(default_factory=dict)  # by recording, where its gripper's command shows one
    joint_terms: tuple[str | int, ...] = ()  # the first recording's, as in `Cleaned`

    @property
    def certain(self) -> bool:
        """Whether anything that was read is certainly a recording of joints."""
        return any(trajectory.name not in self.uncertain for trajectory in self.found)

    @property
    def damaged(self) -> bool:
        return not all(failure.has_no_joints for failure in self.failures)

    @property
    def paths(self) -> set[Path]:
        """The inputs that gave a recording."""
        return {self.found._origins[trajectory.name][0] for trajectory in self.found}

    def is_hopeless(self, options: ReadOptions) -> bool:
        """Whether so many recordings were bad, and none good, that reading on would only delay the error."""
        if self.found or self.in_full or options.skip_bad or len(self.failures) <= _MAX_INITIAL_FAILURES:
            return False
        return not any(failure.has_no_joints for failure in self.failures[-_MAX_INITIAL_FAILURES:])

    def split_failures(self) -> tuple[list[_Failure], list[_Failure]]:
        """Separate the bad recordings from the files that are not recordings at all.

        A file without joints is a bad recording only if it is numbered like files that have them, or if none has them.
        """
        paths = self.paths
        patterns = {name_pattern(path) for path in paths if re.search(r"\d", path.name)}
        bad, unrelated = [], []
        for failure in self.failures:
            among_recordings = failure.item.path in paths or name_pattern(failure.item.path) in patterns
            if paths and failure.has_no_joints and not among_recordings:
                unrelated.append(failure)
            else:
                bad.append(failure)
        return sorted(bad, key=lambda failure: failure.has_no_joints), unrelated

    def _add(self, cleaned: Cleaned, raw: Raw, item: Input, inner_name: str) -> None:
        found, uses, trajectory = self.found, raw.uses, cleaned.trajectory
        self.order_stated |= cleaned.order_stated
        if cleaned.open_end:
            self.open_ends[trajectory.name] = cleaned.open_end
        if not found:
            self.joint_terms = cleaned.joint_terms
        else:  # share equal metadata across the set, to save memory
            last = found[-1]
            if found._uses[last.name] == uses:
                uses = found._uses[last.name]
            if last.layout == trajectory.layout:
                object.__setattr__(trajectory, "layout", last.layout)
        found.append(trajectory)
        found._uses[trajectory.name] = uses
        found._origins[trajectory.name] = item.path, inner_name
        found.findings += [Finding(trajectory.name, *note) for note in raw.notes]
        if raw.uncertain:
            self.uncertain[trajectory.name] = item

    @np.errstate(invalid="ignore", over="ignore")  # `cleaning` drops infinite values, with a notice
    def read(self, item: Input, name: str, options: ReadOptions) -> None:
        try:
            entries = _entries(item, name, options)
        except DataError as error:
            self.failures.append(_Failure(name or item.name, item, _clarified(error, item)))
            return
        several = len(entries) > 1 or FORMATS[item.format].names_recordings
        for entry in progress(entries, f"Reading {item.path.name}", len(entries)) if several else entries:
            try:
                raw = entry.read()
                raw.simulated = raw.simulated or item.simulated
                cleaned = clean(entry.name, raw, options)
            except DataError as error:
                self.failures.append(_Failure(entry.name, item, error if several else _clarified(error, item)))
                if self.is_hopeless(options):
                    return
            else:
                self._add(cleaned, raw, item, entry.name.removeprefix(name).lstrip("/") if several else "")

    def drop_mismatched(self) -> None:
        """Drop the uncertain recordings whose columns differ from those of the certain ones."""
        found = self.found
        expected = {trajectory.joints for trajectory in found if trajectory.name not in self.uncertain}
        if not expected:
            return
        dropped = dict.fromkeys(trajectory.name for trajectory in found if trajectory.joints not in expected)
        for name in dropped:
            item = self.uncertain[name]
            error = NoJoints(f"{item.path}: has different columns from the other recordings. {SKIP_ADVICE}")
            self.failures.append(_Failure(name, item, error))
        found[:] = [trajectory for trajectory in found if trajectory.name not in dropped]
        found.findings = [finding for finding in found.findings if finding.recording not in dropped]


def _read_group(title: str, inputs: Sequence[Input], options: ReadOptions, in_full: bool = False) -> _Attempt:
    attempt = _Attempt(inputs, in_full)
    named = list(zip(inputs, _names(inputs), strict=True))
    is_large = inputs[0].path.is_file() and inputs[0].path.stat().st_size > _MIN_PREFETCH_SIZE
    steps = progress(named, f"Reading {title}", len(named)) if len(named) > 1 else named
    for index, (item, name) in enumerate(steps):
        if is_large and index + _PREFETCH_FILES < len(inputs):
            _prefetch(inputs[index + _PREFETCH_FILES].path)
        attempt.read(item, name, options)
        if attempt.is_hopeless(options):
            break
    attempt.drop_mismatched()
    return attempt


def _read_best_group(path: Path, discovered: Discovery, options: ReadOptions, in_full: bool = False) -> _Attempt:
    """Read group after group, until one certainly holds a recording.

    robofot's own output is never read in place of the user's uncertain or damaged files.
    """
    attempts: list[_Attempt] = []
    for inputs in discovered.groups:
        has_user_data = any(earlier.found or earlier.damaged for earlier in attempts)
        if has_user_data and inputs[0].name in discovered.own_output:
            break
        attempts.append(_read_group(path.name, inputs, options, in_full))
        if attempts[-1].certain:
            break
    best = max(attempts, key=lambda attempt: (attempt.certain, bool(attempt.found), attempt.damaged))
    if best.found and any(attempt.is_hopeless(options) for attempt in attempts):
        # A group that was given up on may hold good recordings further on, and no other must take its place.
        return _read_best_group(path, discovered, options, in_full=True)
    return best


def _note_unread(attempt: _Attempt, discovered: Discovery, unrelated: Sequence[str]) -> None:
    found = attempt.found
    unread = [item.name for group in discovered.groups if group is not attempt.inputs for item in group]
    has_read_own = attempt.inputs[0].name in discovered.own_output
    own_output = [] if has_read_own else [name for name in unread if name in discovered.own_output]
    found.ignored = sorted({*discovered.ignored, *unrelated, *unread} - {*own_output})
    if own_output:
        found._set_notices.append(
            f"robofot wrote {listing(own_output, 3)}, so it was not read with the recordings. "
            "To read it, give its path."
        )
    folder = generated_by(min(attempt.paths)) if found else None
    if folder:
        found._set_notices.append(f"These are not recordings: robofot generated the motions in {folder}.")


def _note_copies(found: Recordings) -> None:
    """Report one motion in two files: a bag and its CSV export would count as two demonstrations."""
    firsts: dict[tuple[int, bytes], str] = {}
    for trajectory in found:
        name, length = trajectory.name, len(trajectory.time)
        samples = trajectory.positions[[0, length // 2, -1]].round(4) + 0.0  # adding 0.0 makes -0.0 into 0.0
        first = firsts.setdefault((length, samples.tobytes()), name)
        if first != name and np.ptp(samples, axis=0).any():
            found.findings.append(Finding(name, "copy", f"is the same motion as {first}; `pattern` can leave one out."))


def _keep_common_joints(found: Recordings, path: Path) -> list[tuple[str, DataError]]:
    """Keep the recordings that have the most common set of joints. Returns the name and error of each other one."""
    common = Counter(frozenset(trajectory.joints) for trajectory in found).most_common(1)[0][0]
    kept = [trajectory for trajectory in found if set(trajectory.joints) == common]
    errors = []
    for trajectory in found:
        if set(trajectory.joints) != common:
            problem = f"has the joints {listing(trajectory.joints)}, but most have {listing(kept[0].joints)}"
            error = DataError(f"{path}: {trajectory.name} {problem}. Choose shared ones with `joints`.")
            errors.append((trajectory.name, error))
    found[:] = as_batch(kept, "recordings").trajectories
    return errors


def _on_one_arm(found: Recordings, path: Path, options: ReadOptions) -> list[tuple[str, DataError]]:
    """Mirror the rarer arm. Returns the name and error of each recording that would lose an object asked for."""
    with_objects = {trajectory.name for trajectory in found if trajectory.objects}
    found[:], mirrored = on_one_arm(found)
    text = "moves the other arm, so it was mirrored"
    if options.objects and mirrored:
        found[:] = [trajectory for trajectory in found if trajectory.name not in mirrored]
        problem = "moves the other arm, and its objects cannot be mirrored. Set `joints` to left or right."
        return [(name, DataError(f"{path}: {name} {problem}")) for name in mirrored]
    for name in mirrored:
        ending = ", and its objects were left out." if name in with_objects else "."
        found.findings.append(Finding(name, "mirrored", text + ending))
    return []


def _check_quaternions(found: Recordings, order_stated: dict[str, bool], path: Path, options: ReadOptions) -> None:
    for name, is_stated in order_stated.items():
        problem = misordered(found, name, is_stated)
        if problem and options.objects:
            raise DataError(f"{path}: the object {name!r} {problem}")
        if problem:
            found._set_notices.append(f"The object {name!r} was left out. It {problem}")
            for index, trajectory in enumerate(found):
                others = {other: poses for other, poses in trajectory.objects.items() if other != name}
                found[index] = replace(trajectory, objects=others)


def _set_open_end(found: Recordings, open_ends: dict[str, str]) -> None:
    """Give all recordings the gripper's open end, if enough of them show it and none shows the other."""
    shown = [open_ends[trajectory.name] for trajectory in found if trajectory.name in open_ends]
    if len(set(shown)) == 1 and len(shown) >= _MIN_OPEN_END_SHARE * len(found):
        found[:] = [replace(trajectory, gripper_open=trajectory.gripper_open or shown[0]) for trajectory in found]


def _with_unnamed_grippers(attempt: _Attempt, path: Path, options: ReadOptions, robot: RobotLike | None) -> _Attempt:
    """Read again, if some of what was taken for joints is a gripper. Joints that the user listed stay joints."""
    found, terms = attempt.found, attempt.joint_terms
    if not found or len(terms) != len(found[0].joints) or arms_in(found[0].joints):
        return attempt
    columns, evidence, is_certain = unnamed_grippers([it for it in found if it.joints == found[0].joints], robot)
    if not columns or is_as_written(found._origins[found[0].name][0]):
        return attempt
    chosen = [terms[column] for column in columns]
    option, which = ",".join(map(str, chosen)), listing(it if isinstance(it, str) else f"column {it}" for it in chosen)
    if not is_certain or (options.joints and not options.side):
        found._set_notices.append(f"{which} may be a gripper, since {evidence}. If so, add --gripper '{option}'.")
        return attempt
    again = _read_group(path.name, attempt.inputs, options.model_copy(update={"gripper": chosen}))
    again.found._set_notices.append(f"Read as the gripper: {which}, since {evidence}. --gripper none undoes that.")
    return again if again.found else attempt


def _calibrate(found: Recordings, options: ReadOptions, robot: RobotLike | None) -> bool:
    """Convert an SO arm's joints if that is asked for, and otherwise say how. Returns whether there is a notice."""
    calibration = detect(found, options.calibration or "auto", robot)
    if calibration and options.calibration:
        found[:] = calibration.apply(found)
        found._set_notices.append(calibration.notice)
    elif calibration and (calibration.name == "old" or not options.units):
        advice = "They were left so; `calibration='auto'` converts them to the robot's angles in radians."
        found._set_notices.append(f"{calibration.finding} {advice}")
    return calibration is not None


def _diagnose(found: Recordings, units_are_known: bool) -> None:
    apparent = apparent_units(found)
    if apparent and not units_are_known:
        found.findings += [Finding(found[0].name, *note) for note in unit_advice(found, apparent)]
    found.findings += [Finding(it.name, *note) for it in found for note in diagnose(it, apparent)]


@one_load()
def read_recordings(path: Path, options: ReadOptions, robot: RobotLike | None = None) -> Recordings:
    """Like `load`, but without warnings: the caller reports the notices. `robot` is the one that the user named."""
    path = hub.fetched(path, options)
    discovered = discover(path, options)
    attempt = _with_unnamed_grippers(_read_best_group(path, discovered, options), path, options, robot)
    found, paths = attempt.found, attempt.paths
    failures, unrelated = attempt.split_failures()
    _note_unread(attempt, discovered, [failure.item.name for failure in unrelated])
    found.format = listing(sorted({item.format for item in attempt.inputs if item.path in paths}))
    bad = [(failure.name, failure.error) for failure in failures]
    found.sort(key=lambda trajectory: trajectory.name)
    if options.side == "moving" and found:
        bad += _on_one_arm(found, path, options)
    if found:
        bad += _keep_common_joints(found, path)
        _note_copies(found)
    if bad and not (options.skip_bad and found):
        (_, first_error), *others = bad
        also = f" Also bad: {listing((name for name, _ in others), 5)}." if others and found else ""
        remedy = " To go on without bad recordings, set `skip_bad` (--skip-bad)." if found else ""
        raise DataError(f"{first_error}{also}{remedy}") from first_error
    _check_quaternions(found, attempt.order_stated, path, options)
    _set_open_end(found, attempt.open_ends)
    found[:] = with_action_rules(found, options.unwrap)
    _diagnose(found, units_are_known=_calibrate(found, options, robot))
    found.skipped = {name: str(error) for name, error in bad}
    sort_takes(found, options)
    repeated = Counter(trajectory.name for trajectory in found)
    if len(repeated) < len(found):  # only collections that were saved with equal names
        for index, trajectory in enumerate(found):
            if repeated[trajectory.name] > 1:
                found[index] = replace(trajectory, name=f"{trajectory.name}#{index}")
    return found


def load(
    path: PathLike, joints: Sequence[str | int] | str | None = None, format: str | None = None, **options: Any
) -> Recordings:
    """Read a file or a folder of recordings as trajectories.

    Whatever is assumed or dropped is reported as a `RobofotWarning`, and kept in the result's `notices`.
    docs/your-data.md lists the formats, and explains how the joints' columns are detected.

    Args:
        path: A file, a folder that is searched recursively, or a data set on the Hugging Face Hub as `hf://owner/name`.
        joints: The joints to read: names (`*` matches any text), column numbers counted from 0 with the time column
            included, or an arm ("left", "right" or "moving"). A string may list several, as in "a,b" or "7-13".
            By default, the measured joint positions.
        format: A format's name, such as "csv", "rosbag" or "lerobot". By default, detected from the content.
        **options: Any of the keyword arguments below.

    Keyword Args:
        gripper: The gripper's columns, given as `joints` are; or its array, key, LeRobot feature or ROS topic; or
            "none". By default, what the file declares or names so, or a numbered column that behaves like a gripper.
        time: The column, key or array with the timestamps, or "none" to use `rate`. By default, it is detected.
        columns: Names for all columns, in order, for a file that has none.
        rate: The sample rate in Hz, for a file without timestamps or whose timestamps mostly repeat. By default
            100 Hz, or the format's usual rate.
        time_unit: "s", "ms", "us" or "ns". By default, taken from the header or guessed from the time steps.
        units: The unit of all angles, such as "deg", or units by column, such as {"joint3": "deg", "rail": "m"}.
            Each is "rad", "deg", "mdeg", "m", "mm", "percent" or "counts". Degrees and their thousandths are converted
            to radians, and an object's millimetres, as in {"bread": "mm"}, to metres.
        calibration: For an SO-100 or SO-101 under LeRobot, converts the joints to the robot's angles in radians.
            "auto" detects their convention; "degrees", "percent", "old" and "counts" state it; and the path of the
            arm's calibration file gives its ranges. The commands use "auto", but here the default converts nothing.
        unwrap: Whether to remove the jumps of angles that wrap around, and to shift recordings by whole turns so that
            all start alike. False by default.
        segment: Whether to cut a log that repeats one task into its takes, without the returns between them. False by
            default.
        trim: Whether to cut off the idle start and end, where the arm stays within 2% of its range of motion.
            False by default.
        skip_bad: Whether to leave out bad recordings with a notice, instead of raising. False by default.
        skip_outliers: Whether to leave out takes that look aborted or wild, with a notice. False by default.
        pattern: Read only the files whose relative path matches this shell pattern, such as "*teach*".
        task: Read only this LeRobot task, given by its text or its index.
        topic: Where the joints are: a ROS topic ("/topic" or "/topic:field"), a key or an array ("obs/qpos"), or a
            LeRobot feature.
        mask: Read only the demonstrations of this robomimic mask, such as "train".
        objects: Where each object's pose is, by the name to give it: three columns for a position or seven with a
            quaternion, as in {"bread": ["bx", "by", "bz"]} or {"bread": "8-14"}; an array or a slice of one,
            {"bread": "obs/object[0:7]"}; a pattern, {"bread": "bread_*"}; or a detected object. "wxyz" after them says
            that w comes first, and "mm" or "cm" gives the unit. A name alone, "bread", is a prefix or a detected
            object, and "none" reads no objects. By default, those that the format defines.
        gripper_open: "high" or "low": the end of its values at which the gripper is open. By default, it is taken
            from the gripper's command where the file has one that shows it, and is otherwise detected later.

    Returns:
        A list of `Trajectory`, sorted by name, all with the same joints. `time` is (T,), in seconds from 0, and
        `positions` is (T, joints), with angles in radians. `objects` are in metres, and `task` is the file's text for
        the recording, or None. The list also has the attributes `format`, `notices`,
        `findings`, `omissions`, `skipped` and `ignored`; see `Recordings`.

    Raises:
        DataError: If the path holds no recording, if the joints are ambiguous, or if a recording is bad and
            `skip_bad` is not set.
        SettingError: If an option is unknown or has a wrong value, or the format needs an extra that is not installed.
    """
    checked = ReadOptions.checked({"joints": joints, "format": format, **options}, "robofot.load")
    found = read_recordings(Path(path).expanduser(), checked)
    for notice in found.notices:
        notify(notice)
    return found
