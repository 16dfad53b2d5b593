"""The tasks of cells.py in closed loop: an arm that lags, and an object that sticks to a gripper which closes on it."""

import numpy as np
from cells import RATE
from scipy.spatial.transform import Rotation

FOLLOWING = 0.7  # of the way to its command that the arm goes in a tick
REACH = 0.02  # m, within which the gripper catches the first object


def rollout(cell, act, shown, seconds=11, push=None, misses=0):
    """Start as the recording `shown` does. Return where the first object ends in the base frame, and the commands.

    `act` is like `Policy.select_action`, and `push` is a tick and the angles that are then added to the joints.
    The object slips out of the first `misses` grasps.
    """
    positions, gripper = shown.positions[0], shown.gripper[0]
    objects, held, commands = cell.starts(shown), None, []
    name, (_, opened, closed) = next(iter(objects)), cell.gripper
    for tick in range(seconds * RATE):
        was_closed = (gripper[0] - opened) / (closed - opened) > 0.5
        command, gripper = act(positions, gripper, {key: cell.to_set(pose) for key, pose in objects.items()})
        commands.append(np.r_[command, gripper])
        positions = positions + FOLLOWING * (command - positions) + (push[1] if push and push[0] == tick else 0)
        pads, rotation = cell.pads(positions)
        turn = Rotation.from_matrix(rotation)
        if (gripper[0] - opened) / (closed - opened) < 0.5:
            held = None
        elif held:
            objects[name] = np.r_[pads + turn.apply(held[0]), (turn * held[1]).as_quat()]
        elif not was_closed and np.linalg.norm(objects[name][:3] - pads) < REACH * cell.scale:
            grip = turn.inv().apply(objects[name][:3] - pads), turn.inv() * Rotation.from_quat(objects[name][3:])
            held, misses = None if misses > 0 else grip, misses - 1
    return objects[name][:3], np.array(commands)
