"""What a column's name says about it: the vocabulary of robot logs, and a parser that classifies names by it.

`meaning_of` looks at one name. `spatial_roles` looks at several together, to find vectors such as x, y and z.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import Enum, IntEnum
from functools import lru_cache

from robofot.data.grippers import is_gripper


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


TIME_UNIT_NAMES = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
TIME_UNITS = {  # by their spellings
    **dict.fromkeys(("s", "sec", "secs", "seconds"), "s"),
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), "ms"),
    **dict.fromkeys(("us", "µs", "μs", "usec", "microseconds"), "us"),
    **dict.fromkeys(("ns", "nsec", "nanoseconds"), "ns"),
}
_TIME_NAMES = (  # best first; the empty one is a name that is only a unit
    *("time", "timestamp", "t", "stamp", "times", "timestamps", "elapsed", "elapsedtime", "timefromstart"),
    *("datetime", "rostime", "simtime", ""),
)

# The vocabulary: lower-case words, by what they denote.
_TIMES = _words("time times timestamp timestamps stamp stamps elapsed clock datetime ts utc zeit tiempo 时间 时间戳")
SECONDS = _words("sec secs second seconds")
FRACTIONS = {
    **dict.fromkeys(("nsec", "nsecs", "nanosec", "nanosecs", "nanoseconds", "nanos", "ns"), 1e9),
    **dict.fromkeys(("usec", "usecs", "microsec", "microseconds"), 1e6),
}
_VELOCITIES = _words(
    "vel vels velo velocity velocities qvel qd dq qdot dtheta thetadot dot omega speed speeds spd twist rate rpm "
    "geschwindigkeit velocidad vitesse 速度"
)
_EFFORTS = _words(
    "eff effort efforts torque torques torq trq tor tau tao force forces frc qfrc wrench moment moments load loads ft "
    "current currents curr cur amp amps pwm drehmoment 力矩 电流"
)
CURRENT = _words("current curr cur")  # before a position, these mean "present" and not electric current
DRIVE_TELEMETRY = _words("temp temperature temperatures volt voltage voltages")
_OTHERS = _words(
    "acc accel acceleration accelerations qacc qdd ddq qddot ddot jerk temp temps temperature temperatures volt "
    "voltage voltages power energy mode modes error errors err diff delta deviation offset offsets limit limits min "
    "max mean std var cov covariance gain gains kp kd ki stiffness damping friction gravity coriolis mass inertia "
    "jacobian contact contacts collision imu gyro gyroscope accelerometer reward rewards done dones success terminal "
    "terminated truncated digital analog bit bits register sin cos noise dt duration latency image images rgb depth "
    "camera cam pixel intrinsics extrinsics emg battery home initial init default safety tolerance 温度 加速度"
)
_COUNTERS = _words(
    "index idx id seq sequence frame frames step steps timestep sample row line date episode demo trial trajectory "
    "recording count counter iter iteration tick cycle no number num status label phase flag valid unnamed point "
    "waypoint case"
)
DEGREES = _words("deg degree degrees")
_ANGLE_UNITS = DEGREES | _words("rad radian radians")
ANGLES = _words("q qs qpos angle angles ang theta thetas th θ jp jpos winkel angulo 角度") | _ANGLE_UNITS
POSITIONS = _words("pos position positions posn posicion 位置")
STATES = _words("state states obs observation observations proprio")
JOINTS = _words("joint joints j jnt jt axis axes dof gelenk achse articulacion junta giunto 关节")
_DRIVES = _words("motor motors servo servos actuator link encoder enc")
_ARM_PARTS = _words(
    "shoulder elbow wrist forearm upperarm hip knee ankle thigh calf shank shin haa hfe kfe abad mcp pip dip outer"
)
SLIDING = _words("rail slide slider prismatic linear gantry track")
TRUNK_PARTS = _words("waist torso neck head lift spine lumbar abdomen") | SLIDING - {"linear"}
SIDES = _words("left right l r fl fr rl rr hl hr lf rf lh rh bl br front rear hind back upper lower")
LIMBS = _words("arm arms leg legs hand foot base robot")
_ROTATIONS = _words("roll pitch yaw pan tilt flex flexion rotate rotation rot adduction abduction")
_POSES = _words(
    "tcp ee eef effector endeffector endpoint endpose eepose tool tooltip tip flange pose poses cartesian cart xyz "
    "xyzrpy xyzabc orientation ori quat quaternion rpy euler rotvec translation transform coord coords odom com "
    "object obj marker 末端"
)
_COMMANDED = _words(
    "cmd cmds command commands commanded target targets tgt desired des ref reference goal setpoint sp set action "
    "actions ctrl demand planned plan leader master predicted pred soll"
)
_END_EFFECTORS = _words("hand ee eef effector grasp suction vacuum")  # one such number alone is a gripper's opening
MEASURED = _words(
    "actual act measured meas msr mes feedback fb fbk real sensed present follower puppet slave articulation ist"
)
FILLERS = _words("data value values val field msg array list vector the of")
_UNITS_BY_ROLE = {
    "velocity": _words("rad/s deg/s °/s m/s mm/s rpm rad/sec deg/sec"),
    "effort": _words("nm n.m n·m n*m n-m n a ma"),
    "other": _words("°c c v w hz rad/s^2 rad/s2 deg/s^2 deg/s2 m/s^2 m/s2"),
}
KNOWN = (
    (_TIMES | SECONDS | frozenset(FRACTIONS) | _VELOCITIES | _EFFORTS | _OTHERS | _COUNTERS)
    | (ANGLES | POSITIONS | STATES | JOINTS | _DRIVES | _ARM_PARTS | TRUNK_PARTS | SIDES | LIMBS | _ROTATIONS)
    | (_POSES | _COMMANDED | MEASURED | FILLERS)
)

# For parsing one name.
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+|[^\W\d_A-Za-z]+")
_UNIT = re.compile(r"[\[(]\s*([^\[\]()\d][^\[\]()]{0,9})\s*[\])]\s*$")
_SPELLINGS = (
    (re.compile(r"(?i)(rad|deg)(_?per)?[_/]s(ec)?(?![a-z])"), "vel"),
    (re.compile(r"(?<![A-Za-z])q_[dc](?![A-Za-z])"), "q_desired"),  # Franka's
    (re.compile(r"(?i)(?<![a-z])([a-z])_?ee_(t_)?"), r"\1_ee_"),
    (re.compile(r"(?i)end[_ ]?(?=pos|eff)"), "ee_"),
    (re.compile(r"(?i)(left|right)_(?=[sew]\d)"), r"\1_joint_"),  # Baxter's
)
_AMBIGUOUS_CURRENT = re.compile(r"(?i)cur(r|rent)?[\W_]?(j|joint|axis)[\W_]?\d+")
_MAX_NAME_LENGTH = 300  # only the end of a longer name is parsed
_NAMES_A_JOINT = JOINTS | _ARM_PARTS | TRUNK_PARTS
_IDENTIFYING = _ARM_PARTS | TRUNK_PARTS | SIDES | LIMBS | _ROTATIONS  # words that say which joint is meant
_POSITION_WORDS = ANGLES | POSITIONS
_TIME_WORDS = _TIMES | SECONDS | frozenset(FRACTIONS)
_GENERIC_WORDS = POSITIONS | ANGLES | MEASURED | STATES | FILLERS | {"joint", "joints"}  # these name no one joint
_SECOND_CHOICE = DEGREES | _DRIVES | {"theta"}  # of two sets of the same joints, one with these words ranks lower

# For vectors and orientations, whose components are spread over several columns.
_AXIS = re.compile(r"([a-z]?|pos|rot|vel|acc)([xyzw])")
_ROTATION_SUFFIX = re.compile(r"^([xyz])(r|rot)$")  # xrot, which is read as rotx
_ROLL_PITCH_YAW = {"roll", "pitch", "yaw"}
_ORIENTATION_NAMES = (
    *(_ROLL_PITCH_YAW, set("abc"), set("wpr"), set("uvw"), set("oat"), set("rp"), {"r"}),
    *({"alpha", "beta", "gamma"}, {"phi", "theta", "psi"}, {"yaw"}, {"theta"}, {"heading"}),
)
_UNITS = _ANGLE_UNITS | {"m", "mm", "cm", "angle", "angles"}
_Stem = tuple[str, ...]


class Role(str, Enum):
    """What a column holds. The values are shown to the user."""

    TIME = "time"
    JOINT = "measured joint"
    COMMANDED = "commanded joint"
    VELOCITY = "velocity"
    EFFORT = "effort"
    GRIPPER = "gripper"
    POSE = "tool pose"
    OBJECT = "object"
    OTHER = "other"


_ROLE_BY_AXIS_PREFIX = {  # vx, fx, ax; any other vector is a pose's
    **dict.fromkeys(("v", "w", "d", "vel"), Role.VELOCITY),
    **dict.fromkeys(("f", "m"), Role.EFFORT),
    **dict.fromkeys(("a", "g", "acc"), Role.OTHER),
}


class Evidence(IntEnum):
    """How clearly a name denotes a joint position."""

    NONE = 0  # a1
    WEAK = 1  # position_1, state_1
    JOINT = 2  # joint_1, elbow
    ANGLE = 3  # q1, elbow_position


@dataclass(frozen=True)
class Meaning:
    """A parsed column name, such as `left_actual_q_3`."""

    role: Role | None  # None if the column may be a joint
    evidence: Evidence
    words: tuple[str, ...]
    identity: tuple[str, ...]  # the words that say which joint: left, 3
    style: tuple[str, ...]  # the other words: actual, q
    commanded: bool
    measured: bool

    def mentions(self, words: frozenset[str]) -> bool:
        return not words.isdisjoint(self.words)

    @property
    def numbered(self) -> bool:
        return any(word.isdigit() for word in self.identity)

    @property
    def names_a_joint(self) -> bool:
        """Whether a word other than a unit denotes a joint. Errors and orientations come in degrees too."""
        return _evidence([word for word in self.words if word not in _ANGLE_UNITS]) >= Evidence.JOINT

    @property
    def score(self) -> tuple[int, ...]:
        """Higher for the name that is more likely to be the measured joint position."""
        unknown_words = sum(word not in KNOWN for word in self.style)
        return (
            min(self.evidence, Evidence.JOINT),
            self.names_a_joint,
            self.measured,
            self.evidence,
            -unknown_words,
            not self.mentions(_SECOND_CHOICE),
        )

    def yields_to(self, other: "Meaning") -> bool:
        """Whether the `other` name is clearly better. Being more familiar is not enough, if neither denotes a joint."""
        return self.score < other.score and bool(other.evidence or other.measured)


def time_key(name: str) -> tuple[int, str | None] | None:
    """For a name that plainly means time, its rank among such names and the unit that it states."""
    words = re.findall(r"[^\W_]+", name.casefold())
    unit = TIME_UNITS.get(words[-1]) if words and name.casefold() != "s" else None
    stem = "".join(words[:-1] if unit else words)
    if stem in _TIME_NAMES and (stem or unit):
        return _TIME_NAMES.index(stem), unit
    return None


def _split_compound(word: str) -> Iterator[str]:
    """Split two known words that are written as one, such as `jointpos`."""
    if word not in KNOWN and 3 < len(word) < 24:
        for cut in range(len(word) - 1, 0, -1):
            parts = word[:cut], word[cut:]
            if all(part in KNOWN and (len(part) > 2 or part in "qjlr") for part in parts):
                yield from parts
                return
    yield word


def _segments(name: str) -> list[list[str]]:
    """The lower-case words in each part of a path such as /joint_states/elbow/position."""
    for pattern, plain in _SPELLINGS:
        name = pattern.sub(plain, name)
    name = re.sub(r"^k(?=[A-Z])", "", name)  # kLeftElbow, named like a C++ constant
    segments = []
    for piece in re.split(r"[/:]|\.(?!\d)", name):
        words = [part for word in _WORD.findall(piece) for part in _split_compound(word.casefold())]
        if words:
            segments.append(words)
    return segments


def _disambiguate_current(words: list[str]) -> list[str]:
    """Replace "current" by "actual" where it means that: in `current_joints`, but not in `joint_current`."""
    result = list(words)
    for index, word in enumerate(words):
        if word in CURRENT:
            precedes = (_POSITION_WORDS | JOINTS | _POSES | STATES | _TIMES | {"x", "y", "z"}) & set(words[index + 1 :])
            follows = (_POSITION_WORDS | _POSES) & set(words[:index])
            if precedes or follows:
                result[index] = "actual"
    return result


def _quantity(segments: Sequence[list[str]]) -> Role | None:
    """The role from the last segment that names a quantity, so /force_controller/elbow/position is not an effort."""
    for words in reversed(segments):
        for role, known in ((Role.OTHER, _OTHERS), (Role.VELOCITY, _VELOCITIES), (Role.EFFORT, _EFFORTS)):
            if not known.isdisjoint(words):
                return role
        if not _POSITION_WORDS.isdisjoint(words):
            return None
    return None


def _is_pose(words: Sequence[str]) -> bool:
    """Whether a word for a pose comes after the last word for a joint. A `joint_pose` is not a pose."""
    for index in reversed(range(len(words))):
        word = words[index]
        if word in JOINTS | _ARM_PARTS and word != "axis":
            return False
        is_joint_pose = word.startswith("pose") and index > 0 and words[index - 1] in JOINTS
        if word in _POSES and not is_joint_pose:
            return True
    return False


def _evidence(words: Sequence[str]) -> Evidence:
    joint, position = not _NAMES_A_JOINT.isdisjoint(words), not POSITIONS.isdisjoint(words)
    drive = not _DRIVES.isdisjoint(words)
    if not ANGLES.isdisjoint(words) or (joint and position):
        return Evidence.ANGLE
    if joint or (drive and position):
        return Evidence.JOINT
    lettered = len(words) == 2 and words[0] == "p" and words[1].isdigit()  # p1 beside v1
    return Evidence.WEAK if position or drive or lettered or not STATES.isdisjoint(words) else Evidence.NONE


def is_end_effector(name: str) -> bool:
    """Whether a name such as `l_hand` or `data/qp_ee` denotes an end effector, and none of its coordinates."""
    words = [word for segment in _segments(name)[-1:] for word in segment]
    others = [word for word in words if word not in _END_EFFECTORS | SIDES | STATES | POSITIONS | MEASURED | {"qpos"}]
    return not _END_EFFECTORS.isdisjoint(words) and all(word in ("q", "qp", "open", "width") for word in others)


def _role(name: str, segments: list[list[str]], words: Sequence[str], evidence: Evidence) -> Role | None:
    named = [segment for segment in segments if not all(map(str.isdigit, segment))] or [[]]
    last, context = set(named[-1]), set(named[-2]) if len(named) > 1 else set()
    quantity = _quantity(segments)
    mentions_time = quantity is None and evidence < Evidence.JOINT and last & _TIME_WORDS
    if mentions_time or time_key(name.rpartition("/")[2] or name):
        return Role.TIME
    if last & _TIMES or (last <= {*SECONDS, *FRACTIONS} and context & _TIMES):
        return Role.TIME if quantity is None and not last & _POSITION_WORDS else quantity
    is_counter = last & _COUNTERS and not any(map(str.isdigit, words)) and not last & _NAMES_A_JOINT
    if not words or "unnamed" in last or (is_counter and not last & (ANGLES | POSITIONS | {"hand", "finger"})):
        return Role.OTHER
    if (is_gripper(name) or is_end_effector(name)) and quantity is None:
        return Role.GRIPPER
    return quantity or (Role.POSE if _is_pose(words) else None)


@lru_cache(maxsize=2**14)
def meaning_of(name: str) -> Meaning:
    name, by_unit = unicodedata.normalize("NFKC", name[-_MAX_NAME_LENGTH:]), None
    found = _UNIT.search(name)
    if found:
        unit = found[1].strip().casefold()
        by_unit = next((Role(role) for role, units in _UNITS_BY_ROLE.items() if unit in units), None)
        if by_unit or unit in ("m", "mm", "cm", "°"):
            name = name[: found.start()] + (" deg" if unit == "°" else "")
    segments = list(map(_disambiguate_current, _segments(name)))
    words = tuple(word for segment in segments for word in segment)
    evidence = _evidence(words)
    if _AMBIGUOUS_CURRENT.fullmatch(name):  # Current_J0 may be either, so the other columns decide
        words, evidence = ("current", *words[1:]), Evidence.WEAK
    identity = tuple(word for word in words if word.isdigit() or word in _IDENTIFYING)
    commanded = not _COMMANDED.isdisjoint(words) and not MEASURED & {*words[-3:]}
    return Meaning(
        role=by_unit or _role(name, segments, words, evidence),
        evidence=evidence,
        words=words,
        identity=identity,
        style=tuple(word for word in words if word not in identity),
        commanded=commanded,
        measured=not commanded and not MEASURED.isdisjoint(words),
    )


@lru_cache(maxsize=2**15)
def short_name(name: str) -> str:
    """The joint's name in a path such as /joint_states/elbow/position."""
    parts = [part for part in name.split("/") if part] if not name.endswith((")", "]")) else [name]
    own = [part for part in parts if not _GENERIC_WORDS.issuperset(meaning_of(part).words)]
    return own[-1] if 0 < len(own) < len(parts) and not own[-1].isdecimal() else name


def _without_units(meaning: Meaning) -> _Stem:
    return tuple(word for word in meaning.words if word not in _UNITS)


def _vectors(meanings: Sequence[Meaning]) -> dict[int, Role]:
    """The roles of columns that differ only in their axis, such as fx, fy and fz."""
    vectors: dict[tuple[_Stem, str], dict[str, int]] = defaultdict(dict)
    for column, words in enumerate(map(_without_units, meanings)):
        for index, word in enumerate(words):
            found = _AXIS.fullmatch(_ROTATION_SUFFIX.sub(r"\2\1", word))
            if found:
                prefix, axis = found.groups()
                vectors[words[:index] + words[index + 1 :], prefix][axis] = column
    roles: dict[int, Role] = {}
    for (stem, prefix), axes in vectors.items():
        is_planar = {"x", "y"} <= axes.keys() and not prefix and _ARM_PARTS.isdisjoint(stem)
        if is_planar or {"x", "y", "z"} <= axes.keys():
            roles |= dict.fromkeys(axes.values(), _ROLE_BY_AXIS_PREFIX.get(prefix, Role.POSE))
    return roles


def _orientations(meanings: Sequence[Meaning], has_position: bool) -> list[int]:
    """The columns of Euler angles.

    Wrist joints are called roll, pitch and yaw too. So these count only beside a Cartesian position, under a prefix
    that names no joint, or if no other column is named for an arm's part.
    """
    by_stem: dict[_Stem, dict[str, int]] = defaultdict(dict)
    for column, meaning in enumerate(meanings):
        words = _without_units(meaning)
        if words and not meaning.mentions(_NAMES_A_JOINT | _DRIVES):
            by_stem[words[:-1]][words[-1]] = column
    names_arm_parts = any(meaning.mentions(_ARM_PARTS) and not meaning.style for meaning in meanings)
    columns = []
    for stem, members in by_stem.items():
        if not has_position and not stem and names_arm_parts:
            continue
        for names in _ORIENTATION_NAMES if has_position else [_ROLL_PITCH_YAW]:
            if names <= members.keys() and (len(names) == 3 or "x" in members):
                columns += [members[name] for name in names]
    return columns


def _numbered_positions(meanings: Sequence[Meaning]) -> list[int]:
    """The columns of a position with exactly three components, such as pos_0 to pos_2."""
    members: dict[_Stem, list[int]] = defaultdict(list)
    for column, meaning in enumerate(meanings):
        if meaning.evidence == Evidence.WEAK and meaning.mentions(frozenset(("pos", "position"))) and meaning.numbered:
            members[meaning.words[:-1]].append(column)
    return [column for columns in members.values() if len(columns) == 3 for column in columns]


def spatial_roles(meanings: Sequence[Meaning]) -> dict[int, Role]:
    """The roles, by column, of the components of positions, orientations, forces and other vectors."""
    vectors = _vectors(meanings)
    poses = [*_orientations(meanings, Role.POSE in vectors.values()), *_numbered_positions(meanings)]
    return dict.fromkeys(poses, Role.POSE) | vectors
