import json
from dataclasses import replace

import numpy as np
import pytest
from helpers import LEFT_ARM, RIGHT_ARM, arm_motions
from hypothesis import given
from hypothesis import strategies as st
from untidy import take

import robofot
from robofot import Trajectory
from robofot.evaluate.leakage import copies
from robofot.evaluate.splits import joined

TARGET = arm_motions("baxter", 6, seed=1)


def found(source, target):
    return copies(source, [f"s{i}" for i in range(len(source))], target, [f"t{i}" for i in range(len(target))])


CHANGES = {
    "as it is": lambda c: c,
    "trimmed": lambda c: replace(c, time=c.time[7:-12], positions=c.positions[7:-12]),
    "some joints": lambda c: Trajectory("x", c.time, c.positions[:, [5, 2]]),
    "trimmed, some joints, single precision": lambda c: Trajectory("x", c.time[9:], np.float32(c.positions[9:, 3:])),
    "resampled": lambda c: Trajectory("x", np.arange(100), c.stretched(100)),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_changed_copy_is_told_among_other_recordings(change):
    source = [CHANGES[change](curve) for curve in (*arm_motions("baxter", 4, seed=2), TARGET[3])]
    assert found(source, TARGET) == {(4, 3)} and found(TARGET, source) == {(3, 4)}


@pytest.mark.parametrize(
    ("folder", "joints"),
    [
        ("g1-pick", "right"),
        ("sawyer-pour", None),
        ("cr5-banana", None),
        ("baxter-dressing", None),
        ("ur5-pairs/a", None),
    ],
)
def test_real_recordings_of_one_task_are_no_copies(data, folder, joints):
    curves = robofot.load(data / folder, joints)
    curves = [it for it in curves if "play" not in it.name]  # which replay the others
    assert not found(curves[::2], curves[1::2])


def leader_arm(curves, lag=0.0, unit=1.0):
    """Another calibration, other senses and another order of joints, with noise of its own."""
    rng, count = np.random.default_rng(0), len(curves[0].joints)
    gains, offsets, order = (
        rng.uniform(0.9, 1.1, count) * rng.choice([-1, 1], count),
        rng.normal(size=count),
        rng.permutation(count),
    )
    seen = [it.at(it.time + lag) * gains + offsets + rng.normal(0, 1e-3, it.positions.shape) for it in curves]
    return [Trajectory("leader", it.time, unit * own[:, order]) for it, own in zip(curves, seen, strict=True)]


@pytest.mark.parametrize("change", [{}, {"unit": 180 / np.pi}, {"unit": 4096 / 2 / np.pi, "lag": 0.1}])
@pytest.mark.parametrize("folder", ["sawyer-place", "cr5-banana"])
def test_a_leader_arms_copy_is_told_among_its_other_takes(data, folder, change):
    curves = robofot.load(data / folder)[5:25]
    assert found(leader_arm([*curves[6:], curves[2]], **change), curves[:6]) == {(14, 2)}


def test_a_scripts_takes_are_no_copies_but_their_leader_arms_are():
    takes = [take(seed) for seed in range(66)]
    assert not found(takes[6:], takes[:6])
    assert found(leader_arm(takes[:6]), takes[:6]) == {(row, row) for row in range(6)}


@pytest.mark.parametrize("sides", [["--source-joints", "left"], ["--source-joints", "1-3"], ["--joints", "right"]])
def test_compare_refuses_the_targets_own_files_with_any_joints(cli, tmp_path, sides):
    arms = zip(arm_motions("baxter", 6, seed=2), TARGET, strict=True)
    both = [replace(b, positions=np.hstack([a.positions, b.positions]), joints=LEFT_ARM + RIGHT_ARM) for a, b in arms]
    for name in ("copy", "target"):
        robofot.save(both, tmp_path / name, "csv")
    code, printed = cli(
        "compare", tmp_path / "copy", tmp_path / "target", "--target-joints", "right", *sides, "-o", tmp_path / "out"
    )
    assert code == 2 and "test recordings would reach training" in printed


@given(st.lists(st.tuples(st.integers(0, 7), st.integers(0, 7)), max_size=4))
def test_joining_copies_never_breaks_a_group(same):
    labels = list("aabbccdd")
    new = joined(labels, same)
    assert all(new[a] == new[b] for a, b in [*same, (0, 1), (2, 3), (4, 5), (6, 7)])
    assert len(set(new)) >= 4 - len(same)


def test_a_copy_in_another_group_joins_the_two_groups(project, cli):
    curves = [replace(c, name=f"g{i // 2}_{i}") for i, c in enumerate(arm_motions("baxter", 10, seed=1))]
    curves[3] = replace(CHANGES["trimmed"](curves[0]), name="g1_3")
    robofot.save(curves, project / "target.h5"), robofot.save(arm_motions("sawyer", 4), project / "source.h5")
    (project / "datasets/a.yaml").write_text("path: source.h5")
    (project / "datasets/b.yaml").write_text("path: target.h5\ngroups: g\\d")
    (project / "params.yaml").write_text(
        "pairs: [{source: a, target: b}]\nprofiles: {quick: {seeds: 8}}\ntrain: {predictors: [linear]}"
    )
    assert cli("stage", "load")[0] == 0 and "copies of others" in cli("stage", "split")[1]
    for part in json.loads((project / "datasets/splits/b.json").read_text()):
        assert len({name in part["train"] for name in ("g0_0", "g0_1", "g1_2", "g1_3")}) == 1
