"""What `auto` chose, and what cross-validation says about each source."""

from dataclasses import asdict, dataclass
from typing import Any

from robofot.evaluate.significance import Gain


@dataclass(frozen=True)
class Choice:
    """The outcome of `auto`'s cross-validation.

    Attributes:
        weights: Each candidate's share of the blend.
        errors: Each candidate's mean squared validation error in rad²; empty with one demonstration.
        gains: For each source, the share by which it lowered that error, against augmentation without it.
        folds: How many folds there were.
    """

    weights: dict[str, float]
    errors: dict[str, float]
    gains: dict[str, Gain]
    folds: int

    @property
    def best_source(self) -> str | None:
        return max(self.gains, key=lambda name: self.gains[name].share, default=None)

    @property
    def blend(self) -> str:
        return ", ".join(f"{weight:.0%} {name}" for name, weight in self.weights.items() if weight >= 0.005)

    def __str__(self) -> str:
        if not self.folds:
            return f"With one demonstration there is no validation, so auto uses its default blend: {self.blend}."
        lines = [f"By {self.folds}-fold cross-validation, auto chose {self.blend}."]
        lines += [f"On those folds {name}, against no source, gave {gain}." for name, gain in self.gains.items()]
        if self.gains:
            lines.append("So few demonstrations can rarely show whether a source helps; `robofot compare` tests it.")
        return "\n".join(lines)

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_dict(cls, facts: dict[str, Any]) -> "Choice":
        return cls(**{**facts, "gains": {name: Gain(**gain) for name, gain in facts["gains"].items()}})
