"""`robofot.Policy`: from a few demonstrations and a source to a controller."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from robofot.data.batch import Batch, as_batch
from robofot.data.grippers import arm_columns
from robofot.data.groups import group_takes
from robofot.data.idle import trimmed
from robofot.data.objects import resample_poses
from robofot.data.screening import screened
from robofot.data.trajectory import Array, Trajectory, interpolate
from robofot.data.wraps import wrapping_columns
from robofot.errors import DataError, PathLike, check_choice, check_number, listing, notify
from robofot.forecast.networks import MLPNetwork, Network, NumpyLayers
from robofot.forecast.optimisation import pick_device, seeded
from robofot.forecast.policy.controller import FUTURE, Controller, Predict, State
from robofot.forecast.policy.inputs import Inputs
from robofot.forecast.policy.task import Task, command_limits, joint_mask, samples_of, waiting_for_grasps
from robofot.forecast.policy.training import build, train
from robofot.forecast.settings import BACKBONES, PolicySettings
from robofot.forecast.weights import read_weights, write_weights
from robofot.fot.base import NotFitted
from robofot.generate.augmentation import policy_motions
from robofot.generate.sources import Robots, with_motion_fot
from robofot.generate.untracked import GraspPoints
from robofot.io.archive import from_parts, to_parts
from robofot.kinematics.matching import RobotLike, rig_for_retargeting
from robofot.kinematics.rigs import Rig
from robofot.retarget.cell.objects import tracked_objects
from robofot.retarget.end_effector import EndEffectors

_STEPS_IN_A_TASK = 80  # so that a chunk covers a tenth of it,
_STEP_RANGE = 0.05, 0.25  # unless a step would be outside these seconds


@dataclass(frozen=True, eq=False)
class _Fitted:
    """All that is stored beside the network."""

    inputs: Inputs
    controller: Controller
    rate: float
    grasps: GraspPoints | None  # which stand for the objects, if none were tracked
    simulated: bool


class Policy:
    """Drives a robot through a task in closed loop, given its joints, its gripper and the objects.

    It predicts the next tenth of the task or so, gripper included, several times a second. It has only been run in
    simulation, and it knows no obstacles.

    Args:
        robot: The target robot's name or a URDF's path. With None, it is recognised from the joints' names.
        seed: Of all random numbers in mapping, generation and training.
        backbone: The network: "mlp", "lstm", "anp" or "maml".
        generated: How many motions to generate. With 0, it learns from the demonstrations and the mapped source.
        **settings: `steps`, `batch_size`, `learning_rate`, `weight_decay`, `hidden`, `layers` and `device` are the
            training's. `perturbation` is the size of the errors that it learns to recover from, `lag` the seconds by
            which the arm trails its commands, and `grasp_input` whether the grasp's position stands for an object
            where none was tracked.

    Attributes:
        joints_: The names of the columns of `positions`, as in the demonstrations.
        gripper_names_: The same for `gripper`.
        objects_: For each object that `select_action` needs, where it started in the m demonstrations: (m, 7) poses,
            or (m, 3) positions if its rotation does not count.
        rate_: The ticks a second at which to call `select_action`, which is the demonstrations' sample rate.
        progress_: How much of the task it takes to be done, from 0 to 1.
        novelty_: How far the latest input lies from those of the training. Above 1 it is unlike any of them.
        loss_curve_: The training loss, as at most 50 means for each phase of the training.
    """

    def __init__(
        self,
        robot: RobotLike | None = None,
        seed: int = 0,
        *,
        backbone: str = "mlp",
        generated: int = 600,
        **settings: Any,
    ) -> None:
        check_choice("backbone", backbone, BACKBONES)
        check_number("seed", seed, 0, whole=True)
        check_number("generated", generated, 0, whole=True)
        self.robot, self.seed, self.backbone, self.generated = robot, int(seed), backbone, int(generated)
        self.settings = PolicySettings.checked(settings, "The policy")
        self.loss_curve_: list[float] = []
        self._parts: _Fitted | None = None
        self._network: Network
        self._predict: Predict
        self._state: State
        self._warned = False

    def __repr__(self) -> str:
        return f"Policy(robot={self.robot!r}, seed={self.seed}, backbone={self.backbone!r})"

    def fit(self, target: Sequence[Trajectory], source: Any = None, source_robot: Robots = None) -> "Policy":
        """Learn from the demonstrations, the mapped source, and motions that are generated for new placements.

        Args:
            target: The demonstrations of one task, with their gripper and any objects.
            source: Recordings from another robot or cell; several such sets in a list or a dict; or None.
            source_robot: As for `augment`.

        Returns:
            This policy, ready for an episode.

        Raises:
            RobofotError: If the data or an argument cannot be used.
        """
        demonstrations = _checked(screened(target, "target"), "target")
        for line in group_takes(demonstrations).group_lines:
            notify(f"{line} A policy cannot be told which to do, so train one on each, unless the objects show it.")
        sources = with_motion_fot(source, source_robot, self.robot, self.seed)
        motions = policy_motions(sources, demonstrations, self.generated, self.seed, self.robot)
        return self._fit_motions(demonstrations, motions)

    def _fit_motions(self, demonstrations: Batch, generated: Sequence[Trajectory]) -> "Policy":
        """Train on motions that are ready."""
        demonstrations = trimmed(_checked(demonstrations, "target"))[0]  # a policy should not learn to idle
        generated = trimmed(as_batch(generated, "generated set"))[0].trajectories if len(generated) else ()
        first, rate = demonstrations.trajectories[0], demonstrations.rate
        rig = rig_for_retargeting(demonstrations.arm.trajectories, self.robot)
        end_effectors = EndEffectors.of_rig(rig) if rig else None
        names, grasps = tracked_objects(demonstrations, "target"), None
        if not names and end_effectors and self.settings.grasp_input:
            grasps = GraspPoints.of(demonstrations, end_effectors)
        if grasps:
            names, generated = grasps.names, grasps.with_objects(generated)
            demonstrations = Batch(trajectories=tuple(grasps.with_objects(demonstrations.trajectories, "target")))
        if not rig:
            notify(
                "No robot is known, so the policy keeps only to the demonstrations' ranges and speeds. Give `robot`."
            )
        usable = [it for it in generated if set(names) <= set(it.objects) and it.gripper_names == first.gripper_names]
        motions = waiting_for_grasps(as_batch([*demonstrations.trajectories, *usable], "training set"))

        task, joints = Task.of(motions, names, end_effectors, grasps is not None), joint_mask(first)
        duration, device = float(np.median(demonstrations.durations)), pick_device(self.settings.device)
        stride = max(round(np.clip(duration / _STEPS_IN_A_TASK, *_STEP_RANGE) * rate), 1)
        step = stride / rate
        given = task.resampled(step), len(demonstrations), task.scene(), joints
        with seeded(self.seed):
            network, encoding, novelty, self.loss_curve_ = train(
                self.backbone, self.settings, *given, self.seed, device
            )

        limits = command_limits(motions, len(demonstrations), rig, rate)
        controller = Controller.of(encoding, limits, novelty, stride, step / duration, self.settings.lag / step)
        placements = [[it.objects[name][0] for name in names] for it in demonstrations.trajectories]
        inputs = Inputs(
            tuple(first.joints),
            tuple(first.gripper_names),
            tuple(names),
            np.array([tracked.rotates for tracked in task.objects], float),
            np.reshape(placements, (len(demonstrations), len(names), 7)),
            *Inputs.plausible(limits, joints, *_ranges(first, rig)),
            grasps is not None,
        )
        return self._ready(_Fitted(inputs, controller, rate, grasps, motions.simulated), network)

    def _ready(self, parts: _Fitted, network: Network) -> "Policy":
        self._parts, self._network, self._predict = parts, network, _Predictor(network)
        self.reset()
        return self

    @property
    def _fitted(self) -> _Fitted:
        if self._parts is None:
            raise NotFitted("This Policy is not fitted yet. Call fit(target) first.")
        return self._parts

    @property
    def joints_(self) -> tuple[str, ...]:
        return self._fitted.inputs.joints

    @property
    def gripper_names_(self) -> tuple[str, ...]:
        return self._fitted.inputs.gripper

    @property
    def objects_(self) -> dict[str, Array]:
        inputs = self._fitted.inputs
        sizes = np.where(inputs.rotates, 7, 3)
        return {name: inputs.placements[:, index, : sizes[index]].copy() for index, name in enumerate(inputs.objects)}

    @property
    def rate_(self) -> float:
        return self._fitted.rate

    @property
    def progress_(self) -> float:
        return float(self._state.progress[0]) if self._parts else 0.0

    @property
    def novelty_(self) -> float:
        tolerances = self._fitted.controller.novelty.tolerances
        return float((self._state.distances / tolerances).max())

    @property
    def _horizon(self) -> float:
        """The seconds that a chunk covers."""
        return FUTURE * self._fitted.controller.stride / self.rate_

    def reset(self) -> None:
        """Start a new episode. Call it before the first tick of each."""
        self._state, self._warned = self._fitted.controller.start(), False

    def select_action(
        self, positions: Any, gripper: Any = None, objects: Mapping[str, Any] | None = None
    ) -> tuple[Array, Array]:
        """The commands for the next tick. Call it `rate_` times a second.

        The commands stay within the robot's ranges, and move no faster than its speed limits. The first time in an
        episode that an input is unlike all those of the training, there is a `RobofotWarning`.

        Args:
            positions: (d,) measured joint positions in radians, in the order of `joints_`.
            gripper: (k,) the gripper's channels, as the demonstrations record them; None if they have none.
            objects: The present pose of each of `objects_`, in the frame of the demonstrations' objects: x, y, z in
                metres and a quaternion x, y, z, w. If none were tracked, `{"grasp": (x, y, z)}` is where to grasp, in
                the robot's base frame, and stays the same for the whole episode.

        Returns:
            The joint positions (d,) and the gripper's channels (k,) to command. Where the demonstrations command the
            gripper further than an object lets it close, so does the policy.

        Raises:
            RobofotError: If an input is missing, not finite, of the wrong shape or evidently in another unit. The
                policy is then as it was before the call.
        """
        inputs, controller = self._fitted.inputs, self._fitted.controller
        sample, poses, state = inputs.sample(positions, gripper), inputs.poses(objects), self._state
        if not state.ticks[0]:
            state, _ = controller.replan(np, self._predict, state, sample, poses)
            if not np.isfinite(state.plan).all():
                raise DataError("The policy's network gave no number, so its weights are damaged. Train it again.")
            if not self._warned and (state.distances > controller.novelty.tolerances).any():
                self._warned = True
                notify(_novelty_notice(state.distances, controller.novelty.tolerances, inputs.objects))
        self._state = controller.act(np, state, sample)
        command = self._state.command.copy()
        return command[: len(inputs.joints)], command[len(inputs.joints) :]

    def _forecast_error(self, recordings: Sequence[Trajectory]) -> float:
        """The mean squared error in rad² of its chunks, as it is shown recordings one step after another."""
        inputs, controller, grasps = self._fitted.inputs, self._fitted.controller, self._fitted.grasps
        batch = _checked(recordings, "test set").with_joints(self.joints_, "test set")
        arm, errors = arm_columns(self.joints_), []
        usable = grasps.with_objects(batch.trajectories) if grasps else batch.trajectories
        if not usable:
            raise DataError("No recording of the test set grasps and releases as the demonstrations do. Give others.")
        for recording in usable:
            inputs.sample(recording.positions[0], None if recording.gripper is None else recording.gripper[0])
            inputs.poses({name: poses[0] for name, poses in recording.objects.items()})
            times = np.arange(recording.time[0], recording.time[-1] + 1e-9, controller.stride / self.rate_)
            samples, state = interpolate(times, recording.time, samples_of(recording)), controller.start()
            at = times[:1].repeat(len(times)) if grasps else times
            tracks = {name: resample_poses(recording.objects[name], recording.time, at) for name in inputs.objects}
            for step in range(len(times) - FUTURE):
                poses = inputs.poses({name: track[step] for name, track in tracks.items()})
                state, chunk = controller.replan(np, self._predict, state, samples[step], poses)
                state = state._replace(started=np.ones(1))
                errors.append(np.mean((chunk[:, arm] - samples[step + 1 : step + 1 + FUTURE, arm]) ** 2))
        if not errors:
            raise DataError(f"No recording of the test set shows the task for over {self._horizon:.2g} s. Give others.")
        return float(np.mean(errors))

    def save(self, path: PathLike) -> None:
        """Write all that it needs to run, the robot's kinematics included.

        Args:
            path: The safetensors file to write.
        """
        arrays: dict[str, Array] = {}
        robot = self.robot and str(getattr(self.robot, "name", self.robot))
        arguments = {"robot": robot, "seed": self.seed, "backbone": self.backbone, "generated": self.generated}
        facts = {
            "arguments": arguments | self.settings.model_dump(exclude={"device"}),
            "parts": to_parts(self._fitted, "parts", arrays),
            "loss_curve": self.loss_curve_,
        }
        weights = {f"network.{name}": value for name, value in self._network.state_dict().items()}
        write_weights(path, facts, weights | {name: torch.tensor(value) for name, value in arrays.items()}, "policy")

    @classmethod
    def load(cls, path: PathLike) -> "Policy":
        """Read a fitted policy.

        Args:
            path: A file that `save` wrote.

        Raises:
            RobofotError: If the file is missing or damaged.
        """
        with read_weights(path, "policy") as (facts, weights), seeded(0):
            loaded = cls(**facts["arguments"])
            loaded.loss_curve_ = facts["loss_curve"]
            parts = from_parts(_Fitted, facts["parts"], {name: value.numpy() for name, value in weights.items()})
            network = build(loaded.backbone, loaded.settings, parts.controller.encoding)
            network.load_state_dict({name: weights[f"network.{name}"] for name in network.state_dict()})
            return loaded._ready(parts, network.eval())

    def to_onnx(self, path: PathLike) -> None:
        """Write `select_action` as one file that ONNX Runtime runs without torch. It needs the `onnx` extra.

        Args:
            path: The .onnx file. docs/policy.md lists its inputs and outputs.
        """
        from robofot.forecast.policy.onnx_export import write_policy

        facts = {"backbone": self.backbone, "rate": self.rate_}
        write_policy(path, self._network, self._fitted.controller, self._fitted.inputs, facts)


class _Predictor:
    """For one input, the time goes to calls and not to arithmetic, so the default network runs in NumPy."""

    def __init__(self, network: Network) -> None:
        self._network, self._layers = network, None
        if isinstance(network, MLPNetwork):
            linear = [layer for layer in network.layers if isinstance(layer, torch.nn.Linear)]
            self._layers = NumpyLayers([layer.weight.T for layer in linear], [layer.bias for layer in linear])

    def __call__(self, inputs: Array) -> Array:
        if self._layers:
            return self._layers(inputs.astype(np.float32).ravel()).reshape(FUTURE, -1)
        with torch.no_grad():
            return self._network(torch.as_tensor(inputs, dtype=torch.float32)[None])[0].numpy()


def _checked(recordings: Any, role: str) -> Batch:
    batch = as_batch(recordings, role)
    if not batch.timed:
        raise DataError(f"The {role} is an array, but a policy needs timestamps. Give robofot.Trajectory objects.")
    if columns := wrapping_columns(batch.trajectories):
        raise DataError(
            f"The {role}'s {listing(batch.joints[column] for column in columns)} wraps around, so a policy would "
            "command a whole turn there. Load it with `unwrap` (--unwrap), and unwrap the robot's readings likewise."
        )
    first = batch.trajectories[0]
    for other in batch.trajectories:
        if tuple(other.gripper_names) != tuple(first.gripper_names):
            has, lacks = (listing(it.gripper_names) or "none" for it in (first, other))
            raise DataError(
                f"The {role}'s gripper channels differ: {first.name!r} has {has}, and {other.name!r} {lacks}. Load "
                "them all with the same, or leave one out."
            )
    return batch


def _ranges(motion: Trajectory, rig: Rig | None) -> tuple[Array, Array]:
    """The robot's lower and upper limits for each column, which are infinite where it has none."""
    lower, upper = (np.full(samples_of(motion).shape[1], end) for end in (-np.inf, np.inf))
    if rig:
        columns = [arm_columns(motion.joints)[column] for column in rig.columns]
        lower[columns], upper[columns] = rig.limits("lower"), rig.limits("upper")
    return lower, upper


def _novelty_notice(distances: Array, tolerances: Array, objects: Sequence[str]) -> str:
    part = int((distances / tolerances).argmax())
    if not part:
        what = f"The joints are {distances[part]:.2f} rad from"
    elif part % 2:
        what = f"The object {objects[part // 2]!r} is {100 * distances[part]:.0f} cm from"
    else:
        degrees = np.degrees(2 * np.arcsin(min(distances[part] / 2, 1)))
        what = f"The object {objects[part // 2 - 1]!r} is tilted by {degrees:.0f}° from"
    return (
        f"{what} anything that the policy has seen at this point of the task, so it may fail. Check the input's frame "
        "and order, or add demonstrations like it."
    )
