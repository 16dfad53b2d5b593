"""Actions that go with a motion: positions some frames ahead, or scaled steps such as velocities.

What a data set's `action` means, told from how it relates to the state, so that new motions can mean the same.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from robofot.data.layout import is_gripper, is_stepped, words_of
from robofot.data.trajectory import Array


def follow(values: Array, kind: str, lead: int) -> Array:
    """The "position" `lead` frames ahead, or the "step" that ends there. Past its ends, a motion rests."""
    frames, last = np.arange(len(values)) + lead, len(values) - 1
    ahead = values[frames.clip(0, last)]
    return ahead if kind == "position" else ahead - values[(frames - 1).clip(0, last)]


def act(state: Array, rules: Sequence[Mapping[str, Any]]) -> Array:
    """An action column for each rule, from (T, d) states."""
    columns = []
    for rule in rules:
        column = np.full(len(state), rule["offset"])
        if rule["kind"] != "constant":
            column = column + rule["scale"] * follow(state[:, rule["state"]], rule["kind"], rule["lead"])
        if levels := rule.get("levels"):
            column = np.array(levels)[np.abs(column[:, None] - levels).argmin(axis=1)]
        columns.append(column.clip(*rule.get("bounds", (-np.inf, np.inf))))
    return np.stack(columns, axis=1)


_LEADS = (1, 0, *range(2, 11), -1)  # in frames; of two that fit alike, the earlier wins
_UNEXPLAINED = 0.5  # of the action's variance, at most
_DECORATIONS = {"vel", "velocity", "delta", "pos", "position", "target", "goal", "cmd", "action", "state"}


def _stem(name: str) -> tuple[Any, ...]:
    return *(word for word in words_of(name) if word not in _DECORATIONS), "".join(filter(str.isdigit, name))


def _partners(actions: Sequence[str], states: Sequence[str]) -> list[int | None]:
    """Each action's column of the state: by name, or else by place."""
    stems = list(map(_stem, states))
    by_name = [stems.index(_stem(name)) if stems.count(_stem(name)) == 1 else None for name in actions]
    arm_named = any(at is not None and not is_gripper(name) for at, name in zip(by_name, actions, strict=True))
    if arm_named:
        return by_name
    return [at if at is not None or place >= len(states) else place for place, at in enumerate(by_name)]


def _fit(wanted: Array, states: Sequence[Array], kinds: Sequence[str]) -> tuple[float, dict[str, Any]]:
    """The least unexplained share, and the rule that leaves it. `wanted` has the episodes end to end."""
    found = []
    for kind in kinds:
        for lead in _LEADS:
            made = np.vstack([follow(state, kind, lead) for state in states])
            scale = 1.0 if kind == "position" else float(np.vdot(made, wanted) / (np.vdot(made, made) + 1e-300))
            offsets = np.median(wanted - made, axis=0) * (kind == "position")
            share = np.sum((wanted - scale * made - offsets) ** 2) / (
                np.sum((wanted - wanted.mean(axis=0)) ** 2) + 1e-300
            )
            found.append(
                (round(float(share), 9), {"kind": kind, "lead": lead, "scale": scale, "offsets": offsets.tolist()})
            )
    return min(found, key=lambda item: item[0])


def _gripper_rule(wanted: Array, states: Sequence[Array]) -> dict[str, Any]:
    """A gripper's command may be in other units than its state, reversed, or only open and closed."""
    found = []
    for lead in _LEADS:
        made = np.concatenate([follow(state, "position", lead) for state in states])
        scale = float(np.cov(made, wanted, bias=True)[0, 1] / made.var()) if made.var() > 1e-18 else 1.0
        offset = float(wanted.mean() - scale * made.mean())
        found.append((round(float(np.var(wanted - scale * made) / (wanted.var() + 1e-300)), 9), lead, scale, offset))
    _, lead, scale, offset = min(found, key=lambda item: item[0])
    levels = np.unique(wanted).tolist() if is_stepped(wanted) else None
    bounds = [float(wanted.min()), float(wanted.max())]
    return {"kind": "position", "lead": lead, "scale": scale, "offset": offset, "levels": levels, "bounds": bounds}


def action_rules(
    actions: Sequence[Array], action_names: Sequence[str], states: Sequence[Array], state_names: Sequence[str]
) -> list[dict[str, Any]] | None:
    """For each column of the action, how `curves.actions.act` makes it. None if the action is not of the joints."""
    wanted, partners = np.vstack(actions), _partners(action_names, state_names)
    known = {column: at for column, at in enumerate(partners) if at is not None}
    arm = {column: at for column, at in known.items() if not is_gripper(state_names[at])}
    if not arm or not np.isfinite(wanted).all() or not all(np.isfinite(state).all() for state in states):
        return None
    share, rule = _fit(wanted[:, list(arm)], [state[:, list(arm.values())] for state in states], ("position", "step"))
    if share > _UNEXPLAINED:
        return None
    offsets = dict(zip(arm, rule.pop("offsets"), strict=True))
    rules: list[dict[str, Any]] = []
    for column, at in enumerate(partners):
        if at is None:
            rules.append({"kind": "constant", "offset": float(np.median(wanted[:, column]))})
        elif column in arm:
            rules.append({"state": at, **rule, "offset": offsets[column]})
        else:
            rules.append({"state": at, **_gripper_rule(wanted[:, column], [state[:, at] for state in states])})
    return rules
