"""Reading the recordings that a card describes."""

from pathlib import Path

from robofot._scratch import bring_back
from robofot.kinematics.matching import rig_for
from robofot.project.cards import DatasetCard
from robofot.readers.loading import read_recordings
from robofot.readers.recordings import Recordings


def read_card(card: DatasetCard, path: Path) -> Recordings:
    """As `read_recordings`. A joint that the card's robot slides is not converted from degrees with the others."""
    bring_back(path)
    found = read_recordings(path, card.options)
    if card.units != "deg" or not card.robot or not (layout := found[0].layout):
        return found
    rig = rig_for(found[0].joints, card.robot)
    units = {column.name: column.unit for column in layout.columns if column.unit and column.name in found[0].joints}
    sliding = {found[0].joints[column]: "m" for column, unit in zip(rig.columns, rig.units, strict=True) if unit != 1}
    if all(units.get(name) != "deg" for name in sliding):
        return found
    return read_recordings(path, card.options.model_copy(update={"units": units | sliding}))
