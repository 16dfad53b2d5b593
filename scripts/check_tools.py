"""Say at once what `make` lacks, before pip spends minutes finding out. This must run on any Python 3."""

import importlib.util
import os
import platform
import shlex
import shutil
import sys
import sysconfig
from pathlib import Path

OLDEST, NEWEST = (3, 10), (3, 13)
LAST_WITH_A_WHEEL = (3, 11)


def compiles_pybullet() -> bool:
    if sys.platform == "darwin" or importlib.util.find_spec("pybullet"):
        return False
    return (sys.platform, platform.machine()) != ("linux", "x86_64") or sys.version_info[:2] > LAST_WITH_A_WHEEL


def lacks() -> list:
    if not OLDEST <= sys.version_info[:2] <= NEWEST:
        remedy = "Name another, as in `make PYTHON=python3.11 repro`, after removing any .venv."
        return ["Python 3.10 to 3.13, and " + sys.executable + " is " + platform.python_version() + ". " + remedy]
    found = []
    if not shutil.which("git"):
        found.append("git, which DVC runs. Install it.")
    if not importlib.util.find_spec("ensurepip"):
        found.append("Python's venv with pip. On Debian and Ubuntu: apt install python3-venv")
    if (sys.platform, platform.machine()) == ("darwin", "x86_64"):
        found.append("a Python for Apple silicon, since torch has no wheels for Intel Macs.")
    if compiles_pybullet():
        compiler = shlex.split(os.environ.get("CXX") or sysconfig.get_config_var("CXX") or "c++")[0]
        if not shutil.which(compiler) or not Path(sysconfig.get_paths()["include"], "Python.h").is_file():
            found.append(
                "a C++ compiler (" + compiler + ") and Python's headers, since PyBullet has no wheel for this Python. "
                "On Debian and Ubuntu: apt install build-essential python3-dev. See docs/install.md."
            )
    return found


if __name__ == "__main__":
    if lacks():
        sys.exit("\n".join("robofot needs " + thing for thing in lacks()))
    if compiles_pybullet():
        print("PyBullet has no wheel for this Python, so pip compiles it once. That can take a quarter of an hour.")
