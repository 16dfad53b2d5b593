"""The project behind the temporary copy that `dvc exp run --temp` or `--queue` runs in.

The copy has only what git and DVC track, and is removed afterwards. So the rest is read from the project itself, and
MLflow's runs are logged there.
"""

import filecmp
import os
from pathlib import Path

from robofot.project.cards import DatasetCard, read_dataset_card

_COPIES = Path(".dvc/tmp/exps")


def workspace_of(root: Path) -> Path:
    """`root` itself, unless it is such a copy."""
    real = root.resolve()
    top = next((folder for folder in (real, *real.parents) if (folder / ".dvc").is_dir()), real)
    # DVC_ROOT alone will not do: it is inherited by other projects, and is stale in a queue that was copied.
    named = [Path(os.environ["DVC_ROOT"])] if os.environ.get("DVC_ROOT") else []
    for folder in (*top.parents, *named):
        if top.is_relative_to((folder / _COPIES).resolve()):
            return folder / real.relative_to(top)
    return root


def _names(path: Path) -> set[str]:
    """Of the files below a folder, without hidden ones."""
    names, visited = set(), set()
    for folder, folders, files in os.walk(path, followlinks=True):
        seen = (real := os.path.realpath(folder)) in visited
        visited.add(real)
        folders[:] = [] if seen else [name for name in folders if not name.startswith(".")]
        shown = (Path(folder, name) for name in files if not name.startswith("."))
        names |= {str(file.relative_to(path)) for file in shown if file.exists()}
    return names


def _has_all(copied: Path, original: Path) -> bool:
    """Git may track some of a folder, such as its README."""
    return copied.exists() and _names(copied) >= _names(original)


def _is_other_urdf(copied: Path, original: Path) -> bool:
    """Only then is the copy's used, since git may ignore its meshes."""
    return copied.is_file() and not (original.is_file() and filecmp.cmp(copied, original, shallow=False))


def read_project_card(path: Path, root: Path, workspace: Path) -> DatasetCard:
    """The card, with each path in `root` where the experiment brought it along, and otherwise in the workspace."""
    card = read_dataset_card(path, root)
    if workspace == root:
        return card
    original, changes = read_dataset_card(path, workspace), {}
    for key, is_brought in (("path", _has_all), ("robot", _is_other_urdf)):
        copied, place = getattr(card, key), getattr(original, key)
        if copied != place:
            inside = Path(copied).resolve().is_relative_to(root.resolve())
            changes[key] = copied if inside and is_brought(Path(copied), Path(place)) else place
    return card.model_copy(update=changes)
