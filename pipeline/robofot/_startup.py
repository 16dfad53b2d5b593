"""Settings for the processes that robofot owns: the command and its workers."""

import atexit
import gc
import io
import os
import sys
from typing import Any


def collect_garbage_rarely() -> None:
    """The imports make some 450,000 lasting objects. Searching them for garbage costs a short process seconds."""
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)


def _discard(descriptor: int) -> None:
    sink = os.open(os.devnull, os.O_WRONLY)
    if sink != descriptor:
        os.dup2(sink, descriptor)
        os.close(sink)
    os.set_inheritable(descriptor, True)


class _Outlet(io.FileIO):
    """A standard stream whose reader may leave."""

    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except ConnectionError:  # a broken pipe, or a socket in its place
            _discard(self.fileno())
            return len(data)


def outlast_closed_pipes() -> None:
    """Drop what nobody reads any more, as after `| head`, so that the work still ends and is written whole."""
    for descriptor, name in ((1, "stdout"), (2, "stderr")):
        stream = getattr(sys, name)
        if stream is None:  # closed from the start, so the next file to be opened would take its number
            _discard(descriptor)
        elif stream is not getattr(sys, f"__{name}__") or stream.isatty():
            continue
        outlet = io.BufferedWriter(_Outlet(descriptor, "w", closefd=False))
        by_line = bool(stream and (stream.line_buffering or stream.write_through))
        encoding = stream.encoding if stream else "utf-8"
        setattr(sys, name, io.TextIOWrapper(outlet, encoding, "backslashreplace", line_buffering=by_line))
