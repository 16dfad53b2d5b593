"""MotionFOT between two cells. The tasks are scripted, so the right grasp and drop are known for every scene."""

import re
import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from cells import UP, Cell, about_z, heading, into_bin, onto_peg, over_bowl, pose, press, push, stack, wrap
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import robofot
from robofot import MotionFOT, RobofotError, RobofotWarning
from robofot.data.layout import Layout
from robofot.data.objects import rotated
from robofot.retarget.frames import ObjectFrame

ELSEWHERE, BIN = (0.7, -0.4, 0.8, 2.0), np.array([0.36, 0.3, 0.1])
SAWYER = Cell("sawyer", frame=ELSEWHERE)
MOVED = Cell("panda", changes={"bin": BIN, "height": 0.2}, frame=(-0.2, 0.1, 0.75, -0.5), gripper=(0.04, 0.04, 0.02))
SMALL = Cell("so101", frame=(0.1, 0.2, 0, 1.0), scale=1 / 3, gripper=(0, 40, 12))


@cache
def source():
    return SAWYER.record(24, task="bread in the bin")


@cache
def five():
    return MOVED.record(5, seed=1)


@cache
def fitted():
    return MotionFOT().fit(source()[:20], five())


def between(script, changes=None, **more):
    """The target's cell, the source, and what is mapped from it."""
    gripper = None if script in (push, press) else (0, 0, 1)
    ours = Cell("sawyer", script, frame=ELSEWHERE, gripper=gripper).record(20)
    cell = Cell("panda", script, changes or {}, frame=(0.3, 0, 0.5, 0.7), gripper=gripper, **more)
    fot = MotionFOT().fit(ours, cell.record(5, seed=1))
    assert fot.trust_ > 0.7 and not fot.out_of_reach(ours)
    return cell, fot, fot.transform(ours)


def without_objects(motions):
    return [replace(it, objects={}) for it in motions]


def changed(motions, change, name="bread"):
    return [replace(it, objects={name: change(it.objects["bread"].copy())}) for it in motions]


def test_a_moved_bin_moves_the_drop_and_leaves_the_picks():
    for original, mapped in zip(source()[20:], fitted().transform(source()[20:]), strict=True):
        bread, (grasp, yaw) = MOVED.starts(mapped)["bread"], MOVED.grasp(mapped)
        np.testing.assert_allclose(bread[:3], SAWYER.starts(original)["bread"][:3], atol=0.002)
        np.testing.assert_allclose(grasp, bread[:3], atol=0.002)
        assert wrap(yaw - heading(bread), np.pi) == pytest.approx(0, abs=0.02)
        np.testing.assert_allclose(MOVED.delivered(mapped), BIN, atol=0.015)
        assert (mapped.task, mapped.name) == ("bread in the bin", original.name)
    assert "The drop is 15 cm from the source's; the picks are unchanged." in fitted().explain()


def test_a_rigid_map_misses_that_bin_or_those_picks():
    rigid = MotionFOT(trust=1).fit(source(), five()).transform(source()[:5])
    picks = [MOVED.grasp(new)[0] - SAWYER.grasp(old)[0] for new, old in zip(rigid, source(), strict=False)]
    assert np.linalg.norm(picks, axis=1).min() > 0.1
    for mapped in rigid:  # it still takes the objects along
        np.testing.assert_allclose(MOVED.grasp(mapped)[0][:2], MOVED.starts(mapped)["bread"][:2], atol=0.005)


def test_a_held_object_rides_in_the_gripper_and_otherwise_lies_still():
    (mapped,) = fitted().transform(source()[-1:])
    said = MOVED.to_base(mapped.objects["bread"])
    real = MOVED.carried(said[0], mapped.positions, *MOVED.holding(mapped))
    np.testing.assert_allclose(said[:, :3], real[:, :3], atol=0.001)
    assert (Rotation.from_quat(said[:, 3:]) * Rotation.from_quat(real[:, 3:]).inv()).magnitude().max() < 0.01


def test_the_residual_raises_the_carry_as_the_demonstrations_do():
    heights = [
        MOVED.pads(it.positions[slice(*MOVED.holding(it))])[0][:, 2].max() for it in fitted().transform(source())
    ]
    assert heights == pytest.approx([0.23] * 24, abs=0.02)


@settings(max_examples=3)
@given(st.tuples(*[st.floats(-3, 3)] * 4))
def test_the_sources_frame_does_not_matter(frame):
    again = MotionFOT().fit(other := replace(SAWYER, frame=frame).record(20), five()).transform(other[:2])
    for new, old in zip(again, fitted().transform(source()[:2]), strict=True):
        np.testing.assert_allclose(new.positions, old.positions, atol=1e-3)
        np.testing.assert_allclose(new.objects["bread"][:, :3], old.objects["bread"][:, :3], atol=1e-3)


def test_picks_that_lie_elsewhere_are_found():
    cell, fot, mapped = between(into_bin, {"picks": (0.4, -0.35)})
    np.testing.assert_allclose(np.mean([cell.grasp(it)[0] for it in mapped], axis=0)[:2], (0.4, -0.35), atol=0.05)
    assert re.search(r"The pick is 2\d cm from the source's; the drop is unchanged", fot.explain())


def test_with_no_objects_the_grasp_stands_for_the_object():
    ours = without_objects(source())
    for original, mapped in zip(ours, MotionFOT().fit(ours, without_objects(five())).transform(ours), strict=True):
        np.testing.assert_allclose(MOVED.grasp(mapped)[0], SAWYER.grasp(original)[0], atol=0.003)
        np.testing.assert_allclose(MOVED.pads(mapped.positions[MOVED.holding(mapped)[1]])[0], BIN, atol=0.02)
        assert mapped.objects == {}


def test_symmetry_and_which_object_matters_are_learnt_under_a_tilted_gripper():
    cell, fot, motions = between(stack, tilt=-0.35)
    for mapped in motions:
        starts, (grasp, yaw) = cell.starts(mapped), cell.grasp(mapped)
        np.testing.assert_allclose(grasp, starts["red"][:3], atol=0.003)
        assert wrap(yaw - heading(starts["red"]), np.pi / 2) == pytest.approx(0, abs=0.03)
        np.testing.assert_allclose(cell.delivered(mapped), starts["green"][:3] + 0.05 * UP, atol=0.003)
    assert "follows 'red' and its heading, up to a turn of 90°; the drop follows 'green'." in fot.explain()


@pytest.mark.parametrize("flips", [True, False], ids=["either way round", "the demonstrations show one way"])
def test_an_object_that_is_grasped_off_its_centre_reaches_its_peg(flips):
    peg, ours = (0.42, 0.28, 0.07), Cell("sawyer", onto_peg, frame=ELSEWHERE).record(24)
    cell = Cell("panda", onto_peg, {"peg": peg})
    shown = [it for it in cell.record(14, seed=1) if flips or abs(heading(it.objects["ring"][0])) < 1.5][:5]
    for mapped in MotionFOT().fit(ours, shown).transform(ours):
        ring = cell.starts(mapped)["ring"]
        handle = ring[:3] + about_z(heading(ring)).apply([0.06, 0, 0])
        np.testing.assert_allclose(cell.grasp(mapped)[0], handle, atol=0.004)
        np.testing.assert_allclose(cell.delivered(mapped), peg, atol=0.004)


def test_an_object_that_is_only_visited_still_draws_the_motion():
    cell, fot, motions = between(over_bowl)
    for mapped in motions:
        starts = cell.starts(mapped)
        assert np.linalg.norm(cell.pads(mapped.positions)[0] - starts["bowl"][:3] - 0.08 * UP, axis=1).min() < 0.006
        np.testing.assert_allclose(cell.delivered(mapped), starts["cup"][:3], atol=0.003)
    assert "the approach follows 'bowl'" in fot.explain()


def test_a_pushed_object_moves_with_the_end_effector_to_the_targets_goal():
    cell, _, motions = between(push, {"goal": (0.4, 0.28, 0.03)})
    for mapped in motions:
        puck = cell.to_base(mapped.objects["puck"])[:, :3]
        np.testing.assert_allclose(puck[-1], (0.4, 0.28, 0.03), atol=0.015)
        middle = np.abs(puck[:, 1] - 0.1).argmin()
        np.testing.assert_allclose(cell.pads(mapped.positions[middle])[0], puck[middle] - (0, 0.03, 0), atol=0.015)


def test_an_object_that_never_moves_is_located_by_where_the_arm_goes():
    cell, _, motions = between(press)
    for mapped in motions:
        pads = cell.pads(mapped.positions)[0]
        np.testing.assert_allclose(pads[pads[:, 2].argmin()], cell.starts(mapped)["button"][:3] + 0.01 * UP, atol=0.004)


@pytest.mark.parametrize("tracked", [True, False])
def test_a_cell_a_third_of_the_size_on_five_joints_that_start_closed(tracked):
    ours, shown = source(), SMALL.record(5, seed=1)
    ours, shown = (it if tracked else without_objects(it) for it in (ours, shown))
    fot = MotionFOT().fit(ours, shown)
    mapped = fot.transform(ours)
    grasps = np.array([SMALL.grasp(it)[0] for it in mapped])
    np.testing.assert_allclose(
        3 * grasps.std(axis=0)[:2], np.std([SAWYER.grasp(it)[0] for it in ours], axis=0)[:2], rtol=0.15
    )
    assert "0.3" in re.search(r"(\S+) times the size", fot.explain())[1]
    assert all((it.gripper[[0, -1]] == 0).all() and it.gripper[SMALL.holding(it)[1]] == 12 for it in mapped)
    if tracked:
        np.testing.assert_allclose(grasps, [SMALL.starts(it)["bread"][:3] for it in mapped], atol=0.001)


def test_a_saved_map_maps_and_judges_alike(tmp_path):
    fitted().save(tmp_path / "map.h5")
    loaded, motions = robofot.load_map(tmp_path / "map.h5"), source()[-2:]
    for new, old in zip(loaded.transform(motions), fitted().transform(motions), strict=True):
        np.testing.assert_array_equal(new.positions, old.positions)
        np.testing.assert_array_equal(new.objects["bread"], old.objects["bread"])
    assert loaded.explain() == fitted().explain() and (loaded.relevance(motions) == fitted().relevance(motions)).all()


def test_a_motion_without_its_objects_and_an_array_and_chosen_times_are_mapped_too():
    (whole,), (bare,) = fitted().transform(source()[-1:]), fitted().transform(without_objects(source()[-1:]))
    np.testing.assert_allclose(bare.objects["bread"][:, :3], whole.objects["bread"][:, :3], atol=0.003)
    (ends,) = fitted().transform(source()[-1:], times=[0, 1])
    np.testing.assert_allclose(ends.objects["bread"], whole.objects["bread"][[0, -1]], atol=1e-4)
    assert fitted().transform(source()[-1].positions[None]).shape == (1, len(source()[-1].time), 7)


def test_objects_that_only_the_target_tracks_are_placed_at_the_grasps():
    with pytest.warns(RobofotWarning, match="source tracks no objects.*'bread'"):
        fot = MotionFOT().fit(without_objects(source()), five())
    for mapped in fot.transform(without_objects(source()[:4])):
        np.testing.assert_allclose(MOVED.starts(mapped)["bread"][:3], MOVED.grasp(mapped)[0], atol=0.002)


def test_objects_that_cannot_be_carried_along_are_left_out_with_a_notice():
    with pytest.warns(RobofotWarning, match="target tracks no objects.*'bread'"):
        assert not MotionFOT().fit(source(), without_objects(five())).transform(source()[:1])[0].objects
    unnamed = [replace(it, joints=list("abcdefg")) for it in SAWYER.record(5, seed=1)]
    with pytest.warns(RobofotWarning, match=r"no objects: placing 'bread' needs both robots. Give target_robot"):
        assert (
            not MotionFOT()
            .fit(source(), changed(unnamed, lambda it: it + np.eye(7)[0]))
            .transform(source()[:1])[0]
            .objects
        )


def frozen(poses):
    poses[58:70] = poses[58]
    return poses


@pytest.mark.parametrize("side", ["source", "target"])
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda poses: poses * np.repeat([1000, 1], [3, 4]), "metres"),
        (lambda poses: poses * np.repeat([10, 1], [3, 4]), "10 times as far as the gripper|metres"),
        (lambda poses: poses[:, [0, 1, 2, 6, 3, 4, 5]], "w, x, y, z"),
        (lambda poses: poses * np.repeat([1, 2], [3, 4]), "length 2"),
        (lambda poses: np.where(np.arange(len(poses))[:, None] == 9, np.nan, poses), "tracker dropped out"),
        (lambda poses: poses[:, [0, 2, 1, 3, 4, 5, 6]], "strays .* z up"),
        (frozen, "tracker drops out"),
    ],
)
def test_bad_objects_are_refused(side, change, cause):
    sets = {"source": source(), "target": five()}
    with pytest.raises(RobofotError, match=cause):
        MotionFOT().fit(**sets | {side: changed(sets[side], change)})


def test_an_object_that_a_set_or_a_recording_lacks_is_refused_unless_nobody_asked_for_it():
    renamed = changed(five(), lambda poses: poses, "loaf")
    with pytest.raises(RobofotError, match="the source has 'bread', and the target 'loaf'"):
        MotionFOT().fit(source(), renamed)
    with pytest.raises(RobofotError, match=r"1 of the source's 24 recordings lack the object 'bread' \(demo0\)"):
        MotionFOT().fit(without_objects(source()[:1]) + source()[1:], five())
    ours, theirs = ([replace(it, layout=Layout(objects_detected=True)) for it in side] for side in (source(), renamed))
    with pytest.warns(RobofotWarning, match="'bread' was taken for the target's 'loaf'"):
        assert list(MotionFOT().fit(ours, theirs).transform(ours[:1])[0].objects) == ["loaf"]


def lifted_in_place(rng):
    at = np.array([0.5, -0.1, 0.03])
    return {"bread": (at, 0)}, [(at + 0.1 * UP, 0, 1, 0), (at, 0, 1, 0), (at, 0, 0.5, 1), (at + 0.2 * UP, 0, 1, 1)]


@pytest.mark.parametrize(
    ("ours", "theirs", "cause"),
    [
        (source, lambda: five()[:2], "2 demonstration"),
        (source, lambda: [it._resampled(it.time[: MOVED.holding(it)[1] - 1]) for it in five()], "cannot be matched"),
        (
            lambda: Cell("sawyer", lifted_in_place, gripper=(0, 0, 1)).record(9),
            lambda: Cell("panda", lifted_in_place).record(5),
            "too little sideways",
        ),
    ],
    ids=["two demonstrations", "no release", "no sideways motion"],
)
def test_what_the_recordings_cannot_settle_gets_no_high_trust(ours, theirs, cause):
    with pytest.warns(RobofotWarning, match=f"(?s)cannot settle the map.*{cause}"):
        assert MotionFOT().fit(ours(), theirs()).trust_ < 0.5


def test_clean_cells_raise_no_notice():
    with warnings.catch_warnings():
        warnings.simplefilter("error", RobofotWarning)
        assert len(MotionFOT().fit(source(), five()).transform(source())) == 24


def test_plain_retargeting_needs_no_demonstrations(tmp_path):
    MotionFOT(target_robot="panda").fit(source()).save(tmp_path / "map.h5")
    fot, panda = robofot.load_map(tmp_path / "map.h5"), Cell("panda", frame=ELSEWHERE, gripper=(100, 100, 0))
    for original, mapped in zip(source(), fot.transform(source()[:3]), strict=False):
        np.testing.assert_allclose(panda.grasp(mapped)[0], SAWYER.grasp(original)[0], atol=0.001)
        np.testing.assert_allclose(panda.delivered(mapped), SAWYER.delivered(original), atol=0.002)
        np.testing.assert_allclose(mapped.objects["bread"], original.objects["bread"], atol=0.002)
    assert "plain retargeting" in fot.explain(source()) and (fot.relevance(source()) == 1).all()
    with pytest.raises(RobofotError, match=r"without demonstrations needs both robots. Give target_robot"):
        MotionFOT().fit(source())


def test_plain_retargeting_shrinks_a_task_for_a_small_arm():
    fot = MotionFOT(target_robot="so101").fit(source())
    assert len(fot.out_of_reach(source())) < 4 and "scaled to 0." in fot.explain()


def test_a_lift_is_mapped_from_a_panda_that_starts_half_closed_to_a_baxter(data):
    ours, theirs = robofot.load(data / "robosuite-1.4"), robofot.load(data / "robosuite-0.3/BaxterLift")
    fot = MotionFOT().fit(ours, theirs)
    assert fot.out_of_reach(ours) == [] and fot.trust_ < 0.5
    for mapped in fot.transform(ours):
        assert mapped.objects["pot"][-1, 2] > mapped.objects["pot"][0, 2] + 0.2


def test_poses_are_what_the_tests_take_them_for():
    assert heading(pose([0, 0, 0], 0.7)) == pytest.approx(0.7)
    for cell in (SAWYER, MOVED, SMALL):
        (demo,) = cell.record(1)
        np.testing.assert_allclose(cell.grasp(demo)[0], cell.starts(demo)["bread"][:3], atol=5e-4)


def test_a_demonstration_that_never_grasps_is_named_and_keeps_its_column():
    shown = [*five(), replace(five()[0], name="empty", gripper=np.full(len(five()[0].time), 0.04))]
    with pytest.warns(RobofotWarning, match="unlike the other demonstrations: empty"):
        assert MotionFOT().fit(source(), shown).coupling_.sum(axis=0) == pytest.approx([1 / 6] * 6)


def test_plain_retargeting_keeps_two_arms_and_their_grippers_apart(data):
    ours = robofot.load(data / "robosuite-0.3/BaxterLift", objects="none")[:1]
    still = ours[0].gripper.copy()
    still[: int(0.8 * len(still)), 2:] = still[300, 2:]  # the left gripper closes later than the right
    (mapped,) = MotionFOT(target_robot="g1").fit([late := replace(ours[0], gripper=still)]).transform([late])
    assert mapped.gripper_names == ("left_gripper", "right_gripper") and len(mapped.joints) == 14
    left, right = mapped.gripper[np.abs(mapped.phase - 0.75).argmin()]
    assert left > 90 and right < 30


def test_a_hand_that_relaxes_after_some_releases_has_one_grasp():
    def relaxing(motion):
        return replace(motion, gripper=np.r_[motion.gripper[:-5], np.full((5, 1), 0.022)])

    shown = without_objects(five())
    with warnings.catch_warnings():
        warnings.simplefilter("error", RobofotWarning)
        fot = MotionFOT().fit(without_objects(source()), [*map(relaxing, shown[:3]), *shown[3:]])
    assert fot.trust_ > 0.7


@given(st.floats(-4, 4), st.integers(0, 100))
def test_poses_change_frames_and_turn_as_scipys_do(yaw, seed):
    rotations, (shift, *positions) = Rotation.random(4, seed), np.random.default_rng(seed).normal(size=(5, 3))
    poses, frame, turn = (
        np.hstack([positions, rotations.as_quat()]),
        ObjectFrame(yaw, shift),
        Rotation.from_euler("z", yaw),
    )
    wanted = np.hstack([turn.apply(positions) + shift, (turn * rotations).as_quat()])
    np.testing.assert_allclose(frame.to_base(poses), wanted, atol=1e-12)
    np.testing.assert_allclose(frame.from_base(wanted), poses, atol=1e-12)
    np.testing.assert_allclose(rotated(poses[:, 3:], poses[0, 3:]), (rotations * rotations[0]).as_quat(), atol=1e-12)
