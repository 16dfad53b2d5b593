"""Publish whatever MLflow's store lacks."""

from robofot.experiments.publication import track
from robofot.experiments.plan import Plan


def run(plan: Plan) -> None:
    print(f"Logged {track(plan)} new run(s) to MLflow.")
