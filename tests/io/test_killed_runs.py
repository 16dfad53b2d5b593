"""What a killed run leaves is cleared, and what it had moved aside comes back."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import arm_motions, wait_until

import robofot
from robofot import RobofotWarning
from robofot.io.writing import atomic_file, check_owned, owned_folder, write_text

WRITER = """
import os, sys
from pathlib import Path
from robofot.io.writing import owned_folder

place, moment = Path(sys.argv[1]), sys.argv[2]
rename = Path.rename

def rename_or_die(path, target):
    if moment == "between" and target == place:
        os.kill(os.getpid(), 9)
    rename(path, target)
    if moment == "after" and target == place:
        os.kill(os.getpid(), 9)

Path.rename = rename_or_die
with owned_folder(place) as folder:
    (folder / "a.txt").write_text("second")
    if moment == "during":
        os.kill(os.getpid(), 9)
    if moment == "never":
        sys.stdin.read()
"""


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def kill_a_writer(place, moment):
    assert subprocess.run([sys.executable, "-c", WRITER, place, moment]).returncode == -9
    assert list(place.parent.glob(".*.partial*"))


@pytest.fixture
def out(tmp_path):
    with owned_folder(tmp_path / "out") as folder:
        (folder / "a.txt").write_text("first")
    return tmp_path / "out"


@pytest.mark.parametrize(("moment", "text"), [("during", "first"), ("between", "first"), ("after", "second")])
def test_the_next_write_beside_it_leaves_one_whole_output(out, moment, text):
    kill_a_writer(out, moment)
    write_text(out.with_name("other.txt"), "")
    assert names(out.parent) == ["other.txt", "out"] and (out / "a.txt").read_text() == text


def test_an_old_output_whose_place_is_taken_comes_back_beside_it(out):
    kill_a_writer(out, "between")
    out.write_text("mine")
    with pytest.warns(RobofotWarning, match=r"out\.recovered"):
        check_owned(out.with_name("other"))
    assert (out.read_text(), (out.parent / "out.recovered/a.txt").read_text()) == ("mine", "first")


def test_a_command_that_only_reads_the_old_output_gets_it_back(tmp_path, cli):
    robofot.save(arm_motions("baxter", 2), tmp_path / "out", "csv")
    kill_a_writer(tmp_path / "out", "between")
    code, printed = cli("inspect", tmp_path / "out/demo01.csv")
    assert code == 0 and "was restored" in printed and names(tmp_path) == ["out"]


def test_an_interruption_between_the_two_moves_puts_the_old_output_back(out, monkeypatch):
    rename = Path.rename

    def interrupted(path, target):
        if path.parent.name == "new":
            raise KeyboardInterrupt
        return rename(path, target)

    monkeypatch.setattr(Path, "rename", interrupted)
    with pytest.raises(KeyboardInterrupt), owned_folder(out):
        pass
    assert names(out.parent) == ["out"] and (out / "a.txt").read_text() == "first"


def test_a_live_runs_work_is_left_alone_however_old(out, spawn):
    live = spawn(sys.executable, "-c", WRITER, out, "never", stdin=subprocess.PIPE)
    wait_until(lambda: list(out.parent.glob(".*.partial*/new/out/a.txt")))
    os.utime(next(out.parent.glob(".*.partial*")), (0, 0))
    with atomic_file(out.with_name("ours.txt")) as ours:
        ours.write_text("ours")
        with owned_folder(out) as folder:
            (folder / "b.txt").touch()
    live.communicate()
    assert live.returncode == 0 and (out / "a.txt").read_text() == "second"
    assert names(out.parent) == ["ours.txt", "out"]


def test_what_release_0_1_left_is_cleared_too(tmp_path):
    ended = subprocess.Popen(["true"])
    ended.wait()
    alive = f".c.partial{os.getpid()}"
    for name in (".a.partial{}.v2", ".a.partial{}.v2-old", ".b.partial{}-old", "b", alive, ".notes.partial-thoughts"):
        (tmp_path / name.format(ended.pid)).mkdir()
        (tmp_path / name.format(ended.pid) / "was").write_text(name)
    (tmp_path / f".d.partial{ended.pid}.h5").touch()
    check_owned(tmp_path / "other")
    assert names(tmp_path) == [alive, ".notes.partial-thoughts", "a.v2", "b"]
    assert [(tmp_path / name / "was").read_text() for name in ("a.v2", "b")] == [".a.partial{}.v2-old", "b"]
