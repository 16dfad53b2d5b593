"""`robofot.make_map` and `robofot.load_map`: every map by name."""

from typing import Any

from robofot.errors import PathLike, check_choice
from robofot.fot.base import CurveMap
from robofot.fot.baselines import BASELINES
from robofot.fot.estimator import FOT
from robofot.io.archive import read_archive
from robofot.retarget.estimator import MotionFOT

MAP_CLASSES: dict[str, Any] = {kind.method: kind for kind in (FOT, MotionFOT, *BASELINES)}
METHODS = (*MAP_CLASSES, "fot-paper")


def make_map(method: str = "fot", **settings: Any) -> CurveMap:
    """Create an unfitted map by name.

    Every map has `fit`, `transform`, `fit_transform`, `interpolate`, `score` and `save`.

    Args:
        method: "motion-fot" for `MotionFOT`, "fot" for `FOT`, "fot-paper" for `FOT.paper()`, or a baseline: "none",
            "mean-scale", "gpot", "dsot", "dsot-kernel", "lsot", "procrustes" or "invariant".
        **settings: The map's constructor arguments. The baselines take `n_basis`, `basis`, `detail`, `max_iter`,
            `memory_gb` and `seed` as `FOT` does, and `regularisation`, the weight of their main penalty.

    Returns:
        The unfitted map.

    Raises:
        SettingError: If the method or a setting is unknown, or a value is invalid.
    """
    check_choice("map", method, METHODS)
    estimator: CurveMap = FOT.paper() if method == "fot-paper" else MAP_CLASSES[method]()
    for name in settings:
        check_choice(f"setting of the {method} map", name, estimator.get_params())
    estimator.set_params(**settings).check_settings()
    return estimator


def load_map(path: PathLike) -> CurveMap:
    """Load a saved map of any method.

    Args:
        path: An HDF5 file written by a map's `save`, or by `robofot map`.

    Returns:
        The fitted map, of the class that saved it.

    Raises:
        DataError: If the file is missing or damaged, holds no map, or is from a newer robofot.
    """
    with read_archive(path, "map") as (facts, _):
        return MAP_CLASSES[facts["method"]].load(path)


def with_robots(unfitted: CurveMap, source_robot: Any, target_robot: Any) -> CurveMap:
    """Set the robots of a map that takes robots, unless its settings already name them."""
    params = unfitted.get_params()
    for name, robot in (("source_robot", source_robot), ("target_robot", target_robot)):
        if name in params and params[name] is None:
            unfitted.set_params(**{name: robot})
    return unfitted
