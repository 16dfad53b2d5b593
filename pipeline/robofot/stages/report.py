"""Write the HTML report."""

from robofot.experiments.report import write_report
from robofot.experiments.plan import Plan


def run(plan: Plan) -> None:
    write_report(plan)
