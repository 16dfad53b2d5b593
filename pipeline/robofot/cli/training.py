"""`robofot train`: one predictor or policy from all of the user's demonstrations, with its cross-validated error."""

import math
import sys
import textwrap
from argparse import Namespace
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any, NamedTuple

import numpy as np
import torch

from robofot._parallel import limit_workers
from robofot.cli.arguments import READING_FLAGS, is_given
from robofot.cli.inputs import (
    check_apart,
    find_predictor,
    named_cards,
    own_predictors,
    parse_settings,
    read_apart,
    train_params,
)
from robofot.cli.usage import describe, is_onnx, usage
from robofot.data.batch import Batch, as_batch
from robofot.data.folds import GENERATING_TRANSFERS, SOURCELESS_TRANSFERS
from robofot.data.screening import name_outliers
from robofot.data.trajectory import Trajectory
from robofot.errors import DataError, SettingError, check_choice, import_extra, listing, notify, printable
from robofot.evaluate.cross_validation import CrossValidation, train_and_cross_validate
from robofot.evaluate.leakage import copies, origins
from robofot.evaluate.splits import group_labels, joined, k_fold
from robofot.forecast.forecaster import Forecaster
from robofot.forecast.policy.estimator import Policy
from robofot.forecast.settings import PREDICTORS, PolicySettings, computed_as
from robofot.generate.sources import Source
from robofot.kinematics.matching import refuse_other_robot, rig_within_limits
from robofot.retarget.registry import make_map, with_robots
from robofot.workflow.config import DatasetCard, Params, PredictorCard, choose_predictors
from robofot.workflow.learners import PolicyLearner, PredictorLearner
from robofot.workflow.project import Pair, Plan
from robofot.workflow.report.recommendation import PREFERRED_TRANSFERS
from robofot.workflow.report.tables import Table

_USUAL_RATE = 10  # Hz, as in params.yaml
_SCREEN_WIDTH = 100
_PREDICTOR_FLAGS = ("past", "future", "length", "clock-rate", "method")


@dataclass(frozen=True, eq=False)
class _DataSet:
    name: str
    card: DatasetCard
    recordings: Batch
    origins: list[str]

    def copies_in(self, other: "_DataSet") -> set[tuple[int, int]]:
        return copies(self.recordings.trajectories, self.origins, other.recordings.trajectories, other.origins)


class _Delivered(NamedTuple):
    """What to tell the user about the model that was written."""

    description: str
    usage: list[str]


def _check_arguments(arguments: Namespace) -> None:
    if arguments.folds == 1:
        raise SettingError("--folds takes 2 or more, or 0 to skip the cross-validation.")
    for flag in () if arguments.source else ("source-robot", *READING_FLAGS):
        if flag.startswith("source-") and is_given(arguments, flag):
            raise SettingError(f"--{flag} is given, but no source. Add --source, or leave it out.")


def _check_output(path: Path) -> None:
    try:
        is_special = path.exists() and not path.is_file()
        folder = next(filter(Path.exists, path.absolute().parents))
        TemporaryFile(dir=folder).close()
    except OSError as error:
        raise DataError(f"{path}: cannot be written ({error.strerror}). Choose another path.") from error
    if is_special:
        raise DataError(f"{path}: is not a file. Name the file to write, like -o model.safetensors.")
    for module in ("onnx", "onnxscript") if is_onnx(path) else ():
        import_extra(module, "onnx", "Exporting to ONNX")


def _read(name: str, card: DatasetCard, output: Path) -> _DataSet:
    found = read_apart(card, [output])
    if card.robot:
        rig_within_limits(found, card.robot)
    recordings = as_batch(found, name)
    name_outliers(recordings, name)
    return _DataSet(name, card, recordings, origins(found))


def _groups(target: _DataSet) -> list[str]:
    """Demonstrations with one label are held out together."""
    names = [recording.name for recording in target.recordings.trajectories]
    labels = group_labels(names, target.card.groups, target.name)
    with_copies = joined(labels, target.copies_in(target))
    if with_copies != labels:
        notify(f"{target.name}: some recordings are copies of others, and are held out together.")
    return with_copies


def _refuse_leak(source: _DataSet, target: _DataSet) -> None:
    if shared := sorted({index for _, index in source.copies_in(target)}):
        names = listing((target.recordings.trajectories[index].name for index in shared), 3)
        raise DataError(
            f"{source.name} holds the target's own {names}, whole, trimmed, rescaled or with other joints, so "
            "held-out recordings would reach training. Leave them out of the source, or skip cross-validation with "
            "--folds 0."
        )


def _predictor_row(arguments: Namespace) -> tuple[str, PredictorCard, str]:
    """A card's name, the card with the user's settings, and the most transfer that it and the data allow."""
    ((name, card),) = choose_predictors([arguments.predictor or "auto"], find_predictor).items()
    settings = card.settings | parse_settings(arguments.set, "hidden=256")
    PREDICTORS[card.predictor].checked(settings, f"--set, for {card.predictor}")
    for transfer in sorted(card.transfers, key=PREFERRED_TRANSFERS.index):
        if arguments.source or computed_as(card.predictor, transfer) in SOURCELESS_TRANSFERS:
            return name, card.model_copy(update={"settings": settings}), transfer
    raise SettingError(f"{name}/{card.transfers[0]} needs a source. Give one with --source, or choose another row.")


def _rate(arguments: Namespace, target: Batch) -> float | None:
    """A running robot does not know how long its motion will last, so by default nothing is stretched."""
    if arguments.length or arguments.clock_rate:
        return arguments.clock_rate
    two_windows = 2 * (arguments.past + arguments.future)
    return max(_USUAL_RATE, math.ceil(two_windows / np.median(target.durations)))


def _predictor(arguments: Namespace, target: _DataSet, sources: list[_DataSet]) -> PredictorLearner:
    """Its settings come from a study's plan, so that they are those of the same row in `compare`."""
    name, card, transfer = _predictor_row(arguments)
    make_map(arguments.method)
    if sources and computed_as(card.predictor, transfer) in SOURCELESS_TRANSFERS:
        notify(f"{name}/{transfer} learns from the target alone, so the source is not used.")
        sources = []
    pair = Pair("source", "target")
    values = {
        "pairs": [pair._asdict()],
        "profiles": {"quick": {"effort": arguments.effort}},
        "map": {"method": arguments.method},
        "train": train_params(arguments, [name], _rate(arguments, target.recordings)),
    }
    plan = Plan(Path(), Params.checked(values, "robofot train"), {}, {name: card})

    def with_map(source: _DataSet) -> Source:
        if transfer not in GENERATING_TRANSFERS:
            return Source(source.recordings)
        unfitted = make_map(plan.map_of(card.paper).method, seed=arguments.seed)
        return Source(source.recordings, with_robots(unfitted, source.card.robot, target.card.robot))

    return PredictorLearner(
        label=f"{name}/{transfer}",
        arguments=plan.arguments(name, transfer, arguments.seed),
        settings=plan.fold_run(pair, name, transfer, arguments.seed).settings,
        sources={source.name: with_map(source) for source in sources},
        paper=card.paper,
    )


def _policy(arguments: Namespace, target: _DataSet, sources: list[_DataSet]) -> PolicyLearner:
    for flag in _PREDICTOR_FLAGS:
        if is_given(arguments, flag):
            raise SettingError(f"--{flag} is for a predictor, and a policy has no such choice. Leave it out.")
    refuse_other_robot(target.recordings.joints, target.recordings.layout, target.card.robot)
    given = {"backbone": arguments.predictor} if arguments.predictor else {}
    given |= parse_settings(arguments.set, "generated=300")
    for key in given:
        check_choice("setting of a policy", key, ("backbone", "generated", *PolicySettings.model_fields))
    policy = Policy(target.card.robot, arguments.seed, **given)
    steps = max(round(policy.settings.steps * arguments.effort), 1)
    return PolicyLearner(
        arguments={"robot": policy.robot, "seed": policy.seed, **given, "steps": steps},
        sources={source.name: source.recordings for source in sources},
        source_robots={source.name: source.card.robot for source in sources},
    )


def _error_lines(found: CrossValidation, demonstrations: int, simulated: bool) -> list[str | Table]:
    (label, own), *baselines = found.errors.items()
    rows: list[list[Any]] = [[label, 1e3 * own.mean(), 1e3 * own.max(), None]]
    for name, errors in baselines:
        rows.append([name, 1e3 * errors.mean(), 1e3 * errors.max(), f"{np.sum(own < errors)} of {len(own)}"])
    title = f"Cross-validated forecast error in 10⁻³ rad², over {found.folds} folds"
    header = ["method", "mean", "worst recording", f"{label} is better on"]
    lines: list[str | Table] = [Table(f"{title} (simulated data)" if simulated else title, header, rows)]
    if len(own) < demonstrations:
        lines.append(f"{demonstrations - len(own)} recording(s) were too short to score, or had unusual grasps.")
    if unbeaten := [name for name, errors in baselines if errors.mean() <= own.mean()]:
        lines.append(f"The forecasts of {label} were no better than those of {' or '.join(unbeaten)}.")
    return lines


def _why_no_error(arguments: Namespace, folds: int) -> str:
    if not arguments.folds:
        return "Its error was not measured (--folds 0)."
    if folds:
        return "Its error is unknown, since the cross-validation failed or could score no recording."
    return (
        "Its error is unknown: with one demonstration, or one group of them, nothing can be held out. Record another "
        "to get an estimate; about five make it a useful one."
    )


def _shown(part: str | Table) -> str:
    if isinstance(part, Table):
        return part.markdown()
    return textwrap.fill(part, _SCREEN_WIDTH, break_long_words=False, break_on_hyphens=False) + "\n"


def _read_all(arguments: Namespace) -> list[_DataSet]:
    """The target, and then the sources."""
    cards = named_cards(arguments.target, arguments.source, arguments)
    typed = [arguments.target, *arguments.source, *own_predictors([arguments.predictor or ""]).values()]
    check_apart(typed, cards.values(), [arguments.output])
    _check_output(arguments.output)
    return [_read(name, card, arguments.output) for name, card in cards.items()]


def _deliver(model: Forecaster | Policy, path: Path, example: Trajectory) -> _Delivered:
    if is_onnx(path):
        model.to_onnx(path)
    else:
        model.save(path)
    return _Delivered(describe(model), usage(model, path, example))


def run_train(arguments: Namespace) -> None:
    _check_arguments(arguments)
    target, *sources = _read_all(arguments)
    learner = _policy(arguments, target, sources) if arguments.policy else _predictor(arguments, target, sources)
    sources = [source for source in sources if source.name in learner.sources]
    usable, labels = learner.usable(target.recordings), _groups(target)
    demonstrations, groups = target.recordings.take(usable), [labels[index] for index in usable]
    folds = k_fold(groups, arguments.folds, arguments.seed)
    for source in sources if folds else ():
        _refuse_leak(source, target)

    data = [f"{len(demonstrations)} demonstration(s) of {target.name}"]
    data += [f"{len(source.recordings)} recording(s) of {source.name}" for source in sources]
    again = f", and {len(folds)} more times to cross-validate (--folds 0 skips that)" if folds else ""
    print(printable(f"Training {learner.label} once{again}."), file=sys.stderr, flush=True)
    limit_workers(arguments.workers)
    torch.set_num_threads(1)  # as in `compare`, so that the weights do not depend on the cores
    deliver = partial(_deliver, path=arguments.output, example=demonstrations.trajectories[0])
    delivered, found = train_and_cross_validate(learner, demonstrations, groups, folds, deliver)

    simulated = any(it.recordings.simulated for it in (target, *sources))
    trained = f"Trained {learner.label} on {' and '.join(data)}{' (simulated data)' if simulated else ''}."
    parts: list[str | Table] = [f"{trained} {delivered.description}"]
    parts += _error_lines(found, len(usable), simulated) if found else [_why_no_error(arguments, len(folds))]
    lines = [*map(_shown, parts), f"Wrote {arguments.output}. To use it in Python:", "", *delivered.usage]
    print(printable("\n".join(lines)))
