"""Objects, tasks and the gripper's open end go out in every export, and come back without options."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pyarrow.parquet as pq
import pytest
from helpers import arm_motions, carried, closing, table, write_lerobot, write_table
from hypothesis import given
from hypothesis import strategies as st

import robofot
from robofot.errors import RobofotWarning

FORMATS = ["robofot", "csv", "rethink", "robomimic", "lerobot", "lerobot-v3"]
ENVIRONMENT = "observation.environment_state"


def motions(names=("bread", "can"), tasks=("=pick, then\n'place'", None, "pour")):
    curves = closing(arm_motions("sawyer", 3), gripper_names=["right_gripper"])
    scenes = [
        {name: carried(len(it.time), row + len(name)) for name in names[: row + 1]} for row, it in enumerate(curves)
    ]
    return [replace(it, objects=scene, task=task) for it, scene, task in zip(curves, scenes, tasks, strict=True)]


def assert_alike(found, wanted):
    for one, other in zip(found, wanted, strict=True):
        assert (one.joints, list(one.objects), one.task) == (other.joints, list(other.objects), other.task)
        for name, poses in other.objects.items():
            np.testing.assert_allclose(one.objects[name], poses, atol=1e-6)


@pytest.mark.parametrize("format", FORMATS)
def test_each_motion_keeps_its_own_objects_and_task(tmp_path, format):
    saved = [replace(motion, gripper_open="high") for motion in motions()]
    robofot.save(saved, tmp_path / "out", format)
    found = robofot.load(tmp_path / "out")
    assert_alike(found, saved)
    assert not found.notices and (format == "rethink" or found[1].gripper_open == "high")
    assert_alike(robofot.load(tmp_path / "out", objects="none"), [replace(it, objects={}) for it in saved])
    renamed = robofot.load(tmp_path / "out", objects="loaf=bread")
    assert_alike(renamed, [replace(it, objects={"loaf": it.objects["bread"]}) for it in saved])


@given(st.sampled_from(FORMATS), st.sampled_from(["mm", "time", "gripper", "-a, b", "盒/1", "q[0]", "*", "0", "xyzw"]))
def test_any_name_reads_back(tmp_path_factory, format, name):
    path, saved = tmp_path_factory.mktemp("names") / "out", motions([name])
    robofot.save(saved, path, format)
    assert_alike(robofot.load(path), saved)


def test_a_lone_csv_file_keeps_its_objects_when_copied_and_no_task_when_replaced(tmp_path):
    saved = motions()[2:]
    robofot.save(saved, tmp_path / "a.csv")
    assert_alike(robofot.load(tmp_path / "a.csv"), saved)
    assert table(tmp_path / "a.csv")[0][8:11] == ["right_gripper", "object.bread.x", "object.bread.y"]
    assert_alike(robofot.load(shutil.copy(tmp_path / "a.csv", tmp_path / "b.csv")), [replace(saved[0], task=None)])
    write_table(tmp_path / "a.csv", {"time": [0, 0.1], "q1": [0, 0.1]})
    assert robofot.load(tmp_path / "a.csv")[0].task is None


def test_a_table_s_own_columns_order_and_units_are_kept(tmp_path):
    time, poses = np.arange(30) / 20, carried(30)
    columns = {"time": time, "bw": poses[:, 6], "q1": time, "bi": poses[:, 3], "bj": poses[:, 4], "bk": poses[:, 5]}
    columns |= {f"p{index}": 1000 * poses[:, index] for index in range(3)} | {"q2": time**2}
    loaded = robofot.load(write_table(tmp_path / "in.csv", columns), objects="bread=p0,p1,p2,bw,bi,bj,bk,wxyz,mm")
    np.testing.assert_allclose(loaded[0].objects["bread"], poses)
    robofot.save(loaded, tmp_path / "kept.h5")
    robofot.save(robofot.load(tmp_path / "kept.h5"), tmp_path / "out", "csv", convention="own")
    header, rows = table(tmp_path / "out/in.csv")
    assert header == list(columns)
    np.testing.assert_allclose(rows, table(tmp_path / "in.csv")[1])
    assert_alike(robofot.load(tmp_path / "out"), loaded)


@pytest.mark.parametrize("key", [ENVIRONMENT, "observation.cube", "observation.state"])
def test_a_lerobot_set_s_own_feature_is_kept(tmp_path, key):
    joints, poses = np.sin(np.outer(np.arange(30) / 20, [1, 2])), carried(30)
    recorded = (poses * [1000, 1000, 1000, 1, 1, 1, 1])[:, [0, 1, 2, 6, 3, 4, 5]]
    features = {"observation.state": (joints, ["hip", "knee"]), key: (recorded, None)}
    if key == "observation.state":
        features[key] = np.hstack([joints, recorded]), ["hip", "knee", *"abcdefg"]
    loaded = robofot.load(
        write_lerobot(tmp_path / "in", features), objects=f"cube={key}[{2 * (key == 'observation.state')}:],wxyz,mm"
    )
    np.testing.assert_allclose(loaded[0].objects["cube"], poses, atol=1e-6)
    robofot.save(loaded, tmp_path / "out", "lerobot-v3")
    written = pq.read_table(tmp_path / "out/data/chunk-000/file-000.parquet")[key].to_pylist()
    np.testing.assert_allclose(written[:30], features[key][0], rtol=1e-5)
    assert_alike(robofot.load(tmp_path / "out"), loaded)


def test_objects_add_no_feature_that_the_lerobot_target_lacks(tmp_path):
    features = {"observation.state": (np.sin(np.outer(np.arange(30) / 20, [1, 2])), ["hip", "knee"])}
    saved = [
        replace(it, objects={"cube": carried(30)}) for it in robofot.load(write_lerobot(tmp_path / "in", features))
    ]
    with pytest.warns(RobofotWarning, match="cube are in meta/robofot_objects"):
        robofot.save(saved, tmp_path / "out", "lerobot-v3")
    assert ENVIRONMENT not in json.loads((tmp_path / "out/meta/info.json").read_text())["features"]
    assert_alike(robofot.load(tmp_path / "out"), saved)
