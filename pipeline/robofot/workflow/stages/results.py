"""The stages that present the results: `evaluate`, `report`, and the closing screen."""

import textwrap
from collections.abc import Mapping

from robofot._parallel import for_each
from robofot.errors import DataError, listing, printable
from robofot.io.export.csv import csv_text
from robofot.io.writing import read_json, stage_folder, write_json, write_text
from robofot.workflow.project import Pair, Plan
from robofot.workflow.report import policies
from robofot.workflow.report.page import Item, Picture, Section, explanation_items, feasibility_items, write_page
from robofot.workflow.report.success import METHOD, Trial, read_trials, success_summary, success_table
from robofot.workflow.report.summary import Summary
from robofot.workflow.report.tables import SCREEN_WIDTH, Table
from robofot.workflow.report.verdicts import Verdicts
from robofot.workflow.store import RUNS_FILE, Run, Store, read_runs

_RUN_COLUMNS = ("source", "target", "predictor", "transfer", "seed", "simulated")
_SCORE_COLUMNS = ("mse", "hand_cm", "nll", "coverage")
_LABEL_COLUMNS = ("label", "map", "same_as", "steps")
_MAX_PICTURED_PAIRS = 12  # more would make the page too large to send
_VERDICTS = (
    "Augmentation is set against no transfer, and the source against augmentation that differs in nothing else. "
    "The intervals allow for the recordings that the splits share."
)


def _results(plan: Plan) -> tuple[list[Run], Summary, Verdicts]:
    runs = read_runs(plan.trained)
    return runs, Summary.of(runs, plan.seeds, plan.params.map.method), Verdicts.of(runs, plan.judge)


def run_evaluate(plan: Plan) -> None:
    """Write the verdicts, the metrics, the tables and their plots."""
    from robofot.workflow.report.charts import pair_figure  # the other stages need no matplotlib
    from robofot.workflow.report.figures import save_figure

    runs, summary, verdicts = _results(plan)

    def draw(pair: Pair) -> None:
        save_figure(pair_figure(summary, pair), folder / f"{pair.folder}.png")

    with stage_folder(plan.results / "plots") as folder:
        for_each(draw, summary.pairs, "Drawing")

    header = [*_RUN_COLUMNS, *_SCORE_COLUMNS, *_LABEL_COLUMNS]
    rows = [[getattr(run.scores if key in _SCORE_COLUMNS else run, key) for key in header] for run in runs]
    write_text(plan.results / "runs.csv", csv_text([header, *rows]))

    parts: list[str | Table] = [*map(str, verdicts.answers()), verdicts.table(), summary.table(), *summary.legend()]
    if len(summary.pairs) > 1:
        parts.append(summary.table_by_pair())
    parts.append(summary.coverage_table())
    blocks = [
        part if isinstance(part, str) else part.markdown() for part in parts if isinstance(part, str) or part.rows
    ]
    write_text(plan.results / "table.md", "\n".join(block.rstrip() + "\n" for block in blocks if block))
    write_json(plan.results / "verdicts.json", verdicts.to_json())
    write_json(plan.results / "metrics.json", summary.metrics())


def _replay(plan: Plan, pair: Pair) -> Picture:
    shown = "A generated motion" if plan.params.push.method == "augment" else "A source motion before and after mapping"
    return Picture(f"{pair}: {shown}, with the end effector's path", plan.results / "replays" / f"{pair.folder}.gif")


def _pair_section(plan: Plan, summary: Summary, pair: Pair, trial: Trial | None) -> Section:
    feasibility = plan.results / "exports" / pair.folder / "feasibility.json"
    method, augmented = plan.params.map.method, plan.params.push.method == "augment"
    first_runs = [run for run in summary.runs if run.pair == pair and run.seed == 0]
    items: list[Item] = [
        _replay(plan, pair),
        *explanation_items((plan.varied if augmented else plan.pushed) / pair.folder),
        *(feasibility_items(read_json(feasibility)) if feasibility.is_file() else ["Feasibility was not checked."]),
        trial.failures() if trial else "",
        Picture("Errors on the test recordings", plan.results / "plots" / f"{pair.folder}.png"),
        *([summary.table(pair)] if len(summary.pairs) > 1 else []),
        *(f"{run.label} blends {run.choice.blend}." for run in first_runs if run.choice),
        Picture(f"The source, before and after the {method} map", plan.pushed / pair.folder / "curves.png"),
        Picture("The coupling of that map", plan.maps / pair.folder / "coupling.png"),
        Picture(f"The operator of the {method} map", plan.maps / pair.folder / "operator.png"),
        Picture("New demonstrations from augment", plan.varied / pair.folder / "curves.png"),
        *summary.detail_tables(pair),
    ]
    return Section(f"{pair} (simulated)" if Store(plan).simulated(pair) else str(pair), items)


def _rollout_replay(plan: Plan, pair: Pair, found: policies.Rollouts) -> Picture:
    return Picture(found.replay_caption(), plan.results / "rollouts" / f"{pair.folder}.gif")


def _policy_section(plan: Plan, rollouts: Mapping[Pair, policies.Rollouts]) -> Section:
    items: list[Item] = []
    for pair, found in rollouts.items():
        items += [found.table(pair), found.concordance(), _rollout_replay(plan, pair, found), found.fault_table(pair)]
    if any(found.policies for found in rollouts.values()):
        items.append(policies.METHOD)
    items += [policies.skipped_line(pair, found) for pair, found in rollouts.items()]
    return Section("The policies", items)


def _data_section(plan: Plan) -> Section:
    rows, notices = [], []
    for name in plan.datasets:
        facts = Store(plan).facts(name)
        origin = "simulated" if facts.simulated else "recorded"
        rows.append([name, origin, facts.format, len(facts.names), len(facts.joints), facts.hash])
        notices += [f"{name}: {notice}" for notice in facts.notices]
    credits = [f"{name}: {card.credit}" for name, card in plan.datasets.items() if card.credit and card.path]
    table = Table("Data sets", ["name", "origin", "format", "recordings", "joints", "hash"], rows)
    return Section("Data", [table, *credits, *notices])


def run_report(plan: Plan) -> None:
    """Write the HTML report: the answers and a replay, and then the evidence."""
    (runs, summary, verdicts), train = _results(plan), plan.params.train
    sampled = f"stretched to {train.length} samples" if train.clock == "stretched" else f"sampled at {train.rate:g} Hz"
    method = (
        f"Each predictor learns from {runs[0].demonstrations['train']} target demonstrations, and predicts "
        f"{train.future} samples from {train.past} in every window of the test recordings, which are {sampled}."
    )
    errors: list[Item] = [summary.table(), method, *summary.legend(), summary.coverage_table()]
    if len(summary.pairs) > _MAX_PICTURED_PAIRS:
        errors.append(f"The first {_MAX_PICTURED_PAIRS} pairs have sections below; results/plots has them all.")
    trials = read_trials(plan, summary.pairs)
    any_judged = not all(trial.not_judged for trial in trials.values())
    rollouts, pictured = policies.read_rollouts(plan), summary.pairs[:_MAX_PICTURED_PAIRS]
    sections = [
        _policy_section(plan, rollouts),
        Section("Do the exported motions do the task?", [success_table(trials), METHOD if any_judged else ""]),
        Section("The evidence for the verdicts", [verdicts.table(), _VERDICTS, verdicts.split_table()]),
        Section("Every predictor", [*errors, *summary.further_tables()]),
        *(_pair_section(plan, summary, pair, trials.get(pair)) for pair in pictured),
        _data_section(plan),
    ]
    answers = [*policies.answers(rollouts), *verdicts.answers()]
    replays = [_rollout_replay(plan, *item) for item in rollouts.items()] + [_replay(plan, pair) for pair in pictured]
    write_page(plan.results / "report.html", "robofot report", answers, replays, summary.simulated, sections)


def _what_was_done(plan: Plan, summary: Summary) -> str:
    first, store = summary.runs[0], Store(plan)
    sources = dict.fromkeys(pair.source for pair in summary.pairs)
    sizes = listing((f"{name} ({len(store.facts(name).names)} recordings)" for name in sources), 3)
    targets = listing(dict.fromkeys(pair.target for pair in summary.pairs), 3)
    auto = " (auto is a blend of small networks)" if any(run.predictor == "auto" for run in summary.runs) else ""
    sentences = [
        f"Mapped {sizes} to {targets}, from {first.demonstrations['train']} demonstrations of the target.",
        f"Trained {len(summary.methods)} methods to forecast {first.arguments['future']} samples from "
        f"{first.arguments['past']}{auto}.",
    ]
    records = [plan.results / "exports" / pair.folder / "feasibility.json" for pair in summary.pairs]
    if exports := [read_json(path) for path in records if path.is_file()]:
        text = f"Exported {sum(record['kept'] for record in exports)} motions"
        if any(record["unchecked"] for record in exports):
            text += ", not all of them checked against a robot"
        sentences.append(f"{text}; {success_summary(list(read_trials(plan, summary.pairs).values()))}")
    if summary.simulated:
        sentences.append("The data are simulated.")
    return " ".join(sentences)


def run_show(plan: Plan, tracked: bool = True) -> None:
    """Print one screen: what was done, one table, the answer, and what to open."""
    if not (plan.trained / RUNS_FILE).is_file():
        raise DataError(f"{plan.trained}: there are no results yet. Run `dvc repro` first.")
    _, summary, verdicts = _results(plan)
    answer = None if verdicts.splits else summary.paper_answer()
    paragraphs = _what_was_done(plan, summary), f"Answer: {answer or verdicts.sentence()}"
    done, answered = (textwrap.fill(text, SCREEN_WIDTH, break_on_hyphens=False) for text in paragraphs)
    lines = ["", done, "", summary.short_table().markdown(), answered, ""]
    lines += policies.summary_lines(policies.read_rollouts(plan))
    places = {
        "Report": plan.results / "report.html",
        "Replays": plan.results / "replays",
        "Exported motions": plan.results / "exports",
        "Policies": plan.policies,
    }
    for label, path in places.items():
        if path.is_file() or any(path.glob("*--*")):
            lines.append(f"{label}: {path}")
    if tracked:
        lines.append("Runs in MLflow: robofot ui" + ("" if plan.root.samefile(".") else f", in {plan.root}"))
    print(printable("\n".join(lines)))
