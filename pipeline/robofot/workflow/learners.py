"""What `robofot train` trains: a predictor as in one row of a study, or a policy."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from robofot.data.batch import Batch, Resampler, as_batch
from robofot.data.folds import RAW_TRANSFERS, FoldSettings, Series
from robofot.errors import DataError
from robofot.evaluate.metrics import score
from robofot.forecast.baselines import all_windows, apply_filter, baseline_weights
from robofot.forecast.forecaster import Forecaster
from robofot.forecast.policy.controller import FUTURE, PAST
from robofot.forecast.policy.estimator import Policy
from robofot.generate.folds import long_enough, make_folds
from robofot.generate.sources import Source

_BASELINES = ("hold-last", "linear")


@dataclass(frozen=True, eq=False)
class PredictorLearner:
    label: str
    arguments: dict[str, Any]  # Forecaster's
    settings: FoldSettings
    sources: Mapping[str, Source]  # with their unfitted maps
    paper: bool = False

    def usable(self, demonstrations: Batch) -> list[int]:
        """The demonstrations that can be learnt from. Raises what the training would, before it begins."""
        joints = len(demonstrations.arm.joints)
        for name, source in self.sources.items() if self.arguments["transfer"] in RAW_TRANSFERS else ():
            if len(source.trajectories.arm.joints) != joints:
                raise DataError(
                    f"{name} has {len(source.trajectories.arm.joints)} joints and the target {joints}, so "
                    f"{self.label} cannot train on the raw source. Use the transfer augment, which maps it."
                )
        return long_enough(self.settings.resampler.series(demonstrations.arm), self.settings.window, "target")

    def fit(self, demonstrations: Batch, groups: Sequence[str]) -> Forecaster:
        # A source remembers its fitted maps, which have seen other demonstrations than these.
        sources = {name: replace(source, fits={}) for name, source in self.sources.items()}
        model = Forecaster(**self.arguments)
        if model.transfer != "source":
            folds = make_folds(demonstrations, sources, model.transfer, self.settings, groups)
            return model._fit_folds(replace(folds, mapped_only=self.paper))
        model._fit_folds(make_folds(None, sources, "source", self.settings))
        mapped = [  # the paper's maml and tl adapt to these in place of the demonstrations
            trajectory
            for source in sources.values()
            if source.map is not None
            for trajectory in source.fitted(demonstrations).transform(source.trajectories)
        ]
        return model._for_target(as_batch(mapped, "mapped set") if mapped else demonstrations)

    def errors(self, model: Forecaster, training: Batch, test: Batch) -> list[dict[str, float]]:
        models = {self.label: model}
        for name in _BASELINES:
            if name != model.name:
                baseline = Forecaster(name, model.past, model.future, length=model.length, rate=model.rate)
                models[name] = baseline.fit(training.curves)
        errors = []
        for recording in self.settings.resampler.trajectories(test):
            alone, groups = Batch(trajectories=(recording,)), [recording.name]
            errors.append({name: score(each, alone, groups, None, False).mse for name, each in models.items()})
        return errors


def _policy_series(recordings: Batch, policy: Policy) -> Series:
    """At its steps, and at rest before the first, as it takes them to be. Their windows are then its forecasts."""
    series = Resampler(rate=FUTURE / policy._horizon).series(recordings.arm)
    return [np.pad(values, [(PAST - 1, 0), (0, 0)], "edge") for values in series]


@dataclass(frozen=True, eq=False)
class PolicyLearner:
    arguments: dict[str, Any]  # Policy's
    sources: Mapping[str, Batch]
    source_robots: Mapping[str, str | None]
    label: str = "the policy"

    def usable(self, demonstrations: Batch) -> list[int]:
        return list(range(len(demonstrations)))

    def fit(self, demonstrations: Batch, groups: Sequence[str]) -> Policy:
        return Policy(**self.arguments).fit(demonstrations.trajectories, self.sources, self.source_robots)

    def errors(self, model: Policy, training: Batch, test: Batch) -> list[dict[str, float]]:
        """A recording has none if it is too short, or lacks the grasps that stand for the objects."""
        errors, learnt_from = [], _policy_series(training, model)
        long_enough(learnt_from, PAST + FUTURE, "target")
        filters = {name: baseline_weights(name, learnt_from, PAST, FUTURE) for name in _BASELINES}
        for recording, series in zip(test.trajectories, _policy_series(test, model), strict=True):
            try:
                own = model._forecast_error([recording])
            except DataError:
                continue
            past, future = np.split(all_windows([series], PAST + FUTURE), [PAST], axis=1)
            baselines = {name: float(np.mean((apply_filter(it, past) - future) ** 2)) for name, it in filters.items()}
            errors.append({self.label: own, **baselines})
        return errors
