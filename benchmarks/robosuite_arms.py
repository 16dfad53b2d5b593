"""robosuite's arms and tasks (Zhu and others, MIT) as an outside judge of motions.

robofot knows each arm only by a URDF that is written from MuJoCo's model, as a user's own would be.
"""

import logging
import os
import tempfile
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ElementTree, SubElement

import numpy as np
from scipy.spatial.transform import Rotation
from waypoints import RATE, Frame

from robofot.kinematics.matching import rig_for
from robofot.retarget.offsets import roll_pitch_yaw

SETTLING = 8  # steps after a motion's end
_STIFFNESS = 20  # of a servo, in its motor's largest torques per radian
_LAG = 0.06  # s, a servo's damping over its stiffness


def _environment(task: str, name: str, **options: Any) -> Any:
    os.environ["MUJOCO_GL"] = "disable"
    logging.disable(logging.WARNING)
    import robosuite

    unseen = dict.fromkeys(("has_offscreen_renderer", "use_camera_obs", "use_object_obs", "hard_reset"), False)
    return robosuite.make(
        task,
        robots=name,
        control_freq=RATE,
        ignore_done=True,
        initialization_noise=None,
        **unseen,
        **options,
    )


def _write_urdf(model: Any, tip: int, path: Path) -> None:
    """Every body from the robot's base to the grip, each with at most one hinge."""
    root, body = Element("robot", name=path.stem), tip
    while model.body_id2name(body) != "robot0_base":
        parent, hinge = model.body_parentid[body], model.body_jntadr[body]
        name = f"hinge{hinge}" if hinge >= 0 else f"weld{body}"
        kind = "fixed" if hinge < 0 else "revolute" if model.jnt_limited[hinge] else "continuous"
        joint = SubElement(root, "joint", name=name, type=kind)
        turn = roll_pitch_yaw(Rotation.from_quat(model.body_quat[body], scalar_first=True).as_matrix())
        SubElement(joint, "origin", xyz=" ".join(map(str, model.body_pos[body])), rpy=" ".join(map(str, turn)))
        SubElement(joint, "parent", link=f"body{parent}")
        SubElement(joint, "child", link=f"body{body}")
        if hinge >= 0:
            SubElement(joint, "axis", xyz=" ".join(map(str, model.jnt_axis[hinge])))
        if kind == "revolute":
            SubElement(joint, "limit", dict(zip(("lower", "upper"), map(str, model.jnt_range[hinge]), strict=True)))
        body = parent
    ElementTree(root).write(path)


class Simulation:
    """One of robosuite's arms at one of its tasks. `robot` is the URDF's path, and `base` is in robosuite's world."""

    def __init__(self, task: str, name: str, **options: Any) -> None:
        np.random.seed(0)  # robosuite draws some objects' sizes from NumPy's global generator
        self.world, self._folder = _environment(task, name, **options), tempfile.TemporaryDirectory()
        self.world.reset()
        model, data, (robot,) = self.world.sim.model, self.world.sim.data, self.world.robots
        if name == "Sawyer":  # its first link rubs on its base
            for mask in (model.geom_contype, model.geom_conaffinity):
                mask[model.geom_name2id("robot0_base_col")] = 0
        self.robot = Path(self._folder.name, f"{name}.urdf")
        _write_urdf(model, model.site_bodyid[robot.eef_site_id["right"]], self.robot)
        self.angles, self.joints = robot._ref_joint_pos_indexes, [f"hinge{it}" for it in robot._ref_joint_indexes]
        self.chain, self.base = rig_for(self.joints, self.robot).chains[0], data.get_body_xpos("robot0_base").copy()
        self.home = data.qpos[self.angles].copy()


class ServoSimulation(Simulation):
    """The arm follows joint positions with MuJoCo's own servos, which take far less time than robosuite's controllers.

    Args:
        task: robosuite's name for it.
        name: robosuite's name for the arm.
        objects: robosuite's names for the objects that take part, by the names that they are recorded under.
        shifts: How far fixed bodies are moved, in metres, by robosuite's names.
        base: The robot's base, seen from where robosuite puts it.
        options: For `robosuite.make`.
    """

    def __init__(
        self, task: str, name: str, objects: dict[str, str], shifts: dict[str, Any], base: Frame, **options: Any
    ) -> None:
        super().__init__(task, name, **options)
        import mujoco

        mujoco.set_mju_user_warning(lambda _: None)  # or it writes a log file; `succeeded` looks at the warnings
        self._mujoco, self._model, self._data = mujoco, self.world.sim.model._model, self.world.sim.data._data
        (robot,) = self.world.robots
        self._velocities, self._motors = robot._ref_joint_vel_indexes, robot._ref_arm_joint_actuator_indexes
        self._finger_motors = robot._ref_joint_gripper_actuator_indexes["right"]
        self._finger_goals = {closed: self._finger_goal(robot.gripper["right"], closed) for closed in (False, True)}
        bodies = {ours: self._model.body(f"{theirs}_main") for ours, theirs in objects.items()}
        self._objects = {ours: self._data.joint(body.jntadr[0]).qpos for ours, body in bodies.items()}
        self._ignore_objects_but([body.id for body in bodies.values()])
        self._install_servos()

        for body, shift in shifts.items():
            self._model.body(body).pos += shift
        self.base_frame = Frame(self.base + base.origin, base.yaw)
        self._model.body("robot0_base").pos = self.base_frame.origin
        self._model.body("robot0_base").quat = base.rotation.as_quat(scalar_first=True)

        # A second for the objects to land, and for the fingers to reach each end.
        self._at_rest = {}
        for closed in (True, False):
            for _ in range(RATE):
                self.step(self.home, closed)
            self._at_rest[closed] = self._data.qpos.copy()
        self.heights = {name: pose[2] for name, pose in self.objects().items()}

    def _finger_goal(self, gripper: Any, closed: bool) -> np.ndarray:
        """robosuite moves the fingers' goal a little with each command, between -1 and 1."""
        for _ in range(int(2 / gripper.speed) + 1):
            goal = gripper.format_action(np.array([1.0 if closed else -1.0]))
        low, high = self._model.actuator_ctrlrange[self._finger_motors].T
        return low + (goal + 1) / 2 * (high - low)

    def _ignore_objects_but(self, wanted: list[int]) -> None:
        """robosuite piles the unused objects up far away, where their contacts would take most of the time."""
        model = self._model
        free = model.jnt_bodyid[model.jnt_type == self._mujoco.mjtJoint.mjJNT_FREE]
        unused = np.isin(model.geom_bodyid, np.setdiff1d(free, wanted))
        model.geom_contype[unused] = model.geom_conaffinity[unused] = 0

    def _install_servos(self) -> None:
        """Each torque motor becomes a position servo with the same torque limit."""
        model, motors = self._model, self._motors
        torques = model.actuator_ctrlrange[motors]
        stiffness = _STIFFNESS * torques[:, 1]
        model.actuator_ctrllimited[motors], model.actuator_forcelimited[motors] = False, True
        model.actuator_forcerange[motors] = torques
        model.actuator_gainprm[motors, 0] = stiffness
        model.actuator_biasprm[motors, :3] = -np.outer(stiffness, [0, 1, _LAG])
        model.actuator_biastype[motors] = self._mujoco.mjtBias.mjBIAS_AFFINE
        model.opt.integrator = self._mujoco.mjtIntegrator.mjINT_IMPLICITFAST  # stable with this much damping

    def reset(self, positions: np.ndarray, closed: bool, scene: dict[str, np.ndarray]) -> None:
        self._mujoco.mj_resetData(self._model, self._data)
        self._data.qpos[:] = self._at_rest[closed]
        self._data.qpos[self.angles] = positions
        for name, pose in scene.items():
            self._objects[name][:] = np.r_[pose[:3], np.roll(pose[3:], 1)]  # MuJoCo puts w first
        self._mujoco.mj_forward(self._model, self._data)

    def step(self, positions: np.ndarray, closed: bool) -> None:
        """Advance by one sample, with gravity compensated."""
        self._data.ctrl[self._motors] = positions
        self._data.ctrl[self._finger_motors] = self._finger_goals[closed]
        self._data.qfrc_applied[self._velocities] = self._data.qfrc_bias[self._velocities]
        self._mujoco.mj_step(self._model, self._data, nstep=round(1 / (RATE * self._model.opt.timestep)))

    def positions(self) -> np.ndarray:
        return self._data.qpos[self.angles]

    def objects(self) -> dict[str, np.ndarray]:
        return {name: pose[[0, 1, 2, 4, 5, 6, 3]] for name, pose in self._objects.items()}

    def succeeded(self) -> bool:
        """MuJoCo resets a simulation that diverges, as when a poor policy jams the gripper. That is a failure."""
        diverged = self._data.warning[self._mujoco.mjtWarning.mjWARN_BADQACC].number > 0
        return not diverged and bool(self.world._check_success())
