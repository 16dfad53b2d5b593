"""One self-contained HTML page: the answers, then the evidence."""

import base64
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jinja2

from robofot import __version__
from robofot.io.writing import write_text
from robofot.workflow.report.tables import Table, show
from robofot.workflow.report.verdicts import Answer
from robofot.workflow.store import EXPLANATION_FILE, PATHS_FILE

_CAVEAT = " This is a check in simulation, not a safety certificate for real hardware."


@dataclass(frozen=True)
class Picture:
    caption: str
    path: Path

    @property
    def address(self) -> str:
        return f"data:image/{self.path.suffix[1:]};base64,{base64.b64encode(self.path.read_bytes()).decode()}"


Item = str | Table | Picture


@dataclass
class Section:
    """Paragraphs, tables and pictures; `folded` ones are shown on request."""

    title: str
    items: list[Item]
    folded: list[Item] = field(default_factory=list)


def _present(item: Item) -> bool:
    if isinstance(item, Picture):
        return item.path.is_file()
    return bool(item.rows if isinstance(item, Table) else item)


def write_page(path: Path, title: str, answers: Sequence[Answer], simulated: bool, sections: Sequence[Section]) -> None:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters["show"] = show
    environment.tests["present"] = _present
    template = environment.from_string(Path(__file__).with_name("page.html").read_text(encoding="utf-8"))
    facts = {"title": title, "answers": answers, "simulated": simulated, "version": __version__}
    write_text(path, template.render(sections=sections, **facts))


def explanation_items(folder: Path) -> list[Item]:
    """What the map behind the motions in `folder` learnt, if it can say."""
    file = folder / EXPLANATION_FILE
    if not file.is_file():
        return []
    paths = Picture("The end effector's paths, beside the demonstrations'", folder / PATHS_FILE)
    return [file.read_text(encoding="utf-8").strip(), paths]


def feasibility_items(record: dict[str, Any]) -> list[Item]:
    rejected = [[item["name"], item["rejected"], item["detail"]] for item in record["verdicts"] if item["rejected"]]
    departures = Counter(text for item in record["verdicts"] for text in item.get("departures", ()))
    invariants = [
        [text, "yes" if held else "no", departures[text]] for text, held in record.get("invariants", {}).items()
    ]
    return [
        f"Feasibility: {record['text']}{'' if record.get('unchecked') else _CAVEAT}",
        Table("Rejected motions (the first 20)", ["motion", "check", "detail"], rejected[:20]),
        Table("What all the demonstrations keep", ["invariant", "enforced", "exported motions beyond it"], invariants),
    ]
