"""ROS 1 and ROS 2 bags: JointState, alone or inside a larger message, or any message with a list of joints."""

from collections.abc import Iterator, Sequence
from dataclasses import fields, is_dataclass
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from robofot.curves.trajectory import numbered_joints
from robofot.errors import DataError, listing
from robofot.readers.options import ReadOptions
from robofot.readers.parsing.bag_files import Bag, Message, open_bags
from robofot.readers.parsing.documents import entries_in
from robofot.readers.parsing.limits import MAX_FILE_BYTES, MAX_NESTING
from robofot.readers.parsing.meanings import Evidence, meaning_of
from robofot.readers.parsing.raw import Entry, Raw, from_messages

_JOINT_STATE = "sensor_msgs/msg/JointState"
_USUAL_TOPICS = ("/joint_states", "/robot/joint_states")
_MOST_MESSAGES = MAX_FILE_BYTES // 200


def _holds_joint_state(kind: str, definitions: Any, depth: int = 0) -> bool:
    if kind == _JOINT_STATE:
        return True
    if kind not in definitions or depth > MAX_NESTING:
        return False
    inner = []
    for _, (_, detail) in definitions[kind][1]:
        # A field is a type's name, or for a list, ((node, name), length).
        inner.append(detail[0][1] if isinstance(detail, tuple) and isinstance(detail[0], tuple) else detail)
    return any(isinstance(name, str) and _holds_joint_state(name, definitions, depth + 1) for name in inner)


def _states(message: Any, field: str = "") -> Iterator[tuple[str, Any]]:
    if getattr(message, "__msgtype__", None) == _JOINT_STATE:
        yield field, message
    elif is_dataclass(message):
        for part in fields(message):
            yield from _states(getattr(message, part.name), f"{field}.{part.name}".lstrip("."))
    elif isinstance(message, list):
        for item in message:
            yield from _states(item, field)


def _plain(message: Any) -> Any:
    """As JSON would have it. Constants, which are in capitals, are left out."""
    if is_dataclass(message):
        names = (part.name for part in fields(message) if part.name.islower() and part.name[0] != "_")
        return {name: _plain(getattr(message, name)) for name in names}
    if isinstance(message, list):
        return list(map(_plain, message))
    return message.tolist() if isinstance(message, np.ndarray) else message


def _speaks_of_joints(topic: str, kind: str, definitions: Any) -> bool:
    names = [name for name, _ in definitions.get(kind, ((), ()))[1]]
    meanings = map(meaning_of, [f"{topic}/data"] if "data" in names else names)
    return any(meaning.evidence >= Evidence.JOINT and meaning.role is None for meaning in meanings)


def _topic(path: Path, bags: Sequence[Bag], wanted: str, notes: list[tuple[str, str]]) -> tuple[str, bool]:
    """Also, whether it has JointState messages."""
    kinds = {topic: (kind, bag.definitions) for bag in bags for topic, kind in bag.kinds.items()}
    states = sorted(topic for topic, kind in kinds.items() if _holds_joint_state(*kind))
    topics = states or sorted(topic for topic, kind in kinds.items() if _speaks_of_joints(topic, *kind))
    if wanted:
        chosen = [topic for topic in kinds if topic.strip("/") == wanted.strip("/")]
    elif not topics:
        raise DataError(
            f"{path}: has no topic with JointState messages, only {listing(kinds, 12) or 'none'}. "
            "Set `topic` to one with a list of joint positions, or record /joint_states."
        )
    else:
        measured = [topic for topic in topics if not meaning_of(topic).commanded] or topics
        chosen = [topic for topic in topics if topic in _USUAL_TOPICS] or measured
    if len(chosen) != 1:
        raise DataError(f"{path}: its topics with joints are {listing(topics or kinds)}. Set `topic` to one of them.")
    if len(topics) > 1 and not wanted:
        notes.append(("topic", f"read {chosen[0]}; `topic` can choose among {listing(topics)}."))
    if sum(bag.counts.get(chosen[0], 0) for bag in bags) > _MOST_MESSAGES:
        raise DataError(f"{path}: {chosen[0]} has more than {_MOST_MESSAGES:,} messages, the limit. Split the bag.")
    return chosen[0], chosen[0] in states


def _positions(state: Any) -> Iterator[tuple[str, float]]:
    names = state.name if any(state.name) else numbered_joints(len(state.position))
    return zip(names, state.position.tolist(), strict=False)


def _joint_states(place: str, topic: str, field: str, found: Iterator[Message]) -> Raw:
    messages: list[dict[str, float]] = []
    stamps, received, senders, nameless = [], [], [], False
    for publisher, arrival, message in found:
        within = list(_states(message))
        states = [state for name, state in within if name == field or not field]
        where = f"{place}, message {len(messages)}"
        if any(state.name and len(state.position) not in (0, len(state.name)) for state in states):
            raise DataError(f"{where}: names and positions differ in number. Filter that publisher out.")
        nameless |= any(len(state.position) and not any(state.name) for state in states)
        pairs = [pair for state in states for pair in _positions(state)]
        if len(dict(pairs)) < len(pairs) or (within and not states):
            choices = listing(sorted({f"{topic}:{name}" for name, _ in within}))
            raise DataError(f"{where}: holds several states. Set `topic` to one of {choices}.")
        messages.append(dict(pairs))
        stamps.append(states[0].header.stamp.sec * 10**9 + states[0].header.stamp.nanosec if states else 0)
        received.append(arrival)
        senders.append((publisher, tuple(messages[-1]), *((it.header.frame_id, len(it.velocity)) for it in states)))
    raw = from_messages(place, messages, holds="joints", senders=senders, time_unit="ns")
    stamped = len(set(stamps)) > 1 and all(stamp for stamp, m in zip(stamps[1:], messages[1:], strict=True) if m)
    raw.arrivals, own = (np.array([value - times[0] for value in times], dtype=float) for times in (received, stamps))
    raw.time = own if stamped else raw.arrivals
    if not stamped:
        raw.notes.append(("time", "the messages have no stamps, so the times of their arrival were used."))
    if nameless:
        raw.notes.append(("names", "the messages have no names, so the joints were numbered; `columns` names them."))
    return raw


def _other_messages(place: str, topic: str, field: str, found: Iterator[Message], options: ReadOptions) -> Raw:
    """A controller's state, say. They are read like JSON's records."""
    records = []
    for _, arrival, message in found:
        record = _plain(message)
        records.append({"time_ns": arrival, **({topic.strip("/"): record["data"]} if "data" in record else record)})
    first, *more = entries_in(place, "", records, options.model_copy(update={"topic": field or None}))
    if more:
        raise DataError(f"{place}: holds {len(more) + 1} planned motions. Echo the topic to a file, and load that.")
    return first.read()


def _raw(paths: Sequence[Path], options: ReadOptions) -> Raw:
    wanted, _, field = (options.topic or "").partition(":")
    notes: list[tuple[str, str]] = []
    with open_bags(*paths) as bags:
        topic, of_states = _topic(paths[0], bags, wanted, notes)
        found = chain.from_iterable(bag.messages(topic) for bag in bags if topic in bag.kinds)
        arguments = f"{paths[0]}: {topic}", topic, field, found
        raw = _joint_states(*arguments) if of_states else _other_messages(*arguments, options)
    if any(bag.cut for bag in bags):
        notes.append(("cut", "the bag is cut short or damaged, and was read as far as it goes."))
    if len(paths) > 1:
        notes.append(("split", f"{len(paths)} bags whose clock runs on were read as one recording."))
    raw.notes += notes
    return raw


def holds(path: Path, head: bytes) -> bool:
    return head.startswith((b"#ROSBAG", b"\x89MCAP"))


def entries(path: Path, name: str, options: ReadOptions, more: Sequence[Path] = ()) -> list[Entry]:
    return [Entry(name, partial(_raw, [path, *more], options))]
