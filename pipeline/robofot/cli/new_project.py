"""`robofot init`: a DVC project, with the synthetic demonstrations or with the user's own recordings."""

import json
import os
import re
import shutil
import subprocess
from argparse import Namespace
from dataclasses import dataclass
from pathlib import Path

from robofot.cli.arguments import READING_FLAGS, value_of
from robofot.cli.inputs import card_text, named_cards, read
from robofot.errors import DataError, SettingError, listing, printable
from robofot.io.export import OWN_EXPORTS
from robofot.kinematics.matching import rig_within_limits
from robofot.workflow.project import OUTPUTS, templates

_TEMPLATES = ("dvc.yaml", "params.yaml", ".gitignore", ".dvcignore", ".dvc/config", ".dvc/.gitignore")
_README = Path("README.md")
_USUAL_DEMONSTRATIONS = 5


@dataclass(frozen=True)
class _OwnData:
    cards: dict[str, str]  # the text of each, by name: the target's, and then the sources'
    demonstrations: int
    export: str

    @classmethod
    def of(cls, arguments: Namespace) -> "_OwnData":
        """Each set is read once, so that a wrong path or option shows now."""
        texts, sets = {}, []
        for name, card in named_cards(arguments.target, arguments.source, arguments).items():
            sets.append(read(card))
            rig, _ = rig_within_limits(sets[-1], card.robot)
            texts[name] = card_text(card, sets[-1], rig, arguments.folder)
        if len(sets[0]) < 2:
            raise DataError(
                f"{arguments.target}: has one recording, and a study needs another to test on. Record more, or use "
                "`robofot transfer`."
            )
        return cls(texts, len(sets[0]), OWN_EXPORTS.get(sets[0].format, "csv"))

    def params(self, template: str) -> str:
        """The template is edited as text, which keeps its comments."""
        target, *sources = (json.dumps(name, ensure_ascii=False) for name in self.cards)
        changes = {
            r"^pairs:\n(  .*\n)+": f"pairs:\n  - source: [{', '.join(sources)}]\n    target: {target}\n",
            r"^grid: .*\n\n": "",
            r"\n^grids:\n[\s\S]*": "",
            r"(?<=^  train: )5": str(min(_USUAL_DEMONSTRATIONS, self.demonstrations - 1)),
            r"(?<=^  formats: \[)csv": self.export,
        }
        for pattern, text in changes.items():
            template = re.sub(pattern, text.replace("\\", r"\\"), template, count=1, flags=re.MULTILINE)
        return template


def _git(folder: Path, *arguments: str) -> bool:
    return subprocess.run(["git", *arguments], cwd=folder, capture_output=True).returncode == 0


def _is_taken(path: Path) -> bool:
    return any(path.iterdir()) if path.is_dir() else os.path.lexists(path)


def _own_data(arguments: Namespace) -> _OwnData | None:
    if arguments.source and arguments.target:
        return _OwnData.of(arguments)
    flags = ("source", "target", "robot", "source-robot", *READING_FLAGS)
    if given := [flag for flag in flags if value_of(arguments, flag) is not None]:
        raise SettingError(f"--{given[0]} is for a project with your own data. Give both --source and --target.")
    return None


def _files(own: _OwnData | None) -> dict[Path, str]:
    origin, kinds = templates(), ("models",) if own else ("datasets", "models")
    cards = [path.relative_to(origin) for kind in kinds for path in sorted((origin / kind).glob("*.yaml"))]
    files = {name: (origin / name).read_text("utf-8") for name in (*map(Path, _TEMPLATES), *cards)}
    if own:
        files[Path("params.yaml")] = own.params(files[Path("params.yaml")])
        files |= {Path("datasets", f"{name}.yaml"): text for name, text in own.cards.items()}
    return files


def run_init(arguments: Namespace) -> None:
    folder, own = arguments.folder, _own_data(arguments)
    files = _files(own)
    # The first `dvc repro` would take anything under an output's name for its own.
    if clashes := [name for name in (*files, *OUTPUTS) if _is_taken(folder / name)]:
        raise DataError(
            f"{folder}: has {listing(clashes, 3)} already, and nothing is overwritten. Choose a new folder."
        )
    if not _is_taken(folder / _README):
        files[_README] = Path(__file__).with_name("project_readme.md").read_text("utf-8")
    if not shutil.which("git"):
        raise DataError("DVC projects need git, and it is not installed. Install it, or use `robofot compare`.")
    try:
        for name, text in files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_text(text, "utf-8", newline="")
    except OSError as error:
        raise DataError(f"{folder}: cannot be written ({error}). Choose another place.") from error
    committed = True
    if not (folder / ".git").exists():
        committed = _git(folder, "init") and _git(folder, "add", "--", *map(str, files))
        committed = committed and _git(folder, "commit", "-m", "Start a robofot study")
    data = "your recordings" if own else "synthetic demonstrations"
    print(printable(f"Made a project in {folder}, with {data}. Run `dvc repro` there; its README.md says more."))
    if not committed:
        print("Its files are not committed yet; `dvc exp run` needs one `git commit` first.")
