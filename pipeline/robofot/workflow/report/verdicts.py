"""The two questions that a study answers for each pair, each against the control that lacks only one thing."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from robofot.errors import listing
from robofot.evaluate.significance import MORE_RECORDINGS, Gain, SampleSize, paired_trials, sample_size
from robofot.workflow.project import VERDICT_TRANSFERS, Pair
from robofot.workflow.report.recommendation import Recommendation, recommend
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
_PROBABLE = 0.6  # an interval of this confidence leaves out zero where the gain is 80% sure of its sign
SIMULATED = "The data are simulated."
_MORE_SPLITS = (
    "A verdict takes several splits that differ. Raise verdict_seeds in the profile (--seeds), or record more "
    "demonstrations."
)
_MAX_ADVISED = 2  # unclear pairs in the closing sentence; the answers advise on every one


class _Wording(NamedTuple):
    opening: str  # of an answer
    predicate: str  # of "the source"


# By a finding's word, the way that it leans, and whether that is probable.
_WORDINGS = {
    ("helped", "helped", True): _Wording("Yes", "helped"),
    ("hurt", "hurt", True): _Wording("No", "hurt"),
    ("unclear", "helped", True): _Wording("Unclear, but it probably helps", "probably helps"),
    ("unclear", "helped", False): _Wording(
        "Unclear, leaning toward yes", "made no clear difference (leaning toward help)"
    ),
    ("unclear", "hurt", True): _Wording("Unclear, but it probably hurts", "probably hurts"),
    ("unclear", "hurt", False): _Wording(
        "Unclear, leaning toward no", "made no clear difference (leaning toward harm)"
    ),
    ("unclear", None, False): _Wording("Unclear", "made no clear difference"),
}


def _percent(share: float) -> str:
    """Whole percents, unless that would hide on which side of zero it lies."""
    return f"{share:.1%}" if abs(share) < 0.01 else f"{share:.0%}"


@dataclass(frozen=True)
class Finding:
    """One question on one pair. There is no gain where a transfer was not run."""

    gain: Gain | None = None
    by_split: tuple[float, ...] = ()
    probable: bool = False  # whether the gain's sign is
    needed: SampleSize | None = None  # to settle an unclear verdict

    @classmethod
    def of(cls, runs: Mapping[int, Run], controls: Mapping[int, Run]) -> "Finding":
        """Both are by seed."""
        trials = paired_trials(runs, controls)
        if not trials:
            return cls()
        gain, by_split = Gain.of(trials), tuple(Gain.of([trial]).share for trial in trials)
        probable = Gain.of(trials, _PROBABLE).verdict in _WORDS
        return cls(gain, by_split, probable, None if gain.verdict in _WORDS else sample_size(trials))

    @property
    def word(self) -> str:
        return _WORDS.get(self.gain.verdict, "unclear") if self.gain else "unclear"

    @property
    def leans(self) -> str | None:
        """The word that the gain's sign points to."""
        if self.gain is None or self.gain.share == 0:
            return None
        return "helped" if self.gain.share > 0 else "hurt"

    @property
    def wording(self) -> _Wording:
        return _WORDINGS[self.word, self.leans, self.probable and self.leans is not None]

    @property
    def advice(self) -> str:
        """What would settle an unclear verdict."""
        if self.word != "unclear" or not self.interval or not self.leans:
            return ""
        if self.needed is None:
            return f"even {MORE_RECORDINGS[-1]} more target recordings would be unlikely to settle it"
        more, splits = self.needed
        if not more:
            return f"about {splits} splits (--seeds, or verdict_seeds) would settle it, with no more recordings"
        with_splits = f", with {splits} splits (--seeds, or verdict_seeds)," if splits > len(self.by_split) else ""
        return f"about {more} more target recordings{with_splits} would settle it"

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
    if not shares:
        return "no result"
    sign, direction = (-1, "higher") if shares[-1] < 0 else (1, "lower")
    sizes = dict.fromkeys(map(_percent, sorted(sign * share for share in (shares[0], shares[-1]))))
    size = f"{' to '.join(sizes)} {direction} error"
    if not intervals:
        return f"{size} (the splits are too few or too alike for an interval)"
    low, *_, high = sorted(sign * end for interval in intervals for end in interval)
    what = "interval" if len(set(intervals)) == 1 else "intervals within"
    return f"{size} (95% {what} {_percent(low)} to {_percent(high)})"


def _named(group: Sequence[Pair], pairs: Sequence[Pair]) -> str:
    if len(group) == len(pairs):
        return "both pairs" if len(pairs) == 2 else f"all {len(pairs)} pairs"
    targets = dict.fromkeys(pair.target for pair in group)
    has_every_source = len(group) == sum(pair.target in targets for pair in pairs)
    return listing(targets if has_every_source and len(targets) < len(group) else group, 4)


class _Statement(NamedTuple):
    wording: _Wording
    where: str  # on which pairs, if there are several
    size: str
    advice: str

    def line(self) -> str:
        advice = f" {self.advice.capitalize()}." if self.advice else ""
        return f"{self.wording.opening}{self.where}: {self.size}.{advice}"

    def clause(self) -> str:
        advice = f"; {self.advice}" if self.advice else ""
        return f"{self.wording.predicate}{self.where}, with {self.size}{advice}"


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
    runs: Sequence[Run]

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
        return cls(predictor, verdicts, runs)

    @property
    def simulated(self) -> bool:
        return any(verdict.simulated for verdict in self.pairs)

    @property
    def splits(self) -> int:
        return max(len(finding.by_split) for verdict in self.pairs for finding in verdict.findings.values())

    @property
    def _splits(self) -> str:
        return "1 split" if self.splits == 1 else f"{self.splits} splits"

    @property
    def _tried(self) -> list[PairVerdict]:
        return [verdict for verdict in self.pairs if any(finding.gain for finding in verdict.findings.values())]

    def _findings(self, key: str) -> dict[Pair, Finding]:
        return {verdict.pair: verdict.findings[key] for verdict in self.pairs}

    def _untried(self, key: str) -> str | None:
        if any(finding.gain for finding in self._findings(key).values()):
            return None
        question = _QUESTIONS[key]
        return f"it was not tried. Run one predictor with the transfers {question.control} and {question.transfer}."

    def _lack_of_splits(self, key: str) -> list[str]:
        return [] if any(finding.interval for finding in self._findings(key).values()) else [_MORE_SPLITS]

    def _statements(self, key: str, advise: bool = True) -> list[_Statement]:
        """One for each group of pairs of which the same can be said."""
        findings, order = self._findings(key), list(_WORDINGS.values())
        groups: dict[tuple[_Wording, str], list[Pair]] = {}
        for pair, finding in sorted(findings.items(), key=lambda item: order.index(item[1].wording)):
            groups.setdefault((finding.wording, finding.advice if advise else ""), []).append(pair)
        statements = []
        for (wording, advice), group in groups.items():
            where = f" for {_named(group, list(findings))}" if len(findings) > 1 else ""
            statements.append(_Statement(wording, where, _size([findings[pair] for pair in group]), advice))
        return statements

    def _answer(self, key: str) -> Answer:
        question = f"Did {_QUESTIONS[key].subject} help?"
        if untried := self._untried(key):
            return Answer(question, "unclear", f"Unclear: {untried}")
        lines = [statement.line() for statement in self._statements(key)] + self._lack_of_splits(key)
        if self.simulated:
            lines.append(SIMULATED)
        words = {finding.word for finding in self._findings(key).values()}
        return Answer(question, words.pop() if len(words) == 1 else "mixed", "\n".join(lines))

    def questions(self) -> list[Answer]:
        """The two that the judge's runs alone answer."""
        return [self._answer(key) for key in _QUESTIONS]

    def recommendations(self) -> list[Recommendation]:
        """One for each target."""
        return recommend(self.runs, self.predictor)

    def answers(self) -> list[Answer]:
        """The two questions, and which predictor to train."""
        found = self.recommendations()
        lines = [f"For {it.pair.target}: {it.text}" if len(found) > 1 else it.text for it in found]
        lines.append("robofot train fits it to all of the demonstrations.")
        return [*self.questions(), Answer("Which predictor is recommended?", "unclear", "\n".join(lines))]

    def sentence(self) -> str:
        """Whether the source helped."""
        if untried := self._untried("source"):
            return f"it is unclear whether the source helps: {untried}"
        advise = sum(bool(finding.advice) for finding in self._findings("source").values()) <= _MAX_ADVISED
        first, *others = (statement.clause() for statement in self._statements("source", advise))
        sentences = [f"judged by {self.predictor} over {self._splits}, the source {first}."]
        return " ".join([*sentences, *(f"It {clause}." for clause in others), *self._lack_of_splits("source")])

    def table(self) -> Table:
        """Each pair's errors and verdicts."""
        rows: list[list[Any]] = []
        for verdict in self._tried:
            errors = [1e3 * verdict.errors[name] if name in verdict.errors else None for name in VERDICT_TRANSFERS]
            rows.append([str(verdict.pair), *errors, *map(str, verdict.findings.values())])
        title = (
            f"Test error of {self.predictor} in 10⁻³ rad² over {self._splits}, and by how much it fell, with 95% "
            "intervals"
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
                record[f"{key}_leans"] = finding.leans
                record[f"{key}_settled_by"] = finding.needed._asdict() if finding.needed else None
            records.append(record)
        return records
