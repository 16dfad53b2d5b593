"""A small behaviour-cloning policy. It is the same for every contender, so that only their motions are compared."""

from collections import deque

import numpy as np
import torch
from cell_tasks import Scene
from simulated_cell import Cell, at_control_rate
from torch import nn
from waypoints import heading

from robofot import Trajectory

_HORIZON, _EXECUTED = 16, 8  # samples that are predicted together, and played before the next prediction
_HISTORY = 2  # samples over which the joints' velocity is taken
_JOINT_WEIGHT = 10  # per radian, beside a gripper of 0 or 1
_WIDTH, _STEPS, _BATCH = 256, 6000, 128
_LEARNING_RATE, _WEIGHT_DECAY = 3e-3, 0.05
_INPUT_NOISE = 0.03  # in standard deviations
_LEAST_SPREAD = 0.02  # so that an input which hardly varies is not magnified


class ClonedPolicy:
    """A multilayer perceptron from the joints and the objects to a chunk of joint positions and gripper commands."""

    def __init__(self, cell: Cell, motions: list[Trajectory], seed: int = 0) -> None:
        self._cell = cell
        examples = [self._examples(at_control_rate(motion)) for motion in motions]
        inputs, chunks = (torch.from_numpy(np.vstack(part)).float() for part in zip(*examples, strict=True))
        self._mean, self._spread = inputs.mean(dim=0), inputs.std(dim=0) + _LEAST_SPREAD
        self._network = _trained((inputs - self._mean) / self._spread, chunks, seed)
        self.reset()

    def reset(self) -> None:
        self._recent: deque[np.ndarray] = deque(maxlen=_HISTORY + 1)
        self._planned: deque[tuple[np.ndarray, np.ndarray]] = deque()

    def select_action(
        self, positions: np.ndarray, gripper: np.ndarray, objects: Scene
    ) -> tuple[np.ndarray, np.ndarray]:
        self._recent.append(positions)
        if not self._planned:
            poses = {name: pose[None] for name, pose in objects.items()}
            inputs = torch.from_numpy(self._inputs(positions[None], self._recent[0][None], gripper, poses)).float()
            with torch.no_grad():
                chunk = self._network((inputs - self._mean) / self._spread).numpy().reshape(_HORIZON, -1)
            # The arm trails its commands by a sample, so the joints are taken from one sample further on.
            commands = positions + chunk[1 : _EXECUTED + 1, :-1] / _JOINT_WEIGHT
            grippers = self._cell.gripper.value(chunk[:_EXECUTED, -1:] > 0.5)
            self._planned.extend(zip(commands, grippers, strict=True))
        return self._planned.popleft()

    def _inputs(self, positions: np.ndarray, earlier: np.ndarray, gripper: np.ndarray, objects: Scene) -> np.ndarray:
        end_effector = self._cell.end_effector(positions)
        columns = [positions, positions - earlier, self._cell.gripper.is_closed(gripper), end_effector]
        for name in self._cell.task.objects:
            position, yaw = objects[name][:, :3], heading(objects[name])
            columns += [position, position - end_effector, np.cos(yaw), np.sin(yaw)]
        return np.column_stack(columns)

    def _examples(self, motion: Trajectory) -> tuple[np.ndarray, np.ndarray]:
        """The inputs at each sample, and the chunk that follows it."""
        positions, now = motion.positions, np.arange(len(motion.time))
        earlier = np.maximum(now - _HISTORY, 0)
        later = np.minimum(now[:, None] + np.arange(1, _HORIZON + 1), now[-1])
        moves = _JOINT_WEIGHT * (positions[later] - positions[:, None])
        chunks = np.dstack([moves, self._cell.gripper.is_closed(motion.gripper)[later]])
        return self._inputs(positions, positions[earlier], motion.gripper, motion.objects), chunks.reshape(len(now), -1)


def _trained(inputs: torch.Tensor, outputs: torch.Tensor, seed: int) -> nn.Module:
    torch.set_num_threads(1)  # each core runs a trial of its own
    torch.manual_seed(seed)
    network = nn.Sequential(
        nn.Linear(inputs.shape[1], _WIDTH),
        nn.GELU(),
        nn.Linear(_WIDTH, _WIDTH),
        nn.GELU(),
        nn.Linear(_WIDTH, outputs.shape[1]),
    )
    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=_WEIGHT_DECAY, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, _LEARNING_RATE, _STEPS, pct_start=0.05)
    for batch in torch.randint(len(inputs), (_STEPS, _BATCH)):
        noisy = inputs[batch] + _INPUT_NOISE * torch.randn(_BATCH, inputs.shape[1])
        loss = nn.functional.l1_loss(network(noisy), outputs[batch])
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
    return network
