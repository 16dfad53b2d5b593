"""The robosuite environment that a set was recorded in, which an export for robomimic's rollouts needs.

It travels in the set's `Layout`, so that new motions and stored files have it too.
"""

import re
from dataclasses import replace
from typing import Any

from robofot._schema import Record
from robofot.data.layout import Layout

COLUMNS_ATTRIBUTE = "robofot_columns"  # where an export keeps `Environment.columns`
NO_ENVIRONMENT = "robofot"  # the name in an export that has none
POSES_KEY = "object_poses"  # where it keeps each object's pose, since obs/object has the environment's layout
_KEY = "robosuite"


class Environment(Record):
    """What the file states, and the start of its first demonstration, against which observations are checked."""

    name: str
    version: str = ""
    kwargs: dict[str, Any] | None = None  # None before robosuite 1.0
    model: str = ""  # MuJoCo's XML, only if there are states that fit it
    states: list[list[float]] = []  # noqa: RUF012  the first few
    observed: dict[str, list[float]] = {}  # noqa: RUF012  in the last of those states
    observation_keys: list[str] = []  # noqa: RUF012
    columns: dict[str, list[str]] = {}  # noqa: RUF012  the labels in each observation that joints were read from

    @property
    def robots(self) -> list[str]:
        named = (self.kwargs or {}).get("robots") or []
        return list(map(str, named if isinstance(named, list) else [named]))

    @property
    def from_1_5(self) -> bool:
        """Whether it is robosuite 1.5 or later, which changed the controllers' config and the observations."""
        numbers = [int(number) for number in re.findall(r"\d{1,4}", self.version)]
        if numbers:
            return numbers >= [1, 5]
        controllers = str((self.kwargs or {}).get("controller_configs"))
        return "body_parts" in controllers or "gripper0_right_grip_site" in self.model

    def added_to(self, layout: Layout) -> Layout:
        return replace(layout, lerobot={_KEY: dict(self)})


def environment_of(layout: Layout | None) -> Environment | None:
    stored = layout.lerobot.get(_KEY) if layout else None
    return Environment.model_validate(stored) if stored else None
