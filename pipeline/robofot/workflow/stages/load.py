"""Read each card's recordings into datasets/prepared."""

from robofot._hashing import digest
from robofot.errors import DataError, RobofotError, notify
from robofot.evaluate.leakage import origin
from robofot.io.archive import write_trajectories
from robofot.io.loading import Recordings
from robofot.io.writing import stage_folder, write_json
from robofot.kinematics.matching import fitting_rig, refuse_mismatch, rig_for
from robofot.workflow.config import read_card
from robofot.workflow.project import Plan, check_inputs, reached_from
from robofot.workflow.store import DataFacts


def _facts(found: Recordings) -> DataFacts:
    content = digest([digest(curve.positions) for curve in found], found[0].joints, *(curve.time for curve in found))
    origins = [origin(*found._origins[c.name]) if c.name in found._origins else digest(content, c.name) for c in found]
    return DataFacts(
        format=found.format,
        joints=list(found[0].joints),
        names=[curve.name for curve in found],
        simulated=any(curve.simulated for curve in found),
        notices=found.notices,
        hash=content,
        robot=rig.robot.name if (rig := fitting_rig(found, None)[0]) else None,
        origins=origins,
    )


def run(plan: Plan) -> None:
    with stage_folder(plan.prepared) as folder:
        for name, card in plan.datasets.items():
            try:
                found = read_card(card, plan.data_path(name))
                check_inputs(plan, reached_from(card, found))
                if card.robot:
                    refuse_mismatch(found, rig_for(found[0].joints, card.robot))
            except RobofotError as error:
                raise DataError(f"Data set {name}: {error}") from error
            for notice in found.notices:
                notify(f"{name}: {notice}")
            write_trajectories(folder / f"{name}.h5", found)
            write_json(folder / f"{name}.json", _facts(found).to_json())
