import numpy as np
import ot
import pytest
from helpers import smooth_curves
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from robofot import FOT
from robofot.fot.couplings import EntropicCoupler, EntropicPowerCoupler, ExactCoupler, LagrangianCoupler, PowerCoupler
from robofot.fot.operator import GradientStep, Moments, OperatorStep


def problem(seed, sources=9, targets=6, width=3):
    rng = np.random.default_rng(seed)
    a, b = rng.dirichlet(np.full(sources, 5)), rng.dirichlet(np.full(targets, 5))
    return rng.normal(size=(sources, width)), rng.normal(size=(targets, width)), a, b


def entropic(target, a, b, **settings):
    return EntropicCoupler(target, a, b, **{"tolerance": 1e-11, "iterations": 20_000, **settings})


def constrained_minimum(objective, a, b):
    """SciPy's general solver, over the couplings with marginals a and b."""
    shape = len(a), len(b)

    def marginal_errors(x):
        return np.r_[x.reshape(shape).sum(axis=1) - a, (x.reshape(shape).sum(axis=0) - b)[1:]]

    return minimize(
        lambda x: objective(x.reshape(shape)),
        np.outer(a, b).ravel(),
        bounds=[(1e-12, 1)] * (len(a) * len(b)),
        constraints={"type": "eq", "fun": marginal_errors},
        options={"ftol": 1e-12, "maxiter": 1000},
    )


@given(st.integers(0, 1000), st.booleans())
def test_closed_form_is_the_weighted_ridge_regression_over_all_pairs(seed, intercept):
    source, target, a, b = problem(seed)
    coupling, prior = ot.emd(a, b, ot.dist(source, target)), np.random.default_rng(seed).normal(size=(3, 3))
    found = OperatorStep(source, prior, 0.3, intercept)(Moments.of(coupling, target))
    roots = np.sqrt(coupling).reshape(-1, 1)
    inputs = np.c_[np.repeat(source, 6, axis=0), np.full(54, float(intercept))] * roots
    design = np.vstack([inputs, np.sqrt(0.3) * np.eye(3, 4)])
    wanted = np.linalg.lstsq(design, np.vstack([np.tile(target, (9, 1)) * roots, np.sqrt(0.3) * prior.T]))[0]
    np.testing.assert_allclose(np.c_[found.operator, found.intercept], wanted.T, atol=1e-9)


@pytest.mark.parametrize("support", [None, (np.arange(3), np.arange(3))])
def test_gradient_steps_reach_the_closed_form(support):
    source, target, a, b = problem(0)
    moments = Moments.of(ot.sinkhorn(a, b, ot.dist(source, target), 0.5), target)
    step, affine = GradientStep(source, np.zeros((3, 3)), 0.01, True, support), None
    for _ in range(5):
        affine = step(moments, affine)
    exact = OperatorStep(source, np.zeros((3, 3)), 0.01, True, support)(moments)
    np.testing.assert_allclose(affine.operator, exact.operator, atol=1e-8)


@given(st.integers(0, 1000))
def test_entropic_coupling_equals_pots(seed):
    source, target, a, b = problem(seed)
    wanted = ot.sinkhorn(a, b, ot.dist(source, target), 0.5, "sinkhorn_log", numItermax=20_000, stopThr=1e-12)
    np.testing.assert_allclose(entropic(target, a, b, epsilon=0.5)(source)[0], wanted, atol=1e-8)


def test_unbalanced_coupling_equals_pots():
    source, target, a, b = problem(1)
    wanted = ot.sinkhorn_unbalanced(a, b, ot.dist(source, target), 0.5, 2.0, reg_type="kl", stopThr=1e-12)
    np.testing.assert_allclose(entropic(target, a, b, epsilon=0.5, rho=2.0)(source)[0], wanted, atol=1e-7)


def test_entropic_coupling_cannot_underflow():
    source, target, a, b = problem(2)
    coupler = entropic(target, a, b, epsilon=1e-3)
    coupling = coupler.round_to_marginals(coupler(source + 100)[0])
    np.testing.assert_allclose(coupling, ExactCoupler(target, a, b)(source)[0], atol=5e-3)


@pytest.mark.parametrize("kind", [PowerCoupler, LagrangianCoupler])
def test_power_penalty_reaches_a_general_solvers_minimum(kind):
    source, target, a, b = problem(3, 5, 4)
    cost, coupler = ot.dist(source, target), kind(target, a, b, gamma=40.0)
    wanted = constrained_minimum(lambda plan: np.sum(plan * cost + 40 * plan**3), a, b)
    coupling, value = coupler(source)
    assert value == pytest.approx(wanted.fun, rel=3e-3)
    np.testing.assert_allclose(coupling.sum(axis=0), b, atol=1e-8)


@pytest.mark.parametrize(("gamma", "power"), [(40.0, 3), (-10.0, 3), (-2.0, 2), (5.0, 1.5)])
def test_both_penalties_reach_a_general_solvers_minimum(gamma, power):
    source, target, a, b = problem(3, 5, 4)
    cost, product = ot.dist(source, target), np.outer(a, b)

    def objective(plan):
        return np.sum(plan * cost + 2 * plan * np.log(plan / product) + gamma * plan**power)

    wanted = constrained_minimum(objective, a, b)
    coupling, value = EntropicPowerCoupler(entropic(target, a, b, epsilon=2.0), gamma, power)(source)
    assert value == pytest.approx(wanted.fun, rel=1e-6) and value == pytest.approx(objective(coupling))
    np.testing.assert_allclose(coupling.ravel(), wanted.x, atol=1e-4)
    assert np.abs(coupling - ot.sinkhorn(a, b, cost, 2.0)).max() > 3e-3  # the power penalty matters here


def test_both_penalties_give_pots_sinkhorn_coupling_without_gamma():
    source, target, a, b = problem(4)
    coupling, _ = EntropicPowerCoupler(entropic(target, a, b, epsilon=0.5), gamma=0.0)(source)
    np.testing.assert_allclose(coupling, ot.sinkhorn(a, b, ot.dist(source, target), 0.5, stopThr=1e-12), atol=1e-8)


@pytest.mark.parametrize("gamma", [40.0, -300.0])
def test_both_penalties_approach_the_power_coupling_as_epsilon_vanishes(gamma):
    source, target, a, b = problem(4)
    wanted, wanted_value = PowerCoupler(target, a, b, gamma)(source)
    coupling, value = EntropicPowerCoupler(entropic(target, a, b, epsilon=1e-3, tolerance=1e-6), gamma)(source)
    assert value == pytest.approx(wanted_value, abs=5e-3)
    np.testing.assert_allclose(coupling, wanted, atol=5e-3)


def test_a_negative_power_penalty_sharpens():
    source, target, a, b = problem(4)
    coupler = PowerCoupler(target, a, b, gamma=-300.0)
    assert np.sum(coupler(source)[0] ** 3) > np.sum(ExactCoupler(target, a, b)(source)[0] ** 3)


@pytest.mark.parametrize("size", [(300, 200), (2100, 2000)], ids=["double", "single"])
def test_large_couplings_equal_pots(size):
    source, target, a, b = problem(5, *size)
    wanted = ot.sinkhorn(a, b, ot.dist(source, target), 0.5, stopThr=1e-8)
    assert np.abs(entropic(target, a, b, epsilon=0.5, tolerance=1e-4, iterations=200)(source)[0] - wanted).sum() < 1e-3


@pytest.mark.parametrize("unbalanced", [None, 1.0])
def test_a_large_fit_with_approximate_steps_ends_where_an_exact_one_does(unbalanced, monkeypatch):
    source, target = smooth_curves(520), smooth_curves(500, seed=1)
    approximate = FOT(6, unbalanced=unbalanced).fit(source, target)
    monkeypatch.setattr("robofot.fot.couplings._LARGE_ENTRIES", np.inf)
    exact = FOT(6, unbalanced=unbalanced).fit(source, target)
    assert 0 < np.std(approximate.transform(source) - exact.transform(source)) < 0.03 * target.std(axis=0).mean()
    assert approximate.convergence_.objective[-1] == pytest.approx(exact.convergence_.objective[-1], rel=0.01)
    if unbalanced is None:
        np.testing.assert_allclose(approximate.coupling_.sum(axis=0), 1 / 500, rtol=1e-9)
