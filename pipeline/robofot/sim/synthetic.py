"""How a person would do each task: the hand's waypoints in table coordinates, a little different every time.

Simulated stand-ins for the paper's four tasks: scripts played with human timing, and tried in the physics.

Simulated demonstrations in the layouts of MIME and the RoboTurk pilot, so that the real readers run.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import orjson
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from robofot._parallel import in_parallel
from robofot.data.grippers import named_channels
from robofot.data.trajectory import Array, Trajectory
from robofot.errors import DataError
from robofot.kinematics.robots import ARMS
from robofot.sim import repair
from robofot.sim import tasks as props
from robofot.sim.scene import fault_in, play
from robofot.sim.tasks import TASKS, Point, Setup, get_setup

Generator = np.random.Generator
_DOWN = Rotation.from_euler("y", np.pi)
_FORWARD = Rotation.from_euler("y", 0.61 * np.pi)  # tilted, so that the wrist clears the table


@dataclass(frozen=True)
class Waypoint:
    place: Array  # between the fingers' pads, in metres
    turn: Rotation
    seconds: float  # that the way here usually takes
    pause: float = 0.0  # with none, the next move blends in
    grips: bool = False  # whether the gripper closes here, or opens again


def _about(rng: Generator, centre: Point | Array, spread: Point) -> Array:
    return np.array(centre) + rng.uniform(-1, 1, 3) * spread


def _yawed(angle: float) -> Rotation:
    return Rotation.from_euler("z", angle)


def _above(rng: Generator, place: Array, height: float, sway: float = 0.02) -> Array:
    return place + _about(rng, (0, 0, height), (sway, sway, 0.03))


def _pick_up(rng: Generator, pick: Array, height: float, turn: Rotation) -> list[Waypoint]:
    grasp = pick + _about(rng, (0, 0, height), (0, 0, 0.003))
    return [
        Waypoint(_above(rng, grasp, 0.15, 0.015), turn, 1.8, 0.15),
        Waypoint(grasp, turn, 1.1, 0.15, grips=True),
        Waypoint(_above(rng, grasp, 0.17, 0.025), turn, 1.0),
    ]


def _put_down(rng: Generator, place: Array, turn: Rotation, height: float, sway: float) -> list[Waypoint]:
    return [
        Waypoint(_above(rng, place, height, sway), turn, 1.7, 0.2),
        Waypoint(place, turn, 0.9, 0.1, grips=True),
        Waypoint(_above(rng, place, 0.11, 0.012), turn, 0.8),
    ]


def _bins_bread(rng: Generator, pick: Array, twist: float) -> list[Waypoint]:
    drop = props.BIN_PLACE + _about(rng, (0, 0, 0.045), (0.015, 0.015, 0.008))
    release = _yawed(rng.uniform(-0.25, 0.25)) * _DOWN
    return [*_pick_up(rng, pick, 0.024, _yawed(0.7 * twist) * _DOWN), *_put_down(rng, drop, release, 0.13, 0.025)]


def _pegs_round_nut(rng: Generator, pick: Array, twist: float) -> list[Waypoint]:
    heading = _yawed(rng.uniform(-0.5, 0.5))
    drop = props.PEG_PLACE + _about(rng, (0, 0, 0.04), (0.004, 0.004, 0.01)) - heading.apply(props.NUT_HOLE)
    return [*_pick_up(rng, pick, 0.019, _yawed(twist) * _DOWN), *_put_down(rng, drop, heading * _DOWN, 0.13, 0.008)]


def _picking_left(rng: Generator, pick: Array, twist: float) -> list[Waypoint]:
    grasp, release = (_yawed(angle) * _DOWN for angle in (0.6 * twist, rng.uniform(-0.3, 0.3)))
    way = _pick_up(rng, pick, 0.036, grasp)
    aside = way[1].place + _about(rng, (-0.03, 0.1, 0.003), (0.04, 0.06, 0))
    return [*way, *_put_down(rng, aside, release, 0.22, 0.03)]


def _pour_left(rng: Generator, pick: Array, twist: float) -> list[Waypoint]:
    heading = _yawed(0.2 * twist - 0.2)
    level, cup = heading * _FORWARD, pick + _about(rng, (0, 0, 0.058), (0, 0, 0.003))
    tipped = level * Rotation.from_euler("z", rng.uniform(1.95, 2.25))
    mouth = (tipped * level.inv()).apply((0, 0, props.CUP_HEIGHT - cup[2]))
    over = props.BOWL_PLACE + _about(rng, (0, 0.02, 0.115), (0.012, 0.012, 0.01)) - mouth
    back = cup + _about(rng, (0, 0, 0.002), (0.025, 0.025, 0))

    def before(place: Array) -> Array:
        return place + heading.apply(_about(rng, (-0.11, 0, 0.02), (0.015, 0.008, 0.008)))

    return [
        Waypoint(before(cup), level, 1.8, 0.1),
        Waypoint(cup, level, 0.9, 0.15, grips=True),
        Waypoint(_above(rng, cup, 0.1), level, 0.8),
        Waypoint(_above(rng, over, 0.03, 0.01), level, 1.3, 0.1),
        Waypoint(over, tipped, 1.7, 0.7),
        Waypoint(_above(rng, back, 0.1), level, 1.8),
        Waypoint(back, level, 1.0, 0.1, grips=True),
        Waypoint(before(back), level, 0.8),
    ]


# From where the object stands, and how it is turned between -1 and 1.
SCRIPTS: dict[str, Callable[[Generator, Array, float], list[Waypoint]]] = {
    "bins-Bread": _bins_bread,
    "pegs-RoundNut": _pegs_round_nut,
    "Pour-left": _pour_left,
    "Picking-left": _picking_left,
}


_ENCODER_STEP = 2 * np.pi / 2**14
_GRIP_SECONDS = 0.3
_CARE_SECONDS = 1.2  # around a grasp or a release, in which the hand drifts less
_MOST_TAKES = 20


def _wander(rng: Generator, shape: tuple[int, ...], width: float) -> Array:
    return gaussian_filter1d(rng.standard_normal(shape), width, axis=0) * (2 * np.sqrt(np.pi) * width) ** 0.5


def _minimum_jerk(share: Array) -> Array:
    share = share.clip(0, 1)
    return share**3 * (10 - 15 * share + 6 * share**2)


def _schedule(way: list[Waypoint], rng: Generator) -> tuple[list[tuple[float, float]], list[float]]:
    """When each move starts and how long it takes, and when the gripper starts to close and to open."""
    pace, clock, spans, grips = rng.lognormal(0, 0.15), rng.uniform(0.1, 0.7), [], []
    for goal in way:
        seconds = pace * goal.seconds * rng.lognormal(0, 0.18)
        spans.append((clock, seconds))
        hesitation = rng.exponential(0.4) if rng.random() < 0.15 else 0
        clock += seconds + hesitation + (goal.pause * rng.lognormal(0, 0.5) or -0.2 * seconds)
        if goal.grips:
            grips.append(clock)
            clock += _GRIP_SECONDS + 0.1 * rng.lognormal(0, 0.5)
    return spans, grips


def _perform(setup: Setup, way: list[Waypoint], rng: Generator) -> tuple[Array, Array, Array]:
    """Times, poses and the gripper's opening, as a sum of overlapping minimum-jerk moves."""
    rig, start = setup.rig, np.array(setup.start) + rng.normal(0, 0.04, 7)
    places, turns = np.array([goal.place for goal in way]), np.array([goal.turn.as_matrix() for goal in way])
    moves = np.diff(np.vstack([start, setup.poses_for(places, turns, start)]), axis=0)
    spans, grips = _schedule(way, rng)
    time = np.arange(0, sum(spans[-1]) + 0.3, 0.01)
    positions = np.tile(start, (len(time), 1))
    for (begin, seconds), move, goal in zip(spans, moves, way, strict=True):
        lags = rng.normal(0, (0.01 if goal.grips else 0.03) * seconds, 7)
        positions += move * _minimum_jerk((time[:, None] - begin - lags) / seconds)
    care = np.exp(-0.5 * ((time[:, None] - grips) / _CARE_SECONDS) ** 2).max(axis=1, keepdims=True)
    drift, tremor = 0.008 * _wander(rng, positions.shape, 45), 0.0008 * _wander(rng, positions.shape, 2.5)
    positions += (1 - 0.85 * care) * drift + tremor
    closed, opened = (((time - moment) / _GRIP_SECONDS).clip(0, 1) for moment in grips)
    return (
        repair.slowed(time, positions, 0.9 * rig.limits("speed")),
        repair.into_range(positions, rig.limits("lower"), rig.limits("upper")),
        1 - closed + opened,
    )


def _recorded(name: str, setup: Setup, time: Array, positions: Array, opening: Array, rng: Generator) -> Trajectory:
    """Sampled as the real set is, and as its files will hold it: Baxter's at 100 Hz, Sawyer's in uneven steps."""
    if setup.robot == "baxter":
        samples = np.arange(int(100 * time[-1])) / 100
    else:
        samples = np.r_[0, rng.integers(5, 13, len(time) * 2).cumsum() * 0.002]
        samples = samples[samples < time[-1]]
    values, channels = CubicSpline(time, positions)(samples), setup.hand.channels
    if setup.robot == "baxter":
        values = (np.round(values / _ENCODER_STEP) * _ENCODER_STEP).round(6)
    gripper = np.outer(np.interp(samples, time, opening), list(channels.values())).round(6)
    return Trajectory(name, samples, values, setup.rig.joints, True, gripper, list(channels))


def _demonstrate(setup: Setup, seed: int, index: int) -> Trajectory:
    """As a person would, it tries again after a failure, with the object where it was."""
    task = setup.task
    key = [seed, list(TASKS).index(task.name), index]
    *offset, twist = np.random.default_rng(key).uniform(-1, 1, 3)
    pick = np.r_[task.pick + np.multiply(offset, task.pick_spread), 0]
    for take in range(1, _MOST_TAKES + 1):
        rng = np.random.default_rng([*key, take])
        curve = _recorded(f"demo{index:04d}", setup, *_perform(setup, SCRIPTS[task.name](rng, pick, twist), rng), rng)
        if not (fault := fault_in(play(setup, curve), task)):
            return curve
    raise DataError(f"{setup}: demonstration {index} of seed {seed} {fault} in its last take. Choose another seed.")


def simulate(task: str, count: int, seed: int, robot: str | None = None) -> list[Trajectory]:
    """Demonstrations that each do the task, by default on the paper's robot.

    With one seed, the object of each stands at the same place on every robot's table.
    """
    setup = get_setup(task, robot)
    return list(in_parallel(partial(_demonstrate, setup, seed), range(count), f"Simulating {task}"))


_IDLE_RIGHT_ARM = dict(zip(ARMS[1].joints, (0.08, -1.0, 1.19, 1.94, -0.67, 1.03, 0.5), strict=True))
_ARM_COLUMNS = [1, 3, 4, 5, 6, 7, 8]  # column 2 is the head
_FINGER_COLUMNS = [9, 10]


def write_mime(folder: Path, curves: Sequence[Trajectory]) -> None:
    """Left-arm curves at 100 Hz with their gripper, one folder each."""
    others = {"torso_t0": 0.0, "head_pan": 0.0, "head_nod": 0.0, **_IDLE_RIGHT_ARM}
    for curve in curves:
        demo = folder / curve.name
        demo.mkdir(parents=True)
        samples = (others | dict(zip(curve.joints, row, strict=True)) for row in curve.positions.round(6).tolist())
        lines = [orjson.dumps(sample, option=orjson.OPT_SORT_KEYS) for sample in samples]
        (demo / "joint_angles.txt").write_bytes(b"\n".join(lines) + b"\n")
        openings = named_channels(curve)["left_gripper"].tolist()
        (demo / "left_gripper.txt").write_text("".join(f"{opening}\n" for opening in openings))
        (demo / "right_gripper.txt").write_text("100.0\n" * len(lines))


def _model(joints: Sequence[str], objects: int) -> str:
    """As much of a MuJoCo model as fixes the order of the state's columns."""
    arm = "".join(f'<body><joint name="{name}"/>' for name in joints[1:])
    fingers = "".join(f'<body><joint name="r_gripper_{side}_finger_joint" type="slide"/></body>' for side in "lr")
    head = '<body><joint name="head_pan"/></body>'
    robot = f'<body><joint name="{joints[0]}"/>{head}{arm}{fingers}{"</body>" * len(joints)}'
    things = "".join(f'<body><joint name="object{index}" type="free"/></body>' for index in range(objects))
    return f"<mujoco><worldbody>{robot}{things}</worldbody></mujoco>\n"


def write_pilot(folder: Path, curves: Sequence[Trajectory], bins: bool) -> None:
    """Sawyer curves with their two fingers, as demo.hdf5 and models/. Speeds and objects are left at zero."""
    objects = 4 if bins else 2
    (folder / "models").mkdir(parents=True)
    with h5py.File(folder / "demo.hdf5", "w") as file:
        data = file.create_group("data")
        data.attrs["env"] = "SawyerPickPlaceBread" if bins else "SawyerNutAssemblyRound"
        for number, curve in enumerate(curves, 1):
            states = np.zeros((len(curve.time), 21 + 13 * objects))
            states[:, 0], states[:, _ARM_COLUMNS] = curve.time, curve.positions
            states[:, _FINGER_COLUMNS] = curve.gripper
            states[:, 2] = -curve.positions[:, 0]  # the head keeps facing forward
            demo = data.create_group(f"demo_{number}")
            demo.create_dataset("states", data=states, compression="lzf", track_times=False)
            demo.attrs["model_file"] = f"model_{number}.xml"
            (folder / "models" / f"model_{number}.xml").write_text(_model(curve.joints, objects))
