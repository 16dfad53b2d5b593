"""How fast motions are mapped and checked, and how the shortcuts agree: python benchmarks/checks.py [PART ...]

The parts are `agreement`, `release` and `mink`, which needs `pip install mink`. All motions are simulated.
"""

import json
import sys
import tempfile
import time
import warnings
from collections import Counter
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
from robofot.kinematics.chains import Chain
from robofot.kinematics.matching import rig_for
from robofot.kinematics.robots import get_robot
from robofot.retarget.end_effector import rotations_of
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


def _pose_errors(chain: Chain, joints: np.ndarray, positions: np.ndarray, rotations: np.ndarray) -> np.ndarray:
    """(2, T), in metres and radians."""
    reached, facing = chain.forward(joints)
    angles = Rotation.from_matrix(facing @ rotations.swapaxes(1, 2)).magnitude()
    return np.array([np.linalg.norm(reached - positions, axis=1), angles])


def mink(folder: Path) -> Table:
    """Both follow the same paths of the end effector. mink is given those, and the mapping has to find them too."""
    import mink
    import mujoco

    from robofot.retarget.cell import synthesis

    source, five = simulate("bins-Bread", 40, 0), simulate("bins-Bread", 5, 1, "baxter")
    fitted, seconds = robofot.MotionFOT().fit(source, five), []
    for _ in range(ROUNDS):
        began = time.process_time()
        mapped = fitted.transform(source)
        seconds.append(time.process_time() - began)

    rig = rig_for(mapped[0].joints, "baxter")
    (chain,), (link,) = rig.chains, rig.end_effectors
    urdf = fromstring(arm_urdf(rig.robot, rig.joints, solid=False))
    for joint in urdf.findall("joint"):
        if joint.get("name") not in rig.joints:
            joint.set("type", "fixed")
    urdf.append(fromstring('<mujoco><compiler fusestatic="false" balanceinertia="true" boundinertia="1e-6"/></mujoco>'))
    model = mujoco.MjModel.from_xml_string(tostring(urdf, "unicode"))
    assert model.nq == len(rig.joints)
    configuration, limits = mink.Configuration(model), [mink.ConfigurationLimit(model)]
    task = mink.FrameTask(link, "body", position_cost=1, orientation_cost=0.3)

    # The paths that the mapping asks its inverse kinematics for, at every sample that it returns.
    plans, synthesise = [], synthesis.synthesise
    with patch("robofot.retarget.cell.mapping.synthesise") as spy:
        spy.side_effect = lambda cell, own, at: plans.extend((cell, it) for it in own) or synthesise(cell, own, at)
        fitted.transform(source)
    goals = []
    for (cell, plan), motion in zip(plans, mapped, strict=True):
        poses = synthesis._goals(cell, plan, motion.phase * plan.duration)[0]
        goals.append((poses[:, :3], rotations_of(poses)))
    ours = np.hstack([_pose_errors(chain, it.positions, *goal) for it, goal in zip(mapped, goals, strict=True)])
    tolerances = np.percentile(ours, 99, axis=1)

    def solve(start: np.ndarray, targets: list, stop_early: bool) -> list[np.ndarray]:
        configuration.update(start)
        solutions = []
        for target in targets:
            task.set_target(target)
            for _ in range(20):
                error = task.compute_error(configuration).reshape(2, 3) if stop_early else None
                if error is not None and (np.linalg.norm(error, axis=1) <= tolerances).all():
                    break
                velocity = mink.solve_ik(configuration, [task], 1, "daqp", damping=1e-6, limits=limits)
                configuration.integrate_inplace(velocity, 1)
                if not stop_early:
                    break
            solutions.append(configuration.q)
        return solutions

    def row(name: str, total: float, errors: np.ndarray) -> list:
        high = np.percentile(errors, 99, axis=1)
        return [name, 1e3 * total / len(source), total / np.median(seconds), 1e3 * high[0], np.degrees(high[1])]

    rows = [row("robofot's whole mapping", float(np.median(seconds)), ours)]
    quaternions = [Rotation.from_matrix(rotations).as_quat()[:, [3, 0, 1, 2]] for _, rotations in goals]
    targets = [list(map(mink.SE3, np.hstack([it, goal[0]]))) for it, goal in zip(quaternions, goals, strict=True)]
    for name, stop_early in (("mink, until as accurate", True), ("mink, one step a sample", False)):
        began = time.process_time()
        solved = [solve(it.positions[0], own, stop_early) for it, own in zip(mapped, targets, strict=True)]
        total = time.process_time() - began
        errors = [_pose_errors(chain, np.array(it), *goal) for it, goal in zip(solved, goals, strict=True)]
        rows.append(row(name, total, np.hstack(errors)))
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
