"""Takes that are unlike the others of their task: aborted ones, and wild ones. docs/untidy.md has the method.

Takes differ where objects lie, and that is no fault. So one is an outlier only if it leaves out what all others do, or
if it strays from them between its stops.
"""

from collections import Counter

import numpy as np

from robofot.data.batch import evenly_spaced
from robofot.data.paths import Outlines
from robofot.data.trajectory import Array

MIN_TAKES = 4  # with fewer, any of them may be the odd one
_FAILED_SHARE = 0.15  # of the takes, which may have failed alike without vouching for one another
_USUAL_SHARE = 0.7  # of the takes, which must agree on a number of grasps, or move an object
_REFERENCES, _CHUNK = 30, 64  # takes that each is compared with, and that are compared at once

_MIN_SHORTFALL = 0.22  # of the extent
_ALIKE = 0.6  # a joint's variance between takes, over that within the typical one
_SHORT = 0.55  # of the least that the others move
_CAUTION = 2  # over the number of takes, by which limits widen: few takes show little of what is usual
_STRAY_RATIO, _MIN_STRAY = 1.5, 0.16  # of the usual distance between takes, and of the extent


def _stopping_short(outlines: Outlines, cyclic: bool) -> dict[int, str]:
    paths = outlines.paths
    # A joint counts if it moves alike in the takes, and not as each one's object happens to lie.
    moves = paths - paths[:, :1]
    typical = np.median(moves, axis=0)
    alike = np.median(((moves - typical) ** 2).mean(axis=1), axis=0) < _ALIKE * typical.var(axis=0)
    ways = np.ptp(paths, axis=1)[:, alike]
    if not cyclic:  # where fewer cycles are no fault
        steps = np.diff(paths, axis=1)
        lengths, to_the_end = np.linalg.norm(steps, axis=2).sum(axis=1), np.linalg.norm(moves[:, -1], axis=1)
        ways = np.column_stack([ways, np.abs(steps).sum(axis=1)[:, alike], lengths, to_the_end])
    least = np.sort(ways, axis=0)[max(int(_FAILED_SHARE * len(ways)), 1)]
    short = (ways < _SHORT / (1 + _CAUTION / len(ways)) * least) & (least - ways > _MIN_SHORTFALL * outlines.extent)
    short &= least > np.sqrt(_SHORT) * np.median(ways, axis=0)  # where the others differ much, its object may be near
    return dict.fromkeys(np.flatnonzero(short.any(axis=1)).tolist(), "stops short of what the others do")


def _not_grasping(outlines: Outlines) -> dict[int, str]:
    reasons, count = dict[int, str](), len(outlines.paths)
    for name, moving in Counter(name for moved in outlines.moved for name in moved).items():
        if moving >= _USUAL_SHARE * count:
            reasons |= {row: f"does not move {name!r}" for row, moved in enumerate(outlines.moved) if name not in moved}
    grasps = np.array(outlines.grasps)
    usual = int(np.quantile(grasps, 1 - _USUAL_SHARE, method="lower"))
    for row in np.flatnonzero(grasps < usual).tolist():
        reasons[row] = "has fewer grasps than the others" if grasps[row] else "never grasps"
    return reasons


def _distances(points: Array, references: Array) -> Array:
    """From each of (n, P, d) points to each of (r, Q, d) paths: (n, P, r)."""
    flat = references.reshape(-1, references.shape[2])
    squares = (points**2).sum(axis=2)[..., None] + (flat**2).sum(axis=1) - 2 * points @ flat.T
    return np.sqrt(squares.reshape(*points.shape[:2], *references.shape[:2]).min(axis=3).clip(0))


def _straying(outlines: Outlines) -> dict[int, str]:
    paths, references = outlines.paths, evenly_spaced(len(outlines.paths), _REFERENCES)
    rank, farthest, strays = int(_FAILED_SHARE * (len(references) - 1)), [], []
    for rows in np.split(np.arange(len(paths)), range(_CHUNK, len(paths), _CHUNK)):
        distances = _distances(paths[rows], paths[references])
        distances += np.where(rows[:, None] == references, np.inf, 0)[:, None]
        for row, own in zip(rows, np.sort(distances, axis=2)[..., rank], strict=True):
            poses = np.vstack([outlines.stops[row], outlines.rests[row]])
            stops = np.linalg.norm(paths[row, :, None] - poses, axis=2).argmin(axis=0)
            farthest.append(own.max())
            strays.append(own.max() - own[stops].max())
    limit = (1 + _CAUTION / len(paths)) * max(_STRAY_RATIO * float(np.median(farthest)), _MIN_STRAY * outlines.extent)
    return {row: "swings wide of the others" for row, stray in enumerate(strays) if stray > limit}


def find_outliers(outlines: Outlines, cyclic: bool = False) -> dict[int, str]:
    """Each outlier's row, and words that follow its name in a sentence."""
    if len(outlines.paths) < MIN_TAKES:
        return {}
    return dict(sorted((_straying(outlines) | _stopping_short(outlines, cyclic) | _not_grasping(outlines)).items()))
