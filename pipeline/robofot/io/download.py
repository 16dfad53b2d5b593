"""Download a data set's archive, resumably, and unpack only its joint files."""

import hashlib
import http.client
import re
import shutil
import stat
import tarfile
import urllib.error
import urllib.request
import zipfile
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO

from robofot._hashing import digest
from robofot._progress import progress
from robofot.errors import DataError
from robofot.io.files import MAX_FILES, MAX_NESTING
from robofot.io.writing import check_owned, owned_folder

_JOINT_FILES = re.compile(
    r"(.*/)?(joint_angles\.txt|metadata\.yaml|models/[^/]+\.xml|meta/[^/]+|[^/]+\.(hdf5|h5|csv|json|parquet|bag|db3|mcap))"
)
_BLOCK_BYTES = 2**20
_TIMEOUT = 60  # seconds
_ATTEMPTS = 3


def _opener() -> urllib.request.OpenerDirector:
    """An opener for HTTP and HTTPS only, so that a redirect cannot lead to another scheme."""
    opener, request = urllib.request.OpenerDirector(), urllib.request
    handlers = request.ProxyHandler, request.HTTPHandler, request.HTTPSHandler, request.HTTPRedirectHandler
    for handler in (*handlers, request.HTTPDefaultErrorHandler, request.HTTPErrorProcessor, request.UnknownHandler):
        opener.add_handler(handler())
    return opener


def _fetch_rest(url: str, part: Path) -> None:
    """Download to `part`, resuming from its end if the server allows that and the file has not changed."""
    version = part.with_suffix(".version")
    offset = part.stat().st_size if part.exists() else 0
    headers = {"Range": f"bytes={offset}-"} if offset else {}
    if offset and version.is_file():
        headers["If-Range"] = version.read_text()  # if the file has changed since, the server sends all of it
    try:
        response = _opener().open(urllib.request.Request(url, headers=headers), timeout=_TIMEOUT)
    except urllib.error.HTTPError as error:
        if error.code != http.HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE or not offset:
            raise DataError(f"{url}: the server answered {error.code} {error.reason}. Check the card's url.") from error
        if error.headers.get("Content-Range") != f"bytes */{offset}":  # otherwise, `part` is complete
            part.unlink()
            _fetch_rest(url, part)
        return
    with response:
        resumed = response.status == http.HTTPStatus.PARTIAL_CONTENT
        if resumed and not response.headers.get("Content-Range", "").startswith(f"bytes {offset}-"):
            part.unlink(missing_ok=True)
            raise ConnectionError("the server sent another part of the file than was asked for")
        tag = response.headers.get("ETag", "W/")
        validator = response.headers.get("Last-Modified") if tag.startswith("W/") else tag  # If-Range takes no weak tag
        if validator:
            version.write_text(validator)
        length = int(response.headers.get("Content-Length", 0))
        _check_free_space(part.parent, length, url)
        with part.open("ab" if resumed else "wb") as file:
            start = file.tell()
            blocks = iter(partial(response.read, _BLOCK_BYTES), b"")
            for block in progress(blocks, "Downloading, MiB", length // _BLOCK_BYTES + 1):
                file.write(block)
            if file.tell() - start < length:
                raise ConnectionError("the connection closed early")


def _check_free_space(folder: Path, needed: int, what: object) -> None:
    free = shutil.disk_usage(folder).free
    if needed > free:
        raise DataError(f"{what}: needs {needed / 1e9:.1f} GB, and {folder} has {free / 1e9:.1f} GB free. Make room.")


def _members(archive: zipfile.ZipFile | tarfile.TarFile) -> Iterator[tuple[str, int, Callable[[], IO[bytes] | None]]]:
    """The name, size and opener of each regular file. Links are left out, since they could point anywhere."""
    if isinstance(archive, zipfile.ZipFile):
        for item in archive.infolist():
            if not item.is_dir() and not stat.S_ISLNK(item.external_attr >> 16):
                yield item.filename, item.file_size, partial(archive.open, item)
    else:
        yield from ((item.name, item.size, partial(archive.extractfile, item)) for item in archive if item.isfile())


def _unpack(path: Path, folder: Path, url: str) -> int:
    with zipfile.ZipFile(path) if zipfile.is_zipfile(path) else tarfile.open(path) as archive:
        wanted = []
        for name, size, opener in _members(archive):
            inner = PurePosixPath(name.replace("\\", "/"))
            if inner.is_absolute() or ".." in inner.parts or re.match(r"\w:", name):
                raise DataError(f"{url}: its member {name!r} points outside the folder, so nothing was unpacked.")
            if _JOINT_FILES.fullmatch(str(inner)) and "__MACOSX" not in inner.parts:
                wanted.append((folder / inner, size, opener))
            if len(wanted) > MAX_FILES or len(inner.parts) > MAX_NESTING:
                raise DataError(f"{url}: is past the limit of {MAX_FILES:,} files or {MAX_NESTING} nested folders.")
        if not wanted:
            raise DataError(f"{url}: the archive holds no joint files. Check the card's url.")
        _check_free_space(folder, sum(size for _, size, _ in wanted), url)
        for target, _, opener in progress(wanted, "Unpacking", len(wanted)):
            target.parent.mkdir(parents=True, exist_ok=True)
            member = opener()
            if member:
                with member, target.open("wb") as file:
                    shutil.copyfileobj(member, file)
    return len(wanted)


def _sha256(path: Path) -> str:
    state = hashlib.sha256()
    with path.open("rb") as file:
        for block in iter(partial(file.read, _BLOCK_BYTES), b""):
            state.update(block)
    return state.hexdigest()


def download(url: str, folder: Path, sha256: str | None = None) -> int:
    """Fetch a zip or tar archive into `folder`, resuming an earlier attempt. Returns the number of files unpacked."""
    if not re.match(r"https?://[^/\s]+\S*$", url):
        raise DataError(f"{url}: is not an http or https address. Correct the card's url.")
    check_owned(folder)
    part = folder.resolve().parent / f".download-{digest(url)}.part"
    for attempt in range(_ATTEMPTS):
        try:
            part.parent.mkdir(parents=True, exist_ok=True)
            _fetch_rest(url, part)
            break
        except (OSError, http.client.HTTPException) as error:
            if attempt == _ATTEMPTS - 1:
                raise DataError(f"{url}: the download stopped ({error}). Run the command again to resume.") from error
    try:
        if sha256 and _sha256(part) != sha256.casefold():
            raise zipfile.BadZipFile("its SHA-256 is not the card's")
        with owned_folder(folder) as scratch:
            count = _unpack(part, scratch, url)
    except (zipfile.BadZipFile, tarfile.TarError, EOFError, zlib.error, RuntimeError) as error:
        part.unlink()
        reason = str(error).splitlines()[0]
        raise DataError(
            f"{url}: did not give a whole zip or tar archive ({reason}). Check the url, and try again."
        ) from error
    for leftover in (part, part.with_suffix(".version")):
        leftover.unlink(missing_ok=True)
    return count
