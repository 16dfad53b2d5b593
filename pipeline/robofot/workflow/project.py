"""The project behind the temporary copy that `dvc exp run --temp` or `--queue` runs in.

The copy has only what git and DVC track, and is removed afterwards. So the rest is read from the project itself, and
MLflow's runs are logged there.

A study's checked settings, and where its files live. The pipeline and `robofot compare` share both.

What a card reads and what a study writes, and keeping the two apart.
"""

import filecmp
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from robofot.errors import SettingError
from robofot.forecast.settings import computed_as
from robofot.io.loading import Recordings
from robofot.io.overwriting import links_below, refuse_overlap
from robofot.io.writing import check_owned, check_unedited_within, clear_leftovers
from robofot.workflow.config import (
    PAPER_MAP,
    DatasetCard,
    MapParams,
    Params,
    PredictorCard,
    Profile,
    find_card,
    read_dataset_card,
    read_predictor_card,
    read_yaml,
)

_COPIES = Path(".dvc/tmp/exps")


def workspace_of(root: Path) -> Path:
    """`root` itself, unless it is such a copy."""
    real = root.resolve()
    top = next((folder for folder in (real, *real.parents) if (folder / ".dvc").is_dir()), real)
    # DVC_ROOT alone will not do: it is inherited by other projects, and is stale in a queue that was copied.
    named = [Path(os.environ["DVC_ROOT"])] if os.environ.get("DVC_ROOT") else []
    for folder in (*top.parents, *named):
        if top.is_relative_to((folder / _COPIES).resolve()):
            return folder / real.relative_to(top)
    return root


def _names(path: Path) -> set[str]:
    """Of the files below a folder, without hidden ones."""
    names, visited = set(), set()
    for folder, folders, files in os.walk(path, followlinks=True):
        seen = (real := os.path.realpath(folder)) in visited
        visited.add(real)
        folders[:] = [] if seen else [name for name in folders if not name.startswith(".")]
        shown = (Path(folder, name) for name in files if not name.startswith("."))
        names |= {str(file.relative_to(path)) for file in shown if file.exists()}
    return names


def _has_all(copied: Path, original: Path) -> bool:
    """Git may track some of a folder, such as its README."""
    return copied.exists() and _names(copied) >= _names(original)


def _is_other_urdf(copied: Path, original: Path) -> bool:
    """Only then is the copy's used, since git may ignore its meshes."""
    return copied.is_file() and not (original.is_file() and filecmp.cmp(copied, original, shallow=False))


def read_project_card(path: Path, root: Path, workspace: Path) -> DatasetCard:
    """The card, with each path in `root` where the experiment brought it along, and otherwise in the workspace."""
    card = read_dataset_card(path, root)
    if workspace == root:
        return card
    original, changes = read_dataset_card(path, workspace), {}
    for key, is_brought in (("path", _has_all), ("robot", _is_other_urdf)):
        copied, place = getattr(card, key), getattr(original, key)
        if copied != place:
            inside = Path(copied).resolve().is_relative_to(root.resolve())
            changes[key] = copied if inside and is_brought(Path(copied), Path(place)) else place
    return card.model_copy(update=changes)


VERDICT_TRANSFERS = ("target", "noise", "augment")
DEMONSTRATIONS = "demonstrations"  # augment's curves for a user, which keep the task as a predictor's need not


class Pair(NamedTuple):
    source: str
    target: str

    def __str__(self) -> str:
        return f"{self.source} → {self.target}"

    @property
    def folder(self) -> str:
        return f"{self.source}--{self.target}"


@dataclass(frozen=True)
class Plan:
    root: Path
    params: Params
    datasets: dict[str, DatasetCard]
    predictors: dict[str, PredictorCard]

    @classmethod
    def of_project(cls, root: Path) -> "Plan":
        path = root / "params.yaml"
        if not path.is_file():
            raise SettingError(f"{root.resolve()}: has no params.yaml. Make a project with `robofot init FOLDER`.")
        params = Params.checked(read_yaml(path), str(path))
        names = dict.fromkeys(name for pair in _pairs(params) for name in pair)
        workspace = workspace_of(root)

        def card(folder: str, name: str) -> Path:
            return find_card(name, root / folder, workspace / folder)

        datasets = {name: read_project_card(card("datasets", name), root, workspace) for name in names}
        predictors = {name: read_predictor_card(card("models", name)) for name in params.train.predictors}
        return cls(root, params, datasets, predictors)

    @property
    def pairs(self) -> list[Pair]:
        return _pairs(self.params)

    @property
    def targets(self) -> list[str]:
        return list(dict.fromkeys(pair.target for pair in self.pairs))

    @property
    def profile(self) -> Profile:
        return self.params.profiles[self.params.profile]

    @property
    def seeds(self) -> range:
        return range(self.profile.seeds)

    @property
    def split_seeds(self) -> range:
        return range(max(self.profile.seeds, self.profile.verdict_seeds))

    @property
    def judge(self) -> str:
        """The predictor card that the verdicts rest on. It is named before any result is seen."""

        def fitness(name: str) -> tuple[int, bool]:
            card = self.predictors[name]
            tried = {computed_as(card.predictor, transfer) for transfer in card.transfers}
            return len(tried & set(VERDICT_TRANSFERS)), card.predictor == "auto"

        return max(self.predictors, key=fitness)

    def seeds_of(self, card: str, transfer: str) -> range:
        compared = len(set(self.predictors[card].transfers) & set(VERDICT_TRANSFERS)) > 1
        return self.split_seeds if card == self.judge and transfer in VERDICT_TRANSFERS and compared else self.seeds

    def map_of(self, paper: bool) -> MapParams:
        return PAPER_MAP if paper else self.params.map

    @property
    def map_runs(self) -> list[tuple[Pair, int, bool]]:
        """Each map that is fitted and pushed: its pair, its seed, and whether it is the paper's."""
        paper = any(card.paper and "fot" in card.transfers for card in self.predictors.values())
        return [(pair, seed, kind) for pair in self.pairs for seed in self.seeds for kind in (False, True)[: 1 + paper]]

    @property
    def vary_runs(self) -> list[tuple[Pair, int, str]]:
        """Each set of varied curves that is stored: those that networks train on, and one to show or export."""
        wanted = {(0, DEMONSTRATIONS): None} | {
            (seed, transfer): None
            for name, card in self.predictors.items()
            for transfer in card.transfers
            if card.predictor != "auto" and computed_as(card.predictor, transfer) in ("noise", "augment")
            for seed in self.seeds_of(name, transfer)
        }
        return [(pair, seed, transfer) for pair in self.pairs for seed, transfer in sorted(wanted)]

    def data_path(self, name: str) -> Path:
        return Path(self.datasets[name].path or self.simulated / name)

    simulated = property(lambda self: self.root / "datasets/simulated")
    prepared = property(lambda self: self.root / "datasets/prepared")
    splits = property(lambda self: self.root / "datasets/splits")
    pushed = property(lambda self: self.root / "datasets/pushed")
    varied = property(lambda self: self.root / "datasets/varied")
    maps = property(lambda self: self.root / "models/maps")
    trained = property(lambda self: self.root / "models/trained")
    results = property(lambda self: self.root / "results")
    work = property(lambda self: self.root / ".robofot")


def _pairs(params: Params) -> list[Pair]:
    every = (Pair(source, target) for item in params.pairs for source in item.source for target in item.target)
    return [pair for pair in dict.fromkeys(every) if pair.source != pair.target]


def templates() -> Path:
    """The project files: inside an installed package, or at the top of the checkout."""
    package = Path(__file__).parents[1]
    return package / "templates" if (package / "templates").is_dir() else package.parents[1]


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
