"""Refusing an output that would replace what the same run reads."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from robofot.errors import DataError


def _real(path: Path) -> Path:
    return Path(os.path.realpath(path))  # `resolve` raises at a loop of links


def _identity(path: Path) -> tuple[int, int] | None:
    """The same under each of its names, where case is ignored or a folder is mounted twice."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino


def links_below(path: Path) -> Iterator[Path]:
    """All that a reader of this folder could follow."""
    visited = set()
    for folder, folders, names in os.walk(path, followlinks=True):
        seen = (identity := _identity(Path(folder))) in visited
        visited.add(identity)
        folders[:] = [] if seen else [name for name in folders if not name.startswith(".")]
        entries = () if seen else (Path(folder, name) for name in (*folders, *names))
        yield from filter(Path.is_symlink, entries)


def refuse_overlap(inputs: Iterable[Path], outputs: Iterable[Path], remedy: str = "Choose another output.") -> None:
    """No input may be an output or lie within one, by its own path or through links."""
    replaced = {identity: output for output in outputs if (identity := _identity(output))}
    judged: set[Path] = set()
    for path in inputs if replaced else ():
        real = _real(path)
        for place in (real, *real.parents):
            if place in judged:
                break
            judged.add(place)
            if (identity := _identity(place)) in replaced:
                link = "" if real == path.absolute() else f" (as {real})"
                raise DataError(
                    f"{path}: is read by this run{link}, and writing {replaced[identity]} would replace it. {remedy}"
                )
