"""Each predictor's settings. The cards in models/ and `Forecaster`'s keywords are both checked by these."""

from typing import Any, Literal

from pydantic import Field

from robofot._schema import Settings
from robofot.data.batch import Resampler
from robofot.data.folds import OVERFITTING_TRANSFERS, RAW_TRANSFERS, TRANSFERS, FoldSettings

BASELINES = ("hold-last", "constant-velocity", "linear")
ADAPTING = ("maml", "tl")  # these learn from the source first, and from the target after
PROCESSES = ("anp", "ranp")  # these give a standard deviation with each forecast
BACKBONES = ("mlp", "lstm", "anp", "maml")  # of a policy
_VALIDATION_RUNS = 3  # for early stopping; each costs up to twice the training itself


class NoSettings(Settings):
    pass


class TrainingSettings(Settings):
    steps: int = Field(default=300, ge=1)
    batch_size: int = Field(default=128, ge=2)
    learning_rate: float = Field(default=0.01, gt=0)
    weight_decay: float = Field(default=0.05, ge=0)
    hidden: int = Field(default=64, ge=4, le=8192)
    device: str = "auto"
    stop_early: bool = True


class NetworkSettings(TrainingSettings):
    output: Literal["offsets", "absolute"] = "offsets"


class LSTMSettings(NetworkSettings):
    layers: int = Field(default=1, ge=1, le=16)


class ProcessSettings(NetworkSettings):
    batch_size: int = Field(default=64, ge=2)
    steps: int = Field(default=400, ge=1)
    latent: int = Field(default=8, ge=1)
    heads: int = Field(default=4, ge=1)


class TLSettings(LSTMSettings):
    adapt_steps: int = Field(default=60, ge=0)
    adapt_learning_rate: float = Field(default=0.004, gt=0)
    pushed_adapt_steps: int = Field(default=30, ge=0)
    pushed_adapt_learning_rate: float = Field(default=0.0003, gt=0)


class MAMLSettings(LSTMSettings):
    backbone: Literal["mlp", "lstm"] = "mlp"
    hidden: int = Field(default=128, ge=4, le=8192)
    batch_size: int = Field(default=32, ge=2)
    learning_rate: float = Field(default=0.006, gt=0)
    tasks: int = Field(default=8, ge=1)
    tasks_per_step: int = Field(default=4, ge=1)
    inner_steps: int = Field(default=1, ge=1)
    inner_learning_rate: float = Field(default=0.03, gt=0)
    adapt_steps: int = Field(default=200, ge=0)
    pushed_adapt_steps: int = Field(default=5, ge=0)
    first_order: bool = False
    engine: Literal["torch.func", "learn2learn"] = "torch.func"


class AutoSettings(TrainingSettings):
    hidden: int = Field(default=128, ge=4, le=8192)
    learning_rate: float = Field(default=0.008, gt=0)
    steps: int = Field(default=600, ge=1)
    weight_decay: float = Field(default=0.2, ge=0)
    folds: int = Field(default=5, ge=2)
    curves: int = Field(default=300, ge=10)


class PolicySettings(Settings):
    steps: int = Field(default=4000, ge=1)
    batch_size: int = Field(default=256, ge=2)
    learning_rate: float = Field(default=0.004, gt=0)
    weight_decay: float = Field(default=0.05, ge=0)
    hidden: int = Field(default=192, ge=8, le=8192)
    layers: int = Field(default=3, ge=1, le=16)
    device: str = "auto"
    perturbation: float = Field(default=0.2, ge=0)  # as a share of each joint's standard deviation
    lag: float = Field(default=0.05, ge=0)  # s
    grasp_input: bool = True


PREDICTORS: dict[str, type[Settings]] = {
    **dict.fromkeys(BASELINES, NoSettings),
    "lstm": LSTMSettings,
    "anp": ProcessSettings,
    "ranp": ProcessSettings,
    "maml": MAMLSettings,
    "tl": TLSettings,
    "auto": AutoSettings,
}
_ALIASES = {"hold": "hold-last", "velocity": "constant-velocity", "linear-filter": "linear"}


def canonical_name(name: str) -> str:
    spelt = str(name).casefold().replace("_", "-").replace(" ", "-")
    return _ALIASES.get(spelt, spelt)


def transfers_of(predictor: str) -> tuple[str, ...]:
    return tuple(name for name in TRANSFERS if predictor != "auto" or name not in RAW_TRANSFERS)


def computed_as(predictor: str, transfer: str) -> str:
    """The transfer that is really computed. Baselines use the target alone, and maml and tl always adapt to it."""
    if predictor in BASELINES:
        return "target"
    return "source" if predictor in ADAPTING and transfer == "pooled" else transfer


def fold_settings(
    name: str, settings: Any, transfer: str, resampler: Resampler, window: int, seed: int, mapped_only: bool = False
) -> FoldSettings:
    """The folds that a predictor with these settings needs."""
    if name in BASELINES:
        return FoldSettings(resampler, window if name == "linear" else 1, seed)
    if name == "auto":
        return FoldSettings(resampler, window, seed, settings.folds, settings.folds, settings.curves, for_auto=True)
    validated = 0
    if settings.stop_early and transfer in OVERFITTING_TRANSFERS and not mapped_only:
        validated = _VALIDATION_RUNS
    elif name in PROCESSES and transfer != "source":
        validated = 1  # to calibrate its intervals
    return FoldSettings(resampler, window, seed, _VALIDATION_RUNS, validated)
