"""How much of the workspace a set of motions covers, beside the demonstrations."""

from dataclasses import dataclass

import numpy as np

from robofot.curves.batch import Batch, resample_grid
from robofot.curves.trajectory import Array
from robofot.transport.motion.hands import Hands

_CELLS_ACROSS = 20
_SAMPLES, _MOST_MOTIONS = 400, 500


@dataclass(frozen=True, eq=False)
class Workspace:
    """Where the target's hands go. With no robot known, the joints' three main directions stand in for that."""

    demos: Array  # (m, T, d)
    hands: Hands | None

    def paths(self, joints: Array) -> Array:
        """(n, T, d) to (n, T, hands, 3)."""
        if self.hands:
            return self.hands.places(joints)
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
        space = f"workspace (in cubes of {100 * self.cell:.1f} cm)" if self.hands else "joints' three main directions"
        return (
            f"{len(made)} new motions cover {self.cells(made) / own:.1f} times as much of the {space} as the "
            f"{len(self.demos)} demonstration(s). As many mixes of those cover {self.cells(mixes) / own:.1f} times."
        )
