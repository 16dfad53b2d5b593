import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from robofot.evaluate.significance import Gain, Trial, error_interval, sample_size


def trials(errors, rival_errors, trains):
    return [
        Trial(train, dict(enumerate(ours)), dict(enumerate(theirs)))
        for train, ours, theirs in zip(trains, errors, rival_errors, strict=True)
    ]


def reach(gain):
    return np.log((1 - gain.low) / (1 - gain.share))


SMALL = np.array([-0.001, -0.002, -0.004])


@pytest.mark.parametrize(("trains", "inflation"), [(["a", "b", "c"], 1 / 3), (["ab", "bc", "ca"], 1 / 3 + 1)])
def test_a_gain_that_varies_by_split_gets_the_corrected_resampled_t_interval(trains, inflation):
    gain = Gain.of(trials(np.outer(1 + SMALL, np.ones(9)), np.ones((3, 9)), trains))
    assert gain.share == pytest.approx(-SMALL.mean())
    assert reach(gain) == pytest.approx(stats.t.ppf(0.975, 2) * SMALL.std(ddof=1) * inflation**0.5, rel=5e-3)


def test_testing_on_the_same_recordings_again_adds_no_certainty():
    few, many = (Gain.of(trials([1 + SMALL] * n, np.ones((n, 3)), [[k] for k in range(n)])) for n in (2, 50))
    assert reach(few) == pytest.approx(reach(many)) == pytest.approx(stats.t.ppf(0.975, 2) * stats.sem(SMALL), rel=5e-3)


@pytest.mark.parametrize("trains", [["ab"], ["ab", "ba"]])
def test_one_set_of_demonstrations_gives_no_interval(trains):
    gain = Gain.of(trials([[1, 1]] * len(trains), [[2, 3]] * len(trains), trains))
    assert (gain.share, gain.verdict) == (pytest.approx(0.6), "untested")


@given(st.integers(0, 1000))
def test_swapping_the_sides_mirrors_the_interval(seed):
    ours, theirs = np.random.default_rng(seed).lognormal(size=(2, 3, 6))
    gain, back = Gain.of(trials(ours, theirs, "abc")), Gain.of(trials(theirs, ours, "abc"))
    assert gain.low < gain.share < gain.high and (1 - gain.low) * (1 - back.high) == pytest.approx(1)


@pytest.mark.parametrize(("recordings", "splits"), [(8, 4), (30, 4), (30, 20)])
def test_with_no_effect_a_verdict_is_rare(recordings, splits):
    rng, false = np.random.default_rng(0), 0
    for _ in range(200):
        as_teacher, as_test, found = *rng.normal(0, 0.1, (2, recordings)), []
        for order in (rng.permutation(recordings) for _ in range(splits)):
            errors = {k: 1 + as_teacher[order[:5]].mean() + as_test[k] for k in order[5:]}
            found.append(Trial(order[:5], errors, dict.fromkeys(errors, 1.0)))
        false += Gain.of(found).verdict in ("better", "worse")
    assert false <= 20


def test_one_splits_interval_is_students_for_the_logarithm_of_the_mean():
    errors = np.random.default_rng(0).lognormal(0, 0.3, 12)
    half_width = stats.t.ppf(0.975, 11) * stats.sem(errors) / errors.mean()
    found = error_interval([[0]], [dict(enumerate(errors))], [12])
    np.testing.assert_allclose(found, errors.mean() * np.exp([-half_width, half_width]))


def test_the_mean_errors_interval_holds_over_splits_of_one_set():
    rng, held = np.random.default_rng(0), 0
    for _ in range(300):
        hardness, quality = rng.gamma(8, 1 / 8, (2, 30))  # of each recording, as a test and as a demonstration
        orders = [rng.permutation(30) for _ in range(4)]
        errors = [{name: hardness[name] * quality[order[:5]].mean() for name in order[5:]} for order in orders]
        low, high = error_interval([order[:5] for order in orders], errors, [25] * 4)
        held += low < 1 < high
    assert 0.92 < held / 300 < 0.995


def study(recordings, splits, gain, rng):
    as_teacher, as_test, found = *rng.normal(0, 0.1, (2, recordings)), []
    for order in (rng.permutation(recordings) for _ in range(splits)):
        errors = {k: (1 - gain) * (1 + as_teacher[order[:5]].mean() + as_test[k]) for k in order[5:]}
        found.append(Trial(order[:5], errors, dict.fromkeys(errors, 1.0)))
    return found


@pytest.mark.parametrize("recordings", [8, 20])
def test_a_study_of_the_advised_size_mostly_settles_a_real_gain_and_a_third_of_it_does_not(recordings):
    rng, settled = np.random.default_rng(0), []
    for _ in range(100):
        first = study(recordings, 3, 0.08, rng)
        if Gain.of(first).verdict == "within noise" and (size := sample_size(first)):
            larger = (study(recordings + size.more_recordings // share, size.splits, 0.08, rng) for share in (1, 3))
            settled.append([Gain.of(trials).verdict == "better" for trials in larger])
    advised, third = np.mean(settled, axis=0)
    assert len(settled) > 30 and 0.6 < advised < 0.95 and third < advised - 0.1


@given(st.integers(0, 1000))
def test_a_larger_gain_never_needs_more_recordings(seed):
    sizes = [sample_size(study(10, 3, gain, np.random.default_rng(seed))) for gain in (0.3, 0.5, 0.9)]
    needed = [size.more_recordings if size else np.inf for size in sizes]
    assert needed == sorted(needed, reverse=True) and needed[-1] < np.inf
