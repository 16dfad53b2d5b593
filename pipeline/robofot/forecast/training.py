"""Training the paper's networks on the folds that they are given."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from robofot.data.folds import Fold, Folds, Series
from robofot.data.grippers import arm_columns
from robofot.data.trajectory import Array
from robofot.forecast import maml
from robofot.forecast.baselines import all_windows
from robofot.forecast.networks import FilterModule, LSTMNetwork, MLPNetwork, Network, Scaling
from robofot.forecast.neural_processes import AttentiveProcess, NeuralProcess, RecurrentProcess
from robofot.forecast.optimisation import Loss, Mixture, ValidationRun, WindowPool, best_length, optimise
from robofot.forecast.settings import ADAPTING, BASELINES, PROCESSES

TrainingSet = Sequence[tuple[Series, float]]  # sets of trajectories, each with its share of a batch

_REAL_SHARE = 0.15  # of a batch, beside mapped or augmented trajectories
_MIN_GAIN = 0.05  # that doubling the steps must bring, since averaged weights flatter a longer training

# A neural process is calibrated after this share of its steps. Calibrated sooner, its intervals end up too narrow.
_CALIBRATE_AFTER = 2 / 3
# It resumes at this point of its deviation floor's schedule, and at this share of its learning rate.
_RESUME_FROM, _RESUME_RATE = 0.6, 0.6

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


@dataclass(frozen=True)
class _Trainer:
    name: str
    settings: Any
    folds: Folds
    past: int
    future: int
    seed: int
    device: torch.device

    def untrained(self, fold: Fold) -> Any:
        joints = len(arm_columns(self.folds.joints))
        network: Any = build(self.name, self.settings, joints, self.past, self.future).to(self.device)
        _fit_scaling(network.scaling, _training_set(self.name, self.folds, fold))
        return network

    def loss(self, network: Network, fold: Fold) -> Loss:
        training_set = _training_set(self.name, self.folds, fold)
        if self.name != "maml":
            return _batch_loss(network, training_set, self.settings.batch_size)
        tasks = maml.form_tasks([series for series, _ in training_set], self.settings.tasks, self.seed)
        return maml.meta_objective(network, tasks, self.settings)

    def optimise(self, network: Network, loss: Loss, steps: int, rate_share: float = 1.0) -> list[float]:
        return optimise(network, loss, steps, rate_share * self.settings.learning_rate, self.settings.weight_decay)

    def calibrate(self, process: NeuralProcess, validated: Sequence[Network]) -> None:
        """`validated` were trained on the first validation folds."""
        folds = self.folds.validation[: len(validated)]
        seen_share = float(np.mean([len(fold.training) for fold in folds])) / len(self.folds.final.training)
        calibrate(process, [(other, fold.validation) for other, fold in zip(validated, folds, strict=True)], seen_share)

    def for_steps(self, steps: int) -> tuple[Any, list[float], int]:
        network = self.untrained(self.folds.final)
        return network, self.optimise(network, self.loss(network, self.folds.final), steps), steps

    def with_early_stopping(self) -> tuple[Network, list[float], int]:
        """One set of validation runs decides when to stop, and calibrates a neural process's intervals."""
        runs = []
        for fold in self.folds.validation:
            network = self.untrained(fold)
            loss = self.loss(network, fold)
            runs.append(ValidationRun(network, loss, self.settings.learning_rate, self.settings.weight_decay))

        def validate(steps: int) -> tuple[float, list[Network]]:
            checkpoints = [run.checkpoint(steps) for run in runs]
            pairs = zip(checkpoints, self.folds.validation, strict=True)
            return sum(_validation_error(network, fold.validation) for network, fold in pairs), checkpoints

        steps, checkpoints = best_length(validate, self.settings.steps, _MIN_GAIN)
        network, losses, _ = self.for_steps(steps)
        if isinstance(network, NeuralProcess):
            self.calibrate(network, checkpoints)
        return network, losses, steps

    def with_calibration(self) -> tuple[Network, list[float], int]:
        """A neural process that need not stop early is its own validation run, and then goes on with all the data."""
        fold, steps = self.folds.validation[0], self.settings.steps
        first_steps = max(round(_CALIBRATE_AFTER * steps), 1)
        process = self.untrained(fold)
        losses = self.optimise(process, self.loss(process, fold), first_steps)
        if self.folds.mapped_only:  # the paper trains on the whole mapped source from the start
            final, losses, _ = self.for_steps(steps)
            self.calibrate(final, [process])
            return final, losses, steps
        self.calibrate(process, [process])
        if steps > first_steps:
            final_loss = self.loss(process, self.folds.final)

            def resumed(done: float) -> Tensor:
                return final_loss(_RESUME_FROM + (1 - _RESUME_FROM) * done)

            losses += self.optimise(process, resumed, steps - first_steps, _RESUME_RATE)
        return process, losses, steps


def train(
    name: str, settings: Any, folds: Folds, past: int, future: int, seed: int, device: torch.device
) -> tuple[Network, list[float], int]:
    """A trained network, its loss curve and its number of steps."""
    trainer = _Trainer(name, settings, folds, past, future, seed, device)
    if folds.validation and settings.stop_early and folds.overfits:
        return trainer.with_early_stopping()
    if folds.validation and name in PROCESSES:
        return trainer.with_calibration()
    return trainer.for_steps(settings.steps)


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
