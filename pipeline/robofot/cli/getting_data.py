"""`robofot download` and `robofot simulate`: get the recordings that a data set card describes."""

from argparse import Namespace
from pathlib import Path

from robofot.cli.inputs import check_apart, is_card
from robofot.errors import DataError, SettingError, printable, suggestion
from robofot.io.download import download
from robofot.io.writing import owned_folder
from robofot.workflow.config import DatasetCard, read_dataset_card
from robofot.workflow.project import templates


def _find_card(given: Path) -> tuple[Path, DatasetCard]:
    """A file; the project's card of this name; or else robofot's own, whose paths start at the working folder."""
    for path in (given, Path("datasets", f"{given}.yaml")):
        if is_card(path) and (path == given or path.is_file()):
            return path, read_dataset_card(path)
    known = {path.stem: path for path in sorted((templates() / "datasets").glob("*.yaml"))}
    if (name := str(given)) not in known:
        raise SettingError(f"There is no card {name!r}. {suggestion(name, known)}")
    return known[name], read_dataset_card(known[name], root=Path())


def run_download(arguments: Namespace) -> None:
    path, card = _find_card(arguments.card)
    if not card.url or not (card.download_to or card.path):
        raise DataError(f"{path}: has no url and path to download to, so fetch it by hand. {card.description}".strip())
    folder = Path(card.download_to or card.path or "")
    if folder.is_dir() and any(folder.iterdir()):
        print(f"{folder} holds files already. To download again, move it aside.")
        return
    print(f"Unpacked {download(card.url, folder, card.sha256)} joint file(s) into {folder}.")


def run_simulate(arguments: Namespace) -> None:
    from robofot.workflow.stages.prepare import write_simulated

    path, card = _find_card(arguments.card)
    if card.simulate is None:
        raise DataError(f"{path}: has no `simulate` key. Choose a card that has, such as bins-bread.")
    given = {key: value for key in ("count", "seed") if (value := getattr(arguments, key)) is not None}
    wanted = card.simulate.model_copy(update=given)
    check_apart([path], [], [arguments.output])
    with owned_folder(arguments.output, alone=True) as folder:
        write_simulated(folder, wanted)
    print(printable(f"Wrote {wanted.count} simulated demonstrations of {wanted.task} to {arguments.output}."))
