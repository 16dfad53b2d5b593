"""The tasks of the two-cell benchmark: where their objects may lie, and how a scripted demonstrator does them.

Positions are in robosuite's world, in metres. The first of a task's objects is the one that is grasped.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from waypoints import UP, Waypoint, above, heading, pick_up, put_down, upright

Scene = dict[str, np.ndarray]  # a pose (7,) for each object
Shift = tuple[float, float, float]


def _nearest_face(yaw: float) -> float:
    """Of a cube's four grasps, the one that turns the wrist least."""
    return yaw - np.pi / 2 * np.round(yaw / (np.pi / 2))


@dataclass(frozen=True)
class Task:
    """The fields say how one cell differs from robosuite's own."""

    goal_shift: Shift = (0, 0, 0)
    pick_shift: Shift = (0, 0, 0)
    extra_height: float = 0  # of the carry

    environment: ClassVar[str]
    objects: ClassVar[dict[str, str]]  # robosuite's name for each
    centre: ClassVar = (0.0, 0.0)  # of the area where the objects start
    half_size: ClassVar = (0.1, 0.15)  # of that area
    headings: ClassVar = (-np.pi, np.pi)
    height: ClassVar = 0.14  # of the carry, above the pick
    releases: ClassVar = True
    elsewhere: ClassVar = (0.05, -0.28)  # a free spot that has no part in the task

    def options(self) -> dict[str, Any]:
        """For `robosuite.make`."""
        return {}

    def shifts(self) -> dict[str, Shift]:
        """Of the fixed bodies that robosuite has no option for."""
        return {}

    def scene(self, heights: dict[str, float], rng: np.random.Generator) -> Scene:
        centre, scene = np.add(self.centre, self.pick_shift[:2]), {}
        for name, height in heights.items():
            offset = rng.uniform(-1, 1, 2) * self.half_size
            scene[name] = upright(np.r_[centre + offset, height], rng.uniform(*self.headings))
        return scene

    def grasp(self, pose: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """The end effector's position and yaw on the object."""
        return pose[:3], _nearest_face(heading(pose))

    def finish(self, world: Any, scene: Scene, yaw: float, carry: float, rng: np.random.Generator) -> list[Waypoint]:
        """What follows once the object is held at this yaw, with the end effector at the z of `carry`."""
        return []

    def script(self, world: Any, scene: Scene, rng: np.random.Generator) -> list[Waypoint]:
        position, yaw = self.grasp(next(iter(scene.values())), rng)
        height = self.height + self.extra_height
        return pick_up(position, yaw, height, rng) + self.finish(world, scene, yaw, position[2] + height, rng)

    def carry_away(self, scene: Scene, rng: np.random.Generator) -> list[Waypoint]:
        """Another task: show the object, high up and turned, and put it down `elsewhere`."""
        position, yaw = self.grasp(next(iter(scene.values())), rng)
        shown = Waypoint(above(np.r_[self.centre, position[2]], 0.3, 0.02, rng), -0.8, 1.4, True)
        spot = np.r_[rng.normal(self.elsewhere, 0.01), position[2] + 0.005]
        return [*pick_up(position, yaw, 0.1, rng), shown, *put_down(spot, 0, position[2] + 0.1, rng)]

    def push(self, scene: Scene, rng: np.random.Generator) -> list[Waypoint]:
        """Another task: push the object along x toward the middle, with the gripper closed."""
        position = next(iter(scene.values()))[:3]
        forward = np.array([np.sign(self.centre[0] - position[0]), 0, 0])
        behind, ahead = position - 0.06 * forward, position + rng.uniform(0.05, 0.09) * forward
        return [
            Waypoint(above(behind, 0.15, 0.008, rng), 0, 1.6, False),
            Waypoint(behind, 0, 1.2, True),
            Waypoint(ahead, 0, 2.0, True),
            Waypoint(above(ahead, 0.15, 0.008, rng), 0, 1.0, True),
        ]


class Bread(Task):
    """From anywhere in one bin into a compartment of the other."""

    environment, objects = "PickPlaceBread", {"bread": "Bread"}
    centre, half_size, headings = (0.1, -0.25), (0.11, 0.15), (-0.6, 0.6)
    height, elsewhere = 0.2, (0.0, -0.38)

    def options(self) -> dict[str, Any]:
        first, second = (*self.centre, 0.8), (0.1, 0.28, 0.8)
        return {"bin1_pos": np.add(first, self.pick_shift), "bin2_pos": np.add(second, self.goal_shift)}

    def grasp(self, pose: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        return pose[:3] - 0.003 * UP, float(heading(pose))

    def finish(self, world: Any, scene: Scene, yaw: float, carry: float, rng: np.random.Generator) -> list[Waypoint]:
        compartment = world.target_bin_placements[world.object_id]
        return put_down(compartment + np.r_[rng.normal(0, 0.012, 2), 0.11], yaw / 2, carry, rng)


class Can(Bread):
    """The same with a round object, whose heading has no effect on the grasp."""

    environment, objects = "PickPlaceCan", {"can": "Can"}
    half_size, headings = (0.09, 0.12), (-np.pi, np.pi)

    def grasp(self, pose: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        return pose[:3] + 0.015 * UP, rng.normal(0, 0.05)


class Stack(Task):
    """The red cube onto the green one. Both lie anywhere, at any heading."""

    environment, objects = "Stack", {"red": "cubeA", "green": "cubeB"}

    def scene(self, heights: dict[str, float], rng: np.random.Generator) -> Scene:
        while True:
            scene = super().scene(heights, rng)
            if np.linalg.norm(scene["red"][:2] - scene["green"][:2]) >= 0.13:  # room for the open fingers
                return scene

    def finish(self, world: Any, scene: Scene, yaw: float, carry: float, rng: np.random.Generator) -> list[Waypoint]:
        return put_down(scene["green"][:3] + 0.052 * UP, yaw / 2, carry, rng)  # 7 mm over the green cube


class Nut(Task):
    """A square nut, held by its handle, onto a square peg that leaves it 7 mm of play. The peg is not tracked."""

    environment, objects = "NutAssemblySquare", {"nut": "SquareNut"}
    centre, half_size = (-0.05, 0.1), (0.05, 0.1)
    headings = (np.pi - 1.3, np.pi + 1.3)  # at π, the handle points at the robot
    height = 0.19
    handle: ClassVar = 0.06  # from the nut's centre along its x axis

    def shifts(self) -> dict[str, Shift]:
        return {"peg1": self.goal_shift}

    def grasp(self, pose: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        angle = heading(pose) % (2 * np.pi)
        return pose[:3] + self.handle * np.array([np.cos(angle), np.sin(angle), 0]), angle - np.pi

    def finish(self, world: Any, scene: Scene, yaw: float, carry: float, rng: np.random.Generator) -> list[Waypoint]:
        peg = world.sim.model.body_pos[world.peg1_body_id]
        over, lowered, *leaving = put_down(peg + np.array([-self.handle, 0, 0.05]), 0, carry, rng, scatter=0.001)
        return [over, over._replace(seconds=0.3), lowered, *leaving]


class Lift(Task):
    """A cube is lifted, and never let go."""

    environment, objects = "Lift", {"cube": "cube"}
    releases = False

    def finish(self, world: Any, scene: Scene, yaw: float, carry: float, rng: np.random.Generator) -> list[Waypoint]:
        return [Waypoint(above(np.r_[scene["cube"][:2], carry], 0.03, 0.012, rng), yaw, 0.7, True)]
