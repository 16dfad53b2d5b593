"""`robofot compare`: the pipeline's steps on any folders, without DVC."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from robofot._files import write_text
from robofot.cli.inputs import card_for, is_card, name_of
from robofot.errors import DataError, check_choice, printable
from robofot.experiments import delivery, preparation
from robofot.experiments.cards import DatasetCard, PredictorCard, read_predictor_card, read_yaml
from robofot.experiments.params import Params, SplitParams
from robofot.experiments.plan import Plan, templates
from robofot.experiments.report import write_report
from robofot.experiments.splits import group_labels
from robofot.experiments.store import Store
from robofot.experiments.sweep import JobsFailed, gather, run_jobs
from robofot.forecast.settings import BASELINES, canonical_name
from robofot.transport.registry import make_map

_MARK = ".robofot/comparison"
_USUAL_TRAIN = 5


def _predictors(chosen: str | None) -> dict[str, PredictorCard]:
    known = {path.stem: path for path in sorted((templates() / "models").glob("*.yaml"))}
    usual = read_yaml(templates() / "params.yaml")["train"]["predictors"]
    cards = {}
    for word in [*BASELINES, *map(str.strip, chosen.split(","))] if chosen else usual:
        if not is_card(Path(word)):
            check_choice("predictor", canonical_name(word), known)
        path = Path(word) if is_card(Path(word)) else known[canonical_name(word)]
        cards[name_of(path)] = read_predictor_card(path)
    return cards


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
        "map": {"method": arguments.method},
        "train": {"predictors": list(predictors), "past": arguments.past, "future": arguments.future, **clock},
        "sweep": {"workers": arguments.workers, "scheduler": arguments.scheduler},
        **({"export": {"count": 0}, "replay": {"pairs": 0}} if arguments.no_replay else {}),
    }
    make_map(arguments.method)
    return Plan(arguments.output, Params.checked(values, "robofot compare"), datasets, predictors)


def _with_split(plan: Plan, arguments: Namespace) -> Plan:
    """By default five demonstrations, or fewer where that would leave none to test on."""
    (target,) = plan.targets
    labels = group_labels(Store(plan).facts(target)["names"], plan.datasets[target].groups)
    most = len(labels) - max(map(labels.count, set(labels)))
    split = SplitParams(train=arguments.train or max(min(_USUAL_TRAIN, most), 1), test_from=arguments.test_from)
    return replace(plan, params=plan.params.model_copy(update={"split": split}))


def run_compare(arguments: Namespace) -> None:
    plan, output = _plan(arguments), arguments.output
    if output.exists() and not (output / _MARK).exists() and (not output.is_dir() or any(output.iterdir())):
        raise DataError(f"{output}: holds other things than an earlier comparison. Choose a new folder with -o.")
    write_text(output / _MARK, "")
    preparation.load_datasets(plan)
    plan = _with_split(plan, arguments)
    preparation.split_targets(plan)
    preparation.fit_maps(plan)
    preparation.push_sources(plan)
    finished, failures = run_jobs(plan)
    if finished:
        gather(plan, finished)
        delivery.evaluate(plan)
        checks = delivery.export(plan)
        delivery.replay_pairs(plan)
        write_report(plan)
        summary = delivery.read_summary(plan)
        choices = [f"{pair}, seed 0: {choice}" for pair in summary.pairs for choice in summary.choices(pair)[:1]]
        table = (plan.results / "table.md").read_text(encoding="utf-8")
        print(printable("\n".join([table, *choices, *checks, f"Report: {plan.results / 'report.html'}"])))
        if arguments.track:
            from robofot.experiments.publication import track

            print(f"Logged {track(plan)} new run(s) to MLflow; `robofot ui` in {output} shows them.")
    if failures:
        raise JobsFailed(failures)
