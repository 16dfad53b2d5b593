"""Model-agnostic meta-learning (Finn, Abbeel and Levine, 2017)."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.func import functional_call, vmap

from robofot.data.batch import resample_grid
from robofot.errors import import_extra
from robofot.forecast.baselines import Series
from robofot.forecast.networks import MLPNetwork, Network
from robofot.forecast.optimisation import Loss, WindowPool, clipped_slopes, loss_curve
from robofot.forecast.settings import MAMLSettings

Weights = dict[str, Tensor]
Error = Callable[[Weights, Tensor], Tensor]
_ADAPT_BATCH = 256


def form_tasks(sources: Sequence[Series], count: int, seed: int) -> list[Series]:
    """Each source is a task. A lone source is cut into `count` tasks of similar curves, by k-means."""
    if len(sources) > 1:
        return list(sources)
    from sklearn.cluster import KMeans
    from sklearn.exceptions import ConvergenceWarning

    curves = sources[0]
    points = np.array([resample_grid(curve[None], 20).ravel() for curve in curves])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # identical curves give fewer tasks
        labels = KMeans(max(1, min(count, len(curves) // 2)), n_init=1, random_state=seed).fit_predict(points)
    return [[curves[index] for index in np.flatnonzero(labels == label).tolist()] for label in np.unique(labels)]


def _error(network: Network, weights: Weights, windows: Tensor) -> Tensor:
    return network.error(functional_call(network, weights, (windows[:, : network.scaling.past],)), windows)


def _summed_errors(network: MLPNetwork, weights: Weights, windows: Tensor) -> Tensor:
    """All tasks at once, each with weights of its own."""
    past, scaling = windows[:, :, : network.scaling.past], network.scaling
    own = {name.removeprefix("layers."): weight for name, weight in weights.items()}
    outputs = vmap(partial(functional_call, network.layers, tie_weights=False))(own, scaling.features(past).flatten(2))
    return len(windows) * network.error(scaling.restored(outputs, past), windows)


def _after_adapting(error: Error, settings: MAMLSettings, weights: Weights, support: Tensor, query: Tensor) -> Tensor:
    for _ in range(settings.inner_steps):
        slopes = torch.autograd.grad(
            error(weights, support), [*weights.values()], create_graph=not settings.first_order
        )
        weights = {
            name: weight.sub(slope, alpha=settings.inner_learning_rate)
            for (name, weight), slope in zip(weights.items(), slopes, strict=True)
        }
    return error(weights, query)


def meta_loss(network: Network, settings: MAMLSettings, supports: Tensor, queries: Tensor) -> Tensor:
    """The mean error on each task's query windows after adapting on its support; both are (tasks, n, span, d)."""
    if settings.engine == "learn2learn":
        return _learn2learn_loss(network, settings, supports, queries)
    weights: Weights = dict(network.named_parameters())
    if isinstance(network, MLPNetwork):
        each = {name: weight.expand(len(supports), *weight.shape) for name, weight in weights.items()}
        return _after_adapting(partial(_summed_errors, network), settings, each, supports, queries) / len(supports)
    # vmap does not reach into the LSTM's kernels.
    task_loss = partial(_after_adapting, partial(_error, network), settings, weights)
    return torch.stack([task_loss(*task) for task in zip(supports, queries, strict=True)]).mean()


def _learn2learn_loss(network: Network, settings: MAMLSettings, supports: Tensor, queries: Tensor) -> Tensor:
    algorithms = import_extra("learn2learn.algorithms", "learn2learn", "This MAML engine (Python 3.10 only)")
    wrapped = algorithms.MAML(network, lr=settings.inner_learning_rate, first_order=settings.first_order)
    losses = []
    for support, query in zip(supports, queries, strict=True):
        learner = wrapped.clone()
        for _ in range(settings.inner_steps):
            learner.adapt(learner.module.loss(support))
        losses.append(learner.module.loss(query))
    return torch.stack(losses).mean()


def meta_objective(network: Network, tasks: Sequence[Series], span: int, settings: MAMLSettings) -> Loss:
    device = network.scaling.unit.device
    # Support and query come from different curves, as the target's training and test recordings do.
    halves = [[WindowPool(half or task, span, device) for half in (task[::2], task[1::2])] for task in tasks]
    sizes = torch.tensor([float(len(task)) for task in tasks]).sqrt()

    def loss_of_batch(done: float) -> Tensor:
        drawn = []
        for index in torch.multinomial(sizes, settings.tasks_per_step, replacement=True).tolist():
            drawn.append([halves[index][side].draw(settings.batch_size) for side in torch.randperm(2).tolist()])
        supports, queries = map(torch.stack, zip(*drawn, strict=True))
        with torch.backends.cudnn.flags(enabled=False):  # cuDNN's LSTM has no second derivative
            return meta_loss(network, settings, supports, queries)

    return loss_of_batch


def adapt(network: Network, target: WindowPool, steps: int, learning_rate: float) -> list[float]:
    """The inner loop's plain gradient steps, on the target."""
    parameters, losses = list(network.parameters()), []
    for _ in range(steps):
        loss = network.loss(target.draw(_ADAPT_BATCH))
        slopes = clipped_slopes(loss, parameters, 3.0)  # a far target must not throw the weights
        for parameter, slope in zip(parameters, slopes, strict=True):
            parameter.detach().sub_(slope, alpha=learning_rate)
        losses.append(float(loss.detach()))
    return loss_curve(losses)
