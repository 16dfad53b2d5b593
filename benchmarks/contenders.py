"""MotionFOT, its rivals, and MotionFOT without each of its five parts. All get the same curves."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any
from unittest.mock import patch

import numpy as np
import ot

import robofot
from robofot import Trajectory
from robofot.data.batch import as_batch
from robofot.data.grippers import GripperExamples
from robofot.data.warps import Template
from robofot.fot.operator import Affine
from robofot.retarget import coupling, fitting, joints, pairs
from robofot.retarget import joints as gains
from robofot.retarget.alignment import Rhythm
from robofot.retarget.operator import Mixes, ShapeOperator

OURS, RETARGETING = "MotionFOT", "plain hand retargeting"
RIVALS = ("plain FOT", "POT's Gaussian map")


def _by_phase(affine: Affine, source: np.ndarray, mixes: Mixes, trust: np.ndarray) -> ShapeOperator:
    """A gain and an offset of their own at each phase, from the demonstrations' mean and spread there."""
    shared, spread = _TRUSTED(affine, source, mixes, trust), affine(source).std(axis=0)
    gain = mixes.demos.std(axis=0, ddof=1) / (spread + 1e-3 * spread.mean())
    return replace(shared, centre=mixes.demos.mean(axis=0), matrix=gain[..., None] * shared.matrix)


def _balanced(weights: np.ndarray, partners: np.ndarray | None) -> np.ndarray:
    """Sinkhorn's scaling, so that every source motion must be used alike."""
    weights = weights + 1e-300
    for _ in range(30):
        weights = weights / weights.sum(axis=1, keepdims=True)
        weights /= weights.sum(axis=0)
    return _WITH_PARTNERS(weights, partners)


def _no_matching(self: joints.JointOperators, problem: coupling.Problem) -> Any:
    return lambda part: joints.mixed_joints(np.zeros((part.target.shape[2], self.joints)), part)


_TRUSTED, _WITH_PARTNERS = ShapeOperator.trusted, coupling.with_partners
_EXPERTS = pairs._experts
ABLATIONS: dict[str, list[tuple[Any, str, Any]]] = {
    "an operator for each phase": [
        (ShapeOperator, "trusted", _by_phase),
        (fitting, "look_alike", lambda *_: False),
        (pairs, "_experts", lambda prior: [it for i, it in enumerate(_EXPERTS(prior)) if i not in (1, 2)]),
    ],
    "no time warps": [(Template, "log_speeds", lambda _, curves, grips: np.zeros((len(curves), 99)))],
    "a balanced coupling": [(module, "with_partners", _balanced) for module in (coupling, gains, joints)],
    "no prior": [
        (fitting, "same_joints", lambda *_: None),
        (joints.JointOperators, "_matched", _no_matching),
        (
            fitting.Side,
            "__init__",
            lambda self, whole, length, _: vars(self).update(whole=whole, length=length, hands=None),
        ),
    ],
    "blind trust": [(fitting.Trust, "earned", lambda _, costs, *__, **___: fitting.Trust.fixed(1, costs.shape))],
}
# The same hand and the same offsets, but nothing else of the target's: neither its timing nor its trust.
_RETARGETING = [*ABLATIONS["blind trust"], (Rhythm, "between", lambda *_: Rhythm.kept())]


@contextmanager
def changed(name: str) -> Iterator[None]:
    """MotionFOT, and so `augment`, as this contender has it."""
    with ExitStack() as stack, warnings.catch_warnings():
        warnings.simplefilter("ignore", robofot.RobofotWarning)
        for owner, attribute, stand_in in _RETARGETING if name == RETARGETING else ABLATIONS.get(name, []):
            stack.enter_context(patch.object(owner, attribute, stand_in))
        yield


def _gaussian(source: list[Trajectory], five: list[Trajectory], wanted: list[Trajectory]) -> list[Trajectory]:
    """On poses, which suits five demonstrations better than whole curves do. It needs as many joints on each side."""
    target = as_batch(five, "target")
    ours, theirs = (it.arm.grid(100).reshape(100 * len(it), -1) for it in (as_batch(source, "source"), target))
    matrix, bias = ot.gaussian.empirical_bures_wasserstein_mapping(ours, theirs, reg=1e-8)
    arms = [Trajectory(it.name, it.time, it.positions @ matrix + bias, target.arm.joints) for it in wanted]
    return GripperExamples.of(target).complete(arms)


def pushes(
    name: str, source: list[Trajectory], five: list[Trajectory], wanted: list[Trajectory], seed: int, **given: Any
) -> list[Trajectory]:
    """`given` are robots or known pairs, for those that can use them."""
    with changed(name):
        if name == RIVALS[0]:
            return robofot.FOT(seed=seed).fit(source, five).transform(wanted)
        if name == RIVALS[1]:
            return _gaussian(source, five, wanted)
        known = given.pop("pairs", None)
        return robofot.MotionFOT(seed=seed, **given).fit(source, five, known).transform(wanted)
