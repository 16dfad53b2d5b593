"""Time and memory of loading simulated recordings: python benchmarks/loading.py [PART ...]

The parts are `mime`, which writes about 5 GB to a temporary folder, `small`, `wide`, and `crowded`, which makes
2 million empty files. Each load has its own process.
"""

import multiprocessing
import os
import resource
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import orjson

import robofot
from robofot.kinematics.robots import ARMS
from robofot.workflow.report.tables import Table

KEYS = (*ARMS[0].joints, *ARMS[1].joints, "head_pan", "head_nod", "torso_t0")
LINES = 1500


def write_tree(root: Path, count: int) -> None:
    """Angles have all their digits, as a robot's logger writes them. The files are 20 texts over again."""
    rng = np.random.default_rng(0)
    walks = rng.normal(0, 0.003, (20, LINES, len(KEYS))).cumsum(axis=1).tolist()
    texts = [b"\n".join(orjson.dumps(dict(zip(KEYS, row, strict=True))) for row in walk) for walk in walks]
    for index in range(count):
        demo = root / str(index % 20 + 1) / f"{index}Nov19"
        demo.mkdir(parents=True)
        (demo / "joint_angles.txt").write_bytes(texts[index % 20])
        for side in ("left", "right"):
            (demo / f"{side}_gripper.txt").write_text("100.0\n" * 300)


def write_tables(root: Path, count: int, rows: int, joints: int) -> None:
    rng, header = np.random.default_rng(0), ",".join(["time", *(f"joint{index}" for index in range(joints))])
    for index in range(count):
        values = np.c_[np.arange(rows) / 20, rng.normal(0, 0.01, (rows, joints)).cumsum(axis=0)]
        np.savetxt(root / f"demo{index}.csv", values, "%.6f", ",", header=header, comments="")


def write_crowd(root: Path) -> None:
    for group in range(2001):
        (folder := root / str(group)).mkdir()
        for index in range(1000):
            os.close(os.open(f"{folder}/{index}.csv", os.O_CREAT))


CASES: list[tuple[str, str, Callable[[Path], None]]] = [
    ("mime", f"800 MIME recordings of {LINES:,} lines", partial(write_tree, count=800)),
    ("mime", "8,000 of them", partial(write_tree, count=8000)),
    ("small", "3,000 CSV files of 50 rows", partial(write_tables, count=3000, rows=50, joints=7)),
    ("wide", "A table of 10,001 columns", partial(write_tables, count=1, rows=5, joints=10_000)),
    ("crowded", "A tree of 2,001,000 files", write_crowd),
]


def measure(root: Path) -> list[object]:
    warnings.simplefilter("ignore", robofot.RobofotWarning)
    load, began = robofot.load, time.perf_counter()
    try:
        outcome = f"{len(load(root)):,} recordings"
    except robofot.RobofotError:
        outcome = "refused"
    return [outcome, time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6]


def main(parts: list[str]) -> None:
    rows = []
    for part, title, write in CASES:
        if part in parts or not parts:
            with tempfile.TemporaryDirectory() as folder:
                write(Path(folder))
                with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                    rows.append([title, *pool.submit(measure, Path(folder)).result()])
    print(Table("Loading simulated recordings", ["input", "outcome", "seconds", "peak GB"], rows).markdown())


if __name__ == "__main__":
    main(sys.argv[1:])
