"""A study's settings: params.yaml, and the cards that describe data sets and predictors."""

import os
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Annotated, Any, Literal

import yaml
from pydantic import AfterValidator, Field, field_validator, model_validator

from robofot._schema import Settings
from robofot.data.batch import Resampler
from robofot.errors import PathLike, SettingError, suggestion
from robofot.forecast.settings import BACKBONES, BASELINES, PREDICTORS, PolicySettings, transfers_of
from robofot.io.export import EXPORTS, Extras
from robofot.io.export.saving import check_extras
from robofot.io.files import read_text
from robofot.io.hub import is_address
from robofot.io.loading import read_recordings
from robofot.io.options import ReadOptions, calibration_files
from robofot.io.recordings import Recordings
from robofot.io.writing import restore_interrupted
from robofot.kinematics.matching import rig_for
from robofot.sim.setups import get_setup

_MAX_BYTES = 2**20
_MAX_NODES = 100_000


class _Loader(yaml.SafeLoader):
    """Refuses a repeated key, which plain YAML lets override the first, and reads 1e-3 as a number."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.value in seen:
                raise yaml.MarkedYAMLError(problem=f"the key {key.value!r} stands twice", problem_mark=key.start_mark)
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


_Loader.add_implicit_resolver("tag:yaml.org,2002:float", re.compile(r"[-+]?\d+(\.\d*)?[eE][-+]?\d+$"), "-+0123456789")


def read_yaml(path: Path) -> Any:
    """Plain values only, of a bounded size."""
    return parse_yaml(read_text(path, _MAX_BYTES), str(path))


def parse_yaml(text: str, path: str) -> Any:
    try:
        content = yaml.load(text, _Loader)
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", "it cannot be parsed")
        place = f"{path}, line {mark.line + 1}" if mark else path
        raise SettingError(f"{place}: {problem}. Correct the YAML.") from error
    pending = [content]
    for _ in range(_MAX_NODES):  # aliases can make a small file stand for a huge value
        if not pending:
            return content
        value = pending.pop()
        if isinstance(value, dict | list):
            pending += value.values() if isinstance(value, dict) else value
    raise SettingError(f"{path}: expands to more than {_MAX_NODES:,} values, the limit. Remove its aliases.")


class Simulation(Settings):
    task: Literal["bins-Bread", "pegs-RoundNut", "Pour-left", "Picking-left"]
    count: int = Field(ge=2)
    seed: int = Field(default=0, ge=0)
    robot: str | None = None  # by default, the paper's for this task

    @model_validator(mode="after")
    def _robot_does_task(self) -> "Simulation":
        if self.robot:
            get_setup(self.task, self.robot)
        return self


class DatasetCard(ReadOptions):
    """Recordings at `path`, or synthetic demonstrations while `path` is empty."""

    format_version: Literal[1] = 1
    description: str = ""
    credit: str = ""
    path: str | None = None
    simulate: Simulation | None = None
    robot: str | None = None
    groups: str | None = None
    url: str | None = None
    sha256: str | None = None
    download_to: str | None = None

    @field_validator("groups")
    @classmethod
    def _valid_pattern(cls, pattern: str | None) -> str | None:
        try:
            re.compile(pattern or "")
        except re.error as error:
            raise ValueError(f"{pattern!r} is not a regular expression ({error}).") from error
        return pattern

    @model_validator(mode="after")
    def _has_data(self) -> "DatasetCard":
        if not self.path and not self.simulate:
            raise ValueError("the key path is missing. Set it to the file or folder of recordings.")
        return self

    @property
    def urdf(self) -> str | None:
        """`robot`, if that is a file and not a name."""
        return self.robot if self.robot and "." in self.robot else None

    @property
    def options(self) -> ReadOptions:
        return ReadOptions(**{key: getattr(self, key) for key in ReadOptions.model_fields})


def card_root(card: Path) -> Path:
    """What a card's relative paths start from: its project if it lies in datasets/, or else its own folder."""
    folder = card.parent
    return Path(os.path.normpath(folder / "..")) if folder.resolve().name == "datasets" else folder


def read_dataset_card(path: Path, root: Path | None = None) -> DatasetCard:
    """The card, with its paths made usable from the working folder."""
    card = DatasetCard.checked(read_yaml(path), str(path))
    paths = {"path": card.path, "download_to": card.download_to, "robot": card.urdf}
    top = root or card_root(path)

    def placed(value: PathLike) -> str:
        return str(value) if is_address(value) else str(top / Path(os.path.expandvars(value)).expanduser())

    expanded = {key: placed(value) for key, value in paths.items() if value}
    if files := calibration_files(card.calibration):
        expanded["calibration"] = ",".join(map(placed, files))
    return card.model_copy(update=expanded)


class PredictorCard(Settings):
    format_version: Literal[1] = 1
    description: str = ""
    predictor: str
    transfers: list[str] = Field(min_length=1)
    paper: bool = False  # whether `fot` is run as the paper ran it
    settings: dict[str, Any] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _fits_together(self) -> "PredictorCard":
        if self.predictor not in PREDICTORS:
            raise ValueError(f"unknown predictor {self.predictor!r}. {suggestion(self.predictor, PREDICTORS)}")
        if self.paper and self.predictor in ("auto", *BASELINES):
            raise ValueError(f"paper: the paper has no {self.predictor}. Remove this key.")
        allowed = ("source", "fot") if self.paper else transfers_of(self.predictor)
        if not set(self.transfers) <= set(allowed) or len(set(self.transfers)) < len(self.transfers):
            raise ValueError(f"transfers: {self.predictor} takes each of {', '.join(allowed)} at most once.")
        return self

    def resolved(self, effort: float, output: str | None) -> dict[str, Any]:
        """All settings, with the profile's share of the training steps."""
        settings = PREDICTORS[self.predictor](**self.settings).model_dump()
        if "steps" in settings:
            settings["steps"] = max(round(settings["steps"] * effort), 1)
        if output and "output" in settings:
            settings["output"] = output
        return settings


def read_predictor_card(path: Path) -> PredictorCard:
    card = PredictorCard.checked(read_yaml(path), str(path))
    PREDICTORS[card.predictor].checked(card.settings, f"{path}: settings")
    return card


def choose_predictors(rows: Iterable[str], find: Callable[[str], tuple[str, Path]]) -> dict[str, PredictorCard]:
    """The cards that `rows` name. `lstm` takes all the transfers of its card, and `lstm/target` only that one.

    `find` gives the name and the file of a card.
    """
    cards: dict[str, PredictorCard] = {}
    for row in rows:
        word, _, transfer = row.rpartition("/")
        if not word or transfer.casefold().endswith((".yaml", ".yml")):
            word, transfer = row, ""
        name, path = find(word)
        card = read_predictor_card(path)
        earlier = cards[name].transfers if name in cards else []
        transfers = list(dict.fromkeys([*earlier, *([transfer] if transfer else card.transfers)]))
        cards[name] = PredictorCard.checked(card.model_dump() | {"transfers": transfers}, f"The predictor {row}")
    return cards


def find_card(name: str, *folders: Path) -> Path:
    """In the first of the folders that has it."""
    known = {path.stem: path for folder in reversed(folders) for path in folder.glob("*.yaml")}
    if name not in known:
        raise SettingError(
            f"params.yaml names {name!r}, but {folders[-1] / name}.yaml is missing. {suggestion(name, sorted(known))}"
        )
    return known[name]


def read_card(card: DatasetCard, path: Path) -> Recordings:
    """As `read_recordings`, with an SO arm's joints converted unless the card says otherwise.

    A prismatic joint of the card's robot is not converted from degrees with the others.
    """
    restore_interrupted(path)
    options = card.options.model_copy(update={"calibration": card.calibration or "auto"})
    found = read_recordings(path, options, card.robot)
    joints, layout = found[0].joints, found[0].layout
    if card.units != "deg" or not card.robot or not layout:
        return found
    rig = rig_for(joints, card.robot, layout=layout)
    units = {column.name: column.unit for column in layout.columns if column.unit and column.name in joints}
    sliding = {joints[column]: "m" for column, unit in zip(rig.columns, rig.units, strict=True) if unit != 1}
    if all(units.get(name) != "deg" for name in sliding):
        return found
    return read_recordings(path, options.model_copy(update={"units": units | sliding}), card.robot)


class Pairing(Settings):
    """Every one of the sources with every one of the targets."""

    source: list[str] = Field(min_length=1)
    target: list[str] = Field(min_length=1)

    @field_validator("source", "target", mode="before")
    @classmethod
    def _listed(cls, value: Any) -> Any:
        return [value] if isinstance(value, str) else value


def _known_backbones(names: list[str]) -> list[str]:
    for name in names:
        if name not in BACKBONES:
            raise ValueError(f"unknown value {name!r}. {suggestion(name, BACKBONES)}")
    return list(dict.fromkeys(names))


Backbones = Annotated[list[str], Field(min_length=1), AfterValidator(_known_backbones)]


class Grid(Settings):
    """Pairs and predictors that take the place of the usual ones."""

    pairs: list[Pairing] = Field(min_length=1)
    predictors: list[str] = Field(min_length=1)
    verdict_seeds: int = Field(default=1, ge=1)  # unless the profile has more
    backbones: Backbones | None = None  # in place of the rollouts' own


class Profile(Settings):
    seeds: int = Field(default=1, ge=1)
    verdict_seeds: int = Field(default=1, ge=1)  # at least this many for the rows that the verdicts compare
    effort: float = Field(default=1.0, gt=0)


class SplitParams(Settings):
    train: int | None = Field(default=5, ge=1)  # None: five, or fewer where none would be left to test on
    test_from: int | None = Field(default=None, ge=1)


class MapParams(Settings):
    method: str = "fot"
    settings: dict[str, Any] = Field(default_factory=dict)

    @property
    def arguments(self) -> dict[str, Any]:
        """An n_basis of null leaves it to the map, and is there so that `dvc exp run -S` can set it."""
        return {key: value for key, value in self.settings.items() if (key, value) != ("n_basis", None)}


PAPER_MAP = MapParams(method="fot-paper")


class PushParams(Settings):
    method: Literal["auto", "augment", "map"] = "auto"  # what is exported: the mapped source, unless this is augment
    count: int = Field(default=300, ge=1)


class TrainParams(Settings):
    predictors: list[str] = Field(min_length=1)
    output: Literal["offsets", "absolute"] | None = None
    past: int = Field(default=10, ge=2)
    future: int = Field(default=10, ge=1)
    clock: Literal["stretched", "seconds"] = "stretched"
    length: int = Field(default=100, ge=3)
    rate: float = Field(default=10.0, gt=0)

    @model_validator(mode="after")
    def _window_fits(self) -> "TrainParams":
        if self.clock == "stretched" and self.length < self.past + self.future:
            raise ValueError(f"length {self.length} is shorter than past + future. Raise it.")
        return self

    @property
    def resampler(self) -> Resampler:
        return Resampler(length=self.length) if self.clock == "stretched" else Resampler(rate=self.rate)

    @property
    def window(self) -> int:
        return self.past + self.future


class SweepParams(Settings):
    workers: int | None = Field(default=None, ge=1)
    scheduler: str | None = None


class ExportParams(Settings):
    count: int = Field(default=25, ge=0)
    formats: list[str] = Field(default=["csv"])
    convention: Literal["auto", "own", "robot"] = "auto"
    max_speed: float = Field(default=1.0, gt=0, le=1)
    end_effector_pose: bool = False
    keep_cameras: bool = False

    @property
    def extras(self) -> Extras:
        return Extras(self.end_effector_pose, self.keep_cameras)

    @model_validator(mode="after")
    def _fits_together(self) -> "ExportParams":
        check_extras(self.extras, self.formats)
        return self

    @field_validator("formats")
    @classmethod
    def _known(cls, formats: list[str]) -> list[str]:
        for name in formats:
            if name not in EXPORTS:
                raise ValueError(f"unknown value {name!r}. {suggestion(name, EXPORTS)}")
        return formats


class ReplayParams(Settings):
    frames: int = Field(default=20, ge=2, le=2000)
    pairs: int = Field(default=8, ge=0)


class RolloutParams(Settings):
    placements: int = Field(default=30, ge=0)
    seed: int = Field(default=0, ge=0)  # of the placements
    time_limit: float = Field(default=2.0, gt=0, le=100)  # times the longest demonstration
    other_tasks: bool = False
    backbones: Backbones = Field(default=["mlp"])
    settings: PolicySettings = PolicySettings()

    def resolved(self, effort: float) -> dict[str, Any]:
        """All of a policy's settings, with the profile's share of the training steps."""
        return self.settings.model_dump() | {"steps": max(round(self.settings.steps * effort), 1)}


class TrackParams(Settings):
    experiment: str = Field(default="robofot", min_length=1)


class Params(Settings):
    format_version: Literal[1] = 1
    pairs: list[Pairing] = Field(min_length=1)
    grid: str | None = None
    grids: dict[str, Grid] = Field(default_factory=dict)
    profile: str = "quick"
    profiles: dict[str, Profile] = Field(default_factory=lambda: {"quick": Profile()})
    split: SplitParams = SplitParams()
    map: MapParams = MapParams()
    push: PushParams = PushParams()
    train: TrainParams
    sweep: SweepParams = SweepParams()
    export: ExportParams = ExportParams()
    replay: ReplayParams = ReplayParams()
    rollout: RolloutParams | None = None  # earlier releases' files and `robofot compare` have none
    track: TrackParams = TrackParams()

    @model_validator(mode="after")
    def _fits_together(self) -> "Params":
        if self.profile not in self.profiles:
            raise ValueError(f"unknown profile {self.profile!r}. {suggestion(self.profile, self.profiles)}")
        if all(pairing.source == pairing.target and len(set(pairing.source)) == 1 for pairing in self.pairs):
            raise ValueError("pairs: a data set cannot be its own source, since its test recordings would leak.")
        return self

    def with_grid(self, name: str | None, origin: str) -> "Params":
        """With the pairs and the predictors of one of the `grids`, or as they are for None."""
        if not name:
            return self
        if name not in self.grids:
            hint = suggestion(name, self.grids) if self.grids else "Copy `grids` from a new project's params.yaml."
            raise SettingError(f"{origin}: unknown grid {name!r}. {hint}")
        values, grid = self.model_dump(), self.grids[name].model_dump()
        values["train"]["predictors"] = grid["predictors"]
        profile = values["profiles"][self.profile]
        profile["verdict_seeds"] = max(profile["verdict_seeds"], grid["verdict_seeds"])
        if values["rollout"] and grid["backbones"] is not None:
            values["rollout"]["backbones"] = grid["backbones"]
        return Params.checked(values | {"grid": name, "pairs": grid["pairs"]}, origin)
