"""Pick and place on a Sawyer, and in a cell a third of the size on an SO-101. It has kinematics, but no physics."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.transform import Rotation
from simulated_cell import Gripper
from waypoints import RATE, Frame, follow, pick_up, pointing_down, put_down, upright

from robofot import Trajectory
from robofot.kinematics.chains import Chain
from robofot.kinematics.matching import rig_for
from robofot.kinematics.robots import get_robot

OBJECT = "block"
# At full size, in metres from the robot's base.
_START, _PICKS, _DROP = np.array([[0.55, 0.0, 0.25], [0.6, -0.15, 0.03], [0.52, 0.3, 0.06]])
_PICK_HALF_SIZE, _CARRY = np.array([0.11, 0.15, 0]), 0.18
_START_SPREAD = 0.03  # rad in each joint
_FINGER_SAMPLES = 6  # that the gripper takes from one end to the other


@dataclass(frozen=True, eq=False)
class KinematicCell:
    robot: str
    posture: tuple[float, ...]  # joint positions at which the gripper points roughly down
    scale: float
    gripper: Gripper
    holding: float  # the gripper's value where its fingers stall on the object
    base: Frame  # in the frame of the objects

    @cached_property
    def joints(self) -> tuple[str, ...]:
        return get_robot(self.robot).arms[0]

    @cached_property
    def chain(self) -> Chain:
        return rig_for(self.joints, self.robot).chains[0]

    def demonstrations(self, wanted: int, seed: int) -> list[Trajectory]:
        rng = np.random.default_rng([seed, wanted])
        return [self.base.objects(self._demonstration(f"demo_{index:03d}", rng)) for index in range(wanted)]

    def grasp(self, motion: Trajectory) -> np.ndarray:
        """The end effector's position in the base frame as the gripper closes, which is infinite if it never does."""
        sample = self.gripper.grasp_sample(motion)
        return np.full(3, np.inf) if sample is None else self.chain.forward(motion.positions[sample])[0]

    def pick(self, motion: Trajectory) -> np.ndarray:
        """Where the object starts, in the base frame."""
        return self.base.inverse().positions(motion.objects[OBJECT][0, :3])

    def _demonstration(self, name: str, rng: np.random.Generator) -> Trajectory:
        pick, yaw = _PICKS + rng.uniform(-1, 1, 3) * _PICK_HALF_SIZE, rng.uniform(-0.6, 0.6)
        drop = _DROP + np.r_[rng.normal(0, 0.012, 2), 0]
        script = pick_up(pick, yaw, _CARRY, rng) + put_down(drop, yaw / 2, pick[2] + _CARRY, rng)
        script = [waypoint._replace(position=self.scale * waypoint.position) for waypoint in script]

        posture = np.array(self.posture)
        grip = pointing_down(self.chain.forward(posture)[1])
        (home,) = self.chain.inverse(self.scale * _START[None], grip.as_matrix()[None], posture)
        positions, held = follow(script, self.chain, rng.normal(home, _START_SPREAD), grip, rng)
        poses = self._carried(upright(self.scale * pick, yaw), positions, held)
        time = np.arange(len(positions)) / RATE
        return Trajectory(name, time, positions, self.joints, True, self._fingers(held), objects={OBJECT: poses})

    def _fingers(self, held: np.ndarray) -> np.ndarray:
        goals = np.where(held, self.holding, self.gripper.open).astype(float)
        goals[: RATE // 2] = self.gripper.value(self.gripper.starts_closed)
        values, step = goals.copy(), abs(self.gripper.closed - self.gripper.open) / _FINGER_SAMPLES
        for sample in range(1, len(values)):
            values[sample] = np.clip(goals[sample], values[sample - 1] - step, values[sample - 1] + step)
        return values

    def _carried(self, pose: np.ndarray, positions: np.ndarray, held: np.ndarray) -> np.ndarray:
        """The object's poses: it rides in the gripper while it is held, and lies still before and after."""
        first, last = np.flatnonzero(held)[[0, -1]]
        points, matrices = self.chain.forward(positions[np.clip(np.arange(len(held)), first, last)])
        turned = Rotation.from_matrix(matrices @ matrices[0].T)
        return np.hstack(
            [points + turned.apply(pose[:3] - points[0]), (turned * Rotation.from_quat(pose[3:])).as_quat()]
        )


LARGE = KinematicCell(
    "sawyer", (0, -1.18, 0, 2.18, 0, 0.57, 3.3), 1, Gripper(), 1, Frame(np.array([0.7, -0.4, 0.9]), 2.0)
)
SMALL = KinematicCell(
    "so101",
    (0, 0, 0, 1.4, 0),
    1 / 3,
    Gripper(100, 0, starts_closed=True),
    12,
    Frame(np.array([-0.1, 0.25, 0.02]), -0.9),
)
