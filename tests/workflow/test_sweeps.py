import json
import os
import shutil
import signal
import sys
from dataclasses import replace
from pathlib import Path
from urllib.request import urlopen

import numpy as np
import pytest
from helpers import arm_motions, free_port, listening, wait_until, without_drawing

import robofot
from robofot._parallel import run_locally
from robofot.workflow.config import DatasetCard, Params, PredictorCard, SweepParams
from robofot.workflow.jobs import JobsFailed, plan_jobs
from robofot.workflow.project import Plan
from robofot.workflow.stages import run_stage, stages_between
from robofot.workflow.stages.track import track
from robofot.workflow.stages.train import run_train
from robofot.workflow.tracking import Entry, publish

pytestmark = pytest.mark.xdist_group("sweeps")


def prepared(root, folders, second_target=None):
    second = root / "second.h5"
    robofot.save(second_target or arm_motions("baxter", 7, seed=2), second)
    small = {"steps": 24, "hidden": 16}
    predictors = {
        "linear": PredictorCard(predictor="linear", transfers=["target", "pooled", "source"]),
        "anp": PredictorCard(predictor="anp", transfers=["source", "fot"], settings=small),
        "tl": PredictorCard(predictor="tl", transfers=["pooled", "source", "fot", "augment"], settings=small),
        "paper": PredictorCard(predictor="tl", transfers=["fot"], paper=True, settings=small),
    }
    params = {
        "pairs": [{"source": "a", "target": ["b", "c"]}],
        "push": {"count": 20},
        "train": {"predictors": list(predictors), "length": 40},
    }
    cards = {name: DatasetCard(path=str(path)) for name, path in zip("abc", [*folders, second], strict=True)}
    plan = Plan(root, Params(**params), cards, predictors)
    with without_drawing():
        for stage in stages_between("load", "vary"):
            run_stage(stage, plan)
    return plan


def runs_of(plan):
    return json.loads((plan.trained / "runs.json").read_text())


@pytest.fixture(scope="module")
def local(tmp_path_factory, folders):
    plan = prepared(tmp_path_factory.mktemp("local"), folders)
    run_train(plan)
    return plan


def test_source_only_training_is_shared_by_the_targets(local):
    jobs = plan_jobs(local)
    assert [len(job.pairs) for job in jobs if job.computed == "source"] == [2, 2, 2]
    assert (len({job.key for job in jobs}), len(runs_of(local))) == (11, 20)


def test_rows_that_are_one_computation_run_once_and_say_so(local):
    twins = {f"{run['predictor']}/{run['transfer']}": run["same_as"] for run in runs_of(local) if "same_as" in run}
    assert twins == {"tl/pooled": "tl/source", "linear/pooled": "linear/target", "linear/source": "linear/target"}
    run_stage("evaluate", local)
    table = (local.results / "table.md").read_text()
    assert "tl/pooled = tl/source" in table


def test_the_papers_rows_learn_from_the_papers_map_and_from_no_demonstration(local):
    mapped = robofot.load(local.pushed / "a--b/paper-seed0.h5")
    assert not robofot.load_map(local.maps / "a--b/paper-seed0.h5").intercept_.any()
    pretrained = robofot.Forecaster("tl", transfer="source", length=40, steps=24, hidden=16)
    wanted = pretrained.fit(None, robofot.load(local.prepared / "a.h5")).adapted(mapped)
    saved, past = robofot.Forecaster.load(local.trained / "a--b/paper-fot-seed0.safetensors"), wanted.windows(mapped)[0]
    np.testing.assert_allclose(saved.predict(past), wanted.predict(past), atol=1e-4)


def test_scores_equal_a_direct_computation_from_the_saved_weights(local):
    run = next(
        run for run in runs_of(local) if (run["predictor"], run["transfer"], run["target"]) == ("anp", "fot", "b")
    )
    names = json.loads((local.splits / "b.json").read_text())[0]["test"]
    model = robofot.Forecaster.load(local.trained / run["weights"])
    past, future = model.windows([curve for curve in robofot.load(local.prepared / "b.h5") if curve.name in names])
    squares, scores = (model.predict(past) - future) ** 2, run["scores"]
    np.testing.assert_allclose(scores["mse_by_horizon"], squares.mean(axis=(0, 2)), rtol=1e-4)
    np.testing.assert_allclose(list(scores["mse_by_joint"].values()), squares.mean(axis=(0, 1)), rtol=1e-4)
    assert 0 < scores["hand_cm"] < 300 * scores["mse"] ** 0.5 and 0.5 < scores["coverage"] <= 1


def test_test_recordings_do_not_reach_training(local, folders, tmp_path):
    tested = json.loads((local.splits / "c.json").read_text())[0]["test"]
    changed = [
        replace(c, positions=c.positions * 3) if c.name in tested else c for c in arm_motions("baxter", 7, seed=2)
    ]
    other = prepared(tmp_path, folders, changed)
    run_train(other)
    for before, after in zip(runs_of(local), runs_of(other), strict=True):
        assert (local.trained / before["weights"]).read_bytes() == (other.trained / after["weights"]).read_bytes()
        assert (before["scores"] == after["scores"]) == (before["target"] == "b")


def test_a_failing_job_is_named_and_the_rest_is_kept(local):
    broken = PredictorCard(predictor="anp", transfers=["source"], settings={"hidden": 10, "heads": 4})
    extra = PredictorCard(predictor="hold-last", transfers=["target"])
    kept = {path: path.stat().st_mtime_ns for path in (local.work / "jobs").iterdir()}
    with pytest.raises(JobsFailed, match=r"1 job.*\n  broken/source on a → b, c, seed 0: hidden=10"):
        run_train(replace(local, predictors={"broken": broken, **local.predictors, "extra": extra}))
    now = {path: path.stat().st_mtime_ns for path in (local.work / "jobs").iterdir()}
    assert kept.items() <= now.items() and len(now) == len(kept) + 2 and len(runs_of(local)) == 20


def test_a_process_that_dies_takes_only_its_own_job(monkeypatch):
    monkeypatch.setattr("robofot._parallel._FRESH_START", "spawn")
    jobs = [signal.SIGCONT, signal.SIGKILL, signal.SIGCHLD, signal.SIGURG]
    outcomes = dict(run_locally(signal.raise_signal, jobs, int, 2))
    assert "killed" in str(outcomes.pop(signal.SIGKILL))
    assert outcomes == {signal.SIGCONT: None, signal.SIGCHLD: None, signal.SIGURG: None}


def test_dask_gives_the_local_numbers_though_a_worker_is_killed(local, tmp_path, spawn, monkeypatch):
    from robofot.workflow import jobs

    address = f"tcp://127.0.0.1:{(port := free_port())}"
    quiet = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
    spawn("dask", "scheduler", "--port", port, *quiet, cwd=tmp_path)
    wait_until(lambda: listening(port))
    workers = [spawn("dask", "worker", address, "--nthreads", 1, "--no-nanny", *quiet, cwd=tmp_path) for _ in range(2)]
    untrained = shutil.ignore_patterns(local.trained.name, local.work.name)
    plan = replace(local, root=shutil.copytree(local.root, tmp_path / "copy", ignore=untrained))
    import distributed

    with distributed.Client(address, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=120)

        def kill_a_busy_worker(outcomes, *_):
            pids = client.run(os.getpid)
            yield next(outcomes)
            busy = next(worker for worker, tasks in client.processing().items() if tasks)
            next(worker for worker in workers if worker.pid == pids[busy]).kill()
            yield from outcomes

        monkeypatch.setattr(jobs, "progress", kill_a_busy_worker)
        run_train(replace(plan, params=plan.params.model_copy(update={"sweep": SweepParams(scheduler=address)})))
        assert len(client.nthreads()) == 1
    assert [run["scores"] for run in runs_of(plan)] == [run["scores"] for run in runs_of(local)]


def test_a_real_mlflow_server_gets_each_run_once_with_a_usable_model(local, tmp_path, spawn, monkeypatch):
    import mlflow

    port = free_port()
    monkeypatch.setenv("MLFLOW_SERVER_ENABLE_JOB_EXECUTION", "false")
    store = "--backend-store-uri", f"sqlite:///{tmp_path}/server.db", "--artifacts-destination", tmp_path / "artifacts"
    spawn(
        sys.executable,
        "-m",
        "mlflow",
        "server",
        *store,
        "--host",
        "127.0.0.1",
        "--port",
        port,
        "--workers",
        1,
        cwd=tmp_path,
    )
    run_stage("evaluate", local), run_stage("report", local)
    wait_until(lambda: listening(port))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://127.0.0.1:{port}")
    assert (track(local), track(local)) == (29, 0)
    client = mlflow.MlflowClient()
    experiment = client.get_experiment_by_name("robofot").experiment_id
    (run,) = client.search_runs([experiment], "tags.predictor = 'tl' and tags.transfer = 'fot' and tags.target = 'b'")
    assert (
        run.info.run_name == "tl/fot · a → b · seed 0" and len(client.get_metric_history(run.info.run_id, "loss")) > 20
    )
    windows = np.random.default_rng(0).normal(size=(2, 10, 7))
    saved = robofot.Forecaster.load(local.trained / "a--b/tl-fot-seed0.safetensors")
    served = mlflow.pyfunc.load_model(f"runs:/{run.info.run_id}/model")
    np.testing.assert_array_equal(served.predict(windows), saved.predict(windows))
    (model,) = client.get_run(run.info.run_id).outputs.model_outputs
    logged = mlflow.artifacts.download_artifacts(f"models:/{model.model_id}", dst_path=str(tmp_path / "model"))
    assert "robofot" in Path(logged, "requirements.txt").read_text()
    assert sorted(item.dataset.name for item in run.inputs.dataset_inputs) == ["a", "b", "b"]
    metrics = run.data.metrics
    assert metrics["error_1e-3_rad2"] == pytest.approx(1e3 * metrics["mse"])
    assert run.info.end_time - run.info.start_time == pytest.approx(1e3 * metrics["training_seconds"], abs=1)
    client.set_terminated(run.info.run_id, "RUNNING")  # as a killed process leaves it
    assert track(local) == 1 and len(client.search_runs([experiment])) == 28
    assert (
        len(client.search_runs([experiment], f"tags.`mlflow.parentRunId` = '{run.data.tags['mlflow.parentRunId']}'"))
        == 1
    )
    assert len(client.search_logged_models([experiment])) == 14
    (live,) = client.search_runs([experiment], "tags.predictor = 'tl' and tags.transfer = 'fot' and tags.target = 'b'")
    client.set_terminated(live.info.run_id, "RUNNING")  # as it is while this project logs it
    (tmp_path / "other").mkdir()
    assert publish(tmp_path / "other", {"robofot": [Entry("other", "other", {}, {}, {})]}) == 1
    assert client.get_run(live.info.run_id).info.lifecycle_stage == "active"
    assert not (local.root / "mlflow.db").exists()


def test_robofot_ui_lands_on_the_runs_best_first(local, spawn, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    run_stage("evaluate", local), run_stage("report", local), track(local)
    spawn("robofot", "ui", "--port", port := free_port(), cwd=local.root)
    wait_until(lambda: listening(port))
    with urlopen(f"http://127.0.0.1:{port}/", timeout=60) as page:
        assert "#/experiments/1/runs?viewStateShareKey=best-first" in page.read().decode()


def test_in_mlflow_a_method_is_one_run_with_its_seeds_beneath_it_however_many_follow(local, tmp_path):
    from mlflow import MlflowClient

    def methods_after(seeds):
        params = local.params.model_dump() | {"pairs": [{"source": "a", "target": "b"}]}
        predictors = {"linear": PredictorCard(predictor="linear", transfers=["target"])}
        plan = Plan(tmp_path, Params(**params | {"profiles": {"quick": {"seeds": seeds}}}), local.datasets, predictors)
        with without_drawing():
            for stage in ("load", "split", "train", "evaluate", "report", "track"):
                run_stage(stage, plan)
        client = MlflowClient(f"sqlite:///{tmp_path}/mlflow.db")
        (method,) = client.search_runs(["1"], "tags.level = 'method'")
        beneath = client.search_runs(["1"], f"tags.`mlflow.parentRunId` = '{method.info.run_id}'")
        return method, [run.data.metrics["error_1e-3_rad2"] for run in beneath]

    for seeds, logged in ((2, 2), (3, 3), (2, 3)):
        method, errors = methods_after(seeds)
        metrics = method.data.metrics
        assert len(errors) == logged and method.info.run_name == f"linear/target · a → b · {logged} seeds"
        assert metrics["mean_error_1e-3_rad2"] == pytest.approx(np.mean(errors))
        assert metrics["mean_error_95_low"] < metrics["error_on_shared_splits"] < metrics["mean_error_95_high"]
