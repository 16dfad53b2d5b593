"""`robofot.MotionFOT`: motion retargeting from a few demonstrations, as a scikit-learn estimator."""

import numbers
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from robofot._memo import remembered, remembering
from robofot._parallel import in_parallel
from robofot.data.batch import Batch, Collect, Curves, evenly_spaced
from robofot.data.grippers import GripperExamples
from robofot.data.groups import group_takes
from robofot.data.idle import Waits, trimmed
from robofot.data.objects import check_objects
from robofot.data.trajectory import Array, Trajectory, resample_grid
from robofot.data.warps import KNOTS
from robofot.errors import SettingError, check_number, listing, notify
from robofot.fot.base import CurveMap, checked_phase
from robofot.io.archive import from_parts, to_parts
from robofot.kinematics.matching import RobotLike
from robofot.kinematics.robots import get_robot
from robofot.retarget.candidates import Fitter
from robofot.retarget.cell.mapping import CellMap
from robofot.retarget.cell.objects import ObjectPairs, detected
from robofot.retarget.coupling import UNPAIRED
from robofot.retarget.end_effector import EndEffectors, out_of_reach
from robofot.retarget.explanation import Explanation, combined
from robofot.retarget.fitting import Options, Side
from robofot.retarget.invariants.keeping import Invariants, find_invariants
from robofot.retarget.mapping import MappedMotion, MotionMap
from robofot.retarget.plain import retarget_plainly
from robofot.retarget.relevance import RELEVANT, fit_relevant
from robofot.retarget.task_map import IdleEnds, TaskMap, TaskTexts, assign

_MAX_FITTED = 200  # motions of each side that a fit uses, apart from known pairs
_MAX_SAMPLES = 3 * KNOTS  # of each motion in a fit
_MAX_MAPS = 24  # with more groups, the texts are taken for wordings of one task
_CHUNK = 64  # motions that one worker maps together
_MAX_NAMED = 5  # motions that a warning names


class _Transformed(NamedTuple):
    motions: Any  # as from `transform`
    tracking_errors: Array  # (n, 3)
    irrelevant: np.ndarray  # their rows, if they were judged


class MotionFOT(CurveMap):
    """Maps one robot's motions to another robot, given a few demonstrations on the target.

    With both robots known, it learns how the target's cell differs: a rigid prior and a scale, the target's own grasps
    and drops, and a residual that is smooth in phase. Objects are mapped with the motion. Otherwise it fits one
    operator between joints, and blends that with the demonstrations where held-out ones do not bear it out.

    Idle ends do not count. Demonstrations of different tasks get a map each, and a mapped motion keeps what all
    the demonstrations of its task keep, such as a level cup.

    Partial optimal transport to the demonstrations decides which source recordings count; see `relevance`.
    docs/method.md states the problem, which is not `FOT`'s, and docs/cells.md describes the map.

    Args:
        source_robot: A known robot's name or a URDF's path. By default, it is identified from the recordings.
        target_robot: The same for the target. With both robots known, the target's end effector can follow the
            source's.
        seed: Seeds the permutation tests that compare the two sets.
        base_offset: The source's base in the target's base frame: x, y, z in metres, and optionally roll, pitch and
            yaw in radians, as in a URDF. What is not given is estimated.
        tool_offset: The target's tool in the source's tool frame, in the same form.
        trust: A fixed trust from 0 to 1, instead of the estimated one. The map is then one operator, and with 1 rigid.
        n_basis: The number of cosine coefficients per joint on which joints are matched, from 2 to 50.
        max_iter: The maximum number of iterations when fitting the joints' gains and offsets.

    Attributes:
        trust_: The overall trust, from 0 to 1. With several tasks, it and the next three are the most trusted one's.
        prior_: The kind of operator that was chosen.
        base_offset_: The base offset, (6,), or None if no end effector is followed.
        tool_offset_: The tool offset, likewise.
        coupling_: The weight of each source motion for each demonstration, (n, m).
        spread_ratio_: The spread of the mapped source divided by that of the demonstrations, after time alignment.
    """

    method = "motion-fot"
    _maps: Sequence[TaskMap]  # for each group of the demonstrations
    _explanation: Explanation  # of them all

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
        """Validate the settings without fitting.

        Raises:
            RobofotError: If `fit` would refuse a setting, or a robot cannot be loaded.
        """
        for name, least in (("seed", 0), ("n_basis", 2), ("max_iter", 1)):
            check_number(name, getattr(self, name), least, whole=True)
        if self.n_basis > KNOTS // 2:
            raise SettingError(f"n_basis={self.n_basis} is past motion-fot's limit of {KNOTS // 2}. Lower it.")
        if self.trust is not None and not (isinstance(self.trust, numbers.Real) and 0 <= float(self.trust) <= 1):
            raise SettingError(f"trust must lie between 0 and 1, or be None to estimate it, not {self.trust!r}.")
        _check_offset("base_offset", self.base_offset)
        _check_offset("tool_offset", self.tool_offset)
        _check_robot("source_robot", self.source_robot)
        _check_robot("target_robot", self.target_robot)

    @remembering()
    def fit(
        self,
        source: Curves | Batch,
        target: Curves | Batch | None = None,
        pairs: Sequence[tuple[int, int]] | None = None,
    ) -> "MotionFOT":
        """Fit the map. It warns if the source looks unrelated, or if the recordings cannot settle the map.

        Args:
            source: n trajectories, or an array (n, T, d). With a robot, joints are in radians or metres.
            target: m demonstrations, or an array (m, T′, d′). Joints and lengths may differ from the source's. With
                None, the map is plain retargeting, which needs both robots.
            pairs: (source index, target index) of recordings that are known to show the same motion.

        Returns:
            This map, fitted.

        Raises:
            DataError: If the trajectories or their objects are invalid, or one set lacks an object of the other's.
            SettingError: If a setting or a pair is invalid, or a robot is needed and unknown.
        """
        self.check_settings()
        if target is None:
            return self._fit_without_demonstrations(source, pairs)
        source, target = self._begin_fit(source, target)
        source_rows, target_rows, partners = _subsample(len(source), len(target), pairs)
        motions, demos, paired = source.take(source_rows), target.take(target_rows), bool((partners != UNPAIRED).any())
        active, idle, waits = demos, None, Waits.between(motions, demos)
        if not paired:  # pairs that were recorded together wait together
            (active, idle), (motions, _) = trimmed(demos, waits), trimmed(motions, waits)
            self._target_grippers = GripperExamples.of(active)
        ours, theirs = _end_effectors(motions, self.source_robot), EndEffectors.of_curves(demos, self.target_robot)
        urdfs = tuple(get_robot(it).content_hash for it in (self.source_robot, self.target_robot) if it)
        options = Options(self.base_offset, self.tool_offset, self.trust, self.n_basis, self.max_iter, self.seed, urdfs)
        if options.has_offset:
            _require_robots("An offset", ours, theirs)

        groups = _groups(demos, theirs, together=self.trust == 1 or paired)
        maps, spread_ratios = [], []
        for rows, invariants in groups:
            shown = active.take(rows)
            side = Side(shown, int(np.clip(shown.length, KNOTS, _MAX_SAMPLES)), theirs)
            fitter = Fitter(motions, ours, side, partners[rows], ObjectPairs.of(motions, shown), options)
            best, relevance, relevant = fit_relevant(fitter)
            texts = TaskTexts.of(motions.take(relevant), shown)
            ends = None if idle is None else IdleEnds(waits, idle[rows])
            maps.append(TaskMap(best.map, best.explanation, relevance, texts, invariants, ends))
            spread_ratios.append(best.spread_ratio)
        self._maps = maps
        self._explanation = combined([it.explanation for it in maps], [rows for rows, _ in groups], group_takes(demos))
        self.spread_ratio_ = spread_ratios[int(np.argmax([it.explanation.trust for it in maps]))]
        for notice in self._explanation.notices:
            notify(notice)
        if self._explanation.unrelated or self._explanation.doubts:
            notify(self._explanation.verdict)
        return self

    def _fit_without_demonstrations(self, curves: Curves | Batch, pairs: Any) -> "MotionFOT":
        source, _ = self._begin_fit(curves, curves)
        if pairs is not None and len(pairs):
            raise SettingError("pairs need the target's demonstrations. Give those, or leave pairs out.")
        motions = source.thinned(_MAX_FITTED)
        ours = EndEffectors.of_curves(motions, self.source_robot)
        _require_robots("A map without demonstrations", ours, self.target_robot)
        assert ours and self.target_robot
        if not detected(motions):
            check_objects(motions.trajectories)
        plain, self._explanation, self._target_grippers = retarget_plainly(
            motions, ours, self.target_robot, self.base_offset, self.tool_offset, self.seed
        )
        self._maps, self.spread_ratio_ = [TaskMap(plain, self._explanation)], 1.0
        return self

    def relevance(self, source: Curves | Batch) -> Array:
        """Measure how far each recording shows a task that the target shows.

        It is the fraction of a recording's mass that partial optimal transport moves to the demonstrations. Where the
        source as a whole looks unrelated, it is lowered to match. The recordings need not have been seen in `fit`.

        Args:
            source: Source trajectories, or an array (n, T, d).

        Returns:
            (n,) from 0 to 1. Exports and training leave out those under 0.5. Without demonstrations, all are 1.
        """
        self._require_fit()

        def judge(motions: Batch) -> Array:
            return np.max([it.relatedness * it.masses(motions) for it in self._maps], axis=0)

        return np.concatenate(list(in_parallel(judge, self._chunks(source), "Judging relevance")))

    def _is_irrelevant(self, motions: Batch) -> np.ndarray:
        """No recording of an unrelated source is: that is mapped to blends of the demonstrations."""
        if self._explanation.unrelated:
            return np.zeros(len(motions), dtype=bool)
        return np.max([it.masses(motions) for it in self._maps if not it.explanation.unrelated], axis=0) < RELEVANT

    def _left_out(self, source: Curves | Batch) -> list[int]:
        """The irrelevant recordings."""
        masks = in_parallel(self._is_irrelevant, self._chunks(source), "Judging relevance")
        return np.flatnonzero(np.concatenate(list(masks))).tolist()

    def out_of_reach(self, source: Curves | Batch) -> list[int]:
        """Find the motions whose end-effector path the target robot cannot follow.

        Args:
            source: Source trajectories, or an array (n, T, d).

        Returns:
            The indices of the motions that it misses by over 1 cm or 10°, or can follow only with a jump of a joint.
            The list is empty if the map follows no end effector.
        """
        _, tracking_errors = self._outlines(source)
        return np.flatnonzero(out_of_reach(tracking_errors)).tolist()

    def explain(self, source: Curves | Batch | None = None) -> str:
        """Describe the fitted map.

        Args:
            source: Source trajectories, or an array (n, T, d), to map and report on.

        Returns:
            Lines of text: whether the source is related, the trust, and what each target joint or end effector follows.
            With `source`, also whether its mapped trajectories add coverage, and how many are out of reach.
        """
        lines = self._fitted_explanation().lines()
        if source is not None:
            outlines, tracking_errors = self._outlines(source)
            lines += self._explanation.coverage_lines(Batch(array=outlines), tracking_errors)
        return "\n".join(lines)

    @property
    def trust_(self) -> float:
        """The overall trust: from 0, where mapped trajectories only blend the demonstrations, to 1."""
        return self._fitted_explanation().trust

    @property
    def prior_(self) -> str:
        """The kind of operator that was chosen.

        One of "unchanged", "hands" (the end effector is followed), "known pairs", "same joints", "shifted joints",
        "scaled joints", "matched joints" and "mixed joints".
        """
        return self._fitted_explanation().prior

    @property
    def coupling_(self) -> Array:
        """The transport plan (n, m) from the mapped source to the demonstrations, with each column scaled to 1/m.

        A side with over 200 motions is represented by 200 evenly spaced ones, and those in known pairs.
        """
        return self._fitted_explanation().coupling

    @property
    def base_offset_(self) -> Array | None:
        """The source's base in the target's base frame, or None if no end effector is followed.

        It is x, y, z in metres and roll, pitch, yaw in radians, (6,), for the first pair of end effectors.
        """
        offsets = self._fitted_explanation().offsets
        return None if offsets is None else offsets[0, 0]

    @property
    def tool_offset_(self) -> Array | None:
        """The target's tool in the source's tool frame, in the form of `base_offset_`."""
        offsets = self._fitted_explanation().offsets
        return None if offsets is None else offsets[0, 1]

    def _fitted_explanation(self) -> Explanation:
        self._require_fit()
        return self._explanation

    def _transform(self, source: Curves | Batch, times: Any) -> Any:
        return self._transform_with_errors(source, times, report=True).motions

    def _transform_with_errors(
        self,
        source: Curves | Batch,
        times: Any = None,
        report: bool = False,
        collect: Collect = list,
        judge: bool = False,
    ) -> _Transformed:
        """`report` warns of the motions that are out of reach, and `judge` finds the irrelevant ones."""
        chunks, errors, irrelevant = self._chunks(source), list[Array](), list[bool]()

        @remembering()  # judging and mapping share most of their work
        def map_and_judge(motions: Batch) -> tuple[list[Any], list[Array], list[bool]]:
            return *self._map_chunk(times, motions), self._is_irrelevant(motions).tolist() if judge else []

        def mapped() -> Iterator[Any]:
            for motions, own_errors, own_irrelevant in in_parallel(map_and_judge, chunks, "Mapping motions"):
                errors.extend(own_errors)
                irrelevant.extend(own_irrelevant)
                yield from motions

        motions, timed = collect(mapped()), chunks[0].timed
        if report:
            names = [it.name for chunk in chunks for it in chunk.trajectories] if timed else range(len(motions))
            _warn_out_of_reach(names, np.array(errors))
        return _Transformed(motions if timed else np.stack(motions), np.array(errors), np.flatnonzero(irrelevant))

    def _outlines(self, source: Curves | Batch) -> tuple[Array, Array]:
        """The mapped arm joints (n, KNOTS, dt) at even times, and the tracking errors (n, 3)."""
        times = np.linspace(0, 1, KNOTS)
        mapped = [it for chunk in self._chunks(source) for _, it in self._apply(chunk, times)]
        return np.array([it.joints for it in mapped]), np.array([it.tracking_errors for it in mapped])

    def _chunks(self, source: Curves | Batch) -> list[Batch]:
        self._require_fit()
        batch = self._source_batch(source)
        for trajectory in batch.trajectories:
            trajectory._check_duration()
        if not batch.timed and any(isinstance(it.map, MotionMap) for it in self._maps):
            batch = batch.columns(self._source_grippers.arm)
        elif batch.timed and batch.joints != self._source_grippers.joints:  # one side's joints have no names
            batch = Batch(
                trajectories=tuple(replace(it, joints=self._source_grippers.joints) for it in batch.trajectories)
            )
        return [batch.take(rows) for rows in np.split(np.arange(len(batch)), range(_CHUNK, len(batch), _CHUNK))]

    def _apply(self, motions: Batch, times: Array | None) -> list[tuple[TaskMap, MappedMotion]]:
        """Each motion's map, and what that makes of it."""
        chosen, found = assign(self._maps, motions), {}
        for index in np.unique(chosen):
            rows, task_map = np.flatnonzero(chosen == index), self._maps[index]
            own = motions.take(rows)
            if isinstance(task_map.map, CellMap) and not detected(own):
                check_objects(own.trajectories)
            for row, mapped in zip(rows.tolist(), task_map.apply(own, self._target_grippers, times), strict=True):
                found[row] = task_map, mapped
        return [found[row] for row in range(len(motions))]

    def _map_chunk(self, times: Any, motions: Batch) -> tuple[list[Any], list[Array]]:
        grippers, mapped = self._target_grippers, self._apply(motions, None if times is None else checked_phase(times))
        errors = [it.tracking_errors for _, it in mapped]
        if not motions.timed:
            length = len(mapped[0][1].joints)  # which the maps of two groups may not share
            positions = [grippers.positions(it.joints, it.channels) for _, it in mapped]
            return [resample_grid(own[None], length)[0] for own in positions], errors
        names, trajectories = [grippers.joints[column] for column in grippers.arm], []
        for original, (task_map, it) in zip(motions.trajectories, mapped, strict=True):
            simulated = original.simulated or self._explanation.simulated
            # A blend of the demonstrations does their task, whatever the source did.
            task = task_map.texts.target if task_map.explanation.unrelated else task_map.texts(original.task)
            arm = Trajectory(
                original.name, it.times * it.duration, it.joints, names, simulated, objects=it.objects, task=task
            )
            trajectories.append(grippers.attach(arm, it.channels)._with_video_of(original, it.source_times))
        return trajectories, errors

    @property
    def _source_end_effectors(self) -> EndEffectors | None:
        """The source's, if the target's follow them."""
        fitted = max(self._maps, key=lambda it: it.explanation.trust).map
        if isinstance(fitted, CellMap):
            return fitted.source.end_effectors
        return fitted.following.source if fitted.following else None

    def _stored_params(self) -> dict[str, Any]:
        params = self.get_params()
        for name in ("source_robot", "target_robot"):
            robot = params[name]
            if isinstance(robot, os.PathLike):
                params[name] = str(robot)
            elif robot is not None and not isinstance(robot, str):
                params[name] = str(robot.name if robot.model else robot.urdf)
        return params

    def _to_parts(self) -> tuple[dict[str, Any], dict[str, Array]]:
        arrays: dict[str, Array] = {}
        facts = self._maps[0].to_parts("", arrays)
        if len(self._maps) > 1:
            facts["others"] = [it.to_parts(f"others.{row}.", arrays) for row, it in enumerate(self._maps[1:])]
            facts["summary"] = to_parts(self._explanation, "summary", arrays)
        return facts, arrays

    def _from_parts(self, facts: dict[str, Any], arrays: dict[str, Array]) -> None:
        self._maps = [TaskMap.from_parts(own, arrays) for own in (facts, *facts.get("others", ()))]
        self._explanation = from_parts(Explanation, facts.get("summary"), arrays) or self._maps[0].explanation


def _groups(demos: Batch, robot: EndEffectors | None, together: bool) -> list[tuple[np.ndarray, Invariants | None]]:
    """The rows that get a map of their own, and their invariants."""
    grouping, invariants = group_takes(demos), find_invariants(demos, robot)
    parts = grouping.by_cycles
    if together or len(parts) > _MAX_MAPS:
        return [(np.arange(len(demos)), invariants[0] if len(invariants) == 1 else None)]
    return [
        (rows, next(it for it, own in zip(invariants, grouping.groups, strict=True) if rows[0] in own))
        for rows in parts
    ]


@remembered
def _end_effectors(source: Batch, robot: RobotLike | None) -> EndEffectors | None:
    """The same object for each fit to one source, so that what follows from it is remembered too."""
    return EndEffectors.of_curves(source, robot)


def _require_robots(purpose: str, source: object, target: object) -> None:
    if unknown := [name for name, robot in (("source_robot", source), ("target_robot", target)) if not robot]:
        raise SettingError(f"{purpose} needs both robots. Give {' and '.join(unknown)}.")


def _check_offset(name: str, offset: Any) -> None:
    try:
        valid = offset is None or (np.shape(offset) in ((3,), (6,)) and np.isfinite(np.array(offset)).all())
    except (TypeError, ValueError):
        valid = False
    if not valid:
        raise SettingError(
            f"{name} takes x, y, z in metres, and optionally roll, pitch, yaw in radians, not {offset!r}."
        )


def _check_robot(name: str, robot: Any) -> None:
    if robot is None:
        return
    if not isinstance(robot, str | os.PathLike) and not hasattr(robot, "urdf"):
        raise SettingError(f"{name} must be a robot's name or a URDF's path, not {robot!r}.")
    get_robot(robot)


def _checked_pairs(sources: int, targets: int, pairs: Any) -> dict[int, int]:
    """The source index for each paired target index."""
    source_of: dict[int, int] = {}
    for pair in () if pairs is None else pairs:
        if np.shape(pair) != (2,) or not all(isinstance(index, numbers.Integral) for index in pair):
            raise SettingError(f"pairs must be (source index, target index), like [(0, 0), (7, 1)]; one is {pair!r}.")
        row, demo = map(int, pair)
        if not (0 <= row < sources and 0 <= demo < targets):
            raise SettingError(
                f"The pair ({row}, {demo}) is outside the {sources} source and {targets} target motions. "
                "Give the source's index first, and count from 0."
            )
        if source_of.setdefault(demo, row) != row:
            raise SettingError(f"Target {demo} is paired with the sources {source_of[demo]} and {row}. Keep one.")
    return source_of


def _subsample(sources: int, targets: int, pairs: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The source's and the target's rows for the fit, and each demonstration's partner among those source rows."""

    def rows_with(count: int, required: Sequence[int]) -> np.ndarray:
        return np.union1d(evenly_spaced(count, _MAX_FITTED), np.array(required, dtype=int))

    source_of = _checked_pairs(sources, targets, pairs)
    target_rows = rows_with(targets, sorted(source_of)[:_MAX_FITTED])
    source_rows = rows_with(sources, [source_of[demo] for demo in target_rows if demo in source_of])
    partners = [np.searchsorted(source_rows, source_of[it]) if it in source_of else UNPAIRED for it in target_rows]
    return source_rows, target_rows, np.array(partners)


def _warn_out_of_reach(names: Sequence[object], tracking_errors: Array) -> None:
    unreachable = [names[row] for row in np.flatnonzero(out_of_reach(tracking_errors)).tolist()]
    if unreachable:
        metres, radians, _ = tracking_errors.max(axis=0)
        notify(
            f"{len(unreachable)} of {len(names)} motions are out of the target's reach "
            f"({listing(unreachable, _MAX_NAMED)}): its end effector misses their paths by up to {100 * metres:.1f} cm "
            f"and {np.degrees(radians):.0f}°, or a joint jumps. Their mapped trajectories come as close as it can."
        )
