"""Exports beside the user's own recordings. `make interop` runs the other tools themselves."""

import json

import h5py
import numpy as np
import pyarrow.parquet as pq
import pytest
from helpers import LEFT_ARM, RIGHT_ARM, SAWYER, arm_motions, closing, switches, table
from hypothesis import given
from hypothesis import strategies as st

import robofot
from robofot.kinematics.matching import rig_for
from robofot.kinematics.robots import get_robot

pytestmark = pytest.mark.usefixtures("blank_pictures")


def info(folder):
    return json.loads((folder / "meta/info.json").read_text())


def frames(folder):
    """The first episode."""
    found = pq.read_table(min((folder / "data").rglob("*.parquet"))).to_pydict()
    return {key: np.array(values)[np.array(found["episode_index"]) == 0] for key, values in found.items()}


@pytest.mark.parametrize("format", ["robofot", "csv", "robomimic", "lerobot", "lerobot-v3"])
def test_grippers_read_back(format, tmp_path):
    curves = closing(arm_motions("baxter", 2), gripper_names=["right_gripper"])
    robofot.save(curves, tmp_path / "out", format)
    for found, given_ in zip(robofot.load(tmp_path / "out"), curves, strict=True):
        assert (found.joints, found.gripper_names) == (given_.joints, given_.gripper_names)
        np.testing.assert_array_equal(found.gripper, given_.gripper)
        np.testing.assert_allclose(found.positions, given_.positions, atol=1e-6)


@given(st.permutations(["hip (deg)", "gripper", "rail (m)", "knee (rad)"]), st.sampled_from(["time", "time_ms"]))
def test_own_names_units_and_order_go_out_as_they_came_in(tmp_path_factory, names, clock):
    folder, rng = tmp_path_factory.mktemp("own"), np.random.default_rng(0)
    rows = np.column_stack([np.arange(20) * (50 if clock == "time_ms" else 0.05), rng.uniform(0, 0.1, (20, 4))])
    np.savetxt(folder / "in.csv", rows, delimiter=",", header=",".join([clock, *names]), comments="")
    robofot.save(robofot.load(folder / "in.csv"), folder / "kept.h5")
    robofot.save(robofot.load(folder / "kept.h5"), folder / "out.csv", convention="own")
    header, numbers = table(folder / "out.csv")
    assert header == [clock, *names]
    np.testing.assert_allclose(numbers, rows, atol=1e-9)


@pytest.mark.parametrize(
    "more",
    [("--target-calibration", "none"), (), ("--target-units", "deg", "--robot", "so101")],
    ids=["unchecked", "detected", "stated"],
)
def test_motions_for_an_so101_fit_beside_its_recordings(data, cli, tmp_path, more):
    target, exports = data / "odd-2/so101", ("--export", "lerobot-v3", "--export", "csv")
    code, printed = cli(
        "augment", data / "odd-2/baxter_gripper", target, "-n", 3, "-o", tmp_path / "o", *exports, *more
    )
    unchecked = "none" in more
    assert (code, "UNCHECKED" in printed, (tmp_path / "o/csv/UNCHECKED").exists()) == (0, unchecked, unchecked)
    ours, theirs = info(tmp_path / "o/lerobot-v3"), info(target)
    assert all(ours[key] == theirs[key] for key in ("fps", "robot_type"))
    assert all(ours["features"][key] == feature for key, feature in theirs["features"].items())
    real = np.vstack([curve.positions for curve in robofot.load(target)])
    for folder in ("lerobot-v3", "csv"):
        made = robofot.load(tmp_path / "o" / folder)
        assert (len(made), [*made[0].joints, *made[0].gripper_names]) == (3, theirs["features"]["action"]["names"])
        values = np.vstack([c.positions if c.gripper is None else np.hstack([c.positions, c.gripper]) for c in made])
        np.testing.assert_allclose(values.max(axis=0), real.max(axis=0), atol=10)
        assert set(values[:, 5]) == {0, 40}


@pytest.mark.parametrize("folder", ["cr5-banana", "g1-pick"], ids=["velocities", "four frames ahead"])
def test_an_action_that_is_not_the_next_state_keeps_its_meaning(data, tmp_path, folder):
    robofot.save(robofot.load(data / folder)[:2], tmp_path / "out", "lerobot", convention="own")
    ours, theirs = frames(tmp_path / "out")["action"][:, :14], frames(data / folder)
    recorded, following = theirs["action"][:-1, :14], theirs["observation.state"][1:, :14]
    assert np.mean((ours[:-1] - recorded) ** 2) < 0.1 * recorded.var(axis=0).mean()
    assert np.mean((ours[:-1] - recorded) ** 2) < 0.5 * np.mean((following - recorded[:, : following.shape[1]]) ** 2)


def test_robomimics_actions_are_scaled_and_its_observations_paired(tmp_path):
    curves = closing(arm_motions("sawyer", 2))
    robofot.save(curves, tmp_path / "demo.hdf5")
    with h5py.File(tmp_path / "demo.hdf5") as file:
        demo, facts = file["data/demo_1"], file["data"].attrs
        assert np.abs(demo["actions"]).max() == pytest.approx(1) and set(demo["obs"]) == set(demo["next_obs"])
        np.testing.assert_allclose(
            demo["actions"] * facts["action_scale"] + facts["action_offset"], demo["actions_abs"], atol=1e-9
        )
        np.testing.assert_allclose(demo["actions_abs"][:-1], np.hstack([curves[1].positions, curves[1].gripper])[1:])


@pytest.mark.parametrize(
    ("robot", "columns", "wide"),
    [
        ("baxter", [*LEFT_ARM, "left_gripper", *RIGHT_ARM, "right_gripper"], 100),
        ("sawyer", [*SAWYER, "right_gripper"], 0.041667),
    ],
)
def test_rethinks_players_get_their_columns_within_their_speed(cli, tmp_path, robot, columns, wide):
    curves = closing(arm_motions(robot, 1))
    robofot.save(curves, tmp_path / "in.h5")
    assert cli("export", tmp_path / "in.h5", "-o", tmp_path / "o", "--export", "rethink", "--max-speed", 0.1)[0] == 0
    header, rows = table(tmp_path / "o/rethink/demo00.csv")
    assert (header, set(rows[:, -1]), switches(rows[:, -1])) == (["time", *columns], {0, wide}, 2)
    speeds = np.abs(np.diff(rows[:, -8:-1], axis=0)) / np.diff(rows[:, :1], axis=0)
    assert 0.08 < (speeds / rig_for(curves[0].joints, None).limits("speed")).max() <= 0.1


@pytest.mark.parametrize("more", [(), ("--joints", ",".join([*RIGHT_ARM, "right_gripper"]))], ids=["beside", "chosen"])
def test_augmenting_with_no_source_checks_the_arm_and_carries_the_gripper(data, cli, tmp_path, more):
    code, printed = cli("augment", data / "odd-2/baxter_gripper", "-n", 2, "-o", tmp_path / "o", *more)
    assert code == 0 and "Kept 2 of 2 motions for baxter" in printed
    header, rows = table(tmp_path / "o/csv/augmented_1.csv")
    assert (header[1:], set(rows[:, -1]), switches(rows[:, -1])) == ([*RIGHT_ARM, "right_gripper"], {0, 100}, 2)


def test_with_no_known_robot_motions_are_exported_unchecked(cli, tmp_path):
    curves = [robofot.Trajectory(c.name, c.time, c.positions[:, :3]) for c in arm_motions("sawyer", 6)]
    robofot.save(curves, tmp_path / "in.h5")
    assert "UNCHECKED" in cli("map", tmp_path / "in.h5", tmp_path / "in.h5", "-o", tmp_path / "o")[1]
    assert len(robofot.load(tmp_path / "o/csv")) == 6
    assert json.loads((tmp_path / "o/feasibility.json").read_text())["unchecked"]


def test_an_export_names_a_robot_that_its_joints_names_do_not_identify(cli, tmp_path):
    time = np.linspace(0, 2, 40)
    positions = np.array([0, -1.5, 1.2, -1.2, -1.5, 0]) + 0.1 * np.cos(time * np.pi)[:, None]
    robofot.save([robofot.Trajectory("wave", time, positions, get_robot("ur5").arms[0])], tmp_path / "in.h5")
    exports = ("--export", "lerobot-v3", "--export", "robomimic")
    assert cli("export", tmp_path / "in.h5", "-o", tmp_path / "o", "--robot", "ur5", *exports)[0] == 0
    for place in ("lerobot-v3", "demo.hdf5"):
        (curve,) = robofot.load(tmp_path / "o" / place)
        assert rig_for(curve.joints, None, layout=curve.layout).robot.name == "ur5"
