"""Training one of `auto`'s candidates: a member for each fold, all in one batch.

A team has a seed of its own, so it comes out the same whatever is trained beside it, and can serve several fits.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from robofot.curves.trajectory import Array
from robofot.forecast.auto.ensembles import Ensemble
from robofot.forecast.material import Fold, Material
from robofot.forecast.settings import AutoSettings
from robofot.forecast.training.loop import optimise, seeded
from robofot.forecast.training.sampling import Mixture, WindowPool
from robofot.generate.transfers import Feed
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
