import json
import socket
import subprocess
import time
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import yaml

from robofot import Trajectory

ROOT = Path(__file__).parents[1]
RIGHT_ARM = [f"right_{joint}" for joint in ("s0", "s1", "e0", "e1", "w0", "w1", "w2")]
LEFT_ARM = [name.replace("right", "left") for name in RIGHT_ARM]
SAWYER = [f"right_j{index}" for index in range(7)]


def smooth_curves(count, joints=3, length=40, seed=0):
    """(count, length, joints): a mean curve, plus skewed variation in six cosines."""
    rng = np.random.default_rng(seed)
    waves = np.cos(np.pi * np.outer(np.linspace(0, 1, length), np.arange(6))) / np.arange(1, 7)
    return waves @ (rng.normal(size=(6, joints)) + 0.3 * rng.gamma(2, 0.7, (count, 6, joints)))


def arm_motions(robot, count, seed=0):
    names, rest = {
        "baxter": (RIGHT_ARM, [0, -0.55, 0, 0.9, 0, 1.1, 0]),
        "sawyer": (SAWYER, [0, -1.0, 0, 1.8, 0, 0.6, 0]),
    }[robot]
    curves = 0.15 * smooth_curves(count, 7, 200, seed) + rest
    whole = [Trajectory(f"demo{i:02d}", np.linspace(0, 2 + i % 3 / 2, 200), c, names) for i, c in enumerate(curves)]
    return [Trajectory(c.name, np.arange(len(c.at_rate(20))) / 20, c.at_rate(20), names) for c in whole]


def stretched(curves, length=100):
    return np.array([curve.stretched(length) for curve in curves])


def protocol_split(curves, seed):
    order = np.random.default_rng(seed).permutation(len(curves))
    return curves[order[:5]], curves[order[18:]]


def mse(model, curves):
    past, future = model.windows(curves)
    return np.mean((model.predict(past) - future) ** 2)


def without_drawing():
    """For tests that look at no picture: figures are still built, but saved as empty files."""
    return patch("matplotlib.figure.Figure.savefig", lambda _, path, **__: Path(path).touch())


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the awaited state never came"
        time.sleep(0.02)


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def shell(*command, cwd=None, code=0, **options):
    done = subprocess.run([str(part) for part in command], cwd=cwd, capture_output=True, text=True, **options)
    assert (done.returncode == 0) == (code == 0), done.stdout + done.stderr
    return done.stdout + done.stderr


def edit(path, **changes):
    values = yaml.safe_load(path.read_text())
    for key, change in changes.items():
        values[key] = values[key] | change if isinstance(change, dict) else change
    path.write_text(yaml.safe_dump(values))


def closing(curves, **more):
    """With a gripper that is 100, and 0 for a while in the middle."""
    return [
        replace(c, gripper=100.0 * (np.abs(c.phase - 0.45 - 0.02 * (i % 5)) > 0.2), **more)
        for i, c in enumerate(curves)
    ]


def switches(channel):
    return np.count_nonzero(np.diff(channel.ravel()))


def table(path):
    """A CSV file's header and numbers."""
    return path.read_text().splitlines()[0].split(","), np.loadtxt(path, delimiter=",", skiprows=1)


PENDULUM = """<robot name="pendulum"><link name="base"/>
<link name="bob"><inertial><origin xyz="1 0 0"/><mass value="2"/><inertia ixx="0.01" iyy="0.01" izz="0.01"/></inertial>
<visual><origin xyz="0.5 0 0"/><geometry><box size="1 0.1 0.1"/></geometry></visual></link>
<joint name="swing" type="revolute"><parent link="base"/><child link="bob"/><axis xyz="0 1 0"/>
<limit lower="-1" upper="1" velocity="2" effort="{}"/></joint></robot>"""


def write_table(path, columns):
    rows = zip(*(np.asarray(values).tolist() for values in columns.values()), strict=True)
    path.write_text("".join(",".join(map(str, row)) + "\n" for row in [columns, *rows]))
    return path


def carried(length, yaw=0.6):
    """(length, 7) poses of an upright object that moves in a straight line and turns."""
    phase = np.linspace(0, 1, length)[:, None]
    half = (yaw + phase / 2) / 2
    return np.hstack([[0.5, -0.2, 0.8] + phase * [0.1, 0.3, 0.2], 0 * half, 0 * half, np.sin(half), np.cos(half)])


def write_lerobot(folder, features, tasks=("stack",)):
    """A LeRobot v2 set with an episode for each task, all with these values and names by feature."""
    (folder / "meta").mkdir(parents=True)
    (folder / "data").mkdir()
    described = {
        key: {"dtype": "float32", "shape": [it.shape[1]], "names": names} for key, (it, names) in features.items()
    }
    (folder / "meta/info.json").write_text(json.dumps({"codebase_version": "v2.1", "fps": 20, "features": described}))
    lines = (json.dumps({"task_index": index, "task": task}) for index, task in enumerate(tasks))
    (folder / "meta/tasks.jsonl").write_text("\n".join(lines))
    for index in range(len(tasks)):
        columns = {key: values.tolist() for key, (values, _) in features.items()}
        indices = [index] * len(columns["observation.state"])
        frames = pa.table(columns | {"episode_index": indices, "task_index": indices})
        pq.write_table(frames, folder / f"data/episode_{index}.parquet")
    return folder
