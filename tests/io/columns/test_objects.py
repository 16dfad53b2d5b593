"""The `objects` option, on tables and arrays."""

import json

import h5py
import numpy as np
import pytest
import scipy.io
import yaml
from helpers import LEFT_ARM, RIGHT_ARM, carried, write_table
from hypothesis import given
from hypothesis import strategies as st

import robofot
from robofot.errors import DataError, SettingError

TIME = np.arange(30) / 20
ANGLES = np.sin(np.outer(TIME, [1, 2, 3]))
POSES = carried(30)
POSE = ("x", "y", "z", "qx", "qy", "qz", "qw")
WXYZ = [0, 1, 2, 6, 3, 4, 5]
MILLIMETRES = [1000] * 3 + [1] * 4


def recording(path, names, poses=POSES, **more):
    columns = {"time": TIME} | {f"joint{index}": ANGLES[:, index] for index in range(3)}
    return write_table(path, columns | dict(zip(names, poses.T, strict=True)) | more)


def check(found, poses=POSES):
    np.testing.assert_allclose(found[0].positions, ANGLES)
    assert list(found[0].objects) == ["bread"] and not found[0].layout.objects_detected
    np.testing.assert_allclose(found[0].objects["bread"], poses, atol=1e-12)


@pytest.mark.parametrize(
    ("pattern", "option"),
    [
        ("b{}", {"bread": [f"b{part}" for part in POSE]}),
        ("b{}", "bread=bx,by,bz,bqx,bqy,bqz,bqw"),
        ("b{}", "bread=bx by bz bqx bqy bqz bqw"),
        ("b{}", "bread=b*"),
        ("b{}", "bread=4-10"),
        ("b{}", {"bread": range(4, 11)}),
        ("bread_{}", "bread"),
        ("bread_{}", ["bread_*"]),
        ("Bread {}", "bread"),
        ("{}_bread", "bread=*_bread"),
        ("mocap/loaf/pose.{}", {"bread": "loaf"}),
    ],
)
def test_ways_to_name_columns(tmp_path, pattern, option):
    found = robofot.load(recording(tmp_path / "a.csv", map(pattern.format, POSE)), objects=option)
    check(found)
    assert not found.notices


@given(st.permutations(range(7)), st.sampled_from(["", " (mm)", "_mm", " [mm]"]), st.booleans())
def test_names_give_the_order_and_the_unit(tmp_path_factory, order, unit, like_ros):
    parts = [f"{'orientation' if part[0] == 'q' else 'position'}.{part[-1]}" for part in POSE] if like_ros else POSE
    names = [f"bread_{part}{unit if index < 3 else ''}" for index, part in enumerate(parts)]
    poses = POSES * (MILLIMETRES if unit else 1)
    others = {f"bread_{name}": TIME for name in ("vx", "vy", "vz", "visible")} | {"white_bread_x": TIME}
    path = recording(tmp_path_factory.mktemp("a") / "a.csv", np.array(names)[order], poses[:, order], **others)
    check(robofot.load(path, objects="bread"))
    check(robofot.load(path, objects="bread=bread_*"))


@pytest.mark.parametrize(
    "options",
    [
        {"objects": "bread=q*,wxyz,mm"},
        {"objects": {"bread": "4-10 wxyz mm"}},
        {"objects": {"bread": ["q", "wxyz"]}, "units": "mm"},
        {"objects": "bread=4-6,8-10,7", "units": "bread=mm"},
    ],
)
def test_an_object_that_is_named_like_joints_in_millimetres_with_w_first(tmp_path, options):
    path = recording(tmp_path / "a.csv", [f"q{index}" for index in range(7)], (POSES * MILLIMETRES)[:, WXYZ])
    found = robofot.load(path, **options)
    check(found)
    assert found[0].layout.unit("joint0") == ""


def write_arrays(path, arrays):
    if path.suffix == ".npz":
        np.savez(path, **arrays)
    elif path.suffix == ".mat":
        scipy.io.savemat(path, {key: values.T for key, values in arrays.items()})
    elif path.suffix == ".hdf5":
        with h5py.File(path, "w") as file:
            file.update({f"data/demo_0/obs/{key}": values for key, values in arrays.items()})
    elif path.suffix == ".json":
        path.write_text(json.dumps({key: values.tolist() for key, values in arrays.items()}))
    else:
        records = [{key: values[row].tolist() for key, values in arrays.items()} for row in range(len(TIME))]
        path.write_text(yaml.safe_dump(records) if path.suffix == ".yaml" else "\n".join(map(json.dumps, records)))
    return path


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".hdf5", ".json", ".jsonl", ".yaml"])
@pytest.mark.parametrize(
    ("arrays", "option"),
    [
        ({"qpos": ANGLES, "bread_pose": POSES}, "bread_pose"),
        ({"qpos": ANGLES, "bread_quat": POSES[:, 3:], "bread_pos": POSES[:, :3], "bread_vel": ANGLES}, "bread"),
        ({"qpos": ANGLES, "joint_angles": POSES}, "bread=joint_angles"),
        ({"state": np.hstack([POSES[:, WXYZ], ANGLES])}, "bread=state[0:7],wxyz"),
        ({"qpos": ANGLES, "scene": np.hstack([ANGLES, POSES])}, "bread=scene[3-9]"),
        ({"q1": ANGLES[:, 0], "q2": ANGLES[:, 1], "q3": ANGLES[:, 2], "bread": POSES}, "bread"),
        (dict(zip(["q1", "q2", "q3", *POSE], np.hstack([ANGLES, POSES]).T, strict=True)), {"bread": POSE}),
    ],
)
def test_arrays_and_records(tmp_path, suffix, arrays, option):
    found = robofot.load(write_arrays(tmp_path / f"a{suffix}", {"time": TIME, **arrays}), objects=option)
    check(found)
    assert not [notice for notice in found.notices if "bread_pos" in notice]


@pytest.mark.parametrize("suffix", [".npz", ".hdf5", ".json", ".jsonl"])
def test_a_stated_task_is_read(tmp_path, suffix):
    task = np.full(30 if suffix == ".jsonl" else (), " stack ", "S7" if suffix == ".hdf5" else "U7")
    arrays = {"qpos": ANGLES, "task": task}
    assert robofot.load(write_arrays(tmp_path / f"a{suffix}", arrays))[0].task == "stack"


def test_positions_alone_and_several_objects_in_one_array(tmp_path):
    path = write_arrays(tmp_path / "a.npz", {"qpos": ANGLES, "poses": np.stack([POSES[::-1], POSES], axis=1)})
    (found,) = robofot.load(path, objects="can=poses[:3],bread=poses[7:]")
    np.testing.assert_array_equal(found.objects["bread"], POSES)
    np.testing.assert_array_equal(found.objects["can"], np.hstack([POSES[::-1, :3], [[0, 0, 0, 1]] * 30]))


def test_objects_follow_dropped_and_trimmed_samples(tmp_path):
    elbow = np.clip(TIME, 0.3, 1.2)
    elbow[12] = np.nan
    path = write_table(tmp_path / "a.csv", {"time": TIME, "elbow": elbow, "x": TIME / 10, "y": 0 * TIME, "z": TIME})
    (found,) = robofot.load(path, "elbow", objects="bread=x,y,z", trim=True)
    assert len(found.time) == 18
    np.testing.assert_allclose(found.objects["bread"][:, 2], found.positions[:, 0])


def test_a_tracker_with_rows_of_its_own_is_interpolated(tmp_path):
    time = np.arange(60) / 40
    joint, tracked = (np.where(np.arange(60) % 2 == odd, time, np.nan) for odd in (1, 0))
    columns = {"time": time, "q1": joint, "q2": joint**2, "x": tracked, "y": 0 * tracked, "z": 0 * tracked}
    (found,) = robofot.load(write_table(tmp_path / "a.csv", columns), objects="bread=x,y,z")
    np.testing.assert_allclose(found.objects["bread"][:-1, 0], found.positions[:-1, 0])


def spoiled(rows, value):
    poses = POSES.copy()
    poses[rows] = value
    return poses


@pytest.mark.parametrize(
    ("poses", "message"),
    [
        (POSES * MILLIMETRES, "cannot be metres.*put mm"),
        (np.tile(POSES[0] * MILLIMETRES, (30, 1)), "cannot be metres"),
        (POSES * [1, 1, 1, 2, 2, 2, 2], "quaternion of length 2 at line 2"),
        (POSES[:, WXYZ], "w, x, y, z.*put wxyz"),
        (spoiled(slice(10, 13), np.nan), "3 sample.*line 12.*dropped out"),
        (spoiled(10, 0), "line 12.*dropped out"),
        (spoiled(10, [0, 0, 0, 0, 0, 0, 1]), "jumps.*line 12"),
        (spoiled(slice(10, 20), POSES[10]), "keeps one pose from line 12"),
        (POSES[:, :6], "6 column.*three.*seven"),
    ],
)
def test_faults_in_a_named_object_are_errors(tmp_path, poses, message):
    path = recording(tmp_path / "a.csv", [f"bread_{index}" for index in range(poses.shape[1])], poses)
    with pytest.raises(DataError, match=f"a.csv: the object 'bread'.*{message}"):
        robofot.load(path, objects="bread")


def test_a_column_of_text_is_reported_and_not_passed_over(tmp_path):
    more = {"bread_qw": ["1 (raw)"] * 30, "task": ["pick", "place"] * 15}
    path = recording(tmp_path / "a.csv", [f"bread_{part}" for part in POSE], **more)
    with pytest.raises(DataError, match=r"'bread'.*line 2.*1 \(raw\)"):
        robofot.load(path, objects="bread")
    assert any("2 different texts" in notice for notice in robofot.load(path).notices)


def test_wrongly_named_quaternions_show_over_several_recordings(tmp_path):
    for index in range(4):
        recording(tmp_path / f"{index}.csv", [f"bread_{part}" for part in POSE], carried(30, index / 2)[:, WXYZ])
    with pytest.raises(DataError, match="other order"):
        robofot.load(tmp_path, objects="bread")


def test_a_recording_that_lacks_a_named_object_is_bad(tmp_path):
    recording(tmp_path / "1.csv", [f"bread_{part}" for part in POSE])
    recording(tmp_path / "2.csv", [f"can_{part}" for part in POSE])
    with pytest.raises(DataError, match=r"2.csv: the object 'bread' is missing.*skip_bad"):
        robofot.load(tmp_path, objects="bread")
    check(robofot.load(tmp_path, objects="bread", skip_bad=True))
    with pytest.raises(DataError, match="both a joint and an object"):
        robofot.load(tmp_path / "1.csv", "1-4", objects="bread")


def test_objects_are_not_mirrored_with_an_arm(tmp_path):
    for index, moving in enumerate((RIGHT_ARM, RIGHT_ARM, LEFT_ARM)):
        columns = {name: TIME * (name in moving) * (index + 1) for name in RIGHT_ARM + LEFT_ARM}
        columns |= {f"object.bread.{part}": values for part, values in zip(POSE, POSES.T, strict=True)}
        write_table(tmp_path / f"{index}.csv", {"time": TIME, **columns})
    assert [list(it.objects) for it in robofot.load(tmp_path, "moving")] == [["bread"], ["bread"], []]
    with pytest.raises(DataError, match="2 moves the other arm, and its objects cannot be mirrored"):
        robofot.load(tmp_path, "moving", objects="bread")


@pytest.mark.parametrize("option", [7, "bread=", "a=x,y,z;a=u,v,w", {"bread": []}, [1, 2, 3]])
def test_a_wrong_option_is_named(tmp_path, option):
    with pytest.raises(SettingError, match="objects"):
        robofot.load(tmp_path, objects=option)


def test_inspect_shows_objects_and_its_card_keeps_the_options(cli, tmp_path):
    path = recording(tmp_path / "a.csv", [f"b{part}" for part in POSE], task=["pick the bread"] * 30, gripper=TIME)
    options = "--objects", "bread=b*", "--gripper-open", "low"
    code, printed = cli("inspect", path, *options, "--card", tmp_path / "card.yaml")
    assert code == 0 and all(text in printed for text in ("pick the bread", "0.50", "by about 37 cm", "low values"))
    assert cli("inspect", tmp_path / "card.yaml")[1] == printed.rpartition("Card:")[0]
    assert "by about" not in cli("inspect", tmp_path / "card.yaml", "--objects", "none")[1]
