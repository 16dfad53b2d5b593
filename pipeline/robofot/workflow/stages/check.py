"""The `check` stage: validate the params and cards, and write down what each later stage takes from them.

DVC cannot follow a path that a card names, or the code of an installed package. The files in .robofot/inputs stand
for those.
"""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from robofot._hashing import code_digest, digest
from robofot.errors import DataError, SettingError
from robofot.io.hub import fetched, is_address
from robofot.io.options import calibration_files
from robofot.io.writing import write_json
from robofot.kinematics.robots import get_robot
from robofot.retarget.registry import make_map
from robofot.workflow.mlflow_store import repair_store
from robofot.workflow.project import Plan, check_inputs, reached_from
from robofot.workflow.stages import STAGES

# In the dvc.yaml of earlier releases, these files each stand for several stages.
_COMBINED = {
    "map": ("map", "push"),
    "vary": ("map", "vary"),
    "train": ("map", "vary", "train"),
    "deliver": ("evaluate", "export", "replay", "report"),
}


def _files_digest(path: Path) -> str:
    """Of names, sizes and times of change, which are quick to read even for gigabytes."""
    files, visited = [path] if path.is_file() else [], set()
    for folder, folders, names in os.walk(path, followlinks=True):
        real = os.path.realpath(folder)
        if real in visited:
            folders.clear()
            continue
        visited.add(real)
        files += [Path(folder, name) for name in names]
    statuses = {str(file.relative_to(path)): file.stat() for file in sorted(files) if file.exists()}
    return digest([(name, status.st_size, status.st_mtime_ns) for name, status in statuses.items()])


def _recordings(plan: Plan, name: str) -> dict[str, Any]:
    card = plan.datasets[name]
    path = fetched(Path(card.path), card.options) if card.path else None
    if path and not path.exists():
        fetch = f", or run `robofot download datasets/{name}.yaml`" if card.url else ""
        raise DataError(f"datasets/{name}.yaml: its path {card.path} does not exist. Correct it{fetch}.")
    check_inputs(plan, reached_from(card))
    # The path of a copy from the Hub names its commit, and more of its files may be fetched later.
    files = path and (digest(path.parts) if is_address(card.path or "") else _files_digest(path))
    calibrations = list(map(_files_digest, calibration_files(card.calibration)))
    return {"options": card.options.model_dump(), "files": files, "calibrations": calibrations}


def _inputs(plan: Plan) -> dict[str, Any]:
    """By stage. The params that dvc.yaml can name as they stand are left to it."""
    cards, pairs, rollout = plan.datasets, plan.pairs, plan.params.rollout
    robots = {name: get_robot(card.robot).content_hash if card.robot else None for name, card in cards.items()}
    synthetic = {name: card.simulate.model_dump() for name, card in cards.items() if card.simulate and not card.path}
    judged = {"judge": plan.judge, "seeds": len(plan.seeds)}
    rows = [[*row, plan.predictors[row[0]].paper, plan.arguments(*row)] for row in plan.rows]
    groups = {name: cards[name].groups for name in plan.targets}
    return {
        "simulate": synthetic,
        "load": {name: _recordings(plan, name) | {"robot": robots[name]} for name in cards},
        "split": {"pairs": pairs, "groups": groups, "seeds": len(plan.split_seeds)},
        "map": {"runs": plan.map_runs, "robots": robots},
        "push": {"runs": plan.push_runs},
        "vary": {"pairs": pairs, "runs": list(map(repr, plan.fold_runs)), "robots": robots},
        "train": {"pairs": pairs, "rows": rows, "robots": robots},
        "evaluate": judged,
        "export": {"pairs": pairs, "robots": robots},
        "replay": {"pairs": pairs, "robots": robots},
        "rollout": {"pairs": pairs, "params": rollout and rollout.model_dump(), "effort": plan.profile.effort},
        "report": {**judged, "credits": {name: card.credit for name, card in cards.items()}},
    }


def run_check(plan: Plan) -> None:
    with suppress(SettingError):  # only `track` fails for the store's sake
        repair_store(plan.root)
    try:
        make_map(plan.params.map.method, **plan.params.map.arguments)
    except SettingError as error:
        raise SettingError(f"params.yaml: map: {error}") from error
    files: dict[str, Any] = {
        stage: {"inputs": inputs, "code": code_digest(f"workflow.stages.{STAGES[stage]}")}
        for stage, inputs in _inputs(plan).items()
    }
    pipeline = plan.root / "dvc.yaml"
    if pipeline.is_file() and b"inputs/deliver.json" in pipeline.read_bytes():
        unnamed = plan.params.model_dump(include={"map", "push"})  # which those do not name for every stage
        files |= {name: [unnamed, *(files[stage] for stage in stages)] for name, stages in _COMBINED.items()}
    for name, values in files.items():
        write_json(plan.work / "inputs" / f"{name}.json", values)
