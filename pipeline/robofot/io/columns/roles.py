"""Assign each column a role, from its name, the names of the other columns, and its values. All formats share this.

Names decide most roles. The remaining columns are grouped into families such as actual_q_0 to actual_q_5, and the
families that seem to hold the same joints are compared by their values.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from robofot.data.trajectory import Array
from robofot.errors import DataError
from robofot.io.columns.names import (
    CURRENT,
    DRIVE_TELEMETRY,
    JOINTS,
    KNOWN,
    SIDES,
    TRUNK_PARTS,
    Evidence,
    Meaning,
    Role,
    meaning_of,
    spatial_roles,
)
from robofot.io.columns.values import MISSING_ABOVE

_MIN_SAMPLES, _MAX_SAMPLES = 5, 2000  # by which the values are judged
_MAX_FAMILIES = 40  # that are compared with each other
_MAX_UNNAMED_JOINTS = 64  # bounds the search for velocities and poses among unnamed columns
_HUGE = 1e7  # above any angle or encoder count, and below a Unix time
_MAX_STEP_SPREAD = 3  # for timestamps: the 90th percentile of the steps, over the 10th
_QUATERNION_TOLERANCE = 2e-3  # of the squared norm
_MIN_VELOCITY_COSINE = 0.9  # between velocities and the steps of their positions
_MAX_RELATIVE_DIFFERENCE = 0.1  # between two recordings of the same joints


def _known_rows(values: Array) -> Array:
    """The first rows of (T, k) values, without those in which any value is missing."""
    values = values[:_MAX_SAMPLES]
    return values[(np.abs(values) < MISSING_ABOVE).all(axis=1)]


def is_timestamp(values: Array) -> bool:
    """Whether (T,) values rise at every step, and about evenly."""
    steps = np.diff(values)
    if len(values) < 3 or not (steps > 0).all() or values[0] < 0:
        return False
    return bool(values[0] > _HUGE or np.percentile(steps, 90) < _MAX_STEP_SPREAD * np.percentile(steps, 10))


def _is_bookkeeping(values: Array) -> bool:
    """Whether (T,) values are a counter, a Unix time, or a flag that switches."""
    if len(values) < 3:
        return False
    whole = (values == np.round(values)).all()
    return bool(np.abs(values).min() > _HUGE or (whole and ((np.diff(values) == 1).all() or set(values) == {0, 1})))


def _is_quaternion(values: Array) -> bool:
    """Whether (T, 4) values have unit norm. A constant (1, 0, 0, 0) does not count, since it could be anything."""
    unit = (
        values.shape[1] == 4 and len(values) > 1 and np.abs((values**2).sum(axis=1) - 1).max() < _QUATERNION_TOLERANCE
    )
    return bool(unit and (np.ptp(values, axis=0).max() > 0.01 or np.abs(values[0]).max() < 0.9999))


def _is_velocity_of(velocities: Array, values: Array) -> bool:
    """Whether `velocities` are proportional to the steps of `values`, with one factor for all columns."""
    if velocities.shape != values.shape or len(values) < _MIN_SAMPLES:
        return False
    steps, means = np.diff(values, axis=0).ravel(), (velocities[1:] + velocities[:-1]).ravel()
    alike = steps @ means > _MIN_VELOCITY_COSINE * np.linalg.norm(steps) * np.linalg.norm(means)
    return bool(alike and np.abs(steps - steps.mean()).max() > 1e-9)


def _are_alike(first: Array, second: Array) -> bool:
    """Whether two sets of columns could be the same joints: commanded and measured, or in degrees and radians."""
    if first.shape != second.shape or not len(first):
        return False
    tolerance = _MAX_RELATIVE_DIFFERENCE * np.abs(first).mean()
    return any(np.abs(first - scale * second).mean() <= tolerance for scale in (1, np.pi / 180, 180 / np.pi))


def unnamed_roles(values: Array) -> list[Role]:
    """The roles of (T, k) unnamed columns: joints, except for leading timestamps, trailing velocities, and poses."""
    width = values.shape[1]
    values, roles = _known_rows(values), [Role.JOINT] * width
    if len(values) < _MIN_SAMPLES:
        return roles
    # If the other columns rise evenly too, the first one is no more likely to be the time than they are.
    rises_alone = width > 1 and is_timestamp(values[:, 0]) and not is_timestamp(values[:, 1:].sum(axis=1) + _HUGE / 2)
    first = 0
    if (rises_alone and (values[0, 0] == 0 or values[-1, 0] > 2 * np.pi)) or values[:, 0].min() > _HUGE:
        roles[0], first = Role.TIME, 1
    for count in range(3, min((width - first) // 2, _MAX_UNNAMED_JOINTS) + 1):
        middle, end = first + count, first + 2 * count
        if _is_velocity_of(values[:, middle:end], values[:, first:middle]) and (width - first) % count in (0, 1, 2):
            return roles[:middle] + [Role.VELOCITY] * count + [Role.OTHER] * (width - end)
    for start in range(first + 3, min(width, 2 * _MAX_UNNAMED_JOINTS) - 3):
        if _is_quaternion(values[:, start : start + 4]):
            roles[start - 3 : start + 4] = [Role.POSE] * 7
    return roles


@dataclass(frozen=True, eq=False)
class _Family:
    """Columns whose names differ only in which joint they mean, like actual_q_0 to actual_q_5."""

    columns: list[int]
    identities: frozenset[tuple[str, ...]]
    meaning: Meaning  # of the member with the highest score

    @property
    def enumerates(self) -> bool:
        """Whether it enumerates joints, which makes other columns unlikely to be joints too."""
        return len(self.columns) > 1 and (self.meaning.numbered or bool(self.meaning.style))

    @property
    def numbers(self) -> set[str]:
        """The last number in each member's name."""
        digits = ([word for word in identity if word.isdigit()] for identity in self.identities)
        return {numbers[-1] for numbers in digits if numbers}

    @property
    def sides(self) -> frozenset[str]:
        return SIDES.intersection(word for identity in self.identities for word in identity)

    def duplicates(self, other: "_Family") -> bool:
        """Whether the two seem to hold the same joints."""
        fewer = min(len(self.columns), len(other.columns))
        if fewer < 2 or (self.sides and other.sides and self.sides.isdisjoint(other.sides)):
            return False
        if self.meaning.measured != other.meaning.measured and min(len(self.numbers), len(other.numbers)) > 2:
            return True  # simulated joints beside the real ones, perhaps fewer or more
        shared = len(self.identities & other.identities)
        if len(self.columns) == len(other.columns):
            shared = max(shared, len(self.numbers & other.numbers))
        return 2 * shared >= fewer


@dataclass(frozen=True)
class Roles:
    """Each column's role, and what is uncertain about the joints."""

    of: tuple[Role, ...]
    ambiguous: tuple[list[int], ...] = ()  # sets of columns, any of which may be the measured joints
    guessed: tuple[int, ...] = ()  # joints whose names do not say that they are joints
    second_robot: tuple[int, ...] = ()  # joints that are numbered like others, but move differently

    def columns(self, *roles: Role) -> list[int]:
        return [column for column, role in enumerate(self.of) if role in roles]


@lru_cache(maxsize=64)
def _by_names(names: tuple[str, ...], text_columns: frozenset[int]) -> tuple[list[Role | None], list[_Family]]:
    """The roles that the names decide, and the families of the other columns, with the likeliest joints first."""
    meanings = list(map(meaning_of, names))
    spatial = spatial_roles(meanings)
    roles = [meaning.role or spatial.get(column) for column, meaning in enumerate(meanings)]
    has_telemetry = any(meaning.mentions(DRIVE_TELEMETRY) and meaning.numbered for meaning in meanings)
    members: dict[tuple[str, ...], list[int]] = defaultdict(list)
    for column, meaning in enumerate(meanings):
        if has_telemetry and roles[column] is None and meaning.mentions(CURRENT):
            roles[column] = Role.EFFORT  # Current_J0 beside Temperature_J0
        elif column in text_columns and roles[column] not in (Role.TIME, Role.GRIPPER):
            roles[column] = Role.OTHER
        elif roles[column] is None:
            members[meaning.style].append(column)
    families = [
        _Family(
            columns,
            frozenset(meanings[column].identity for column in columns),
            max((meanings[column] for column in columns), key=lambda meaning: meaning.score),
        )
        for columns in members.values()
    ]
    return roles, sorted(families, key=lambda family: (len(family.columns) > 1, family.meaning.score), reverse=True)


class _Resolver:
    """Decides the roles of one recording's families. Values are read only where the names do not decide."""

    def __init__(self, roles: list[Role | None], take: Callable[[list[int]], Array]) -> None:
        self.roles, self.take = list(roles), take
        self.second_robot: list[int] = []

    def values(self, *families: _Family) -> list[Array]:
        """Each family's values at the samples that all have. Empty if they cannot be read together."""
        counts = [len(family.columns) for family in families]
        try:
            values = _known_rows(self.take([column for family in families for column in family.columns]))
        except DataError:
            values = np.zeros((0, sum(counts)))
        return np.split(values, np.cumsum(counts)[:-1], axis=1)

    def assign(self, role: Role, columns: Collection[int]) -> None:
        for column in columns:
            self.roles[column] = role

    def is_pose(self, family: _Family) -> bool:
        """ABB's q1 to q4 are a quaternion, and seven plain "positions" may be a position and a quaternion."""
        count = len(family.columns)
        suspect = count == 4 or (count == 7 and family.meaning.evidence < Evidence.JOINT)
        return suspect and _is_quaternion(self.values(family)[0][:, -4:])

    def resolve_duplicates(self, families: list[_Family]) -> tuple[list[_Family], list[_Family]]:
        """Of families with the same joints, keep the best. Returns those kept, and those that are ambiguous."""
        kept: list[_Family] = []
        tied: list[_Family] = []
        for family in families[:_MAX_FAMILIES]:
            duplicate = next((earlier for earlier in kept if earlier.duplicates(family)), None)
            if duplicate is None:
                kept.append(family)
                continue
            values, other = self.values(family, duplicate)
            if _is_velocity_of(values, other):
                self.assign(Role.VELOCITY, family.columns)
            elif family.meaning.yields_to(duplicate.meaning) or (other.any() and not values.any()):
                self.assign(Role.OTHER, family.columns)
            elif _is_velocity_of(other, values) or (values.any() and not other.any()):
                self.assign(Role.VELOCITY if _is_velocity_of(other, values) else Role.OTHER, duplicate.columns)
                kept[kept.index(duplicate)] = family
            elif family.meaning.evidence < Evidence.JOINT or _are_alike(values, other):
                tied += [duplicate, family]
            else:
                kept.append(family)
                self.second_robot += family.columns
        return kept + families[_MAX_FAMILIES:], list(dict.fromkeys(tied))


def _belongs(family: _Family, best: _Family) -> bool:
    """Whether the family holds further joints of the robot whose `best` family is given."""
    meaning, best_meaning = family.meaning, best.meaning
    if family is best:
        return True
    has_whole_arm = best_meaning.names_a_joint and len(best.columns) > 3
    if has_whole_arm and family.enumerates and meaning.numbered and not meaning.names_a_joint:
        return False  # g1 to g7 beside a whole arm
    if not best.enumerates:
        return True
    only_numbered = all(word.isdigit() for identity in best.identities for word in identity)
    if not only_numbered and best_meaning.style and set(meaning.style) & KNOWN == set(best_meaning.style) & KNOWN:
        return True  # twirl.pos beside elbow.pos
    if meaning.evidence < min(best_meaning.evidence, Evidence.JOINT):
        return False
    if only_numbered and len(best.columns) > 2 * len(family.columns) and best_meaning.evidence:
        return meaning.mentions(TRUNK_PARTS) or (meaning.mentions(JOINTS) and bool(meaning.identity))
    return True


def _declared_role(meaning: Meaning) -> Role:
    if meaning.role == Role.GRIPPER:
        return Role.GRIPPER
    if meaning.role and meaning.role in (Role.TIME, Role.VELOCITY, Role.EFFORT) and meaning.words[-1:] != ("joint",):
        return meaning.role
    return Role.JOINT


def declared_roles(names: Sequence[str]) -> Roles:
    """The roles of names that a message declares as joints. A camera_pan or a base_x is one, unless all form a pose."""
    roles = _by_names(tuple(names), frozenset())[0]
    if set(roles) - {Role.GRIPPER} == {Role.POSE}:
        return Roles(tuple(role or Role.POSE for role in roles))
    return Roles(tuple(_declared_role(meaning_of(name)) for name in names))


def assign_roles(
    names: Sequence[str],
    take: Callable[[list[int]], Array],
    text_columns: frozenset[int] = frozenset(),
    is_state: bool = False,
) -> Roles:
    """The roles of named columns, whose values `take` reads.

    If the format says that the columns are a robot's state (`is_state`), all are joints unless named otherwise.
    """
    by_name, families = _by_names(tuple(names), text_columns)
    resolver, candidates = _Resolver(by_name, take), []
    for family in families:
        if family.meaning.commanded:
            resolver.assign(Role.COMMANDED, family.columns)
        elif resolver.is_pose(family):
            resolver.assign(Role.POSE, family.columns)
        else:
            candidates.append(family)
    if is_state:
        return Roles(tuple(role or Role.JOINT for role in resolver.roles))
    has_commands = any(family.meaning.commanded and family.meaning.evidence >= Evidence.JOINT for family in families)
    are_strays = not any(family.meaning.evidence or family.enumerates for family in candidates)
    if are_strays and (has_commands or Role.POSE in resolver.roles):
        candidates = []  # beside a pose or commands, a few unrecognised columns are not joints
    clear = [family for family in candidates if family.meaning.evidence >= Evidence.JOINT]
    ranked = clear if sum(len(family.columns) for family in clear) > 1 else candidates
    kept, tied = resolver.resolve_duplicates(candidates)
    guessed: list[int] = []
    for family in kept:
        if _belongs(family, ranked[0] if ranked[0] in kept else kept[0]):
            columns = family.columns
            if not family.meaning.evidence and not family.enumerates:
                values = resolver.values(family)[0].T
                columns = [column for column, own in zip(columns, values, strict=True) if not _is_bookkeeping(own)]
            resolver.assign(Role.JOINT, columns)
            if family.meaning.evidence < Evidence.JOINT:
                guessed += columns
    is_ambiguous = any(resolver.roles[family.columns[0]] == Role.JOINT for family in tied)
    ambiguous = tuple(sorted(family.columns for family in tied)) if is_ambiguous else ()
    second = tuple(column for column in resolver.second_robot if resolver.roles[column] == Role.JOINT)
    return Roles(tuple(role or Role.OTHER for role in resolver.roles), ambiguous, tuple(sorted(guessed)), second)
