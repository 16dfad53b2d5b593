"""Print the results, and where the rest of them are."""

from robofot.errors import DataError, printable
from robofot.workflow.project import Plan
from robofot.workflow.report.success import read_trials, success_table


def run(plan: Plan) -> None:
    table = plan.results / "table.md"
    if not table.is_file():
        raise DataError(f"{table}: there are no results yet. Run `dvc repro` first.")
    print(printable(f"\n{table.read_text(encoding='utf-8')}"))
    if trials := read_trials(plan):
        print(printable(success_table(trials).markdown()))
    for label, name in (("Replays", "replays"), ("Playable motions", "exports"), ("Report", "report.html")):
        if (plan.results / name).exists():
            print(f"{label}: {plan.results / name}")
