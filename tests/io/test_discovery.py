"""What in a folder is a recording, and what the rest is."""

import json
import re
import shutil

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from swing import ANGLES, NAMES, POSE, SENT, TIME, assert_is_the_motion, load, notices, table

import robofot
from robofot import RobofotError
from robofot.io import discovery

pytestmark = pytest.mark.usefixtures("blank_pictures")

CLEAN = table(("time", TIME), (NAMES, ANGLES))
POINTER = b"version https://git-lfs.github.com/spec/v1\noid sha256:4d7a\nsize 12345\n"


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        *((f"a.{it}", POINTER, "Git LFS pointer.*git lfs pull") for it in ("csv", "npy", "mat", "hdf5", "bag", "json")),
        ("a.csv", b"<!DOCTYPE html><html>", "web page"),
        ("a.dat", b"\x80\x04\x95\x05\x00K\x01.", r"pickle.*numpy\.savez"),
        ("a.mp4", b"\0\0\0\x20ftypisom", "video.*joint log"),
        ("a.xlsx", b"PK\x03\x04\0\0", "spreadsheet.*as CSV"),
        ("a.csv", b"\x01\0\x02\0\0\0\0\x07", "binary data.*Export it"),
        ("a.csv", b"time,hip\n0,1\n", "needs 2.*skip_bad"),
    ],
    ids=lambda value: value[:12] if isinstance(value, str) else "",
)
def test_an_unreadable_file_is_named_for_what_it_is_without_advice_to_delete_it(tmp_path, name, content, cause):
    (tmp_path / name).write_bytes(content)
    for path in (tmp_path / name, tmp_path):
        with pytest.raises(RobofotError, match=f"{name}.*{cause}") as caught:
            robofot.load(path)
        assert not re.search("(?i)remove|delete", str(caught.value))


@pytest.mark.parametrize("note", ["The angles are in the CSV files.", "hip: 0.4\nknee: 0.2\n"])
def test_notes_settings_and_calibrations_do_not_hide_the_recordings(tmp_path, note):
    for index in range(3):
        (tmp_path / f"demo{index}.csv").write_text(CLEAN)
    (tmp_path / "joint_angles.txt").write_text(note)
    (tmp_path / "home.yaml").write_text("joint_positions: [0.1, 0.2, 0.3]")
    (tmp_path / "wrench.csv").write_text(table(("time", TIME), ("fx fy fz", POSE[:, :3])))
    np.save(tmp_path / "calibration.npy", np.eye(4))
    found = robofot.load(tmp_path)
    assert_is_the_motion(found, 3)
    assert found.ignored == ["calibration.npy", "home.yaml", "joint_angles.txt", "wrench.csv"]


def test_our_own_output_neither_hides_recordings_nor_passes_for_them(tmp_path, folders, cli):
    target = shutil.copytree(folders[1], tmp_path / "target", ignore=shutil.ignore_patterns(".*"))
    names = [curve.name for curve in robofot.load(target)]
    assert cli("augment", target, "-n", 3, "-o", target / "more", "--export", "csv", "--export", "lerobot")[0] == 0
    robofot.save(robofot.load(target / "more"), target / "kept.h5")
    assert cli("init", target / "study")[0] == 0
    found = robofot.load(target)
    assert [curve.name for curve in found] == names and "robofot wrote" in notices(found)
    assert "These are not recordings" in notices(robofot.load(target / "more/csv"))


def test_recordings_that_someone_put_among_our_output_are_theirs(tmp_path):
    (tmp_path / "first.csv").write_text(CLEAN)
    robofot.save(robofot.load(tmp_path), tmp_path / "saved", "csv")
    (tmp_path / "saved/second.csv").write_text(table(("time", TIME), (NAMES, SENT)))
    assert [curve.name for curve in robofot.load(tmp_path)] == ["first", "saved/second"]


def test_a_tree_past_the_limit_is_refused_before_any_file_is_opened(tmp_path, monkeypatch):
    for index in range(9):
        (tmp_path / f"{index}.csv").write_text(CLEAN)
    monkeypatch.setattr(discovery, "MAX_FILES", 8)
    monkeypatch.setattr("pathlib.Path.open", lambda *_: pytest.fail("a file was opened"))
    with pytest.raises(RobofotError, match="past the limit"):
        robofot.load(tmp_path)


def write_lerobot(folder, episodes, names=NAMES, listed=None):
    (folder / "meta").mkdir(), (folder / "data/chunk-000").mkdir(parents=True)
    features = {"observation.state": {"dtype": "float32", "shape": [len(names)], "names": names}}
    info = {"codebase_version": "v2.1", "fps": 8, "features": features, "total_episodes": len(listed or episodes)}
    (folder / "meta/info.json").write_text(json.dumps(info))
    rows = [json.dumps({"episode_index": index, "tasks": ["x"]}) for index in listed or range(len(episodes))]
    (folder / "meta/episodes.jsonl").write_text("\n".join(rows))
    for index, values in enumerate(episodes):
        steps = np.arange(len(values))
        columns = {"observation.state": values.tolist(), "timestamp": steps / 8, "episode_index": 0 * steps + index}
        pq.write_table(pa.table(columns), folder / f"data/chunk-000/episode_{index:06d}.parquet")
    return robofot.load(folder)


def test_a_lerobot_state_that_is_a_pose_says_so(tmp_path):
    found = write_lerobot(tmp_path, [np.c_[POSE, TIME > 2]], ["x", "y", "z", "roll", "pitch", "yaw", "gripper"])
    assert "a tool's pose, not joint angles" in notices(found)


def test_an_episode_that_lerobot_no_longer_lists_is_reported(tmp_path):
    assert "meta/ lists (episode 1)" in notices(write_lerobot(tmp_path, [ANGLES, SENT, -ANGLES], listed=[0, 2]))


def test_recordings_joined_end_to_end_are_reported(tmp_path):
    assert re.search(r"3\.8 s, 7\.5 s.*3 recordings", notices(write_lerobot(tmp_path, [np.tile(ANGLES, (3, 1))])))
    assert not load(tmp_path, CLEAN).notices
