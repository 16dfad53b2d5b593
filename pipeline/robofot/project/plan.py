"""A study's checked settings, and where its files live. The pipeline and `robofot compare` share both."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from robofot.errors import SettingError
from robofot.forecast.settings import computed_as
from robofot.project.cards import (
    DatasetCard,
    PredictorCard,
    find_card,
    read_predictor_card,
)
from robofot.project.params import PAPER_MAP, MapParams, Params, Profile
from robofot.project.workspace import read_project_card, workspace_of
from robofot.project.yaml_text import read_yaml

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
