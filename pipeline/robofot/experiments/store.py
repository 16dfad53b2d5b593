"""Reading back what a study's earlier steps wrote."""

from functools import lru_cache
from pathlib import Path
from typing import Any

from robofot._files import read_json
from robofot.curves.archive import read_trajectories
from robofot.curves.batch import Batch, as_batch
from robofot.experiments.plan import Pair, Plan
from robofot.robots.models import Rig, recognise, rig_for


def read_batch(path: Path) -> Batch:
    return as_batch(read_trajectories(path), path.stem)


class Store:
    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self._read = lru_cache(maxsize=4)(read_batch)

    def curves(self, name: str) -> Batch:
        return self._read(self.plan.prepared / f"{name}.h5")

    def facts(self, name: str) -> dict[str, Any]:
        return read_json(self.plan.prepared / f"{name}.json")

    def split(self, target: str, seed: int) -> dict[str, list[str]]:
        """The names of the training and test recordings, and the training ones' groups."""
        return read_json(self.plan.splits / f"{target}.json")[seed]

    def part(self, target: str, seed: int, role: str) -> Batch:
        curves = self.curves(target)
        place = {curve.name: index for index, curve in enumerate(curves.trajectories)}
        return curves.take([place[name] for name in self.split(target, seed)[role]])

    def map_path(self, pair: Pair, seed: int) -> Path:
        return self.plan.maps / pair.folder / f"seed{seed}.h5"

    def pushed_path(self, pair: Pair, seed: int) -> Path:
        return self.plan.pushed / pair.folder / f"seed{seed}.h5"

    def simulated(self, pair: Pair) -> bool:
        return any(self.facts(name)["simulated"] for name in pair)

    def rig(self, name: str) -> Rig | None:
        facts = self.facts(name)
        robot = self.plan.datasets[name].robot
        return rig_for(facts["joints"], robot) if robot else recognise(facts["joints"])
