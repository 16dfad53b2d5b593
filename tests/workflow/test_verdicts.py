import re

import numpy as np
import pytest

from robofot.evaluate.metrics import Scores
from robofot.workflow.report.verdicts import Verdicts
from robofot.workflow.store import Run


def runs(errors, seeds=4, target="b", predictor="auto", source="a", draw=0, spread=0.05):
    rng = np.random.default_rng(draw)
    for transfer, level in errors.items():
        for seed in range(seeds):
            by_group = {f"r{k}": level * rng.lognormal(0, spread) for k in range(20)}
            scores = Scores.model_construct(mse=np.mean([*by_group.values()]), error_by_group=by_group, windows=20)
            facts = {"source": source, "target": target, "predictor": predictor, "arguments": {"name": predictor}}
            facts |= {"simulated": True, "train_groups": [seed]}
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
    for answer, opening in zip(verdicts.questions(), openings, strict=True):
        assert answer.text.startswith(opening) and "simulated" in answer.text


def test_pairs_that_disagree_are_named():
    both = [*runs({"noise": 1, "augment": 0.5}), *runs({"noise": 1, "augment": 2}, target="c")]
    generation, source = Verdicts.of(both, "auto").questions()
    assert source.word == "mixed" and "Yes for a → b" in source.text and "No for a → c" in source.text
    assert generation.word == "unclear" and "transfers target and noise" in generation.text


def test_one_split_is_unclear_and_says_what_to_raise():
    verdicts = Verdicts.of(list(runs({"target": 9, "noise": 1}, seeds=1)), "auto")
    assert verdicts.to_json()[0]["generation"] == "unclear" and "verdict_seeds" in verdicts.answers()[0].text


def test_the_closing_sentence_gives_each_pairs_gain_and_interval():
    both = [*runs({"noise": 1, "augment": 0.5}), *runs({"noise": 1, "augment": 2}, target="c")]
    sentence = Verdicts.of(both, "auto").sentence()
    assert re.search(
        r"helped for a → b, with (49|50|51)% lower error \(95% interval 4\d% to 5\d%\)\. It hurt for", sentence
    )
    assert re.search(r"a → c, with (9\d|10\d)% higher error \(95% interval 9\d% to 1\d\d%\)\.$", sentence)


@pytest.mark.parametrize(
    ("level", "draw", "leans", "clause"),
    [(0.9, 0, "helped", "probably helps"), (1.12, 2, "hurt", "probably hurts")],
)
def test_an_unclear_verdict_says_how_it_leans_and_what_would_settle_it(level, draw, leans, clause):
    verdicts = Verdicts.of(list(runs({"noise": 1, "augment": level}, spread=0.3, draw=draw)), "auto")
    (record,), text = verdicts.to_json(), verdicts.questions()[1].text
    assert (record["source"], record["source_leans"], record["generation_leans"]) == ("unclear", leans, None)
    advice = f"bout {record['source_settled_by']['more_recordings']} more target recordings"
    assert text.startswith(f"Unclear, but it {clause}: ") and advice in text
    assert f"the source {clause}, with" in verdicts.sentence() and advice in verdicts.sentence()


def test_a_difference_that_is_too_small_gets_no_number():
    verdicts = Verdicts.of(list(runs({"noise": 1, "augment": 1}, spread=0.3, draw=1)), "auto")
    text = verdicts.questions()[1].text
    assert text.startswith("Unclear, leaning toward") and "Even 100 more target recordings" in text
    assert verdicts.to_json()[0]["source_settled_by"] is None


def recommended(*studies, judge="auto"):
    (found,) = Verdicts.of([run for study in studies for run in study], judge).recommendations()
    return found


@pytest.mark.parametrize(
    ("auto", "lstm", "wanted", "reason"),
    [
        ((2, 1.5, 1), 3, ("auto", "augment", True), "none of the 4 methods had a lower error"),
        ((2, 1.5, 1), 0.98, ("auto", "augment", True), "may be chance"),
        ((2, 1.5, 1), 0.5, ("lstm", "target", False), "below that of auto/augment"),
        ((2, 1, 1.5), 3, ("auto", "noise", False), "without the source, which hurt"),
        ((1, 2, 3), 3, ("auto", "target", False), "without the source and augmentation"),
    ],
)
def test_the_default_is_recommended_unless_another_is_clearly_better(auto, lstm, wanted, reason):
    levels = dict(zip(("target", "noise", "augment"), auto, strict=True))
    found = recommended(runs(levels), runs({"target": lstm}, predictor="lstm", draw=1))
    assert (found.predictor, found.transfer, found.uses_source) == wanted and reason in found.text


def test_the_luckiest_of_many_equal_methods_is_rarely_recommended():
    lucky = 0
    for case in range(30):
        rivals = [runs({"augment": 1}, predictor=f"rival{k}", draw=[case, 1, k]) for k in range(30)]
        lucky += recommended(runs({"augment": 1}, draw=[case, 0]), *rivals).predictor != "auto"
    assert lucky <= 1


def test_one_split_keeps_the_default_and_the_better_source_is_named():
    sources = [runs({"augment": level}, seeds=1, source=name) for name, level in (("far", 2), ("near", 1))]
    found = recommended(*sources, runs({"target": 0.1}, seeds=1, predictor="lstm"))
    assert found.pair.source == "near" and found.text.startswith("auto/augment with near. It is the default.")


def test_among_baselines_alone_the_default_is_the_linear_filter():
    studies = [runs({"target": 1}, predictor=name) for name in ("hold-last", "linear")]
    assert recommended(*studies, judge="hold-last").predictor == "linear"
