"""Choose each target's training and test recordings, for each seed."""

from robofot.experiments.preparation import split_targets
from robofot.experiments.plan import Plan


def run(plan: Plan) -> None:
    split_targets(plan)
