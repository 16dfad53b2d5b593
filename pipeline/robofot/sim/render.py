"""A motion to show, and the world that shows it: with its table and objects where its task is known.

Pictures of one robot in motion, drawn without a display.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from robofot.data.trajectory import Array, Trajectory, interpolate
from robofot.errors import notify
from robofot.kinematics.rigs import Rig, finger_motion
from robofot.sim.scene import Playback, fault_in, play, shape_lists
from robofot.sim.tasks import TABLE, Prop, Setup
from robofot.sim.world import World, pybullet


@dataclass(frozen=True, eq=False)
class Panel:
    """One motion to show. `forecast` has, for each of some times, the poses then predicted to come.

    With a `setup`, what is shown is what the physics makes of the motion there.
    """

    title: str
    curve: Trajectory
    rig: Rig
    forecast: tuple[Array, Array] | None = None  # times (n,), poses (n, future, d)
    against: Trajectory | None = None  # drawn dashed in the joint plot
    setup: Setup | None = None

    @property
    def label(self) -> str:
        return self.title + (" (simulated)" if self.curve.simulated else "")

    @cached_property
    def playback(self) -> Playback | None:
        if self.setup is None:
            return None
        other_robot = self.rig.robot.name != self.setup.robot and f"the scene is {self.setup}"
        if problem := other_robot or self.setup.mismatch(self.curve):
            notify(f"{self.curve.name} is shown without its table, since {problem}.")
            return None
        return play(self.setup, self.curve)

    @cached_property
    def fault(self) -> str | None:
        return fault_in(self.playback, self.setup.task) if self.setup and self.playback else None

    @property
    def outcome(self) -> str:
        if not (self.setup and self.playback):
            return ""
        return f"failed: {self.fault}" if self.fault else f"done: {self.setup.task.aim}"

    @property
    def duration(self) -> float:
        return float(np.ptp(self.playback.time)) if self.playback else self.curve.duration

    @cached_property
    def _fingers(self) -> dict[str, Array]:
        return finger_motion(self.curve, self.rig.robot)

    def joints_at(self, now: float) -> dict[str, float]:
        """Where the arm and its fingers are."""
        fingers = {name: np.interp(now, self.curve.time, values) for name, values in self._fingers.items()}
        joints = fingers | dict(zip(self.rig.joints, self.rig.driven(self.curve.at(np.array([now]))[0]), strict=True))
        if played := self.playback:
            joints |= zip(played.joints, interpolate(np.array([now]), played.time, played.poses)[0], strict=True)
        return joints

    def hand_paths(self, start: float, end: float, points: int = 120) -> Array:
        """(points, hands, 3), between two times."""
        times = np.linspace(start, end, points)
        if self.setup and self.playback:
            arm = self.playback.poses[:, : len(self.setup.rig.joints)]
            return self.setup.grip(interpolate(times, self.playback.time, arm))[0][:, None]
        return self.rig.end_effector_positions(self.curve.at(times))

    def hands_forecast(self, now: float) -> Array:
        """(future, hands, 3), as predicted nearest this time."""
        assert self.forecast is not None
        times, poses = self.forecast
        return self.rig.end_effector_positions(poses[np.abs(times - now).argmin()])


class Display:
    """A visible world for this panel, and for any other with the same robot and table. Nothing is simulated in it."""

    def __init__(self, panel: Panel, window: bool = False) -> None:
        setup = panel.setup if panel.playback else None
        base, yaw = (setup.base, setup.base_yaw) if setup else ((0, 0, 0), 0)
        self.world = World(panel.rig.robot, window=window, base=base, yaw=yaw)
        for prop in (TABLE, *setup.task.fixed) if setup else ():
            self._add(prop)
        self.things = [self._add(prop) for prop in (setup.task.loose if setup else ())]

    def _add(self, prop: Prop) -> int:
        bullet = self.world.bullet
        looks = bullet.createVisualShapeArray(**shape_lists((*prop.shapes, *prop.trim), prop.balance, "visual"))
        body = bullet.createMultiBody(baseVisualShapeIndex=looks)
        bullet.changeVisualShape(body, -1, rgbaColor=(*prop.colour, 1), specularColor=(0, 0, 0))
        return body

    def show(self, panel: Panel, now: float) -> None:
        if played := panel.playback:  # at the nearest moment that was recorded, so that object and fingers agree
            moment = int(np.abs(played.time - now).argmin())
            now, course = played.time[moment], played.course
            for body, place, turn in zip(self.things, course.places[moment], course.turns[moment], strict=True):
                self.world.bullet.resetBasePositionAndOrientation(body, place, turn)
        for joints in (self.world.rest, panel.joints_at(now)):
            self.world.pose(list(joints), joints.values())

    def __enter__(self) -> "Display":
        return self

    def __exit__(self, *_: object) -> None:
        self.world.close()


_FIELD_OF_VIEW = 35.0
_BACKGROUND = (222, 228, 235)
_PATH, _FUTURE, _FORECAST = (0, 114, 178), (130, 175, 210), (230, 120, 0)
_DONE, _FAILED = (0, 120, 85), (190, 60, 0)
_OUTCOME_FROM = 0.9  # of the replay


class View(NamedTuple):
    centre: Array
    distance: float
    yaw: float  # in degrees, as the pitch is
    pitch: float = -18.0


# The same for every robot, so that places on the table can be compared between panels.
_TABLE_VIEW = View(np.array([-0.15, 0.0, 0.37]), 2.35, 68.0, -20.0)


def view_of(panels: Sequence[Panel]) -> View:
    """It keeps the table in sight, or else one robot's body and its hands' paths."""
    if panels[0].playback:
        return _TABLE_VIEW
    robot = panels[0].rig.robot
    hands = np.vstack([panel.rig.end_effector_positions(panel.curve.stretched(30)).reshape(-1, 3) for panel in panels])
    rig, resting = panels[0].rig, np.array([robot.rest[name] for name in panels[0].rig.joints])
    body = np.vstack([rig.chain(joint.child).forward(resting)[0] for joint in robot.joints.values()])
    start = rig.driven(panels[0].curve.positions[0])
    arm = np.vstack([rig.chain(robot.joints[name].child).forward(start)[0] for name in rig.joints])
    size = np.ptp(np.vstack([hands, arm]), axis=0).max()
    near = body[np.linalg.norm(body[:, :2], axis=1) < 0.3 * size + 0.1]
    points = np.vstack([hands, arm, near[near[:, 2] > min(hands[:, 2].min(), arm[:, 2].min()) - 0.3 * size]])
    low, high = points.min(axis=0), points.max(axis=0)
    distance = 0.5 * (np.linalg.norm(high - low) + 0.1) / np.tan(np.radians(_FIELD_OF_VIEW / 2))

    def width(yaw: float) -> float:
        across = np.array([np.cos(np.radians(yaw)), np.sin(np.radians(yaw))])
        return float(np.ptp(arm[:, :2] @ across) + 2 * np.ptp(hands[:, :2] @ across))

    # From the front or from the arm's own side, whichever shows the arm and its path widest.
    return View(
        (low + high) / 2,
        float(distance),
        max((70, 90, 135, 155) if hands[:, 1].mean() > 0.1 else (25, 45, 65, 90), key=width),
    )


class Camera:
    def __init__(self, display: Display, view: View, size: tuple[int, int]) -> None:
        # Objects and fingers are a few pixels wide, so they are drawn twice as finely.
        self.fineness = 2 if display.things else 1
        self.display, self.size, self.drawn = display, size, (self.fineness * size[0], self.fineness * size[1])
        self.view = pybullet.computeViewMatrixFromYawPitchRoll(*view, 0, 2)
        self.lens = pybullet.computeProjectionMatrixFOV(_FIELD_OF_VIEW, size[0] / size[1], 0.05, 20 * view.distance)

    def _pixels(self, points: Array) -> list[tuple[float, float]]:
        clip = np.c_[points, np.ones(len(points))] @ np.reshape(self.view, (4, 4)) @ np.reshape(self.lens, (4, 4))
        return list(map(tuple, ((clip[:, :2] / clip[:, 3:] * (1, -1) + 1) / 2 * self.drawn).tolist()))

    def _trace(self, pen: ImageDraw.ImageDraw, paths: Array, colour: tuple[int, int, int], width: int) -> None:
        for path in paths.transpose(1, 0, 2):
            pen.line(self._pixels(path), colour, width, joint="curve")

    def _photograph(self) -> tuple[Image.Image, Image.Image]:
        """The picture, and a mask of the loose things in it."""
        pixels, depth, bodies = self.display.world.bullet.getCameraImage(
            *self.drawn,
            self.view,
            self.lens,
            lightDirection=(3, 1, 4),
            lightAmbientCoeff=0.7,
            renderer=pybullet.ER_TINY_RENDERER,
        )[2:]
        colours = np.array(pixels, dtype=np.uint8).reshape(self.drawn[1], self.drawn[0], 4)[..., :3]
        colours[np.reshape(depth, colours.shape[:2]) > 0.99999] = _BACKGROUND  # a white robot must show too
        things = np.isin(np.reshape(bodies, colours.shape[:2]), self.display.things)
        return Image.fromarray(colours), Image.fromarray(things)

    def _caption(self, image: Image.Image, panel: Panel, phase: float) -> None:
        pen, (wide, high) = ImageDraw.Draw(image), self.size
        font = ImageFont.load_default(max(wide // 26, 9))
        line = wide // 16
        pen.rectangle((0, 0, wide, line), "white")
        pen.rectangle((0, high - line, wide, high), "white")
        pen.line((wide - 1, 0, wide - 1, high), "white", 2)
        pen.text((6, line / 2), panel.label, "black", font, anchor="lm")
        pen.text((6, high - line / 2), f"{phase * panel.duration:.1f} s", "black", font, anchor="lm")
        if panel.outcome and phase >= _OUTCOME_FROM:
            pen.text((wide - 8, high - line / 2), panel.outcome, _FAILED if panel.fault else _DONE, font, anchor="rm")

    def picture(self, panel: Panel, phase: float) -> Image.Image:
        """The robot at this fraction of its motion, with the hand's path behind and ahead of it."""
        start = panel.curve.time[0]
        now = start + phase * panel.duration
        self.display.show(panel, now)
        photograph, things = self._photograph()
        pen = ImageDraw.Draw(image := photograph.copy())
        self._trace(pen, panel.hand_paths(now, start + panel.duration), _FUTURE, 1 + self.fineness)
        self._trace(pen, panel.hand_paths(start, now), _PATH, 2 + self.fineness)
        if panel.forecast is not None and now >= panel.forecast[0][0]:
            self._trace(pen, panel.hands_forecast(now), _FORECAST, 4)
        image.paste(photograph, mask=things)  # or the path would hide what the hand carries
        image = image.reduce(self.fineness)
        self._caption(image, panel, phase)
        return image
