import tempfile
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import RIGHT_ARM, arm_motions
from hypothesis import given
from hypothesis import strategies as st

import robofot
from robofot import RobofotError, Trajectory

EXPORTS = {"csv": "csv", "robomimic": "demo.hdf5", "lerobot": "lerobot", "robofot": "trajectories.h5"}


@pytest.mark.parametrize("format", EXPORTS)
@given(
    st.integers(0, 1000),
    st.sampled_from([0.002, 0.1, 5]),
    st.sampled_from([RIGHT_ARM, ["=1+1", "a,b", "<i>é"]]),
    st.booleans(),
)
def test_exports_read_back_unchanged(format, seed, step, joints, simulated):
    rng = np.random.default_rng(seed)
    times = [np.r_[0, rng.uniform(step, 2 * step, count).cumsum()] for count in rng.integers(1, 20, 3)]
    curves = [
        Trajectory(f"a/{i}", t, rng.normal(size=(len(t), len(joints))), joints, simulated) for i, t in enumerate(times)
    ]
    with tempfile.TemporaryDirectory() as folder:
        robofot.save(curves, Path(folder, EXPORTS[format]), format)
        found = robofot.load(Path(folder, EXPORTS[format]))
    for given_curve, curve in zip(curves, found, strict=True):
        assert (curve.name, curve.joints, curve.simulated) == (given_curve.name, given_curve.joints, simulated)
        np.testing.assert_array_equal(curve.time, given_curve.time)
        np.testing.assert_array_equal(curve.positions, given_curve.positions)


@pytest.mark.parametrize("joints", ["x y z elbow", "speed q1 q2", "a1 a2 b1 b2", "step trial", "q1 q2 q1_cmd q2_cmd"])
def test_an_exported_folder_reads_back_whatever_its_joints_are_called(tmp_path, joints):
    names = tuple(joints.split())
    robofot.save([Trajectory("a/b", [0, 0.1, 0.2], np.eye(3, len(names)), names)], tmp_path / "out", "csv")
    assert robofot.load(tmp_path / "out")[0].joints == robofot.load(tmp_path / "out/a/b.csv")[0].joints == names


def test_an_edited_export_is_judged_as_any_table(tmp_path):
    robofot.save([Trajectory("a", [0, 0.1], np.eye(2), ["q1", "q2"])], tmp_path / "out", "csv")
    (tmp_path / "out/a.csv").write_text("time,q1,q2,temperature\n0,1,0,30\n0.1,0,1,31\n")
    assert robofot.load(tmp_path / "out")[0].joints == ("q1", "q2")


def test_playback_csv_is_a_header_and_plain_rows(tmp_path):
    robofot.save(arm_motions("baxter", 1), tmp_path / "motion.csv")
    header, *lines = (tmp_path / "motion.csv").read_text().splitlines()
    assert header.split(",") == ["time", *RIGHT_ARM]
    assert np.array([line.split(",") for line in lines], dtype=float).shape == (41, 8)


def test_names_stay_text_and_inside_the_folder(tmp_path):
    curve = Trajectory("../../escape", [0, 0.1], [[1], [2]], ["=cmd()"])
    robofot.save([curve, replace(curve, name="../../ESCAPE")], tmp_path / "deep/er/out", "csv")
    files = list(tmp_path.rglob("*.csv"))
    assert len(files) == 2 and all(file.is_relative_to(tmp_path / "deep/er/out") for file in files)
    assert files[0].read_text().startswith("time,'=cmd()")


def test_only_robofots_own_folder_is_replaced(tmp_path):
    robofot.save(arm_motions("baxter", 3), tmp_path / "out", "csv")
    robofot.save(arm_motions("baxter", 2), tmp_path / "out", "csv")
    assert len(robofot.load(tmp_path / "out")) == 2
    (tmp_path / "out/mine.txt").write_text("precious")
    with pytest.raises(RobofotError, match=r"mine\.txt"):
        robofot.save(arm_motions("baxter", 1), tmp_path / "out", "csv")
    assert (tmp_path / "out/mine.txt").read_text() == "precious"


def test_a_newer_format_is_refused(tmp_path):
    robofot.save(arm_motions("baxter", 1), tmp_path / "curves.h5")
    with h5py.File(tmp_path / "curves.h5", "a") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(RobofotError, match="Upgrade robofot"):
        robofot.load(tmp_path / "curves.h5")
