"""Train and score every predictor, on local processes or a cluster."""

from robofot.workflow.jobs import JobsFailed, gather, run_jobs
from robofot.workflow.project import Plan
from robofot.workflow.stages import vary


def run(plan: Plan) -> None:
    vary.catch_up(plan)
    finished, failures = run_jobs(plan)
    if failures:
        raise JobsFailed(failures, finished)
    gather(plan, finished)
