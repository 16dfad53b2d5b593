"""Where a study's stages leave their files, and reading them back."""

from functools import cache, lru_cache
from pathlib import Path
from typing import TYPE_CHECKING

from robofot._hashing import digest
from robofot._schema import Record
from robofot.data.batch import Batch, as_batch
from robofot.errors import DataError
from robofot.io.archive import StoredTrajectories, read_trajectories
from robofot.io.writing import read_json
from robofot.kinematics.matching import rig_for
from robofot.kinematics.rigs import Rig
from robofot.kinematics.robots import Robot
from robofot.sim.tasks import Setup, scene_of
from robofot.workflow.project import Pair, Plan

if TYPE_CHECKING:
    from robofot.fot.base import CurveMap

EXPLANATION_FILE, HAND_PATHS_FILE = "explanation.txt", "hands.png"  # beside pushed or varied motions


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


def read_batch(path: Path) -> Batch:
    return as_batch(read_trajectories(path), path.stem)


def map_file(pair: Pair, seed: int, paper: bool = False) -> Path:
    """Of a map within models/maps, and of its push within datasets/pushed."""
    return Path(pair.folder, f"{'paper-' * paper}seed{seed}.h5")


def varied_file(pair: Pair, seed: int, transfer: str) -> Path:
    """Within datasets/varied. `noise` needs no source, so a target's pairs share it."""
    return Path(pair.target if transfer == "noise" else pair.folder, f"{transfer}-seed{seed}.h5")


def beyond_reach_file(path: Path) -> Path:
    return path.with_name(f"{path.stem}-out-of-reach.json")


def within_reach(path: Path) -> Batch:
    """The pushes that were saved at `path`, without those whose hand misses the source's path. They stay on disk."""
    pushed = StoredTrajectories(path)
    beyond = {item["index"] for item in read_json(file)} if (file := beyond_reach_file(path)).is_file() else ()
    if not (kept := [row for row in range(len(pushed)) if row not in beyond]):
        raise DataError(
            f"All {len(pushed)} pushes are out of the target's reach, so none can be exported. Check both robots "
            "and any base_offset, or skip the export."
        )
    return Batch(trajectories=StoredTrajectories(path, kept))


class Store:
    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.batch = lru_cache(maxsize=6)(read_batch)
        self.digest = cache(lambda path: digest(path.read_bytes()))
        self._json = cache(read_json)

    def curves(self, name: str) -> Batch:
        return self.batch(self.plan.prepared / f"{name}.h5")

    def facts(self, name: str) -> DataFacts:
        path = self.plan.prepared / f"{name}.json"
        return DataFacts.of_file(self._json(path), path)

    def split(self, target: str, seed: int) -> SplitNames:
        path = self.plan.splits / f"{target}.json"
        return SplitNames.of_file(self._json(path)[seed], path)

    def part(self, target: str, seed: int, role: str) -> Batch:
        curves = self.curves(target)
        place = {curve.name: index for index, curve in enumerate(curves.trajectories)}
        return curves.take([place[name] for name in getattr(self.split(target, seed), role)])

    def simulated(self, pair: Pair) -> bool:
        return any(self.facts(name).simulated for name in pair)

    def setup(self, name: str) -> Setup | None:
        """The scene of a stand-in. Real recordings have none."""
        return scene_of(self.plan.data_path(name))

    def robots(self, pair: Pair) -> tuple[Robot | None, Robot | None]:
        """Those that the cards name. A map recognises the others by itself."""
        source, target = (rig.robot if self.plan.datasets[it].robot and (rig := self.rig(it)) else None for it in pair)
        return source, target

    def unfitted_map(self, pair: Pair, seed: int, paper: bool) -> "CurveMap":
        from robofot.retarget.registry import make_map, with_robots  # most stages need no scikit-learn

        chosen = self.plan.map_of(paper)
        return with_robots(make_map(chosen.method, **{"seed": seed, **chosen.arguments}), *self.robots(pair))

    def rig(self, name: str) -> Rig | None:
        facts = self.facts(name)
        robot = self.plan.datasets[name].robot or facts.robot
        return rig_for(facts.joints, robot) if robot else None
