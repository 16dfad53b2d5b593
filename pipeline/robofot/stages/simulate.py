"""Make the stand-ins for cards that have no path, in the real data sets' layouts."""

from robofot._files import stage_folder
from robofot.project.plan import Plan
from robofot.robots.setups import get_setup, mark_scene
from robofot.robots.stand_ins import simulate
from robofot.writers.playback import mark_simulated
from robofot.writers.stand_ins import write_mime, write_pilot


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
