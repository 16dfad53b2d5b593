"""Drawing a motion on its robot without a display, at its simulated table where the task is known."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from robofot.data.batch import Batch
from robofot.data.trajectory import Array, Trajectory, interpolate
from robofot.errors import DataError, notify
from robofot.kinematics.rigs import Rig, finger_motion
from robofot.retarget.cell.learning import learn_cell
from robofot.retarget.end_effector import EndEffectors
from robofot.sim.scene import Playback, fault_in, play, shape_arguments
from robofot.sim.setups import Setup
from robofot.sim.tasks import ORIGIN, Point, Prop
from robofot.sim.world import World, links_moved_by, partly_visible_urdf, pybullet

_FIELD_OF_VIEW = 35.0  # degrees
_FAR_DEPTH = 0.99999  # a pixel with a larger depth shows nothing
_BACKGROUND_COLOUR = (222, 228, 235)  # not white, so that a white robot shows
_PAST_COLOUR, _FUTURE_COLOUR, _FORECAST_COLOUR = (0, 114, 178), (130, 175, 210), (230, 120, 0)
_DONE_COLOUR, _FAILED_COLOUR = (0, 120, 85), (190, 60, 0)
_MARKER_COLOUR, _MARKER_RADIUS = (204, 60, 160), 6  # in pixels
_OUTCOME_PHASE = 0.9  # from here on, the caption says whether the task was done
# The camera's choice of yaw in degrees, from the front or from the arm's own side, for a left arm and for any other.
_LEFT_YAWS, _RIGHT_YAWS = (70, 90, 135, 155), (25, 45, 65, 90)


class View(NamedTuple):
    """Where a camera looks, and from where."""

    centre: Array
    distance: float  # m
    yaw: float  # degrees
    pitch: float = -18.0  # degrees


# The same for every robot, so that positions on the table can be compared between panels.
_TABLE_VIEW = View(np.array([-0.15, 0.0, 0.37]), 2.35, 68.0, -20.0)


@dataclass(frozen=True, eq=False)
class Panel:
    """One motion to show. With a `setup`, it is shown as it is simulated there."""

    title: str
    trajectory: Trajectory
    rig: Rig
    forecast: tuple[Array, Array] | None = None  # times (n,), and the positions (n, future, d) predicted at each
    reference: Trajectory | None = None  # drawn dashed in the joint plot
    setup: Setup | None = None
    played: Playback | None = None  # what happened there, if it has been simulated already

    @property
    def label(self) -> str:
        return f"{self.title} (simulated)" if self.trajectory.simulated else self.title

    @cached_property
    def playback(self) -> Playback | None:
        """The simulated motion, or None if there is no setup or the motion does not fit it."""
        if self.setup is None or self.played:
            return self.played
        same_robot = self.rig.robot.name == self.setup.robot
        problem = self.setup.mismatch(self.trajectory) if same_robot else f"the scene is {self.setup}"
        if problem:
            notify(f"{self.trajectory.name} is shown without its table, since {problem}.")
            return None
        return play(self.setup, self.trajectory)

    @property
    def table(self) -> Setup | None:
        """The setup, if the motion is shown there."""
        return self.setup if self.playback else None

    @cached_property
    def fault(self) -> str | None:
        return fault_in(self.playback, self.setup) if self.setup and self.playback else None

    @property
    def outcome(self) -> str:
        """Whether the task was done, for the caption. It is empty without a task."""
        if self.table is None:
            return ""
        return f"failed: {self.fault}" if self.fault else f"done: {self.table.task.goal}"

    @property
    def duration(self) -> float:
        return float(np.ptp(self.playback.time)) if self.playback else self.trajectory.duration

    @cached_property
    def _fingers(self) -> dict[str, Array]:
        return finger_motion(self.trajectory, self.rig.robot)

    @cached_property
    def markers(self) -> dict[str, Array]:
        """Without a table, the objects' positions (T, 3) in the base frame, if the motion shows where that is."""
        if self.playback or not self.trajectory.objects:
            return {}
        batch, objects = Batch(trajectories=(self.trajectory,)), self.trajectory.objects
        try:
            end_effectors = EndEffectors.of_curves(batch, self.rig.robot)
            assert end_effectors  # since the robot is given
            cell, _ = learn_cell(batch, end_effectors, list(objects), "motion", visits=False)
        except DataError as error:
            notify(f"{self.trajectory.name} is shown without its objects. {error}")
            return {}
        if cell.frame is None:
            notify(f"{self.trajectory.name} is shown without its objects, since it moves none that could place them.")
            return {}
        # A frame that is in doubt still suits the objects that it was fitted to.
        moved = {subject for arm in cell.arms for subject in arm.subjects}
        names = [name for index, name in enumerate(objects) if index in moved or not cell.frame.doubt]
        return {name: cell.frame.to_base(objects[name])[:, :3] for name in names}

    def joints_at(self, time: float) -> dict[str, float]:
        """The positions of the arm's and the fingers' joints."""
        times = np.array([time])
        joints = {name: float(np.interp(time, self.trajectory.time, values)) for name, values in self._fingers.items()}
        joints.update(zip(self.rig.joints, self.rig.driven(self.trajectory.at(times)[0]), strict=True))
        if playback := self.playback:
            joints.update(zip(playback.joints, interpolate(times, playback.time, playback.positions)[0], strict=True))
        return joints

    def end_effector_paths(self, start: float, end: float, points: int = 120) -> Array:
        """(points, end effectors, 3) between two times."""
        times = np.linspace(start, end, points)
        if self.setup and self.playback:
            arm = self.playback.positions[:, : len(self.setup.rig.joints)]
            return self.setup.gripper_poses(interpolate(times, self.playback.time, arm))[0][:, None]
        return self.rig.end_effector_positions(self.trajectory.at(times))

    def end_effector_forecast(self, time: float) -> Array:
        """(future, end effectors, 3), from the forecast that was made nearest this time."""
        assert self.forecast is not None
        times, positions = self.forecast
        return self.rig.end_effector_positions(positions[np.abs(times - time).argmin()])


class Display(World):
    """A visible world for a panel, and for any other with the same robot and table. Nothing is simulated in it.

    `urdf`, `fixtures` and `objects` choose what is drawn.
    """

    def __init__(
        self, panel: Panel, urdf: bytes | None = None, fixtures: bool = True, objects: bool = True, window: bool = False
    ) -> None:
        setup = panel.table
        base, yaw = (setup.base, setup.base_yaw) if setup else ((0, 0, 0), 0)
        super().__init__(panel.rig.robot, urdf=urdf, window=window, base=base, yaw=yaw)
        if setup and fixtures:
            for prop, position in setup.fixtures:
                self._add(prop, position)
        self.objects = [self._add(prop) for prop in setup.task.objects] if setup and objects else []

    def _add(self, prop: Prop, position: Point = ORIGIN) -> int:
        shapes = shape_arguments((*prop.shapes, *prop.decoration), prop.centre_of_mass, "visual")
        visual = self.bullet.createVisualShapeArray(**shapes)
        body = self.bullet.createMultiBody(baseVisualShapeIndex=visual, basePosition=position)
        self.bullet.changeVisualShape(body, -1, rgbaColor=(*prop.colour, 1), specularColor=(0, 0, 0))
        return body

    def show(self, panel: Panel, time: float) -> None:
        """Move the robot and the objects to where they are at this time."""
        if playback := panel.playback:
            # The nearest recorded sample, so that the object and the fingers agree.
            sample = int(np.abs(playback.time - time).argmin())
            time = playback.time[sample]
            poses = playback.objects.positions[sample], playback.objects.quaternions[sample]
            for body, position, quaternion in zip(self.objects, *poses, strict=True):
                self.bullet.resetBasePositionAndOrientation(body, position, quaternion)
        self.move_to_rest()
        joints = panel.joints_at(time)
        self.move_to(list(joints), joints.values())


def view_of(panels: Sequence[Panel]) -> View:
    """A view of the table, or without one, of the robot's body and the end effectors' paths in all these panels."""
    if panels[0].playback:
        scale = panels[0].setup.scale if panels[0].setup else 1.0
        return _TABLE_VIEW._replace(centre=scale * _TABLE_VIEW.centre, distance=scale * _TABLE_VIEW.distance)
    rig, robot = panels[0].rig, panels[0].rig.robot
    paths = np.vstack(
        [panel.rig.end_effector_positions(panel.trajectory.stretched(30)).reshape(-1, 3) for panel in panels]
    )
    rest = np.array([robot.rest[name] for name in rig.joints])
    body = np.vstack([rig.chain(joint.child).forward(rest)[0] for joint in robot.joints.values()])
    start = rig.driven(panels[0].trajectory.positions[0])
    arm = np.vstack([rig.chain(robot.joints[name].child).forward(start)[0] for name in rig.joints])

    # Of the body, keep in view only what is near the base's axis and not far below the motion.
    moving = np.vstack([paths, arm])
    margin = 0.3 * np.ptp(moving, axis=0).max()
    near_axis = np.linalg.norm(body[:, :2], axis=1) < margin + 0.1
    high_enough = body[:, 2] > moving[:, 2].min() - margin
    points = np.vstack([moving, body[near_axis & high_enough]])
    low, high = points.min(axis=0), points.max(axis=0)
    distance = 0.5 * (np.linalg.norm(high - low) + 0.1) / np.tan(np.radians(_FIELD_OF_VIEW / 2))

    def apparent_width(yaw: float) -> float:
        across = np.array([np.cos(np.radians(yaw)), np.sin(np.radians(yaw))])
        return float(np.ptp(arm[:, :2] @ across) + 2 * np.ptp(paths[:, :2] @ across))

    yaws = _LEFT_YAWS if paths[:, 1].mean() > 0.1 else _RIGHT_YAWS
    return View((low + high) / 2, float(distance), max(yaws, key=apparent_width))


class Camera:
    """Takes pictures of panels that have the same robot and table. Close it after use.

    The software renderer is slow, so what never moves is drawn once, as a backdrop. Each picture draws only the
    moving links and the objects, and merges them with the backdrop by depth.
    """

    def __init__(self, panels: Sequence[Panel], size: tuple[int, int]) -> None:
        first, view = panels[0], view_of(panels)
        self._size = size
        self._supersampling = 2 if first.playback else 1  # objects and fingers are only a few pixels wide
        self._render_size = (self._supersampling * size[0], self._supersampling * size[1])
        self._view = pybullet.computeViewMatrixFromYawPitchRoll(*view, 0, 2)
        self._projection = pybullet.computeProjectionMatrixFOV(
            _FIELD_OF_VIEW, size[0] / size[1], 0.05, 20 * view.distance
        )
        for panel in panels:
            panel.markers  # noqa: B018  found once here, and not again in each worker
        self._font = ImageFont.load_default(max(size[0] // 26, 9))

        robot = first.rig.robot
        driven = [name for panel in panels for name in panel.joints_at(0.0)]
        moving = links_moved_by(robot, robot.with_mimics(driven))
        with Display(first, partly_visible_urdf(robot, moving, invert=True), objects=False) as display:
            self._backdrop, depth, _ = self._render(display)
        self._backdrop[depth > _FAR_DEPTH, :3] = _BACKGROUND_COLOUR
        self._backdrop_depth = np.minimum(depth, _FAR_DEPTH)
        self._display = Display(first, partly_visible_urdf(robot, moving), fixtures=False)

    def picture(self, panel: Panel, phase: float) -> Image.Image:
        """The robot at this fraction of its motion, with the end effector's past and future path."""
        start = panel.trajectory.time[0]
        time = start + phase * panel.duration
        self._display.show(panel, time)
        scene, object_mask = self._scene()
        image = scene.copy()
        pen = ImageDraw.Draw(image)
        future = panel.end_effector_paths(time, start + panel.duration)
        self._draw_paths(pen, future, _FUTURE_COLOUR, 1 + self._supersampling)
        self._draw_paths(pen, panel.end_effector_paths(start, time), _PAST_COLOUR, 2 + self._supersampling)
        if panel.forecast is not None and time >= panel.forecast[0][0]:
            self._draw_paths(pen, panel.end_effector_forecast(time), _FORECAST_COLOUR, 4)
        image.paste(scene, mask=object_mask)  # or the path would hide what the gripper carries
        image = image.reduce(self._supersampling)
        self._draw_markers(image, panel, time)
        self._draw_caption(image, panel, phase)
        return image

    def close(self) -> None:
        self._display.close()

    def _render(self, display: World) -> tuple[np.ndarray, Array, np.ndarray]:
        """Each pixel's colour (height, width, 4), depth (height, width) and body (height, width)."""
        width, height, colours, depth, bodies = display.bullet.getCameraImage(
            *self._render_size,
            self._view,
            self._projection,
            lightDirection=(3, 1, 4),
            lightAmbientCoeff=0.7,
            renderer=pybullet.ER_TINY_RENDERER,
        )
        shape = height, width
        return np.asarray(colours, np.uint8).reshape(*shape, 4), np.reshape(depth, shape), np.reshape(bodies, shape)

    def _scene(self) -> tuple[Image.Image, Image.Image]:
        """The display's current state before the backdrop, and a mask of the objects in it."""
        colours, depth, bodies = self._render(self._display)
        in_front = np.nonzero(depth < self._backdrop_depth)
        merged = self._backdrop.copy()
        merged[in_front] = colours[in_front]
        object_mask = np.zeros(depth.shape, dtype=bool)
        object_mask[in_front] = np.isin(bodies[in_front], self._display.objects)
        return Image.fromarray(merged).convert("RGB"), Image.fromarray(object_mask)

    def _pixels(self, points: Array, size: tuple[int, int]) -> list[tuple[float, float]]:
        """Where points (n, 3) appear in a picture of this size."""
        view, projection = np.reshape(self._view, (4, 4)), np.reshape(self._projection, (4, 4))
        clip = np.c_[points, np.ones(len(points))] @ view @ projection
        return [(x, y) for x, y in ((clip[:, :2] / clip[:, 3:] * (1, -1) + 1) / 2 * size).tolist()]

    def _draw_paths(self, pen: ImageDraw.ImageDraw, paths: Array, colour: tuple[int, int, int], width: int) -> None:
        for path in paths.transpose(1, 0, 2):
            pen.line(self._pixels(path, self._render_size), colour, width, joint="curve")

    def _draw_markers(self, image: Image.Image, panel: Panel, time: float) -> None:
        pen, radius = ImageDraw.Draw(image), _MARKER_RADIUS
        for name, positions in panel.markers.items():
            ((x, y),) = self._pixels(interpolate(np.array([time]), panel.trajectory.time, positions), self._size)
            pen.ellipse((x - radius, y - radius, x + radius, y + radius), _MARKER_COLOUR, "white")
            pen.text((x + 1.5 * radius, y), " ".join(name.split()), _MARKER_COLOUR, self._font, anchor="lm")

    def _draw_caption(self, image: Image.Image, panel: Panel, phase: float) -> None:
        pen = ImageDraw.Draw(image)
        width, height = self._size
        bar = width // 16
        pen.rectangle((0, 0, width, bar), "white")
        pen.rectangle((0, height - bar, width, height), "white")
        pen.line((width - 1, 0, width - 1, height), "white", 2)
        pen.text((6, bar / 2), panel.label, "black", self._font, anchor="lm")
        pen.text((6, height - bar / 2), f"{phase * panel.duration:.1f} s", "black", self._font, anchor="lm")
        if panel.outcome and phase >= _OUTCOME_PHASE:
            colour = _FAILED_COLOUR if panel.fault else _DONE_COLOUR
            pen.text((width - 8, height - bar / 2), panel.outcome, colour, self._font, anchor="rm")
