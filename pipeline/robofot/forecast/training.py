"""Training the paper's networks on the folds that they are given."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from robofot.data.folds import Fold, Folds, Series
from robofot.data.trajectory import Array
from robofot.forecast import maml
from robofot.forecast.baselines import all_windows
from robofot.forecast.networks import FilterModule, LSTMNetwork, MLPNetwork, Network, Scaling
from robofot.forecast.neural_processes import AttentiveProcess, NeuralProcess, RecurrentProcess
from robofot.forecast.optimisation import Loss, Mixture, ValidationRun, WindowPool, best_length, optimise
from robofot.forecast.settings import ADAPTING, BASELINES

TrainingSet = Sequence[tuple[Series, float]]  # sets of trajectories, each with its share of a batch

_REAL_SHARE = 0.15  # of a batch, beside mapped or augmented trajectories
_MIN_GAIN = 0.05  # that doubling the steps must bring, since averaged weights flatter a longer training

# More windows than these would change little.
_SCALING_WINDOWS = 2000
_VALIDATION_WINDOWS = 1000


def build(name: str, settings: Any, joints: int, past: int, future: int) -> nn.Module:
    """Any predictor but `auto`, untrained."""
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


def _training_set(name: str, folds: Folds, fold: Fold) -> TrainingSet:
    """What to learn from, before any adaptation to the target."""
    generated = [(series, 1 / len(fold.generated)) for series in fold.generated]
    if generated and (name in ADAPTING or folds.transfer == "source" or folds.mapped_only):
        return generated
    return [*generated, (fold.training, 1 if folds.transfer == "pooled" else _REAL_SHARE / (1 - _REAL_SHARE))]


def _fit_scaling(scaling: Scaling, training_set: TrainingSet) -> None:
    total, samples = sum(share for _, share in training_set), []
    for series, share in training_set:
        windows = all_windows(series, scaling.window, _SCALING_WINDOWS)
        if len(training_set) > 1:
            windows = windows[np.linspace(0, len(windows) - 1, int(_SCALING_WINDOWS * share / total)).astype(int)]
        samples.append(windows)
    scaling.fit(np.concatenate(samples))


def _batch_loss(network: Network, training_set: TrainingSet, batch_size: int) -> Loss:
    window, device = network.scaling.window, network.scaling.unit.device
    mixture = Mixture([(WindowPool(series, window, device), share) for series, share in training_set])
    return lambda done: network.loss(mixture.draw(batch_size), done)


def _validation_windows(network: Network, series: Series) -> Tensor:
    return torch.as_tensor(all_windows(series, network.scaling.window, _VALIDATION_WINDOWS)).to(network.scaling.unit)


@torch.no_grad()
def _validation_error(network: Network, series: Series) -> float:
    """The squared error, summed over the windows."""
    windows, scaling = _validation_windows(network, series), network.scaling
    errors = network(windows[:, : scaling.past]) - windows[:, scaling.past :]
    return float(errors.square().mean()) * sum(len(values) - scaling.window + 1 for values in series)


def calibrate(process: NeuralProcess, validated: Sequence[tuple[Any, Series]], seen_share: float = 1.0) -> None:
    """Fit the width of a process's intervals to the errors of other processes, each on series that it has not seen."""
    found: list[Array] = [
        other.errors_and_deviations(_validation_windows(other, series)) for other, series in validated
    ]
    errors, deviations = np.hstack(found) / process.scaling.unit.cpu().numpy()
    process.calibrate(errors.ravel(), deviations.ravel(), seen_share)


def train(
    name: str, settings: Any, folds: Folds, past: int, future: int, seed: int, device: torch.device
) -> tuple[Network, list[float], int]:
    """A trained network, its loss curve and its number of steps.

    One set of validation runs decides when to stop, and calibrates a neural process's intervals.
    """
    rates = settings.learning_rate, settings.weight_decay

    def untrained(fold: Fold) -> tuple[Network, Loss]:
        training_set = _training_set(name, folds, fold)
        joints = training_set[0][0][0].shape[1]
        network: Any = build(name, settings, joints, past, future).to(device)
        _fit_scaling(network.scaling, training_set)
        if name == "maml":
            tasks = maml.form_tasks([series for series, _ in training_set], settings.tasks, seed)
            return network, maml.meta_objective(network, tasks, settings)
        return network, _batch_loss(network, training_set, settings.batch_size)

    steps = settings.steps
    checkpoints: list[Network] = []
    if folds.validation and settings.stop_early and folds.overfits:
        runs = [ValidationRun(*untrained(fold), *rates) for fold in folds.validation]

        def validate(length: int) -> tuple[float, list[Network]]:
            networks = [run.checkpoint(length) for run in runs]
            pairs = zip(networks, folds.validation, strict=True)
            return sum(_validation_error(network, fold.validation) for network, fold in pairs), networks

        steps, checkpoints = best_length(validate, steps, _MIN_GAIN)

    network, loss = untrained(folds.final)
    losses = optimise(network, loss, steps, *rates)

    if isinstance(network, NeuralProcess) and folds.validation:
        if not checkpoints:
            other, loss = untrained(folds.validation[0])
            optimise(other, loss, steps, *rates)
            checkpoints = [other]
        used = folds.validation[: len(checkpoints)]
        seen_share = float(np.mean([len(fold.training) for fold in used])) / len(folds.final.training)
        calibrate(
            network, [(other, fold.validation) for other, fold in zip(checkpoints, used, strict=True)], seen_share
        )
    return network, losses, steps


def adapt(name: str, network: Network, target: Series, settings: Any, from_raw_source: bool) -> list[float]:
    """MAML's adaptation or TL's fine-tuning, and its loss curve.

    After trajectories in the target's domain, a few steps are best. The raw source takes more, and a new scaling.
    """
    steps = settings.adapt_steps if from_raw_source else settings.pushed_adapt_steps
    if from_raw_source:
        _fit_scaling(network.scaling, [(target, 1)])
    if name == "maml":
        pool = WindowPool(target, network.scaling.window, network.scaling.unit.device)
        return maml.adapt(network, pool, steps, settings.inner_learning_rate)
    rate = settings.adapt_learning_rate if from_raw_source else settings.pushed_adapt_learning_rate
    loss = _batch_loss(network, [(target, 1)], settings.batch_size)
    return optimise(network, loss, steps, rate, settings.weight_decay)
