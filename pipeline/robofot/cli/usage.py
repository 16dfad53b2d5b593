"""What a trained model does, and the lines of Python that use its file. Those have users' names only as `repr`s."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from robofot.data.trajectory import Array, Trajectory
from robofot.forecast.forecaster import Forecaster
from robofot.forecast.policy.estimator import Policy


def is_onnx(path: Path) -> bool:
    return path.suffix.casefold() == ".onnx"


def _numbers(values: Array) -> str:
    return repr([round(value, 3) + 0.0 for value in values.tolist()])


def _names(names: Iterable[str]) -> str:
    return ", ".join(map(repr, names))


def _session(path: Path) -> list[str]:
    return ["import numpy as np, onnxruntime", f"session = onnxruntime.InferenceSession({str(path)!r})"]


def describe(model: Forecaster | Policy) -> str:
    if isinstance(model, Policy):
        return (
            f"It commands the robot {model.rate_:.4g} times a second, and forecasts {model._horizon:.2g} s to do so. A "
            "forecast error is not a success rate: only running the task shows that. No policy of robofot's has run "
            "on a real robot."
        )
    text = f"It forecasts {model.future} samples from the last {model.past}, {model.step_seconds_:.4g} s apart"
    if model.length:
        text += f" (1/{model.length - 1} of a typical recording; --clock-rate suits a running robot better)"
    return f"{text}. It does not control the robot: for that, train with --policy."


def usage(model: Forecaster | Policy, path: Path, example: Trajectory) -> list[str]:
    """The program's input is the robot at rest where the `example` starts."""
    lines = _policy_usage(model, path, example) if isinstance(model, Policy) else _predictor_usage(model, path, example)
    return [*lines, *_conversion(example)]


def _conversion(example: Trajectory) -> list[str]:
    """For an SO arm, from LeRobot's values to the model's."""
    if not example.layout or not example.layout.calibration:
        return []
    columns = {column.name: column for column in example.layout.columns}
    zeros, ones = (np.array([columns[name].from_file(np.array(it)) for name in example.joints]) for it in (0.0, 1.0))
    return [
        "# From LeRobot's values: positions = scale * values + offset. Back: values = (command - offset) / scale",
        f"scale, offset = {(ones - zeros).round(7).tolist()}, {(zeros.round(6) + 0.0).tolist()}",
    ]


def _predictor_usage(model: Forecaster, path: Path, example: Trajectory) -> list[str]:
    if is_onnx(path):
        opening, forecast = _session(path), "(future,) = session.run(['future'], {'past': np.float32(past)})"
    else:
        opening = ["import numpy as np, robofot", f"model = robofot.Forecaster.load({str(path)!r})"]
        forecast = "future = model.predict(past)"
    start = example.positions[0, [list(example.joints).index(joint) for joint in model.joints_]]
    return [
        *opening,
        f"# Your last {model.past} samples, oldest first, in radians: {_names(model.joints_)}",
        f"past = np.tile({_numbers(start)}, (1, {model.past}, 1))",
        f"{forecast}  # (1, {model.future}, {len(model.joints_)})",
    ]


def _policy_inputs(policy: Policy, example: Trajectory, for_onnx: bool) -> dict[str, str]:
    """The expression for each input that it has, with a comment."""
    inputs = {"positions": f"{_numbers(example.positions[0])}  # in radians: {_names(policy.joints_)}"}
    if example.gripper is not None:
        inputs["gripper"] = f"{_numbers(example.gripper[0])}  # as recorded: {_names(policy.gripper_names_)}"
    poses = {name: placements[0] for name, placements in policy.objects_.items()}
    if policy._fitted.grasps:
        meaning = "where to grasp, in metres in the robot's base frame"
    else:
        meaning = "in metres, with any quaternion as x, y, z, w"
    if poses and for_onnx:  # which takes a quaternion even where it is not used
        rows = (_numbers(pose if len(pose) == 7 else np.r_[pose, 0, 0, 0, 1]) for pose in poses.values())
        inputs["objects"] = f"[{', '.join(rows)}]  # {_names(poses)}: {meaning}"
    elif poses:
        items = (f"{name!r}: {_numbers(pose)}" for name, pose in poses.items())
        inputs["objects"] = f"{{{', '.join(items)}}}  # {meaning}"
    return inputs


def _policy_usage(policy: Policy, path: Path, example: Trajectory) -> list[str]:
    inputs = _policy_inputs(policy, example, is_onnx(path))
    tick = [f"# Then {policy.rate_:.4g} times a second, with what you measure:"]
    tick += [f"{name} = {value}" for name, value in inputs.items()]
    if not is_onnx(path):
        given = ", ".join(name if name in inputs else "None" for name in ("positions", "gripper", "objects"))
        return [
            "import robofot",
            f"policy = robofot.Policy.load({str(path)!r})",
            "policy.reset()  # before each episode",
            *tick,
            f"command, gripper_command = policy.select_action({given})",
        ]
    commands = ["command", "gripper_command"] if "gripper" in inputs else ["command"]
    given = ", ".join(f"{name!r}: np.float32({name})" for name in inputs)
    return [
        *_session(path),
        "state = np.zeros(session.get_inputs()[-1].shape, np.float32)  # before each episode",
        *tick,
        f"inputs = {{{given}, 'state': state}}",
        f"{', '.join(commands)}, state, valid = session.run({[*commands, 'next_state', 'valid']!r}, inputs)",
        "if not valid: raise ValueError('An input is implausible, so there is no command. Stop the robot.')",
    ]
