"""Made-up episodes of an SO arm, written as LeRobot v2.1 does, with videos whose frames show their own numbers."""

import json

import imageio_ffmpeg
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

JOINTS = ["shoulder_pan", "shoulder_lift", "elbow_flex", "wrist_flex", "wrist_roll"]
NAMES = [f"{name}.pos" for name in (*JOINTS, "gripper")]
FPS, LAG, SIDE, CAMERA = 30, 3, 64, "observation.images.front"
COUNTS = np.array([2731, 2389, 2209, 2367, 4095])  # in each joint's calibrated range
DEGREES_PER_COUNT = 360 / 4095
HOLDING, SQUEEZING = 12.0, 1.0


def episode(seed, offset=0.0, drop=20.0, tempo=1.0):
    """The state and the action in degrees: from the folded pose to a pick, a drop, and back."""
    rng = np.random.default_rng(seed)
    pan, folded = rng.normal(-20, 4), [2, -102, 96, 75, -2]
    poses = [folded, folded, [pan, 0, 0, 75, -2], *[[pan, 20, -8, 70, -2]] * 2, [pan, -5, -5, 75, -2]]
    poses += [*[[drop, 0, -10, 75, -2]] * 2, folded, folded]
    grips = [1, 1, 40, 40, 1, 1, 1, 40, 1, 1]
    knots = np.r_[0, (tempo * np.array([0.3, 1, 0.5, 0.5, 0.5, 0.7, 0.5, 1, 0.3]) * rng.uniform(0.9, 1.2, 9)).cumsum()]
    phase = np.interp(np.arange(0, knots[-1], 1 / FPS), knots, np.arange(10))
    phase = phase // 1 + (1 - np.cos(np.pi * (phase % 1))) / 2
    action = np.column_stack([np.interp(phase, np.arange(10), it) for it in np.c_[np.add(poses, offset), grips].T])
    late = (np.arange(len(phase)) - LAG).clip(0)
    state, is_holding = action[late], (phase[late] > 3) & (phase[late] < 7)
    state[is_holding, 5] = state[is_holding, 5].clip(HOLDING)
    return state, action


def in_convention(values, convention):
    """Degrees as LeRobot would have recorded them, in whole servo counts."""
    arm = values[:, :5].copy()
    if convention == "old":
        arm[:, 1:3] = 90 + arm[:, 1:3] * [-1, 1]
        arm = np.round(arm * 4096 / 360) * 360 / 4096
    else:
        counts = np.round(arm / DEGREES_PER_COUNT + COUNTS / 2).clip(0, COUNTS)
        arm = counts / COUNTS * 200 - 100 if convention == "percent" else (counts - COUNTS / 2) * DEGREES_PER_COUNT
    return np.c_[arm, values[:, 5]]


def write_calibration(path, counts=COUNTS):
    ranges = {
        name: {"drive_mode": 0, "range_min": 0, "range_max": int(it)} for name, it in zip(JOINTS, counts, strict=True)
    }
    path.write_text(json.dumps(ranges))
    return path


def picture(number):
    """Ten stripes, each black or white for one bit."""
    bits = (number >> (np.arange(SIDE) * 10 // SIDE)) & 1
    return np.broadcast_to((255 * bits).astype(np.uint8)[None, :, None], (SIDE, SIDE, 3)).copy()


def number_in(frame):
    stripes = np.asarray(frame, float).mean(axis=(0, 2))[((np.arange(10) + 0.5) * frame.shape[1] / 10).astype(int)]
    return int((stripes > 127) @ (1 << np.arange(10)))


def numbers_in(path):
    frames = imageio_ffmpeg.read_frames(str(path))
    width, height = next(frames)["size"]
    return np.array([number_in(np.frombuffer(it, np.uint8).reshape(height, width, 3)) for it in frames])


def write_set(folder, episodes, names=NAMES, robot="so101_follower", tasks=None, camera=None, **more):
    """`more` has further features, each as its names and a function of the state."""
    tasks = tasks or ["pick"] * len(episodes)
    texts, vector = list(dict.fromkeys(tasks)), {"dtype": "float32", "shape": [len(names)], "names": list(names)}
    features = {"action": vector, "observation.state": vector}
    features |= {key: {"dtype": "float32", "shape": [len(own)], "names": own} for key, (own, _) in more.items()}
    if camera:
        info = {"video.fps": FPS, "video.codec": "h264", "video.pix_fmt": "yuv420p"}
        features[camera] = {
            "dtype": "video",
            "shape": [SIDE, SIDE, 3],
            "names": ["height", "width", "channels"],
            "info": info,
        }
    info = {"codebase_version": "v2.1", "robot_type": robot, "fps": FPS, "features": features, "chunks_size": 1000}
    info["data_path"] = "data/chunk-{episode_chunk:03d}/episode_{episode_index:06d}.parquet"
    info["video_path"] = "videos/chunk-{episode_chunk:03d}/{video_key}/episode_{episode_index:06d}.mp4"
    for part in ("meta", "data/chunk-000"):
        (folder / part).mkdir(parents=True)
    (folder / "meta/info.json").write_text(json.dumps(info | {"total_episodes": len(episodes)}))
    lines = {
        "tasks": [{"task_index": index, "task": text} for index, text in enumerate(texts)],
        "episodes": [{"episode_index": index, "tasks": [text]} for index, text in enumerate(tasks)],
    }
    for name, rows in lines.items():
        (folder / f"meta/{name}.jsonl").write_text("\n".join(map(json.dumps, rows)))
    for index, (state, action) in enumerate(episodes):
        count, vectors = len(state), {"observation.state": state, "action": action}
        vectors |= {key: derive(state) for key, (_, derive) in more.items()}
        columns = {key: list(values.astype(np.float32)) for key, values in vectors.items()}
        columns |= {"timestamp": np.arange(count) / FPS, "episode_index": [index] * count}
        columns["task_index"] = [texts.index(tasks[index])] * count
        pq.write_table(pa.table(columns), folder / info["data_path"].format(episode_chunk=0, episode_index=index))
        if camera:
            path = folder / info["video_path"].format(episode_chunk=0, video_key=camera, episode_index=index)
            path.parent.mkdir(parents=True, exist_ok=True)
            writer = imageio_ffmpeg.write_frames(str(path), (SIDE, SIDE), fps=FPS)
            for frame in (None, *map(picture, range(count))):
                writer.send(frame)
            writer.close()
    return folder


def recorded(folder, convention="degrees", count=4, **options):
    episodes = [[in_convention(part, convention) for part in episode(seed)] for seed in range(count)]
    return write_set(folder, episodes, **options)


def exported(folder, *keys):
    """For each episode, the values of these features."""
    table = pa.concat_tables(map(pq.read_table, sorted(folder.glob("data/*/*.parquet")))).to_pandas()
    return [[np.stack(rows[key]) for key in keys] for _, rows in table.groupby("episode_index")]
