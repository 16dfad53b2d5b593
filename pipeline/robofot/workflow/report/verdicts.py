"""The two questions that a study answers for each pair, each against the control that lacks only one thing."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from robofot.errors import listing
from robofot.evaluate.significance import Gain, Trial
from robofot.workflow.project import VERDICT_TRANSFERS, Pair
from robofot.workflow.records import Run
from robofot.workflow.report.tables import Table

# Each question's words, the transfer that it asks about, and its control.
QUESTIONS = {
    "generation": ("Did generated curves help?", "noise", "target"),
    "source": ("Did the source help?", "augment", "noise"),
}
_WORDS = {"better": "helped", "worse": "hurt"}


@dataclass(frozen=True)
class Finding:
    """One question on one pair. There is no gain where a transfer was not run."""

    gain: Gain | None = None
    by_split: tuple[float, ...] = ()

    @classmethod
    def of(cls, ours: dict[int, Run], controls: dict[int, Run]) -> "Finding":
        both = [(ours[seed], controls[seed]) for seed in sorted(ours.keys() & controls.keys())]
        trials = [
            Trial(run.train_groups, run.scores.error_by_group, control.scores.error_by_group, run.scores.windows)
            for run, control in both
        ]
        return cls(Gain.of(trials), tuple(Gain.of([trial]).share for trial in trials)) if trials else cls()

    @property
    def word(self) -> str:
        return _WORDS.get(self.gain.verdict, "unclear") if self.gain else "unclear"

    @property
    def interval(self) -> tuple[float, float] | None:
        gain = self.gain
        return None if gain is None or gain.low is None or gain.high is None else (gain.low, gain.high)


@dataclass(frozen=True)
class PairVerdict:
    pair: Pair
    simulated: bool
    errors: dict[str, float]  # each transfer's mean over the splits, in rad²
    findings: dict[str, Finding]  # by question


@dataclass(frozen=True)
class Answer:
    """One question over all pairs. `word` is helped, hurt, unclear or mixed."""

    question: str
    word: str
    text: str

    def __str__(self) -> str:
        return f"{self.question} {self.text}"


@dataclass(frozen=True)
class Verdicts:
    predictor: str
    pairs: list[PairVerdict]

    @classmethod
    def of(cls, runs: Sequence[Run], predictor: str) -> "Verdicts":
        found = []
        for pair, simulated in {run.pair: run.simulated for run in runs}.items():
            own = [run for run in runs if run.pair == pair and run.predictor == predictor and not run.same_as_sibling]
            seeded = {name: {run.seed: run for run in own if run.transfer == name} for name in VERDICT_TRANSFERS}
            errors = {name: float(np.mean([r.scores.mse for r in by.values()])) for name, by in seeded.items() if by}
            findings = {key: Finding.of(seeded[ours], seeded[control]) for key, (_, ours, control) in QUESTIONS.items()}
            found.append(PairVerdict(pair, simulated, errors, findings))
        return cls(predictor, found)

    @property
    def simulated(self) -> bool:
        return any(verdict.simulated for verdict in self.pairs)

    def _answer(self, key: str) -> Answer:
        question, ours, control = QUESTIONS[key]
        findings = {verdict.pair: verdict.findings[key] for verdict in self.pairs}
        if not any(finding.gain for finding in findings.values()):
            remedy = f"Give a predictor's card the transfers {control} and {ours}."
            return Answer(question, "unclear", f"Unclear: it was not tried. {remedy}")
        if not any(finding.interval for finding in findings.values()):
            remedy = "Raise verdict_seeds in the profile (--seeds), or record more demonstrations."
            return Answer(question, "unclear", f"Unclear: that takes several splits that differ. {remedy}")
        sentences = []
        for word in ("helped", "hurt", "unclear"):
            if group := {pair: finding for pair, finding in findings.items() if finding.word == word}:
                where = _where(list(group), list(findings))
                sentences.append(_sentence(word, where * (len(findings) > 1), list(group.values())))
        words = {finding.word for finding in findings.values()}
        data = "\nThe data are simulated." * self.simulated
        return Answer(question, words.pop() if len(words) == 1 else "mixed", "\n".join(sentences) + data)

    def answers(self) -> list[Answer]:
        return [self._answer(key) for key in QUESTIONS]

    def table(self) -> Table:
        """Each pair's errors and verdicts."""
        rows: list[list[Any]] = [
            [
                str(verdict.pair),
                *(1e3 * verdict.errors[name] if name in verdict.errors else None for name in VERDICT_TRANSFERS),
                *(_cell(finding) for finding in verdict.findings.values()),
            ]
            for verdict in self.pairs
            if any(finding.gain for finding in verdict.findings.values())
        ]
        splits = max(len(finding.by_split) for verdict in self.pairs for finding in verdict.findings.values())
        title = (
            f"Test error of {self.predictor} in 10⁻³ rad² over {splits} split{'s' * (splits != 1)}, and by how much it "
            f"fell, with 95% intervals{' (simulated data)' * self.simulated}"
        )
        return Table(title, ["pair", *VERDICT_TRANSFERS, "generated curves", "the source"], rows)

    def split_table(self) -> Table:
        rows = [
            [
                str(verdict.pair),
                *(", ".join(f"{s:+.1%}" for s in found.by_split) for found in verdict.findings.values()),
            ]
            for verdict in self.pairs
            if any(finding.gain for finding in verdict.findings.values())
        ]
        return Table("The same gains, split by split", ["pair", "generated curves", "the source"], rows)

    def to_json(self) -> list[dict[str, Any]]:
        return [
            {
                "pair": str(verdict.pair),
                "source_data": verdict.pair.source,
                "target_data": verdict.pair.target,
                "data": "simulated" if verdict.simulated else "recorded",
                "predictor": self.predictor,
                "mse": verdict.errors,
                **{
                    name: value
                    for key, finding in verdict.findings.items()
                    for name, value in {
                        key: finding.word,
                        f"{key}_gain": finding.gain and finding.gain.share,
                        f"{key}_interval": finding.interval,
                        f"{key}_gain_by_split": finding.by_split,
                    }.items()
                },
            }
            for verdict in self.pairs
        ]


def _where(group: Sequence[Pair], pairs: Sequence[Pair]) -> str:
    if len(group) == len(pairs):
        return f" for all {len(pairs)} pairs"
    targets = dict.fromkeys(pair.target for pair in group)
    whole = len(targets) < len(group) == sum(pair.target in targets for pair in pairs)
    return f" for {listing(targets if whole else group, 4)}"


def _sentence(word: str, where: str, findings: Sequence[Finding]) -> str:
    if word == "unclear":
        intervals = [finding.interval for finding in findings if finding.interval]
        if not intervals:
            return f"Unclear{where}: the splits are too few or too alike."
        low, high = min(low for low, _ in intervals), max(high for _, high in intervals)
        return f"Unclear{where}: the error may be anywhere from {high:.1%} lower to {-low:.1%} higher."
    shares = sorted(abs(finding.gain.share) for finding in findings if finding.gain)
    size = " to ".join(dict.fromkeys(f"{share:.1%}" for share in (shares[0], shares[-1])))
    return f"Yes{where}: the error is {size} lower." if word == "helped" else f"No{where}: the error is {size} higher."


def _cell(finding: Finding) -> str:
    if finding.gain is None:
        return "not tried"
    interval = " ({:+.1%} to {:+.1%})".format(*finding.interval) if finding.interval else ""
    return f"{finding.word}: {finding.gain.share:+.1%}{interval}"
