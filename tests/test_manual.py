"""The examples run, the manual's commands exist, its site builds, and every option is explained."""

import json
import re
import shlex
import shutil
import subprocess
import sys

import h5py
import numpy as np
import pytest
from helpers import ROOT

import robofot
from robofot.cli import help_texts
from robofot.cli.arguments import build_parser
from robofot.forecast.settings import PREDICTORS, PolicySettings

PARSER = build_parser()
COMMANDS = next(action.choices for action in PARSER._actions if isinstance(action.choices, dict))


def run(example, folder):
    path = ROOT / "examples" / example
    done = subprocess.run(
        [sys.executable if path.suffix == ".py" else "sh", path], cwd=folder, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_csv_example(tmp_path):
    assert "The drop is 1" in run("1_csv.sh", tmp_path)
    made = robofot.load(tmp_path / "out/csv")
    assert len(made) >= 45 and np.ptp([it.objects["bread"][0, :2] for it in made], axis=0).min() > 0.05


def test_the_lerobot_example(tmp_path):
    run("2_lerobot_so101.sh", tmp_path)
    own, made = (json.loads((tmp_path / it / "meta/info.json").read_text()) for it in ("so101", "out/lerobot-v3"))
    assert all(own[key] == made[key] for key in ("features", "fps", "robot_type")) and made["total_episodes"] >= 18


def test_the_robomimic_example(tmp_path):
    assert "robot0_eef_pos" in run("3_robomimic.sh", tmp_path)
    with h5py.File(tmp_path / "out/demo.hdf5") as file:
        assert len(file["data"]) >= 25


def test_the_example_with_real_recordings(tmp_path, data):
    fetched = re.search("POURS=(.*)", (ROOT / "examples/4_real_recordings.sh").read_text())[1]
    shutil.copytree(data / "sawyer-pour", tmp_path / "cairo-lfd" / fetched)
    run("4_real_recordings.sh", tmp_path)
    assert len(robofot.load(tmp_path / "on-panda/csv")) >= 15 and len(robofot.load(tmp_path / "more/csv")) >= 18


def test_the_papers_example(tmp_path):
    before, after = map(float, re.findall(r"\d+\.\d+", run("5_paper.py", tmp_path)))
    assert after < before / 10


def test_every_command_in_the_manual_and_the_help_is_understood():
    pages = [ROOT / "README.md", *(ROOT / "docs").glob("*.md"), ROOT / "pipeline/robofot/cli/project_readme.md"]
    texts = [block for page in pages for block in re.findall(r"```sh\n(.*?)```", page.read_text(), re.DOTALL)]
    texts += [parser.epilog for parser in (PARSER, *COMMANDS.values())]
    lines = re.findall(r"^ *robofot (.*)", "\n".join(texts), re.MULTILINE)
    assert len(lines) > 50
    for line in lines:
        PARSER.parse_args(shlex.split(line, comments=True))


@pytest.mark.parametrize("name", COMMANDS)
def test_every_option_has_help_and_every_command_an_example(name):
    assert [action.dest for action in COMMANDS[name]._actions if not action.help] == []
    assert f"example:\n  robofot {name} " in COMMANDS[name].format_help()


def test_the_help_lists_exactly_the_keys_of_set():
    def listed(keys):
        return set(", ".join(keys).split(", "))

    assert listed(help_texts.MOTION_FOT_KEYS) == set(robofot.MotionFOT().get_params())
    assert listed(help_texts.FOT_KEYS) == {*robofot.FOT().get_params(), *robofot.make_map("gpot").get_params()}
    assert listed(help_texts.POLICY_KEYS) == {"backbone", "generated", *PolicySettings.model_fields}
    assert listed(help_texts.PREDICTOR_KEYS) == {key for kind in PREDICTORS.values() for key in kind.model_fields}


def test_the_site_builds_with_every_public_name_and_not_with_a_broken_link(tmp_path):
    pytest.importorskip("mkdocs")
    for name in ("docs", "examples", "scripts"):
        shutil.copytree(ROOT / name, tmp_path / name)
    for name in ("README.md", "mkdocs.yml"):
        shutil.copy(ROOT / name, tmp_path)
    (tmp_path / "pipeline").symlink_to(ROOT / "pipeline")
    with (tmp_path / "docs/glossary.md").open("a") as page:
        page.write("\n[Broken](robots.md#no-such-heading)\n")
    built = subprocess.run([sys.executable, "-m", "mkdocs", "build"], cwd=tmp_path, capture_output=True, text=True)
    (warning,) = re.findall("^WARNING.*", built.stderr, re.MULTILINE)
    assert built.returncode == 1 and "no-such-heading" in warning
    reference = (tmp_path / "site/api.html").read_text()
    assert [name for name in robofot.__all__ if f'id="robofot.{name}"' not in reference] == []
    assert "--keep-cameras" in (tmp_path / "site/commands.html").read_text()
