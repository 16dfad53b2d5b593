"""The YAML cards that describe data sets and predictors."""

import os
import re
from pathlib import Path
from typing import Any, Literal

from pydantic import Field, field_validator, model_validator

from robofot._settings import Settings
from robofot.errors import SettingError, suggestion
from robofot.forecast.settings import BASELINES, PREDICTORS, transfers_of
from robofot.project.yaml_text import read_yaml
from robofot.readers.options import ReadOptions
from robofot.robots.setups import get_setup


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
    """Recordings at `path`, or simulated ones while `path` is empty."""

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
    def options(self) -> ReadOptions:
        return ReadOptions(**{key: getattr(self, key) for key in ReadOptions.model_fields})


def card_root(card: Path) -> Path:
    """What a card's relative paths start from: its project if it lies in datasets/, or else its own folder."""
    folder = card.parent
    return Path(os.path.normpath(folder / "..")) if folder.resolve().name == "datasets" else folder


def read_dataset_card(path: Path, root: Path | None = None) -> DatasetCard:
    """The card, with its paths made usable from the working folder."""
    card = DatasetCard.checked(read_yaml(path), str(path))
    keys = ["path", "download_to", *(["robot"] if card.robot and "." in card.robot else [])]
    places = {key: os.path.expandvars(value) for key in keys if (value := getattr(card, key))}
    return card.model_copy(
        update={key: str((root or card_root(path)) / Path(to).expanduser()) for key, to in places.items()}
    )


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
        return settings | ({"output": output} if output and "output" in settings else {})


def read_predictor_card(path: Path) -> PredictorCard:
    card = PredictorCard.checked(read_yaml(path), str(path))
    PREDICTORS[card.predictor].checked(card.settings, f"{path}: settings")
    return card


def find_card(name: str, *folders: Path) -> Path:
    """In the first of the folders that has it."""
    known = {path.stem: path for folder in reversed(folders) for path in folder.glob("*.yaml")}
    if name not in known:
        raise SettingError(
            f"params.yaml names {name!r}, but {folders[-1] / name}.yaml is missing. {suggestion(name, sorted(known))}"
        )
    return known[name]
