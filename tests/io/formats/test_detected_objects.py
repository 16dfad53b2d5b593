"""Objects and tasks that a format defines, which are read without an option."""

import json

import h5py
import numpy as np
import pytest
from helpers import RIGHT_ARM

import robofot

XYZW = [0, 1, 2, 4, 5, 6, 3]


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
