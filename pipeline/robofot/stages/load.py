"""Read each card's recordings into datasets/prepared."""

from robofot.experiments.preparation import load_datasets
from robofot.experiments.plan import Plan


def run(plan: Plan) -> None:
    load_datasets(plan)
