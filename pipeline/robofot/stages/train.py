"""Train and score every predictor, on local processes or a cluster."""

from robofot.experiments.plan import Plan
from robofot.experiments.sweep import JobsFailed, gather, run_jobs


def run(plan: Plan) -> None:
    finished, failures = run_jobs(plan)
    if failures:
        raise JobsFailed(failures)
    gather(plan, finished)
