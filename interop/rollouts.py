"""Train robomimic's own policy on five simulated lifts and on their transfer, and run its own rollouts in robosuite."""

import argparse
import json
import re
import sys
import tempfile
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from recording import make, prepare, quiet, record
from scipy.spatial.transform import Rotation
from scipy.stats import binomtest

import robofot
from robofot.cli import main as robofot_command

SOURCE, TARGET, GENERATED = 15, 5, 200  # demonstrations on a Sawyer, on a Panda, and new ones for that
TRAINING_STEPS, ROLLOUTS, HORIZON = 6000, 30, 100


def lift(world: Any) -> Iterator[np.ndarray]:
    """Steer the gripper over the cube and down, turned to its nearest face. Then close it, and rise."""
    data, pace = world.sim.data, np.random.uniform(0.4, 0.6)
    site, cube = world.robots[0].eef_site_id["right"], world.cube_body_id

    def toward(goal: np.ndarray, gripper: int) -> np.ndarray:
        step = 12 * (goal - data.site_xpos[site])
        grip, face = data.site_xmat[site].reshape(3, 3), data.body_xmat[cube].reshape(3, 3)
        yaw, cube_yaw = (np.arctan2(matrix[1, 0], matrix[0, 0]) for matrix in (grip, face))
        yaw += (cube_yaw - yaw + np.pi / 4) % (np.pi / 2) - np.pi / 4
        turn = (Rotation.from_euler("xz", [np.pi, yaw]) * Rotation.from_matrix(grip).inv()).as_rotvec()
        return np.r_[step / max(np.linalg.norm(step) / pace, 1), turn.clip(-pace, pace), gripper]

    for _ in range(HORIZON):
        offset = data.body_xpos[cube] - data.site_xpos[site]
        if np.linalg.norm(offset) < 0.008:
            break
        yield toward(data.body_xpos[cube] + [0, 0, min(2 * np.linalg.norm(offset[:2]), 0.1)], -1)
    grasp = data.body_xpos[cube].copy()
    for step in range(28):
        yield toward(grasp + [0, 0, 0.12 * (step >= 10)], 1)  # noqa: RUF005


def write_scenes(path: Path, environment: Any, target: Path) -> None:
    """Placements from the environment's own resets, at the height where the cube comes to rest."""
    height = robofot.load(target)[0].objects["cube"][10, 2]
    poses = np.array([environment.reset()["object"][:7] for _ in range(GENERATED)])
    poses[:, 2] = height
    path.write_text(json.dumps([{"cube": pose} for pose in poses.tolist()]))


def successes(path: Path, seed: int) -> int:
    """Run robomimic's training script, with its mixture of Gaussians, a smaller network and a higher learning rate."""
    from robomimic.config import config_factory
    from robomimic.scripts.train import train

    config = config_factory("bc")
    with config.values_unlocked():
        config.train.data, config.train.output_dir = str(path), str(path.with_suffix(".trained"))
        config.train.seed, config.train.num_epochs = seed, TRAINING_STEPS // config.experiment.epoch_every_n_steps
        config.algo.gmm.enabled = True
        config.algo.actor_layer_dims, config.algo.optim_params.policy.learning_rate.initial = (256, 256), 1e-3
        config.algo.optim_params.policy.learning_rate.epoch_schedule = [config.train.num_epochs * 3 // 4]
        config.experiment.rollout.update(n=ROLLOUTS, horizon=HORIZON, rate=config.train.num_epochs)
        config.experiment.logging.update(terminal_output_to_txt=False, log_tb=False)
        config.experiment.render_video = config.experiment.save.enabled = False
    torch.set_num_threads(1)  # the script asks for two, which is slower for a network this small
    with quiet() as printed, patch("torch.set_num_threads"):
        train(config, torch.device("cpu"))
    return round(ROLLOUTS * float(re.findall(r'"Success_Rate": ([\d.]+)', printed.getvalue())[-1]))


def run(*arguments: object) -> None:
    if robofot_command(list(map(str, arguments))):
        sys.exit(f"robofot {arguments[0]} failed")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    seed = parser.parse_args().seed
    prepare()
    np.random.seed([seed, 1])  # robomimic draws the rollouts' placements from the seed alone
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        source, target = folder / "sawyer.hdf5", folder / "panda.hdf5"
        for path, robot, count in ((source, "Sawyer", SOURCE), (target, "Panda", TARGET)):
            environment = make("Lift", [robot])
            assert record(path, environment, lift, count) == count, f"the script failed on the {robot}"
        write_scenes(folder / "scenes.json", environment, target)
        run("transfer", source, target, "-n", GENERATED, "--seed", seed, "-o", folder / "seen")
        run("transfer", source, target, "--scenes", folder / "scenes.json", "--seed", seed, "-o", folder / "all")
        sets = {
            "the five, as recorded": target,
            f"{GENERATED} from transfer -n": folder / "seen/demo.hdf5",
            f"{GENERATED} from transfer --scenes, placed as the environment does": folder / "all/demo.hdf5",
        }
        found = {title: successes(path, seed) for title, path in sets.items()}
    versions = ", ".join(f"{tool} {metadata.version(tool)}" for tool in ("robomimic", "robosuite"))
    print(f"\nSimulated lifts by a Panda, after {TRAINING_STEPS} steps of behaviour cloning ({versions}):")
    for title, count in found.items():
        low, high = binomtest(count, ROLLOUTS).proportion_ci(method="wilson")
        print(f"On {title}: {count} of {ROLLOUTS} (95% interval {low:.0%} to {high:.0%}).")
    five, _, placed = found.values()
    assert placed > five, "the export taught the policy no more than the five did"


if __name__ == "__main__":
    main()
