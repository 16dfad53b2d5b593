"""`augment` with objects. The tasks are scripted, so the right grasp and drop are known for every scene."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from cells import UP, Cell, about_z, heading, onto_peg, pose, stack, wrap
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import ConvexHull

import robofot
from robofot import RobofotError, RobofotWarning
from robofot.generate.scenes import sample_scenes

CELL = Cell("panda", stack, frame=(0.3, 0, 0.5, 0.7), tilt=-0.3, gripper=(100, 100, 0))


@cache
def five():
    return CELL.record(5, seed=1, task="stack")


def assert_stacks(motion):
    starts, (grasp, yaw) = CELL.starts(motion), CELL.grasp(motion)
    np.testing.assert_allclose(grasp, starts["red"][:3], atol=0.003)
    assert wrap(yaw - heading(starts["red"]), np.pi / 2) == pytest.approx(0, abs=0.03)
    np.testing.assert_allclose(CELL.delivered(motion), starts["green"][:3] + 0.05 * UP, atol=0.003)
    np.testing.assert_allclose(CELL.to_base(motion.objects["red"][-1])[:3], CELL.delivered(motion), atol=0.002)


@pytest.mark.parametrize("source", [None, Cell("sawyer", stack, frame=(1, 2, 0, -2))], ids=["alone", "with a source"])
def test_new_placements_get_motions_that_fit_them(source):
    made = robofot.augment(source and source.record(20), five(), n=40)
    for motion in made:
        assert_stacks(motion)
        assert (motion.task, motion.joints, set(motion.gripper.ravel())) == ("stack", five()[0].joints, {0, 100})
    new, shown = (np.array([CELL.starts(it)["red"] for it in motions]) for motions in (made, five()))
    assert ConvexHull(new[:, :2]).volume > 1.5 * ConvexHull(shown[:, :2]).volume
    np.testing.assert_allclose(new[:, 2], 0.03, atol=1e-3)
    speeds = [max(np.abs(np.diff(it.positions, axis=0)).max() for it in motions) for motions in (made, five())]
    assert speeds[0] < 1.6 * speeds[1]


def test_an_object_that_is_grasped_off_its_centre_needs_no_source_either():
    cell = Cell("panda", onto_peg)
    for motion in robofot.augment(None, cell.record(5, seed=1), n=20):
        ring = cell.starts(motion)["ring"]
        np.testing.assert_allclose(
            cell.grasp(motion)[0], ring[:3] + about_z(heading(ring)).apply([0.06, 0, 0]), atol=0.004
        )
        np.testing.assert_allclose(cell.delivered(motion), (0.5, 0.2, 0.05), atol=0.004)


def test_the_seed_decides():
    first, again, other = (robofot.augment(None, five(), n=2, seed=seed)[1].objects["red"][0] for seed in (0, 0, 1))
    assert (first == again).all() and (first != other).any()


def scene(**placements):
    return {name: CELL.to_set(pose(at[:3], at[3])) for name, at in placements.items()}


def test_the_users_scenes_are_kept_exactly():
    scenes = [scene(red=(0.4, -0.3, 0.03, 2.5), green=(0.55, 0.05, 0.08, 0)), scene(red=(0.55, -0.1, 0.03, -1))]
    made = robofot.augment(None, five(), scenes=scenes)
    assert len(made) == 2
    for motion, wanted in zip(made, scenes, strict=True):
        assert_stacks(motion)
        for name, start in wanted.items():
            np.testing.assert_allclose(motion.objects[name][0], start, atol=1e-9)


def test_many_motions_are_made_in_rounds_with_names_and_placements_of_their_own(monkeypatch):
    monkeypatch.setattr("robofot.generate.augmentation._ROUND", 2)
    made = robofot.augment(None, five(), n=5)
    starts = [motion.objects["red"][0] for motion in made]
    assert [motion.name for motion in made] == [f"augmented_{number}" for number in range(5)]
    assert len(np.unique(starts, axis=0)) == 5
    again = robofot.augment(None, five(), scenes=[{"red": start} for start in starts])
    np.testing.assert_allclose([motion.objects["red"][0, :3] for motion in again], np.array(starts)[:, :3], atol=1e-9)


def test_moving_an_object_that_no_keyframe_follows_is_noticed():
    with pytest.warns(RobofotWarning, match="No grasp or release was found to follow 'blue'"):
        robofot.augment(None, five(), scenes=[scene(blue=(0.5, 0, 0.03, 0))])


@pytest.mark.parametrize(
    ("scenes", "cause"),
    [
        (scene(red=(0.5, 0, 0.03, 0)), "a list with a dictionary"),
        ([], "a list with a dictionary"),
        ([scene(cube=(0.5, 0, 0.03, 0))], "scene 0, the object 'cube' is not one of the target's: 'red', 'green'"),
        ([{}, {"red": [0.5, 0, 0]}], r"scene 1, the object 'red' has poses of shape \(3,\)"),
        ([{"red": [500, 0, 30, 0, 0, 0, 1]}], "Give metres"),
        ([{"red": [0.5, 0, 0.5, 0, 0, 0, 2]}], "length 2"),
        ([{"red": [0.5, 0.2, 0.53, 1, 0, 0, 0]}], "tilted by 180°.*x, y, z, w"),
        ([{}, scene(red=(1.4, 0, 0.03, 0))], "cannot reach the scenes 1:"),
    ],
)
def test_bad_scenes_are_refused(scenes, cause):
    with pytest.raises(RobofotError, match=cause):
        robofot.augment(None, five(), scenes=scenes)


def test_scenes_need_objects_and_a_robot():
    unnamed = [replace(it, joints=list("abcdefg")) for it in five()]
    with pytest.raises(RobofotError, match="tracks no objects"):
        robofot.augment(None, [replace(it, objects={}) for it in five()], scenes=[{}])
    with pytest.raises(RobofotError, match="Give target_robot"):
        robofot.augment(None, unnamed, scenes=[{}])
    with pytest.warns(RobofotWarning, match="no objects.*Give target_robot"):
        assert robofot.augment(None, unnamed, n=2)[0].objects == {}


@given(st.integers(0, 1000), st.sampled_from([5, 60]))
def test_sampled_scenes_keep_what_all_the_seen_ones_keep(seed, count):
    """A ball stays in its cup, a slider on its rail, a bin where it is, and no object runs into another."""
    rng, seen = np.random.default_rng(seed), np.zeros((count, 4, 4))
    seen[:, 0, :2] = rng.uniform(-0.1, 0.1, (count, 2))
    seen[:, 1] = seen[:, 0] + [0, 0, 0.1, 0]
    seen[:, 2, :2] = rng.uniform(0.2, 0.4, (count, 1))
    seen[:, 3] = 0.5, -0.5, 0.02, 1
    scenes = sample_scenes(seen, 200, rng)
    np.testing.assert_allclose(scenes[:, 1] - scenes[:, 0], np.tile([0, 0, 0.1, 0], (200, 1)), atol=1e-9)
    np.testing.assert_allclose(scenes[:, 2, 0], scenes[:, 2, 1], atol=1e-9)
    np.testing.assert_allclose(scenes[:, 3], np.tile(seen[0, 3], (200, 1)), atol=1e-9)
    nearest = [np.linalg.norm(it[:, 0, :3] - it[:, 2, :3], axis=1).min() for it in (scenes, seen)]
    assert (
        nearest[0] > 0.8 * nearest[1]
        and 0.7 < scenes[:, 0, :2].std(axis=0).sum() / seen[:, 0, :2].std(axis=0).sum() < 1.6
    )


def test_one_demonstration_is_varied_a_little_and_identical_placements_are_noticed():
    cell = Cell("panda")
    made = robofot.augment(None, cell.record(1), n=10)
    picks = np.array([cell.grasp(it)[0] for it in made])
    np.testing.assert_allclose(picks, [it.objects["bread"][0, :3] for it in made], atol=0.002)
    assert (picks[:, :2].std(axis=0) > 0.005).all() and (picks[:, :2].std(axis=0) < 0.04).all()
    with pytest.warns(RobofotWarning, match="objects in one place"):
        robofot.augment(None, cell.record(1) * 3, n=2)
