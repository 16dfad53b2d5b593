import json
import shutil

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import LEFT_ARM, RIGHT_ARM, SAWYER
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

import robofot
from robofot import RobofotError

ANGLES = np.linspace(0, 1, 35).reshape(5, 7)


@pytest.mark.parametrize(
    ("folder", "joints", "columns"),
    [
        ("SawyerPickPlace", None, [1, 3, 4, 5, 6, 7, 8]),
        ("SawyerNutAssembly", SAWYER, [1, 3, 4, 5, 6, 7, 8]),
        ("BaxterLift", RIGHT_ARM, range(2, 9)),
        ("BaxterLift", LEFT_ARM, range(11, 18)),
    ],
)
def test_pilot_files_give_the_arm_with_or_without_their_model(data, tmp_path, folder, joints, columns):
    source = data / "robosuite-0.3" / folder
    with h5py.File(source / "demo.hdf5") as file:
        states = file["data/demo_2/states"][()]
    wanted = states[np.unique(states[:, 0], return_index=True)[1]][:, columns]
    for path in (source, shutil.copy(source / "demo.hdf5", tmp_path)):
        np.testing.assert_array_equal(robofot.load(path, joints)[1].positions, wanted)


def test_later_robosuite_and_lerobot_files(data):
    with h5py.File(data / "robosuite-1.4/lift_demo.hdf5") as file:
        np.testing.assert_array_equal(
            robofot.load(data / "robosuite-1.4")[0].positions, file["data/demo_1/states"][:, 1:8]
        )
    rows = pq.read_table(data / "g1-pick/data/chunk-000/episode_000003.parquet")["observation.state"].to_pylist()
    np.testing.assert_array_equal(robofot.load(data / "g1-pick", "right")[3].positions, np.array(rows)[:, 7:14])
    assert [curve.positions.shape[1] for curve in robofot.load(data / "lerobot-v2.0")] == [19] * 3


def test_robomimic_observations_sines_and_masks(tmp_path):
    with h5py.File(tmp_path / "low_dim.hdf5", "w") as file:
        file["data/demo_0/obs/robot0_joint_pos"] = ANGLES
        file["data/demo_1/obs/robot0_joint_pos_sin"], file["data/demo_1/obs/robot0_joint_pos_cos"] = (
            np.sin(ANGLES),
            np.cos(ANGLES),
        )
        file["data"].attrs["env_args"] = json.dumps({"env_kwargs": {"control_freq": 10}})
        file["mask/valid"] = [b"demo_1"]
    for curve in robofot.load(tmp_path):
        np.testing.assert_allclose(curve.positions, ANGLES)
        assert curve.duration == 0.4
    assert [curve.name for curve in robofot.load(tmp_path, mask="valid")] == ["demo_1"]


def test_roboturk_real_takes_positions_and_the_controllers_timestamps(tmp_path):
    states, control = np.full((5, 27), 9.0), np.zeros((5, 22))
    states[:, 3:24:3], control[:, 21] = ANGLES, 1.55e9 + np.arange(5) / 16
    control[2:4, 20] = 1
    with h5py.File(tmp_path / "towers.hdf5", "w") as file:
        for demo, clock in (("one", control), ("two", np.zeros(0))):
            file[f"data/user/{demo}/robot_observation/joint_states_arm"] = states
            file[f"data/user/{demo}/user_control/user_control"] = clock
    found = robofot.load(tmp_path / "towers.hdf5")
    np.testing.assert_array_equal(found[0].positions, ANGLES)
    assert found[0].joints == tuple(SAWYER) and [curve.duration for curve in found] == [0.25, 0.2]
    assert found[0].gripper[:, 0].tolist() == [0, 0, 1, 1, 0] and found[1].gripper is None
    assert all(
        f"user/two: {text}" in str(found.notices) for text in ("there are no times", "user_control has no grasp")
    )


def test_damaged_and_oversized_hdf5(tmp_path):
    with h5py.File(path := tmp_path / "demo.hdf5", "w") as file:
        file.create_dataset("data/demo_1/states", (10**10, 73), float, chunks=(10, 73))
    with pytest.raises(RobofotError, match="past the limit"):
        robofot.load(path)
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(RobofotError, match=r"demo\.hdf5.*truncated"):
        robofot.load(tmp_path)


def test_the_open_x_copy_is_explained(tmp_path):
    (tmp_path / "roboturk-train.tfrecord-00000-of-00494").touch()
    with pytest.raises(RobofotError, match="no joint angles"):
        robofot.load(tmp_path)


def test_lerobot_v3_with_many_episodes_in_a_file(tmp_path):
    (tmp_path / "meta").mkdir()
    (tmp_path / "data/chunk-000").mkdir(parents=True)
    features = {"observation.state": {"names": {"motors": SAWYER}}}
    (tmp_path / "meta/info.json").write_text(json.dumps({"codebase_version": "v3.0", "fps": 4, "features": features}))
    pq.write_table(
        pa.table({"task_index": [0, 1], "__index_level_0__": ["pour", "stir"]}), tmp_path / "meta/tasks.parquet"
    )
    columns = {
        "observation.state": pa.FixedSizeListArray.from_arrays(np.r_[ANGLES, -ANGLES].ravel(), 7),
        "timestamp": np.tile(np.arange(5) / 4, 2),
        "episode_index": np.repeat([0, 1], 5),
        "task_index": np.repeat([0, 1], 5),
    }
    pq.write_table(pa.table(columns), tmp_path / "data/chunk-000/file-000.parquet")
    (curve,) = robofot.load(tmp_path, task="stir")
    np.testing.assert_array_equal(curve.positions, -ANGLES)
    assert (curve.name, curve.joints, curve.duration) == ("episode_000001", tuple(SAWYER), 1)
    (tmp_path / "data/chunk-000/file-001.parquet").write_text("version https://git-lfs")
    with pytest.raises(RobofotError, match=r"file-001\.parquet.*skip_bad"):
        robofot.load(tmp_path)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("nested", [False, True])
def test_bags(tmp_path, version, nested):
    store = get_typestore(Stores.ROS1_NOETIC if version == 1 else Stores.ROS2_HUMBLE)
    store.register(get_types_from_msg("int32 mode\nsensor_msgs/JointState arm", "lab/msg/Status"))
    types, kind = store.types, "lab/msg/Status" if nested else "sensor_msgs/msg/JointState"
    path = tmp_path / ("run.bag" if version == 1 else "run")
    with rosbag1.Writer(path) if version == 1 else rosbag2.Writer(path, version=9) as writer:
        connection = writer.add_connection("/arm", kind, typestore=store)
        for step, row in enumerate(ANGLES):
            stamp = types["builtin_interfaces/msg/Time"](1_700_000_000, step * 10**8)
            header = types["std_msgs/msg/Header"](*[step] * (version == 1), stamp, "")
            for names, values in ((SAWYER[::-1], row[::-1].copy()), (["finger"], np.zeros(1))):
                state = types["sensor_msgs/msg/JointState"](header, names, values, np.zeros(0), np.zeros(0))
                serialise = store.serialize_ros1 if version == 1 else store.serialize_cdr
                writer.write(connection, 1000 + step, serialise(types[kind](3, state) if nested else state, kind))
    for place in (path, tmp_path):
        (curve,) = robofot.load(place)
        np.testing.assert_array_equal(curve.positions, ANGLES)
        np.testing.assert_allclose(curve.time, np.arange(5) / 10)
