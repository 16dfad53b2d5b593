"""`robofot.MotionFOT`: FOT with the structure of motions."""

import numbers
from collections.abc import Sequence
from functools import partial
from os import PathLike as OsPath
from typing import Any

import numpy as np

from robofot._parallel import in_parallel
from robofot.data.batch import Batch, Curves, as_batch
from robofot.data.trajectory import Array, Trajectory
from robofot.data.warps import KNOTS
from robofot.errors import SettingError, check_number, listing, notify
from robofot.fot.base import CurveMap, checked_phase, scatter
from robofot.io.archive import from_parts, to_parts
from robofot.kinematics.matching import RobotLike
from robofot.kinematics.robots import get_robot
from robofot.retarget.coupling import UNPAIRED
from robofot.retarget.end_effector import EndEffectors, out_of_reach
from robofot.retarget.explanation import Explanation
from robofot.retarget.fitting import Options, Side, fit_motions
from robofot.retarget.mapping import MotionMap, Push

_MOST_CURVES = 200  # of each set, that a fit looks at
_CHUNK = 64  # motions that are pushed together
_LONGEST = 3 * KNOTS


class MotionFOT(CurveMap):
    """Carries what each source motion did into the target's domain, as far as the demonstrations bear it out.

    Args:
        source_robot, target_robot: A known name or a URDF's path; by default, whatever the joints' names tell.
            With both known, a push follows the source's hand.
        base_offset: The source's base as the target's sees it: x, y, z in metres, and optionally roll, pitch and
            yaw in radians, as in a URDF. What is not given is estimated.
        tool_offset: The target's tool as the source's sees it, likewise.
        trust: A fixed trust from 0 to 1, in place of the earned one. 1 is the prior's push as it is.
        n_basis: In how many cosines for each joint the motions are compared while joints are matched.
        max_iter: The most steps between the coupling and the operator.

    Attributes:
        trust_: From 0, where pushes are mere mixes of the demonstrations, to 1.
        prior_: What the pushes follow; `explain` says it in words.
        base_offset_, tool_offset_: Six numbers each as above, or None where no hand is followed.
        coupling_: (source motions looked at, demonstrations). Each column sums to 1/demonstrations.
        spread_ratio_: The pushes' spread over the demonstrations'.
    """

    method = "motion-fot"

    def __init__(
        self,
        source_robot: RobotLike | None = None,
        target_robot: RobotLike | None = None,
        seed: int = 0,
        *,
        base_offset: Sequence[float] | None = None,
        tool_offset: Sequence[float] | None = None,
        trust: float | None = None,
        n_basis: int = 6,
        max_iter: int = 20,
    ) -> None:
        self.source_robot, self.target_robot, self.seed = source_robot, target_robot, seed
        self.base_offset, self.tool_offset, self.trust = base_offset, tool_offset, trust
        self.n_basis, self.max_iter = n_basis, max_iter

    def check_settings(self) -> None:
        for name, least in (("seed", 0), ("n_basis", 2), ("max_iter", 1)):
            check_number(name, getattr(self, name), least, whole=True)
        if self.n_basis > KNOTS // 2:
            raise SettingError(f"n_basis={self.n_basis} is past motion-fot's limit of {KNOTS // 2}. Lower it.")
        if self.trust is not None and not (isinstance(self.trust, numbers.Real) and 0 <= float(self.trust) <= 1):
            raise SettingError(f"trust must lie between 0 and 1, or be None to earn it, not {self.trust!r}.")
        for name in ("base_offset", "tool_offset"):
            _check_offset(name, getattr(self, name))
        for name in ("source_robot", "target_robot"):
            if (robot := getattr(self, name)) is not None:
                if not isinstance(robot, str | OsPath) and not hasattr(robot, "urdf"):
                    raise SettingError(f"{name} must be a robot's name or a URDF's path, not {robot!r}.")
                get_robot(robot)

    def fit(
        self, source: Curves | Batch, target: Curves | Batch, pairs: Sequence[tuple[int, int]] | None = None
    ) -> "MotionFOT":
        """`pairs` are (source index, target index) of recordings that are known to be one motion."""
        self.check_settings()
        whole_source, whole_target = self._begin_fit(source, target)
        rows, demos, partners = _looked_at(len(whole_source), len(whole_target), pairs)
        length = int(np.clip(whole_target.length, KNOTS, _LONGEST))
        ours, theirs = (
            Side(side, length, EndEffectors.of_curves(side, robot))
            for side, robot in (
                (whole_source.take(rows), self.source_robot),
                (whole_target.take(demos), self.target_robot),
            )
        )
        self._check_robots(ours, theirs)
        urdfs = tuple(get_robot(it).urdf.read_bytes() for it in (self.source_robot, self.target_robot) if it)
        options = Options(self.base_offset, self.tool_offset, self.trust, self.n_basis, self.max_iter, self.seed, urdfs)
        fit = fit_motions(ours, theirs, partners, options)
        self._motion_map, self._explanation = (
            MotionMap.of(fit, ours, theirs),
            Explanation.of(fit, ours, theirs, self.trust is None),
        )
        made, shown = (scatter(side.reshape(len(side), -1)) for side in (fit.pushes, fit.target.shapes))
        self.spread_ratio_ = made / shown if shown else 1.0
        if not self._explanation.related and self.trust is None:
            notify(self._explanation.verdict)
        return self

    def _check_robots(self, source: Side, target: Side) -> None:
        unknown = [
            name for name, side in (("source_robot", source), ("target_robot", target)) if not side.end_effectors
        ]
        if unknown and (self.base_offset is not None or self.tool_offset is not None):
            raise SettingError(f"An offset needs both robots. Give {' and '.join(unknown)}.")

    @property
    def trust_(self) -> float:
        return self._fitted_explanation().trust

    @property
    def prior_(self) -> str:
        return self._fitted_explanation().prior

    @property
    def coupling_(self) -> Array:
        return self._fitted_explanation().coupling

    @property
    def base_offset_(self) -> Array | None:
        return None if (offsets := self._fitted_explanation().offsets) is None else offsets[0, 0]

    @property
    def tool_offset_(self) -> Array | None:
        return None if (offsets := self._fitted_explanation().offsets) is None else offsets[0, 1]

    def _fitted_explanation(self) -> Explanation:
        self._require_fit()
        return self._explanation

    def _chunks(self, source: Curves | Batch) -> list[Batch]:
        self._require_fit()
        whole = as_batch(source, "input").with_joints(self._source_gripping.joints, "input")
        return [whole.take(rows) for rows in np.split(np.arange(len(whole)), range(_CHUNK, len(whole), _CHUNK))]

    def _pushes(self, whole: Batch, times: Any) -> list[Push]:
        pace = self._motion_map.pace
        if times is not None:
            phases = [checked_phase(times)] * len(whole)
        elif whole.timed:
            phases = [np.linspace(0, 1, pace.samples(pace.duration(it))) for it in whole.durations]
        else:
            phases = [np.linspace(0, 1, whole.length if pace.rate else pace.length)] * len(whole)
        return list(self._motion_map(whole, whole.columns(self._source_gripping.arm), phases))

    def _outlines(self, source: Curves | Batch) -> tuple[Array, Array]:
        """Each push's arm at even times, and its misses."""
        pushes = ((push.whole, push.misses) for chunk in self._chunks(source) for push in self._pushes(chunk, [0, 1]))
        arms, misses = map(np.array, zip(*pushes, strict=True))
        return arms, misses

    def _channels(self, whole: Batch, pushes: Sequence[Push]) -> list[Array]:
        wanted, carrier, found = self._target_gripping, self._motion_map.grip, {}
        for row, curve in enumerate(whole.trajectories if carrier else ()):
            if carrier and carrier.source.reads(curve):
                found[row] = carrier.channels(curve, pushes[row].course, pushes[row].times, wanted)
        if rest := [row for row in range(len(pushes)) if row not in found]:
            arms = np.array([pushes[row].whole for row in rest])
            found |= dict(zip(rest, wanted.channels_for(arms, [pushes[row].times for row in rest]), strict=True))
        return [found[row] for row in range(len(pushes))]

    def _transform_with_errors(
        self, source: Curves | Batch, times: Any = None, report: bool = False
    ) -> tuple[Any, Array]:
        """The pushes in the form that `transform` gives, and their misses, as in `EndEffectors.reach`."""
        chunks = self._chunks(source)
        parts = list(in_parallel(partial(self._carried_chunk, times), chunks, "Pushing motions"))
        curves, misses = [curve for part, _ in parts for curve in part], np.concatenate([it for _, it in parts])
        if report:
            _report_reach([it.name for it in curves] if chunks[0].timed else range(len(curves)), misses)
        return (curves if chunks[0].timed else np.stack(curves)), misses

    def _carried_chunk(self, times: Any, whole: Batch) -> tuple[list[Any], Array]:
        pushes, wanted = self._pushes(whole, times), self._target_gripping
        channels, misses = self._channels(whole, pushes), np.array([push.misses for push in pushes])
        if not whole.timed:
            return list(map(wanted.positions, (push.arm for push in pushes), channels)), misses
        joints, pace = [wanted.joints[column] for column in wanted.arm], self._motion_map.pace
        arms = [
            Trajectory(
                it.name,
                push.times * pace.duration(it.duration),
                push.arm,
                joints,
                it.simulated or self._explanation.simulated,
            )
            for it, push in zip(whole.trajectories, pushes, strict=True)
        ]
        return list(map(wanted.attach, arms, channels)), misses

    def _transformed(self, source: Curves | Batch, times: Any) -> Any:
        return self._transform_with_errors(source, times, report=True)[0]

    def out_of_reach(self, source: Curves | Batch) -> list[int]:
        """The indices of the motions whose hand the target cannot follow to 1 cm and 10° without a jump."""
        return np.flatnonzero(out_of_reach(self._outlines(source)[1])).tolist()

    def explain(self, source: Curves | Batch | None = None) -> str:
        """What drives what, and how far that is trusted. With `source`, also how much its pushes cover."""
        lines = self._fitted_explanation().lines()
        if source is not None:
            arms, misses = self._outlines(source)
            lines += self._explanation.about(Batch(array=arms), misses)
        return "\n".join(lines)

    def _stored_params(self) -> dict[str, Any]:
        params = self.get_params()
        for name in ("source_robot", "target_robot"):
            if (robot := params[name]) is not None and not isinstance(robot, str):
                params[name] = str(robot if isinstance(robot, OsPath) else robot.name if robot.model else robot.urdf)
        return params

    def _to_parts(self) -> tuple[dict[str, Any], dict[str, Array]]:
        arrays: dict[str, Array] = {}
        stored = {"pusher": self._motion_map, "account": self._explanation}
        return {name: to_parts(part, name, arrays) for name, part in stored.items()}, arrays

    def _from_parts(self, facts: dict[str, Any], arrays: dict[str, Array]) -> None:
        self._motion_map = from_parts(MotionMap, facts["pusher"], arrays)
        self._explanation = from_parts(Explanation, facts["account"], arrays)


def _report_reach(names: Sequence[object], misses: Array) -> None:
    if len(rows := np.flatnonzero(out_of_reach(misses))):
        metres, radians, _ = misses.max(axis=0)
        notify(
            f"{len(rows)} of {len(misses)} motions are out of the target's reach "
            f"({listing((names[row] for row in rows.tolist()), 5)}): its hand misses their paths by up to "
            f"{100 * metres:.1f} cm and {np.degrees(radians):.0f}°, or a joint jumps. Their pushes come as "
            "near as it can."
        )


def _check_offset(name: str, offset: Any) -> None:
    try:
        fine = offset is None or (np.shape(offset) in ((3,), (6,)) and np.isfinite(np.array(offset)).all())
    except (TypeError, ValueError):
        fine = False
    if not fine:
        raise SettingError(
            f"{name} takes x, y, z in metres, and optionally roll, pitch, yaw in radians, not {offset!r}."
        )


def _looked_at(sources: int, targets: int, pairs: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The source's and the target's rows for the fit, paired ones among them, and each demonstration's partner."""
    partner: dict[int, int] = {}
    for pair in () if pairs is None else pairs:
        if np.shape(pair) != (2,) or not all(isinstance(it, numbers.Integral) for it in pair):
            raise SettingError(f"pairs must be (source index, target index), like [(0, 0), (7, 1)]; one is {pair!r}.")
        row, demo = map(int, pair)
        if not (0 <= row < sources and 0 <= demo < targets):
            raise SettingError(
                f"The pair ({row}, {demo}) is outside the {sources} source and {targets} target motions. "
                "Give the source's index first, and count from 0."
            )
        if partner.setdefault(demo, row) != row:
            raise SettingError(f"Target {demo} is paired with the sources {partner[demo]} and {row}. Keep one.")

    def some(count: int, needed: Sequence[int]) -> np.ndarray:
        spread = np.linspace(0, count - 1, min(count, _MOST_CURVES)).astype(int)
        return np.union1d(spread, np.array(needed, dtype=int))

    demos = some(targets, sorted(partner)[:_MOST_CURVES])
    rows = some(sources, [partner[demo] for demo in demos if demo in partner])
    return rows, demos, np.array([np.searchsorted(rows, partner[it]) if it in partner else UNPAIRED for it in demos])
