"""The stages, in their order. dvc.yaml follows this list, and a test holds it to that."""

import importlib
from typing import TYPE_CHECKING

from robofot._parallel import limit_workers

if TYPE_CHECKING:
    from robofot.workflow.project import Plan

# Each stage's module, which has the function `run_STAGE`.
STAGES = {
    "check": "check",
    "simulate": "prepare",
    "load": "prepare",
    "split": "prepare",
    "map": "mapping",
    "push": "mapping",
    "vary": "mapping",
    "train": "train",
    "evaluate": "results",
    "export": "export",
    "replay": "export",
    "rollout": "rollout",
    "report": "results",
    "track": "track",
}
SHOW = "show"  # prints the results again; `robofot stage` takes it too


def run_stage(name: str, plan: "Plan") -> None:
    from robofot.workflow.project import check_stages  # not above, since the command's help imports this module

    limit_workers(plan.params.sweep.workers)
    if name != SHOW:
        check_stages(plan, [name])
    module = importlib.import_module(f"{__name__}.{STAGES.get(name, 'results')}")
    getattr(module, f"run_{name}")(plan)


def stages_between(first: str, last: str) -> list[str]:
    names = list(STAGES)
    return names[names.index(first) : names.index(last) + 1]
