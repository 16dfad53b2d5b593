"""A trained predictor or policy as one safetensors file, whose header says what it is."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from robofot.errors import DataError, PathLike, RobofotError
from robofot.forecast.settings import PROCESSES
from robofot.io.archive import check_version
from robofot.io.writing import atomic_file

_FORMAT_VERSIONS = {"forecaster": 2, "policy": 1}
_CHECKSUM = "sha256"  # its key among the facts

# The buffers whose names in a file differ from those in the code.
_STORED_AS = {
    "position_scale": "reach",
    "acceleration": "bend",
    "residual": "miss",
    "added_variance": "doubt",
    "poses": "landmarks",
}


def _renamed(name: str, names: Mapping[str, str]) -> str:
    owner, dot, last = name.rpartition(".")
    return owner + dot + names.get(last, last)


def _from_version_1(facts: dict[str, Any], weights: dict[str, Tensor]) -> None:
    """Its networks never stopped early, took grippers for joints, and were not calibrated."""
    arguments = facts["arguments"]
    if "steps" in arguments:
        arguments["stop_early"] = False
    if arguments["name"] in PROCESSES:
        weights |= {"added_variance": torch.tensor(0.0), "shrinkage": torch.tensor(1.0)}
    facts["arm"] = list(range(len(facts["joints"])))
    facts["trained_on"], facts["steps"] = arguments["transfer"], arguments.get("steps", 0)


def _checksum(facts: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> str:
    state = hashlib.sha256(json.dumps(facts, sort_keys=True).encode())
    for name, tensor in sorted(tensors.items()):
        state.update(f"{name} {tensor.dtype} {list(tensor.shape)}".encode())
        state.update(tensor.detach().numpy().tobytes())
    return state.hexdigest()


def write_weights(
    path: PathLike, facts: Mapping[str, Any], weights: Mapping[str, Tensor], kind: str = "forecaster"
) -> None:
    tensors = {_renamed(name, _STORED_AS): value.cpu().contiguous().clone() for name, value in weights.items()}
    described = json.loads(json.dumps({"kind": kind, "format_version": _FORMAT_VERSIONS[kind], **facts}))
    # One header entry, since the order of several would differ from run to run.
    header = {"robofot": json.dumps({_CHECKSUM: _checksum(described, tensors), **described})}
    with atomic_file(path, kind) as scratch:
        scratch.write_bytes(save(tensors, header))


@contextmanager
def read_weights(path: PathLike, kind: str = "forecaster") -> Iterator[tuple[dict[str, Any], dict[str, Tensor]]]:
    """Yield the header's facts and the tensors. A part that the block finds missing is reported as damage."""
    if not Path(path).is_file():
        raise DataError(f"{path}: no such file. Check the path.")
    own_names = {stored: name for name, stored in _STORED_AS.items()}
    try:
        with safe_open(path, "pt") as file:
            facts = json.loads((file.metadata() or {})["robofot"])
            if (found := facts.get("kind")) != kind and found in _FORMAT_VERSIONS:
                raise DataError(f"{path}: holds a {found}, not a {kind}. Open it with robofot.{found.title()}.load.")
            version = check_version(path, facts["format_version"], _FORMAT_VERSIONS[kind])
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
            if _CHECKSUM in facts and facts.pop(_CHECKSUM) != _checksum(facts, tensors):  # earlier releases wrote none
                raise ValueError("its checksum does not match")
            weights = {_renamed(name, own_names): tensor for name, tensor in tensors.items()}
            if kind == "forecaster" and version == 1:
                _from_version_1(facts, weights)
            yield facts, weights
    except RobofotError:
        raise
    except (SafetensorError, OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise DataError(
            f"{path}: is damaged, or was not saved by robofot.{kind.title()} ({error}). Copy it again."
        ) from error
