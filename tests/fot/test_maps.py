import sys
from itertools import permutations

import numpy as np
import ot
import pytest
from helpers import arm_motions, shell, smooth_curves, stretched
from sklearn.base import clone

import robofot
from robofot import FOT, RobofotError, RobofotWarning, Trajectory
from robofot.data.statistics import spread, wasserstein_distance
from robofot.retarget.registry import METHODS

SOURCE, TARGET = smooth_curves(30), 2 * smooth_curves(12, seed=1) + 3


def lands_on_the_target(mapped):
    """The target's mean curve alone lies exactly one spread from the target."""
    return wasserstein_distance(mapped, TARGET) < 0.9 * spread(TARGET) and 0.75 < spread(mapped) / spread(TARGET) < 1.25


def test_the_contract_fails_for_the_mean_alone_and_for_the_mean_with_noise():
    mean = np.repeat(TARGET.mean(axis=0, keepdims=True), 30, axis=0)
    assert not lands_on_the_target(mean)
    assert not lands_on_the_target(mean + np.random.default_rng(0).normal(0, spread(TARGET), mean.shape))


def test_the_invariant_map_undoes_a_linear_map_that_no_rotation_can():
    source = smooth_curves(80)
    truth = source @ np.diag([3, 1, 0.3])
    errors = {
        method: np.std(robofot.make_map(method, n_basis=6).fit(source, truth[::-1]).transform(source) - truth)
        for method in ("invariant", "procrustes")
    }
    assert errors["invariant"] < 0.1 * spread(truth) < errors["procrustes"]


@pytest.mark.parametrize("method", METHODS)
def test_every_map_keeps_the_contract(method, tmp_path):
    fitted = clone(robofot.make_map(method, n_basis=8, max_iter=10)).fit(SOURCE, TARGET)
    mapped = fitted.transform(SOURCE)
    np.testing.assert_allclose(fitted.transform(SOURCE[:3].copy()), mapped[:3], atol=1e-9)
    if method == "none":
        np.testing.assert_array_equal(mapped, SOURCE)
    else:
        assert lands_on_the_target(mapped)
    fitted.save(tmp_path / "map.h5")
    loaded = robofot.load_map(tmp_path / "map.h5")
    np.testing.assert_array_equal(loaded.transform(SOURCE), mapped)
    assert loaded.get_params() == fitted.get_params()
    assert fitted.transform(SOURCE, times=[0, 0.3]).shape == (30, 2, 3)


@pytest.mark.parametrize(
    "settings",
    [
        {"basis": ("fpca", "bspline"), "n_basis": (6, 9)},
        {"basis": "gaussian"},
        {"basis": "hermite", "coupling": "exact"},
        {"coupling": "power"},
        {"coupling": "power", "solver": "gradient", "max_iter": 4},
        {"coupling": "entropic-power"},
        {"coupling": "entropic-power", "gamma": 1, "solver": "gradient"},
        {"solver": "gradient"},
        {"operator": "diagonal"},
        {"prior": "moments", "eta": 0.1},
        {"restarts": 3},
    ],
)
def test_settings_descend_and_keep_the_marginals(settings):
    weights = np.arange(1, 13)
    fot = FOT(**{"n_basis": 8, **settings}).fit(SOURCE, TARGET, target_weights=weights)
    np.testing.assert_allclose(fot.coupling_.sum(axis=0), weights / weights.sum(), atol=1e-9)
    np.testing.assert_allclose(fot.coupling_.sum(axis=1), 1 / 30, atol=1e-9)
    objective = np.array(fot.convergence_.objective)
    assert (np.diff(objective) < 5e-3 * np.abs(objective).max()).all()
    assert wasserstein_distance(fot.transform(SOURCE), TARGET) < 1.2 * spread(TARGET)


@pytest.mark.parametrize("solver", ["closed-form", "gradient"])
def test_both_penalties_reduce_to_either_one(solver):
    def mapped(**settings):
        return FOT(6, solver=solver, max_iter=4, tol=1e-6, **settings).fit_transform(SOURCE, TARGET)

    entropic = mapped(epsilon=0.1)
    np.testing.assert_allclose(mapped(coupling="entropic-power", epsilon=0.1, gamma=0), entropic, atol=1e-4)
    assert np.abs(mapped(coupling="entropic-power", epsilon=0.1, gamma=-1) - entropic).max() > 0.01
    with pytest.warns(RobofotWarning, match="the power coupling was used"):
        np.testing.assert_array_equal(mapped(coupling="entropic-power", epsilon=0), mapped(coupling="power"))


def test_the_authors_penalties_survive_saving(tmp_path):
    samples = SOURCE.shape[1]
    penalties = {"epsilon": 30 / samples, "gamma": -30 / samples, "eta": 1e-3 / samples}
    fitted = FOT.paper(8, coupling="entropic-power", solver="gradient", **penalties).fit(SOURCE, TARGET)
    fitted.save(tmp_path / "map.h5")
    loaded = robofot.load_map(tmp_path / "map.h5")
    assert loaded.get_params() == fitted.get_params()
    np.testing.assert_array_equal(loaded.transform(SOURCE), fitted.transform(SOURCE))
    np.testing.assert_array_equal(loaded.coupling_, fitted.coupling_)


def test_a_known_map_is_recovered_without_pairs_and_reversed():
    source = smooth_curves(150)
    truth = source @ np.array([[1.5, 0.3, 0], [0.3, 0.8, 0.1], [0, 0.1, 1.2]]) + 2
    fot = FOT(6, coupling="exact", eta=1e-8).fit(source, np.random.default_rng(0).permutation(truth))
    np.testing.assert_allclose(fot.transform(source), truth, atol=1e-3)
    assert fot.round_trip_error(source) < 1e-3


def test_gpot_equals_pots_gaussian_map():
    source, target = smooth_curves(60, 1), smooth_curves(70, 1, seed=1)
    fitted = robofot.make_map("gpot", n_basis=6).fit(source, target)
    axes = [np.linalg.svd((side - side.mean(0))[..., 0], full_matrices=False)[2][:6] for side in (source, target)]
    weights = np.sqrt(np.r_[0.5, np.ones(38), 0.5])
    frame = np.linalg.qr((axes[0] * weights).T)[0]
    points = [side[..., 0] * weights @ frame for side in (source, target)]
    matrix, bias = ot.gaussian.empirical_bures_wasserstein_mapping(*points, reg=1e-12)
    np.testing.assert_allclose(fitted.transform(source)[..., 0] * weights @ frame, points[0] @ matrix + bias, atol=1e-4)


def test_the_papers_settings_stay_in_the_span_of_the_targets():
    mapped = FOT.paper(8).fit_transform(SOURCE, TARGET[:5])
    assert np.linalg.matrix_rank(mapped.reshape(30, -1), tol=1e-8) == 5
    assert not FOT.paper(8).fit(SOURCE, TARGET).intercept_.any()


def test_a_strong_identity_prior_only_shifts():
    mapped = FOT(8, prior="identity", eta=1e9).fit_transform(SOURCE, TARGET)
    np.testing.assert_allclose(mapped, SOURCE - SOURCE.mean(axis=0) + TARGET.mean(axis=0), atol=1e-3)


def test_unbalanced_marginals_leave_a_failed_demonstration_unmatched():
    target = smooth_curves(20, seed=1)
    target[0] += 3
    mass = FOT(8, unbalanced=0.3).fit(SOURCE, target).coupling_.sum(axis=0)
    assert mass[0] < 0.02 * np.median(mass)


def test_sides_may_differ_in_everything_and_times_come_out_in_seconds():
    source = [Trajectory(c.name, 5 * c.time, c.positions[:, :3]) for c in arm_motions("sawyer", 9)]
    target = arm_motions("baxter", 5, seed=1)
    mapped = FOT(8).fit(source[:7], target).transform(source[7:])
    assert mapped[0].joints == target[0].joints
    assert all(1.5 < curve.duration < 3.6 for curve in mapped)


def test_interpolation_is_a_geodesic():
    fot = FOT(8).fit(SOURCE, TARGET)
    whole = wasserstein_distance(SOURCE, fot.transform(SOURCE))
    assert wasserstein_distance(SOURCE, fot.interpolate(SOURCE, 0.25)) == pytest.approx(whole / 4, rel=0.02)


def test_a_resting_arm_does_not_ring():
    step = np.clip((np.linspace(0, 1, 200) - 0.6) / 0.03, 0, 1)[:, None]
    mapped = FOT(10).fit_transform(SOURCE, np.linspace(0.8, 1.2, 5)[:, None, None] * step)
    assert np.abs(mapped[:, :110]).max() < 1e-3


def test_cross_validation_does_not_reward_collapse():
    chosen = robofot.cross_validate(SOURCE, TARGET, {"epsilon": [100.0, 0.05], "n_basis": [6]})
    assert chosen.best_params["epsilon"] == 0.05


@pytest.mark.parametrize(("source", "target"), list(permutations(["g1", "pour", "place"], 2)))
def test_defaults_need_no_tuning_on_real_recordings(real, source, target):
    source, target = stretched(real[source]), stretched(real[target])
    for few in (target[:5], target):
        mapped = FOT().fit_transform(source, few)
        assert spread(mapped) == pytest.approx(spread(few), rel=0.3)
    np.testing.assert_allclose(
        np.radians(FOT().fit_transform(np.degrees(source), np.degrees(target))), mapped, atol=1e-6
    )


@pytest.mark.parametrize(
    ("source", "target", "settings"),
    [
        (SOURCE * [1, 0, 1], TARGET * [0, 1, 1] + 1, {}),
        (SOURCE[[0] * 5], TARGET, {}),
        (SOURCE, TARGET[[0] * 5], {}),
        (SOURCE, TARGET[:1], {}),
        (SOURCE[:, ::8], TARGET[:, ::8], {"n_basis": 50}),
        (SOURCE, TARGET, {"epsilon": 1e-30}),
        (SOURCE, TARGET, {"eta": 0}),
        (SOURCE * 1e6, TARGET * 1e-6, {}),
    ],
)
def test_degenerate_input_gives_a_sensible_map(source, target, settings):
    mapped = FOT(**settings).fit_transform(source, target)
    np.testing.assert_allclose(mapped.mean(axis=0), target.mean(axis=0), atol=0.03 * np.abs(target).max())


def test_collapse_is_never_silent():
    with pytest.warns(RobofotWarning, match="spread"):
        FOT(epsilon=50).fit(SOURCE, TARGET)


@pytest.mark.parametrize(
    ("source", "settings", "cause"),
    [
        (np.where(np.arange(40)[:, None] == 7, np.nan, SOURCE), {}, "NaN.*sample 7"),
        (SOURCE[:, :1], {}, "at least 2"),
        (SOURCE[0], {}, "shape"),
        ([], {}, "no trajectories"),
        (SOURCE, {"basis": "cosin"}, "Did you mean 'cosine'"),
        (SOURCE, {"coupling": "entropic-power", "unbalanced": 1}, "need coupling='entropic'"),
        (SOURCE, {"memory_gb": 1e-6}, "30 source curves with 12"),
    ],
)
def test_bad_input_names_its_cause(source, settings, cause):
    with pytest.raises(RobofotError, match=cause):
        FOT(**settings).fit(source, TARGET)


def test_transport_loads_no_heavy_package():
    code = """import sys, numpy, robofot
x = numpy.random.rand(5, 9, 2)
robofot.FOT(3).fit(x, x), robofot.augment(x, x, 2)
print({'torch', 'pybullet', 'mlflow'} & set(sys.modules))"""
    assert shell(sys.executable, "-c", code).startswith("set()")
