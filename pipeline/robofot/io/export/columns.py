"""The columns that an export writes: under the robot's joint names, or laid out like the target's own files."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from robofot.data.batch import Batch
from robofot.data.grippers import common_gripper, is_gripper
from robofot.data.layout import COMPONENTS, PER_METRE, Column, Layout, object_channel
from robofot.data.trajectory import Array, Trajectory
from robofot.errors import DataError
from robofot.io.export import Extras
from robofot.io.sidecars import Description
from robofot.kinematics.matching import mismatch, recognise, rig_for
from robofot.kinematics.rigs import Rig
from robofot.kinematics.robots import Robot, known_name

_MAX_PERCENT = 100 + 1e-6


def object_channels(names: Collection[str]) -> list[str]:
    return [object_channel(name, component) for name in names for component in COMPONENTS]


def file_values(trajectory: Trajectory, columns: Sequence[Column]) -> Array:
    """(T, columns), each in its own unit. A column that the trajectory lacks is filled with its held value."""
    channels = dict(zip(trajectory.joints, trajectory.positions.T, strict=True))
    if trajectory.gripper is not None:
        channels |= dict(zip(trajectory.gripper_names, trajectory.gripper.T, strict=True))
    for name, poses in trajectory.objects.items():
        channels |= dict(zip(object_channels([name]), poses.T, strict=True))
    lengths = set(object_channels(trajectory.objects))
    stacked = []
    for column in columns:
        if column.name not in channels:
            stacked.append(np.full(len(trajectory.time), column.held or 0.0))
        elif column.name in lengths and column.unit:
            stacked.append(channels[column.name] * PER_METRE[column.unit])
        else:
            stacked.append(column.to_file(channels[column.name]))
    return np.stack(stacked, axis=1)


def describe(trajectory: Trajectory, places: Mapping[Column, str | int], layout: Layout) -> Description:
    """What a reader needs to get the trajectory back. `places` says where each column is, as the options would."""
    by_name = {column.name: (column, place) for column, place in places.items()}
    objects = {}
    for name in trajectory.objects:
        found = [by_name[channel] for channel in object_channels([name]) if channel in by_name]
        if found:
            objects[name] = [*(place for _, place in found), "xyzw", found[0][0].unit or "m"]
    grippers = {name: by_name[name] for name in trajectory.gripper_names if name in by_name}
    are_named = all(is_gripper(column.label) for column, _ in grippers.values())
    return Description.model_validate(
        {
            "task": trajectory.task,
            "gripper_open": trajectory.gripper_open,
            "objects": objects,
            "gripper": {} if are_named else {name: place for name, (_, place) in grippers.items()},
            "calibration": layout.calibration,
        }
    )


@dataclass(frozen=True, eq=False)
class ExportSet:
    """Trajectories with the columns to write them in. Each column's `unit` is the one that it is written in."""

    trajectories: Sequence[Trajectory]
    columns: tuple[Column, ...]  # of the joints and the gripper
    layout: Layout  # with no columns of its own unless the convention is the target's
    held: tuple[Column, ...]  # the target's columns that the motions lack
    rate: float
    simulated: bool
    stated_robot: str | None  # as the target's files call it, or else the known robot that checked the motions
    checked_by: Robot | None = None  # whose joint names the motions then have
    extras: Extras = Extras()  # noqa: RUF009  it is immutable

    @classmethod
    def of(cls, batch: Batch, own: bool, robot: Robot | None = None, extras: Extras | None = None) -> "ExportSet":
        """With `own`, use the names, units and order of the recorded files, and otherwise the robot's."""
        trajectories, recorded = batch.trajectories, batch.layout or Layout()
        names = (*batch.joints, *common_gripper(batch.summaries))
        for summary in batch.summaries:
            if summary.gripper_names != names[len(batch.joints) :]:
                raise DataError(
                    f"Trajectory {summary.name!r} has other gripper channels than most of its set, so they "
                    "cannot share one export. Save it separately, or save the set as a .h5 file."
                )
        layout = recorded if own else Layout()
        known = {column.name: column for column in layout.columns if column.name in names}
        # Columns that the file left unnamed keep the robot's names.
        columns = [column if layout.named else replace(column, label=column.name) for column in known.values()]
        columns += [Column(name, name) for name in names if name not in known]
        present = {*names, *object_channels(trajectories[0].objects)}
        held = tuple(column for column in recorded.columns if column.name not in present and column.held is not None)
        stated = recorded.robot or (known_name(robot.name) if robot else None)
        return cls(
            trajectories, tuple(columns), layout, held, batch.rate, batch.simulated, stated, robot, extras or Extras()
        )

    @cached_property
    def robot(self) -> str | None:
        if self.stated_robot:
            return self.stated_robot
        rig = recognise(self.trajectories[0].joints)
        return rig.robot.name if rig else None

    @cached_property
    def rig(self) -> Rig | None:
        """The robot's kinematics, if it is known and the values are within its ranges."""
        joints = self.trajectories[0].joints
        if self.checked_by:
            return rig_for(joints, self.checked_by)
        rig = recognise(joints, replace(self.trajectories[0].layout or Layout(), robot=self.robot))
        return rig if rig and not rig.unused(joints) and not mismatch(self.trajectories, rig) else None

    @property
    def labels(self) -> list[str]:
        return [column.label for column in self.columns]

    @property
    def gripper_mask(self) -> np.ndarray:
        """A mask of the columns that come from a trajectory's `gripper`, and not from its joints."""
        return np.array([column.name not in self.trajectories[0].joints for column in self.columns])

    def values(self, trajectory: Trajectory, columns: Sequence[Column] | None = None) -> Array:
        """As `file_values`, by default of the joints and the gripper."""
        return self.wrapped(file_values(trajectory, chosen := self.columns if columns is None else columns), chosen)

    def wrapped(self, values: Array, columns: Sequence[Column | None]) -> Array:
        """An SO arm's wrist in percent goes on from −100 where it passes 100, as in its recordings."""
        for own, column in zip(values.T, columns, strict=True) if self.layout.calibration == "percent" else ():
            if column and column.unit == "deg" and (beyond := np.abs(own) > _MAX_PERCENT).any():
                is_a_turn = np.isclose(200 * abs(column.to_degrees[0]), 360, atol=1)
                own[beyond] = (own[beyond] + 100) % 200 - 100 if is_a_turn else own[beyond].clip(-100, 100)
        return values

    def with_objects(self, trajectory: Trajectory, others: Sequence[Column]) -> list[Column]:
        """Add the trajectory's objects to a table's columns: where the target has them, and otherwise last."""
        channels = object_channels(trajectory.objects)
        own = {column.name: column for column in self.layout.columns if column.name in channels}
        # The target's arrays may use one name twice, which a table cannot.
        labels = [*self.labels, *(column.label for column in own.values())]
        columns = [replace(it, label=it.name) if labels.count(it.label) > 1 else it for it in own.values()]
        for name in trajectory.objects:
            if object_channel(name, "x") not in own:
                columns += [Column(channel, channel) for channel in object_channels([name])]
        rank = {column.name: index for index, column in enumerate(self.layout.columns)}
        return sorted([*others, *columns], key=lambda it: rank.get(it.name, len(rank))) if columns else list(others)

    @property
    def held_grippers(self) -> list[Column]:
        return [column for column in self.held if is_gripper(column.name)]
