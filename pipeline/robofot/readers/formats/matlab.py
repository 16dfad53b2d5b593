"""MATLAB's .mat: matrices, structs, cells, and what Simulink logs as a structure with time."""

import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from robofot.errors import DataError
from robofot.readers.formats import hdf5
from robofot.readers.options import ReadOptions
from robofot.readers.parsing.arrays import entries_of
from robofot.readers.parsing.fields import Keys
from robofot.readers.parsing.limits import check_depth, check_shape
from robofot.readers.parsing.mat_elements import check_elements
from robofot.readers.parsing.raw import Entry, NoJoints
from robofot.readers.parsing.stores import Store


def _gather(store: Store, value: Any, keys: Keys, objects: list[str]) -> None:
    check_depth(store.place, len(keys))
    if type(value).__name__ in ("MatlabOpaque", "MatlabFunction"):
        objects.append(".".join(keys))
    elif isinstance(value, dict):
        for key, inner in value.items():
            _gather(store, inner, (*keys, key), objects)
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype.kind in "OU"):
        items = list(value) if isinstance(value, list) else list(value.ravel())
        if all(isinstance(item, str) for item in items):
            store.add_names(keys, [item.strip() for item in items])
        for index, item in enumerate(items):
            _gather(store, item, (*keys, str(index)), objects)
    elif isinstance(value, np.ndarray | float | int) and (array := np.asarray(value)).dtype.kind in "fiub":
        # MATLAB stacks recordings along the last axis.
        array = np.moveaxis(array, 2, 0) if array.ndim == 3 and array.shape[2] < max(array.shape[:2]) else array
        store.add(keys, array.shape, lambda: array)


def holds(path: Path, head: bytes) -> bool:
    return head.startswith(b"MATLAB ") and b"MAT-file" in head[:30]


def entries(path: Path, name: str, options: ReadOptions) -> list[Entry]:
    from scipy.io import loadmat, whosmat

    with path.open("rb") as file:
        if hdf5.holds(path, file.read(516)):
            return hdf5.entries(path, name, options)
    store, objects = Store(str(path)), list[str]()
    try:
        with warnings.catch_warnings(), path.open("rb") as file:
            warnings.simplefilter("ignore")
            check_elements(path)
            with suppress(TypeError):  # for objects, which have no shape
                for key, shape, _ in whosmat(file):
                    check_shape(f"{path}: {key}", shape)
            variables = loadmat(file, simplify_cells=True)
    except DataError:
        raise
    except Exception as error:  # SciPy's reader has no error of its own for damage
        raise DataError(f"{path}: this MATLAB file is cut short or damaged ({error}). Copy it again.") from error
    _gather(store, {key: value for key, value in variables.items() if not key.startswith("__")}, (), objects)
    if objects and not any(len(array.shape) > 1 for array in store.arrays):
        raise NoJoints(
            f"{path}: holds objects that only MATLAB opens, like a table or a timeseries. Save plain arrays "
            "there, with save('demo.mat', 't', 'q'), or use writetable."
        )
    return entries_of(store, name, options)
