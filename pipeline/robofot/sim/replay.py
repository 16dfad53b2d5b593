"""Replaying motions: side by side in a GIF, an MP4 or an image strip with joint plots, or live in a window."""

import os
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

from robofot._parallel import in_parallel
from robofot.errors import SettingError, listing, notify
from robofot.io.writing import atomic_file
from robofot.sim.render import Camera, Display, Panel, View, view_of
from robofot.sim.world import Client, missing_meshes, pybullet

_SUFFIXES = (".gif", ".mp4", ".png")
_PANEL_SIZE, _TABLE_PANEL_SIZE = (384, 320), (384, 448)  # pixels
_OUTCOME_SECONDS = 1.5  # for which a GIF holds its last frame, if that says whether a task was done
_MIN_GIF_DELAY, _MAX_GIF_DELAY = 20, 60_000  # ms
_STRIP_FRAMES = 5
_STRIP_PIXELS_PER_INCH = 130
_PLOT_INCHES = 5  # the width of a strip's joint plot, with its labels and legend
_LEGEND_JOINTS = 14
_WINDOW_FRAME_SECONDS = 1 / 60


def check_outputs(paths: Sequence[Path]) -> None:
    for path in paths:
        if path.suffix.casefold() not in _SUFFIXES:
            raise SettingError(f"{path}: a replay is written as .gif, .mp4 or .png (an image strip). Rename it.")


def replay(panels: Sequence[Panel], paths: Sequence[Path], frames: int = 30, speed: float = 1.0) -> None:
    """Render once, and write each path. All panels are at the same fraction of their motions in each frame."""
    check_outputs(paths)
    animated = any(path.suffix.casefold() != ".png" for path in paths)
    pictures = _render(panels, frames if animated else _STRIP_FRAMES)
    seconds = max(panel.duration for panel in panels) / speed
    last_frame_seconds = _OUTCOME_SECONDS if any(panel.outcome for panel in panels) else 0
    for path in paths:
        with atomic_file(path, "replay") as scratch:
            if path.suffix.casefold() == ".png":
                _write_strip(scratch, panels, pictures)
            elif path.suffix.casefold() == ".mp4":
                _write_mp4(scratch, list(map(_side_by_side, pictures)), seconds)
            else:
                _write_gif(scratch, list(map(_side_by_side, pictures)), seconds, last_frame_seconds)


def _render(panels: Sequence[Panel], frames: int) -> list[list[Image.Image]]:
    """For each frame, a picture of each panel. Panels with the same robot and table share a camera."""
    groups: dict[object, list[Panel]] = {}
    for panel in panels:
        groups.setdefault((panel.rig.robot._identity, panel.table), []).append(panel)
    size = _TABLE_PANEL_SIZE if any(panel.table for panel in panels) else _PANEL_SIZE
    cameras: dict[Panel, Camera] = {}

    def frame(phase: float) -> list[Image.Image]:
        return [cameras[panel].picture(panel, phase) for panel in panels]

    with ExitStack() as stack:
        for group in groups.values():
            robot = group[0].rig.robot
            if missing := missing_meshes(robot):
                notify(f"{robot.name}: {listing(missing, 2)} cannot be found or read, so those shapes are not drawn.")
            camera = stack.enter_context(closing(Camera(group, size)))
            cameras.update(dict.fromkeys(group, camera))
        return list(in_parallel(frame, np.linspace(0, 1, frames).tolist(), "Rendering"))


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


def _write_gif(path: Path, frames: Sequence[Image.Image], seconds: float, last_frame_seconds: float) -> None:
    # With one palette, what stands still neither flickers nor is stored again.
    samples = Image.fromarray(np.vstack([np.asarray(frames[index]) for index in (0, len(frames) // 2, -1)]))
    palette = samples.quantize(255, Image.Quantize.MAXCOVERAGE, kmeans=2)
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    delay = int(np.clip(1000 * seconds / len(frames), _MIN_GIF_DELAY, _MAX_GIF_DELAY))
    delays = [delay] * len(rest) + [max(delay, int(1000 * last_frame_seconds))]
    first.save(path, save_all=True, append_images=rest, duration=delays, loop=0)


def _write_strip(path: Path, panels: Sequence[Panel], pictures: Sequence[Sequence[Image.Image]]) -> None:
    """A row for each panel: some of its frames, and a plot of its joints."""
    frames = np.unique(np.linspace(0, len(pictures) - 1, _STRIP_FRAMES).round().astype(int))
    strip_inches = pictures[0][0].width * len(frames) / _STRIP_PIXELS_PER_INCH
    row_inches = pictures[0][0].height / _STRIP_PIXELS_PER_INCH
    total_inches = strip_inches + _PLOT_INCHES
    figure = Figure(figsize=(total_inches, row_inches * len(panels)))
    strip_width, row_height = strip_inches / total_inches, 1 / len(panels)  # fractions of the figure
    plot_left, plot_width = strip_width + 0.75 / total_inches, 2.8 / total_inches
    for index, panel in enumerate(panels):
        bottom = 1 - (index + 1) * row_height
        strip = figure.add_axes((0, bottom + 0.01 * row_height, strip_width, 0.98 * row_height))
        strip.imshow(_side_by_side([pictures[frame][index] for frame in frames]))
        strip.set_axis_off()
        _plot_joints(figure.add_axes((plot_left, bottom + 0.2 * row_height, plot_width, 0.75 * row_height)), panel)
    figure.savefig(path, dpi=90)


def _plot_joints(axes: Axes, panel: Panel) -> None:
    rig = panel.rig
    lines = axes.plot(panel.trajectory.time, rig.driven(panel.trajectory.positions), linewidth=1.2)
    axes.set(xlabel="seconds", ylabel="position")
    if panel.reference is not None:
        axes.set_prop_cycle(None)
        axes.plot(panel.reference.time, rig.driven(panel.reference.positions), "--", linewidth=0.8)
        axes.set_xlabel("seconds (dashed: the truth)")
    legend = axes.legend(
        lines[:_LEGEND_JOINTS], rig.joints[:_LEGEND_JOINTS], fontsize=6, loc="center left", bbox_to_anchor=(1, 0.5)
    )
    for text in legend.get_texts():
        text.set_parse_math(False)


@dataclass
class Playhead:
    """The playback time in a window, given its controls."""

    duration: float
    now: float = 0.0
    slider: float = 0.0

    def advance(self, elapsed: float, paused: bool, speed: float, slider: float) -> float:
        """Jump to the time slider if it has moved, and otherwise play on, in a loop."""
        if slider != self.slider:
            self.now = self.slider = slider
        elif not paused:
            self.now = (self.now + elapsed * speed) % self.duration
        return self.now


def check_display() -> None:
    """Require a display. Without a working one PyBullet ends the whole process, so a child process tries first."""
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
    """Play in a window, in a loop, until it is closed, Q is pressed, or `seconds` have passed."""
    with closing(Display(panel, window=True)) as display, suppress(pybullet.error, KeyboardInterrupt):
        bullet, view = display.bullet, view_of([panel])
        controls = _prepare_window(bullet, panel, view, speed)
        playhead = Playhead(panel.duration)
        space_presses = 0
        shown_caption, caption_id = "", -1
        caption_position = view.centre + np.array([0, 0, 0.25 * view.distance])
        forecast_ids = [-1] * len(panel.rig.end_effectors)
        began = previous = time.monotonic()
        while bullet.isConnected() and (seconds is None or previous - began < seconds):
            keys = {key for key, state in bullet.getKeyboardEvents().items() if state & pybullet.KEY_WAS_RELEASED}
            if ord("q") in keys:
                break
            if ord(" ") in keys:
                space_presses += 1
            clicks, speed, slider = map(bullet.readUserDebugParameter, controls)
            paused = (space_presses + int(clicks)) % 2 == 1
            current = time.monotonic()
            now = panel.trajectory.time[0] + playhead.advance(current - previous, paused, speed, slider)
            previous = current
            display.show(panel, now)
            caption = f"{playhead.now:.1f} s{', paused' if paused else ''}: {panel.label}"
            if caption != shown_caption:
                shown_caption = caption
                caption_id = bullet.addUserDebugText(
                    caption, caption_position, (0, 0, 0), 1.3, replaceItemUniqueId=caption_id
                )
                if panel.forecast is not None:
                    paths = panel.end_effector_forecast(now).transpose(1, 0, 2)
                    forecast_ids = [
                        bullet.addUserDebugLine(path[0], path[-1], (0.9, 0.47, 0), 5, replaceItemUniqueId=line_id)
                        for path, line_id in zip(paths, forecast_ids, strict=True)
                    ]
            time.sleep(_WINDOW_FRAME_SECONDS)


def _prepare_window(bullet: Client, panel: Panel, view: View, speed: float) -> list[int]:
    """Aim the camera and draw the path. Returns the ids of the pause button, the speed slider and the time slider."""
    for preview in ("RGB_BUFFER", "DEPTH_BUFFER", "SEGMENTATION_MARK"):
        bullet.configureDebugVisualizer(getattr(pybullet, f"COV_ENABLE_{preview}_PREVIEW"), False)
    bullet.configureDebugVisualizer(pybullet.COV_ENABLE_SHADOWS, False)
    bullet.resetDebugVisualizerCamera(0.6 * view.distance, view.yaw, view.pitch, view.centre)
    controls = [
        bullet.addUserDebugParameter("Pause or play (space)", 1, 0, 0),  # a reversed range makes a button
        bullet.addUserDebugParameter("Speed", 0.1, max(4, speed), speed),
        bullet.addUserDebugParameter("Time (s)", 0, panel.duration, 0),
    ]
    start = panel.trajectory.time[0]
    for path in panel.end_effector_paths(start, start + panel.duration, 40).transpose(1, 0, 2):
        for first, second in pairwise(path):
            bullet.addUserDebugLine(first, second, (0, 0.45, 0.7), 3)
    bullet.configureDebugVisualizer(pybullet.COV_ENABLE_RENDERING, True)
    return controls
