import re

import numpy as np
import pytest

from robofot.evaluate.metrics import Scores
from robofot.workflow.report.verdicts import Verdicts
from robofot.workflow.store import Run


def runs(errors, seeds=4, target="b"):
    rng = np.random.default_rng(0)
    for transfer, level in errors.items():
        for seed in range(seeds):
            by_group = {f"r{k}": level * rng.lognormal(0, 0.05) for k in range(20)}
            scores = Scores.model_construct(mse=np.mean([*by_group.values()]), error_by_group=by_group, windows=20)
            facts = {"source": "a", "target": target, "predictor": "auto", "simulated": True, "train_groups": [seed]}
            yield Run.model_construct(transfer=transfer, seed=seed, scores=scores, **facts)


@pytest.mark.parametrize(
    ("levels", "words", "openings"),
    [
        ((2, 1, 1), ("helped", "unclear"), ("Yes", "Unclear")),
        ((1, 1, 0.8), ("unclear", "helped"), ("Unclear", "Yes")),
        ((1, 2, 3), ("hurt", "hurt"), ("No", "No")),
    ],
)
def test_the_two_questions_are_answered_apart(levels, words, openings):
    verdicts = Verdicts.of(list(runs(dict(zip(("target", "noise", "augment"), levels, strict=True)))), "auto")
    (record,) = verdicts.to_json()
    assert (record["generation"], record["source"]) == words
    assert record["source_gain"] == pytest.approx(1 - levels[2] / levels[1], abs=0.03)
    for answer, opening in zip(verdicts.answers(), openings, strict=True):
        assert answer.text.startswith(opening) and "simulated" in answer.text


def test_pairs_that_disagree_are_named():
    both = [*runs({"noise": 1, "augment": 0.5}), *runs({"noise": 1, "augment": 2}, target="c")]
    generation, source = Verdicts.of(both, "auto").answers()
    assert source.word == "mixed" and "Yes for a → b" in source.text and "No for a → c" in source.text
    assert generation.word == "unclear" and "transfers target and noise" in generation.text


def test_one_split_is_unclear_and_says_what_to_raise():
    verdicts = Verdicts.of(list(runs({"target": 9, "noise": 1}, seeds=1)), "auto")
    assert verdicts.to_json()[0]["generation"] == "unclear" and "verdict_seeds" in verdicts.answers()[0].text


def test_the_closing_sentence_gives_each_pairs_gain_and_interval():
    both = [*runs({"noise": 1, "augment": 0.5}), *runs({"noise": 1, "augment": 2}, target="c")]
    sentence = Verdicts.of(both, "auto").sentence()
    assert re.search(
        r"helped for a → b, with (49|50|51)% lower error \(95% interval 4\d% to 5\d%\); it hurt for", sentence
    )
    assert re.search(r"a → c, with (9\d|10\d)% higher error \(95% interval 9\d% to 1\d\d%\)\.$", sentence)
