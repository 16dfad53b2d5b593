"""`robofot compare`: the pipeline's stages on any folders, without DVC."""

import shlex
import textwrap
import warnings
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from robofot.cli.arguments import READING_FLAGS, is_given, value_of
from robofot.cli.inputs import find_predictor, named_cards, own_predictors, train_params
from robofot.errors import DataError, RobofotWarning, printable
from robofot.forecast.baselines import all_windows, apply_filter, baseline_weights
from robofot.forecast.settings import BASELINES
from robofot.generate.sources import with_variation
from robofot.io.writing import COMPARISON_MARK, only_run, write_text
from robofot.retarget.estimator import MotionFOT
from robofot.retarget.registry import make_map
from robofot.workflow.config import Params, PredictorCard, choose_predictors, read_yaml
from robofot.workflow.jobs import JobsFailed, plan_jobs, run_jobs, runs_of, write_runs
from robofot.workflow.project import MapRun, Pair, Plan, check_inputs, check_stages, templates
from robofot.workflow.report.recommendation import Recommendation
from robofot.workflow.report.verdicts import Verdicts
from robofot.workflow.stages import run_stage, stages_between
from robofot.workflow.stages.results import run_show
from robofot.workflow.store import Store, read_runs

_MAX_WINDOWS = 100_000
_SCREEN_WIDTH = 100
_SHARED_FLAGS = ("past", "future", "effort", "method", "groups", "robot", "source-robot", *READING_FLAGS)  # with train


def _rows(arguments: Namespace) -> list[str]:
    return [row.strip() for row in arguments.predictors.split(",")] if arguments.predictors else []


def _predictors(rows: list[str]) -> dict[str, PredictorCard]:
    if rows:
        return choose_predictors([*BASELINES, *rows], find_predictor)
    every = choose_predictors(read_yaml(templates() / "params.yaml")["grids"]["full"]["predictors"], find_predictor)
    return {name: card for name, card in every.items() if not card.paper}


def _plan(arguments: Namespace) -> Plan:
    datasets = named_cards(arguments.target, arguments.source, arguments)
    target, *sources = datasets
    predictors = _predictors(_rows(arguments))
    values = {
        "pairs": [{"source": sources, "target": target}],
        "profiles": {"quick": {"seeds": arguments.seeds, "effort": arguments.effort}},
        "split": {"train": arguments.train, "test_from": arguments.test_from},
        "map": {"method": arguments.method},
        "train": train_params(arguments, predictors, arguments.clock_rate),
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
        lines = ["", verdicts.table().markdown(), *map(str, verdicts.questions())]
        print(printable("\n".join([*lines, "The other predictors and the report follow."])), flush=True)


def _as_argument(path: Path) -> str:
    return f"./{path}" if str(path).startswith("-") else str(path)


def _option(flag: str, value: object) -> list[str]:
    if isinstance(value, list):
        return [word for item in value for word in _option(flag, item)]
    if value is True:
        return [f"--{flag}"]
    return [f"--{flag}={value}"] if str(value).startswith("-") else [f"--{flag}", str(value)]


def _train_command(plan: Plan, arguments: Namespace, chosen: Recommendation) -> list[str]:
    """With each of the user's options that differs from its default."""
    card = own_predictors(_rows(arguments)).get(chosen.predictor, chosen.predictor)
    words = ["robofot", "train", _as_argument(arguments.target)]
    if chosen.uses_source:
        _, *sources = plan.datasets
        words += _option("source", arguments.source[sources.index(chosen.pair.source)])
    words += _option("predictor", f"{card}/{chosen.transfer}")
    clock = "clock-rate" if arguments.clock_rate else "length"
    for flag in (clock, *_SHARED_FLAGS):
        applies = chosen.uses_source or not (flag.startswith("source-") or flag == "method")
        if applies and is_given(arguments, flag):
            words += _option(flag, value_of(arguments, flag))
    return [*words, "-o", _as_argument(arguments.output / "predictor.safetensors")]


def _print_recommendation(plan: Plan, arguments: Namespace) -> None:
    (chosen,) = Verdicts.of(read_runs(plan.trained), plan.judge).recommendations()
    text = f"Recommended: {chosen.text} A predictor only forecasts; `robofot train --policy` makes a controller."
    if not arguments.clock_rate:
        text += " To forecast on a running robot, leave out --length."
    text = textwrap.fill(f"{text} Train it on all of your demonstrations:", _SCREEN_WIDTH, break_on_hyphens=False)
    print(printable(f"\n{text}\n\n{shlex.join(_train_command(plan, arguments, chosen))}"))


def run_compare(arguments: Namespace) -> None:
    plan, output = _plan(arguments), arguments.output
    if output.exists() and not (output / COMPARISON_MARK).exists() and (not output.is_dir() or any(output.iterdir())):
        raise DataError(f"{output}: holds other things than an earlier comparison. Choose a new folder with -o.")
    stages = stages_between("load", "report")
    check_inputs(plan, [*arguments.source, arguments.target, *own_predictors(_rows(arguments)).values()])
    check_stages(plan, stages)
    write_text(output / COMPARISON_MARK, "")
    with only_run(plan.work / "running", output):
        _run(plan, stages, arguments)


def _run(plan: Plan, stages: list[str], arguments: Namespace) -> None:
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
    _print_recommendation(plan, arguments)
    if failed:
        raise failed
