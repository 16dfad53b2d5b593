"""Damaged files, a full disk, and small files that declare much: each gives an error, and soon."""

import hashlib
import signal
import subprocess
import sys
import zipfile
from dataclasses import replace

import h5py
import numpy as np
import pytest
from helpers import ROOT, arm_motions, closing

import robofot
from robofot.io import budget
from robofot.io.archive import write_trajectories
from robofot.io.formats import hdf5
from robofot.io.hdf5_files import create_hdf5
from robofot.io.writing import only_run, owned_folder

MOTIONS = closing(arm_motions("sawyer", 6))


def saved(kind, folder):
    path = folder / ("model.safetensors" if kind == "weights" else "stored.h5")
    if kind == "trajectories":
        robofot.save(MOTIONS, path)
    else:
        (
            robofot.MotionFOT().fit(MOTIONS, MOTIONS[:3])
            if kind == "map"
            else robofot.Forecaster("lstm", steps=2).fit(MOTIONS)
        ).save(path)
    return path, {"trajectories": robofot.load, "map": robofot.load_map, "weights": robofot.Forecaster.load}[kind]


@pytest.mark.parametrize("kind", ["trajectories", "map", "weights"])
def test_any_flipped_bit_or_lost_block_is_noticed(tmp_path, kind):
    path, load = saved(kind, tmp_path)
    whole, rng = path.read_bytes(), np.random.default_rng(0)
    load(path)
    for at in [*rng.integers(len(whole), size=12), len(whole) - 1, len(whole) - 2000]:
        for lost in (bytes([whole[at] ^ 4]), bytes(min(4096, len(whole) - at))):
            path.write_bytes(damaged := whole[:at] + lost + whole[at + len(lost) :])
            if damaged != whole:
                with pytest.raises(robofot.RobofotError, match=path.name):
                    load(path)


def test_the_checksum_is_as_documented_and_an_edited_file_opens(tmp_path):
    path, _ = saved("trajectories", tmp_path)
    whole = path.read_bytes()
    assert whole[-80:] == b"\nrobofot sha256 " + hashlib.sha256(whole[:-80]).hexdigest().encode()
    with h5py.File(path, "r+") as file:
        file["positions"][0, 0] = 0.125
    assert robofot.load(path)[0].positions[0, 0] == 0.125


def test_an_earlier_releases_map_with_lost_texts_is_refused_and_does_not_hang(tmp_path):
    whole = (ROOT / "tests/stored/v2/motion-joints.h5").read_bytes()
    at = whole.index(b"GCOL") + 16
    (tmp_path / "map.h5").write_bytes(whole[:at] + bytes(512) + whole[at + 512 :])
    with pytest.raises(robofot.RobofotError, match="texts at byte"):
        robofot.load_map(tmp_path / "map.h5")


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on file sizes")
def test_a_full_disk_is_an_error_and_leaves_the_old_file(tmp_path):
    robofot.save(MOTIONS, tmp_path / "in.h5")
    program = """import resource, robofot
motions, save = robofot.load("in.h5") * 20, robofot.save
for name in ("in.h5", "out.hdf5"):
    for size in (100, 5000, 200_000):
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))
        try: save(motions, name)
        except robofot.RobofotError as error: print("free some space" in str(error))"""
    run = subprocess.run(
        [sys.executable, "-B", "-W", "ignore", "-c", program], cwd=tmp_path, capture_output=True, text=True
    )
    assert (run.returncode, run.stdout.split(), run.stderr) == (0, ["True"] * 6, "")
    assert [it.name for it in tmp_path.iterdir()] == ["in.h5"] and len(robofot.load(tmp_path / "in.h5")) == 6


def test_ctrl_c_waits_until_hdf5_has_finished_a_write(tmp_path):
    written, previous = [], signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt), create_hdf5(tmp_path / "a.h5") as new:
        for name in new.each("abc"):
            signal.raise_signal(signal.SIGINT)
            new.file[name] = np.ones(3)
            written.append(name)
    assert written == ["a"] and signal.signal(signal.SIGINT, previous) is signal.default_int_handler


def test_a_set_is_written_as_it_comes_and_reads_back(tmp_path):
    write_trajectories(tmp_path / "a.h5", (replace(MOTIONS[row % 6], name=f"{row:03d}") for row in range(250)))
    for row, found in enumerate(robofot.load(tmp_path / "a.h5")):
        np.testing.assert_array_equal(found.positions, MOTIONS[row % 6].positions)
    assert row == 249


@pytest.mark.parametrize("kind", ["hdf5", "npz", "chunks"])
def test_arrays_that_are_each_allowed_are_refused_together(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(budget, "_MAX_UNEXPLAINED", 2**20)
    path, zeros = tmp_path / ("a.npz" if kind == "npz" else "a.h5"), np.zeros((10_000, 7))
    if kind == "npz":
        np.savez_compressed(path, **{f"demo_{index}": zeros for index in range(9)})
    else:
        with h5py.File(path, "w") as file:
            for index in range(9):
                file.create_dataset(
                    f"demo_{index}/qpos", zeros.shape, float, chunks=(1, 1) if kind == "chunks" else None
                )
    with pytest.raises(robofot.RobofotError, match="70,000 chunks" if kind == "chunks" else "limit for one load"):
        robofot.load(path)


def test_a_file_of_many_bad_recordings_is_refused_early_unless_they_are_to_be_skipped(tmp_path, monkeypatch):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for index in range(60):
            file.create_dataset(f"demo_{index}/qpos", (2_000_000, 7), float, compression="gzip")
        file["demo_60/qpos"] = MOTIONS[0].positions
    read, original = set(), hdf5._read
    monkeypatch.setattr(hdf5, "_read", lambda path, name, *more: read.add(name) or original(path, name, *more))
    with pytest.raises(robofot.RobofotError, match=r"demo_0/qpos.*limit for one load"):
        robofot.load(tmp_path / "a.h5")
    assert 0 < len(read) < 30
    (found,) = robofot.load(tmp_path / "a.h5", skip_bad=True)
    np.testing.assert_array_equal(found.positions, MOTIONS[0].positions)


@pytest.mark.parametrize("in_one_file", [True, False])
def test_other_files_are_not_read_in_place_of_a_set_that_begins_with_many_bad_recordings(tmp_path, in_one_file):
    good = MOTIONS[0].positions
    for index, positions in enumerate([np.full_like(good, np.nan)] * 30 + [good]):
        with h5py.File(tmp_path / ("a.h5" if in_one_file else f"a{index:02}.h5"), "a") as file:
            file[f"demo_{index:02}/qpos"] = positions
    np.savez(tmp_path / "b.npz", qpos=good)
    with pytest.raises(robofot.RobofotError, match="To go on without bad recordings"):
        robofot.load(tmp_path)


def test_a_log_with_a_chunk_for_each_sample_is_read(tmp_path):
    values = np.sin(np.outer(np.arange(12_000) / 500, range(1, 8)))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("qpos", data=values, chunks=(1, 7))
    np.testing.assert_array_equal(robofot.load(tmp_path / "a.h5")[0].positions, values)


def test_an_npz_is_opened_once_however_many_arrays_it_has(tmp_path, monkeypatch):
    np.savez(tmp_path / "a.npz", **{f"demo_{index}": it.positions for index, it in enumerate(MOTIONS)})
    opened, original = [], zipfile.ZipFile
    monkeypatch.setattr(zipfile, "ZipFile", lambda file: opened.append(file) or original(file))
    assert (len(robofot.load(tmp_path / "a.npz")), len(opened)) == (6, 1)


@pytest.mark.parametrize("jump", [3600, 1.7e9])
def test_a_clock_that_is_set_while_recording_leaves_no_gap(tmp_path, jump):
    motion = MOTIONS[0]
    jumped = replace(motion, time=motion.time + jump * (motion.time > 1))
    robofot.save([jumped], tmp_path / "a.csv")
    found = robofot.load(tmp_path / "a.csv")
    assert found[0].duration == pytest.approx(motion.duration, abs=1e-3) and "clock jumps" in found.notices[0]
    for use in (robofot.make_playable, lambda it: it[0].at_rate(100), lambda it: robofot.augment(None, it, 2)):
        with pytest.raises(robofot.RobofotError, match="Correct its timestamps"):
            use([jumped])


def test_odd_names_and_headers(tmp_path, cli):
    names = ["same"] * 300 + ["動" * 100, "caf\udce9", "same_2"]
    robofot.save([replace(MOTIONS[0], name=name) for name in names], tmp_path / "set", "csv")
    found = {it.name for it in robofot.load(tmp_path / "set")}
    assert len(found) == 303 and {"same_300", "café", "動" * 40} < found
    (motion,) = arm_motions("baxter", 1)
    header = ",".join(["time", *(name.replace("_", " ").title() for name in motion.joints)])
    path = tmp_path / "caf\udce9.csv"
    np.savetxt(path, np.c_[motion.time, motion.positions], delimiter=",", header=header, comments="")
    assert cli("export", path, "-o", tmp_path / "out", "--export", "robomimic")[0] == 0
    assert [(it.name, it.joints) for it in robofot.load(tmp_path / "out/demo.hdf5")] == [("café", motion.joints)]
    np.save(tmp_path / "wide.npy", np.random.default_rng(0).random((600, 513)))
    with pytest.raises(robofot.RobofotError, match="limit of 512"):
        robofot.load(tmp_path / "wide.npy")


def test_a_second_command_on_one_output_is_refused(tmp_path, folders, cli):
    with owned_folder(tmp_path / "out"):
        code, printed = cli("export", folders[1], "-o", tmp_path / "out")
    assert code == 2 and "another robofot command is writing there" in printed
    (tmp_path / "compared/.robofot").mkdir(parents=True), (tmp_path / "compared/.robofot/comparison").touch()
    with only_run(tmp_path / "compared/.robofot/running", "compared"):
        code, printed = cli("compare", *folders, "-o", tmp_path / "compared")
    assert code == 2 and "another robofot command" in printed and not (tmp_path / "compared/datasets").exists()
