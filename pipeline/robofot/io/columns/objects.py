"""Choose the columns that hold each object's pose, by the `objects` option or by what the format defines.

Both describe an object by a list of terms. Beside those of `channels`, a term may be a prefix, a unit, or the
quaternion's order.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

from robofot.data.layout import COMPONENTS, PER_METRE, Column, object_channel
from robofot.errors import DataError, listing, suggestion
from robofot.io.columns.channels import (
    Channel,
    by_pattern,
    channels_of,
    exactly,
    field_channels,
    name_words,
    named_by_option,
    split_name,
)
from robofot.io.columns.raw import Field, Raw, Terms
from robofot.io.options import QUATERNION_ORDERS, ReadOptions

_AXIS = re.compile(r"(q|p|t|o|r|pos|quat|rot)?[xyzw]")
_POSITION_WORDS = {"pos", "position", "positions", "translation", "location", "xyz", "p", "t"}
_ROTATION_WORDS = {"quat", "quaternion", "orientation", "ori", "rot", "rotation", "q", *QUATERNION_ORDERS}
_POSE_WORDS = _POSITION_WORDS | _ROTATION_WORDS | {"pose", "poses", "root", "transform", "world"}
_NOT_OBJECTS = {  # in a name that was not asked for: the robot's own parts, and other vectors than positions
    *("robot", "agent", "ee", "eef", "tcp", "effector", "gripper", "hand", "finger", "joint", "base", "camera"),
    *("to", "rel", "relative", "delta", "offset", "size", "extent", "force", "torque"),
    *("vel", "velocity", "linvel", "angvel", "angular", "acc", "acceleration"),
}


@dataclass(frozen=True)
class Tracked:
    """The channels of one object."""

    channels: tuple[Channel, ...]  # x, y, z, and perhaps a quaternion's x, y, z, w
    unit: str
    order_stated: bool  # by the names, the format or the user; otherwise x, y, z, w is assumed
    note: str = ""

    def columns(self, name: str) -> Iterator[tuple[Channel, Column]]:
        """Each channel, with what a layout keeps of it."""
        for component, channel in zip(COMPONENTS, self.channels, strict=False):
            unit = self.unit if component in "xyz" else ""
            own_name = object_channel(name, component)
            label = channel.name or (own_name if unit in ("", "m") else f"{own_name} ({unit})")
            array = channel.array if channel.column is None else ""
            yield channel, Column(own_name, label, unit, array=array, index=channel.index)


def _describe_a_pose(words: Sequence[str]) -> bool:
    return all(word in _POSE_WORDS or word.isdigit() or _AXIS.fullmatch(word) for word in words)


def _has_prefix(path: str, prefix: tuple[str, ...]) -> bool:
    """Whether a part of the path starts with the prefix and goes on about a pose: `can_x`, but not `red_can_x`."""
    parts = re.split(r"[/.:]|(?<=obj)_|(?<=object)_", path)
    tails = (name_words("/".join(parts[first:])) for first in range(len(parts)))
    return any(words[: len(prefix)] == prefix and _describe_a_pose(words[len(prefix) :]) for words in tails)


def _loosely(channels: Sequence[Channel], term: str) -> list[Channel]:
    """The channels that a pattern or a prefix covers, without an object's velocity or visibility among them."""
    poses = [channel for channel in channels if name_words(term) and _has_prefix(channel.path, name_words(term))]
    if "*" not in term:
        return poses
    matching = by_pattern(channels, term)
    narrowed = [channel for channel in matching if channel in poses]
    return narrowed if len(matching) not in (3, 7) and len(narrowed) in (3, 7) else matching


def _axis(name: str) -> tuple[tuple[str, ...], str]:
    """A name's other words and its axis: `bread_qw` gives bread, q and w. The axis is empty if it has none."""
    words = name_words(name)
    found = [index for index, word in enumerate(words) if _AXIS.fullmatch(word)]
    at = found[-1] if found else len(words) - 1
    if not words or words[at][-1] not in "xyzw":
        return words, ""
    return (*words[:at], words[at][:-1], *words[at + 1 :]), words[at][-1]


def _vectors(channels: Sequence[Channel]) -> dict[str, list[Channel]]:
    """The position under "xyz" and the quaternion under "xyzw", as far as the names give every axis."""
    groups: dict[tuple[str, ...], list[tuple[str, Channel]]] = defaultdict(list)
    for channel in channels:
        stem, axis = _axis(channel.name)
        if axis:
            groups[stem].append((axis, channel))
    vectors = {}
    for members in groups.values():
        members.sort(key=lambda member: "xyzw".index(member[0]))
        axes = "".join(axis for axis, _ in members)
        if axes in ("xyz", "xyzw") and axes not in vectors:
            vectors[axes] = [channel for _, channel in members]
    return vectors


def _stated(channel: Channel, among: Sequence[str]) -> str:
    """The last word of the channel's name or its array's, if it is among these."""
    endings = (word for name in (channel.name, channel.array) for word in split_name(name)[-1:])
    return next((word for word in endings if word in among), "")


def _arranged(channels: list[Channel], order: str, unit: str) -> Tracked:
    """Sort three or seven channels into a position and a quaternion. Names count for more than the `order`."""
    vectors = _vectors(channels)
    if "xyz" not in vectors and "xyzw" in vectors and not _is_rotation(name_words(vectors["xyzw"][0].name)):
        vectors = {}  # x, y, z, w, i, j, k
    rotation = vectors.get("xyzw") or [it for it in channels if _ROTATION_WORDS.intersection(name_words(it.path)[-3:])]
    position = [channel for channel in channels if channel not in rotation]
    if "xyz" in vectors and len(channels) == 7 and "xyzw" not in vectors:
        position = vectors["xyz"]
    elif len(position) != 3:
        position = channels[:3]
    position = _vectors(position).get("xyz", position)
    quaternion = vectors.get("xyzw") or [channel for channel in channels if channel not in position]
    if quaternion and "xyzw" not in vectors:
        order = order or _stated(quaternion[0], QUATERNION_ORDERS)
        quaternion = [*quaternion[1:], quaternion[0]] if order == "wxyz" else quaternion
    units = {unit or channel.unit or _stated(channel, list(PER_METRE)) for channel in position} - {""}
    if len(units) > 1 or not units <= PER_METRE.keys():
        raise ValueError(f"is in {listing(sorted(units))}. Give its position in one of {listing(PER_METRE)}.")
    return Tracked((*position, *quaternion), units.pop() if units else "m", bool(order) or "xyzw" in vectors)


def _matches(channels: Sequence[Channel], term: str | int) -> tuple[list[Channel], bool]:
    """The term's channels, and whether they were matched by a prefix or a pattern."""
    found = [] if "*" in str(term) and all(it.name != term for it in channels) else exactly(channels, term)
    if found or isinstance(term, int):
        return found, False
    found, parts = _loosely(channels, term), term.split()
    if not found and len(parts) > 1:
        each = [exactly(channels, int(part) if part.isdecimal() else part) for part in parts]
        return [channel for part in each for channel in part if all(each)], False
    return found, True


def _tracked(channels: Sequence[Channel], terms: Terms, detected: Mapping[str, Tracked]) -> Tracked:
    """Find one object's channels. The error completes a sentence on the object."""
    order = next((term for term in terms[1:] if term in QUATERNION_ORDERS), "")
    unit = next((term for term in terms[1:] if term in PER_METRE), "")
    places = [terms[0], *(term for term in terms[1:] if term not in (order, unit))]
    known = {name_words(name): tracked for name, tracked in detected.items()}
    same = detected.get(str(places[0])) or known.get(name_words(str(places[0])))
    if same and len(places) == 1 and isinstance(places[0], str):
        if not order:
            return replace(same, unit=str(unit) or same.unit)
        return _arranged(sorted(same.channels, key=channels.index), str(order), str(unit) or same.unit)
    chosen, is_loose = [], False
    for term in places:
        found, is_loose = _matches(channels, term)
        if not found:
            offered = dict.fromkeys([*detected, *(channel.array or channel.name for channel in channels)])
            choices = suggestion(term, filter(None, offered)) if any(offered) else "Give column numbers."
            raise ValueError(f"is missing: there is no object, column or array {term!r}. {choices}")
        chosen += found
    if len(chosen) not in (3, 7) or len(set(chosen)) < len(chosen):
        raise ValueError(
            f"would have the {len(chosen)} column(s) {listing(chosen, 8)}. It needs three for a position, or seven "
            "with a quaternion: name them in `objects`, like bread=x,y,z or bread=poses[0:7]."
        )
    # The format knows the order of its own quaternions, however the user names them.
    same = next((it for it in detected.values() if set(it.channels) == set(chosen) and it.order_stated), None)
    if same and not order:
        return replace(same, unit=str(unit) or same.unit)
    tracked = _arranged(chosen, str(order), str(unit))
    if is_loose and len(chosen) == 3:
        return replace(tracked, note=f"has a position ({listing(chosen)}) and no quaternion, so it never rotates.")
    return tracked


@dataclass
class Objects:
    """The objects to read from one recording."""

    wanted: dict[str, Tracked] = field(default_factory=dict)
    named: bool = False  # whether the user asked for them, so that a fault in one is an error
    detected: dict[str, Tracked] = field(default_factory=dict)  # whose columns are no joints, even if not wanted
    error: DataError | None = None  # kept back until the file is known to hold a recording

    @property
    def channels(self) -> list[Channel]:
        return [channel for tracked in self.wanted.values() for channel in tracked.channels]

    @property
    def columns(self) -> set[int]:
        """Those of the recording's table that hold any object."""
        every = (*self.wanted.values(), *self.detected.values())
        return {channel.column for tracked in every for channel in tracked.channels if channel.column is not None}


def _with_units(name: str, tracked: Tracked, options: ReadOptions) -> Tracked:
    """Apply the `units` option, which may name the object or one of its columns."""
    if isinstance(options.units, dict):
        keys = (name, *(channel.name for channel in tracked.channels[:3]))
        unit = next((options.units[key] for key in keys if key in options.units), None)
    else:
        unit = options.units if options.objects else None
    return replace(tracked, unit=unit) if unit in PER_METRE else tracked


def choose_objects(raw: Raw, names: Sequence[str] | None, options: ReadOptions) -> Objects:
    """The objects that the user named, or without the option those that the format defines."""
    objects = Objects(named=options.objects is not None)
    if raw.objects_note and not objects.named:
        raw.notes.append(("objects", raw.objects_note))
    if not raw.objects and not options.objects:
        return objects
    channels = channels_of(raw, names)
    for name, terms in raw.objects.items():
        try:
            objects.detected[name] = _tracked(channels, terms, {})
        except ValueError as error:
            if not objects.named:
                raw.notes.append((f"object {name}", f"the object {name!r} was left out. It {error}"))
    wanted = {} if objects.named else objects.detected
    for name, terms in (options.objects or {}).items():
        try:
            wanted[name] = _tracked(channels, terms, objects.detected)
        except ValueError as error:
            objects.error = objects.error or DataError(f"{raw.place}: the object {name!r} {error}")
    objects.wanted = {name: _with_units(name, tracked, options) for name, tracked in wanted.items()}
    return objects


def unclaimed(fields: Sequence[Field], options: ReadOptions) -> list[Field]:
    """The fields among which the joints may be: all but those that hold only what the user gave another role."""
    terms = [term for term in (*(options.gripper or ()), options.time) if isinstance(term, str)]
    channels = {item: list(field_channels(item)) for item in fields} if options.objects or terms else {}
    every, taken = [channel for own in channels.values() for channel in own], set[Channel]()
    for of_object in (options.objects or {}).values():
        with suppress(ValueError):  # `choose_objects` reports it
            taken.update(_tracked(every, of_object, {}).channels)
    for term in terms:
        with suppress(DataError):  # likewise later
            taken.update(named_by_option("", [term], every, ""))
    return [item for item in fields if not taken or not taken.issuperset(channels[item])]


def poses_among(names: Sequence[str]) -> dict[str, list[int]]:
    """By object, the indices of the names that plainly give its position or its pose, such as `cube_pos_x`."""
    groups: dict[tuple[str, ...], list[int]] = defaultdict(list)
    for index, words in enumerate(map(name_words, names)):
        has_axis = any(map(_AXIS.fullmatch, words))
        is_numbered = len(words) > 1 and words[-1].isdigit() and words[-2] in _POSE_WORDS
        if (has_axis or is_numbered) and _NOT_OBJECTS.isdisjoint(words):
            own = words if has_axis else words[:-1]
            groups[tuple(word for word in own if word not in _POSE_WORDS and not _AXIS.fullmatch(word))].append(index)
    found = {}
    for stem, members in groups.items():
        position = [index for index in members if not _is_rotation(name_words(names[index]))]
        if len(position) == 3:
            found["_".join(stem) or "object"] = members if len(members) == 7 else position
    return found


def _is_rotation(words: Sequence[str]) -> bool:
    return any(word in _ROTATION_WORDS or re.fullmatch(r"(q|o|r|quat|rot)[xyzw]|w", word) for word in words)
