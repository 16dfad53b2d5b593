"""Synthetic demonstrations of the paper's four tasks, and their files.

The object is placed first. The gripper then follows scripted waypoints with human-like timing and tremor, and the
demonstration is kept, with the object's simulated poses, only if it does the task.

The files have the layouts of MIME, the RoboTurk pilot and LeRobot, so that the real readers load them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import orjson
from numpy.random import Generator
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from robofot._parallel import in_parallel
from robofot.data.batch import Batch
from robofot.data.grippers import is_gripper, named_channels
from robofot.data.layout import COMPONENTS, Column, Layout
from robofot.data.objects import common_objects, resample_poses
from robofot.data.trajectory import Array, Trajectory
from robofot.errors import DataError
from robofot.io.export.columns import ExportSet
from robofot.io.export.lerobot import write_v3
from robofot.io.formats.lerobot import ENVIRONMENT
from robofot.io.hdf5_files import create_hdf5
from robofot.kinematics.robots import ARMS, SO_ARMS
from robofot.sim.repair import into_range, slowed
from robofot.sim.scene import Playback, fault_in, play
from robofot.sim.setups import Setup, get_setup
from robofot.sim.tasks import CUP_HEIGHT, NUT_HOLE, TASKS, Point, Task

_DOWN = Rotation.from_euler("y", np.pi)
_FORWARD = Rotation.from_euler("y", 0.61 * np.pi)  # tilted, so that the wrist clears the table
_MAX_ATTEMPTS = 20  # for one demonstration

# The demonstrator's timing. A sigma is that of a log-normal factor.
_TEMPO_SIGMA, _MOVE_SIGMA, _PAUSE_SIGMA = 0.15, 0.18, 0.5  # of a whole demonstration, one move and one pause
_START_DELAY = (0.1, 0.7)  # s, the least and the most
_HESITATION_CHANCE, _HESITATION_SECONDS = 0.15, 0.4  # after each move; the seconds are a mean
_OVERLAP = 0.2  # the fraction of a move without a pause that the next one overlaps
_GRIP_SECONDS, _GRIP_PAUSE_SECONDS = 0.3, 0.1  # that the gripper takes to close or open, and the wait after that
_FOLDING_SECONDS = 1.8  # that an arm takes to fold up at the end
_END_SECONDS = 0.3  # recorded after the last move
_JOINT_LAG, _GRIP_JOINT_LAG = 0.03, 0.01  # each joint's deviation in time, as a fraction of the move
_SPEED_FRACTION = 0.9  # of the robot's speed limits

# The demonstrator's imprecision, as standard deviations in radians, with widths in steps.
_STEP_SECONDS = 0.01
_START_SPREAD, _FOLDED_SPREAD = 0.04, 0.015
_DRIFT, _DRIFT_WIDTH = 0.008, 45
_TREMOR, _TREMOR_WIDTH = 0.0008, 2.5
_CARE, _CARE_SECONDS = 0.85, 1.2  # the drift is this much smaller around a grasp or a release

# The real data sets' files.
_MIME_RATE, _LEROBOT_RATE = 100, 30  # Hz
_SERVO_STEP = 2 * np.pi / 4095
_BAXTER_ENCODER_STEP = 2 * np.pi / 2**14
_IDLE_RIGHT_ARM = dict(zip(ARMS[1].joints, (0.08, -1.0, 1.19, 1.94, -0.67, 1.03, 0.5), strict=True))
_PILOT_TICK_SECONDS, _PILOT_TICKS = 0.002, (5, 13)  # samples are 5 to 12 ticks apart
_PILOT_ARM_COLUMNS, _PILOT_HEAD_COLUMN, _PILOT_FINGER_COLUMNS = [1, 3, 4, 5, 6, 7, 8], 2, [9, 10]
_PILOT_ROBOT_WIDTH, _PILOT_OBJECT_WIDTH = 21, 13  # state columns: the time and the robot, and each free object
_PILOT_FIRST_OBJECT_COLUMN = 11
_MUJOCO_POSE_ORDER = [0, 1, 2, 6, 3, 4, 5]  # its quaternions start with w


@dataclass(frozen=True)
class _Waypoint:
    """A pose of the gripper in table coordinates."""

    position: Array  # between the fingers' pads, in metres
    rotation: Rotation
    seconds: float  # the usual duration of the move to here
    pause: float = 0.0  # s; with none, the next move blends in
    grips: bool = False  # whether the gripper closes here, or opens again


def _near(rng: Generator, centre: Point | Array, spread: Point) -> Array:
    """A uniformly random point within `spread` of `centre`."""
    return np.array(centre) + rng.uniform(-1, 1, 3) * spread


def _yaw(angle: float) -> Rotation:
    return Rotation.from_euler("z", angle)


def _above(rng: Generator, position: Array, height: float, sway: float = 0.02) -> Array:
    return position + _near(rng, (0, 0, height), (sway, sway, 0.03))


def _pick_up(rng: Generator, pick: Array, height: float, rotation: Rotation) -> list[_Waypoint]:
    grasp = pick + _near(rng, (0, 0, height), (0, 0, 0.003))
    return [
        _Waypoint(_above(rng, grasp, 0.15, 0.015), rotation, 1.8, 0.15),
        _Waypoint(grasp, rotation, 1.1, 0.15, grips=True),
        _Waypoint(_above(rng, grasp, 0.17, 0.025), rotation, 1.0),
    ]


def _put_down(rng: Generator, position: Array, rotation: Rotation, height: float, sway: float) -> list[_Waypoint]:
    return [
        _Waypoint(_above(rng, position, height, sway), rotation, 1.7, 0.2),
        _Waypoint(position, rotation, 0.9, 0.1, grips=True),
        _Waypoint(_above(rng, position, 0.11, 0.012), rotation, 0.8),
    ]


def _bins_bread(rng: Generator, pick: Array, yaw: float, fixture: Point) -> list[_Waypoint]:
    drop = fixture + _near(rng, (0, 0, 0.045), (0.015, 0.015, 0.008))
    release = _yaw(rng.uniform(-0.25, 0.25)) * _DOWN
    return [*_pick_up(rng, pick, 0.024, _yaw(yaw) * _DOWN), *_put_down(rng, drop, release, 0.13, 0.025)]


def _pegs_round_nut(rng: Generator, pick: Array, yaw: float, fixture: Point) -> list[_Waypoint]:
    heading = _yaw(rng.uniform(-0.5, 0.5))
    drop = fixture + _near(rng, (0, 0, 0.04), (0.004, 0.004, 0.01)) - heading.apply(NUT_HOLE)
    return [*_pick_up(rng, pick, 0.019, _yaw(yaw) * _DOWN), *_put_down(rng, drop, heading * _DOWN, 0.13, 0.008)]


def _picking_left(rng: Generator, pick: Array, yaw: float, _: Point) -> list[_Waypoint]:
    release = _yaw(rng.uniform(-0.3, 0.3)) * _DOWN
    waypoints = _pick_up(rng, pick, 0.036, _yaw(yaw) * _DOWN)
    aside = waypoints[1].position + _near(rng, (-0.03, 0.1, 0.003), (0.04, 0.06, 0))
    return [*waypoints, *_put_down(rng, aside, release, 0.22, 0.03)]


def _pour_left(rng: Generator, pick: Array, yaw: float, fixture: Point) -> list[_Waypoint]:
    heading = _yaw(yaw)
    level = heading * _FORWARD
    cup = pick + _near(rng, (0, 0, 0.058), (0, 0, 0.003))
    tipped = level * Rotation.from_euler("z", rng.uniform(1.95, 2.25))
    mouth = (tipped * level.inv()).apply((0, 0, CUP_HEIGHT - cup[2]))
    over = fixture + _near(rng, (0, 0.02, 0.115), (0.012, 0.012, 0.01)) - mouth
    back = cup + _near(rng, (0, 0, 0.002), (0.025, 0.025, 0))

    def in_front_of(position: Array) -> Array:
        return position + heading.apply(_near(rng, (-0.11, 0, 0.02), (0.015, 0.008, 0.008)))

    return [
        _Waypoint(in_front_of(cup), level, 1.8, 0.1),
        _Waypoint(cup, level, 0.9, 0.15, grips=True),
        _Waypoint(_above(rng, cup, 0.1), level, 0.8),
        _Waypoint(_above(rng, over, 0.03, 0.01), level, 1.3, 0.1),
        _Waypoint(over, tipped, 1.7, 0.7),
        _Waypoint(_above(rng, back, 0.1), level, 1.8),
        _Waypoint(back, level, 1.0, 0.1, grips=True),
        _Waypoint(in_front_of(back), level, 0.8),
    ]


@dataclass(frozen=True)
class _Script:
    waypoints: Callable[[Generator, Array, float, Point], list[_Waypoint]]  # from the object's pose, and the fixture's
    yaws: tuple[float, float]  # the range of the object's


_SCRIPTS = {
    "bins-Bread": _Script(_bins_bread, (-0.7, 0.7)),
    "pegs-RoundNut": _Script(_pegs_round_nut, (-1.0, 1.0)),
    "Pour-left": _Script(_pour_left, (-0.4, 0.0)),
    "Picking-left": _Script(_picking_left, (-0.6, 0.6)),
}


def simulate(task: str, count: int, seed: int, robot: str | None = None) -> list[Trajectory]:
    """Make demonstrations that each do the task, by default on the paper's robot.

    With one seed, the object of each demonstration stands at the same position on every robot's table.
    """
    setup = get_setup(task, robot)
    return list(in_parallel(partial(_demonstrate, setup, seed), range(count), f"Simulating {task}"))


def draw_pick(task: Task, rng: Generator) -> tuple[Array, float]:
    """Where the object stands: its origin (3,) on the table, and its yaw."""
    *offset, twist = rng.uniform(-1, 1, 3)
    pick = np.r_[task.pick_centre + np.multiply(offset, task.pick_spread), 0]
    return pick, float(np.interp(twist, (-1, 1), _SCRIPTS[task.name].yaws))


def draw_start(setup: Setup, rng: Generator) -> Array:
    """The arm's first configuration."""
    spread = _FOLDED_SPREAD if setup.rests_folded else _START_SPREAD
    return np.array(setup.start) + rng.normal(0, spread, len(setup.start))


def _demonstrate(setup: Setup, seed: int, index: int) -> Trajectory:
    """One demonstration. After a failure it is attempted again, with the object in the same position."""
    task, script = setup.task, _SCRIPTS[setup.task.name]
    key = [seed, list(TASKS).index(task.name), index]
    pick, yaw = draw_pick(task, np.random.default_rng(key))
    for attempt in range(1, _MAX_ATTEMPTS + 1):
        rng = np.random.default_rng([*key, attempt])
        x, y, z = np.divide(setup.fixture_position, setup.scale)
        at_full_size = script.waypoints(rng, pick / setup.scale, yaw, (x, y, z))
        waypoints = [replace(waypoint, position=setup.scale * waypoint.position) for waypoint in at_full_size]
        time, positions, opening = _perform(setup, waypoints, rng)
        motion = _record(f"demo{index:04d}", setup, time, positions, opening, rng)
        playback = play(setup, setup.with_object_at(motion, setup.resting_pose(pick, yaw)))
        fault = fault_in(playback, setup)
        if not fault:
            motion = _as_measured(setup, motion, playback) if setup.robot in SO_ARMS else motion
            return replace(motion, objects=_tracked(setup, playback, motion.time), task=task.goal)
    raise DataError(f"{setup}: demonstration {index} of seed {seed} {fault} in its last attempt. Choose another seed.")


def _perform(setup: Setup, waypoints: list[_Waypoint], rng: Generator) -> tuple[Array, Array, Array]:
    """Timestamps, joint positions and the gripper's opening, as a sum of overlapping minimum-jerk moves."""
    rig, start = setup.rig, draw_start(setup, rng)
    pads = np.array([waypoint.position for waypoint in waypoints])
    rotations = np.array([waypoint.rotation.as_matrix() for waypoint in waypoints])
    goals = setup.configurations_for(pads, rotations, np.array(setup.posture) if setup.posture else start)
    if setup.rests_folded:
        goals = np.vstack([goals, draw_start(setup, rng)])
        waypoints = [*waypoints, replace(waypoints[-1], seconds=_FOLDING_SECONDS)]
    moves = np.diff(np.vstack([start, goals]), axis=0)
    spans, grip_times = _schedule(waypoints, rng)

    time = np.arange(0, sum(spans[-1]) + _END_SECONDS, _STEP_SECONDS)
    positions = np.tile(start, (len(time), 1))
    for (begin, seconds), move, waypoint in zip(spans, moves, waypoints, strict=True):
        lag = _GRIP_JOINT_LAG if waypoint.grips else _JOINT_LAG
        lags = rng.normal(0, lag * seconds, len(rig.joints))
        positions += move * _minimum_jerk((time[:, None] - begin - lags) / seconds)

    near_grip = np.exp(-0.5 * ((time[:, None] - grip_times) / _CARE_SECONDS) ** 2).max(axis=1, keepdims=True)
    drift = _DRIFT * _smooth_noise(rng, positions.shape, _DRIFT_WIDTH)
    tremor = _TREMOR * _smooth_noise(rng, positions.shape, _TREMOR_WIDTH)
    positions += (1 - _CARE * near_grip) * drift + tremor
    closed, opened = (((time - grip_time) / _GRIP_SECONDS).clip(0, 1) for grip_time in grip_times)
    opening = 1 - closed + opened
    if setup.rests_folded:  # it opens on its way to the object, and closes as it folds up
        (first, first_seconds), (last, last_seconds) = spans[0], spans[-1]
        opening *= _minimum_jerk(2 * (time - first) / first_seconds - 0.5)
        opening *= 1 - _minimum_jerk(2 * (time - last) / last_seconds - 0.5)
    return (
        slowed(time, positions, _SPEED_FRACTION * rig.limits("speed")),
        into_range(positions, rig.limits("lower"), rig.limits("upper")),
        opening,
    )


def _schedule(waypoints: list[_Waypoint], rng: Generator) -> tuple[list[tuple[float, float]], list[float]]:
    """Each move's start and duration, and the times at which the gripper starts to close and to open."""
    tempo = rng.lognormal(0, _TEMPO_SIGMA)
    time = rng.uniform(*_START_DELAY)
    spans, grip_times = [], []
    for waypoint in waypoints:
        seconds = tempo * waypoint.seconds * rng.lognormal(0, _MOVE_SIGMA)
        spans.append((time, seconds))
        hesitation = rng.exponential(_HESITATION_SECONDS) if rng.random() < _HESITATION_CHANCE else 0
        pause = waypoint.pause * rng.lognormal(0, _PAUSE_SIGMA)
        time += seconds + hesitation + (pause if waypoint.pause else -_OVERLAP * seconds)
        if waypoint.grips:
            grip_times.append(time)
            time += _GRIP_SECONDS + _GRIP_PAUSE_SECONDS * rng.lognormal(0, _PAUSE_SIGMA)
    return spans, grip_times


def _minimum_jerk(phase: Array) -> Array:
    phase = phase.clip(0, 1)
    return phase**3 * (10 - 15 * phase + 6 * phase**2)


def _smooth_noise(rng: Generator, shape: tuple[int, ...], width: float) -> Array:
    """White noise, smoothed over `width` steps and scaled back to unit variance."""
    return gaussian_filter1d(rng.standard_normal(shape), width, axis=0) * (2 * np.sqrt(np.pi) * width) ** 0.5


def _record(name: str, setup: Setup, time: Array, positions: Array, opening: Array, rng: Generator) -> Trajectory:
    """Sample and round a motion as the real set's files do. Sawyer's are in uneven steps."""
    spline = CubicSpline(time, positions)
    if setup.robot == "baxter":
        samples = np.arange(int(_MIME_RATE * time[-1])) / _MIME_RATE
        values = (np.round(spline(samples) / _BAXTER_ENCODER_STEP) * _BAXTER_ENCODER_STEP).round(6)
    elif setup.robot in SO_ARMS:
        samples = np.arange(int(_LEROBOT_RATE * time[-1])) / _LEROBOT_RATE
        values = np.round(spline(samples) / _SERVO_STEP) * _SERVO_STEP
    else:
        samples = np.r_[0, rng.integers(*_PILOT_TICKS, len(time) * 2).cumsum() * _PILOT_TICK_SECONDS]
        samples = samples[samples < time[-1]]
        values = spline(samples)
    channels = setup.gripper.channels
    gripper = np.outer(np.interp(samples, time, opening), list(channels.values())).round(6)
    return Trajectory(
        name, samples, values, setup.rig.joints, simulated=True, gripper=gripper, gripper_names=list(channels)
    )


def _as_measured(setup: Setup, motion: Trajectory, playback: Playback) -> Trajectory:
    """As LeRobot records it: in degrees, with the gripper's state among the joints and its command as the action."""
    assert motion.gripper is not None
    ((channel, wide),) = setup.gripper.channels.items()
    state = wide * np.interp(motion.time, playback.time, setup.gripper.opening_at(playback.positions[:, -1]))
    state = state.clip(0, wide)
    names = [*(f"{joint}.pos" for joint in motion.joints), channel]
    action = np.column_stack([np.zeros_like(motion.positions), motion.gripper[:, 0] - state])
    positions = np.column_stack([motion.positions, state])
    layout = _lerobot_layout(tuple(names), setup.task.objects[0].name)
    return Trajectory(motion.name, motion.time, positions, names, True, layout=layout, _signals={"action": action})


@cache
def _lerobot_layout(names: tuple[str, ...], tracked: str) -> Layout:
    """With an action that is the state, plus each recording's signal."""
    columns = [Column(name, name, "" if is_gripper(name) else "deg") for name in names]
    labels = [f"{tracked}.{component}" for component in COMPONENTS]
    columns += [Column(f"object.{it}", it, array=ENVIRONMENT, index=index) for index, it in enumerate(labels)]
    features = {
        key: {"dtype": "float32", "shape": [len(own)], "names": list(own)}
        for key, own in (("action", names), ("observation.state", names), (ENVIRONMENT, labels))
    }
    rules = [{"kind": "position", "state": index, "lead": 0, "scale": 1, "offset": 0} for index in range(len(names))]
    facts = {"fps": _LEROBOT_RATE, "robot_type": "so101_follower", "features": features, "state": "observation.state"}
    return Layout(tuple(columns), calibration="degrees", lerobot={**facts, "grippers": {}, "rules": {"action": rules}})


def write_recordings(folder: Path, setup: Setup, demonstrations: Sequence[Trajectory]) -> None:
    """In the layout of the real data sets for the setup's robot."""
    if setup.robot in SO_ARMS:
        write_v3(folder, ExportSet.of(Batch(trajectories=demonstrations), own=True))
    elif setup.robot == "baxter":
        write_mime(folder, demonstrations)
    else:
        write_pilot(folder, demonstrations, bins=setup.task.name.startswith("bins"))


def _tracked(setup: Setup, playback: Playback, time: Array) -> dict[str, Array]:
    """The grasped object's poses at these times. Fixtures are not tracked, so a map must learn where they are."""
    poses = np.column_stack([playback.objects.positions[:, 0], playback.objects.quaternions[:, 0]])
    in_frame = resample_poses(setup.object_frame.from_table(poses), playback.time, time)
    return {setup.task.objects[0].name: in_frame.round(6)}


def write_mime(folder: Path, trajectories: Sequence[Trajectory]) -> None:
    """Write Baxter's left arm at 100 Hz, its gripper and its objects in MIME's layout: a folder for each."""
    idle = {"torso_t0": 0.0, "head_pan": 0.0, "head_nod": 0.0, **_IDLE_RIGHT_ARM}
    for trajectory in trajectories:
        demo = folder / trajectory.name
        demo.mkdir(parents=True)
        sample = dict(sorted((idle | dict.fromkeys(trajectory.joints, 0.0)).items()))
        lines = []
        for row in trajectory.positions.round(6).tolist():
            sample.update(zip(trajectory.joints, row, strict=True))
            lines.append(orjson.dumps(sample))
        (demo / "joint_angles.txt").write_bytes(b"\n".join(lines) + b"\n")
        openings = named_channels(trajectory)["left_gripper"].tolist()
        (demo / "left_gripper.txt").write_text("".join(f"{opening}\n" for opening in openings))
        (demo / "right_gripper.txt").write_text("100.0\n" * len(lines))
        if trajectory.task:
            (demo / "task.txt").write_text(f"{trajectory.task}\n", encoding="utf-8")
        if trajectory.objects:
            rows = zip(*(poses.tolist() for poses in trajectory.objects.values()), strict=True)
            scenes = [orjson.dumps(dict(zip(trajectory.objects, row, strict=True))) for row in rows]
            (demo / "objects.txt").write_bytes(b"\n".join(scenes) + b"\n")


def write_pilot(folder: Path, trajectories: Sequence[Trajectory], bins: bool) -> None:
    """Write Sawyer's arm, its fingers and its objects in the RoboTurk pilot's layout. Velocities are left at zero."""
    objects = common_objects(trajectories)
    (folder / "models").mkdir(parents=True)
    with create_hdf5(folder / "demo.hdf5") as new:
        file = new.file
        data = file.create_group("data")
        data.attrs["env"] = "SawyerPickPlaceBread" if bins else "SawyerNutAssemblyRound"
        for number, trajectory in enumerate(trajectories, 1):
            states = np.zeros((len(trajectory.time), _PILOT_ROBOT_WIDTH + _PILOT_OBJECT_WIDTH * len(objects)))
            states[:, 0] = trajectory.time
            states[:, _PILOT_ARM_COLUMNS] = trajectory.positions
            states[:, _PILOT_FINGER_COLUMNS] = trajectory.gripper
            states[:, _PILOT_HEAD_COLUMN] = -trajectory.positions[:, 0]  # the head keeps facing forward
            for index, name in enumerate(objects):
                first = _PILOT_FIRST_OBJECT_COLUMN + 7 * index
                states[:, first : first + 7] = trajectory.objects[name][:, _MUJOCO_POSE_ORDER]
            demo = data.create_group(f"demo_{number}")
            demo.create_dataset("states", data=states, compression="lzf", track_times=False)
            if trajectory.task:  # where later versions of robosuite have it
                demo.attrs["ep_meta"] = orjson.dumps({"lang": trajectory.task}).decode()
            demo.attrs["model_file"] = f"model_{number}.xml"
            (folder / "models" / f"model_{number}.xml").write_text(_mujoco_model(trajectory.joints, objects))


def _mujoco_model(joints: Sequence[str], objects: Sequence[str]) -> str:
    """Just enough of a MuJoCo model to define the order of the state's columns."""
    arm = "".join(f'<body><joint name="{name}"/>' for name in joints[1:])
    fingers = "".join(f'<body><joint name="r_gripper_{side}_finger_joint" type="slide"/></body>' for side in "lr")
    head = '<body><joint name="head_pan"/></body>'
    robot = f'<body><joint name="{joints[0]}"/>{head}{arm}{fingers}{"</body>" * len(joints)}'
    free = "".join(f'<body><joint name="{name}" type="free"/></body>' for name in objects)
    return f"<mujoco><worldbody>{robot}{free}</worldbody></mujoco>\n"
