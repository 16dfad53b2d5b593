"""What a map between two cells found, in words."""

from collections import Counter

import numpy as np

from robofot.retarget.cell.events import END, GRASP, PUSH, PUSHED, RELEASE, START, VISIT
from robofot.retarget.cell.fitting import CellFit
from robofot.retarget.cell.keyframes import FIXED, KeyframeModel
from robofot.retarget.cell.observation import Cell
from robofot.retarget.cell.paths import task_weights
from robofot.retarget.cell.prior import Gap
from robofot.retarget.coupling import UNPAIRED

_NOUNS = {
    START: "start",
    GRASP: "pick",
    RELEASE: "drop",
    PUSH: "push",
    PUSHED: "push's end",
    VISIT: "approach",
    END: "end",
}
_NOTICEABLE = 0.015  # m


def findings(fit: CellFit) -> list[str]:
    """How the target's cell differs from the source's, and what the motion depends on."""
    link, cell = fit.map.links[0], fit.map.target
    names, shifts = keyframe_names(cell), fit.keyframe_shifts.mean(axis=0)
    interior = range(1, len(names) - 1) or range(len(names))
    least = _NOTICEABLE * min(link.prior.scale, 1)
    moved = [index for index in interior if np.linalg.norm(shifts[index]) > least]
    clauses = [
        f"the {names[index]} is {100 * np.linalg.norm(shifts[index]):.0f} cm from the source's" for index in moved
    ]
    if unmoved := [names[index] for index in interior if index not in moved]:
        clauses.append(_unchanged(unmoved))
    lines = [_sentence("; ".join(clauses))]
    for index in moved:
        x, y, z = np.round(100 * shifts[index]) + 0.0
        lines.append(
            f"  The {names[index]} moved by x {x:+.0f}, y {y:+.0f} and z {z:+.0f} cm in the target's base frame."
        )
    if moved and len(interior) > 1 and not link.prior.anchored:
        lines.append(
            f"  Only the distances between them are known, so the {names[interior[0]]} was taken as the reference."
        )

    for index in interior:
        if (error := _chance_error(fit, index)) > least:
            lines.append(f"  The middle of the {names[index]}'s range is known only to about {100 * error:.0f} cm.")
    if link.prior.scale != 1:
        lines.append(f"The target's cell is {link.prior.scale:.2f} times the size of the source's.")
    weights = task_weights(len(names))
    residual = np.linalg.norm(link.arm_map.shifts[weights > weights.max() / 4], axis=1).max()
    if residual > least:
        lines.append(f"On the way, the path differs from the source's by up to {100 * residual:.0f} cm.")
    return [*lines, *dependences(cell, link.arm_map.target, len(fit.map.source.objects))]


def _unchanged(names: list[str]) -> str:
    *others, last = ["the picks" if name == "pick" else f"the {name}" for name in names]
    subject = f"{', '.join(others)} and {last}" if others else last
    return f"{subject} {'are' if others or last == 'the picks' else 'is'} unchanged"


def _chance_error(fit: CellFit, index: int) -> float:
    """The standard error of a keyframe's mean position. It is 0 for one that follows another keyframe."""
    model = fit.map.links[0].arm_map.source
    reference, sides = model.positions[index].reference, (fit.source[0], fit.target[0])
    if reference == FIXED:
        ours, theirs = (model.deviations(it.scenes, model.measure(it.paths))[:, index, :3] for it in sides)
    elif reference < len(fit.map.source.objects):
        ours, theirs = (it.scenes[:, reference, :3] for it in sides)
    else:
        return 0.0
    return float(np.sqrt(Gap.of(ours, theirs, np.full(len(theirs), UNPAIRED)).variance.sum()))


def dependences(cell: Cell, model: KeyframeModel, objects: int) -> list[str]:
    """What each keyframe follows, for a `model` of the cell's first arm and its first `objects`."""
    names = keyframe_names(cell)
    references = [*map(repr, cell.object_names[:objects]), *(f"the {name}" for name in names)]
    clauses = []
    for name, position, yaw in list(zip(names, model.positions, model.yaws, strict=True))[1:-1]:
        if position.reference == FIXED:
            clauses.append(f"the {name} follows no object")
            continue
        clause = f"the {name} follows {references[position.reference]}"
        if yaw.reference == position.reference:
            clause += " and its heading" + f", up to a turn of {360 // max(yaw.symmetry, 1)}°" * (yaw.symmetry > 1)
        clauses.append(clause)
    return [_sentence("; ".join(clauses))] if objects and clauses else []


def keyframe_names(cell: Cell) -> list[str]:
    """Of the first arm's keyframes, numbered where there are several of a kind."""
    kinds, seen, names = cell.arms[0].kinds, Counter[str](), []
    for kind in kinds:
        seen[kind] += 1
        names.append(_NOUNS[kind] + f" {seen[kind]}" * (kinds.count(kind) > 1))
    return names


def _sentence(text: str) -> str:
    return f"{text[0].upper()}{text[1:]}."
