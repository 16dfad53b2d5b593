"""The lines of Python that use a trained model's file. A user's names appear only as `repr` writes them."""

from pathlib import Path

from robofot.data.trajectory import Array, Trajectory
from robofot.forecast.forecaster import Forecaster


def is_onnx(path: Path) -> bool:
    return path.suffix.casefold() == ".onnx"


def _numbers(values: Array) -> str:
    return repr([round(value, 3) + 0.0 for value in values.tolist()])


def predictor_usage(model: Forecaster, path: Path, example: Trajectory) -> list[str]:
    """Its input is the robot at rest where the `example` starts."""
    start = example.positions[0, [list(example.joints).index(joint) for joint in model.joints_]]
    if is_onnx(path):
        imports, loading = "import numpy as np, onnxruntime", f"session = onnxruntime.InferenceSession({str(path)!r})"
        forecast = "(future,) = session.run(['future'], {'past': past.astype(np.float32)})"
    else:
        imports, loading = "import numpy as np, robofot", f"model = robofot.Forecaster.load({str(path)!r})"
        forecast = "future = model.predict(past)"
    return [
        imports,
        loading,
        f"# Your last {model.past} samples, oldest first, of {', '.join(map(repr, model.joints_))} in radians",
        f"past = np.tile({_numbers(start)}, (1, {model.past}, 1))",
        f"{forecast}  # (1, {model.future}, {len(model.joints_)})",
    ]
