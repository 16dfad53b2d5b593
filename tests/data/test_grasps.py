"""Which end of a gripper is open, and when it holds something."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import robofot
from robofot import Trajectory
from robofot.data.batch import as_batch
from robofot.data.grasps import GripperScale, strokes

TIME = np.linspace(0, 10, 201)
ARM = np.interp(TIME, [0, 0.5, 3.5, 4.5, 6.5, 7.5, 10], [0, 0, 1, 1, 2, 2, 0])[:, None] * [1, -0.5]
# Each holds an object from 4 s to 7 s.
GRIPPERS = {
    "starts open": ([3.8, 4.2, 6.8, 7.2], [0, 1, 1, 0]),
    "starts half closed": ([0, 0.3, 3.8, 4.2, 6.8, 7.2], [0.9, 0, 0, 1, 1, 0]),
    "starts and ends closed": ([1, 2, 3.8, 4.2, 6.8, 7.2, 8.5, 9.5], [1.4, 0, 0, 1, 1, 0, 0, 1.4]),
    "a wide object": ([1, 2, 3.8, 4.2, 6.8, 7.2, 8.5, 9.5], [2.5, 0, 0, 1, 1, 0, 0, 2.5]),
    "only open or closed": ([1.49, 1.51, 3.99, 4.01, 6.99, 7.01, 8.99, 9.01], [1, 0, 0, 1, 1, 0, 0, 1]),
    "ends closed on nothing": ([3.8, 4.2, 6.8, 7.2, 8.5, 9.5], [0, 1, 1, 0, 0, 1.5]),
}


def holds(recording, robot=None):
    return np.array(GripperScale.of(as_batch([recording], "set"), robot).holds(recording), float)


@pytest.mark.parametrize("kind", GRIPPERS)
@pytest.mark.parametrize("gain", [0.04, -100])
def test_the_grasp_is_found_from_behaviour_in_any_unit_and_sense(kind, gain):
    recording = Trajectory("take", TIME, ARM, gripper=7 + gain * np.interp(TIME, *GRIPPERS[kind]))
    np.testing.assert_allclose(holds(recording), [[4, 7]], atol=0.06)


# The first stroke looks like a grasp, but the gripper starts with the object and is empty from 4 s to 7 s.
AMBIGUOUS = Trajectory("take", TIME, ARM, gripper=50 * np.interp(TIME, *GRIPPERS["starts open"]))
HELD_AT_BOTH_ENDS = [[np.nan, 4], [7, np.nan]]


def test_the_users_word_decides_before_all_else():
    assert holds(replace(AMBIGUOUS, gripper_open="low"), "so101") == pytest.approx(np.array([[4, 7]]))
    np.testing.assert_allclose(holds(replace(AMBIGUOUS, gripper_open="high"))[-1], HELD_AT_BOTH_ENDS[-1])
    with pytest.raises(robofot.RobofotError, match="one value for the whole set"):
        GripperScale.of(as_batch([replace(AMBIGUOUS, gripper_open=end) for end in ("high", "low")], "set"))


def test_an_object_that_moves_decides_before_the_robot():
    poses = np.tile([0.0, 0, 0, 0, 0, 0, 1], (len(TIME), 1))
    poses[:, 0] = np.interp(TIME, [0, 3.5, 7.5, 10], [0, 0.3, 0.3, 0.6])
    np.testing.assert_allclose(holds(replace(AMBIGUOUS, objects={"cup": poses})), HELD_AT_BOTH_ENDS)
    poses[:, 0] = np.interp(TIME, [4.5, 6.5], [0, 0.3])
    np.testing.assert_allclose(holds(replace(AMBIGUOUS, objects={"cup": poses}), "so101"), [[4, 7]])


def test_a_known_robots_sense_decides_before_behaviour():
    np.testing.assert_allclose(holds(AMBIGUOUS, "so101")[-1], HELD_AT_BOTH_ENDS[-1])


@given(st.lists(st.floats(-1, 1), min_size=2, max_size=40))
def test_strokes_alternate_and_span_the_least_size(values):
    found = strokes(np.array(values), 0.5)
    assert bool(found) == (np.ptp(values) >= 0.5)
    assert all(a.rises != b.rises and a.end <= b.begin for a, b in pairwise(found))
    assert all(it.begin <= it.middle <= it.end and abs(values[it.end] - values[it.begin]) >= 0.44 for it in found)


@pytest.mark.parametrize("path", ["robosuite-1.4", "odd-3/so101_folded"])
def test_grippers_that_do_not_start_open_grasp_once_and_late(data, path):
    recordings = [replace(it, objects={}, gripper_open=None) for it in robofot.load(data / path)]
    scale = GripperScale.of(as_batch(recordings, "set"))
    for recording in recordings:
        ((grasp, _),) = scale.holds(recording)
        first = scale.states([recording], 200)[0, :, 0].round().argmax() / 199 * recording.duration
        assert grasp > 0.3 * recording.duration and first == pytest.approx(grasp - recording.time[0], abs=0.2)


def test_a_real_hand_that_opens_on_its_way_has_one_open_end_in_any_five_recordings(data):
    picks = robofot.load(data / "g1-pick", joints="right")
    for first in range(0, 100, 5):
        scale = GripperScale.of(as_batch(picks[first : first + 5], "set"))
        assert (scale.travel[:4] < 0).all(), first  # its four fingers are open at 1
