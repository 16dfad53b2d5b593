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
from robofot.cli.arguments import READING_FLAGS
from robofot.cli.inputs import (
    check_apart,
    find_predictor,
    named_cards,
    own_predictors,
    parse_settings,
    read_apart,
    train_params,
)
from robofot.cli.usage import is_onnx, predictor_usage
from robofot.data.batch import Batch, as_batch
from robofot.data.folds import GENERATING_TRANSFERS, SOURCELESS_TRANSFERS
from robofot.data.trajectory import Trajectory
from robofot.errors import DataError, SettingError, import_extra, listing, notify, printable
from robofot.evaluate.cross_validation import CrossValidation, train_and_cross_validate
from robofot.evaluate.leakage import copies, origins
from robofot.evaluate.splits import group_labels, joined, k_fold
from robofot.forecast.settings import PREDICTORS, computed_as
from robofot.generate.sources import Source
from robofot.kinematics.matching import rig_within_limits
from robofot.retarget.registry import make_map, with_robots
from robofot.workflow.config import DatasetCard, Params, PredictorCard, choose_predictors
from robofot.workflow.learners import PredictorLearner
from robofot.workflow.project import Pair, Plan
from robofot.workflow.report.recommendation import PREFERRED_TRANSFERS
from robofot.workflow.report.tables import Table

_USUAL_RATE = 10  # Hz, as in params.yaml
_SCREEN_WIDTH = 100


@dataclass(frozen=True, eq=False)
class _DataSet:
    name: str
    card: DatasetCard
    recordings: Batch
    origins: list[str]

    def copies_in(self, other: "_DataSet") -> set[tuple[int, int]]:
        return copies(self.recordings.trajectories, self.origins, other.recordings.trajectories, other.origins)


class _Row(NamedTuple):
    """One of `compare`'s methods. Its card has the user's settings."""

    name: str
    card: PredictorCard
    transfer: str

    @property
    def uses_source(self) -> bool:
        return computed_as(self.card.predictor, self.transfer) not in SOURCELESS_TRANSFERS


class _Delivered(NamedTuple):
    """What to tell the user about the model that was written."""

    description: str
    usage: list[str]


def _check_arguments(arguments: Namespace) -> None:
    if arguments.folds == 1:
        raise SettingError("--folds takes 2 or more, or 0 to skip the cross-validation.")
    for flag in () if arguments.source else ("source-robot", *READING_FLAGS):
        if flag.startswith("source-") and getattr(arguments, flag.replace("-", "_")) is not None:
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
    return _DataSet(name, card, as_batch(found, name), origins(found))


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
            f"{source.name} holds the target's own {names}, whole, trimmed or with other joints, so held-out "
            "recordings would reach training. Leave them out of the source, or skip cross-validation with --folds 0."
        )


def _predictor_row(arguments: Namespace) -> _Row:
    """With the most transfer that the card and the data allow."""
    make_map(arguments.method)
    ((name, card),) = choose_predictors([arguments.predictor or "auto"], find_predictor).items()
    settings = card.settings | parse_settings(arguments.set, "hidden=256")
    PREDICTORS[card.predictor].checked(settings, f"--set, for {card.predictor}")
    for transfer in filter(card.transfers.__contains__, PREFERRED_TRANSFERS):
        row = _Row(name, card.model_copy(update={"settings": settings}), transfer)
        if arguments.source or not row.uses_source:
            return row
    raise SettingError(f"{name}/{card.transfers[0]} needs a source. Give one with --source, or choose another row.")


def _rate(arguments: Namespace, target: Batch) -> float | None:
    """A running robot does not know how long its motion will last, so by default nothing is stretched."""
    if arguments.length or arguments.clock_rate:
        return arguments.clock_rate
    two_windows = 2 * (arguments.past + arguments.future)
    return max(_USUAL_RATE, math.ceil(two_windows / np.median(target.durations)))


def _predictor(arguments: Namespace, row: _Row, target: _DataSet, sources: list[_DataSet]) -> PredictorLearner:
    """Its settings come from a study's plan, so that they are those of the same row in `compare`."""
    (name, card, transfer), pair = row, Pair("source", "target")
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


def _predictor_description(model: Any) -> str:
    text = f"It forecasts {model.future} samples from the last {model.past}, {model.step_seconds_:.4g} s apart"
    if model.length:
        text += f" (1/{model.length - 1} of a typical recording; --clock-rate suits a running robot better)"
    return f"{text}. It does not control the robot: for that, train with --policy."


def _error_lines(found: CrossValidation, simulated: bool) -> list[str]:
    (label, own), *baselines = found.errors.items()
    rows: list[list[Any]] = [[label, 1e3 * own.mean(), 1e3 * own.max(), None]]
    for name, errors in baselines:
        rows.append([name, 1e3 * errors.mean(), 1e3 * errors.max(), f"{np.sum(own < errors)} of {len(own)}"])
    title = f"Cross-validated forecast error in 10⁻³ rad², over {found.folds} folds"
    header = ["method", "mean", "worst recording", f"{label} is better on"]
    lines = [Table(f"{title} (simulated data)" if simulated else title, header, rows).markdown()]
    if unbeaten := [name for name, errors in baselines if errors.mean() <= own.mean()]:
        lines.append(f"{label} did no better than {' or '.join(unbeaten)}. More demonstrations or training may help.\n")
    return lines


def _why_no_error(arguments: Namespace, folds: int) -> str:
    if not arguments.folds:
        return "Its error was not measured (--folds 0)."
    if folds:
        return "Its error is unknown, since a fold of the cross-validation failed."
    return (
        "Its error is unknown: with one demonstration, or one group of them, nothing can be held out. Record another "
        "to get an estimate; about five make it a useful one."
    )


def _paragraph(text: str) -> str:
    return textwrap.fill(text, _SCREEN_WIDTH, break_long_words=False, break_on_hyphens=False) + "\n"


def _read_all(arguments: Namespace, uses_source: bool) -> list[_DataSet]:
    """The target, and then the sources."""
    cards = named_cards(arguments.target, arguments.source, arguments)
    typed = [arguments.target, *arguments.source, *own_predictors([arguments.predictor or ""]).values()]
    check_apart(typed, cards.values(), [arguments.output])
    _check_output(arguments.output)
    target, *sources = (_read(name, card, arguments.output) for name, card in cards.items())
    if sources and not uses_source:
        notify(f"{arguments.predictor} learns from the target alone, so the source is not used.")
        return [target]
    return [target, *sources]


def _deliver(model: Any, path: Path, example: Trajectory) -> _Delivered:
    if is_onnx(path):
        model.to_onnx(path)
    else:
        model.save(path)
    return _Delivered(_predictor_description(model), predictor_usage(model, path, example))


def run_train(arguments: Namespace) -> None:
    _check_arguments(arguments)
    row = _predictor_row(arguments)
    target, *sources = _read_all(arguments, row.uses_source)
    learner = _predictor(arguments, row, target, sources)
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
    lines = [_paragraph(f"{trained} {delivered.description}")]
    lines += _error_lines(found, simulated) if found else [_paragraph(_why_no_error(arguments, len(folds)))]
    lines += [f"Wrote {arguments.output}. To use it in Python:", "", *delivered.usage]
    print(printable("\n".join(lines)))
