"""`robofot.Policy`: whether it does the task, how quick it is, and what the grasp's position tells it.

    python benchmarks/policies.py success                  # in robosuite, on the cases of cells.py (simulated)
    python benchmarks/policies.py success --cases moved --rows source untracked --seed 1
    python benchmarks/policies.py speed                    # simulated; leave the machine to it
    python benchmarks/policies.py grasp                    # real recordings

docs/results.md says how to install robosuite. Finished trials are kept in .robofot/benchmarks.
"""

import argparse
import time
import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from cells import CASES, setting
from kept import results
from recordings import CARDS, require_data
from threadpoolctl import threadpool_limits

import robofot
from robofot._hashing import code_digest
from robofot._progress import show_progress
from robofot.workflow.report.tables import Table

ROWS = {
    "five": "the five alone",
    "no-source": "with generation, and no source",
    "source": "with generation and the source",
    "unperturbed": "the same, with no perturbed states",
    "untracked": "the same, with no object tracked and the grasp's position given",
}
_SHOWN, _SOURCES, _SPLITS = 5, 60, 3


class Trial(NamedTuple):
    case: str
    row: str
    seed: int
    code: str  # so that a kept result is not used once the code has changed


class _GivenGrasp:
    """Tells a policy where the first object lies at the start, in the robot's base frame, as a camera might."""

    def __init__(self, policy: robofot.Policy, cell: Any, five: list[robofot.Trajectory]) -> None:
        self._policy, self._to_base = policy, cell.simulation.base_frame.inverse()
        self._name, self._grasp = next(iter(cell.task.objects)), None
        seen = self._to_base.positions(np.array([it.objects[self._name][0, :3] for it in five]))
        self._offset = (policy.objects_["grasp"] - seen).mean(axis=0)

    def reset(self) -> None:
        self._policy.reset()
        self._grasp = None

    def select_action(self, positions: np.ndarray, gripper: np.ndarray, objects: Any) -> Any:
        if self._grasp is None:
            self._grasp = self._to_base.positions(objects[self._name][:3]) + self._offset
        return self._policy.select_action(positions, gripper, {"grasp": self._grasp})


def success(trial: Trial) -> float:
    torch.set_num_threads(1)  # each core runs a trial of its own
    source, tracked, robots, cell = setting(trial.case, trial.seed)
    settings = {"five": {"generated": 0}, "unperturbed": {"perturbation": 0}}.get(trial.row, {})
    policy, five = robofot.Policy(robots["target_robot"], trial.seed, **settings), tracked
    if trial.row == "untracked":
        source, five = ([replace(it, objects={}) for it in recordings] for recordings in (source, tracked))
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", robofot.RobofotWarning)
        policy.fit(five, None if trial.row in ("five", "no-source") else source, robots["source_robot"])
        return cell.success_rate(_GivenGrasp(policy, cell, tracked) if trial.row == "untracked" else policy, trial.seed)


def success_table(cases: list[str], rows: list[str], seed: int, code: str) -> Table:
    trials = [Trial(case, row, seed, code) for row in rows for case in cases]
    found = np.reshape(results(success, trials), (len(rows), len(cases)))
    lines = [[ROWS[row], *(f"{it:.0%}" for it in (*own, own.mean()))] for row, own in zip(rows, found, strict=True)]
    return Table("The policy's success on 40 new placements (simulated)", ["", *cases, "mean"], lines)


def speed_table(seed: int) -> Table:
    source, five, robots, cell = setting("stack", seed)
    began = time.perf_counter()
    policy = robofot.Policy(robots["target_robot"], seed).fit(five, source, robots["source_robot"])
    fit_seconds, seconds, select_action = time.perf_counter() - began, [], policy.select_action

    def timed(*inputs: Any) -> Any:
        began = time.perf_counter()
        commands = select_action(*inputs)
        seconds.append(time.perf_counter() - began)
        return commands

    policy.select_action = timed  # between the simulator's steps, which take the processor's caches
    cell.success_rate(policy, seed, placements=20)
    header = ["fit, seconds", "select_action, ms: median", "99th percentile"]
    rows = [[fit_seconds, *(1e3 * np.percentile(seconds, [50, 99])).tolist()]]
    return Table("Five and 60 demonstrations of the case stack (simulated)", header, rows)


def forecast_errors(trial: Trial) -> list[float]:
    """A row of the table. The source is other recordings of the same task."""
    torch.set_num_threads(1)
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", robofot.RobofotWarning)
        recordings = robofot.load(**CARDS["g1"])
        shuffled = [recordings[row] for row in np.random.default_rng(trial.seed).permutation(len(recordings))]
        five, source, test = np.split(np.array(shuffled, object), [_SHOWN, _SHOWN + _SOURCES])
        without, given = (
            robofot.Policy("g1", trial.seed, grasp_input=choice).fit(list(five), list(source), "g1")
            for choice in (False, True)
        )
        test = given._fitted.grasps.with_objects(test)  # all are judged on the recordings in which a grasp is found
        stride, ahead = given._fitted.controller.stride, round(given._horizon * given.rate_)
        held = [
            np.mean((it.positions[now + stride : now + ahead + 1 : stride] - it.positions[now]) ** 2)
            for it in test
            for now in range(0, len(it.time) - ahead, stride)
        ]
        errors = float(np.mean(held)), without._forecast_error(test), given._forecast_error(test)
        return [trial.seed, len(test), given._horizon, *(1e3 * error for error in errors)]


def grasp_table(first_seed: int, code: str) -> Table:
    require_data()
    rows = results(forecast_errors, [Trial("g1", "", first_seed + split, code) for split in range(_SPLITS)])
    header = ["seed", "test recordings", "seconds ahead", "hold last", "without the grasp", "with it"]
    return Table("g1-pick (real): the mean squared error of the policy's chunks, in 10⁻³ rad²", header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=("success", "speed", "grasp"))
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS))
    parser.add_argument("--seed", type=int, default=0, help="0 gives the published figures; develop on others")
    chosen, code = parser.parse_args(), code_digest("forecast.policy.estimator")
    if chosen.part == "speed":
        print(speed_table(chosen.seed).markdown())
        return
    show_progress()
    if chosen.part == "grasp":
        print(grasp_table(chosen.seed, code).markdown())
    else:
        print(success_table(chosen.cases, chosen.rows, chosen.seed, code).markdown())


if __name__ == "__main__":
    main()
