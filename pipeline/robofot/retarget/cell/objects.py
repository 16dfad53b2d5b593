"""Which of the source's objects is which of the target's."""

from collections.abc import Sequence
from dataclasses import dataclass

from robofot.data.batch import Batch
from robofot.data.grasps import Hold, moved_objects
from robofot.data.objects import check_objects, common_objects, require_in_all
from robofot.errors import DataError, listing


@dataclass(frozen=True)
class ObjectPairs:
    """`source[i]` is `target[i]`. The target may have more."""

    source: tuple[str, ...]
    target: tuple[str, ...]
    notices: tuple[str, ...] = ()

    @classmethod
    def of(cls, source: Batch, target: Batch) -> "ObjectPairs":
        """Objects go by name. It is an error if one set lacks one, unless it has none or nobody asked for it."""
        theirs = tracked_objects(target, "target")
        if not detected(source):
            check_objects(source.trajectories)
        ours = _all_names(source)
        if ours and theirs:
            return cls._by_name(source, target, ours, theirs)
        if ours:
            return cls(
                (), (), (f"The target tracks no objects, so the mapped motions lack the source's {_quoted(ours)}.",)
            )
        notice = f"The source tracks no objects, so the target's {_quoted(theirs)} can only be placed from the grasps."
        return cls((), theirs, (notice,) if theirs else ())

    @classmethod
    def _by_name(cls, source: Batch, target: Batch, ours: tuple[str, ...], theirs: tuple[str, ...]) -> "ObjectPairs":
        shared = tuple(name for name in theirs if name in ours)
        complete = [item for item in source.trajectories if set(shared) <= set(item.objects)]
        if not detected(source):
            # A recording with other objects shows another task, and so lacks nothing.
            partial = [item for item in source.trajectories if set(item.objects) < set(shared)]
            require_in_all([*complete, *partial], shared, "source")
        only_ours = [name for name in (common_objects(complete) if shared else ours) if name not in shared]
        only_theirs = [name for name in theirs if name not in shared]
        if (only_ours and not detected(source)) or (only_theirs and not detected(target)):
            raise DataError(
                f"Only one set tracks {_quoted([*only_ours, *only_theirs])}: the source has {_quoted(ours)}, and the "
                f"target {_quoted(theirs)}. With `objects`, give an object one name in both, or leave it out."
            )

        moved, counterpart = ((), ()) if shared else (_moved(source), _moved(target))
        if len(moved) == len(counterpart) == 1:
            notice = f"The source's {_quoted(moved)} was taken for the target's {_quoted(counterpart)}."
            return cls(moved, (*counterpart, *(name for name in theirs if name not in counterpart)), (notice,))
        notices = []
        if only_ours:
            notices.append(f"The target lacks the source's {_quoted(only_ours)}, so that is left out.")
        if only_theirs:
            notices.append(f"The source lacks the target's {_quoted(only_theirs)}, so that follows the demonstrations.")
        return cls(shared, (*shared, *only_theirs), tuple(notices))


def detected(batch: Batch) -> bool:
    """Whether the set's objects were read without being asked for."""
    return bool(batch.layout and batch.layout.objects_detected)


def tracked_objects(batch: Batch, role: str) -> tuple[str, ...]:
    """The objects of a set that shows one task, after checking them."""
    if not detected(batch):
        check_objects(batch.trajectories)
        require_in_all(batch.trajectories, _all_names(batch), role)
    return common_objects(batch.trajectories)


def _all_names(batch: Batch) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for item in batch.trajectories for name in item.objects))


def _moved(batch: Batch) -> tuple[str, ...]:
    """The objects that most recordings move."""
    moved = [moved_objects(item, Hold(None, None)) for item in batch.thinned(20).trajectories]
    return tuple(name for name in _all_names(batch) if sum(name in own for own in moved) > len(moved) / 2)


def _quoted(names: Sequence[str]) -> str:
    return listing(map(repr, names), 6)
