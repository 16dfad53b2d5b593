"""The text of `MotionFOT.explain`: the trust, what each target joint follows, and the workspace coverage."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from robofot.data.batch import Batch
from robofot.data.groups import Grouping
from robofot.data.trajectory import Array, resample_grid
from robofot.data.warps import KNOTS
from robofot.retarget.coupling import RELATED
from robofot.retarget.end_effector import POSE_SIZE, EndEffectors, out_of_reach
from robofot.retarget.fitting import END_EFFECTOR, KNOWN_PAIRS, UNCHANGED, Fit, Side
from robofot.retarget.offsets import pose_columns

UNRELATED = 0.2  # the trust below which the source is reported as unrelated
_DOUBTFUL = 0.45  # the most trust that a map gets which the recordings cannot settle
_FULL_TRUST = 0.995  # from here it is displayed as 100%
_MAX_TERMS, _MIN_TERM = 3, 0.25  # a joint's formula shows this many terms, down to this fraction of the largest
_CELLS_ACROSS = 20  # coverage cells along the demonstrations' largest extent
_COVERAGE_SAMPLES, _MAX_COVERAGE_MOTIONS = 400, 500
_BLEND_CONCENTRATION = 1.5  # of the Dirichlet weights in total, so that blends stay varied with many demonstrations
_SMALL_COVERAGE_GAIN = 0.1  # a smaller gain over the blends is reported as "little"
_DIRECTIONS = ("x", "y", "z", "rotation")
_PRIORS = {
    UNCHANGED: "No difference between the two sets was detected, so the source's motions are kept as they are.",
    "same joints": "Each target joint copies the same joint of the source:",
    "shifted joints": "Each target joint follows the same joint of the source, plus an offset:",
    "scaled joints": "Each target joint follows the same joint of the source, with a gain and an offset:",
    "matched joints": "Each target joint follows the source joint that moves most like it, with a gain and an offset:",
    "mixed joints": "Each target joint follows a linear combination of the source's joints:",
    KNOWN_PAIRS: "The map was learnt from the known pairs. Its closest linear approximation is:",
    END_EFFECTOR: "The target's end effector follows the source's, with the arm posture of the demonstrations:",
}


@dataclass(frozen=True, eq=False)
class Workspace:
    """The space in which coverage is measured: end-effector positions, or else the joints' principal components."""

    demos: Array  # (m, T, d)
    end_effectors: EndEffectors | None
    STORED_AS: ClassVar = {"end_effectors": "hands"}

    def paths(self, joints: Array) -> Array:
        """(n, T, d) to (n, T, end effectors, 3)."""
        if self.end_effectors:
            return self.end_effectors.positions(joints)
        samples = self.demos.reshape(-1, self.demos.shape[2])
        mean = samples.mean(axis=0)
        axes = np.linalg.svd(samples - mean, full_matrices=False)[2][:3]
        axes = np.pad(axes, ((0, 3 - len(axes)), (0, 0)))
        return ((joints - mean) @ axes.T)[:, :, None]

    def describe(self, motions: Batch, subject: str = "Augmentation") -> str:
        """Say whether `subject`, which made the `motions`, added coverage, and give the counts.

        More paths always visit more cells, so the control is an equal number of random blends of the demonstrations.
        """
        count, length, _ = self.demos.shape
        new = motions.thinned(_MAX_COVERAGE_MOTIONS).arm.grid(length)
        weights = np.random.default_rng(0).dirichlet([_BLEND_CONCENTRATION / count] * count, len(new))
        blends = np.tensordot(weights, self.demos, 1)
        size = float(np.ptp(self.paths(self.demos), axis=(0, 1)).max()) / _CELLS_ACROSS or 1.0
        by_new, by_blends, by_demos = (self._count_cells(joints, size) for joints in (new, blends, self.demos))

        if self.end_effectors:
            space, cells = "workspace", f"Cells of {100 * size:.1f} cm visited"
        else:
            space, cells = "joint-space", "Cells visited in the first three principal components"
        gain = by_new / by_blends - 1
        if gain >= _SMALL_COVERAGE_GAIN:
            conclusion = f"{subject} increased {space} coverage by {gain:.0%}"
        else:
            conclusion = f"{subject} added {'little' if gain > 0 else 'no'} {space} coverage"
        return (
            f"{conclusion}, compared with blending the demonstrations.\n"
            f"  {cells}: {by_new} by the {_counted(len(new), 'new motion')}, {by_blends} by as many blends, "
            f"{by_demos} by the {_counted(count, 'demonstration')}."
        )

    def _count_cells(self, joints: Array, size: float) -> int:
        cells = np.floor(self.paths(resample_grid(joints, _COVERAGE_SAMPLES)).reshape(-1, 3) / size)
        ordered = cells[np.lexsort(cells.T)]
        return 1 + int(np.diff(ordered, axis=0).any(axis=1).sum())


@dataclass(frozen=True, eq=False)
class Explanation:
    """What a fitted MotionFOT reports about itself. It is saved with the map."""

    prior: str
    trust: float
    trust_estimated: bool  # False if the user fixed it
    simulated: bool
    source_names: tuple[str, ...]  # of joints, or of end effectors
    target_names: tuple[str, ...]
    target_joints: tuple[str, ...]
    matrix: Array  # (dt, ds)
    source_sizes: Array  # (ds,): each coordinate's standard deviation
    local_trust: Array  # (KNOTS, dt)
    coupling: Array
    offsets: Array | None  # (links, 2, 6)
    links: tuple[tuple[int, ...], ...]
    workspace: Workspace
    findings: tuple[str, ...] = ()  # how the cells differ; with any, nothing is blended with the demonstrations
    doubts: tuple[str, ...] = ()  # what the recordings cannot settle
    notices: tuple[str, ...] = ()  # on objects that were left out or assumed
    groups: tuple[str, ...] = ()  # lines on each, if the demonstrations fall into several
    STORED_AS: ClassVar = {"trust_estimated": "earned"}

    @classmethod
    def of(cls, fit: Fit, source: Side, target: Side, trust_estimated: bool) -> "Explanation":
        def names(side: Side) -> tuple[str, ...]:
            if side.end_effectors and fit.prior == END_EFFECTOR:
                return side.end_effectors.names
            return side.batch.arm.joints

        return cls(
            prior=fit.prior,
            trust=fit.trust.overall,
            trust_estimated=trust_estimated,
            simulated=target.batch.simulated,
            source_names=names(source),
            target_names=names(target),
            target_joints=target.batch.arm.joints,
            matrix=fit.affine.operator,
            source_sizes=fit.source.curves.std(axis=(0, 1)),
            local_trust=resample_grid(fit.trust.local[None], KNOTS)[0],
            coupling=np.zeros((0, 0)),
            offsets=fit.offsets,
            links=fit.links,
            workspace=Workspace(resample_grid(target.grid, KNOTS), target.end_effectors),
        )

    def with_doubts(self, doubts: Sequence[str]) -> "Explanation":
        most = _DOUBTFUL if doubts else 1
        local = self.local_trust.clip(0, most)
        return replace(self, trust=min(self.trust, most), local_trust=local, doubts=(*self.doubts, *doubts))

    @property
    def has_demonstrations(self) -> bool:
        return bool(len(self.workspace.demos))

    @property
    def unrelated(self) -> bool:
        return self.trust_estimated and self.trust < UNRELATED

    @property
    def verdict(self) -> str:
        """Whether the source is related to the target, in a few sentences."""
        if not self.has_demonstrations:
            return "This is plain retargeting: the target has no demonstrations, so nothing is learnt or validated."
        if self.doubts:
            reasons = "".join(f"\n  {doubt[0].upper()}{doubt[1:]}." for doubt in self.doubts)
            return f"The recordings cannot settle the map, so it is trusted only {self.trust:.0%}.{reasons}"
        if not self.trust_estimated:
            return f"The trust was set to {self.trust:.0%}, and not validated."
        if self.unrelated:
            return (
                f"The source looks unrelated to the target (trust {self.trust:.0%}): it does not help to predict "
                "held-out demonstrations. The mapped trajectories are mostly blends of the demonstrations, and add "
                "little. Look for a source that does the same task."
            )
        if len(self.workspace.demos) < 2:
            return f"The map is trusted {self.trust:.0%}, but that cannot be validated with one demonstration."
        relation = "related" if self.trust >= RELATED else "only partly related"
        verdict = f"The source is {relation} to the target: the map is trusted {self.trust:.0%}."
        if self.trust < _FULL_TRUST and not self.findings:
            verdict += " Where trust is low, the mapped trajectories follow the demonstrations instead."
        return verdict

    @property
    def trust_by_name(self) -> dict[str, Array]:
        """The trust at each phase, for each target joint or each direction of an end effector."""
        if self.prior != END_EFFECTOR:
            return dict(zip(self.target_names, self.local_trust.T, strict=True))
        trust = {}
        for index, name in enumerate(self.target_names):
            for column, direction in enumerate(_DIRECTIONS):
                trust[f"{name} {direction}"] = self.local_trust[:, POSE_SIZE * index + column]
        return trust

    @property
    def drivers(self) -> tuple[list[str], list[str], Array]:
        """The names of the source's and the target's joints or position axes, and the gains (target, source)."""
        if self.prior != END_EFFECTOR:
            return list(self.source_names), list(self.target_names), self.matrix
        rows, columns = (np.flatnonzero(np.arange(size) % POSE_SIZE < 3) for size in self.matrix.shape)
        return _axes(*self.source_names), _axes(*self.target_names), self.matrix[np.ix_(rows, columns)]

    def lines(self) -> list[str]:
        """The verdict, and for a related source what each target joint or end effector follows."""
        if self.unrelated:
            return [self.verdict, *self.groups]
        details = self._joint_lines() if self.offsets is None else self._end_effector_lines(self.offsets)
        heading = _PRIORS[self.prior]
        if self.findings:
            heading = "The target's end effector follows the source's, and the rigid part of that is:"
        return [self.verdict, *self.groups, *self.findings, heading, *details]

    def coverage_lines(self, mapped: Batch, tracking_errors: Array) -> list[str]:
        """The coverage of the `mapped` trajectories that are within reach, and how many are not."""
        lines, unreachable = [], out_of_reach(tracking_errors)
        if self.has_demonstrations and not unreachable.all():
            # At low trust, the mapped trajectories owe more to the demonstrations than to the source.
            subject = "The source" if self.trust >= RELATED else "Mapping"
            lines.append(self.workspace.describe(mapped.take(np.flatnonzero(~unreachable)), subject))
        if unreachable.any():
            lines.append(f"{unreachable.sum()} of {len(mapped)} motions are out of the target's reach.")
        return lines

    def _joint_lines(self) -> list[str]:
        return [
            f"  {name} ← {_formula(gains, self.source_names, self.source_sizes)} (trust {trust.mean():.0%})"
            for (name, trust), gains in zip(self.trust_by_name.items(), self.matrix, strict=True)
        ]

    def _end_effector_lines(self, offsets: Array) -> list[str]:
        lines, trust = [], self.trust_by_name
        for (leader, follower), (base, tool) in zip(self.links, offsets, strict=True):
            source, target = self.source_names[leader], self.target_names[follower]
            rotation = self.matrix[pose_columns(follower), pose_columns(leader)][:3, :3]
            formulas = [_formula(gains, _axes(source), np.ones(3)) for gains in rotation]
            for direction, formula in zip(_DIRECTIONS, [*formulas, f"{source} rotation"], strict=True):
                name = f"{target} {direction}"
                lines.append(f"  {name} ← {formula}" + f" (trust {trust[name].mean():.0%})" * (not self.findings))
            lines += [f"  base_offset: {_numbers(base)}", f"  tool_offset: {_numbers(tool)}"]
        return [*lines, "  Offsets are x, y, z in metres, then roll, pitch, yaw in radians."]


def combined(explanations: Sequence[Explanation], groups: Sequence[np.ndarray], grouping: Grouping) -> Explanation:
    """The most trusted of the maps onto these groups of the demonstrations, with a line on each."""
    best = max(explanations, key=lambda it: it.trust)
    if len(explanations) == 1:
        return best
    count = sum(map(len, groups))
    coupling, lines = np.zeros((len(best.coupling), count)), []
    for explanation, rows in zip(explanations, groups, strict=True):
        coupling[:, rows] = explanation.coupling * len(rows) / count
        lines.append(f"  {grouping.label(rows)}: trust {explanation.trust:.0%}" + ", as below" * (explanation is best))
    return replace(
        best,
        coupling=coupling,
        workspace=replace(best.workspace, demos=np.concatenate([it.workspace.demos for it in explanations])),
        notices=tuple(dict.fromkeys(notice for it in explanations for notice in it.notices)),
        groups=(f"The demonstrations fall into {len(groups)} groups, which are never blended. Each has a map:", *lines),
    )


def _axes(*end_effectors: str) -> list[str]:
    return [f"{name} {axis}" for name in end_effectors for axis in "xyz"]


def _formula(gains: Array, names: Sequence[str], sizes: Array) -> str:
    """The largest terms of Σ gain × name, for inputs of these `sizes`."""
    effects = np.abs(gains) * sizes
    largest = [column for column in np.argsort(-effects)[:_MAX_TERMS] if effects[column] > _MIN_TERM * effects.max()]
    return " ".join(f"{gains[column]:+.2g} × {names[column]}" for column in largest) or "nothing"


def _numbers(values: Array) -> str:
    rounded = values.round(3) + 0.0  # adding 0 turns −0 into 0
    return "[" + ", ".join(f"{value:.3f}" for value in rounded) + "]"


def _counted(count: int, noun: str) -> str:
    return noun if count == 1 else f"{count} {noun}s"
