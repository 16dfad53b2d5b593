"""Videos for a LeRobot export: each sample gets the picture of the recorded moment that it was made from."""

import subprocess
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

import imageio_ffmpeg
import numpy as np

from robofot.data.trajectory import VIDEO_TIME, Trajectory
from robofot.errors import DataError, listing, notify
from robofot.io import hub
from robofot.io.formats.lerobot import is_video
from robofot.io.formats.lerobot_videos import Clip, Videos, video_info

_ENCODERS = {  # by LeRobot's name for the codec, the quickest first
    "av1": (("libsvtav1", "-preset", "10"), ("libaom-av1", "-cpu-used", "8")),
    "h264": (("libx264", "-preset", "veryfast"),),
    "hevc": (("libx265", "-preset", "veryfast"),),
}
_QUALITY = ("-crf", "23", "-g", "2")  # as in LeRobot, every second frame can be decoded by itself
_PIXEL_FORMATS = ("yuv420p", "yuv444p")
_MAX_SIDE = 8192  # pixels
_COUNTED_FRAMES, _COUNTED_STRIDE = 10, 4  # for the statistics: one frame and one pixel of a row or column in so many


@cache
def _encoder(codec: str) -> tuple[str, ...]:
    listed = subprocess.run([imageio_ffmpeg.get_ffmpeg_exe(), "-encoders"], capture_output=True, text=True, check=False)
    for name, *settings in _ENCODERS.get(codec, ()):
        if f" {name} " in listed.stdout:
            return "-c:v", name, *settings
    raise DataError(
        f"Videos cannot be written in {codec}, the set's codec. Upgrade imageio-ffmpeg, or export without cameras."
    )


def _size(key: str, feature: Mapping[str, Any]) -> tuple[int, int]:
    """The height and the width. The colours are the first or the last axis."""
    shape = feature.get("shape")
    if isinstance(shape, list) and len(shape) == 3 and all(isinstance(it, int) and 0 < it <= _MAX_SIDE for it in shape):
        return (shape[1], shape[2]) if shape[0] == 3 != shape[2] else (shape[0], shape[1])
    raise DataError(
        f"The camera {key} has the shape {shape} in meta/info.json. Correct that, or export without cameras."
    )


def _paired(source: Sequence[str], target: Sequence[str]) -> dict[str, str]:
    """The source's camera for each of the export's. For a merge, those must be the target's."""
    spare = [key for key in source if key not in target]
    if not target or len(spare) < len(set(target) - set(source)):
        if target:
            notify(
                f"The target has the cameras {listing(target)}, and the source only {listing(source)}, so LeRobot "
                "cannot merge the two. Remove the others from a copy of the target with its remove_feature."
            )
        return {key: key for key in source}
    pairs = {key: key if key in source else spare.pop(0) for key in target}
    if renamed := [f"{old} as {new}" for new, old in pairs.items() if old != new]:
        notify(
            f"The cameras were paired in order, with the source's {listing(renamed)}. Check that they show alike views."
        )
    if spare:
        notify(f"The target has no camera for the source's {listing(spare)}, which was left out.")
    return pairs


@dataclass(frozen=True, eq=False)
class Cameras:
    """An export's video features, and where their pictures come from."""

    features: dict[str, Any]
    sources: dict[str, str]  # the recorded camera for each feature
    videos: dict[str, Videos]  # by the folder of the data set
    fps: float

    @classmethod
    def of(cls, trajectories: Sequence[Trajectory], target_features: Mapping[str, Any], fps: float) -> "Cameras":
        require_videos(trajectories)
        episodes = [item._episode for item in trajectories if item._episode]
        videos = {root: Videos.of(Path(root)) for root in dict.fromkeys(root for root, _ in episodes)}
        first, *others = videos.values()
        shared = [key for key in first.features if all(key in other.features for other in others)]
        own = {key: feature for key, feature in target_features.items() if is_video(feature)}
        sources = _paired(shared, list(own))
        features = {key: own.get(key) or _at_rate(first.features[key], fps) for key in sources}
        cameras = cls(features, sources, videos, fps)
        hub.complete(cameras._clip(item, key).path for item in trajectories for key in sources)
        return cameras

    def _clip(self, trajectory: Trajectory, key: str) -> Clip:
        assert trajectory._episode
        root, episode = trajectory._episode
        return self.videos[root].clip(episode, self.sources[key])

    def write(self, trajectory: Trajectory, key: str, path: Path) -> np.ndarray:
        """Write one motion's video. Returns how often each colour has each value in a sample of it, (3, 256)."""
        clip, feature = self._clip(trajectory, key), self.features[key]
        (height, width), info = _size(key, feature), video_info(feature)
        wanted = np.maximum.accumulate(np.round(trajectory._signals[VIDEO_TIME][:, 0] * clip.fps).astype(int).clip(0))
        pixels = info.get("video.pix_fmt") if info.get("video.pix_fmt") in _PIXEL_FORMATS else _PIXEL_FORMATS[0]
        raw = ("-f", "rawvideo", "-pix_fmt", "rgb24", "-s", f"{width}x{height}")
        encoding = (*_encoder(str(info.get("video.codec", "h264"))), *_QUALITY, "-pix_fmt", str(pixels))
        path.parent.mkdir(parents=True, exist_ok=True)
        counts = np.zeros((3, 256), dtype=int)
        with ExitStack() as stack:
            writer = _Ffmpeg(stack, *raw, "-r", str(self.fps), "-i", "-", *encoding, "-f", "mp4", f"file:{path}")
            for index, frame in enumerate(_frames(stack, clip, wanted, raw, height * width * 3)):
                if not writer.send(frame):
                    break
                if index % _COUNTED_FRAMES == 0:
                    picture = np.frombuffer(frame, np.uint8).reshape(height, width, 3)
                    colours = picture[::_COUNTED_STRIDE, ::_COUNTED_STRIDE].reshape(-1, 3).T
                    counts += [np.bincount(colour, minlength=256) for colour in colours]
            if problem := writer.finish():
                raise DataError(
                    f"The video of {trajectory.name} could not be written ({problem}). Check the free space."
                )
        return counts


def _at_rate(feature: Mapping[str, Any], fps: float) -> dict[str, Any]:
    info = {"video.codec": "h264", **video_info(feature), "video.fps": fps, "has_audio": False}
    return {**{key: value for key, value in feature.items() if key != "video_info"}, "info": info}


def require_videos(trajectories: Sequence[Trajectory]) -> None:
    for item in trajectories:
        if not item._episode or VIDEO_TIME not in item._signals:
            raise DataError(
                f"{item.name} has no video to keep. Only the episodes of a LeRobot set with videos have one, and "
                "the motions that are mapped from them, one for each. Leave out --keep-cameras, or -n and --scenes."
            )


class _Ffmpeg:
    """A running ffmpeg, which is stopped when the `stack` ends."""

    def __init__(self, stack: ExitStack, *arguments: str) -> None:
        self._log = stack.enter_context(TemporaryFile())  # noqa: SIM115
        command = [imageio_ffmpeg.get_ffmpeg_exe(), "-y", "-v", "error", *arguments]
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=self._log)
        stack.callback(self._stop)

    def send(self, data: bytes) -> bool:
        assert self._process.stdin
        with suppress(BrokenPipeError):
            return bool(self._process.stdin.write(data))
        return False

    def receive(self, size: int) -> bytes:
        assert self._process.stdout
        return self._process.stdout.read(size)

    def finish(self) -> str:
        """Its last complaint, if it failed."""
        self._process.communicate()
        self._log.seek(0)
        lines = self._log.read().decode(errors="replace").strip().splitlines() or ["ffmpeg failed"]
        return lines[-1] if self._process.returncode else ""

    def _stop(self) -> None:
        if self._process.returncode is None:
            self._process.kill()
            self._process.communicate()


def _frames(stack: ExitStack, clip: Clip, wanted: np.ndarray, raw: Sequence[str], size: int) -> Iterator[bytes]:
    """The clip's frames with these numbers, which never fall."""
    if not clip.path.is_file():
        raise DataError(f"{clip.path}: this video is missing. Download it, or leave out --keep-cameras.")
    start = max(clip.start + (wanted[0] - 0.5) / clip.fps, 0)
    # The format is stated, since a playlist under an mp4's name could make ffmpeg open other files.
    source = ("-ss", f"{start:.6f}", "-f", "mp4", "-i", f"file:{clip.path}", "-map", "0:v:0")
    count = str(wanted[-1] - wanted[0] + 1)
    reader = _Ffmpeg(stack, "-nostdin", *source, "-frames:v", count, "-fps_mode", "passthrough", *raw, "-")
    number, frame = wanted[0] - 1, b""
    for next_number in wanted:
        while number < next_number:
            number, frame = number + 1, reader.receive(size)
            if len(frame) < size:
                problem = reader.finish() or f"it ends before frame {number} of the episode"
                raise DataError(f"{clip.path}: cannot be decoded ({problem}). Download it again.")
        yield frame


def picture_statistics(counts: np.ndarray, frames: int, quantiles: Mapping[str, float]) -> dict[str, list[Any]]:
    """LeRobot's statistics of a camera, each (3, 1, 1) and from 0 to 1, from the counts of `Cameras.write`."""
    levels, shares = np.arange(256) / 255, counts / counts.sum(axis=1, keepdims=True)
    mean = shares @ levels
    found = {"mean": mean, "std": np.sqrt(np.maximum(shares @ levels**2 - mean**2, 0))}
    for name, share in {"min": 1e-12, "max": 1 - 1e-12, **quantiles}.items():
        found[name] = levels[(shares.cumsum(axis=1) >= share).argmax(axis=1)]
    return {**{name: values.reshape(3, 1, 1).tolist() for name, values in found.items()}, "count": [frames]}
