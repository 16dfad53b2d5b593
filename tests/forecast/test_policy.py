"""A policy in closed loop, on simulated tasks whose right outcome is known."""

import json
import sys
import warnings
from dataclasses import replace
from subprocess import PIPE

import numpy as np
import pytest
from cells import RATE, Cell, press
from closed_loop import rollout
from helpers import ROOT
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import robofot
from robofot import Policy, RobofotError, RobofotWarning
from robofot.forecast.policy.features import Scene, Tool, homogeneous, rotation_terms
from robofot.kinematics.matching import rig_for
from robofot.kinematics.robots import get_robot

pytestmark = pytest.mark.xdist_group("policy")

BIN = np.array([0.45, 0.3, 0.08])
# Its gripper starts closed, and is open at its high end.
CELL = Cell("panda", changes={"bin": BIN}, frame=(0.3, -0.2, 0.8, 1.0), gripper=(0, 85, 20))
FIVE, UNSEEN = CELL.record(5), CELL.record(8, seed=9)
SMALL = {"generated": 150, "steps": 1200, "hidden": 96, "batch_size": 128, "learning_rate": 0.008}
TINY = {"generated": 10, "steps": 20, "hidden": 16, "batch_size": 32}
START = FIVE[0].positions[0], FIVE[0].gripper[0], {"bread": FIVE[0].objects["bread"][0]}


@pytest.fixture(scope="module")
def trained():
    return Policy("panda", **SMALL).fit(FIVE, Cell("sawyer").record(25, seed=1), "sawyer")


@pytest.fixture
def policy(trained):
    trained.reset()
    return trained


def delivers(policy, shown, act=None, **options):
    policy.reset()
    return np.linalg.norm(rollout(CELL, act or policy.select_action, shown, **options)[0] - BIN) < 0.04


def test_it_does_the_task_on_new_placements_with_no_notice_where_one_that_sees_no_object_does_not(policy):
    with warnings.catch_warnings():
        warnings.simplefilter("error", RobofotWarning)
        assert sum(delivers(policy, shown) for shown in UNSEEN) >= 7
    assert policy.progress_ > 0.95 and policy.novelty_ < 1
    blind = Policy("panda", grasp_input=False, **SMALL | {"generated": 0, "steps": 500})
    blind.fit([replace(it, objects={}) for it in FIVE])
    assert sum(delivers(blind, shown) for shown in UNSEEN) <= 4


def test_it_recovers_from_a_push(policy):
    push = RATE, np.array([0.1, -0.08, 0, 0.08, 0, 0, 0.1])
    assert sum(delivers(policy, shown, push=push) for shown in UNSEEN[:4]) >= 3


def test_it_tries_again_after_a_missed_grasp(policy):
    assert sum(delivers(policy, shown, misses=1, seconds=16) for shown in UNSEEN[:4]) >= 3


def test_a_blocked_arm_does_not_go_on_to_the_grasp(policy):
    for _ in range(10 * RATE):
        command, _ = policy.select_action(*START)
    assert policy.progress_ < 0.25 and np.abs(command - START[0]).max() < 0.3


@given(st.integers(0, 99))
def test_commands_keep_to_the_robots_ranges_and_speeds_whatever_it_is_given(trained, seed):
    rig, rng = rig_for(trained.joints_, "panda"), np.random.default_rng(seed)
    lower, upper = rig.limits("lower"), rig.limits("upper")
    trained.reset()
    commands = [START[0], trained.select_action(*START)[0]]
    for _ in range(20):
        objects = {"bread": np.r_[rng.uniform(-0.5, 1, 3), Rotation.random(random_state=rng).as_quat()]}
        command, gripper = trained.select_action(rng.uniform(lower, upper), rng.uniform(0, 85, 1), objects)
        commands.append(command)
        assert gripper[0] in (0, 20, 85)
    assert ((lower <= commands) & (commands <= upper)).all()
    assert (np.abs(np.diff(commands, axis=0)) <= rig.limits("speed") / RATE + 1e-12).all()


def test_the_robots_own_speed_limit_holds_where_the_demonstrations_pass_it():
    hasty = [replace(it, time=it.time / 10) for it in FIVE]
    policy = Policy("panda", **TINY | {"generated": 0}).fit(hasty)
    commands = rollout(CELL, policy.select_action, FIVE[0], seconds=3)[1][:, :7]
    speeds = np.abs(np.diff(commands, axis=0)) * policy.rate_ / rig_for(policy.joints_, "panda").limits("speed")
    assert policy.rate_ == pytest.approx(10 * RATE) and 0.5 < speeds.max() <= 1 + 1e-9


BREAD = START[2]["bread"]


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ((START[0] + [0, 0, 0.9, 0, 0, 0, 0], *START[1:]), r"The joints are 0\.\d\d rad from anything"),
        ((*START[:2], {"bread": BREAD + 0.3 * np.eye(7)[2]}), r"'bread' is (29|30) cm from anything"),
        ((*START[:2], {"bread": np.r_[BREAD[:3], np.roll(BREAD[3:], 1)]}), r"'bread' is tilted by \d+°"),
    ],
)
def test_it_says_once_an_episode_that_an_input_is_far_from_all_it_has_seen(policy, inputs, message):
    for _ in range(2):
        policy.reset()
        with pytest.warns(RobofotWarning, match=message) as caught:
            policy.select_action(*inputs)
            novelty = policy.novelty_
            policy.select_action(*inputs), policy.select_action(*inputs)
        assert len(caught) == 1 and novelty > 1


BAD = {
    "positions has shape \\(6,\\), but this policy takes \\(7,\\): panda_joint1": (START[0][:6], *START[1:]),
    "positions has shape \\(1, 7\\)": (START[0][None], *START[1:]),
    "positions must be numbers": ("home", *START[1:]),
    "panda_joint3 is nan": (START[0] * [1, 1, np.nan, 1, 1, 1, 1], *START[1:]),
    "far outside its range .* in radians": (np.degrees(START[0]), *START[1:]),
    "gripper has shape \\(0,\\)": (START[0], None, START[2]),
    "gripper is inf": (START[0], np.inf, START[2]),
    "gripper is 1000, far outside": (START[0], 1000, START[2]),
    "lacks 'bread': it is empty": (*START[:2], None),
    "lacks 'bread': it has only 'loaf'": (*START[:2], {"loaf": BREAD}),
    "must be a dictionary": (*START[:2], BREAD),
    "'bread' has a pose of shape \\(3,\\)": (*START[:2], {"bread": BREAD[:3]}),
    "'bread' has a NaN": (*START[:2], {"bread": BREAD * [1, 1, 1, 1, np.nan, 1, 1]}),
    "quaternion of length 0,": (*START[:2], {"bread": 0 * BREAD}),
    "m from where the demonstrations have it": (*START[:2], {"bread": np.r_[1000 * BREAD[:3], BREAD[3:]]}),
}


@pytest.mark.parametrize("message", BAD)
def test_a_bad_input_yields_no_command_and_changes_nothing(policy, message):
    wanted = [policy.select_action(*START)[0] for _ in range(4)]
    policy.reset()
    for command in wanted:  # on the ticks between two predictions too
        with pytest.raises(RobofotError, match=message):
            policy.select_action(*BAD[message])
        np.testing.assert_array_equal(policy.select_action(*START)[0], command)


def test_bad_data_and_settings():
    with pytest.raises(RobofotError, match="not fitted"):
        Policy().select_action(*START)
    with pytest.raises(RobofotError, match="Did you mean 'lstm'"):
        Policy(backbone="lsmt")
    with pytest.raises(RobofotError, match="Did you mean 'steps'"):
        Policy(step=3)
    with pytest.raises(RobofotError, match="needs timestamps"):
        Policy().fit(np.zeros((5, 20, 7)))
    with pytest.raises(RobofotError, match="'demo4' none"):
        Policy().fit([*FIVE[:4], replace(FIVE[4], gripper=None)])
    with pytest.raises(RobofotError, match="lack the object 'bread'"):
        Policy().fit([*FIVE[:4], replace(FIVE[4], objects={})])


def test_with_nothing_tracked_it_grasps_where_it_is_told():
    policy = Policy("panda", **SMALL).fit([replace(it, objects={}) for it in CELL.record(12)])
    assert list(policy.objects_) == ["grasp"]
    np.testing.assert_allclose(policy.objects_["grasp"][:5], [CELL.grasp(it)[0] for it in FIVE], atol=2e-3)

    def told(shown):
        grasp = {"grasp": CELL.starts(shown)["bread"][:3]}
        return lambda positions, gripper, _: policy.select_action(positions, gripper, grasp)

    assert sum(delivers(policy, shown, told(shown)) for shown in UNSEEN[:5]) >= 4
    with pytest.raises(RobofotError, match=r"give where to grasp, like \{'grasp': \(x, y, z\)\}"):
        policy.select_action(*START[:2], {})


def inline_gripper(it):
    return replace(it, positions=np.c_[it.gripper, it.positions], joints=("gripper", *it.joints), gripper=None)


ODD = {
    "lstm": ({"backbone": "lstm"}, FIVE),
    "anp": ({"backbone": "anp"}, FIVE),
    "maml": ({"backbone": "maml"}, FIVE),
    "one demonstration": ({}, FIVE[:1]),
    "a gripper among the joints": ({}, list(map(inline_gripper, FIVE))),
    "no gripper": ({}, Cell("ur5", press, gripper=None).record(5)),
    "no objects and no grasp": ({"grasp_input": False}, [replace(it, objects={}) for it in FIVE]),
    "an unknown robot": ({"robot": None}, [replace(it, joints=tuple("abcdefg")) for it in FIVE]),
}


@pytest.mark.parametrize("case", ODD)
def test_it_takes_what_a_recording_holds_and_is_the_same_after_loading(case, tmp_path):
    settings, five = ODD[case]
    policy = Policy(**{"robot": "ur5" if case == "no gripper" else "panda", **TINY, **settings}).fit(five)
    policy.save(tmp_path / "policy.safetensors")
    loaded, shown = Policy.load(tmp_path / "policy.safetensors"), five[0]
    for tick in range(5):
        gripper = None if shown.gripper is None else shown.gripper[tick]
        inputs = shown.positions[tick], gripper, {name: poses[tick] for name, poses in shown.objects.items()}
        found = policy.select_action(*inputs)
        assert [len(it) for it in found] == [len(shown.joints), len(shown.gripper_names)]
        np.testing.assert_array_equal(np.hstack(found), np.hstack(loaded.select_action(*inputs)))
    assert (loaded.joints_, loaded.rate_, loaded.settings) == (shown.joints, policy.rate_, policy.settings)
    assert 0 < loaded._forecast_error(five) < 0.1


def test_the_same_seed_gives_the_same_policy():
    first, second, other = (Policy("panda", seed, **TINY).fit(FIVE).select_action(*START)[0] for seed in (3, 3, 4))
    assert (first == second).all() and (first != other).any()


def test_its_forecasts_beat_holding_still(policy):
    ahead = round(policy._horizon * RATE)
    held = [np.mean((it.positions[step:] - it.positions[:-step]) ** 2) for it in UNSEEN for step in range(1, ahead + 1)]
    assert policy._forecast_error(UNSEEN) < 0.3 * np.mean(held)


def test_a_file_of_the_other_kind_is_named_as_such(policy, tmp_path):
    policy.save(path := tmp_path / "policy.safetensors")
    with pytest.raises(RobofotError, match=r"holds a policy, not a forecaster. Open it with robofot.Policy.load"):
        robofot.Forecaster.load(path)
    with pytest.raises(RobofotError, match=r"robofot.Forecaster.load"):
        Policy.load(ROOT / "tests/stored/v2/lstm.safetensors")
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(RobofotError, match="is damaged"):
        Policy.load(path)


# Serves the ONNX file over its standard streams, as the lines in docs/policy.md run it.
WITHOUT_TORCH = """import json, sys
sys.modules["torch"] = sys.modules["robofot"] = None
import numpy as np, onnxruntime
session = onnxruntime.InferenceSession(sys.argv[1])
print(json.dumps(session.get_modelmeta().custom_metadata_map), flush=True)
names, state = [it.name for it in session.get_outputs()], np.zeros(session.get_inputs()[-1].shape, np.float32)
for line in sys.stdin:
    given = {name: np.array(value, np.float32) for name, value in json.loads(line).items()}
    found = dict(zip(names, session.run(None, {**given, "state": state})))
    state = found.pop("next_state")
    print(json.dumps({name: value.tolist() for name, value in found.items()}), flush=True)"""


def test_the_onnx_file_does_the_task_in_closed_loop_without_torch(policy, tmp_path, spawn):
    policy.to_onnx(path := tmp_path / "policy.onnx")
    server = spawn(sys.executable, "-c", WITHOUT_TORCH, path, stdin=PIPE, stdout=PIPE, text=True)
    facts = {key: json.loads(value) for key, value in json.loads(server.stdout.readline()).items()}
    assert (facts["objects"], facts["joints"], facts["rate"]) == (["bread"], list(policy.joints_), policy.rate_)
    assert str(ROOT).encode() not in path.read_bytes()

    def ask(positions, gripper, objects):
        given = {"positions": positions, "gripper": gripper, "objects": [objects["bread"]]}
        print(json.dumps({name: np.array(it).tolist() for name, it in given.items()}), file=server.stdin, flush=True)
        return json.loads(server.stdout.readline())

    for message in ("panda_joint3 is nan", "far outside its range .* in radians", "quaternion of length 0,"):
        refused = ask(*BAD[message])
        assert refused["valid"] == [False] and np.isnan([*refused["command"], *refused["gripper_command"]]).all()

    def act(*inputs):
        found, wanted = ask(*inputs), policy.select_action(*inputs)
        np.testing.assert_allclose(found["command"], wanted[0], atol=1e-3)
        np.testing.assert_allclose(
            [found["novelty"], found["progress"]], [[policy.novelty_], [policy.progress_]], 0, 0.02
        )
        return np.array(found["command"]), np.array(found["gripper_command"])

    assert delivers(policy, UNSEEN[0], act)


@given(st.sampled_from(["sawyer", "baxter", "so101", "g1"]), st.integers(0, 99))
def test_its_kinematics_and_rotations_agree_with_the_others(robot, seed):
    chain, rng = rig_for(get_robot(robot).arms[0], robot).chains[0], np.random.default_rng(seed)
    joints, (base, usual) = rng.uniform(-2, 2, (4, len(chain.lower))), Rotation.random(2, rng).as_matrix()
    tool = Tool.of(chain, list(range(1, joints.shape[1] + 1)), joints.shape[1] + 1, homogeneous(base, [1, 2, 3]), usual)
    (positions, rotations), wanted = tool.pose(np, np.c_[np.ones(4), joints]), chain.forward(joints)
    np.testing.assert_allclose(positions, wanted[0] @ base.T + [1, 2, 3], atol=1e-9)
    np.testing.assert_allclose(rotations, base @ wanted[1] @ usual.T, atol=1e-9)
    turn = Rotation.random(1, rng)
    found = Scene((), rotation_terms(usual)[None], 1).rotations(-1.01 * turn.as_quat())
    np.testing.assert_allclose(found, turn.as_matrix() @ usual.T, atol=1e-9)
