"""Every command's arguments."""

import textwrap
from argparse import ArgumentParser, ArgumentTypeError, Namespace, RawDescriptionHelpFormatter
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from robofot import __version__
from robofot.cli import help_texts
from robofot.io.export import CONVENTIONS, EXPORTS
from robofot.io.formats import FORMATS
from robofot.workflow.stages import SHOW, STAGES

_DATA = "a file, a folder, hf://owner/name, or a data set card"
_ROBOT = "a name like baxter, sawyer, panda, ur5 or so101, or a .urdf file (default: detected)"
_SOURCE_ROBOT = "the source's, given as --robot is; with both known, the end effector and the objects are mapped"
_OF_RANDOM_NUMBERS = "of the random numbers (default: 0)"
_READING: dict[str, dict[str, Any]] = {
    "joints": {"help": "names or column numbers (a,b or 'q_*' or 7-13), or the arm: left, right or moving"},
    "gripper": {"help": "the gripper's columns, array, feature or topic, or none (default: detected)"},
    "time": {"metavar": "COLUMN", "help": "the column or key with the timestamps, or none (default: detected)"},
    "format": {"help": f"{', '.join(sorted(FORMATS))} (default: detected)"},
    "columns": {"help": "names for all columns, where the file has none"},
    "rate": {"type": float, "metavar": "HZ", "help": "the sample rate, where the file has no times"},
    "time-unit": {"metavar": "UNIT", "help": "s, ms, us or ns"},
    "units": {"help": "deg converts all angles; or by column, like joint3=deg,rail=m"},
    "calibration": {
        "metavar": "KIND|FILE",
        "help": "SO-100 and SO-101: degrees, percent, old, counts, none, or LeRobot's calibration file of the arm; "
        "for two arms, left.json,right.json (default: detected)",
    },
    "pattern": {"metavar": "GLOB", "help": "read only the files whose paths match"},
    "task": {"help": "LeRobot: only this task"},
    "topic": {"help": "the ROS topic, array, key or LeRobot feature that holds the joints"},
    "mask": {"help": "robomimic: only the demos in this mask"},
    "objects": {
        "action": "append",
        "metavar": "NAME[=COLUMNS]",
        "help": "an object to read, like bread, bread=bx,by,bz or 'bread=obs/object[0:7],wxyz,mm'; may be repeated; "
        "none reads no objects (default: those that the format defines)",
    },
    "gripper-open": {"choices": ("high", "low"), "help": "the end at which the gripper is open (default: detected)"},
    "unwrap": {"action": "store_true", "default": None, "help": "undo angle wrap-around"},
    "trim": {"action": "store_true", "default": None, "help": "trim idle starts and ends"},
    "segment": {"action": "store_true", "default": None, "help": "cut a long log into its takes"},
    "skip-outliers": {"action": "store_true", "default": None, "help": "leave out takes that look aborted or wild"},
    "skip-bad": {"action": "store_true", "default": None, "help": "name bad recordings and go on without them"},
}
SIDED = (
    *("joints", "gripper", "time", "format", "columns", "rate", "units", "calibration"),
    *("task", "topic", "objects", "gripper-open", "segment"),
)

# Every option of reading, for both sides or one.
READING_FLAGS = (*_READING, *(f"{side}-{name}" for side in ("source", "target") for name in SIDED))


def _above(kind: type, least: float) -> Callable[[str], Any]:
    def number(text: str) -> Any:
        if not least < (value := kind(text)) < float("inf"):
            raise ArgumentTypeError(f"must be above {least:g}")
        return value

    return number


_COUNT, _POSITIVE, _SEED = _above(int, 0), _above(float, 0), _above(int, -1)


def _reading(parser: ArgumentParser, two_sides: bool = False) -> None:
    group = parser.add_argument_group("reading" + (" (both sides)" if two_sides else ""))
    for name, settings in _READING.items():
        group.add_argument(f"--{name}", **settings)
    for side in ("source", "target") if two_sides else ():
        group = parser.add_argument_group(f"reading the {side} alone")
        for name in SIDED:
            settings = {key: value for key, value in _READING[name].items() if key not in ("help", "metavar")}
            if settings.get("action") != "store_true":
                settings["metavar"] = name.upper().replace("-", "_")
            group.add_argument(f"--{side}-{name}", help=f"as --{name}", **settings)


def _exporting(parser: ArgumentParser, default: str = "csv", may_keep_cameras: bool = True) -> None:
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="OUT", help="the folder to write")
    parser.add_argument("--robot", help=_ROBOT)
    parser.add_argument(
        "--export",
        action="append",
        choices=EXPORTS,
        help=f"may be repeated (default: {default}); for LeRobot, choose lerobot-v3",
    )
    parser.add_argument(
        "--convention",
        choices=("auto", *CONVENTIONS),
        default="auto",
        help="the target's own names, units and order, or the robot's names and radians",
    )
    parser.add_argument(
        "--max-speed",
        type=_POSITIVE,
        default=1.0,
        metavar="SHARE",
        help="of the speed limits; 0.3 for Rethink's position player",
    )
    parser.add_argument(
        "--end-effector-pose", action="store_true", help="LeRobot: add the end effector's pose as a feature"
    )
    if may_keep_cameras:
        parser.add_argument(
            "--keep-cameras", action="store_true", help="LeRobot: keep each episode's videos, in step with it"
        )
    else:
        parser.set_defaults(keep_cameras=False)


def _mapping(parser: ArgumentParser, may_skip_export: bool = True) -> None:
    if may_skip_export:
        parser.add_argument("--no-export", action="store_true", help="skip the robot's checks and the export")
    else:
        parser.set_defaults(no_export=False)
    parser.add_argument("--seed", type=_SEED, default=0, help=_OF_RANDOM_NUMBERS)
    parser.add_argument("--source-robot", metavar="ROBOT", help=_SOURCE_ROBOT)


def _generating(parser: ArgumentParser, count: int | None, help: str) -> None:
    group = parser.add_mutually_exclusive_group()
    group.add_argument("-n", "--count", type=_COUNT, default=count, help=help)
    group.add_argument(
        "--scenes",
        type=Path,
        metavar="FILE",
        help='one motion for each placement in a JSON or YAML list like [{"bread": [x, y, z, qx, qy, qz, qw]}]',
    )


def _transfer_command(command: Callable[..., ArgumentParser]) -> None:
    parser = command("transfer", "transferring", "start here: turn one robot's recordings into motions for another")
    parser.add_argument("source", type=Path, help=_DATA)
    parser.add_argument(
        "target", type=Path, nargs="?", help="a few demonstrations on the target; with none, give --robot"
    )
    _generating(parser, None, "make this many motions, with new object placements (default: one for each recording)")
    _exporting(parser, "the target's own format")
    _mapping(parser, may_skip_export=False)
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="a setting of the map, like base_offset=[0,0,0.1]; the keys are below",
    )
    parser.set_defaults(n_basis=None)
    _reading(parser, two_sides=True)


def _data_commands(command: Callable[..., ArgumentParser]) -> None:
    parser = command("inspect", "inspecting", "show what was found and assumed in recordings")
    parser.add_argument("path", type=Path, help=_DATA)
    parser.add_argument("--plot", type=Path, metavar="PNG", help="draw the joints and the objects")
    parser.add_argument("--card", type=Path, metavar="YAML", help="write a data set card")
    parser.add_argument("--robot", help=_ROBOT)
    parser.add_argument("--all", action="store_true", help="list every recording and finding")
    _reading(parser)

    parser = command("download", "getting_data", "fetch a card's data set and unpack its joint files")
    parser.add_argument("card", type=Path, help="a card, or the name of one that comes with robofot")

    parser = command("simulate", "getting_data", "make synthetic demonstrations to try robofot on")
    parser.add_argument(
        "card", type=Path, help="bins-bread (Sawyer), bins-bread-baxter, bins-bread-so101, or another card"
    )
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="OUT", help="the folder to write")
    parser.add_argument("-n", "--count", type=_COUNT, metavar="N", help="how many (default: the card's)")
    parser.add_argument("--seed", type=_SEED, metavar="N", help="of the placements (default: the card's)")

    parser = command("map", "mapping", "map the source to the target robot, check the motions, and export them")
    parser.add_argument("source", type=Path, help=_DATA)
    parser.add_argument("target", type=Path, help=_DATA)
    _exporting(parser)
    _mapping(parser)
    parser.add_argument(
        "--method",
        help="motion-fot, which keeps each source motion's own path; fot (default), fot-paper, or a baseline like gpot",
    )
    parser.add_argument(
        "--pairs",
        metavar="names|FILE",
        help="recordings known to be one motion: those with equal names, or lines of SOURCE,TARGET; implies motion-fot",
    )
    parser.add_argument(
        "--n-basis", type=_COUNT, metavar="K", help="basis functions for each joint (fot: 20, motion-fot: 6)"
    )
    parser.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="a setting of the map; see below"
    )
    parser.add_argument("--cross-validate", action="store_true", help="choose the basis size and the penalties")
    _reading(parser, two_sides=True)

    parser = command("augment", "mapping", "make new demonstrations in the target's domain, and export them")
    parser.add_argument("source", type=Path, nargs="*", help=f"{_DATA}; with none, the target alone is varied")
    parser.add_argument("target", type=Path, help=_DATA)
    _generating(parser, 100, "how many (default: 100)")
    _exporting(parser, may_keep_cameras=False)
    _mapping(parser)
    _reading(parser, two_sides=True)

    parser = command("export", "mapping", "check motions against a robot, repair them, and export them")
    parser.add_argument("path", type=Path, help=_DATA)
    _exporting(parser)
    _reading(parser)


def _forecasting(parser: ArgumentParser, length: int | None, rate_help: str) -> None:
    """The options that define a row of `compare`'s table, beside its predictor."""
    parser.add_argument("--groups", metavar="REGEX", help="keep recordings together whose names agree in this part")
    parser.add_argument("--effort", type=_POSITIVE, default=1.0, help="times the usual training steps")
    parser.add_argument(
        "--method", default="motion-fot", help="the map: motion-fot (default), fot or a baseline like gpot"
    )
    parser.add_argument("--past", type=_COUNT, default=10, metavar="N", help="samples that are given (default: 10)")
    parser.add_argument("--future", type=_COUNT, default=10, metavar="N", help="samples to forecast (default: 10)")
    clock = parser.add_mutually_exclusive_group()
    stretch = "stretch recordings to N samples" + (f" (default: {length})" if length else "")
    clock.add_argument("--length", type=_COUNT, default=length, metavar="N", help=stretch)
    clock.add_argument("--clock-rate", type=_POSITIVE, metavar="HZ", help=rate_help)
    parser.add_argument("--robot", help=f"the target's: {_ROBOT}")
    parser.add_argument("--source-robot", metavar="ROBOT", help=_SOURCE_ROBOT)
    parser.add_argument("--workers", type=_COUNT, metavar="N", help="local processes (default: one for each core)")


def _train_command(command: Callable[..., ArgumentParser]) -> None:
    parser = command("train", "training", "train a policy or a predictor on all of your demonstrations")
    parser.add_argument("target", type=Path, help=_DATA)
    parser.add_argument(
        "--source", type=Path, action="append", default=[], metavar="S", help="other recordings; may be repeated"
    )
    parser.add_argument(
        "--policy", action="store_true", help="a policy, which commands the robot; a predictor only forecasts"
    )
    parser.add_argument(
        "-o", "--output", type=Path, required=True, metavar="FILE", help="the .safetensors or .onnx file to write"
    )
    parser.add_argument(
        "--predictor",
        metavar="NAME",
        help="like lstm, lstm/target or a card file (default: auto); for a policy mlp (default), lstm, anp or maml",
    )
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="a setting of the model, like hidden=256; see below",
    )
    parser.add_argument("--seed", type=_SEED, default=0, help=_OF_RANDOM_NUMBERS)
    parser.add_argument(
        "--folds", type=_SEED, default=5, metavar="N", help="of the cross-validation (default: 5); 0 skips it"
    )
    _forecasting(parser, None, "sample real seconds (default: 10, or more for short recordings)")
    _reading(parser, two_sides=True)


def _study_commands(command: Callable[..., ArgumentParser]) -> None:
    parser = command("compare", "comparing", "find out whether a source helps to predict a target")
    parser.add_argument("source", type=Path, nargs="+", help=f"{_DATA}; several are ranked")
    parser.add_argument("target", type=Path, help=_DATA)
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("comparison"),
        metavar="OUT",
        help="the folder to write (default: comparison)",
    )
    parser.add_argument(
        "--train", type=_COUNT, metavar="N", help="target demonstrations to learn from (default: up to 5)"
    )
    parser.add_argument(
        "--test-from", type=_COUNT, metavar="N", help="test on the shuffled recordings from this one on"
    )
    parser.add_argument(
        "--seeds", type=_COUNT, default=3, metavar="N", help="splits to average (default: 3); a verdict needs 2 or more"
    )
    parser.add_argument(
        "--predictors", metavar="A,B", help="like lstm, lstm/target or a card file (default: all but the paper's)"
    )
    _forecasting(parser, 100, "sample real seconds instead")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler to run on")
    parser.add_argument("--no-replay", action="store_true", help="skip the replays and the robot's checks")
    parser.add_argument("--track", action="store_true", help="log to MLflow as well")
    _reading(parser, two_sides=True)

    parser = command("replay", "replaying", "watch motions on a robot")
    parser.add_argument("path", type=Path, nargs="+", help=f"{_DATA}; several stand side by side")
    parser.add_argument(
        "-o", "--output", type=Path, action="append", metavar="FILE", help=".gif, .mp4 or .png (default: replay.gif)"
    )
    parser.add_argument("--robot", help=_ROBOT)
    parser.add_argument("--recording", default="0", metavar="WHICH", help="a name or a number (default: the first)")
    parser.add_argument("--predictor", type=Path, metavar="FILE", help="saved weights, shown against the truth")
    parser.add_argument("--frames", type=_above(int, 1), default=40, metavar="N", help="pictures to draw (default: 40)")
    parser.add_argument("--speed", type=_POSITIVE, default=1.0, help="times real time (default: 1)")
    parser.add_argument("--gui", action="store_true", help="open a live window")
    parser.add_argument("--seconds", type=_POSITIVE, help="close the window after this long")
    _reading(parser)

    parser = command("onnx", "projects", "export a trained predictor or policy, to run where torch is not installed")
    parser.add_argument("weights", type=Path, help="a .safetensors file from train, or from models/trained")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="FILE", help="the .onnx file to write")

    parser = command("init", "new_project", "start a DVC project in a new folder")
    parser.add_argument("folder", type=Path, help="where to make it")
    parser.add_argument(
        "--source", type=Path, action="append", metavar="S", help=f"{_DATA}; may be repeated (default: simulated)"
    )
    parser.add_argument("--target", type=Path, metavar="T", help="your demonstrations, likewise")
    parser.add_argument("--robot", help=f"the target's: {_ROBOT}")
    parser.add_argument("--source-robot", metavar="ROBOT", help=_SOURCE_ROBOT)
    _reading(parser, two_sides=True)

    parser = command("ui", "projects", "open this folder's MLflow store on loopback")
    parser.add_argument("--port", type=_COUNT, default=5000, help="to listen on (default: 5000)")

    parser = command("stage", "projects", "run one step of dvc.yaml")
    steps = f"{', '.join(STAGES)}; or {SHOW}, which prints the results again"
    parser.add_argument("name", choices=(*STAGES, SHOW), metavar="name", help=steps)

    parser = command("studies", "projects", "run the paper's studies on simulated curves")
    parser.add_argument(
        "names", nargs="*", help="mixtures, basis-size, sample-size, noise, bases, penalties, swiss-roll (default: all)"
    )
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("results/studies"),
        metavar="OUT",
        help="the folder to write (default: results/studies)",
    )
    parser.add_argument("--seeds", type=_COUNT, default=10, metavar="N", help="repetitions (default: 10)")
    parser.add_argument("--no-track", action="store_true", help="do not log to MLflow")


def build_parser() -> ArgumentParser:
    style: dict[str, Any] = {"allow_abbrev": False, "formatter_class": RawDescriptionHelpFormatter}
    description = "Turn another robot's many recordings and your own few into motions and a policy."
    root = ArgumentParser("robofot", description=description, epilog=help_texts.FIRST_STEPS, **style)
    root.add_argument("--version", action="version", version=f"robofot {__version__}")
    commands = root.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, module: str, summary: str) -> ArgumentParser:
        texts: dict[str, Any] = {"usage": help_texts.usage(name), "epilog": help_texts.epilog(name)}
        description = textwrap.fill(summary[0].upper() + summary[1:] + ".", 79)
        parser = commands.add_parser(name, help=summary, description=description, **texts, **style)
        parser.set_defaults(handler=(module, f"run_{name}"))
        return parser

    _transfer_command(command)
    _train_command(command)
    _data_commands(command)
    _study_commands(command)
    return root


@cache
def _train_defaults() -> Namespace:
    return build_parser().parse_args(["train", "TARGET", "-o", "FILE"])


def value_of(arguments: Namespace, flag: str) -> Any:
    return getattr(arguments, flag.replace("-", "_"))


def is_given(arguments: Namespace, flag: str) -> bool:
    """Whether one of `train`'s options has another value than its default there."""
    return value_of(arguments, flag) != value_of(_train_defaults(), flag)
