"""What `robofot compare` can say long before its last predictor is trained.

`robofot compare`: the pipeline's steps on any folders, without DVC.
"""

import warnings
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from robofot.cli.inputs import card_for, is_card, name_of
from robofot.data.batch import Resampler
from robofot.errors import DataError, RobofotWarning, check_choice, printable
from robofot.forecast.baselines import all_windows, apply_filter, baseline_weights
from robofot.forecast.settings import BASELINES, canonical_name
from robofot.generate.augmentation import sources_with_robots
from robofot.io.writing import COMPARISON_MARK, write_text
from robofot.retarget.estimator import MotionFOT
from robofot.retarget.registry import make_map
from robofot.workflow.config import DatasetCard, Params, PredictorCard, read_predictor_card, read_yaml
from robofot.workflow.jobs import JobsFailed, gather, plan_jobs, run_jobs, runs_of
from robofot.workflow.project import Pair, Plan, check_inputs, check_stages, templates
from robofot.workflow.report.verdicts import Verdicts
from robofot.workflow.stages import run_stage, stages_between
from robofot.workflow.store import Store

_MOST_WINDOWS = 100_000


def _errors_to_beat(store: Store, target: str) -> Iterator[str]:
    params = store.plan.params.train
    clock = Resampler(length=params.length) if params.clock == "stretched" else Resampler(rate=params.rate)
    sides, span = (
        [clock.series(store.part(target, 0, role).arm) for role in ("train", "test")],
        params.past + params.future,
    )
    if all(max(map(len, side)) >= span for side in sides):
        past, truth = np.split(all_windows(sides[1], span, _MOST_WINDOWS), [params.past], axis=1)
        filters = (baseline_weights(name, sides[0], params.past, params.future) for name in ("hold-last", "linear"))
        held, linear = (1e3 * np.mean((apply_filter(weights, past) - truth) ** 2) for weights in filters)
        yield f"The errors to beat, in 10⁻³ rad²: {held:.3g} by holding still, and {linear:.3g} by a linear filter."


def _relation(store: Store, pair: Pair) -> Iterator[str]:
    target = store.part(pair.target, 0, "train")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RobofotWarning)  # the later steps give these notices
        for source in sources_with_robots(store.curves(pair.source), *store.robots(pair)).values():
            fitted = MotionFOT(source.robot, source.target_robot).fit(source.curves, target)
            yield f"{pair}: {fitted._explanation.verdict}"


def print_early_answers(plan: Plan) -> None:
    """First what needs no training, and then the verdicts, whose jobs run ahead of all others."""
    store = Store(plan)
    lines = [line for pair in plan.pairs for line in _relation(store, pair)]
    data = " (simulated data)" * any(map(store.simulated, plan.pairs))
    lines = [f"A first answer, from one split and no training{data}:", *lines, *_errors_to_beat(store, plan.targets[0])]
    print(printable("\n".join(lines)), flush=True)
    jobs = [job for job in plan_jobs(plan) if job.judges]
    if len({job.computed for job in jobs}) > 1 and all(job.needs_only_splits for job in jobs):
        finished, failures = run_jobs(plan, jobs, "Training for the verdicts")
        if not failures:  # which the train stage meets again, and reports
            answers = Verdicts.of([run for _, run in runs_of(plan, finished)], plan.judge).answers()
            print(
                printable("\n".join(["", *map(str, answers), "The other predictors and the report follow."])),
                flush=True,
            )


def _predictors(chosen: str | None) -> dict[str, PredictorCard]:
    known = {path.stem: path for path in sorted((templates() / "models").glob("*.yaml"))}
    usual = read_yaml(templates() / "params.yaml")["train"]["predictors"]
    cards = {}
    for word in [*BASELINES, *map(str.strip, chosen.split(","))] if chosen else usual:
        if not is_card(Path(word)):
            check_choice("predictor", canonical_name(word), known)
        path = Path(word) if is_card(Path(word)) else known[canonical_name(word)]
        cards[name_of(path)] = read_predictor_card(path)
    return {name: card for name, card in cards.items() if chosen or not card.paper}


def _plan(arguments: Namespace) -> Plan:
    datasets: dict[str, DatasetCard] = {}
    for path, side in [(arguments.target, "target"), *((path, "source") for path in arguments.source)]:
        name = name_of(path)
        while name.casefold() in map(str.casefold, datasets):
            name = f"{name_of(path.resolve().parent)}-{name}"
        datasets[name] = card_for(path, arguments, side)
    predictors, (target, *sources) = _predictors(arguments.predictors), datasets
    clock = {"clock": "seconds", "rate": arguments.clock_rate} if arguments.clock_rate else {"length": arguments.length}
    values = {
        "pairs": [{"source": sources, "target": target}],
        "profiles": {"quick": {"seeds": arguments.seeds, "effort": arguments.effort}},
        "split": {"train": arguments.train, "test_from": arguments.test_from},
        "map": {"method": arguments.method},
        "train": {"predictors": list(predictors), "past": arguments.past, "future": arguments.future, **clock},
        "sweep": {"workers": arguments.workers, "scheduler": arguments.scheduler},
        **({"export": {"count": 0}, "replay": {"pairs": 0}} if arguments.no_replay else {}),
    }
    make_map(arguments.method)
    return Plan(arguments.output, Params.checked(values, "robofot compare"), datasets, predictors)


def run_compare(arguments: Namespace) -> None:
    plan, output = _plan(arguments), arguments.output
    if output.exists() and not (output / COMPARISON_MARK).exists() and (not output.is_dir() or any(output.iterdir())):
        raise DataError(f"{output}: holds other things than an earlier comparison. Choose a new folder with -o.")
    stages = stages_between("load", "track" if arguments.track else "report")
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
            gather(plan, error.finished)
        if stage == "split":
            print_early_answers(plan)
    table = (plan.results / "table.md").read_text(encoding="utf-8")
    print(printable(f"\n{table}\nReport: {plan.results / 'report.html'}"))
    if arguments.track:
        print(printable(f"`robofot ui` in {output} shows the runs."))
    if failed:
        raise failed
