"""One view of a bag's topics and messages, whichever library opens it."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from robofot.errors import DataError, RobofotError, import_extra
from robofot.readers.parsing.foreign import refuse_stand_in
from robofot.readers.parsing.text import read_head

Message = tuple[Any, int, Any]  # its publisher, its arrival in nanoseconds, and itself
_import = partial(import_extra, extra="ros", purpose="Reading ROS bags")


@dataclass(frozen=True)
class Bag:
    kinds: dict[str, str]  # each topic's type
    counts: dict[str, int]
    definitions: Any
    span: tuple[int, int]
    messages: Callable[[str], Iterator[Message]]
    cut: bool = False


def _by_rosbags(path: Path, stack: ExitStack) -> Bag:
    types = _import("rosbags.typesys")
    usual = types.get_typestore(types.Stores.LATEST)
    reader = stack.enter_context(_import("rosbags.highlevel").AnyReader([path], default_typestore=usual))

    def messages(topic: str) -> Iterator[Message]:
        for connection, arrival, data in reader.messages([it for it in reader.connections if it.topic == topic]):
            publisher = getattr(connection.ext, "callerid", None) or connection.id
            yield publisher, arrival, reader.deserialize(data, connection.msgtype)

    kinds = {it.topic: it.msgtype for it in reader.connections}
    counts = {topic: sum(it.msgcount for it in reader.connections if it.topic == topic) for topic in kinds}
    return Bag(kinds, counts, reader.typestore.fielddefs, (reader.start_time, reader.end_time), messages)


def _mcap_records(path: Path, ends: list[Exception]) -> Iterator[tuple[Any, Any, Any]]:
    """From the start to wherever the file stops, so that it needs no index."""
    with path.open("rb") as file:
        try:
            yield from _import("mcap.reader").NonSeekingReader(file).iter_messages(log_time_order=False)
        except RobofotError:
            raise
        except Exception as error:
            ends.append(error)


def _by_mcap(path: Path) -> Bag:
    """For ROS 1 messages in MCAP, and for a recorder that was killed."""
    types, ends = _import("rosbags.typesys"), list[Exception]()
    store, kinds, counts, times = types.get_typestore(types.Stores.EMPTY), {}, Counter[str](), list[int]()
    for schema, channel, message in _mcap_records(path, ends):
        if channel.topic not in kinds and schema and schema.encoding in ("ros1msg", "ros2msg"):
            kinds[channel.topic] = re.sub(r"^(\w+)/(\w+)$", r"\1/msg/\2", schema.name)
            store.register(types.get_types_from_msg(schema.data.decode(), kinds[channel.topic]))
        counts[channel.topic] += 1
        times = [min([*times, message.log_time]), max([*times, message.log_time])]
    if not times:
        raise ends[0] if ends else ValueError("it has no messages")

    def messages(topic: str) -> Iterator[Message]:
        for _, channel, message in _mcap_records(path, []):
            if channel.topic == topic:
                decode = store.deserialize_ros1 if channel.message_encoding == "ros1" else store.deserialize_cdr
                yield channel.metadata.get("callerid", channel.id), message.log_time, decode(message.data, kinds[topic])

    return Bag(kinds, counts, store.fielddefs, (times[0], times[1]), messages, bool(ends))


def storage_files(folder: Path) -> list[Path]:
    files = [file for file in folder.iterdir() if file.suffix in (".db3", ".mcap") and not file.name.startswith(".")]
    return sorted(files, key=lambda file: (len(file.name), file.name))


def _open(path: Path, stack: ExitStack) -> list[Bag]:
    for file in storage_files(path) if path.is_dir() else [path]:
        refuse_stand_in(file, read_head(file, 1000))
    try:
        return [_by_rosbags(path, stack)]
    except RobofotError:
        raise
    except Exception:
        if path.is_dir() and (files := storage_files(path)):  # reindexing leaves metadata.yaml incomplete
            return [bag for file in files for bag in _open(file, stack)]
        if path.is_file() and read_head(path, 5) == b"\x89MCAP":
            return [_by_mcap(path)]
        raise


@contextmanager
def open_bags(*paths: Path) -> Iterator[list[Bag]]:
    """Damage found at any point of the block becomes one message."""
    try:
        with ExitStack() as stack:
            yield [bag for path in paths for bag in _open(path, stack)]
    except RobofotError:
        raise
    except Exception as error:  # each of the libraries' storage layers has errors of its own
        mend = "Run `rosbag reindex` on a copy" if ".bag" in paths[0].suffixes else "Run `ros2 bag reindex` on a copy"
        raise DataError(f"{paths[0]}: this bag is damaged ({error}). {mend}, or copy it again.") from error
