"""A study's results as MLflow runs: one for each pair, predictor, transfer and seed, and one for the report."""

import shutil
from functools import partial
from pathlib import Path
from typing import Any

from robofot._files import digest, read_json
from robofot.experiments.plan import Pair, Plan
from robofot.experiments.tracking import Record, publish


def _artifacts(plan: Plan, run: dict[str, Any], folder: Path) -> None:
    import mlflow.pyfunc

    from robofot.experiments.charts import run_figure

    run_figure(run).savefig(folder / "run.png", dpi=80)
    curves = plan.pushed / Pair(run["source"], run["target"]).folder / "curves.png"
    if "push" in run["arguments"] and run["seed"] == 0:
        shutil.copyfile(curves, folder / "curves.png")
    # A loader module and safetensors, where MLflow's usual way would pickle the model.
    mlflow.pyfunc.save_model(
        str(folder / "model"),
        loader_module="robofot.experiments.served",
        data_path=str(plan.trained / run["weights"]),
        pip_requirements=["torch", "safetensors"],
        metadata={"needs": "robofot, installed from its repository"},
    )


def _record(plan: Plan, run: dict[str, Any]) -> Record:
    pair, scores = Pair(run["source"], run["target"]), dict(run["scores"])
    data = "simulated" if run["simulated"] else "recorded"
    identity = {
        "pair": pair,
        "data": data,
        **{key: run[key] for key in ("source", "target", "predictor", "transfer", "seed")},
    }
    metrics = {f"mse_joint_{joint}": value for joint, value in scores.pop("mse_by_joint").items()}
    metrics |= scores | {"loss": run["loss_curve"], "training_seconds": run["training_seconds"]}
    params = {
        **identity,
        **{key: value for key, value in run["arguments"].items() if key != "name"},
        **{f"{role}_demonstrations": count for role, count in run["demonstrations"].items()},
        **{f"{side}_hash": value for side, value in run["data_hashes"].items()},
    }
    name = f"{run['predictor']}/{run['transfer']} · {pair} · seed {run['seed']}" + " · simulated" * run["simulated"]
    return Record(run["key"], name, params, metrics, identity, partial(_artifacts, plan, run))


def _report_record(plan: Plan, runs: list[dict[str, Any]]) -> Record:
    files = [plan.results / name for name in ("report.html", "table.md", "runs.csv", "metrics.json")]
    metrics = read_json(plan.results / "metrics.json")
    return Record(
        digest(sorted(run["key"] for run in runs), files[0].read_bytes()),
        f"report · {len(plan.pairs)} pair(s) · {plan.params.profile} · {metrics['data']}",
        {"pairs": ", ".join(map(str, plan.pairs)), "profile": plan.params.profile, "data": metrics["data"]},
        {f"mse_{method}": value for method, value in metrics["mse"].items()},
        {"data": metrics["data"]},
        lambda folder: [shutil.copyfile(file, folder / file.name) for file in files],
    )


def track(plan: Plan) -> int:
    runs, name = read_json(plan.trained / "runs.json"), plan.params.track.experiment
    return publish(
        plan.root, {name: [_record(plan, run) for run in runs], f"{name} reports": [_report_record(plan, runs)]}
    )
