"""MotionFOT, its baselines, and its ablations, each without one of its parts. All get the same trajectories."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
import ot

import robofot
from robofot import Trajectory
from robofot.data.batch import Batch, as_batch
from robofot.data.grippers import GripperExamples
from robofot.data.warps import KNOTS, Template
from robofot.fot.operator import Affine
from robofot.retarget import coupling, fitting, joints, operator, relevance
from robofot.retarget.alignment import SpeedMap
from robofot.retarget.cell import arm_map, deformation, keyframes
from robofot.retarget.cell import prior as cell_prior
from robofot.retarget.operator import DemoBlend, ShapeOperator
from robofot.retarget.transport import PartialTransport

OURS, RETARGETING = "MotionFOT", "plain end-effector retargeting"
BASELINES = ("plain FOT", "POT's Gaussian map")
# The originals, which their replacements below call.
_FROM_AFFINE, _WITH_PARTNERS, _REGRESSIONS = ShapeOperator.from_affine, coupling.with_partners, operator._regressions


def _by_phase(affine: Affine, source: np.ndarray, blend: DemoBlend, trust: np.ndarray) -> ShapeOperator:
    """A separate gain and offset at each phase, from the demonstrations' mean and spread there."""
    shared, spread = _FROM_AFFINE(affine, source, blend, trust), affine(source).std(axis=0)
    gain = blend.demos.std(axis=0, ddof=1) / (spread + 1e-3 * spread.mean())
    return replace(shared, centre=blend.demos.mean(axis=0), matrix=gain[..., None] * shared.matrix)


def _regressions_by_phase(prior: np.ndarray) -> list[Any]:
    """The regressions on known pairs, without the two that share one matrix between all phases."""
    mean, _, _, *others = _REGRESSIONS(prior)
    return [mean, *others]


def _no_warps(self: Template, curves: np.ndarray, gripper_states: np.ndarray | None) -> np.ndarray:
    return np.zeros((len(curves), KNOTS - 1))


def _balanced(weights: np.ndarray, partners: np.ndarray | None) -> np.ndarray:
    """Sinkhorn's scaling, so that every source motion gets the same mass."""
    weights = weights + 1e-300
    for _ in range(30):
        weights = weights / weights.sum(axis=1, keepdims=True)
        weights /= weights.sum(axis=0)
    return _WITH_PARTNERS(weights, partners)


def _no_matching(self: joints.JointOperators, problem: coupling.Problem) -> Any:
    return partial(joints.mixed_joints, np.zeros((problem.target.shape[2], self.source_joints)))


def _no_robot(self: fitting.Side, batch: Batch, length: int, end_effectors: Any) -> None:
    vars(self).update(batch=batch, length=length, end_effectors=None)


def _full_trust(problem: coupling.Problem, costs: np.ndarray, groups: np.ndarray, flexible: bool) -> coupling.Trust:
    return coupling.Trust.fixed(1, costs.shape)


# For each ablation, the attributes to patch: (owner, name, replacement).
ABLATIONS: dict[str, list[tuple[Any, str, Any]]] = {
    "an operator for each phase": [
        (ShapeOperator, "from_affine", _by_phase),
        (fitting, "indistinguishable", lambda *_: False),
        (operator, "_regressions", _regressions_by_phase),
    ],
    "no time warps": [(Template, "log_speeds", _no_warps)],
    "a balanced coupling": [(coupling, "with_partners", _balanced), (joints, "with_partners", _balanced)],
    "no prior": [
        (fitting, "same_joints", lambda *_: None),
        (joints.JointOperators, "_matched", _no_matching),
        (fitting.Side, "__init__", _no_robot),
    ],
    "blind trust": [(coupling.Trust, "from_costs", _full_trust)],
}


def _even_plan(self: PartialTransport, costs: np.ndarray) -> np.ndarray:
    return np.full(costs.shape, 1 / costs.size)


def _smooth_steps(features: np.ndarray, values: np.ndarray, prior: np.ndarray, noise: float) -> np.ndarray:
    return prior


def _fixed_position(evidence: Any, like: Any) -> keyframes.PositionRule:
    return keyframes.PositionRule.fit(keyframes.FIXED, (), np.zeros((2, 3)), *evidence[:3])[0]


def _fixed_yaw(evidence: Any, like: Any) -> keyframes.YawRule:
    return keyframes.YawRule.fit(keyframes.FIXED, 0, evidence.anchors, evidence.yaws)


# The same for the map between two cells.
CELL_ABLATIONS: dict[str, list[tuple[Any, str, Any]]] = {
    "no transport": [
        (PartialTransport, "plan", _even_plan),
        (PartialTransport, "masses", lambda _, costs: np.ones(len(costs))),
        (relevance, "source_groups", lambda _: []),
    ],
    "no residual": [(arm_map, "_supported_mean", lambda differences: 0 * differences[0])],
    "no scale": [(cell_prior, "_scale", lambda *_: 1.0)],
    "keyframes that follow no object": [
        (keyframes, "_choose_position", _fixed_position),
        (keyframes, "_choose_yaw", _fixed_yaw),
    ],
    "blends that are not learnt": [(deformation, "_ridge", _smooth_steps)],
}
# Plain retargeting follows the end effector with the same offsets, at full trust and with the source's speed profile.
_RETARGETING = [*ABLATIONS["blind trust"], (SpeedMap, "between", lambda *_: SpeedMap.identity())]


@contextmanager
def changed(name: str) -> Iterator[None]:
    """Patch MotionFOT, and with it `augment`, to be the named contender."""
    with ExitStack() as stack, warnings.catch_warnings():
        warnings.simplefilter("ignore", robofot.RobofotWarning)
        for owner, attribute, replacement in (ABLATIONS | CELL_ABLATIONS | {RETARGETING: _RETARGETING}).get(name, []):
            stack.enter_context(patch.object(owner, attribute, replacement))
        yield


def _gaussian(source: list[Trajectory], five: list[Trajectory], wanted: list[Trajectory]) -> list[Trajectory]:
    """Fitted on single samples, which suits five demonstrations better than whole curves. Joint counts must match."""
    target = as_batch(five, "target")
    samples = [side.arm.grid(100).reshape(100 * len(side), -1) for side in (as_batch(source, "source"), target)]
    matrix, bias = ot.gaussian.empirical_bures_wasserstein_mapping(*samples, reg=1e-8)
    arms = [Trajectory(it.name, it.time, it.positions @ matrix + bias, target.arm.joints) for it in wanted]
    return GripperExamples.of(target).complete(arms)


def map_with(
    name: str, source: list[Trajectory], five: list[Trajectory], wanted: list[Trajectory], seed: int, **given: Any
) -> list[Trajectory]:
    """Fit the named contender, and map `wanted`. `given` are robots or known pairs, for those that can use them."""
    with changed(name):
        if name == BASELINES[0]:
            return robofot.FOT(seed=seed).fit(source, five).transform(wanted)
        if name == BASELINES[1]:
            return _gaussian(source, five, wanted)
        known = given.pop("pairs", None)
        return robofot.MotionFOT(seed=seed, **given).fit(source, five, known).transform(wanted)
