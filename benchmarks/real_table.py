"""The paper's table on the six real pairs, by the five-demonstration protocol: python benchmarks/real_table.py

This is the pipeline's own code with other cards. It resumes where it was stopped.
"""

from pathlib import Path

from recordings import CARDS, PAIRS, require_data

from robofot._progress import show_progress
from robofot.experiments import delivery, preparation
from robofot.experiments.cards import DatasetCard, read_predictor_card
from robofot.experiments.params import Params
from robofot.experiments.plan import Plan, templates
from robofot.experiments.report import write_report
from robofot.stages import train

PREDICTORS = ["hold-last", "constant-velocity", "linear", "lstm", "anp", "ranp", "maml", "tl", "lstm-absolute"]


def main() -> None:
    require_data()
    show_progress()
    params = {
        "pairs": [{"source": source, "target": target} for source, target in PAIRS],
        "profiles": {"quick": {"seeds": 5}},
        "split": {"train": 5, "test_from": 18},
        "train": {"predictors": PREDICTORS},
    }
    plan = Plan(
        Path(".robofot/benchmarks/real-table"),
        Params.checked(params, "The benchmark"),
        {name: DatasetCard(**card) for name, card in CARDS.items()},
        {name: read_predictor_card(templates() / "models" / f"{name}.yaml") for name in PREDICTORS},
    )
    for step in (preparation.load_datasets, preparation.split_targets, preparation.fit_maps, preparation.push_sources):
        step(plan)
    train.run(plan)
    delivery.evaluate(plan)
    write_report(plan)
    summary = delivery.read_summary(plan)
    print(
        *(table.markdown() for table in (summary.mse_table(), summary.gain_table(), *summary.further_tables())),
        sep="\n",
    )
    print(f"By joint and by horizon: {plan.results / 'report.html'}")


if __name__ == "__main__":
    main()
