"""The `train` stage: train and score every predictor, on local processes or a cluster."""

from robofot.workflow.jobs import JobsFailed, plan_jobs, run_jobs, write_runs
from robofot.workflow.project import Plan
from robofot.workflow.stages.mapping import vary_if_stale


def run_train(plan: Plan) -> None:
    vary_if_stale(plan)
    finished, failures = run_jobs(plan, plan_jobs(plan))
    if failures:
        raise JobsFailed(failures, finished)
    write_runs(plan, finished)
