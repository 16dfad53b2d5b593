"""`robofot.Forecaster`: every predictor behind one interface."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import nn

from robofot.data.batch import Batch, Curves, Resampler, as_batch, checked_array
from robofot.data.folds import RAW_TRANSFERS, SOURCELESS_TRANSFERS, Folds, Series
from robofot.data.grippers import arm_columns
from robofot.data.screening import screened
from robofot.data.trajectory import Array
from robofot.errors import DataError, PathLike, SettingError, check_choice, check_number
from robofot.forecast.auto.choice import Choice
from robofot.forecast.auto.live import LiveBlend
from robofot.forecast.auto.model import Blend
from robofot.forecast.auto.training import train_auto
from robofot.forecast.baselines import all_windows, baseline_weights
from robofot.forecast.networks import Scaling
from robofot.forecast.neural_processes import LSTMEncodedProcess, NeuralProcess
from robofot.forecast.optimisation import pick_device, seeded
from robofot.forecast.settings import (
    ADAPTING,
    BASELINES,
    PREDICTORS,
    canonical_name,
    computed_as,
    fold_settings,
    transfers_of,
)
from robofot.forecast.training import adapt, build, calibrate, train
from robofot.forecast.weights import read_weights, write_weights
from robofot.fot.base import NotFitted
from robofot.fot.estimator import FOT
from robofot.generate.folds import long_enough, make_folds
from robofot.generate.sources import Source, named_sources, with_motion_fot

_CHUNK = 256  # windows, whose work fits the processor's cache


class Forecaster:
    """Predicts the next `future` samples of every joint from the last `past`. A gripper among the joints is held.

    It forecasts a motion that something else drives, and does not control one: fed its own output, it drifts away.
    To drive a robot, use `Policy`.

    Args:
        name: The predictor: "auto" (a blend of small networks and a linear filter), "lstm", "anp", "ranp", "maml",
            "tl", "hold-last", "constant-velocity" or "linear".
        past: Samples that it is given.
        future: Samples that it predicts.
        seed: Of all random numbers in training.
        transfer: What to train on beside the target's demonstrations. "augment": augmentation with the source.
            "noise": augmentation without it. "fot": the source as plain FOT maps it. "pooled": the raw source.
            "target": nothing. "source" is the raw source alone, after which maml and tl adapt to the target.
        length: Stretch each recording to this many samples.
        rate: Or sample it this many times a second. With neither, the samples are used as recorded.
        **settings: The predictor's own, such as `steps` and `hidden`, as in its card in models/.

    Attributes:
        joints_: The target's joint names, in the order of the windows' columns.
        transfer_: The transfer that was applied. With no source it is "noise" for auto, and "target" for the others.
        loss_curve_: The training loss, as at most 50 means for each phase of the training.
        steps_: The training steps taken before any adaptation.
        step_seconds_: The time between two samples, or with `length` the target's median; None for arrays.
        choice_: For "auto", its blend's weights and validation errors; print it.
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
            raise SettingError("Give length or rate, not both: they are two ways to resample a recording.")
        self.past, self.future, self.seed, self.transfer = int(past), int(future), int(seed), transfer
        self.length = int(length) if length else None
        self.rate = float(rate) if rate else None
        self.settings: Any = PREDICTORS[self.name].checked(settings, f"The {self.name} predictor")
        self.joints_: tuple[str, ...] = ()
        self.transfer_, self.steps_ = transfer, 0
        self.loss_curve_: list[float] = []
        self.choice_: Choice | None = None
        self.step_seconds_: float | None = None
        self._module: Any = None
        self._arm: list[int] = []  # the columns that are predicted

    def __repr__(self) -> str:
        return f"Forecaster({self.name!r}, past={self.past}, future={self.future}, transfer={self.transfer!r})"

    @property
    def _resampler(self) -> Resampler:
        return Resampler(self.length, self.rate)

    def _series(self, trajectories: Batch, role: str) -> Series:
        series = self._resampler.series(trajectories)
        return [series[index] for index in long_enough(series, self.past + self.future, role)]

    def _device(self) -> torch.device:
        return pick_device(getattr(self.settings, "device", "cpu"))

    def _transfer_and_sources(
        self, source: Any, pushed: Curves | None, source_robot: Any, target_robot: Any
    ) -> tuple[str, dict[str, Source]]:
        if pushed is not None and self.transfer not in ("augment", "fot"):
            raise SettingError(f"pushed cannot be used with transfer={self.transfer!r}. Use transfer='fot'.")
        transfer = computed_as(self.name, self.transfer)
        if transfer in SOURCELESS_TRANSFERS:
            return transfer, {}
        if pushed is not None:
            return "fot", {"the pushed set": Source(as_batch(pushed, "pushed set"))}
        sets = named_sources(source)
        if not sets and transfer in RAW_TRANSFERS:
            raise SettingError(f"transfer={self.transfer!r} needs a source. Give one, or use transfer='target'.")
        if not sets:
            return "noise" if self.name == "auto" else "target", {}
        if transfer == "augment":
            return transfer, with_motion_fot(sets, source_robot, target_robot, self.seed)
        return transfer, {name: Source(each, FOT() if transfer == "fot" else None) for name, each in sets.items()}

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
        """Train on the target's demonstrations, helped by any sources.

        Args:
            target: Trajectories, or an array (m, T, d), in radians. It may be None with transfer="source".
            source: Another such set, or several in a list or a dict.
            pushed: In place of `source`, trajectories that you have mapped into the target's joints yourself.
            groups: A label for each demonstration. Those with equal labels are held out together in validation.
            source_robot: As for `augment`.
            target_robot: As for `augment`.

        Returns:
            This forecaster.

        Raises:
            RobofotError: If the data or an argument cannot be used.
        """
        if target is None and not (self.transfer == "source" and named_sources(source)):
            raise SettingError("Only transfer='source' can do without a target, and it needs a source.")
        demonstrations = None if target is None else screened(target, "target")
        if demonstrations is None:
            transfer, sources = "source", {name: Source(each) for name, each in named_sources(source).items()}
        else:
            transfer, sources = self._transfer_and_sources(source, pushed, source_robot, target_robot)
        wanted = fold_settings(self.name, self.settings, transfer, self._resampler, self.past + self.future, self.seed)
        return self._fit_folds(make_folds(demonstrations, sources, transfer, wanted, groups))

    def _fit_folds(self, folds: Folds, trained_before: dict[Any, Any] | None = None) -> "Forecaster":
        """Train on trajectories that are ready. `trained_before` is as for `train_auto`."""
        self.__dict__.pop("_live", None)
        self._module, self._arm = None, arm_columns(folds.joints)
        self.joints_, self.step_seconds_, self.transfer_ = folds.joints, folds.step_seconds, folds.transfer
        sizes = self.past, self.future
        with seeded(self.seed):
            if self.name in BASELINES:
                self._module = build(self.name, self.settings, len(self._arm), *sizes)
                weights = baseline_weights(self.name, folds.final.training or folds.final.generated[0], *sizes)
                self._module.weights[:] = torch.as_tensor(weights)
            elif self.name == "auto":
                self._module, self.choice_, self.loss_curve_, self.steps_ = train_auto(
                    self.settings, folds, *sizes, self.seed, self._device(), trained_before
                )
            else:
                self._module, self.loss_curve_, self.steps_ = train(
                    self.name, self.settings, folds, *sizes, self.seed, self._device()
                )
        if folds.final.training and folds.final.generated:
            self._adapt(folds.final.training)
        return self

    def _adapt(self, target: Series) -> None:
        """maml and tl adapt to the target. A neural process that has not seen it calibrates its intervals on it."""
        if self.name in ADAPTING:
            from_raw_source = self.transfer in (*RAW_TRANSFERS, "target")
            with seeded(self.seed):
                losses = adapt(self.name, self.module, target, self.settings, from_raw_source)
            self.loss_curve_ = self.loss_curve_ + losses
        elif isinstance(self.module, NeuralProcess) and self.transfer_ == "source":
            calibrate(self.module, [(self.module, target)])

    def _for_target(self, target: Batch) -> "Forecaster":
        """An adapted copy. Joints are matched by name if the names agree, and otherwise by order."""
        if self.module and len(target.arm.joints) != len(self._arm):
            raise DataError(f"The target has {len(target.arm.joints)} joints, and this predictor {len(self._arm)}.")
        if set(target.joints) == set(self.joints_):
            target = target.with_joints(self.joints_, "target")
        adapted = copy.deepcopy(self)
        adapted.joints_, adapted._arm = target.joints, arm_columns(target.joints)
        adapted.step_seconds_ = self._resampler.step_seconds(target)
        adapted._adapt(self._series(target.arm, "target"))
        return adapted

    def adapted(self, target: Curves) -> "Forecaster":
        """Adapt a copy of a fitted maml or tl predictor, so that one pretraining can serve many targets.

        Args:
            target: Trajectories, or an array (m, T, d), in radians, with as many joints as the predictor has.
        """
        check_choice("predictor to adapt", self.name, ADAPTING)
        return self._for_target(as_batch(target, "target"))

    @property
    def module(self) -> Any:
        """The torch module, from the arm's past samples (n, past, d) to its future ones (n, future, d), in radians."""
        if self._module is None:
            raise NotFitted("This Forecaster is not fitted yet. Call fit(target) first.")
        return self._module

    @cached_property
    def _live(self) -> LiveBlend | None:
        return LiveBlend(self.module) if self.name == "auto" and self.module.weights.is_cpu else None

    def predict(self, windows: Any, return_std: bool = False) -> Any:
        """Forecast the samples that follow each window.

        Args:
            windows: (n, past, d) in radians, oldest first, with the columns of `joints_`, sampled as in training.
            return_std: Whether to return standard deviations too. Only anp and ranp have them.

        Returns:
            The forecasts (n, future, d) in radians, or with `return_std` those and their deviations, alike in shape.
        """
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
            for start in range(0, len(array), _CHUNK):
                rows = slice(start, start + _CHUNK)
                chunk = torch.as_tensor(array[rows, :, self._arm]).to(like)
                outputs = module.distribution(chunk) if return_std else [module(chunk)]
                for whole, output in zip((mean, deviation), outputs, strict=False):
                    whole[rows, :, self._arm] = output.cpu().numpy()
        return (mean, deviation) if return_std else mean

    def windows(self, curves: Curves) -> tuple[Array, Array]:
        """Cut trajectories into every window, after resampling them as in training.

        Args:
            curves: Trajectories, or an array (m, T, d), in radians.

        Returns:
            The pasts (n, past, d) and the true futures (n, future, d).
        """
        batch = as_batch(curves, "set of trajectories")
        if self.joints_:
            batch = batch.with_joints(self.joints_, "set of trajectories")
        found = all_windows(self._series(batch, "given"), self.past + self.future)
        return found[:, : self.past], found[:, self.past :]

    def save(self, path: PathLike) -> None:
        """Write the weights, the scaling and the settings.

        Args:
            path: The safetensors file to write.
        """
        keys = ("name", "past", "future", "seed", "transfer", "length", "rate")
        facts = {
            "arguments": {key: getattr(self, key) for key in keys} | self.settings.model_dump(exclude={"device"}),
            "joints": self.joints_,
            "arm": self._arm,
            "trained_on": self.transfer_,
            "steps": self.steps_,
            "step_seconds": self.step_seconds_,
            "loss_curve": self.loss_curve_,
            "choice": self.choice_.to_dict() if self.choice_ else None,
        }
        write_weights(path, facts, self.module.state_dict())

    def to_onnx(self, path: PathLike) -> None:
        """Write one file that ONNX Runtime runs without torch. It needs the `onnx` extra.

        Args:
            path: The .onnx file. Its input `past` is (n, past, d) and its output `future` (n, future, d), in radians.
        """
        from robofot.forecast.onnx_export import write_onnx

        facts = {key: getattr(self, key) for key in ("name", "past", "future", "length", "rate")}
        facts |= {"joints": self.joints_, "step_seconds": self.step_seconds_}
        write_onnx(path, copy.deepcopy(self.module).cpu(), self._arm, facts)

    @classmethod
    def load(cls, path: PathLike) -> "Forecaster":
        """Read a fitted predictor.

        Args:
            path: A file that `save` wrote, in this release or an earlier one.

        Raises:
            RobofotError: If the file is missing or damaged.
        """
        with read_weights(path) as (facts, weights), seeded(0):
            loaded = cls(**facts["arguments"])
            loaded.joints_, loaded.loss_curve_ = tuple(facts["joints"]), facts["loss_curve"]
            loaded.transfer_, loaded.steps_, loaded._arm = facts["trained_on"], facts["steps"], facts["arm"]
            loaded.step_seconds_ = facts.get("step_seconds", 1 / loaded.rate if loaded.rate else None)
            settings, sizes = loaded.settings, (len(loaded._arm), loaded.past, loaded.future)
            module: nn.Module
            if loaded.name == "auto":
                loaded.choice_ = Choice.from_dict(facts["choice"])
                module = Blend.shaped_like(weights, settings, *sizes)
            elif "encoder.lstm.weight_ih_l0" in weights:
                scaling = Scaling(*sizes, settings.output)
                module = LSTMEncodedProcess(scaling, settings.hidden, settings.latent, settings.heads)
            else:
                module = build(loaded.name, settings, *sizes)
            module.load_state_dict(weights)
        loaded._module = module.to(loaded._device())
        return loaded
