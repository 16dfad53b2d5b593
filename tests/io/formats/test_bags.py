"""Bags as recorders leave them."""

import numpy as np
import pytest
import yaml
from mcap.writer import Writer
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_typestore
from swing import ANGLES, NAMES, SENT, TIME, assert_is_the_motion, notices, table

import robofot
from robofot.errors import DataError

KIND = "sensor_msgs/msg/JointState"
ROS1, ROS2 = get_typestore(Stores.ROS1_NOETIC), get_typestore(Stores.ROS2_HUMBLE)


def messages(store=ROS1, angles=ANGLES, names=NAMES, late=0, skew=0):
    """Each one's arrival and bytes. They arrive `late`, and their own clock is off by `skew`."""
    types, serialise = store.types, store.serialize_ros1 if store is ROS1 else store.serialize_cdr
    for time, row in zip(TIME, angles, strict=True):
        arrival = 17 * 10**17 + int((time + late) * 1e9)
        stamp = types["builtin_interfaces/msg/Time"](*divmod(arrival + int(skew * 1e9), 10**9))
        header = types["std_msgs/msg/Header"](*[0] * (store is ROS1), stamp, "")
        yield arrival, serialise(types[KIND](header, names, row.copy(), np.zeros(0), np.zeros(0)), KIND)


def write_bag(path, sent):
    with rosbag1.Writer(path) as writer:
        connection = writer.add_connection("/joint_states", KIND, typestore=ROS1)
        for message in sorted(sent, key=lambda message: message[0]):
            writer.write(connection, *message)
    return path


def test_a_split_bag_is_one_recording_and_numbered_takes_are_not(tmp_path):
    sent = list(messages())
    write_bag(tmp_path / "run_0.bag", sent[:12]), write_bag(tmp_path / "run_1.bag", sent[12:])
    assert_is_the_motion(robofot.load(tmp_path), joints=NAMES)
    write_bag(tmp_path / "run_2.bag", messages(late=60))
    assert_is_the_motion(robofot.load(tmp_path), 2)


@pytest.mark.parametrize("lost", [False, True])
def test_a_pose_topic_is_an_object(tmp_path, lost):
    kind, types = "geometry_msgs/msg/Pose", ROS1.types
    turned = types["geometry_msgs/msg/Quaternion"](x=0, y=0, z=0.6, w=0.8)
    with rosbag1.Writer(tmp_path / "a.bag") as writer:
        joints = writer.add_connection("/joint_states", KIND, typestore=ROS1)
        tracker = writer.add_connection("/mocap/bread/pose", kind, typestore=ROS1)
        for message in messages():
            writer.write(joints, *message)
        for time in np.linspace(-0.01, TIME[-1] / (2 if lost else 1) + 0.01, 77):
            pose = types[kind](types["geometry_msgs/msg/Point"](time / 10, 0.2, 0.8), turned)
            writer.write(tracker, 17 * 10**17 + int(time * 1e9), ROS1.serialize_ros1(pose, kind))
    for option in ("bread", "bread=/mocap/bread/pose"):
        if lost:
            with pytest.raises(DataError, match="dropped out"):
                robofot.load(tmp_path, objects=option)
        else:
            poses = robofot.load(tmp_path, objects=option)[0].objects["bread"]
            np.testing.assert_allclose(poses, [[time / 10, 0.2, 0.8, 0, 0, 0.6, 0.8] for time in TIME], atol=1e-6)


def test_a_reindexed_mcap_bag(tmp_path):
    with rosbag2.Writer(tmp_path / "run", version=9, storage_plugin=rosbag2.StoragePlugin.MCAP) as writer:
        connection = writer.add_connection("/joint_states", KIND, typestore=ROS2)
        for message in messages(ROS2):
            writer.write(connection, *message)
    facts = yaml.safe_load((tmp_path / "run/metadata.yaml").read_text())
    facts["rosbag2_bagfile_information"]["storage_identifier"] = ""
    (tmp_path / "run/metadata.yaml").write_text(yaml.safe_dump(facts))
    assert_is_the_motion(robofot.load(tmp_path / "run"), joints=NAMES)


def test_ros1_messages_in_mcap_even_if_the_recorder_was_killed(tmp_path):
    with (path := tmp_path / "run.mcap").open("wb") as file:
        writer = Writer(file, chunk_size=600)
        writer.start("ros1")
        schema = writer.register_schema("sensor_msgs/JointState", "ros1msg", ROS1.generate_msgdef(KIND)[0].encode())
        channel = writer.register_channel("/joint_states", "ros1", schema)
        for arrival, data in messages():
            writer.add_message(channel, arrival, bytes(data), arrival)
        writer.finish()
    assert_is_the_motion(robofot.load(path), joints=NAMES)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    found = robofot.load(path)
    np.testing.assert_array_equal(found[0].positions, ANGLES[: len(found[0].time)])
    assert "cut short" in notices(found)


def test_messages_with_no_names_are_numbered_or_named_by_the_user(tmp_path):
    found = robofot.load(path := write_bag(tmp_path / "run.bag", messages(names=[])))
    assert_is_the_motion(found)
    assert "no names" in notices(found)
    assert_is_the_motion(robofot.load(path, columns=NAMES), joints=NAMES)


@pytest.mark.parametrize("other", [{"angles": 0 * ANGLES}, {"angles": SENT, "skew": -2}, {"names": NAMES[::-1]}])
def test_one_of_two_publishers_is_read(tmp_path, other):
    found = robofot.load(write_bag(tmp_path / "run.bag", [*messages(), *list(messages(late=0.05, **other))[:-1]]))
    assert_is_the_motion(found)
    assert "2 publishers" in notices(found)


def test_a_bag_and_its_export_are_known_for_one_motion(tmp_path):
    write_bag(tmp_path / "run.bag", messages())
    (tmp_path / "run.csv").write_text(table(("time", TIME), (NAMES, ANGLES)))
    assert "is the same motion as run" in notices(robofot.load(tmp_path))
