"""The `track` stage: publish to MLflow what its store lacks.

Each method on each pair is one run, with its mean error and interval. Beneath it is a run for each seed, with the
model. The policies and the report are runs in experiments of their own.
"""

import json
import re
import shutil
from collections.abc import Sequence
from functools import cache, partial
from importlib import metadata
from pathlib import Path

import numpy as np

from robofot import __version__
from robofot._hashing import digest
from robofot.data.folds import SOURCELESS_TRANSFERS
from robofot.evaluate.significance import error_interval
from robofot.io.writing import read_json
from robofot.workflow.project import Pair, Plan
from robofot.workflow.report.charts import run_figure
from robofot.workflow.report.policies import METRICS_FILE, PolicyResult, Rollouts, read_rollouts
from robofot.workflow.report.success import SUCCESS_FILE, read_trials
from robofot.workflow.stages.results import run_show
from robofot.workflow.store import Run, Store, read_runs
from robofot.workflow.tracking import ERROR, MEAN_ERROR, RANKED_ERROR, Data, Entry, publish, view_tags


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

    run_figure(run).savefig(folder / "run.png", dpi=80)
    pictures = {"fot": plan.pushed, "augment": plan.varied}.get(run.transfer)
    if pictures and run.seed == 0 and not run.paper:
        _copy([pictures / run.pair.folder / "curves.png", plan.results / "replays" / f"{run.pair.folder}.gif"], folder)
    # A loader module and safetensors, where MLflow's usual way would pickle the model.
    mlflow.pyfunc.save_model(
        str(folder / "model"),
        loader_module="robofot.experiments.served",
        data_path=str(plan.trained / run.weights),
        pip_requirements=[_requirement(), "torch", "safetensors"],
    )


def _data(store: Store, pair: Pair, seed: int, transfer: str) -> list[Data]:
    def used(name: str, role: str, names: list[str]) -> Data:
        facts = store.facts(name)
        profile = {"recordings": len(names), "joints": facts.joints, "simulated": facts.simulated}
        return Data(name, digest(facts.hash, names)[:8], str(store.plan.data_path(name)), role, profile)

    split = store.split(pair.target, seed)
    data = [used(pair.target, "training", split.train), used(pair.target, "testing", split.test)]
    if transfer not in SOURCELESS_TRANSFERS:
        data.append(used(pair.source, "source", store.facts(pair.source).names))
    return data


def _name(run: Run, detail: str) -> str:
    return " · ".join([run.label, str(run.pair), detail, *(["simulated"] if run.simulated else [])])


def _seed_entry(store: Store, run: Run, same: Sequence[str]) -> Entry:
    """`same` are the other methods whose computation this is."""
    tags = {"pair": run.pair, "data": "simulated" if run.simulated else "recorded"}
    tags |= {key: getattr(run, key) for key in ("source", "target", "predictor", "transfer", "seed")}
    if run.map:
        tags["map"] = run.map
    if same:
        tags["same_as"] = ", ".join(same)
    scores = run.scores.model_dump(exclude_none=True, exclude={"windows", "error_by_group", "mse_by_joint"})
    metrics = {ERROR: 1e3 * run.scores.mse, **scores, "loss": run.loss_curve, "training_seconds": run.training_seconds}
    metrics |= {f"mse_joint_{joint}": value for joint, value in run.scores.mse_by_joint.items()}
    params = {
        **{key: value for key, value in run.arguments.items() if key != "name"},
        **tags,
        "steps_taken": run.steps,
        **{f"{role}_demonstrations": count for role, count in run.demonstrations.items()},
        **{f"{side}_hash": value for side, value in run.data_hashes.items()},
    }
    return Entry(
        key=run.key,
        name=_name(run, f"seed {run.seed}"),
        params=params,
        metrics=metrics,
        tags=tags,
        artifacts=partial(_artifacts, store.plan, run),
        data=_data(store, run.pair, run.seed, run.arguments["transfer"]),
        model_name=f"{run.predictor}-{run.transfer_label}",
        started=run.started,
        seconds=run.training_seconds,
    )


def _method_entry(plan: Plan, runs: Sequence[Run]) -> Entry:
    """It has neither the tags nor the metrics of a seed's run, so a search by those finds only runs with a model."""
    first, scores = runs[0], [run.scores for run in runs]
    metrics = {MEAN_ERROR: 1e3 * float(np.mean([it.mse for it in scores]))}
    errors, windows = [it.error_by_group for it in scores], [it.windows for it in scores]
    if interval := error_interval([run.train_groups for run in runs], errors, windows):
        metrics["mean_error_95_low"], metrics["mean_error_95_high"] = 1e3 * np.array(interval)
    # The verdicts' methods run on further seeds, which have other test recordings.
    if shared := [run.scores.mse for run in runs if run.seed in plan.seeds]:
        metrics[RANKED_ERROR] = 1e3 * float(np.mean(shared))
    children = [run.key for run in runs]
    return Entry(
        key=digest(children, len(shared)),
        name=_name(first, "1 seed" if len(runs) == 1 else f"{len(runs)} seeds"),
        params={"pair": first.pair, "method": first.label, "seeds": len(runs), "shared_seeds": len(shared)},
        metrics=metrics,
        tags={"level": "method"},
        started=min(run.started for run in runs),
        seconds=sum(run.training_seconds for run in runs),
        children=children,
    )


def _policy_entry(store: Store, pair: Pair, rollouts: Rollouts, policy: PolicyResult) -> Entry:
    plan, figures = store.plan, policy.figures()
    tags = {"pair": pair, "data": "simulated", "backbone": policy.backbone, "transfer": policy.transfer}
    trial = {"task": rollouts.task, "placements": len(policy.faults), "time_limit_seconds": rollouts.seconds}
    mse = figures.pop("mse")
    metrics = {f"simulated_{name}": value for name, value in figures.items()} | {"mse": mse, ERROR: 1e3 * mse}
    files = [plan.policies / policy.weights, plan.results / "rollouts" / f"{pair.folder}.gif"]
    return Entry(
        key=digest(pair, policy.to_json(), trial, rollouts.seed),
        name=f"{policy.method} · {pair} · simulated",
        params={**policy.settings, **tags, **trial, "placement_seed": rollouts.seed, "motions": policy.motions},
        metrics={**metrics, "loss": policy.loss_curve},
        tags=tags,
        artifacts=partial(_copy, files),
        data=_data(store, pair, 0, policy.transfer),
    )


def _report_entry(plan: Plan, runs: list[Run]) -> Entry:
    names = ("report.html", "table.md", "runs.csv", "metrics.json", "verdicts.json", SUCCESS_FILE, METRICS_FILE)
    files, trials = [plan.results / name for name in names], read_trials(plan, plan.pairs)
    results, verdicts = read_json(plan.results / "metrics.json"), read_json(plan.results / "verdicts.json")
    labels = {run.method: run.label for run in runs}
    metrics = {f"mse_{labels[method]}": value for method, value in results["mse"].items()}
    for pair, trial in trials.items():
        metrics |= {f"simulated_{name}_{pair.folder}": value for name, value in trial.figures().items()}
    return Entry(
        key=digest(sorted(run.key for run in runs), files[0].read_bytes()),
        name=f"report · {len(plan.pairs)} pair(s) · {plan.params.profile} · {results['data']}",
        params={
            "pairs": ", ".join(map(str, plan.pairs)),
            "profile": plan.params.profile,
            "grid": plan.params.grid,
            "data": results["data"],
            "map": results["map"],
            **{key: ", ".join(verdict[key] for verdict in verdicts) for key in ("generation", "source")},
            "task_success": " ".join(f"{pair}: {trial}" for pair, trial in trials.items()) or "not judged",
        },
        metrics=metrics,
        tags={"data": results["data"]},
        artifacts=partial(_copy, [*files, *sorted((plan.results / "replays").glob("*.gif"))]),
    )


def track(plan: Plan) -> int:
    """Returns the number of new runs. Methods that are one computation are one run, which names the others."""
    store, runs, name = Store(plan), read_runs(plan.trained), plan.params.track.experiment
    by_method: dict[tuple[Pair, str], list[Run]] = {}
    for run in runs:
        if not run.same_as:
            by_method.setdefault((run.pair, run.method), []).append(run)
    entries = []
    for (_, method), seeds in by_method.items():
        same = list(dict.fromkeys(run.label for run in runs if run.same_as == method))
        entries += [*(_seed_entry(store, run, same) for run in seeds), _method_entry(plan, seeds)]
    experiments = {name: entries, f"{name} reports": [_report_entry(plan, runs)]}
    for pair, rollouts in read_rollouts(plan).items():
        for policy in rollouts.policies:
            experiments.setdefault(f"{name} policies", []).append(_policy_entry(store, pair, rollouts, policy))
    return publish(plan.root, experiments, {name: view_tags()})


def run_track(plan: Plan) -> None:
    """It is the last stage, and runs every time, so it also prints the results."""
    print(f"Logged {track(plan)} new run(s) to MLflow.")
    run_show(plan)
