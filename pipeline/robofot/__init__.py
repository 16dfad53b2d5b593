"""Functional optimal transport between robots.

The names in `__all__` are the public interface; every submodule is private. They load on first use, so
that `import robofot` is quick and brings in neither torch, PyBullet nor MLflow.
"""

import importlib
from typing import TYPE_CHECKING, Any

from robofot.errors import RobofotError, RobofotWarning

if TYPE_CHECKING:
    from robofot.data.trajectory import Trajectory
    from robofot.forecast.forecaster import Forecaster
    from robofot.forecast.policy.estimator import Policy
    from robofot.fot.estimator import FOT
    from robofot.fot.selection import cross_validate
    from robofot.generate.augmentation import augment
    from robofot.io.export.saving import save
    from robofot.io.loading import load
    from robofot.retarget.estimator import MotionFOT
    from robofot.retarget.registry import load_map, make_map
    from robofot.sim.feasibility import make_playable

__version__ = "0.1.0"
__all__ = [
    "FOT",
    "Forecaster",
    "MotionFOT",
    "Policy",
    "RobofotError",
    "RobofotWarning",
    "Trajectory",
    "augment",
    "cross_validate",
    "load",
    "load_map",
    "make_map",
    "make_playable",
    "save",
]

_HOMES = {
    "FOT": "fot.estimator",
    "Forecaster": "forecast.forecaster",
    "MotionFOT": "retarget.estimator",
    "Policy": "forecast.policy.estimator",
    "Trajectory": "data.trajectory",
    "augment": "generate.augmentation",
    "cross_validate": "fot.selection",
    "load": "io.loading",
    "load_map": "retarget.registry",
    "make_map": "retarget.registry",
    "make_playable": "sim.feasibility",
    "save": "io.export.saving",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'robofot' has no attribute {name!r}")
    return getattr(importlib.import_module(f"robofot.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
