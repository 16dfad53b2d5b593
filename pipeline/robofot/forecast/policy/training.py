"""Training a policy's network on motions that are ready, with the predictors' own networks and optimiser."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from robofot.data.trajectory import Array
from robofot.forecast import maml
from robofot.forecast.networks import LSTMNetwork, MLPNetwork, Network, Scaling
from robofot.forecast.neural_processes import AttentiveProcess
from robofot.forecast.optimisation import Loss, optimise
from robofot.forecast.policy.controller import FUTURE, PAST
from robofot.forecast.policy.examples import ROWS_PER_STEP, Examples, Motions, draw_examples
from robofot.forecast.policy.features import Encoding, Scene
from robofot.forecast.policy.novelty import Novelty
from robofot.forecast.settings import MAMLSettings, PolicySettings, ProcessSettings

_REAL_SHARE = 0.1  # of the examples, beside mapped and generated motions
_REUSES, _MAX_EXAMPLES = 8, 200_000  # how often training sees each example, unless there would be more than these
_BLOCK = 10_000  # examples that are made together; the first block sets the scaling
_MIN_SPREAD = 0.3  # of a feature of the scene, so that one which hardly varies is not magnified
_MIN_SHARE = 0.15  # the same for a joint, as a share of the busiest one's
_HUBER = 0.05  # of an output's size. Beyond it the loss is linear, which picks one of two ways and not their mean.


class Encoded(Scaling):
    """For windows that an `Encoding` has scaled: PAST rows of inputs, then FUTURE rows that start with the outputs."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__(outputs, PAST, FUTURE, "absolute")
        self.inputs = inputs
        self.centre.zero_()

    def features(self, samples: Tensor) -> Tensor:
        return samples

    def future(self, windows: Tensor) -> Tensor:
        return windows[..., PAST:, : len(self.centre)]

    def error(self, predicted: Tensor, windows: Tensor) -> Tensor:
        return nn.functional.smooth_l1_loss(predicted, self.future(windows), beta=_HUBER)


def build(backbone: str, settings: PolicySettings, encoding: Encoding) -> Network:
    scaling = Encoded(len(encoding.centre), encoding.unit.shape[1])
    if backbone == "lstm":
        return LSTMNetwork(scaling, settings.hidden // 2, 1)  # about as many weights as the others
    if backbone == "anp":
        process = ProcessSettings()
        return AttentiveProcess(scaling, settings.hidden // 8 * process.heads, process.latent, process.heads)
    return MLPNetwork(scaling, settings.hidden, settings.layers)


class _Pool(NamedTuple):
    """Scaled examples, some of which are drawn."""

    inputs: Tensor  # (n, PAST, inputs)
    outputs: Tensor  # (n, FUTURE, outputs)
    rows: Tensor

    def only(self, wanted: np.ndarray) -> "_Pool":
        return self._replace(rows=self.rows[torch.as_tensor(wanted)]) if wanted.any() else self

    def draw(self, count: int) -> Tensor:
        rows = self.rows[torch.randint(len(self.rows), (count,), device=self.rows.device)]
        windows = self.inputs.new_zeros(count, PAST + FUTURE, self.inputs.shape[2])
        windows[:, :PAST] = self.inputs.index_select(0, rows)
        windows[:, PAST:, : self.outputs.shape[2]] = self.outputs.index_select(0, rows)
        return windows


def _with_floor(sizes: Array, joints: Array) -> Array:
    """A still joint's noise must not be blown up. A gripper's channels have units of their own."""
    floor = _MIN_SHARE * (sizes * joints).max(axis=-1, keepdims=True)
    return np.where(joints, np.maximum(sizes, floor) + 1e-9, np.where(sizes > 1e-6, sizes, 1))


def _fit_encoding(scene: Scene, joints: Array, examples: Examples) -> Encoding:
    columns, present = len(joints), examples.history[:, -1]
    speed = _with_floor(np.sqrt(np.mean(np.diff(examples.history, axis=1) ** 2, axis=(0, 1))), joints)
    encoding = Encoding(scene, joints, speed, *[np.zeros(0)] * 3)
    inputs = encoding.unscaled(np, *examples[:4])[:, -1]
    spread = np.maximum(inputs.std(axis=0), _MIN_SPREAD)
    spread[:columns] = _with_floor(present.std(axis=0), joints)
    encoding = replace(encoding, centre=inputs.mean(axis=0), spread=spread)
    sizes = np.sqrt(np.mean((examples.chunks - encoding.origin(np, present, examples.progress)) ** 2, axis=0))
    return replace(encoding, unit=_with_floor(sizes, np.r_[joints, 0]))


def _scaled(encoding: Encoding, examples: Examples) -> tuple[Tensor, Tensor]:
    inputs = encoding.scaled(encoding.unscaled(np, *examples[:4]))
    outputs = (examples.chunks - encoding.origin(np, examples.history[:, -1], examples.progress)) / encoding.unit
    return torch.as_tensor(inputs, dtype=torch.float32), torch.as_tensor(outputs, dtype=torch.float32)


def _choose_motions(total: int, demonstrations: int, count: int, rng: np.random.Generator) -> np.ndarray:
    real_share = max(_REAL_SHARE, demonstrations / total)
    is_real = np.arange(total) < demonstrations
    weights = np.where(is_real, real_share / demonstrations, (1 - real_share) / max(total - demonstrations, 1))
    return rng.choice(total, count, p=weights)


def _meta_loss(network: Network, pool: _Pool, motions: Motions, chosen: np.ndarray, settings: MAMLSettings) -> Loss:
    """MAML's tasks are clusters of similar motions."""
    series: Sequence[Array] = np.split(motions.samples[:, :-1], motions.starts[1:-1])
    labels = maml.cluster([values[::ROWS_PER_STEP] for values in series], settings.tasks, seed=0)
    halves, sizes = [], []
    for label in np.unique(labels):
        members = np.flatnonzero(labels == label)
        halves.append((pool.only(np.isin(chosen, members[::2])), pool.only(np.isin(chosen, members[1::2]))))
        sizes.append(len(members))
    return maml.pooled_objective(network, halves, sizes, settings)


class Trained(NamedTuple):
    network: Network
    encoding: Encoding
    novelty: Novelty
    loss_curve: list[float]


def train(
    backbone: str,
    settings: PolicySettings,
    motions: Motions,
    demonstrations: int,
    scene: Scene,
    joints: Array,
    seed: int,
    device: torch.device,
) -> Trained:
    """The first of the `motions` are the demonstrations. `joints` is as in `Encoding`."""
    rng = np.random.default_rng(seed)
    count = int(np.clip(settings.steps * settings.batch_size // _REUSES, _BLOCK // 2, _MAX_EXAMPLES))
    chosen = _choose_motions(len(motions), demonstrations, count, rng)
    parts = np.array_split(chosen, -(-count // _BLOCK))
    blocks = (draw_examples(motions, part, scene, joints, settings.perturbation, rng) for part in parts)
    first = next(blocks)
    encoding = _fit_encoding(scene, joints, first)
    novelty = Novelty.of(first.history[:, -1] * joints, first.positions, first.rotations, first.progress, scene.size)
    inputs, outputs = zip(_scaled(encoding, first), *(_scaled(encoding, block) for block in blocks), strict=True)
    pool = _Pool(torch.cat(inputs).to(device), torch.cat(outputs).to(device), torch.arange(count, device=device))

    network, meta = build(backbone, settings, encoding).to(device), MAMLSettings()

    def loss(done: float) -> Tensor:
        return network.loss(pool.draw(settings.batch_size), done)

    objective: Loss = loss
    if backbone == "maml":  # a step sees as many examples as the others' do
        meta = MAMLSettings(batch_size=max(settings.batch_size // (2 * meta.tasks_per_step), 2))
        objective = _meta_loss(network, pool, motions, chosen, meta)
    losses = optimise(network, objective, settings.steps, settings.learning_rate, settings.weight_decay)
    if backbone == "maml":
        losses += maml.adapt(network, pool.only(chosen < demonstrations), meta.inner_steps, meta.inner_learning_rate)
    return Trained(network.cpu().eval(), encoding, novelty, losses)
