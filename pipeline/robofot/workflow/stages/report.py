"""Write the HTML report: the two verdicts, the grid of predictors by transfers, then each pair's pictures."""

from robofot.io.writing import read_json
from robofot.workflow.project import Pair, Plan
from robofot.workflow.records import read_runs
from robofot.workflow.report.page import Item, Picture, Section, feasibility_items, learnt_items, write_page
from robofot.workflow.report.success import METHOD, Trial, read_trials, success_table
from robofot.workflow.report.summary import PAPER, Summary
from robofot.workflow.report.tables import Table
from robofot.workflow.report.verdicts import Verdicts
from robofot.workflow.store import Store

_MOST_PAIRS = 12  # with pictures; more would make the page too large to send
_VERDICTS = (
    "Generated curves: noise against target. The source: augment against noise, which differ in nothing else. "
    "The intervals allow for the recordings that the splits share."
)


def _pair_section(plan: Plan, summary: Summary, pair: Pair, trial: Trial | None) -> Section:
    replays, record = plan.results / "replays", plan.results / "exports" / pair.folder / "feasibility.json"
    method, several = plan.params.map.method, len(summary.pairs) > 1
    shown = "A generated motion" if plan.params.push.method == "augment" else "A source motion, its push"
    blends = [run for run in summary.runs if run.pair == pair and run.seed == 0]
    items: list[Item] = [
        Picture(f"{shown} and a target demonstration, with the hand's path", replays / f"{pair.folder}.gif"),
        *learnt_items((plan.varied if plan.params.push.method == "augment" else plan.pushed) / pair.folder),
        *(feasibility_items(read_json(record)) if record.is_file() else ["Feasibility was not checked."]),
        str(trial or ""),
        Picture("Errors on the test recordings", plan.results / "plots" / f"{pair.folder}.png"),
        Picture(f"The source, and its push by the {method} map", plan.pushed / pair.folder / "curves.png"),
        Picture(f"The coupling of that {method} map", plan.maps / pair.folder / "coupling.png"),
    ]
    folded: list[Item] = [
        *([summary.grid(pair), summary.paper_table(pair)] if several else []),
        *(f"{run.label} blends {run.choice.blend}." for run in blends if run.choice),
        Picture(f"The operator of the {method} map", plan.maps / pair.folder / "operator.png"),
        Picture("The curves that augment generated", plan.varied / pair.folder / "curves.png"),
        Picture("The replay as a strip", replays / f"{pair.folder}.png"),
        *summary.detail_tables(pair),
    ]
    return Section(str(pair) + " (simulated)" * Store(plan).simulated(pair), items, folded)


def _data_section(plan: Plan) -> Section:
    facts = {name: Store(plan).facts(name) for name in plan.datasets}
    rows = [
        [name, "simulated" if it.simulated else "recorded", it.format, len(it.names), len(it.joints), it.hash]
        for name, it in facts.items()
    ]
    credits = [f"{name}: {card.credit}" for name, card in plan.datasets.items() if card.credit and card.path]
    notices = [f"{name}: {notice}" for name, found in facts.items() for notice in found.notices]
    table = Table("Data sets", ["name", "origin", "format", "recordings", "joints", "hash"], rows)
    return Section("Data", [table, *credits, *notices])


def run(plan: Plan) -> None:
    runs, train = read_runs(plan.trained), plan.params.train
    summary, verdicts = Summary.of(runs, plan.seeds), Verdicts.of(runs, plan.judge)
    clock = f"stretched to {train.length} samples" if train.clock == "stretched" else f"sampled at {train.rate:g} Hz"
    method = (
        f"Each predictor learns from {runs[0].demonstrations['train']} target demonstrations, and predicts "
        f"{train.future} samples from {train.past} in every window of the test recordings, which are {clock}."
    )
    paper: list[Item] = [summary.paper_table(), PAPER] if summary.paper_table().rows else []
    trials = read_trials(plan)
    judged = not all(trial.not_judged for trial in trials.values())
    sections = [
        Section("The evidence", [verdicts.table()], [_VERDICTS, verdicts.split_table()]),
        Section(
            "Predictors by transfers",
            [summary.grid(), method, *summary.legend(), *paper, summary.coverage_table()],
            [*summary.further_tables()],
        ),
        Section("Do the exported motions do the task?", [success_table(trials), METHOD * judged]),
        *(_pair_section(plan, summary, pair, trials.get(pair)) for pair in summary.pairs[:_MOST_PAIRS]),
        _data_section(plan),
    ]
    if len(summary.pairs) > _MOST_PAIRS:
        sections[1].items.append(f"The first {_MOST_PAIRS} pairs have sections below; results/plots has them all.")
    write_page(plan.results / "report.html", "robofot report", verdicts.answers(), summary.simulated, sections)
