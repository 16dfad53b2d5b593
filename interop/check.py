"""Run other tools on robofot's exports: `make interop`. The motions are simulated, and nothing is uploaded."""

import csv
import importlib
import json
import os
import sys
import tempfile
from importlib import metadata
from pathlib import Path

import h5py
import numpy as np
import torch
from standins import TORCHVISION, leave_out

import robofot
from robofot.cli import main as robofot_command

FPS, TASK = 30, "Put the cube in the bowl"
SO101 = [f"{name}.pos" for name in ("shoulder_pan", "shoulder_lift", "elbow_flex", "wrist_flex", "wrist_roll")]
ENVIRONMENT = "observation.environment_state"
LEAD = 3  # frames by which the leader arm, which is the action, is ahead of the follower


def run(*arguments: object) -> None:
    if robofot_command(list(map(str, arguments))):
        sys.exit(f"robofot {arguments[0]} failed")


def leave_out_cameras() -> None:
    """Both tools import torchvision at once, though only images need it."""
    os.environ["HF_HUB_OFFLINE"] = "1"
    importlib.import_module("datasets")  # it would take the stand-in for the real one
    leave_out(*TORCHVISION)


def reach(rng: np.random.Generator, frames: int) -> np.ndarray:
    """Out and back in degrees, with a gripper that opens on the way."""
    phase = np.linspace(0, 1, frames)[:, None]
    arm = [0, -30, 30, 40, 0] + np.sin(np.pi * phase) ** 2 * rng.normal([35, 30, -25, 15, 40], 4)
    return np.hstack([arm, 40.0 * (np.abs(phase - 0.5) < 0.2)]).astype(np.float32)


def record_with_lerobot(folder: Path) -> None:
    from lerobot.datasets.lerobot_dataset import LeRobotDataset

    feature = {"dtype": "float32", "shape": (6,), "names": [*SO101, "gripper.pos"]}
    features, rng = {"action": feature, "observation.state": feature}, np.random.default_rng(0)
    made = LeRobotDataset.create("local/own", FPS, features, folder, "so101_follower", use_videos=False)
    for frames in (120, 130, 140, 150, 160):
        state = reach(rng, frames)
        for frame in range(frames):
            action = state[min(frame + LEAD, frames - 1)]
            made.add_frame({"observation.state": state[frame], "action": action, "task": TASK})
        made.save_episode()
    made.finalize()


def check_lerobot(own: Path, export: Path, merged: Path) -> str:
    from lerobot.datasets.dataset_tools import merge_datasets
    from lerobot.datasets.lerobot_dataset import LeRobotDataset

    ours, theirs = LeRobotDataset("local/new", root=export), LeRobotDataset("local/own", root=own)
    merge_datasets([theirs, ours], "local/merged", merged)
    # Asking for later frames makes LeRobot check the timestamps too.
    both = LeRobotDataset("local/merged", root=merged, delta_timestamps={"observation.state": [0, LEAD / FPS]})
    assert (both.num_episodes, len(both)) == (theirs.num_episodes + ours.num_episodes, len(theirs) + len(ours))
    assert both.meta.total_tasks == 1
    for index in range(len(theirs), len(both), 37):
        frame = both[index]
        assert frame["task"] == TASK and frame["action"].dtype == torch.float32
        np.testing.assert_allclose(frame["action"], frame["observation.state"][1], atol=1e-4)
    np.testing.assert_allclose(ours.meta.stats["action"]["max"], theirs.meta.stats["action"]["max"], atol=10)
    return f"opened {ours.num_episodes} episodes and merged them with {theirs.num_episodes} that it had recorded"


def check_objects(folder: Path) -> str:
    """A set with an object and two tasks goes through robofot, and each frame comes back as LeRobot recorded it."""
    from lerobot.datasets.dataset_tools import merge_datasets
    from lerobot.datasets.lerobot_dataset import LeRobotDataset

    joints = {"dtype": "float32", "shape": (6,), "names": [*SO101, "gripper.pos"]}
    cube = {
        "dtype": "float32",
        "shape": (7,),
        "names": [f"cube.{it}" for it in ("x", "y", "z", "qw", "qx", "qy", "qz")],
    }
    features, rng = {"action": joints, "observation.state": joints, ENVIRONMENT: cube}, np.random.default_rng(0)
    made = LeRobotDataset.create("local/own", FPS, features, folder / "own", "so101_follower", use_videos=False)
    for task in (TASK, "Push the cube", TASK):
        for frame, state in enumerate(reach(rng, 60)):
            pose = np.array([0.2, frame / 600, 0.02, 0.8, 0, 0, 0.6], np.float32)
            made.add_frame({"observation.state": state, "action": state, ENVIRONMENT: pose, "task": task})
        made.save_episode()
    made.finalize()
    loaded = robofot.load(folder / "own", units="deg")
    robofot.save(loaded, folder / "new", "lerobot-v3")
    robofot.save(loaded, folder / "demo.hdf5", convention="own")
    theirs, ours = (LeRobotDataset(f"local/{name}", root=folder / name) for name in ("own", "new"))
    both = merge_datasets([theirs, ours], "local/merged", folder / "merged")
    for index in range(0, len(theirs), 17):
        before, after = both[index], both[len(theirs) + index]
        assert after["task"] == before["task"] == theirs[index]["task"]
        np.testing.assert_allclose(after[ENVIRONMENT], before[ENVIRONMENT], atol=1e-6)
    return f"LeRobot merged them unchanged, and robomimic {check_robomimic(folder / 'demo.hdf5', 'object')}"


def check_robomimic(file: Path, *more_keys: str) -> str:
    from robomimic.algo import algo_factory
    from robomimic.config import config_factory
    from robomimic.utils import file_utils, obs_utils, train_utils

    torch.manual_seed(0)
    config = config_factory("bc")
    with config.values_unlocked():
        config.train.data, config.train.hdf5_load_next_obs = str(file), True
        config.observation.modalities.obs.low_dim = ["robot0_joint_pos", "robot0_gripper_qpos", *more_keys]
        config.algo.actor_layer_dims, config.algo.optim_params.policy.learning_rate.initial = (64, 64), 3e-3
    obs_utils.initialize_obs_utils_with_config(config)
    shapes = file_utils.get_shape_metadata_from_dataset(str(file), config.all_obs_keys)
    frames = train_utils.dataset_factory(config, config.all_obs_keys)
    policy = algo_factory("bc", config, shapes["all_shapes"], shapes["ac_dim"], torch.device("cpu"))
    loader = torch.utils.data.DataLoader(frames, batch_size=64, shuffle=True)
    losses = [train_utils.run_epoch(policy, loader, epoch, num_steps=25)["Loss"] for epoch in range(1, 5)]
    assert losses[-1] < losses[0] / 2, losses
    with h5py.File(file) as stored:
        data, demo = stored["data"], stored["data/demo_0"]
        assert json.loads(data.attrs["env_args"]) == file_utils.get_env_metadata_from_dataset(str(file))
        assert np.abs(demo["actions"]).max() <= 1
        restored = demo["actions"][:] * data.attrs["action_scale"] + data.attrs["action_offset"]
        np.testing.assert_allclose(restored, demo["actions_abs"], atol=1e-9)
    return f"read {len(frames)} frames; in 100 training steps the loss fell from {losses[0]:.3f} to {losses[-1]:.3f}"


def check_rethink(folder: Path) -> str:
    """The players need ROS and a robot, so this only asks for the columns that their source looks up."""
    baxter = [f"right_{name}" for name in ("s0", "s1", "e0", "e1", "w0", "w1", "w2")]
    sawyer = [f"right_j{index}" for index in range(7)]
    time = np.linspace(0, 2, 60)
    for joints, grippers in ((baxter, {"left_gripper", "right_gripper"}), (sawyer, {"right_gripper"})):
        positions = [0, -0.8, 0, 1.2, 0, 0.8, 0] + 0.3 * (1 - np.cos(np.pi * time / 2))[:, None]
        robofot.save([robofot.Trajectory("reach", time, positions, joints)], folder / "reach.csv")
        run("export", folder / "reach.csv", "-o", folder / "played", "--export", "rethink", "--max-speed", 0.3)
        header, *rows = csv.reader((folder / "played/rethink/reach.csv").read_text().splitlines())
        assert header[0] == "time" and {*joints, *grippers} <= set(header)
        assert np.isfinite(np.array(rows, float)).all()
    return "not run; the files have every column that they look up"


def main() -> None:
    leave_out_cameras()
    with tempfile.TemporaryDirectory() as scratch:
        own, out = Path(scratch, "own"), Path(scratch, "out")
        record_with_lerobot(own)
        run("augment", own, "-n", 8, "-o", out, "--units", "deg", "--export", "lerobot-v3", "--export", "robomimic")
        found = {
            f"LeRobot {metadata.version('lerobot')}": check_lerobot(own, out / "lerobot-v3", Path(scratch, "merged")),
            f"robomimic {metadata.version('robomimic')}": check_robomimic(out / "demo.hdf5"),
            "Objects and tasks": check_objects(Path(scratch, "objects")),
            "Rethink's players": check_rethink(Path(scratch)),
        }
    print("\nOn simulated motions:", *(f"{tool}: {outcome}." for tool, outcome in found.items()), sep="\n")


if __name__ == "__main__":
    main()
