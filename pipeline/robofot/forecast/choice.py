"""What `auto` chose, and what leaving out demonstrations says about each source."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from scipy import stats


@dataclass(frozen=True)
class Gain:
    """By what share one error lies below another, with a paired 95% interval; None from a single pair."""

    share: float
    low: float | None
    high: float | None

    @classmethod
    def between(cls, errors: Any, rival_errors: Any) -> "Gain":
        """From errors on the same seeds or folds. Student's t on their log ratios."""
        logs = np.log(np.asarray(errors) + 1e-300) - np.log(np.asarray(rival_errors) + 1e-300)
        mean = float(logs.mean())

        def share(log_ratio: float) -> float:
            return float(-np.expm1(min(log_ratio, 50)))

        if len(logs) < 2:
            return cls(share(mean), None, None)
        reach = float(stats.t.ppf(0.975, len(logs) - 1) * stats.sem(logs))
        return cls(share(mean), share(mean + reach), share(mean - reach))

    @property
    def verdict(self) -> str:
        if self.low is None or self.high is None:
            return "untested"
        return "better" if self.low > 0 else "worse" if self.high < 0 else "within noise"

    def __str__(self) -> str:
        size = f"{abs(self.share):.1%} {'lower' if self.share >= 0 else 'higher'} error"
        if self.low is None or self.high is None:
            return f"{size} (one run, so no interval)"
        return f"{size} (95% interval of the gain {self.low:+.1%} to {self.high:+.1%}: {self.verdict})"


@dataclass(frozen=True)
class Choice:
    """Each candidate's weight in the blend and its error on left-out demonstrations, and each source's gain
    over smooth noise in its place."""

    weights: dict[str, float]
    errors: dict[str, float]
    gains: dict[str, Gain]
    folds: int

    @property
    def best_source(self) -> str | None:
        return max(self.gains, key=lambda name: self.gains[name].share, default=None)

    def __str__(self) -> str:
        parts = ", ".join(f"{weight:.0%} {name}" for name, weight in self.weights.items() if weight >= 0.005)
        if not self.folds:
            return f"One demonstration leaves none to leave out, so auto uses its default blend: {parts}."
        lines = [f"Leaving out demonstrations in {self.folds} folds, auto chose {parts}."]
        lines += [f"With {name}, against no source: {gain}." for name, gain in self.gains.items()]
        if len(self.gains) > 1:
            lines.append(f"The best source by this estimate is {self.best_source}.")
        return "\n".join(lines)

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_dict(cls, facts: dict[str, Any]) -> "Choice":
        return cls(**{**facts, "gains": {name: Gain(**gain) for name, gain in facts["gains"].items()}})
