"""`robofot compare`: the pipeline's steps on any folders, without DVC."""

from argparse import Namespace
from pathlib import Path

from robofot._files import COMPARISON_MARK, write_text
from robofot.cli.early_answers import print_early_answers
from robofot.cli.inputs import card_for, is_card, name_of
from robofot.errors import DataError, check_choice, printable
from robofot.forecast.settings import BASELINES, canonical_name
from robofot.project.cards import DatasetCard, PredictorCard, read_predictor_card
from robofot.project.guards import check_inputs, check_stages
from robofot.project.params import Params
from robofot.project.plan import Plan, templates
from robofot.project.stages import run_stage, stages_between
from robofot.project.yaml_text import read_yaml
from robofot.sweep.running import JobsFailed, gather
from robofot.transport.maps.registry import make_map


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
