"""`robofot replay`."""

from argparse import Namespace
from pathlib import Path

import numpy as np

from robofot.cli.inputs import card_for, check_apart, read_apart
from robofot.data.batch import as_batch
from robofot.data.trajectory import Trajectory
from robofot.errors import SettingError, printable, suggestion
from robofot.kinematics.matching import in_radians, rig_for_replay
from robofot.sim.render import Panel
from robofot.sim.replay import check_display, check_outputs, replay, watch
from robofot.sim.setups import scene_of

_MAX_FRAMES = 2000


def _panel(path: Path, arguments: Namespace, outputs: list[Path]) -> Panel:
    card = card_for(path, arguments)
    curves = {curve.name: curve for curve in read_apart(card, outputs)}
    which = arguments.recording
    if which not in curves and which.isdecimal() and int(which) < len(curves):
        which = list(curves)[int(which)]
    if which not in curves:
        raise SettingError(f"{path}: has no recording {which!r} among its {len(curves)}. {suggestion(which, curves)}")
    rig = rig_for_replay(curves[which], card.robot)
    return Panel(which, in_radians(curves[which], rig), rig, setup=scene_of(Path(card.path or path)))


def _with_forecast(panel: Panel, weights: Path) -> list[Panel]:
    """The truth with each moment's forecast drawn on, and the robot where it was predicted to be by then."""
    from robofot.forecast.forecaster import Forecaster

    model, curve = Forecaster.load(weights), panel.trajectory
    joints = as_batch([curve], "recording").with_joints(model.joints_, "recording").joints
    past = model.windows([curve])[0]
    forecasts = model.predict(past)[..., [joints.index(joint) for joint in curve.joints]]
    count = len(past) + model.past + model.future - 1
    times = curve.time
    if model.length or model.rate:
        times = times[0] + np.arange(count) * (1 / model.rate if model.rate else curve.duration / (count - 1))
    lead = model.past + model.future - 1
    poses = np.vstack([curve.at(times[:lead]), forecasts[:, -1]])
    predicted = Trajectory(curve.name, times, poses, curve.joints, curve.simulated)
    return [
        Panel("truth; forecast in orange", curve, panel.rig, (times[model.past - 1 :][: len(past)], forecasts)),
        Panel(f"predicted {model.future} samples before", predicted, panel.rig, reference=curve),
    ]


def run_replay(arguments: Namespace) -> None:
    outputs = arguments.output or ([] if arguments.gui else [Path("replay.gif")])
    check_outputs(outputs)
    if arguments.frames > _MAX_FRAMES:
        raise SettingError(f"--frames {arguments.frames} is past the limit of {_MAX_FRAMES}. Lower it.")
    if arguments.gui:
        if arguments.output or len(arguments.path) > 1:
            raise SettingError("--gui shows one path and writes no file. Leave out -o and the other paths.")
        check_display()
    weights = [arguments.predictor] if arguments.predictor else []
    check_apart([*arguments.path, *weights], [card_for(path, arguments) for path in arguments.path], outputs)
    panels = [_panel(path, arguments, outputs) for path in arguments.path]
    if arguments.predictor:
        panels = [*_with_forecast(panels[0], arguments.predictor), *panels[1:]]
    if arguments.gui:
        print("Space pauses, the sliders set speed and time, and Q closes the window.", flush=True)
        watch(panels[0], arguments.speed, arguments.seconds)
        return
    replay(panels, outputs, arguments.frames, arguments.speed)
    print(
        printable(
            f"Replay of {panels[0].trajectory.name} on {panels[0].rig.robot.name}: {', '.join(map(str, outputs))}"
        )
    )
