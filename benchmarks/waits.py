"""How long a user waits: python benchmarks/waits.py [PART ...]

The parts are `predict`, `compare`, `repro`, `many` and `transfer`. Leave the machine to it. `compare` and
`predict` read real recordings; the others' are simulated.
"""

import json
import shutil
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from recordings import DATA, require_data
from timing import ROOT, timed

import robofot
from robofot.sim.setups import get_setup, mark_scene
from robofot.sim.synthetic import simulate, write_mime, write_pilot
from robofot.workflow.report.tables import Table

SOURCE, TARGET = DATA / "sawyer-pour", DATA / "sawyer-place"
ROUNDS, MANY = 3, 10_000


def predict(_: Path) -> Table:
    require_data()
    source, target, seconds = robofot.load(SOURCE), robofot.load(TARGET), []
    model = robofot.Forecaster("auto", length=100).fit(target[:5], source)
    for window in [*model.windows(target[18:])[0]] * ROUNDS:
        began = time.perf_counter()
        model.predict(window[None])
        seconds.append(time.perf_counter() - began)
    rows = [(1e3 * np.percentile(seconds, [50, 99])).tolist()]
    return Table("auto.predict on one window, in ms", ["median", "99th percentile"], rows)


def compare(folder: Path) -> Table:
    require_data()
    run = timed(["robofot", "compare", SOURCE, TARGET], ROOT, folder)
    rows = [[run.until("A first answer"), run.until("Did the source help?"), run.seconds]]
    return Table("compare sawyer-pour sawyer-place, in seconds", ["first answer", "verdicts", "end"], rows)


def repro(folder: Path) -> Table:
    timed(["robofot", "init", "study"], ROOT, folder)
    run = timed(["dvc", "repro"], ROOT, folder / "study")
    starts = {line.split("'")[1]: seconds for seconds, line in run.lines if line.startswith("Running stage")}
    rows = [list(row) for row in zip(starts, np.diff([*starts.values(), run.seconds]).tolist(), strict=True)]
    rows += [["all", run.seconds], ["again", timed(["dvc", "repro"], ROOT, folder / "study").seconds]]
    return Table("The default dvc repro (simulated data)", ["stage", "seconds"], rows)


def many(folder: Path) -> Table:
    robofot.save(simulate("bins-Bread", 5, 1, "baxter"), folder / "target.h5")
    robofot.save(simulate("bins-Bread", 60, 0), folder / "60.h5")
    timed(["robofot", "augment", "60.h5", "-n", MANY, "--no-export", "-o", "many"], ROOT, folder)
    cases = {
        "mapped from as many": ["many/pushed.h5", "target.h5"],
        "generated, from 60": ["60.h5", "target.h5", "-n", MANY],
    }
    rows = []
    for name, arguments in cases.items():
        run = timed(["robofot", "transfer", *arguments, "-o", "out"], ROOT, folder, watch_memory=True)
        kept = json.loads((folder / "out/feasibility.json").read_text())["kept"]
        rows.append([name, kept, run.seconds, run.peak_gb, run.longest_silence])
        shutil.rmtree(folder / "out")
    header = ["motions", "exported", "seconds", "peak GB", "longest silence in seconds"]
    return Table(f"transfer of {MANY:,} motions with objects, to Baxter at 100 Hz (simulated data)", header, rows)


def transfer(folder: Path) -> Table:
    write_pilot(folder / "source", simulate("bins-Bread", 60, 0), bins=True)
    write_mime(folder / "target", simulate("bins-Bread", 5, 1, "baxter"))
    for name, robot in (("source", "sawyer"), ("target", "baxter")):
        mark_scene(folder / name, get_setup("bins-Bread", robot))  # so that the replay draws the tables
    command = ["robofot", "transfer", "source", "target", "--target-joints", "left", "-o"]
    seconds = [timed([*command, f"out{run}"], ROOT, folder).seconds for run in range(ROUNDS)]
    kept = json.loads((folder / "out0/feasibility.json").read_text())["kept"]
    header = ["exported", "median seconds", "slowest"]
    rows = [[kept, float(np.median(seconds)), max(seconds)]]
    return Table("transfer, 60 Sawyer recordings onto five of Baxter's (simulated data)", header, rows)


def main() -> None:
    parts = {part.__name__: part for part in (predict, compare, repro, many, transfer)}
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"Unknown part {unknown.pop()!r}.\n{__doc__}")
    for name in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as folder:
            print(parts[name](Path(folder)).markdown(), flush=True)


if __name__ == "__main__":
    main()
