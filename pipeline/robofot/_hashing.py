"""Hashes of values and of robofot's own code, which name cached work."""

import hashlib
import json
from pathlib import Path
from typing import Any


def digest(*parts: Any) -> str:
    """A short hash of bytes, arrays and JSON values."""
    state = hashlib.sha256()
    for part in parts:
        if hasattr(part, "tobytes"):
            part = repr(part.shape).encode() + part.tobytes()
        elif not isinstance(part, bytes):
            part = json.dumps(part, sort_keys=True).encode()
        state.update(hashlib.sha256(part).digest())
    return state.hexdigest()[:16]


def code_digest(*packages: str) -> str:
    """A hash of some of robofot's own files and subpackages, so that cached work follows the code."""
    root = Path(__file__).parent
    paths = sorted(path for name in packages for path in (root / name, *(root / name).rglob("*.*")) if path.is_file())
    return digest(*(path.read_bytes() for path in paths if path.suffix != ".pyc"))
