"""One fit of MotionFOT to some of the source: between two cells if that holds up, and otherwise by one operator."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from robofot._memo import remembered
from robofot.data.batch import Batch
from robofot.data.paths import by_distance, path_features
from robofot.data.trajectory import Array, Trajectory, resample_grid
from robofot.data.warps import KNOTS
from robofot.errors import listing
from robofot.fot.base import spread_ratio
from robofot.retarget.cell.findings import findings
from robofot.retarget.cell.fitting import CellFit, fit_cells
from robofot.retarget.cell.learning import learn_cell
from robofot.retarget.cell.mapping import CellMap
from robofot.retarget.cell.objects import ObjectPairs
from robofot.retarget.coupling import RELATED, UNPAIRED
from robofot.retarget.end_effector import POSE_SIZE, EndEffectors, yaw_between
from robofot.retarget.explanation import Explanation, Workspace
from robofot.retarget.fitting import END_EFFECTOR, UNCHANGED, Fit, Options, Side, fit_motions
from robofot.retarget.joints import indistinguishable
from robofot.retarget.mapping import MotionMap, ObjectMap
from robofot.retarget.offsets import pose_columns

_RELATED_WITHOUT_GRASPS = 0.7  # with only a start and an end to go by, unrelated motions can reach half of the trust
_MAX_SPREAD_WITHOUT_GRASPS = 2.0  # and nothing shows that a source which varies more still does the task
_JOINTS_SLACK = 0.1  # the trust by which a map between cells must beat one between joints
_MIN_VALIDATED = 3  # demonstrations


@dataclass(frozen=True, eq=False)
class Candidate:
    map: MotionMap | CellMap
    explanation: Explanation
    demonstrations: Array  # (m, F): their features, as `map.features` gives the source's
    target_rows: Sequence[int]  # of those demonstrations; one with other grasps takes no part
    travel: float  # the mean squared distance of a demonstration from its centre, in those units
    spread_ratio: float
    score: float  # its trust, less for a map that must move much


@dataclass(frozen=True, eq=False)
class Fitter:
    source: Batch
    source_end_effectors: EndEffectors | None
    target: Side
    partners: np.ndarray
    objects: ObjectPairs
    options: Options
    _fitted: dict[bytes, Candidate] = field(default_factory=dict)  # several starts may settle on the same rows

    def fit(self, rows: np.ndarray) -> Candidate:
        """Fit to these rows of the source, which include those in known pairs."""
        if (key := rows.tobytes()) not in self._fitted:
            source = _source_side(self.source.take(rows), self.target.length, self.source_end_effectors)
            partners = np.where(self.partners == UNPAIRED, UNPAIRED, np.searchsorted(rows, self.partners))
            self._fitted[key] = self._choose(source, partners)
        return self._fitted[key]

    def _choose(self, source: Side, partners: np.ndarray) -> Candidate:
        cells = self._fit_cells(source, partners)
        if cells is None:
            return self._by_operator(fit_motions(source, self.target, partners, self.options), source)
        has_objects, holds_up = bool(cells.map.target.objects), _holds_up(cells)
        if holds_up and (has_objects or self.options.robots_differ(source, self.target)):
            return self._between_cells(cells)

        fit = fit_motions(source, self.target, partners, self.options)
        rigid, trust = fit.prior == END_EFFECTOR, fit.trust.overall
        if fit.prior == UNCHANGED:
            return self._by_operator(fit, source)
        if holds_up and (rigid or cells.trust > trust + _JOINTS_SLACK):
            return self._between_cells(cells)
        if cells.has_keyframes and rigid and trust >= RELATED and (has_objects or len(partners) < _MIN_VALIDATED):
            # The task seems the same, but a blend can carry no objects, and so few demonstrations validate none.
            doubt = "the two sets grasp and release alike, but take unlike ways there. Check that they show one task"
            return self._between_cells(replace(cells, similarity=trust, doubts=(*cells.doubts, doubt)))
        return self._by_operator(fit, source, cells.doubts)

    def _fit_cells(self, source: Side, partners: np.ndarray) -> CellFit | None:
        """None unless both robots are known, both sets have timestamps, and the trust is to be estimated."""
        target, options = self.target, self.options
        if not (source.end_effectors and target.end_effectors and source.batch.timed and target.batch.timed):
            return None
        if options.trust is not None:
            return None
        robots, offsets = (source.end_effectors, target.end_effectors), (options.base_offset, options.tool_offset)
        return fit_cells(source.batch, target.batch, robots, self.objects, partners, offsets)

    def _between_cells(self, cells: CellFit) -> Candidate:
        doubts, count = list(cells.doubts), len(cells.target_rows)
        if not cells.reachable:
            doubts.append("most mapped motions are out of the target's reach. Check both robots, and the task")
        if count < _MIN_VALIDATED:
            doubts.append(f"{count} demonstration(s) cannot tell a moved place from chance. Record {_MIN_VALIDATED}")
        furthest_moved = (cells.keyframe_shifts[:, 1:-1] ** 2).sum(axis=2).mean(axis=0).max(initial=0)
        return Candidate(
            map=cells.map,
            explanation=self._explain_cells(cells).with_doubts(doubts),
            demonstrations=cells.demonstration_features,
            target_rows=cells.target_rows,
            travel=cells.travel,
            spread_ratio=cells.spread_ratio,
            score=cells.trust * float(np.exp(-np.sqrt(furthest_moved / (cells.travel + 1e-12)))),
        )

    def _explain_cells(self, cells: CellFit) -> Explanation:
        ours, theirs, target = cells.map.source, cells.map.target, self.target
        matrix = np.zeros((POSE_SIZE * len(theirs.tool_points), POSE_SIZE * len(ours.tool_points)))
        links, offsets = [], []
        for link in cells.map.links:
            leader, follower = ours.arms[link.leader].end_effector, theirs.arms[link.follower].end_effector
            rigid, scale = link.prior.offsets, link.prior.scale
            matrix[pose_columns(follower), pose_columns(leader)] = rigid.after_scaling(scale).operator
            between_links = scale * ours.tool_points[leader] - rigid.tool_rotation @ theirs.tool_points[follower]
            offsets.append(replace(rigid, tool_position=rigid.tool_position + between_links).xyz_rpy)
            links.append((leader, follower))
        local = resample_grid(cells.similarity * cells.validity[None, :, None], KNOTS)[0]
        return Explanation(
            prior=END_EFFECTOR,
            trust=cells.trust,
            trust_estimated=True,
            simulated=target.batch.simulated,
            source_names=ours.end_effectors.names,
            target_names=theirs.end_effectors.names,
            target_joints=target.batch.arm.joints,
            matrix=matrix,
            source_sizes=np.ones(matrix.shape[1]),
            local_trust=np.repeat(local, len(matrix), axis=1),
            coupling=np.zeros((0, 0)),
            offsets=np.array(offsets),
            links=tuple(links),
            workspace=Workspace(resample_grid(target.grid, KNOTS), target.end_effectors),
            findings=tuple(findings(cells)),
            notices=(*self.objects.notices, *cells.notices),
        )

    def _by_operator(self, fit: Fit, source: Side, doubts: Sequence[str] = ()) -> Candidate:
        object_map = self._object_map(fit, source)
        explanation = Explanation.of(fit, source, self.target, trust_estimated=self.options.trust is None)
        if not explanation.unrelated:
            explanation = explanation.with_doubts(doubts)
            if self.objects.target and not object_map:
                notice = f"The mapped motions have no objects: {self._why_no_objects(source)}."
                explanation = replace(explanation, notices=(notice,))
        paths = by_distance(fit.target.curves)
        mapped, shown = (shapes.reshape(len(shapes), -1) for shapes in (fit.mapped_shapes, fit.target.shapes))
        return Candidate(
            map=replace(MotionMap.of(fit, source, self.target), object_map=object_map),
            explanation=explanation,
            demonstrations=path_features(paths),
            target_rows=range(len(paths)),
            travel=float(paths.var(axis=1).sum(axis=1).mean()),
            spread_ratio=spread_ratio(mapped, shown),
            score=fit.trust.overall,
        )

    def _why_no_objects(self, source: Side) -> str:
        sides = {"source_robot": source, "target_robot": self.target}
        if unknown := [name for name, side in sides.items() if not side.end_effectors]:
            objects = listing(map(repr, self.objects.target), 3)
            return f"placing {objects} needs both robots. Give {' and '.join(unknown)}"
        if self.options.trust is not None:
            return "they would not agree with a blend of the demonstrations. Leave `trust` out"
        return "the source does not grasp, carry and release as the demonstrations do"

    def _object_map(self, fit: Fit, source: Side) -> ObjectMap | None:
        """A map that leaves a motion rigid can carry its objects along."""
        ours, theirs = self.objects.source, self.objects.target[: len(self.objects.source)]
        complete = [item for item in source.batch.trajectories if set(ours) <= set(item.objects)]
        if not ours or not complete:
            return None
        own_ends, other_ends = _ends(complete, ours), _ends(self.target.batch.trajectories, theirs)
        if fit.prior == UNCHANGED:
            same_frame = indistinguishable(own_ends, other_ends, np.random.default_rng(self.options.seed))
            return ObjectMap(ours, theirs, 0.0, 1.0, np.zeros(3)) if same_frame else None
        if fit.prior != END_EFFECTOR or self.options.trust != 1:
            return None

        assert source.end_effectors and self.target.end_effectors
        own = learn_cell(source.batch, source.end_effectors, ours, "source", visits=False)[0].frame
        other = learn_cell(self.target.batch, self.target.end_effectors, theirs, "target", visits=False)[0].frame
        if not own or not other:
            return None
        leader, follower = fit.links[0]
        rotation = fit.affine.operator[pose_columns(follower), pose_columns(leader)][:3, :3]
        origin = rotation @ own.translation + fit.affine.intercept[pose_columns(follower)][:3]
        translation = other.from_base(np.r_[origin, 0, 0, 0, 1])[:3]
        translation[2] = other_ends[:, 0, 2::3].mean() - own_ends[:, 0, 2::3].mean()  # they rest on the target's table
        return ObjectMap(ours, theirs, own.yaw + float(yaw_between(np.eye(3), rotation)) - other.yaw, 1.0, translation)


@remembered
def _source_side(batch: Batch, length: int, end_effectors: EndEffectors | None) -> Side:
    return Side(batch, length, end_effectors)


def _holds_up(cells: CellFit) -> bool:
    if cells.has_keyframes:
        return cells.trust >= RELATED
    alike = cells.trust >= _RELATED_WITHOUT_GRASPS and cells.spread_ratio <= _MAX_SPREAD_WITHOUT_GRASPS
    return alike and cells.reachable


def _ends(recordings: Sequence[Trajectory], names: Sequence[str]) -> Array:
    """The objects' first and last positions, (n, 2, objects · 3)."""
    return np.array([np.hstack([item.objects[name][[0, -1], :3] for name in names]) for item in recordings])
