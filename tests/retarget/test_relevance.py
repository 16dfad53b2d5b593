"""Partial transport, and the recordings that it leaves out."""

from dataclasses import replace
from functools import cache

import numpy as np
import ot
import pytest
from cells import Cell, push
from hypothesis import given, settings
from hypothesis import strategies as st
from motions import tasks
from scipy.optimize import minimize

import robofot
from robofot import MotionFOT, RobofotWarning, Trajectory
from robofot.retarget.transport import CAPACITY, PartialTransport


def random_costs(seed, count=12):
    """The first demonstration is cheap for most recordings, so its capacity binds."""
    return np.random.default_rng(seed).uniform(0, 2, (count, 4)) * [0.2, 1.5, 2, 3]


@settings(max_examples=6)
@given(st.integers(0, 1000))
def test_with_little_entropy_the_plan_costs_what_pots_exact_one_does(seed):
    costs, price = random_costs(seed), 1.0
    plan = PartialTransport.solve(costs, price, 0.004).plan(costs)
    # POT wants masses of at most 1, and charges its price for what stays on either side.
    a, b = np.full(12, 1 / 12), np.full(4, CAPACITY / 4)
    exact = CAPACITY * ot.partial.partial_wasserstein_lagrange(a / CAPACITY, b / CAPACITY, costs, reg_m=price)
    assert (plan * (costs - price)).sum() == pytest.approx((exact * (costs - price)).sum(), abs=0.004)
    assert (plan.sum(axis=1) <= a + 1e-9).all() and (plan.sum(axis=0) <= b + 1e-3).all()


def test_the_plan_minimises_the_stated_objective():
    costs, price, epsilon = random_costs(0, 5), 1.0, 0.3

    def objective(flat):
        return flat @ (costs.ravel() - price) + epsilon * flat @ (np.log(flat * 20) - 1)

    limits = [
        {"type": "ineq", "fun": lambda flat: 1 / 5 - flat.reshape(5, 4).sum(axis=1)},
        {"type": "ineq", "fun": lambda flat: CAPACITY / 4 - flat.reshape(5, 4).sum(axis=0)},
    ]
    found = minimize(objective, np.full(20, 0.02), bounds=[(1e-12, 1)] * 20, constraints=limits, tol=1e-12)
    np.testing.assert_allclose(PartialTransport.solve(costs, price, epsilon).plan(costs).ravel(), found.x, atol=2e-4)


def test_one_odd_demonstration_cannot_vouch_for_most_of_the_source():
    costs = np.full((100, 10), 50.0)
    costs[:20, 1:], costs[20:, 0] = 1, np.linspace(1, 8, 80)
    masses = PartialTransport.solve(costs, 16, 1).masses(costs)
    assert masses[:20].min() == 1 and masses[20:].sum() == pytest.approx(100 * CAPACITY / 10, rel=1e-3)


@pytest.mark.parametrize("seed", [100, 109])
@pytest.mark.parametrize(("task", "other"), [("pour", "place"), ("place", "pour")])
def test_real_recordings_of_another_task_get_no_mass(real, task, other, seed):
    order = np.random.default_rng(seed).permutation(31)
    source = [real[task][row] for row in order[5:]] + list(real[other][:26])
    fot = MotionFOT().fit(source, [real[task][row] for row in order[:5]])
    relevance = fot.relevance(source)
    assert np.mean(relevance[:26] >= 0.5) > 0.8 and relevance[26:].max() < 0.01
    assert fot.relevance(real[other][26:]).max() < 0.01  # unseen ones too


@cache
def mixed():
    """A third shows the target's task. The others carry the bread elsewhere, or push it."""
    wanted = Cell("sawyer").record(8, task="into the bin")
    elsewhere = Cell("sawyer", changes={"bin": (0.3, -0.5, 0.3)}).record(12, 1, "elsewhere", "onto the shelf")
    pushed = Cell("sawyer", push, gripper=(0, 0, 0)).record(4, 2, "pushed", "push it")
    target = Cell("panda", changes={"bin": (0.44, 0.26, 0.06)}).record(5, 3, task="bread in the bin")
    return [*wanted, *elsewhere, *pushed], target


@pytest.mark.parametrize("texts", [True, False])
def test_a_minority_that_shows_the_task_is_found_on_another_robot(texts):
    source, target = ([it if texts else replace(it, task=None) for it in side] for side in mixed())
    fot = MotionFOT().fit(source, target)
    assert (fot.relevance(source) >= 0.5).tolist() == [True] * 8 + [False] * 16
    for mapped in fot.transform(source[:8]):
        np.testing.assert_allclose(Cell("panda").delivered(mapped), (0.44, 0.26, 0.06), atol=0.02)
    if texts:
        assert [it.task for it in fot.transform(source[7:9])] == ["bread in the bin", "onto the shelf"]


def test_augmentation_and_training_leave_them_out_by_name():
    source, target = mixed()
    with pytest.warns(RobofotWarning, match="16 recording.s. of source are unlike the target's task.*elsewhere0"):
        made = robofot.augment(source, target, n=12)
    ends = np.array([it.objects["bread"][-1, :3] for it in made])
    np.testing.assert_allclose(ends, np.tile([0.44, 0.26, 0.06], (12, 1)), atol=0.02)
    with pytest.warns(RobofotWarning, match="16 recording.s. of the source are unlike"):
        robofot.Forecaster("lstm", transfer="augment", steps=2, length=30).fit(target, source)


def test_two_groups_that_fit_alike_get_no_high_trust():
    bins = [(0.48, 0.22, 0.06), (0.48, 0.22, 0.3)]
    source = [
        it
        for seed, bin in enumerate(bins)
        for it in Cell("sawyer", changes={"bin": bin, "height": 0.32}).record(5 + 12 * seed, seed)
    ]
    with pytest.warns(RobofotWarning, match="(?i)another group"):
        fot = MotionFOT().fit(source, Cell("panda", changes={"bin": (0.48, 0.22, 0.18), "height": 0.32}).record(5, 3))
    assert fot.trust_ < 0.5


def test_an_unrelated_source_is_irrelevant_as_a_whole(real):
    assert MotionFOT().fit(real["g1"][:30], real["pour"][:5]).relevance(real["g1"][:30]).max() < 0.5


def test_an_offset_that_shows_only_where_the_sets_vary_least_is_not_called_unchanged():
    def two_tasks(count, seed, offset):
        curves = tasks(count, seed) - tasks(count, seed)[:, :1]
        curves = curves * np.resize([3, -3], count)[:, None, None] + [0, 0, 0, offset]
        return [Trajectory(f"m{row}", np.linspace(0, 3, 60), curve, "abcd") for row, curve in enumerate(curves)]

    source = two_tasks(40, 0, 0)
    assert MotionFOT().fit(source, two_tasks(6, 1, 0)).prior_ == "unchanged"
    (mapped,) = MotionFOT().fit(source, two_tasks(6, 1, 0.3)).transform(source[:1])
    np.testing.assert_allclose(mapped.positions[0], [0, 0, 0, 0.3], atol=0.05)
