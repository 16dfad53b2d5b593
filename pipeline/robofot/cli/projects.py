"""Commands around a project and its results: `stage`, `ui`, `studies` and `onnx`."""

import json
import os
import sys
from argparse import Namespace
from pathlib import Path

from robofot.errors import DataError, SettingError, listing, notify, printable
from robofot.workflow import stages
from robofot.workflow.project import Plan


def run_stage(arguments: Namespace) -> None:
    stages.run_stage(arguments.name, Plan.of_project(Path()))


def run_ui(arguments: Namespace) -> None:
    from robofot.workflow.mlflow_store import repair_store, tracking_uri

    uri = tracking_uri(Path())
    if uri.startswith("http"):
        raise DataError("MLFLOW_TRACKING_URI names a server, which has its own pages. Open it in a browser.")
    if not os.environ.get("MLFLOW_TRACKING_URI") and not Path("mlflow.db").is_file():
        raise DataError(f"{Path.cwd()}: has no mlflow.db yet. Run `dvc repro` here first.")
    try:
        repair_store(Path())
    except SettingError as error:  # a store that cannot be written may still be looked at
        notify(str(error))
    print(f"MLflow: http://127.0.0.1:{arguments.port} (Ctrl-C ends it)", flush=True)
    server = ["server", "--app-name", "robofot", "--backend-store-uri", uri, "--workers", "1"]
    server += ["--host", "127.0.0.1", "--port", str(arguments.port)]
    settings = {"MLFLOW_DISABLE_TELEMETRY": "true", "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false", "ROBOFOT_STORE": uri}
    os.execve(sys.executable, [sys.executable, "-m", "mlflow", *server], settings | dict(os.environ))


def run_studies(arguments: Namespace) -> None:
    from robofot.workflow.studies import run

    for table in run(arguments.names, arguments.output, arguments.seeds, None if arguments.no_track else Path()):
        print(table.markdown())
    print(f"Figures and tables: {arguments.output}")


def _holds_policy(path: Path) -> bool:
    from safetensors import SafetensorError, safe_open

    try:
        with safe_open(path, "np") as file:
            return json.loads(file.metadata()["robofot"])["kind"] == "policy"
    except (SafetensorError, OSError, KeyError, ValueError, TypeError):
        return False  # loading it then says what is wrong


def _export_policy(weights: Path, output: Path) -> str:
    from robofot.forecast.policy.estimator import Policy

    policy = Policy.load(weights)
    policy.to_onnx(output)
    inputs = {"positions": policy.joints_, "gripper": policy.gripper_names_, "objects": policy.objects_}
    given = ", ".join(f"`{name}` ({listing(parts)})" for name, parts in inputs.items() if parts)
    commands = "`command` and `gripper_command`" if policy.gripper_names_ else "`command`"
    return (
        f"Run it {policy.rate_:.4g} times a second on {given} and `state`, all in float32. `state` is zeros at the "
        f"start of an episode, and then the last `next_state`. Send {commands} to the robot only if `valid` is true."
    )


def _export_predictor(weights: Path, output: Path) -> str:
    from robofot.forecast.forecaster import Forecaster

    model = Forecaster.load(weights)
    model.to_onnx(output)
    spacing = f"{model.step_seconds_:.4g} s apart" if model.step_seconds_ else "spaced as in its training"
    if model.length:
        spacing += f" (1/{model.length - 1} of a typical recording)"
    return (
        f"Its input `past` is (windows, {model.past}, {len(model.joints_)}) in float32: {listing(model.joints_)} in "
        f"radians, {spacing}. Its output `future` has the next {model.future} samples."
    )


def run_onnx(arguments: Namespace) -> None:
    from robofot.cli.inputs import check_apart

    check_apart([arguments.weights], [], [arguments.output])
    export = _export_policy if _holds_policy(arguments.weights) else _export_predictor
    print(printable(f"Wrote {arguments.output}. {export(arguments.weights, arguments.output)}"))
