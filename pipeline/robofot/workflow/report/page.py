"""One self-contained HTML page: the answers and a replay, and then the evidence."""

import base64
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import jinja2

from robofot import __version__
from robofot.io.writing import write_text
from robofot.workflow.report.tables import Table, show
from robofot.workflow.report.verdicts import SIMULATED, Answer
from robofot.workflow.store import EXPLANATION_FILE, PATHS_FILE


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
    """Paragraphs, tables and pictures, which are shown on request."""

    title: str
    items: list[Item]


def _is_present(item: Item) -> bool:
    if isinstance(item, Picture):
        return item.path.is_file()
    return bool(item.rows if isinstance(item, Table) else item)


def _not_yet_shown(items: Sequence[Item], answers: Sequence[Answer], replay: Picture | None) -> list[Item]:
    said = "\n".join(answer.text for answer in answers)

    def without_repeats(text: str) -> str:
        return "\n".join(line for line in text.splitlines() if line.strip() not in said)

    shortened = [without_repeats(item) if isinstance(item, str) else item for item in items]
    return [item for item in shortened if _is_present(item) and getattr(item, "path", 0) != (replay and replay.path)]


def write_page(
    path: Path,
    title: str,
    answers: Sequence[Answer],
    replays: Sequence[Picture],
    simulated: bool,
    sections: Sequence[Section],
) -> None:
    """The answers, the first of the `replays` that exists, and then the sections, each folded."""
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters["show"] = show
    template = environment.from_string(Path(__file__).with_name("page.html").read_text(encoding="utf-8"))
    replay = next(filter(_is_present, replays), None)
    sections = [Section(section.title, _not_yet_shown(section.items, answers, replay)) for section in sections]
    # The page says once, above the answers, that the data are simulated.
    answers = [replace(answer, text=answer.text.removesuffix(f"\n{SIMULATED}")) for answer in answers]
    facts = {"title": title, "answers": answers, "replay": replay, "simulated": simulated, "version": __version__}
    write_text(path, template.render(sections=[section for section in sections if section.items], **facts))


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
        record["text"].removeprefix("Simulated data. "),
        Table("Rejected motions (the first 20)", ["motion", "check", "detail"], rejected[:20]),
        Table("What all the demonstrations keep", ["invariant", "enforced", "exported motions beyond it"], invariants),
    ]
