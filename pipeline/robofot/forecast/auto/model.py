"""The module that `auto` delivers: a blend of a linear filter and ensembles of small networks that correct it.

The candidates come in one order: the filter, the joint network, then an arm network for each generated set. Members
are stacked, so that one matrix product serves them all. Inputs pass through asinh, so that slow and fast motions both
keep their detail. Inside, time is the last axis: windows are (n, d, past), or (members, n, d, past).
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from robofot.data.trajectory import Array
from robofot.forecast.baselines import apply_filter
from robofot.forecast.networks import asinh, run_layers
from robofot.forecast.settings import AutoSettings

Number = TypeVar("Number", float, Tensor)

STORED_POSES = 256  # of the demonstrations, which tell whether a pose is familiar
_FAMILIAR = 2.0  # standard deviations from the nearest of them, at which the arm networks' weight is halved
_FAST = 2.5  # times a joint's top demonstrated speed, at which all networks' weight is halved
_SHARPNESS = 4  # the power of its validation error by which a candidate's weight falls
# Of the filter, the joint network, and all arm networks, which gain most when the validation demonstrations join.
_PRIOR_WEIGHTS = 0.5, 1, 3

# The least scale of a joint, as a share of the largest joint's, so that a still joint's noise is not blown up.
_MIN_POSITION_SCALE, _MIN_MOTION_SCALE, _MIN_RESIDUAL_SCALE = 0.1, 0.05, 0.01

# These bring the networks' inputs and outputs to a size near 1. Stored weights depend on them.
MOTION_GAIN, ASINH_GAIN, POSITION_GAIN, STEP_GAIN = 2, 0.7, 1.5, 0.5
MAX_POSITION = 6  # after that gain; further out, position must not drown the motion
RECENT_STEPS = 3  # over which the joint network measures the present speed
RESTING_SHARE = 0.05  # of the next larger speed scale, which is added so that an arm at rest has a unit too
_MAX_SMOOTHNESS = 30  # speed over acceleration, which is unbounded for a constant velocity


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
    return values.contiguous() @ values.new_ones(values.shape[-1], values.shape[-1]).triu()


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
    acceleration: Tensor
    centre: Tensor
    position_scale: Tensor
    residual: Tensor
    gain: Tensor

    def __init__(self, members: int, joints: int, past: int, future: int) -> None:
        super().__init__()
        self.members, self.past, self.future = members, past, future
        self.register_buffer("filter", torch.zeros(members, past - 1, future))
        for name in ("speed", "acceleration", "centre", "position_scale", "residual", "gain"):
            self.register_buffer(name, torch.ones(members, joints, 1))

    def fit_scales(self, member: int, windows: Array, linear_filter: Array) -> None:
        """Take a member's scales and filter from the real windows, (n, past + future, d), that it may see."""
        seen, last = windows[:, : self.past], windows[:, self.past - 1 : self.past]
        predicted = apply_filter(linear_filter, seen)
        residual = _size(windows[:, self.past :] - predicted, _MIN_RESIDUAL_SCALE)
        values = {
            "filter": linear_filter,
            "speed": _size(np.diff(seen, axis=1), _MIN_MOTION_SCALE),
            "acceleration": _size(np.diff(seen, 2, axis=1), _MIN_MOTION_SCALE),
            "centre": last.mean(axis=0).T,
            "position_scale": _size(last - last.mean(axis=0), _MIN_POSITION_SCALE),
            "residual": residual,
            "gain": np.minimum(residual / _size(predicted - last, _MIN_RESIDUAL_SCALE), 1),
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
    """Sees all joints and where they are, so it can learn the task's own path."""

    def __init__(self, members: int, joints: int, past: int, future: int, width: int = 128) -> None:
        super().__init__(members, joints, past, future)
        self.layers = StackedMLP(members, [(2 * past - 2) * joints, width, width, 2 * future * joints])

    def inputs(self, windows: Tensor, linear: Tensor) -> tuple[Tensor, Tensor]:
        velocity = steps_of(windows)
        scaled_velocity = velocity * (MOTION_GAIN / self.speed[:, None])
        scaled_acceleration = steps_of(velocity) * (MOTION_GAIN / self.acceleration[:, None])
        motion = ASINH_GAIN * asinh(torch.cat([scaled_velocity, scaled_acceleration], dim=3))
        position = POSITION_GAIN * (windows[..., -1:] - self.centre[:, None]) / self.position_scale[:, None]
        features = torch.cat([motion, position.clamp(-MAX_POSITION, MAX_POSITION)], dim=3)
        return features.flatten(2), linear * self.gain[:, None]

    def forward(self, features: Tensor, scales: Tensor, mixed_precision: bool = False) -> Tensor:
        # One half of the output rescales the filter's forecast; the other adds steps of its own.
        outputs = run_layers(self.layers, features, mixed_precision)
        scaling, steps = outputs.view(self.members, -1, 2, *scales.shape[2:]).unbind(2)
        return scales * scaling + _running_sum(steps) * (self.residual[:, None] * (STEP_GAIN / self.future**0.5))


class JointEnsemble(Ensemble):
    """One network for every joint, blind to position, size and sign, so it can learn from any robot."""

    def __init__(self, members: int, joints: int, past: int, future: int, width: int = 64) -> None:
        super().__init__(members, joints, past, future)
        self.layers = StackedMLP(members, [3 * past - 2, width, width, future])

    def whole_arm(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each member's typical speed, smoothness and gain over all joints: (members, 1, 1, 1)."""
        speed, acceleration, gain = (
            it.mean(dim=1, keepdim=True)[:, None] for it in (self.speed**2, self.acceleration**2, self.gain)
        )
        return speed.sqrt(), (speed / acceleration).sqrt().clamp(max=_MAX_SMOOTHNESS), gain

    def inputs(self, windows: Tensor, linear: Tensor) -> tuple[Tensor, Tensor]:
        typical, smoothness, gain = self.whole_arm()
        velocity = steps_of(windows)
        arm_speed = velocity.square().mean(dim=-2, keepdim=True).sqrt()
        arm = arm_speed[..., -RECENT_STEPS:].mean(dim=-1, keepdim=True) + RESTING_SHARE * typical
        own = (velocity[..., -RECENT_STEPS:].square().mean(dim=-1, keepdim=True) + RESTING_SHARE * arm * arm).sqrt()
        unit = torch.where(velocity[..., -1:] < 0, -own, own)
        features = [
            asinh(velocity / unit),
            asinh(steps_of(velocity) * (smoothness / unit)),
            asinh(arm_speed / arm).expand(-1, -1, own.shape[2], -1),
            torch.log(own / arm),
            torch.log(arm / typical).expand_as(own),
        ]
        return torch.cat(features, dim=3), unit * gain

    def forward(self, features: Tensor, scales: Tensor, mixed_precision: bool = False) -> Tensor:
        steps = _running_sum(run_layers(self.layers, features.flatten(1, 2), mixed_precision))
        return steps.view(self.members, -1, scales.shape[2], self.future) * scales


def blend_weights(errors: Array) -> Array:
    """Weights that fall steeply with each candidate's validation error.

    Fitting them by least squares does worse: a few demonstrations overrate small differences.
    """
    linear, joint, all_arms = _PRIOR_WEIGHTS
    arms = len(errors) - 2
    prior = np.array([linear, joint, *[all_arms / arms] * arms])
    weights = prior * ((errors.min() + 1e-300) / (errors + 1e-300)) ** _SHARPNESS
    return weights / weights.sum()


def arm_weight(squared_distance: Number) -> Number:
    """Far from every demonstrated pose, what the arm networks learnt of the task does not hold."""
    return 1 / (1 + (squared_distance / _FAMILIAR**2) ** 2)


def network_weight(velocity_ratio: Number) -> Number:
    """Far above any demonstrated speed, only the linear filter still does."""
    return 1 / (1 + (velocity_ratio / _FAST) ** 6)


class Blend(nn.Module):
    """Past samples (n, past, d) to future ones (n, future, d)."""

    filter: Tensor
    weights: Tensor
    poses: Tensor
    top_speed: Tensor

    def __init__(
        self, folds: int, arm_networks: int, settings: AutoSettings, joints: int, past: int, future: int
    ) -> None:
        super().__init__()
        self.folds = folds
        self.register_buffer("filter", torch.zeros(past - 1, future))
        self.register_buffer("weights", torch.zeros(2 + arm_networks))
        self.register_buffer("poses", torch.zeros(STORED_POSES, joints))
        self.register_buffer("top_speed", torch.ones(joints))
        self.arm = ArmEnsemble(arm_networks * folds, joints, past, future, settings.hidden)
        self.joint = JointEnsemble(folds, joints, past, future, settings.hidden // 2)

    @classmethod
    def shaped_like(
        cls, state: Mapping[str, Tensor], settings: AutoSettings, joints: int, past: int, future: int
    ) -> "Blend":
        return cls(len(state["joint.filter"]), len(state["weights"]) - 2, settings, joints, past, future)

    def load_members(self, joint: Ensemble, arms: Sequence[Ensemble]) -> None:
        self.joint.load_state_dict(joint.state_dict())
        states = [arm.state_dict() for arm in arms]
        self.arm.load_state_dict({name: torch.cat([state[name] for state in states]) for name in states[0]})

    def candidates(self, past: Tensor, fold: int | None = None) -> Tensor:
        """Each candidate's offsets, (candidates, n, d, future), from one fold's members or from all."""
        windows = past.transpose(1, 2)

        def forecasts(ensemble: Ensemble) -> Tensor:
            each = ensemble.offsets(windows).unflatten(0, (ensemble.members // self.folds, self.folds))
            return each.mean(dim=1) if fold is None else each[:, fold]

        joint, arm = forecasts(self.joint), forecasts(self.arm)
        gaps = (windows[..., -1:] - self.poses.T) / self.arm.position_scale[fold or 0]
        familiar = arm_weight(gaps.square().mean(dim=1, keepdim=True).amin(dim=2, keepdim=True))
        networks = torch.cat([joint, joint + familiar * (arm - joint)])
        linear = (windows[..., :-1] - windows[..., -1:]) @ self.filter
        slow = network_weight((steps_of(windows).abs() / self.top_speed[:, None]).amax(dim=(1, 2), keepdim=True))
        return torch.cat([linear[None], linear + slow * (networks - linear)])

    def forward(self, past: Tensor) -> Tensor:
        return past[:, -1:] + (self.candidates(past) * self.weights[:, None, None, None]).sum(dim=0).transpose(1, 2)
