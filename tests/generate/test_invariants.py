"""What all the demonstrations keep, a generated or a mapped motion keeps, and an export is checked for."""

import json
from dataclasses import replace

import numpy as np
import pytest
from cells import Cell, stack
from helpers import LEFT_ARM, RIGHT_ARM, arm_motions, without_drawing
from motions import picks
from scipy.signal import find_peaks
from untidy import RATE, aborted, at_rows, grasps, idling, stirring, swinging, take

import robofot
from robofot import MotionFOT, Trajectory
from robofot.kinematics.matching import rig_for

OTHER_JOINTS = list("abcdefg")
BOTH = rig_for(LEFT_ARM + RIGHT_ARM, "baxter")


def longest_rest(motion, begin=0.1, end=0.9):
    """The most seconds in which no joint moves by over 3 mrad."""
    rows = motion.positions[(begin < motion.phase) & (motion.phase < end)]
    reaches = [np.abs(rows[first:] - rows[first]).max(axis=1) < 0.003 for first in range(len(rows))]
    return max(np.r_[own, False].argmin() for own in reaches) * motion.duration / (len(motion.time) - 1)


def test_forty_demonstrations_keep_their_whole_spread():
    shown = [take(seed) for seed in range(40)]
    made = robofot.augment(None, shown, 200)
    np.testing.assert_allclose(grasps(made).std(axis=0), grasps(shown).std(axis=0), rtol=0.15, atol=1e-3)
    assert len(np.unique(grasps(made)[:, 0].round(3))) > 100


@pytest.mark.parametrize("source", [None, "unrelated", "both", "one"])
@pytest.mark.parametrize("how", ["augment", "map"])
def test_two_tasks_are_never_blended_and_keep_their_texts(source, how):
    shown = [take(seed, seed % 2, text=["left", "right"][seed % 2]) for seed in range(6)]
    sources = {
        None: [take(seed, joints=OTHER_JOINTS) for seed in range(3)] if how == "map" else None,
        "unrelated": arm_motions("sawyer", 16),
        "both": [take(seed, seed % 2, joints=OTHER_JOINTS) for seed in range(10, 30)],
        "one": [take(seed, joints=OTHER_JOINTS) for seed in range(10, 20)],
    }
    made = (
        MotionFOT().fit_transform(sources[source], shown)
        if how == "map"
        else robofot.augment(sources[source], shown, 20)
    )
    distances = np.abs(grasps(made)[:, None] - grasps(shown)).max(axis=2)
    assert distances.min(axis=1).max() < 0.3
    assert [it.task for it in made] == [shown[row].task for row in distances.argmin(axis=1)]
    assert len({it.task for it in made}) == 2 or (how == "map" and source in (None, "one"))


def test_two_ways_round_an_obstacle_never_go_through_it():
    bend = np.array([0, 0, 0.6, 0, 0, 0, 0])
    shown = [swinging(take(seed), (-1) ** seed * bend) for seed in range(6)]
    made = robofot.augment(None, shown, 30) + MotionFOT().fit_transform(arm_motions("sawyer", 10), shown)
    assert min(np.abs(it.positions[:, 2] - 0.25).max() for it in made) > 0.45


def test_a_map_onto_two_tasks_sends_each_recording_to_its_own_and_is_the_same_after_loading(tmp_path):
    source = [take(seed, seed % 2) for seed in range(10, 40)]
    shown = [replace(it, positions=it.positions + 0.1) for it in (take(seed, seed % 2) for seed in range(6))]
    fitted = MotionFOT().fit(source, shown)
    fitted.save(tmp_path / "map.h5")
    mapped, again = (it.transform(source) for it in (fitted, robofot.load_map(tmp_path / "map.h5")))
    assert np.abs(grasps(mapped) - grasps(source) - 0.1).max() < 0.35  # the tasks are 1.2 apart
    np.testing.assert_array_equal(grasps(mapped), grasps(again))
    np.testing.assert_array_equal(fitted.transform(source[3:4])[0].positions, mapped[3].positions)
    assert fitted.relevance(source).min() > 0.5 and "2 groups, which are never blended" in fitted.explain()
    assert fitted.coupling_.sum(axis=0) == pytest.approx([1 / 6] * 6) and fitted.coupling_[::2, 1::2].sum() < 0.01


def test_two_tasks_with_objects_each_move_their_own():
    reds = Cell("panda", stack).record(8)
    greens = [
        replace(it, objects={**it.objects, "red": it.objects["green"], "green": it.objects["red"]}) for it in reds[4:]
    ]
    made = robofot.augment(None, reds[:4] + greens, 8)
    moved = [[name for name, poses in it.objects.items() if np.ptp(poses[:, 2]) > 0.05] for it in made]
    assert sorted(moved) == [["green"]] * 4 + [["red"]] * 4


def test_scenes_without_objects_are_refused_with_a_failed_take_too():
    with pytest.raises(robofot.RobofotError, match="scenes cannot be used"):
        robofot.augment(None, [*map(take, range(6)), aborted(take(9))], scenes=[{"cup": [0, 0, 0, 0, 0, 0, 1]}])


def test_a_failed_take_spoils_no_other():
    shown = [take(seed) for seed in range(6)]
    made = robofot.augment(None, [*shown, aborted(take(9))], 35)
    grasping = [it for it in made if it.gripper.any()]
    assert len(grasping) == 30 and np.abs(grasps(grasping)[:, None] - grasps(shown)).max(axis=2).min(axis=1).max() < 0.2


@pytest.mark.parametrize("idle_side", ["source", "target", "both"])
def test_idle_ends_do_not_count_in_the_map(idle_side):
    def with_waits(motions, side):
        return [
            idling(it, row % 4 * 6, row % 3 * 5) if idle_side in (side, "both") else it
            for row, it in enumerate(motions)
        ]

    source = [take(seed, joints=OTHER_JOINTS) for seed in range(10, 30)]
    shown = [replace(it, positions=0.9 * it.positions + 0.1) for it in map(take, range(5))]
    wanted = MotionFOT().fit_transform(source, shown)
    fitted = MotionFOT().fit(with_waits(source, "source"), with_waits(shown, "target"))
    mapped = fitted.transform(with_waits(source, "source"))
    assert fitted.trust_ > 0.9 and np.abs(grasps(mapped) - grasps(wanted)).max() < 0.05
    assert max(it.duration for it in mapped) < 11 or idle_side == "both"
    (sampled,) = fitted.transform(with_waits(source, "source")[3:4], np.linspace(0, 1, 30))
    np.testing.assert_allclose(sampled.positions, mapped[3].stretched(30), atol=0.01)


def test_idle_ends_do_not_blur_new_motions():
    shown = [idling(take(seed), seed * 5) for seed in range(5)]
    made = robofot.augment(None, shown, 20)
    assert np.abs(grasps(made)[:, None] - grasps(shown)).max(axis=2).min(axis=1).max() < 0.2
    assert (
        max(np.abs(np.diff(it.positions, axis=0)).max() for it in made) < 0.08 and max(it.duration for it in made) > 20
    )


@pytest.mark.parametrize("source", [None, "unrelated", "hasty"])
def test_a_pause_is_kept_without_wobble(source):
    rng = np.random.default_rng(0)
    shown = [replace(it, gripper=None, time=it.time * rng.uniform(0.9, 1.2)) for it in map(take, range(5))]
    hasty = [
        replace(at_rows(take(seed), np.r_[:41, 61:101, 121:151]), gripper=None, joints=OTHER_JOINTS)
        for seed in range(9, 20)
    ]
    if source:
        made = MotionFOT().fit_transform(hasty if source == "hasty" else arm_motions("sawyer", 12), shown)
    else:
        made = robofot.augment(None, shown, 30)
    assert min(min(longest_rest(it, 0.1, 0.55), longest_rest(it, 0.5, 0.9)) for it in made) > 0.55


@pytest.mark.parametrize("source", [None, "stirring", "unrelated"])
def test_cycles_keep_their_amplitude(source):
    shown = [stirring(cycles, seed) for seed, cycles in enumerate([3, 4, 5, 6, 4])]
    if source:
        stirs = [stirring(3 + seed % 4, seed, list("abc")) for seed in range(10, 26)]
        made = MotionFOT().fit_transform(stirs if source == "stirring" else arm_motions("sawyer", 12), shown)
    else:
        made = robofot.augment(None, shown, 20)
    for motion in made:
        pan = motion.positions[:, 0]
        peaks, troughs = (pan[find_peaks(sign * pan, prominence=0.1)[0]] for sign in (1, -1))
        assert 3 <= len(peaks) <= 6 and np.abs(peaks - troughs[: len(peaks)] - 0.4).max() < 0.05
    assert len({len(it.time) for it in made}) > 3


def tilts(motion):
    rotations = rig_for(motion.joints, None).chains[0].forward(motion.positions)[1]
    return np.degrees(np.arccos(-rotations[:, 2, 2].clip(-1, 1)))


def test_a_level_gripper_stays_level_and_within_the_demonstrations_workspace():
    shown = [replace(it, gripper=None) for it in picks("panda", 5, 1)]
    rig = rig_for(shown[0].joints, None)
    seen = np.vstack([rig.end_effector_positions(it.positions)[:, 0] for it in shown])
    joints = np.vstack([it.positions for it in shown])
    for made in (robofot.augment(None, shown, 30), MotionFOT().fit_transform(arm_motions("sawyer", 20), shown)):
        assert max(tilts(it).max() for it in made) < 1
        values = np.vstack([it.positions for it in made])
        places = rig.end_effector_positions(values)[:, 0]
        assert np.abs(places - places.clip(seen.min(axis=0), seen.max(axis=0))).max() < 0.015
        assert np.abs(values - values.clip(joints.min(axis=0), joints.max(axis=0))).max() < 0.06


def two_hands(seed, drift=0.0):
    """Baxter lifts a tray by both ends and moves it forward. With `drift`, the left hand rises that much more."""
    rng, phase = np.random.default_rng(seed), (1 - np.cos(np.linspace(0, np.pi, 80)))[:, None] / 2
    middle = (
        rng.normal([0.68, 0, -0.1], 0.03)
        + phase * rng.normal([0.15, 0, 0.1], 0.04)
        + np.sin(np.pi * phase) * [0, 0, 0.2]
    )
    joints = np.tile([-0.3, -0.6, -0.5, 1.3, 0.4, 1, 0, 0.3, -0.6, 0.5, 1.3, -0.4, 1, 0], (80, 1))
    down = BOTH.chains[0].forward(joints)[1]
    for chain, offset in zip(BOTH.chains, ([0, 0.25, 0] + phase * [0, 0, drift], [0, -0.25, 0]), strict=True):
        joints = chain.inverse(
            middle + offset, down if chain is BOTH.chains[0] else chain.forward(joints)[1], joints, iterations=60
        )
    return Trajectory(f"tray{seed}", np.arange(80) / RATE, joints, BOTH.joints, True)


def between_hands(motions):
    left, right = np.moveaxis(BOTH.end_effector_positions(np.vstack([it.positions for it in motions])), 1, 0)
    return np.abs(left - right - [0, 0.5, 0]).max()


def test_two_hands_keep_their_offset_in_augment_and_in_the_map():
    shown, source = (
        list(map(two_hands, range(5))),
        [two_hands(seed, drift=0.03 * (seed % 5 - 2)) for seed in range(10, 25)],
    )
    assert between_hands(shown) < 0.002 and between_hands(source) > 0.05
    source = [replace(it, time=1.5 * it.time, joints=[f"q{joint}" for joint in range(14)]) for it in source]
    assert between_hands(robofot.augment(None, shown, 20)) < 0.005
    assert between_hands(MotionFOT().fit_transform(source, shown)) < 0.005
    assert between_hands(robofot.augment(source, shown, 20)) < 0.005


def test_real_hands_on_one_shirt_stay_at_one_height(data):
    shown = robofot.load(data / "baxter-dressing")
    rig = rig_for(shown[0].joints, None)
    for made in (
        robofot.augment(None, shown, 20),
        MotionFOT().fit_transform(robofot.load(data / "sawyer-place"), shown),
    ):
        heights = rig.end_effector_positions(np.vstack([it.positions for it in made]))[..., 2]
        assert np.abs(np.diff(heights)).max() < 0.065


def test_an_export_repairs_a_small_departure_and_rejects_a_large_one():
    shown = list(map(two_hands, range(5)))
    checked = robofot.make_playable([two_hands(7), two_hands(7, 0.04), two_hands(7, 0.3)], demonstrations=shown)
    assert [("invariant" in it.repairs, it.rejected) for it in checked.verdicts] == [
        (False, None),
        (True, None),
        (False, "invariant"),
    ]
    assert "apart in z" in checked.verdicts[2].detail and between_hands(checked.kept) < 0.005
    assert len(robofot.make_playable([two_hands(7, 0.3)]).kept) == 1  # with no demonstrations to go by


def test_a_motions_verdict_does_not_depend_on_those_that_are_checked_with_it():
    shown, kinds = list(map(two_hands, range(5))), [two_hands(7), two_hands(7, 0.3), two_hands(7, 0.04)]
    alone, together = (robofot.make_playable(kinds * times, demonstrations=shown) for times in (1, 6))
    assert [(it.repairs, it.rejected, it.departures) for it in together.verdicts] == [
        (it.repairs, it.rejected, it.departures) for it in alone.verdicts * 6
    ]
    for motion, wanted in zip(together.kept, alone.kept * 6, strict=True):
        np.testing.assert_allclose(motion.positions, wanted.positions, atol=1e-9)


def test_inspect_and_the_report_list_the_invariants(tmp_path, cli, monkeypatch):
    monkeypatch.setattr("robofot.cli.mapping.replay_motion", lambda *_: None)
    robofot.save(picks("panda", 5, 1), tmp_path / "five", "csv")
    assert "panda_hand_tcp stays level within 1°" in cli("inspect", tmp_path / "five")[1]
    with without_drawing():
        assert cli("augment", tmp_path / "five", "-n", 3, "-o", tmp_path / "out")[0] == 0
    record, page = (
        json.loads((tmp_path / "out/feasibility.json").read_text()),
        (tmp_path / "out/report.html").read_text(),
    )
    assert record["kept"] == 3 and record["invariants"]["panda_hand_tcp stays level within 1°"] is True
    assert "What all the demonstrations keep" in page and "panda_joint1 stays between" in page
