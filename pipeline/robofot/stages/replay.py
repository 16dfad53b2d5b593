"""Render the source, a pushed motion and a target demonstration side by side."""

from robofot.experiments.delivery import replay_pairs
from robofot.experiments.plan import Plan


def run(plan: Plan) -> None:
    replay_pairs(plan)
