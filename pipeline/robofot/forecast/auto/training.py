"""Training `auto`, a blend whose weights come from cross-validation.

Each candidate is an ensemble with a member for each fold. The members first train on their folds, and their
validation errors set the blend's weights. Then they all go on training with every demonstration.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from robofot._hashing import digest
from robofot.data.folds import Fold, Folds, Series
from robofot.data.trajectory import Array
from robofot.evaluate.significance import Gain, Trial
from robofot.forecast.auto.choice import Choice
from robofot.forecast.auto.model import STORED_POSES, ArmEnsemble, Blend, Ensemble, JointEnsemble, blend_weights
from robofot.forecast.baselines import RIDGE, all_windows, apply_filter, fit_filter
from robofot.forecast.networks import has_fast_bfloat16
from robofot.forecast.optimisation import Mixture, WindowPool, best_length, optimise, seeded
from robofot.forecast.settings import AutoSettings

_RIDGES = (RIDGE, 1e-3, 1e-4, 1e-6, 1e-7)  # that the linear filter is chosen from
_FOLD_SHARE = 0.5  # of the training steps, taken before the validation demonstrations join
_SLOWEST_JOINT = 0.2  # of the fastest joint's top speed: a still joint's noise must not count as too fast
_MAX_WINDOWS = 5000  # of the demonstrations
_CHUNK = 256  # windows of each member, whose features fit the processor's cache
_FILTER, _JOINT, _FIRST_ARM = range(3)  # the candidates' order


@dataclass(frozen=True)
class _Batches:
    """How one kind of ensemble's training windows are drawn and perturbed."""

    real_share: float
    windows: int  # that are prepared
    shift: float  # of a whole window, in the demonstrations' spreads
    stretch: float  # of its motion, as the standard deviation of a logarithm
    size: float  # as a share of `batch_size`


_ARM_BATCHES = _Batches(real_share=0.1, windows=16_000, shift=0.45, stretch=0.2, size=1.0)
# It is blind to position, and each window gives it an example for every joint.
_JOINT_BATCHES = _Batches(real_share=0.5, windows=5000, shift=0.0, stretch=0.1, size=0.3)


def _examples(ensemble: Ensemble, mixtures: Sequence[Mixture], spreads: Tensor, batches: _Batches, count: int) -> Any:
    """Features, output scales, and the corrections that the members should give: each (members, count, ...)."""
    past = ensemble.past
    windows = torch.stack([mixture.draw(count).transpose(1, 2) for mixture in mixtures])
    last = windows[..., past - 1 : past]
    log_gain = 0.7 * (torch.randn_like(last) + torch.randn_like(last[:, :, :1]))  # each joint's, and the arm's: √½ each
    offsets = (windows - last) * torch.exp(batches.stretch * log_gain)
    linear = ensemble.filtered(offsets[..., :past])
    shifted = offsets[..., :past] + (last + batches.shift * spreads * torch.randn_like(last))
    features, scales = ensemble.inputs(shifted, linear)
    return features, scales, offsets[..., past:] - linear


def _prepare_examples(
    ensemble: Ensemble, mixtures: Sequence[Mixture], spreads: Tensor, batches: _Batches, needed: int
) -> list[Tensor]:
    """The same for a whole training, which is quicker than for each batch: each (members · windows, ...)."""
    wanted = min(batches.windows, needed)
    count = min(_CHUNK, wanted)
    examples: list[Tensor] = []
    for start in range(0, wanted - count + 1, count):
        chunk = list(_examples(ensemble, mixtures, spreads, batches, count))
        if spreads.is_cpu and has_fast_bfloat16():  # the network would round its features anyway
            chunk[0] = chunk[0].bfloat16()
        examples = examples or [part.new_empty(len(part), wanted - wanted % count, *part.shape[2:]) for part in chunk]
        for whole, part in zip(examples, chunk, strict=True):
            whole[:, start : start + count] = part
    return [whole.flatten(0, 1) for whole in examples]


class _Candidate:
    """An ensemble in training. With a seed of its own, it comes out the same whatever is trained beside it."""

    def __init__(
        self, untrained: Ensemble, members: Sequence[Fold], final: Fold, generated: int | None, settings: AutoSettings
    ) -> None:
        """Member i starts on `members[i]`. `generated` is the index of the generated set that it learns from."""
        self._untrained, self._members, self._final = untrained, members, final
        self._generated, self._settings = generated, settings
        self._batches = _ARM_BATCHES if isinstance(untrained, ArmEnsemble) else _JOINT_BATCHES
        self._seed = int(torch.randint(2**31, ()))
        self._trained: dict[tuple[int, bool], tuple[Ensemble, list[float]]] = {}

    def after(self, steps: int, final: bool) -> tuple[Ensemble, list[float]]:
        """The ensemble and its loss curve after the folds' part of so many steps, or with `final` after them all."""
        if (steps, final) not in self._trained:
            start, losses = self.after(steps, final=False) if final else (self._untrained, [])
            folds = [self._final] * len(self._members) if final else self._members
            share = 1 - _FOLD_SHARE if final else _FOLD_SHARE
            with seeded(self._seed + final):
                ensemble = copy.deepcopy(start)
                losses = losses + self._train(ensemble, folds, max(round(share * steps), 1))
            self._trained[steps, final] = ensemble, losses
        return self._trained[steps, final]

    def _mixture(self, fold: Fold) -> Mixture:
        window, device = self._untrained.past + self._untrained.future, self._untrained.filter.device
        generated = () if self._generated is None else fold.generated[self._generated]
        real, others = (WindowPool(series, window, device) for series in (fold.training, generated or fold.training))
        return Mixture([(real, self._batches.real_share), (others, 1 - self._batches.real_share)])

    def _train(self, ensemble: Ensemble, folds: Sequence[Fold], steps: int) -> list[float]:
        settings, batches, members = self._settings, self._batches, ensemble.members
        device = ensemble.filter.device
        by_fold = {fold: self._mixture(fold) for fold in dict.fromkeys(folds)}
        mixtures = [by_fold[fold] for fold in folds]
        spreads = torch.as_tensor(np.array([fold.spread for fold in folds])).to(ensemble.filter)[:, None, :, None]

        examples = _prepare_examples(ensemble, mixtures, spreads, batches, steps * settings.batch_size)
        prepared = len(examples[0]) // members

        size = max(int(batches.size * settings.batch_size), 2)
        first_rows = torch.arange(members, device=device)[:, None] * prepared
        unit = ensemble.residual.square().mean(dim=(1, 2))[:, None, None] * ensemble.future

        def loss(done: float) -> Tensor:
            rows = (first_rows + torch.randint(prepared, (members, size), device=device)).flatten()
            features, scales, truth = (part.index_select(0, rows).unflatten(0, (members, size)) for part in examples)
            errors = (
                torch.nn.functional.mse_loss(
                    ensemble(features, scales, mixed_precision=True), truth, reduction="none"
                ).sum(dim=3)
                / unit
            )
            # Pseudo-Huber: large errors are mostly starts of motion, which nothing in the window foretells.
            return 2 * (errors + 1).sqrt().mean() - 2

        return optimise(ensemble, loss, steps, settings.learning_rate, settings.weight_decay, members**-0.5)


def _arm_networks(folds: Folds) -> dict[str, int | None]:
    """Each arm network's name and generated set. There are at least two, so that every transfer gets the same work."""
    sets: list[tuple[str, int | None]] = [
        ("arm network without a source" if origin is None else f"arm network with {origin}", index)
        for index, origin in enumerate(folds.origins)
    ] or [("arm network", None)]
    if len(dict(sets)) > 1:
        return dict(sets)
    (name, first), (_, last) = sets[0], sets[-1]
    return {name: first, f"second {name}": last}


def _fold_digest(fold: Fold, generated: int | None) -> str:
    series = [*fold.training, *(() if generated is None else fold.generated[generated])]
    return digest(np.concatenate(series), [len(values) for values in series], len(fold.training))


def _best_ridge(splits: Sequence[tuple[Array, Array]], past: int) -> float:
    def validation_error(ridge: float) -> float:
        total = 0.0
        for training, validation in splits:
            predicted = apply_filter(fit_filter(training, past, ridge), validation[:, :past])
            total += float(((predicted - validation[:, past:]) ** 2).sum())
        return total

    return min(_RIDGES, key=validation_error)


def _fit_fallbacks(blend: Blend, windows: Array, past: int, ridge: float) -> None:
    """Give the blend these windows' linear filter, and their top speeds and poses, beyond which it falls back."""
    blend.filter[:] = torch.as_tensor(fit_filter(windows, past, ridge))
    top_speed = np.abs(np.diff(windows, axis=1)).max(axis=(0, 1))
    blend.top_speed[:] = torch.as_tensor(np.maximum(top_speed, _SLOWEST_JOINT * top_speed.max()) + 1e-9)
    blend.poses[:] = torch.as_tensor(windows[np.linspace(0, len(windows) - 1, STORED_POSES).astype(int), past - 1])


@torch.no_grad()
def _error_products(blend: Blend, member: int, validation: Array, past: int) -> Array:
    """The mean products of the candidates' errors on one fold's windows: (candidates, candidates)."""
    windows = torch.as_tensor(validation.copy()).to(blend.filter)
    truth = (windows[:, past:] - windows[:, past - 1 : past]).transpose(1, 2)
    errors = (blend.candidates(windows[:, :past], member) - truth).cpu().double().numpy()
    return np.einsum("andf,bndf->ab", errors, errors) / errors[0].size


def _errors_with_only(products: Array, arm: int) -> list[float]:
    """Each fold's error for a blend with one arm network, whose weights come from the other folds."""
    kept = [_FILTER, _JOINT, arm]
    chosen, errors = products[:, kept][:, :, kept], []
    for own in chosen:
        weights = blend_weights(np.diag(chosen.sum(axis=0) - own))
        errors.append(float(weights @ own @ weights))
    return errors


def _source_gains(folds: Folds, products: Array) -> dict[str, Gain]:
    """Of each source's arm network over the one without a source."""
    if folds.transfer != "augment" or not folds.validation:
        return {}
    everything, control = set(range(len(folds.final.training))), _errors_with_only(products, _FIRST_ARM)
    gains = {}
    for index, origin in enumerate(folds.origins):
        if origin is not None:
            errors = zip(folds.validation, _errors_with_only(products, _FIRST_ARM + index), control, strict=True)
            gains[origin] = Gain.of(
                [Trial(everything - set(fold.held_out), {fold: ours}, {fold: other}) for fold, ours, other in errors]
            )
    return gains


def train_auto(
    settings: AutoSettings,
    folds: Folds,
    past: int,
    future: int,
    seed: int,
    device: torch.device,
    trained_before: dict[Any, Any] | None = None,
) -> tuple[Blend, Choice, list[float], int]:
    """The blend, how it was chosen, its loss curve and its number of steps.

    Calls that share the dict `trained_before` train the candidates that they have in common once.
    """

    def windows_of(series: Series) -> Array:
        return all_windows(series, past + future, _MAX_WINDOWS)

    known = {} if trained_before is None else trained_before
    splits = [(windows_of(fold.training), windows_of(fold.validation)) for fold in folds.validation]
    ridge, networks = _best_ridge(splits, past), _arm_networks(folds)
    available = folds.validation or (folds.final,)
    members = [available[member % len(available)] for member in range(settings.folds)]
    sizes = folds.final.training[0].shape[1], past, future

    def candidate(ensemble: Ensemble, generated: int | None) -> _Candidate:
        for member, fold in enumerate(members):
            windows = windows_of(fold.training)
            ensemble.fit_scales(member, windows, fit_filter(windows, past, ridge))
        return _Candidate(ensemble.to(device), members, folds.final, generated, settings)

    candidates: list[_Candidate] = []
    for position, generated in enumerate(networks.values()):
        data = [_fold_digest(fold, generated) for fold in (*available, folds.final)]
        key = digest(data, position, seed, sizes, settings.model_dump())
        if key not in known:
            with seeded(int(np.random.default_rng((seed, position)).integers(2**31))):
                known[key] = []
                if position == 0:  # the joint network learns from the first set too
                    known[key].append(candidate(JointEnsemble(len(members), *sizes, settings.hidden // 2), generated))
                known[key].append(candidate(ArmEnsemble(len(members), *sizes, settings.hidden), generated))
        candidates += known[key]

    blend = Blend(len(members), len(networks), settings, *sizes).to(device)

    def assemble(steps: int, final: bool) -> list[float]:
        """Load the candidates into the blend, and return the arm networks' mean loss curve."""
        (joint, _), *arms = [each.after(steps, final) for each in candidates]
        blend.load_members(joint, [ensemble for ensemble, _ in arms])
        return np.mean([losses for _, losses in arms], axis=0).tolist()

    def validate(steps: int) -> tuple[float, Array]:
        assemble(steps, final=False)
        products = []
        for member, (training, validation) in enumerate(splits):
            _fit_fallbacks(blend, training, past, ridge)
            products.append(_error_products(blend, member, validation, past))
        return sum(np.trace(each[_FIRST_ARM:, _FIRST_ARM:]) for each in products), np.array(products)

    if settings.stop_early and folds.overfits and folds.validation:
        steps, products = best_length(validate, settings.steps)
    else:
        steps, products = settings.steps, validate(settings.steps)[1]
    losses = assemble(steps, final=True)
    _fit_fallbacks(blend, windows_of(folds.final.training), past, ridge)

    names = ["linear filter", "joint network", *networks]
    errors = dict(zip(names, np.diag(products.mean(axis=0)).tolist(), strict=True)) if splits else {}
    weights = blend_weights(np.array([errors.get(name, 1.0) for name in names]))
    blend.weights[:] = torch.as_tensor(weights)
    choice = Choice(
        dict(zip(names, weights.tolist(), strict=True)), errors, _source_gains(folds, products), len(splits)
    )
    return blend, choice, losses, steps
