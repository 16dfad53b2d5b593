"""What columns' values say of them. All take (T, k) or (T,) with NaN where a value is missing.

Each column's role, from its name, its siblings and its values. All formats share this step.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from robofot.data.trajectory import Array
from robofot.errors import DataError
from robofot.io.columns import names as say
from robofot.io.columns.names import Evidence, Meaning, Role, meaning_of, spatial_roles

_MOST_SAMPLES = 2000
_LEAST_SAMPLES = 5
_HUGE = 1e7  # beyond any angle or count of an encoder


def known_rows(values: Array) -> Array:
    values = values[:_MOST_SAMPLES]
    return values[(np.abs(values) < 1e100).all(axis=1)]


def is_clock(values: Array) -> bool:
    """Whether it rises at every step, and about evenly."""
    steps = np.diff(values)
    if len(values) < 3 or not (steps > 0).all() or values[0] < 0:
        return False
    return bool(values[0] > _HUGE or np.percentile(steps, 90) < 3 * np.percentile(steps, 10))


def is_bookkeeping(values: Array) -> bool:
    """A counter, a date, or a flag that switches."""
    if len(values) < 3:
        return False
    whole = (values == np.round(values)).all()
    return bool(np.abs(values).min() > _HUGE or (whole and ((np.diff(values) == 1).all() or set(values) == {0, 1})))


def is_quaternion(values: Array) -> bool:
    """A constant 1, 0, 0, 0 could be anything, and is none."""
    unit = values.shape[1] == 4 and len(values) > 1 and np.abs((values**2).sum(axis=1) - 1).max() < 2e-3
    return bool(unit and (np.ptp(values, axis=0).max() > 0.01 or np.abs(values[0]).max() < 0.9999))


def is_rate_of(rates: Array, values: Array) -> bool:
    """Whether each of `rates` follows the steps of its column of `values`, all by one factor."""
    if rates.shape != values.shape or len(values) < _LEAST_SAMPLES:
        return False
    steps, means = np.diff(values, axis=0).ravel(), (rates[1:] + rates[:-1]).ravel()
    alike = steps @ means > 0.9 * np.linalg.norm(steps) * np.linalg.norm(means)
    return bool(alike and np.abs(steps - steps.mean()).max() > 1e-9)


def are_alike(first: Array, second: Array) -> bool:
    """Whether two sets of columns could be the same joints, as sent and as measured, or in degrees and in radians."""
    if first.shape != second.shape or not len(first):
        return False
    size = np.abs(first).mean()
    return any(np.abs(first - scale * second).mean() <= 0.1 * size for scale in (1, np.pi / 180, 180 / np.pi))


def unnamed_roles(values: Array) -> list[Role]:
    """Joints, but for a clock in front, the rates of the columns before, and a place with its quaternion."""
    values, roles = known_rows(values), [Role.JOINT] * values.shape[1]
    if len(values) < _LEAST_SAMPLES:
        return roles
    first = int(len(roles) > 1 and is_clock(values[:, 0]) and not is_clock(values[:, 1:].sum(axis=1) + _HUGE / 2))
    if first and (values[0, 0] == 0 or values[-1, 0] > 2 * np.pi):
        roles[0] = Role.TIME
    else:
        first = 0
    for count in range(3, min((len(roles) - first) // 2, 64) + 1):
        ours, theirs = (values[:, start : start + count] for start in (first, first + count))
        if is_rate_of(theirs, ours) and (len(roles) - first) % count in (0, 1, 2):
            rest = len(roles) - first - 2 * count
            return roles[: first + count] + [Role.VELOCITY] * count + [Role.OTHER] * rest
    for start in range(first + 3, min(len(roles), 128) - 3):
        if is_quaternion(values[:, start : start + 4]):
            roles[start - 3 : start + 4] = [Role.POSE] * 7
    return roles


_MOST_FAMILIES = 40  # that are compared with each other


@dataclass(frozen=True, eq=False)
class Family:
    """Columns whose names differ only in which joint they mean, like actual_q_0 to actual_q_5."""

    columns: list[int]
    identities: frozenset[tuple[str, ...]]
    meaning: Meaning  # of the member with the most merit

    @property
    def listed(self) -> bool:
        """Whether it counts joints off, so that other columns are unlikely to be joints too."""
        return len(self.columns) > 1 and (self.meaning.numbered or bool(self.meaning.style))

    def rivals(self, other: "Family") -> bool:
        """Whether the two seem to give the same joints."""
        fewer = min(len(self.columns), len(other.columns))
        numbers = [{tuple(filter(str.isdigit, it))[-1:] for it in side.identities} - {()} for side in (self, other)]
        sides = [{word for it in side.identities for word in it} & say.SIDES for side in (self, other)]
        if fewer < 2 or (all(sides) and sides[0].isdisjoint(sides[1])):
            return False
        if self.meaning.measured != other.meaning.measured and min(map(len, numbers)) > 2:
            return True  # a simulation's beside the robot's, which need not be as many
        shared = len(self.identities & other.identities)
        return 2 * max(shared, len(numbers[0] & numbers[1]) * (len(self.columns) == len(other.columns))) >= fewer


@dataclass(frozen=True)
class Roles:
    """`doubt` holds sets of columns, any of which may be the measured joints. `guessed` joints' names say nothing."""

    of: tuple[Role, ...]
    doubt: tuple[list[int], ...] = ()
    guessed: tuple[int, ...] = ()
    second: tuple[int, ...] = ()  # joints that are counted off like others, and were taken for a second robot's

    def columns(self, *roles: Role) -> list[int]:
        return [column for column, role in enumerate(self.of) if role in roles]


@lru_cache(maxsize=64)
def _by_names(names: tuple[str, ...], wordy: frozenset[int]) -> tuple[list[Role | None], list[Family]]:
    """The roles that names settle, and the families of the other columns, the likeliest joints first."""
    meanings = list(map(meaning_of, names))
    spatial = spatial_roles(meanings)
    roles = [meaning.role or spatial.get(column) for column, meaning in enumerate(meanings)]
    of_drives = any(meaning.says(say.OF_DRIVES) and meaning.numbered for meaning in meanings)
    members: dict[tuple[str, ...], list[int]] = defaultdict(list)
    for column, meaning in enumerate(meanings):
        if of_drives and roles[column] is None and meaning.says(say.CURRENT):
            roles[column] = Role.EFFORT  # Current_J0 beside Temperature_J0
        elif column in wordy and roles[column] not in (Role.TIME, Role.GRIPPER):
            roles[column] = Role.OTHER
        elif roles[column] is None:
            members[meaning.style].append(column)
    families = [
        Family(
            columns,
            frozenset(meanings[column].identity for column in columns),
            max((meanings[column] for column in columns), key=lambda meaning: meaning.merit),
        )
        for columns in members.values()
    ]
    return roles, sorted(families, key=lambda it: (len(it.columns) > 1, it.meaning.merit), reverse=True)


class _Judge:
    """Settles the families of one recording. Values are read only where names leave something open."""

    def __init__(self, roles: list[Role | None], take: Callable[[list[int]], Array]) -> None:
        self.roles, self.take = list(roles), take
        self.second: list[int] = []

    def values(self, *families: Family) -> list[Array]:
        """At the samples that all have, and with none if they cannot be read together."""
        counts = [len(family.columns) for family in families]
        try:
            values = known_rows(self.take([column for family in families for column in family.columns]))
        except DataError:
            values = np.zeros((0, sum(counts)))
        return np.split(values, np.cumsum(counts)[:-1], axis=1)

    def give(self, role: Role, columns: Collection[int]) -> None:
        for column in columns:
            self.roles[column] = role

    def is_pose(self, family: Family) -> bool:
        """ABB's q1 to q4 are a quaternion, and seven plain positions may be a place and one."""
        count = len(family.columns)
        suspect = count == 4 or (count == 7 and family.meaning.evidence < Evidence.JOINT)
        return suspect and is_quaternion(self.values(family)[0][:, -4:])

    def settle_rivals(self, families: list[Family]) -> tuple[list[Family], list[Family]]:
        """Those that no better rival displaces, and any among them that cannot be told apart."""
        kept: list[Family] = []
        tied: list[Family] = []
        for family in families[:_MOST_FAMILIES]:
            if not (rival := next((other for other in kept if other.rivals(family)), None)):
                kept.append(family)
                continue
            ours, theirs = self.values(family, rival)
            if is_rate_of(ours, theirs):
                self.give(Role.VELOCITY, family.columns)
            elif family.meaning.yields_to(rival.meaning) or (theirs.any() and not ours.any()):
                self.give(Role.OTHER, family.columns)
            elif (is_rate := is_rate_of(theirs, ours)) or (ours.any() and not theirs.any()):
                self.give(Role.VELOCITY if is_rate else Role.OTHER, rival.columns)
                kept[kept.index(rival)] = family
            elif family.meaning.evidence < Evidence.JOINT or are_alike(ours, theirs):
                tied += [rival, family]
            else:
                kept.append(family)
                self.second += family.columns
        return kept + families[_MOST_FAMILIES:], list(dict.fromkeys(tied))


def _belongs(family: Family, best: Family) -> bool:
    """Whether it gives further joints beside those of the `best` family."""
    ours, theirs = family.meaning, best.meaning
    if family is best:
        return True
    if theirs.is_named and len(best.columns) > 3 and family.listed and not ours.is_named and ours.numbered:
        return False  # g1 to g7 beside a whole arm
    if not best.listed:
        return True
    counted_off = all(word.isdigit() for identity in best.identities for word in identity)
    if not counted_off and theirs.style and set(ours.style) & say.KNOWN == set(theirs.style) & say.KNOWN:
        return True  # twirl.pos beside elbow.pos
    if ours.evidence < min(theirs.evidence, Evidence.JOINT):
        return False
    if counted_off and len(best.columns) > 2 * len(family.columns) and theirs.evidence:
        return ours.says(say.TRUNK_PARTS) or (ours.says(say.JOINTS) and bool(ours.identity))
    return True


def declared_roles(names: Sequence[str]) -> Roles:
    """For names that a message gives as joints'. A camera_pan or a base_x is one, unless all are a pose's."""
    roles = _by_names(tuple(names), frozenset())[0]
    if set(roles) - {Role.GRIPPER} == {Role.POSE}:
        return Roles(tuple(role or Role.POSE for role in roles))
    believed = (Role.TIME, Role.GRIPPER, Role.VELOCITY, Role.EFFORT)
    own = (meaning_of(name) for name in names)
    return Roles(tuple(it.role if it.role in believed and it.role and not _is_joint(it) else Role.JOINT for it in own))


def _is_joint(meaning: Meaning) -> bool:
    return meaning.role != Role.GRIPPER and meaning.words[-1:] == ("joint",)


def assign_roles(
    names: Sequence[str], take: Callable[[list[int]], Array], wordy: frozenset[int] = frozenset(), vouched: bool = False
) -> Roles:
    """`take` reads columns, and the `wordy` ones hold no numbers.

    Columns that a format has `vouched` for as a robot's state are joints unless their names say otherwise.
    """
    settled, families = _by_names(tuple(names), wordy)
    judge, candidates = _Judge(settled, take), []
    for family in families:
        if family.meaning.commanded:
            judge.give(Role.COMMANDED, family.columns)
        elif judge.is_pose(family):
            judge.give(Role.POSE, family.columns)
        else:
            candidates.append(family)
    if vouched:
        return Roles(tuple(role or Role.JOINT for role in judge.roles))
    only_sent = any(it.meaning.commanded and it.meaning.evidence >= Evidence.JOINT for it in families)
    if (only_sent or Role.POSE in judge.roles) and not any(it.meaning.evidence or it.listed for it in candidates):
        candidates = []  # beside a pose or commands, stray columns are no reason to call the set joints
    clear = [family for family in candidates if family.meaning.evidence >= Evidence.JOINT]
    best = (clear if sum(len(it.columns) for it in clear) > 1 else candidates)[:1]
    kept, tied = judge.settle_rivals(candidates)
    guessed: list[int] = []
    for family in kept:
        if _belongs(family, best[0] if best[0] in kept else kept[0]):
            columns = family.columns
            if not family.meaning.evidence and not family.listed:
                values = judge.values(family)[0].T
                columns = [column for column, own in zip(columns, values, strict=True) if not is_bookkeeping(own)]
            judge.give(Role.JOINT, columns)
            guessed += columns * (family.meaning.evidence < Evidence.JOINT)
    in_doubt = any(judge.roles[it.columns[0]] == Role.JOINT for it in tied)
    doubt = tuple(sorted(it.columns for it in tied)) if in_doubt else ()
    second = tuple(column for column in judge.second if judge.roles[column] == Role.JOINT)
    return Roles(tuple(role or Role.OTHER for role in judge.roles), doubt, tuple(sorted(guessed)), second)
