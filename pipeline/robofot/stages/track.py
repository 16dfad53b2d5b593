"""Publish whatever MLflow's store lacks."""

from robofot.experiments.plan import Plan
from robofot.experiments.publication import track


def run(plan: Plan) -> None:
    print(f"Logged {track(plan)} new run(s) to MLflow.")
