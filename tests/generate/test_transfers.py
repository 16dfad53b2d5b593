import numpy as np
import pytest
from helpers import arm_motions, smooth_curves

import robofot
from robofot import Forecaster
from robofot.data.batch import Resampler, as_batch
from robofot.generate.folds import GivenCurves, Request, supply_for

SOURCE, OTHER, TARGET = smooth_curves(16), smooth_curves(16, seed=7), smooth_curves(5, seed=1)
SMALL = {
    "lstm": {"steps": 4, "hidden": 8, "stop_early": False},
    "auto": {"steps": 4, "hidden": 8, "curves": 10, "folds": 2},
}


def forecasts(name, transfer, source, **given):
    model = Forecaster(name, transfer=transfer, **SMALL[name]).fit(TARGET, source, **given)
    return model.predict(TARGET[:, :10])


@pytest.mark.parametrize("name", SMALL)
def test_only_the_transfers_that_name_the_source_depend_on_it(name):
    found = {
        t: [forecasts(name, t, source) for source in (SOURCE, OTHER)] for t in ("target", "noise", "fot", "augment")
    }
    assert [np.array_equal(*both) for both in found.values()] == [True, True, False, False]
    assert len({both[0].tobytes() for both in found.values()}) == 4


def test_fot_trains_on_exactly_what_the_map_pushes():
    pushed = robofot.FOT().fit_transform(SOURCE, TARGET)
    np.testing.assert_array_equal(forecasts("lstm", "fot", SOURCE), forecasts("lstm", "fot", None, pushed=pushed))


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


@pytest.mark.parametrize("transfer", ["fot", "noise", "augment"])
def test_curves_owe_nothing_to_a_demonstration_that_is_left_out(transfer):
    (feed,) = supply_for(transfer, SOURCE, ready=as_batch(TARGET, "ready")).feeds.values()
    changed = np.concatenate([TARGET[:4], TARGET[4:] + 9])
    made = [feed(Request(as_batch(target, "target"), Resampler(40), 0, (4,), 20)) for target in (TARGET, changed)]
    np.testing.assert_array_equal(*made)


def test_given_curves_lose_those_nearest_a_demonstration_that_is_left_out():
    feed = GivenCurves(as_batch(TARGET + 0.01, "given"))
    np.testing.assert_allclose(feed(Request(as_batch(TARGET, "target"), Resampler(40), 0, (0, 1))), TARGET[2:] + 0.01)


def test_an_array_source_is_pushed_onto_a_timed_targets_clock():
    (feed,) = supply_for("fot", SOURCE).feeds.values()
    made = feed(Request(as_batch(arm_motions("baxter", 3), "target"), Resampler(rate=10), 0))
    assert all(20 <= len(curve) <= 31 for curve in made)
