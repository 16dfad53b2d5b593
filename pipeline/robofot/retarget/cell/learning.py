"""Learning a cell from its recordings: which arms work, where the objects' frame is, and where the tools hold them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from robofot.data.batch import Batch
from robofot.data.grasps import MOVED, GripperScale, Hold, held_samples
from robofot.data.grippers import arm_columns
from robofot.data.trajectory import Array, Trajectory
from robofot.errors import DataError
from robofot.retarget.cell.events import NO_OBJECT, Arm
from robofot.retarget.cell.objects import detected
from robofot.retarget.cell.observation import Cell, TrackedObject
from robofot.retarget.end_effector import IDLE_SHARE, EndEffectors
from robofot.retarget.frames import Contact, ObjectFrame

_MAX_EXAMPLES = 60  # recordings from which a cell is learnt
_MIN_VISITS, _VISIT_RATIO = 4, 0.4  # recordings, and how much steadier a position must be relative to an object


def learn_cell(
    batch: Batch, end_effectors: EndEffectors, names: Sequence[str], role: str, visits: bool = True
) -> tuple[Cell, list[str]]:
    """A set's cell with the objects in `names`, and notices if it cannot use them.

    With `visits`, the first arm also gets a keyframe where it evidently goes to an object that it does not touch.
    """
    complete = Batch(trajectories=tuple(item for item in batch.trajectories if set(names) <= set(item.objects)))
    notices = []
    if names and len(complete):
        recordings = complete.thinned(_MAX_EXAMPLES).trajectories
        try:
            cell = _with_frame(_with_arms(recordings, end_effectors, names), recordings, role)
            if cell.frame:
                return with_visits(cell, recordings, _visited(cell, recordings) if visits else ()), []
            notices = [
                f"The {role}'s objects were left out, since nothing ties their frame to the robot's: none moves with "
                "the end effector, nor does that go where one lies."
            ]
        except DataError as error:
            if not detected(batch):
                raise
            notices = [f"{error} The {role}'s objects were left out."]
    return _with_arms(batch.thinned(_MAX_EXAMPLES).trajectories, end_effectors, ()), notices


def with_visits(cell: Cell, recordings: Sequence[Trajectory], subjects: Sequence[int]) -> Cell:
    arm = cell.arms[0]
    for subject in subjects:
        arm = arm.with_visit(subject, [cell.take(arm.end_effector, item) for item in recordings])
    return replace(cell, arms=(arm, *cell.arms[1:]))


def _with_arms(recordings: Sequence[Trajectory], end_effectors: EndEffectors, names: Sequence[str]) -> Cell:
    batch, links = Batch(trajectories=tuple(recordings)), end_effectors.names
    objects = tuple(TrackedObject.of(name, recordings) for name in names)
    cell = Cell(batch.joints, end_effectors, np.zeros((len(links), 3)), (), objects, None)
    travel = np.sqrt(end_effectors.positions(batch.arm.grid(30)).var(axis=1).sum(axis=-1).mean(axis=0))
    arms: list[Arm] = []
    for index in np.argsort(-travel, kind="stable").tolist():
        if not arms or travel[index] > IDLE_SHARE * travel.max():
            gripper = GripperScale.of(batch, end_effectors.robot, end_effectors.side(index))
            arms.append(Arm.of(index, gripper, [cell.take(index, item) for item in recordings], may_push=not arms))
    return replace(cell, arms=tuple(sorted(arms, key=lambda arm: not arm.carries)))


def _with_frame(cell: Cell, recordings: Sequence[Trajectory], role: str) -> Cell:
    """The cell with its objects' frame, if that can be found, and with its tool points."""
    contacts = [_contacts(cell, arm, recordings) for arm in cell.arms]
    if not any(contacts):
        paths = np.array([cell.without_objects().observe(item).paths[0].outline().positions for item in recordings])
        placements = np.array([[item.objects[name][0, :3] for name in cell.object_names] for item in recordings])
        return replace(cell, frame=ObjectFrame.of_placements(paths, placements))
    frame = ObjectFrame.of_contacts(next(filter(None, contacts)), cell.end_effectors.grip[:3], role)
    end_effectors, points = cell.end_effectors, cell.tool_points.copy()
    for arm, own in zip(cell.arms, contacts, strict=True):
        if grips := [contact.grip(frame) for contact in own if contact.held]:
            points[arm.end_effector] = np.mean(grips, axis=0)
            end_effectors = end_effectors.with_tool_point(arm.end_effector, points[arm.end_effector])
    return replace(cell, end_effectors=end_effectors, tool_points=points, frame=frame)


def _contacts(cell: Cell, arm: Arm, recordings: Sequence[Trajectory]) -> list[Contact]:
    contacts = []
    for recording in recordings:
        times, regular = arm.keyframe_times(cell.take(arm.end_effector, recording))
        for first, last, subject in (arm.pushes or arm.carries) if regular else ():
            rows = held_samples(recording.time, Hold(times[first], times[last]))
            if subject != NO_OBJECT and len(rows) > 1:
                name, joints = cell.objects[subject].name, recording.positions[rows][:, arm_columns(recording.joints)]
                positions, rotations = cell.tool_poses(arm.end_effector, joints)
                contacts.append(Contact(name, positions, rotations, recording.objects[name][rows], not arm.pushes))
    return contacts


def _visited(cell: Cell, recordings: Sequence[Trajectory]) -> list[int]:
    """The untouched objects whose position decides where the first arm goes, at a point that is no keyframe yet."""
    untouched = [index for index in range(len(cell.objects)) if index not in cell.arms[0].subjects]
    observed = [it for it in map(cell.observe, recordings) if it.regular] if untouched else []
    if len(observed) < _MIN_VISITS:
        return []
    paths = [it.paths[0] for it in observed]
    keyframes = np.array([path.positions[path.keyframes] for path in paths]).swapaxes(0, 1)
    visited = []
    for index in untouched:
        placements = np.array([it.scene[index, :3] for it in observed])
        nearest = np.array(list(map(_nearest, (path.positions for path in paths), placements)))
        if _follows(nearest, placements) and not any(_follows(points, placements) for points in keyframes):
            visited.append(index)
    return visited


def _nearest(positions: Array, point: Array) -> Array:
    return positions[np.linalg.norm(positions - point, axis=1).argmin()]


def _follows(points: Array, placements: Array) -> bool:
    absolute, relative = (np.sqrt(it[:, :2].var(axis=0).sum()) for it in (points, points - placements))
    return bool(absolute > MOVED and relative < _VISIT_RATIO * absolute)
