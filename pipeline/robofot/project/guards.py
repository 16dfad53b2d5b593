"""What a card reads and what a study writes, and keeping the two apart."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from robofot._files import check_owned, check_unedited_within
from robofot._overlap import links_below, refuse_overlap
from robofot._scratch import clear_leftovers
from robofot.project.cards import DatasetCard
from robofot.project.plan import Plan
from robofot.readers.loading import Recordings

OUTPUT_FOLDERS = {
    "simulate": "datasets/simulated",
    "load": "datasets/prepared",
    "split": "datasets/splits",
    "map": "models/maps",
    "push": "datasets/pushed",
    "vary": "datasets/varied",
    "train": "models/trained",
    "evaluate": "results/plots",
    "export": "results/exports",
    "replay": "results/replays",
}
_RESULT_FILES = ("runs.csv", "table.md", "verdicts.json", "metrics.json", "success.json", "report.html")
OUTPUTS = (*OUTPUT_FOLDERS.values(), *(f"results/{name}" for name in _RESULT_FILES))


def named_by(card: DatasetCard) -> list[Path]:
    """Its recordings and its URDF."""
    return [Path(place) for place in (card.path, card.robot if "." in (card.robot or "") else None) if place]


def reached_from(card: DatasetCard, found: Recordings | None = None) -> Iterator[Path]:
    """The links among its recordings, and the files that were read. A folder may hold an output that was not."""
    if card.path:
        yield from dict.fromkeys(file for file, _ in found._origins.values()) if found else ()
        yield from links_below(Path(card.path))


def check_inputs(plan: Plan, inputs: Iterable[Path]) -> None:
    """Refuse inputs that a stage would replace. Stand-ins that the study goes on making may be read."""
    remade = {plan.data_path(name).resolve() for name, card in plan.datasets.items() if not card.path}

    def is_remade(path: Path) -> bool:
        real = Path(os.path.realpath(path))
        return not remade.isdisjoint((real, *real.parents))

    outputs = [plan.root / name for name in OUTPUTS]
    remedy = "Copy it to a folder of your own, and read it from there."
    refuse_overlap((path for path in inputs if not (remade and is_remade(path))), outputs, remedy)


def check_stages(plan: Plan, stages: Iterable[str]) -> None:
    """Before these stages begin: they must replace neither an input nor someone's work."""
    for folder in (plan.root, plan.prepared.parent, plan.maps.parent, plan.results, plan.work / "jobs"):
        clear_leftovers(folder)
    check_inputs(plan, (path for card in plan.datasets.values() for path in named_by(card)))
    for folder in (plan.root / OUTPUT_FOLDERS[stage] for stage in stages if stage in OUTPUT_FOLDERS):
        check_owned(folder, unlisted_is_ours=True)
        # Earlier releases' exports are judged by their times of change, which DVC's checkouts shuffle.
        if not (plan.root / "dvc.yaml").exists():
            check_unedited_within(folder)
