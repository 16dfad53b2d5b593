"""What each command's help shows around its options: its usage, its examples, and the keys of `--set`.

The keys are listed here so that help needs no heavy import. A test holds them to the estimators' own.
"""

import textwrap
from collections.abc import Mapping

MOTION_FOT_KEYS = {
    "base_offset": "the source's base in the target's base frame: [x, y, z] in m, and optionally roll, pitch, yaw",
    "tool_offset": "the target's tool in the source's tool frame, likewise",
    "trust": "from 0 to 1, in place of the estimated one; 1 is plain retargeting",
    "n_basis, max_iter": "basis functions for each joint, and iterations, where joints are matched",
    "source_robot, target_robot, seed": "as the options",
}
FOT_KEYS = {
    "n_basis, basis, detail": "the number and the kind of basis functions, and whether what they miss is added back",
    "coupling": "entropic, exact, power or entropic-power",
    "epsilon, gamma, power, unbalanced": "the coupling's penalties",
    "operator, intercept, prior, eta, scale": "the operator's form, its prior and that prior's weight",
    "init, restarts, solver, learning_rate, max_iter, tol, memory_gb, seed": "the solver",
    "regularisation": "the main penalty of a baseline map",
}
_TRAINING_KEYS = {"steps, batch_size, learning_rate, weight_decay, hidden, layers, device": "the network's training"}
POLICY_KEYS = _TRAINING_KEYS | {
    "backbone": "mlp, lstm, anp or maml",
    "generated": "how many motions to generate for new placements",
    "perturbation": "the size of the errors that it learns to recover from",
    "lag": "seconds by which the arm trails its commands",
    "grasp_input": "whether the grasp's position stands for an object that was not tracked",
}
PREDICTOR_KEYS = _TRAINING_KEYS | {
    "stop_early, output": "whether validation ends the training; offsets or absolute angles",
    "folds, curves": "auto: its cross-validation's folds, and the trajectories that it generates",
    "latent, heads": "anp and ranp: the latent's size, and the attention's heads",
    "backbone, tasks, tasks_per_step, inner_steps, inner_learning_rate, first_order, engine": "maml",
    "adapt_steps, pushed_adapt_steps": "maml and tl: steps on the target, after the raw or the mapped source",
    "adapt_learning_rate, pushed_adapt_learning_rate": "tl: their learning rates",
}
_KEYS = {
    "transfer": {"": MOTION_FOT_KEYS},
    "map": {" for motion-fot": MOTION_FOT_KEYS, " for the other maps": FOT_KEYS},
    "train": {" for a policy": POLICY_KEYS, " for a predictor": PREDICTOR_KEYS},
}

# By command: its arguments, and then examples.
_USAGES = {
    "transfer": (
        "SOURCE [TARGET] -o OUT",
        "their-sawyer my-five -o out",
        "their-sawyer my-five -o out -n 500",
        "their-sawyer --robot panda -o out",
    ),
    "train": (
        "TARGET -o FILE",
        "my-five --source their-sawyer --policy -o policy.safetensors",
        "my-five --predictor lstm --set hidden=256 -o lstm.onnx",
    ),
    "inspect": ("PATH", "my-five --plot takes.png", "log.csv --joints 'q_*' --gripper grip --units deg"),
    "simulate": ("CARD -o OUT", "bins-bread-so101 -n 5 -o my-five"),
    "download": ("CARD", "roboturk-bins-bread"),
    "map": ("SOURCE TARGET -o OUT", "their-sawyer my-five --method motion-fot -o out"),
    "augment": ("[SOURCE ...] TARGET -o OUT", "my-five -n 200 -o more"),
    "export": ("PATH -o OUT", "my-five --robot ur5e --export lerobot-v3 -o checked"),
    "compare": ("SOURCE [SOURCE ...] TARGET", "their-sawyer my-twenty --predictors auto"),
    "replay": ("PATH [PATH ...]", "out/csv my-five -o side-by-side.gif"),
    "onnx": ("WEIGHTS -o FILE", "policy.safetensors -o policy.onnx"),
    "init": ("FOLDER", "study --source their-sawyer --target my-five", "study"),
    "ui": ("", "--port 5001"),
    "stage": ("NAME", "show"),
    "studies": ("[NAME ...]", "mixtures noise --seeds 3"),
}
FIRST_STEPS = """to begin:
  robofot inspect TARGET                 # check that your few demonstrations are read rightly
  robofot transfer SOURCE TARGET -o out  # turn someone else's many into motions for your robot
  robofot train TARGET --source SOURCE --policy -o policy.safetensors"""
_WIDTH = 79


def usage(command: str) -> str:
    return " ".join(filter(None, ["robofot", command, _USAGES[command][0], "[options]"]))


def _key_lines(keys: Mapping[str, str]) -> list[str]:
    return [
        textwrap.fill(f"{names}: {meaning}", _WIDTH, initial_indent="  ", subsequent_indent="      ")
        for names, meaning in keys.items()
    ]


def epilog(command: str) -> str:
    blocks = [[f"keys of --set{whose}:", *_key_lines(keys)] for whose, keys in _KEYS.get(command, {}).items()]
    blocks.append(["example:", *(f"  robofot {command} {example}" for example in _USAGES[command][1:])])
    return "\n\n".join(map("\n".join, blocks))
