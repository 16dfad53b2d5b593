"""Training one of the paper's predictors on a chosen mixture of curves."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import nn

from robofot.forecast import baselines, maml
from robofot.forecast.networks import FilterModule, LSTMNetwork, MLPNetwork, Network, Scaling
from robofot.forecast.neural_processes import NeuralProcess
from robofot.forecast.sampling import Mixture, WindowPool
from robofot.forecast.settings import BASELINES
from robofot.forecast.training import optimise
from robofot.forecast.windows import Series, all_windows

_SCALING_WINDOWS = 20_000
_FILTER_WINDOWS = 500_000


def build(name: str, settings: Any, joints: int, past: int, future: int) -> nn.Module:
    if name in BASELINES:
        return FilterModule(past, future)
    scaling = Scaling(joints, past, future, settings.output)
    if name in ("anp", "ranp"):
        return NeuralProcess(scaling, settings.hidden, settings.latent, settings.heads, recurrent=name == "ranp")
    if name == "maml" and settings.backbone == "mlp":
        return MLPNetwork(scaling, settings.hidden)
    return LSTMNetwork(scaling, settings.hidden, settings.layers)


def fit_baseline(name: str, module: FilterModule, series: Series, past: int, future: int) -> None:
    if name == "linear":
        weights = baselines.fit_filter(all_windows(series, past + future, _FILTER_WINDOWS), past)
    else:
        weights = (baselines.hold_last if name == "hold-last" else baselines.constant_velocity)(past, future)
    module.weights[:] = torch.as_tensor(weights)


def _span(network: Network) -> int:
    return network.scaling.past + len(network.scaling.unit)


def _descend(
    network: Network, parts: Sequence[tuple[Series, float]], settings: Any, steps: int, rate: float
) -> list[float]:
    device = network.scaling.unit.device
    mixture = Mixture([(WindowPool(series, _span(network), device), share) for series, share in parts])
    shares = (step / steps for step in range(steps))

    def loss_of_batch() -> torch.Tensor:
        return network.loss(mixture.draw(settings.batch_size), next(shares))

    return optimise(network, loss_of_batch, steps, rate, settings.weight_decay)


def train(name: str, network: Network, parts: Sequence[tuple[Series, float]], settings: Any, seed: int) -> list[float]:
    """Learn from scratch. `parts` are sets of curves, each with its share of a batch."""
    total = sum(share for _, share in parts)
    samples = [all_windows(series, _span(network), _SCALING_WINDOWS) for series, _ in parts]
    counts = [int(_SCALING_WINDOWS * share / total) for _, share in parts]
    even = [part[np.linspace(0, len(part) - 1, count).astype(int)] for part, count in zip(samples, counts, strict=True)]
    network.scaling.fit(np.concatenate(even))
    if name == "maml":
        tasks = maml.form_tasks([series for series, _ in parts], settings.tasks, seed)
        return maml.meta_train(network, tasks, _span(network), settings)
    return _descend(network, parts, settings, settings.steps, settings.learning_rate)


def adapt(name: str, network: Network, target: Series, settings: Any, pushed: bool) -> list[float]:
    """MAML's adaptation or TL's fine-tuning. After pushed curves a little is best; after the raw source it
    takes more, and the scaling moves to the target first."""
    steps = settings.pushed_adapt_steps if pushed else settings.adapt_steps
    if not pushed:
        network.scaling.fit(all_windows(target, _span(network), _SCALING_WINDOWS))
    if name == "maml":
        pool = WindowPool(target, _span(network), network.scaling.unit.device)
        return maml.adapt(network, pool, steps, settings.inner_learning_rate)
    rate = settings.pushed_adapt_learning_rate if pushed else settings.adapt_learning_rate
    return _descend(network, [(target, 1)], settings, steps, rate)
