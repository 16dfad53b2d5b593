"""Choose each target's training and test recordings, for each seed, and refuse a source that holds any of them."""

from collections import Counter

from robofot.errors import DataError, listing, notify
from robofot.evaluate.leakage import copies
from robofot.evaluate.splits import group_labels, joined, split
from robofot.io.writing import stage_folder, write_json
from robofot.workflow.project import Plan
from robofot.workflow.store import SplitNames, Store

_USUAL_TRAIN = 5


def _copies(store: Store, first: str, second: str) -> set[tuple[int, int]]:
    ours, theirs = store.curves(first).trajectories, store.curves(second).trajectories
    return copies(ours, store.facts(first).origins, theirs, store.facts(second).origins)


def _check_no_leak(plan: Plan, store: Store) -> None:
    for pair in plan.pairs:
        if shared := sorted({index for _, index in _copies(store, *pair)}):
            names = store.facts(pair.target).names
            raise DataError(
                f"{pair}: the source holds the target's own {listing((names[index] for index in shared), 3)}, whole, "
                "trimmed or with other joints, so test recordings would reach training. "
                "Leave them out of one side, with `pattern`."
            )


def _groups(plan: Plan, store: Store, target: str) -> list[str]:
    labels = group_labels(store.facts(target).names, plan.datasets[target].groups, f"Data set {target}")
    with_copies = joined(labels, _copies(store, target, target))
    if with_copies != labels:
        notify(f"{target}: some recordings are copies of others, and are kept on one side of the split.")
    return with_copies


def run(plan: Plan) -> None:
    store, params = Store(plan), plan.params.split
    _check_no_leak(plan, store)
    with stage_folder(plan.splits) as folder:
        for target in plan.targets:
            names, labels = store.facts(target).names, _groups(plan, store, target)
            train = params.train or max(min(_USUAL_TRAIN, len(labels) - max(Counter(labels).values())), 1)
            chosen = [split(labels, train, seed, params.test_from, f"Data set {target}") for seed in plan.split_seeds]
            parts = [
                SplitNames(
                    train=[names[index] for index in part.train],
                    test=[names[index] for index in part.test],
                    groups=[labels[index] for index in part.train],
                    test_groups=[labels[index] for index in part.test],
                )
                for part in chosen
            ]
            write_json(folder / f"{target}.json", [part.to_json() for part in parts])
