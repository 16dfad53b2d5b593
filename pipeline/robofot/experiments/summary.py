"""From a study's runs to its tables and its verdict."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.stats import gmean

from robofot.experiments.plan import Pair
from robofot.experiments.tables import Table
from robofot.forecast.choice import Choice, Gain

Run = dict[str, Any]
TRANSFERS = (
    "source: the raw source alone, after which maml and tl adapt to the target. target: the target's training "
    "demonstrations alone. pooled: both. fot: the pushed source and the target."
)


def method_of(run: Run) -> str:
    return f"{run['predictor']}/{run['transfer']}"


@dataclass(frozen=True, eq=False)
class Summary:
    runs: Sequence[Run]

    @cached_property
    def pairs(self) -> list[Pair]:
        return list(dict.fromkeys(Pair(run["source"], run["target"]) for run in self.runs))

    @cached_property
    def methods(self) -> list[str]:
        return list(dict.fromkeys(map(method_of, self.runs)))

    @cached_property
    def _cells(self) -> dict[tuple[Pair, str], dict[int, Run]]:
        cells: dict[tuple[Pair, str], dict[int, Run]] = {}
        for run in self.runs:
            cells.setdefault((Pair(run["source"], run["target"]), method_of(run)), {})[run["seed"]] = run
        return cells

    @cached_property
    def seeds(self) -> list[int]:
        return sorted({run["seed"] for run in self.runs})

    @property
    def simulated(self) -> bool:
        return any(run["simulated"] for run in self.runs)

    def cell(self, pair: Pair, method: str) -> list[Run]:
        """A method's runs by seed; none unless all seeds finished."""
        found = self._cells.get((pair, method), {})
        return [found[seed] for seed in self.seeds] if len(found) == len(self.seeds) else []

    def mean(
        self, pair: Pair, method: str, pick: Callable[[dict[str, Any]], Any] = lambda scores: scores["mse"]
    ) -> Any:
        values = [pick(run["scores"]) for run in self.cell(pair, method)]
        return np.mean(values, axis=0) if values and values[0] is not None else None

    def overall(self, method: str, pairs: Sequence[Pair] | None = None) -> float | None:
        """The geometric mean over the pairs of the mean over the seeds."""
        values = [self.mean(pair, method) for pair in pairs or self.pairs]
        return None if None in values else float(gmean(np.add(values, 1e-300)))

    def gain(self, method: str, rival: str, pairs: Sequence[Pair]) -> Gain:
        def by_seed(name: str) -> Any:
            return gmean([[run["scores"]["mse"] + 1e-300 for run in self.cell(pair, name)] for pair in pairs])

        return Gain.between(by_seed(method), by_seed(rival))

    def _contest(self, pairs: Sequence[Pair]) -> tuple[str, str, Gain] | None:
        """Ours is named in advance; the rival is whichever other transfer did best on the test set."""
        scores = {method: value for method in self.methods if (value := self.overall(method, pairs)) is not None}
        ours = sorted((method for method in scores if method.endswith("/fot")), key=lambda m: m != "auto/fot")
        rivals = [method for method in scores if method not in ours]
        if not ours or not rivals:
            return None
        rival = min(rivals, key=scores.__getitem__)
        return ours[0], rival, self.gain(ours[0], rival, pairs)

    def verdict(self) -> str:
        if (contest := self._contest(self.pairs)) is None:
            return "No verdict: that needs a method with FOT and one without."
        ours, rival, gain = contest
        opening = {
            "better": "Transfer helped",
            "worse": "Transfer did not help",
            "within noise": "Any difference that transfer made is within noise",
            "untested": "One seed cannot show whether transfer helped",
        }[gain.verdict]
        data = " on simulated data" if self.simulated else ""
        return f"{opening}{data}. Against the best rival, {rival}, {ours} has {gain}."

    def _titled(self, text: str) -> str:
        return f"{text}, {len(self.seeds)} seed{'s' * (len(self.seeds) > 1)}" + (
            ", simulated data" if self.simulated else ""
        )

    def _by_pair(self, title: str, key: str, scale: float = 1) -> Table:
        rows: list[list[Any]] = []
        for method in self.methods:
            values = [self.mean(pair, method, lambda scores: scores.get(key)) for pair in self.pairs]
            if any(value is not None for value in values):
                rows.append([method, *(None if value is None else float(value * scale) for value in values)])
        return Table(self._titled(title), ["method", *map(str, self.pairs)], rows)

    def mse_table(self) -> Table:
        table = self._by_pair("MSE in 10⁻³ rad²", "mse", 1e3)
        if len(self.pairs) > 1:
            table.header.append("geometric mean")
            for row in table.rows:
                row.append((value := self.overall(row[0])) and value * 1e3)
        return table

    def gain_table(self) -> Table:
        """Each FOT method against its own rivals, paired by seed."""
        rows: list[list[Any]] = []
        complete = [method for method in self.methods if self.overall(method) is not None]
        for ours in (method for method in complete if method.endswith("/fot")):
            family = ours.removesuffix("fot")
            for rival in (m for m in complete if m != ours and (m.startswith(family) or m == "linear/target")):
                rows.append([ours, rival, *_gain_cells(self.gain(ours, rival, self.pairs))])
        return Table(self._titled("How much lower the error is with FOT"), ["method", "against", *_GAIN_HEADER], rows)

    def contest_table(self) -> Table:
        found = [(pair, contest) for pair in self.pairs if (contest := self._contest([pair]))]
        rows = [[str(pair), ours, rival, *_gain_cells(gain)] for pair, (ours, rival, gain) in found]
        return Table(self._titled("The verdict for each pair"), ["pair", "method", "best rival", *_GAIN_HEADER], rows)

    def choices(self, pair: Pair) -> list[Choice]:
        runs = (run for method in self.methods if method.endswith("/fot") for run in self.cell(pair, method))
        return [Choice.from_dict(run["choice"]) for run in runs if run["choice"]]

    def source_table(self) -> Table:
        """What auto saw by leaving out training demonstrations, each target's best source first."""
        gains = [
            (pair, gain) for pair in self.pairs for choice in self.choices(pair)[:1] for gain in choice.gains.values()
        ]
        gains.sort(key=lambda item: (item[0].target, -item[1].share))
        title = "Did the source help? From seed 0's training demonstrations alone, best source first"
        rows = [[pair.target, pair.source, *_gain_cells(gain)] for pair, gain in gains]
        return Table(title + (", simulated data" if self.simulated else ""), ["target", "source", *_GAIN_HEADER], rows)

    def further_tables(self) -> list[Table]:
        return [
            self._by_pair("The hand's mean position error in cm", "hand_cm"),
            self._by_pair("Negative log likelihood of one angle, in nats", "nll"),
            self._by_pair("Share of angles inside the 90% interval", "coverage"),
        ]

    def detail_tables(self, pair: Pair) -> list[Table]:
        """MSE by joint and by horizon."""
        methods = [method for method in self.methods if self.cell(pair, method)]
        if not methods:
            return []
        joints = list(self.cell(pair, methods[0])[0]["scores"]["mse_by_joint"])
        by_joint = [[m, *1e3 * self.mean(pair, m, lambda s: [s["mse_by_joint"][j] for j in joints])] for m in methods]
        by_horizon = [[m, *1e3 * self.mean(pair, m, lambda s: s["mse_by_horizon"])] for m in methods]
        steps = [str(step) for step in range(1, len(by_horizon[0]))]
        return [
            Table(self._titled("MSE by joint in 10⁻³ rad²"), ["method", *joints], by_joint),
            Table(self._titled("MSE by samples ahead in 10⁻³ rad²"), ["method", *steps], by_horizon),
        ]

    def metrics(self) -> dict[str, Any]:
        """What `dvc metrics show` prints, in rad²."""
        overall = {method: value for method in self.methods if (value := self.overall(method)) is not None}
        each = {
            pair.folder: {m: float(value) for m in self.methods if (value := self.mean(pair, m)) is not None}
            for pair in self.pairs
        }
        return {"data": "simulated" if self.simulated else "recorded", "mse": overall, "mse_by_pair": each}


_GAIN_HEADER = ["gain", "95% interval", "verdict"]


def _gain_cells(gain: Gain) -> list[str]:
    interval = "" if gain.low is None else f"{gain.low:+.1%} to {gain.high:+.1%}"
    return [f"{gain.share:+.1%}", interval, gain.verdict]
