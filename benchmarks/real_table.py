"""The paper's table on the three real pairs: python benchmarks/real_table.py

This is the pipeline's own code with other cards. It resumes where it was stopped.
"""

from pathlib import Path

from recordings import CARDS, CYCLE, require_data

from robofot._progress import show_progress
from robofot.workflow.config import DatasetCard, Params, read_predictor_card, read_yaml
from robofot.workflow.project import Plan, templates
from robofot.workflow.stages import run_stage, stages_between

PREDICTORS = read_yaml(templates() / "params.yaml")["grids"]["full"]["predictors"]


def main() -> None:
    require_data()
    show_progress()
    params = {
        "pairs": [{"source": source, "target": target} for source, target in CYCLE],
        "profiles": {"quick": {"seeds": 2}},
        "map": {"method": "motion-fot"},
        "split": {"train": 5, "test_from": 18},
        "train": {"predictors": PREDICTORS},
    }
    plan = Plan(
        Path(".robofot/benchmarks/real-table"),
        Params.checked(params, "The benchmark"),
        {name: DatasetCard(**card) for name, card in CARDS.items()},
        {name: read_predictor_card(templates() / "models" / f"{name}.yaml") for name in PREDICTORS},
    )
    for stage in (*stages_between("load", "evaluate"), "report"):
        run_stage(stage, plan)
    print((plan.results / "table.md").read_text(encoding="utf-8"))


if __name__ == "__main__":
    main()
