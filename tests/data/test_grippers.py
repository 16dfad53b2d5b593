from dataclasses import replace

import numpy as np
import pytest
from helpers import RIGHT_ARM, arm_motions, closing, switches
from hypothesis import given
from hypothesis import strategies as st

import robofot
from robofot import Trajectory
from robofot.data.grippers import is_gripper, resample_channels
from robofot.retarget.registry import MAP_CLASSES as MAPS

SOURCE, TARGET = arm_motions("sawyer", 10), closing(arm_motions("baxter", 5, seed=1))
INLINE = [
    Trajectory(c.name, c.time, np.hstack([c.gripper, c.positions]), ["right_gripper", *RIGHT_ARM]) for c in TARGET
]


@pytest.mark.parametrize(
    ("name", "wanted"),
    [
        *((name, True) for name in ("gripper.pos", "panda_finger_joint1", "left_inner_knuckle_joint", "Jaw")),
        *((name, True) for name in ("kLeftHandPinky", "kRightHandIndex", "robot0_gripper_qpos_0")),
        *((name, False) for name in ("gripper_vel", "gripper_x", "gripper_roll", "frame_index", "wrist_roll.pos")),
    ],
)
def test_grippers_are_detected_by_name(name, wanted):
    assert is_gripper(name) == wanted


@given(st.lists(st.booleans(), min_size=2, max_size=20), st.integers(20, 90))
def test_retiming_keeps_every_switch_and_adds_no_value(states, count):
    channel = 100.0 * np.repeat(states, 7)[:, None]
    found = resample_channels(channel, np.linspace(0, 1, len(channel)), np.linspace(0, 1, count) ** 2)
    assert (set(found.ravel()), switches(found)) == (set(channel.ravel()), switches(channel))


@pytest.mark.parametrize("gripper", [np.zeros(3), np.full(5, np.nan), ["open"] * 5, np.zeros((5, 1, 1))])
def test_a_bad_gripper_is_refused(gripper):
    with pytest.raises(robofot.RobofotError, match="gripper"):
        Trajectory("pick", np.arange(5), np.zeros((5, 2)), gripper=gripper)


def test_cutting_a_trajectory_with_replace_still_works():
    with pytest.warns(robofot.RobofotWarning, match="left behind"):
        cut = replace(TARGET[0], time=TARGET[0].time[:9], positions=TARGET[0].positions[:9])
    assert cut.gripper is None


@pytest.mark.parametrize("method", [*MAPS, "augment"])
def test_every_map_carries_grippers_and_leaves_the_arm_as_without(method, tmp_path):
    def made(target):
        if method == "augment":
            return robofot.augment(SOURCE, target, n=4)
        robofot.make_map(method).fit(SOURCE, target).save(tmp_path / "map.h5")
        return robofot.load_map(tmp_path / "map.h5").transform(SOURCE[:4])

    bare = made([replace(curve, gripper=None) for curve in TARGET])
    # These two look at when the gripper acts, so for them only its units must not matter.
    reference = bare
    if method in ("motion-fot", "augment"):
        reference = made([replace(curve, gripper=3 - curve.gripper / 9) for curve in TARGET])
    for beside, inline, alone, same in zip(made(TARGET), made(INLINE), bare, reference, strict=True):
        assert (set(beside.gripper.ravel()), switches(beside.gripper), alone.gripper) == ({0, 100}, 2, None)
        np.testing.assert_allclose(beside.positions, same.positions, atol=1e-9)
        np.testing.assert_allclose(inline.positions, np.hstack([beside.gripper, beside.positions]), atol=1e-9)


def test_the_gripper_closes_where_the_arm_arrives_whenever_that_is():
    time, rng = np.linspace(0, 4, 120), np.random.default_rng(0)
    demos = []
    for arrival in (1.0, 1.5, 2.0, 2.5, 3.0):
        reach = np.exp(-(((time - arrival) / 0.6) ** 2))[:, None] * rng.normal(1, 0.03, 3)
        demos.append(Trajectory(f"at{arrival}", time, reach, gripper=1.0 * (time >= arrival)))
    made = robofot.augment(None, demos, n=30)
    arrivals = np.array([curve.time[curve.positions.sum(axis=1).argmax()] for curve in made])
    closings = np.array([curve.time[curve.gripper.argmax()] for curve in made])
    assert np.abs(closings - arrivals).max() < 0.25 < arrivals.std()


def test_a_predictor_holds_a_gripper_among_the_joints():
    model = robofot.Forecaster("linear", length=30).fit(INLINE)
    past, _ = model.windows(INLINE)
    alone = robofot.Forecaster("linear", length=30).fit(TARGET).predict(past[..., 1:])
    np.testing.assert_allclose(model.predict(past)[..., 1:], alone, atol=1e-6)
    assert (model.predict(past)[..., 0] == past[:, -1:, 0]).all()
