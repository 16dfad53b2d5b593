"""Generate varied curves around the training recordings: with the source (`augment`), and without (`noise`)."""

from collections.abc import Mapping
from pathlib import Path

from robofot._hashing import code_digest, digest
from robofot._parallel import for_each
from robofot.data.batch import Batch, as_batch
from robofot.data.warps import KNOTS
from robofot.generate.augmentation import Source, generate, sources_with_robots
from robofot.generate.variation import TRAINING
from robofot.io.archive import write_trajectories
from robofot.io.writing import stage_folder, write_text
from robofot.kinematics.matching import RobotLike
from robofot.retarget.end_effector import EndEffectors
from robofot.retarget.explanation import Workspace
from robofot.workflow.project import DEMONSTRATIONS, Plan
from robofot.workflow.report.figures import before_and_after, hand_paths_figure, save_figure
from robofot.workflow.store import EXPLANATION_FILE, HAND_PATHS_FILE, Store, varied_file

_STAMP = "inputs.txt"


def vary(
    sources: Mapping[str, Source], target: Batch, robot: RobotLike | None, count: int, seed: int, path: Path, title: str
) -> None:
    """Save `count` new demonstrations for the target's `robot`, with pictures and an explanation beside them."""
    generated = generate(sources, target, count, seed)
    made, first = as_batch(generated.curves, "generated set"), next((it.curves for it in sources.values()), None)
    write_trajectories(path, made.trajectories)
    save_figure(before_and_after(first, made, target, title, "generated"), path.with_name("curves.png"))
    workspace = Workspace(target.arm.thinned(200).grid(KNOTS), EndEffectors.of_curves(target, robot))
    save_figure(hand_paths_figure(made, "generated", target, workspace, title), path.with_name(HAND_PATHS_FILE))
    lines = [*generated.explanation(), workspace.describe(made)]
    write_text(path.with_name(EXPLANATION_FILE), "\n".join(lines) + "\n")


def _inputs(plan: Plan, store: Store) -> str:
    runs = [
        (pair, seed, transfer, [store.facts(name).hash for name in pair], store.split(pair.target, seed).train)
        for pair, seed, transfer in plan.vary_runs
    ]
    robots = [robot and robot.content_hash for pair in plan.pairs for robot in store.robots(pair)]
    return digest(runs, plan.params.push.count, robots, code_digest("curves", "kinematics", "transport", "generate"))


def run(plan: Plan) -> None:
    store = Store(plan)
    runs = {varied_file(*item): item for item in plan.vary_runs}

    def make(name: Path) -> None:
        pair, seed, transfer = runs[name]
        given = None if transfer == "noise" else {pair.source: store.curves(pair.source)}
        robots, count = store.robots(pair), plan.params.push.count
        sources, target = sources_with_robots(given, *robots), store.part(pair.target, seed, "train")
        if transfer == DEMONSTRATIONS:
            vary(sources, target, robots[1], count, seed, folder / name, f"{pair}, augment")
        else:
            write_trajectories(folder / name, generate(sources, target, count, seed, TRAINING).curves)

    with stage_folder(plan.varied) as folder:
        for_each(make, list(runs), "Varying")
        write_text(folder / _STAMP, _inputs(plan, store))


def catch_up(plan: Plan) -> None:
    """Run this stage if it is due. A dvc.yaml from before it existed does not."""
    stamp = plan.varied / _STAMP
    if not stamp.is_file() or stamp.read_text(encoding="utf-8") != _inputs(plan, Store(plan)):
        run(plan)
