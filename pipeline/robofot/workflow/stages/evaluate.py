"""Write the verdicts, the metrics, the tables and their plots."""

from robofot._parallel import for_each
from robofot.io.export.csv import csv_text
from robofot.io.writing import stage_folder, write_json, write_text
from robofot.workflow.project import Plan
from robofot.workflow.records import read_runs
from robofot.workflow.report.figures import save_figure
from robofot.workflow.report.summary import Summary, pair_figure
from robofot.workflow.report.tables import Table
from robofot.workflow.report.verdicts import Verdicts

_COLUMNS = ("source", "target", "predictor", "transfer", "seed", "simulated")
_SCORES = ("mse", "hand_cm", "nll", "coverage")
_LABELS = ("label", "map", "same_as", "steps")


def run(plan: Plan) -> None:
    runs = read_runs(plan.trained)
    summary, verdicts = Summary.of(runs, plan.seeds), Verdicts.of(runs, plan.judge)
    with stage_folder(plan.results / "plots") as folder:
        for_each(
            lambda it: save_figure(pair_figure(summary, it), folder / f"{it.folder}.png"), summary.pairs, "Drawing"
        )
    rows = [[getattr(r.scores if key in _SCORES else r, key) for key in (*_COLUMNS, *_SCORES, *_LABELS)] for r in runs]
    write_text(plan.results / "runs.csv", csv_text([[*_COLUMNS, *_SCORES, *_LABELS], *rows]))
    parts: list[str | Table] = [*map(str, verdicts.answers()), verdicts.table(), summary.grid(), *summary.legend()]
    parts += [summary.paper_table(), summary.coverage_table()]
    blocks = [part if isinstance(part, str) else part.markdown() if part.rows else "" for part in parts]
    write_text(plan.results / "table.md", "\n".join(block.rstrip() + "\n" for block in blocks if block))
    write_json(plan.results / "verdicts.json", verdicts.to_json())
    write_json(plan.results / "metrics.json", summary.metrics() | {"map": plan.params.map.method})
