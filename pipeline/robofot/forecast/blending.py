"""The module that `auto` delivers, and how its weights follow from left-out errors.

Candidates come in one order: the linear filter, the joint network, then an arm network for each mixture.
"""

from collections.abc import Mapping

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor, nn

from robofot.curves.trajectory import Array
from robofot.forecast.ensembles import ArmEnsemble, Ensemble, JointEnsemble
from robofot.forecast.settings import AutoSettings

LANDMARKS = 256
_FAMILIAR = 2.0  # standard deviations from the nearest demonstrated pose, at which trust is halved
_SHRINKAGE = 0.15


def default_weights(candidates: int) -> Array:
    return np.array([0.05, 0.15, *[0.8 / (candidates - 2)] * (candidates - 2)])


def best_weights(gram: Array) -> Array:
    """The mix, on the simplex, with the least error; `gram` holds the products of the candidates' errors.

    A few demonstrations overrate small differences, so the mix is pulled toward the default.
    """
    prior = default_weights(len(gram))
    gram = gram / (np.diag(gram).min() + 1e-300)
    away = np.eye(len(gram)) - prior[:, None]  # on the simplex, away @ w = w − prior
    root = np.linalg.cholesky(gram + _SHRINKAGE * away.T @ away + 1e-9 * (1 + gram.max()) * np.eye(len(gram)))
    weights = nnls(root.T, np.linalg.solve(root, np.ones(len(gram))))[0]
    return weights / weights.sum()


def joint_weights(grams: Array) -> Array:
    """Weights (d, candidates) from each joint's own errors, and as much from the whole arm's."""

    def relative(gram: Array) -> Array:
        return gram / (np.diag(gram).min() + 1e-300)

    return np.array([best_weights(relative(gram) + relative(grams.sum(axis=0))) for gram in grams])


class Blend(nn.Module):
    """Past samples (n, past, d) to future ones (n, future, d)."""

    filter: Tensor
    weights: Tensor
    landmarks: Tensor

    def __init__(self, folds: int, mixtures: int, settings: AutoSettings, joints: int, past: int, future: int) -> None:
        super().__init__()
        self.folds = folds
        self.register_buffer("filter", torch.zeros(past - 1, future))
        self.register_buffer("weights", torch.zeros(joints, 2 + mixtures))
        self.register_buffer("landmarks", torch.zeros(LANDMARKS, joints))
        self.arm = ArmEnsemble(mixtures * folds, joints, past, future, settings.hidden)
        self.joint = JointEnsemble(folds, joints, past, future, settings.hidden // 2)

    @classmethod
    def shaped_like(cls, state: Mapping[str, Tensor], settings: AutoSettings, joints: int, past: int, future: int) -> "Blend":
        return cls(len(state["joint.filter"]), state["weights"].shape[1] - 2, settings, joints, past, future)

    def candidates(self, past: Tensor, fold: int | None = None) -> Tensor:
        """Each candidate's offsets, (candidates, n, d, future), from one fold's members or from all."""
        windows = past.transpose(1, 2)

        def forecasts(ensemble: Ensemble) -> Tensor:
            members = range(ensemble.members)
            features, scales = map(torch.stack, zip(*(ensemble.prepare(m, windows) for m in members), strict=True))
            each = ensemble(features, scales) + torch.stack([ensemble.filtered(m, windows) for m in members])
            each = each.unflatten(0, (-1, self.folds))
            return each.mean(dim=1) if fold is None else each[:, fold]

        joint, arm = forecasts(self.joint), forecasts(self.arm)
        # Far from every demonstrated pose, what the arm networks learnt of the task does not hold.
        reach = self.arm.reach[fold or 0, :, 0]
        distance = torch.cdist(past[:, -1] / reach, self.landmarks / reach).amin(dim=1) / len(reach) ** 0.5
        trust = 1 / (1 + (distance[:, None, None] / _FAMILIAR) ** 4)
        linear = (windows[..., :-1] - windows[..., -1:]) @ self.filter
        return torch.cat([linear[None], joint, joint + trust * (arm - joint)])

    def forward(self, past: Tensor) -> Tensor:
        return past[:, -1:] + torch.einsum("cndf,dc->nfd", self.candidates(past), self.weights)
