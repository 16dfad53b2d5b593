"""Make the stand-ins for cards that have no path, in the real data sets' layouts."""

from robofot.io.export.csv import mark_simulated
from robofot.io.writing import stage_folder
from robofot.sim.synthetic import simulate, write_mime, write_pilot
from robofot.sim.tasks import get_setup, mark_scene
from robofot.workflow.project import Plan


def run(plan: Plan) -> None:
    with stage_folder(plan.simulated) as folder:
        mark_simulated(folder)
        for name, card in plan.datasets.items():
            if (wanted := card.simulate) and not card.path:
                setup = get_setup(wanted.task, wanted.robot)
                curves = simulate(wanted.task, wanted.count, wanted.seed, wanted.robot)
                if setup.robot == "baxter":
                    write_mime(folder / name, curves)
                else:
                    write_pilot(folder / name, curves, bins=wanted.task.startswith("bins"))
                mark_simulated(folder / name)
                mark_scene(folder / name, setup)
