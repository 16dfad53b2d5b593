"""The `rollout` stage: train policies in three ways, and let each drive the target's robot on new placements."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from robofot._parallel import in_parallel
from robofot.data.trajectory import Trajectory
from robofot.errors import RobofotWarning, printable
from robofot.io.archive import StoredTrajectories
from robofot.io.writing import stage_folder, write_json
from robofot.sim.setups import Setup
from robofot.workflow.config import RolloutParams
from robofot.workflow.project import MapRun, Pair, Plan
from robofot.workflow.report.policies import (
    METRICS_FILE,
    RECORD_FILE,
    TRAINED_ON,
    Concordance,
    PolicyResult,
    Rollouts,
    skipped_line,
    summary_lines,
)
from robofot.workflow.store import Store, usable_rows

if TYPE_CHECKING:  # PyBullet and torch are imported only if there is something to roll out
    from robofot.sim.rollout import Rollout


class _Training(NamedTuple):
    """One policy. Those without a source serve all pairs of their target."""

    target: str
    source: str | None
    backbone: str
    transfer: str

    @property
    def file(self) -> Path:
        folder = Pair(self.source, self.target).folder if self.source else self.target
        return Path(folder, f"{self.backbone}-{self.transfer}.safetensors")


def _trainings(pair: Pair, params: RolloutParams) -> list[_Training]:
    return [
        _Training(pair.target, pair.source if transfer == "augment" else None, backbone, transfer)
        for backbone in params.backbones
        for transfer in TRAINED_ON
    ]


def _reason_to_skip(store: Store, pair: Pair) -> str | None:
    params, setup, source = store.plan.params.rollout, store.setup(pair.target), store.setup(pair.source)
    if params is None:
        return "params.yaml has no `rollout` section; a new project's has one to copy"
    if not params.placements:
        return "rollout.placements is 0"
    if setup is None:
        return "the target has no simulated task"
    demonstrations, name = store.part(pair.target, 0, "train").trajectories, setup.task.objects[0].name
    if any(set(demonstration.objects) != {name} for demonstration in demonstrations):
        return f"the target's recordings must track just the {name}"
    if source and source.task.name != setup.task.name and not params.other_tasks:
        return "the source shows another task, and rollout.other_tasks is false"
    return setup.controller_mismatch(demonstrations[0].joints, demonstrations[0].gripper_names)


def _with_source(plan: Plan, pair: Pair) -> tuple[list[Trajectory], bool]:
    """As in `Policy.fit`, the mapped source and the new motions, but those that the earlier stages made.

    Also whether the source proved of no use: mapped motions without objects teach a policy nothing.
    """
    generated = list(StoredTrajectories(plan.varied / plan.demonstrations_file(pair)))
    if plan.params.map.method != "motion-fot":  # the new motions come from a MotionFOT all the same
        return generated, False
    path = plan.pushed / MapRun(pair, 0).file
    mapped = [motion for motion in StoredTrajectories(path, usable_rows(path)) if motion.objects]
    return [*mapped, *generated], not mapped


@dataclass(frozen=True, eq=False)
class _Stage:
    store: Store
    params: RolloutParams
    policies: Path  # the folders that are being written
    results: Path

    def setup(self, target: str) -> Setup:
        setup = self.store.setup(target)
        assert setup is not None  # or its pairs were skipped
        return setup

    def time_limit(self, target: str) -> float:
        return self.params.time_limit * float(self.store.part(target, 0, "train").durations.max())

    def train(self, trainings: Sequence[_Training]) -> list[dict[str, Any]]:
        """Save each policy, and return what `PolicyResult` says of its training."""
        import torch

        from robofot.forecast.policy.estimator import Policy
        from robofot.generate.augmentation import policy_motions

        store, plan, count = self.store, self.store.plan, self.store.plan.params.push.count
        without_source = {}
        for target in dict.fromkeys(training.target for training in trainings):
            demonstrations, robot = store.part(target, 0, "train"), self.setup(target).robot
            without_source[target] = policy_motions({}, demonstrations, count, 0, robot)

        def fit(training: _Training) -> dict[str, Any]:
            target, source, backbone, transfer = training
            motions, source_unused = without_source[target] if transfer == "noise" else [], False
            if source:
                motions, source_unused = _with_source(plan, Pair(source, target))
            generated = 0 if transfer == "target" else count
            settings = self.params.resolved(plan.profile.effort)
            torch.set_num_threads(1)  # sums then add up in one order, so every worker gives the same numbers
            policy = Policy(self.setup(target).robot, backbone=backbone, generated=generated, **settings)
            policy._fit_motions(store.part(target, 0, "train"), motions)
            policy.save(self.policies / training.file)
            return {
                "settings": settings,
                "motions": len(motions),
                "source_unused": source_unused,
                "loss_curve": policy.loss_curve_,
                "mse": policy._forecast_error(store.part(target, 0, "test").trajectories),
            }

        return list(in_parallel(fit, trainings, "Training policies", even=True))

    def roll_out(self, trainings: Sequence[_Training]) -> list[list["Rollout"]]:
        """Each policy, as it was saved, on each placement."""
        from robofot.forecast.policy.estimator import Policy
        from robofot.sim.rollout import Interface, Placement, draw_placements, roll_out

        count, load = self.params.placements, cache(Policy.load)
        setups = {training.target: self.setup(training.target) for training in trainings}
        placements = {target: draw_placements(setup, count, self.params.seed) for target, setup in setups.items()}
        limits = {target: self.time_limit(target) for target in setups}

        def attempt(item: tuple[_Training, Placement]) -> "Rollout":
            training, placement = item
            policy, target = load(self.policies / training.file), training.target
            interface = Interface(policy.joints_, policy.gripper_names_, policy.rate_)
            return roll_out(setups[target], policy, interface, placement, limits[target])

        items = [(training, placement) for training in trainings for placement in placements[training.target]]
        rollouts = list(in_parallel(attempt, items, "Rolling out"))
        return [rollouts[first : first + count] for first in range(0, len(rollouts), count)]

    def replay(self, pair: Pair, alone: Sequence["Rollout"], with_source: Sequence["Rollout"]) -> int:
        """Show the first placement on which the policy from the demonstrations alone fails, and return its index."""
        from robofot.sim.render import Panel
        from robofot.sim.replay import replay

        shown = next((index for index, rollout in enumerate(alone) if rollout.fault), 0)
        setup, count = self.setup(pair.target), len(self.store.split(pair.target, 0).train)
        titles = {f"policy from {count} demonstrations": alone[shown], "policy with the source": with_source[shown]}
        panels = [Panel(title, it.commands, setup.rig, setup=setup, played=it.playback) for title, it in titles.items()]
        speed = max(panel.duration for panel in panels) / panels[1].duration  # a failure may go on to the time limit
        replay(panels, [self.results / f"{pair.folder}.gif"], self.store.plan.params.replay.frames, speed)
        return shown

    def run(self, pairs: Sequence[Pair]) -> dict[Pair, Rollouts]:
        trainings = list(dict.fromkeys(training for pair in pairs for training in _trainings(pair, self.params)))
        with warnings.catch_warnings():
            # `vary` has given the notices on the data, and a failing policy's on its inputs say no more than its fault.
            warnings.simplefilter("ignore", RobofotWarning)
            trained = dict(zip(trainings, self.train(trainings), strict=True))
            rollouts = dict(zip(trainings, self.roll_out(trainings), strict=True))
        records = {}
        for number, pair in enumerate(pairs):
            own, shown = _trainings(pair, self.params), None
            if number < self.store.plan.params.replay.pairs:
                alone, _, with_source = own[: len(TRAINED_ON)]
                shown = self.replay(pair, rollouts[alone], rollouts[with_source])
            policies = [_result(training, trained[training], rollouts[training]) for training in own]
            records[pair] = Rollouts(
                task=self.setup(pair.target).task.goal,
                policies=policies,
                seed=self.params.seed,
                seconds=self.time_limit(pair.target),
                shown=shown,
                **_concordances(policies),
            )
        return records


def _result(training: _Training, trained: Mapping[str, Any], rollouts: Sequence["Rollout"]) -> PolicyResult:
    from scipy.stats import binomtest

    faults = [rollout.fault for rollout in rollouts]
    low, high = binomtest(faults.count(None), len(faults)).proportion_ci(method="wilson")
    return PolicyResult(
        backbone=training.backbone,
        transfer=training.transfer,
        weights=training.file.as_posix(),
        faults=faults,
        interval=(low, high),
        **trained,
    )


def _concordances(policies: Sequence[PolicyResult]) -> dict[str, Any]:
    """The data move both the error and the success, so backbones with the same data are also compared by themselves."""
    if len(policies) == len(TRAINED_ON):
        return {}
    errors, successes = np.array([[policy.mse, policy.successes] for policy in policies]).T
    by_transfer = (values.reshape(-1, len(TRAINED_ON)).T for values in (errors, successes))
    return {"overall": Concordance.of(errors[None], successes[None]), "within": Concordance.of(*by_transfer)}


def run_rollout(plan: Plan) -> None:
    store, params = Store(plan), plan.params.rollout
    if params is None and not (plan.root / "dvc.yaml").exists():  # as in `robofot compare`
        return
    records = {pair: Rollouts(skipped=_reason_to_skip(store, pair)) for pair in plan.pairs}
    pairs = [pair for pair, record in records.items() if not record.skipped]
    for pair, record in records.items():
        if record.skipped:
            print(printable(skipped_line(pair, record)), flush=True)
    with stage_folder(plan.policies) as policies, stage_folder(plan.results / "rollouts") as results:
        if params and pairs:
            records |= _Stage(store, params, policies, results).run(pairs)
        write_json(results / RECORD_FILE, {pair.folder: record.to_json() for pair, record in records.items()})
    write_json(plan.results / METRICS_FILE, {pair.folder: record.metrics() for pair, record in records.items()})
    print(printable("\n".join(summary_lines(records))), end="")
