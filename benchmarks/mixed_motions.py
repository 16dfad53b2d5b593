"""Made-up motions of which some are fine, some graze the robot itself, and some ask for more torque than it has."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from xml.etree.ElementTree import tostring

import numpy as np
from scipy.interpolate import CubicSpline

from robofot import Trajectory
from robofot.kinematics.robots import Robot, get_robot
from robofot.sim.world import resolve_meshes


def weakened(name: str, share: float, folder: Path) -> Robot:
    """The robot as a URDF of one's own, with this share of its torques."""
    root = resolve_meshes(get_robot(name))[0]
    for limit in root.iter("limit"):
        limit.set("effort", str(share * float(limit.get("effort", 0))))
    path = folder / f"weak_{name}.urdf"
    path.write_bytes(tostring(root))
    return replace(get_robot(path), held=tuple(get_robot(name).rest.items()))


def mixed_motions(robot: Robot, joints: tuple[str, ...], count: int, seed: int) -> Iterator[Trajectory]:
    """Splines from the rest pose through random ones, of all sizes and tempos, some with a sensor's noise."""
    rng = np.random.default_rng(seed)
    ranges = [(robot.joints[name].lower, robot.joints[name].upper) for name in joints]
    lower, upper = np.clip(ranges, -np.pi, np.pi).T
    rest = np.array([robot.rest[name] for name in joints])
    for index in range(count):
        poses = rest + rng.uniform(0.2, 1.1) * (rng.uniform(lower, upper, (3, len(joints))) - rest)
        time = np.arange(0, rng.uniform(2, 8), 1 / 30)
        positions = CubicSpline(np.linspace(0, time[-1], 4), [rest, *poses], bc_type="clamped")(time)
        noise = rng.choice([0, 0, 0.002]) * rng.standard_normal(positions.shape)
        yield Trajectory(f"motion {index}", time, positions + noise, joints, simulated=True)
