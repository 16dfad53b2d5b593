import pytest
from helpers import without_drawing

from robofot.forecast import training
from robofot.forecast.auto import training as auto
from robofot.workflow.config import DatasetCard, Params, PredictorCard
from robofot.workflow.jobs import plan_jobs
from robofot.workflow.project import Plan
from robofot.workflow.stages import run_stage, stages_between
from robofot.workflow.worker import run_together


@pytest.fixture(scope="module")
def jobs(tmp_path_factory, folders):
    small = {"steps": 8, "hidden": 8}
    predictors = {
        "auto": PredictorCard(
            predictor="auto", transfers=["noise", "augment"], settings=small | {"folds": 2, "curves": 10}
        ),
        "maml": PredictorCard(predictor="maml", transfers=["source", "fot"], paper=True, settings=small),
    }
    params = {
        "pairs": [{"source": "a", "target": "b"}],
        "profiles": {"quick": {"seeds": 1, "verdict_seeds": 1}},
        "map": {"method": "motion-fot"},
        "train": {"predictors": list(predictors), "length": 40},
    }
    cards = {name: DatasetCard(path=str(path)) for name, path in zip("ab", folders, strict=True)}
    plan = Plan(tmp_path_factory.mktemp("sharing"), Params(**params), cards, predictors)
    with without_drawing():
        for stage in stages_between("load", "vary"):
            run_stage(stage, plan)
    return plan_jobs(plan)


@pytest.mark.parametrize(("part", "owner", "counts"), [(slice(2), auto, (12, 8)), (slice(2, 4), training, (2, 1))])
def test_a_family_does_its_common_work_once_and_gets_the_same_weights(jobs, monkeypatch, part, owner, counts):
    calls, original, works = [], owner.optimise, [job.work() for job in jobs[part]]
    monkeypatch.setattr(owner, "optimise", lambda *given: calls.append(1) or original(*given))
    assert len({job.family for job in jobs[part]}) == 1 < len({job.family for job in jobs})
    alone = [run_together([work])[0].weights for work in works]
    first = len(calls)
    assert [outcome.weights for outcome in run_together(works[::-1])][::-1] == alone and alone[0] != alone[1]
    assert (first, len(calls) - first) == counts
