"""The share of motions from sawyer-pour to baxter-dressing that are kept: python benchmarks/playable.py"""

import warnings

from recordings import DATA, require_data

import robofot
from robofot.workflow.report.tables import Table


def main() -> None:
    require_data()
    warnings.simplefilter("ignore", robofot.RobofotWarning)
    source, rows = robofot.load(DATA / "sawyer-pour"), []
    for arms, joints in (("right arm", "right"), ("both arms", None)):
        target = robofot.load(DATA / "baxter-dressing", joints)
        ways = {it.method: it().fit_transform(source, target) for it in (robofot.MotionFOT, robofot.FOT)}
        ways["augment"] = robofot.augment(source, target, n=60)
        for name, curves in ways.items():
            facts = robofot.make_playable(curves).summary()
            repairs = ", ".join(f"{kind} {count}" for kind, count in facts["repairs"].items())
            rows.append([f"{name}, {arms}", facts["checked"], facts["kept"], facts["repaired"], repairs])
    print(
        Table("sawyer-pour → baxter-dressing", ["motions", "checked", "kept", "repaired", "repairs"], rows).markdown()
    )


if __name__ == "__main__":
    main()
