"""New demonstrations in the target's domain: the mapped source as far as it is trusted, with added variation."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence, Sized
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.spatial.distance import pdist

from robofot._memo import remembering
from robofot._progress import progress
from robofot.data.batch import Batch, Collect, Curves, as_batch
from robofot.data.grippers import GripperExamples
from robofot.data.groups import group_takes
from robofot.data.objects import common_task
from robofot.data.screening import screened
from robofot.data.statistics import energy_distance
from robofot.data.trajectory import Array, Trajectory, resample_grid
from robofot.data.warps import KNOTS
from robofot.data.wraps import unwrapped
from robofot.errors import SettingError, check_number, notify
from robofot.fot.base import CurveMap
from robofot.generate.placements import NoObjects, SceneGenerator
from robofot.generate.sources import Robots, Source, irrelevant_notice, relevant_sample, with_motion_fot, with_variation
from robofot.generate.untracked import GraspPoints
from robofot.generate.variation import FOR_COUPLED_JOINTS, FOR_MAPPED, FOR_USERS, Sample, Sampler, Strength
from robofot.kinematics.matching import RobotLike
from robofot.retarget.cell.objects import tracked_objects
from robofot.retarget.coupling import RELATED
from robofot.retarget.end_effector import EndEffectors, out_of_reach
from robofot.retarget.estimator import MotionFOT
from robofot.retarget.fitting import END_EFFECTOR, UNCHANGED
from robofot.retarget.invariants.keeping import Invariants, find_invariants, nearest_group

# Limits on time and memory.
_MAX_MAPPED, _MAX_EXAMPLES = 500, 200
_MAX_VALUES, _ROUND = 10**9, 1000

# How many mapped and augmented trajectories are needed to compare the two sets.
_MAPPED_TO_COMPARE = 60
_AUGMENTED_TO_COMPARE = 150

_CHANCE_DISTANCE = 0.5  # of mean distance / demonstrations: how far an augmented set lies from the true one by chance
_MAX_FITTED_SHARE = 0.8  # gains and offsets from a few demonstrations have errors that all mapped motions share
_ASSUMED_TRUST = 0.5  # for maps that do not estimate their own, so that mapped and varied demonstrations count alike


def derived_seed(*numbers: int) -> int:
    return int(np.random.default_rng(numbers).integers(2**31))


@dataclass(frozen=True, eq=False)
class MappedSource:
    """Some of a source's trajectories, mapped. `reachable` has those that the target can follow, or is None."""

    fitted: CurveMap
    reachable: Batch | None
    tried: int
    trust: float
    irrelevant: Sequence[str] = ()  # the names of those that were passed over

    @classmethod
    def of(cls, source: Source, fitted: CurveMap, target: Batch, wanted: int, seed: int) -> "MappedSource":
        """Map enough trajectories for the source's share of `wanted` new ones."""
        trust = fitted.trust_ if isinstance(fitted, MotionFOT) else _ASSUMED_TRUST
        count = int(np.ceil(trust * max(wanted, _MAPPED_TO_COMPARE))) + 2  # a spread needs more than one
        order = np.random.default_rng(seed).permutation(len(source.trajectories))
        chosen, irrelevant = relevant_sample(fitted, source.timed_like(target), order, count)
        if isinstance(fitted, MotionFOT):
            mapped, errors, _ = fitted._transform_with_errors(chosen)
            kept = np.flatnonzero(~out_of_reach(errors))
        else:
            mapped, kept = fitted.transform(chosen), np.arange(len(chosen))
        batch = as_batch(mapped, "mapped set")
        if not target.timed:
            batch = Batch(array=batch.grid(target.length))
        return cls(fitted, batch.take(kept) if len(kept) else None, len(chosen), trust, irrelevant)

    def notices(self, name: str) -> list[str]:
        notices = [irrelevant_notice(self.irrelevant, name)] if self.irrelevant else []
        if unreachable := self.tried - len(self.reachable or ()):
            notices.append(
                f"{unreachable} of the {self.tried} motions taken from {name} are out of the target's reach, so left "
                "out."
            )
        return notices

    def share(self, augmented: Array, demonstrations: int) -> float:
        """Of the new demonstrations that should come from this source.

        It is the trust, shrunk by James and Stein's weight where the mapped trajectories lie further than chance
        explains from the `augmented` ones, (n, KNOTS, d). A well followed end effector may go elsewhere, though.
        """
        if self.reachable is None:
            return 0.0
        mapped = self.reachable.arm.grid(KNOTS)
        both = np.concatenate([mapped[:50], augmented[:50]])
        mean_distance = pdist(both.reshape(len(both), -1)).mean() / np.sqrt(both[0].size)
        chance = _CHANCE_DISTANCE * mean_distance / demonstrations
        weight = float(chance / max(energy_distance(augmented, mapped), chance, 1e-300))
        if isinstance(self.fitted, MotionFOT) and self.fitted.prior_ == END_EFFECTOR:
            weight = max(weight, self.trust**3)
        elif isinstance(self.fitted, MotionFOT) and self.fitted.prior_ != UNCHANGED:
            weight = min(weight, _MAX_FITTED_SHARE)
        return self.trust * weight


def sample_mixture(
    sources: Sequence[MappedSource], target: Batch, count: int, seed: int, strength: Strength = FOR_USERS
) -> tuple[list[Sample], list[int]]:
    """`count` samples, and how many come from each source.

    All are first sampled around the demonstrations, and each source then replaces its share, rounded up. So the rest
    are the very ones that augmentation without a source gives.
    """
    rng = np.random.default_rng(seed)
    sampler = Sampler(target, target, rng, strength)
    samples = list(sampler.sample(count))
    if not sources:
        return samples, []

    if strength.for_training:  # a predictor learns from any motion of the task, wherever that goes
        shares = np.array([source.trust if source.reachable else 0.0 for source in sources])
    else:
        compared = [*samples[:_AUGMENTED_TO_COMPARE], *sampler.sample(_AUGMENTED_TO_COMPARE - count)]
        augmented = np.concatenate([resample_grid(sample.positions[None], KNOTS) for sample in compared])
        shares = np.array([source.share(augmented, len(target)) for source in sources])

    # Together they get the largest share: two sources that explain the demonstrations do not explain them twice.
    ends = np.ceil(count * shares.max() * shares.cumsum() / (shares.sum() or 1)).clip(0, count).astype(int)
    replaced = np.split(rng.permutation(count), ends)[:-1]
    for source, rows in zip(sources, replaced, strict=True):
        if source.reachable and len(rows):
            around_mapped = Sampler(source.reachable, target, rng, FOR_MAPPED)
            for row, sample in zip(rows, around_mapped.sample(len(rows)), strict=True):
                samples[row] = sample
    return samples, [len(rows) for rows in replaced]


def _as_trajectories(samples: Sequence[Sample], target: Batch, simulated: bool) -> Iterator[Trajectory]:
    grippers, tasks = GripperExamples.of(target), {item.task for item in target.trajectories} - {None}
    for sample in samples:
        # A mapped source may have words of its own for the task, but the new motion is the target's.
        own = sample.sampler.given.trajectories[sample.anchor].task if tasks else None
        task = own if own in tasks else common_task(target.trajectories)
        time = np.linspace(0, sample.duration, len(sample.positions))
        arm = Trajectory("augmented", time, sample.positions, target.arm.joints, simulated, task=task)
        yield grippers.attach(arm, sample.gripper(grippers)) if target.timed else arm


@dataclass(frozen=True, eq=False)
class _Group:
    """Demonstrations that may be blended with one another, and the mapped motions of their task."""

    demonstrations: Batch
    invariants: Invariants | None  # None for a failed take
    sources: list[MappedSource]

    def keep(self, motions: list[Trajectory], only_the_task: bool) -> list[Trajectory]:
        return self.invariants.keep(motions, only_the_task) if self.invariants else motions

    def varied(self, count: int, seed: int, simulated: bool) -> tuple[list[Trajectory], list[int]]:
        """New motions without objects, and how many come from each source."""
        coupled = self.invariants and any(bound.of_the_task for bound in self.invariants.bounds)
        strength = FOR_COUPLED_JOINTS if coupled else FOR_USERS
        samples, counts = sample_mixture(self.sources, self.demonstrations, count, seed, strength)
        motions = list(_as_trajectories(samples, self.demonstrations, simulated))
        # A related source shows that the task goes beyond the demonstrations.
        return self.keep(motions, any(it.reachable and it.trust >= RELATED for it in self.sources)), counts


def _groups(target: Batch, robot: RobotLike | None, sources: Sequence[MappedSource]) -> list[_Group]:
    """The largest first. Where trajectories are mixed, a failed take is a group of its own and spoils no other."""
    grouping, invariants = group_takes(target), find_invariants(target, EndEffectors.of_curves(target, robot))
    apart = [] if any(item.objects for item in target.trajectories) else list(grouping.outliers)
    nearest = [
        [nearest_group(invariants, motion) for motion in source.reachable.as_trajectories()] if source.reachable else []
        for source in sources
    ]

    def restricted(source: MappedSource, chosen: Sequence[bool]) -> MappedSource:
        rows = np.flatnonzero(chosen)
        return replace(source, reachable=source.reachable.take(rows) if source.reachable and len(rows) else None)

    groups = []
    for rows, own in zip(grouping.groups, invariants, strict=True):
        parts = [
            restricted(source, [it is own for it in found]) for source, found in zip(sources, nearest, strict=True)
        ]
        groups.append(_Group(target.take(np.setdiff1d(rows, apart)), own, parts))
    groups += [_Group(target.take([row]), None, [restricted(source, []) for source in sources]) for row in apart]
    return [group for group in groups if len(group.demonstrations)]


def _shares(groups: Sequence[_Group], count: int, seed: int) -> Iterator[tuple[_Group, int, int]]:
    """The groups that get any of `count` new motions, how many, and a seed. Each demonstration gets as many."""
    # As far as a source is trusted, it replaces demonstrations, and a failed one has no mapped motions to show for it.
    trust = max((source.trust for source in groups[0].sources), default=0)
    sizes = np.array([len(group.demonstrations) * (1 if group.invariants else 1 - trust) for group in groups])
    counts = np.diff(np.ceil(count * sizes.cumsum() / sizes.sum() - 1e-9).astype(int), prepend=0)
    for number, row in enumerate(np.flatnonzero(counts).tolist()):
        yield groups[row], int(counts[row]), derived_seed(seed, number) if number else seed


def _scene_generator(group: _Group, robot: RobotLike | None, required: bool) -> SceneGenerator | None:
    target = group.demonstrations
    try:
        return SceneGenerator.of(target, robot, [source.reachable for source in group.sources])
    except NoObjects as reason:
        if required:
            raise SettingError(f"scenes cannot be used. {reason}") from None
        if any(item.objects for item in target.trajectories):
            notify(f"The new motions have no objects. {reason}")
        return None


@dataclass(eq=False)
class _Rounds:
    """Makes new motions a limited number at a time, so that many need not be in memory together."""

    groups: Sequence[_Group]
    robot: RobotLike | None
    scenes: Sequence[Mapping[str, Any]] | None
    simulated: bool
    from_sources: np.ndarray  # how many have come from each source so far
    generators: dict[_Group, SceneGenerator | None] = field(default_factory=dict)
    placed: Counter[_Group] = field(default_factory=Counter)

    def motions(self, count: int, seed: int) -> Iterator[Trajectory]:
        """In each round the groups are shuffled together, so that the first few motions stand for all."""
        count = len(self.scenes) if isinstance(self.scenes, Sized) and len(self.scenes) else count
        firsts = range(0, count, _ROUND)
        for first in progress(firsts, "Generating thousands of motions", len(firsts)) if count > _ROUND else firsts:
            rows, own_seed = range(count)[first : first + _ROUND], derived_seed(seed, 0, first) if first else seed
            shares = _shares(self.groups, len(rows), own_seed)
            made = [motion for group, size, seed in shares for motion in self._of_group(group, size, seed, rows)]
            order = np.random.default_rng(own_seed).permutation(len(made)) if len(self.groups) > 1 else range(len(made))
            for number, row in enumerate(order, first):
                yield replace(made[row], name=f"augmented_{number:0{len(str(count))}d}")
            made.clear()

    def _of_group(self, group: _Group, count: int, seed: int, rows: range) -> list[Trajectory]:
        if group not in self.generators:
            self.generators[group] = _scene_generator(group, self.robot, required=self.scenes is not None)
        if (generator := self.generators[group]) is None:
            varied, counts = group.varied(count, seed, self.simulated)
            self.from_sources += np.array(counts, dtype=int)
            return varied
        placed, origins = generator.generate(count, self.scenes, seed, self.simulated, rows.start)
        self.from_sources += np.bincount(origins[origins >= 0], minlength=len(self.from_sources))
        self.placed[group] += len(placed)
        return group.keep(placed, only_the_task=True)

    def lines(self) -> Iterator[str]:
        for group, generator in self.generators.items():
            if generator:
                yield f"Each of the {self.placed[group]} new motions has its own placement of the objects."
                yield from generator.describe()


def _map_sources(
    sources: Mapping[str, Source], target: Batch, wanted: int, seed: int
) -> tuple[dict[str, MappedSource], bool]:
    """Each source that shows variation, mapped, and whether any of the data are simulated."""
    sources, mapped = with_variation(sources), {}
    for name, source in sources.items():
        mapped[name] = MappedSource.of(source, source.fitted(target), target, wanted, seed)
        for notice in mapped[name].notices(name):
            notify(notice)
    return mapped, target.simulated or any(source.trajectories.simulated for source in sources.values())


@remembering()
def generate(
    sources: Mapping[str, Source],
    target: Batch,
    count: int,
    seed: int,
    robot: RobotLike | None = None,
    scenes: Sequence[Mapping[str, Any]] | None = None,
    collect: Collect = list,
) -> tuple[Any, list[str]]:
    """`augment`'s result, and lines that say where it came from. `robot` is the target's."""
    if count * target.length * len(target.joints) > _MAX_VALUES:
        raise SettingError(f"n={count:,} asks for more than {_MAX_VALUES:,} values. Make them in several calls.")
    # With objects, the source shows where they may lie, however few motions are asked for.
    wanted = _MAX_EXAMPLES if any(item.objects for item in target.trajectories) else min(count, _MAX_MAPPED)
    target = unwrapped(target, "target")
    mapped, simulated = _map_sources(sources, target, wanted, seed)
    groups, lines = _groups(target, robot, list(mapped.values())), group_takes(target).group_lines
    if scenes is not None and lines:
        notify(f"{lines[0]} The scenes are for the first. To choose another, load it alone, with `task` or `pattern`.")
        groups = groups[:1]

    rounds = _Rounds(groups, robot, scenes, simulated, np.zeros(len(mapped), dtype=int))
    motions = collect(rounds.motions(count, seed))
    made = motions if target.timed else np.stack([motion.positions for motion in motions])
    lines, counts = [*lines, *rounds.lines()], rounds.from_sources

    for (name, each), used in zip(mapped.items(), counts, strict=True):
        lines.append(f"{used} of the {len(made)} new motions come from {name}.")
        if isinstance(each.fitted, MotionFOT):
            lines.append(each.fitted.explain())
        lines += each.notices(name)
    return made, lines


@remembering()
def policy_motions(
    sources: Mapping[str, Source], target: Batch, count: int, seed: int, robot: RobotLike | None
) -> list[Trajectory]:
    """What a policy learns from beside the demonstrations: the mapped sources, and `count` new motions."""
    mapped, simulated = _map_sources(sources, target, _MAX_EXAMPLES, seed)
    batches = [source.reachable for source in mapped.values() if source.reachable]
    motions = [motion for batch in batches for motion in batch.trajectories]
    groups = _groups(target, robot, list(mapped.values()))
    for group, own_count, own_seed in _shares(groups, count, seed):
        if group.invariants:  # more of a failed take would teach it to fail
            motions += _for_policy(group, robot, own_count, own_seed, simulated)
    return motions


def _for_policy(group: _Group, robot: RobotLike | None, count: int, seed: int, simulated: bool) -> list[Trajectory]:
    target, batches = group.demonstrations, [source.reachable for source in group.sources if source.reachable]
    if not tracked_objects(target, "target"):
        end_effectors = EndEffectors.of_curves(target, robot)
        if not (grasps := end_effectors and GraspPoints.of(target, end_effectors)):
            return group.varied(count, seed, simulated)[0]
        target, *batches = (Batch(trajectories=grasps.with_objects(it.trajectories)) for it in (target, *batches))
    try:
        generator = SceneGenerator.of(target, robot, batches)
    except NoObjects as reason:
        notify(f"No new placements were generated, so the policy will fail on most. {reason}")
        return []
    return group.keep(generator.generate(count, None, seed, simulated)[0], only_the_task=True)


def augment(
    source: Curves | Sequence[Curves] | Mapping[str, Curves] | None,
    target: Curves,
    n: int = 500,
    seed: int = 0,
    source_robot: Robots = None,
    target_robot: RobotLike | None = None,
    scenes: Sequence[Mapping[str, Any]] | None = None,
) -> Any:
    """Make new demonstrations in the target's domain.

    If the target tracks objects and its robot is known, each has a new placement of the objects, and a motion that
    fits it. A source widens the range of placements, and shows what depends on which object.

    Otherwise, as far as `MotionFOT` trusts a source, they are its mapped trajectories, slightly varied. The others
    vary the target's demonstrations: little where those agree, and least where the gripper opens or closes.

    Demonstrations of different tasks are never blended, and a new motion keeps what all those of its task keep: a
    pause, a level cup, the distance between two hands, the range of a joint.

    Args:
        source: Trajectories or an array (n, T, d) in radians; several such sets in a list or a dict; or None.
        target: The target's demonstrations, as trajectories or an array (m, T, d) in radians.
        n: How many to make.
        seed: Of the random numbers.
        source_robot: A robot's name or a URDF's path, as for `MotionFOT`. With several sources, one for all, or a
            list or a dict like `source`.
        target_robot: The same for the target.
        scenes: The placements to use instead of `n` new ones, like `[{"bread": pose}]`. A pose is x, y, z in metres and
            a quaternion x, y, z, w, in the frame of the target's objects. An object that is left out lies as in a
            demonstration.

    Returns:
        A list of trajectories with the target's joints, gripper, objects and sample rate, or an array (n, T, d) if the
        target is an array.

    Raises:
        RobofotError: If the data or an argument cannot be used, or one of the `scenes` is out of reach.
    """
    check_number("n", n, 1, whole=True)
    check_number("seed", seed, 0, whole=True)
    sources = with_motion_fot(source, source_robot, target_robot, seed)
    return generate(sources, screened(target, "target"), n, seed, target_robot, scenes)[0]
