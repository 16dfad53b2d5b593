"""MotionFOT between two known robots. The motions are simulated, so the true offsets are known."""

import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
from helpers import stretched
from hypothesis import given
from hypothesis import strategies as st
from motions import grasp_and_release_positions, picks
from scipy.spatial.transform import Rotation

import robofot
from robofot import MotionFOT, RobofotWarning
from robofot.data.batch import as_batch
from robofot.kinematics.matching import rig_for
from robofot.kinematics.robots import get_robot
from robofot.retarget.end_effector import nearest_rotations
from robofot.retarget.explanation import Workspace
from robofot.retarget.offsets import Offsets

BASE = np.array([-0.05, 0.04, 0.1])


@pytest.fixture(scope="module")
def source():
    return picks("sawyer", 24)


@pytest.fixture(scope="module")
def five():
    return picks("panda", 5, 1, BASE)


@pytest.fixture(scope="module")
def fitted(source, five):
    return MotionFOT("sawyer", "panda").fit(source[:20], five)


def test_unseen_motions_are_mapped_to_act_where_the_source_did(source, five, fitted):
    mapped = fitted.transform(source[20:])
    assert np.abs(grasp_and_release_positions(mapped) - grasp_and_release_positions(source[20:]) - BASE).max() < 0.01
    assert [(it.name, it.joints) for it in mapped] == [(it.name, five[0].joints) for it in source[20:]]
    assert not fitted.out_of_reach(source[20:])


def test_the_offset_comes_from_the_drop_and_not_from_five_picks(source, five, fitted):
    by_picks = grasp_and_release_positions(five)[:, 0].mean(axis=0) - grasp_and_release_positions(source[:20])[
        :, 0
    ].mean(axis=0)
    assert np.abs(fitted.base_offset_ - np.r_[BASE, 0, 0, 0]).max() < 0.006 < np.abs(by_picks - BASE).max()
    assert "base_offset: [-0.0" in fitted.explain() and "panda_hand_tcp x ← +1 × right_hand x" in fitted.explain()


def test_the_posture_is_the_demonstrations(source, five, fitted):
    mapped, demos = stretched(fitted.transform(source[:4])), stretched(five)
    assert np.abs(mapped.mean(axis=(0, 1)) - demos.mean(axis=(0, 1))).max() < 0.2


def test_a_base_at_a_right_angle_is_found(source):
    fitted = MotionFOT().fit(source, picks("panda", 5, 1, BASE, yaw=np.pi / 2))
    np.testing.assert_allclose(fitted.base_offset_, np.r_[BASE, 0, 0, np.pi / 2], atol=0.006)


def test_a_base_at_an_odd_angle_is_distinguished_from_a_tool_at_one(source, five):
    rotated = MotionFOT().fit(source, picks("panda", 5, 1, BASE, yaw=0.25))
    twisted = MotionFOT().fit(source, [replace(it, positions=it.positions + np.eye(7)[6] * 0.7) for it in five])
    assert (rotated.base_offset_[5], twisted.base_offset_[5]) == pytest.approx((0.25, 0), abs=0.02)
    assert abs(twisted.tool_offset_[5] - rotated.tool_offset_[5]) == pytest.approx(0.7, abs=0.03)


def test_known_pairs_and_given_offsets_settle_any_angle(source):
    five, truth = picks("panda", 5, 0, BASE, yaw=0.1), np.r_[BASE, 0, 0, 0.1]
    paired = MotionFOT().fit(source, five, [(index, index) for index in range(3)])
    np.testing.assert_allclose(paired.base_offset_, truth, atol=0.004)
    given = MotionFOT(base_offset=truth + np.eye(6)[2] / 10, trust=1).fit(source, five)
    np.testing.assert_allclose(given.base_offset_, truth + np.eye(6)[2] / 10, atol=1e-9)
    assert given.tool_offset_[2] == pytest.approx(0.1, abs=0.01)  # the tool points down, and makes up for it


def test_offsets_act_on_a_pose_as_rigid_transforms_do(source):
    rotations, (base, tool) = Rotation.random(2, 0).as_matrix(), np.random.default_rng(0).normal(size=(2, 3))
    end_effectors = MotionFOT().fit(source[:3], picks("panda", 2))._source_end_effectors
    position, rotation = rig_for(source[0].joints, None).chains[0].forward(source[0].positions[7])
    mapped = Offsets(base, rotations[0], tool, rotations[1]).affine(end_effectors.poses(source[0].positions[7]))
    np.testing.assert_allclose(mapped[:3], rotations[0] @ (position + rotation @ tool) + base)
    np.testing.assert_allclose(
        mapped[3:].reshape(3, 3) / np.linalg.norm(mapped[3:6]), rotations[0] @ rotation @ rotations[1]
    )


def test_a_motion_out_of_reach_is_reported_by_name(source, fitted):
    motions = [source[0], replace(picks("sawyer", 1, far=0.42)[0], name="far")]
    with pytest.warns(RobofotWarning, match=r"1 of 2 motions are out of the target's reach \(far\)"):
        assert len(fitted.transform(motions)) == 2
    assert fitted.out_of_reach(motions) == [1]
    assert "1 of 2 motions are out" in fitted.explain(motions)


def test_mapped_trajectories_cover_more_than_blends_of_the_demonstrations(source, fitted):
    text = fitted.explain(source)
    mapped, blends = map(int, re.search(r"(\d+) by the 24 new motions, (\d+) by as many blends", text).groups())
    assert mapped > 1.2 * blends
    assert f"The source increased workspace coverage by {mapped / blends - 1:.0%}" in text


def test_repeating_one_motion_adds_no_coverage(source, five, fitted):
    assert "The source added no workspace coverage" in fitted.explain([source[0]] * 20)
    repeated = as_batch([five[0]] * 20, "repeats")
    assert Workspace(stretched(five), None).describe(repeated).startswith("Augmentation added no joint-space coverage")


def test_two_urdfs_with_one_file_name_are_two_robots(source, tmp_path):
    text, urdfs = get_robot("sawyer").urdf.read_text(), [tmp_path / folder / "arm.urdf" for folder in "ab"]
    for urdf, content in zip(urdfs, (text, text.replace("0.4", "0.45")), strict=True):
        urdf.parent.mkdir()
        urdf.write_text(content)
    assert MotionFOT(urdfs[0], urdfs[0]).fit(source[:18], source[18:]).prior_ == "unchanged"
    assert MotionFOT(*urdfs).fit(source[:18], source[18:]).prior_ != "unchanged"


def test_augment_says_how_many_of_the_motions_it_took_are_out_of_reach(source, five):
    with pytest.warns(RobofotWarning, match="2 of the 26 motions taken from source are out of the target's reach"):
        robofot.augment([*source, *picks("sawyer", 2, far=0.42)], five, n=10)


def test_a_saved_map_needs_no_urdf_and_joints_with_no_range_may_turn(source, tmp_path):
    urdf = shutil.copy(get_robot("sawyer").urdf, tmp_path / "arm.urdf")
    head, tail = urdf.read_text().split('name="right_j6"')
    limit = tail[tail.index("<limit") : tail.index("/>", tail.index("<limit"))]
    urdf.write_text(head + 'name="right_j6"' + tail.replace(limit, '<limit lower="0" upper="0" velocity="1"', 1))
    target = picks("sawyer", 4, 1, BASE)
    with pytest.warns(RobofotWarning, match="right_j6 to 0"):
        fitted = MotionFOT("sawyer", urdf).fit(source[:10], target)
    fitted.save(tmp_path / "map.h5")
    urdf.unlink()
    loaded = robofot.load_map(tmp_path / "map.h5")
    np.testing.assert_array_equal(stretched(loaded.transform(source[:2])), stretched(fitted.transform(source[:2])))
    assert loaded.explain() == fitted.explain() and loaded.prior_ == "hands"


@given(st.integers(0, 1000), st.sampled_from([0, 0.01, 0.3, 30]))
def test_nearest_rotations_equal_scipys(seed, noise):
    rng = np.random.default_rng(seed)
    matrices = 0.07 * (Rotation.from_rotvec(rng.normal(size=(9, 3))).as_matrix() + noise * rng.normal(size=(9, 3, 3)))
    wanted = [Rotation.align_vectors(matrix.T, np.eye(3))[0].as_matrix() for matrix in matrices]
    np.testing.assert_allclose(nearest_rotations(matrices), wanted, atol=1e-9)
