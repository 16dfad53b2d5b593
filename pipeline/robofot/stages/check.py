"""Validate the params and cards, and write down what each later stage depends on.

DVC cannot follow a path that a card names, or code in an installed package. These files stand for them.
"""

import os
from pathlib import Path
from typing import Any

from robofot._files import code_digest, digest, write_json
from robofot.errors import DataError, SettingError
from robofot.experiments.plan import Plan
from robofot.robots.models import get_robot
from robofot.transport.registry import make_map

_CODE = {
    "simulate": ("robots", "writers/stand_ins.py"),
    "load": ("readers", "curves", "experiments/preparation.py"),
    "split": ("experiments/splits.py", "experiments/preparation.py"),
    "map": ("curves", "transport", "experiments/preparation.py"),
    "train": ("curves", "transport", "forecast", "experiments"),
    "deliver": ("experiments", "robots", "writers"),
}


def _files_digest(path: Path) -> str:
    """Names, sizes and times of change, which are quick to read even for gigabytes."""
    files, visited = [path] if path.is_file() else [], set()
    for folder, folders, names in os.walk(path, followlinks=True):
        if (real := os.path.realpath(folder)) in visited:
            folders.clear()
            continue
        visited.add(real)
        files += [Path(folder, name) for name in names]
    facts = [(str(file.relative_to(path)), file.stat()) for file in sorted(files) if file.exists()]
    return digest([(name, status.st_size, status.st_mtime_ns) for name, status in facts])


def _data(plan: Plan, name: str) -> dict[str, Any]:
    card = plan.datasets[name]
    if card.path and not Path(card.path).exists():
        fetch = f", or run `robofot download datasets/{name}.yaml`" if card.url else ""
        raise DataError(f"datasets/{name}.yaml: its path {card.path} does not exist. Correct it{fetch}.")
    if card.robot:
        get_robot(card.robot).joints  # noqa: B018  reading them checks the file
    return {
        "options": card.options.model_dump(),
        "robot": card.robot,
        "files": card.path and _files_digest(Path(card.path)),
    }


def run(plan: Plan) -> None:
    try:
        make_map(plan.params.map.method, **plan.params.map.settings)
    except SettingError as error:
        raise SettingError(f"params.yaml: map: {error}") from error
    cards, effort = plan.datasets, plan.profile.effort
    inputs = {
        "simulate": {
            name: card.simulate.model_dump() for name, card in cards.items() if card.simulate and not card.path
        },
        "load": {name: _data(plan, name) for name in cards},
        "split": {"groups": {name: cards[name].groups for name in plan.targets}, "seeds": plan.profile.seeds},
        "map": {},
        "train": {
            "predictors": {
                name: [card.predictor, card.transfers, card.resolved(effort, plan.params.train.output)]
                for name, card in plan.predictors.items()
            },
            "robots": {name: cards[name].robot for name in plan.targets},
        },
        "deliver": {
            name: [card.credit, card.robot and digest(get_robot(card.robot).urdf.read_bytes())]
            for name, card in cards.items()
        },
    }
    for stage, values in inputs.items():
        write_json(plan.work / "inputs" / f"{stage}.json", {"inputs": values, "code": code_digest(*_CODE[stage])})
