"""Loops on all cores. Only the command's own process forks, so each case is one."""

import runpy
import sys

import numpy as np
import psutil
import pytest
from helpers import ROOT, arm_motions, shell, wait_until

import robofot

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")
START = """import os, time, warnings
from robofot import _parallel
from robofot.errors import *
_parallel.allow_forks(); _parallel.limit_workers(2)
def run(function): return list(_parallel.in_parallel(function, range(6), "Counting"))
"""


def test_outcomes_notices_and_the_first_error_keep_their_order():
    code = """
def slow(item):
    time.sleep(0.1 * (item == 0)); notify(f"notice {item}")
    return item, os.getpid(), run(lambda _: os.getpid())
with warnings.catch_warnings(record=True) as caught:
    items, workers, inner = zip(*run(slow))
assert items == (0, 1, 2, 3, 4, 5) and os.getpid() not in workers and inner[0] == [workers[0]] * 6
assert [str(it.message) for it in caught] == [f"notice {item}" for item in items]
run(lambda item: check_number("item", 3 - item, 0))"""
    assert shell(sys.executable, "-c", START + code, code=1).endswith("not -1.\n")


def test_a_killed_worker_is_named():
    printed = shell(sys.executable, "-c", START + "run(lambda _: os.kill(os.getpid(), 9))", code=1)
    assert "RobofotError: Counting: a worker process was killed" in printed


def test_workers_end_with_a_killed_driver(spawn):
    driver = psutil.Process(spawn(sys.executable, "-c", START + "run(lambda _: time.sleep(600))").pid)
    wait_until(lambda: len(driver.children()) == 2)
    workers = driver.children()
    driver.kill()

    def ended(worker):
        try:
            return worker.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_until(lambda: all(map(ended, workers)), 30)


def test_all_cores_check_motions_as_one_does(cli, tmp_path):
    robofot.save(arm_motions("sawyer", 5), tmp_path / "given.h5")
    assert cli("export", tmp_path / "given.h5", "-o", tmp_path / "one")[0] == 0
    shell("robofot", "export", tmp_path / "given.h5", "-o", tmp_path / "all")
    one, together = (robofot.load(tmp_path / name / "csv") for name in ("one", "all"))
    assert len(one) == 5
    for first, second in zip(one, together, strict=True):
        np.testing.assert_array_equal(first.positions, second.positions)


@pytest.mark.parametrize(
    ("version", "missing", "lack"),
    [
        ((3, 9), "", "Python 3.10 to 3.13"),
        ((3, 14), "", "Python 3.10 to 3.13"),
        ((3, 11), "git", "git"),
        ((3, 12), "c++", "a C++ compiler"),
        ((3, 11), "c++", None),
    ],
)
def test_make_says_what_it_lacks(version, missing, lack, monkeypatch):
    lacks = runpy.run_path(str(ROOT / "scripts/check_tools.py"))["lacks"]
    with monkeypatch.context() as patch:
        patch.setenv("CXX", "c++")
        patch.setattr("sys.version_info", (*version, 0))
        patch.setattr("platform.machine", lambda: "x86_64")
        patch.setattr("shutil.which", lambda name: name != missing)
        patch.setattr("importlib.util.find_spec", lambda name: name != "pybullet")
        found = lacks()
    assert [line[: len(lack or "")] for line in found] == [lack] * bool(lack)
