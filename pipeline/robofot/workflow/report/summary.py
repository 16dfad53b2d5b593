"""A study's errors as tables, and as the metrics that DVC shows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from robofot.errors import listing
from robofot.evaluate.metrics import Scores
from robofot.forecast.settings import BASELINES
from robofot.workflow.project import Pair
from robofot.workflow.report.tables import Table
from robofot.workflow.store import Run

_MAP_NAMES = {"motion-fot": "MotionFOT", "fot": "FOT", "fot-paper": "the paper's FOT"}
_MAX_SCREEN_ROWS = 16  # beyond this, a table for the terminal gives the mean over the pairs

# By transfer and whether it is the paper's experiment, in the tables' order: a name, and what is trained on.
_TRANSFERS = {
    ("target", False): ("no transfer", "the target's demonstrations alone"),
    ("source", False): ("source only", "the raw source alone, after which maml and tl adapt to the target"),
    ("pooled", False): ("source and target", "the demonstrations and the raw source"),
    ("source", True): ("no FOT, absolute angles", "the paper's control: the raw source, then maml and tl adapt"),
    ("fot", True): (
        "paper's FOT, absolute angles",
        "the mapped source alone, as in the paper; maml and tl start from the raw source and adapt to it",
    ),
    ("fot", False): ("{map}", "the demonstrations and the mapped source"),
    ("noise", False): ("augmentation, no source", "the demonstrations and variations of them"),
    ("augment", False): ("{map} + augmentation", "the same, with the mapped source as far as it is trusted"),
}


def _column(run: Run) -> str:
    return run.predictor.removeprefix("paper-") if run.paper else run.predictor


@dataclass(frozen=True, eq=False)
class Summary:
    """The runs on the splits that all methods share, so that any two of its figures can be compared."""

    runs: Sequence[Run]
    seeds: Sequence[int]
    map_method: str

    @classmethod
    def of(cls, runs: Sequence[Run], seeds: Sequence[int], map_method: str) -> "Summary":
        return cls([run for run in runs if run.seed in seeds], seeds, map_method)

    @cached_property
    def pairs(self) -> list[Pair]:
        return list(dict.fromkeys(run.pair for run in self.runs))

    @cached_property
    def methods(self) -> dict[str, Run]:
        """One run of each method."""
        return {run.method: run for run in self.runs}

    @cached_property
    def _by_seed(self) -> dict[tuple[Pair, str], dict[int, Run]]:
        found: dict[tuple[Pair, str], dict[int, Run]] = {}
        for run in self.runs:
            found.setdefault((run.pair, run.method), {})[run.seed] = run
        return found

    @property
    def simulated(self) -> bool:
        return any(run.simulated for run in self.runs)

    def runs_of(self, pair: Pair, method: str) -> list[Run]:
        """By seed; none unless all seeds finished."""
        found = self._by_seed.get((pair, method), {})
        return [found[seed] for seed in self.seeds] if len(found) == len(self.seeds) else []

    def mean(self, pair: Pair, method: str, pick: Callable[[Scores], Any] = lambda scores: scores.mse) -> Any:
        """Over the seeds, or None."""
        values = [pick(run.scores) for run in self.runs_of(pair, method)]
        return np.mean(values, axis=0) if values and values[0] is not None else None

    def error(self, method: str, pairs: Sequence[Pair]) -> float | None:
        """The geometric mean over the pairs, in rad²."""
        values = [self.mean(pair, method) for pair in pairs]
        # scipy.stats has this mean, but is slow to import for a stage that only prints.
        return None if None in values else float(np.exp(np.log(np.add(values, 1e-300)).mean()))

    def transfer_name(self, transfer: str, paper: bool = False) -> str:
        return _TRANSFERS[transfer, paper][0].format(map=_MAP_NAMES.get(self.map_method, self.map_method))

    def _transfers(self, methods: Sequence[Run]) -> list[tuple[str, bool]]:
        tried = {(run.transfer, run.paper) for run in methods}
        return [key for key in _TRANSFERS if key in tried]

    def _titled(self, text: str) -> str:
        splits = "on the first split" if len(self.seeds) == 1 else f"over {len(self.seeds)} splits"
        return f"{text}, {splits} (simulated data)" if self.simulated else f"{text}, {splits}"

    def _table(
        self,
        title: str,
        value: Callable[[str, Sequence[Pair]], float | None],
        blocks: Sequence[Sequence[Pair]],
        methods: Sequence[Run],
        **style: Any,
    ) -> Table:
        """Transfers by predictors, for each block of pairs. Several blocks have one pair each, as a heading."""
        values = {(run.method, tuple(pairs)): value(run.method, pairs) for run in methods for pairs in blocks}
        methods = [run for run in methods if any(values[run.method, tuple(pairs)] is not None for pairs in blocks)]
        columns = list(dict.fromkeys(map(_column, methods)))
        rows: list[list[Any]] = []
        for pairs in blocks:
            indent = ""
            if len(blocks) > 1:
                rows.append([str(pairs[0]), *[""] * len(columns)])
                indent = "  "
            for key in self._transfers(methods):
                in_row = [run for run in methods if (run.transfer, run.paper) == key]
                cells = {_column(run): values[run.method, tuple(pairs)] for run in in_row}
                rows.append([indent + self.transfer_name(*key), *map(cells.get, columns)])
        return Table(self._titled(title), ["trained with", *columns], rows if methods else [], **style)

    def _error_table(self, blocks: Sequence[Sequence[Pair]], methods: Sequence[Run]) -> Table:
        def error(method: str, pairs: Sequence[Pair]) -> float | None:
            found = self.error(method, pairs)
            return None if found is None else 1e3 * found

        title = "Forecast error on the test recordings in 10⁻³ rad²"
        if len(blocks[0]) > 1:
            title += f", geometric mean of {len(blocks[0])} pairs"
        return self._table(title, error, blocks, methods, marks_least=len(blocks) == 1)

    def table(self, pair: Pair | None = None) -> Table:
        """Every method's error, on one pair or over them all."""
        return self._error_table([[pair] if pair else self.pairs], list(self.methods.values()))

    def table_by_pair(self) -> Table:
        return self._error_table([[pair] for pair in self.pairs], list(self.methods.values()))

    def _best_baseline(self) -> Run | None:
        baselines = [run for run in self.methods.values() if run.arguments["name"] in BASELINES]
        return min(baselines, key=lambda run: self.error(run.method, self.pairs) or np.inf, default=None)

    def short_table(self) -> Table:
        """For one screen: of the simple baselines only the best, and each pair apart only if there is room."""
        best = self._best_baseline()
        methods = [run for run in self.methods.values() if run is best or run.arguments["name"] not in BASELINES]
        has_room = len(self.pairs) * (len(self._transfers(methods)) + 1) <= _MAX_SCREEN_ROWS
        return self._error_table([[pair] for pair in self.pairs] if has_room else [self.pairs], methods)

    def legend(self) -> list[str]:
        """What each row trains on, and which methods are one computation."""
        lines = []
        for transfer, paper in self._transfers(list(self.methods.values())):
            key = "" if paper or transfer == "fot" else f" ({transfer})"
            lines.append(f"- {self.transfer_name(transfer, paper)}{key}: {_TRANSFERS[transfer, paper][1]}.")
        same = ", ".join(f"{run.label} = {run.same_as}" for run in self.methods.values() if run.same_as)
        return [
            "\n".join(["What each row trains on:", *lines]),
            f"The same computation, run once: {same}." if same else "",
        ]

    def paper_answer(self) -> str | None:
        """Whether the paper's FOT helped, in a sentence. None unless its experiment was run."""
        errors = {}
        for name in dict.fromkeys(run.predictor for run in self.methods.values() if run.paper):
            without, with_fot = (self.error(f"{name}/{transfer}", self.pairs) for transfer in ("source", "fot"))
            if without is not None and with_fot is not None:
                errors[name.removeprefix("paper-")] = without, with_fot
        if not errors:
            return None
        lowered = [name for name, (without, with_fot) in errors.items() if with_fot < without]
        text = f"the paper's FOT lowered the error of {listing(lowered) or 'no predictor'}"
        best = self._best_baseline()
        if best and (to_beat := self.error(best.method, self.pairs)):
            better = [name for name, (_, with_fot) in errors.items() if with_fot < to_beat]
            text += f"; with it, {listing(better) or 'none'} beat the {best.predictor} baseline"
        return f"over all the pairs, {text}." if len(self.pairs) > 1 else f"{text}."

    def _score_table(self, title: str, pick: Callable[[Scores], float | None], factor: float = 1) -> Table:
        def value(method: str, pairs: Sequence[Pair]) -> float | None:
            values = [self.mean(pair, method, pick) for pair in pairs]
            return None if None in values else factor * float(np.mean(values))

        if len(self.pairs) > 1:
            title += ", mean of the pairs"
        return self._table(title, value, [self.pairs], list(self.methods.values()))

    def coverage_table(self) -> Table:
        return self._score_table("Percent of angles inside the 90% interval", lambda scores: scores.coverage, 100)

    def further_tables(self) -> list[Table]:
        return [
            self._score_table("The end effector's mean position error in cm", lambda scores: scores.hand_cm),
            self._score_table("Negative log-likelihood of one angle, in nats", lambda scores: scores.nll),
        ]

    def detail_tables(self, pair: Pair) -> list[Table]:
        """The error by joint and by horizon."""
        methods = [run for run in self.methods.values() if self.runs_of(pair, run.method) and not run.same_as]
        if not methods:
            return []
        first = self.runs_of(pair, methods[0].method)[0].scores
        joints, steps = list(first.mse_by_joint), [str(step + 1) for step in range(len(first.mse_by_horizon))]

        def table(title: str, header: list[str], pick: Callable[[Scores], list[float]]) -> Table:
            rows = [[run.label, *1e3 * self.mean(pair, run.method, pick)] for run in methods]
            return Table(self._titled(f"Test error by {title} in 10⁻³ rad²"), ["method", *header], rows)

        return [
            table("joint", joints, lambda scores: [scores.mse_by_joint[joint] for joint in joints]),
            table("samples ahead", steps, lambda scores: scores.mse_by_horizon),
        ]

    def metrics(self) -> dict[str, Any]:
        """What `dvc metrics show` prints, in rad²."""

        def errors(pairs: Sequence[Pair]) -> dict[str, float]:
            found = {method: self.error(method, pairs) for method in self.methods}
            return {method: error for method, error in found.items() if error is not None}

        return {
            "data": "simulated" if self.simulated else "recorded",
            "mse": errors(self.pairs),
            "mse_by_pair": {pair.folder: errors([pair]) for pair in self.pairs},
            "map": self.map_method,
        }
