"""A study: its checked settings, the runs that follow from them, and where its files live."""

import filecmp
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from robofot.data.folds import GENERATING_TRANSFERS, FoldSettings
from robofot.errors import SettingError
from robofot.forecast.settings import ADAPTING, PREDICTORS, LSTMSettings, computed_as, fold_settings
from robofot.io.hub import is_address
from robofot.io.options import calibration_files
from robofot.io.overwriting import links_below, refuse_overlap
from robofot.io.recordings import Recordings
from robofot.io.writing import check_owned, check_unedited_within, clear_leftovers
from robofot.workflow.config import (
    PAPER_MAP,
    DatasetCard,
    MapParams,
    Params,
    PredictorCard,
    Profile,
    choose_predictors,
    find_card,
    read_dataset_card,
    read_yaml,
)

VERDICT_TRANSFERS = ("target", "noise", "augment")

_GRID_VARIABLE = "ROBOFOT_GRID"  # overrides `grid`, so that `make paper` need not edit params.yaml
_COPIES = Path(".dvc/tmp/exps")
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
    "rollout": "models/policies",
}
_RESULTS = (
    *("runs.csv", "table.md", "verdicts.json", "metrics.json", "success.json"),
    *("rollouts", "rollouts.json", "report.html"),
)
OUTPUTS = (*OUTPUT_FOLDERS.values(), *(f"results/{name}" for name in _RESULTS))


class Pair(NamedTuple):
    source: str
    target: str

    def __str__(self) -> str:
        return f"{self.source} → {self.target}"

    @property
    def folder(self) -> str:
        return f"{self.source}--{self.target}"


class MapRun(NamedTuple):
    """One map to fit. `paper` chooses the paper's FOT in place of the study's own map."""

    pair: Pair
    seed: int
    paper: bool = False

    @property
    def file(self) -> Path:
        """Of the map within models/maps, and of its mapped source within datasets/pushed."""
        return Path(self.pair.folder, f"paper-seed{self.seed}.h5" if self.paper else f"seed{self.seed}.h5")


class FoldRun(NamedTuple):
    """One set of folds to generate."""

    pair: Pair
    transfer: str
    paper: bool
    settings: FoldSettings

    @property
    def map_run(self) -> MapRun:
        return MapRun(self.pair, self.settings.seed, self.paper)

    @property
    def file(self) -> Path:
        """Within datasets/varied. All networks share one, and without a source so do all of a target's pairs."""
        settings = self.settings
        folder = self.pair.target if self.transfer == "noise" else self.pair.folder
        transfer = f"paper-{self.transfer}" if self.paper else self.transfer
        user = f"auto-{settings.parts}x{settings.count}" if settings.for_auto else "networks"
        return Path(folder, f"folds-{transfer}-{user}-seed{settings.seed}.h5")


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
        if grid := os.environ.get(_GRID_VARIABLE):
            params = params.with_grid(grid, _GRID_VARIABLE)
        else:
            params = params.with_grid(params.grid, str(path))
        workspace = workspace_of(root)

        def card(folder: str, name: str) -> Path:
            return find_card(name, root / folder, workspace / folder)

        names = dict.fromkeys(name for pair in _pairs(params) for name in pair)
        datasets = {name: _read_project_card(card("datasets", name), root, workspace) for name in names}
        predictors = choose_predictors(params.train.predictors, lambda name: (name, card("models", name)))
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
        """Of the splits that every method runs on."""
        return range(self.profile.seeds)

    @property
    def split_seeds(self) -> range:
        return range(max(self.profile.seeds, self.profile.verdict_seeds))

    @cached_property
    def judge(self) -> str:
        """The predictor card that the verdicts rest on. It is named before any result is seen."""

        def suitability(name: str) -> tuple[int, bool]:
            card = self.predictors[name]
            tried = {computed_as(card.predictor, transfer) for transfer in card.transfers}
            return len(tried & set(VERDICT_TRANSFERS)), card.predictor == "auto"

        return max(self.predictors, key=suitability)

    @property
    def rows(self) -> list[tuple[str, str, int]]:
        """Each card, transfer and seed that is trained for every pair."""
        rows = []
        for name, card in self.predictors.items():
            compared = set(card.transfers) & set(VERDICT_TRANSFERS) if name == self.judge else set()
            for transfer in card.transfers:
                seeds = self.split_seeds if transfer in compared and len(compared) > 1 else self.seeds
                rows += [(name, transfer, seed) for seed in seeds]
        return rows

    def arguments(self, name: str, transfer: str, seed: int) -> dict[str, Any]:
        """`Forecaster`'s, for one of the `rows`."""
        card, train = self.predictors[name], self.params.train
        predictor, settings = card.predictor, card.resolved(self.profile.effort, train.output)
        if (predictor, transfer) == ("tl", "target"):  # with nothing to pretrain on, it is an LSTM
            predictor, settings = "lstm", {key: settings[key] for key in LSTMSettings.model_fields}
        transfer = computed_as(predictor, transfer)
        if card.paper and predictor in ADAPTING:  # the paper's always start from the raw source
            transfer = "source"
        resampling = {"length": train.length} if train.clock == "stretched" else {"rate": train.rate}
        common = {"past": train.past, "future": train.future, "seed": seed, "transfer": transfer}
        return {"name": predictor, **common, **resampling, **settings}

    def fold_run(self, pair: Pair, name: str, transfer: str, seed: int) -> FoldRun:
        """The folds that one of the `rows` trains on."""
        arguments, train, paper = self.arguments(name, transfer, seed), self.params.train, self.predictors[name].paper
        kind, transfer = PREDICTORS[arguments["name"]], arguments["transfer"]
        settings = kind(**{key: arguments[key] for key in kind.model_fields})
        wanted = fold_settings(arguments["name"], settings, transfer, train.resampler, train.window, seed, paper)
        return FoldRun(
            pair, transfer, paper, wanted if wanted.for_auto else replace(wanted, count=self.params.push.count)
        )

    @cached_property
    def fold_runs(self) -> list[FoldRun]:
        """Those that map or augment, each with as many validation folds as any predictor needs of it."""
        runs = [self.fold_run(pair, *row) for pair in self.pairs for row in self.rows]
        by_file = {run.file: run for run in sorted(runs, key=lambda run: run.settings.validated)}
        return [run for run in by_file.values() if run.transfer in GENERATING_TRANSFERS]

    def map_of(self, paper: bool) -> MapParams:
        return PAPER_MAP if paper else self.params.map

    @property
    def push_runs(self) -> list[MapRun]:
        """The maps that the whole source is sent through."""
        with_paper = any(card.paper and "fot" in card.transfers for card in self.predictors.values())
        kinds = (False, True) if with_paper else (False,)
        return [MapRun(pair, seed, paper) for pair in self.pairs for seed in self.seeds for paper in kinds]

    @property
    def map_runs(self) -> list[MapRun]:
        """Those, and the maps of the verdicts' further splits."""
        judged = [run.map_run for run in self.fold_runs if run.transfer == "augment"]
        return list(dict.fromkeys([*self.push_runs, *judged]))

    def data_path(self, name: str) -> Path:
        return Path(self.datasets[name].path or self.simulated / name)

    def demonstrations_file(self, pair: Pair) -> Path:
        """Within datasets/varied: `augment`'s new demonstrations, which do the task as a predictor's need not."""
        return Path(pair.folder, "demonstrations-seed0.h5")

    simulated = property(lambda self: self.root / "datasets/simulated")
    prepared = property(lambda self: self.root / "datasets/prepared")
    splits = property(lambda self: self.root / "datasets/splits")
    pushed = property(lambda self: self.root / "datasets/pushed")
    varied = property(lambda self: self.root / "datasets/varied")
    maps = property(lambda self: self.root / "models/maps")
    trained = property(lambda self: self.root / "models/trained")
    policies = property(lambda self: self.root / "models/policies")
    results = property(lambda self: self.root / "results")
    work = property(lambda self: self.root / ".robofot")


def _pairs(params: Params) -> list[Pair]:
    every = (Pair(source, target) for item in params.pairs for source in item.source for target in item.target)
    return [pair for pair in dict.fromkeys(every) if pair.source != pair.target]


def templates() -> Path:
    """The project files: inside an installed package, or at the top of the checkout."""
    package = Path(__file__).parents[1]
    return package / "templates" if (package / "templates").is_dir() else package.parents[1]


def workspace_of(root: Path) -> Path:
    """The project behind the temporary copy that `dvc exp run --temp` or `--queue` runs in, or else `root` itself.

    The copy has only what git and DVC track, and is removed afterwards. So the rest is read from the project, and
    MLflow's runs are logged there.
    """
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
        real = os.path.realpath(folder)
        seen = real in visited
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


def _read_project_card(path: Path, root: Path, workspace: Path) -> DatasetCard:
    """The card, with each path in `root` where the experiment has a copy of it, and otherwise in the workspace."""
    card = read_dataset_card(path, root)
    if workspace == root:
        return card
    original, changes = read_dataset_card(path, workspace), {}
    for key, is_copied in (("path", _has_all), ("robot", _is_other_urdf)):
        copied, place = getattr(card, key), getattr(original, key)
        if copied != place:
            inside = Path(copied).resolve().is_relative_to(root.resolve())
            changes[key] = copied if inside and is_copied(Path(copied), Path(place)) else place
    if not all(file.is_file() for file in calibration_files(card.calibration)):
        changes["calibration"] = original.calibration
    return card.model_copy(update=changes)


def named_by(card: DatasetCard) -> list[Path]:
    """Its recordings, its URDF and its calibration files."""
    places = [place for place in (card.path, card.urdf) if place and not is_address(place)]
    return [*map(Path, places), *calibration_files(card.calibration)]


def reached_from(card: DatasetCard, found: Recordings | None = None) -> Iterator[Path]:
    """The links among its recordings, and the files that were read. A folder may hold an output that was not."""
    if card.path:
        yield from dict.fromkeys(file for file, _ in found._origins.values()) if found else ()
        yield from links_below(Path(card.path))


def check_inputs(plan: Plan, inputs: Iterable[Path]) -> None:
    """Refuse inputs that a stage would replace. Synthetic demonstrations that the study goes on making may be read."""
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
