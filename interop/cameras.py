"""LeRobot records two owners' sets with videos, robofot maps one to the other, and LeRobot merges and decodes that.

Each frame shows its own number and its episode's as stripes. The motions are simulated, and nothing is uploaded.
"""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import av
import numpy as np
import torch
from check import FPS, LEAD, SO101, TASK, leave_out_cameras, reach, run

CAMERA, HEIGHT, WIDTH, BITS = "observation.images.front", 96, 128, 12
OFFSET = np.array([4, 3, -3, 2, 5, 0], np.float32)  # degrees between the two owners' calibrations
PER_EPISODE = 256  # frame numbers


class VideoReader:
    """In place of torchvision's, which wraps PyAV likewise. LeRobot's own code finds each frame by its time."""

    def __init__(self, path: str, _: str) -> None:
        self.container = av.open(path)
        self.stream = self.container.streams.video[0]

    def seek(self, seconds: float, keyframes_only: bool) -> None:
        self.container.seek(round(seconds / self.stream.time_base), stream=self.stream)

    def __iter__(self) -> Iterator[dict[str, Any]]:
        for frame in self.container.decode(self.stream):
            pixels = torch.as_tensor(frame.to_ndarray(format="rgb24")).permute(2, 0, 1)
            yield {"data": pixels, "pts": float(frame.pts * frame.time_base)}


def picture(number: int) -> np.ndarray:
    bits = (number >> (np.arange(WIDTH) * BITS // WIDTH)) & 1
    return np.tile((255 * bits).astype(np.uint8)[None, :, None], (HEIGHT, 1, 3))


def number_in(pixels: torch.Tensor) -> int:
    stripes = pixels.numpy().mean(axis=(0, 1))[((np.arange(BITS) + 0.5) * WIDTH / BITS).astype(int)]
    return int((stripes > 0.5) @ (1 << np.arange(BITS)))


def record(folder: Path, lengths: list[int], offset: np.ndarray, seed: int) -> list[np.ndarray]:
    from lerobot.datasets.lerobot_dataset import LeRobotDataset

    joints = {"dtype": "float32", "shape": (6,), "names": [*SO101, "gripper.pos"]}
    camera = {"dtype": "video", "shape": (HEIGHT, WIDTH, 3), "names": ["height", "width", "channels"]}
    features, rng = {"action": joints, "observation.state": joints, CAMERA: camera}, np.random.default_rng(seed)
    made = LeRobotDataset.create(f"local/{folder.name}", FPS, features, folder, "so_follower")
    states = [reach(rng, length) + offset for length in lengths]
    for episode, state in enumerate(states):
        for frame, values in enumerate(state):
            action, image = state[min(frame + LEAD, len(state) - 1)], picture(PER_EPISODE * episode + frame)
            made.add_frame({"observation.state": values, "action": action, CAMERA: image, "task": TASK})
        made.save_episode()
    made.finalize()
    return states


def main() -> None:
    leave_out_cameras()
    sys.modules["torchvision"].io.VideoReader = VideoReader
    from lerobot.datasets.dataset_tools import merge_datasets
    from lerobot.datasets.lerobot_dataset import LeRobotDataset

    with tempfile.TemporaryDirectory() as scratch:
        source, target, out, merged = (Path(scratch, name) for name in ("source", "target", "out", "merged"))
        states = record(source, [80, 85, 90, 95, 100, 105, 110, 115], 0 * OFFSET, 0)
        record(target, [120, 130, 140, 150, 160], OFFSET, 1)
        run("transfer", source, target, "--keep-cameras", "-o", out)
        theirs, ours = LeRobotDataset("local/target", root=target), LeRobotDataset("local/new", root=out / "lerobot-v3")
        merge_datasets([theirs, ours], "local/merged", merged)
        both, errors = LeRobotDataset("local/merged", root=merged, video_backend="pyav"), []
        for index in range(0, len(both), 7):
            item = both[index]
            episode, frame = divmod(number_in(item[CAMERA]), PER_EPISODE)
            if index < len(theirs):
                assert (episode, frame) == (item["episode_index"], item["frame_index"])
            else:
                assert episode == item["episode_index"] - theirs.num_episodes
                errors.append(np.abs(item["observation.state"].numpy() - OFFSET - states[episode][frame])[:5].max())
        assert np.median(errors) < 3, errors
    print(
        f"\nOn simulated motions, LeRobot merged {ours.num_episodes} mapped episodes with their AV1 videos. In "
        f"{len(errors)} frames that it decoded, the joints are a median of {np.median(errors):.1f}° from the pictured."
    )


if __name__ == "__main__":
    main()
