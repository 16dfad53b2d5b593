"""Check pushed motions against the target's robot, and export those that pass."""

from robofot.experiments.delivery import export
from robofot.experiments.plan import Plan


def run(plan: Plan) -> None:
    print(*export(plan), sep="\n")
