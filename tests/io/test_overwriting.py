"""What someone changed is never replaced, and what nobody changed is."""

import os
import shutil

import pytest
from helpers import arm_motions, shell, smooth_curves

import robofot
from robofot import RobofotError, RobofotWarning
from robofot.io.overwriting import MANIFEST
from robofot.io.writing import owned_folder, write_text

CURVES = arm_motions("baxter", 4)
THEN = 1.7e9 + 0.5


@pytest.fixture
def out(tmp_path):
    robofot.save(CURVES, tmp_path / "out", "csv")
    return tmp_path / "out"


@pytest.fixture
def stamps(tmp_path):
    try:
        os.setxattr(tmp_path, "user.test", b"")
    except (OSError, AttributeError):
        pytest.skip("this file system has no extended attributes")


def replaced(folder):
    try:
        robofot.save(CURVES[:1], folder, "csv")
    except RobofotError as error:
        assert "demo01.csv" in str(error) and "delet" not in str(error)
    return not (folder / "demo01.csv").exists()


def test_an_edit_is_noticed_though_size_and_time_are_the_same(out):
    file = out / "demo01.csv"
    status = file.stat()
    file.write_text(file.read_text().replace("1", "2"))
    os.utime(file, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert not replaced(out)


def test_a_link_that_someone_added_is_theirs(out, tmp_path):
    (out / "mine").symlink_to(tmp_path)
    with pytest.raises(RobofotError, match=r"did not write \(mine\)"):
        robofot.save(CURVES, out, "csv")


def test_a_copy_and_a_checkout_with_other_line_ends_are_not_edits(out, tmp_path):
    (out / "demo03.csv").unlink()
    shell("git", "init", cwd=out), shell("git", "add", ".", cwd=out)
    shell("git", "-c", "core.autocrlf=true", "checkout-index", "--all", f"--prefix={tmp_path}/checkout/", cwd=out)
    assert b"\r\n" in (tmp_path / "checkout/demo01.csv").read_bytes()
    copy = shutil.copytree(tmp_path / "checkout", tmp_path / "copy", copy_function=shutil.copyfile)
    (copy / ".DS_Store").touch()
    assert replaced(tmp_path / "checkout") and replaced(copy)


@pytest.mark.parametrize(
    ("files", "folder", "untouched"),
    [
        ([-3, -2, -1, 0], 0, True),  # as it was written, or moved
        ([-3, 0.5, -1, 0], 0, False),  # a script's edit, straight after
        ([-3, 600, -1, 0], 600, False),  # an editor's, which renames
        ([1, 2, 3, 4], 4, True),  # a slow copy that began with the manifest
        ([1, 600, 2, 3], 3, False),  # and an edit of that copy
    ],
)
def test_a_folder_of_release_0_1_is_judged_by_its_times(out, files, folder, untouched):
    paths = sorted(out.glob("*.csv"))
    (out / MANIFEST).write_text("\n".join(path.name for path in paths))
    for path, seconds in zip([*paths, out / MANIFEST, out], [*files, 0, folder], strict=True):
        os.utime(path, (THEN + seconds,) * 2)
    assert replaced(out) == untouched


def test_an_edit_during_the_work_costs_neither_the_edit_nor_the_work(out):
    with pytest.raises(RobofotError, match=r"demo01\.csv.*out\.new"), owned_folder(out) as folder:
        (folder / "result.txt").write_text("hours of work")
        (out / "demo01.csv").write_text("mine")
    assert (out / "demo01.csv").read_text() == "mine"
    assert (out.parent / "out.new/result.txt").read_text() == "hours of work"


def test_a_lone_export_is_replaced_and_any_edit_of_it_kept(tmp_path, stamps):
    path = tmp_path / "motion.csv"
    for curve in CURVES:
        robofot.save([curve], path)
    assert list(tmp_path.iterdir()) == [path]
    for text, kept in (("first edit", "motion.csv.bak"), ("second edit", "motion.csv.2.bak")):
        path.write_text(text)
        with pytest.warns(RobofotWarning, match=kept):
            robofot.save(CURVES[:1], path)
        assert (tmp_path / kept).read_text() == text and len(robofot.load(path)) == 1


def test_an_edit_is_kept_where_files_cannot_be_stamped(tmp_path, monkeypatch):
    for name in ("setxattr", "getxattr"):
        monkeypatch.delattr(os, name, raising=False)
    robofot.save(CURVES[:1], tmp_path / "motion.csv")
    (tmp_path / "motion.csv").write_text("mine")
    robofot.save(CURVES[:1], tmp_path / "motion.csv")
    assert (tmp_path / "motion.csv.bak").read_text() == "mine"


@pytest.mark.parametrize("name", ["trajectories", "robomimic", "map", "forecaster"])
def test_saving_over_another_file_keeps_it(tmp_path, stamps, name):
    path, curves = tmp_path / "target.h5", smooth_curves(4)
    robofot.save(CURVES, path)
    if name == "trajectories":
        path.unlink(), path.write_text("someone else's")
    before = path.read_bytes()
    save = {
        "trajectories": lambda: robofot.save(CURVES, path),
        "robomimic": lambda: robofot.save(CURVES, path, "robomimic"),
        "map": lambda: robofot.FOT(n_basis=3).fit(curves, curves).save(path),
        "forecaster": lambda: robofot.Forecaster("hold-last").fit(curves).save(path),
    }[name]
    save(), save()
    assert [file.read_bytes() for file in tmp_path.glob("*.bak")] == [before]


def test_an_edited_table_is_kept_and_one_that_was_checked_out_is_not(tmp_path, stamps):
    path = tmp_path / "table.md"
    path.write_text("from a checkout")
    write_text(path, "ours")
    path.write_text("ours, with notes")
    write_text(path, "newer")
    assert [file.read_text() for file in sorted(tmp_path.iterdir())] == ["newer", "ours, with notes"]
