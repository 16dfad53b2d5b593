"""What every network's training shares: random batches, the optimiser, seeding and early stopping."""

import copy
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from typing import Any, Protocol, TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters
from torch.optim.adamw import adamw

from robofot._progress import progress
from robofot.data.folds import Series
from robofot.errors import SettingError

Loss = Callable[[float], Tensor]  # of a new batch, given the share of the training that is done
Outcome = TypeVar("Outcome")

_BETAS = 0.9, 0.98  # the usual 0.999 averages over more steps than a whole training has
_WARM_UP_SHARE = 0.1  # of a training whose length is known
_WARM_UP_STEPS = 4  # of a validation run, whose length is not
_CHECKPOINTS = (1 / 8, 1 / 4, 1 / 2, 1)  # shares of the steps at which training may stop
_LOGGED_POINTS = 50
_generator_lock = threading.RLock()


def pick_device(name: str) -> torch.device:
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        torch.empty(0, device=name)
    except (RuntimeError, AssertionError, ImportError) as error:
        raise SettingError(f"device={name!r} cannot be used ({error}). Choose auto or cpu.") from error
    return torch.device(name)


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed torch's global generator, for one thread at a time, and restore it afterwards."""
    with _generator_lock, torch.random.fork_rng(range(torch.cuda.device_count())), torch.enable_grad():
        torch.manual_seed(seed)
        yield


class Pool(Protocol):
    def draw(self, count: int) -> Tensor: ...


class WindowPool:
    """Random windows of some series, drawn on the device without ever building them all."""

    def __init__(self, series: Series, length: int, device: torch.device) -> None:
        ends = np.cumsum([len(values) for values in series])
        starts = [np.arange(end - len(values), end - length + 1) for values, end in zip(series, ends, strict=True)]
        samples = torch.as_tensor(np.concatenate(series), dtype=torch.float32, device=device)
        self._windows = samples.unfold(0, length, 1).transpose(1, 2)
        self._starts = torch.as_tensor(np.concatenate(starts), device=device)

    def draw(self, count: int) -> Tensor:
        """(count, length, d)."""
        rows = torch.randint(len(self._starts), (count,), device=self._starts.device)
        return self._windows.index_select(0, self._starts[rows])


class Mixture:
    """Pools that fill fixed shares of a batch, so that many generated windows do not drown the few real ones."""

    def __init__(self, parts: Sequence[tuple[WindowPool, float]]) -> None:
        self._pools = [pool for pool, _ in parts]
        shares = np.cumsum([0, *(share for _, share in parts)])
        self._edges = (shares / shares[-1]).tolist()

    def draw(self, count: int) -> Tensor:
        ends = pairwise(round(edge * count) for edge in self._edges)
        return torch.cat([pool.draw(end - start) for pool, (start, end) in zip(self._pools, ends, strict=True)])


def flattened(module: nn.Module) -> Tensor:
    """One vector of which all the module's parameters become views, so that one call updates them all."""
    vector = parameters_to_vector(module.parameters()).detach()
    vector_to_parameters(vector, module.parameters())
    return vector


def clipped_gradient(loss: Tensor, parameters: Sequence[Tensor], max_norm: float) -> Tensor:
    """As one vector, like `flattened`."""
    gradient = torch.cat([part.reshape(-1) for part in torch.autograd.grad(loss, parameters)])
    norm = float(gradient.dot(gradient)) ** 0.5
    return gradient.mul_(max_norm / norm) if norm > max_norm else gradient


class Optimiser:
    """AdamW on clipped gradients, through torch's own fused function.

    With `torch.optim.AdamW`, `clip_grad_norm_` and a scheduler, a step of these small networks takes 6% to 22% longer,
    and each process spends over a second importing torch's compiler.
    """

    def __init__(self, module: nn.Module, weight_decay: float, max_norm: float = 1.0) -> None:
        self.weights, self._parameters = flattened(module), list(module.parameters())
        self._weight_decay, self._max_norm = weight_decay, max_norm
        self._fused = self.weights.device.type in ("cpu", "cuda")
        self._mean, self._square = torch.zeros_like(self.weights), torch.zeros_like(self.weights)
        self._steps = torch.zeros((), device=self.weights.device if self._fused else "cpu")

    def step(self, loss: Tensor, learning_rate: float) -> Tensor:
        adamw(
            [self.weights],
            [clipped_gradient(loss, self._parameters, self._max_norm)],
            [self._mean],
            [self._square],
            [],
            [self._steps],
            fused=self._fused,
            amsgrad=False,
            beta1=_BETAS[0],
            beta2=_BETAS[1],
            lr=learning_rate,
            weight_decay=self._weight_decay,
            eps=1e-8,
            maximize=False,
        )
        return loss.detach()


def loss_curve(losses: list[float]) -> list[float]:
    """The losses, averaged down to a short curve."""
    if not np.isfinite(losses).all():
        raise SettingError("Training diverged. Lower the predictor's learning rates.")
    return [float(part.mean()) for part in np.array_split(losses, _LOGGED_POINTS) if len(part)]


def optimise(
    module: nn.Module, loss: Loss, steps: int, learning_rate: float, weight_decay: float, max_norm: float = 1.0
) -> list[float]:
    """Train with a warm-up and a linear decay, and return the loss curve."""
    optimiser, losses = Optimiser(module, weight_decay, max_norm), []
    for step in progress(range(steps), "Training", steps):
        warm_up = (step + 1) / (_WARM_UP_SHARE * steps)
        decay = (1 - step / steps) / (1 - _WARM_UP_SHARE)
        losses.append(optimiser.step(loss(step / steps), learning_rate * min(warm_up, decay, 1)))
    return loss_curve([float(value) for value in losses])


class ValidationRun:
    """One training at a constant learning rate, whose checkpoints stand for `optimise` at several lengths.

    A checkpoint averages the weights over the last third of the steps, which removes the noise as a decay would.
    """

    def __init__(self, module: nn.Module, loss: Loss, learning_rate: float, weight_decay: float) -> None:
        self._module, self._loss, self._learning_rate = module, loss, learning_rate
        self._optimiser, self._done = Optimiser(module, weight_decay), 0

    def checkpoint(self, steps: int) -> Any:
        """Train on to `steps`, and return a copy of the module."""
        averaged = copy.deepcopy(self._module)
        mean = flattened(averaged)
        average_from = max(self._done, 2 * steps // 3)
        for step in range(self._done, steps):
            warm_up = min((step + 1) / _WARM_UP_STEPS, 1)
            self._optimiser.step(self._loss(step / steps), self._learning_rate * warm_up)
            if step >= average_from:
                mean.lerp_(self._optimiser.weights, 1 / (step + 1 - average_from))
        self._done = steps
        return averaged


def best_length(
    validate: Callable[[int], tuple[float, Outcome]], max_steps: int, min_gain: float = 0
) -> tuple[int, Outcome]:
    """Double the steps for as long as the validation error falls by more than the share `min_gain`.

    `validate` gives the error after so many steps, and an outcome, which is returned with the best length.
    """
    best, *longer = dict.fromkeys(max(round(share * max_steps), 1) for share in _CHECKPOINTS)
    best_error, best_outcome = validate(best)
    for steps in longer:
        error, outcome = validate(steps)
        if error >= (1 - min_gain) * best_error:
            break
        best, best_error, best_outcome = steps, error, outcome
    return best, best_outcome
