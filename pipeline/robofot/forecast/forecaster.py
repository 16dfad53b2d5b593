"""`robofot.Forecaster`: every predictor behind one interface."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import nn

from robofot._files import PathLike
from robofot.curves.batch import Batch, Curves, as_batch, checked_array
from robofot.curves.trajectory import Array
from robofot.errors import DataError, SettingError, check_choice, check_number, notify
from robofot.forecast import auto, regimes
from robofot.forecast.blending import Blend
from robofot.forecast.choice import Choice
from robofot.forecast.neural_processes import NeuralProcess
from robofot.forecast.settings import ADAPTING, BASELINES, PREDICTORS, TRANSFERS, canonical_name
from robofot.forecast.storage import read_weights, write_weights
from robofot.forecast.training import pick_device, seeded
from robofot.forecast.windows import Clock, Series, all_windows, long_enough
from robofot.transport.augmentation import Augmenter, source_batches, variations_of
from robofot.transport.base import NotFitted

_AUGMENTED_CURVES = 500
_REAL_SHARE = 0.15  # of a batch, beside pushed curves
_CHUNK = 4096


class Forecaster:
    """Predicts the next `future` samples of all joints from the last `past`.

    Args:
        name: "auto", "lstm", "anp", "ranp", "maml", "tl", "hold-last", "constant-velocity" or "linear".
        transfer: What to do with a source. "fot" trains on it pushed into the target's domain, and on the
            target. "pooled" trains on it raw, and on the target. "source" trains on it raw and alone, after
            which maml and tl adapt to the target. "target" ignores it.
        length, rate: The clock. `length` stretches each recording to that many samples, as the paper does;
            `rate` samples real seconds. With neither, samples are used as recorded.
        **settings: The predictor's own, as in its card in models/.

    Attributes:
        joints_: The target's joint names.
        loss_curve_: The training loss.
        choice_: For "auto", what it chose and whether the source helped; print it.
    """

    def __init__(
        self,
        name: str = "auto",
        past: int = 10,
        future: int = 10,
        seed: int = 0,
        *,
        transfer: str = "fot",
        length: int | None = None,
        rate: float | None = None,
        **settings: Any,
    ) -> None:
        self.name = canonical_name(name)
        check_choice("predictor", self.name, PREDICTORS)
        check_choice("transfer", transfer, ("fot", "target") if self.name == "auto" else TRANSFERS)
        for what, value, least in (("past", past, 2), ("future", future, 1), ("seed", seed, 0)):
            check_number(what, value, least, whole=True)
        if length is not None:
            check_number("length", length, past + future, whole=True)
        if rate is not None:
            check_number("rate", rate, 0, above=True)
        if length and rate:
            raise SettingError("Give length or rate, not both: each is a clock of its own.")
        self.past, self.future, self.seed, self.transfer = int(past), int(future), int(seed), transfer
        self.length, self.rate = length and int(length), rate and float(rate)
        self.settings: Any = PREDICTORS[self.name].checked(settings, f"The {self.name} predictor")
        self.joints_: tuple[str, ...] = ()
        self.loss_curve_: list[float] = []
        self.choice_: Choice | None = None
        self._module: Any = None

    def __repr__(self) -> str:
        return f"Forecaster({self.name!r}, past={self.past}, future={self.future}, transfer={self.transfer!r})"

    @property
    def _clock(self) -> Clock:
        return Clock(self.length, self.rate)

    def _series(self, curves: Batch, clock: Clock, role: str) -> Series:
        kept = long_enough(clock.series(curves), self.past + self.future, role)
        if len(kept) < len(curves):
            notify(f"{len(curves) - len(kept)} {role} curve(s) are shorter than one window, and were not used.")
        return kept

    def _usable(self, target: Batch) -> np.ndarray:
        return np.flatnonzero([len(series) >= self.past + self.future for series in self._clock.series(target)])

    def _examples(self, target: Batch) -> Batch:
        self._series(target, self._clock, "target")
        return self._clock.following(target).resampled(target.take(self._usable(target)))

    def _labels(self, target: Batch, groups: Sequence[Any] | None) -> np.ndarray:
        if groups is not None and len(groups) != len(target):
            raise SettingError(f"groups has {len(groups)} labels for {len(target)} target demonstrations.")
        return np.asarray(range(len(target)) if groups is None else list(groups))[self._usable(target)]

    def _device(self) -> torch.device:
        return pick_device(getattr(self.settings, "device", "cpu"))

    def fit(
        self,
        target: Curves | None,
        source: Any = None,
        *,
        pushed: Curves | None = None,
        groups: Sequence[Any] | None = None,
    ) -> "Forecaster":
        """Train on the target's demonstrations, helped by one source or several (a list or a dict).

        `pushed` takes curves that you have mapped yourself, in place of `augment`'s. `groups` labels target
        demonstrations that "auto" must leave out together. `target` may be None with transfer="source".
        """
        sources = [] if self.transfer == "target" else source_batches(source)
        if target is None and not (self.transfer == "source" and sources):
            raise SettingError("Only transfer='source' can do without a target, and it needs a source.")
        if self.transfer in ("source", "pooled") and not sources and self.name not in BASELINES:
            raise SettingError(f"transfer={self.transfer!r} needs a source. Give one, or use transfer='target'.")
        if pushed is not None and (self.transfer != "fot" or self.name == "auto"):
            raise SettingError("pushed needs transfer='fot', and a predictor other than auto, which makes its own.")
        real = sources[0] if target is None else as_batch(target, "target")
        self._module, self.joints_, self.loss_curve_ = None, real.joints, []
        with seeded(self.seed):
            if self.name == "auto":
                named = dict(zip(_source_names(source, len(sources)), sources, strict=True))
                problem = auto.Problem(self._examples(real), self.past, self.future, self.settings, self._device())
                labels = self._labels(real, groups)
                self._module, self.choice_, self.loss_curve_ = auto.fit(problem, named, labels, self.seed)
                return self
            module: Any = regimes.build(self.name, self.settings, len(real.joints), self.past, self.future)
            if self.name in BASELINES:
                series = self._series(real, self._clock, "target") if self.name == "linear" else []
                regimes.fit_baseline(self.name, module, series, self.past, self.future)
            else:
                parts = self._mixture(real, sources, pushed, has_target=target is not None)
                self.loss_curve_ = regimes.train(self.name, module.to(self._device()), parts, self.settings, self.seed)
        self._module = module
        if self.name in ADAPTING and target is not None and (sources or pushed is not None):
            self._adapt(real)
        return self

    def _mixture(
        self, real: Batch, sources: Sequence[Batch], pushed: Curves | None, has_target: bool
    ) -> list[tuple[Series, float]]:
        """What to learn from before any adaptation."""
        clock = self._clock.following(real) if has_target else self._clock
        own = self._series(real, self._clock, "target") if has_target else []
        if pushed is not None:
            others = [
                self._series(as_batch(pushed, "pushed set").with_joints(real.joints, "pushed set"), clock, "pushed")
            ]
        elif not sources:
            return [(own, 1)]
        elif self.transfer == "fot":
            others = []
            for variation in [[found] for found in variations_of(sources)] or [[]]:
                made = Augmenter(variation, self._examples(real), self.seed).series(_AUGMENTED_CURVES)
                others.append(long_enough([positions for positions, _ in made], self.past + self.future, "pushed"))
        else:
            others = [self._series(_like(source, real), clock, "source") for source in sources]
        parts = [(series, 1 / len(others)) for series in others]
        if self.name in ADAPTING or self.transfer == "source":
            return parts
        return [*parts, (own, _REAL_SHARE / (1 - _REAL_SHARE) if self.transfer == "fot" else 1)]

    def _adapt(self, target: Batch) -> None:
        series = self._series(target, self._clock, "target")
        with seeded(self.seed):
            losses = regimes.adapt(self.name, self.module, series, self.settings, pushed=self.transfer == "fot")
        self.loss_curve_, self.joints_ = self.loss_curve_ + losses, target.joints

    def adapted(self, target: Curves) -> "Forecaster":
        """A copy of a fitted maml or tl predictor, adapted to `target`; one pretraining can serve many."""
        check_choice("predictor to adapt", self.name, ADAPTING)
        real = as_batch(target, "target")
        if len(real.joints) != len(self.joints_) and self.module:
            raise DataError(f"The target has {len(real.joints)} joints, and this predictor {len(self.joints_)}.")
        twin = copy.deepcopy(self)
        twin._adapt(real.with_joints(self.joints_, "target") if set(real.joints) == set(self.joints_) else real)
        return twin

    @property
    def module(self) -> Any:
        """The torch module, from past samples in radians to future ones."""
        if self._module is None:
            raise NotFitted("This Forecaster is not fitted yet. Call fit(target) first.")
        return self._module

    def predict(self, windows: Any, return_std: bool = False) -> Any:
        """(n, past, d) to (n, future, d). anp and ranp can return standard deviations as well."""
        module, shape = self.module, (self.past, len(self.joints_))
        if return_std and not isinstance(module, NeuralProcess):
            raise SettingError(f"{self.name} has no uncertainty to return. Use anp or ranp.")
        array = checked_array(windows, "set of windows")
        if array.shape[1:] != shape:
            raise DataError(f"The windows have shape {array.shape}; this predictor takes (n, {shape[0]}, {shape[1]}).")
        like = next(module.buffers())
        outputs = [np.zeros((2, 0, self.future, shape[1]))]
        with torch.no_grad():
            for start in range(0, len(array), _CHUNK):
                chunk = torch.as_tensor(array[start : start + _CHUNK].copy()).to(like)
                parts = module.distribution(chunk) if return_std else [module(chunk)] * 2
                outputs.append(torch.stack(list(parts)).cpu().double().numpy())
        mean, deviation = np.concatenate(outputs, axis=1)
        return (mean, deviation) if return_std else mean

    def windows(self, curves: Curves) -> tuple[Array, Array]:
        """Every window of `curves` on this predictor's clock: the pasts, and the true futures."""
        batch = as_batch(curves, "set of curves")
        batch = batch.with_joints(self.joints_, "set of curves") if self.joints_ else batch
        found = all_windows(self._series(batch, self._clock, "given"), self.past + self.future)
        return found[:, : self.past], found[:, self.past :]

    def save(self, path: PathLike) -> None:
        """Write the weights, the scaling and the settings as one safetensors file."""
        arguments = {
            key: getattr(self, key) for key in ("name", "past", "future", "seed", "transfer", "length", "rate")
        }
        facts = {
            "arguments": arguments | self.settings.model_dump(exclude={"device"}),
            "joints": self.joints_,
            "loss_curve": self.loss_curve_,
            "choice": self.choice_ and self.choice_.to_dict(),
        }
        write_weights(path, facts, self.module.state_dict())

    @classmethod
    def load(cls, path: PathLike) -> "Forecaster":
        """Read a predictor written by `save`."""
        with read_weights(path) as (facts, weights), seeded(0):
            loaded = cls(**facts["arguments"])
            loaded.joints_, loaded.loss_curve_ = tuple(facts["joints"]), facts["loss_curve"]
            sizes = loaded.settings, len(loaded.joints_), loaded.past, loaded.future
            module: nn.Module
            if loaded.name == "auto":
                loaded.choice_, module = Choice.from_dict(facts["choice"]), Blend.shaped_like(weights, *sizes)
            else:
                module = regimes.build(loaded.name, *sizes)
            module.load_state_dict(weights)
        loaded._module = module.to(loaded._device())
        return loaded


def _like(source: Batch, target: Batch) -> Batch:
    """A raw source with its columns in the target's order, where they share names."""
    if len(source.joints) != len(target.joints):
        raise DataError(
            f"The source has {len(source.joints)} joints and the target {len(target.joints)}, so the raw source "
            "cannot be trained on. Use transfer='fot', or choose as many joints on each side."
        )
    return source.with_joints(target.joints, "source") if set(source.joints) == set(target.joints) else source


def _source_names(source: Any, count: int) -> list[str]:
    if isinstance(source, Mapping):
        return [str(name) for name in source][:count]
    return ["source"] if count == 1 else [f"source {index}" for index in range(count)]
