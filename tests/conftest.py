import multiprocessing
import os
import subprocess
import sys
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")  # the test processes share the cores already
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("POT_BACKEND_DISABLE_PYTORCH", "1")
os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
os.environ["DVC_NO_ANALYTICS"] = "1"
os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
os.environ.pop("MLFLOW_TRACKING_URI", None)

import pytest
from helpers import ROOT, arm_motions, without_drawing
from hypothesis import settings
from PIL import Image

import robofot
from robofot import _parallel
from robofot._parallel import tune_memory
from robofot.cli import main

IDENTITY = {f"GIT_{role}_{key}": "test" for role in ("AUTHOR", "COMMITTER") for key in ("NAME", "EMAIL")}

tune_memory()
if sys.platform == "linux":  # workers as fresh as spawned ones, for one import of torch and not one in each test
    multiprocessing.set_forkserver_preload(["robofot.workflow.worker"])
    _parallel._FRESH_START = "forkserver"
settings.register_profile("quick", derandomize=True, max_examples=20, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def data():
    folder = Path(os.environ.get("ROBOFOT_DATA", ROOT.parent / "shared/data")).resolve()
    if not folder.is_dir():
        if os.environ.get("CI"):
            pytest.fail(f"CI must have the real recordings, but {folder} is missing")
        pytest.skip("the real recordings are absent; set ROBOFOT_DATA")
    return folder


@pytest.fixture(scope="session")
def real(data):
    return {
        "g1": robofot.load(data / "g1-pick", joints=range(7, 14)),
        "pour": robofot.load(data / "sawyer-pour"),
        "place": robofot.load(data / "sawyer-place"),
    }


@pytest.fixture
def cli(capsys):
    """Run the command in this process: its exit code, and all that it printed."""

    def run(*arguments):
        code = main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        return code, printed.out + printed.err

    return run


@pytest.fixture
def blank_pictures(monkeypatch):
    """Neither figures nor replays are drawn. They take most of a small command's time, and have tests of their own."""
    monkeypatch.setattr("robofot.sim.replay._render", lambda panels, _: [[Image.new("RGB", (8, 8))] * len(panels)])
    with without_drawing():
        yield


@pytest.fixture(scope="session")
def folders(tmp_path_factory):
    """A Sawyer source and a Baxter target, as CSV."""
    root = tmp_path_factory.mktemp("folders")
    robofot.save(arm_motions("sawyer", 12, seed=0), root / "source", "csv")
    robofot.save(arm_motions("baxter", 8, seed=1), root / "target", "csv")
    return root / "source", root / "target"


@pytest.fixture
def spawn():
    """Start processes that are ended, with their children, when the test is."""
    started = []

    def start(*command, **options):
        options = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, **options}
        started.append(subprocess.Popen([str(part) for part in command], start_new_session=True, **options))
        return started[-1]

    yield start
    for process in started:
        try:
            os.killpg(process.pid, 9)
        except ProcessLookupError:
            continue
        process.wait()


@pytest.fixture
def project(tmp_path, monkeypatch, cli):
    for key, value in (IDENTITY | {"DVC_SITE_CACHE_DIR": str(tmp_path / "site")}).items():
        monkeypatch.setenv(key, value)
    assert cli("init", tmp_path / "study")[0] == 0
    monkeypatch.chdir(tmp_path / "study")
    return tmp_path / "study"
