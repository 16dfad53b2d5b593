"""The stages that prepare the data: `simulate`, `load` and `split`."""

from collections import Counter
from pathlib import Path

from robofot._hashing import digest
from robofot.data.batch import as_batch
from robofot.data.screening import name_outliers
from robofot.errors import DataError, RobofotError, listing, notify
from robofot.evaluate.leakage import copies, origin
from robofot.evaluate.splits import group_labels, joined, split
from robofot.io.archive import write_trajectories
from robofot.io.export.csv import mark_simulated
from robofot.io.recordings import Recordings
from robofot.io.writing import stage_folder, write_json
from robofot.kinematics.matching import refuse_mismatch, rig_for, rig_within_limits
from robofot.sim.setups import get_setup, mark_scene
from robofot.workflow.config import Simulation, read_card
from robofot.workflow.project import Plan, check_inputs, reached_from
from robofot.workflow.store import DataFacts, SplitNames, Store

_USUAL_DEMONSTRATIONS = 5


def write_simulated(folder: Path, wanted: Simulation) -> None:
    """Synthetic demonstrations, in the layout of the real data sets for their robot."""
    from robofot.sim.synthetic import simulate, write_recordings  # the other stages need no PyBullet

    setup = get_setup(wanted.task, wanted.robot)
    write_recordings(folder, setup, simulate(wanted.task, wanted.count, wanted.seed, wanted.robot))
    mark_simulated(folder)
    mark_scene(folder, setup)


def run_simulate(plan: Plan) -> None:
    """Make synthetic demonstrations for the cards that have no path."""
    with stage_folder(plan.simulated) as folder:
        mark_simulated(folder)
        for name, card in plan.datasets.items():
            if card.simulate and not card.path:
                write_simulated(folder / name, card.simulate)


def _facts(found: Recordings) -> DataFacts:
    joints, names = found[0].joints, [recording.name for recording in found]
    content = digest([digest(it.positions) for it in found], joints, *(it.time for it in found))
    rig, _ = rig_within_limits(found, None)
    return DataFacts(
        format=found.format,
        joints=list(joints),
        names=names,
        simulated=any(recording.simulated for recording in found),
        notices=found.notices,
        hash=content,
        robot=rig.robot.name if rig else None,
        origins=[origin(*found._origins[name]) if name in found._origins else digest(content, name) for name in names],
    )


def run_load(plan: Plan) -> None:
    """Read each card's recordings into datasets/prepared."""
    with stage_folder(plan.prepared) as folder:
        for name, card in plan.datasets.items():
            try:
                found = read_card(card, plan.data_path(name))
                check_inputs(plan, reached_from(card, found))
                if card.robot:
                    refuse_mismatch(found, rig_for(found[0].joints, card.robot, layout=found[0].layout))
            except RobofotError as error:
                raise DataError(f"Data set {name}: {error}") from error
            for notice in found.notices:
                notify(f"{name}: {notice}")
            name_outliers(as_batch(found, name), name)
            write_trajectories(folder / f"{name}.h5", found)
            write_json(folder / f"{name}.json", _facts(found).to_json())


def _copies(store: Store, first: str, second: str) -> set[tuple[int, int]]:
    ours, theirs = store.recordings(first).trajectories, store.recordings(second).trajectories
    return copies(ours, store.facts(first).origins, theirs, store.facts(second).origins)


def _refuse_leaks(store: Store) -> None:
    for pair in store.plan.pairs:
        if shared := sorted({index for _, index in _copies(store, *pair)}):
            names = store.facts(pair.target).names
            raise DataError(
                f"{pair}: the source holds the target's own {listing((names[index] for index in shared), 3)}, whole, "
                "trimmed, rescaled or with other joints, so test recordings would reach training. "
                "Leave them out of one side, with `pattern`."
            )


def _groups(store: Store, target: str) -> list[str]:
    labels = group_labels(store.facts(target).names, store.plan.datasets[target].groups, f"Data set {target}")
    with_copies = joined(labels, _copies(store, target, target))
    if with_copies != labels:
        notify(f"{target}: some recordings are copies of others, and are kept on one side of the split.")
    return with_copies


def run_split(plan: Plan) -> None:
    """Choose each target's training and test recordings for each seed, and refuse a source that holds any of them."""
    store, params = Store(plan), plan.params.split
    _refuse_leaks(store)
    with stage_folder(plan.splits) as folder:
        for target in plan.targets:
            names, labels = store.facts(target).names, _groups(store, target)
            available = len(labels) - max(Counter(labels).values())  # if the largest group is kept for testing
            train = params.train or max(min(_USUAL_DEMONSTRATIONS, available), 1)
            records = []
            for seed in plan.split_seeds:
                chosen = split(labels, train, seed, params.test_from, f"Data set {target}")
                record = SplitNames(
                    train=[names[index] for index in chosen.train],
                    test=[names[index] for index in chosen.test],
                    groups=[labels[index] for index in chosen.train],
                    test_groups=[labels[index] for index in chosen.test],
                )
                records.append(record.to_json())
            write_json(folder / f"{target}.json", records)
