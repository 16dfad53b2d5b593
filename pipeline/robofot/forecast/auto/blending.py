"""The module that `auto` delivers, and how its weights follow from left-out errors.

Candidates come in one order: the linear filter, the joint network, then an arm network for each mixture.
"""

from collections.abc import Mapping, Sequence
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from robofot.curves.trajectory import Array
from robofot.forecast.auto.ensembles import ArmEnsemble, Ensemble, JointEnsemble, steps_of
from robofot.forecast.settings import AutoSettings

Number = TypeVar("Number", float, Tensor)
LANDMARKS = 256
_FAMILIAR = 2.0  # standard deviations from the nearest demonstrated pose, at which trust is halved
_HASTY = 2.5  # times a joint's top demonstrated speed, likewise
_SHARPNESS = 4


def blend_weights(errors: Array) -> Array:
    """Weights that fall steeply with each candidate's left-out error.

    Fitting them by least squares does worse: a few demonstrations overrate small differences. The arm
    networks start ahead, since they gain most from the demonstration that was left out.
    """
    prior = np.array([0.5, 1, *[3 / (len(errors) - 2)] * (len(errors) - 2)])
    weights = prior * ((errors.min() + 1e-300) / (errors + 1e-300)) ** _SHARPNESS
    return weights / weights.sum()


def trust(squared_distance: Number) -> Number:
    """Far from every demonstrated pose, what the arm networks learnt of the task does not hold."""
    return 1 / (1 + (squared_distance / _FAMILIAR**2) ** 2)


def calm(haste: Number) -> Number:
    """And far above any demonstrated speed, only the linear filter still does."""
    return 1 / (1 + (haste / _HASTY) ** 6)


class Blend(nn.Module):
    """Past samples (n, past, d) to future ones (n, future, d)."""

    filter: Tensor
    weights: Tensor
    landmarks: Tensor
    top_speed: Tensor

    def __init__(self, folds: int, mixtures: int, settings: AutoSettings, joints: int, past: int, future: int) -> None:
        super().__init__()
        self.folds = folds
        self.register_buffer("filter", torch.zeros(past - 1, future))
        self.register_buffer("weights", torch.zeros(2 + mixtures))
        self.register_buffer("landmarks", torch.zeros(LANDMARKS, joints))
        self.register_buffer("top_speed", torch.ones(joints))
        self.arm = ArmEnsemble(mixtures * folds, joints, past, future, settings.hidden)
        self.joint = JointEnsemble(folds, joints, past, future, settings.hidden // 2)

    @classmethod
    def shaped_like(
        cls, state: Mapping[str, Tensor], settings: AutoSettings, joints: int, past: int, future: int
    ) -> "Blend":
        return cls(len(state["joint.filter"]), len(state["weights"]) - 2, settings, joints, past, future)

    def take(self, joint: Ensemble, arms: Sequence[Ensemble]) -> None:
        """Become these members."""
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
        gaps = (windows[..., -1:] - self.landmarks.T) / self.arm.reach[fold or 0]
        familiar = trust(gaps.square().mean(dim=1, keepdim=True).amin(dim=2, keepdim=True))
        networks = torch.cat([joint, joint + familiar * (arm - joint)])
        linear = (windows[..., :-1] - windows[..., -1:]) @ self.filter
        slow = calm((steps_of(windows).abs() / self.top_speed[:, None]).amax(dim=(1, 2), keepdim=True))
        return torch.cat([linear[None], linear + slow * (networks - linear)])

    def forward(self, past: Tensor) -> Tensor:
        return past[:, -1:] + (self.candidates(past) * self.weights[:, None, None, None]).sum(dim=0).transpose(1, 2)
