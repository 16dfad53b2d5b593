"""Cross-validation folds as plain data: all that a predictor is given to learn from."""

from collections.abc import Sequence
from dataclasses import dataclass

from robofot.data.batch import Resampler
from robofot.data.trajectory import Array

Series = Sequence[Array]  # evenly sampled arm trajectories, each (T, d) in radians

TRANSFERS = ("source", "target", "pooled", "fot", "noise", "augment")
RAW_TRANSFERS = ("source", "pooled")  # these train on the source as it was recorded
SOURCELESS_TRANSFERS = ("target", "noise")
GENERATING_TRANSFERS = ("fot", "noise", "augment")  # these map or augment, anew for each fold
OVERFITTING_TRANSFERS = ("target", "pooled", "fot")  # these show the same few demonstrations over and over


@dataclass(frozen=True)
class FoldSettings:
    """The folds that a predictor needs."""

    resampler: Resampler
    window: int  # samples; a shorter demonstration is of no use
    seed: int
    parts: int = 0  # that the demonstrations are divided into
    validated: int = 0  # how many of those parts get a fold
    count: int = 300  # augmented trajectories in a set
    for_auto: bool = False  # whether to add a set without a source, and to vary the trajectories more


@dataclass(frozen=True, eq=False)
class Fold:
    """Nothing in `generated` depends on the demonstrations in `validation`."""

    held_out: tuple[int, ...]  # the indices of the validation demonstrations
    training: Series
    validation: Series
    generated: tuple[Series, ...]  # a set for each of `Folds.origins`
    spread: Array | None = None  # (d,): how far the training demonstrations lie from their mean; only for `auto`


@dataclass(frozen=True, eq=False)
class Folds:
    """`final` trains on every demonstration, and each of `validation` holds some out."""

    transfer: str  # the one that was really applied: "augment" with no usable source is "noise"
    joints: tuple[str, ...]  # the target's, grippers included, although the series hold the arm alone
    step_seconds: float | None
    origins: tuple[str | None, ...]  # the source behind each generated set, or None for augmentation without one
    final: Fold
    validation: tuple[Fold, ...] = ()
    mapped_only: bool = False  # whether to train without the demonstrations, as the paper does

    @property
    def overfits(self) -> bool:
        """Whether training should stop early."""
        return self.transfer in OVERFITTING_TRANSFERS and not self.mapped_only
