"""Pydantic models whose errors name the key and the remedy: users' settings, and the stages' JSON records."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from robofot.errors import DataError, SettingError, suggestion

Model = TypeVar("Model", bound="Settings")
Kind = TypeVar("Kind", bound="Record")


class Settings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, values: Any) -> Any:
        for key in values if isinstance(values, Mapping) else ():
            if key not in cls.model_fields:
                raise ValueError(f"unknown key {key!r}. {suggestion(key, cls.model_fields)}")
        return values

    @classmethod
    def checked(cls: type[Model], values: Any, origin: str) -> Model:
        """Validate `values`; `origin` says where they came from."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            raise SettingError(f"{origin}: {_explain(error.errors()[0])}") from None


def _explain(problem: Mapping[str, Any]) -> str:
    # Pydantic puts the names of union members among the keys.
    keys = [str(key) for key in problem["loc"] if key not in ("int", "str", "float") and "[" not in str(key)]
    place = f"{'.'.join(keys)}: " if keys else ""
    if problem["type"] == "value_error":
        return place + str(problem["ctx"]["error"])
    if problem["type"] == "missing":
        return f"the key {'.'.join(keys)} is missing. Add it."
    if keys == ["format_version"]:
        return f"format_version is {problem['input']!r}, and this robofot reads the number 1. Upgrade robofot."
    if problem["type"] == "literal_error":
        valid = problem["ctx"]["expected"].replace(" or ", ", ").replace("'", "").split(", ")
        return f"{place}unknown value {problem['input']!r}. {suggestion(problem['input'], valid)}"
    wanted = "should be a mapping of keys to values" if problem["type"] == "model_type" else problem["msg"]
    return f"{place}{wanted.removeprefix('Input ')}, not {repr(problem['input'])[:80]}."


class Record(BaseModel):
    """What one stage writes as JSON and another reads."""

    model_config = ConfigDict(frozen=True)

    @classmethod
    def of_file(cls: type[Kind], values: Any, path: Path) -> Kind:
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            raise DataError(
                f"{path}: is damaged, or was made by an earlier robofot. Run `dvc repro` to make it again."
            ) from error

    def to_json(self) -> dict[str, Any]:
        return self.model_dump(mode="json", exclude_none=True)
