"""`Forecaster("auto")`: a blend whose weights come from leaving out target demonstrations.

Each fold trains its own members on curves generated from the demonstrations that it may see. Their errors
on the others set the weights. Then the members go on training with all demonstrations, as one ensemble.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from robofot.curves.batch import Batch
from robofot.curves.trajectory import Array
from robofot.forecast.baselines import RIDGE, apply_filter, fit_filter
from robofot.forecast.blending import LANDMARKS, Blend, blend_weights
from robofot.forecast.choice import Choice, Gain
from robofot.forecast.ensembles import Ensemble
from robofot.forecast.sampling import Mixture, WindowPool
from robofot.forecast.settings import AutoSettings
from robofot.forecast.training import optimise
from robofot.forecast.windows import Clock, Series, all_windows
from robofot.transport.augmentation import Augmenter, Recipe, variations_of
from robofot.transport.variation import SourceVariation

_RIDGES = (RIDGE, 1e-3, 1e-4, 1e-6, 1e-7)
_FOLD_SHARE = 0.5  # of the training steps, taken before the left-out demonstrations join
_MOST_WINDOWS = 5000  # of real ones, for scales and left-out errors
_GENERATED_SAMPLES = 60_000


@dataclass(frozen=True)
class Diet:
    """What one kind of network trains on."""

    real_share: float
    windows: int
    shift: float  # of the whole window, in the target's spreads
    stretch: float  # of its motion, as a log standard deviation
    effort: float  # its batch, as a share of `batch_size`


@dataclass(frozen=True, eq=False)
class Problem:
    target: Batch
    past: int
    future: int
    settings: AutoSettings
    device: torch.device
    # Looser than `augment`'s: curves that are a little too varied make a sturdier predictor.
    recipe: Recipe = field(default_factory=lambda: Recipe(rough=3.0))
    arm: Diet = Diet(0.1, 16_000, 0.8, 0.2, 1.0)
    joint: Diet = Diet(0.5, 5000, 0.0, 0.1, 0.3)

    def series(self, demos: np.ndarray) -> Series:
        return Clock().series(self.target.take(demos))

    def windows(self, demos: np.ndarray) -> Array:
        return all_windows(self.series(demos), self.past + self.future, _MOST_WINDOWS)


@dataclass(frozen=True, eq=False)
class _Material:
    real: WindowPool
    generated: WindowPool
    spread: Tensor  # (d, 1)

    @classmethod
    def of(
        cls, problem: Problem, demos: np.ndarray, source: SourceVariation | None, seed: int, share: float
    ) -> "_Material":
        span, device, real = problem.past + problem.future, problem.device, problem.series(demos)
        augmenter = Augmenter([source] if source else [], problem.target.take(demos), seed, problem.recipe)
        count = share * min(problem.settings.curves, max(_GENERATED_SAMPLES / problem.target.length, 40))
        made = [positions for positions, _ in augmenter.series(int(count)) if len(positions) >= span]
        spread = np.sqrt((augmenter.real.shape_spread**2).mean(axis=0))[:, None]
        pools = WindowPool(real, span, device), WindowPool(made or real, span, device)
        return cls(*pools, torch.as_tensor(spread, dtype=torch.float32, device=device))

    def examples(self, ensemble: Ensemble, member: int, diet: Diet) -> tuple[Tensor, Tensor, Tensor]:
        """A member's features, scales, and the corrections that it should give."""
        mixture = Mixture([(self.real, diet.real_share), (self.generated, 1 - diet.real_share)])
        windows = mixture.draw(diet.windows).transpose(1, 2).contiguous()
        last = windows[..., ensemble.past - 1 : ensemble.past]
        gain = torch.randn_like(last) + torch.randn_like(last[:, :1])
        offsets = (windows - last) * torch.exp(diet.stretch * 0.7 * gain)
        seen = offsets[..., : ensemble.past]
        features, scales = ensemble.prepare(member, seen + (last + diet.shift * self.spread * torch.randn_like(last)))
        return features, scales, offsets[..., ensemble.past :] - ensemble.filtered(member, seen)


def _train(problem: Problem, ensemble: Ensemble, materials: Sequence[_Material], diet: Diet, steps: int) -> list[float]:
    settings = problem.settings
    diet = replace(diet, windows=min(diet.windows, steps * settings.batch_size))
    examples = [material.examples(ensemble, member, diet) for member, material in enumerate(materials)]
    features, scales, wanted = map(torch.cat, zip(*examples, strict=True))
    del examples
    first = torch.arange(ensemble.members, device=problem.device)[:, None] * diet.windows
    shape = ensemble.members, max(int(diet.effort * settings.batch_size), 2)
    unit = ensemble.miss.square().mean(dim=(1, 2))[:, None, None]

    def loss_of_batch() -> Tensor:
        rows = (first + torch.randint(diet.windows, shape, device=problem.device)).flatten()
        batch = [values.index_select(0, rows).unflatten(0, shape) for values in (features, scales, wanted)]
        errors = (ensemble(batch[0], batch[1]) - batch[2]).square().mean(dim=3) / unit
        # Quadratic for usual errors and linear for large ones, which are mostly starts that nothing foretells.
        return 2 * (errors + 1).sqrt().mean() - 2

    clip = ensemble.members**-0.5
    return optimise(ensemble, loss_of_batch, steps, settings.learning_rate, settings.weight_decay, clip)


def _train_all(problem: Problem, blend: Blend, materials: list[_Material], share: float) -> list[float]:
    steps = max(round(share * problem.settings.steps), 1)
    _train(problem, blend.joint, materials[: blend.folds], problem.joint, steps)
    return _train(problem, blend.arm, materials, problem.arm, steps)


def _folds(labels: np.ndarray, most: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """The demonstrations that each fold trains on and leaves out."""
    groups = np.unique(labels, return_inverse=True)[1]
    count = min(most, groups.max() + 1)
    folds = [(np.flatnonzero(groups % count != fold), np.flatnonzero(groups % count == fold)) for fold in range(count)]
    return folds if count > 1 else []


def _best_ridge(splits: Sequence[tuple[Array, Array]], past: int) -> float:
    def error(ridge: float) -> float:
        misses = (apply_filter(fit_filter(seen, past, ridge), held[:, :past]) - held[:, past:] for seen, held in splits)
        return sum(float((miss**2).sum()) for miss in misses)

    return min(_RIDGES, key=error)


def _show(blend: Blend, windows: Array, past: int, ridge: float) -> None:
    """Give the blend the filter, the top speeds and the poses of these windows."""
    blend.filter[:] = torch.as_tensor(fit_filter(windows, past, ridge))
    top = np.abs(np.diff(windows, axis=1)).max(axis=(0, 1))
    blend.top_speed[:] = torch.as_tensor(np.maximum(top, 0.2 * top.max()) + 1e-9)
    blend.landmarks[:] = torch.as_tensor(windows[np.linspace(0, len(windows) - 1, LANDMARKS).astype(int), past - 1])


def _left_out_grams(blend: Blend, fold: int, held: Array, past: int) -> Array:
    """The mean products of the candidates' errors, (candidates, candidates)."""
    windows = torch.as_tensor(held.copy()).to(blend.filter)
    with torch.no_grad():
        truth = (windows[:, past:] - windows[:, past - 1 : past]).transpose(1, 2)
        errors = (blend.candidates(windows[:, :past], fold) - truth).cpu().double().numpy()
    return np.einsum("andf,bndf->ab", errors, errors) / errors[0].size


def _errors_with(grams: Array, arm: int) -> list[float]:
    """Each fold's error for a blend with one arm network only, weighted by the other folds."""
    chosen = grams[:, [0, 1, arm]][:, :, [0, 1, arm]]
    weights = [blend_weights(np.diag(chosen.sum(axis=0) - gram)) for gram in chosen]
    return [float(mix @ gram @ mix) for mix, gram in zip(weights, chosen, strict=True)]


def fit(
    problem: Problem, sources: Mapping[str, Batch], labels: np.ndarray, seed: int
) -> tuple[Blend, Choice, list[float]]:
    past, settings, everything = problem.past, problem.settings, np.arange(len(problem.target))
    used = {name: found[0] for name, source in sources.items() if (found := variations_of([source]))}
    # Without a source, a second draw of noise takes its place and its share of the work.
    mixtures = [None, *(used.values() or [None])]
    folds = _folds(labels, settings.folds)
    members = settings.folds  # with fewer folds than this, each is trained more than once
    seen = [folds[member % len(folds)][0] if folds else everything for member in range(members)]
    splits = [(problem.windows(kept), problem.windows(held)) for kept, held in folds]
    ridge = _best_ridge(splits, past)
    blend = Blend(members, len(mixtures), settings, len(problem.target.joints), past, problem.future)
    for member, demos in enumerate(seen):
        windows = problem.windows(demos)
        linear = fit_filter(windows, past, ridge)
        blend.joint.calibrate(member, windows, linear)
        for mixture in range(len(mixtures)):
            blend.arm.calibrate(mixture * members + member, windows, linear)
    blend.to(problem.device)
    seeds = iter(np.random.default_rng(seed).integers(2**31, size=len(mixtures) * (members + 1)).tolist())

    materials = [_Material.of(problem, demos, source, next(seeds), 0.5) for source in mixtures for demos in seen]
    losses = _train_all(problem, blend, materials, _FOLD_SHARE)
    measured = []
    for fold, (kept, held) in enumerate(splits):
        _show(blend, kept, past, ridge)
        measured.append(_left_out_grams(blend, fold, held, past))
    grams = np.array(measured)

    whole = [_Material.of(problem, everything, source, next(seeds), 3) for source in mixtures]
    losses += _train_all(problem, blend, [material for material in whole for _ in seen], 1 - _FOLD_SHARE)
    _show(blend, problem.windows(everything), past, ridge)
    left_out = np.diag(grams.mean(axis=0)) if folds else np.ones(2 + len(mixtures))
    weights = blend_weights(left_out)
    blend.weights[:] = torch.as_tensor(weights)

    names = ["linear filter", "joint network", "arm network without a source"]
    names += [f"arm network with {name}" for name in used] or ["second arm network without a source"]
    errors = dict(zip(names, left_out.tolist(), strict=True)) if folds else {}
    gains = {
        name: Gain.between(_errors_with(grams, 3 + index), _errors_with(grams, 2))
        for index, name in enumerate(used if folds else ())
    }
    return blend, Choice(dict(zip(names, weights.tolist(), strict=True)), errors, gains, len(folds)), losses
