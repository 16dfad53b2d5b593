"""What a column's name alone says of it."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import Enum, IntEnum
from functools import lru_cache

from robofot.curves.grippers import is_gripper
from robofot.readers.parsing import vocabulary as say
from robofot.readers.parsing.clocks import time_key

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
_NAMES_A_JOINT = say.JOINTS | say.ARM_PARTS | say.TRUNK_PARTS
_IDENTIFYING = say.ARM_PARTS | say.TRUNK_PARTS | say.SIDES | say.LIMBS | say.TURNS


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
        return _evidence([word for word in self.words if word not in say.ANGLE_UNITS]) >= Evidence.JOINT

    @property
    def merit(self) -> tuple[int, ...]:
        """Of two names for one joint, the plainly measured one has more."""
        strange = sum(word not in say.KNOWN for word in self.style)
        second_best = self.says(frozenset(("deg", "degree", "degrees", "theta", *say.DRIVES)))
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
    if word not in say.KNOWN and 3 < len(word) < 24:
        for cut in range(len(word) - 1, 0, -1):
            parts = word[:cut], word[cut:]
            if all(part in say.KNOWN and (len(part) > 2 or part in "qjlr") for part in parts):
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
    of_place = say.ANGLES | say.POSITIONS | say.JOINTS | say.POSES | say.STATES | say.TIMES | {"x", "y", "z"}
    return [
        "actual"
        if word in say.CURRENT
        and (of_place & {*words[at + 1 :]} or (say.ANGLES | say.POSITIONS | say.POSES) & {*words[:at]})
        else word
        for at, word in enumerate(words)
    ]


def _quantity(segments: Sequence[list[str]]) -> Role | None:
    """By the last part of a path that names one, so /force_controller/elbow/position is no effort."""
    for words in reversed(segments):
        for role, known in ((Role.OTHER, say.OTHERS), (Role.VELOCITY, say.VELOCITIES), (Role.EFFORT, say.EFFORTS)):
            if not known.isdisjoint(words):
                return role
        if not (say.ANGLES | say.POSITIONS).isdisjoint(words):
            return None
    return None


def _is_pose(words: Sequence[str]) -> bool:
    for at in reversed(range(len(words))):
        if words[at] in say.JOINTS | say.ARM_PARTS and words[at] != "axis":
            return False
        if words[at] in say.POSES and not (words[at].startswith("pose") and say.JOINTS & {*words[:at][-1:]}):
            return True
    return False


def _evidence(words: Sequence[str]) -> Evidence:
    joint, position = not _NAMES_A_JOINT.isdisjoint(words), not say.POSITIONS.isdisjoint(words)
    drive = not say.DRIVES.isdisjoint(words)
    if not say.ANGLES.isdisjoint(words) or (joint and position):
        return Evidence.ANGLE
    if joint or (drive and position):
        return Evidence.JOINT
    lettered = len(words) == 2 and words[0] == "p" and words[1].isdigit()  # p1 beside v1
    return Evidence(position or drive or lettered or not say.STATES.isdisjoint(words))


def _role(name: str, segments: list[list[str]], words: Sequence[str], evidence: Evidence) -> Role | None:
    named = [segment for segment in segments if not all(map(str.isdigit, segment))] or [[]]
    last, context = set(named[-1]), set(named[-2]) if len(named) > 1 else set()
    quantity = _quantity(segments)
    if time_key(name.rpartition("/")[2] or name) or (
        quantity is None and evidence < Evidence.JOINT and last & {*say.TIMES, *say.SECONDS, *say.FRACTIONS}
    ):
        return Role.TIME
    if last & say.TIMES or (last <= {*say.SECONDS, *say.FRACTIONS} and context & say.TIMES):
        return Role.TIME if quantity is None and not last & (say.ANGLES | say.POSITIONS) else quantity
    counts = last & say.COUNTERS and not any(map(str.isdigit, words)) and not last & _NAMES_A_JOINT
    if not words or "unnamed" in last or (counts and not last & (say.ANGLES | say.POSITIONS | {"hand", "finger"})):
        return Role.OTHER
    if is_gripper(name) and quantity is None:
        return Role.GRIPPER
    return quantity or (Role.POSE if _is_pose(words) else None)


@lru_cache(maxsize=2**14)
def meaning_of(name: str) -> Meaning:
    name, by_unit = unicodedata.normalize("NFKC", name[-_LONGEST:]), None
    if found := _UNIT.search(name):
        unit = found[1].strip().casefold()
        by_unit = next((Role(role) for role, units in say.UNITS_OF.items() if unit in units), None)
        if by_unit or unit in ("m", "mm", "cm", "°"):
            name = name[: found.start()] + " deg" * (unit == "°")
    segments = list(map(_as_now, _segments(name)))
    words = tuple(word for segment in segments for word in segment)
    evidence = _evidence(words)
    if _NOW_OR_ELECTRIC.fullmatch(name):
        words, evidence = ("current", *words[1:]), Evidence.WEAK
    own = [word.isdigit() or word in _IDENTIFYING for word in words]
    commanded = not say.COMMANDED.isdisjoint(words) and not say.MEASURED & {*words[-3:]}
    return Meaning(
        by_unit or _role(name, segments, words, evidence),
        evidence,
        words,
        tuple(word for word, mine in zip(words, own, strict=True) if mine),
        tuple(word for word, mine in zip(words, own, strict=True) if not mine),
        commanded,
        not commanded and not say.MEASURED.isdisjoint(words),
    )
