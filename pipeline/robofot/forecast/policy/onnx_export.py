"""A policy as one ONNX file, whose graph is one tick. The caller hands its state back in at the next."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from robofot.errors import PathLike
from robofot.forecast.networks import Network
from robofot.forecast.onnx_export import write_module
from robofot.forecast.policy.controller import Controller, State
from robofot.forecast.policy.inputs import MAX_DISTANCE, NORM_TOLERANCE, Inputs

_LARGEST = 1e30  # stands for infinity, which is not plausible itself


def _as_tensors(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return torch.tensor(value.clip(-_LARGEST, _LARGEST), dtype=torch.float32)
    if is_dataclass(value) and not isinstance(value, type):
        return replace(value, **{field.name: _as_tensors(getattr(value, field.name)) for field in fields(value)})
    return tuple(map(_as_tensors, value)) if isinstance(value, tuple) else value


class _Tick(nn.Module):
    """All that `Policy.select_action` does. A graph cannot raise an error, so a bad input gives NaNs instead."""

    def __init__(self, network: Network, controller: Controller, inputs: Inputs) -> None:
        super().__init__()
        self.network, self.controller, self.inputs = network, _as_tensors(controller), _as_tensors(inputs)
        self.shapes = [part.shape for part in controller.start()]
        self.sizes = [part.size for part in controller.start()]

    def _valid(self, sample: Tensor, poses: Tensor) -> Tensor:
        """No comparison holds for a NaN."""
        inputs = self.inputs
        checks = [(sample >= inputs.lowest) & (sample <= inputs.highest)]
        if inputs.objects:
            checks.append((poses[:, :3] - inputs.placements[0, :, :3]).square().sum(1) <= MAX_DISTANCE**2)
            checks.append((poses[:, 3:].square().sum(1) - 1).abs() <= NORM_TOLERANCE)
        return torch.cat(checks).float().amin(0, keepdim=True) > 0

    def forward(self, given: dict[str, Tensor]) -> dict[str, Tensor]:
        inputs, controller, poses = self.inputs, self.controller, self.inputs.placements[0]
        sample = torch.cat([given[name] for name in ("positions", "gripper") if name in given])
        if inputs.objects:
            quaternions = torch.where(inputs.rotates[:, None] > 0, given["objects"][:, 3:], poses[:, 3:])
            poses = torch.cat([given["objects"][:, :3], quaternions], 1)
        state = State(*map(torch.reshape, given["state"].split(self.sizes), self.shapes))

        replanned, _ = controller.replan(torch, lambda values: self.network(values[None])[0], state, sample, poses)
        state = State(*(torch.where(state.ticks > 0, *choice) for choice in zip(state, replanned, strict=True)))
        state = controller.act(torch, state, sample)

        valid = self._valid(sample, poses)
        command = torch.where(valid, state.command, torch.nan)
        outputs = {"command": command[: len(inputs.joints)]}
        if inputs.gripper:
            outputs["gripper_command"] = command[len(inputs.joints) :]
        return outputs | {
            "next_state": torch.where(valid, torch.cat([part.flatten() for part in state]), given["state"]),
            "valid": valid,
            "novelty": (state.distances / controller.novelty.tolerances).amax(0, keepdim=True),
            "progress": state.progress,
        }


def write_policy(
    path: PathLike, network: Network, controller: Controller, inputs: Inputs, facts: Mapping[str, Any]
) -> None:
    """`facts` join the inputs' names in the file's metadata."""
    tick = _Tick(network, controller, inputs)
    example = {
        "positions": torch.zeros(len(inputs.joints)),
        "gripper": torch.zeros(len(inputs.gripper)),
        "objects": tick.inputs.placements[0].clone(),
        "state": torch.zeros(sum(tick.sizes)),
    }
    example = {name: value for name, value in example.items() if len(value)}
    names = {"joints": inputs.joints, "gripper": inputs.gripper, "objects": inputs.objects}
    write_module(path, tick, (example,), list(example), None, {**facts, **names})
