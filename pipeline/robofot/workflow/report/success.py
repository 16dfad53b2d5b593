"""How many exported motions do their target's simulated task: the record, its sentence, its table and its metrics."""

from collections import Counter
from collections.abc import Mapping, Sequence
from statistics import median
from typing import Any

from robofot._schema import Record
from robofot.errors import listing
from robofot.io.writing import read_json
from robofot.workflow.project import Pair, Plan
from robofot.workflow.report.tables import Table

SUCCESS_FILE = "success.json"  # in results/
TRIAL_FILE = "trials.json"  # in results/exports/
METHOD = (
    "Motors play each motion in PyBullet, with the object where the motion says that it starts. A motion without "
    "objects gets one below where its gripper first closes, which is an easier test. Plain retargeting takes the same "
    "source motions to the same places on the table, with the true offset between the two robots' bases. The grasp's "
    "distance from that of its source motion shows whether the source's positions were carried over."
)


class Attempt(Record):
    name: str
    fault: str | None = None  # why the task was not done
    cm_from_source: float | None = None  # between its grasp and its source motion's, on the table
    object_assumed: bool = False  # whether the motion has no object, so that one was put below its grasp


def _done(attempts: Sequence[Attempt]) -> int:
    return sum(attempt.fault is None for attempt in attempts)


def _faults(attempts: Sequence[Attempt]) -> str:
    faults = Counter(attempt.fault for attempt in attempts if attempt.fault)
    return listing(f"{count} {fault}" for fault, count in faults.most_common())


def _count(attempts: Sequence[Attempt]) -> str:
    return f"{_done(attempts)} of {len(attempts)} ({_done(attempts) / len(attempts):.0%})"


class Trial(Record):
    """One pair's exported motions and training demonstrations at the target's task, or why they were not judged."""

    not_judged: str | None = None
    task: str | None = None
    exported: Sequence[Attempt] = ()
    demonstrations: Sequence[Attempt] = ()
    retargeted: Sequence[Attempt] = ()  # plain retargeting of the same source motions, if both sides do one task

    @property
    def objects_assumed(self) -> int:
        return sum(attempt.object_assumed for attempt in self.exported)

    @property
    def cm_from_source(self) -> float | None:
        """The median, over the motions that close their gripper."""
        distances = [attempt.cm_from_source for attempt in self.exported if attempt.cm_from_source is not None]
        return median(distances) if distances else None

    def figures(self) -> dict[str, float]:
        if self.not_judged:
            return {}
        groups = {
            "exported_success": self.exported,
            "demonstrations_success": self.demonstrations,
            "plain_retargeting_success": self.retargeted,
        }
        shares = {name: _done(attempts) / len(attempts) for name, attempts in groups.items() if attempts}
        if self.objects_assumed:
            shares["object_placed_under_grasp"] = self.objects_assumed / len(self.exported)
        return shares | ({} if self.cm_from_source is None else {"grasp_cm_from_source": self.cm_from_source})

    def failures(self) -> str:
        """What the table of successes leaves out."""
        kinds = {"exported motions": self.exported, "plainly retargeted motions": self.retargeted}
        return " ".join(f"Of the {kind}, {_faults(own)}." for kind, own in kinds.items() if _faults(own))

    def __str__(self) -> str:
        if self.not_judged:
            return f"The task was not judged: {self.not_judged}."
        text = (
            f"In simulation, {_count(self.exported)} exported motions do the task ({self.task}), "
            f"and {_count(self.demonstrations)} of the target's demonstrations."
        )
        if faults := _faults(self.exported):
            text += f" Of the rest, {faults}."
        if self.objects_assumed:
            text += f" For {self.objects_assumed} that do not say where the object is, it was put under the grasp."
        if self.cm_from_source is not None:
            text += f" They grasp a median of {self.cm_from_source:.1f} cm from where their source motions did."
        if self.retargeted:
            faults = _faults(self.retargeted)
            text += f" With plain retargeting, {_count(self.retargeted)} do the task{f': {faults}' if faults else ''}."
        return text


def success_summary(trials: Sequence[Trial]) -> str:
    """All pairs' results, to end a sentence on the exported motions."""
    attempts = [attempt for trial in trials for attempt in trial.exported]
    if not attempts:
        return "whether they do the task was not judged."
    text = f"{_done(attempts)} of {len(attempts)} do the task in simulation"
    assumed = sum(trial.objects_assumed for trial in trials)
    text += f" ({assumed} with the object put under the grasp)." if assumed else "."
    if compared := [trial for trial in trials if trial.retargeted]:
        ours = [attempt for trial in compared for attempt in trial.exported]
        plain = [attempt for trial in compared for attempt in trial.retargeted]
        text += (
            f" Where both robots do one task, {_done(ours)} of {len(ours)} do, against {_done(plain)} of {len(plain)} "
            "by plain retargeting."
        )
    return text


def success_metrics(trials: Mapping[Pair, Trial]) -> dict[str, Any]:
    """What `dvc metrics show` prints."""
    return {
        pair.folder: {"task": "not judged" if trial.not_judged else "simulated", **trial.figures()}
        for pair, trial in trials.items()
    }


def read_trials(plan: Plan, pairs: Sequence[Pair]) -> dict[Pair, Trial]:
    """None before the export stage has run."""
    path = plan.results / "exports" / TRIAL_FILE
    found = read_json(path) if path.is_file() else {}
    return {pair: Trial.of_file(found[pair.folder], path) for pair in pairs if pair.folder in found}


def success_table(trials: Mapping[Pair, Trial]) -> Table:
    if all(trial.not_judged for trial in trials.values()):
        reasons = [[str(pair), f"not judged: {trial.not_judged}"] for pair, trial in trials.items()]
        return Table("Motions that do the task", ["pair", "task"], reasons)
    rows: list[list[Any]] = []
    for pair, trial in trials.items():
        if trial.not_judged:
            rows.append([str(pair), "not judged", None, "not judged", None, None])
            continue
        retargeted = _count(trial.retargeted) if trial.retargeted else None
        placed = "under the grasp" if trial.objects_assumed else "where the motion says"
        counts = [_count(trial.exported), retargeted, _count(trial.demonstrations)]
        rows.append([str(pair), *counts, trial.cm_from_source, placed])
    header = ["pair", "exported", "plain retargeting", "demonstrations", "grasp from the source's, cm", "object placed"]
    return Table("Motions that do the task (simulated)", header, rows)
