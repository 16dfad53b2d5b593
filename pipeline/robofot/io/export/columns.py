"""Motions as the columns that an export writes: under the robot's conventions, or as the target's own files are."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from robofot.data.batch import Batch
from robofot.data.grippers import common_gripper
from robofot.data.layout import Column, Layout, is_gripper
from robofot.data.trajectory import Array, Trajectory
from robofot.errors import DataError
from robofot.kinematics.matching import recognise


@dataclass(frozen=True, eq=False)
class Sheets:
    """Each column's `unit` is the one that it is written in."""

    curves: Sequence[Trajectory]
    columns: tuple[Column, ...]
    layout: Layout  # with no columns of its own unless the convention is the target's
    held: tuple[Column, ...]  # the target's columns that the motions lack
    rate: float
    stated_robot: str | None  # as the target's files call it, or else the known robot that checked the motions

    @classmethod
    def of(cls, batch: Batch, own: bool, robot: str | None = None) -> "Sheets":
        curves, recorded = batch.trajectories, batch.layout or Layout()
        names = (*batch.joints, *common_gripper(curves))
        if odd := next((curve for curve in curves if tuple(curve.gripper_names) != names[len(batch.joints) :]), None):
            raise DataError(
                f"Curve {odd.name!r} has other gripper channels than most of its set, so they cannot share one export. "
                "Save it apart, or as a .h5 file."
            )
        layout = recorded if own else Layout()
        known = {column.name: column for column in layout.columns if column.name in names}
        # Columns that the file left unnamed keep the robot's names.
        columns = [c if layout.named else Column(c.name, c.name, c.unit) for c in known.values()]
        columns += [Column(name, name) for name in names if name not in known]
        held = tuple(column for column in recorded.columns if column.name not in names and column.held is not None)
        return cls(curves, tuple(columns), layout, held, batch.rate, recorded.robot or robot)

    @cached_property
    def robot(self) -> str | None:
        if self.stated_robot:
            return self.stated_robot
        rig = recognise(self.curves[0].joints)
        return rig.robot.name if rig else None

    @property
    def simulated(self) -> bool:
        return any(curve.simulated for curve in self.curves)

    @property
    def labels(self) -> list[str]:
        return [column.label for column in self.columns]

    @property
    def beside(self) -> np.ndarray:
        """Which columns are a trajectory's `gripper`, and not among its joints."""
        return np.array([column.name not in self.curves[0].joints for column in self.columns])

    def values(self, curve: Trajectory, columns: Sequence[Column] | None = None) -> Array:
        """(T, columns), each in its own unit. One that the motion lacks stays at its held value."""
        own = dict(zip(curve.joints, curve.positions.T, strict=True))
        if curve.gripper is not None:
            own |= dict(zip(curve.gripper_names, curve.gripper.T, strict=True))
        found = []
        for column in self.columns if columns is None else columns:
            values = own.get(column.name, np.full(len(curve.time), column.held or 0.0))
            found.append(np.degrees(values) if column.unit == "deg" and column.name in own else values)
        return np.stack(found, axis=1)

    @property
    def held_grippers(self) -> list[Column]:
        return [column for column in self.held if is_gripper(column.name)]
