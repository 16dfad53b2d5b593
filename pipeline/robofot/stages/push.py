"""Push each source into its target's domain."""

from robofot.experiments.preparation import push_sources
from robofot.experiments.plan import Plan


def run(plan: Plan) -> None:
    push_sources(plan)
