"""Commands around a project and its results: `init`, `stage`, `ui`, `studies` and `onnx`."""

import json
import os
import shutil
import subprocess
import sys
from argparse import Namespace
from pathlib import Path

from robofot.errors import DataError, SettingError, listing, notify, printable
from robofot.workflow import stages
from robofot.workflow.project import OUTPUTS, Plan, templates

_TEMPLATES = ("dvc.yaml", "params.yaml", ".gitignore", ".dvcignore", ".dvc/config", ".dvc/.gitignore")


def _git(folder: Path, *arguments: str) -> bool:
    return subprocess.run(["git", *arguments], cwd=folder, capture_output=True).returncode == 0


def _is_taken(path: Path) -> bool:
    return any(path.iterdir()) if path.is_dir() else os.path.lexists(path)


def run_init(arguments: Namespace) -> None:
    folder, origin = arguments.folder, templates()
    cards = [
        path.relative_to(origin) for kind in ("datasets", "models") for path in sorted((origin / kind).glob("*.yaml"))
    ]
    names = [*map(Path, _TEMPLATES), *cards]
    # The first `dvc repro` would take anything under an output's name for its own.
    if clashes := [name for name in (*names, *OUTPUTS) if _is_taken(folder / name)]:
        raise DataError(
            f"{folder}: has {listing(clashes, 3)} already, and nothing is overwritten. Choose a new folder."
        )
    if not shutil.which("git"):
        raise DataError("DVC projects need git, and it is not installed. Install it, or use `robofot compare`.")
    try:
        for name in names:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(origin / name, folder / name)
    except OSError as error:
        raise DataError(f"{folder}: cannot be written ({error}). Choose another place.") from error
    committed = True
    if not (folder / ".git").exists():
        committed = _git(folder, "init") and _git(folder, "add", "--", *map(str, names))
        committed = committed and _git(folder, "commit", "-m", "Start a robofot study")
    print(f"Made a project in {folder}. Edit params.yaml and the cards, or just run `dvc repro` there.")
    if not committed:
        print("Its files are not committed yet; `dvc exp run` needs one `git commit` first.")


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
