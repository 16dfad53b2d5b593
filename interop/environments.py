"""Hold the export robosuite against the installed robosuite: its observations, and what its actions do."""

import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from recording import make, make_from, prepare, record

import robofot

CASES = [
    ("Lift", ["Panda"]),
    ("Stack", ["Sawyer"]),
    ("PickPlaceCan", ["UR5e"]),
    ("NutAssemblySquare", ["IIWA"]),
    ("TwoArmLift", ["Panda", "Sawyer"]),
    ("TwoArmLift", ["Baxter"]),
]
STEPS = 50
MAX_OBSERVATION_ERROR, MAX_DRIFT, MAX_SWITCH_ERROR = 1e-4, 0.02, 2  # in their own units, metres and samples


def gripper_columns(world: Any) -> list[int]:
    """Where robosuite itself says that each gripper's command goes."""
    columns, first = [], 0
    for robot in world.robots:
        if hasattr(robot, "composite_controller"):
            parts = robot.composite_controller._action_split_indexes
            columns += [first + start for part, (start, _) in parts.items() if part.endswith("gripper")]
        else:
            columns += [first + end - 1 for end in (getattr(robot, "_action_split_idx", 0), robot.action_dim) if end]
        first += robot.action_dim
    return columns


def wave(world: Any) -> Iterator[np.ndarray]:
    """Each arm swings its own way, and each gripper closes for a while at its own time."""
    swing, grippers = np.random.uniform(-0.3, 0.3, world.action_dim), gripper_columns(world)
    for step in range(STEPS):
        action = swing * np.sin(2 * np.pi * step / STEPS)
        action[grippers] = [1 if 12 + 8 * arm <= step < 28 + 8 * arm else -1 for arm in range(len(grippers))]
        yield action


def observation_error(environment: Any, demo: h5py.Group) -> float:
    """Against what robomimic's wrapper observes in the export's states, taken one after another."""
    environment.reset_to({"model": demo.attrs["model_file"]})
    seen = [environment.reset_to({"states": state}) for state in demo["states"]]
    # The first observation of some objects depends on what was observed before.
    return max(np.abs([it[key] for it in seen[1:]] - demo["obs"][key][1:]).max() for key in demo["obs"])


def drift(environment: Any, demo: h5py.Group) -> float:
    """How far from the export's last position an end effector ends, with the actions played in open loop."""
    environment.reset_to({"model": demo.attrs["model_file"], "states": demo["states"][0]})
    *_, last = (environment.step(action)[0] for action in demo["actions"])
    return max(np.linalg.norm(last[key] - demo["obs"][key][-1]) for key in demo["obs"] if key.endswith("eef_pos"))


def check(name: str, robots: list[str], observed: bool, folder: Path) -> tuple[float, float]:
    recorded, exported = folder / "recorded.hdf5", folder / f"{name}-{len(robots)}.hdf5"
    recorder = make(name, robots)
    record(recorded, recorder, wave, 1, observed)
    robofot.save(robofot.load(recorded), exported, "robosuite")
    environment = make_from(exported)
    with h5py.File(recorded) as theirs, h5py.File(exported) as ours:
        original, demo = theirs["data/demo_0"], ours["data/demo_0"]
        assert "object" in demo["obs"] and np.abs(demo["actions"]).max() <= 1
        wanted = original["actions"][:, gripper_columns(recorder.env)]
        commands = demo["actions"][:, gripper_columns(environment.env)]
        error, distance = observation_error(environment, demo), drift(environment, demo)
    assert (commands != wanted).sum(axis=0).max() <= 2 * MAX_SWITCH_ERROR, (name, robots, commands)
    assert error < MAX_OBSERVATION_ERROR and distance < MAX_DRIFT, (name, robots, error, distance)
    return error, distance


def main() -> None:
    prepare()
    import robosuite

    np.random.seed(0)
    warnings.simplefilter("ignore", robofot.RobofotWarning)
    with tempfile.TemporaryDirectory() as scratch:
        # Every other set has only states, as robosuite's own recorder writes it.
        found = [check(*case, index % 2 == 0, Path(scratch)) for index, case in enumerate(CASES)]
    error, distance = np.max(found, axis=0)
    print(
        f"robosuite {robosuite.__version__}, on simulated motions in {len(CASES)} environments: the observations are "
        f"within {error:.0e} of its own, and the actions end within {1000 * distance:.0f} mm in open loop."
    )


if __name__ == "__main__":
    main()
