"""Where no object was tracked, the position of each grasp stands for an object's."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from robofot.data.batch import Batch
from robofot.data.grippers import arm_columns
from robofot.data.trajectory import Array, Trajectory, interpolate
from robofot.errors import listing, notify
from robofot.retarget.cell.events import GRASP
from robofot.retarget.cell.learning import learn_cell
from robofot.retarget.cell.observation import Cell
from robofot.retarget.end_effector import EndEffectors


@dataclass(frozen=True, eq=False)
class GraspPoints:
    """A cell without objects, whose end effectors are between the fingers as far as the robot is known."""

    cell: Cell

    @classmethod
    def of(cls, demonstrations: Batch, end_effectors: EndEffectors) -> "GraspPoints | None":
        """None if the demonstrations grasp nothing."""
        for index in range(len(end_effectors.chains)):
            end_effectors = end_effectors.with_tool_point(index, end_effectors.grip[:3])
        found = cls(learn_cell(demonstrations, end_effectors, (), "target")[0])
        return found if found.names else None

    @property
    def names(self) -> tuple[str, ...]:
        """The busier arm's grasps first, and each arm's in the order of time."""
        count = sum(arm.kinds.count(GRASP) for arm in self.cell.arms)
        return tuple(f"grasp_{number}" if number > 1 else "grasp" for number in range(1, count + 1))

    def with_objects(self, motions: Sequence[Trajectory], role: str | None = None) -> list[Trajectory]:
        """Those that have the usual grasps, each with an object that rides in the gripper, in the base frame.

        With a `role`, a notice names the others.
        """
        tracks = list(map(self._tracks, motions))
        if role and (odd := [motion.name for motion, own in zip(motions, tracks, strict=True) if own is None]):
            notify(f"The {role}'s {listing(odd, 5)} did not grasp as the others do, so the policy leaves that out.")
        return [
            replace(motion, objects=dict(zip(self.names, own, strict=True)))
            for motion, own in zip(motions, tracks, strict=True)
            if own is not None
        ]

    def _tracks(self, motion: Trajectory) -> list[Array] | None:
        tracks, joints = [], motion.positions[:, arm_columns(motion.joints)]
        for arm in self.cell.arms:
            times, regular = arm.keyframe_times(self.cell.take(arm.end_effector, motion))
            if not regular:
                return None
            for first, last, _ in arm.carries:
                if arm.kinds[first] == GRASP:
                    held = interpolate(motion.time.clip(times[first], times[last]), motion.time, joints)
                    positions, _ = self.cell.tool_poses(arm.end_effector, held)
                    tracks.append(np.column_stack([positions, np.tile([0, 0, 0, 1], (len(positions), 1))]))
        return tracks
