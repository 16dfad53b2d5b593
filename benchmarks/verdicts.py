"""How often a verdict is false, and what settles an unclear one, on simulated data: python benchmarks/verdicts.py

A case is a new set of recordings, split as `robofot compare` splits it. Two linear filters learn and are tested on
each split. The joints are alike in law, so by symmetry neither filter is the better one over all possible recordings,
though on any one set one of them is. A real gain is made by lowering one filter's errors by a share.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import stats
from scipy.ndimage import gaussian_filter1d
from threadpoolctl import threadpool_limits

import robofot
from robofot.evaluate.significance import Gain, Trial, sample_size
from robofot.evaluate.splits import split
from robofot.forecast.baselines import all_windows, apply_filter, fit_filter
from robofot.workflow.report.tables import Table

CASES = 100
EFFECTS = (0.01, 0.02, 0.03, 0.05, 0.1, 0.15, 0.2, 0.3, 0.5, 0.7, 0.9)
SIZES = ((8, 3), (31, 3), (40, 4), (40, 10), (100, 10))  # recordings and splits
UNCLEAR = ((6, 0.1), (8, 0.1), (31, 0.05), (8, 0.3), (31, 0.15))  # recordings, and a real gain that 3 splits often miss
Contest = Callable[[np.ndarray, np.ndarray, int], list[np.ndarray]]


def recordings(count: int, rng: np.random.Generator) -> np.ndarray:
    """(count, 60, 6). Each recording has its own size, and each of its joints its own smoothness."""
    widths = rng.lognormal(np.log(3), 0.15, count * 6)
    joints = np.array([gaussian_filter1d(rng.normal(size=100), width)[20:80] * width**0.5 for width in widths])
    curves = joints.reshape(count, 6, 60).transpose(0, 2, 1) * rng.lognormal(0, 0.2, (count, 1, 1))
    return curves + rng.normal(0, 0.01, curves.shape)


def errors(train: np.ndarray, test: np.ndarray) -> np.ndarray:
    weights, windows = fit_filter(all_windows(list(train), 20), 10), all_windows(list(test), 20)
    return ((apply_filter(weights, windows[:, :10]) - windows[:, 10:]) ** 2).reshape(len(test), -1).mean(axis=1)


def other_teachers(train: np.ndarray, test: np.ndarray, seed: int) -> list[np.ndarray]:
    return [errors(train[..., half::2], test) for half in (0, 1)]


def other_strengths(train: np.ndarray, test: np.ndarray, seed: int) -> list[np.ndarray]:
    return [errors(train[..., half::2], test[..., half::2]) for half in (0, 1)]


def other_noise(train: np.ndarray, test: np.ndarray, seed: int) -> list[np.ndarray]:
    made = robofot.augment(None, train, 20, seed)
    return [errors(np.concatenate([train, half]), test) for half in (made[:10], made[10:])]


CONTESTS: dict[str, Contest] = {
    "learn from different joints": other_teachers,
    "learn and are tested on different joints": other_strengths,
    "get different generated curves": other_noise,
}


def case(contest: Contest, count: int, splits: int, number: int) -> list[Trial]:
    curves, trials = recordings(count, np.random.default_rng([number, count])), []
    for seed in range(splits):
        part = split(list(map(str, range(count))), 5, seed)
        both = contest(curves[part.train], curves[part.test], number * splits + seed)
        trials.append(Trial(part.train, *(dict(zip(part.test, side, strict=True)) for side in both)))
    return trials


def independent_splits_err(trials: list[Trial]) -> bool:
    logs = [np.log(sum(trial.errors.values()) / sum(trial.control_errors.values())) for trial in trials]
    return bool(stats.ttest_1samp(logs, 0).pvalue < 0.05)


def least_effect(gains: list[Gain]) -> str:
    """Lowering one side's errors by a share moves the whole interval by that factor."""
    for effect in EFFECTS:
        if np.mean([gain.low is not None and (1 - gain.low) * (1 - effect) < 1 for gain in gains]) >= 0.8:
            return f"{effect:.0%}"
    return "none"


def with_gain(trials: list[Trial], share: float) -> list[Trial]:
    return [replace(it, errors={name: (1 - share) * error for name, error in it.errors.items()}) for it in trials]


def advice_row(contest: Contest, count: int, share: float) -> list[int]:
    """Each unclear case is run again at the size that it asks for, on new recordings."""
    unclear, more, verdicts = 0, [], []
    for number in range(CASES):
        trials = with_gain(case(contest, count, 3, number), share)
        if Gain.of(trials).verdict != "within noise":
            continue
        unclear += 1
        if size := sample_size(trials):
            larger = case(contest, count + size.more_recordings, size.splits, CASES + number)
            more.append(size.more_recordings)
            verdicts.append(Gain.of(with_gain(larger, share)).verdict)
    return [unclear, len(more), round(np.median(more)), verdicts.count("better"), verdicts.count("worse")]


def advice() -> Table:
    rows = []
    for (name, contest), cases in zip(CONTESTS.items(), (UNCLEAR[:3], UNCLEAR[3:]), strict=False):
        rows += [[name, count, f"{share:.0%}", *advice_row(contest, count, share)] for count, share in cases]
    outcomes = ["unclear", "given a number", "median of more recordings", "then helped", "then hurt"]
    header = ["the two filters", "recordings", "real gain", *outcomes]
    return Table(f"{CASES} simulated cases with 3 splits in each row", header, rows)


def false_verdicts() -> Table:
    rows = []
    for name, contest in CONTESTS.items():
        for count, splits in SIZES if contest is not other_noise else SIZES[2:3]:
            cases = [case(contest, count, splits, number) for number in range(CASES)]
            gains = [Gain.of(trials) for trials in cases]
            false = sum(gain.verdict in ("better", "worse") for gain in gains)
            rows.append([name, count, splits, false, sum(map(independent_splits_err, cases)), least_effect(gains)])
    header = [
        "the two filters",
        "recordings",
        "splits",
        "false verdicts",
        "if splits were independent",
        "gain found in 80%",
    ]
    return Table(f"{CASES} simulated cases with no effect in each row", header, rows)


if __name__ == "__main__":
    with threadpool_limits(1):
        print(false_verdicts().markdown(), advice().markdown(), sep="\n")
