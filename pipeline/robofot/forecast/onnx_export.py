"""A trained predictor as one ONNX file, which runs without torch and without robofot."""

import json
import logging
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from robofot.errors import PathLike, import_extra
from robofot.forecast.neural_processes import NeuralProcess
from robofot.io.writing import atomic_file

_OPSET = 18


class _Deployed(nn.Module):
    """All that `Forecaster.predict` does, and the times that the samples stand for."""

    def __init__(self, module: Any, arm: Sequence[int], joints: int, times: Tensor | None) -> None:
        super().__init__()
        self.module, self.times, self.precision = module, times, next(module.buffers()).dtype
        self.arm, self.held = torch.tensor(arm), torch.tensor([it for it in range(joints) if it not in arm])
        self.order = torch.cat([self.arm, self.held]).argsort()

    def _with_held(self, arm: Tensor, last: Tensor) -> Tensor:
        if not len(self.held):
            return arm.float()
        held = last.index_select(2, self.held).expand(-1, arm.shape[1], -1)
        return torch.cat([arm.float(), held], dim=2).index_select(2, self.order)

    def forward(self, past: Tensor) -> dict[str, Tensor]:
        arm, last = past.index_select(2, self.arm).to(self.precision), past[:, -1:]
        if isinstance(self.module, NeuralProcess):
            mean, deviation = self.module.distribution(arm)
            found = {"future": self._with_held(mean, last), "deviation": self._with_held(deviation, 0 * last)}
        else:
            found = {"future": self._with_held(self.module(arm), last)}
        return found if self.times is None else found | {"times": self.times.clone()}


@contextmanager
def _quietly() -> Iterator[None]:
    """The exporter remarks on packages and operators that we do not use."""
    before = logging.root.manager.disable
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        logging.disable(max(before, logging.WARNING))
        try:
            yield
        finally:
            logging.disable(before)


def write_onnx(path: PathLike, module: nn.Module, arm: Sequence[int], facts: Mapping[str, Any]) -> None:
    """`facts` become the file's metadata, and have its joints, past, future and step_seconds."""
    past, joints, step = facts["past"], len(facts["joints"]), facts["step_seconds"]
    deployed = _Deployed(module, arm, joints, step and step * torch.arange(1 - past, facts["future"] + 1))
    write_module(path, deployed, (torch.zeros(3, past, joints),), ["past"], "windows", facts)


def write_module(
    path: PathLike,
    module: nn.Module,
    example: tuple[Any, ...],
    input_names: list[str],
    batch: str | None,
    facts: Mapping[str, Any],
) -> None:
    """For a module that returns its outputs by name. `batch` names a first dimension that may have any size."""
    onnx, _ = (import_extra(name, "onnx", "Exporting to ONNX") for name in ("onnx", "onnxscript"))
    with _quietly(), torch.no_grad():
        program: Any = torch.onnx.export(
            module.eval(),
            (*example, {}),  # or a dictionary at its end would be taken for keywords
            input_names=input_names,
            output_names=list(module(*example)),
            dynamic_shapes=[{0: torch.export.Dim(batch)}] if batch else None,
            opset_version=_OPSET,
            dynamo=True,
            verbose=False,
        )
    model = program.model_proto
    for part in (model.graph, *model.graph.node, *model.graph.value_info, *model.graph.input, *model.graph.output):
        del part.metadata_props[:]  # stack traces, with the paths of the exporting machine
    onnx.helper.set_model_props(model, {key: json.dumps(value) for key, value in facts.items()})
    with atomic_file(path, "onnx") as scratch:
        scratch.write_bytes(model.SerializeToString())
