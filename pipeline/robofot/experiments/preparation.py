"""A study's steps before training: load, split, fit the maps, push."""

from typing import Any

from robofot._files import atomic_folder, digest, write_json
from robofot._progress import progress
from robofot.curves.archive import write_trajectories
from robofot.curves.batch import as_batch
from robofot.errors import DataError, RobofotError, listing, notify
from robofot.experiments.plan import Plan
from robofot.experiments.splits import group_labels, split
from robofot.experiments.store import Store
from robofot.readers.loading import Recordings, read_recordings
from robofot.robots.models import rig_for
from robofot.transport import plots
from robofot.transport.augmentation import augment
from robofot.transport.registry import load_map, make_map


def _facts(found: Recordings) -> dict[str, Any]:
    hashes = [digest(curve.positions) for curve in found]
    return {
        "format": found.format,
        "joints": found[0].joints,
        "names": [curve.name for curve in found],
        "simulated": any(curve.simulated for curve in found),
        "notices": found.notices,
        "hash": digest(hashes, found[0].joints, *(curve.time for curve in found)),
        "recording_hashes": hashes,
    }


def load_datasets(plan: Plan) -> None:
    with atomic_folder(plan.prepared) as folder:
        for name, card in plan.datasets.items():
            try:
                found = read_recordings(plan.data_path(name), card.options)
                if card.robot:
                    rig_for(found[0].joints, card.robot)
            except RobofotError as error:
                raise DataError(f"Data set {name}: {error}") from error
            for notice in found.notices:
                notify(f"{name}: {notice}")
            write_trajectories(folder / f"{name}.h5", found)
            write_json(folder / f"{name}.json", _facts(found))


def _check_no_leak(plan: Plan, store: Store) -> None:
    for pair in plan.pairs:
        source, target = map(store.facts, pair)
        known = set(source["recording_hashes"])
        if shared := [
            name for name, key in zip(target["names"], target["recording_hashes"], strict=True) if key in known
        ]:
            raise DataError(
                f"{pair}: the source holds the target's own {listing(shared, 3)}, so test recordings would reach "
                "training. Remove them from one side."
            )


def split_targets(plan: Plan) -> None:
    store, params = Store(plan), plan.params.split
    _check_no_leak(plan, store)
    with atomic_folder(plan.splits) as folder:
        for target in plan.targets:
            facts, what = store.facts(target), f"Data set {target}"
            names, labels = facts["names"], group_labels(facts["names"], plan.datasets[target].groups, what)
            first: dict[str, str] = {}
            labels = [
                first.setdefault(key, label) for key, label in zip(facts["recording_hashes"], labels, strict=True)
            ]
            if len(first) < len(labels):
                notify(f"{target}: some recordings are copies of others, and are kept on one side of the split.")
            chosen = [split(labels, params.train, seed, params.test_from, what) for seed in plan.seeds]
            parts = [
                {
                    "train": [names[index] for index in part.train],
                    "test": [names[index] for index in part.test],
                    "groups": [labels[index] for index in part.train],
                }
                for part in chosen
            ]
            write_json(folder / f"{target}.json", parts)


def fit_maps(plan: Plan) -> None:
    store, params = Store(plan), plan.params.map
    work = [(pair, seed) for pair in plan.pairs for seed in plan.seeds]
    with atomic_folder(plan.maps) as folder:
        for pair, seed in progress(work, "Fitting maps", len(work)):
            fitted = make_map(params.method, **{"seed": seed, **params.settings})
            fitted.fit(store.curves(pair.source), store.part(pair.target, seed, "train"))
            fitted.save(folder / store.map_path(pair, seed).relative_to(plan.maps))
            if seed == 0:
                plots.save_map_plots(fitted, folder / pair.folder, str(pair), store.simulated(pair))


def push_sources(plan: Plan) -> None:
    store = Store(plan)
    work = [(pair, seed) for pair in plan.pairs for seed in plan.seeds]
    with atomic_folder(plan.pushed) as folder:
        for pair, seed in progress(work, "Pushing", len(work)):
            source, target = store.curves(pair.source), store.part(pair.target, seed, "train")
            if plan.params.augments:
                pushed = augment(source.curves, target.curves, plan.params.push.count, seed)
            else:
                pushed = load_map(store.map_path(pair, seed)).transform(source)
            write_trajectories(folder / store.pushed_path(pair, seed).relative_to(plan.pushed), pushed)
            if seed == 0:
                figure = plots.before_and_after(source, as_batch(pushed, "pushed set"), target, str(pair))
                plots.save_figure(figure, folder / pair.folder / "curves.png")
