"""Groups of recordings within a set that show different tasks, or different ways to do one."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from robofot._memo import remembered
from robofot.data.batch import Batch
from robofot.data.cycles import count_cycles
from robofot.data.outliers import find_outliers
from robofot.data.paths import Outlines, path_features
from robofot.data.trajectory import Array
from robofot.errors import listing

MAX_GROUPS = 6
_SEPARATION = 6.0  # standard deviations within two groups that lie between their means; an even spread gives 3.5
_MIN_GAP = 0.25  # of the recordings' travel, likewise
_COMPONENTS, _PARTS = 3, 6

# Few recordings often fall into two clusters by chance, so a set of demonstrations must show more.
_CHANCE = 60.0  # over their number less 3, added to the separation
_WIDE_GAP = 0.38  # of the extent, anywhere but at a stop
_FAR_GAP, _FAR_SEPARATION = 0.5, 3.0  # or this, of the extent and of the distances within groups in all directions
_OWN_TEXTS = 0.75  # of the recordings
_ARM_JOINTS = 5  # or more
_MIN_SHARE, _ENOUGH = 0.2, 10  # of the recordings, or so many; a smaller cluster is taken for outliers

_MIN_SOURCE_GROUP, _MIN_SOURCE_SHARE = 4, 0.05


@dataclass(frozen=True, eq=False)
class Grouping:
    """A set's groups and failed takes."""

    groups: tuple[np.ndarray, ...]  # the rows of each, the largest first
    outliers: dict[int, str]  # by row, how each differs from its group
    cycles: np.ndarray | None  # of each recording, if the task goes back and forth
    names: Sequence[str]
    texts: Sequence[str | None]  # of each group's task, if those tell them apart

    @property
    def by_cycles(self) -> list[np.ndarray]:
        """The groups, each divided by its recordings' numbers of cycles."""
        if self.cycles is None:
            return list(self.groups)
        return [group[rows] for group in self.groups for rows in _rows_by_label(self.cycles[group].tolist())]

    def label(self, rows: np.ndarray) -> str:
        return listing((self.names[row] for row in rows), 3)

    @property
    def group_lines(self) -> list[str]:
        if len(self.groups) < 2:
            return []
        labels = [
            f"{text!r} ({len(rows)})" if text else self.label(rows)
            for rows, text in zip(self.groups[:MAX_GROUPS], self.texts, strict=False)
        ]
        more = f"; and {len(self.groups) - MAX_GROUPS} more" * (len(self.groups) > MAX_GROUPS)
        kinds = "tasks" if any(self.texts) else "tasks or ways to do one"
        return [f"The recordings show {len(self.groups)} {kinds}: {'; '.join(labels)}{more}."]

    @property
    def outlier_notices(self) -> list[str]:
        if not self.outliers:
            return []
        takes = listing((f"{self.names[row]} {reason}" for row, reason in self.outliers.items()), 8)
        return [f"some takes may have failed: {takes}. `skip_outliers` (--skip-outliers) leaves them out."]


@remembered
def group_takes(batch: Batch) -> Grouping:
    """Groups are told apart by their task's text, by the objects that move, and then by wide gaps between paths."""
    outlines, count = Outlines.of(batch), len(batch)
    texts = [_normalised(item.task) for item in batch.trajectories] or [None] * count
    groups = []
    for rows in _by_text(texts, outlines):
        moved = [outlines.moved[row] for row in rows]
        # One that moves nothing is a failed take, and a single one that moves more has knocked something over.
        kinds = [own for own in _rows_by_label(moved) if len(own) > 1 and moved[own[0]]]
        disjoint = len(kinds) > 1 and not frozenset.intersection(*(moved[own[0]] for own in kinds))
        for own in _with_the_rest(kinds, outlines.paths[rows]) if disjoint else [np.arange(len(rows))]:
            groups += _ways(outlines, rows[own], batch)
    groups.sort(key=lambda rows: (-len(rows), rows[0]))

    cycles, outliers = count_cycles(batch), dict[int, str]()
    for rows in groups:
        found = find_outliers(outlines.take(rows), cycles is not None)
        outliers |= {int(rows[row]): reason for row, reason in found.items()}
    names = [item.name for item in batch.trajectories] or [f"curve {row}" for row in range(count)]
    own_texts = [batch.trajectories[rows[0]].task if batch.timed else None for rows in groups]
    distinct = len({texts[rows[0]] for rows in groups}) == len(groups)
    return Grouping(
        tuple(groups), dict(sorted(outliers.items())), cycles, names, own_texts if distinct else [None] * len(groups)
    )


def _normalised(text: str | None) -> str | None:
    return " ".join(text.casefold().split()).rstrip(".") or None if text else None


def _by_text(texts: Sequence[str | None], outlines: Outlines) -> list[np.ndarray]:
    """Where nearly every recording has a text of its own, those of like paths are taken for wordings of one task."""
    distinct = len(set(texts) - {None})
    labels = list(texts) if distinct > 1 else [None] * len(texts)
    if distinct > max(_OWN_TEXTS * len(texts), 3):
        distances = np.linalg.norm(path_features(outlines.paths - np.median(outlines.paths, axis=0)), axis=1)
        labels = [text if far else "" for text, far in zip(texts, distances > _WIDE_GAP * outlines.extent, strict=True)]
    return _rows_by_label(labels)


def _with_the_rest(groups: Sequence[np.ndarray], paths: Array) -> list[np.ndarray]:
    """Each row that is in no group joins the one with the nearest mean path."""
    rest = np.setdiff1d(np.arange(len(paths)), np.concatenate(groups))
    distances = [((paths[rest] - paths[rows].mean(axis=0)) ** 2).sum(axis=(1, 2)) for rows in groups]
    return [np.sort(np.r_[rows, rest[np.argmin(distances, axis=0) == index]]) for index, rows in enumerate(groups)]


def _divided(waiting: list[np.ndarray], split: Callable[[np.ndarray], np.ndarray | None]) -> list[np.ndarray]:
    """These sets of rows, each cut in two by the mask that `split` gives, for as long as it gives one."""
    groups: list[np.ndarray] = []
    while waiting:
        rows = waiting.pop()
        upper = split(rows)
        if upper is None or len(groups) + len(waiting) + 2 > MAX_GROUPS:
            groups.append(rows)
        else:
            waiting += [rows[upper], rows[~upper]]
    return groups


def _ways(outlines: Outlines, rows: np.ndarray, batch: Batch) -> list[np.ndarray]:
    def split(own: np.ndarray) -> np.ndarray | None:
        upper = _split(outlines.take(own), np.clip(_MIN_SHARE * len(own), 2, _ENOUGH), cautious=True)
        return None if upper is None or _follows_objects(batch, own, upper) else upper

    return _divided([rows], split)


def _follows_objects(batch: Batch, rows: np.ndarray, upper: np.ndarray) -> bool:
    """Whether the two groups' objects lie apart, or are turned apart. Motions between theirs are then right too."""
    recordings = [batch.trajectories[row] for row in rows] if batch.timed else []
    for name in set.intersection(*(set(item.objects) for item in recordings)) if recordings else ():
        starts = np.array([item.objects[name][0] for item in recordings])
        gap = starts[upper, :3].mean(axis=0) - starts[~upper, :3].mean(axis=0)
        along = starts[:, :3] @ gap
        if along[upper].min() - along[~upper].max() > 0.3 * gap @ gap > 0.3 * 0.02**2:
            return True
        if np.abs(starts[:, 3:] @ starts[0, 3:]).min() < np.cos(np.pi / 8):  # a gripper turns either way to meet it
            return True
    return False


def source_groups(source: Batch) -> list[np.ndarray]:
    """Parts of a source that are worth a fit of their own, the largest first, or none if it is all of a kind."""
    outlines, cycles = Outlines.of(source), count_cycles(source)
    # Where nearly every recording has a text of its own, the texts do not group them.
    by_text = len({item.task for item in source.trajectories}) <= MAX_GROUPS
    labels: list[Hashable] = [None] * len(source) if cycles is None else cycles.tolist()
    for row, item in enumerate(source.trajectories):
        labels[row] = labels[row], len(outlines.stops[row]), frozenset(item.objects), item.task if by_text else None

    least = max(_MIN_SOURCE_GROUP, _MIN_SOURCE_SHARE * len(source))
    large = [rows for rows in _rows_by_label(labels) if len(rows) >= least]
    groups = _divided(large, lambda rows: _split(outlines.take(rows), least, cautious=False))
    return sorted(groups, key=len, reverse=True)[:MAX_GROUPS] if len(groups) > 1 else []


def _rows_by_label(labels: Sequence[Hashable]) -> list[np.ndarray]:
    rows: dict[Hashable, list[int]] = {}
    for row, label in enumerate(labels):
        rows.setdefault(label, []).append(row)
    return list(map(np.array, rows.values()))


def _split(outlines: Outlines, least: float, cautious: bool) -> np.ndarray | None:
    """A mask of the rows beyond the clearest gap, along a principal component of the paths or of one stop."""
    count, travel = len(outlines.paths), np.sqrt(outlines.paths.var(axis=1).sum(axis=1).mean())
    # An arm's last joint turns as each object happens to lie. `posture_centres` keeps two postures of it apart.
    joints = slice(-1 if cautious and outlines.paths.shape[2] >= _ARM_JOINTS else None)
    paths = outlines.paths[..., joints]
    sizes = np.arange(1, count)
    allowed = (sizes >= least) & (count - sizes >= least)
    if not allowed.any():
        return None
    alike = len({len(own) for own in outlines.stops}) == 1
    stops = np.array([own if alike else own[:2] for own in outlines.stops])[..., joints].swapaxes(0, 1)
    views = [path_features(paths), *stops]
    if cautious:  # a way round an obstacle shows in a small part of the path, on top of any offset
        bends = paths - np.linspace(paths[:, 0], paths[:, -1], paths.shape[1], axis=1)
        views += [part.mean(axis=1) for part in np.array_split(bends, _PARTS, axis=1)]
        views.append(np.hstack([bends.min(axis=1), bends.max(axis=1)]) / np.sqrt(2))
    best, upper = _SEPARATION, None
    for view, points in enumerate(views):
        left, singular, _ = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
        for scores in (left * singular).T[:_COMPONENTS]:
            ordered = np.sort(scores)
            below = ordered.cumsum()[:-1]
            gaps = -below / (count - sizes) - below / sizes  # the scores sum to 0
            between = gaps**2 * sizes * (count - sizes) / count**2
            separations = gaps / np.sqrt((ordered.var() - between).clip(1e-300))
            wide = allowed & (gaps > _MIN_GAP * travel)
            if cautious:
                elsewhere = np.sqrt((points.var(axis=0).sum() - between).clip(0))
                clear = (separations > _SEPARATION + _CHANCE / (count - 3)) & (gaps > elsewhere)
                far = (gaps > _FAR_GAP * outlines.extent) & (gaps > _FAR_SEPARATION * (1 + 5 / count) * elsewhere)
                clear &= (0 < view <= len(stops)) | (gaps > _WIDE_GAP * outlines.extent)
                wide &= (clear | far) & (np.diff(ordered) > gaps / 3)
            if (separations * wide).max() > best:
                best, upper = (separations * wide).max(), scores > ordered[(separations * wide).argmax()]
    return upper
