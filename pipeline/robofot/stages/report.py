"""Write the HTML report."""

from robofot.experiments.plan import Plan
from robofot.experiments.report import write_report


def run(plan: Plan) -> None:
    write_report(plan)
