"""One module for each step of dvc.yaml, each with `run(plan)`. `robofot stage NAME` calls it."""

STAGES = (
    "check",
    "simulate",
    "load",
    "split",
    "map",
    "push",
    "train",
    "evaluate",
    "export",
    "replay",
    "report",
    "track",
    "show",
)
