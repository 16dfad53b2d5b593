"""Zarr replay buffers, as folders or zipped. Only known numeric codecs are run, since a codec may unpickle."""

import os
import re
import zipfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from robofot.errors import DataError, import_extra, listing
from robofot.io.budget import reserve
from robofot.io.columns.raw import Entry
from robofot.io.files import MAX_FILES, check_depth, check_shape, read_text
from robofot.io.formats.arrays import Store, entries_of
from robofot.io.formats.json import parse_json
from robofot.io.options import ReadOptions

_METADATA_FILES = (".zarray", "zarr.json", ".zattrs")
_MAX_METADATA_BYTES = 2**22
_MAX_CHUNKS = 200_000  # of one array
_NUMERIC_DTYPE = re.compile(r"[<>|=]?[fiub]\d|(u?int|float)\d+|bool")
_PLAIN_CODECS = {
    *("blosc", "zstd", "zlib", "gzip", "lz4", "bz2", "lzma", "delta", "shuffle", "fletcher32"),
    *("bytes", "transpose", "crc32c", "sharding_indexed"),
}


def _metadata_files(path: Path) -> Iterator[tuple[str, str]]:
    """The relative path and the text of each metadata file."""
    if path.is_file():
        with zipfile.ZipFile(path) as archive:
            for item in archive.infolist():
                if item.filename.rpartition("/")[2] in _METADATA_FILES and item.file_size < _MAX_METADATA_BYTES:
                    yield item.filename, archive.read(item).decode("utf-8", "replace")
        return
    for count, (folder, inner, files) in enumerate(os.walk(path)):
        place = Path(folder).relative_to(path)
        check_depth(str(path), len(place.parts))
        if count > MAX_FILES:
            raise DataError(f"{path}: has more than {MAX_FILES:,} arrays, the limit. Split it.")
        texts = {name: read_text(Path(folder, name), _MAX_METADATA_BYTES) for name in _METADATA_FILES if name in files}
        is_array = ".zarray" in texts or ("zarr.json" in texts and '"group"' not in texts["zarr.json"])
        inner[:] = [] if is_array else sorted(inner)  # its folders hold chunks, perhaps millions
        yield from (((place / name).as_posix(), text) for name, text in texts.items())


def _codecs(value: Any) -> Iterator[str]:
    """The names of all codecs in nested metadata."""
    pending = [value]
    while pending:
        item = pending.pop()
        if isinstance(item, dict):
            yield from (str(item[key]) for key in ("id", "name") if key in item)
            pending += item.values()
        elif isinstance(item, list):
            pending += item


def _read(path: Path, key: str, metadata: dict[str, Any]) -> np.ndarray:
    place = f"{path}: {key}"
    unknown = set(_codecs([metadata.get(part) for part in ("compressor", "filters", "codecs")])) - _PLAIN_CODECS
    if unknown:
        raise DataError(
            f"{place} is packed with {listing(unknown)}, which robofot does not run. Save it with blosc or zstd."
        )
    zarr = import_extra("zarr", "zarr", "Reading zarr")
    if metadata.get("zarr_format") == 3 and zarr.__version__.startswith("2."):
        raise DataError(f"{place} is in zarr's format 3. Install zarr 3, which needs Python 3.11 or later.")
    try:
        store = zarr.storage.ZipStore(path, mode="r") if path.is_file() else str(path)
        array = zarr.open_array(store, path=key, mode="r")
        for shape in (array.shape, array.chunks):
            check_shape(place, shape)
        if array.nchunks > _MAX_CHUNKS:
            raise DataError(f"{place} has {array.nchunks:,} chunks, past the limit. Save it in larger ones.")
        if not array.nchunks_initialized:
            raise DataError(f"{place} has no chunks of data. Copy the store again, with all its files.")
        stored_bytes = array.nbytes_stored() if callable(array.nbytes_stored) else array.nbytes_stored  # zarr 3, or 2
        reserve(place, 8 * array.size, stored_bytes)
        return np.asarray(array[...])
    except DataError:
        raise
    except Exception as error:  # each codec has errors of its own
        raise DataError(f"{place} is damaged, or a Git LFS pointer ({error}). Download it again.") from error


def holds(path: Path, head: bytes) -> bool:
    return head.startswith(b"PK\x03\x04") and (".zarr" in path.name or b".zgroup" in head or b"zarr.json" in head)


def entries(path: Path, name: str, options: ReadOptions) -> list[Entry]:
    store = Store(str(path))
    try:
        found = sorted(_metadata_files(path))
    except (OSError, zipfile.BadZipFile, RuntimeError) as error:
        raise DataError(f"{path}: this zarr store is cut short or damaged ({error}). Copy it again.") from error
    paths = [file.rpartition("/")[0] for file, _ in found if not file.endswith(".zattrs")]
    if len(set(paths)) < len(paths):
        raise DataError(f"{path}: describes an array in both of zarr's versions. Save it again in one.")
    for file, text in found:
        key, _, kind = file.rpartition("/")
        metadata, keys = parse_json(text, f"{path}: {file}"), tuple(filter(None, key.split("/")))
        if not isinstance(metadata, dict):
            raise DataError(f"{path}: {file} describes no array. Copy the store again.")
        store.add_attributes(keys, metadata if kind == ".zattrs" else metadata.get("attributes"))
        shape, dtype = metadata.get("shape"), metadata.get("dtype", metadata.get("data_type"))
        if kind != ".zattrs" and isinstance(shape, list) and _NUMERIC_DTYPE.fullmatch(str(dtype)):
            if not all(isinstance(size, int) and size >= 0 for size in shape):
                raise DataError(f"{path}: {file} has the shape {shape}. Copy the store again.")
            store.add(keys, shape, partial(_read, path, key, metadata))
    return entries_of(store, name, options)
