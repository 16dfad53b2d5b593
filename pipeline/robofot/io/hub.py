"""Data sets on the Hugging Face Hub, given as `hf://owner/name`, with an optional `@revision` and `/inner/path`.

Only the files that reading needs are fetched, into the Hub's usual cache. Videos follow when an export asks for them.
"""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from fnmatch import fnmatch
from functools import partial
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from robofot._progress import progress
from robofot.errors import DataError, PathLike, RobofotError, notify
from robofot.io.discovery import may_hold_recordings
from robofot.io.formats.lerobot import files_of_task
from robofot.io.options import ReadOptions

# A `Path` has turned the two slashes into one.
_ADDRESS = re.compile(
    r"hf:/{1,2}(?:datasets/(?=[^/]+/))?(?P<repository>[\w.-]+/[\w.-]+)(?:@(?P<revision>[^/]+))?(?:/(?P<inner>.*))?"
)
_IN_CACHE = re.compile(r".*/datasets--(?P<owner>[^/]+?)--(?P<name>[^/]+)/snapshots/(?P<commit>\w{40})/(?P<file>.+)")
_LEROBOT_INFO = "meta/info.json"
_THREADS = 8
_TIMEOUT = 30  # seconds


class _Snapshot(NamedTuple):
    repository: str
    commit: str

    @property
    def folder(self) -> Path:
        return _cache_of(self.repository) / "snapshots" / self.commit

    def fetch(self, files: Iterable[str]) -> None:
        from huggingface_hub import hf_hub_download
        from huggingface_hub.utils import are_progress_bars_disabled, disable_progress_bars, enable_progress_bars

        missing = [name for name in files if not (self.folder / name).is_file()]
        download = partial(
            hf_hub_download,
            self.repository,
            repo_type="dataset",
            revision=self.commit,
            cache_dir=_cache(),
            endpoint=_endpoint(),
        )
        had_bars = not are_progress_bars_disabled()
        disable_progress_bars()  # one for each of thousands of files
        pool = ThreadPoolExecutor(_THREADS)
        try:
            with _reporting(self.repository):
                for _ in progress(pool.map(download, missing), f"Fetching {self.repository}", len(missing)):
                    pass
        finally:
            pool.shutdown(cancel_futures=True)
            if had_bars:
                enable_progress_bars()


def _endpoint() -> str | None:
    return os.environ.get("HF_ENDPOINT") or None


def _cache() -> Path:
    from huggingface_hub import constants

    return Path(os.environ.get("HF_HUB_CACHE") or constants.HF_HUB_CACHE).expanduser()


def _cache_of(repository: str) -> Path:
    return _cache() / f"datasets--{repository.replace('/', '--')}"


@contextmanager
def _reporting(repository: str) -> Iterator[None]:
    from huggingface_hub import errors

    place = f"hf://{repository}"
    try:
        yield
    except RobofotError:
        raise
    except errors.RevisionNotFoundError as error:
        raise DataError(f"{place}: has no such revision. Check what follows the @.") from error
    except errors.RepositoryNotFoundError as error:
        raise DataError(
            f"{place}: the Hub has no such data set that you may read. Check the name; for a private or gated one, "
            "run `hf auth login` or set HF_TOKEN."
        ) from error
    except Exception as error:  # the library passes on its HTTP client's errors, which differ by version
        reason = str(error).partition("\n")[0]
        raise DataError(f"{place}: could not be fetched ({reason}). Run the command again to resume.") from error


def is_address(path: PathLike) -> bool:
    return str(path).replace("\\", "/").startswith("hf:/")


def address_of(path: PathLike) -> str:
    """With its two slashes."""
    return re.sub(r"^hf:/+", "hf://", str(path).replace("\\", "/"))


def _listed(repository: str, revision: str | None) -> tuple[_Snapshot, list[str]]:
    """The revision's commit and files. Without a connection, those that were fetched before."""
    from huggingface_hub import HfApi, errors

    reference = _cache_of(repository) / "refs" / (revision or "main")
    with _reporting(repository):
        try:
            info = HfApi(_endpoint()).dataset_info(repository, revision=revision, timeout=_TIMEOUT)
        except Exception as error:
            if isinstance(error, errors.HfHubHTTPError) or not reference.is_file():
                raise
            notify(f"hf://{repository}: the Hub cannot be reached, so the files that were fetched before are read.")
            snapshot = _Snapshot(repository, reference.read_text().strip())
            return snapshot, [
                it.relative_to(snapshot.folder).as_posix() for it in snapshot.folder.rglob("*") if it.is_file()
            ]
        names = [sibling.rfilename for sibling in info.siblings or ()]
        if not re.fullmatch(r"\w{40}", info.sha or "") or any(_leaves_its_folder(name) for name in names):
            raise DataError(f"hf://{repository}: the server's list of files is invalid. Check HF_ENDPOINT.")
        reference.parent.mkdir(parents=True, exist_ok=True)
        reference.write_text(str(info.sha))
    return _Snapshot(repository, str(info.sha)), names


def _leaves_its_folder(name: str) -> bool:
    return name.startswith("/") or "\\" in name or ".." in PurePosixPath(name).parts


def _fetch_lerobot(snapshot: _Snapshot, prefix: str, names: Sequence[str], options: ReadOptions) -> None:
    snapshot.fetch(name for name in names if name.startswith(f"{prefix}meta/"))
    tables = [
        name.removeprefix(prefix) for name in names if name.startswith(f"{prefix}data/") and name.endswith(".parquet")
    ]
    if options.task is not None:
        tables = files_of_task(snapshot.folder / prefix, options.task, tables)
    snapshot.fetch(prefix + name for name in tables)


def fetched(path: Path, options: ReadOptions) -> Path:
    """The local copy of what an address names, with all that these options read. Any other path is returned as is."""
    if not is_address(path):
        return path
    found = _ADDRESS.fullmatch(address_of(path))
    if not found or _leaves_its_folder(found["inner"] or "") or (found["revision"] or "").startswith("."):
        raise DataError(f"{address_of(path)}: is no data set's address. Write it like hf://owner/name.")
    (snapshot, names), inner = _listed(found["repository"], found["revision"]), (found["inner"] or "").strip("/")
    below = f"{inner}/".lstrip("/")
    names = [name for name in names if name == inner or name.startswith(below)]
    if not names:
        raise DataError(f"{address_of(path)}: has no files there. Check the address.")
    roots = tuple(name.removesuffix(_LEROBOT_INFO) for name in names if f"/{name}".endswith(f"/{_LEROBOT_INFO}"))

    def is_wanted(name: str) -> bool:
        return not options.pattern or name == below or fnmatch(name.removeprefix(below).rstrip("/"), options.pattern)

    for root in filter(is_wanted, roots):
        _fetch_lerobot(snapshot, root, names, options)
    others = (name for name in names if not name.startswith(roots))
    snapshot.fetch(name for name in others if name == inner or (may_hold_recordings(name) and is_wanted(name)))
    if not (snapshot.folder / inner).exists():
        raise DataError(f"{address_of(path)}: has no file that may hold joints. Check the address, and `pattern`.")
    return snapshot.folder / inner


def complete(files: Iterable[Path]) -> None:
    """Fetch those of the files that belong to a data set from the Hub and were not needed so far."""
    wanted: dict[_Snapshot, list[str]] = {}
    for file in files:
        if not file.is_file() and (found := _IN_CACHE.fullmatch(file.as_posix())):
            snapshot = _Snapshot(f"{found['owner']}/{found['name']}", found["commit"])
            wanted.setdefault(snapshot, []).append(found["file"])
    for snapshot, names in wanted.items():
        snapshot.fetch(dict.fromkeys(names))
