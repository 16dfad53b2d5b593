"""MotionFOT between joints, with no robot known."""

from dataclasses import replace

import numpy as np
import ot
import pytest
from helpers import smooth_curves, stretched
from hypothesis import given, settings
from hypothesis import strategies as st
from motions import miss, tasks

import robofot
from robofot import MotionFOT, RobofotError, RobofotWarning, Trajectory
from robofot.data.statistics import spread
from robofot.fot.operator import Affine
from robofot.retarget.operator import COARSE_KNOTS, DemoBlend, ShapeOperator

SOURCE, UNSEEN, FIVE = tasks(40), tasks(15, seed=1), tasks(5, seed=2)


def disguised(curves, seed=0):
    rng = np.random.default_rng(seed)
    return curves[..., rng.permutation(4)] * rng.choice([-1, 1], 4) * rng.uniform(0.7, 1.4, 4) + rng.normal(size=4)


def timed(curves, names, seconds=3.0):
    return [Trajectory(f"m{i}", np.linspace(0, seconds, len(it)), it, names) for i, it in enumerate(curves)]


def test_a_source_like_the_target_is_left_alone_and_its_joints_go_by_name():
    fitted = MotionFOT().fit(timed(SOURCE[..., ::-1], "dcba"), timed(FIVE, "abcd"))
    mapped = fitted.transform(timed(UNSEEN[..., ::-1], "dcba"))
    np.testing.assert_allclose([curve.positions for curve in mapped], UNSEEN, atol=1e-9)
    assert "kept as they are" in fitted.explain()


def test_a_shift_of_one_joint_is_not_left_alone():
    shift = np.array([0, 0, 0, 0.2])
    assert miss(MotionFOT().fit(SOURCE + shift, FIVE).transform(UNSEEN + shift), UNSEEN, FIVE) < 0.2


@settings(max_examples=4)
@given(st.integers(0, 1000))
def test_shuffled_mirrored_and_scaled_joints_are_undone(seed):
    mapped = MotionFOT().fit(disguised(SOURCE, seed), FIVE).transform(disguised(UNSEEN, seed))
    assert miss(mapped, UNSEEN, FIVE) < 0.35


def test_plain_fot_cannot_undo_them():
    assert miss(robofot.FOT().fit(disguised(SOURCE), FIVE).transform(disguised(UNSEEN)), UNSEEN, FIVE) > 0.5


def test_the_explanation_names_each_joints_driver_and_units_do_not_matter():
    source = timed(np.degrees(SOURCE[..., [2, 0, 3, 1]]) * [1, -1, 1, 1], ["p", "q", "r", "s"])
    fitted = MotionFOT().fit(source, timed(FIVE, "abcd"))
    assert "a ← -0.017 × q" in fitted.explain() or "a ← -0.018 × q" in fitted.explain()
    assert miss(stretched(fitted.transform(source), 60), SOURCE, FIVE) < 0.35


@pytest.mark.parametrize(("have", "want"), [([0, 1, 2, 3], [3, 1]), ([2, 0, 1], [0, 1, 2, 0])])
def test_the_sides_may_have_different_joint_counts(have, want):
    mapped = MotionFOT().fit(SOURCE[..., have], FIVE[..., want]).transform(UNSEEN[..., have])
    assert miss(mapped, UNSEEN[..., want], FIVE[..., want]) < 0.35


def test_mixed_joints_are_learnt_without_pairs():
    mixing = np.eye(4) + np.roll(np.eye(4), 1, axis=1) / 2
    fitted = MotionFOT().fit(SOURCE, FIVE @ mixing)
    assert miss(fitted.transform(UNSEEN), UNSEEN @ mixing, FIVE @ mixing) < 0.35


def test_the_coupling_leaves_the_sources_side_free():
    fitted = MotionFOT().fit(np.concatenate([SOURCE, SOURCE[:10] + 3]), FIVE + 0.5)
    np.testing.assert_allclose(fitted.coupling_.sum(axis=0), 0.2)
    assert fitted.coupling_[40:].sum() < 1e-3


def test_mapped_motions_keep_their_speed_profile_at_the_targets_duration_and_phases():
    def late(curves):
        time = np.linspace(0, 1, 60)
        return np.apply_along_axis(lambda joint: np.interp(time - 0.12 * np.sin(np.pi * time), time, joint), 1, curves)

    five, partners = late(FIVE), late(UNSEEN)
    mapped = MotionFOT().fit(timed(SOURCE, "abcd"), timed(five, "abcd", 9)).transform(timed(UNSEEN, "abcd"))
    assert miss(stretched(mapped, 60), partners, five) < 0.5 * miss(UNSEEN, partners, five)
    assert [curve.duration for curve in mapped] == pytest.approx([9] * 15)


def test_known_pairs_teach_what_no_distribution_can():
    def partner(curves):
        """It goes where the source does not, by as much."""
        return 2 * SOURCE.mean(axis=0) - curves

    source, pairs = np.concatenate([SOURCE, FIVE]), [(40 + index, index) for index in range(5)]
    errors = [
        miss(MotionFOT().fit(source, partner(FIVE), known).transform(UNSEEN), partner(UNSEEN), partner(FIVE))
        for known in (pairs, None)
    ]
    assert errors[0] < 0.1 and errors[1] > 1


def test_a_fixed_trust_fades_what_pairs_teach():
    source, pairs = np.concatenate([SOURCE, FIVE]), [(40 + index, index) for index in range(5)]
    estimated, whole, half, none = (MotionFOT(trust=it).fit(source, -FIVE, pairs) for it in (None, 1, 0.5, 0))
    assert half.trust_ == 0.5 and half.prior_ == "known pairs"
    np.testing.assert_allclose(whole.transform(UNSEEN), estimated.transform(UNSEEN), atol=1e-9)
    np.testing.assert_allclose(2 * half.transform(UNSEEN), whole.transform(UNSEEN) + none.transform(UNSEEN), atol=1e-9)
    np.testing.assert_allclose(none.transform(source).mean(axis=0), -FIVE.mean(axis=0), atol=5e-3)


def test_a_pair_beyond_the_motions_that_a_fit_samples_still_counts():
    source = np.concatenate([np.tile(SOURCE[:, ::4], (6, 1, 1)), FIVE[:2, ::4], SOURCE[:, ::4]])
    coupling = MotionFOT().fit(source, FIVE[:, ::4] + 1, [(241, 1)]).coupling_
    assert coupling[:, 1].max() == pytest.approx(0.2)


def test_an_unrelated_source_is_named_and_is_mapped_onto_the_demonstrations():
    with pytest.warns(RobofotWarning, match="unrelated"):
        fitted = MotionFOT().fit(other := smooth_curves(30, 4, 60), FIVE)
    mapped = fitted.transform(other)
    assert fitted.trust_ < 0.05 and "unrelated" in fitted.explain()
    assert np.abs(mapped.mean(axis=0) - FIVE.mean(axis=0)).max() < 0.15
    assert spread(mapped) == pytest.approx(spread(FIVE), rel=0.3)
    blind = MotionFOT(trust=1).fit(other, FIVE).transform(other)
    assert np.abs(blind.mean(axis=0) - FIVE.mean(axis=0)).max() > 0.3


def test_trust_falls_only_in_the_joint_that_the_source_does_not_explain():
    five = FIVE.copy()
    five[..., 3] = np.cos(np.linspace(0, 25, 60)) + np.arange(5)[:, None] / 50
    fitted = MotionFOT().fit(SOURCE, five)
    mapped = fitted.transform(UNSEEN)
    assert miss(mapped[..., :3], UNSEEN[..., :3], five[..., :3]) < 0.5
    assert np.std(mapped[..., 3].mean(axis=0) - five[..., 3].mean(axis=0)) < 0.4 * five[..., 3].std()


def test_with_no_trust_the_operator_is_pots_gaussian_map():
    rng, axes = np.random.default_rng(0), np.linalg.qr(smooth_curves(3, 1, COARSE_KNOTS)[..., 0].T)[0]
    ours, theirs = (rng.normal(size=(count, 3)) @ rng.normal(size=(3, 3)) for count in (30, 8))
    source, target = ((scores @ axes.T)[..., None] for scores in (ours, theirs))
    blend = DemoBlend.of(source, np.eye(1), target)
    operator = ShapeOperator.from_affine(Affine(np.eye(1), np.zeros(1)), source, blend, np.zeros((COARSE_KNOTS, 1)))
    matrix, bias = ot.gaussian.empirical_bures_wasserstein_mapping(ours, theirs, reg=1e-12)
    np.testing.assert_allclose(operator(source)[..., 0] @ axes, ours @ matrix + bias, atol=1e-3)


def test_real_motions_in_disguise_come_back_and_another_task_is_found_unrelated(real):
    g1, pour = stretched(real["g1"]), stretched(real["pour"])
    source = g1[40:, :, ::-1] * [1, -1.2, 0.8, -1, 1, 1.3, -0.9] + 0.4
    assert miss(MotionFOT().fit(source, g1[:40:8]).transform(source), g1[40:], g1[:40:8]) < 0.4
    assert MotionFOT().fit(g1[::2], pour[::6]).trust_ < 0.2


@pytest.mark.parametrize(
    ("source", "target"),
    [
        (SOURCE * [1, 0, 1, 1], FIVE * [0, 1, 1, 1] + 1),
        (SOURCE[[0] * 5], FIVE),
        (SOURCE[:1], FIVE[:1]),
        (SOURCE, FIVE[[0] * 5]),
        (SOURCE[:, ::59], FIVE[:2, ::59]),
        (SOURCE[..., :1] * 1e6, FIVE * 1e-6),
        (np.ones((4, 9, 2)), np.ones((3, 9, 2))),
    ],
)
@pytest.mark.parametrize("pairs", [None, [(0, 0), (0, -1)]])
def test_degenerate_input_is_mapped_near_the_target(source, target, pairs):
    known = pairs and [(row, demo % len(target)) for row, demo in pairs]
    fitted = MotionFOT().fit(source[:12], target, known)
    assert np.abs(fitted.transform(source[:12]).mean(axis=0) - target.mean(axis=0)).max() < 0.3 * np.abs(target).max()
    assert "nan" not in fitted.explain(source[:2])


def test_a_second_try_at_a_grasp_comes_across_in_the_targets_units():
    def gripping(curves, names, closed, wide, moments):
        state = np.searchsorted(moments, np.linspace(0, 1, 60)) % 2
        return [replace(it, gripper=np.where(state, closed, wide)) for it in timed(curves, names)]

    source, five = gripping(SOURCE, "pqrs", 1, 0, [0.3, 0.8]), gripping(FIVE + 1, "abcd", 0, 100, [0.3, 0.8])
    fitted = MotionFOT().fit(source, five)
    for moments in ([0.3, 0.8], [0.3, 0.4, 0.5, 0.8], []):
        (mapped,) = fitted.transform(gripping(UNSEEN[:1], "pqrs", 1, 0, moments))
        assert mapped.gripper[0] == 100 and set(mapped.gripper.ravel()) <= {0, 100}
        assert mapped.phase[np.flatnonzero(np.diff(mapped.gripper[:, 0]))] == pytest.approx(moments, abs=0.05)


@pytest.mark.parametrize(
    ("settings", "pairs", "cause"),
    [
        ({}, [(40, 0)], "outside the 40 source and 5 target"),
        ({}, [(-1, 0)], "count from 0"),
        ({}, [(0, 1), (2, 1)], "Target 1 is paired with the sources 0 and 2"),
        ({}, [("a", "b")], "source index, target index"),
        ({"trust": 2}, None, "between 0 and 1"),
        ({"base_offset": [1, 2]}, None, "x, y, z"),
        ({"base_offset": [0, 0, 0]}, None, "Give source_robot and target_robot"),
        ({"source_robot": "sawer"}, None, "Did you mean 'sawyer'"),
        ({"target_robot": "panda"}, None, "is one of panda's"),
    ],
)
def test_bad_settings_name_their_cause(settings, pairs, cause):
    with pytest.raises(RobofotError, match=cause):
        MotionFOT(**settings).fit(SOURCE, FIVE, pairs)
