"""A push's gripper: the target's own channels, acting when the source's did."""

from dataclasses import dataclass

import numpy as np

from robofot.curves.grasps import GripScale, events
from robofot.curves.grippers import retimed
from robofot.curves.gripping import Gripping, all_channels
from robofot.curves.trajectory import Array, Trajectory
from robofot.transport.motion.timing import Course


@dataclass(frozen=True, eq=False)
class GripCarrier:
    source: GripScale
    target: GripScale
    same: bool  # whether the two are one gripper, in the same units

    def channels(self, curve: Trajectory, course: Course, times: Array, target: Gripping) -> Array:
        """The push's channels at `times`, (L, k)."""
        if self.same:
            return retimed(all_channels(curve), curve.phase, course.source_time(times))
        state = self.source.state(all_channels(curve))
        wanted, even = course.pushed_time(events(state, curve.phase)), np.linspace(0, 1, target.channels.shape[1])
        shown = [
            (np.abs(moments - wanted).sum(), demo, moments)
            for demo, own in enumerate(self.target.state(target.channels))
            if len(moments := events(own, even)) == len(wanted) and (own[0] > 0.5) == (state[0] > 0.5)
        ]
        if not shown:  # a second try at a grasp, say, which no demonstration has
            return self.target.channels(np.interp(course.source_time(times), curve.phase, state), target.channels)
        _, demo, moments = min(shown, key=lambda item: item[:2])
        return retimed(target.channels[demo], even, np.interp(times, np.r_[0, wanted, 1], np.r_[0, moments, 1]))
