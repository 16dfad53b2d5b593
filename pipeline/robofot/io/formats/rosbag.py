"""ROS 1 and ROS 2 bags: JointState, alone or inside a larger message, or any message with a list of joints.

A bag is opened with `rosbags`, or with `mcap` where that fails. The numbered files of `rosbag record --split` are
read as one recording.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, fields, is_dataclass
from functools import partial
from itertools import chain, compress, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from robofot.data.grippers import is_gripper
from robofot.data.layout import COMPONENTS
from robofot.data.trajectory import numbered_joints
from robofot.errors import DataError, RobofotError, import_extra, listing
from robofot.io.columns.names import Evidence, Role, meaning_of
from robofot.io.columns.raw import Entry, Field, Raw, from_messages
from robofot.io.files import MAX_FILE_BYTES, MAX_NESTING, Notes, read_head, refuse_placeholder
from robofot.io.formats.documents import entries_in
from robofot.io.options import ReadOptions
from robofot.io.poses import poses_at

_Message = tuple[Any, int, Any]  # publisher, arrival in nanoseconds, content
_import = partial(import_extra, extra="ros", purpose="Reading ROS bags")
_PART = re.compile(r"(.*?)(_\d{4}(?:-\d\d){5})?_(\d{1,9})\.\w+")
_MAX_PAUSE = 10**8  # ns between the parts of a split bag; three message intervals are allowed if that is more

_JOINT_STATE = "sensor_msgs/msg/JointState"
_POSE_KIND = re.compile(r"/((Pose|PoseWithCovariance|Transform|Point)(Stamped)?|Odometry)$")
_USUAL_TOPICS = ("/joint_states", "/robot/joint_states")
_LOG_TOPICS = ("/rosout", "/rosout_agg", "/parameter_events", "/diagnostics", "/clock")
_GRIPPER_FIELDS = ("position", "data", "width", "pos", "gPO", "g_po", "opening", "value")  # Robotiq's is gPO
_MAX_FINGERS = 32
_ARRIVAL_SLACK = 10**6  # ns by which a gripper's message may follow the joints' of the same moment
_SNIFFED_MESSAGES = 50
_MAX_MESSAGES = MAX_FILE_BYTES // 200  # allows 200 bytes for each


@dataclass(frozen=True)
class _Bag:
    """A bag's topics and messages, independent of the library that opened it."""

    kinds: dict[str, str]  # each topic's type
    counts: dict[str, int]
    definitions: Any
    span: tuple[int, int]  # the first and the last arrival, in nanoseconds
    messages: Callable[[str], Iterator[_Message]]
    cut: bool = False  # whether the file ends early


def _by_rosbags(path: Path, stack: ExitStack) -> _Bag:
    types = _import("rosbags.typesys")
    usual = types.get_typestore(types.Stores.LATEST)
    reader = stack.enter_context(_import("rosbags.highlevel").AnyReader([path], default_typestore=usual))

    def messages(topic: str) -> Iterator[_Message]:
        connections = [connection for connection in reader.connections if connection.topic == topic]
        for connection, arrival, data in reader.messages(connections):
            publisher = getattr(connection.ext, "callerid", None) or connection.id
            yield publisher, arrival, reader.deserialize(data, connection.msgtype)

    kinds, counts = {}, Counter[str]()
    for connection in reader.connections:
        kinds[connection.topic] = connection.msgtype
        counts[connection.topic] += connection.msgcount
    return _Bag(kinds, counts, reader.typestore.fielddefs, (reader.start_time, reader.end_time), messages)


def _mcap_records(path: Path, errors: list[Exception]) -> Iterator[tuple[Any, Any, Any]]:
    """Read from the start to wherever the file stops, without its index. An early end is added to `errors`."""
    with path.open("rb") as file:
        try:
            yield from _import("mcap.reader").NonSeekingReader(file).iter_messages(log_time_order=False)
        except RobofotError:
            raise
        except Exception as error:
            errors.append(error)


def _by_mcap(path: Path) -> _Bag:
    """Open an MCAP file with ROS 1 messages, or one whose recorder was killed."""
    types, errors = _import("rosbags.typesys"), list[Exception]()
    store = types.get_typestore(types.Stores.EMPTY)
    kinds, counts, times = {}, Counter[str](), list[int]()
    for schema, channel, message in _mcap_records(path, errors):
        if channel.topic not in kinds and schema and schema.encoding in ("ros1msg", "ros2msg"):
            kinds[channel.topic] = re.sub(r"^(\w+)/(\w+)$", r"\1/msg/\2", schema.name)
            store.register(types.get_types_from_msg(schema.data.decode(), kinds[channel.topic]))
        counts[channel.topic] += 1
        times = [min([*times, message.log_time]), max([*times, message.log_time])]
    if not times:
        raise errors[0] if errors else ValueError("it has no messages")

    def messages(topic: str) -> Iterator[_Message]:
        for _, channel, message in _mcap_records(path, []):
            if channel.topic == topic:
                decode = store.deserialize_ros1 if channel.message_encoding == "ros1" else store.deserialize_cdr
                yield channel.metadata.get("callerid", channel.id), message.log_time, decode(message.data, kinds[topic])

    return _Bag(kinds, counts, store.fielddefs, (times[0], times[1]), messages, bool(errors))


def _storage_files(folder: Path) -> list[Path]:
    files = [file for file in folder.iterdir() if file.suffix in (".db3", ".mcap") and not file.name.startswith(".")]
    return sorted(files, key=lambda file: (len(file.name), file.name))


def _open(path: Path, stack: ExitStack) -> list[_Bag]:
    files = _storage_files(path) if path.is_dir() else [path]
    for file in files:
        refuse_placeholder(file)
    try:
        return [_by_rosbags(path, stack)]
    except RobofotError:
        raise
    except Exception:
        if path.is_dir() and files:  # reindexing leaves metadata.yaml incomplete
            return [bag for file in files for bag in _open(file, stack)]
        if path.is_file() and read_head(path, 5) == b"\x89MCAP":
            return [_by_mcap(path)]
        raise


@contextmanager
def _open_bags(*paths: Path) -> Iterator[list[_Bag]]:
    """Open the bags. Any sign of damage within the block is raised as a `DataError`."""
    try:
        with ExitStack() as stack:
            yield [bag for path in paths for bag in _open(path, stack)]
    except RobofotError:
        raise
    except Exception as error:  # each of the libraries' storage layers has errors of its own
        command = "rosbag reindex" if ".bag" in paths[0].suffixes else "ros2 bag reindex"
        raise DataError(
            f"{paths[0]}: this bag is damaged ({error}). Run `{command}` on a copy, or copy it again."
        ) from error


class _Part(NamedTuple):
    stem: Path
    date: str
    number: int
    path: Path


def _part(path: Path) -> _Part:
    found = _PART.fullmatch(path.name)
    return _Part(path.parent / found[1], found[2] or "", int(found[3]), path) if found else _Part(path, "", 0, path)


def _continues(before: _Part, after: _Part) -> bool:
    """Whether two files have consecutive numbers, and the second starts when the first ends."""
    if (before.stem, before.number + 1) == (after.stem, after.number):
        with suppress(RobofotError), _open_bags(before.path, after.path) as (first, second):
            interval = (first.span[1] - first.span[0]) / max(sum(first.counts.values()), 1)
            pause = abs(second.span[0] - first.span[1])
            return second.span[0] > first.span[0] and pause <= max(_MAX_PAUSE, 3 * interval)
    return False


def group_split_bags(files: Sequence[Path]) -> list[list[Path]]:
    """Group the files by recording, each group in order."""
    groups: list[list[_Part]] = []
    for part in sorted(map(_part, files)):
        if groups and _continues(groups[-1][-1], part):
            groups[-1].append(part)
        else:
            groups.append([part])
    return [[part.path for part in group] for group in groups]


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
    """Each JointState within a message, with the field that holds it."""
    if getattr(message, "__msgtype__", None) == _JOINT_STATE:
        yield field, message
    elif is_dataclass(message):
        for part in fields(message):
            yield from _states(getattr(message, part.name), f"{field}.{part.name}".lstrip("."))
    elif isinstance(message, list):
        for item in message:
            yield from _states(item, field)


def _plain(message: Any) -> Any:
    """Convert a message to dictionaries and lists. Constants, which are in capitals, are left out."""
    if is_dataclass(message):
        names = (part.name for part in fields(message) if part.name.islower() and part.name[0] != "_")
        return {name: _plain(getattr(message, name)) for name in names}
    if isinstance(message, list):
        return list(map(_plain, message))
    return message.tolist() if isinstance(message, np.ndarray) else message


def _names_joints(topic: str, kind: str, definitions: Any) -> bool:
    names = [name for name, _ in definitions.get(kind, ((), ()))[1]]
    meanings = map(meaning_of, [f"{topic}/data"] if "data" in names else names)
    return any(meaning.evidence >= Evidence.JOINT and meaning.role is None for meaning in meanings)


def _has_positions(bags: Sequence[_Bag], topic: str) -> bool:
    """A planning scene, for example, has a JointState that is often empty."""
    first = [message for _, _, message in islice(_messages(bags, topic), _SNIFFED_MESSAGES)]
    return any(len(state.position) for message in first for _, state in _states(message))


def _topic(path: Path, bags: Sequence[_Bag], wanted: str, notes: Notes) -> tuple[str, bool]:
    """The topic to read, and whether it has JointState messages."""
    kinds = {topic: (kind, bag.definitions) for bag in bags for topic, kind in bag.kinds.items()}
    states = sorted(topic for topic, kind in kinds.items() if _holds_joint_state(*kind))
    others = sorted(topic for topic, kind in kinds.items() if topic not in states and _names_joints(topic, *kind))
    topics = [topic for topic in states if _has_positions(bags, topic)] or others or states
    if not topics and len(kinds) == 1 and meaning_of(next(iter(kinds))).commanded:
        topics = list(kinds)
    if wanted:
        chosen = [topic for topic in kinds if topic.strip("/") == wanted.strip("/")]
    elif not topics:
        raise DataError(
            f"{path}: has no topic with JointState messages, only {listing(kinds, 12) or 'none'}. "
            "Set `topic` to one with a list of joint positions, or record /joint_states."
        )
    else:
        of_arms = [topic for topic in topics if not _is_gripper_topic(topic)] or topics
        measured = [topic for topic in of_arms if not meaning_of(topic).commanded] or of_arms
        chosen = [topic for topic in topics if topic in _USUAL_TOPICS] or measured
    if len(chosen) != 1:
        raise DataError(f"{path}: its topics with joints are {listing(topics or kinds)}. Set `topic` to one of them.")
    if len(topics) > 1 and not wanted:
        notes.append(("topic", f"read {chosen[0]}; `topic` can choose among {listing(topics)}."))
    if sum(bag.counts.get(chosen[0], 0) for bag in bags) > _MAX_MESSAGES:
        raise DataError(f"{path}: {chosen[0]} has more than {_MAX_MESSAGES:,} messages, the limit. Split the bag.")
    return chosen[0], chosen[0] in states


def _is_gripper_topic(topic: str) -> bool:
    return meaning_of(topic).role == Role.GRIPPER


def _positions(state: Any) -> Iterator[tuple[str, float]]:
    names = state.name if any(state.name) else numbered_joints(len(state.position))
    return zip(names, state.position.tolist(), strict=False)


def _from_first(nanoseconds: Sequence[int]) -> np.ndarray:
    """Subtract as integers, since nanoseconds since 1970 have more digits than a float."""
    return np.array([value - nanoseconds[0] for value in nanoseconds], dtype=float)


def _joint_states(place: str, topic: str, field: str, found: Iterator[_Message]) -> Raw:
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
        # One connection may mix publishers, which then differ in their joints, frame or velocities.
        signature = [(state.header.frame_id, len(state.velocity)) for state in states]
        senders.append((publisher, tuple(messages[-1]), *signature))
    raw = from_messages(place, messages, content="joints", senders=senders, time_unit="ns")
    stamped = len(set(stamps)) > 1 and all(compress(stamps[1:], messages[1:]))
    raw.arrivals = _from_first(received)
    raw.time = _from_first(stamps) if stamped else raw.arrivals
    raw.fields = [Field(("arrival_ns",), len(received), None, raw.arrivals.view)]
    if not stamped:
        raw.notes.append(("time", "the messages have no stamps, so their arrival times were used."))
    if nameless:
        raw.notes.append(("names", "the messages have no names, so the joints were numbered; `columns` names them."))
    return raw


def _other_messages(place: str, topic: str, field: str, found: Iterator[_Message], options: ReadOptions) -> Raw:
    """Read another type of message, such as a controller's state, like the records of a JSON file."""
    records = []
    for _, arrival, message in found:
        record = _plain(message)
        records.append({"time_ns": arrival, **({topic.strip("/"): record["data"]} if "data" in record else record)})
    try:
        first, *more = entries_in(place, "", records, options.model_copy(update={"topic": field or None}))
        if more:
            raise DataError(f"{place}: holds {len(more) + 1} planned motions. Echo the topic to a file, and load that.")
        return first.read()
    except DataError as error:
        if "`topic`" not in str(error):
            raise
        raise type(error)(f"{error} In a bag, write it after the topic, as {topic}:FIELD.") from error


def _pose(message: Any) -> list[float]:
    """The pose in a message such as PoseStamped, TransformStamped, Odometry or PointStamped."""
    inner = message
    while outer := next((key for key in ("pose", "transform", "point") if hasattr(inner, key)), None):
        inner = getattr(inner, outer)
    position = getattr(inner, "position", getattr(inner, "translation", inner))
    rotation = getattr(inner, "orientation", getattr(inner, "rotation", None))
    quaternion = [rotation.x, rotation.y, rotation.z, rotation.w] if rotation else [0, 0, 0, 1]
    return [position.x, position.y, position.z, *quaternion]


def _pose_topics(bags: Sequence[_Bag], joints_topic: str, options: ReadOptions) -> Iterator[Field]:
    """The topics that the `objects` option may mean, interpolated to when the joints' messages arrived."""
    terms = [str(terms[0]).strip("/*_") for terms in (options.objects or {}).values()]
    counts = sum((Counter(bag.counts) for bag in bags), Counter[str]())
    kinds = {topic: kind for bag in bags for topic, kind in bag.kinds.items() if _POSE_KIND.search(kind)}
    topics = [topic for topic in kinds if any(term in topic for term in terms) and 0 < counts[topic] <= _MAX_MESSAGES]
    arrivals = [arrival for _, arrival, _ in _messages(bags, joints_topic)] if topics else []
    for topic in topics if arrivals else ():
        found = [(arrival, _pose(message)) for _, arrival, message in _messages(bags, topic)]
        time = _from_first([arrivals[0], *(arrival for arrival, _ in found)])[1:]
        poses = poses_at(np.array([pose for _, pose in found], dtype=float), time, _from_first(arrivals))
        yield Field((topic,), len(poses), 7, poses.view, COMPONENTS)


def _opening(message: Any, field: str) -> list[float]:
    """A gripper's position in a message of any type: in the named field, or else in the first of the usual ones."""
    states = [state for _, state in _states(message)]
    holder = states[0] if states and not field else message
    for name in field.split(".") if field else [next((it for it in _GRIPPER_FIELDS if hasattr(holder, it)), "")]:
        holder = getattr(holder, name, None)
    is_numbers = isinstance(holder, int | float) or (isinstance(holder, np.ndarray) and holder.dtype.kind in "fiub")
    return np.ravel(holder).astype(float).tolist() if is_numbers else []


def _gripper_field(bags: Sequence[_Bag], term: str, arrivals: Sequence[int]) -> Field | None:
    """One topic's values, each kept until the next, at the times at which the joints' messages arrived."""
    topic, _, field = term.partition(":")
    found = [
        (arrival, _opening(message, field)) for _, arrival, message in islice(_messages(bags, topic), _MAX_MESSAGES)
    ]
    width = max((len(values) for _, values in found), default=0)
    found = [(arrival, values) for arrival, values in found if len(values) == width]
    if not 0 < width <= _MAX_FINGERS:
        return None
    latest = np.searchsorted([arrival - arrivals[0] for arrival, _ in found], _from_first(arrivals) + _ARRIVAL_SLACK)
    values = np.array([values for _, values in found])[(latest - 1).clip(0)]
    return Field((term,), len(values), width if width > 1 else None, values.view)


def _add_other_topics(raw: Raw, bags: Sequence[_Bag], joints_topic: str, options: ReadOptions) -> None:
    """Offer the topics that are named for a gripper, or that the option `gripper` names, and list the rest."""
    others = [topic for topic in dict.fromkeys(it for bag in bags for it in bag.kinds) if topic != joints_topic]
    terms = [str(term) for term in options.gripper or () if str(term).partition(":")[0] in others]
    if options.gripper is None and not raw.grippers and not any(map(is_gripper, raw.columns or ())):
        named = [topic for topic in others if _is_gripper_topic(topic)]
        terms = [topic for topic in named if not meaning_of(topic).commanded] or named
    arrivals = [arrival for _, arrival, _ in _messages(bags, joints_topic)] if terms else []
    found = [item for term in terms if arrivals and (item := _gripper_field(bags, term, arrivals))]
    found = [item for item in found if raw.time is None or item.length == len(raw.time)]  # not so for a planned motion
    raw.fields += found
    for item in found:
        name = item.path.strip("/").replace("/", ".")
        raw.grippers |= {
            f"{name}_{it}" if item.width else name: partial(item.channel, it) for it in range(item.width or 1)
        }
    read = {item.path.partition(":")[0] for item in raw.fields}
    unread = [topic for topic in others if topic not in read and topic not in _LOG_TOPICS]
    if unread and not options.topic:
        raw.notes.append(("topics", f"left out the topics {listing(unread, 6)}. `topic` or `gripper` chooses others."))


def _messages(bags: Sequence[_Bag], topic: str) -> Iterator[_Message]:
    return chain.from_iterable(bag.messages(topic) for bag in bags if topic in bag.kinds)


def _raw(paths: Sequence[Path], options: ReadOptions) -> Raw:
    wanted, _, field = (options.topic or "").partition(":")
    notes: Notes = []
    with _open_bags(*paths) as bags:
        topic, of_states = _topic(paths[0], bags, wanted, notes)
        arguments = f"{paths[0]}: {topic}", topic, field, _messages(bags, topic)
        raw = _joint_states(*arguments) if of_states else _other_messages(*arguments, options)
        raw.fields += _pose_topics(bags, topic, options)
        _add_other_topics(raw, bags, topic, options)
    if any(bag.cut for bag in bags):
        notes.append(("cut", "the bag is cut short or damaged, and was read as far as it goes."))
    if len(paths) > 1:
        notes.append(("split", f"{len(paths)} consecutive bags were read as one recording."))
    raw.notes += notes
    return raw


def holds(path: Path, head: bytes) -> bool:
    return head.startswith((b"#ROSBAG", b"\x89MCAP"))


def entries(path: Path, name: str, options: ReadOptions, further_parts: Sequence[Path] = ()) -> list[Entry]:
    return [Entry(name, partial(_raw, [path, *further_parts], options))]
