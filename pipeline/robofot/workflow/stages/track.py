"""Publish to MLflow what its store lacks: a run for each pair, predictor, transfer and seed, and the report."""

import json
import re
import shutil
from functools import cache, partial
from importlib import metadata
from pathlib import Path

from robofot import __version__
from robofot._hashing import digest
from robofot.generate.augmentation import SOURCELESS
from robofot.io.writing import read_json
from robofot.workflow.project import Plan
from robofot.workflow.records import Run, read_runs
from robofot.workflow.report.success import SUCCESS_FILE, read_trials
from robofot.workflow.store import Store
from robofot.workflow.tracking import ERROR, Data, Entry, publish, view_tags


@cache
def _requirement() -> str:
    """robofot as it was installed: from its git address where it came from one, and otherwise by version."""
    origin = json.loads(metadata.distribution("robofot").read_text("direct_url.json") or "{}")
    if origin.get("vcs_info", {}).get("vcs") == "git":
        address = re.sub(r"(?<=//)[^/@]*:[^/@]*@", "", origin["url"])
        return f"robofot @ git+{address}@{origin['vcs_info']['commit_id']}"
    return f"robofot=={__version__}"


def _copy(files: list[Path], folder: Path) -> None:
    for file in filter(Path.is_file, files):
        shutil.copyfile(file, folder / file.name)


def _artifacts(plan: Plan, run: Run, folder: Path) -> None:
    import mlflow.pyfunc

    from robofot.workflow.report.summary import run_figure

    run_figure(run).savefig(folder / "run.png", dpi=80)
    home = {"fot": plan.pushed, "augment": plan.varied}.get(run.transfer)
    if home and run.seed == 0 and not run.paper:
        _copy([home / run.pair.folder / "curves.png"], folder)
        if (run.transfer == "augment") == (plan.params.push.method == "augment"):
            _copy([plan.results / "replays" / f"{run.pair.folder}.gif"], folder)
    # A loader module and safetensors, where MLflow's usual way would pickle the model.
    mlflow.pyfunc.save_model(
        str(folder / "model"),
        loader_module="robofot.experiments.served",
        data_path=str(plan.trained / run.weights),
        pip_requirements=[_requirement(), "torch", "safetensors"],
    )


def _data(store: Store, run: Run) -> list[Data]:
    def used(name: str, role: str, names: list[str]) -> Data:
        facts = store.facts(name)
        profile = {"recordings": len(names), "joints": facts.joints, "simulated": facts.simulated}
        return Data(name, digest(facts.hash, names)[:8], str(store.plan.data_path(name)), role, profile)

    split = store.split(run.target, run.seed)
    sources = [] if run.arguments["transfer"] in SOURCELESS else [run.source]
    return [
        used(run.target, "training", split.train),
        used(run.target, "testing", split.test),
        *(used(name, "source", store.facts(name).names) for name in sources),
    ]


def _entry(store: Store, run: Run, twins: list[str]) -> Entry:
    scores = run.scores.model_dump(exclude_none=True, exclude={"windows", "error_by_group", "mse_by_joint"})
    identity = {
        "pair": run.pair,
        "data": "simulated" if run.simulated else "recorded",
        **{key: getattr(run, key) for key in ("source", "target", "predictor", "transfer", "seed")},
        **({"map": run.map} if run.map else {}),
        **({"same_as": ", ".join(twins)} if twins else {}),
    }
    metrics = {ERROR: 1e3 * run.scores.mse, **scores, "loss": run.loss_curve, "training_seconds": run.training_seconds}
    metrics |= {f"mse_joint_{joint}": value for joint, value in run.scores.mse_by_joint.items()}
    params = {
        **{key: value for key, value in run.arguments.items() if key != "name"},
        **identity,
        "steps_taken": run.steps,
        **{f"{role}_demonstrations": count for role, count in run.demonstrations.items()},
        **{f"{side}_hash": value for side, value in run.data_hashes.items()},
    }
    return Entry(
        run.key,
        f"{run.label} · {run.pair} · seed {run.seed}" + " · simulated" * run.simulated,
        params,
        metrics,
        identity,
        partial(_artifacts, store.plan, run),
        _data(store, run),
        f"{run.predictor}-{run.transfer_label}",
        run.started,
        run.training_seconds,
    )


def _report_entry(plan: Plan, runs: list[Run]) -> Entry:
    names = ("report.html", "table.md", "runs.csv", "metrics.json", "verdicts.json", SUCCESS_FILE)
    files, trials = [plan.results / name for name in names], read_trials(plan)
    success = {
        f"simulated_{name}_{pair.folder}": value
        for pair, trial in trials.items()
        for name, value in trial.figures().items()
    }
    metrics, labels = read_json(plan.results / "metrics.json"), {run.method: run.label for run in runs}
    verdicts = read_json(plan.results / "verdicts.json")
    return Entry(
        digest(sorted(run.key for run in runs), files[0].read_bytes()),
        f"report · {len(plan.pairs)} pair(s) · {plan.params.profile} · {metrics['data']}",
        {
            "pairs": ", ".join(map(str, plan.pairs)),
            "profile": plan.params.profile,
            "data": metrics["data"],
            "map": metrics["map"],
            **{key: ", ".join(verdict[key] for verdict in verdicts) for key in ("generation", "source")},
            "task_success": " ".join(f"{pair}: {trial}" for pair, trial in trials.items()) or "not judged",
        },
        {f"mse_{labels[method]}": value for method, value in metrics["mse"].items()} | success,
        {"data": metrics["data"]},
        partial(_copy, [*files, *sorted((plan.results / "replays").glob("*.gif"))]),
    )


def track(plan: Plan) -> int:
    """Returns the number of new runs. Rows that are one computation are one run, which names the others."""
    store, runs, name = Store(plan), read_runs(plan.trained), plan.params.track.experiment
    twins: dict[str | None, dict[str, None]] = {}
    for run in runs:
        twins.setdefault(run.same_as, {})[run.label] = None
    entries = [_entry(store, run, list(twins.get(run.method, ()))) for run in runs if not run.same_as]
    return publish(plan.root, {name: entries, f"{name} reports": [_report_entry(plan, runs)]}, {name: view_tags()})


def run(plan: Plan) -> None:
    print(f"Logged {track(plan)} new run(s) to MLflow.")
