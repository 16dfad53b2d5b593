"""Random batches of windows, drawn on the device without ever building all windows.

One training loop for every network, and the seeding and device around it.
"""

import copy
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim.adamw import adamw

from robofot._progress import progress
from robofot.errors import SettingError
from robofot.forecast.baselines import Series


class WindowPool:
    def __init__(self, series: Series, span: int, device: torch.device) -> None:
        ends = np.cumsum([len(values) for values in series])
        starts = [np.arange(end - len(values), end - span + 1) for values, end in zip(series, ends, strict=True)]
        samples = torch.as_tensor(np.concatenate(series), dtype=torch.float32, device=device)
        self._windows = samples.unfold(0, span, 1).transpose(1, 2)
        self._starts = torch.as_tensor(np.concatenate(starts), device=device)

    def draw(self, count: int) -> Tensor:
        """(count, span, d)."""
        return self._windows[self._starts[torch.randint(len(self._starts), (count,), device=self._starts.device)]]


class Mixture:
    """Pools drawn in fixed shares, so that a few real curves are not drowned by many others."""

    def __init__(self, parts: Sequence[tuple[WindowPool, float]]) -> None:
        self._pools = [pool for pool, _ in parts]
        shares = np.cumsum([0, *(share for _, share in parts)])
        self._edges = shares / shares[-1]

    def draw(self, count: int) -> Tensor:
        counts = np.diff(np.round(self._edges * count)).astype(int)
        return torch.cat([pool.draw(int(size)) for pool, size in zip(self._pools, counts, strict=True)])


Loss = Callable[[float], Tensor]  # of a new batch, given the share of the training that lies behind
_WARM_UP, _WARM_UP_STEPS = 0.1, 4  # of a known length, and of an open one
_LOGGED_POINTS = 50
_random_state = threading.RLock()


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
    """Lend torch's global generator a seed, one thread at a time, and hand it back as it was."""
    with _random_state, torch.random.fork_rng(range(torch.cuda.device_count())), torch.enable_grad():
        torch.manual_seed(seed)
        yield


class Descent:
    """AdamW on clipped gradients. It calls torch's function, since the class spends seconds importing a compiler."""

    def __init__(self, module: nn.Module, weight_decay: float, clip: float = 1.0) -> None:
        self.parameters: list[Tensor] = list(module.parameters())
        device, self.clip = self.parameters[0].device, clip
        fused = device.type in ("cpu", "cuda")
        self.means, self.squares = ([torch.zeros_like(it) for it in self.parameters] for _ in range(2))
        self.counts = [torch.zeros((), device=device if fused else "cpu") for _ in self.parameters]
        self.update = partial(
            adamw,
            fused=fused,
            beta1=0.9,
            beta2=0.98,
            eps=1e-8,
            weight_decay=weight_decay,
            amsgrad=False,
            maximize=False,
        )

    def step(self, loss: Tensor, learning_rate: float) -> Tensor:
        slopes = clipped_slopes(loss, self.parameters, self.clip)
        with torch.no_grad():
            self.update(self.parameters, slopes, self.means, self.squares, [], self.counts, lr=learning_rate)
        return loss.detach()


def optimise(
    module: nn.Module, loss_of_batch: Loss, steps: int, learning_rate: float, weight_decay: float, clip: float = 1.0
) -> list[float]:
    """With a warm-up and a linear decay. Returns the loss, averaged down to a short curve."""
    descent, losses = Descent(module, weight_decay, clip), []
    for step in progress(range(steps), "Training", steps):
        share = min((step + 1) / (_WARM_UP * steps), (1 - step / steps) / (1 - _WARM_UP), 1)
        losses.append(descent.step(loss_of_batch(step / steps), learning_rate * share))
    return loss_curve([float(loss) for loss in losses])


class OpenEnded:
    """One training at a constant rate, which stands for `optimise` at any rising lengths.

    The mean of its last weights takes out the jitter that a decay would have.
    """

    def __init__(self, module: nn.Module, loss_of_batch: Loss, learning_rate: float, weight_decay: float) -> None:
        self.module, self.loss_of_batch, self.learning_rate = module, loss_of_batch, learning_rate
        self.descent, self.done = Descent(module, weight_decay), 0

    def as_after(self, steps: int) -> Any:
        """A copy of the module."""
        first, self.done, settled = self.done, steps, copy.deepcopy(self.module)
        for step in range(first, self.done):
            self.descent.step(self.loss_of_batch(0.5), self.learning_rate * min((step + 1) / _WARM_UP_STEPS, 1))
            if (count := step + 1 - max(first, 2 * self.done // 3)) > 0:
                for mean, now in zip(settled.parameters(), self.descent.parameters, strict=True):
                    mean.detach().lerp_(now.detach(), 1 / count)
        return settled


def clipped_slopes(loss: Tensor, parameters: Sequence[Tensor], most: float) -> list[Tensor]:
    """The loss's gradient, shortened to a norm of `most` if it is longer."""
    flat = torch.cat([slope.reshape(-1) for slope in torch.autograd.grad(loss, parameters)])
    flat *= (most / (flat.dot(flat).sqrt() + 1e-6)).clamp(max=1)
    return [
        part.view_as(it) for part, it in zip(flat.split([it.numel() for it in parameters]), parameters, strict=True)
    ]


def loss_curve(losses: list[float]) -> list[float]:
    if not np.isfinite(losses).all():
        raise SettingError("Training diverged. Lower the predictor's learning rates.")
    return [float(part.mean()) for part in np.array_split(losses, _LOGGED_POINTS) if len(part)]
