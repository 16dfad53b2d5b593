"""The stages that `map` and `augment` share with the pipeline: fit the map, map the source (`push`), and `vary`."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from robofot._hashing import code_digest, digest
from robofot._memo import remembering
from robofot._parallel import for_each
from robofot.data.batch import Batch, as_batch
from robofot.data.trajectory import Array
from robofot.data.warps import KNOTS
from robofot.errors import RobofotWarning
from robofot.fot.base import CurveMap
from robofot.generate.augmentation import generate
from robofot.generate.folds import make_folds
from robofot.generate.sources import Source
from robofot.io.archive import stored, write_trajectories
from robofot.io.writing import stage_folder, write_json, write_text
from robofot.kinematics.matching import RobotLike
from robofot.retarget.end_effector import EndEffectors, out_of_reach
from robofot.retarget.estimator import MotionFOT
from robofot.retarget.explanation import Workspace
from robofot.retarget.registry import load_map
from robofot.workflow.project import FoldRun, MapRun, Pair, Plan
from robofot.workflow.report.figures import before_and_after, paths_figure, save_figure, save_map_plots
from robofot.workflow.store import (
    EXPLANATION_FILE,
    IRRELEVANT,
    OUT_OF_REACH,
    PATHS_FILE,
    Store,
    left_out_file,
    relevant_rows,
    write_folds,
)

# In each of these stages' folders: a hash of what it was made from. The dvc.yaml of an earlier release lacks `vary`,
# or does not say that it reads the maps, so `vary` and its readers see for themselves whether a folder is current.
_STAMP = "inputs.txt"


def fit_map(
    unfitted: CurveMap, source: Batch, target: Batch, path: Path, title: str | None = None, **known: Any
) -> CurveMap:
    """Fit the map and save it. With a `title`, its pictures go beside it."""
    fitted = unfitted.fit(source, target, **known)
    fitted.save(path)
    if title:
        save_map_plots(fitted, path.parent, title, source.simulated or target.simulated)
    return fitted


def map_motions(fitted: MotionFOT, source: Batch, path: Path) -> tuple[Batch, Array]:
    """Save the mapped source, and beside it which motions to leave out. Also returns their tracking errors."""
    on_disk = partial(stored, path)
    trajectories, errors, left_out = fitted._transform_with_errors(source, report=True, collect=on_disk, judge=True)
    names = [recording.name for recording in source.trajectories]
    irrelevant = left_out.tolist()
    unreachable = [row for row in np.flatnonzero(out_of_reach(errors)).tolist() if row not in irrelevant]
    lists = {
        IRRELEVANT: [{"index": row, "name": names[row]} for row in irrelevant],
        OUT_OF_REACH: [{"index": row, "name": names[row], "cm": round(100 * errors[row, 0], 1)} for row in unreachable],
    }
    for reason, listed in lists.items():
        if listed:
            write_json(left_out_file(path, reason), listed)
    return Batch(trajectories=trajectories), errors


def save_paths(fitted: MotionFOT, source: Batch, made: Batch, target: Batch, title: str, folder: Path) -> None:
    """Picture the end effector's paths: the source's, and those `made` from it beside the target's."""
    following, origin = fitted._source_end_effectors, None
    if following:
        origin = source, Workspace(source.arm.thinned(1).grid(2), following)
    figure = paths_figure(made, "mapped", target, fitted._explanation.workspace, title, origin)
    save_figure(figure, folder / PATHS_FILE)


def map_source(fitted: CurveMap, source: Batch, target: Batch, path: Path, title: str | None = None) -> None:
    """Save a mapped trajectory for each of the source's, under its name. With a `title`, pictures go beside them."""
    if isinstance(fitted, MotionFOT):
        mapped, errors = map_motions(fitted, source, path)
        if title:
            lines = [*fitted._explanation.lines(), *fitted._explanation.coverage_lines(mapped, errors)]
            write_text(path.with_name(EXPLANATION_FILE), "\n".join(lines) + "\n")
            save_paths(fitted, source, mapped, target, title, path.parent)
    else:
        mapped = as_batch(fitted.transform(source), "mapped set")
        write_trajectories(path, mapped.trajectories)
    if title:
        save_figure(before_and_after(source, mapped, target, title), path.with_name("curves.png"))


def make_demonstrations(
    sources: Mapping[str, Source],
    target: Batch,
    robot: RobotLike | None,
    count: int,
    seed: int,
    path: Path,
    title: str,
    scenes: Sequence[Mapping[str, Array]] | None = None,
) -> None:
    """Save `count` new demonstrations for the target's `robot`, with pictures and an explanation beside them."""
    trajectories, lines = generate(sources, target, count, seed, robot, scenes, partial(stored, path))
    made = Batch(trajectories=trajectories)
    first_source = next((source.trajectories for source in sources.values()), None)
    save_figure(before_and_after(first_source, made, target, title, "generated"), path.with_name("curves.png"))
    workspace = Workspace(target.arm.thinned(200).grid(KNOTS), EndEffectors.of_curves(target, robot))
    save_figure(paths_figure(made, "generated", target, workspace, title), path.with_name(PATHS_FILE))
    write_text(path.with_name(EXPLANATION_FILE), "\n".join([*lines, workspace.describe(made)]) + "\n")


def _title(plan: Plan, run: MapRun) -> str | None:
    """Only the first split's own map is pictured."""
    return None if run.seed or run.paper else f"{run.pair}, {plan.params.map.method}"


def _map_stamp(store: Store) -> str:
    plan = store.plan
    data = {name: store.digest(plan.prepared / f"{name}.h5") for name in plan.datasets}
    robots = {name: robot.content_hash for name in plan.datasets if (robot := store.named_robot(name))}
    splits = {name: store.digest(plan.splits / f"{name}.json") for name in plan.targets}
    return digest(
        plan.map_runs, plan.params.map.model_dump(), data, robots, splits, code_digest("workflow.stages.mapping")
    )


def _vary_stamp(store: Store) -> str:
    return digest(_map_stamp(store), list(map(repr, store.plan.fold_runs)), store.plan.params.push.count)


def _stamp_in(folder: Path) -> str:
    with suppress(OSError):
        return (folder / _STAMP).read_text(encoding="utf-8")
    return ""


@remembering()
def run_map(plan: Plan) -> None:
    """Fit a map for each pair and seed, on the training recordings alone."""
    store = Store(plan)

    def fit(run: MapRun) -> None:
        source, demonstrations = store.source(run), store.part(run.pair.target, run.seed, "train")
        assert source.map is not None
        with warnings.catch_warnings():
            if run.seed:  # the first split's notices speak for the others
                warnings.simplefilter("ignore", RobofotWarning)
            fit_map(source.map, source.trajectories, demonstrations, folder / run.file, _title(plan, run))

    with stage_folder(plan.maps) as folder:
        for_each(fit, plan.map_runs, "Fitting maps")
        write_text(folder / _STAMP, _map_stamp(store))


def run_push(plan: Plan) -> None:
    """Map each source into its target's domain."""
    store = Store(plan)

    def push(run: MapRun) -> None:
        source, demonstrations = store.recordings(run.pair.source), store.part(run.pair.target, run.seed, "train")
        map_source(load_map(plan.maps / run.file), source, demonstrations, folder / run.file, _title(plan, run))

    with stage_folder(plan.pushed) as folder:
        for_each(push, sorted(plan.push_runs, key=lambda run: run.paper), "Mapping the source")
        write_text(folder / _STAMP, _stamp_in(plan.maps))


@remembering()
def run_vary(plan: Plan) -> None:
    """Make the predictors' folds, and new demonstrations for each pair."""
    store = Store(plan)
    maps_are_current, pushed_is_current = (_stamp_in(it) == _map_stamp(store) for it in (plan.maps, plan.pushed))

    def source_of(run: MapRun) -> Source:
        source = store.source(run)
        if maps_are_current and run in plan.map_runs:
            source.fits[()] = load_map(plan.maps / run.file)
        return source

    def save_folds(runs: list[FoldRun]) -> None:
        """Of one pair and seed, so that they can share the folds' maps."""
        (source, target), seed = runs[0].pair, runs[0].settings.seed
        demonstrations, groups = store.part(target, seed, "train"), store.split(target, seed).groups
        sources = {} if runs[0].transfer == "noise" else {source: source_of(runs[0].map_run)}
        if pushed_is_current and any(run.transfer == "fot" for run in runs):
            pushed = plan.pushed / runs[0].map_run.file
            sources[source] = replace(sources[source], mapped=store.batch(pushed).take(relevant_rows(pushed)))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RobofotWarning)  # the other stages give these notices once
            for run in runs:
                write_folds(folder / run.file, make_folds(demonstrations, sources, run.transfer, run.settings, groups))

    def save_demonstrations(pair: Pair) -> None:
        run = MapRun(pair, 0)
        source = source_of(run) if plan.params.map.method == MotionFOT.method else store.source(run, motion_fot=True)
        target, robot = store.part(pair.target, 0, "train"), store.named_robot(pair.target)
        path, count = folder / plan.demonstrations_file(pair), plan.params.push.count
        make_demonstrations({pair.source: source}, target, robot, count, 0, path, f"{pair}, augment")

    together: dict[tuple[MapRun, bool], list[FoldRun]] = {}
    for run in sorted(plan.fold_runs, key=lambda run: run.transfer == "noise" or run.paper):  # the quick ones last
        together.setdefault((run.map_run, run.transfer == "noise"), []).append(run)
    tasks = [partial(save_demonstrations, pair) for pair in plan.pairs]
    tasks += [partial(save_folds, runs) for runs in together.values()]
    with stage_folder(plan.varied) as folder:
        for_each(lambda task: task(), tasks, "Generating training data")
        write_text(folder / _STAMP, _vary_stamp(store))


def vary_if_stale(plan: Plan) -> None:
    if _stamp_in(plan.varied) != _vary_stamp(Store(plan)):
        run_vary(plan)
