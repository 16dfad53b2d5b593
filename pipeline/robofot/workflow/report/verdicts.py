"""The two questions that a study answers for each pair, each against the control that lacks only one thing."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from robofot.errors import listing
from robofot.evaluate.significance import Gain, Trial
from robofot.workflow.project import VERDICT_TRANSFERS, Pair
from robofot.workflow.report.tables import Table
from robofot.workflow.store import Run


class _Question(NamedTuple):
    subject: str
    transfer: str
    control: str


_QUESTIONS = {
    "generation": _Question("augmentation", "noise", "target"),
    "source": _Question("the source", "augment", "noise"),
}
_WORDS = {"better": "helped", "worse": "hurt"}
_OPENINGS = {"helped": "Yes", "hurt": "No", "unclear": "Unclear"}


def _percent(share: float) -> str:
    """Whole percents, unless that would hide on which side of zero it lies."""
    return f"{share:.1%}" if abs(share) < 0.01 else f"{share:.0%}"


@dataclass(frozen=True)
class Finding:
    """One question on one pair. There is no gain where a transfer was not run."""

    gain: Gain | None = None
    by_split: tuple[float, ...] = ()

    @classmethod
    def of(cls, runs: Mapping[int, Run], controls: Mapping[int, Run]) -> "Finding":
        """Both are by seed."""
        trials = []
        for seed in sorted(runs.keys() & controls.keys()):
            run, control = runs[seed], controls[seed]
            errors = run.scores.error_by_group, control.scores.error_by_group
            trials.append(Trial(run.train_groups, *errors, run.scores.windows))
        return cls(Gain.of(trials), tuple(Gain.of([trial]).share for trial in trials)) if trials else cls()

    @property
    def word(self) -> str:
        return _WORDS.get(self.gain.verdict, "unclear") if self.gain else "unclear"

    @property
    def interval(self) -> tuple[float, float] | None:
        gain = self.gain
        return None if gain is None or gain.low is None or gain.high is None else (gain.low, gain.high)

    def __str__(self) -> str:
        if self.gain is None:
            return "not tried"
        interval = " ({:+.1%} to {:+.1%})".format(*self.interval) if self.interval else ""
        return f"{self.word}: {self.gain.share:+.1%}{interval}"


def _size(findings: Sequence[Finding]) -> str:
    """Like "12% lower error (95% interval 3% to 20%)", or for several findings the range of their gains."""
    shares = sorted(finding.gain.share for finding in findings if finding.gain)
    intervals = [finding.interval for finding in findings if finding.interval]
    if not intervals:
        return "the splits are too few or too alike"
    sign, direction = (-1, "higher") if shares[-1] < 0 else (1, "lower")
    sizes = dict.fromkeys(map(_percent, sorted(sign * share for share in (shares[0], shares[-1]))))
    low, *_, high = sorted(sign * end for interval in intervals for end in interval)
    what = "interval" if len(set(intervals)) == 1 else "intervals within"
    return f"{' to '.join(sizes)} {direction} error (95% {what} {_percent(low)} to {_percent(high)})"


def _named(group: Sequence[Pair], pairs: Sequence[Pair]) -> str:
    if len(group) == len(pairs):
        return "both pairs" if len(pairs) == 2 else f"all {len(pairs)} pairs"
    targets = dict.fromkeys(pair.target for pair in group)
    has_every_source = len(group) == sum(pair.target in targets for pair in pairs)
    return listing(targets if has_every_source and len(targets) < len(group) else group, 4)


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
        verdicts = []
        for pair, simulated in {run.pair: run.simulated for run in runs}.items():
            own = [run for run in runs if run.pair == pair and run.predictor == predictor and not run.same_as_sibling]
            by_seed = {name: {run.seed: run for run in own if run.transfer == name} for name in VERDICT_TRANSFERS}
            errors = {
                name: float(np.mean([run.scores.mse for run in found.values()]))
                for name, found in by_seed.items()
                if found
            }
            findings = {key: Finding.of(by_seed[it.transfer], by_seed[it.control]) for key, it in _QUESTIONS.items()}
            verdicts.append(PairVerdict(pair, simulated, errors, findings))
        return cls(predictor, verdicts)

    @property
    def simulated(self) -> bool:
        return any(verdict.simulated for verdict in self.pairs)

    @property
    def splits(self) -> int:
        return max(len(finding.by_split) for verdict in self.pairs for finding in verdict.findings.values())

    @property
    def _tried(self) -> list[PairVerdict]:
        return [verdict for verdict in self.pairs if any(finding.gain for finding in verdict.findings.values())]

    def _obstacle(self, key: str) -> str | None:
        """Why a question has no answer, and the remedy."""
        findings, question = [verdict.findings[key] for verdict in self.pairs], _QUESTIONS[key]
        if not any(finding.gain for finding in findings):
            return f"it was not tried. Run one predictor with the transfers {question.control} and {question.transfer}."
        if not any(finding.interval for finding in findings):
            return (
                "that takes several splits that differ. Raise verdict_seeds in the profile (--seeds), or record more "
                "demonstrations."
            )
        return None

    def _by_word(self, key: str) -> dict[str, tuple[str, str]]:
        """For each verdict that was given: on which pairs, if there are several, and the size of the gain."""
        findings, found = {verdict.pair: verdict.findings[key] for verdict in self.pairs}, {}
        for word in _OPENINGS:
            group = [pair for pair, finding in findings.items() if finding.word == word]
            if group:
                where = f" for {_named(group, list(findings))}" if len(findings) > 1 else ""
                found[word] = where, _size([findings[pair] for pair in group])
        return found

    def _answer(self, key: str) -> Answer:
        question = f"Did {_QUESTIONS[key].subject} help?"
        if obstacle := self._obstacle(key):
            return Answer(question, "unclear", f"Unclear: {obstacle}")
        by_word = self._by_word(key)
        lines = [f"{_OPENINGS[word]}{where}: {size}." for word, (where, size) in by_word.items()]
        if self.simulated:
            lines.append("The data are simulated.")
        return Answer(question, next(iter(by_word)) if len(by_word) == 1 else "mixed", "\n".join(lines))

    def answers(self) -> list[Answer]:
        return [self._answer(key) for key in _QUESTIONS]

    def sentence(self) -> str:
        """Whether the source helped."""
        if obstacle := self._obstacle("source"):
            return f"it is unclear whether the source helps: {obstacle}"
        clauses = []
        for word, (where, size) in self._by_word("source").items():
            clauses.append(f"{'made no clear difference' if word == 'unclear' else word}{where}, with {size}")
        return f"judged by {self.predictor} over {self.splits} splits, the source {'; it '.join(clauses)}."

    def table(self) -> Table:
        """Each pair's errors and verdicts."""
        rows: list[list[Any]] = []
        for verdict in self._tried:
            errors = [1e3 * verdict.errors[name] if name in verdict.errors else None for name in VERDICT_TRANSFERS]
            rows.append([str(verdict.pair), *errors, *map(str, verdict.findings.values())])
        splits = "1 split" if self.splits == 1 else f"{self.splits} splits"
        title = (
            f"Test error of {self.predictor} in 10⁻³ rad² over {splits}, and by how much it fell, with 95% intervals"
        )
        header = ["pair", "no transfer", "augmented", "with the source", "gain of augmentation", "gain of the source"]
        return Table(f"{title} (simulated data)" if self.simulated else title, header, rows)

    def split_table(self) -> Table:
        rows = []
        for verdict in self._tried:
            gains = [", ".join(f"{share:+.1%}" for share in finding.by_split) for finding in verdict.findings.values()]
            rows.append([str(verdict.pair), *gains])
        return Table("The same gains, split by split", ["pair", "augmentation", "the source"], rows)

    def to_json(self) -> list[dict[str, Any]]:
        records = []
        for verdict in self.pairs:
            record: dict[str, Any] = {
                "pair": str(verdict.pair),
                "source_data": verdict.pair.source,
                "target_data": verdict.pair.target,
                "data": "simulated" if verdict.simulated else "recorded",
                "predictor": self.predictor,
                "mse": verdict.errors,
            }
            for key, finding in verdict.findings.items():
                record[key] = finding.word
                record[f"{key}_gain"] = finding.gain.share if finding.gain else None
                record[f"{key}_interval"] = finding.interval
                record[f"{key}_gain_by_split"] = finding.by_split
            records.append(record)
        return records
