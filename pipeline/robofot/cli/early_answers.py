"""What `robofot compare` can say long before its last predictor is trained."""

import warnings
from collections.abc import Iterator

import numpy as np

from robofot.curves.clock import Clock
from robofot.errors import RobofotWarning, printable
from robofot.forecast.models.baselines import apply_filter, baseline_weights
from robofot.forecast.windows import all_windows
from robofot.generate.augmentation import sources_with_robots
from robofot.project.plan import Pair, Plan
from robofot.project.store import Store
from robofot.reporting.verdicts import Verdicts
from robofot.sweep.jobs import plan_jobs
from robofot.sweep.running import run_jobs, runs_of
from robofot.transport.maps.motion import MotionFOT

_MOST_WINDOWS = 100_000


def _errors_to_beat(store: Store, target: str) -> Iterator[str]:
    params = store.plan.params.train
    clock = Clock(length=params.length) if params.clock == "stretched" else Clock(rate=params.rate)
    sides, span = (
        [clock.series(store.part(target, 0, role).arm) for role in ("train", "test")],
        params.past + params.future,
    )
    if all(max(map(len, side)) >= span for side in sides):
        past, truth = np.split(all_windows(sides[1], span, _MOST_WINDOWS), [params.past], axis=1)
        filters = (baseline_weights(name, sides[0], params.past, params.future) for name in ("hold-last", "linear"))
        held, linear = (1e3 * np.mean((apply_filter(weights, past) - truth) ** 2) for weights in filters)
        yield f"The errors to beat, in 10⁻³ rad²: {held:.3g} by holding still, and {linear:.3g} by a linear filter."


def _relation(store: Store, pair: Pair) -> Iterator[str]:
    target = store.part(pair.target, 0, "train")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RobofotWarning)  # the later steps give these notices
        for source in sources_with_robots(store.curves(pair.source), *store.robots(pair)).values():
            fitted = MotionFOT(source.robot, source.target_robot).fit(source.curves, target)
            yield f"{pair}: {fitted._account.verdict}"


def print_early_answers(plan: Plan) -> None:
    """First what needs no training, and then the verdicts, whose jobs run ahead of all others."""
    store = Store(plan)
    lines = [line for pair in plan.pairs for line in _relation(store, pair)]
    data = " (simulated data)" * any(map(store.simulated, plan.pairs))
    lines = [f"A first answer, from one split and no training{data}:", *lines, *_errors_to_beat(store, plan.targets[0])]
    print(printable("\n".join(lines)), flush=True)
    jobs = [job for job in plan_jobs(plan) if job.judges]
    if len({job.computed for job in jobs}) > 1 and all(job.needs_only_splits for job in jobs):
        finished, failures = run_jobs(plan, jobs, "Training for the verdicts")
        if not failures:  # which the train stage meets again, and reports
            answers = Verdicts.of([run for _, run in runs_of(plan, finished)], plan.judge).answers()
            print(
                printable("\n".join(["", *map(str, answers), "The other predictors and the report follow."])),
                flush=True,
            )
