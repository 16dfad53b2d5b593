"""How much of the workspace a set of motions covers, beside the demonstrations.

What a MotionFOT learnt, in plain words.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from robofot.data.batch import Batch, resample_grid
from robofot.data.trajectory import Array
from robofot.data.warps import KNOTS
from robofot.retarget.coupling import RELATED
from robofot.retarget.end_effector import POSE, EndEffectors, out_of_reach
from robofot.retarget.fitting import END_EFFECTOR, KEPT, PAIRS, Fit, Side

_CELLS_ACROSS = 20
_SAMPLES, _MOST_MOTIONS = 400, 500


@dataclass(frozen=True, eq=False)
class Workspace:
    """Where the target's hands go. With no robot known, the joints' three main directions stand in for that."""

    demos: Array  # (m, T, d)
    end_effectors: EndEffectors | None
    STORED_AS: ClassVar = {"end_effectors": "hands"}

    def paths(self, joints: Array) -> Array:
        """(n, T, d) to (n, T, hands, 3)."""
        if self.end_effectors:
            return self.end_effectors.places(joints)
        flat = self.demos.reshape(-1, self.demos.shape[2])
        axes = np.linalg.svd(flat - flat.mean(axis=0), full_matrices=False)[2][:3]
        return ((joints - flat.mean(axis=0)) @ np.pad(axes, ((0, 3 - len(axes)), (0, 0))).T)[:, :, None]

    @property
    def cell(self) -> float:
        return float(np.ptp(self.paths(self.demos), axis=(0, 1)).max()) / _CELLS_ACROSS or 1.0

    def cells(self, joints: Array) -> int:
        """How many cubes the motions pass through."""
        paths = self.paths(resample_grid(joints, _SAMPLES)).reshape(-1, 3)
        cubes = np.floor(paths / self.cell)
        return 1 + int(np.diff(cubes[np.lexsort(cubes.T)], axis=0).any(axis=1).sum())

    def describe(self, motions: Batch) -> str:
        """More paths touch more cubes whatever they are, so as many mixes of the demonstrations are the control."""
        made = motions.thinned(_MOST_MOTIONS).arm.grid(self.demos.shape[1])
        mixes = np.tensordot(
            np.random.default_rng(0).dirichlet([1.5 / len(self.demos)] * len(self.demos), len(made)), self.demos, 1
        )
        own = self.cells(self.demos)
        space = (
            f"workspace (in cubes of {100 * self.cell:.1f} cm)"
            if self.end_effectors
            else "joints' three main directions"
        )
        return (
            f"{len(made)} new motions cover {self.cells(made) / own:.1f} times as much of the {space} as the "
            f"{len(self.demos)} demonstration(s). As many mixes of those cover {self.cells(mixes) / own:.1f} times."
        )


_PRIORS = {
    KEPT: "The two sets cannot be told apart, so the source's motions are kept as they are.",
    "same joints": "Each target joint follows the same joint of the source.",
    "shifted joints": "Each target joint follows the same joint of the source, shifted.",
    "scaled joints": "Each target joint follows the same joint of the source, scaled and shifted.",
    "matched joints": "The joints were matched by the shapes of their curves.",
    "mixed joints": "Each target joint follows a mix of the source's.",
    PAIRS: "The map was learnt from the known pairs. Sample by sample, it comes nearest to this:",
    END_EFFECTOR: "The target's hand follows the source's, in the posture of its own demonstrations.",
}
_UNRELATED = 0.2
_LEAST_SHARE, _MOST_DRIVERS = 0.25, 3
_DIRECTIONS = ("x", "y", "z", "turn")


@dataclass(frozen=True, eq=False)
class Explanation:
    prior: str
    trust: float
    earned: bool
    simulated: bool
    source_names: tuple[str, ...]  # of joints, or of hands
    target_names: tuple[str, ...]
    target_joints: tuple[str, ...]
    matrix: Array  # (dt, ds)
    source_sizes: Array  # (ds,): how far each moves
    local_trust: Array  # (KNOTS, dt)
    coupling: Array
    offsets: Array | None  # (hands, 2, 6)
    links: tuple[tuple[int, ...], ...]
    workspace: Workspace

    @classmethod
    def of(cls, fit: Fit, source: Side, target: Side, earned: bool) -> "Explanation":
        names = [
            it.end_effectors.names if it.end_effectors and fit.prior == END_EFFECTOR else it.whole.arm.joints
            for it in (source, target)
        ]
        return cls(
            fit.prior,
            fit.trust.overall,
            earned,
            target.whole.simulated,
            names[0],
            names[1],
            target.whole.arm.joints,
            fit.matrix,
            fit.source.curves.std(axis=(0, 1)),
            resample_grid(fit.trust.local[None], KNOTS)[0],
            fit.coupling,
            fit.offsets,
            fit.links,
            Workspace(resample_grid(target.grid, KNOTS), target.end_effectors),
        )

    @property
    def related(self) -> bool:
        return self.trust >= _UNRELATED

    @property
    def verdict(self) -> str:
        if not self.earned:
            return f"The trust was set to {self.trust:.0%}, and not tested."
        if not self.related:
            return (
                f"The source looks unrelated to the target (trust {self.trust:.0%}): it explains a left-out "
                "demonstration worse than the other demonstrations do. So the pushes are mostly mixes of those, and "
                "add little. Look for a source that does the same task."
            )
        if len(self.workspace.demos) < 2:
            return f"The map is trusted {self.trust:.0%}, but one demonstration leaves none to test that on."
        how = "related" if self.trust >= RELATED else "only partly related"
        rest = " Where trust is lacking, the pushes fall back on the demonstrations." * (self.trust < 0.995)
        return f"The source is {how} to the target: the map is trusted {self.trust:.0%}.{rest}"

    @property
    def trust_by_name(self) -> dict[str, Array]:
        """The trust at each phase, for each joint or each direction of a hand."""
        if self.prior != END_EFFECTOR:
            return dict(zip(self.target_names, self.local_trust.T, strict=True))
        hands = enumerate(self.target_names)
        return {
            f"{name} {way}": self.local_trust[:, POSE * i + k] for i, name in hands for k, way in enumerate(_DIRECTIONS)
        }

    @property
    def drivers(self) -> tuple[list[str], list[str], Array]:
        """The source's and the target's joints or hand directions, and the gain from each to each."""
        if self.prior != END_EFFECTOR:
            return list(self.source_names), list(self.target_names), self.matrix
        ours, theirs = (
            [f"{hand} {way}" for hand in it for way in "xyz"] for it in (self.source_names, self.target_names)
        )
        rows, columns = (np.flatnonzero(np.arange(size) % POSE < 3) for size in self.matrix.shape)
        return ours, theirs, self.matrix[np.ix_(rows, columns)]

    def _largest(self, row: Array, names: tuple[str, ...], sizes: Array) -> str:
        effects = np.abs(row) * sizes
        top = [it for it in np.argsort(-effects)[:_MOST_DRIVERS] if effects[it] > _LEAST_SHARE * effects.max()]
        return " ".join(f"{row[column]:+.2g} × {names[column]}" for column in top) or "nothing"

    def _joint_lines(self) -> list[str]:
        return [
            f"  {name} ← {self._largest(row, self.source_names, self.source_sizes)} (trust {trust.mean():.0%})"
            for (name, trust), row in zip(self.trust_by_name.items(), self.matrix, strict=True)
        ]

    def _hand_lines(self, offsets: Array) -> list[str]:
        lines, trust = [], self.trust_by_name
        for (leader, follower), (base, tool) in zip(self.links, offsets, strict=True):
            ours, theirs = (self.source_names[leader], self.target_names[follower])
            turn = self.matrix[POSE * follower :, POSE * leader :][:3, :3]
            drivers = [self._largest(row, tuple(f"{ours} {way}" for way in "xyz"), np.ones(3)) for row in turn]
            for way, driver in zip(_DIRECTIONS, [*drivers, f"{ours} turn"], strict=True):
                lines.append(f"  {theirs} {way} ← {driver} (trust {trust[f'{theirs} {way}'].mean():.0%})")
            lines += [f"  {name}: {_numbers(it)}" for name, it in (("base_offset", base), ("tool_offset", tool))]
        return [*lines, "  Offsets are x, y, z in metres, then roll, pitch, yaw in radians."]

    def lines(self) -> list[str]:
        if self.earned and not self.related:
            return [self.verdict]
        details = self._joint_lines() if self.offsets is None else self._hand_lines(self.offsets)
        return [self.verdict, _PRIORS[self.prior], *details]

    def about(self, pushes: Batch, misses: Array) -> list[str]:
        """What the pushes cover, and how many are out of reach."""
        beyond = out_of_reach(misses)
        lines = [self.workspace.describe(pushes.take(np.flatnonzero(~beyond)))] if not beyond.all() else []
        return lines + [f"{beyond.sum()} of {len(pushes)} motions are out of the target's reach."] * bool(beyond.any())


def _numbers(values: Array) -> str:
    return f"[{', '.join(f'{value:.3f}' for value in values.round(3) + 0.0)}]"
