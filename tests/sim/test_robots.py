import shutil

import imageio_ffmpeg
import numpy as np
import pytest
from helpers import PENDULUM, RIGHT_ARM, arm_motions, shell, wait_until
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import robofot
from robofot import Trajectory
from robofot.data.layout import Layout
from robofot.kinematics.matching import rig_for
from robofot.kinematics.robots import get_robot
from robofot.sim import repair
from robofot.sim.collisions import CollisionCheck
from robofot.sim.replay import Playhead
from robofot.sim.world import World


@pytest.mark.parametrize(
    ("folder", "joints", "robot"),
    [
        ("baxter-dressing", None, None),
        ("baxter-dressing", "left", None),
        ("baxter-drawer", None, None),
        ("sawyer-pour", None, "sawyer"),
        ("sawyer-place", None, "sawyer"),
        ("g1-pick", "right", None),
        ("robosuite-1.4", None, None),
    ],
)
def test_real_demonstrations_pass_the_collision_check(data, folder, joints, robot):
    curves = robofot.load(data / folder, joints)
    rig = rig_for(curves[0].joints, robot)
    with World(rig.robot, collide=True, visible=False) as world:
        check = CollisionCheck(rig, world)
        assert {check.worst_collision(curve.time, curve.positions) for curve in curves} == {None}


def moving(start, end, seconds, joints):
    phase = (0.5 - 0.5 * np.cos(np.linspace(0, np.pi, int(seconds * 20) + 1)))[:, None]
    return Trajectory("move", np.linspace(0, seconds, len(phase)), start + phase * np.subtract(end, start), joints)


def test_faults_are_repaired_or_rejected_and_counted():
    rest = np.array([0, -0.55, 0, 0.75, 0, 1.26, 0])
    ends = {"fine": (0.3, 0), "range": (0, 1.0), "far": (0, 2.0)}
    curves = [moving(rest, rest + np.array([a, 0, 0, 0, 0, b, 0]), 2, RIGHT_ARM) for a, b in ends.values()]
    curves += [
        moving(rest, rest + np.eye(7)[0], 0.5, RIGHT_ARM),
        moving(rest, [0, 1.0, 0, 2.5, 0, 1.5, 0], 4, RIGHT_ARM),
    ]
    result = robofot.make_playable(curves)
    outcomes = [verdict.rejected or verdict.repairs for verdict in result.verdicts]
    assert outcomes == [(), ("range",), "range", ("speed",), "collision"]
    assert "Kept 3 of 5" in str(result)
    np.testing.assert_allclose(result.kept[0].positions, curves[0].positions)
    assert result.kept[1].positions[:, 5].max() <= 2.094
    assert np.abs(np.diff(result.kept[2].positions[:, 0]) / np.diff(result.kept[2].time)).max() <= 1.5


def test_a_grazing_collision_is_steered_around():
    rest, deep = np.array([0, -0.55, 0, 0.75, 0, 1.26, 0]), np.array([0, 1.0, 0, 2.5, 0, 1.5, 0])
    rig, dive = rig_for(RIGHT_ARM, None), moving(rest, deep, 10, RIGHT_ARM)
    with World(rig.robot, collide=True, visible=False) as world:
        check = CollisionCheck(rig, world)
        touch = next(i for i in range(2, 201) if check.worst_collision(dive.time[i - 2 : i], dive.positions[i - 2 : i]))
        graze = moving(rest, dive.positions[touch], 4, RIGHT_ARM)
        result = robofot.make_playable([graze])
        assert result.verdicts[0].repairs == ("collision",)
        assert check.worst_collision(result.kept[0].time, result.kept[0].positions) is None
    np.testing.assert_allclose(result.kept[0].positions, graze.positions, atol=0.15)


@pytest.mark.parametrize(("torque", "rejected"), [(25, None), (15, "tracking")])
def test_tracking_needs_the_torque_that_gravity_asks(tmp_path, torque, rejected):
    (urdf := tmp_path / "pendulum.urdf").write_text(PENDULUM.format(torque))  # 2 kg at 1 m takes 19.6 Nm
    assert robofot.make_playable([moving([0.1], [-0.1], 2, ["swing"])], urdf).verdicts[0].rejected == rejected


@given(st.integers(0, 1000))
def test_repairs_keep_every_limit_without_adding_corners(seed):
    rng, time = np.random.default_rng(seed), np.linspace(0, 2, 400)
    positions = rng.uniform(0.5, 1.4, 3) * np.sin(np.outer(time, rng.uniform(1, 6, 3)))
    bent = repair.into_range(positions, -np.ones(3), np.ones(3))
    assert np.abs(bent).max() <= 1
    assert np.abs(np.diff(bent, 2, axis=0)).max() < 0.3 * np.abs(np.diff(positions, axis=0)).max()
    limits = np.full(3, 2)
    played = Trajectory("slowed", repair.slowed(time, bent, limits), bent)._resampled_evenly(30)
    assert repair.velocity_ratio(played.time, played.positions, limits).max() <= 1


def test_augmented_dressing_motions_are_playable(data, real):
    made = robofot.augment(real["pour"], robofot.load(data / "baxter-dressing", "right"), n=20)
    assert len(robofot.make_playable(made).kept) >= 19


def test_replay_writes_moving_pictures_in_every_form(cli, folders, tmp_path):
    outputs = [tmp_path / name for name in ("a.gif", "a.mp4", "a.png")]
    assert cli("replay", *folders, "--frames", 3, *(f"-o{path}" for path in outputs))[0] == 0
    with Image.open(outputs[0]) as gif:
        first = np.array(gif.convert("RGB"), dtype=int)
        gif.seek(2)
        assert np.mean(np.abs(first - np.array(gif.convert("RGB"))) > 40) > 0.005
    assert np.mean(first[..., 0] - first[..., 1] > 60) > 0.01  # both robots are red
    assert imageio_ffmpeg.count_frames_and_secs(outputs[1])[1] == pytest.approx(2, abs=0.8)
    assert Image.open(outputs[2]).height > 400


def test_replay_of_any_urdf_and_of_a_forecast(cli, tmp_path):
    (urdf := tmp_path / "pendulum.urdf").write_text(PENDULUM.format(25))
    robofot.save([curve := moving([0.5], [-0.5], 3, ["swing"])], tmp_path / "swing.csv")
    robofot.Forecaster("linear", rate=10).fit([curve]).save(tmp_path / "model")
    arguments = "--robot", urdf, "--predictor", tmp_path / "model", "--frames", 2, "-o", tmp_path / "a.gif"
    assert cli("replay", tmp_path / "swing.csv", *arguments)[0] == 0
    assert Image.open(tmp_path / "a.gif").size == (768, 320)
    assert "Did you mean 'panda'" in cli("replay", tmp_path / "swing.csv", "--robot", "pando")[1]
    assert get_robot(urdf).joints["swing"].speed == 2


def test_the_playhead_pauses_scales_seeks_and_loops():
    head = Playhead(10)
    steps = [(1, False, 2, 0), (1, True, 2, 0), (1, True, 2, 9), (3, False, 1, 9)]
    assert [head.advance(*step) for step in steps] == [2, 2, 9, 2]


def test_the_window_without_a_display_says_what_to_use(cli, folders, monkeypatch):
    monkeypatch.delenv("DISPLAY", raising=False)
    code, printed = cli("replay", folders[0], "--gui")
    assert code == 2 and "-o replay.gif" in printed


@pytest.mark.skipif(not shutil.which("Xvfb"), reason="needs Xvfb")
def test_the_window_opens_on_a_virtual_display(spawn, tmp_path, monkeypatch):
    with (tmp_path / "display").open("w") as file:
        spawn("Xvfb", "-displayfd", 1, "-nolisten", "tcp", "-screen", 0, "1024x768x24", stdout=file)
    wait_until(lambda: (tmp_path / "display").read_text().strip())
    monkeypatch.setenv("DISPLAY", ":" + (tmp_path / "display").read_text().strip())
    robofot.save(arm_motions("sawyer", 1), tmp_path / "motion.csv")
    assert "Space pauses" in shell("robofot", "replay", tmp_path / "motion.csv", "--gui", "--seconds", 1, timeout=120)


def at_rest(robot, joints, stated=None):
    model = get_robot(robot)
    positions = np.tile([model.rest[name] for name in model.arms[-1]], (5, 1))
    return Trajectory("still", np.arange(5) / 10, positions, joints or model.arms[-1], layout=Layout(robot=stated))


NUMBERED = [f"robot0_joint{index}" for index in range(1, 8)]


@pytest.mark.parametrize(
    ("joints", "stated"),
    [(NUMBERED, "Panda"), (NUMBERED, "IIWA"), (None, None), ([f"fr3_joint{index}" for index in range(1, 8)], None)],
)
def test_another_robots_angles_are_refused(joints, stated, cli, tmp_path):
    motion = at_rest("panda", joints, stated)
    for robot in ("sawyer", get_robot("sawyer").urdf):
        with pytest.raises(robofot.RobofotError, match="robofot transfer"):
            robofot.make_playable([motion], robot)
    robofot.save([motion], tmp_path / "panda.h5")
    code, printed = cli("export", tmp_path / "panda.h5", "--robot", "sawyer", "-o", tmp_path / "out")
    assert code == 2 and "robofot transfer" in printed and not (tmp_path / "out").exists()


@pytest.mark.filterwarnings("ignore::robofot.RobofotWarning")
@pytest.mark.parametrize(
    ("joints", "stated"), [(NUMBERED, None), (NUMBERED, "Sawyer"), (NUMBERED, "my arm"), (None, None)]
)
def test_generic_names_and_a_urdf_of_the_same_robot_are_not_refused(joints, stated, tmp_path):
    (tmp_path / "ours.urdf").write_bytes(get_robot("sawyer").urdf.read_bytes())
    for robot in ("sawyer", tmp_path / "ours.urdf"):
        assert len(robofot.make_playable([at_rest("sawyer", joints, stated)], robot).verdicts) == 1
