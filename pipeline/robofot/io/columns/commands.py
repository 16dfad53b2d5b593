"""Find at which end a gripper is open, from its command beside its state."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from robofot.data.grippers import is_stepped, named_channels, side_of
from robofot.data.trajectory import Array, Trajectory
from robofot.errors import DataError
from robofot.io.columns.channels import Channel, channels_of
from robofot.io.columns.names import Role, meaning_of
from robofot.io.columns.raw import Raw

_STEADY_SECONDS = 0.3  # longer than a gripper lags behind its command
_MIN_STEADY_SAMPLES = 3
# As shares of the command's range:
_STEADY, _FOLLOWING, _STALLED = 0.03, 0.05, 0.1
_MIN_SHIFT = 0.25  # of the state's range, between its medians under the two commands


def _spread(values: Array, window: int) -> Array:
    return maximum_filter1d(values, window) - minimum_filter1d(values, window)


def _by_stall(time: Array, state: Array, command: Array) -> str | None:
    """While it holds something, the state stalls on the open side of the command. Both need the same unit."""
    span = np.ptp(command)
    window = max(round(_STEADY_SECONDS / np.median(np.diff(time))), _MIN_STEADY_SAMPLES)
    steady = np.maximum(_spread(state, window), _spread(command, window)) < _STEADY * span
    gap = state - command
    following = np.abs(gap) < _FOLLOWING * span
    above, below = steady & (gap > _STALLED * span), steady & (gap < -_STALLED * span)
    if above.any() == below.any() or not (steady & following).any():
        return None
    # A command past the gripper's own limit stalls it too. So it must be seen to pass that point when it is empty.
    beyond = (np.median(state[above | below]) - state[following]) * (1 if above.any() else -1)
    if beyond.max() < _FOLLOWING * span:
        return None
    return "high" if above.any() else "low"


def _by_closing(state: Array, closing: Array) -> str | None:
    """From a command that switches between a low value for open and a high one for closed."""
    if not is_stepped(closing) or not np.ptp(closing):
        return None
    shift = np.median(state[closing == closing.max()]) - np.median(state[closing == closing.min()])
    if abs(shift) < _MIN_SHIFT * np.ptp(state):
        return None
    return "high" if shift < 0 else "low"


def _command(raw: Raw, names: Sequence[str] | None, gripper: str, column: int | None) -> Channel | None:
    """The one commanded channel that is named for this gripper, or lies where it does in an array as wide."""
    paths = [*(names or ()), *(item.path for item in raw.fields)]
    if meaning_of(gripper).commanded or not any(meaning_of(path).commanded for path in paths):
        return None
    commanded = [channel for channel in channels_of(raw, names) if meaning_of(channel.path).commanded]
    found = [channel for channel in commanded if channel.name == gripper] or [
        channel
        for channel in commanded
        if meaning_of(channel.path).role == Role.GRIPPER and side_of(channel.path) == side_of(gripper)
    ]
    as_wide = {item.path for item in raw.fields if item.width == raw.width and not item.names}
    found = found or [channel for channel in commanded if channel.array in as_wide and channel.index == column]
    return found[0] if len(found) == 1 and (found[0].column is None or found[0].column != column) else None


def open_end(
    raw: Raw, names: Sequence[str] | None, trajectory: Trajectory, columns: Mapping[str, int], rows: np.ndarray
) -> str | None:
    """The end, "high" or "low", at which the first gripper channel that moves is open, if its command shows that.

    `columns` has each name's column, and `rows` are those that the trajectory was read from.
    """
    moving = [(name, state) for name, state in named_channels(trajectory).items() if np.ptp(state)]
    if not moving:
        return None
    name, state = moving[0]
    channel = None if raw.closing else _command(raw, names, name, columns.get(name))
    read = raw.closing or (channel and channel.read)
    try:
        command = read()[rows] if read else None
    except (DataError, IndexError):  # a command is never needed, so one that cannot be read is no fault
        return None
    if command is None or not np.isfinite(command).all():
        return None
    return _by_closing(state, command) if raw.closing else _by_stall(trajectory.time, state, command)
