"""The networks behind `auto`: many small ones, stacked so that one matrix product serves them all.

Each corrects a linear filter. Inputs pass through asinh, so slow and fast motions both keep their detail.
Inside, time is the last axis: windows are (n, d, past), with the members before that where each has its own.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn

from robofot.curves.trajectory import Array
from robofot.forecast.models.baselines import apply_filter
from robofot.forecast.models.networks import squash


class StackedMLP(nn.Module):
    """`members` independent networks: (members, n, inputs) to (members, n, outputs), at first zero."""

    def __init__(self, members: int, sizes: Sequence[int]) -> None:
        super().__init__()
        weights = [torch.randn(members, *shape) * 0.6 / shape[0] ** 0.5 for shape in pairwise(sizes)]
        self.weights = nn.ParameterList([*weights[:-1], weights[-1] * 0])
        self.biases = nn.ParameterList([torch.zeros(members, 1, size) for size in sizes[1:]])

    def forward(self, values: Tensor) -> Tensor:
        for layer, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            values = torch.baddbmm(bias, nn.functional.silu(values) if layer else values, weight)
        return values


def _running_sum(values: Tensor) -> Tensor:
    """cumsum over the last axis, by a product, which is quicker."""
    return values @ values.new_ones(values.shape[-1], values.shape[-1]).triu()


def steps_of(values: Tensor) -> Tensor:
    return values[..., 1:] - values[..., :-1]


def _size(values: Array, floor: float) -> Array:
    """Each joint's root mean square, (d, 1), and at least `floor` of the largest."""
    each = np.sqrt((values**2).mean(axis=(0, 1))) if values.size else np.ones(values.shape[2])
    return (np.maximum(each, floor * each.max()) + 1e-9)[:, None]


class Ensemble(nn.Module, ABC):
    """`inputs` turns windows into what the members read, once; calling it gives the filter's correction."""

    filter: Tensor
    speed: Tensor
    bend: Tensor
    centre: Tensor
    reach: Tensor
    miss: Tensor
    gain: Tensor

    def __init__(self, members: int, joints: int, past: int, future: int) -> None:
        super().__init__()
        self.members, self.past, self.future = members, past, future
        self.register_buffer("filter", torch.zeros(members, past - 1, future))
        for name in ("speed", "bend", "centre", "reach", "miss", "gain"):
            self.register_buffer(name, torch.ones(members, joints, 1))

    def calibrate(self, member: int, windows: Array, linear_filter: Array) -> None:
        """Take a member's scales and filter from the real windows, (n, past + future, d), that it may see."""
        seen, last = windows[:, : self.past], windows[:, self.past - 1 : self.past]
        predicted = apply_filter(linear_filter, seen)
        miss = _size(windows[:, self.past :] - predicted, 0.01)
        values = {
            "filter": linear_filter,
            "speed": _size(np.diff(seen, axis=1), 0.05),
            "bend": _size(np.diff(seen, 2, axis=1), 0.05),
            "centre": last.mean(axis=0).T,
            "reach": _size(last - last.mean(axis=0), 0.1),
            "miss": miss,
            "gain": np.minimum(miss / _size(predicted - last, 0.01), 1),
        }
        for name, value in values.items():
            getattr(self, name)[member] = torch.as_tensor(value.copy())

    def filtered(self, windows: Tensor) -> Tensor:
        """The filters' offsets, (members, n, d, future)."""
        offsets = (windows[..., :-1] - windows[..., -1:]).flatten(-3, -2)
        return (offsets @ self.filter).reshape(self.members, -1, self.speed.shape[1], self.future)

    @abstractmethod
    def inputs(self, windows: Tensor, linear: Tensor) -> tuple[Tensor, Tensor]:
        """From windows and what `filtered` makes of them: features, and what scales the network's output."""

    def offsets(self, windows: Tensor) -> Tensor:
        linear = self.filtered(windows)
        return linear + self(*self.inputs(windows, linear))


class ArmEnsemble(Ensemble):
    """Sees all joints and where they are, so it can learn the task's own course."""

    def __init__(self, members: int, joints: int, past: int, future: int, width: int = 128) -> None:
        super().__init__(members, joints, past, future)
        self.layers = StackedMLP(members, [(2 * past - 2) * joints, width, width, 2 * future * joints])

    def inputs(self, windows: Tensor, linear: Tensor) -> tuple[Tensor, Tensor]:
        velocity = steps_of(windows)
        motion = torch.cat([velocity * (2 / self.speed[:, None]), steps_of(velocity) * (2 / self.bend[:, None])], dim=3)
        place = (1.5 * (windows[..., -1:] - self.centre[:, None]) / self.reach[:, None]).clamp(-6, 6)
        return torch.cat([0.7 * squash(motion), place], dim=3).flatten(2), linear * self.gain[:, None]

    def forward(self, features: Tensor, scales: Tensor) -> Tensor:
        # One half of the output rescales the filter's forecast; the other adds steps of its own.
        scaling, steps = self.layers(features).view(self.members, -1, 2, *scales.shape[2:]).unbind(2)
        return scales * scaling + _running_sum(steps) * (self.miss[:, None] * (0.5 / self.future**0.5))


class JointEnsemble(Ensemble):
    """One network for every joint, blind to position, size and sign, so it can learn from any robot."""

    def __init__(self, members: int, joints: int, past: int, future: int, width: int = 64) -> None:
        super().__init__(members, joints, past, future)
        self.layers = StackedMLP(members, [3 * past - 2, width, width, future])

    def whole_arm(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each member's typical speed, smoothness and gain over all joints: (members, 1, 1, 1)."""
        speed, bend, gain = (it.mean(dim=1, keepdim=True)[:, None] for it in (self.speed**2, self.bend**2, self.gain))
        return speed.sqrt(), (speed / bend).sqrt().clamp(max=30), gain

    def inputs(self, windows: Tensor, linear: Tensor) -> tuple[Tensor, Tensor]:
        velocity, (typical, smoothness, gain) = steps_of(windows), self.whole_arm()
        pace = velocity.square().mean(dim=-2, keepdim=True).sqrt()
        arm = pace[..., -3:].mean(dim=-1, keepdim=True) + 0.05 * typical
        own = (velocity[..., -3:].square().mean(dim=-1, keepdim=True) + 0.05 * arm * arm).sqrt()
        unit = torch.where(velocity[..., -1:] < 0, -own, own)
        features = [
            squash(velocity / unit),
            squash(steps_of(velocity) * (smoothness / unit)),
            squash(pace / arm).expand(-1, -1, own.shape[2], -1),
            torch.log(own / arm),
            torch.log(arm / typical).expand_as(own),
        ]
        return torch.cat(features, dim=3), unit * gain

    def forward(self, features: Tensor, scales: Tensor) -> Tensor:
        steps = _running_sum(self.layers(features.flatten(1, 2)))
        return steps.view(self.members, -1, scales.shape[2], self.future) * scales
