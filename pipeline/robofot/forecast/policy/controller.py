"""One tick of a policy: from what is measured to a command. `xp` is NumPy or torch, as in `features.py`.

Every few ticks the network predicts a chunk, which is averaged into the plan. Commands are read from the plan, and
then limited.
"""

from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from robofot.data.trajectory import Array
from robofot.forecast.policy.features import Encoding
from robofot.forecast.policy.novelty import Novelty

PAST, FUTURE = 3, 8  # steps that the network is given, and that it predicts
# Of a new chunk in the plan. The older ones keep the commands smooth, and keep a lagging arm from slowing itself down.
_NEW_SHARE = 0.4
_SLOWEST_PACE = 0.6  # of the usual one

Predict = Callable[[Any], Any]  # scaled inputs (PAST, inputs) to scaled outputs (FUTURE, columns + 1)


class State(NamedTuple):
    """What a policy remembers between ticks. An episode starts with all zeros."""

    started: Any  # (1,): 1 after the first tick
    ticks: Any  # (1,) since the last prediction
    progress: Any  # (1,) from 0 to 1, at the last prediction
    history: Any  # (PAST, columns), a step apart
    plan: Any  # (1 + FUTURE, columns + 1), from the last prediction on, with the progress last
    command: Any  # (columns,), the last one
    distances: Any  # (parts,), as from `Novelty.distances`


@dataclass(frozen=True, eq=False)
class Limits:
    """For each column of a command."""

    lower: Array
    upper: Array
    step: Array  # the most by which it changes in a tick
    stepped: Array  # 1 for a gripper's channel that takes only a few values,
    levels: Array  # which are these, (levels, columns), in rising order

    def apply(self, xp: ModuleType, wanted: Any, last: Any) -> Any:
        level = self.levels[0]
        for index in range(1, len(self.levels)):
            level = xp.where(2 * wanted > self.levels[index - 1] + self.levels[index], self.levels[index], level)
        reachable = xp.minimum(xp.maximum(wanted, last - self.step), last + self.step)
        return xp.where(self.stepped > 0, level, xp.minimum(xp.maximum(reachable, self.lower), self.upper))


@dataclass(frozen=True, eq=False)
class Controller:
    encoding: Encoding
    limits: Limits
    novelty: Novelty
    stride: int  # ticks in a step
    pace: float  # the usual progress in a step
    leads: Array  # (1 + FUTURE, columns): each step of the plan, less the steps by which commands run ahead of it

    @classmethod
    def of(
        cls, encoding: Encoding, limits: Limits, novelty: Novelty, stride: int, pace: float, lag: float
    ) -> "Controller":
        """`lag` is the steps by which the arm trails its commands."""
        lead = min(lag, FUTURE - 1) * encoding.joints
        return cls(encoding, limits, novelty, stride, pace, np.arange(1 + FUTURE)[:, None] - lead)

    def start(self) -> State:
        columns, parts = len(self.encoding.joints), len(self.novelty.parts)
        shapes = (1,), (1,), (1,), (PAST, columns), (1 + FUTURE, columns + 1), (columns,), (parts,)
        return State(*(np.zeros(shape) for shape in shapes))

    def replan(self, xp: ModuleType, predict: Predict, state: State, sample: Any, poses: Any) -> tuple[State, Any]:
        """The state with a new plan, and the chunk that was predicted. `poses` are the objects', (objects, 7)."""
        encoding, started = self.encoding, state.started > 0
        history = xp.where(started, xp.concatenate([state.history[1:], sample[None]]), sample)
        earlier = xp.concatenate([state.plan[1:], state.plan[-1:]])
        # In a pause nothing shows the progress, so the network's estimate can stall. It is kept moving, but never far
        # ahead of that estimate, so that a blocked arm does not skip a part of the task.
        slowest = xp.minimum(state.progress + _SLOWEST_PACE * self.pace, earlier[FUTURE // 2, -1:])
        progress = xp.maximum(earlier[0, -1:], slowest).clip(0, 1)
        positions, rotations = poses[:, :3], encoding.scene.rotations(poses[:, 3:])

        inputs = encoding.scaled(encoding.unscaled(xp, history, progress, positions, rotations))
        chunk = encoding.origin(xp, sample, progress) + encoding.unit * predict(inputs)
        fresh = xp.concatenate([xp.concatenate([sample, progress])[None], chunk])
        averaged = xp.concatenate([(earlier + _NEW_SHARE * (fresh - earlier))[:-1], fresh[-1:]])
        distances = self.novelty.distances(xp, sample * encoding.joints, positions, rotations, progress)
        plan = xp.where(started, averaged, fresh)
        return state._replace(progress=progress, history=history, plan=plan, distances=distances), chunk

    def act(self, xp: ModuleType, state: State, sample: Any) -> State:
        """The state with the next command."""
        ticks = state.ticks + 1
        weights = (1 - abs(self.leads - ticks / self.stride)).clip(0)  # of a linear interpolation
        last = xp.where(state.started > 0, state.command, sample)
        command = self.limits.apply(xp, (weights * state.plan[:, :-1]).sum(0), last)
        ticks = xp.where(ticks < self.stride, ticks, 0 * ticks)
        return state._replace(started=xp.ones_like(ticks), ticks=ticks, command=command)
