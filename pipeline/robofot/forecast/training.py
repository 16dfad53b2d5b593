"""Every predictor but `auto` as an untrained module.

Training one of the paper's networks on the curves that it is handed.
"""

from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from torch import nn

from robofot.errors import notify
from robofot.forecast import maml
from robofot.forecast.baselines import Series, all_windows, long_enough
from robofot.forecast.material import Fold, Material
from robofot.forecast.networks import FilterModule, LSTMNetwork, MLPNetwork, Network, Scaling
from robofot.forecast.neural_processes import AttentiveProcess, NeuralProcess, RecurrentProcess
from robofot.forecast.optimisation import Loss, Mixture, OpenEnded, WindowPool, optimise
from robofot.forecast.settings import ADAPTING, BASELINES
from robofot.forecast.validation import Rehearsal, best_length, calibrate


def build(name: str, settings: Any, joints: int, past: int, future: int) -> nn.Module:
    if name in BASELINES:
        return FilterModule(past, future)
    scaling = Scaling(joints, past, future, settings.output)
    if name == "anp":
        return AttentiveProcess(scaling, settings.hidden, settings.latent, settings.heads)
    if name == "ranp":
        return RecurrentProcess(scaling, settings.hidden, settings.latent, settings.heads)
    if name == "maml" and settings.backbone == "mlp":
        return MLPNetwork(scaling, settings.hidden)
    return LSTMNetwork(scaling, settings.hidden, settings.layers)


Parts = Sequence[tuple[Series, float]]  # sets of curves, each with its share of a batch
_SCALING_WINDOWS = 2000
_REAL_SHARE = 0.15  # of a batch, beside curves that were made
_FOLDS = 3
_MARGIN = 0.05  # averaged weights flatter a longer training


def _span(network: Network) -> int:
    return network.scaling.past + len(network.scaling.unit)


def _parts(name: str, material: Material, left_out: Fold) -> Parts:
    """What to learn from before any adaptation."""
    transfer, parts = material.supply.transfer, []
    for source, feed in material.supply.feeds.items():
        handed = material.handed(feed, left_out)
        kept = long_enough(handed, material.span, source if transfer in ("source", "pooled") else "generated")
        if len(kept) < len(handed) and not left_out:
            notify(f"{len(handed) - len(kept)} curve(s) from {source} are shorter than one window, and were not used.")
        parts.append((kept, 1 / len(material.supply.feeds)))
    if parts and (name in ADAPTING or transfer == "source" or material.supply.alone):
        return parts
    return [*parts, (material.own(left_out), 1 if transfer == "pooled" else _REAL_SHARE / (1 - _REAL_SHARE))]


def _objective(network: Network, parts: Parts, batch_size: int) -> Loss:
    device = network.scaling.unit.device
    mixture = Mixture([(WindowPool(series, _span(network), device), share) for series, share in parts])
    return lambda done: network.loss(mixture.draw(batch_size), done)


def _fit_scaling(network: Network, parts: Parts) -> None:
    total = sum(share for _, share in parts)
    samples = [all_windows(series, _span(network), _SCALING_WINDOWS) for series, _ in parts]
    if len(parts) > 1:
        counts = [int(_SCALING_WINDOWS * share / total) for _, share in parts]
        samples = [x[np.linspace(0, len(x) - 1, count).astype(int)] for x, count in zip(samples, counts, strict=True)]
    network.scaling.fit(np.concatenate(samples))


def _untrained(
    name: str, settings: Any, material: Material, parts: Parts, device: torch.device
) -> tuple[Network, Loss]:
    network: Any = build(name, settings, len(material.target.joints), material.past, material.future).to(device)
    _fit_scaling(network, parts)
    if name == "maml":
        tasks = maml.form_tasks([series for series, _ in parts], settings.tasks, material.seed)
        return network, maml.meta_objective(network, tasks, material.span, settings)
    return network, _objective(network, parts, settings.batch_size)


def train(name: str, settings: Any, material: Material, device: torch.device) -> tuple[Network, list[float], int]:
    """A network, its loss curve and the steps that it took.

    Rehearsals without some demonstrations show when to stop, and how wide a neural process's intervals must be.
    """
    folds, steps, rates = material.folds(_FOLDS), settings.steps, (settings.learning_rate, settings.weight_decay)
    parts = cache(partial(_parts, name, material))

    def trained(left_out: Fold) -> tuple[Network, list[float]]:
        network, loss = _untrained(name, settings, material, parts(left_out), device)
        return network, optimise(network, loss, steps, *rates)

    parts(())  # its errors and notices come first
    if settings.stop_early and material.repetitive and folds:
        runs = {fold: OpenEnded(*_untrained(name, settings, material, parts(fold), device), *rates) for fold in folds}

        def rehearse(length: int) -> tuple[float, None]:
            each = (Rehearsal(run.as_after(length), material.left_out_windows(fold)) for fold, run in runs.items())
            return sum(rehearsal.error() for rehearsal in each), None

        steps = best_length(rehearse, steps, True, _MARGIN)[0]
    network, losses = trained(())
    if isinstance(network, NeuralProcess) and material.supply.transfer != "source" and folds:
        folds = folds[: settings.steps // steps]  # as many as one whole training's steps pay for
        rehearsals = [Rehearsal(trained(fold)[0], material.left_out_windows(fold)) for fold in folds]
        calibrate(network, rehearsals, 1 - sum(map(len, folds)) / len(folds) / len(material.target))
    return network, losses, steps


def adapt(name: str, network: Network, target: Series, settings: Any, from_raw_source: bool) -> list[float]:
    """MAML's adaptation or TL's fine-tuning. After curves in the target's domain a little is best; after the raw
    source it takes more, and the scaling moves to the target first."""
    steps = settings.adapt_steps if from_raw_source else settings.pushed_adapt_steps
    if from_raw_source:
        _fit_scaling(network, [(target, 1)])
    if name == "maml":
        pool = WindowPool(target, _span(network), network.scaling.unit.device)
        return maml.adapt(network, pool, steps, settings.inner_learning_rate)
    rate = settings.adapt_learning_rate if from_raw_source else settings.pushed_adapt_learning_rate
    return optimise(
        network, _objective(network, [(target, 1)], settings.batch_size), steps, rate, settings.weight_decay
    )
