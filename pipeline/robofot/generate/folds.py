"""The transfers: which curves a predictor is handed beside the target's demonstrations.

A predictor that leaves demonstrations out needs curves that owe nothing to them. So it is handed feeds, which
give the curves for whichever demonstrations it may see.
"""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
from scipy.spatial.distance import cdist
from sklearn.base import clone

from robofot.data.batch import Batch, Resampler, as_batch
from robofot.data.layout import arm_columns
from robofot.data.trajectory import Array
from robofot.errors import DataError, RobofotWarning
from robofot.fot.base import CurveMap
from robofot.fot.estimator import FOT
from robofot.generate.augmentation import (
    SOURCELESS,
    Robots,
    Source,
    TrustedPushes,
    mixed_draws,
    named_sources,
    sources_with_robots,
)
from robofot.generate.variation import LOOSE, TRAINING
from robofot.kinematics.matching import RobotLike

USUAL_COUNT = 300
_MOST_PUSHES, _MOST_FOR_A_FOLD = 200, 60  # each fold pushes other motions


@dataclass(frozen=True, eq=False)
class Request:
    """A predictor's wish for curves on its `clock`, made without the demonstrations in `left_out`."""

    target: Batch
    clock: Resampler
    seed: int
    left_out: tuple[int, ...] = ()
    count: int | None = None  # of varied curves, where the predictor has a number of its own
    loose: bool = False  # whether they may be rougher than demonstrations, which makes `auto` sturdier
    with_grippers: tuple[str, ...] = ()  # the target's joints before its grippers were taken out

    @property
    def seen(self) -> Batch:
        return self.target.take(np.delete(np.arange(len(self.target)), self.left_out))

    def matched(self, curves: Batch, role: str) -> Batch:
        """The arm's columns, in the target's order. An array may have the target's grippers among its columns."""
        if not curves.timed and len(curves.joints) == len(self.with_grippers) > len(self.target.joints):
            return curves.columns(arm_columns(self.with_grippers))
        return curves.arm.with_joints(self.target.joints, role)

    def on_clock(self, curves: Batch, role: str) -> list[Array]:
        return self.clock.series(self.matched(curves, role))


class Feed(Protocol):
    def __call__(self, request: Request) -> list[Array]:
        """Curves on the request's clock, each (T, d), with the target's joints."""


@dataclass(frozen=True, eq=False)
class RawSource:
    source: Batch

    def __call__(self, request: Request) -> list[Array]:
        have, want = self.source.arm.joints, request.target.joints
        if len(have) != len(want):
            raise DataError(
                f"The source has {len(have)} joints and the target {len(want)}, so the raw source cannot be "
                "trained on. Use transfer='fot', or choose as many joints on each side."
            )
        return (
            request.on_clock(self.source, "source") if set(have) == set(want) else request.clock.series(self.source.arm)
        )


@dataclass(frozen=True, eq=False)
class Pushes:
    """What a map makes of a source. `ready` is its push from a fit to all the demonstrations."""

    source: Batch
    unfitted: CurveMap
    ready: Batch | None = None

    def __call__(self, request: Request) -> list[Array]:
        if self.ready and not request.left_out:
            return request.on_clock(self.ready, "pushed set")
        source = Source(self.source).timed_like(request.target)
        fitted = clone(self.unfitted).fit(source, request.seen)
        rows: np.ndarray = np.arange(len(source))
        if request.left_out:
            rows = np.sort(np.random.default_rng(request.left_out).permutation(rows)[:_MOST_FOR_A_FOLD])
        pushed = fitted.transform(source.take(rows))
        return request.on_clock(as_batch(pushed, "pushed set"), "pushed set")


@dataclass(frozen=True, eq=False)
class GivenCurves:
    """The user's own. They cannot be made again, so those nearest a left-out demonstration are left out with it."""

    curves: Batch

    def __call__(self, request: Request) -> list[Array]:
        curves = request.matched(self.curves, "pushed set")
        if request.left_out:
            points = (side.grid(30).reshape(len(side), -1) for side in (curves, request.target))
            kept = np.flatnonzero(~np.isin(cdist(*points).argmin(axis=1), request.left_out))
            curves = curves.take(kept) if len(kept) else request.seen
        return request.clock.series(curves)


@dataclass(frozen=True, eq=False)
class Varied:
    """`augment`'s curves, or with no `source` those from noise. `ready` ones were made from all demonstrations."""

    source: Source | None = None
    ready: Batch | None = None

    def __call__(self, request: Request) -> list[Array]:
        if self.ready and not request.left_out and request.count is None:
            return request.on_clock(self.ready, "varied set")
        count, pushes = request.count or USUAL_COUNT, []
        if self.source:
            with warnings.catch_warnings():
                if request.left_out:  # the fit to all the demonstrations speaks for the folds
                    warnings.simplefilter("ignore", RobofotWarning)
                most = _MOST_FOR_A_FOLD if request.left_out else _MOST_PUSHES
                found = TrustedPushes.of(self.source, request.seen, min(count, most), request.seed)
            pushes = [replace(found, curves=found.curves and request.clock.resampled(found.curves))]
        seen, recipe = request.clock.resampled(request.seen), LOOSE if request.loose else TRAINING
        return [draw.positions for _, draw in mixed_draws(pushes, seen, count, request.seed, recipe)[0]]


@dataclass(frozen=True, eq=False)
class Supply:
    """A transfer's feeds, by the name of their source. `control` is what `augment` would give with no source."""

    transfer: str
    feeds: Mapping[str, Feed] = field(default_factory=dict)
    control: Feed | None = None
    alone: bool = False  # whether the demonstrations are not trained on, as in the paper
    shared: dict[Any, Any] = field(default_factory=dict)  # work that fits to the same sources and map may hand on


def supply_for(
    transfer: str,
    source: Any,
    unfitted: CurveMap | None = None,
    ready: Batch | None = None,
    source_robot: Robots = None,
    target_robot: RobotLike | None = None,
) -> Supply:
    """The supply of a transfer. It bears the name of what it really gives: `augment` with no source is `noise`.

    `ready` curves were made earlier from all the demonstrations: by `unfitted` (FOT by default) for `fot`, and
    by `augment` otherwise.
    """
    sources = {} if transfer in SOURCELESS else named_sources(source)
    if transfer in ("source", "pooled") and sources:
        return Supply(transfer, {name: RawSource(curves) for name, curves in sources.items()})
    if transfer == "fot" and sources:
        return Supply(transfer, {name: Pushes(curves, unfitted or FOT(), ready) for name, curves in sources.items()})
    if transfer == "augment" and (usable := sources_with_robots(sources, source_robot, target_robot)):
        return Supply(transfer, {name: Varied(found, ready) for name, found in usable.items()}, Varied())
    if transfer in ("augment", "noise"):
        return Supply("noise", {"noise": Varied(ready=ready)})
    return Supply("target")
