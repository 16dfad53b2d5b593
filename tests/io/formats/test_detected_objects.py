"""Objects and tasks that a format defines, which are read without an option."""

import json
import shutil

import h5py
import numpy as np
import pytest
from helpers import RIGHT_ARM, carried, write_lerobot, write_table

import robofot
from robofot.errors import DataError

XYZW, WXYZ = [0, 1, 2, 4, 5, 6, 3], [0, 1, 2, 6, 3, 4, 5]
ANGLES, POSES = np.sin(np.outer(np.arange(30) / 20, np.arange(1, 8) / 3)), carried(30)


@pytest.mark.parametrize(
    ("path", "columns"),
    [
        ("robosuite-0.3/SawyerPickPlace/demo.hdf5", {"milk": 11, "bread": 18, "cereal": 25, "can": 32}),
        ("robosuite-0.3/SawyerNutAssembly/demo.hdf5", {"square_nut": 11, "round_nut": 18}),
        ("robosuite-0.3/BaxterLift/demo.hdf5", {"pot": 20}),
        ("robosuite-1.4/lift_demo.hdf5", {"cube": 10}),
    ],
)
def test_free_joints_of_a_mujoco_state_are_objects(data, path, columns):
    found = robofot.load(data / path)
    with h5py.File(data / path) as file:
        states = file["data/demo_1/states"][()]
    states = states[np.unique(states[:, 0], return_index=True)[1]]
    assert all(list(demo.objects) == list(columns) and demo.layout.objects_detected for demo in found)
    assert not [notice for notice in found.notices if "object" in notice]
    for name, first in columns.items():
        np.testing.assert_array_equal(found[0].objects[name], states[:, first : first + 7][:, XYZW])


def test_parked_and_empty_objects_are_left_out(tmp_path):
    arm = "".join(f'<body><joint name="joint{index}"/></body>' for index in range(2))
    free = "".join(f'<body><joint name="{name}" type="free"/></body>' for name in ("Milk0", "Bread0", "Can0"))
    states = np.zeros((10, 1 + 2 * 2 + 3 * 13))
    states[:, :3] = np.arange(10)[:, None] / 20
    states[:, 3:17] = 10, 0, 0, 1, 0, 0, 0, 0.6, 0.1, 0.8, 0.8, 0, 0, 0.6
    with h5py.File(tmp_path / "demo.hdf5", "w") as file:
        file["data/demo_1/states"] = states
        file["data/demo_1"].attrs["model_file"] = f"<mujoco><worldbody>{arm}{free}</worldbody></mujoco>"
    found = robofot.load(tmp_path)
    assert {name: poses[0].tolist() for name, poses in found[0].objects.items()} == {
        "bread": [0.6, 0.1, 0.8, 0, 0, 0.6, 0.8]
    }
    assert not found.notices


def test_a_mime_folder_may_hold_objects(tmp_path):
    lines = [json.dumps(dict.fromkeys(RIGHT_ARM, step / 100)) for step in range(11)]
    (tmp_path / "joint_angles.txt").write_text("\n".join(lines))
    lines = [json.dumps({"bread": [x, 0, 0.8, 0, 0, 0, 1], "can": [0] * 7}) for x in (0, 0.05, 0.1)]
    (tmp_path / "objects.txt").write_text("\n".join(lines))
    found = robofot.load(tmp_path)
    np.testing.assert_allclose(found[0].objects["bread"][:, 0], np.arange(11) / 100)
    assert list(found[0].objects) == ["bread"] and any("'can'" in notice for notice in found.notices)


def test_detected_objects_can_be_chosen_renamed_and_found_without_a_model(data, tmp_path):
    folder = data / "robosuite-0.3/SawyerPickPlace"
    every, chosen = robofot.load(folder)[0], robofot.load(folder, objects="Can;loaf=bread;carton=states[11:18]")[0]
    assert (every.task, chosen.layout.objects_detected) == ("PickPlace", False)
    for name, original in {"Can": "can", "loaf": "bread", "carton": "milk"}.items():
        np.testing.assert_array_equal(chosen.objects[name], every.objects[original])
    alone = robofot.load(shutil.copy(folder / "demo.hdf5", tmp_path))
    np.testing.assert_array_equal(alone[0].objects["bread"], every.objects["bread"])
    assert any("bread=states[18:25]" in notice for notice in alone.notices)


def robomimic(path, settings, observed):
    with h5py.File(path, "w") as file:
        file["data/demo_0/obs/robot0_joint_pos"], file["data/demo_0/obs/object"] = ANGLES, observed
        file["data"].attrs["env_args"] = json.dumps(settings)
    return path


@pytest.mark.parametrize(
    ("settings", "first", "width", "name"),
    [
        ({"env_name": "Lift", "env_version": "1.5.0"}, 0, 10, "cube"),
        ({"env_name": "PickPlaceCan"}, 0, 14, "can"),
        ({"env_name": "NutAssemblySquare", "env_version": "1.4.1"}, 0, 14, "square_nut"),
        ({"env_name": "PickPlaceCan", "env_version": "1.5.1"}, 7, 14, "can"),
        ({"env_name": "ToolHang"}, 0, 44, None),
    ],
)
def test_robomimic_s_object_observation(tmp_path, settings, first, width, name):
    observed = np.zeros((30, width))
    observed[:, first : first + 7] = POSES
    found = robofot.load(robomimic(tmp_path / "a.hdf5", settings, observed))
    assert found[0].task == settings["env_name"] and any("`objects`" in notice for notice in found.notices)
    assert {key: poses.tolist() for key, poses in found[0].objects.items()} == ({name: POSES.tolist()} if name else {})


def test_states_are_preferred_and_faults_only_matter_when_asked_for(data, tmp_path):
    found = robofot.load(data / "odd-2/robomimic_sawyer.hdf5")[0]
    np.testing.assert_allclose(found.objects["cube"][0], [0.019, 0.021, 0.831, 0, 0, 0.906, -0.423], atol=1e-3)
    path = robomimic(tmp_path / "a.hdf5", {"env_name": "Lift"}, np.ones((30, 10)))
    found = robofot.load(path)
    assert not found[0].objects and any("'cube' was left out" in notice for notice in found.notices)
    with pytest.raises(DataError, match="quaternion of length 2"):
        robofot.load(path, objects="cube")


@pytest.mark.parametrize("version", [None, 1])
def test_isaac_lab_s_rigid_objects(tmp_path, version):
    with h5py.File(tmp_path / "a.hdf5", "w") as file:
        file["data/demo_0/states/articulation/robot/joint_position"] = ANGLES
        for group, poses in {"states": POSES, "initial_state": POSES[:1]}.items():
            file[f"data/demo_0/{group}/rigid_object/cube_1/root_pose"] = poses if version else poses[:, WXYZ]
        file["data/demo_0/states/rigid_object/cube_1/root_velocity"] = ANGLES[:, :6]
        file["data"].attrs["env_args"] = json.dumps({"env_name": "Isaac-Stack-v0"})
        file.attrs.update({"format_version": version} if version else {})
    for option in (None, "cube_1=states/rigid_object/cube_1/root_pose"):
        (found,) = robofot.load(tmp_path / "a.hdf5", objects=option)
        assert (list(found.objects), found.task) == (["cube_1"], "Isaac-Stack-v0")
        np.testing.assert_array_equal(found.objects["cube_1"], POSES)


@pytest.mark.parametrize(
    ("names", "order", "name"),
    [
        ([f"cube.{part}" for part in ("x", "y", "z", "qw", "qx", "qy", "qz")], WXYZ, "cube"),
        (
            [f"red_cube_{part}_{index}" for part, n in (("pos", 3), ("quat", 4)) for index in range(n)],
            range(7),
            "red_cube",
        ),
        ([f"cube_pose_{index}" for index in range(7)], WXYZ, None),
        ([f"{part}_{axis}" for part in ("cube_vel", "ee") for axis in "xyz"] + ["door"], range(7), None),
        (None, range(7), None),
    ],
)
def test_lerobot_s_environment_state_and_tasks(tmp_path, names, order, name):
    features = {"observation.state": (ANGLES, None), "observation.environment_state": (POSES[:, order], names)}
    found = robofot.load(write_lerobot(tmp_path, features, ["left", "right"]))
    assert [episode.task for episode in found] == ["left", "right"]
    assert {key: poses.tolist() for key, poses in found[1].objects.items()} == ({name: POSES.tolist()} if name else {})
    assert any("`objects`" in notice for notice in found.notices) == (name is None)


CLOSING = np.repeat([1.0, 40, 1, 40, 1], 20)


@pytest.mark.parametrize(
    ("command", "state", "end"),
    [
        (CLOSING, np.repeat([1.0, 40, 12, 40, 1], 20), "high"),
        (-CLOSING, -np.repeat([1.0, 40, 12, 40, 1], 20), "low"),
        (CLOSING, np.roll(CLOSING, 3), None),  # it only lags
        (CLOSING, CLOSING.clip(max=30), None),  # the command passes its limit
        (CLOSING, np.repeat([0, 0.04, 0.02, 0.04, 0], 20), None),  # in other units
    ],
)
def test_the_gripper_s_command_shows_its_open_end(tmp_path, command, state, end):
    time = np.arange(100) / 20
    path = write_table(tmp_path / "a.csv", {"time": time, "q1": time, "gripper": state, "gripper_cmd": command})
    names = ["elbow.pos", "gripper.pos"]
    features = {"observation.state": (np.c_[time, state], names), "action": (np.c_[time, command], names)}
    with h5py.File(tmp_path / "aloha.hdf5", "w") as file:
        file.update({"observations/qpos": np.c_[time, state], "action": np.c_[time, command]})
    assert robofot.load(path)[0].gripper_open == end
    assert robofot.load(write_lerobot(tmp_path / "set", features))[0].gripper_open == end
    assert robofot.load(tmp_path / "aloha.hdf5", columns=names, rate=20)[0].gripper_open == end
    assert robofot.load(path, gripper_open="low")[0].gripper_open == "low"


@pytest.mark.parametrize("path", ["robosuite-1.4", "odd-3/so101_folded"])
def test_grippers_that_start_closed_or_half_closed(data, path):
    assert {recording.gripper_open for recording in robofot.load(data / path)} == {"high"}
