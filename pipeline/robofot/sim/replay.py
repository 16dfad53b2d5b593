"""Motions side by side, as a GIF, an MP4 or an image strip with joint plots.

A live PyBullet window with pause, speed and a time slider.
"""

import os
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from robofot._progress import progress
from robofot.errors import SettingError, listing, notify
from robofot.io.writing import atomic_file
from robofot.sim.render import Camera, Display, Panel, view_of
from robofot.sim.world import lost_meshes, pybullet

SUFFIXES = (".gif", ".mp4", ".png")
_STRIP_FRAMES = 5
_PANEL, _TABLE_PANEL = (384, 320), (384, 448)
_OUTCOME_SECONDS = 1.5  # for which a GIF holds its last picture, if that says how a task went


def check_outputs(paths: Sequence[Path]) -> None:
    for path in paths:
        if path.suffix.casefold() not in SUFFIXES:
            raise SettingError(f"{path}: a replay is written as .gif, .mp4 or .png (an image strip). Rename it.")


def _film(panels: Sequence[Panel], phases: np.ndarray) -> list[list[Image.Image]]:
    """For each phase, a picture of each panel. Panels on one robot and table share a display and a camera."""
    places = [(panel.rig.robot.urdf, panel.playback and panel.setup) for panel in panels]
    size = _TABLE_PANEL if any(panel.playback for panel in panels) else _PANEL
    with ExitStack() as stack:
        cameras = {}
        for place, first in dict(zip(places, panels, strict=True)).items():
            if lost := lost_meshes(robot := first.rig.robot):
                notify(f"{robot.name}: {listing(lost, 2)} cannot be found or read, so those shapes are not drawn.")
            view = view_of([panel for panel, its in zip(panels, places, strict=True) if its == place])
            cameras[place] = Camera(stack.enter_context(Display(first)), view, size)
        return [
            [cameras[place].picture(panel, phase) for panel, place in zip(panels, places, strict=True)]
            for phase in progress(phases, "Rendering", len(phases))
        ]


def _side_by_side(pictures: Sequence[Image.Image]) -> Image.Image:
    return Image.fromarray(np.hstack([np.asarray(picture) for picture in pictures]))


def _write_mp4(path: Path, frames: Sequence[Image.Image], seconds: float) -> None:
    import imageio_ffmpeg

    writer = imageio_ffmpeg.write_frames(
        str(path), frames[0].size, fps=len(frames) / seconds, output_params=["-r", "30"]
    )
    writer.send(None)
    for frame in frames:
        writer.send(frame.tobytes())
    writer.close()


def _write_gif(path: Path, frames: Sequence[Image.Image], seconds: float, last_seconds: float) -> None:
    """With one palette, what stands still neither flickers nor is stored again."""
    samples = Image.fromarray(np.vstack([np.asarray(frames[index]) for index in (0, len(frames) // 2, -1)]))
    palette = samples.quantize(255, Image.Quantize.MAXCOVERAGE, kmeans=2)
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    delay = int(np.clip(1000 * seconds / len(frames), 20, 60_000))
    delays = [delay] * len(rest) + [max(delay, int(1000 * last_seconds))]
    first.save(path, save_all=True, append_images=rest, duration=delays, loop=0)


def _write_strip(path: Path, panels: Sequence[Panel], film: Sequence[Sequence[Image.Image]]) -> None:
    chosen = np.unique(np.linspace(0, len(film) - 1, _STRIP_FRAMES).round().astype(int))
    wide, high = film[0][0].width * len(chosen) / 130, film[0][0].height / 130  # inches
    figure = Figure(figsize=(wide + 5, high * len(panels)))
    for index, panel in enumerate(panels):
        row, left = 1 / len(panels), wide / (wide + 5)
        bottom = 1 - (index + 1) * row
        pictures = figure.add_axes((0, bottom + 0.01 * row, left, 0.98 * row))
        plot = figure.add_axes((left + 0.75 / (wide + 5), bottom + 0.2 * row, 2.8 / (wide + 5), 0.75 * row))
        pictures.imshow(_side_by_side([film[frame][index] for frame in chosen]))
        pictures.set_axis_off()
        curve = panel.curve
        lines = plot.plot(curve.time, panel.rig.driven(curve.positions), linewidth=1.2)
        if panel.against is not None:
            plot.set_prop_cycle(None)
            plot.plot(panel.against.time, panel.rig.driven(panel.against.positions), "--", linewidth=0.8)
        plot.set(xlabel="seconds" + (" (dashed: the truth)" if panel.against else ""), ylabel="position")
        legend = plot.legend(lines[:14], panel.rig.joints[:14], fontsize=6, loc="center left", bbox_to_anchor=(1, 0.5))
        for text in legend.get_texts():
            text.set_parse_math(False)
    figure.savefig(path, dpi=90)


def replay(panels: Sequence[Panel], paths: Sequence[Path], frames: int = 30, speed: float = 1.0) -> None:
    """Render once, and write each path. All panels pass through their motions in step."""
    check_outputs(paths)
    animated = any(path.suffix.casefold() != ".png" for path in paths)
    film = _film(panels, np.linspace(0, 1, frames if animated else _STRIP_FRAMES))
    seconds = max(panel.duration for panel in panels) / speed
    for path in paths:
        with atomic_file(path, "replay") as scratch:
            if path.suffix.casefold() == ".png":
                _write_strip(scratch, panels, film)
                continue
            pictures = list(map(_side_by_side, film))
            if path.suffix.casefold() == ".mp4":
                _write_mp4(scratch, pictures, seconds)
            else:
                _write_gif(scratch, pictures, seconds, _OUTCOME_SECONDS * any(panel.outcome for panel in panels))


_FRAME_SECONDS = 1 / 60


@dataclass
class Playhead:
    """Where playback is, given the window's controls."""

    duration: float
    now: float = 0.0
    slider: float = 0.0

    def advance(self, elapsed: float, paused: bool, speed: float, slider: float) -> float:
        if slider != self.slider:
            self.now = self.slider = slider
        elif not paused:
            self.now = (self.now + elapsed * speed) % self.duration
        return self.now


def check_display() -> None:
    # Without a working display PyBullet ends the whole process, so another one tries first.
    probe = [sys.executable, "-c", "import pybullet; assert pybullet.connect(pybullet.GUI) >= 0; print('opened')"]
    if sys.platform != "linux" or os.environ.get("DISPLAY"):
        with suppress(subprocess.TimeoutExpired):
            if b"opened" in subprocess.run(probe, capture_output=True, timeout=60).stdout:
                return
    raise SettingError(
        "--gui needs a display with OpenGL, and none could be opened. Leave it out and write a file instead: "
        "-o replay.gif, -o replay.mp4 or -o strip.png."
    )


def watch(panel: Panel, speed: float = 1.0, seconds: float | None = None) -> None:
    """Play in a loop until the window is closed, Q is pressed, or `seconds` have passed."""
    curve, rig = panel.curve, panel.rig
    with Display(panel, window=True) as display, suppress(pybullet.error, KeyboardInterrupt):
        bullet, (centre, distance, yaw, pitch) = display.world.bullet, view_of([panel])
        for preview in ("RGB_BUFFER", "DEPTH_BUFFER", "SEGMENTATION_MARK"):
            bullet.configureDebugVisualizer(getattr(pybullet, f"COV_ENABLE_{preview}_PREVIEW"), False)
        bullet.configureDebugVisualizer(pybullet.COV_ENABLE_SHADOWS, False)
        bullet.resetDebugVisualizerCamera(0.6 * distance, yaw, pitch, centre)
        controls = [
            bullet.addUserDebugParameter("Pause or play (space)", 1, 0, 0),  # a reversed range makes a button
            bullet.addUserDebugParameter("Speed", 0.1, max(4, speed), speed),
            bullet.addUserDebugParameter("Time (s)", 0, panel.duration, 0),
        ]
        for path in panel.hand_paths(curve.time[0], curve.time[0] + panel.duration, 40).transpose(1, 0, 2):
            for start, end in pairwise(path):
                bullet.addUserDebugLine(start, end, (0, 0.45, 0.7), 3)
        bullet.configureDebugVisualizer(pybullet.COV_ENABLE_RENDERING, True)
        playhead, presses, label, caption = Playhead(panel.duration), 0, -1, ""
        marks = [-1] * len(rig.end_effectors)
        began = last = time.monotonic()
        while bullet.isConnected() and (seconds is None or last - began < seconds):
            keys = {key for key, state in bullet.getKeyboardEvents().items() if state & pybullet.KEY_WAS_RELEASED}
            if ord("q") in keys:
                break
            presses += ord(" ") in keys
            clicks, rate, slider = map(bullet.readUserDebugParameter, controls)
            paused, elapsed, last = (bool((presses + int(clicks)) % 2), time.monotonic() - last, time.monotonic())
            now = curve.time[0] + playhead.advance(elapsed, paused, rate, slider)
            display.show(panel, now)
            if caption != (caption := f"{playhead.now:.1f} s{', paused' if paused else ''}: {panel.label}"):
                place = centre + np.array([0, 0, 0.25 * distance])
                label = bullet.addUserDebugText(caption, place, (0, 0, 0), 1.3, replaceItemUniqueId=label)
                if panel.forecast is not None:
                    ahead = panel.hands_forecast(now)
                    marks = [
                        bullet.addUserDebugLine(path[0], path[-1], (0.9, 0.47, 0), 5, replaceItemUniqueId=mark)
                        for path, mark in zip(ahead.transpose(1, 0, 2), marks, strict=True)
                    ]
            time.sleep(_FRAME_SECONDS)
