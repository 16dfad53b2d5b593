"""Validate the params and cards, and write down what each later stage depends on.

DVC cannot follow a path that a card names, or code in an installed package. These files stand for them.
"""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from robofot._hashing import code_digest, digest
from robofot.errors import DataError, SettingError
from robofot.io.writing import write_json
from robofot.kinematics.robots import get_robot
from robofot.retarget.registry import make_map
from robofot.workflow.mlflow_store import mend_store
from robofot.workflow.project import Plan, check_inputs, reached_from

_PICTURES = ("reporting/figures.py", "reporting/map_figures.py", "reporting/hand_paths.py")
_CODE = {
    "simulate": ("robots", "kinematics", "curves", "writers/stand_ins.py", "stages/simulate.py"),
    "load": ("readers", "curves", "kinematics", "project/copies.py", "stages/load.py"),
    "split": ("project", "stages/split.py"),
    "map": ("curves", "kinematics", "transport", *_PICTURES, "project/store.py", "stages/map.py", "stages/push.py"),
    "vary": ("curves", "kinematics", "transport", "generate", *_PICTURES, "stages/vary.py"),
    "train": ("curves", "kinematics", "transport", "generate", "forecast", "project", "sweep"),
    "deliver": ("kinematics", "project/store.py", "reporting", "robots", "writers", "stages"),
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
    check_inputs(plan, reached_from(card))
    return {"options": card.options.model_dump(), "files": card.path and _files_digest(Path(card.path))}


def run(plan: Plan) -> None:
    with suppress(SettingError):  # a run that stops before `track` mends too; only `track` fails for the store's sake
        mend_store(plan.root)
    try:
        make_map(plan.params.map.method, **plan.params.map.arguments)
    except SettingError as error:
        raise SettingError(f"params.yaml: map: {error}") from error
    cards, effort = plan.datasets, plan.profile.effort
    robots = {name: card.robot and get_robot(card.robot).content_hash for name, card in cards.items()}
    inputs = {
        "simulate": {
            name: card.simulate.model_dump() for name, card in cards.items() if card.simulate and not card.path
        },
        "load": {name: _data(plan, name) | {"robot": robots[name]} for name in cards},
        "split": {"groups": {name: cards[name].groups for name in plan.targets}, "seeds": len(plan.split_seeds)},
        "map": [plan.map_runs, robots],
        "vary": [plan.vary_runs, robots],
        "train": {
            "predictors": {
                name: [card.predictor, card.transfers, card.paper, card.resolved(effort, plan.params.train.output)]
                for name, card in plan.predictors.items()
            },
            "robots": robots,
            "seeds": [len(plan.seeds), len(plan.split_seeds)],
            "map": plan.params.map.model_dump(),
            "push": plan.params.push.count,
        },
        "deliver": {
            "data": {name: [card.credit, robots[name]] for name, card in cards.items()},
            "export": [plan.params.export.model_dump(), plan.params.push.model_dump()],
        },
    }
    for stage, values in inputs.items():
        write_json(plan.work / "inputs" / f"{stage}.json", {"inputs": values, "code": code_digest(*_CODE[stage])})
