"""`robofot compare`: the pipeline's stages on any folders, without DVC."""

import warnings
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from robofot.cli.inputs import card_for, is_card, name_of
from robofot.errors import DataError, RobofotWarning, check_choice, printable
from robofot.forecast.baselines import all_windows, apply_filter, baseline_weights
from robofot.forecast.settings import BASELINES, canonical_name
from robofot.generate.sources import with_variation
from robofot.io.writing import COMPARISON_MARK, write_text
from robofot.retarget.estimator import MotionFOT
from robofot.retarget.registry import make_map
from robofot.workflow.config import DatasetCard, Params, PredictorCard, choose_predictors, read_yaml
from robofot.workflow.jobs import JobsFailed, plan_jobs, run_jobs, runs_of, write_runs
from robofot.workflow.project import MapRun, Pair, Plan, check_inputs, check_stages, templates
from robofot.workflow.report.verdicts import Verdicts
from robofot.workflow.stages import run_stage, stages_between
from robofot.workflow.stages.results import run_show
from robofot.workflow.store import Store

_MAX_WINDOWS = 100_000


def _predictors(chosen: str | None) -> dict[str, PredictorCard]:
    known = {path.stem: path for path in sorted((templates() / "models").glob("*.yaml"))}

    def find(word: str) -> tuple[str, Path]:
        path = Path(word)
        if not is_card(path):
            check_choice("predictor", canonical_name(word), known)
            path = known[canonical_name(word)]
        return name_of(path), path

    if chosen:
        return choose_predictors([*BASELINES, *map(str.strip, chosen.split(","))], find)
    every = choose_predictors(read_yaml(templates() / "params.yaml")["grids"]["full"]["predictors"], find)
    return {name: card for name, card in every.items() if not card.paper}


def _plan(arguments: Namespace) -> Plan:
    datasets: dict[str, DatasetCard] = {}
    for path, side in [(arguments.target, "target"), *((path, "source") for path in arguments.source)]:
        name = name_of(path)
        while name.casefold() in map(str.casefold, datasets):
            name = f"{name_of(path.resolve().parent)}-{name}"
        datasets[name] = card_for(path, arguments, side)
    target, *sources = datasets
    predictors = _predictors(arguments.predictors)
    train = {"predictors": list(predictors), "past": arguments.past, "future": arguments.future}
    train |= (
        {"clock": "seconds", "rate": arguments.clock_rate} if arguments.clock_rate else {"length": arguments.length}
    )
    values = {
        "pairs": [{"source": sources, "target": target}],
        "profiles": {"quick": {"seeds": arguments.seeds, "effort": arguments.effort}},
        "split": {"train": arguments.train, "test_from": arguments.test_from},
        "map": {"method": arguments.method},
        "train": train,
        "sweep": {"workers": arguments.workers, "scheduler": arguments.scheduler},
    }
    if arguments.no_replay:
        values |= {"export": {"count": 0}, "replay": {"pairs": 0}}
    make_map(arguments.method)
    return Plan(arguments.output, Params.checked(values, "robofot compare"), datasets, predictors)


def _relation(store: Store, pair: Pair) -> Iterator[str]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RobofotWarning)  # the later stages give these notices
        for source in with_variation({pair.source: store.source(MapRun(pair, 0), motion_fot=True)}).values():
            fitted = source.fitted(store.part(pair.target, 0, "train"))
            assert isinstance(fitted, MotionFOT)
            yield f"{pair}: {fitted._explanation.verdict}"


def _errors_to_beat(store: Store, target: str) -> Iterator[str]:
    params = store.plan.params.train
    train, test = (params.resampler.series(store.part(target, 0, role).arm) for role in ("train", "test"))
    if min(max(map(len, train)), max(map(len, test))) < params.window:
        return
    past, truth = np.split(all_windows(test, params.window, _MAX_WINDOWS), [params.past], axis=1)

    def error(baseline: str) -> float:
        predicted = apply_filter(baseline_weights(baseline, train, params.past, params.future), past)
        return 1e3 * float(np.mean((predicted - truth) ** 2))

    yield (
        f"The errors to beat, in 10⁻³ rad²: {error('hold-last'):.3g} by holding still, and {error('linear'):.3g} by a "
        "linear filter."
    )


def _print_first_answer(plan: Plan) -> None:
    store = Store(plan)
    data = " (simulated data)" if any(map(store.simulated, plan.pairs)) else ""
    lines = [f"A first answer, from one split and no training{data}:"]
    lines += [line for pair in plan.pairs for line in _relation(store, pair)]
    lines += _errors_to_beat(store, plan.targets[0])
    print(printable("\n".join(lines)), flush=True)


def _print_verdicts(plan: Plan) -> None:
    """Their jobs run ahead of all others."""
    jobs = [job for job in plan_jobs(plan) if job.judges]
    if len({job.computed for job in jobs}) < 2:
        return
    finished, failures = run_jobs(plan, jobs, "Training for the verdicts")
    if not failures:  # which the train stage meets again, and reports
        verdicts = Verdicts.of([run for _, run in runs_of(finished)], plan.judge)
        lines = ["", verdicts.table().markdown(), *map(str, verdicts.answers())]
        print(printable("\n".join([*lines, "The other predictors and the report follow."])), flush=True)


def run_compare(arguments: Namespace) -> None:
    plan, output = _plan(arguments), arguments.output
    if output.exists() and not (output / COMPARISON_MARK).exists() and (not output.is_dir() or any(output.iterdir())):
        raise DataError(f"{output}: holds other things than an earlier comparison. Choose a new folder with -o.")
    stages = stages_between("load", "report")
    cards = filter(is_card, (Path(word.strip()) for word in (arguments.predictors or "").split(",")))
    check_inputs(plan, [*arguments.source, arguments.target, *cards])
    check_stages(plan, stages)
    write_text(output / COMPARISON_MARK, "")
    failed = None
    for stage in stages:
        try:
            run_stage(stage, plan)
        except JobsFailed as error:
            if not error.finished:
                raise
            failed = error  # the rest is still worth reporting
            write_runs(plan, error.finished)
        if stage == "split":
            _print_first_answer(plan)
        elif stage == "vary":
            _print_verdicts(plan)
    if arguments.track:
        run_stage("track", plan)
    else:
        run_show(plan, tracked=False)
    if failed:
        raise failed
