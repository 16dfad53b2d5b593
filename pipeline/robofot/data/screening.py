"""The check of a set that is about to be learnt from."""

from typing import Any

from robofot.data.batch import Batch, as_batch
from robofot.data.groups import group_takes
from robofot.errors import notify


def name_outliers(batch: Batch, name: str) -> None:
    for notice in group_takes(batch).outlier_notices if batch.timed else ():
        notify(f"{name}: {notice}")


def screened(curves: Any, role: str) -> Batch:
    """`as_batch`, with a notice on failed takes. A `Batch` comes from robofot itself, which has named them already."""
    batch = as_batch(curves, role)
    for trajectory in batch.trajectories:
        trajectory._check_duration()
    if batch is not curves:
        name_outliers(batch, f"The {role}")
    return batch
