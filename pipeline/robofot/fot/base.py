"""The base classes of maps: `CurveMap` for all of them, and `CoefficientMap` for FOT and its baselines."""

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
from robofot.data.screening import screened
from robofot.data.statistics import energy_distance
from robofot.data.trajectory import Array, Trajectory
from robofot.data.warps import KNOTS
from robofot.data.wraps import unwrapped, unwrapped_like
from robofot.errors import DataError, PathLike, RobofotError, SettingError, check_choice, check_number, notify
from robofot.io.archive import read_archive, write_archive

DENSE_BYTES_PER_PAIR = 64  # peak memory for each entry of a coupling in double precision
_COLLAPSED_SPREAD_RATIO = 0.5  # below this, the user is told that the map has collapsed toward the mean
_MAX_BASIS_SIZE, _MAX_COEFFICIENTS = 1000, 8000  # the operator's memory grows with the square of the coefficients
_MAX_SCORED, _SCORED_SAMPLES = 2000, 100  # `score` compares all pairs of trajectories, so it subsamples

_Map = TypeVar("_Map", bound="CurveMap")


class NotFitted(RobofotError, NotFittedError):
    """The estimator was used before `fit`."""


class CurveMap(BaseEstimator, ABC):
    """A map from a source set of trajectories to a target set, learnt without pairs.

    A set is a sequence of `Trajectory`, or an array (n, T, d) of n trajectories with T evenly spaced samples of d
    joints.

    Attributes:
        method: The map's name in `make_map`.
        spread_ratio_: The spread of the mapped source divided by that of the target. Near 0, the map has collapsed
            to the mean.
    """

    method: ClassVar[str]
    spread_ratio_: float
    _source_grippers: GripperExamples
    _target_grippers: GripperExamples
    _source_start: list[float] | None  # the usual joints, which say on which branch of a turn inputs belong

    @abstractmethod
    def check_settings(self) -> None:
        """Validate the settings without fitting.

        Raises:
            SettingError: If `fit` would refuse a setting.
        """

    @abstractmethod
    def fit(self: _Map, source: Curves | Batch, target: Curves | Batch) -> _Map:
        """Fit the map from `source` to `target`, and return it."""

    def transform(self, source: Curves | Batch, times: Any = None) -> Any:
        """Map source trajectories into the target's domain. They need not have been seen in `fit`.

        Args:
            source: Trajectories, or an array (n, T, d), with the joints of the fitted source.
            times: Where to sample the results, as fractions of the duration from 0 to 1. By default, trajectories
                get the target's sample rate, and arrays the length of a target array.

        Returns:
            One result for each input: a list of `Trajectory` with the target's joints, units and gripper, and
            durations like the target's; or, for an array, an array (n, samples, target joints).

        Raises:
            DataError: If the joints are not those of the fitted source.
            SettingError: If `times` are not between 0 and 1.
        """
        self._require_fit()
        return self._transform(source, times)

    def fit_transform(self, source: Curves | Batch, target: Curves | Batch) -> Any:
        """Fit the map, then map the source.

        Args:
            source: Trajectories, or an array (n, T, d).
            target: Trajectories, or an array (m, T′, d′).

        Returns:
            The mapped source, as from `transform`.
        """
        return self.fit(source, target).transform(source)

    def interpolate(self, source: Curves | Batch, amount: float) -> Any:
        """Interpolate linearly between source trajectories and their mapped versions.

        Args:
            source: Trajectories, or an array (n, T, d).
            amount: From 0, the source, to 1, the mapped trajectories.

        Returns:
            Trajectories or an array like `source`, with as many samples. Arm joints and timestamps are interpolated.
            For any amount above 0, the gripper and the joint names are the mapped trajectory's.

        Raises:
            DataError: If the source and the target have different numbers of arm joints.
            SettingError: If `amount` is not between 0 and 1.
        """
        self._require_fit()
        if not 0 <= amount <= 1:
            raise SettingError(f"amount must lie between 0 and 1, not {amount!r}.")
        source_arm, target_arm = self._source_grippers.arm, self._target_grippers.arm
        if len(source_arm) != len(target_arm):
            raise DataError(
                "Interpolation needs as many joints in the source as in the target, but they have "
                f"{len(source_arm)} and {len(target_arm)}. Use transform."
            )
        batch = self._source_batch(source)

        def blend(start: Array, end: Array) -> Array:
            end[..., target_arm] = (1 - amount) * start[..., source_arm] + amount * end[..., target_arm]
            return end

        if not amount:
            return batch.curves if batch.timed else batch.grid(batch.length).copy()
        if batch.array is not None:
            return blend(batch.array, self.transform(batch, np.linspace(0, 1, batch.length)))
        blended = []
        for start in batch.trajectories:
            (end,) = self.transform([start], start.phase)
            time = (1 - amount) * start.time + amount * end.time
            blended.append(replace(end, time=time, positions=blend(start.positions, end.positions)))
        return blended

    def score(self, source: Curves | Batch, target: Curves | Batch) -> float:
        """Measure how well the mapped source matches the target's distribution.

        Args:
            source: Source trajectories, or an array (n, T, d).
            target: Target trajectories, or an array (m, T′, d′).

        Returns:
            The negative energy distance between the two sets' arm joints, in the target's units. Higher is better.
        """
        self._require_fit()
        real = as_batch(target, "target").with_joints(self._target_grippers.joints, "target").thinned(_MAX_SCORED)
        subsample = as_batch(source, "source").thinned(_MAX_SCORED)
        mapped = as_batch(self.transform(subsample, np.linspace(0, 1, _SCORED_SAMPLES)), "mapped set")
        arm = self._target_grippers.arm
        return -energy_distance(mapped.columns(arm).grid(_SCORED_SAMPLES), real.columns(arm).grid(_SCORED_SAMPLES))

    def save(self, path: PathLike) -> None:
        """Save the fitted map.

        Args:
            path: The HDF5 file to write. `load` and `robofot.load_map` read it.
        """
        self._require_fit()
        settings = self._stored_params()
        arrays = {f"param.{key}": value for key, value in settings.items() if isinstance(value, np.ndarray)}
        params = {key: value for key, value in settings.items() if not isinstance(value, np.ndarray)}
        facts = {"method": self.method, "params": params, "spread_ratio": self.spread_ratio_}
        facts["source_start"] = self._source_start
        for key, grippers in (("source_gripping", self._source_grippers), ("target_gripping", self._target_grippers)):
            facts[key], parts = grippers.to_parts(f"{key}.")
            arrays |= parts
        own_facts, own_arrays = self._to_parts()
        write_archive(path, "map", facts | own_facts, arrays | own_arrays)

    @classmethod
    def load(cls: type[_Map], path: PathLike) -> _Map:
        """Load a map of this class.

        Args:
            path: A file written by `save`.

        Returns:
            The fitted map.

        Raises:
            DataError: If the file is missing or damaged, or holds another kind of map.
        """
        with read_archive(path, "map") as (facts, arrays):
            if facts["method"] != cls.method:
                raise DataError(f"{path}: holds a {facts['method']} map. Open it with robofot.load_map.")
            params = {key: tuple(value) if isinstance(value, list) else value for key, value in facts["params"].items()}
            fitted = cls(**params, **_with_prefix(arrays, "param."))
            fitted._from_parts(facts, arrays)
            fitted._source_grippers = _stored_grippers("source", facts, arrays)
            fitted._target_grippers = _stored_grippers("target", facts, arrays)
            fitted.spread_ratio_, fitted._source_start = facts["spread_ratio"], facts.get("source_start")
            return fitted

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "spread_ratio_")

    def _require_fit(self) -> None:
        if not self.__sklearn_is_fitted__():
            raise NotFitted(f"This {type(self).__name__} is not fitted yet. Call fit(source, target) first.")

    def _begin_fit(self, source: Curves | Batch, target: Curves | Batch) -> tuple[Batch, Batch]:
        self.__dict__.pop("spread_ratio_", None)  # a failed refit must leave the map unfitted, not half updated
        same = source is target
        source = unwrapped(screened(source, "source"), "source")
        target = source if same else unwrapped(screened(target, "target"), "target")
        starts = [item.positions[0] for item in source.thinned(_MAX_SCORED).trajectories]
        self._source_start = np.median(starts, axis=0).tolist() if starts else None
        self._source_grippers, self._target_grippers = GripperExamples.of(source), GripperExamples.of(target)
        return source, target

    def _source_batch(self, source: Curves | Batch, role: str = "input") -> Batch:
        """`source` with its joints in the order of the fitted source, and on its branch of each angle."""
        batch = as_batch(source, role).with_joints(self._source_grippers.joints, role)
        return unwrapped_like(batch, np.array(self._source_start)) if self._source_start else batch

    def _stored_params(self) -> dict[str, Any]:
        return dict(self.get_params())

    @abstractmethod
    def _transform(self, source: Curves | Batch, times: Any) -> Any: ...

    @abstractmethod
    def _to_parts(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """The fitted state, as JSON values and arrays."""

    @abstractmethod
    def _from_parts(self, facts: dict[str, Any], arrays: dict[str, Array]) -> None: ...


class CoefficientMap(CurveMap):
    """A map between the coefficient vectors of curves in a basis."""

    n_basis: int | Sequence[int]
    basis: str | Sequence[str]
    detail: bool
    _state: dict[str, Array]

    def check_settings(self) -> None:
        """Validate the settings without fitting.

        Raises:
            SettingError: If `fit` would refuse a setting.
        """
        for kind in _per_side("basis", self.basis):
            check_choice("basis", kind, BASES)
        for size in _per_side("n_basis", self.n_basis):
            check_number("n_basis", size, 1, whole=True)

    @abstractmethod
    def _map_vectors(self, vectors: Array) -> Array:
        """Source coefficients (n, K₁) to target coefficients (n, K₂)."""

    def _fit_bases(self, source: Curves | Batch, target: Curves | Batch) -> tuple[Array, Array]:
        """Fit each side's basis to its arm joints, and return both sides' coefficient vectors."""
        source, target = self._begin_fit(source, target)
        kinds, sizes = _per_side("basis", self.basis), _per_side("n_basis", self.n_basis)
        self._source, source_vectors = self._fit_basis(source.arm, kinds[0], sizes[0])
        self._target, target_vectors = self._fit_basis(target.arm, kinds[1], sizes[1])
        return source_vectors, target_vectors

    def _fit_basis(self, curves: Batch, kind: str, size: int) -> tuple[CurveSpace, Array]:
        if size * len(curves.joints) > _MAX_COEFFICIENTS or size > _MAX_BASIS_SIZE:
            raise SettingError(
                f"n_basis={size} on {len(curves.joints)} joints is past the limit of {_MAX_BASIS_SIZE:,} functions and "
                f"{_MAX_COEFFICIENTS:,} coefficients per trajectory. Lower n_basis."
            )
        return CurveSpace.fit(curves, kind, int(size), self.detail)

    def _measure_spread(
        self, source: Array, target: Array, source_weights: Array | None = None, target_weights: Array | None = None
    ) -> None:
        """Set `spread_ratio_`, which completes a fit, and warn of a degenerate map."""
        mapped = self._map_vectors(source)
        if not np.isfinite(mapped).all():
            raise DataError(f"The {self.method} map is not finite on these trajectories. Check their scale.")
        target_spread = rms_spread(target, target_weights)
        self.spread_ratio_ = rms_spread(mapped, source_weights) / target_spread if target_spread else 1.0
        if not target_spread:
            notify("The target is one trajectory, or identical ones, so there is no spread for the map to match.")
        elif not rms_spread(source):
            notify("The source is one trajectory, or identical ones, so every input is mapped to the same trajectory.")
        elif self.spread_ratio_ < _COLLAPSED_SPREAD_RATIO and self.method != "none":
            notify(
                f"The mapped trajectories have only {self.spread_ratio_:.0%} of the target's spread: the map shrinks "
                "them toward the mean. Lower its penalties (epsilon, eta), or give it more source trajectories."
            )

    def _transform(self, source: Curves | Batch, times: Any) -> Any:
        return self._map_curves(self._source_batch(source), self._map_vectors, times)

    def _map_curves(
        self, curves: Curves | Batch, map_vectors: Callable[[Array], Array], times: Any, inverse: bool = False
    ) -> Any:
        """Encode the curves on one side, map their coefficients, and decode them on the other, with its gripper."""
        origin, destination = (self._target, self._source) if inverse else (self._source, self._target)
        given = self._target_grippers if inverse else self._source_grippers
        grippers = self._source_grippers if inverse else self._target_grippers
        batch = as_batch(curves, "input").with_joints(given.joints, "input").columns(given.arm)
        vectors = map_vectors(origin.encode(batch))
        phase = None if times is None else checked_phase(times)
        # The gripper is timed against the whole motion, whichever samples are asked for.
        outlines = destination.decode(vectors, np.linspace(0, 1, KNOTS)) if grippers.channels.size else grippers.arms
        if not batch.timed:
            if phase is None:
                phase = np.linspace(0, 1, batch.length if destination.timed else destination.length)
            arms = destination.decode(vectors, phase)
            if not grippers.inline:
                return arms
            channels = grippers.channels_for(outlines, [phase] * len(arms))
            return np.stack(list(map(grippers.positions, arms, channels)))
        durations = destination.durations_from(origin, batch.durations)
        mapped = [
            destination.trajectory(vector, original, duration, phase)
            for vector, original, duration in zip(vectors, batch.trajectories, durations, strict=True)
        ]
        phases = [curve.phase if phase is None else phase for curve in mapped]
        attached = map(grippers.attach, mapped, grippers.channels_for(outlines, phases))
        return list(map(Trajectory._with_video_of, attached, batch.trajectories, phases))

    def _to_parts(self) -> tuple[dict[str, Any], dict[str, Array]]:
        facts, arrays = {}, {f"state.{key}": value for key, value in self._state.items()}
        for name, space in (("source", self._source), ("target", self._target)):
            facts[name], parts = space.to_parts(f"{name}.")
            arrays |= parts
        return facts, arrays

    def _from_parts(self, facts: dict[str, Any], arrays: dict[str, Array]) -> None:
        self._state = _with_prefix(arrays, "state.")
        self._source = CurveSpace.from_parts("source.", facts["source"], arrays)
        self._target = CurveSpace.from_parts("target.", facts["target"], arrays)


def rms_spread(vectors: Array, weights: Array | None = None) -> float:
    """The root mean square distance of (n, K) vectors from their mean, or 0 if that is only rounding error."""
    mean = np.average(vectors, axis=0, weights=weights)
    size = float(np.sqrt(np.average(((vectors - mean) ** 2).sum(axis=1), weights=weights)))
    return size if size > 1e-10 * np.linalg.norm(mean) else 0.0


def spread_ratio(mapped: Array, target: Array) -> float:
    """The `rms_spread` of one set of vectors over another's, or 1 if that has none."""
    spread = rms_spread(target)
    return rms_spread(mapped) / spread if spread else 1.0


def checked_phase(times: Any) -> Array:
    phase = np.atleast_1d(np.asarray(times, dtype=float))
    if phase.ndim != 1 or not phase.size or not ((phase >= 0) & (phase <= 1)).all():
        raise SettingError("times must be a list of fractions of the duration, each between 0 and 1.")
    return phase


def check_memory(sources: int, targets: int, bytes_per_pair: int, memory_gb: float) -> None:
    needed = sources * targets * bytes_per_pair / 1e9
    if needed > memory_gb:
        raise SettingError(
            f"Coupling {sources:,} source curves with {targets:,} target curves needs about {needed:.3g} GB, "
            f"above the budget of {memory_gb:g} GB. Raise memory_gb, or fit on a sample and transform them all."
        )


def _per_side(name: str, value: Any) -> tuple[Any, Any]:
    """A setting that is given once or as a pair, as (source, target)."""
    if isinstance(value, str) or not isinstance(value, Sequence):
        return value, value
    if len(value) != 2:
        raise SettingError(f"{name} takes one value, or two for source and target, not {value!r}.")
    return value[0], value[1]


def _with_prefix(arrays: dict[str, Array], prefix: str) -> dict[str, Array]:
    return {key.removeprefix(prefix): arrays[key] for key in arrays if key.startswith(prefix)}


def _stored_grippers(side: str, facts: dict[str, Any], arrays: dict[str, Array]) -> GripperExamples:
    key = f"{side}_gripping"
    if key not in facts:  # format version 1 mapped every column as a joint
        return GripperExamples.none(facts[side]["joints"])
    return GripperExamples.from_parts(f"{key}.", facts[key], arrays)
