from dataclasses import replace

import numpy as np
import pytest
from helpers import arm_motions, smooth_curves
from hypothesis import given
from hypothesis import strategies as st

import robofot
from robofot import Forecaster
from robofot.data.batch import Resampler, as_batch
from robofot.data.folds import FoldSettings
from robofot.generate.folds import make_folds
from robofot.generate.sources import Source
from robofot.workflow.store import read_folds, write_folds

SOURCE, OTHER, TARGET = smooth_curves(16), smooth_curves(16, seed=7), smooth_curves(5, seed=1)
SMALL = {
    "lstm": {"steps": 4, "hidden": 8, "stop_early": False},
    "auto": {"steps": 4, "hidden": 8, "curves": 10, "folds": 2},
}
SETTINGS = FoldSettings(Resampler(40), window=20, seed=0, parts=5, validated=5, count=20)


def forecasts(name, transfer, source, **given):
    model = Forecaster(name, transfer=transfer, **SMALL[name]).fit(TARGET, source, **given)
    return model.predict(TARGET[:, :10])


def folds_of(target, transfer, unfitted=None, source=SOURCE, groups=None, **settings):
    sources = {"a": Source(as_batch(source, "source"), unfitted)}
    return make_folds(as_batch(target, "target"), sources, transfer, replace(SETTINGS, **settings), groups)


@pytest.mark.parametrize("name", SMALL)
def test_only_the_transfers_that_name_the_source_depend_on_it(name):
    found = {
        t: [forecasts(name, t, source) for source in (SOURCE, OTHER)] for t in ("target", "noise", "fot", "augment")
    }
    assert [np.array_equal(*both) for both in found.values()] == [True, True, False, False]
    assert len({both[0].tobytes() for both in found.values()}) == 4


def test_fot_trains_on_exactly_what_the_map_gives():
    mapped = robofot.FOT().fit_transform(SOURCE, TARGET)
    np.testing.assert_array_equal(forecasts("lstm", "fot", SOURCE), forecasts("lstm", "fot", None, pushed=mapped))


@pytest.mark.parametrize(
    ("name", "given", "transfer"),
    [
        ("lstm", {"source": SOURCE}, "augment"),
        ("lstm", {"source": SOURCE[:1]}, "noise"),
        ("lstm", {"pushed": TARGET}, "fot"),
        ("lstm", {}, "target"),
        ("auto", {}, "noise"),
    ],
)
def test_a_predictor_says_what_it_really_trained_on(name, given, transfer, tmp_path):
    Forecaster(name, **SMALL[name]).fit(TARGET, **given).save(tmp_path / "weights")
    assert Forecaster.load(tmp_path / "weights").transfer_ == transfer


@pytest.mark.parametrize("for_auto", [False, True])
@pytest.mark.parametrize(("transfer", "method"), [("fot", "fot"), ("noise", "fot"), ("augment", "motion-fot")])
def test_a_fold_owes_nothing_to_its_validation_demonstration(transfer, method, for_auto):
    changed = np.concatenate([TARGET[:1] + 9, TARGET[1:]])
    first, second = (
        folds_of(target, transfer, robofot.make_map(method), validated=1, for_auto=for_auto)
        for target in (TARGET, changed)
    )
    (ours,), (theirs,) = first.validation, second.validation
    np.testing.assert_array_equal(ours.generated, theirs.generated)
    np.testing.assert_array_equal(ours.training, TARGET[1:])
    np.testing.assert_array_equal(ours.spread, theirs.spread)
    np.testing.assert_array_equal(theirs.validation, changed[:1])
    assert not np.allclose(first.final.generated, second.final.generated)


@given(st.lists(st.sampled_from("abcd"), min_size=5, max_size=5), st.integers(2, 6))
def test_each_demonstration_is_validated_once_and_with_its_group(groups, parts):
    held_out = [fold.held_out for fold in folds_of(TARGET, "target", None, SOURCE, groups, parts=parts).validation]
    assert sorted(sum(held_out, ())) == ([0, 1, 2, 3, 4] if len(set(groups)) > 1 else [])
    labels = [{groups[index] for index in part} for part in held_out]
    assert sum(map(len, labels)) == len(set().union(*labels))


def test_autos_sets_differ_from_their_control_only_in_what_the_source_replaces():
    control = folds_of(TARGET, "noise", validated=0, for_auto=True)
    mixed = folds_of(TARGET, "augment", robofot.MotionFOT(trust=0.25), validated=0, for_auto=True)
    assert (control.origins, mixed.origins) == ((None, None), (None, "a"))
    same = np.all(np.equal(control.final.generated, mixed.final.generated), axis=(2, 3))
    assert same.mean(axis=1).tolist() == [1, 0.75]


def test_the_users_mapped_trajectories_lose_those_nearest_a_validation_demonstration():
    fold = folds_of(TARGET, "fot", None, TARGET + 0.01, groups="aabcd").validation[0]
    np.testing.assert_allclose(fold.generated[0], TARGET[2:] + 0.01)


def test_an_array_source_is_mapped_to_a_timed_targets_durations():
    folds = folds_of(arm_motions("baxter", 3), "fot", robofot.FOT(), resampler=Resampler(rate=10), validated=0)
    assert len(folds.final.generated[0]) == 16 and all(20 <= len(it) <= 31 for it in folds.final.generated[0])


def test_folds_survive_their_file(tmp_path):
    folds = folds_of(arm_motions("baxter", 3), "noise", resampler=Resampler(rate=10), for_auto=True)
    write_folds(tmp_path / "folds.h5", folds)
    found = read_folds(tmp_path / "folds.h5", 2)
    assert (found.joints, found.step_seconds, found.origins) == (folds.joints, 0.1, (None, None))
    for ours, theirs in zip((found.final, *found.validation), (folds.final, *folds.validation[:2]), strict=True):
        assert ours.held_out == theirs.held_out and np.array_equal(ours.spread, theirs.spread)
        sets = [[fold.training, fold.validation, *fold.generated] for fold in (ours, theirs)]
        for read, written in zip(*sets, strict=True):
            assert list(map(len, read)) == list(map(len, written))
            assert all(np.allclose(a, b, atol=1e-6) for a, b in zip(read, written, strict=True))
