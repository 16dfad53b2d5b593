from dataclasses import replace

import numpy as np
import pytest
from helpers import arm_motions
from hypothesis import given
from hypothesis import strategies as st

import robofot
from robofot.data.batch import Resampler, as_batch
from robofot.data.folds import FoldSettings
from robofot.errors import DataError
from robofot.evaluate.cross_validation import Learner, train_and_cross_validate
from robofot.evaluate.splits import k_fold
from robofot.generate.sources import Source
from robofot.workflow.learners import PredictorLearner


@given(st.lists(st.sampled_from("abcdefg"), min_size=1, max_size=20), st.integers(2, 9), st.integers(0, 9))
def test_the_folds_test_on_each_recording_once_and_keep_groups_whole(labels, count, seed):
    folds, groups = k_fold(labels, count, seed), len(set(labels))
    assert len(folds) == (min(count, groups) if groups > 1 else 0)
    assert sorted(index for fold in folds for index in fold.test) == list(range(len(labels)) if folds else [])
    for fold in folds:
        assert len(fold.train) + len(fold.test) == len(labels)
        assert {labels[index] for index in fold.train}.isdisjoint(labels[index] for index in fold.test)


@pytest.mark.parametrize("transfer", ["fot", "augment"])
def test_a_folds_model_is_the_same_whatever_its_held_out_recording_holds(transfer):
    class Forecasts(PredictorLearner):
        def errors(self, model, training, test):
            return [{"forecast": model.predict(np.zeros((1, 5, 7))).sum()}]

    def forecasts(demonstrations):
        arguments = {"name": "lstm", "past": 5, "future": 5, "transfer": transfer, "length": 20, "steps": 3}
        source = Source(as_batch(arm_motions("sawyer", 6), "source"), robofot.make_map("mean-scale"))
        learner = Forecasts("lstm", arguments, FoldSettings(Resampler(20), 10, 0, count=10), {"source": source})
        _, found = train_and_cross_validate(learner, as_batch(demonstrations, "target"), "abc", folds, lambda _: None)
        return found.errors["forecast"]

    folds, (first, *others) = k_fold("abc", 3, 0), arm_motions("baxter", 3, seed=1)
    same = forecasts([first, *others]) == forecasts([replace(first, positions=first.positions + 0.2), *others])
    assert same.tolist() == [fold.test == [0] for fold in folds]


def test_a_fold_that_fails_costs_only_the_estimate():
    class NeedsThree(Learner):
        def fit(self, demonstrations, groups):
            if len(demonstrations) < 3:
                raise DataError("too few.")
            return "model"

    demonstrations = as_batch(arm_motions("baxter", 3), "target")
    with pytest.warns(robofot.RobofotWarning, match="with demo0. held out: too few"):
        outcome = train_and_cross_validate(NeedsThree(), demonstrations, "abc", k_fold("abc", 3, 0), str.upper)
    assert outcome == ("MODEL", None)
