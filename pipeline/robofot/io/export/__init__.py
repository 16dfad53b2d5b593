"""The export formats: where each goes inside an output folder, and the function that writes it."""

from typing import NamedTuple


class Export(NamedTuple):
    place: str  # a file if it has a suffix, and otherwise a folder
    writer: str  # module.function, imported on first use


class Extras(NamedTuple):
    """What LeRobot's exports add on request."""

    end_effector_pose: bool = False
    keep_cameras: bool = False


EXPORTS = {
    "csv": Export("csv", "csv.write_csv"),
    "rethink": Export("rethink", "csv.write_rethink"),
    "robomimic": Export("demo.hdf5", "robomimic.write"),
    "robosuite": Export("demo.hdf5", "robomimic.write_for_robosuite"),
    "lerobot-v3": Export("lerobot-v3", "lerobot.write_v3"),
    "lerobot": Export("lerobot", "lerobot.write_v2"),
}
BESIDE_ROBOMIMIC = "demo-robosuite.hdf5"  # the place of robosuite, where robomimic has taken its own
LEROBOT_EXPORTS = ("lerobot-v3", "lerobot")
CONVENTIONS = ("own", "robot")
OWN_EXPORTS = {"lerobot": "lerobot-v3", "robosuite": "robomimic"}  # by the format that was read; others get CSV
