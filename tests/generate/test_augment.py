import numpy as np
import pytest
from helpers import arm_motions, protocol_split, smooth_curves, stretched
from motions import grasp_and_release_positions, picks, tasks
from scipy.spatial import ConvexHull

import robofot
from robofot.data.statistics import energy_distance, spread

SOURCE = smooth_curves(20, 4, 60)
RAMP = (0.5 - 0.5 * np.cos(np.pi * np.linspace(0, 1, 80)))[:, None]


def reaches(count, seed=0):
    """From one start pose, with the last joint still."""
    return RAMP * np.random.default_rng(seed).normal([1, -0.6, 0], [0.2, 0.15, 0], (count, 3))[:, None] + 0.4


def test_new_curves_leave_the_span_of_the_demonstrations_and_follow_the_seed():
    target = smooth_curves(5, seed=1)
    made = robofot.augment(SOURCE, target, n=60, seed=3)
    assert made.shape == (60, 40, 3)
    assert np.linalg.matrix_rank(made.reshape(60, -1), tol=1e-3) > 30
    assert 0.7 < spread(made) / spread(target) < 1.6
    np.testing.assert_array_equal(made, robofot.augment(SOURCE, target, n=60, seed=3))
    assert not np.allclose(made, robofot.augment(SOURCE, target, n=60, seed=4))
    assert not np.allclose(made, robofot.augment(smooth_curves(20, 4, 60, seed=9), target, n=60, seed=3))


def test_a_fixed_start_a_still_joint_and_smoothness_survive_a_jerky_source():
    jerky = SOURCE + np.random.default_rng(0).normal(0, 0.2, SOURCE.shape)
    target = reaches(5)
    made = robofot.augment(jerky, target, n=100)
    assert np.abs(made[:, 0] - 0.4).max() < 0.005
    assert np.abs(made[..., 2] - 0.4).max() < 1e-9
    assert made[:, -1, 0].std() > 0.05
    assert np.diff(made, 2, axis=1).std() < 2 * np.diff(target, 2, axis=1).std()


def test_two_postures_are_not_averaged():
    target = reaches(5)
    target[:2, :, 2] += 2.5 * RAMP[:, 0]
    ends = robofot.augment(SOURCE, target, n=100)[:, -1, 2]
    assert np.minimum(np.abs(ends - 0.4), np.abs(ends - 2.9)).max() < 0.3
    assert np.mean(ends > 1.5) == pytest.approx(0.4, abs=0.05)


def test_trajectories_come_out_with_the_targets_joints_rate_and_durations():
    target = arm_motions("baxter", 6)
    made = robofot.augment([arm_motions("sawyer", 8), SOURCE], target, n=30)
    durations = np.array([curve.duration for curve in made])
    assert made[0].joints == target[0].joints
    np.testing.assert_allclose(np.diff(made[0].time), 0.05)
    assert durations.std() > 0.1 and durations.min() > 1.4 and durations.max() < 4.2


@pytest.mark.parametrize("source", [None, SOURCE[:1], SOURCE[[0] * 4], SOURCE])
@pytest.mark.parametrize(
    "target", [reaches(1), reaches(2), reaches(1)[[0] * 3], reaches(4)[:, ::40], np.ones((3, 9, 2))]
)
def test_scarce_input_still_gives_curves_near_the_target(source, target):
    made = robofot.augment(source, target, n=40)
    np.testing.assert_allclose(made.mean(axis=0), target.mean(axis=0), atol=0.1)


def test_real_curves_are_nearer_the_test_set_than_the_plain_maps(real):
    source, distances = stretched(real["g1"]), []
    for seed in (100, 101, 102):
        train, test = protocol_split(stretched(real["pour"]), seed)
        made = robofot.augment(source, train, n=100), robofot.FOT().fit_transform(source, train)
        distances.append([energy_distance(curves, test) for curves in made])
    ours, plain = np.mean(distances, axis=0)
    assert ours < plain


def test_a_related_source_brings_the_new_curves_nearer_and_an_unrelated_one_changes_one():
    five, test = tasks(5, seed=2), tasks(60, seed=3)
    alone, related, unrelated = (robofot.augment(it, five, n=60) for it in (None, tasks(40)[..., ::-1] + 1, SOURCE))
    assert energy_distance(related, test) < 0.7 * energy_distance(alone, test)
    assert (alone != unrelated).any(axis=(1, 2)).sum() == 1


def test_the_task_is_kept_where_the_gripper_acts_and_the_source_widens_it():
    five, source = picks("panda", 5, 1), picks("sawyer", 20)
    shown, spans = grasp_and_release_positions(five), []
    for given in (None, source):
        places = grasp_and_release_positions(
            robofot.augment(given, five, n=30, source_robot="sawyer", target_robot="panda")
        )
        assert np.abs(places[..., 2] - [0.1, 0.15]).max() < 0.01
        assert np.abs(places[:, 1] - shown[:, 1].mean(axis=0)).max() < 0.02
        spans.append(ConvexHull(places[:, 0, :2]).volume / ConvexHull(shown[:, 0, :2]).volume)
    assert 1 < spans[0] < spans[1] / 1.3


@pytest.mark.parametrize(
    ("robots", "cause"),
    [(["sawyer"], "2 sources and 1 robots"), ({"c": "sawyer"}, "names c"), ("sawer", "Did you mean")],
)
def test_robots_must_fit_the_sources(robots, cause):
    with pytest.raises(robofot.RobofotError, match=cause):
        robofot.augment({"a": SOURCE, "b": SOURCE}, reaches(3), source_robot=robots)
