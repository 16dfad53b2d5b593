"""The YAML cards that describe data sets and predictors."""

import os
import re
from pathlib import Path
from typing import Any, Literal

import yaml
from pydantic import Field, field_validator, model_validator

from robofot._settings import Settings
from robofot.errors import SettingError, suggestion
from robofot.forecast.settings import ADAPTING, BASELINES, PREDICTORS, TRANSFERS
from robofot.readers.options import ReadOptions
from robofot.readers.text import read_text

_MOST_BYTES = 2**20
_MOST_NODES = 100_000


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
    return parse_yaml(read_text(path, _MOST_BYTES), str(path))


def parse_yaml(text: str, path: str) -> Any:
    try:
        content = yaml.load(text, _Loader)
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", "it cannot be parsed")
        raise SettingError(f"{path}{f', line {mark.line + 1}' if mark else ''}: {problem}. Mend the YAML.") from error
    pending = [content]
    for _ in range(_MOST_NODES):  # aliases can make a small file stand for a huge value
        if not pending:
            return content
        value = pending.pop()
        pending += value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    raise SettingError(f"{path}: expands to more than {_MOST_NODES:,} values, the limit. Remove its aliases.")


class Simulation(Settings):
    task: Literal["bins-Bread", "pegs-RoundNut", "Pour-left", "Picking-left"]
    count: int = Field(ge=2)
    seed: int = Field(default=0, ge=0)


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
    transfers: list[Literal["source", "target", "pooled", "fot"]] = Field(min_length=1)
    settings: dict[str, Any] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _fits_together(self) -> "PredictorCard":
        if self.predictor not in PREDICTORS:
            raise ValueError(f"unknown predictor {self.predictor!r}. {suggestion(self.predictor, PREDICTORS)}")
        limited = {"auto": ("target", "fot"), **dict.fromkeys(BASELINES, ("target",))}
        allowed = (limited | dict.fromkeys(ADAPTING, ("source", "target", "fot"))).get(self.predictor, TRANSFERS)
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


def find_card(folder: Path, name: str) -> Path:
    known = sorted(path.stem for path in folder.glob("*.yaml"))
    if name not in known:
        raise SettingError(
            f"params.yaml names {name!r}, but {folder / name}.yaml is missing. {suggestion(name, known)}"
        )
    return folder / f"{name}.yaml"
