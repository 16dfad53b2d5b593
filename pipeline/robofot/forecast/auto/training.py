"""Training one of `auto`'s candidates: a member for each fold, all in one batch.

A team has a seed of its own, so it comes out the same whatever is trained beside it, and can serve several fits.

`Forecaster("auto")`: a blend whose weights come from leaving out target demonstrations.

Each fold trains its own members on curves generated from the demonstrations that it may see. Their errors
on the others set the weights. Then the members go on training with all demonstrations, as one ensemble.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from robofot.data.trajectory import Array
from robofot.evaluate.significance import Gain, Trial
from robofot.forecast.auto.choice import Choice
from robofot.forecast.auto.model import LANDMARKS, ArmEnsemble, Blend, Ensemble, JointEnsemble, blend_weights
from robofot.forecast.baselines import RIDGE, apply_filter, fit_filter
from robofot.forecast.material import Fold, Material
from robofot.forecast.optimisation import Mixture, WindowPool, optimise, seeded
from robofot.forecast.settings import AutoSettings
from robofot.forecast.validation import best_length
from robofot.generate.folds import Feed, Supply
from robofot.generate.variation import Variation

_FOLD_SHARE = 0.5  # of the training steps, taken before the left-out demonstrations join
_GENERATED_SAMPLES = 60_000
_AT_ONCE = 256  # windows of each member, whose features fit the processor's cache
Trained = tuple[Ensemble, list[float]]  # with its loss curve


@dataclass(frozen=True)
class Sampling:
    """How one kind of network's training windows are drawn."""

    real_share: float
    windows: int
    shift: float  # of the whole window, in the target's spreads
    stretch: float  # of its motion, as a log standard deviation
    effort: float  # its batch, as a share of `batch_size`


ARM = Sampling(0.1, 16_000, 0.45, 0.2, 1.0)
JOINT = Sampling(0.5, 5000, 0.0, 0.1, 0.3)


def seed_from(*numbers: int) -> int:
    return int(np.random.default_rng(numbers).integers(2**31))


@dataclass(frozen=True, eq=False)
class _Pools:
    """One member's windows."""

    real: WindowPool
    handed: WindowPool
    spread: Tensor  # (d, 1)

    def draw(self, sampling: Sampling, count: int) -> Tensor:
        """(count, d, span)."""
        mixture = Mixture([(self.real, sampling.real_share), (self.handed, 1 - sampling.real_share)])
        return mixture.draw(count).transpose(1, 2)


@dataclass(frozen=True, eq=False)
class Lessons:
    """A feed's windows for each member: first without the demonstrations that it leaves out, and then with all."""

    material: Material
    feed: Feed | None
    left_outs: Sequence[Fold]
    curves: int
    seed: int
    device: torch.device

    def _pools(self, place: int, left_out: Fold, share: float) -> _Pools:
        material = self.material.reseeded(seed_from(self.seed, place))
        length = float(np.median([len(series) for series in material.own()]))
        count = min(self.curves, max(_GENERATED_SAMPLES / length, 40))
        real, span = material.own(left_out), material.span
        made = material.handed(self.feed, left_out, int(share * count), loose=True) if self.feed else []
        pools = (WindowPool(it, span, self.device) for it in (real, [x for x in made if len(x) >= span] or real))
        spread = material.shared(("spread", left_out), lambda: _spread(material, left_out))
        return _Pools(next(pools), next(pools), torch.as_tensor(spread, dtype=torch.float32, device=self.device))

    @cached_property
    def apart(self) -> list[_Pools]:
        return [self._pools(member, left_out, 0.5) for member, left_out in enumerate(self.left_outs)]

    @cached_property
    def whole(self) -> list[_Pools]:
        return [self._pools(len(self.left_outs), (), 3)] * len(self.left_outs)


def _spread(material: Material, left_out: Fold) -> Array:
    seen = material.target.take(np.delete(np.arange(len(material.target)), left_out))
    variation = Variation.of(material.clock.following(material.target).resampled(seen.thinned(500)))
    return np.sqrt((variation.shape_spread**2).mean(axis=0))[:, None]


def _examples(ensemble: Ensemble, pools: Sequence[_Pools], sampling: Sampling, count: int) -> tuple[Tensor, ...]:
    """Features, scales, and the corrections that the members should give: each (members, count, ...)."""
    windows, past = torch.stack([own.draw(sampling, count) for own in pools]), ensemble.past
    last, spreads = windows[..., past - 1 : past], torch.stack([own.spread for own in pools])[:, None]
    gain = torch.randn_like(last) + torch.randn_like(last[:, :, :1])
    offsets = (windows - last) * torch.exp(sampling.stretch * 0.7 * gain)
    seen, linear = offsets[..., :past], ensemble.filtered(offsets[..., :past])
    features, scales = ensemble.inputs(seen + (last + sampling.shift * spreads * torch.randn_like(last)), linear)
    return features, scales, offsets[..., past:] - linear


def _train(
    settings: AutoSettings, ensemble: Ensemble, pools: Sequence[_Pools], sampling: Sampling, steps: int
) -> list[float]:
    size, members, device = max(int(sampling.effort * settings.batch_size), 2), ensemble.members, ensemble.filter.device
    sampling = replace(sampling, windows=min(sampling.windows, steps * settings.batch_size))
    count = min(_AT_ONCE, sampling.windows)
    parts = [_examples(ensemble, pools, sampling, count) for _ in range(sampling.windows // count)]
    examples, total = [torch.cat(part, dim=1).flatten(0, 1) for part in zip(*parts, strict=True)], count * len(parts)
    del parts
    first = torch.arange(members, device=device)[:, None] * total
    unit = ensemble.miss.square().mean(dim=(1, 2))[:, None, None] * ensemble.future

    def loss_of_batch(done: float) -> Tensor:
        rows = (first + torch.randint(total, (members, size), device=device)).flatten()
        features, scales, wanted = (values.index_select(0, rows).unflatten(0, (members, size)) for values in examples)
        errors = torch.nn.functional.mse_loss(ensemble(features, scales), wanted, reduction="none").sum(dim=3) / unit
        # Quadratic for usual errors and linear for large ones, which are mostly starts that nothing foretells.
        return 2 * (errors + 1).sqrt().mean() - 2

    return optimise(ensemble, loss_of_batch, steps, settings.learning_rate, settings.weight_decay, members**-0.5)


class Team:
    def __init__(self, untrained: Ensemble, sampling: Sampling, lessons: Lessons, settings: AutoSettings) -> None:
        self.untrained, self.sampling, self.lessons, self.settings = untrained, sampling, lessons, settings
        self._seed, self._known = int(torch.randint(2**31, ())), dict[tuple[int, bool], Trained]()

    def after(self, steps: int, whole: bool) -> Trained:
        """After the folds' part of so many steps, or after the `whole` of them."""
        if (steps, whole) not in self._known:
            start, losses = self.after(steps, False) if whole else (self.untrained, [])
            pools, share = (self.lessons.whole, 1 - _FOLD_SHARE) if whole else (self.lessons.apart, _FOLD_SHARE)
            with seeded(self._seed + whole):
                ensemble = copy.deepcopy(start)
                losses = losses + _train(self.settings, ensemble, pools, self.sampling, max(round(share * steps), 1))
            self._known[steps, whole] = ensemble, losses
        return self._known[steps, whole]


_RIDGES = (RIDGE, 1e-3, 1e-4, 1e-6, 1e-7)


def _arm_networks(supply: Supply) -> dict[str, Feed | None]:
    """Each arm network's name and feed. There are at least two, so that every transfer gets the same work."""
    networks: dict[str, Feed | None] = {f"arm network with {name}": feed for name, feed in supply.feeds.items()}
    if supply.control:
        networks = {"arm network without a source": supply.control, **networks}
    elif supply.transfer == "noise":
        networks = {"arm network without a source": supply.feeds["noise"]}
    networks = networks or {"arm network": None}
    return networks | ({f"second {name}": feed for name, feed in networks.items()} if len(networks) < 2 else {})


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


def _source_gain(material: Material, folds: Sequence[Fold], grams: Array, arm: int) -> Gain:
    everything = set(range(len(material.target)))
    errors = zip(folds, _errors_with(grams, arm), _errors_with(grams, 2), strict=True)
    return Gain.of([Trial(everything - set(fold), {fold: ours}, {fold: control}) for fold, ours, control in errors])


def _teams(
    material: Material, settings: AutoSettings, device: torch.device, ridge: float, place: int, feed: Feed | None
) -> list[Team]:
    """The arm network for the feed in this `place`. The first feed teaches the joint network too, which leads."""
    folds, members = material.folds(settings.folds), settings.folds  # with fewer folds, each is trained more than once
    left_outs = [folds[member % len(folds)] if folds else () for member in range(members)]
    lessons = Lessons(material, feed, left_outs, settings.curves, seed_from(material.seed, place), device)
    sizes = members, len(material.target.joints), material.past, material.future

    def team(ensemble: Ensemble) -> Team:
        for member, windows in enumerate(map(material.own_windows, left_outs)):
            ensemble.calibrate(member, windows, fit_filter(windows, material.past, ridge))
        return Team(ensemble.to(device), ARM if isinstance(ensemble, ArmEnsemble) else JOINT, lessons, settings)

    with seeded(lessons.seed):
        joint = [] if place else [team(JointEnsemble(*sizes, settings.hidden // 2))]
        return [*joint, team(ArmEnsemble(*sizes, settings.hidden))]


def fit(material: Material, settings: AutoSettings, device: torch.device) -> tuple[Blend, Choice, list[float], int]:
    """The blend, how it was chosen, its loss curve and the steps that it took."""
    past, networks, folds = material.past, _arm_networks(material.supply), material.folds(settings.folds)
    splits = [(material.own_windows(fold), material.left_out_windows(fold)) for fold in folds]
    ridge, teams = _best_ridge(splits, past), []
    for place, feed in enumerate(networks.values()):
        make = partial(_teams, material, settings, device, ridge, place, feed)
        sourceless = place == 0 and material.supply.transfer in ("noise", "augment")
        teams += (
            material.shared(("no source", material.seed, settings.model_dump_json()), make) if sourceless else make()
        )
    blend = Blend(settings.folds, len(networks), settings, len(material.target.joints), past, material.future).to(
        device
    )

    def assemble(steps: int, whole: bool) -> list[float]:
        (joint, *arms), (_, *losses) = zip(*(team.after(steps, whole) for team in teams), strict=True)
        blend.take(joint, arms)
        return np.mean(losses, axis=0).tolist()

    def rehearse(steps: int) -> tuple[float, Array]:
        assemble(steps, whole=False)
        measured = []
        for fold, (kept, held) in enumerate(splits):
            _show(blend, kept, past, ridge)
            measured.append(_left_out_grams(blend, fold, held, past))
        return sum(np.trace(gram[2:, 2:]) for gram in measured), np.array(measured)

    steps, grams = best_length(rehearse, settings.steps, settings.stop_early and material.repetitive and bool(folds))
    losses = assemble(steps, whole=True)
    _show(blend, material.own_windows(), past, ridge)
    left_out_errors = np.diag(grams.mean(axis=0)) if folds else np.ones(2 + len(networks))
    weights = blend_weights(left_out_errors)
    blend.weights[:] = torch.as_tensor(weights)

    names = ["linear filter", "joint network", *networks]
    errors = dict(zip(names, left_out_errors.tolist(), strict=True)) if folds else {}
    sources = material.supply.feeds if folds and material.supply.control else ()
    gains = {name: _source_gain(material, folds, grams, 3 + index) for index, name in enumerate(sources)}
    return blend, Choice(dict(zip(names, weights.tolist(), strict=True)), errors, gains, len(folds)), losses, steps
