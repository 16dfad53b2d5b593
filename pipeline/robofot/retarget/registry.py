"""Every map by name."""

from typing import Any

from robofot.errors import PathLike, check_choice
from robofot.fot import baselines as rivals
from robofot.fot.base import CurveMap
from robofot.fot.estimator import FOT
from robofot.io.archive import read_archive
from robofot.retarget.estimator import MotionFOT

_CLASSES: dict[str, Any] = {
    kind.method: kind
    for kind in (
        FOT,
        MotionFOT,
        rivals.NoMap,
        rivals.MeanScale,
        rivals.GPOT,
        rivals.LinearDSOT,
        rivals.KernelDSOT,
        rivals.LSOT,
        rivals.Procrustes,
        rivals.InvariantOT,
    )
}
METHODS = (*_CLASSES, "fot-paper")


def make_map(method: str = "fot", **settings: Any) -> CurveMap:
    """An unfitted map: MotionFOT, FOT, FOT with the paper's settings, or a rival with the same interface."""
    check_choice("map", method, METHODS)
    made: CurveMap = FOT.paper() if method == "fot-paper" else _CLASSES[method]()
    for name in settings:
        check_choice(f"setting of the {method} map", name, made.get_params())
    made.set_params(**settings).check_settings()
    return made


def with_robots(unfitted: CurveMap, source_robot: Any, target_robot: Any) -> CurveMap:
    """Tell a map that takes robots of those that its settings do not name."""
    params, robots = unfitted.get_params(), {"source_robot": source_robot, "target_robot": target_robot}
    return unfitted.set_params(**{key: it for key, it in robots.items() if key in params and params[key] is None})


def load_map(path: PathLike) -> CurveMap:
    """Read a saved map of any method."""
    with read_archive(path, "map") as (facts, _):
        return _CLASSES[facts["method"]].load(path)
