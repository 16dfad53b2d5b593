"""Fit a map for each pair and seed, on the training recordings alone."""

from robofot.experiments.preparation import fit_maps
from robofot.experiments.plan import Plan


def run(plan: Plan) -> None:
    fit_maps(plan)
