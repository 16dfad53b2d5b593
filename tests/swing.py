"""One simulated motion, which the readers' tests write in many forms."""

import numpy as np
from helpers import RIGHT_ARM

import robofot

TIME = np.arange(30) / 8
ANGLES = np.round(0.6 * np.sin(np.outer(TIME, np.linspace(0.4, 1, 7)) + np.arange(7)) + 0.1 * np.arange(7), 5)
SPEEDS = np.gradient(ANGLES, TIME, axis=0).round(5)
SENT = ANGLES + 0.001
POSITION = np.round(np.c_[0.4 + 0.1 * np.cos(TIME), 0.2 * np.sin(TIME), 0.3 + 0.02 * TIME], 5)
QUATERNION = np.round(np.c_[np.cos(TIME / 4), 0.6 * np.sin(TIME / 4), 0.8 * np.sin(TIME / 4), 0 * TIME], 5)
POSE = np.c_[POSITION, 2 * QUATERNION[:, 1:]]
SECONDS, NANOSECONDS = 1_700_000_000 + TIME.astype(int), (TIME % 1 * 1e9).astype(int)
ROWS = list(zip(TIME.tolist(), SECONDS.tolist(), NANOSECONDS.tolist(), ANGLES.tolist(), SPEEDS.tolist(), strict=True))
NAMES = RIGHT_ARM


def numbered(pattern, count=7, first=0):
    return [pattern.format(index) for index in range(first, first + count)]


def table(*blocks, separator=","):
    """Each block is names and their values."""
    names = [name for block, _ in blocks for name in (block.split() if isinstance(block, str) else block)]
    columns = [column.tolist() for _, values in blocks for column in np.reshape(values, (len(TIME), -1)).T]
    return "".join(separator.join(map(str, row)) + "\n" for row in [names, *zip(*columns, strict=True)])


def lines(header, line):
    """`line` is given the time, its seconds and nanoseconds since 1970, the angles and their speeds."""
    return "".join(f"{text}\n" for text in [*filter(None, [header]), *(line(*row) for row in ROWS)])


def joined(*parts, separator=","):
    return separator.join(str(it) for part in parts for it in (part if isinstance(part, list) else [part]))


def load(folder, text, name="demo.csv", **options):
    (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return robofot.load(folder / name, **options)


def assert_is_the_motion(found, count=1, timed=True, joints=None):
    assert len(found) == count
    for curve in found:
        np.testing.assert_allclose(curve.positions, ANGLES, atol=1e-5)
        np.testing.assert_allclose(curve.time, TIME if timed else np.arange(len(TIME)) / 100, atol=1e-5)
        assert joints is None or curve.joints == tuple(joints)
    assert timed or "100 Hz was assumed" in notices(found)


def notices(found):
    return "\n".join(found.notices)
