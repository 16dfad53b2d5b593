"""Hashes of values and of robofot's own code, which name cached work."""

import hashlib
import json
import re
from functools import cache
from pathlib import Path
from typing import Any

_PACKAGE = Path(__file__).parent
_IMPORT = re.compile(r"^ *from robofot((?:\.\w+)*) import (\([^)]*\)|.*)", re.MULTILINE)
_IMPORT_BY_NAME = re.compile(r'import_module\(f"\{__(name|package)__\}\.')  # of any module in the same package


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


def _file_of(module: str) -> Path | None:
    path = _PACKAGE.joinpath(*module.strip(".").split("."))
    return next((file for file in (path.with_suffix(".py"), path / "__init__.py") if file.is_file()), None)


@cache
def _used_by(file: Path) -> set[Path]:
    """The modules that one imports, anywhere in its code, and the data files beside it."""
    text = file.read_text(encoding="utf-8")
    by_name = bool(_IMPORT_BY_NAME.search(text))
    beside = (path for path in file.parent.iterdir() if path.is_file() and not path.name.startswith("."))
    used = {path for path in beside if by_name or path.suffix not in (".py", ".pyc")}
    for module, names in _IMPORT.findall(text):
        for name in re.findall(r"\w+", names):
            # Nothing that is computed depends on the top package's own file, which names every public one.
            if imported := _file_of(f"{module}.{name}") or (module and _file_of(module)):
                used.add(imported)
    return used


def code_files(*modules: str) -> list[Path]:
    """The files of these modules, named like "fot.solver", and all of robofot's that they use, however indirectly."""
    found: set[Path] = set()
    pending = [_file_of(module) or _PACKAGE / f"{module}.py" for module in modules]
    while pending:
        file = pending.pop()
        if file not in found:
            found.add(file)
            pending += _used_by(file) if file.suffix == ".py" else ()
    return sorted(found)


@cache
def code_digest(*modules: str) -> str:
    return digest(*(file.read_bytes() for file in code_files(*modules)))
