"""From a file's arrays to its recordings, with the samples in rows."""

from collections import Counter
from collections.abc import Sequence
from functools import partial

import numpy as np

from robofot.readers.options import ReadOptions
from robofot.readers.parsing.episodes import by_keys, by_rows
from robofot.readers.parsing.fields import Field, Keys, choose_fields, from_choice, named_by
from robofot.readers.parsing.meanings import Role, meaning_of
from robofot.readers.parsing.raw import Entry, NoJoints, Raw
from robofot.readers.parsing.stores import WIDEST, Store, Stored

_MOST_IN_A_POSE = 32  # joints


def _is_sideways(array: Stored, counts: set[int], widths: set[int]) -> bool:
    """Whether its samples are in columns, as in much MATLAB. A clock or names tell, or else which way it is smooth."""
    rows, columns = array.shape
    if rows in counts or columns in widths or rows >= columns or rows > WIDEST:
        return False
    if columns in counts or rows in widths or columns > WIDEST:
        return True
    with np.errstate(all="ignore"):
        down, across = (np.nan_to_num(np.abs(np.diff(array.read().astype(float), axis=axis))).mean() for axis in (0, 1))
    return bool(across < down / 2)


def _fields(store: Store, arrays: Sequence[Stored], prefix: Keys) -> tuple[list[Field], set[Field]]:
    """Also, those that were turned."""
    clocks = {it.shape[0] for it in arrays if len(it.shape) == 1 and it.meaning.role == Role.TIME}
    lengths = Counter(it.shape[0] for it in arrays if len(it.shape) == 2 and it.shape[0] > it.shape[1])
    fields, turned = [], set()
    for array in arrays:
        lists = [names for _, names in store.near(store.names, (*prefix, *array.keys))]
        if len(array.shape) == 1:
            fields.append(Field(array.keys, array.shape[0], None, array.read))
        elif len(array.shape) == 2:
            sideways = _is_sideways(array, clocks | {*lengths}, set(map(len, lists)))
            upright = array.turned() if sideways else array
            own = Field(array.keys, upright.shape[0], upright.shape[1], upright.read)
            fields.append(named_by(own, next((names for names in lists if len(names) == own.width), None)))
            turned |= {fields[-1]} if sideways else set()
    longest = max((it.length for it in fields), default=0)
    settings = [it for it in fields if not it.width and it.length < longest / 2]
    return [it for it in fields if (it.width or 0) <= WIDEST and it not in settings], turned


def _are_poses(fields: Sequence[Field]) -> bool:
    """Short lists like home/angles and pick/angles, whose keys name no joints."""
    unnamed = all(not (it := meaning_of("/".join(field.keys[:-1]))).evidence and not it.identity for field in fields)
    return unnamed and len({field.keys[-1:] for field in fields}) == 1 and fields[0].length <= _MOST_IN_A_POSE


def _raw(store: Store, arrays: Sequence[Stored], prefix: Keys, label: str, options: ReadOptions) -> Raw:
    place = f"{store.place}: {label}" if label else store.place
    fields, turned = _fields(store, arrays, prefix)
    choice = choose_fields(place, fields, options.topic)
    raw = from_choice(place, choice, notes=list(store.notes))
    if raw.time is None and not choice.fields[0].width and not options.topic:
        if len(choice.fields) == 1:
            raise NoJoints(f"{place}: has one row of numbers, and no motion. Give several samples, a row for each.")
        if _are_poses(choice.fields):
            raise NoJoints(f"{place}: holds single poses under names, and no motion. Give a list of samples.")
    if choice.fields[0] in turned:
        raw.notes.append(("sideways", "its samples lie in columns, so the array was turned."))
    if raw.time is None and not options.rate and (rate := store.rate((*prefix, *choice.fields[0].keys))):
        raw.time, raw.time_unit = np.arange(choice.fields[0].length) / rate, "s"
    return raw


def entries_of(store: Store, name: str, options: ReadOptions) -> list[Entry]:
    """A file with one recording gives it `name`."""
    found: list[tuple[str, Keys, Sequence[Stored]]] = []
    groups = by_keys(store.arrays)
    short = len({keys[-1:] for keys in groups}) == len(groups)
    for keys, arrays in groups.items():
        label, parts = "/".join(keys[-1:] if short else keys), by_rows(store, arrays, options.topic)
        labels = (f"{label}/episode_{index:0{len(str(len(parts)))}d}".lstrip("/") for index in range(len(parts)))
        found += [(own, keys, part) for own, part in zip(labels, parts, strict=True)] or [(label, keys, arrays)]
    return [
        Entry(
            f"{name}/{label}".strip("/") if len(found) > 1 else name, partial(_raw, store, arrays, keys, label, options)
        )
        for label, keys, arrays in found
    ]
