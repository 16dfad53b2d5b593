"""How often each policy does its target's simulated task: the record, its sentences, its table and its metrics."""

import textwrap
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from robofot._schema import Record
from robofot.data.trajectory import Array
from robofot.errors import listing
from robofot.io.writing import read_json
from robofot.workflow.project import Pair, Plan
from robofot.workflow.report.tables import SCREEN_WIDTH, Table
from robofot.workflow.report.verdicts import Answer

METRICS_FILE = "rollouts.json"  # in results/
RECORD_FILE = "policies.json"  # in results/rollouts/
# By transfer, in the tables' order.
TRAINED_ON = {
    "target": "the demonstrations alone",
    "noise": "generation, no source",
    "augment": "generation and source",
}
METHOD = (
    "Each policy drives the robot in PyBullet, and is shown the measured joints, its last gripper command and the "
    "object's true pose. All learn from the first split's demonstrations, with the same settings and training steps, "
    "and meet the same new placements. The interval is Wilson's. It allows for the choice of placements, but not of "
    "demonstrations or of the training seed. The MSE is that of a policy's own chunks on the test recordings, so it "
    "cannot be compared with the predictors'. No policy has run on a real robot."
)
_PERMUTATIONS, _LEVEL = 20_000, 0.05


class PolicyResult(Record):
    backbone: str
    transfer: str
    weights: str  # within models/policies
    settings: dict[str, Any]
    motions: int  # mapped and generated, that it learnt from, besides the demonstrations
    source_unused: bool = False  # whether none of its source's motions was mapped with objects
    loss_curve: list[float]
    mse: float  # rad², on the test recordings
    faults: list[str | None]  # on each placement, why the task was not done
    interval: tuple[float, float]  # of the share of successes

    @property
    def method(self) -> str:
        return f"{self.backbone}/{self.transfer}"

    @property
    def trained_on(self) -> str:
        return "generation, source unusable" if self.source_unused else TRAINED_ON[self.transfer]

    @property
    def successes(self) -> int:
        return self.faults.count(None)

    def figures(self) -> dict[str, float]:
        low, high = self.interval
        success = self.successes / len(self.faults)
        return {"success": success, "success_95_low": low, "success_95_high": high, "mse": self.mse}


class Concordance(NamedTuple):
    """Of two policies, how often the one with the lower error succeeded more, and how often less."""

    more: int
    less: int
    p: float  # the chance of so uneven a count, if the errors were dealt out at random

    @classmethod
    def of(cls, errors: Array, successes: Array) -> "Concordance":
        """Kendall's statistic and its permutation test. Policies are compared only within a row of (groups, n)."""

        def order(values: Array) -> Array:
            first, second = np.triu_indices(values.shape[-1], 1)
            return np.sign(values[..., first] - values[..., second])

        agreements = -order(errors) * order(successes)
        shuffled = np.random.default_rng(0).permuted(np.tile(errors, (_PERMUTATIONS, 1, 1)), axis=-1)
        by_chance = (order(shuffled) * order(successes)).sum(axis=(1, 2))
        as_uneven = int((np.abs(by_chance) >= abs(agreements.sum())).sum())
        return cls(int((agreements > 0).sum()), int((agreements < 0).sum()), (as_uneven + 1) / (_PERMUTATIONS + 1))

    def __str__(self) -> str:
        if not self.more + self.less:
            return "unknown, since no two differ in both"
        word = "unclear" if self.p >= _LEVEL else "yes" if self.more > self.less else "no, with less"
        chance = "p < 0.001" if self.p < 0.001 else f"p = {self.p:.2g}"
        return f"{word} (in {self.more} of {self.more + self.less} comparisons, {chance})"


class Rollouts(Record):
    """One pair's policies at the target's task, or why there are none."""

    skipped: str | None = None
    task: str | None = None
    policies: Sequence[PolicyResult] = ()
    seed: int | None = None  # of the placements
    seconds: float | None = None  # the time limit
    shown: int | None = None  # the placement in the replay, from 0
    overall: Concordance | None = None  # with several backbones: among all policies,
    within: Concordance | None = None  # and among those that learnt from the same data

    def table(self, pair: Pair) -> Table:
        rows = []
        for policy in self.policies:
            count, (low, high) = len(policy.faults), policy.interval
            success = f"{policy.successes} of {count} ({policy.successes / count:.0%})"
            rows.append([policy.backbone, policy.trained_on, success, f"{low:.0%} to {high:.0%}", 1e3 * policy.mse])
        header = ["policy", "trained on", "success", "95% interval", "test MSE, 10⁻³ rad²"]
        return Table(f"Policies on new placements, {pair} (simulated)", header, rows)

    def fault_table(self, pair: Pair) -> Table:
        rows = []
        for policy in self.policies:
            if faults := Counter(filter(None, policy.faults)).most_common():
                text = listing(f"{count} {fault}" for fault, count in faults)
                rows.append([policy.backbone, policy.trained_on, text])
        return Table(f"How they failed, {pair} (simulated)", ["policy", "trained on", "placements"], rows)

    def concordance(self) -> str:
        if not self.overall:
            return ""
        return (
            f"Did a lower MSE go with more success? Among all {len(self.policies)} policies: {self.overall}. Among "
            f"backbones that learnt from the same data: {self.within}. Each policy was trained once."
        )

    def replay_caption(self) -> str:
        if self.shown is None:
            return ""
        alone = self.policies[0]
        rule = "the first on which it fails" if alone.faults[self.shown] else "since it fails on none"
        return (
            f"The {alone.backbone} policy from the demonstrations alone on placement {self.shown + 1}, {rule}, beside "
            "the policy with the source (simulated)"
        )

    def metrics(self) -> dict[str, Any]:
        if self.skipped:
            return {"rollouts": "skipped"}
        found: dict[str, Any] = {"rollouts": "simulated", "placements": len(self.policies[0].faults)}
        found |= {policy.method: policy.figures() for policy in self.policies}
        for name, counts in (("all_policies", self.overall), ("same_data", self.within)):
            if counts:
                found.setdefault("success_with_lower_mse", {})[name] = counts._asdict()
        return found


def summary_lines(rollouts: Mapping[Pair, Rollouts]) -> list[str]:
    """For a terminal: the table of each pair that has policies. Each part ends its line."""
    lines = []
    for pair, found in rollouts.items():
        if found.policies:
            lines.append(found.table(pair).markdown())
        if found.overall:
            lines.append(textwrap.fill(found.concordance(), SCREEN_WIDTH) + "\n")
    return lines


def answers(rollouts: Mapping[Pair, Rollouts]) -> list[Answer]:
    """Whether a policy does the task, by each pair's first backbone. Empty if none was rolled out."""
    lines, gains = [], []
    for pair, found in rollouts.items():
        if own := [policy for policy in found.policies if policy.backbone == found.policies[0].backbone]:
            counts = listing(
                f"{policy.successes} with {policy.trained_on.replace(',', ' and')}" for policy in own[::-1]
            )
            lines.append(f"{pair}: of {len(own[0].faults)} new placements in simulation, it succeeds on {counts}.")
            gains.append(own[-1].interval[0] > own[0].interval[1])
    return (
        [Answer("Does a policy do the task?", "helped" if all(gains) else "unclear", "\n".join(lines))] if lines else []
    )


def skipped_line(pair: Pair, rollouts: Rollouts) -> str:
    return f"{pair}: no policy is rolled out, since {rollouts.skipped}." if rollouts.skipped else ""


def read_rollouts(plan: Plan) -> dict[Pair, Rollouts]:
    """None in a study without that stage."""
    path = plan.results / "rollouts" / RECORD_FILE
    found = read_json(path) if path.is_file() else {}
    return {pair: Rollouts.of_file(found[pair.folder], path) for pair in plan.pairs if pair.folder in found}
