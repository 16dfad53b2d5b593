"""Telling whether a lone file is as robofot wrote it.

The stamp is an extended attribute, since a list beside the file would be in the way of programs that read its folder.
"""

import os
from contextlib import suppress
from pathlib import Path

from robofot._manifest import content_hash

_ATTRIBUTE = "user.robofot"


def _stamp_for(path: Path, kind: str) -> bytes:
    return f"{kind} {content_hash(path)}".encode()


def stamp(path: Path, kind: str) -> None:
    with suppress(OSError, AttributeError):  # only Linux has them, and not on every file system
        os.setxattr(path, _ATTRIBUTE, _stamp_for(path, kind))


def is_as_written(path: Path, kind: str) -> bool | None:
    """None if it has no stamp: a copy, an earlier release's file, or someone else's."""
    try:
        return os.getxattr(path, _ATTRIBUTE) == _stamp_for(path, kind)
    except (OSError, AttributeError):
        return None
