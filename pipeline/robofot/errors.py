"""Errors that a user can fix, and notices about what was assumed."""

import difflib
import importlib
import os
import warnings
from collections.abc import Iterable
from types import ModuleType

PathLike = str | os.PathLike[str]


class RobofotError(Exception):
    """Base of every error that a user can fix. Its message names the remedy. The command prints it and exits 2."""


class DataError(RobofotError, ValueError):
    """A file or a set of trajectories cannot be used as it is."""


class SettingError(RobofotError, ValueError):
    """An argument, a card or a parameter is wrong."""


class RobofotWarning(UserWarning):
    """A notice: something was assumed, dropped or looks wrong, and the work went on."""


def notify(message: str) -> None:
    warnings.warn(message, RobofotWarning, stacklevel=3)


def printable(text: object) -> str:
    """Names from files must not steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in str(text))


def listing(names: Iterable[object], most: int = 20) -> str:
    """Join names for a message, cutting a long list short."""
    words = [str(name) for name in names]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def suggestion(word: object, valid: Iterable[str]) -> str:
    """Name the nearest valid word, if any is near, and list them all."""
    options = list(valid)
    near = difflib.get_close_matches(str(word), options, n=1)
    return (f"Did you mean {near[0]!r}? " if near else "") + f"Choose from: {listing(options, 40)}."


def check_choice(what: str, value: object, valid: Iterable[str]) -> None:
    options = list(valid)
    if not isinstance(value, str) or value not in options:
        raise SettingError(f"Unknown {what} {value!r}. {suggestion(value, options)}")


def check_number(what: str, value: object, least: float, *, whole: bool = False, above: bool = False) -> None:
    """Require a finite number of at least (or above) `least`."""
    import numbers

    kind = numbers.Integral if whole else numbers.Real
    if isinstance(value, kind) and not isinstance(value, bool):
        number = float(value)
        if number < float("inf") and (number > least if above else number >= least):
            return
    bound = f"above {least:g}" if above else f"of at least {least:g}"
    raise SettingError(f"{what} must be a {'whole ' if whole else ''}number {bound}, not {value!r}.")


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise SettingError(
            f"{purpose} needs the '{extra}' extra ({error}). In robofot's checkout: pip install '.[{extra}]'"
        ) from error
