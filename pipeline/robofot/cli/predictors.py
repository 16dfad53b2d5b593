"""`robofot onnx`."""

from argparse import Namespace

from robofot.cli.inputs import check_apart
from robofot.errors import listing, printable
from robofot.forecast.forecaster import Forecaster


def run_onnx(arguments: Namespace) -> None:
    check_apart([arguments.weights], [], [arguments.output])
    model = Forecaster.load(arguments.weights)
    model.to_onnx(arguments.output)
    spacing = f"{model.step_seconds_:.4g} s apart" if model.step_seconds_ else "spaced as in its training"
    if model.length:
        spacing += f" (1/{model.length - 1} of a typical recording)"
    print(
        printable(
            f"Wrote {arguments.output}. Its input `past` is (windows, {model.past}, {len(model.joints_)}) in float32: "
            f"{listing(model.joints_)} in radians, {spacing}. Its output `future` has the next {model.future} samples."
        )
    )
