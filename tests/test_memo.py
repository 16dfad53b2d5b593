"""Remembered results are the same results, and none outlives its block."""

import numpy as np
from helpers import arm_motions, stretched

import robofot
from robofot._memo import remembering
from robofot.retarget.cell import observation


def test_fits_to_one_source_observe_it_once_and_see_later_changes(monkeypatch):
    source, target = arm_motions("sawyer", 6, seed=0), arm_motions("baxter", 4, seed=1)
    observed, sample_times = [], observation._sample_times
    monkeypatch.setattr(observation, "_sample_times", lambda it, *more: observed.append(it) or sample_times(it, *more))

    def mapped(demonstrations):
        observed.clear()
        return stretched(robofot.MotionFOT("sawyer", "baxter").fit(source, demonstrations).transform(source))

    alone = mapped(target[1:])
    with remembering():
        mapped(target[:3])
        assert source[0] in observed
        np.testing.assert_array_equal(mapped(target[1:]), alone)
        assert source[0] not in observed
    source[0].positions[:, 0] += 0.3
    assert np.abs(mapped(target[1:]) - alone).max() > 1e-3
