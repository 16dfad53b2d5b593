"""Logs, failed takes, groups and wraps, as loading and `inspect` find them."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from cells import Cell, into_bin, stack
from helpers import without_drawing
from hypothesis import given
from hypothesis import strategies as st
from untidy import RATE, aborted, at_rows, log_of, stirring, swinging, take

import robofot
from robofot import RobofotWarning, Trajectory
from robofot.data.batch import as_batch
from robofot.data.groups import group_takes
from robofot.data.segments import find_takes

WIDE = np.array([0, -0.9, 0, 0.6, 0, 0.9, 0])
UR5 = [f"{name}_joint" for name in ("shoulder_pan", "shoulder_lift", "elbow", "wrist_1", "wrist_2", "wrist_3")]


def saved(motions, folder, **options):
    robofot.save(motions, folder / "set", "csv")
    return robofot.load(folder / "set", **options)


def grouping(motions):
    return group_takes(as_batch(motions, "set"))


def assert_cut_at(log, spans, samples=0.7 * RATE):
    found = [(rows.start, rows.stop - 1) for rows in find_takes(log).rows]
    np.testing.assert_allclose(found, spans, atol=samples)


@pytest.mark.parametrize(
    ("home", "layout"),
    [
        (False, {}),
        (False, {"last_return": True}),
        (False, {"wait": 0.8, "back": 1}),
        (False, {"wait": 0, "back": 0}),  # a simulator's resets
        (True, {"back": 0}),
        (True, {"last_return": True}),
    ],
)
@pytest.mark.parametrize("count", [3, 12])
def test_a_log_is_cut_at_its_takes_without_the_returns(home, layout, count):
    assert_cut_at(*log_of([take(seed, home=home) for seed in range(count)], **layout))


def test_takes_that_follow_one_another_without_a_rest_are_cut_where_the_log_starts():
    assert_cut_at(*log_of([take(seed) for seed in range(6)], wait=0, back=0))


def test_a_failed_take_and_another_task_are_takes_of_their_own():
    takes = [take(seed) for seed in range(9)]
    takes[3], takes[6] = aborted(takes[3]), take(6, task=1)
    assert_cut_at(*log_of(takes, back=0))


def test_a_log_that_stops_halfway_through_a_take_keeps_the_others_whole():
    log, spans = log_of([take(seed) for seed in range(6)], back=0)
    spans[-1] = spans[-1][0], spans[-1][0] + 85
    assert_cut_at(at_rows(log, np.arange(spans[-1][1] + 1)), spans)


def test_loading_offers_segment_which_carries_the_gripper_and_the_objects(tmp_path, cli):
    log, _ = log_of([take(seed, home=False) for seed in range(10)])
    log = replace(
        log, objects={"cup": np.c_[log.positions[:, :3], np.tile([0, 0, 0, 1], (len(log.time), 1))]}, task="pick"
    )
    assert "log of 10 takes, but was read as one. `segment`" in saved([log], tmp_path).notices[0]
    takes = robofot.load(tmp_path / "set", segment=True)
    assert [it.name for it in takes[:2]] == ["log_take01", "log_take02"] and "cut into 10 takes" in takes.notices[0]
    for it in takes:
        assert it.time[0] == 0 and it.task == "pick" and np.count_nonzero(np.diff(it.gripper[:, 0])) == 2
        np.testing.assert_allclose(it.objects["cup"][:, :3], it.positions[:, :3])
    with without_drawing():
        code, printed = cli("inspect", tmp_path / "set", "--segment", "--plot", tmp_path / "cuts.png")
    assert code == 0 and "10 simulated recording(s)" in printed


@pytest.mark.parametrize(
    "motions", [[stirring(n, n) for n in (3, 4, 6)], [log_of([take(s), take(9), take(8)], back=0)[0] for s in range(4)]]
)
def test_a_task_that_repeats_a_step_is_no_log(tmp_path, motions):
    assert not saved([replace(it, name=f"m{row}") for row, it in enumerate(motions)], tmp_path).notices


def test_segment_says_where_it_finds_nothing_to_cut(tmp_path):
    found = saved([take(0), take(1)], tmp_path, segment=True)
    assert [len(it.time) for it in found] == [151, 151] and "left it whole" in found.notices[0]


@pytest.mark.parametrize("count", [5, 30])
@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (aborted, "never grasps"),
        (lambda it: replace(aborted(it), gripper=None), "stops short"),
        (lambda it: replace(at_rows(it, np.arange(55)), gripper=None), "stops short"),
        (lambda it: swinging(it, WIDE), "swings wide"),
    ],
)
def test_a_failed_take_is_the_only_outlier(count, spoil, reason):
    takes = [take(seed) for seed in range(count)]
    takes[2] = spoil(takes[2])
    if takes[2].gripper is None:
        takes = [replace(it, gripper=None) for it in takes]
    ((row, found),) = grouping(takes).outliers.items()
    assert row == 2 and found.startswith(reason)


def test_a_grasp_that_misses_its_object_is_an_outlier():
    takes = Cell("panda").record(5)
    takes[1] = replace(takes[1], objects={"bread": takes[1].objects["bread"][[0] * len(takes[1].time)]})
    assert grouping(takes).outliers == {1: "does not move 'bread'"}


def test_failed_takes_are_named_wherever_they_are_learnt_from_and_can_be_left_out(tmp_path, cli):
    takes = [take(seed) for seed in range(8)]
    takes[1], takes[6] = aborted(takes[1]), swinging(takes[6], WIDE)
    kept = saved(takes, tmp_path, skip_outliers=True)
    assert list(kept.skipped) == ["take01", "take06"] and len(kept) == 6
    named, clean = "take01 never grasps, take06 swings wide", [take(seed) for seed in range(20, 26)]
    for learn in (
        lambda: robofot.augment(None, takes, 2),
        lambda: robofot.augment(takes, clean, 2),
        lambda: robofot.FOT().fit(clean, takes),
        lambda: robofot.MotionFOT().fit(takes, clean),
        lambda: robofot.Forecaster("linear").fit(takes),
    ):
        with pytest.warns(RobofotWarning, match=named):
            learn()
    for words in (["inspect"], ["train", "--predictor", "linear", "--folds", "0", "-o", tmp_path / "m.safetensors"]):
        assert cli(*words, tmp_path / "set")[1].count(named) == 1
        assert named not in cli(*words, tmp_path / "set", "--skip-outliers")[1]


@given(st.integers(0, 999), st.integers(4, 12))
def test_takes_of_one_task_are_one_group_with_no_outlier(seed, count):
    found = grouping([take(20 * seed + row) for row in range(count)])
    assert len(found.groups) == 1 and not found.outliers


@pytest.mark.parametrize("count", [5, 6, 40])
@pytest.mark.parametrize(
    "make",
    [
        lambda row: take(row, task=row % 2),
        lambda row: swinging(take(row), (-1) ** row * np.array([0, 0.5, 0.4, 0, 0, 0, 0])),
        lambda row: take(row, text=["Pick the red one.", "pick the blue one", "pick the  red one"][row % 2 or row % 4]),
    ],
    ids=["two tasks", "two ways", "two texts"],
)
def test_groups_are_found(count, make):
    found = grouping(list(map(make, range(count))))
    assert [rows.tolist() for rows in found.groups] == [list(range(first, count, 2)) for first in (0, 1)]
    assert not found.outliers


def test_wordings_of_one_task_are_one_group_and_another_task_among_them_is_not():
    takes = [take(seed, task=int(seed == 2), text=f"wording {seed}") for seed in range(6)]
    assert [rows.tolist() for rows in grouping(takes).groups] == [[0, 1, 3, 4, 5], [2]]
    assert {it.task for it in robofot.augment(None, takes, 12)} == {it.task for it in takes}


def test_objects_that_lie_in_two_places_are_one_task_and_two_objects_that_move_are_two():
    near, far = (Cell("panda", into_bin, {"picks": at}).record(3) for at in ((0.4, -0.35), (0.6, 0.05)))
    assert len(grouping(near + far).groups) == 1
    reds = Cell("panda", stack).record(6)
    greens = [
        replace(it, objects={**it.objects, "red": it.objects["green"], "green": it.objects["red"]}) for it in reds[3:]
    ]
    assert [rows.tolist() for rows in grouping(reds[:3] + greens).groups] == [[0, 1, 2], [3, 4, 5]]


@pytest.mark.parametrize(
    ("folder", "odd"),
    [
        ("sawyer-pour", "poor"),
        ("sawyer-place", "poor"),
        ("g1-pick", "000061"),  # it goes back for a second reach
        *((folder, "none") for folder in ("sawyer-pour-2", "cr5-banana", "cr5-flash-drive", "baxter-dressing")),
        *((folder, "none") for folder in ("ur5-pairs/a", "baxter-drawer", "robosuite-1.4", "lerobot-v2.0")),
    ],
)
def test_clean_recordings_raise_no_alarm(data, folder, odd):
    found = robofot.load(data / folder)
    assert not [it for it in found.notices if "`segment`" in it or "`unwrap`" in it]
    assert all(odd in found[row].name for row in grouping(found).outliers)


def wrapped(offsets, period=2 * np.pi):
    """A UR5 whose last joint passes the end of its branch."""
    takes = [take(seed, joints=list("abcdefg")) for seed in range(len(offsets))]
    true = [
        np.c_[it.positions[:, :5] - [0, 0.6, -1, 2.9, 1.5], it.positions[:, 6] + at]
        for it, at in zip(takes, offsets, strict=True)
    ]
    recorded = [np.c_[own[:, :5], (own[:, 5] + np.pi) % (2 * np.pi) - np.pi] * period / 2 / np.pi for own in true]
    return [
        Trajectory(it.name, it.time, own, UR5, True, it.gripper) for it, own in zip(takes, recorded, strict=True)
    ], true


@pytest.mark.parametrize(("period", "units"), [(2 * np.pi, None), (360, None), (360, "deg"), (200, "percent")])
def test_unwrap_puts_a_set_on_one_branch(tmp_path, period, units):
    motions, true = wrapped([3.1, 3.2, 3.05, 3.18, 3.12], period)
    found = saved(motions, tmp_path, unwrap=True, units=units)
    scale = 1 if units == "deg" else period / 2 / np.pi
    np.testing.assert_allclose([it.positions for it in found], scale * np.array(true), atol=1e-6)


def test_recordings_that_never_wrap_but_lie_a_turn_apart_get_a_notice(tmp_path):
    motions, _ = wrapped([2.6] * 4)
    motions[1] = replace(motions[1], positions=motions[1].positions - [0, 0, 0, 0, 0, 2 * np.pi])
    assert "wrist_3_joint starts a whole turn apart" in saved(motions, tmp_path).notices[0]


def test_nothing_that_is_learnt_from_a_wrapping_wrist_turns_it_round():
    (motions, _), source = wrapped([3.1, 3.2, 3.05, 3.18, 3.12]), [take(seed) for seed in range(10, 20)]
    with pytest.warns(RobofotWarning, match="wrist_3_joint wraps around, so it was unwrapped"):
        made = [*robofot.augment(None, motions, 10), *robofot.FOT().fit_transform(source, motions)]
        made += robofot.MotionFOT(trust=1).fit_transform(source, motions)
        back = robofot.make_map("none").fit(motions, motions).transform(motions[1:2])
    assert max(np.abs(it.positions[:, 5] - 3.1).max() for it in made + back) < 0.9
    with pytest.raises(robofot.RobofotError, match="command a whole turn"), warnings.catch_warnings():
        robofot.Policy().fit(motions)


def test_a_wrap_is_unwrapped_where_the_joint_can_go_on_and_is_otherwise_rejected():
    (motion,), (true,) = wrapped([3.0])
    elbow = replace(motion, name="elbow", positions=motion.positions[:, [0, 1, 5, 3, 4, 2]])
    checked = robofot.make_playable([motion, elbow], "ur5")
    assert [(it.repairs, it.rejected) for it in checked.verdicts] == [(("wrap",), None), ((), "wrap")]
    np.testing.assert_allclose(checked.kept[0].positions, true, atol=1e-6)
