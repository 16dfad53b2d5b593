"""Fit a map for each pair and seed, on the training recordings alone."""

from robofot.experiments.plan import Plan
from robofot.experiments.preparation import fit_maps


def run(plan: Plan) -> None:
    fit_maps(plan)
