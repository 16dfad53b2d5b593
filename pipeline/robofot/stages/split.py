"""Choose each target's training and test recordings, for each seed."""

from robofot.experiments.plan import Plan
from robofot.experiments.preparation import split_targets


def run(plan: Plan) -> None:
    split_targets(plan)
