"""One self-contained HTML page for a run: the verdict, then the evidence."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jinja2

from robofot import __version__
from robofot._files import read_json, write_text
from robofot.experiments.delivery import read_summary
from robofot.experiments.plan import Pair, Plan
from robofot.experiments.store import Store
from robofot.experiments.summary import TRANSFERS, Summary
from robofot.experiments.tables import Table, show

_MOST_PAIRS = 12  # with pictures; more would make the page too large to send


@dataclass(frozen=True)
class Picture:
    caption: str
    path: Path

    @property
    def address(self) -> str:
        return f"data:image/{self.path.suffix[1:]};base64,{base64.b64encode(self.path.read_bytes()).decode()}"


@dataclass
class Section:
    """Paragraphs, tables and pictures; `folded` ones are shown on request."""

    title: str
    items: list[str | Table | Picture]
    folded: list[str | Table | Picture] = field(default_factory=list)


def _present(item: str | Table | Picture) -> bool:
    return item.path.is_file() if isinstance(item, Picture) else bool(item.rows if isinstance(item, Table) else item)


def write_page(path: Path, title: str, verdict: str, simulated: bool, sections: Sequence[Section]) -> None:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters["show"] = show
    environment.tests["present"] = _present
    template = environment.from_string(Path(__file__).with_name("report.html").read_text(encoding="utf-8"))
    facts = {"title": title, "verdict": verdict, "simulated": simulated, "version": __version__}
    write_text(path, template.render(sections=sections, **facts))


def feasibility_items(record: dict[str, Any]) -> list[str | Table | Picture]:
    rejected = [[item["name"], item["rejected"], item["detail"]] for item in record["verdicts"] if item["rejected"]]
    return [
        f"Feasibility: {record['text']} This is a check in simulation, not a safety certificate for real hardware.",
        Table("Rejected motions (the first 20)", ["motion", "check", "detail"], rejected[:20]),
    ]


def _pair_section(plan: Plan, summary: Summary, pair: Pair) -> Section:
    replays, record = plan.results / "replays", plan.results / "exports" / pair.folder / "feasibility.json"
    pushed_by = (
        "augment, which solves a small FOT problem of its own for every few curves"
        if plan.params.augments
        else "the map"
    )
    items: list[str | Table | Picture] = [
        *(str(choice) for choice in summary.choices(pair)[:1]),
        Picture("Errors on the test recordings", plan.results / "plots" / f"{pair.folder}.png"),
        Picture(f"Curves before and after. They were pushed by {pushed_by}.", plan.pushed / pair.folder / "curves.png"),
        Picture("The plain map's coupling", plan.maps / pair.folder / "coupling.png"),
        *(feasibility_items(read_json(record)) if record.is_file() else ["Feasibility was not checked."]),
        Picture("Replay, with the hand's path", replays / f"{pair.folder}.gif"),
    ]
    folded: list[str | Table | Picture] = [
        *summary.detail_tables(pair),
        Picture("The replay as a strip", replays / f"{pair.folder}.png"),
        Picture("The plain map's operator", plan.maps / pair.folder / "operator.png"),
    ]
    return Section(str(pair) + (" (simulated)" if Store(plan).simulated(pair) else ""), items, folded)


def _data_section(plan: Plan) -> Section:
    facts = {name: Store(plan).facts(name) for name in plan.datasets}
    rows = [
        [
            name,
            "simulated" if found["simulated"] else "recorded",
            found["format"],
            len(found["names"]),
            len(found["joints"]),
            found["hash"],
        ]
        for name, found in facts.items()
    ]
    credits = [f"{name}: {card.credit}" for name, card in plan.datasets.items() if card.credit and card.path]
    notices = [f"{name}: {notice}" for name, found in facts.items() for notice in found["notices"]]
    return Section(
        "Data",
        [Table("Data sets", ["name", "origin", "format", "recordings", "joints", "hash"], rows), *credits, *notices],
    )


def write_report(plan: Plan) -> None:
    summary, train = read_summary(plan), plan.params.train
    clock = f"stretched to {train.length} samples" if train.clock == "stretched" else f"sampled at {train.rate:g} Hz"
    method = (
        f"Each predictor learns from {plan.params.split.train} target demonstrations, and predicts "
        f"{train.future} samples from {train.past} in every window of the test recordings, which are {clock}. "
        f"{TRANSFERS}"
    )
    contests = [summary.contest_table()] if len(summary.pairs) > 1 else []
    sections = [
        Section(
            "Results",
            [method, summary.mse_table(), *contests, summary.source_table()],
            [summary.gain_table(), *summary.further_tables()],
        ),
        *(_pair_section(plan, summary, pair) for pair in summary.pairs[:_MOST_PAIRS]),
        _data_section(plan),
    ]
    if len(summary.pairs) > _MOST_PAIRS:
        sections[0].items.append(f"The first {_MOST_PAIRS} pairs have sections below; results/plots has them all.")
    write_page(plan.results / "report.html", "robofot report", summary.verdict(), summary.simulated, sections)
