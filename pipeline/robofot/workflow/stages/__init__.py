"""The one list of stages, in their order. dvc.yaml follows it, and a test holds it to that."""

import importlib
from typing import TYPE_CHECKING

from robofot._parallel import limit_workers

if TYPE_CHECKING:
    from robofot.workflow.project import Plan

STAGES = (
    "check",
    "simulate",
    "load",
    "split",
    "map",
    "push",
    "vary",
    "train",
    "evaluate",
    "export",
    "replay",
    "report",
    "track",
)
SHOW = "show"  # prints the results; `robofot stage` takes it too


def run_stage(name: str, plan: "Plan") -> None:
    from robofot.workflow.project import check_stages  # not above, since the command's help imports this module

    limit_workers(plan.params.sweep.workers)
    if name != SHOW:
        check_stages(plan, [name])
    importlib.import_module(f"robofot.workflow.stages.{name}").run(plan)


def stages_between(first: str, last: str) -> tuple[str, ...]:
    return STAGES[STAGES.index(first) : STAGES.index(last) + 1]
