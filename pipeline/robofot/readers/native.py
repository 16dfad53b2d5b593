"""robofot's own trajectory files."""

from functools import partial
from pathlib import Path

from robofot.curves.archive import read_trajectories
from robofot.readers.options import ReadOptions
from robofot.readers.raw import Entry, Raw


def entries(path: Path, name: str, options: ReadOptions) -> list[Entry]:
    return [
        Entry(
            f"{name}/{curve.name}".lstrip("/"),
            partial(
                Raw.of,
                f"{path}: {curve.name}",
                curve.positions,
                columns=curve.joints,
                default=range(len(curve.joints)),
                time=curve.time,
                time_unit="s",
                simulated=curve.simulated,
            ),
        )
        for curve in read_trajectories(path)
    ]
