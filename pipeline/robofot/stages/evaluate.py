"""Write the metrics, the tables and their plots."""

from robofot.experiments.delivery import evaluate
from robofot.experiments.plan import Plan


def run(plan: Plan) -> None:
    evaluate(plan)
