"""The makers' figures, a URDF's finer limits, and checking the robot as it is exported."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import LEFT_ARM, RIGHT_ARM, SAWYER, arm_motions, closing, table

import robofot
from robofot import Trajectory
from robofot.kinematics.matching import recognise, rig_for
from robofot.kinematics.robots import get_robot
from robofot.sim.world import World

# d1, a2, a3, d4, d5 and d6, as Universal Robots publishes them
DH = {
    "ur3e": (0.15185, -0.24355, -0.2132, 0.13105, 0.08535, 0.0921),
    "ur5e": (0.1625, -0.425, -0.3922, 0.1333, 0.0997, 0.0996),
    "ur10e": (0.1807, -0.6127, -0.57155, 0.17415, 0.11985, 0.11655),
    "ur16e": (0.1807, -0.4784, -0.36, 0.17415, 0.11985, 0.11655),
    "ur5": (0.089159, -0.425, -0.39225, 0.10915, 0.09465, 0.0823),
}


def visit(joints, start, goal, seconds=4.0):
    time = np.linspace(0, seconds, 81)
    bump = np.sin(np.pi * time / seconds)[:, None] ** 2
    return Trajectory("visit", time, start + bump * np.subtract(goal, start), joints)


@pytest.mark.parametrize("name", DH)
def test_a_ur_follows_its_denavit_hartenberg_table_and_can_move(name):
    d1, a2, a3, d4, d5, d6 = DH[name]
    rig, angles = rig_for(get_robot(name).arms[0], name), np.random.default_rng(0).uniform(-3, 3, 6)
    pose = np.diag([-1.0, -1, 1, 1])  # the URDF's base is turned by half a circle
    for angle, a, d, twist in zip(
        angles, (0, a2, a3, 0, 0, 0), (d1, 0, 0, d4, d5, d6), (1, 0, 0, 1, -1, 0), strict=True
    ):
        c, s, ct, st = np.cos(angle), np.sin(angle), 1 - abs(twist), twist
        pose = pose @ [[c, -s * ct, s * st, a * c], [s, c * ct, -c * st, a * s], [0, st, ct, d], [0, 0, 0, 1]]
    position, rotation = rig.chains[0].forward(angles)
    np.testing.assert_allclose(np.c_[rotation, position], pose[:3], atol=1e-8)
    ready = np.array([0, -1.4, 1.6, -1.77, -1.57, 0])
    reach, folded = visit(rig.joints, ready, ready + 0.4), visit(rig.joints, ready, [0, -1.4, 3.1, 0, 0, 0])
    first, second = robofot.make_playable([reach, folded], name).verdicts
    assert not first.rejected and not first.repairs and "collision" in (second.rejected, *second.repairs)


def test_the_makers_limits():
    ur3, so101 = (rig_for(get_robot(name).arms[0], name) for name in ("ur3", "so101"))
    assert ur3.limits("effort").tolist() == [56, 56, 28, 12, 12, 12] and ur3.limits("speed")[-1] == 2 * np.pi
    assert (so101.limits("speed").max(), so101.limits("effort").max()) == (4.4, 1.9)


def test_an_fr3_has_its_own_ranges():
    names, ready = [f"fr3_joint{index}" for index in range(1, 8)], [0, -0.5, 0, -2.0, 0, 1.6, 0.8]
    low, high = (visit(names, ready, [*ready[:5], wrist, 0.8]) for wrist in (0.3, 4.4))
    assert recognise(names).robot.name == "fr3"
    assert ["range" in it.repairs for it in robofot.make_playable([low, high]).verdicts] == [True, False]
    with pytest.warns(robofot.RobofotWarning, match="--robot fr3"):
        assert [it.rejected for it in robofot.make_playable([low, high], "panda").verdicts] == [None, "range"]
    assert robofot.make_playable([replace(high, joints=get_robot("panda").arms[0])], "fr3").kept


def chain_urdf(path, *extras):
    links = "".join(f'<link name="l{index}"/>' for index in range(len(extras) + 1))
    joints = "".join(
        f'<joint name="j{index}" type="revolute"><parent link="l{index}"/><child link="l{index + 1}"/>'
        f'<origin xyz="0.1 0 0"/><axis xyz="0 0 1"/>{extra}</joint>'
        for index, extra in enumerate(extras)
    )
    path.write_text(f'<robot name="chain">{links}{joints}</robot>')
    return get_robot(path)


def limit(lower=-2, upper=2, speed=1):
    return f'<limit lower="{lower}" upper="{upper}" velocity="{speed}" effort="9"/>'


def test_mimics_of_mimics_their_own_limits_and_soft_limits(tmp_path):
    robot = chain_urdf(
        tmp_path / "a.urdf",
        limit(),
        limit(-3, 1) + '<mimic joint="j2" multiplier="-2" offset="0.1"/>',
        limit() + '<mimic joint="j0" multiplier="1.5" offset="0.2"/>',
        limit() + '<safety_controller soft_lower_limit="-1" soft_upper_limit="1.5" k_velocity="1"/>',
        limit() + '<safety_controller soft_lower_limit="0" soft_upper_limit="0" k_velocity="1"/>',
    )
    assert robot.mimic_positions({"j0": 0.3}) == pytest.approx({"j2": 0.65, "j1": -1.2})
    rig = rig_for(["j0", "j3", "j4"], robot)
    np.testing.assert_allclose([rig.limits("lower"), rig.limits("upper")], [[-1.3 / 3, -1, -2], [0.9, 1.5, 2]])
    assert rig.limits("speed")[0] == pytest.approx(1 / 3)
    with World(robot) as world:
        world.move_to(rig.joints, [0.3, 0, 0])
        tip = world.bullet.getLinkState(world.body, 4, computeForwardKinematics=True)[4]
    np.testing.assert_allclose(rig.chain("l5").forward(np.array([0.3, 0, 0]))[0], tip, atol=1e-6)
    with pytest.raises(robofot.RobofotError, match="in a circle"):
        rig_for(
            ["j0"], chain_urdf(tmp_path / "b.urdf", limit() + '<mimic joint="j1"/>', limit() + '<mimic joint="j0"/>')
        )


def test_too_many_links_are_named(tmp_path):
    World(chain_urdf(tmp_path / "a.urdf", *[limit()] * 127)).close()
    with pytest.raises(robofot.RobofotError, match="has 131 links, and PyBullet takes at most 128"):
        World(chain_urdf(tmp_path / "b.urdf", *[limit()] * 130))


def test_an_unread_arm_is_checked_where_the_export_holds_it(cli, tmp_path):
    ready, across = [0.1, -0.9, 0.3, 1.6, -0.2, 0.9, 0.2], [0.62, -0.4, 0.2, 1.15, -0.2, 0.8, 0.5]
    outcomes = []
    for name, parked in (("away", [0.5, -0.55, 0, 0.75, 0, 1.26, 0]), ("near", [-1.48, 0.14, -0.24, 0.14, 0, 0.12, 0])):
        robofot.save([visit(LEFT_ARM + RIGHT_ARM, parked + ready, parked + across)], tmp_path / name, "lerobot-v3")
        flags = "--joints", "right", "--export", "lerobot-v3", "--export", "rethink", "-o", tmp_path / f"{name}-out"
        outcomes.append("collision" in cli("export", tmp_path / name, *flags)[1].replace("the collision check", ""))
    header, rows = table(tmp_path / "away-out/rethink/visit.csv")
    assert outcomes == [False, True] and set(rows[:, header.index("left_s0")]) == {0.5}


@pytest.mark.parametrize("command", ["augment", "export"])
def test_a_command_that_keeps_nothing_fails_and_advises(cli, tmp_path, command):
    hasty = [
        replace(it, time=it.time / 400, positions=3 * (it.positions - it.positions[0]))
        for it in arm_motions("sawyer", 3)
    ]
    robofot.save(
        [replace(it, positions=it.positions * (-1) ** np.arange(len(it.time))[:, None]) for it in hasty],
        tmp_path / "in.h5",
    )
    code, printed = cli(command, tmp_path / "in.h5", *["-n", 2] * (command == "augment"), "-o", tmp_path / "o")
    assert code == 2 and "Nothing was exported" in printed and "--time-unit" in printed


def test_the_players_gripper_has_one_sense_and_unit_for_the_whole_set(tmp_path):
    def written(motions, robot_joints=RIGHT_ARM):
        robofot.save([replace(it, joints=robot_joints) for it in motions], tmp_path / "o", "rethink")
        tables = [table(tmp_path / f"o/{it.name}.csv") for it in motions]
        return [
            (rows[0, header.index("right_gripper")], rows[len(rows) // 2, header.index("right_gripper")])
            for header, rows in tables
        ]

    motions = [replace(it, gripper=1 - it.gripper / 100) for it in closing(arm_motions("baxter", 4))]
    odd = [
        *motions[:2],
        replace(motions[2], gripper=1 - motions[2].gripper),
        replace(motions[3], gripper=0 * motions[3].gripper),
    ]
    with pytest.warns(robofot.RobofotWarning, match="--gripper-open|also command"):
        assert written(odd) == [(100, 0), (100, 0), (0, 100), (100, 100)]
    assert written([replace(motions[0], gripper_open="high")]) == [(0, 100)]
    assert written(closing(arm_motions("sawyer", 1), gripper_names=["right_gripper"]), SAWYER) == [(0.041667, 0)]
