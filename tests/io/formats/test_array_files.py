"""NumPy, MATLAB, HDF5 and zarr, each written by its own library."""

import json
import pickle
import shutil

import h5py
import numpy as np
import pytest
import scipy.io
import zarr
from hypothesis import example, given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from swing import ANGLES, NAMES, POSE, POSITION, SENT, SPEEDS, TIME, assert_is_the_motion, notices

import robofot
from robofot import RobofotError


def write_npz(path, contents):
    np.savez_compressed(path, **contents)


def write_mat(path, contents):
    nested = {}
    for key, value in contents.items():
        *parents, last = key.split("/")
        node = nested
        for parent in parents:
            node = node.setdefault(parent, {})
        node[last] = value
    scipy.io.savemat(path, nested, do_compression=True)


def write_hdf5(path, contents):
    with h5py.File(path, "w") as file:
        file.update(contents)


ZARR_2 = zarr.__version__.startswith("2.")  # the last for Python 3.10


def write_zarr(path, contents, version=2):
    group = zarr.open_group(path, mode="w", **({} if ZARR_2 else {"zarr_format": version}))
    for key, value in contents.items():
        (group.create_dataset if ZARR_2 else group.create_array)(key, data=np.asarray(value))


WRITERS = {"npz": write_npz, "mat": write_mat, "hdf5": write_hdf5, "zarr": write_zarr}


def written(folder, suffix, contents):
    WRITERS[suffix](folder / f"demo.{suffix}", contents)
    return folder / f"demo.{suffix}"


def twice(**contents):
    return {f"data/demo_{n}/{key.replace('__', '/')}": value for n in range(2) for key, value in contents.items()}


# The arrays, how many recordings they hold, and whether those have times.
LAYOUTS = {
    "flat": ({"time": TIME, "q": ANGLES, "dq": SPEEDS, "ee_pos": POSITION}, 1, True),
    "samples in columns": ({"t": TIME, "q": ANGLES.T}, 1, True),
    "a rate": ({"joint_positions": ANGLES, "fps": np.array([8.0])}, 1, True),
    "a key for each joint": ({"t": TIME, **{f"joint{n}": column for n, column in enumerate(ANGLES.T)}}, 1, True),
    "aloha": ({"action": SENT, "observations/qpos": ANGLES, "observations/qvel": SPEEDS}, 1, False),
    "libero": (twice(actions=SENT, obs__joint_states=ANGLES, obs__ee_states=POSE), 2, False),
    "isaac lab": (twice(actions=SENT, states__articulation__robot__joint_position=ANGLES), 2, False),
    "stacked": ({"qpos": np.stack([ANGLES] * 3)}, 3, False),
    "replay buffer": (
        {
            "data/robot_joint": np.r_[ANGLES, ANGLES],
            "data/action": np.r_[SENT, SENT],
            "data/timestamp": np.r_[TIME, TIME + 60],
            "meta/episode_ends": np.array([30, 60]),
        },
        2,
        True,
    ),
}


@pytest.mark.parametrize("suffix", WRITERS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_reads_alike_in_each_format(tmp_path, suffix, layout):
    contents, count, timed = LAYOUTS[layout]
    if (layout, suffix) == ("stacked", "mat"):
        contents = {"qpos": np.dstack([ANGLES] * 3)}
    for path in (written(tmp_path, suffix, contents), tmp_path):
        assert_is_the_motion(robofot.load(path, rate=None if timed else 8), count)
    assert timed or "Hz was assumed" in notices(robofot.load(path))


@pytest.mark.parametrize("suffix", WRITERS)
@given(arrays(float, st.tuples(st.integers(3, 9), st.integers(4, 9)), elements=st.floats(-3, 3), unique=True))
def test_any_angles_come_back_whichever_side_is_longer(tmp_path_factory, suffix, angles):
    path = written(tmp_path_factory.mktemp("any"), suffix, {"time": TIME[: len(angles)], "q": angles})
    np.testing.assert_array_equal(robofot.load(path)[0].positions, angles)


@pytest.mark.parametrize("suffix", ["npz", "mat", "hdf5"])
@given(st.floats(0, 1))
def test_a_cut_file_is_refused_or_read_rightly(tmp_path_factory, suffix, share):
    path = written(tmp_path_factory.mktemp("cut"), suffix, {"time": TIME, "q": ANGLES})
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    try:
        assert_is_the_motion(robofot.load(path))
    except RobofotError as error:
        assert path.name in str(error)


@given(st.integers(128, 300), st.integers(0, 255))
@example(176, 216)  # an unknown type of number, on which SciPy crashes
@example(145, 8)  # complex, with no imaginary part
def test_a_damaged_matlab_file_ends_in_a_result_or_our_error(tmp_path_factory, at, byte):
    scipy.io.savemat(path := tmp_path_factory.mktemp("damaged") / "demo.mat", {"q": ANGLES[:3, :4], "t": TIME[:3]})
    path.write_bytes(path.read_bytes()[:at] + bytes([byte]) + path.read_bytes()[at + 1 :])
    try:
        assert np.isfinite(robofot.load(path)[0].positions).all()
    except RobofotError as error:
        assert path.name in str(error)


def test_a_bare_array_and_the_timestamps_beside_it(tmp_path):
    np.save(tmp_path / "motion.npy", ANGLES)
    assert_is_the_motion(robofot.load(tmp_path / "motion.npy"), timed=False)
    np.save(tmp_path / "motion.npy", np.c_[TIME, ANGLES, SPEEDS])
    assert_is_the_motion(robofot.load(tmp_path / "motion.npy"))
    np.save(tmp_path / "joints_3.npy", ANGLES), np.save(tmp_path / "times_3.npy", TIME)
    assert_is_the_motion(robofot.load(tmp_path / "joints_3.npy"))


def test_names_come_from_arrays_attributes_and_cells(tmp_path):
    with h5py.File(written(tmp_path, "hdf5", {"t": TIME, "q": ANGLES}), "a") as file:
        file["q"].attrs["joint_names"] = NAMES
    written(tmp_path, "npz", {"t": TIME, "q": ANGLES, "joint_names": np.array(NAMES)})
    written(tmp_path, "mat", {"t": TIME, "q": ANGLES, "names": np.array(NAMES, object)})
    for path in tmp_path.iterdir():
        assert_is_the_motion(robofot.load(path), joints=NAMES)


def test_an_ambiguity_between_arrays_is_settled_by_topic(tmp_path):
    path = written(tmp_path, "npz", {"t": TIME, "joints_a": ANGLES, "joints_b": SENT})
    with pytest.raises(RobofotError, match=r"joints_a, joints_b.*`topic`"):
        robofot.load(path)
    assert_is_the_motion(robofot.load(path, topic="joints_a"))
    with pytest.raises(RobofotError, match=r"no joint positions, only eef_pose \(tool pose\)"):
        robofot.load(written(tmp_path, "npz", {"eef_pose": POSE}))


def test_matlabs_version_7_3_is_transposed_back(tmp_path):
    with h5py.File(path := tmp_path / "demo.mat", "w", userblock_size=512) as file:
        file["t"], file["q"] = TIME[None], ANGLES.T
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    found = robofot.load(path)
    assert_is_the_motion(found)
    assert "transposed" not in notices(found)


def test_zarr_in_its_newest_version_and_zipped(tmp_path):
    write_zarr(tmp_path / "demo.zarr", LAYOUTS["replay buffer"][0], 3)
    for path in (tmp_path / "demo.zarr", shutil.make_archive(tmp_path / "demo.zarr", "zip", tmp_path / "demo.zarr")):
        assert_is_the_motion(robofot.load(path), 2)


def test_an_old_zarr_package_does_not_call_a_new_store_damaged(tmp_path, monkeypatch):
    monkeypatch.setattr(zarr, "__version__", "2.18.3")
    (tmp_path / "demo.zarr/q").mkdir(parents=True)
    (tmp_path / "demo.zarr/zarr.json").write_text('{"zarr_format": 3, "node_type": "group"}')
    (tmp_path / "demo.zarr/q/zarr.json").write_text(
        '{"zarr_format": 3, "node_type": "array", "shape": [50, 7], "data_type": "float64"}'
    )
    with pytest.raises(RobofotError, match=r"format 3\. Install zarr 3"):
        robofot.load(tmp_path / "demo.zarr")


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def test_pickles_are_named_and_never_opened(tmp_path):
    trap = np.array([Trap(tmp_path / "opened")], object)
    np.save(tmp_path / "joints.npy", trap)
    (tmp_path / "demo.pkl").write_bytes(pickle.dumps(trap))
    for name in ("joints.npy", "demo.pkl"):
        with pytest.raises(RobofotError, match=r"pickle.*numpy\.savez"):
            robofot.load(tmp_path / name)
    found = robofot.load(written(tmp_path, "npz", {"t": TIME, "q": ANGLES, "extras": trap}))
    assert_is_the_motion(found)
    description = written(tmp_path, "zarr", {"q": ANGLES}) / "q/.zarray"
    description.write_text(json.dumps(json.loads(description.read_text()) | {"compressor": {"id": "pickle"}}))
    (description.parent / "0.0").write_bytes(pickle.dumps(trap))
    with pytest.raises(RobofotError, match="packed with pickle"):
        robofot.load(tmp_path / "demo.zarr")
    assert "was not opened" in notices(found) and not (tmp_path / "opened").exists()


def test_sizes_and_depths_are_refused_from_what_a_file_declares(tmp_path):
    with (tmp_path / "q.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (10**10, 7)})
    with h5py.File(tmp_path / "large.hdf5", "w") as file:
        file.create_dataset("q", (10**10, 7), float, chunks=(10, 7))
    zarr.open_group(tmp_path / "large.zarr", mode="w").zeros(name="q", shape=(10**10, 7))
    for suffix in ("hdf5", "mat"):
        written(tmp_path, suffix, {"a/" * 40 + "q": ANGLES})
    for path in tmp_path.iterdir():
        with pytest.raises(RobofotError, match="past the limit"):
            robofot.load(path)


def test_hdf5_is_not_followed_into_other_files(tmp_path):
    (tmp_path / "private").write_bytes(ANGLES.tobytes())
    with h5py.File(tmp_path / "demo.hdf5", "w") as file:
        file.create_dataset("q", ANGLES.shape, float, external=[(str(tmp_path / "private"), 0, ANGLES.nbytes)])
    with pytest.raises(RobofotError, match="in other files"):
        robofot.load(tmp_path / "demo.hdf5")


@pytest.mark.parametrize(("named", "robot"), [("Sawyer", "sawyer"), ("Panda", "panda"), ("IIWA", "iiwa")])
def test_robomimic_files_are_of_the_robot_that_they_name(tmp_path, cli, named, robot):
    with h5py.File(written(tmp_path, "hdf5", twice(obs__robot0_joint_pos=ANGLES)), "a") as file:
        file["data"].attrs["env_args"] = json.dumps({"env_kwargs": {"robots": [named], "control_freq": 8}})
    assert_is_the_motion(robofot.load(tmp_path), 2)
    line = next(line for line in cli("inspect", tmp_path)[1].splitlines() if line.startswith("Robot"))
    assert robot in line.casefold() and ("panda" in line) == (robot == "panda")
