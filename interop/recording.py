"""Record simulated demonstrations in robosuite, through robomimic's own wrapper and in its layout."""

import contextlib
import io
import json
import logging
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from standins import TORCHVISION, leave_out

Script = Callable[[Any], Iterator[np.ndarray]]  # yields an environment's actions


def prepare() -> None:
    os.environ["MUJOCO_GL"] = "disable"
    logging.disable(logging.WARNING)
    leave_out(*TORCHVISION, "mujoco_py")  # robomimic 0.3.0 takes only an exception's class from the latter
    from robomimic.utils import obs_utils

    with quiet():
        obs_utils.initialize_obs_utils_with_obs_specs({"obs": {"low_dim": ["object"], "rgb": []}})


@contextlib.contextmanager
def quiet() -> Iterator[io.StringIO]:
    with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.redirect_stderr(io.StringIO()):
        yield printed


def make(name: str, robots: list[str]) -> Any:
    """With robosuite's default controller for end-effector poses. Objects keep their sizes between episodes."""
    import robosuite
    from robomimic.envs.env_robosuite import EnvRobosuite

    if robosuite.__version__ < "1.5":
        controller = robosuite.load_controller_config(default_controller="OSC_POSE")
    else:
        controller = robosuite.load_composite_controller_config(robot=robots[0])
    made = EnvRobosuite(name, robots=robots, controller_configs=controller, control_freq=20, hard_reset=False)
    if robots == ["Sawyer"]:  # its first link rubs on its base
        model = made.env.sim.model
        for mask in (model.geom_contype, model.geom_conaffinity):
            mask[model.geom_name2id("robot0_base_col")] = 0
    return made


def make_from(path: Path) -> Any:
    """As robomimic's training does."""
    from robomimic.utils import env_utils, file_utils

    with quiet():
        return env_utils.create_env_from_metadata(file_utils.get_env_metadata_from_dataset(str(path)))


def record(path: Path, environment: Any, script: Script, count: int, observed: bool = True) -> int:
    """Write `count` episodes, with their observations or only their states, and return how many succeeded."""
    successes = 0
    with h5py.File(path, "w") as file:
        data = file.create_group("data")
        data.attrs["env_args"] = json.dumps(environment.serialize())
        for index in range(count):
            observations, states, actions = [environment.reset()], [], []
            demo = data.create_group(f"demo_{index}")
            demo.attrs["model_file"] = environment.get_state()["model"]
            for action in script(environment.env):
                states.append(environment.env.sim.get_state().flatten())
                actions.append(action)
                observations.append(environment.step(action)[0])
            successes += bool(environment.is_success()["task"])
            demo["states"], demo["actions"] = states, actions
            demo["rewards"] = demo["dones"] = np.zeros(len(states))
            demo.attrs.update(num_samples=len(states), simulated=True)
            for key in observations[0] if observed else ():
                demo[f"obs/{key}"] = [seen[key] for seen in observations[:-1]]
    return successes
