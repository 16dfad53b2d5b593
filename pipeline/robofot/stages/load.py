"""Read each card's recordings into datasets/prepared."""

from robofot.experiments.plan import Plan
from robofot.experiments.preparation import load_datasets


def run(plan: Plan) -> None:
    load_datasets(plan)
