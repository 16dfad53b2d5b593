"""The plain predictors as torch modules. All take and give radians; their scaling is part of them."""

from collections.abc import Callable, Iterable
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn

from robofot.data.trajectory import Array

_MIN_SCALE = 0.05  # of the largest joint's: a still joint's noise must not be blown up to the size of a motion
_MAX_POSITION = 4  # standard deviations; further out, position says nothing and must not drown the velocity


def has_fast_bfloat16() -> bool:
    """Whether the processor multiplies bfloat16 natively, about three times as fast as float32. Others emulate it."""
    return getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()


def run_layers(layers: Callable[[Tensor], Tensor], inputs: Tensor, mixed_precision: bool) -> Tensor:
    """Training asks for mixed precision on its largest layers. Weights, losses and predictions stay in float32."""
    if not (mixed_precision and inputs.is_cpu and inputs.dtype != torch.float64 and has_fast_bfloat16()):
        return layers(inputs)
    with torch.autocast("cpu", torch.bfloat16):
        return layers(inputs).float()


def asinh(values: Tensor) -> Tensor:
    """By functions that torch vectorises, which its own asinh is not."""
    return torch.log(values.abs() + torch.sqrt(values * values + 1)) * values.sign()


class Scaling(nn.Module):
    """Between radians and the numbers near 1 that a network reads and writes."""

    centre: Tensor
    position_scale: Tensor
    speed: Tensor
    unit: Tensor  # (future, d): the size of each output

    def __init__(self, joints: int, past: int, future: int, output: str) -> None:
        super().__init__()
        self.past, self.window, self.offsets = past, past + future, output == "offsets"
        self.inputs = joints * (2 if self.offsets else 1)
        for name in ("centre", "position_scale", "speed"):
            self.register_buffer(name, torch.ones(joints))
        self.register_buffer("unit", torch.ones(future, joints))

    def fit(self, windows: Array) -> None:
        def with_floor(sizes: Array) -> Array:
            return np.maximum(sizes, _MIN_SCALE * sizes.max(axis=-1, keepdims=True)) + 1e-9

        position_scale = with_floor(windows.std(axis=(0, 1)))
        ahead = windows[:, self.past :] - windows[:, self.past - 1 : self.past]
        values = {
            "centre": windows.mean(axis=(0, 1)),
            "position_scale": position_scale,
            "speed": with_floor(np.sqrt((np.diff(windows, axis=1) ** 2).mean(axis=(0, 1)))),
            "unit": with_floor(np.sqrt((ahead**2).mean(axis=0))) if self.offsets else position_scale,
        }
        for name, value in values.items():
            getattr(self, name)[:] = torch.as_tensor(value)

    def features(self, samples: Tensor) -> Tensor:
        """(..., steps, d) to (..., steps, inputs)."""
        position = (samples - self.centre) / self.position_scale
        if not self.offsets:
            return position
        steps = samples.diff(dim=-2)
        velocity = torch.cat([steps[..., :1, :], steps], dim=-2) / self.speed
        return torch.cat([position.clamp(-_MAX_POSITION, _MAX_POSITION), asinh(2 * velocity)], dim=-1)

    def origin(self, past: Tensor) -> Tensor:
        return past[..., -1:, :] if self.offsets else self.centre

    def restored(self, outputs: Tensor, past: Tensor) -> Tensor:
        """(..., future · d) to the samples that follow `past`."""
        return self.origin(past) + outputs.unflatten(-1, self.unit.shape) * self.unit

    def future(self, windows: Tensor) -> Tensor:
        """What is to be predicted of whole windows."""
        return windows[..., self.past :, :]

    def error(self, predicted: Tensor, windows: Tensor) -> Tensor:
        """The mean squared error, over one constant so that it is near 1 at first."""
        return (predicted - self.future(windows)).square().mean() / self.unit.square().mean()


class Network(nn.Module):
    """Past samples (..., past, d) to future ones (..., future, d)."""

    def __init__(self, scaling: Scaling) -> None:
        super().__init__()
        self.scaling = scaling

    def scaled(self, features: Tensor) -> Tensor:
        raise NotImplementedError

    def forward(self, past: Tensor) -> Tensor:
        return self.scaling.restored(self.scaled(self.scaling.features(past)), past)

    def loss(self, windows: Tensor, done: float = 1.0) -> Tensor:
        """`done` is the share of the training that is done."""
        past = windows[..., : self.scaling.past, :]
        outputs = run_layers(self.scaled, self.scaling.features(past), mixed_precision=True)
        return self.scaling.error(self.scaling.restored(outputs, past), windows)


def mlp(*sizes: int) -> nn.Sequential:
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise(sizes):
        layers += [nn.Linear(inputs, outputs), nn.SiLU()]
    return nn.Sequential(*layers[:-1])


class NumpyLayers:
    """An `mlp` in NumPy, for one input at a time. It holds views of the weights, so it follows any further training."""

    def __init__(self, weights: Iterable[Tensor], biases: Iterable[Tensor]) -> None:
        """Each weight is (..., inputs, outputs)."""
        pairs = zip(weights, biases, strict=True)
        self._pairs = [(weight.detach().numpy(), bias.detach().numpy()) for weight, bias in pairs]

    def __call__(self, values: Array) -> Array:
        for layer, (weight, bias) in enumerate(self._pairs):
            if layer:
                values *= 0.5  # SiLU, by a function that cannot overflow
                values += values * np.tanh(values)
            values = values @ weight
            values += bias
        return values


class LSTMNetwork(Network):
    def __init__(self, scaling: Scaling, hidden: int, layers: int) -> None:
        super().__init__(scaling)
        self.lstm = nn.LSTM(scaling.inputs, hidden, layers, batch_first=True)
        self.head = mlp(hidden, 2 * hidden, scaling.unit.numel())

    def scaled(self, features: Tensor) -> Tensor:
        return self.head(self.lstm(features)[0][:, -1])


class MLPNetwork(Network):
    def __init__(self, scaling: Scaling, hidden: int, layers: int = 2) -> None:
        super().__init__(scaling)
        self.layers = mlp(scaling.inputs * scaling.past, *[hidden] * layers, scaling.unit.numel())

    def scaled(self, features: Tensor) -> Tensor:
        return self.layers(features.flatten(-2))


class FilterModule(nn.Module):
    """A baseline's matrix, in double precision."""

    weights: Tensor

    def __init__(self, past: int, future: int) -> None:
        super().__init__()
        self.register_buffer("weights", torch.zeros(past - 1, future, dtype=torch.float64))

    def forward(self, past: Tensor) -> Tensor:
        return past[:, -1:] + self.weights.T @ (past[:, :-1] - past[:, -1:])
