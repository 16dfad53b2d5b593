"""How fast motions are mapped and checked, and how the shortcuts agree: python benchmarks/checks.py [PART ...]

The parts are `agreement`, `release` and `mink`, which needs `pip install mink`. All motions are simulated.
"""

import json
import math
import sys
import tempfile
import time
import warnings
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from unittest.mock import patch
from xml.etree.ElementTree import fromstring, tostring

import numpy as np
from mixed_motions import mixed_motions, weakened
from scipy.spatial.transform import Rotation
from timing import RELEASE, timed, versions

import robofot
from robofot._parallel import allow_forks
from robofot.data.batch import as_batch
from robofot.data.trajectory import Array, resample_grid
from robofot.kinematics.matching import rig_for
from robofot.kinematics.rigs import Rig
from robofot.kinematics.robots import get_robot
from robofot.retarget.cell import synthesis
from robofot.retarget.cell.observation import Cell
from robofot.retarget.end_effector import EndEffectors, ik_samples, joined, rotations_of
from robofot.sim.feasibility import check_motions
from robofot.sim.synthetic import simulate, write_mime, write_pilot
from robofot.sim.world import arm_urdf
from robofot.workflow.report.tables import Table

ROBOTS, WEAK_ROBOTS = ("baxter", "sawyer", "panda", "ur5", "so101", "xarm7", "g1"), {"ur5": 0.35, "panda": 0.5}
MAP_AND_CHECK = """import json, time, robofot
source, five = robofot.load("source"), robofot.load("target", "left")
fitted, began = robofot.MotionFOT().fit(source, five), time.process_time()
mapped = fitted.transform(source)
between = time.process_time()
kept = robofot.make_playable(mapped, demonstrations=five).kept
seconds = [between - began, time.process_time() - between]
samples = sum(len(it.time) for it in kept) / len(kept)
print(json.dumps([*(1e3 * it / len(source) for it in seconds), len(kept), samples]))"""
ROUNDS = 3


def agreement(folder: Path) -> Table:
    allow_forks()
    robots = {name: (get_robot(name), name) for name in ROBOTS}
    robots |= {f"{name}, weak": (weakened(name, share, folder), name) for name, share in WEAK_ROBOTS.items()}
    rows = []
    for title, (robot, name) in robots.items():
        joints = tuple(joint for arm in get_robot(name).arms for joint in arm)
        motions = as_batch(list(mixed_motions(robot, joints, 120, seed=1)), "motions")
        quick, full = (check_motions(motions, robot, in_full=in_full).verdicts for in_full in (False, True))
        pairs = list(zip(quick, full, strict=True))
        alike = sum((ours.rejected, ours.repairs) == (true.rejected, true.repairs) for ours, true in pairs)
        wrongly_kept = sum(bool(true.rejected and not ours.rejected) for ours, true in pairs)
        counts = Counter(it.rejected for it in full) + Counter(f"{it} repair" for one in full for it in one.repairs)
        kinds = ("collision", "tracking", "collision repair", "tracking repair")
        rows.append([title, len(pairs), alike, wrongly_kept, len(pairs) - counts[None], *(counts[it] for it in kinds)])
    rows.append(["all", *map(sum, list(zip(*rows, strict=True))[1:])])
    header = ["robot", "motions", "same verdict and repairs", "wrongly kept", "rejected", *kinds]
    return Table("The check beside one that skips nothing (simulated motions)", header, rows)


def release(folder: Path) -> Table:
    write_pilot(folder / "source", simulate("bins-Bread", 100, 0), bins=True)
    write_mime(folder / "target", simulate("bins-Bread", 5, 1, "baxter"))
    with versions() as known:
        runs: dict[str, list[list[float]]] = {name: [] for name in known}
        for name, version in [*known.items()] * ROUNDS:
            runs[name].append(json.loads(timed([sys.executable, "-c", MAP_AND_CHECK], version, folder).lines[-1][1]))
    medians = {name: np.median(values, axis=0) for name, values in runs.items()}
    rows = [[name, *it.tolist(), it[:2].sum() / medians[RELEASE][:2].sum()] for name, it in medians.items()]
    header = ["version", "mapping", "checking", "kept of 100", "samples in each", "share of the release's time"]
    return Table("Processor ms for each motion, from Sawyer to Baxter (simulated data)", header, rows)


class _MinkArm:
    """mink on a model of the arm alone, with its joint limits."""

    def __init__(self, rig: Rig) -> None:
        import mink
        import mujoco

        urdf = fromstring(arm_urdf(rig.robot, rig.joints, solid=False))
        for joint in urdf.findall("joint"):
            if joint.get("name") not in rig.joints:
                joint.set("type", "fixed")
        urdf.append(
            fromstring('<mujoco><compiler fusestatic="false" balanceinertia="true" boundinertia="1e-6"/></mujoco>')
        )
        model = mujoco.MjModel.from_xml_string(tostring(urdf, "unicode"))
        self.mink, self.configuration, self.limits = mink, mink.Configuration(model), [mink.ConfigurationLimit(model)]
        self.pose = mink.FrameTask(rig.end_effectors[0], "body", position_cost=1, orientation_cost=0.3)
        self.posture = mink.PostureTask(model, cost=1e-3)

    def follow(self, start: Array, goals: Array, postures: Array | None, tolerances: Array, skips: bool) -> Array:
        """As mink's examples do: step until the pose is within tolerance. With `skips`, no step if it is already."""
        configuration, solutions = self.configuration, []
        tasks = [self.pose] if postures is None else [self.pose, self.posture]
        configuration.update(start)

        def is_reached() -> bool:
            x, y, z, *rotation = self.pose.compute_error(configuration).tolist()
            return math.hypot(x, y, z) <= tolerances[0] and math.hypot(*rotation) <= tolerances[1]

        for row, goal in enumerate(goals):
            self.pose.set_target(self.mink.SE3(goal))
            if postures is not None:
                self.posture.set_target(postures[row])
            for _ in range(0 if skips and is_reached() else 20):
                velocity = self.mink.solve_ik(configuration, tasks, 1, "daqp", damping=1e-6, limits=self.limits)
                configuration.integrate_inplace(velocity, 1)
                if is_reached():
                    break
            solutions.append(configuration.q)
        return np.array(solutions)


def _asked_and_solved(fitted: robofot.MotionFOT, source: list) -> list[tuple[Array, Array, Array]]:
    """For each motion, at every sample: the pose and the posture that the mapping wants, and the joints it finds."""
    found = []

    def record(cell: Cell, plans: list, fractions: list) -> list:
        motions = synthesis.synthesise(cell, plans, fractions)
        for plan, at, motion in zip(plans, fractions, motions, strict=True):
            found.append((*synthesis._goals(cell, plan, at * plan.duration), motion.joints))
        return motions

    with patch("robofot.retarget.cell.mapping.synthesise", record):
        fitted.transform(source)
    return found


def mink(_: Path) -> Table:
    """Both follow the same paths of the end effector. mink is given those, and the mapping has to find them too."""
    source, five = simulate("bins-Bread", 40, 0), simulate("bins-Bread", 5, 1, "baxter")
    fitted, rig = robofot.MotionFOT().fit(source, five), rig_for(five[0].joints, "baxter")
    poses, postures, solved = zip(*_asked_and_solved(fitted, source), strict=True)
    positions, rotations = np.vstack(poses)[:, :3], rotations_of(np.vstack(poses))
    goals = np.hstack([Rotation.from_matrix(rotations).as_quat()[:, [3, 0, 1, 2]], positions])
    goals, arm = np.split(goals, np.cumsum(list(map(len, poses)))[:-1]), _MinkArm(rig)

    def errors(joints: Sequence[Array]) -> Array:
        """The 99th percentiles, in metres and radians."""
        reached, facing = rig.chains[0].forward(np.vstack(joints))
        angles = Rotation.from_matrix(facing @ rotations.swapaxes(1, 2)).magnitude()
        return np.percentile([np.linalg.norm(reached - positions, axis=1), angles], 99, axis=1)

    def by_mink(with_posture: bool) -> list[Array]:
        return [
            arm.follow(joints[0], goal, posture if with_posture else None, tolerances, skips=not with_posture)
            for joints, goal, posture in zip(solved, goals, postures, strict=True)
        ]

    def by_robofot() -> list[Array]:
        """As the mapping does it: a batch of evenly spaced poses is solved, and a spline joins them."""
        count = int(ik_samples(np.array([max(map(len, poses)) / 100]))[0])
        wanted, preferred = (np.vstack([resample_grid(it[None], count) for it in part]) for part in (poses, postures))
        solutions, _ = end_effectors.track(wanted, preferred)
        return [at(np.linspace(0, 1, len(own))) for at, own in zip(joined(solutions), poses, strict=True)]

    end_effectors, tolerances = EndEffectors.of_curves(as_batch(five, "target"), "baxter"), errors(solved)
    ways = {
        "robofot's whole mapping, with objects": lambda: fitted.transform(source) and solved,
        "robofot's inverse kinematics alone": by_robofot,
        "mink, near the same postures": lambda: by_mink(with_posture=True),
        "mink, with no posture, and no step while within tolerance": lambda: by_mink(with_posture=False),
    }
    seconds, results = {name: [] for name in ways}, {}
    for name, work in [*ways.items()] * ROUNDS:
        began = time.process_time()
        results[name] = work()
        seconds[name].append(time.process_time() - began)
    medians = 1e3 * np.median(list(seconds.values()), axis=1) / len(source)
    rows = [
        [name, ms, ms / medians[0], *(errors(results[name]) * [1e3, 180 / np.pi]).tolist()]
        for name, ms in zip(ways, medians.tolist(), strict=True)
    ]
    header = ["", "processor ms a motion", "times robofot's", "99th percentile in mm", "in degrees"]
    return Table("Following mapped paths with Baxter's arm at 100 Hz (simulated data)", header, rows)


def main() -> None:
    parts = {part.__name__: part for part in (release, mink, agreement)}
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"Unknown part {unknown.pop()!r}.\n{__doc__}")
    warnings.simplefilter("ignore", robofot.RobofotWarning)
    for name in (name for name in parts if name in sys.argv[1:] or not sys.argv[1:]):
        with tempfile.TemporaryDirectory() as folder:
            print(parts[name](Path(folder)).markdown(), flush=True)


if __name__ == "__main__":
    main()
