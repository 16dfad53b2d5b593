"""One fit of MotionFOT to some of the source: between two cells if that holds up, and otherwise by one operator."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import block_diag

from robofot.data.batch import Batch
from robofot.data.trajectory import Array, resample_grid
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
from robofot.retarget.groups import by_distance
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
            source = Side(self.source.take(rows), self.target.length, self.source_end_effectors)
            partners = np.where(self.partners == UNPAIRED, UNPAIRED, np.searchsorted(rows, self.partners))
            self._fitted[key] = self._choose(source, partners)
        return self._fitted[key]

    def _choose(self, source: Side, partners: np.ndarray) -> Candidate:
        cells = self._fit_cells(source, partners)
        grasps = bool(cells and len(cells.map.target.arms[0].kinds) > 2)
        related = bool(cells and cells.trust >= RELATED)
        if cells and not grasps:
            related = cells.trust >= _RELATED_WITHOUT_GRASPS and cells.spread_ratio <= _MAX_SPREAD_WITHOUT_GRASPS
            related = related and cells.reachable
        if cells and related and (cells.map.target.objects or self.options.robots_differ(source, self.target)):
            return self._between_cells(cells)
        fit = fit_motions(source, self.target, partners, self.options)
        rigid_fits = fit.prior == END_EFFECTOR and fit.trust.overall >= RELATED
        if cells and related and fit.prior != UNCHANGED:
            if fit.prior == END_EFFECTOR or cells.trust > fit.trust.overall + _JOINTS_SLACK:
                return self._between_cells(cells)
        elif cells and grasps and rigid_fits and (cells.map.target.objects or len(partners) < _MIN_VALIDATED):
            # The task seems the same, but a blend can carry no objects, and so few demonstrations validate none.
            candidate = self._between_cells(replace(cells, similarity=fit.trust.overall))
            doubt = "the two sets grasp and release alike, but take unlike ways there. Check that they show one task"
            return replace(candidate, explanation=candidate.explanation.with_doubt(doubt))
        candidate = self._by_operator(fit, source)
        for doubt in cells.doubts if cells and fit.prior != UNCHANGED and not candidate.explanation.unrelated else ():
            candidate = replace(candidate, explanation=candidate.explanation.with_doubt(doubt))
        return candidate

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
        explanation = self._explain_cells(cells)
        for doubt in cells.doubts:
            explanation = explanation.with_doubt(doubt)
        if not cells.reachable:
            doubt = "most mapped motions are out of the target's reach. Check both robots, and the task"
            explanation = explanation.with_doubt(doubt)
        if (count := len(cells.target[0].paths)) < _MIN_VALIDATED:
            explanation = explanation.with_doubt(
                f"{count} demonstration(s) cannot tell a moved place from chance. Record {_MIN_VALIDATED} or more"
            )
        moved = (cells.keyframe_shifts[:, 1:-1] ** 2).sum(axis=2).mean(axis=0).max(initial=0)
        change = np.sqrt(moved / (cells.travel + 1e-12))
        score = cells.trust * float(np.exp(-change))
        return Candidate(
            cells.map,
            explanation,
            cells.demonstration_features,
            cells.target_rows,
            cells.travel,
            cells.spread_ratio,
            score,
        )

    def _explain_cells(self, cells: CellFit) -> Explanation:
        ours, theirs, target = cells.map.source, cells.map.target, self.target
        matrix = np.zeros((POSE_SIZE * len(theirs.tool_points), POSE_SIZE * len(ours.tool_points)))
        links, offsets = [], []
        for link in cells.map.links:
            leader, follower = ours.arms[link.leader].end_effector, theirs.arms[link.follower].end_effector
            rigid, scale = link.prior.offsets, link.prior.scale
            matrix[pose_columns(follower), pose_columns(leader)] = rigid.affine.operator @ block_diag(
                scale * np.eye(3), np.eye(9)
            )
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

    def _by_operator(self, fit: Fit, source: Side) -> Candidate:
        target = self.target
        motion_map = replace(MotionMap.of(fit, source, target), object_map=self._object_map(fit, source))
        explanation = Explanation.of(fit, source, target, trust_estimated=self.options.trust is None)
        if self.objects.target and not motion_map.object_map and not explanation.unrelated:
            explanation = replace(
                explanation, notices=(f"The mapped motions have no objects: {self._why_no_objects(source)}.",)
            )
        shown = by_distance(fit.target.curves)
        travel = float(shown.var(axis=1).sum(axis=1).mean())
        features = shown.reshape(len(shown), -1) / np.sqrt(shown.shape[1])
        ratio = spread_ratio(
            fit.mapped_shapes.reshape(len(source.batch), -1), fit.target.shapes.reshape(len(shown), -1)
        )
        return Candidate(motion_map, explanation, features, range(len(shown)), travel, ratio, fit.trust.overall)

    def _why_no_objects(self, source: Side) -> str:
        sides = {"source_robot": source, "target_robot": self.target}
        if unknown := [name for name, side in sides.items() if not side.end_effectors]:
            return (
                f"placing {listing(map(repr, self.objects.target), 3)} needs both robots. Give {' and '.join(unknown)}"
            )
        if self.options.trust is not None:
            return "they would not agree with a blend of the demonstrations. Leave `trust` out"
        return "the source does not grasp, carry and release as the demonstrations do"

    def _object_map(self, fit: Fit, source: Side) -> ObjectMap | None:
        """A map that leaves a motion rigid can carry its objects along."""
        ours, theirs = self.objects.source, self.objects.target[: len(self.objects.source)]
        complete = [item for item in source.batch.trajectories if set(ours) <= set(item.objects)]
        if not ours or not complete:
            return None
        starts = [
            np.array([[item.objects[name][[0, -1], :3] for name in names] for item in side])
            for side, names in ((complete, ours), (self.target.batch.trajectories, theirs))
        ]
        if fit.prior == UNCHANGED:
            rng = np.random.default_rng(self.options.seed)
            own_ends, other_ends = (it.swapaxes(1, 2).reshape(len(it), 2, -1) for it in starts)
            same_frame = indistinguishable(own_ends, other_ends, rng)
            return ObjectMap(ours, theirs, 0.0, 1.0, np.zeros(3)) if same_frame else None
        if (
            fit.prior != END_EFFECTOR
            or self.options.trust != 1
            or not source.end_effectors
            or not self.target.end_effectors
        ):
            return None
        own = learn_cell(source.batch, source.end_effectors, ours, "source", visits=False)[0].frame
        other = learn_cell(self.target.batch, self.target.end_effectors, theirs, "target", visits=False)[0].frame
        if not own or not other:
            return None
        leader, follower = fit.links[0]
        rotation = fit.affine.operator[pose_columns(follower), pose_columns(leader)][:3, :3]
        origin = rotation @ own.translation + fit.affine.intercept[pose_columns(follower)][:3]
        translation = other.from_base(np.r_[origin, 0, 0, 0, 1])[:3]
        translation[2] = starts[1][:, :, 0, 2].mean() - starts[0][:, :, 0, 2].mean()  # they rest on the target's table
        return ObjectMap(ours, theirs, own.yaw + float(yaw_between(np.eye(3), rotation)) - other.yaw, 1.0, translation)
