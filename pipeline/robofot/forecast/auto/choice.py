"""What `auto` chose, and what leaving out demonstrations says about each source."""

from dataclasses import asdict, dataclass
from typing import Any

from robofot.evaluate.significance import Gain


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

    @property
    def blend(self) -> str:
        return ", ".join(f"{weight:.0%} {name}" for name, weight in self.weights.items() if weight >= 0.005)

    def __str__(self) -> str:
        if not self.folds:
            return f"One demonstration leaves none to leave out, so auto uses its default blend: {self.blend}."
        lines = [f"Leaving out demonstrations in {self.folds} folds, auto chose {self.blend}."]
        lines += [f"On those folds {name}, against no source, gave {gain}." for name, gain in self.gains.items()]
        if self.gains:
            lines.append("So few demonstrations can rarely show whether a source helps; `robofot compare` tests it.")
        return "\n".join(lines)

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_dict(cls, facts: dict[str, Any]) -> "Choice":
        return cls(**{**facts, "gains": {name: Gain(**gain) for name, gain in facts["gains"].items()}})
