import numpy as np
import pytest
from helpers import arm_motions, closing, smooth_curves
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import eval_hermite

import robofot
from robofot import RobofotError, Trajectory
from robofot.data.bases import BASES, make_basis
from robofot.data.batch import as_batch
from robofot.data.statistics import energy_distance, wasserstein_distance
from robofot.data.warps import Template, apply_warps, shapes_of, warps_of
from robofot.io.archive import StoredTrajectories

FINE = (np.arange(20_000) + 0.5) / 20_000


@pytest.mark.parametrize("kind", BASES)
@pytest.mark.parametrize("size", [1, 5, 30])
def test_bases_are_orthonormal(kind, size):
    values = make_basis(kind, size, as_batch(smooth_curves(9), "curves"))(FINE)
    np.testing.assert_allclose(values.T @ values / len(FINE), np.eye(size), atol=2e-3)


def test_hermite_basis_spans_the_hermite_polynomials():
    values, polynomial = make_basis("hermite", 6)(FINE), eval_hermite(5, 4 * FINE - 2)
    np.testing.assert_allclose(values @ (values.T @ polynomial) / len(FINE), polynomial, atol=1e-3)


def test_fpca_finds_the_one_shape_that_the_data_have():
    shape = np.sqrt(2) * np.sin(3 * np.pi * np.linspace(0, 1, 300))
    basis = make_basis("fpca", 2, as_batch(np.arange(1, 6)[:, None, None] * shape[:, None], "curves"))
    np.testing.assert_allclose(np.abs(basis(np.linspace(0, 1, 300))[:, 0]), np.abs(shape), atol=5e-3)


@given(st.integers(0, 1000), st.sampled_from(["cosine", "bspline", "gaussian", "hermite"]))
def test_coefficients_come_from_each_curves_own_times(seed, kind):
    rng = np.random.default_rng(seed)
    phase = np.r_[0, np.sort(rng.uniform(size=300)), 1]
    basis, truth = make_basis(kind, 6), rng.normal(size=(2, 6))
    curve = Trajectory("uneven", 3 + 7 * phase, basis(phase) @ truth.T)
    np.testing.assert_allclose(basis.coefficients(as_batch([curve], "curve"))[0], truth, atol=1e-8)


def test_registration_moves_timing_out_of_the_shapes_and_loses_nothing():
    time = np.linspace(0, 1, 100)
    curves = np.array([np.exp(-(((time**power - 0.5) / 0.12) ** 2)) for power in (0.7, 0.85, 1, 1.2, 1.4)])[..., None]
    log_speeds = Template.fit(curves, None).log_speeds(curves, None)
    shapes = shapes_of(curves, log_speeds)
    assert shapes.std(axis=0).max() < 0.25 * curves.std(axis=0).max()
    np.testing.assert_allclose(apply_warps(shapes, log_speeds, 100), curves, atol=0.02)


@given(st.integers(0, 1000))
def test_any_log_speed_is_a_warp(seed):
    warps = warps_of(np.random.default_rng(seed).normal(0, 2, (3, 99)), 57)
    assert (np.diff(warps) > 0).all()
    np.testing.assert_allclose(warps[:, [0, -1]], [[0, 1]] * 3)


def test_distances_match_their_closed_forms():
    curves = smooth_curves(6)
    assert wasserstein_distance(curves, curves + 0.3) == pytest.approx(0.3)
    x, y = (np.array(levels, dtype=float)[:, None, None] * np.ones((1, 5, 2)) for levels in ([0, 2], [1, 5]))
    assert energy_distance(x, y) == pytest.approx(2 * 2.5 - 1 - 4)


@pytest.mark.parametrize(
    ("time", "positions", "cause"),
    [([0], [[1]], "at least 2"), ([0, 0], [[1], [2]], "does not advance"), ([0, 1], [[1], [np.nan]], "sample 1")],
)
def test_a_bad_trajectory_names_its_fault(time, positions, cause):
    with pytest.raises(RobofotError, match=f"'bad'.*{cause}"):
        Trajectory("bad", time, positions)


def test_trajectories_left_on_disk_read_as_the_whole_file_does(tmp_path):
    motions = arm_motions("baxter", 230)
    motions[7::3] = closing(motions[7::3])
    robofot.save(motions, tmp_path / "many.h5")
    rows = [229, 0, 7, 8, 100, 99, 24, 27, 31, 58, 62]
    for found, row in zip(StoredTrajectories(tmp_path / "many.h5", rows), rows, strict=True):
        for field in ("name", "time", "positions", "joints", "gripper", "gripper_names"):
            np.testing.assert_array_equal(getattr(found, field), getattr(motions[row], field))
