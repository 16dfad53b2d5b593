"""The words with which people name what a robot records.

What a column's name alone says of it.

Columns that are a pose's, a force's or a speed's by the company they keep: x beside y and z.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import Enum, IntEnum
from functools import lru_cache

from robofot.data.layout import is_gripper
from robofot.io.columns.values import time_key


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


TIMES = _words("time times timestamp timestamps stamp stamps elapsed clock datetime ts utc zeit tiempo 时间 时间戳")
SECONDS = _words("sec secs second seconds")
FRACTIONS = {
    **dict.fromkeys(("nsec", "nsecs", "nanosec", "nanosecs", "nanoseconds", "nanos", "ns"), 1e9),
    **dict.fromkeys(("usec", "usecs", "microsec", "microseconds"), 1e6),
}
VELOCITIES = _words(
    "vel vels velo velocity velocities qvel qd dq qdot qp dtheta thetadot dot omega speed speeds spd twist rate rpm "
    "geschwindigkeit velocidad vitesse 速度"
)
EFFORTS = _words(
    "eff effort efforts torque torques torq trq tor tau tao force forces frc qfrc wrench moment moments load loads ft "
    "current currents curr cur amp amps pwm drehmoment 力矩 电流"
)
CURRENT = _words("current curr cur")  # before a position, these mean "now"
OF_DRIVES = _words("temp temperature temperatures volt voltage voltages")
OTHERS = _words(
    "acc accel acceleration accelerations qacc qdd ddq qddot ddot jerk temp temps temperature temperatures volt "
    "voltage voltages power energy mode modes error errors err diff delta deviation offset offsets limit limits min "
    "max mean std var cov covariance gain gains kp kd ki stiffness damping friction gravity coriolis mass inertia "
    "jacobian contact contacts collision imu gyro gyroscope accelerometer reward rewards done dones success terminal "
    "terminated truncated digital analog bit bits register sin cos noise dt duration latency image images rgb depth "
    "camera cam pixel intrinsics extrinsics emg battery home initial init default safety tolerance 温度 加速度"
)
COUNTERS = _words(
    "index idx id seq sequence frame frames step steps timestep sample row line date episode demo trial trajectory "
    "recording count counter iter iteration tick cycle no number num status label phase flag valid unnamed point "
    "waypoint case"
)
ANGLE_UNITS = _words("deg degree degrees rad radian radians")
ANGLES = _words("q qs qpos angle angles ang theta thetas th θ jp jpos winkel angulo 角度") | ANGLE_UNITS
POSITIONS = _words("pos position positions posn posicion 位置")
STATES = _words("state states obs observation observations proprio")
JOINTS = _words("joint joints j jnt jt axis axes dof gelenk achse articulacion junta giunto 关节")
DRIVES = _words("motor motors servo servos actuator link encoder enc")
ARM_PARTS = _words(
    "shoulder elbow wrist forearm upperarm hip knee ankle thigh calf shank shin haa hfe kfe abad mcp pip dip outer"
)
SLIDING = _words("rail slide slider prismatic linear gantry track")
TRUNK_PARTS = _words("waist torso neck head lift spine lumbar abdomen") | SLIDING - {"linear"}
SIDES = _words("left right l r fl fr rl rr hl hr lf rf lh rh bl br front rear hind back upper lower")
LIMBS = _words("arm arms leg legs hand foot base robot")
TURNS = _words("roll pitch yaw pan tilt flex flexion rotate rotation rot adduction abduction")
POSES = _words(
    "tcp ee eef effector endeffector endpoint endpose eepose tool tooltip tip flange pose poses cartesian cart xyz "
    "xyzrpy xyzabc orientation ori quat quaternion rpy euler rotvec translation transform coord coords odom com "
    "object obj marker 末端"
)
COMMANDED = _words(
    "cmd cmds command commands commanded target targets tgt desired des ref reference goal setpoint sp set action "
    "actions ctrl demand planned plan leader master predicted pred soll"
)
MEASURED = _words(
    "actual act measured meas msr mes feedback fb fbk real sensed present follower puppet slave articulation ist"
)
FILLERS = _words("data value values val field msg array list vector the of")
UNITS_OF = {
    "velocity": _words("rad/s deg/s °/s m/s mm/s rpm rad/sec deg/sec"),
    "effort": _words("nm n.m n·m n*m n-m n a ma"),
    "other": _words("°c c v w hz rad/s^2 rad/s2 deg/s^2 deg/s2 m/s^2 m/s2"),
}
KNOWN = frozenset().union(
    *(TIMES, SECONDS, FRACTIONS, VELOCITIES, EFFORTS, OTHERS, COUNTERS, ANGLES, POSITIONS, STATES, JOINTS, DRIVES),
    *(ARM_PARTS, TRUNK_PARTS, SIDES, LIMBS, TURNS, POSES, COMMANDED, MEASURED, FILLERS),
)


_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+|[^\W\d_A-Za-z]+")
_UNIT = re.compile(r"[\[(]\s*([^\[\]()\d][^\[\]()]{0,9})\s*[\])]\s*$")
_SPELLINGS = (
    (re.compile(r"(?i)(rad|deg)(_?per)?[_/]s(ec)?(?![a-z])"), "vel"),
    (re.compile(r"(?<![A-Za-z])q_[dc](?![A-Za-z])"), "q_desired"),  # Franka's
    (re.compile(r"(?i)(?<![a-z])([a-z])_?ee_(t_)?"), r"\1_ee_"),
    (re.compile(r"(?i)end[_ ]?(?=pos|eff)"), "ee_"),
    (re.compile(r"(?i)(left|right)_(?=[sew]\d)"), r"\1_joint_"),  # Baxter's
)
_NOW_OR_ELECTRIC = re.compile(r"(?i)cur(r|rent)?[\W_]?(j|joint|axis)[\W_]?\d+")
_LONGEST = 300  # characters of a name that are looked at
_NAMES_A_JOINT = JOINTS | ARM_PARTS | TRUNK_PARTS
_IDENTIFYING = ARM_PARTS | TRUNK_PARTS | SIDES | LIMBS | TURNS


class Role(str, Enum):
    TIME = "time"
    JOINT = "measured joint"
    COMMANDED = "commanded joint"
    VELOCITY = "velocity"
    EFFORT = "effort"
    GRIPPER = "gripper"
    POSE = "tool pose"
    OTHER = "other"


class Evidence(IntEnum):
    """How clearly a name speaks of a joint's position."""

    NONE = 0  # a1
    WEAK = 1  # position_1, state_1
    JOINT = 2  # joint_1, elbow
    ANGLE = 3  # q1, elbow_position


@dataclass(frozen=True)
class Meaning:
    """`role` is None where the column may be a joint. `identity` tells it from the others that share its `style`."""

    role: Role | None
    evidence: Evidence
    words: tuple[str, ...]
    identity: tuple[str, ...]
    style: tuple[str, ...]
    commanded: bool
    measured: bool

    def says(self, words: frozenset[str]) -> bool:
        return not words.isdisjoint(self.words)

    @property
    def numbered(self) -> bool:
        return any(word.isdigit() for word in self.identity)

    @property
    def is_named(self) -> bool:
        """Whether more than a unit speaks of joints: errors and a tool's turns come in degrees too."""
        return _evidence([word for word in self.words if word not in ANGLE_UNITS]) >= Evidence.JOINT

    @property
    def merit(self) -> tuple[int, ...]:
        """Of two names for one joint, the plainly measured one has more."""
        strange = sum(word not in KNOWN for word in self.style)
        second_best = self.says(frozenset(("deg", "degree", "degrees", "theta", *DRIVES)))
        return (
            min(self.evidence, Evidence.JOINT),
            self.is_named,
            self.measured,
            self.evidence,
            -strange,
            not second_best,
        )

    def yields_to(self, other: "Meaning") -> bool:
        """Between names that say nothing of joints, a familiar word is no reason to choose."""
        return self.merit < other.merit and bool(other.evidence or other.measured)


def _unglued(word: str) -> Iterator[str]:
    """`jointpos` as joint and pos."""
    if word not in KNOWN and 3 < len(word) < 24:
        for cut in range(len(word) - 1, 0, -1):
            parts = word[:cut], word[cut:]
            if all(part in KNOWN and (len(part) > 2 or part in "qjlr") for part in parts):
                yield from parts
                return
    yield word


def _segments(name: str) -> list[list[str]]:
    for pattern, plain in _SPELLINGS:
        name = pattern.sub(plain, name)
    pieces = (_WORD.findall(piece) for piece in re.split(r"[/:]|\.(?!\d)", re.sub(r"^k(?=[A-Z])", "", name)))
    return [[part for word in piece for part in _unglued(word.casefold())] for piece in pieces if piece]


def _as_now(words: list[str]) -> list[str]:
    """`current_joints` are measured, and `joint_current` is electric."""
    of_place = ANGLES | POSITIONS | JOINTS | POSES | STATES | TIMES | {"x", "y", "z"}
    return [
        "actual"
        if word in CURRENT and (of_place & {*words[at + 1 :]} or (ANGLES | POSITIONS | POSES) & {*words[:at]})
        else word
        for at, word in enumerate(words)
    ]


def _quantity(segments: Sequence[list[str]]) -> Role | None:
    """By the last part of a path that names one, so /force_controller/elbow/position is no effort."""
    for words in reversed(segments):
        for role, known in ((Role.OTHER, OTHERS), (Role.VELOCITY, VELOCITIES), (Role.EFFORT, EFFORTS)):
            if not known.isdisjoint(words):
                return role
        if not (ANGLES | POSITIONS).isdisjoint(words):
            return None
    return None


def _is_pose(words: Sequence[str]) -> bool:
    for at in reversed(range(len(words))):
        if words[at] in JOINTS | ARM_PARTS and words[at] != "axis":
            return False
        if words[at] in POSES and not (words[at].startswith("pose") and JOINTS & {*words[:at][-1:]}):
            return True
    return False


def _evidence(words: Sequence[str]) -> Evidence:
    joint, position = not _NAMES_A_JOINT.isdisjoint(words), not POSITIONS.isdisjoint(words)
    drive = not DRIVES.isdisjoint(words)
    if not ANGLES.isdisjoint(words) or (joint and position):
        return Evidence.ANGLE
    if joint or (drive and position):
        return Evidence.JOINT
    lettered = len(words) == 2 and words[0] == "p" and words[1].isdigit()  # p1 beside v1
    return Evidence(position or drive or lettered or not STATES.isdisjoint(words))


def _role(name: str, segments: list[list[str]], words: Sequence[str], evidence: Evidence) -> Role | None:
    named = [segment for segment in segments if not all(map(str.isdigit, segment))] or [[]]
    last, context = set(named[-1]), set(named[-2]) if len(named) > 1 else set()
    quantity = _quantity(segments)
    if time_key(name.rpartition("/")[2] or name) or (
        quantity is None and evidence < Evidence.JOINT and last & {*TIMES, *SECONDS, *FRACTIONS}
    ):
        return Role.TIME
    if last & TIMES or (last <= {*SECONDS, *FRACTIONS} and context & TIMES):
        return Role.TIME if quantity is None and not last & (ANGLES | POSITIONS) else quantity
    counts = last & COUNTERS and not any(map(str.isdigit, words)) and not last & _NAMES_A_JOINT
    if not words or "unnamed" in last or (counts and not last & (ANGLES | POSITIONS | {"hand", "finger"})):
        return Role.OTHER
    if is_gripper(name) and quantity is None:
        return Role.GRIPPER
    return quantity or (Role.POSE if _is_pose(words) else None)


@lru_cache(maxsize=2**14)
def meaning_of(name: str) -> Meaning:
    name, by_unit = unicodedata.normalize("NFKC", name[-_LONGEST:]), None
    if found := _UNIT.search(name):
        unit = found[1].strip().casefold()
        by_unit = next((Role(role) for role, units in UNITS_OF.items() if unit in units), None)
        if by_unit or unit in ("m", "mm", "cm", "°"):
            name = name[: found.start()] + " deg" * (unit == "°")
    segments = list(map(_as_now, _segments(name)))
    words = tuple(word for segment in segments for word in segment)
    evidence = _evidence(words)
    if _NOW_OR_ELECTRIC.fullmatch(name):
        words, evidence = ("current", *words[1:]), Evidence.WEAK
    own = [word.isdigit() or word in _IDENTIFYING for word in words]
    commanded = not COMMANDED.isdisjoint(words) and not MEASURED & {*words[-3:]}
    return Meaning(
        by_unit or _role(name, segments, words, evidence),
        evidence,
        words,
        tuple(word for word, mine in zip(words, own, strict=True) if mine),
        tuple(word for word, mine in zip(words, own, strict=True) if not mine),
        commanded,
        not commanded and not MEASURED.isdisjoint(words),
    )


_AXIS = re.compile(r"([a-z]?|pos|rot|vel|acc)([xyzw])")
_TURN_ABOUT = re.compile(r"^([xyz])(r|rot)$")
_BY_PREFIX = {
    **dict.fromkeys(("v", "w", "d", "vel"), Role.VELOCITY),
    **dict.fromkeys(("f", "m"), Role.EFFORT),
    **dict.fromkeys(("a", "g", "acc"), Role.OTHER),
}
_ROLL_PITCH_YAW = {"roll", "pitch", "yaw"}
_TURN_NAMES = (
    *(_ROLL_PITCH_YAW, set("abc"), set("wpr"), set("uvw"), set("oat"), set("rp"), {"r"}),
    *({"alpha", "beta", "gamma"}, {"phi", "theta", "psi"}, {"yaw"}, {"theta"}, {"heading"}),
)
_UNITS = ANGLE_UNITS | {"m", "mm", "cm", "angle", "angles"}
Stem = tuple[str, ...]


def _plain(meaning: Meaning) -> Stem:
    return tuple(word for word in meaning.words if word not in _UNITS)


def _vectors(meanings: Sequence[Meaning]) -> dict[int, Role]:
    axes: dict[tuple[Stem, str], dict[str, int]] = defaultdict(dict)
    for column, words in enumerate(map(_plain, meanings)):
        for at, word in enumerate(words):
            if found := _AXIS.fullmatch(_TURN_ABOUT.sub(r"\2\1", word)):
                axes[words[:at] + words[at + 1 :], found[1]][found[2]] = column
    return {
        column: _BY_PREFIX.get(prefix, Role.POSE)
        for (stem, prefix), members in axes.items()
        if {*"xyz"} <= {*members} or ({*"xy"} <= {*members} and not prefix and ARM_PARTS.isdisjoint(stem))
        for column in members.values()
    }


def _turns(meanings: Sequence[Meaning], has_place: bool) -> list[int]:
    """Roll, pitch and yaw are a wrist's too, so they need a place beside them or a stem that is no joint's."""
    ends: dict[Stem, dict[str, int]] = defaultdict(dict)
    for column, meaning in enumerate(meanings):
        words = _plain(meaning)
        if words and not meaning.says(ARM_PARTS | TRUNK_PARTS | JOINTS | DRIVES):
            ends[words[:-1]][words[-1]] = column
    in_words = any(meaning.says(ARM_PARTS) and not meaning.style for meaning in meanings)
    return [
        members[name]
        for stem, members in ends.items()
        for names in (_TURN_NAMES if has_place else [_ROLL_PITCH_YAW] if stem or not in_words else [])
        if names <= {*members} and (len(names) == 3 or "x" in members)
        for name in names
    ]


def _places(meanings: Sequence[Meaning]) -> list[int]:
    """A position of three numbers."""
    members: dict[Stem, list[int]] = defaultdict(list)
    for column, meaning in enumerate(meanings):
        if meaning.evidence == Evidence.WEAK and meaning.says(frozenset(("pos", "position"))) and meaning.numbered:
            members[meaning.words[:-1]].append(column)
    return [column for columns in members.values() if len(columns) == 3 for column in columns]


def spatial_roles(meanings: Sequence[Meaning]) -> dict[int, Role]:
    vectors = _vectors(meanings)
    return dict.fromkeys([*_turns(meanings, Role.POSE in vectors.values()), *_places(meanings)], Role.POSE) | vectors
