"""The exports for robomimic, against what robosuite itself recorded and against values worked out by hand."""

import json
import warnings
from dataclasses import replace

import h5py
import numpy as np
import pytest
from helpers import arm_motions, carried, closing
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import robofot
from robofot.errors import DataError, RobofotWarning
from robofot.io.robosuite.control import controller_config, goal_offsets
from robofot.io.robosuite.mjcf import read_model
from robofot.kinematics.matching import rig_for

COUNT, RATE = 40, 20
SWING = np.sin(np.linspace(0, 2, COUNT))
OLD, NEW = "1.4.1", "1.5.1"


def arm(robot, side="right", y=0):
    """One joint about z at a height of 1 m, with the grip 0.5 m out and 0.1 m down."""
    fingers = "".join(f'<body><joint name="gripper{robot}_{side}_finger{n}" type="slide"/></body>' for n in (1, 2))
    gripper = f'<body><site name="gripper{robot}_{side}_grip_site" pos="0 0 0.1"/>{fingers}</body>'
    hand = f'<body name="robot{robot}_{side}_hand" pos="0.5 0 0" quat="0 1 0 0">{gripper}</body>'
    return f'<body pos="0 {y} 1"><joint name="robot{robot}_{side}_j0"/>{hand}</body>'


def write_set(path, name="Lift", version=NEW, arms=((0, "right"),), objects=("cube",), observed=(), more="", **kwargs):
    """The first gripper closes from sample 15 on, and the second from 25. Object n rests at (n + 1, 0, 0.8)."""
    sites = '<site name="pot_handle0" pos="0 0.2 0"/><site name="pot_handle1" pos="0 -0.2 0"/>'
    free = [f'<body><joint name="{it}_joint0" type="free"/>{sites * (it == "pot")}</body>' for it in objects]
    bodies = [*(arm(*it, y=index) for index, it in enumerate(arms)), *free, more]
    model = f"<mujoco><worldbody>{''.join(bodies)}</worldbody></mujoco>"
    columns = [np.arange(COUNT) / RATE]
    for index in range(len(arms)):
        finger = np.interp(np.arange(COUNT), [15 + 10 * index, 20 + 10 * index], [0.04, 0.02])
        columns += [SWING / (index + 1), finger, -finger]
    for index in range(len(objects)):
        columns += [np.full(COUNT, value) for value in (index + 1, 0, 0.8, 1, 0, 0, 0)]
    states = np.zeros((COUNT, read_model(model).width))
    states[:, : len(columns)] = np.transpose(columns)
    settings = {"robots": ["Toy"] * len(dict(arms)), "controller_configs": {"type": "OSC_POSE"}, **kwargs}
    with h5py.File(path, "w") as file:
        demo = file.create_group("data/demo_0")
        arguments = {"env_name": name, "env_version": version, "type": 1, "env_kwargs": settings}
        file["data"].attrs["env_args"], demo.attrs["model_file"], demo["states"] = json.dumps(arguments), model, states
        for key, values in dict(observed).items():
            demo[f"obs/{key}"] = np.broadcast_to(values, (COUNT, np.shape(values)[-1]))
    return path


def read(path):
    """The first demonstration's arrays and attributes, and the file's `env_args`."""
    with h5py.File(path) as file:
        demo = next(iter(file["data"].values()))
        found = {key: demo[key][()] for key in demo if not key.endswith("obs")}
        found |= {key: values[()] for key, values in demo.get("obs", {}).items()}
        return found | dict(demo.attrs) | json.loads(file["data"].attrs.get("env_args", "{}"))


def exported(motions, path, format="robosuite"):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RobofotWarning)
        robofot.save(motions, path, format)
    return read(path) | {"notices": " ".join(str(it.message) for it in caught)}


def through(tmp_path, format="robosuite", **settings):
    return exported(robofot.load(write_set(tmp_path / "in.hdf5", **settings)), tmp_path / "out.hdf5", format)


@pytest.mark.parametrize("robot", ["sawyer", "iiwa", "baxter"])
def test_the_observations_are_those_that_robosuite_recorded(data, tmp_path, robot):
    path = data / f"odd-2/robomimic_{robot}.hdf5"
    recorded, found = read(path), exported(robofot.load(path), tmp_path / "out.hdf5")
    keys = [key for key in recorded if key.startswith("robot0") and key.endswith(("pos", "quat", "site", "cos"))]
    assert len(keys) >= 5 and "differ" not in found["notices"]
    for key in keys:
        np.testing.assert_allclose(found[key], recorded[key], atol=2e-3, err_msg=key)
    assert found["env_kwargs"].items() >= recorded["env_kwargs"].items() and found["env_name"] == recorded["env_name"]


def test_a_real_lift_keeps_its_states_and_gets_back_its_gripper_commands(data, tmp_path):
    path = data / "robosuite-1.4/lift_demo.hdf5"
    recorded, found = read(path), exported(robofot.load(path), tmp_path / "out.hdf5")
    assert np.count_nonzero(found["actions"][:, -1] != recorded["actions"][:, -1]) <= 1
    np.testing.assert_allclose(found["states"][:, 1:13], recorded["states"][:, 1:13])
    assert np.linalg.norm(found["object"][-1, 7:]) < 0.02  # the cube is in the gripper
    assert found["env_kwargs"]["robots"] == ["Panda"] and "OSC_POSE" in found["notices"]
    assert found["env_kwargs"]["controller_configs"]["type"] == "JOINT_POSITION"


# At the start, the grip is at (0.5, 0, 0.9), upside down, and a second one is 1 m further along y.
FIRST, SECOND, SEEN = [1, 0, 0.8, 0, 0, 0, 1], [2, 0, 0.8, 0, 0, 0, 1], [0.5, 0, 0.1, 1, 0, 0, 0]
TO_FIRST, TO_SECOND = [0.5, 0, -0.1], [1.5, 0, -0.1]


@pytest.mark.parametrize(
    ("name", "version", "objects", "parts"),
    [
        ("Lift", OLD, ["cube"], [FIRST, [-0.5, 0, 0.1]]),
        ("Lift", NEW, ["cube"], [FIRST, TO_FIRST]),
        ("Stack", OLD, ["cubeA", "cubeB"], [FIRST, SECOND, TO_FIRST, TO_SECOND, [1, 0, 0]]),
        ("Stack", NEW, ["cubeA", "cubeB"], [FIRST, SECOND, [1, 0, 0], TO_FIRST, TO_SECOND]),
        ("PickPlaceCan", OLD, ["Can"], [FIRST, SEEN]),
        ("NutAssemblySquare", NEW, ["SquareNut"], [[0] * 7, FIRST]),
        ("TwoArmLift", NEW, ["pot"], [FIRST, [1, 0.2, 0.8], [1, -0.2, 0.8], [0.5, 0.2, -0.1], [0.5, -1.2, -0.1]]),
    ],
)
def test_the_object_vector_has_its_environments_layout(tmp_path, name, version, objects, parts):
    arms = [(0, "right"), (1, "right")][: 1 + name.startswith("Two")]
    found = through(tmp_path, name=name, version=version, objects=objects, arms=arms)
    np.testing.assert_allclose(found["object"][0], np.hstack(parts), atol=1e-9)
    again = robofot.load(tmp_path / "out.hdf5")[0].objects
    np.testing.assert_allclose([poses[-1] for poses in again.values()], [FIRST, SECOND][: len(objects)])


def test_the_targets_own_observations_decide_the_layout(tmp_path):
    old = through(tmp_path, version=OLD)["object"]
    found = through(tmp_path, name="MyLift", version=NEW, observed={"object": old, "robot0_contact": [1]})
    np.testing.assert_allclose(found["object"], old)
    assert "robot0_contact cannot be computed" in found["notices"]
    found = through(tmp_path, observed={"object": old + 0.1, "robot0_eef_pos": [9, 9, 9]})
    assert "lacks Lift's own obs/object" in found["notices"] and "robot0_eef_pos, as computed" in found["notices"]


def test_an_objects_quaternion_gets_the_sign_that_robosuite_places_it_with(tmp_path):
    (motion,) = robofot.load(write_set(tmp_path / "in.hdf5"))
    poses = np.tile([1, 0, 0.8, 0, 0, -0.6, 0.8], (COUNT, 1))
    poses[9:, 3:] *= -1
    found = exported([replace(motion, objects={"cube": poses})], tmp_path / "out.hdf5")
    np.testing.assert_allclose(found["object"][:, 3:7], [[0, 0, 0.6, -0.8]] * COUNT)


@pytest.mark.parametrize(
    ("version", "arms", "grippers", "keys"),
    [
        (NEW, [(0, "right"), (1, "right")], [1, 3], ["robot0", "robot1"]),
        (OLD, [(0, "right"), (0, "left")], [1, 3], ["robot0_right", "robot0_left"]),
        (NEW, [(0, "right"), (0, "left")], [2, 3], ["robot0_right", "robot0_left"]),
    ],
)
def test_two_arms_have_their_own_keys_and_actions_and_read_back(tmp_path, version, arms, grippers, keys):
    found = through(tmp_path, version=version, arms=arms)
    first, second = np.delete(found["actions"], grippers, axis=1).T
    np.testing.assert_allclose(first, 2 * second)
    assert found["actions"][:, grippers].argmax(axis=0).tolist() == [14, 24]
    assert [found[f"{key}_eef_pos"][0, 1] for key in keys] == [0, 1]
    assert [found[f"{key}_gripper_qpos"][22, 0] for key in keys] == [0.02, 0.04]
    assert found["env_kwargs"]["robots"] == ["Toy"] * len(dict(arms))
    for format in ("robosuite", "robomimic"):
        exported(robofot.load(tmp_path / "in.hdf5"), tmp_path / "once.hdf5", format)
        again = exported(robofot.load(tmp_path / "once.hdf5"), tmp_path / "twice.hdf5")
        np.testing.assert_allclose(again["actions"], found["actions"])


def test_two_arms_without_a_model_are_still_two_robots(data, tmp_path):
    found = exported(robofot.load(data / "odd-3/robomimic_two_arms.hdf5"), tmp_path / "out.hdf5")
    assert found["env_kwargs"]["robots"] == ["Panda", "Panda"] and found["actions"].shape == (40, 16)
    assert found["robot1_joint_pos"].shape == (40, 7) and "stay open" in found["notices"]


@given(st.sampled_from([10, 20, 50]), st.floats(-1, 1))
def test_the_configured_controller_arrives_where_the_motion_does(rate, goal):
    positions = np.interp(np.arange(rate), [0, rate // 2], [0, goal])[:, None]
    stiffness, state = controller_config([], 1, False)["kp"], [0, 0]

    def spring(_, state, setpoint):
        return [state[1], stiffness * (setpoint - state[0]) - 2 * np.sqrt(stiffness) * state[1]]

    for (offset,) in goal_offsets(positions, rate):
        state = solve_ivp(spring, (0, 1 / rate), state, args=(state[0] + offset,), rtol=1e-6).y[:, -1]
    assert state[0] == pytest.approx(goal, abs=1e-3)


def test_what_the_reset_does_to_the_fingers_is_no_command(tmp_path):
    (motion,) = robofot.load(write_set(tmp_path / "in.hdf5"))
    for start in ([0.02, 0.025, 0.03, 0.035], [0.06, 0.045, 0.04, 0.04], [0.04, 0.025, 0.03, 0.035]):
        fingers = np.vstack([np.outer(start, [1, -1]), motion.gripper[4:]])
        found = exported([replace(motion, gripper=fingers)], tmp_path / "out.hdf5")
        assert found["actions"][:, 1].tolist() == [-1] * 14 + [1] * (COUNT - 14)


def test_the_export_robomimic_keeps_its_released_keys_beside_the_environments(tmp_path):
    arms = [(0, "right"), (1, "right")]
    whole, found = through(tmp_path, arms=arms), through(tmp_path, "robomimic", arms=arms)
    np.testing.assert_allclose(found["actions"] * found["action_scale"] + found["action_offset"], found["actions_abs"])
    assert found["robot0_joint_pos"].shape == (COUNT, 2) and found["robot0_gripper_qpos"].shape == (COUNT, 4)
    np.testing.assert_array_equal(found["actions_delta"], whole["actions"])
    assert found["env_kwargs"] == whole["env_kwargs"] and "train on the export robosuite" in found["notices"]
    assert "action_scale" not in whole


@pytest.mark.parametrize(
    ("settings", "options", "reason"),
    [
        ({"version": "0.3.0"}, {}, "before 1.0"),
        ({"more": '<body><joint name="robot0_head"/></body>'}, {}, "outside its arms"),
        ({"gripper_types": "JacoThreeFingerDexterousGripper"}, {}, "dexterous"),
        ({"arms": [(0, "right"), (0, "left")]}, {"joints": ["robot0_right_j0"]}, "lack robot0_left_j0"),
    ],
)
def test_what_cannot_be_commanded_keeps_its_name_and_gets_no_controller(tmp_path, settings, options, reason):
    motions = robofot.load(write_set(tmp_path / "in.hdf5", **settings), **options)
    with pytest.raises(DataError, match=reason):
        robofot.save(motions, tmp_path / "out.hdf5", "robosuite")
    assert not (tmp_path / "out.hdf5").exists()
    found = exported(motions, tmp_path / "out.hdf5", "robomimic")
    assert (
        reason in found["notices"] and found["env_name"] == "Lift" and "controller_configs" not in found["env_kwargs"]
    )


def test_motions_of_two_environments_get_neither(tmp_path):
    motions = [robofot.load(write_set(tmp_path / f"{name}.hdf5", name))[0] for name in ("Lift", "Door")]
    found = exported(motions, tmp_path / "out.hdf5", "robomimic")
    assert found["env_name"] == "robofot" and "Lift, Door" in found["notices"]


def test_what_the_motions_do_not_track_is_not_made_up(tmp_path):
    found = exported(robofot.load(write_set(tmp_path / "in.hdf5"), objects="none"), tmp_path / "out.hdf5")
    assert not {"object", "states"} & set(found) and "do not track cube" in found["notices"]
    found = through(tmp_path, name="Door", more='<body><joint name="Door_hinge"/></body>')
    assert "states" not in found and "lacks Door's own obs/object" in found["notices"]


def test_other_robots_get_the_stock_keys_in_their_base_frame_and_masks(tmp_path):
    motions = closing(arm_motions("sawyer", 12))
    motions = [replace(it, objects={"cube": carried(len(it.time))}) for it in motions]
    found = exported(motions, tmp_path / "out.hdf5", "robomimic")
    wanted = rig_for(motions[0].joints, None).end_effector_positions(motions[0].positions)[:, 0]
    np.testing.assert_allclose(found["robot0_eef_pos"], wanted)
    assert np.abs(np.diff(found["robot0_eef_quat"], axis=0)).max() < 0.2 and "base frame" in found["notices"]
    assert "rollout.enabled" in found["notices"] and "lacks" not in found["notices"]
    train, valid = ({it.name for it in robofot.load(tmp_path / "out.hdf5", mask=key)} for key in ("train", "valid"))
    assert (len(train), len(valid), len(train | valid)) == (10, 2, 12)
    assert (
        "lacks robot0_gripper_qpos, object"
        in exported(arm_motions("sawyer", 1), tmp_path / "b", "robomimic")["notices"]
    )


def test_a_body_turns_about_its_joints_anchor_and_axis():
    body = '<body euler="0 0 90"><joint axis="2 0 0" pos="0 1 0"/><site name="tip" pos="0 2 0"/></body>'
    model = read_model(f"<mujoco><worldbody>{body}</worldbody></mujoco>")
    (pose,) = model.poses("tip", np.array([[0, np.pi / 2, 0]]))
    assert pose == pytest.approx([-1, 0, 1, 0.5, 0.5, 0.5, 0.5])


def test_the_environment_survives_a_stored_file_and_stays_out_of_other_exports(cli, tmp_path):
    robofot.save(robofot.load(write_set(tmp_path / "in.hdf5")), tmp_path / "kept.h5")
    formats = ("--export", "robomimic", "--export", "lerobot-v3")
    code, printed = cli("export", tmp_path / "kept.h5", "-o", tmp_path / "out", *formats)
    assert code == 0 and "demo-robosuite.hdf5" in printed, printed
    assert [read(tmp_path / "out" / it)["actions"].shape[1] for it in ("demo.hdf5", "demo-robosuite.hdf5")] == [3, 2]
    assert list(robofot.load(tmp_path / "out/lerobot-v3")[0].objects) == ["cube"]


def test_transfer_writes_for_the_targets_environment_and_never_for_the_sources(cli, data, tmp_path, monkeypatch):
    monkeypatch.setattr("robofot.cli.transferring.replay_motion", lambda *_: None)
    lifts = data / "robosuite-1.4"
    code, printed = cli("transfer", lifts, lifts, "-o", tmp_path / "a")
    found = read(tmp_path / "a/demo.hdf5")
    assert code == 0 and (found["env_name"], found["actions"].shape[1], found["object"].shape[1]) == ("Lift", 8, 10)
    assert np.linalg.norm(found["object"][-1, 7:]) < 0.02 and found["actions"][[0, -1], -1].tolist() == [-1, 1]
    code, printed = cli("transfer", lifts, "--robot", "ur5", "-o", tmp_path / "b")
    assert code == 0 and read(tmp_path / "b/demo.hdf5")["env_name"] == "robofot", printed


def test_a_target_without_an_environment_is_refused_before_any_work(cli, folders, tmp_path):
    code, printed = cli("augment", folders[1], "-o", tmp_path / "out", "--export", "robosuite")
    assert code == 2 and "Choose the export robomimic" in printed and not (tmp_path / "out").exists()
