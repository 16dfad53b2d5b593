"""`Forecaster("auto")`: a blend whose weights come from leaving out target demonstrations.

Each fold trains its own members on curves generated from the demonstrations that it may see. Their errors
on the others set the weights. Then the members go on training with all demonstrations, as one ensemble.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch

from robofot.curves.trajectory import Array
from robofot.forecast.auto.blending import LANDMARKS, Blend, blend_weights
from robofot.forecast.auto.choice import Choice
from robofot.forecast.auto.ensembles import ArmEnsemble, Ensemble, JointEnsemble
from robofot.forecast.auto.teams import ARM, JOINT, Lessons, Team, seed_from
from robofot.forecast.gains import Gain, Trial
from robofot.forecast.material import Fold, Material
from robofot.forecast.models.baselines import RIDGE, apply_filter, fit_filter
from robofot.forecast.settings import AutoSettings
from robofot.forecast.training.left_out import best_length
from robofot.forecast.training.loop import seeded
from robofot.generate.transfers import Feed, Supply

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
