"""A controller in closed loop meets the same physics and the same judge as a played motion."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from robofot.errors import DataError
from robofot.sim import synthetic
from robofot.sim.rollout import STALL_SECONDS, Interface, Placement, draw_placements, roll_out
from robofot.sim.scene import play
from robofot.sim.setups import get_setup

SAWYER, BAXTER = (get_setup("bins-Bread", robot) for robot in ("sawyer", "baxter"))


@cache
def demonstration(setup):
    return synthetic.simulate(setup.task.name, 1, 0, setup.robot)[0]


class Player:
    """Commands a motion's samples, whatever it is shown, and keeps what that was."""

    def __init__(self, motion):
        self.motion = motion

    def reset(self):
        self.seen = []

    def select_action(self, positions, gripper, objects):
        self.seen.append((positions, gripper, objects))
        sample = min(len(self.seen), len(self.motion.time) - 1)
        return self.motion.positions[sample], self.motion.gripper[sample]


def rolled_out(setup, motion, seconds=20, player=None, object_pose=None):
    interface = Interface(motion.joints, motion.gripper_names, 1 / motion.time[1])
    pose = setup.object_start(motion) if object_pose is None else object_pose
    return roll_out(setup, player or Player(motion), interface, Placement(pose, setup.commands(motion)[0][0]), seconds)


@pytest.mark.parametrize(("setup", "rate"), [(BAXTER, 100), (SAWYER, 30), (BAXTER, 250)], ids=str)
def test_a_controller_that_replays_a_demonstration_meets_what_that_recorded(setup, rate):
    motion = demonstration(setup)._resampled_evenly(rate)
    motion = replace(motion, positions=np.roll(motion.positions, 2, axis=1), joints=np.roll(motion.joints, 2).tolist())
    player = Player(motion)
    rollout = rolled_out(setup, motion, player=player)
    assert rollout.fault is None
    ours, played = rollout.playback, play(setup, motion)
    assert len(ours.time) < len(played.time)  # it ends once the task has stayed done
    assert 0.5 <= ours.time[-1] - ours.time[ours.objects.held][-1] <= 0.9
    np.testing.assert_allclose(ours.objects.positions, played.objects.positions[: len(ours.time)], atol=5e-3)

    ticks = min(len(player.seen), len(motion.time))
    positions, gripper, objects = zip(*player.seen[:ticks], strict=True)
    assert len(player.seen) == pytest.approx(rate * ours.time[-1], abs=0.06 * rate + 1)
    assert 0 < np.abs(positions - motion.positions[:ticks]).max() < 0.03  # measured, and not the commands
    np.testing.assert_allclose(gripper, motion.gripper[:ticks], atol=1e-6)
    seen, recorded = np.array([it["bread"] for it in objects]), motion.objects["bread"][:ticks]
    assert np.median(np.linalg.norm(seen[:, :3] - recorded[:, :3], axis=1)) < 0.002 < np.ptp(seen[:, 2]) / 50
    assert np.median((Rotation.from_quat(seen[:, 3:]) * Rotation.from_quat(recorded[:, 3:]).inv()).magnitude()) < 0.02


def test_a_replay_fails_where_the_object_is_elsewhere_and_ends_when_the_robot_has_stopped():
    motion = demonstration(BAXTER)
    elsewhere = BAXTER.resting_pose(BAXTER.object_start(motion)[:2] + np.array([0, -0.12]), 0)
    rollout = rolled_out(BAXTER, motion, 60, object_pose=elsewhere)
    assert rollout.fault == "closed without gripping the bread"
    assert motion.duration < rollout.playback.time[-1] < motion.duration + STALL_SECONDS


def test_a_rollout_ends_when_time_is_up_or_the_object_has_fallen():
    motion = demonstration(BAXTER)
    late = rolled_out(BAXTER, motion, BAXTER.grasp(motion).time + 1.5)
    assert late.fault == "never let go of the bread"
    fallen = rolled_out(BAXTER, motion, object_pose=BAXTER.resting_pose(np.array([0, -0.6]), 0))
    assert fallen.fault and fallen.playback.time[-1] < 1


@pytest.mark.parametrize("action", [(np.full(7, np.nan), [0]), (np.zeros(6), [0]), (np.zeros(7), [0, 0])])
def test_a_bad_command_never_reaches_the_motors(action):
    player = Player(demonstration(BAXTER))
    player.select_action = lambda *_: action
    with pytest.raises(DataError, match="7 finite positions and 1 gripper"):
        rolled_out(BAXTER, demonstration(BAXTER), player=player)


def test_another_robots_controller_is_refused():
    interface = Interface(SAWYER.rig.joints, ["left_gripper"], 100)
    with pytest.raises(DataError, match="needs just the joints left_s0"):
        roll_out(BAXTER, Player(None), interface, draw_placements(BAXTER, 1, 0)[0], 1)


def test_placements_spread_as_the_recordings_do_and_repeat_none_of_them(monkeypatch):
    monkeypatch.setattr(synthetic, "play", lambda _, motion: motion)
    monkeypatch.setattr(synthetic, "fault_in", lambda *_: None)
    monkeypatch.setattr(synthetic, "_tracked", lambda _, motion, __: motion.objects)
    recordings = [it for seed in (0, 1) for it in synthetic.simulate("bins-Bread", 20, seed, "baxter")]
    recorded = np.array([np.r_[BAXTER.object_start(it)[[0, 1, 5]], it.positions[0]] for it in recordings])
    placements = [it for seed in (0, 1) for it in draw_placements(BAXTER, 100, seed)]
    drawn = np.array([np.r_[it.object_pose[[0, 1, 5]], it.configuration] for it in placements])
    assert stats.ks_2samp(drawn, recorded).pvalue.min() > 0.005
    assert cdist(drawn[:, :3], recorded[:, :3]).min() > 1e-4
    np.testing.assert_allclose(np.ptp(drawn[:, :2], axis=0), 2 * np.array(BAXTER.task.pick_spread), rtol=0.05)
    np.testing.assert_array_equal(draw_placements(BAXTER, 3, 0)[2].object_pose, placements[2].object_pose)
