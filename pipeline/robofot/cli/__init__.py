"""The `robofot` command. A subcommand's module is imported only when it runs, so that help is instant."""

import importlib
import os
import sys
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

from robofot._interrupts import is_interrupt, repeat_lost_interrupts
from robofot._parallel import allow_forks, tune_memory
from robofot._progress import outlast_closed_pipes, show_progress
from robofot.cli.arguments import build_parser
from robofot.errors import RobofotError, RobofotWarning, printable

_NO_MEMORY = "The memory ran out. Check the durations with `robofot inspect`, or take fewer recordings or motions."


def _show_warning(shown: set[str], message: Any, category: type[Warning], *_: Any) -> None:
    """Each once, however many steps come upon it."""
    kind = "Notice" if issubclass(category, RobofotWarning) else category.__name__
    if (line := f"{kind}: {printable(message)}") not in shown:
        shown.add(line)
        print(line, file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    if argv is None:  # otherwise the process is the caller's
        outlast_closed_pipes()
        tune_memory()
        allow_forks()
        repeat_lost_interrupts()
    arguments = build_parser().parse_args(argv)
    os.environ.setdefault("POT_BACKEND_DISABLE_PYTORCH", "1")  # saves seconds; we give POT only arrays
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    show_progress()
    module, function = arguments.handler
    with warnings.catch_warnings():
        warnings.simplefilter("default", RobofotWarning)
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        warnings.showwarning = partial(_show_warning, set())
        try:
            getattr(importlib.import_module(f"robofot.cli.{module}"), function)(arguments)
        except (Exception, KeyboardInterrupt) as error:
            if is_interrupt(error):
                print("Interrupted. Nothing was left half written.", file=sys.stderr)
                return 130
            if not isinstance(error, RobofotError | MemoryError):
                raise
            text = error if isinstance(error, RobofotError) else f"{_NO_MEMORY} {error}"
            print(f"Error: {printable(text)}", file=sys.stderr)
            return 2
    return 0
