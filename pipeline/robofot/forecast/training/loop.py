"""One training loop for every network, and the seeding and device around it."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim.adamw import adamw

from robofot._progress import progress
from robofot.errors import SettingError

Loss = Callable[[float], Tensor]  # of a new batch, given the share of the training that lies behind
_WARM_UP = 0.1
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


def optimise(
    module: nn.Module, loss_of_batch: Loss, steps: int, learning_rate: float, weight_decay: float, clip: float = 1.0
) -> list[float]:
    """AdamW with a warm-up and a linear decay. Returns the loss, averaged down to a short curve."""
    parameters: list[Tensor] = list(module.parameters())
    device, fused = parameters[0].device, parameters[0].device.type in ("cpu", "cuda")
    # The function and not the class, which imports torch's compiler and takes seconds over that.
    means, squares = ([torch.zeros_like(it) for it in parameters] for _ in range(2))
    counts = [torch.zeros((), device=device if fused else "cpu") for _ in parameters]
    usual: dict[str, Any] = {"beta1": 0.9, "beta2": 0.98, "eps": 1e-8, "amsgrad": False, "maximize": False}
    losses = []
    for step in progress(range(steps), "Training", steps):
        rate = learning_rate * min((step + 1) / (_WARM_UP * steps), (1 - step / steps) / (1 - _WARM_UP), 1)
        loss = loss_of_batch(step / steps)
        slopes = clipped_slopes(loss, parameters, clip)
        with torch.no_grad():
            adamw(parameters, slopes, means, squares, [], counts, fused=fused, lr=rate, weight_decay=weight_decay, **usual)
        losses.append(loss.detach())
    return loss_curve([float(loss) for loss in losses])


def clipped_slopes(loss: Tensor, parameters: Sequence[Tensor], most: float) -> list[Tensor]:
    """The loss's gradient, shortened to a norm of `most` if it is longer."""
    flat = torch.cat([slope.reshape(-1) for slope in torch.autograd.grad(loss, parameters)])
    flat *= (most / (flat.dot(flat).sqrt() + 1e-6)).clamp(max=1)
    return [part.view_as(it) for part, it in zip(flat.split([it.numel() for it in parameters]), parameters, strict=True)]


def loss_curve(losses: list[float]) -> list[float]:
    if not np.isfinite(losses).all():
        raise SettingError("Training diverged. Lower the predictor's learning rates.")
    return [float(part.mean()) for part in np.array_split(losses, _LOGGED_POINTS) if len(part)]
