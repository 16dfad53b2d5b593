"""The end effectors and the `object` vector that an environment observes in MuJoCo's states.

robosuite observes the position of a gripper's site, and the rotation of the hand's body. Quaternions have w last.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.transform import Rotation

from robofot.data.trajectory import Array
from robofot.io.robosuite.arms import Arm
from robofot.io.robosuite.environment import Environment
from robofot.io.robosuite.mjcf import W_LAST, Model, in_scene, read_model

_TOLERANCE = 0.01  # robosuite observes poses one physics step before the state that it stores


@dataclass(frozen=True, eq=False)
class Scene:
    """(T, width) states of a model."""

    model: Model
    arms: Sequence[Arm]
    states: Array

    @cached_property
    def objects(self) -> dict[str, Array]:
        poses = {name: self.states[:, first : first + 7][:, W_LAST] for first, name in self.model.objects.items()}
        return {name: values for name, values in poses.items() if in_scene(values)}

    @cached_property
    def end_effectors(self) -> list[Array]:
        """Each arm's (T, 7) poses."""
        return [
            np.hstack([self.position(arm.site), self.model.poses(arm.hand, self.states)[:, 3:]]) for arm in self.arms
        ]

    def position(self, site: str) -> Array:
        return self.model.poses(site, self.states)[:, :3]

    def end_effector_observations(self, from_1_5: bool) -> dict[str, Array]:
        observed = {}
        for arm, poses in zip(self.arms, self.end_effectors, strict=True):
            observed[f"{arm.prefix}_eef_pos"], observed[f"{arm.prefix}_eef_quat"] = poses[:, :3], poses[:, 3:]
            if from_1_5:
                rotations = Rotation.from_quat(self.model.poses(arm.site, self.states)[:, 3:])
                observed[f"{arm.prefix}_eef_quat_site"] = rotations.as_quat(canonical=True)
        return observed


def _lift(scene: Scene, from_1_5: bool) -> list[Array]:
    cube, sign = scene.objects["cube"], 1 if from_1_5 else -1
    return [cube, *(sign * (cube - poses)[:, :3] for poses in scene.end_effectors)]


def _stack(scene: Scene, from_1_5: bool) -> list[Array]:
    cubes = [scene.objects["cube_a"], scene.objects["cube_b"]]
    between = [(cubes[1] - cubes[0])[:, :3]]
    from_grippers = [(cube - poses)[:, :3] for poses in scene.end_effectors for cube in cubes]
    return cubes + (between + from_grippers if from_1_5 else from_grippers + between)


def _seen_from(end_effector: Array, poses: Array) -> list[Array]:
    inverse = Rotation.from_quat(end_effector[:, 3:]).inv()
    rotation = inverse * Rotation.from_quat(poses[:, 3:])
    return [inverse.apply(poses[:, :3] - end_effector[:, :3]), rotation.as_quat(canonical=True)]


def _pick(scene: Scene, from_1_5: bool) -> list[Array]:
    """For PickPlace and NutAssembly."""
    parts = []
    for poses in scene.objects.values():
        if not from_1_5:
            parts += [poses, *_seen_from(scene.end_effectors[0], poses)]
            continue
        # The relative pose is observed first, and so from where the object was in the step before.
        before = np.vstack([poses[:1], poses[:-1]])
        positions, rotations = zip(*(_seen_from(arm, before) for arm in scene.end_effectors), strict=True)
        relative = np.hstack([*positions, *rotations])
        relative[0] = 0
        parts += [relative, poses]
    return parts


def _two_arm_lift(scene: Scene, from_1_5: bool) -> list[Array]:
    handles = [scene.position(f"pot_handle{index}") for index in range(2)]
    offsets = [handle - poses[:, :3] for handle, poses in zip(handles, scene.end_effectors, strict=True)]
    return [scene.objects["pot"], *handles, *offsets]


_LAYOUTS = {
    "Lift": _lift,
    "Stack": _stack,
    "PickPlace(Milk|Bread|Cereal|Can)?|NutAssembly(Square|Round)?": _pick,
    "TwoArmLift": _two_arm_lift,
}


def recorded_scene(environment: Environment, arms: Sequence[Arm]) -> Scene:
    return Scene(read_model(environment.model), arms, np.array(environment.states))


def differing(environment: Environment, computed: Mapping[str, Array]) -> list[str]:
    """The keys under which the set observed something else than was `computed` from its own states."""
    keys = []
    for key, values in computed.items():
        recorded = np.array(environment.observed.get(key, values[-1]))
        if recorded.shape != values[-1].shape or not np.allclose(recorded, values[-1], atol=_TOLERANCE):
            keys.append(key)
    return keys


def object_sensor(environment: Environment, arms: Sequence[Arm]) -> Callable[[Scene], Array] | None:
    """What computes `object`, or None if its layout is not known.

    Where the set has that observation, the layout must reproduce it, and is then taken whatever the name and version.
    """
    stated = environment.from_1_5
    if "object" in environment.observed:
        candidates = [(layout, version) for version in (stated, not stated) for layout in _LAYOUTS.values()]
    elif (environment.kwargs or {}).get("single_object_mode") == 1:  # another object in each episode, and its number
        candidates = []
    else:
        candidates = [(layout, stated) for names, layout in _LAYOUTS.items() if re.fullmatch(names, environment.name)]
    scene = recorded_scene(environment, arms)
    for layout, version in candidates:
        try:
            vector = np.hstack(layout(scene, version))
        except (KeyError, ValueError):  # the scene lacks what this layout observes
            continue
        if not differing(environment, {"object": vector}):
            return lambda new: np.hstack(layout(new, version))
    return None
