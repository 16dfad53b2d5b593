"""Columns that are a pose's, a force's or a speed's by the company they keep: x beside y and z."""

import re
from collections import defaultdict
from collections.abc import Sequence

from robofot.readers.parsing import vocabulary as say
from robofot.readers.parsing.meanings import Evidence, Meaning, Role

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
_UNITS = say.ANGLE_UNITS | {"m", "mm", "cm", "angle", "angles"}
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
        if {*"xyz"} <= {*members} or ({*"xy"} <= {*members} and not prefix and say.ARM_PARTS.isdisjoint(stem))
        for column in members.values()
    }


def _turns(meanings: Sequence[Meaning], has_place: bool) -> list[int]:
    """Roll, pitch and yaw are a wrist's too, so they need a place beside them or a stem that is no joint's."""
    ends: dict[Stem, dict[str, int]] = defaultdict(dict)
    for column, meaning in enumerate(meanings):
        words = _plain(meaning)
        if words and not meaning.says(say.ARM_PARTS | say.TRUNK_PARTS | say.JOINTS | say.DRIVES):
            ends[words[:-1]][words[-1]] = column
    in_words = any(meaning.says(say.ARM_PARTS) and not meaning.style for meaning in meanings)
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
