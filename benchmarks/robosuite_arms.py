"""robosuite's PickPlaceBread (Zhu and others, MIT) as an outside judge of motions.

robofot knows each arm only by a URDF that is written from MuJoCo's model, as a user's own would be.
"""

import logging
import os
import tempfile
from itertools import pairwise
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ElementTree, SubElement

import numpy as np
from scipy.spatial.transform import Rotation

from robofot import Trajectory
from robofot.kinematics.matching import rig_for
from robofot.retarget.offsets import roll_pitch_yaw

RATE = 20
PICK_REACH, BIN_REACH = np.array([0.11, 0.15]), np.array([0.16, 0.21])  # m from the middle of the first bin
_SETTLING = 8  # steps


def _environment(name: str) -> Any:
    os.environ["MUJOCO_GL"] = "disable"
    logging.disable(logging.WARNING)
    import robosuite

    control = robosuite.load_composite_controller_config(controller="BASIC")
    joints = robosuite.load_part_controller_config(default_controller="JOINT_POSITION")
    stiff = {"kp": 600, "kp_limits": [0, 1000], "output_max": 1, "output_min": -1, "gripper": {"type": "GRIP"}}
    control["body_parts"] = {"right": joints | stiff}
    unseen = dict.fromkeys(("has_offscreen_renderer", "use_camera_obs", "use_object_obs", "hard_reset"), False)
    return robosuite.make(
        "PickPlaceBread",
        robots=name,
        controller_configs=control,
        control_freq=RATE,
        ignore_done=True,
        initialization_noise=None,
        **unseen,
    )


def _write_urdf(model: Any, tip: int, path: Path) -> None:
    """Every body from the robot's base to the grip, each with at most one hinge."""
    root, body = Element("robot", name=path.stem), tip
    while model.body_id2name(body) != "robot0_base":
        parent, hinge = model.body_parentid[body], model.body_jntadr[body]
        name = f"hinge{hinge}" if hinge >= 0 else f"weld{body}"
        joint = SubElement(root, "joint", name=name, type="revolute" if hinge >= 0 else "fixed")
        turn = roll_pitch_yaw(Rotation.from_quat(model.body_quat[body], scalar_first=True).as_matrix())
        SubElement(joint, "origin", xyz=" ".join(map(str, model.body_pos[body])), rpy=" ".join(map(str, turn)))
        SubElement(joint, "parent", link=f"body{parent}")
        SubElement(joint, "child", link=f"body{body}")
        if hinge >= 0:
            SubElement(joint, "axis", xyz=" ".join(map(str, model.jnt_axis[hinge])))
            SubElement(joint, "limit", dict(zip(("lower", "upper"), map(str, model.jnt_range[hinge]), strict=True)))
        body = parent
    ElementTree(root).write(path)


class Arm:
    def __init__(self, name: str) -> None:
        self.world, self._folder = _environment(name), tempfile.TemporaryDirectory()
        self.world.reset()
        model, data, (robot,) = self.world.sim.model, self.world.sim.data, self.world.robots
        if name == "Sawyer":  # its first link rubs on its base
            for mask in (model.geom_contype, model.geom_conaffinity):
                mask[model.geom_name2id("robot0_base_col")] = 0
        self.robot = Path(self._folder.name, f"{name}.urdf")
        _write_urdf(model, model.site_bodyid[robot.eef_site_id["right"]], self.robot)
        self.angles, self.joints = robot._ref_joint_pos_indexes, [f"hinge{it}" for it in robot._ref_joint_indexes]
        self.chain, self.base = rig_for(self.joints, self.robot).chains[0], data.get_body_xpos("robot0_base").copy()
        self.loaf = self.world.objects[self.world.object_id].joints[0]
        self.home, self.floor = data.qpos[self.angles].copy(), data.get_joint_qpos(self.loaf)[2]
        facing = self.chain.forward(self.home)[1]
        self.square = np.pi / 2 * np.round(np.arctan2(facing[1, 0], facing[0, 0]) / (np.pi / 2))

    def _stops(self, start: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Rows of x, y, z, the end effector's yaw, the gripper, and the seconds to get there."""
        pick = np.r_[self.world.bin1_pos[:2] + rng.uniform(-PICK_REACH, PICK_REACH), self.floor - 0.003]
        drop = self.world.target_bin_placements[self.world.object_id] + np.r_[rng.normal(0, 0.012, 2), 0.11]
        places = np.array([start, pick, pick, pick, pick, pick, drop, drop, drop, drop])
        heights = np.array([0, 0.17, 0, 0, 0, 0.17, 0.11, 0, 0, 0.14])
        places += np.outer(heights, [0, 0, 1]) + rng.normal(0, 0.015, places.shape) * (heights > 0)[:, None]
        yaws = rng.uniform(-0.6, 0.6) * np.repeat([0, 1, 0.5], [1, 5, 4])
        seconds = np.array([0, 1.6, 1.1, 0.3, 0.7, 0.9, 1.6, 0.7, 0.5, 0.8]) * rng.lognormal(
            rng.normal(0, 0.12), 0.18, 10
        )
        return np.column_stack([places, yaws, np.repeat([0, 1, 0], [4, 4, 2]), seconds])

    def demonstrations(self, count: int, seed: int) -> list[Trajectory]:
        rng, made = np.random.default_rng(seed), []
        for index in range(count):
            legs, start = [], self.chain.forward(rng.normal(self.home, 0.03))[0] + self.base
            for before, stop in pairwise(self._stops(start, rng)):
                eased = (1 - np.cos(np.linspace(0, np.pi, round(RATE * stop[5]) + 1)[1:, None])) / 2
                legs.append(np.hstack([before[:4] + eased * (stop - before)[:4], np.full_like(eased, stop[4])]))
            path = np.vstack(legs)
            turns = Rotation.from_euler("xz", np.column_stack([np.full(len(path), np.pi), self.square + path[:, 3]]))
            angles = self.chain.inverse(
                path[:, :3] - self.base, turns.as_matrix(), self.home, iterations=80, error_damping=0.3
            )
            made.append(Trajectory(f"demo_{index}", np.arange(len(path)) / RATE, angles, self.joints, True, path[:, 4]))
        return made

    def _closing(self, motion: Trajectory) -> tuple[np.ndarray, np.ndarray]:
        place, turn = self.chain.forward(motion.positions[np.argmax(np.ravel(motion.gripper) > 0.5)])
        return place + self.base, turn

    def grasp(self, motion: Trajectory) -> np.ndarray:
        return self._closing(motion)[0]

    def _succeeds(self, motion: Trajectory) -> bool:
        """The bread is laid under the grasp, so success alone says nothing of where that is."""
        (place, turn), data = self._closing(motion), self.world.sim.data
        if (np.abs(place - self.world.bin1_pos)[:2] > BIN_REACH).any():
            return False
        self.world.reset()
        laid = Rotation.from_euler("z", np.arctan2(turn[1, 0], turn[0, 0]) - self.square).as_quat(scalar_first=True)
        data.set_joint_qpos(self.loaf, np.r_[place[:2], self.floor, laid])
        data.qpos[self.angles] = motion.positions[0]
        self.world.sim.forward()
        times = np.arange(int(motion.duration * RATE) + _SETTLING) / RATE
        for goal, grip in zip(motion.at(times), np.interp(times, motion.time, np.ravel(motion.gripper)), strict=True):
            self.world.step(np.r_[np.clip(goal - data.qpos[self.angles], -1, 1), np.sign(grip - 0.5)])
        return bool(self.world._check_success())

    def successes(self, motions: list[Trajectory]) -> list[bool]:
        return list(map(self._succeeds, motions))
