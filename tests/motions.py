"""Simulated tasks with a known right answer, for MotionFOT and `augment`."""

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.spatial.transform import Rotation

from robofot import Trajectory
from robofot.kinematics.matching import rig_for

ARMS = {
    "sawyer": ([f"right_j{index}" for index in range(7)], [0, -0.9, 0, 1.6, 0, 0.9, 0]),
    "panda": ([f"panda_joint{index}" for index in range(1, 8)], [0, -0.2, 0, -2.2, 0, 2.0, 0.8]),
}
TIMES = np.array([0, 0.2, 0.3, 0.4, 0.5, 0.7, 0.8, 0.9, 1])


def tasks(count, seed=0, length=60):
    """(count, length, 4): each joint has a shape of its own, and each motion its own goal and timing."""
    rng, time = np.random.default_rng(seed), np.linspace(0, 1, length)
    phase = (time ** rng.lognormal(0, 0.12, (count, 1)))[..., None]
    shape = np.sin(np.pi * phase * [0.5, 1, 2, 3] + [0, 0, 0.5, 1]) * [1, 0.8, 0.6, 0.4] + 0.5 * phase**2
    goals = rng.normal(0, 0.15, (count, 2)) @ [[1, 0.5, 0, -0.5], [0, 0.7, 1, 0.4]]
    return shape + goals[:, None] * np.sin(np.pi * phase / 2) + rng.normal(0, 0.01, (count, 1, 4))


def miss(mapped, partners, demos):
    """The mapped trajectories' distance from their true partners, over that of the demonstrations' mean."""
    return np.sqrt(np.mean((mapped - partners) ** 2) / np.mean((demos.mean(axis=0) - partners) ** 2))


def picks(robot, count, seed=0, base=(0, 0, 0), yaw=0.0, far=0.0):
    """From anywhere on a table to one drop point. The table's frame is at `base`, rotated by `yaw`, in the robot's."""
    rng, (joints, home) = np.random.default_rng(seed), ARMS[robot]
    chain, time, up = rig_for(joints, robot).chains[0], np.linspace(0, 1, 60), np.array([0, 0, 0.12])
    paths, grippers = [], []
    for _ in range(count):
        pick = np.r_[rng.uniform([0.42, -0.25], [0.58, -0.05]) + np.array([far, 0]), 0.1]
        drop = np.r_[rng.normal([0.5, 0.2], 0.004), 0.15]
        stops = [[0.45, 0, 0.35], pick + up, pick, pick, pick + up, drop + up, drop, drop, drop + up]
        phase = time ** rng.lognormal(0, 0.08)
        paths.append(PchipInterpolator(TIMES, stops)(phase))
        grippers.append(100.0 * ((phase < 0.35) | (phase > 0.85)))
    rotation, facing = Rotation.from_euler("z", yaw).as_matrix(), chain.forward(np.array(home, float))[1]
    positions = np.concatenate(paths) @ rotation.T + base
    down = Rotation.from_euler("xz", [np.pi, yaw + np.round(np.arctan2(*facing[1::-1, 0]) / np.pi * 2) * np.pi / 2])
    solved = chain.inverse(positions, np.tile(down.as_matrix(), (len(positions), 1, 1)), np.array(home, float))
    motions = zip(solved.reshape(count, 60, 7), grippers, strict=True)
    return [Trajectory(f"pick{i}", 4 * time, q, joints, True, gripper) for i, (q, gripper) in enumerate(motions)]


def grasp_and_release_positions(motions):
    """(n, 2, 3): the end effector's position where the gripper closes, and where it opens again."""
    rig = rig_for(motions[0].joints, None)
    switches = [np.flatnonzero(np.diff(motion.gripper[:, 0] > 50)) for motion in motions]
    return np.array(
        [rig.end_effector_positions(it.positions[at])[:, 0] for it, at in zip(motions, switches, strict=True)]
    )
