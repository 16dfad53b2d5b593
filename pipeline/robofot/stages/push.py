"""Push each source into its target's domain."""

from robofot.experiments.plan import Plan
from robofot.experiments.preparation import push_sources


def run(plan: Plan) -> None:
    push_sources(plan)
