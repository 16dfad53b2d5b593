"""Infer how a data set's `action` follows from its state, so that new motions can be given the same kind of action.

An action is the joint position some frames ahead, or a scaled step such as a velocity. Each of its columns gets a
rule, which is stored as JSON with these keys:

    kind     "position", "step" or "constant"
    state    the column of the state that it follows
    lead     how many frames ahead
    scale, offset
             action = scale * (position or step) + offset
    levels, bounds
             a gripper's discrete values and its range
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from robofot.data.grippers import is_gripper, is_stepped, words_of
from robofot.data.trajectory import Array

_LEADS = (1, 0, *range(2, 11), -1)  # frames; of two that fit equally well, the first listed wins
_MAX_UNEXPLAINED = 0.5  # the share of the action's variance that a rule may leave unexplained
_QUANTITY_WORDS = {"vel", "velocity", "delta", "pos", "position", "target", "goal", "cmd", "action", "state"}
_TIE_DIGITS = 9  # fits that agree to this many decimals are equally good
_TINY = 1e-300  # prevents division by zero


def follow(values: Array, kind: str, lead: int) -> Array:
    """For (T, ...) values, the "position" `lead` frames ahead, or the "step" that ends there. The ends are held."""
    frames, last = np.arange(len(values)) + lead, len(values) - 1
    ahead = values[frames.clip(0, last)]
    return ahead if kind == "position" else ahead - values[(frames - 1).clip(0, last)]


def apply_rules(state: Array, rules: Sequence[Mapping[str, Any]]) -> Array:
    """The (T, len(rules)) actions for (T, d) states."""
    columns = []
    for rule in rules:
        column = np.full(len(state), rule["offset"])
        if rule["kind"] != "constant":
            column = column + rule["scale"] * follow(state[:, rule["state"]], rule["kind"], rule["lead"])
        levels = rule.get("levels")
        if levels:
            column = np.array(levels)[np.abs(column[:, None] - levels).argmin(axis=1)]
        columns.append(column.clip(*rule.get("bounds", (-np.inf, np.inf))))
    return np.stack(columns, axis=1)


def _stem(name: str) -> tuple[Any, ...]:
    """What identifies the joint in a name: `elbow_1_vel` and `elbow_1_pos` have the same stem."""
    return *(word for word in words_of(name) if word not in _QUANTITY_WORDS), "".join(filter(str.isdigit, name))


def _state_columns(actions: Sequence[str], states: Sequence[str]) -> list[int | None]:
    """The state's column for each action column: matched by name, or by index if no arm joint's name matches."""
    stems = list(map(_stem, states))
    matches = [stems.index(stem) if stems.count(stem) == 1 else None for stem in map(_stem, actions)]
    if not any(match is not None and not is_gripper(name) for match, name in zip(matches, actions, strict=True)):
        for index, match in enumerate(matches[: len(states)]):
            if match is None:
                matches[index] = index
    return matches


def _arm_rule(actions: Array, states: Sequence[Array]) -> tuple[float, dict[str, Any]]:
    """The best rule for all arm joints, after the share of variance that it leaves. `actions` are concatenated."""
    variance = np.sum((actions - actions.mean(axis=0)) ** 2) + _TINY
    fits = []
    for kind in ("position", "step"):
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


def _gripper_rule(recorded: Array, states: Sequence[Array]) -> dict[str, Any]:
    """A gripper's command may be in other units than its state, reversed, or only open and closed."""
    fits = []
    for lead in _LEADS:
        predicted = np.concatenate([follow(state, "position", lead) for state in states])
        scale = (
            float(np.cov(predicted, recorded, bias=True)[0, 1] / predicted.var()) if predicted.var() > 1e-18 else 1.0
        )
        offset = float(recorded.mean() - scale * predicted.mean())
        unexplained = float(np.var(recorded - scale * predicted) / (recorded.var() + _TINY))
        fits.append((round(unexplained, _TIE_DIGITS), lead, scale, offset))
    _, lead, scale, offset = min(fits, key=lambda item: item[0])
    levels = np.unique(recorded).tolist() if is_stepped(recorded) else None
    bounds = [float(recorded.min()), float(recorded.max())]
    return {"kind": "position", "lead": lead, "scale": scale, "offset": offset, "levels": levels, "bounds": bounds}


def action_rules(
    actions: Sequence[Array], action_names: Sequence[str], states: Sequence[Array], state_names: Sequence[str]
) -> list[dict[str, Any]] | None:
    """A rule for each column of the action, fitted to some episodes. None if the action is not a joint command."""
    recorded, matches = np.vstack(actions), _state_columns(action_names, state_names)
    known = {column: match for column, match in enumerate(matches) if match is not None}
    arm = {column: match for column, match in known.items() if not is_gripper(state_names[match])}
    if not arm or not np.isfinite(recorded).all() or not all(np.isfinite(state).all() for state in states):
        return None
    unexplained, rule = _arm_rule(recorded[:, list(arm)], [state[:, list(arm.values())] for state in states])
    if unexplained > _MAX_UNEXPLAINED:
        return None
    offsets = dict(zip(arm, rule.pop("offsets"), strict=True))
    rules: list[dict[str, Any]] = []
    for column, match in enumerate(matches):
        if match is None:
            rules.append({"kind": "constant", "offset": float(np.median(recorded[:, column]))})
        elif column in arm:
            rules.append({"state": match, **rule, "offset": offsets[column]})
        else:
            rules.append({"state": match, **_gripper_rule(recorded[:, column], [state[:, match] for state in states])})
    return rules
