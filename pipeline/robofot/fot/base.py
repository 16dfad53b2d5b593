"""What every map shares: curves in, curves out, and files.

Maps that work on curves' coefficients in a basis: FOT and its rivals.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, ClassVar, TypeVar

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from robofot.data.bases import BASES, CurveSpace
from robofot.data.batch import Batch, Curves, as_batch
from robofot.data.grippers import GripperExamples
from robofot.data.statistics import energy_distance
from robofot.data.trajectory import Array
from robofot.data.warps import KNOTS
from robofot.errors import DataError, PathLike, RobofotError, SettingError, check_choice, check_number, notify
from robofot.io.archive import read_archive, write_archive

Map = TypeVar("Map", bound="CurveMap")


class NotFitted(RobofotError, NotFittedError):
    """The estimator was used before `fit`."""


def scatter(vectors: Array, weights: Array | None = None) -> float:
    """Root mean square distance from the mean; 0 where that is mere rounding."""
    mean = np.average(vectors, axis=0, weights=weights)
    size = float(np.sqrt(np.average(((vectors - mean) ** 2).sum(axis=1), weights=weights)))
    return size if size > 1e-10 * np.linalg.norm(mean) else 0.0


class CurveMap(BaseEstimator, ABC):
    """A map between sets of curves, learnt without pairs."""

    method: ClassVar[str]
    spread_ratio_: float
    _source_gripping: GripperExamples
    _target_gripping: GripperExamples

    @abstractmethod
    def check_settings(self) -> None:
        """Raise now for any setting that `fit` would refuse."""

    @abstractmethod
    def _transformed(self, source: Curves | Batch, times: Any) -> Any: ...

    @abstractmethod
    def _to_parts(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """What was fitted, as facts and arrays."""

    @abstractmethod
    def _from_parts(self, facts: dict[str, Any], arrays: dict[str, Array]) -> None: ...

    def _begin_fit(self, source: Curves | Batch, target: Curves | Batch) -> tuple[Batch, Batch]:
        self.__dict__.pop("spread_ratio_", None)  # a fit that fails must not leave half of two fits
        whole = as_batch(source, "source"), as_batch(target, "target")
        self._source_gripping, self._target_gripping = map(GripperExamples.of, whole)
        return whole

    def _require_fit(self) -> None:
        if not self.__sklearn_is_fitted__():
            raise NotFitted(f"This {type(self).__name__} is not fitted yet. Call fit(source, target) first.")

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "spread_ratio_")

    def transform(self, source: Curves | Batch, times: Any = None) -> Any:
        """Push source curves, seen in fitting or not, into the target's domain.

        Trajectories come back with the target's joints, gripper and rate, and a duration in its range. An array
        comes back on the target's grid. `times` asks for other samples, as fractions of the duration.
        """
        self._require_fit()
        return self._transformed(source, times)

    @abstractmethod
    def fit(self: Map, source: Curves | Batch, target: Curves | Batch) -> Map: ...

    def fit_transform(self, source: Curves | Batch, target: Curves | Batch) -> Any:
        return self.fit(source, target).transform(source)

    def interpolate(self, source: Curves | Batch, amount: float) -> Any:
        """Curves part of the way along the transport: the source at 0, its push at 1."""
        self._require_fit()
        if not 0 <= amount <= 1:
            raise SettingError(f"amount must lie between 0 and 1, not {amount!r}.")
        given, wanted = self._source_gripping, self._target_gripping
        if len(given.arm) != len(wanted.arm):
            raise DataError("Interpolation needs as many joints in the source as in the target.")
        batch = as_batch(source, "input").with_joints(given.joints, "input")

        def between(start: Array, end: Array) -> Array:
            """Only the arm is blended; the gripper is the push's."""
            end[..., wanted.arm] = (1 - amount) * start[..., given.arm] + amount * end[..., wanted.arm]
            return end

        if not amount:
            return batch.curves if batch.timed else batch.grid(batch.length).copy()
        if batch.array is not None:
            return between(batch.array, self.transform(batch, np.linspace(0, 1, batch.length)))
        ends = [self.transform([curve], curve.phase)[0] for curve in batch.trajectories]
        return [
            replace(end, time=(1 - amount) * c.time + amount * end.time, positions=between(c.positions, end.positions))
            for c, end in zip(batch.trajectories, ends, strict=True)
        ]

    def score(self, source: Curves | Batch, target: Curves | Batch) -> float:
        """Minus the energy distance from the pushed `source` to `target`; higher is better."""
        self._require_fit()
        wanted = self._target_gripping
        real = as_batch(target, "target").with_joints(wanted.joints, "target").thinned(2000)
        pushed = self.transform(as_batch(source, "source").thinned(2000), np.linspace(0, 1, 100))
        return -energy_distance(
            *(side.columns(wanted.arm).grid(100) for side in (as_batch(pushed, "pushed set"), real))
        )

    def _stored_params(self) -> dict[str, Any]:
        return dict(self.get_params())

    def save(self, path: PathLike) -> None:
        """Write the fitted map as one HDF5 file."""
        self._require_fit()
        params = self._stored_params()
        arrays = {f"param.{key}": params.pop(key) for key in list(params) if isinstance(params[key], np.ndarray)}
        facts = {"method": self.method, "params": params, "spread_ratio": self.spread_ratio_}
        for name in ("source_gripping", "target_gripping"):
            facts[name], parts = getattr(self, f"_{name}").to_parts(f"{name}.")
            arrays |= parts
        own_facts, own_arrays = self._to_parts()
        write_archive(path, "map", facts | own_facts, arrays | own_arrays)

    @classmethod
    def load(cls: type[Map], path: PathLike) -> Map:
        """Read a map written by `save`."""
        with read_archive(path, "map") as (facts, arrays):
            if facts["method"] != cls.method:
                raise DataError(f"{path}: holds a {facts['method']} map. Open it with robofot.load_map.")

            params = {key: tuple(v) if isinstance(v, list) else v for key, v in facts["params"].items()}
            fitted = cls(**params, **section(arrays, "param."))
            fitted._from_parts(facts, arrays)
            # Version 1 has no grippers: whatever it was given, it mapped as joints.
            fitted._source_gripping, fitted._target_gripping = (
                GripperExamples.from_parts(f"{side}_gripping.", facts[f"{side}_gripping"], arrays)
                if f"{side}_gripping" in facts
                else GripperExamples.none(facts[side]["joints"])
                for side in ("source", "target")
            )
            fitted.spread_ratio_ = facts["spread_ratio"]
            return fitted


def section(arrays: dict[str, Array], prefix: str) -> dict[str, Array]:
    return {key.removeprefix(prefix): arrays[key] for key in arrays if key.startswith(prefix)}


def checked_phase(times: Any) -> Array:
    phase = np.atleast_1d(np.asarray(times, dtype=float))
    if phase.ndim != 1 or not phase.size or not ((phase >= 0) & (phase <= 1)).all():
        raise SettingError("times must be a row of fractions of the duration, each between 0 and 1.")
    return phase


def check_memory(sources: int, targets: int, bytes_per_pair: int, memory_gb: float) -> None:
    needed = sources * targets * bytes_per_pair / 1e9
    if needed > memory_gb:
        raise SettingError(
            f"Coupling {sources:,} source curves with {targets:,} target curves needs about {needed:.3g} GB, "
            f"above the budget of {memory_gb:g} GB. Raise memory_gb, or fit on a sample and transform them all."
        )


_COLLAPSED = 0.5
_MAX_COEFFICIENTS = 8000


def _each_side(what: str, value: Any) -> tuple[Any, Any]:
    if isinstance(value, str) or not isinstance(value, Sequence):
        return value, value
    if len(value) != 2:
        raise SettingError(f"{what} takes one value, or two for source and target, not {value!r}.")
    return value[0], value[1]


class CoefficientMap(CurveMap):
    n_basis: int | Sequence[int]
    basis: str | Sequence[str]
    detail: bool
    _state: dict[str, Array]

    @abstractmethod
    def _push(self, vectors: Array) -> Array: ...

    def check_settings(self) -> None:
        for kind in _each_side("basis", self.basis):
            check_choice("basis", kind, BASES)
        for size in _each_side("n_basis", self.n_basis):
            check_number("n_basis", size, 1, whole=True)

    def _encode_both(self, source: Curves | Batch, target: Curves | Batch) -> tuple[Array, Array]:
        sides = zip(
            (side.arm for side in self._begin_fit(source, target)),
            _each_side("basis", self.basis),
            _each_side("n_basis", self.n_basis),
            strict=True,
        )
        fitted = []
        for curves, kind, size in sides:
            if size * len(curves.joints) > _MAX_COEFFICIENTS or size > 1000:
                raise SettingError(
                    f"n_basis={size} on {len(curves.joints)} joints is past the limit of 1,000 functions and "
                    f"{_MAX_COEFFICIENTS:,} coefficients a curve. Lower n_basis."
                )
            fitted.append(CurveSpace.fit(curves, kind, int(size), self.detail))
        (self._source, source_vectors), (self._target, target_vectors) = fitted
        return source_vectors, target_vectors

    def _judge_spread(self, source: Array, target: Array, weights: Sequence[Array | None] = (None, None)) -> None:
        pushed = self._push(source)
        if not np.isfinite(pushed).all():
            raise DataError(f"The {self.method} map is not finite on these curves. Check their scale.")
        wanted = scatter(target, weights[1])
        self.spread_ratio_ = scatter(pushed, weights[0]) / wanted if wanted else 1.0
        if not wanted:
            notify("The target is one curve, or identical ones, so there is no spread for the map to match.")
        elif not scatter(source):
            notify("The source is one curve, or identical ones, so all are pushed to the same curve.")
        elif self.spread_ratio_ < _COLLAPSED and self.method != "none":
            notify(
                f"The pushed curves have only {self.spread_ratio_:.0%} of the target's spread: the map leans to "
                "the mean curve. Lower its penalties (epsilon, eta), or give it more source curves."
            )

    def _carry(self, curves: Curves | Batch, push: Callable[[Array], Array], times: Any, back: bool = False) -> Any:
        sides = [(self._source, self._source_gripping), (self._target, self._target_gripping)]
        (origin, given), (destination, wanted) = sides[::-1] if back else sides
        batch = as_batch(curves, "input").with_joints(given.joints, "input").columns(given.arm)
        vectors = push(origin.encode(batch))
        phase = None if times is None else checked_phase(times)
        # The gripper follows the whole motion, whichever of its samples are asked for.
        whole = destination.decode(vectors, np.linspace(0, 1, KNOTS)) if wanted.channels.size else wanted.arms
        if not batch.timed:
            length = batch.length if destination.timed else destination.length
            phase = np.linspace(0, 1, length) if phase is None else phase
            arms = destination.decode(vectors, phase)
            if not wanted.inline:
                return arms
            return np.stack(list(map(wanted.positions, arms, wanted.channels_for(whole, [phase] * len(arms)))))
        durations = destination.durations_from(origin, batch.durations)
        made = [
            destination.trajectory(vector, like, duration, phase)
            for vector, like, duration in zip(vectors, batch.trajectories, durations, strict=True)
        ]
        phases = [curve.phase if phase is None else phase for curve in made]
        return list(map(wanted.attach, made, wanted.channels_for(whole, phases)))

    def _transformed(self, source: Curves | Batch, times: Any) -> Any:
        return self._carry(source, self._push, times)

    def _extra_facts(self) -> dict[str, Any]:
        return {}

    def _restore(self, facts: dict[str, Any]) -> None:
        """Take back what `_extra_facts` gave."""

    def _to_parts(self) -> tuple[dict[str, Any], dict[str, Array]]:
        facts, arrays = self._extra_facts(), {f"state.{key}": value for key, value in self._state.items()}
        for name, space in (("source", self._source), ("target", self._target)):
            facts[name], parts = space.to_parts(f"{name}.")
            arrays |= parts
        return facts, arrays

    def _from_parts(self, facts: dict[str, Any], arrays: dict[str, Array]) -> None:
        self._state = section(arrays, "state.")
        self._source = CurveSpace.from_parts("source.", facts["source"], arrays)
        self._target = CurveSpace.from_parts("target.", facts["target"], arrays)
        self._restore(facts)
