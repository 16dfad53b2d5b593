import os
import subprocess

import pytest

import robofot


@pytest.fixture
def closed():
    """A pipe whose reader has left, as `head` does."""
    reader, writer = os.pipe()
    os.close(reader)
    yield writer
    os.close(writer)


def test_help_into_a_closed_pipe_is_silent(closed):
    settings = os.environ | {"PYTHONUNBUFFERED": ""}
    done = subprocess.run(["robofot", "map", "--help"], stdout=closed, stderr=subprocess.PIPE, env=settings)
    assert (done.returncode, done.stderr) == (0, b"")


def test_an_error_keeps_its_exit_code(closed, tmp_path):
    assert subprocess.run(["robofot", "stage", "check"], stderr=closed, cwd=tmp_path).returncode == 2


def test_a_command_whose_notices_nobody_reads_still_writes_everything(closed, folders, tmp_path):
    # The notice about Rethink's player comes while the folder is half written.
    command = ["sh", "-c", 'robofot export "$0" -o out >&-', folders[1] / "demo00.csv"]
    assert subprocess.run(command, stderr=closed, cwd=tmp_path).returncode == 0
    assert len(robofot.load(tmp_path / "out/csv")) == 1 and (tmp_path / "out/feasibility.json").is_file()
