"""Robot models: the catalogue of robots that are known by name, and any URDF file."""

import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from importlib import metadata
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, tostring

import numpy as np

from robofot._hashing import digest
from robofot.data.grippers import gripper_columns
from robofot.errors import DataError, PathLike, SettingError, suggestion
from robofot.kinematics import variants
from robofot.kinematics.urdf import Joint, chain_to, find_mesh, read_joints, read_xml
from robofot.kinematics.variants import E_SERIES, SO_JOINTS, UR_JOINTS

_G1 = ("shoulder_pitch", "shoulder_roll", "shoulder_yaw", "elbow", "wrist_roll", "wrist_pitch", "wrist_yaw")
_BAXTER = ("s0", "s1", "e0", "e1", "w0", "w1", "w2")
_ALIASES = {
    "franka": "panda",
    "frankapanda": "panda",
    "frankaemikapanda": "panda",
    "frankafr3": "fr3",
    "frankaresearch3": "fr3",
    "so": "so101",
    **dict.fromkeys(("biso", "biso100", "biso101"), "bi_so101"),
    "soarm100": "so100",
    "soarm101": "so101",
    "unitreeg1": "g1",
    "unitreez1": "z1",
    "j2s6s200": "jaco2",
}
_POSITION_PREFIX = re.compile(r"^(ang|angle|angles|pos|position|positions|q|qpos)[_.:/ -]+(?=.*[a-z])")
_POSITION_SUFFIX = re.compile(r"[_.:/ -]+(ang|angle|pos|position|joint)$")
_SECONDS_TO_TOP_SPEED = 0.1  # our own allowance, where no acceleration limit is known


@dataclass(frozen=True)
class Arm:
    """A seven-joint arm that the readers can select by side."""

    robot: str
    side: str
    joints: tuple[str, ...]
    mirror: tuple[int, ...] = ()  # the signs that mirror this arm's joint positions onto the other arm


ARMS = (
    *(
        Arm("baxter", side, tuple(f"{side}_{joint}" for joint in _BAXTER), (-1, 1, -1, 1, -1, 1, -1))
        for side in ("left", "right")
    ),
    Arm("sawyer", "right", tuple(f"right_j{index}" for index in range(7))),
    Arm("panda", "right", tuple(f"panda_joint{index}" for index in range(1, 8))),
    *(
        Arm("g1", side, tuple(f"{side}_{joint}_joint" for joint in _G1), (1, -1, -1, 1, -1, 1, -1))
        for side in ("left", "right")
    ),
)


@dataclass(frozen=True)
class Model:
    """A catalogue entry. `urdf` and `srdf` are paths in example-robot-data; a `urdf` of None is beside this file."""

    urdf: str | None
    srdf: str | None
    arms: tuple[tuple[str, ...], ...]  # each one's joints from the base out; the right arm comes last
    rest: Mapping[str, float] = field(default_factory=dict)  # for joints that a recording does not drive
    unique_names: bool = True  # whether its joint names identify this robot
    accelerations: tuple[float, ...] = ()  # the maker's, in rad/s², of each arm's joints
    # The grip in the end effector's link, as x, y, z, roll, pitch, yaw: z points ahead, and fingers close along y.
    grip: tuple[float, ...] = (0, 0, 0, 0, 0, 0)
    change: Callable[[Element], None] | None = None  # made to the URDF once it is read


def _arms(robot: str) -> tuple[tuple[str, ...], ...]:
    return tuple(arm.joints for arm in ARMS if arm.robot == robot)


def _numbered(stem: str, count: int) -> tuple[tuple[str, ...], ...]:
    return (tuple(f"{stem}{index + 1}" for index in range(count)),)


def _ur(like: str, change: Callable[[Element], None] | None = None) -> Model:
    urdf = f"ur_description/urdf/{like}_robot.urdf"
    return Model(urdf, "ur_description/srdf/ur5.srdf", (UR_JOINTS,), unique_names=False, change=change)


SO_ARMS = ("so101", "bi_so101")  # the models whose angles are LeRobot's, for the SO-100 too
MODELS = {
    "baxter": Model(
        "baxter_description/urdf/baxter.urdf",
        "baxter_description/srdf/baxter_manipulation.srdf",
        _arms("baxter"),
        {"left_s1": -0.55, "left_e1": 0.75, "left_w1": 1.26, "right_s1": -0.55, "right_e1": 0.75, "right_w1": 1.26},
        grip=(0, 0, -0.009, 0, 0, 0),
    ),
    "sawyer": Model(
        None,
        None,
        _arms("sawyer"),
        {"right_j1": -1.18, "right_j3": 2.18, "right_j5": 0.57, "right_gripper_l_finger_joint": 0.02},
        grip=(0, 0, 0.098, 0, 0, 0),
    ),
    "panda": Model(
        "panda_description/urdf/panda.urdf",
        "panda_description/srdf/panda.srdf",
        _arms("panda"),
        {"panda_joint2": -0.785, "panda_joint4": -2.356, "panda_joint6": 1.571, "panda_finger_joint1": 0.02},
        accelerations=(15, 7.5, 10, 12.5, 15, 20, 20),
    ),
    "fr3": Model(
        "panda_description/urdf/panda.urdf",
        "panda_description/srdf/panda.srdf",
        _numbered("fr3_joint", 7),
        {"fr3_joint2": -0.785, "fr3_joint4": -2.356, "fr3_joint6": 1.571, "fr3_finger_joint1": 0.02},
        accelerations=(10,) * 7,
        change=variants.as_fr3,
    ),
    "g1": Model(
        "g1_description/urdf/g1_29dof_rev_1_0.urdf",
        None,
        _arms("g1"),
        {"left_shoulder_roll_joint": 0.25, "right_shoulder_roll_joint": -0.25},
        grip=(0.07, 0, 0, 0, np.pi / 2, 0),
    ),
    "ur3": _ur("ur3", variants.with_ur3_limits),
    "ur5": _ur("ur5"),
    "ur10": _ur("ur10"),
    **{
        name: _ur(like, partial(variants.as_e_series, E_SERIES[name]))
        for name, like in (("ur3e", "ur3"), ("ur5e", "ur5"), ("ur10e", "ur10"), ("ur16e", "ur10"))
    },
    "so101": Model(
        "so_arm_description/urdf/so101.urdf",
        None,
        (SO_JOINTS,),
        grip=(0, 0, 0, 0, 0, np.pi / 2),
        change=variants.with_servo_limits,
    ),
    "bi_so101": Model(
        "so_arm_description/urdf/so101.urdf",
        None,
        tuple(tuple(f"{side}_{joint}" for joint in SO_JOINTS) for side in ("left", "right")),
        grip=(0, 0, 0, 0, 0, np.pi / 2),
        change=variants.as_two_so_arms,
    ),
    "so100": Model(
        "so_arm_description/urdf/so100.urdf",
        None,
        (SO_JOINTS,),
        unique_names=False,
        grip=(0, -0.09, 0, np.pi / 2, -np.pi / 2, 0),
        change=variants.with_servo_limits,
    ),
    "xarm7": Model(
        "xarm_description/urdf/xarm7.urdf",
        "xarm_description/srdf/xarm7.srdf",
        _numbered("joint", 7),
        unique_names=False,
    ),
    "z1": Model(
        "z1_description/urdf/z1.urdf",
        "z1_description/srdf/z1.srdf",
        _numbered("joint", 6),
        unique_names=False,
        grip=(0.13, 0, 0, np.pi / 2, 0, np.pi / 2),
    ),
    "jaco2": Model(
        "kinova_description/robots/kinova.urdf",
        "kinova_description/srdf/kinova.srdf",
        _numbered("j2s6s200_joint_", 6),
        grip=(0, 0, 0, 0, np.pi / 2, 0),
    ),
}


def joint_key(name: str) -> str:
    """A normal form in which two spellings of one joint are equal, such as `ang_right_s0` and `Right S0`."""
    name = unicodedata.normalize("NFKC", name).strip()
    name = re.sub(r"^k(?=[A-Z][a-z]+[A-Z])", "", name).casefold()  # as in kLeftElbow
    name = _POSITION_SUFFIX.sub("", _POSITION_PREFIX.sub("", name))
    return re.sub(r"[\W_]+", "", name) or name


def known_name(name: str) -> str | None:
    """The catalogue's name for a spelling such as `SO-101`, `so101_follower` or `Franka`, or None."""
    key = re.sub(r"[\W_]+", "", name.casefold()).removesuffix("follower").removesuffix("leader")
    return key if key in MODELS else _ALIASES.get(key)


@dataclass(frozen=True, eq=False)
class Robot:
    """A robot's URDF, read on first use."""

    name: str
    urdf: Path
    srdf: Path | None = None
    model: Model | None = None  # its catalogue entry, if it is known by name
    ranges: tuple[tuple[str, float, float], ...] = ()  # joints, with the lower and upper limits that replace the URDF's
    held: tuple[tuple[str, float], ...] = ()  # joints that rest elsewhere than usual

    @property
    def _identity(self) -> object:
        """For `remembered`, since cloning a map copies its robots."""
        return self.name, self.urdf, self.srdf, self.ranges, self.held

    def description(self) -> Element:
        """The parsed URDF, as a new copy."""
        root = read_xml(self.urdf)
        if self.model and self.model.change:
            self.model.change(root)
        for name, lower, upper in self.ranges:
            if np.isfinite([lower, upper]).all():
                variants.set_limits(root, [name], lower=[lower], upper=[upper])
        return root

    @cached_property
    def joints(self) -> dict[str, Joint]:
        joints = read_joints(self.description(), self.urdf)
        return joints | {name: replace(joints[name], lower=lower, upper=upper) for name, lower, upper in self.ranges}

    @cached_property
    def allowed_collisions(self) -> list[tuple[str, str]]:
        """The pairs of links that the SRDF exempts from collision checks."""
        root = read_xml(self.srdf) if self.srdf else Element("robot")
        if self.name == "fr3":
            variants.rename(root, "panda_", "fr3_")
        listed = root.iter("disable_collisions")
        return [(item.get("link1", "").split("/")[-1], item.get("link2", "").split("/")[-1]) for item in listed]

    @cached_property
    def rest(self) -> dict[str, float]:
        """The position of every moving joint when nothing drives it, within its limits."""
        preferred = {**(self.model.rest if self.model else {}), **dict(self.held)}
        positions = {
            name: float(np.clip(preferred.get(name, 0.0), joint.lower, joint.upper))
            for name, joint in self.joints.items()
            if joint.moves
        }
        return positions | self.mimic_positions(positions)

    def mimic_positions(self, positions: Mapping[str, Any]) -> dict[str, Any]:
        """The positions of the joints that mimic these. Positions may be numbers or arrays."""
        return {
            name: factor * positions[leader] + shift
            for name, leader, factor, shift in self._mimics
            if leader in positions
        }

    def with_mimics(self, joints: Sequence[str]) -> list[str]:
        """These joints, followed by the others that mimic them."""
        return [*joints, *(name for name, leader, *_ in self._mimics if leader in joints and name not in joints)]

    @cached_property
    def _mimics(self) -> list[tuple[str, str, float, float]]:
        return [(joint.name, *joint.mimic) for joint in self.joints.values() if joint.mimic and joint.moves]

    @cached_property
    def fingers(self) -> list[str]:
        """The moving joints with a gripper's name."""
        names = list(self.rest)
        return [names[index] for index in gripper_columns(names)]

    @cached_property
    def arms(self) -> tuple[tuple[str, ...], ...]:
        """The joints of each arm, from the base out. A user's URDF counts as one arm."""
        if self.model:
            return self.model.arms
        paths = {
            name: chain_to(self.joints, joint.child)
            for name, joint in self.joints.items()
            if joint.moves and not joint.mimic and joint.lower < joint.upper and name not in self.fingers
        }
        longest = max(paths.values(), key=len, default=[])
        serial = all(self.joints[name] in longest for name in paths)
        return (tuple(sorted(paths, key=lambda name: len(paths[name])) if serial else paths),)

    def acceleration(self, joint: str) -> float:
        """A joint's acceleration limit: the maker's if it is known, or else derived from the speed limit."""
        if self.model and self.model.accelerations:
            for arm in self.arms:
                if joint in arm:
                    return self.model.accelerations[arm.index(joint)]
        return self.joints[joint].speed / _SECONDS_TO_TOP_SPEED

    @cached_property
    def content_hash(self) -> str:
        """A digest of the URDF, the SRDF and the meshes, so that an edit invalidates cached results."""
        self.joints  # noqa: B018  reading them checks the file
        meshes = () if self.model else read_xml(self.urdf).iter("mesh")
        files = filter(None, (find_mesh(self.urdf, mesh.get("filename", "")) for mesh in meshes))
        sizes = [(file.stat().st_size, file.stat().st_mtime_ns) for file in files]
        return digest(tostring(self.description()), self.srdf.read_bytes() if self.srdf else b"", sizes)


@cache
def _packaged_robots() -> Path:
    wanted = f"example-robot-data/robots/{MODELS['baxter'].urdf}"
    for file in metadata.files("example-robot-data") or ():
        if file.as_posix().endswith(wanted):
            return Path(str(file.locate())).parents[2]
    raise DataError("The robot models of example-robot-data are missing. Reinstall that package with pip.")


@cache
def _known_robot(name: str) -> Robot:
    model = MODELS[name]
    urdf = _packaged_robots() / model.urdf if model.urdf else Path(__file__).with_name(f"{name}.urdf")
    return Robot(name, urdf, _packaged_robots() / model.srdf if model.srdf else None, model)


def get_robot(name: PathLike | Robot) -> Robot:
    """A known robot, or any URDF file; an SRDF beside it, or in ../srdf, is used too."""
    if isinstance(name, Robot):
        return name
    path = Path(name)
    if path.suffix.casefold() not in (".urdf", ".xml", ".xacro"):
        if known := known_name(str(name)):
            return _known_robot(known)
        raise SettingError(f"Unknown robot {str(name)!r}. {suggestion(name, MODELS)} Or give a .urdf file.")
    srdfs = [path.with_suffix(".srdf"), *sorted((path.parent.parent / "srdf").glob(f"{path.stem}*.srdf"))]
    return Robot(path.name, path, next((file for file in srdfs if file.is_file()), None))
