"""Where a study's stages leave their files, and reading them back."""

from collections.abc import Mapping, Sequence
from functools import cache, lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from robofot._hashing import digest
from robofot._schema import Record
from robofot.data.batch import Batch, as_batch
from robofot.data.folds import Fold, Folds
from robofot.data.trajectory import Array
from robofot.errors import DataError, listing
from robofot.evaluate.metrics import Example, Scores
from robofot.forecast.auto.choice import Choice
from robofot.io.archive import StoredTrajectories, read_archive, read_trajectories, write_archive
from robofot.io.writing import read_json
from robofot.kinematics.matching import rig_for
from robofot.kinematics.rigs import Rig
from robofot.kinematics.robots import Robot
from robofot.sim.setups import Setup, scene_of
from robofot.workflow.project import MapRun, Pair, Plan

if TYPE_CHECKING:
    from robofot.generate.sources import Source

RUNS_FILE = "runs.json"
EXPLANATION_FILE, PATHS_FILE = "explanation.txt", "hands.png"  # beside mapped or augmented trajectories
IRRELEVANT, OUT_OF_REACH = "irrelevant", "out-of-reach"
REASONS = {IRRELEVANT: "irrelevant to the target's task", OUT_OF_REACH: "out of the target's reach"}


class DataFacts(Record):
    """What `load` found out about a data set."""

    format: str
    joints: list[str]
    names: list[str]
    simulated: bool
    notices: list[str]
    hash: str
    robot: str | None = None  # that was recognised, and whose ranges the values fit
    origins: list[str]  # of each recording: equal where two were read from one place, or from copies of it


class SplitNames(Record):
    """One seed's recordings by name, and the group of each."""

    train: list[str]
    test: list[str]
    groups: list[str]
    test_groups: list[str]


class Result(Record):
    """One trained predictor on one target."""

    scores: Scores
    example: Example
    loss_curve: list[float]
    steps: int
    choice: Choice | None = None
    started: float  # seconds since 1970
    training_seconds: float


class Run(Result):
    """A result in its place in the study."""

    key: str
    source: str
    target: str
    predictor: str
    transfer: str
    seed: int
    simulated: bool
    arguments: dict[str, Any]
    demonstrations: dict[str, int]
    train_groups: list[str]
    data_hashes: dict[str, str]
    weights: str
    map: str | None = None  # that mapped its source, for the transfer `fot`
    paper: bool = False
    same_as: str | None = None  # the method whose computation this is

    @property
    def pair(self) -> Pair:
        return Pair(self.source, self.target)

    @property
    def method(self) -> str:
        """Its key in metrics.json, which stays the same whatever the map."""
        return f"{self.predictor}/{self.transfer}"

    @property
    def same_as_sibling(self) -> str | None:
        """The transfer of the same predictor whose computation this is, if any."""
        predictor, _, transfer = (self.same_as or "").rpartition("/")
        return transfer if predictor == self.predictor else None

    @property
    def transfer_label(self) -> str:
        return self.map or self.transfer

    @property
    def label(self) -> str:
        """What it is called wherever people read it."""
        return f"{self.predictor}/{self.transfer_label}"


def read_runs(trained: Path) -> list[Run]:
    return [Run.of_file(values, trained / RUNS_FILE) for values in read_json(trained / RUNS_FILE)]


def read_batch(path: Path) -> Batch:
    return as_batch(read_trajectories(path), path.stem)


def left_out_file(path: Path, reason: str) -> Path:
    """Lists the `index` and the `name` of each trajectory at `path` that is left out for this reason."""
    return path.with_name(f"{path.stem}-{reason}.json")


def _left_out(path: Path, reason: str) -> dict[int, str]:
    listed = left_out_file(path, reason)
    return {item["index"]: item["name"] for item in read_json(listed)} if listed.is_file() else {}


def left_out(path: Path) -> dict[str, list[str]]:
    """The names of the mapped trajectories at `path` that are not exported, by reason."""
    names = {reason: list(_left_out(path, reason).values()) for reason in REASONS}
    return {reason: listed for reason, listed in names.items() if listed}


def left_out_lines(names: Mapping[str, Sequence[str]]) -> list[str]:
    return [f"Left out {len(listed)} as {REASONS[reason]}: {listing(listed, 5)}." for reason, listed in names.items()]


def relevant_rows(path: Path) -> list[int]:
    """Of the mapped trajectories at `path`, those whose source recordings show the target's task."""
    irrelevant = _left_out(path, IRRELEVANT)
    return [row for row in range(len(StoredTrajectories(path))) if row not in irrelevant]


def usable_rows(path: Path) -> list[int]:
    """Those of the relevant ones that are within the target's reach."""
    unreachable = _left_out(path, OUT_OF_REACH)
    return [row for row in relevant_rows(path) if row not in unreachable]


def exportable(path: Path) -> Batch:
    """The trajectories at `path` that are relevant and within reach. They stay on disk."""
    relevant, kept = relevant_rows(path), usable_rows(path)
    if not kept:
        raise DataError(
            f"All {len(relevant)} mapped motions are out of the target's reach, so none can be exported. Check both "
            "robots and any base_offset."
        )
    return Batch(trajectories=StoredTrajectories(path, kept))


def write_folds(path: Path, folds: Folds) -> None:
    """Generated sets are stored in single precision, which is what networks train in."""
    arrays: dict[str, Array] = {}

    def stored(series: Sequence[Array], precision: type = np.float64) -> dict[str, Any]:
        name = f"series.{len(arrays)}"
        arrays[name] = np.concatenate(series, dtype=precision) if series else np.zeros(0)
        return {"array": name, "lengths": [len(values) for values in series]}

    each = [
        {
            "held_out": fold.held_out,
            "training": stored(fold.training),
            "validation": stored(fold.validation),
            "generated": [stored(series, np.float32) for series in fold.generated],
            "spread": fold.spread,
        }
        for fold in (folds.final, *folds.validation)
    ]
    facts = {key: getattr(folds, key) for key in ("transfer", "joints", "step_seconds", "origins")}
    write_archive(path, "folds", facts | {"folds": each}, arrays)


def read_folds(path: Path, validated: int) -> Folds:
    """With only the first `validated` of its validation folds."""
    with read_archive(path, "folds") as (facts, arrays):

        def series(stored: dict[str, Any], precision: type = np.float64) -> list[Array]:
            return np.split(arrays[stored["array"]].astype(precision), np.cumsum(stored["lengths"], dtype=int))[:-1]

        final, *validation = (
            Fold(
                held_out=tuple(fold["held_out"]),
                training=series(fold["training"]),
                validation=series(fold["validation"]),
                generated=tuple(series(stored, np.float32) for stored in fold["generated"]),
                spread=None if fold["spread"] is None else np.array(fold["spread"]),
            )
            for fold in facts["folds"][: 1 + validated]
        )
        joints, origins = tuple(facts["joints"]), tuple(facts["origins"])
        return Folds(facts["transfer"], joints, facts["step_seconds"], origins, final, tuple(validation))


class Store:
    """A study's files, each read once."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.batch = lru_cache(maxsize=6)(read_batch)
        self.digest = cache(lambda path: digest(path.read_bytes()))
        self._json = cache(read_json)

    def recordings(self, name: str) -> Batch:
        return self.batch(self.plan.prepared / f"{name}.h5")

    def facts(self, name: str) -> DataFacts:
        path = self.plan.prepared / f"{name}.json"
        return DataFacts.of_file(self._json(path), path)

    def split(self, target: str, seed: int) -> SplitNames:
        path = self.plan.splits / f"{target}.json"
        return SplitNames.of_file(self._json(path)[seed], path)

    def part(self, target: str, seed: int, role: str) -> Batch:
        """`role` is "train" or "test"."""
        recordings = self.recordings(target)
        index_of = {recording.name: index for index, recording in enumerate(recordings.trajectories)}
        return recordings.take([index_of[name] for name in getattr(self.split(target, seed), role)])

    def simulated(self, pair: Pair) -> bool:
        return any(self.facts(name).simulated for name in pair)

    def setup(self, name: str) -> Setup | None:
        """The scene of synthetic demonstrations. Real recordings have none."""
        return scene_of(self.plan.data_path(name))

    def rig(self, name: str) -> Rig | None:
        facts = self.facts(name)
        robot = self.plan.datasets[name].robot or facts.robot
        return rig_for(facts.joints, robot) if robot else None

    def named_robot(self, name: str) -> Robot | None:
        """The one that its card names. A map recognises others by itself."""
        rig = self.rig(name) if self.plan.datasets[name].robot else None
        return rig.robot if rig else None

    def source(self, run: MapRun, motion_fot: bool = False) -> "Source":
        """With its unfitted map. `motion_fot` takes a default MotionFOT if the study's map is another."""
        from robofot.generate.sources import Source  # most stages need no scikit-learn
        from robofot.retarget.registry import make_map, with_robots

        chosen = self.plan.map_of(run.paper)
        if motion_fot and chosen.method != "motion-fot":
            unfitted = make_map("motion-fot", seed=run.seed)
        else:
            unfitted = make_map(chosen.method, **{"seed": run.seed, **chosen.arguments})
        return Source(self.recordings(run.pair.source), with_robots(unfitted, *map(self.named_robot, run.pair)))
