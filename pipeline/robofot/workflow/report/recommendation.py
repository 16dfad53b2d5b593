"""Which of a study's predictors to train for use.

The least of many errors on a few splits is mostly luck. So a default is named without a look at the errors, and it
gives way only to a method that is clearly better. docs/verdicts.md has the rule.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from robofot.data.folds import SOURCELESS_TRANSFERS
from robofot.evaluate.significance import CONFIDENCE, Gain, paired_trials
from robofot.forecast.settings import BASELINES, computed_as
from robofot.workflow.project import Pair
from robofot.workflow.store import Run

PREFERRED_TRANSFERS = ("augment", "noise", "fot", "target", "pooled", "source")
_CONTROLS = {"augment": ("noise", "the source"), "noise": ("target", "augmentation")}  # and what they do without


class _Method(NamedTuple):
    predictor: str
    transfer: str
    source: str | None  # None where it uses none

    @classmethod
    def of(cls, run: Run) -> "_Method":
        sourceless = computed_as(run.arguments["name"], run.transfer) in SOURCELESS_TRANSFERS
        return cls(run.predictor, run.transfer, None if sourceless else run.source)


@dataclass(frozen=True)
class Recommendation:
    pair: Pair
    predictor: str  # its card's name
    transfer: str
    uses_source: bool
    text: str  # what to train, and why


@dataclass(frozen=True)
class _Methods:
    """One target's runs, by method and seed."""

    runs: Mapping[_Method, Mapping[int, Run]]

    def run(self, method: _Method) -> Run:
        return next(iter(self.runs[method].values()))

    def name(self, method: _Method) -> str:
        several = len({other.source for other in self.runs} - {None}) > 1
        return self.run(method).label + (f" with {method.source}" if several and method.source else "")

    def gain(self, method: _Method, control: _Method, confidence: float = CONFIDENCE) -> Gain:
        trials = paired_trials(self.runs[method], self.runs[control])
        return Gain.of(trials, confidence) if trials else Gain(0, None, None)

    def default(self, judge: str) -> _Method:
        """The judge, with all the transfer that it was tried with. Among sources, the one with the least error."""

        def rank(method: _Method) -> tuple[bool, bool, bool, bool, int]:
            run = self.run(method)
            name = run.arguments["name"]
            is_baseline, is_untrained = name in BASELINES, name in BASELINES and name != "linear"
            transfer = PREFERRED_TRANSFERS.index(method.transfer)
            return run.paper, is_baseline, is_untrained, method.predictor != judge, transfer

        first = min(self.runs, key=rank)
        alike = [it for it in self.runs if (it.predictor, it.transfer) == (first.predictor, first.transfer)]
        return max(alike, key=lambda method: self.gain(method, first).share)

    def after_verdicts(self, default: _Method) -> tuple[_Method, list[str]]:
        """The default without what a verdict found to hurt, and what that was."""
        harmful = []
        while default.transfer in _CONTROLS:
            transfer, subject = _CONTROLS[default.transfer]
            control = _Method(default.predictor, transfer, None)
            if control not in self.runs or self.gain(default, control).verdict != "worse":
                break
            default = control
            harmful.append(subject)
        return default, harmful

    def choose(self, judge: str) -> tuple[_Method, str]:
        """A method, and the reason for it."""
        default, harmful = self.after_verdicts(self.default(judge))
        standing = f"the default without {' and '.join(harmful)}, which hurt" if harmful else "the default"
        others = [method for method in self.runs if method != default]
        if not others:
            return default, "It is the only method that was tried."
        confidence = 1 - (1 - CONFIDENCE) / len(others)  # Bonferroni's correction
        gains = {method: self.gain(method, default, confidence) for method in others}
        clearly_better = [method for method in others if gains[method].verdict == "better"]
        best = max(clearly_better or others, key=lambda method: gains[method].share)
        lead, count = f"{gains[best].share:.1%}", len(self.runs)
        if clearly_better:
            return best, (
                f"Its error is {lead} below that of {self.name(default)} ({standing}), which is more than chance "
                f"would give among {count} methods."
            )
        if gains[best].share <= 0:
            return default, f"It is {standing}, and none of the {count} methods had a lower error."
        return default, (
            f"It is {standing}. The error of {self.name(best)} was {lead} lower, but among {count} methods on so few "
            "splits that may be chance."
        )


def _recommend_for(runs: Sequence[Run], judge: str) -> Recommendation:
    by_method: dict[_Method, dict[int, Run]] = {}
    for run in runs:
        if not run.same_as_sibling:
            by_method.setdefault(_Method.of(run), {})[run.seed] = run
    methods = _Methods(by_method)
    chosen, reason = methods.choose(judge)
    text = f"{methods.name(chosen)}. {reason}"
    return Recommendation(methods.run(chosen).pair, chosen.predictor, chosen.transfer, bool(chosen.source), text)


def recommend(runs: Sequence[Run], judge: str) -> list[Recommendation]:
    """One for each target."""
    targets = dict.fromkeys(run.target for run in runs)
    return [_recommend_for([run for run in runs if run.target == target], judge) for target in targets]
