"""`robofot transfer`, on simulated picks."""

import json
from dataclasses import replace

import numpy as np
import pytest
from helpers import without_drawing
from motions import grasp_and_release_positions, picks
from PIL import Image

import robofot
from robofot.kinematics.matching import rig_for
from robofot.sim import feasibility
from robofot.sim import replay as rendering
from robofot.sim.repair import Rejected


def with_cube(motions, origin):
    """With a cube that rides in the gripper, in a frame whose origin is here in the robot's."""
    tracked = []
    for motion in motions:
        hand = rig_for(motion.joints, None).end_effector_positions(motion.positions)[:, 0]
        held = np.flatnonzero(motion.gripper[:, 0] < 50)
        positions = hand[np.arange(len(hand)).clip(held[0], held[-1])] - origin
        tracked.append(replace(motion, objects={"cube": np.c_[positions, np.tile([0, 0, 0, 1], (len(hand), 1))]}))
    return tracked


@pytest.fixture(scope="module")
def sets(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sets")
    robofot.save(with_cube(picks("sawyer", 8), (1, 1, 0)), folder / "source.h5")
    robofot.save(with_cube(picks("panda", 4, seed=1), (0, -1, 0.1)), folder / "target", "csv")
    return folder / "source.h5", folder / "target"


@pytest.fixture
def shown(monkeypatch):
    """The panels of the replay, which is then not rendered."""
    panels = []
    monkeypatch.setattr(rendering, "replay", lambda given, *_: panels.extend(given))
    with without_drawing():
        yield panels


def test_two_folders_become_checked_motions_a_replay_and_a_report(cli, sets, tmp_path):
    code, printed = cli("transfer", *sets, "-o", (out := tmp_path / "out"))
    assert code == 0 and printed.startswith("Made 8 simulated motions for panda"), printed
    assert printed.count("\n") <= 12 and "Checked against panda's model" in printed
    made = robofot.load(out)
    assert len(made) == 8 and made[0].joints == robofot.load(sets[1])[0].joints and "cube" in made[0].objects
    assert Image.open(out / "replay.gif").n_frames > 5 and robofot.load_map(out / "map.h5").trust_ > 0.5
    page = (out / "report.html").read_text()
    assert page.index("Made 8") < page.index("What was found") < page.index("<img")


@pytest.mark.parametrize(
    ("format", "name", "written"), [("lerobot", "set", "lerobot-v3"), ("robomimic", "set.hdf5", "demo.hdf5")]
)
def test_the_export_is_in_the_targets_own_format(cli, sets, shown, tmp_path, format, name, written):
    robofot.save(robofot.load(sets[1]), tmp_path / name, format)
    code, printed = cli("transfer", sets[0], tmp_path / name, "-n", 3, "-o", (out := tmp_path / "out"))
    assert code == 0 and len(robofot.load(out / written)) == 3 and not (out / "csv").exists(), printed


def test_with_both_robots_known_no_target_is_needed(cli, sets, shown, tmp_path):
    code, printed = cli(
        "transfer", sets[0], "--robot", "panda", "--set", "base_offset=[0, 0, 0.05]", "-o", tmp_path / "out"
    )
    assert code == 0 and [panel.rig.robot.name for panel in shown] == ["sawyer", "panda"], printed
    source, made = robofot.load(sets[0]), robofot.load(tmp_path / "out/csv")
    assert len(made) == 8 and made[0].joints[0] == "panda_joint1" and made[0].gripper is not None
    ours, theirs = (rig_for(it[0].joints, None).end_effector_positions(it[0].positions[0]) for it in (made, source))
    np.testing.assert_allclose(
        ours - theirs, [[0, 0, 0.05 - 0.098]], atol=0.01
    )  # Sawyer's fingers are below its flange


@pytest.mark.parametrize("command", ["transfer", "augment"])
def test_scenes_give_one_motion_for_each_placement(cli, sets, shown, tmp_path, command):
    scenes = [{"cube": [0.45, 0.8, 0, 0, 0, 0, 1]}, {"cube": [0.55, 0.9, 0, 0, 0, 0, 1]}]
    (tmp_path / "scenes.json").write_text(json.dumps(scenes))
    code, printed = cli(command, *sets, "--scenes", tmp_path / "scenes.json", "-o", tmp_path / "out")
    assert code == 0, printed
    made = robofot.load(tmp_path / "out/csv")
    np.testing.assert_allclose([it.objects["cube"][0] for it in made], [it["cube"] for it in scenes], atol=1e-3)
    grasps = grasp_and_release_positions(made)[:, 0]
    np.testing.assert_allclose(grasps, [[0.45, -0.2, 0.1], [0.55, -0.1, 0.1]], atol=0.015)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"cube": [0, 0, 0, 0, 0, 0, 1]}', "holds no list of scenes"),
        ("[3]", "scene 1 names no object"),
        ('[{"cube": [0, 0, 0, 0, 0, 0, 1]}, {"cube": [1, 2, 3]}]', "in scene 2, the object 'cube' has poses of shape"),
    ],
)
def test_a_bad_scenes_file_is_named(cli, sets, tmp_path, text, message):
    (tmp_path / "scenes.json").write_text(text)
    code, printed = cli("transfer", *sets, "--scenes", tmp_path / "scenes.json", "-o", tmp_path / "out")
    assert code == 2 and f"scenes.json: {message}" in printed


def test_without_a_target_an_unknown_robot_is_an_error(cli, sets, tmp_path):
    assert "name its robot with --robot" in cli("transfer", sets[0], "-o", tmp_path / "out")[1]
    robofot.save([replace(it, joints=()) for it in picks("sawyer", 3)], tmp_path / "unnamed.h5")
    code, printed = cli("transfer", tmp_path / "unnamed.h5", "--robot", "panda", "-o", tmp_path / "out")
    assert code == 2 and "--source-robot" in printed and not (tmp_path / "out").exists()


def test_it_fails_if_no_motion_is_kept(cli, sets, tmp_path, monkeypatch):
    def reject(*_):
        raise Rejected("collision", "the hand hits the base")

    monkeypatch.setattr(feasibility, "repair", reject)
    code, printed = cli("transfer", *sets, "-o", tmp_path / "out")
    assert code == 2 and "Kept 0 of 8" in printed and "the hand hits the base" in printed
    assert not list(tmp_path.iterdir())


def test_an_unrelated_source_is_called_so(cli, folders, shown, tmp_path):
    walks = np.random.default_rng(0).normal(size=(6, 50, 7))
    robofot.save([robofot.Trajectory(f"n{i}", np.arange(50) / 20, x) for i, x in enumerate(walks)], tmp_path / "n.h5")
    code, printed = cli("transfer", tmp_path / "n.h5", folders[1], "-o", tmp_path / "out")
    assert (
        code == 0 and "looks UNRELATED" in printed and "looks UNRELATED" in (tmp_path / "out/report.html").read_text()
    )


@pytest.mark.parametrize("command", [["transfer"], ["map", "--method", "motion-fot"]], ids=str)
def test_irrelevant_recordings_are_left_out_and_named(cli, sets, shown, tmp_path, monkeypatch, command):
    monkeypatch.setattr(robofot.MotionFOT, "_is_irrelevant", lambda _, some: np.isin(range(len(some)), [2, 5]))
    code, printed = cli(*command, *sets, "-o", (out := tmp_path / "out"))
    named = "Left out 2 as irrelevant to the target's task: pick2, pick5."
    assert code == 0 and named in printed and "pick2, pick5" in (out / "report.html").read_text()
    assert [motion.name for motion in robofot.load(out / "csv")] == [f"pick{index}" for index in (0, 1, 3, 4, 6, 7)]
