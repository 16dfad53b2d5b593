"""What a training run leaves behind."""

from pathlib import Path
from typing import Any

from robofot._schema import Record
from robofot.forecast.auto.choice import Choice
from robofot.io.writing import read_json
from robofot.workflow.project import Pair

RUNS_FILE = "runs.json"


class Scores(Record):
    """On every window of the test recordings. Errors are mean squares in rad²."""

    mse: float
    mse_by_joint: dict[str, float]
    mse_by_horizon: list[float]
    windows: int
    error_by_group: dict[str, float]  # summed over the windows of each recording, or group of them
    hand_cm: float | None = None
    nll: float | None = None  # of one angle; this and the coverage are the neural processes'
    coverage: float | None = None  # of their 90% intervals


class Example(Record):
    """Forecasts that tile the first test recording, for its liveliest joint."""

    joint: str
    truth: list[list[float]]
    predicted: list[list[float]]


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
    map: str | None = None  # that pushed its curves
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
        """The transfer of the same predictor that this one comes to, if any."""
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
