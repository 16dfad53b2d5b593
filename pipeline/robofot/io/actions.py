"""How a LeRobot set's commands follow from its state, so that new motions can be given the same kind.

Each column of an action, and each velocity in the state, gets a rule. It is stored as JSON with these keys:

    kind     "position" some frames ahead; a "step" such as a velocity; "constant"; or "carried", for a column that
             follows from nothing, and is taken from the nearest demonstration and retimed
    state    the column that it follows, among `followed_columns`
    lead     how many frames ahead
    scale, offset
             value = scale * (position or step) + offset
    levels, bounds
             a gripper's discrete values and its range
    gaps     for a gripper: where a stroke ended, whether it rose, and by how much the command differed from the rule
             there. A gripper that is stopped by an object is commanded to go further, and that gap is its grip.
    example  for a carried column: its place among the demonstrations' values

A recording keeps what the rules leave of its own commands as a signal, so that it is exported with those.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from robofot.data.grasps import strokes
from robofot.data.grippers import GripperExamples, is_gripper, is_stepped, resample_channels, words_of
from robofot.data.layout import Column, Layout
from robofot.data.trajectory import VIDEO_TIME, Array, Trajectory, numbered_joints, resample_grid
from robofot.data.warps import KNOTS
from robofot.io.columns.names import Role, meaning_of
from robofot.io.columns.units import wrap_periods
from robofot.io.export.columns import file_values

Rule = dict[str, Any]

_LEADS = (1, 0, *range(2, 11), -1)  # frames; of two that fit equally well, the first listed wins
_MAX_UNEXPLAINED = 0.5  # the share of the action's variance that a rule may leave unexplained
_QUANTITY_WORDS = {"vel", "velocity", "delta", "pos", "position", "target", "goal", "cmd", "action", "state"}
_TIE_DIGITS = 9  # fits that agree to this many decimals are equally good
_TINY = 1e-300  # prevents division by zero
_FITTED, _MAX_FOR_GAPS = 5, 50  # episodes: for the rules and the carried columns, and for a gripper's gaps
# As shares of a gripper's range:
_MIN_STROKE, _SAME_LEVEL = 0.15, 0.04


def follow(values: Array, kind: str, lead: int) -> Array:
    """For (T, ...) values, the "position" `lead` frames ahead, or the "step" that ends there. The ends are held."""
    frames, last = np.arange(len(values)) + lead, len(values) - 1
    ahead = values[frames.clip(0, last)]
    return ahead if kind == "position" else ahead - values[(frames - 1).clip(0, last)]


def followed_columns(layout: Layout) -> list[Column]:
    """The state's columns, and then the grippers that lie in another feature."""
    places = layout.lerobot["grippers"]
    columns = [
        replace(column, array=places[column.name][0], index=places[column.name][1]) if column.name in places else column
        for column in layout.columns
    ]
    outside = [column for column in columns if column.array and not column.name.startswith("object.")]
    return [*(column for column in columns if not column.array), *outside]


class _Rest(NamedTuple):
    """A gripper between two strokes."""

    level: float
    rose: bool  # in the stroke before; at the start, as if that had been the opposite of the next
    samples: np.ndarray  # in which it is at that level


def _rests(values: Array, span: float) -> list[_Rest]:
    found = strokes(values, _MIN_STROKE * span)
    if not found:
        return []
    bounds, rests = [0, *(int(np.ceil(stroke.middle)) for stroke in found), len(values)], []
    for (begin, end), rose in zip(pairwise(bounds), [not found[0].rises, *(it.rises for it in found)], strict=True):
        own = values[begin : max(end, begin + 1)]
        # The level is the one that it stays nearest to, since a short rest is mostly the strokes on either side.
        levels = np.quantile(own, np.linspace(0, 1, 21), method="nearest")
        near = np.abs(own - levels[:, None]) < _SAME_LEVEL * span / 2
        samples = begin + np.flatnonzero(near[near.sum(axis=1).argmax()])
        rests.append(_Rest(float(np.median(values[samples])), rose, samples))
    return rests


def _gap_at(gaps: Array, level: float, rises: bool, span: float) -> float:
    """The usual gap of the demonstrated strokes that ended alike, or else one between those on either side."""
    alike = gaps[gaps[:, 1] == rises] if (gaps[:, 1] == rises).any() else np.zeros((1, 3))
    near = alike[np.abs(alike[:, 0] - level) < _SAME_LEVEL * span]
    return float(np.median(near[:, 2]) if len(near) else np.interp(level, alike[:, 0], alike[:, 2]))


def _gaps(values: Array, rule: Rule) -> Array:
    """(T,): the gap that each stroke of a gripper builds up, and the next one takes away."""
    table, span = np.array(rule["gaps"]).reshape(-1, 3), rule["span"]
    gaps, rests = np.zeros(len(values)), _rests(values, span)
    for before, after in pairwise(rests):
        rows = slice(0 if before is rests[0] else before.samples[-1], None)
        done = (values[rows] - before.level) / ((after.level - before.level) or span)
        done = np.maximum.accumulate(np.interp(done, [_SAME_LEVEL, 1 - _SAME_LEVEL], [0, 1]))
        old, new = (_gap_at(table, rest.level, rest.rose, span) for rest in (before, after))
        gaps[rows] = old + done * (new - old)
    return gaps


def _by_rule(state: Array, rule: Rule) -> Array:
    if rule["kind"] in ("constant", "carried"):
        return np.full(len(state), rule.get("offset", 0.0))
    followed = follow(state[:, rule["state"]], rule["kind"], rule["lead"])
    values = rule["offset"] + rule["scale"] * followed
    if rule.get("gaps"):
        values = values + _gaps(followed, rule)
    return _on_levels(values, rule).clip(*rule.get("bounds", (-np.inf, np.inf)))


def _on_levels(values: Array, rule: Rule) -> Array:
    levels = rule.get("levels")
    return np.array(levels)[np.abs(values[:, None] - levels).argmin(axis=1)] if levels else values


def _carried(state: Array, examples: Mapping[str, Any]) -> Array:
    arms, channels = np.array(examples["arms"]), np.array(examples["channels"])
    nearest = GripperExamples((), (), (), None, arms, channels)
    return nearest.channels_for(state[None, :, examples["columns"]], [np.linspace(0, 1, len(state))])[0]


def commands(trajectory: Trajectory, state: Array, facts: Mapping[str, Any], key: str) -> dict[int, Array]:
    """The columns of the feature `key` that have a rule, by their index. `state` has the `followed_columns`."""
    rules, own = rules_of(facts)[key], trajectory._signals.get(key)
    is_own = own is not None and own.shape[1] == len(rules)
    needs_examples = not is_own and any(rule and rule["kind"] == "carried" for rule in rules)
    carried = _carried(state, facts["examples"]) if needs_examples else None
    columns = {}
    for index, rule in enumerate(rules):
        if rule and own is not None and is_own:
            columns[index] = _on_levels(_by_rule(state, rule) + own[:, index], rule)
        elif rule:
            columns[index] = (
                carried[:, rule["example"]] if carried is not None and "example" in rule else _by_rule(state, rule)
            )
    return columns


def rules_of(facts: Mapping[str, Any]) -> dict[str, Any]:
    """By feature: a rule or None for each column; None if it follows no rule; or "absent" if no file had it."""
    return facts["rules"] if "rules" in facts else {"action": facts.get("action")}  # as format version 2 stored it


def with_gripper_commands(trajectory: Trajectory) -> Trajectory:
    """The trajectory with each gripper's command in place of its state, where the recordings have it in that unit."""
    layout = trajectory.layout
    if layout is None or "state" not in layout.lerobot:
        return trajectory
    columns, found = followed_columns(layout), dict[str, Array]()
    for rules in rules_of(layout.lerobot).values():
        for rule in rules if isinstance(rules, list) else ():
            if rule and rule.get("gaps") and (rule["scale"], rule["offset"]) == (1, 0):
                column = columns[rule["state"]]
                values = file_values(trajectory, [column])[:, 0]
                found.setdefault(column.name, (values + _gaps(values, rule)).clip(*rule["bounds"]))

    def commanded(names: Sequence[str], values: Array) -> Array:
        return np.column_stack([found.get(name, own) for name, own in zip(names, values.T, strict=True)])

    gripper = None if trajectory.gripper is None else commanded(trajectory.gripper_names, trajectory.gripper)
    return replace(trajectory, positions=commanded(trajectory.joints, trajectory.positions), gripper=gripper)


def _stem(name: str) -> tuple[Any, ...]:
    """What identifies the joint in a name: `elbow_1_vel` and `elbow_1_pos` have the same stem."""
    return *(word for word in words_of(name) if word not in _QUANTITY_WORDS), "".join(filter(str.isdigit, name))


def _arm_rule(actions: Array, states: Sequence[Array], kinds: Sequence[str]) -> tuple[float, Rule]:
    """The best rule for all arm joints, after the share of variance that it leaves. `actions` are concatenated."""
    variance = np.sum((actions - actions.mean(axis=0)) ** 2) + _TINY
    fits = []
    for kind in kinds:
        for lead in _LEADS:
            predicted = np.vstack([follow(state, kind, lead) for state in states])
            if kind == "position":
                scale, offsets = 1.0, np.median(actions - predicted, axis=0)
            else:
                scale = float(np.vdot(predicted, actions) / (np.vdot(predicted, predicted) + _TINY))
                offsets = np.zeros(actions.shape[1])
            unexplained = float(np.sum((actions - scale * predicted - offsets) ** 2) / variance)
            rule = {"kind": kind, "lead": lead, "scale": scale, "offsets": offsets.tolist()}
            fits.append((round(unexplained, _TIE_DIGITS), rule))
    return min(fits, key=lambda fit: fit[0])


def _lag_error(actions: Sequence[Array], states: Sequence[Array], lead: int) -> tuple[float, float]:
    """How far a gripper's command is from its later state, in the frames in which that moves most, and just before."""
    followed = np.concatenate([follow(state, "position", lead) for state in states])
    steps = np.abs(np.concatenate([follow(state, "step", lead) for state in states]))
    errors, moving = np.abs(np.concatenate(actions) - followed), steps >= steps.max() / 4
    # A gripper that switches within one frame fits every lead that is too short, except in the frame before.
    return round(float(np.median(errors[moving])), _TIE_DIGITS), round(errors[np.roll(moving, -1)].mean(), _TIE_DIGITS)


def _gripper_rule(actions: Sequence[Array], states: Sequence[Array]) -> Rule:
    """A gripper's command may be in other units than its state, reversed, or only open and closed."""
    recorded, span = np.concatenate(actions), float(np.ptp(np.concatenate(states)))
    fits = []
    for lead in _LEADS:
        predicted = np.concatenate([follow(state, "position", lead) for state in states])
        is_still = predicted.var() < 1e-18
        scale = 1.0 if is_still else float(np.cov(predicted, recorded, bias=True)[0, 1] / predicted.var())
        offset = float(recorded.mean() - scale * predicted.mean())
        unexplained = float(np.var(recorded - scale * predicted) / (recorded.var() + _TINY))
        fits.append((round(unexplained, _TIE_DIGITS), lead, scale, offset))
    _, lead, scale, offset = min(fits, key=lambda item: item[0])
    # In one unit, the two agree whenever nothing is in the way. The grip would bias a fitted line.
    if scale > 0 and np.quantile(np.abs(recorded - np.concatenate(states)), 0.2) < 2 * _SAME_LEVEL * span:
        scale, offset, lead = 1.0, 0.0, min(_LEADS, key=partial(_lag_error, actions, states))
    gaps = []
    for action, state in zip(actions, states, strict=True) if span else ():
        followed = follow(state, "position", lead)
        for rest in _rests(followed, span):
            gap = np.median(action[rest.samples] - scale * followed[rest.samples]) - offset
            gaps.append([rest.level, float(rest.rose), float(gap)])
    levels = np.unique(recorded).tolist() if is_stepped(recorded) else None
    bounds = [float(recorded.min()), float(recorded.max())]
    shape = {"levels": levels, "bounds": bounds, "gaps": sorted(gaps), "span": span}
    return {"kind": "position", "lead": lead, "scale": scale, "offset": offset, **shape}


@dataclass(eq=False)
class _Fit:
    """Fits the rules of one data set's features to its first episodes."""

    trajectories: Sequence[Trajectory]

    def __post_init__(self) -> None:
        first = self.trajectories[0]
        assert first.layout
        self.facts, self.columns = first.layout.lerobot, followed_columns(first.layout)
        self.states = [file_values(item, self.columns) for item in self.trajectories]
        self.read = {*first.joints, *first.gripper_names}
        self.grippers = {
            index for index, it in enumerate(self.columns) if is_gripper(it.name) or it.name in first.gripper_names
        }
        self.carried: list[tuple[str, int]] = []

    def _is_position(self, column: Column) -> bool:
        return column.name in self.read or meaning_of(column.label).role in (None, Role.GRIPPER)

    def _matches(self, key: str, width: int) -> list[int | None]:
        """The followed column for each of a feature's: by name, or by index where the names do not tell."""
        if is_gripper(key):
            return [*sorted(self.grippers), *[None] * width][:width]
        stems = [_stem(column.label) if self._is_position(column) else None for column in self.columns]
        names = self.facts["names"].get(key) if self.facts["state"] in self.facts["names"] else None
        matches: list[int | None] = [None] * width
        if names:
            matches = [stems.index(stem) if stems.count(stem) == 1 else None for stem in map(_stem, names)]
        if all(match in (None, index) or match in self.grippers for index, match in enumerate(matches)):
            has_named_arm = any(match is not None and match not in self.grippers for match in matches)
            for index, stem in enumerate(stems[:width]):
                is_free = matches[index] is None and index not in matches and stem
                if is_free and (index in self.grippers or not has_named_arm):
                    matches[index] = index
        for followed, column in enumerate(self.columns):
            if column.array == key:
                matches[column.index] = followed
        return matches

    def _unmatched(self, key: str, index: int) -> Rule:
        values = np.concatenate([item._signals[key][:, index] for item in self.trajectories])
        if not np.ptp(values):
            return {"kind": "constant", "offset": float(values[0])}
        self.carried.append((key, index))
        return {"kind": "carried", "example": len(self.carried) - 1}

    def _arm(self, key: str, arm: Mapping[int, int], kinds: Sequence[str]) -> dict[int, Rule] | None:
        recorded = np.vstack([item._signals[key][:, list(arm)] for item in self.trajectories[:_FITTED]])
        unexplained, rule = _arm_rule(
            recorded, [state[:, list(arm.values())] for state in self.states[:_FITTED]], kinds
        )
        offsets = rule.pop("offsets")
        rules = {index: {"state": arm[index], **rule, "offset": it} for index, it in zip(arm, offsets, strict=True)}
        return rules if unexplained <= _MAX_UNEXPLAINED else None

    def action(self, key: str) -> list[Rule] | None:
        """None if it commands neither the joints nor the gripper."""
        recorded = [item._signals[key] for item in self.trajectories]
        matches = dict(enumerate(self._matches(key, recorded[0].shape[1])))
        known = {index: match for index, match in matches.items() if match is not None}
        read = {index: match for index, match in known.items() if self.columns[match].name in self.read}
        arm = {index: match for index, match in read.items() if match not in self.grippers}
        rules = self._arm(key, arm, ("position", "step")) if arm else {} if is_gripper(key) else None
        if rules is None or not all(np.isfinite(values).all() for values in recorded):
            return None
        like_the_arm = next(iter(rules.values()), {"kind": "position", "lead": 0, "scale": 1.0})
        for index in matches.keys() - rules.keys():
            if index in read:
                own = _gripper_rule([it[:, index] for it in recorded], [it[:, read[index]] for it in self.states])
                rules[index] = {"state": read[index], **own}
            elif index in known:  # a joint that was not read stays where the export holds it
                rules[index] = {**like_the_arm, "state": known[index], "offset": 0.0, "held": True}
            else:
                rules[index] = self._unmatched(key, index)
        return [rules[index] for index in matches]

    def velocities(self, key: str) -> list[Rule | None]:
        """For the state: a rule for each velocity among its columns."""
        count = self.trajectories[0]._signals[key].shape[1]
        unread = [index for index in range(count) if self.columns[index].name not in self.read]
        wanted = [index for index in unread if meaning_of(self.columns[index].label).role == Role.VELOCITY]
        rules: list[Rule | None] = [None] * count
        for index, match in enumerate(self._matches(key, count)):
            if index in wanted and match is not None and self.columns[match].name not in self.read:
                rules[index] = {"kind": "constant", "offset": 0.0}  # that joint is held
            elif index in wanted:
                of_a_joint = match is not None and self._arm(key, {index: match}, ("step",))
                rules[index] = of_a_joint[index] if of_a_joint else self._unmatched(key, index)
        return rules

    def examples(self) -> dict[str, Any]:
        """The carried columns of some demonstrations, with the states by which they are retimed."""
        moving = [
            index
            for index, column in enumerate(self.columns)
            if column.name in self.read and index not in self.grippers
        ]
        arms, channels = [], []
        for item, state in zip(self.trajectories[:_FITTED], self.states, strict=False):
            values = np.nan_to_num(np.column_stack([item._signals[key][:, index] for key, index in self.carried]))
            arms.append(resample_grid(state[None, :, moving], KNOTS)[0].round(4).tolist())
            channels.append(resample_channels(values, item.phase, np.linspace(0, 1, 2 * KNOTS)).tolist())
        return {"columns": moving, "arms": arms, "channels": channels}


def _own_part(recorded: Array, state: Array, rules: Sequence[Rule | None]) -> Array:
    """What the rules leave of a recording's feature. Steps are left to the rules, since retiming changes them."""
    gaps = np.zeros_like(recorded)
    for index, rule in enumerate(rules):
        if rule and rule["kind"] in ("position", "carried") and not rule.get("held"):
            gaps[:, index] = recorded[:, index] - _by_rule(state, rule)
    return np.nan_to_num(gaps, posinf=0, neginf=0)


def _unwrapped(trajectory: Trajectory) -> Trajectory:
    """Its commands go on past where they wrap around, as its joints do."""
    signals = {key: values.copy() for key, values in trajectory._signals.items()}
    for values in (values for key, values in signals.items() if key != VIDEO_TIME):
        count = values.shape[1]
        for index, period in wrap_periods([values], numbered_joints(count), [""] * count).items():
            unwrapped = np.unwrap(values[:, index], period=period)
            if not is_stepped(values[:, index]):
                values[:, index] = unwrapped
    return replace(trajectory, _signals=signals)


def _with_rules(trajectories: Sequence[Trajectory]) -> Iterator[Trajectory]:
    first = trajectories[0]
    assert first.layout
    facts, shapes = first.layout.lerobot, {key: values.shape[1] for key, values in first._signals.items()}

    def is_whole(item: Trajectory) -> bool:
        return {key: values.shape[1] for key, values in item._signals.items()} == shapes

    fit = _Fit(list(filter(is_whole, trajectories[:_MAX_FOR_GAPS])))
    rules: dict[str, Any] = {key: fit.action(key) if key in shapes else "absent" for key in facts["actions"]}
    if facts["state"] in shapes:
        rules[facts["state"]] = fit.velocities(facts["state"])
    facts = {**facts, "rules": rules, **({"examples": fit.examples()} if fit.carried else {})}
    layouts: dict[int, Layout] = {}
    for item in trajectories:
        assert item.layout
        if id(item.layout) not in layouts:
            layouts[id(item.layout)] = replace(item.layout, lerobot=facts)
        signals = {key: values for key, values in item._signals.items() if key == VIDEO_TIME}
        state = file_values(item, fit.columns)
        for key in (key for key, own in rules.items() if isinstance(own, list) and is_whole(item)):
            signals[key] = _own_part(item._signals[key], state, rules[key])
        yield replace(item, layout=layouts[id(item.layout)], _signals=signals)


def with_action_rules(trajectories: Sequence[Trajectory], unwrap: bool) -> list[Trajectory]:
    """Recordings that were just read, with their set's rules in the layout. Their signals are the files' own."""
    by_set: dict[int, list[int]] = {}
    for row, item in enumerate(trajectories):
        if item.layout and "actions" in item.layout.lerobot and "rules" not in item.layout.lerobot:
            by_set.setdefault(id(item.layout.lerobot), []).append(row)
    result = list(trajectories)
    for rows in by_set.values():
        members = [_unwrapped(result[row]) if unwrap else result[row] for row in rows]
        for row, item in zip(rows, _with_rules(members), strict=True):
            result[row] = item
    return result
