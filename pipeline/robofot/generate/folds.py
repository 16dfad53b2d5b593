"""Making a predictor's folds from the source, the demonstrations and the map's settings.

A validation error means something only if nothing that was trained on depends on the validation demonstrations. So
each fold fits the map and augments anew, from its training demonstrations alone.
"""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist

from robofot._memo import remembering
from robofot.data.batch import Batch, Resampler, as_batch
from robofot.data.folds import RAW_TRANSFERS, SOURCELESS_TRANSFERS, Fold, Folds, FoldSettings, Series
from robofot.data.grippers import arm_columns
from robofot.data.trajectory import Array
from robofot.errors import DataError, RobofotWarning, SettingError, notify
from robofot.generate.augmentation import MappedSource, derived_seed, sample_mixture
from robofot.generate.sources import Source, irrelevant_notice, relevant_sample, with_variation
from robofot.generate.variation import FOR_AUTO, FOR_NETWORKS, Variation

# Mapping is the slow part. Each fold maps other trajectories, so together they still see many.
_MAX_MAPPED = 200
_MAX_MAPPED_FOR_VALIDATION = 60

# `auto` trains a network on each fold, and then all of them on the final set, which is therefore larger.
_AUTO_VALIDATION_SHARE, _AUTO_FINAL_SHARE = 0.5, 3
_AUTO_MAX_SAMPLES, _AUTO_MIN_COUNT = 60_000, 40  # long recordings give many windows, so fewer are made


def long_enough(series: Series, window: int, role: str, notice: bool = True) -> list[int]:
    """The indices of the series that hold a window."""
    kept = [index for index, values in enumerate(series) if len(values) >= window]
    if not kept:
        raise DataError(
            f"No {role} trajectory has the {window} samples that one window needs (the longest has "
            f"{max(map(len, series))}). Lower past or future, or raise rate or length."
        )
    if notice and len(kept) < len(series):
        notify(f"{len(series) - len(kept)} {role} trajectories are shorter than one window, and were not used.")
    return kept


def _held_out_parts(groups: Sequence[Hashable], settings: FoldSettings) -> list[tuple[int, ...]]:
    """Each group lies in one part. With only one group, nothing can be held out."""
    numbers = np.unique(np.asarray(groups), return_inverse=True)[1]
    count = min(settings.parts, numbers.max() + 1)
    if count < 2:
        return []
    return [tuple(np.flatnonzero(numbers % count == part).tolist()) for part in range(min(count, settings.validated))]


@dataclass(frozen=True, eq=False)
class _Generator:
    """Makes the generated sets of one fold."""

    demonstrations: Batch
    held_out: tuple[int, ...]
    number: int  # of the fold; the final one comes last
    resampler: Resampler
    settings: FoldSettings

    @property
    def training(self) -> Batch:
        return self.demonstrations.take(np.delete(np.arange(len(self.demonstrations)), self.held_out))

    def _in_target_joints(self, trajectories: Batch, role: str) -> Batch:
        """The arm's columns, in the target's order. An array may have the target's grippers among its columns."""
        joints = self.demonstrations.joints
        if not trajectories.timed and len(trajectories.joints) == len(joints):
            return trajectories.columns(arm_columns(joints))
        return trajectories.arm.with_joints(self.demonstrations.arm.joints, role)

    def raw(self, source: Source) -> Series:
        have, want = source.trajectories.arm.joints, self.demonstrations.arm.joints
        if len(have) != len(want):
            raise DataError(
                f"The source has {len(have)} joints and the target {len(want)}, so the raw source cannot be "
                "trained on. Use transfer='fot', or choose as many joints on each side."
            )
        arm = source.trajectories.arm
        return self.resampler.series(arm.with_joints(want, "source") if set(have) == set(want) else arm)

    def _mapped_by_user(self, source: Source) -> Series:
        """These cannot be mapped again, so those nearest a validation demonstration are held out with it."""
        mapped = self._in_target_joints(source.trajectories, "pushed set")
        if self.held_out:
            outlines = [side.grid(30).reshape(len(side), -1) for side in (mapped, self.demonstrations.arm)]
            kept = np.flatnonzero(~np.isin(cdist(*outlines).argmin(axis=1), self.held_out))
            mapped = mapped.take(kept) if len(kept) else self.training.arm
        return self.resampler.series(mapped)

    def mapped(self, source: Source) -> Series:
        if source.map is None:
            return self._mapped_by_user(source)
        mapped = source.mapped
        if self.held_out or mapped is None:
            whole, fitted = source.timed_like(self.demonstrations), source.fitted(self.training, self.held_out)
            rows = np.arange(len(whole))
            if self.held_out:
                rows = np.sort(np.random.default_rng(self.held_out).permutation(rows)[:_MAX_MAPPED_FOR_VALIDATION])
            chosen, irrelevant = relevant_sample(fitted, whole, rows, len(rows))
            if irrelevant:
                notify(irrelevant_notice(irrelevant, "the source"))
            mapped = as_batch(fitted.transform(chosen), "mapped set")
        return self.resampler.series(self._in_target_joints(mapped, "mapped set"))

    def _count(self) -> int:
        if not self.settings.for_auto:
            return self.settings.count
        length = np.median([len(series) for series in self.resampler.series(self.demonstrations)])
        count = min(self.settings.count, max(_AUTO_MAX_SAMPLES / length, _AUTO_MIN_COUNT))
        return int(count * (_AUTO_VALIDATION_SHARE if self.held_out else _AUTO_FINAL_SHARE))

    def augmented(self, source: Source | None, position: int) -> Series:
        """The set in this `position` has one seed with a source and without, so the two differ in nothing else."""
        count, seed, strength = self._count(), self.settings.seed, FOR_NETWORKS
        if self.settings.for_auto:
            seed, strength = derived_seed(derived_seed(seed, position), self.number), FOR_AUTO
        training, mapped = self.training, []
        if source:
            fitted = source.fitted(training, self.held_out)
            most = _MAX_MAPPED_FOR_VALIDATION if self.held_out else _MAX_MAPPED
            found = MappedSource.of(source, fitted, training, min(count, most), seed)
            if found.irrelevant:
                notify(irrelevant_notice(found.irrelevant, "the source"))
            mapped = [replace(found, reachable=found.reachable and self.resampler.resampled(found.reachable.arm))]
        samples, _ = sample_mixture(mapped, self.resampler.resampled(training.arm), count, seed, strength)
        return [sample.positions for sample in samples]

    def spread(self) -> Array:
        variation = Variation.of(self.resampler.resampled(self.training.arm.thinned(500)))
        return np.sqrt((variation.shape_spread**2).mean(axis=0))


def _applied(
    transfer: str, sources: Mapping[str, Source], settings: FoldSettings
) -> tuple[str, list[tuple[str | None, Source | None]]]:
    """The transfer that these sources allow, and the name and the source of each set to generate."""
    if transfer in SOURCELESS_TRANSFERS:
        sources = {}
    elif transfer == "augment":
        sources = with_variation(sources)
    if transfer in ("noise", "augment"):
        sets: list[tuple[str | None, Source | None]] = list(sources.items()) or [(None, None)]
        control = [(None, None)] if settings.for_auto else []
        return "augment" if sources else "noise", [*control, *sets]
    return transfer if sources else "target", list(sources.items())


@remembering()
def make_folds(
    demonstrations: Batch | None,
    sources: Mapping[str, Source],
    transfer: str,
    settings: FoldSettings,
    groups: Sequence[Hashable] | None = None,
) -> Folds:
    """Each fold's training, generated and validation trajectories.

    Demonstrations with equal `groups` are held out together. With no demonstrations, the transfer must be "source".
    """
    target = next(iter(sources.values())).trajectories if demonstrations is None else demonstrations
    if groups is not None and len(groups) != len(target):
        raise SettingError(f"groups has {len(groups)} labels for {len(target)} target demonstrations.")
    step_seconds = settings.resampler.step_seconds(target)
    series = settings.resampler.series(target.arm)
    usable = long_enough(series, settings.window, "source" if demonstrations is None else "target")
    target, series = target.take(usable), [series[index] for index in usable]
    resampler = settings.resampler.matching(target)
    transfer, sets = _applied(transfer, sources, settings)

    def generated(generator: _Generator, position: int, source: Source | None) -> Series:
        if source and transfer in RAW_TRANSFERS:
            role, made = "source", generator.raw(source)
        elif source and transfer == "fot":
            role, made = "mapped", generator.mapped(source)
        else:
            role, made = "augmented", generator.augmented(source, position)
        if settings.for_auto:  # which can do with the demonstrations alone
            return [values for values in made if len(values) >= settings.window]
        return [made[index] for index in long_enough(made, settings.window, role)]

    def fold(number: int, held_out: tuple[int, ...]) -> Fold:
        generator = _Generator(target, held_out, number, resampler, settings)
        training = [values for index, values in enumerate(series) if index not in held_out]
        return Fold(
            held_out=held_out,
            training=[] if demonstrations is None else training,
            validation=[series[index] for index in held_out],
            generated=tuple(generated(generator, position, source) for position, (_, source) in enumerate(sets)),
            spread=generator.spread() if settings.for_auto else None,
        )

    final = fold(settings.parts, ())
    labels = usable if groups is None else [list(groups)[index] for index in usable]
    parts = [] if demonstrations is None else _held_out_parts(labels, settings)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RobofotWarning)  # the final fold has given the same notices
        validation = tuple(fold(number, part) for number, part in enumerate(parts))
    return Folds(transfer, target.joints, step_seconds, tuple(name for name, _ in sets), final, validation)
