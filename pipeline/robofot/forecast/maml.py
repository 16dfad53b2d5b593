"""Model-agnostic meta-learning (Finn, Abbeel and Levine, 2017)."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.func import functional_call

from robofot.data.folds import Series
from robofot.data.trajectory import resample_grid
from robofot.errors import import_extra
from robofot.forecast.networks import MLPNetwork, Network
from robofot.forecast.optimisation import Loss, Pool, WindowPool, clipped_gradient, flattened, loss_curve
from robofot.forecast.settings import MAMLSettings

Weights = dict[str, Tensor]
Error = Callable[[Weights, Tensor], Tensor]
_ADAPT_BATCH = 256
_ADAPT_MAX_NORM = 3.0  # of the gradient, so that a far target does not wreck the weights


def cluster(trajectories: Series, count: int, seed: int) -> np.ndarray:
    """A label for each trajectory, of at most `count` clusters of similar ones, by k-means."""
    from sklearn.cluster import KMeans
    from sklearn.exceptions import ConvergenceWarning

    points = np.array([resample_grid(trajectory[None], 20).ravel() for trajectory in trajectories])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # identical trajectories give fewer clusters
        return KMeans(max(1, min(count, len(trajectories) // 2)), n_init=1, random_state=seed).fit_predict(points)


def form_tasks(sources: Sequence[Series], count: int, seed: int) -> list[Series]:
    """Each source is a task. A single source is cut into `count` clusters."""
    if len(sources) > 1:
        return list(sources)
    trajectories, labels = sources[0], cluster(sources[0], count, seed)
    return [[trajectories[index] for index in np.flatnonzero(labels == label).tolist()] for label in np.unique(labels)]


def _error(network: Network, weights: Weights, windows: Tensor) -> Tensor:
    return network.scaling.error(functional_call(network, weights, (windows[:, : network.scaling.past],)), windows)


def _summed_errors(network: MLPNetwork, weights: Weights, windows: Tensor) -> Tensor:
    """All tasks at once, each with weights of its own."""
    past, scaling = windows[:, :, : network.scaling.past], network.scaling
    outputs = scaling.features(past).flatten(2)
    for name, layer in network.layers.named_children():  # by hand, which is quicker than vmap
        if isinstance(layer, torch.nn.Linear):
            outputs = torch.baddbmm(
                weights[f"layers.{name}.bias"][:, None], outputs, weights[f"layers.{name}.weight"].mT
            )
        else:
            outputs = layer(outputs)
    return len(windows) * network.scaling.error(scaling.restored(outputs, past), windows)


def _after_adapting(error: Error, settings: MAMLSettings, weights: Weights, support: Tensor, query: Tensor) -> Tensor:
    for _ in range(settings.inner_steps):
        gradients = torch.autograd.grad(
            error(weights, support), [*weights.values()], create_graph=not settings.first_order
        )
        weights = {
            name: weight.sub(gradient, alpha=settings.inner_learning_rate)
            for (name, weight), gradient in zip(weights.items(), gradients, strict=True)
        }
    return error(weights, query)


def meta_loss(network: Network, settings: MAMLSettings, supports: Tensor, queries: Tensor) -> Tensor:
    """The mean error on each task's query windows after adapting on its support; both are (tasks, n, window, d)."""
    if settings.engine == "learn2learn":
        return _learn2learn_loss(network, settings, supports, queries)
    weights: Weights = dict(network.named_parameters())
    if isinstance(network, MLPNetwork):
        each = {name: weight.expand(len(supports), *weight.shape) for name, weight in weights.items()}
        return _after_adapting(partial(_summed_errors, network), settings, each, supports, queries) / len(supports)
    # The LSTM's kernels take one set of weights at a time.
    task_loss = partial(_after_adapting, partial(_error, network), settings, weights)
    return torch.stack([task_loss(*task) for task in zip(supports, queries, strict=True)]).mean()


def _learn2learn_loss(network: Network, settings: MAMLSettings, supports: Tensor, queries: Tensor) -> Tensor:
    algorithms = import_extra("learn2learn.algorithms", "learn2learn", "This MAML engine (Python 3.10 only)")
    wrapped = algorithms.MAML(network, lr=settings.inner_learning_rate, first_order=settings.first_order)
    past, losses = network.scaling.past, []
    for support, query in zip(supports, queries, strict=True):
        learner = wrapped.clone()
        for _ in range(settings.inner_steps):
            learner.adapt(network.scaling.error(learner(support[:, :past]), support))
        losses.append(network.scaling.error(learner(query[:, :past]), query))
    return torch.stack(losses).mean()


def meta_objective(network: Network, tasks: Sequence[Series], settings: MAMLSettings) -> Loss:
    window, device = network.scaling.window, network.scaling.unit.device
    # Support and query come from different trajectories, as the target's training and test recordings do.
    halves = [(WindowPool(task[::2], window, device), WindowPool(task[1::2] or task, window, device)) for task in tasks]
    return pooled_objective(network, halves, list(map(len, tasks)), settings)


def pooled_objective(
    network: Network, halves: Sequence[tuple[Pool, Pool]], sizes: Sequence[int], settings: MAMLSettings
) -> Loss:
    """For tasks that are each in two halves, and have so many trajectories."""
    weights = torch.tensor(sizes, dtype=torch.float32).sqrt()

    def loss_of_batch(done: float) -> Tensor:
        drawn = []
        for index in torch.multinomial(weights, settings.tasks_per_step, replacement=True).tolist():
            drawn.append([halves[index][side].draw(settings.batch_size) for side in torch.randperm(2).tolist()])
        supports, queries = map(torch.stack, zip(*drawn, strict=True))
        with torch.backends.cudnn.flags(enabled=False):  # cuDNN's LSTM has no second derivative
            return meta_loss(network, settings, supports, queries)

    return loss_of_batch


def adapt(network: Network, target: Pool, steps: int, learning_rate: float) -> list[float]:
    """The inner loop's plain gradient steps, on the target."""
    weights, parameters, losses = flattened(network), list(network.parameters()), []
    for _ in range(steps):
        loss = network.loss(target.draw(_ADAPT_BATCH))
        weights.sub_(clipped_gradient(loss, parameters, _ADAPT_MAX_NORM), alpha=learning_rate)
        losses.append(float(loss.detach()))
    return loss_curve(losses)
