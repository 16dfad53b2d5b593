"""A trained predictor as one safetensors file, whose header says what it is.

`robofot.Forecaster`: every predictor behind one interface.
"""

import copy
import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor, nn

from robofot.data.batch import Batch, Curves, Resampler, as_batch, checked_array
from robofot.data.layout import arm_columns
from robofot.data.trajectory import Array
from robofot.errors import DataError, PathLike, RobofotError, SettingError, check_choice, check_number, notify
from robofot.forecast import training as networks
from robofot.forecast.auto import training as auto
from robofot.forecast.auto.choice import Choice
from robofot.forecast.auto.live import LiveBlend
from robofot.forecast.auto.model import Blend
from robofot.forecast.baselines import Series, all_windows, baseline_weights, long_enough
from robofot.forecast.material import Material
from robofot.forecast.networks import Scaling
from robofot.forecast.neural_processes import LSTMEncodedProcess, NeuralProcess
from robofot.forecast.optimisation import pick_device, seeded
from robofot.forecast.settings import (
    ADAPTING,
    BASELINES,
    PREDICTORS,
    PROCESSES,
    RAW_TRANSFERS,
    canonical_name,
    computed_as,
    transfers_of,
)
from robofot.forecast.training import build
from robofot.forecast.validation import Rehearsal, calibrate
from robofot.fot.base import NotFitted
from robofot.generate.augmentation import SOURCELESS, named_sources
from robofot.generate.folds import GivenCurves, Supply, supply_for
from robofot.io.archive import check_version
from robofot.io.writing import atomic_file

FORMAT_VERSION = 2


def _from_version_1(facts: dict[str, Any], weights: dict[str, Tensor]) -> None:
    """Its networks never stopped early, took grippers for joints, and were not calibrated."""
    arguments = facts["arguments"]
    if "steps" in arguments:
        arguments["stop_early"] = False
    if arguments["name"] in PROCESSES:
        weights |= {"doubt": torch.tensor(0.0), "shrinkage": torch.tensor(1.0)}
    facts["arm"] = list(range(len(facts["joints"])))
    facts["trained_on"], facts["steps"] = arguments["transfer"], arguments.get("steps", 0)


def write_weights(path: PathLike, facts: Mapping[str, Any], weights: Mapping[str, Tensor]) -> None:
    # One header entry, since the order of several would differ from run to run.
    header = {"robofot": json.dumps({"kind": "forecaster", "format_version": FORMAT_VERSION, **facts})}
    with atomic_file(path, "forecaster") as scratch:
        scratch.write_bytes(save({name: value.cpu().contiguous().clone() for name, value in weights.items()}, header))


@contextmanager
def read_weights(path: PathLike) -> Iterator[tuple[dict[str, Any], dict[str, Tensor]]]:
    """Yield the facts and the tensors; a part that the block finds missing is reported as damage."""
    if not Path(path).is_file():
        raise DataError(f"{path}: no such file. Check the path.")
    try:
        with safe_open(path, "pt") as file:
            facts = json.loads((file.metadata() or {})["robofot"])
            version = check_version(path, facts["format_version"], FORMAT_VERSION)
            weights = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
            if version == 1:
                _from_version_1(facts, weights)
            yield facts, weights
    except RobofotError:
        raise
    except (SafetensorError, OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise DataError(
            f"{path}: is damaged, or was not saved by robofot.Forecaster ({error}). Copy it again."
        ) from error


_CHUNK = 256  # windows, whose work fits the processor's cache
_CALIBRATING_WINDOWS = 4096


class Forecaster:
    """Predicts the next `future` samples of all joints from the last `past`. A gripper among them is held.

    Args:
        name: "auto", "lstm", "anp", "ranp", "maml", "tl", "hold-last", "constant-velocity" or "linear".
        transfer: What to train on beside the target's demonstrations. "augment": the source's trusted
            pushes, varied. "noise": curves generated without one. "fot": the source as FOT pushes it. "pooled": the raw
            source. "target": nothing. "source" is the raw source alone, after which maml and tl adapt to the target.
        length, rate: The clock. `length` stretches each recording to that many samples, as the paper does;
            `rate` samples real seconds. With neither, samples are used as recorded.
        **settings: The predictor's own, as in its card in models/.

    Attributes:
        joints_: The target's joint names.
        transfer_: The transfer that it came to: with no source, "noise" for auto and "target" for the others.
        loss_curve_, steps_: The training loss, and the steps taken before any adaptation.
        step_seconds_: The time between two samples, or with `length` the target's median; None for arrays.
        choice_: For "auto", what it chose; print it.
    """

    def __init__(
        self,
        name: str = "auto",
        past: int = 10,
        future: int = 10,
        seed: int = 0,
        *,
        transfer: str = "augment",
        length: int | None = None,
        rate: float | None = None,
        **settings: Any,
    ) -> None:
        self.name = canonical_name(name)
        check_choice("predictor", self.name, PREDICTORS)
        check_choice("transfer", transfer, transfers_of(self.name))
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
        self.transfer_, self.steps_ = transfer, 0
        self.loss_curve_: list[float] = []
        self.choice_: Choice | None = None
        self.step_seconds_: float | None = None
        self._module: Any = None
        self._arm: list[int] = []  # the columns that are predicted; a gripper among the joints is held

    def __repr__(self) -> str:
        return f"Forecaster({self.name!r}, past={self.past}, future={self.future}, transfer={self.transfer!r})"

    @property
    def _clock(self) -> Resampler:
        return Resampler(self.length, self.rate)

    def _series(self, curves: Batch, role: str) -> Series:
        kept = long_enough(self._clock.series(curves), self.past + self.future, role)
        if len(kept) < len(curves):
            notify(f"{len(curves) - len(kept)} {role} curve(s) are shorter than one window, and were not used.")
        return kept

    def _material(self, target: Batch, groups: Sequence[Any] | None, supply: Supply) -> Material:
        if groups is not None and len(groups) != len(target):
            raise SettingError(f"groups has {len(groups)} labels for {len(target)} target demonstrations.")
        self._series(target, "target")
        usable = np.flatnonzero([len(series) >= self.past + self.future for series in self._clock.series(target)])
        labels = np.asarray(range(len(target)) if groups is None else list(groups))[usable]
        return Material(
            target.arm.take(usable), labels, supply, self._clock, self.past, self.future, self.seed, target.joints
        )

    def _device(self) -> torch.device:
        return pick_device(getattr(self.settings, "device", "cpu"))

    def _supply(self, source: Any, pushed: Curves | None, robots: dict[str, Any]) -> Supply:
        if isinstance(source, Supply):
            return source
        if pushed is not None:
            if self.transfer not in ("augment", "fot"):
                raise SettingError(f"pushed cannot be used with transfer={self.transfer!r}. Use transfer='fot'.")
            return Supply("fot", {"the pushed set": GivenCurves(as_batch(pushed, "pushed set"))})
        if self.name in BASELINES:
            return Supply("target")
        if named_sources(source) or self.transfer in SOURCELESS:
            return supply_for(computed_as(self.name, self.transfer), source, **robots)
        if self.transfer in RAW_TRANSFERS:
            raise SettingError(f"transfer={self.transfer!r} needs a source. Give one, or use transfer='target'.")
        return supply_for("noise" if self.name == "auto" else "target", None)

    def fit(
        self,
        target: Curves | None,
        source: Any = None,
        *,
        pushed: Curves | None = None,
        groups: Sequence[Any] | None = None,
        source_robot: Any = None,
        target_robot: Any = None,
    ) -> "Forecaster":
        """Train on the target's demonstrations, helped by one source or several (a list or a dict).

        `pushed` takes curves that you have mapped yourself. `groups` labels target demonstrations that must be
        left out together. The robots are as for `augment`. `target` may be None with transfer="source".
        """
        if target is None and not (self.transfer == "source" and named_sources(source)):
            raise SettingError("Only transfer='source' can do without a target, and it needs a source.")
        real = next(iter(named_sources(source).values())) if target is None else as_batch(target, "target")
        supply = self._supply(source, pushed, {"source_robot": source_robot, "target_robot": target_robot})
        self._module, self.joints_, self.loss_curve_ = None, real.joints, []
        self._arm, self.step_seconds_ = arm_columns(real.joints), self._clock.step_seconds(real)
        self.__dict__.pop("_live", None)
        self.transfer_ = "source" if target is None else "target" if self.name in BASELINES else supply.transfer
        with seeded(self.seed):
            if self.name in BASELINES:
                self._module = self._baseline(real.arm)
                return self
            material = self._material(real, None if target is None else groups, supply)
            if self.name == "auto":
                self._module, self.choice_, self.loss_curve_, self.steps_ = auto.fit(
                    material, self.settings, self._device()
                )
                return self
            self._module, self.loss_curve_, self.steps_ = networks.train(
                self.name, self.settings, material, self._device()
            )
        if target is not None and supply.feeds:
            self._meet(real)
        return self

    def _baseline(self, target: Batch) -> nn.Module:
        module: Any = build(self.name, self.settings, len(target.joints), self.past, self.future)
        series = self._series(target, "target") if self.name == "linear" else []
        module.weights[:] = torch.as_tensor(baseline_weights(self.name, series, self.past, self.future))
        return module

    def _meet(self, target: Batch) -> None:
        """After learning from other curves: maml and tl adapt, and a process that has not seen the target yet
        fits the width of its intervals to it."""
        series, self.joints_, self._arm = self._series(target.arm, "target"), target.joints, arm_columns(target.joints)
        self.step_seconds_ = self._clock.step_seconds(target)
        if self.name in ADAPTING:
            with seeded(self.seed):
                raw = self.transfer in (*RAW_TRANSFERS, "target")
                self.loss_curve_ = self.loss_curve_ + networks.adapt(self.name, self.module, series, self.settings, raw)
        elif isinstance(self.module, NeuralProcess) and self.transfer_ == "source":
            windows = all_windows(series, self.past + self.future, _CALIBRATING_WINDOWS)
            calibrate(self.module, [Rehearsal(self.module, windows)])

    def _for_target(self, target: Batch) -> "Forecaster":
        """A copy that has met `target`, column by column unless the joints' names agree."""
        if len(target.arm.joints) != len(self._arm) and self.module:
            raise DataError(f"The target has {len(target.arm.joints)} joints, and this predictor {len(self._arm)}.")
        twin = copy.deepcopy(self)
        twin._meet(target.with_joints(self.joints_, "target") if set(target.joints) == set(self.joints_) else target)
        return twin

    def adapted(self, target: Curves) -> "Forecaster":
        """A copy of a fitted maml or tl predictor, adapted to `target`; one pretraining can serve many."""
        check_choice("predictor to adapt", self.name, ADAPTING)
        return self._for_target(as_batch(target, "target"))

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
        mean = array[:, -1:].repeat(self.future, axis=1)
        if len(array) == 1 and self._live:
            mean[0][:, self._arm] = self._live(array[0].take(self._arm, axis=1))
            return mean
        like, deviation = next(module.buffers()), np.zeros_like(mean)
        with torch.no_grad():
            for rows in (slice(start, start + _CHUNK) for start in range(0, len(array), _CHUNK)):
                chunk = torch.as_tensor(array[rows, :, self._arm]).to(like)
                parts = module.distribution(chunk) if return_std else [module(chunk)]
                for found, part in zip((mean, deviation), parts, strict=False):
                    found[rows, :, self._arm] = part.cpu().numpy()
        return (mean, deviation) if return_std else mean

    @cached_property
    def _live(self) -> LiveBlend | None:
        return LiveBlend(self.module) if self.name == "auto" and self.module.weights.is_cpu else None

    def windows(self, curves: Curves) -> tuple[Array, Array]:
        """Every window of `curves` on this predictor's clock: the pasts, and the true futures."""
        batch = as_batch(curves, "set of curves")
        batch = batch.with_joints(self.joints_, "set of curves") if self.joints_ else batch
        found = all_windows(self._series(batch, "given"), self.past + self.future)
        return found[:, : self.past], found[:, self.past :]

    def save(self, path: PathLike) -> None:
        """Write the weights, the scaling and the settings as one safetensors file."""
        arguments = {
            key: getattr(self, key) for key in ("name", "past", "future", "seed", "transfer", "length", "rate")
        }
        facts = {
            "arguments": arguments | self.settings.model_dump(exclude={"device"}),
            "joints": self.joints_,
            "arm": self._arm,
            "trained_on": self.transfer_,
            "steps": self.steps_,
            "step_seconds": self.step_seconds_,
            "loss_curve": self.loss_curve_,
            "choice": self.choice_ and self.choice_.to_dict(),
        }
        write_weights(path, facts, self.module.state_dict())

    def to_onnx(self, path: PathLike) -> None:
        """Write one file that ONNX Runtime runs, with the scaling and the clock inside. Needs the onnx extra."""
        from robofot.forecast.onnx_export import write_onnx

        facts = {key: getattr(self, key) for key in ("name", "past", "future", "length", "rate")}
        facts |= {"joints": self.joints_, "step_seconds": self.step_seconds_}
        write_onnx(path, copy.deepcopy(self.module).cpu(), self._arm, facts)

    @classmethod
    def load(cls, path: PathLike) -> "Forecaster":
        """Read a predictor written by `save`."""
        with read_weights(path) as (facts, weights), seeded(0):
            loaded = cls(**facts["arguments"])
            loaded.joints_, loaded.loss_curve_ = tuple(facts["joints"]), facts["loss_curve"]
            loaded.transfer_, loaded.steps_, loaded._arm = facts["trained_on"], facts["steps"], facts["arm"]
            loaded.step_seconds_ = facts.get("step_seconds", loaded.rate and 1 / loaded.rate)
            settings, sizes = loaded.settings, (len(loaded._arm), loaded.past, loaded.future)
            module: nn.Module
            if loaded.name == "auto":
                loaded.choice_, module = Choice.from_dict(facts["choice"]), Blend.shaped_like(weights, settings, *sizes)
            elif "encoder.lstm.weight_ih_l0" in weights:
                scaling = Scaling(*sizes, settings.output)
                module = LSTMEncodedProcess(scaling, settings.hidden, settings.latent, settings.heads)
            else:
                module = build(loaded.name, settings, *sizes)
            module.load_state_dict(weights)
        loaded._module = module.to(loaded._device())
        return loaded
