"""How long a user waits, beside release 8c99843: python benchmarks/waits.py [PART ...]

The parts are `predict`, `fit`, `compare`, `repro`, `many` and `transfer`. Leave the machine to it. `compare` and
`predict` read real recordings; the others' are simulated.
"""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
from recordings import DATA, require_data
from timing import RELEASE, ROOT, timed, versions
from transport import coefficients, curves

import robofot
from robofot.sim.setups import get_setup, mark_scene
from robofot.sim.synthetic import simulate, write_mime, write_pilot
from robofot.workflow.report.tables import Table

SOURCE, TARGET = DATA / "sawyer-pour", DATA / "sawyer-place"
FIT = """import sys, robofot
source, target = map(robofot.load, sys.argv[2:])
robofot.Forecaster("auto", length=100).fit(target[:5], source).save(sys.argv[1])"""
PREDICT = """import json, sys, time, robofot
model, seconds = robofot.Forecaster.load(sys.argv[1]), []
for window in model.windows(robofot.load(sys.argv[2])[18:])[0]:
    began = time.perf_counter()
    model.predict(window[None])
    seconds.append(time.perf_counter() - began)
print(json.dumps(seconds))"""
MAP = """import json, sys, timeit, numpy, robofot
source, target = numpy.load("curves.npy")
print(json.dumps(timeit.repeat(lambda: robofot.FOT().fit(source, target), number=1, repeat=6)[1:]))"""
ROUNDS = 3


def predict(folder: Path, known: dict[str, Path]) -> Table:
    require_data()
    for name, version in known.items():
        timed([sys.executable, "-c", FIT, f"{name}.safetensors", SOURCE, TARGET], version, folder)
    seconds: dict[str, list[float]] = {name: [] for name in known}
    for name, version in [*known.items()] * ROUNDS:  # in turns, so that both meet the machine's moods
        run = timed([sys.executable, "-c", PREDICT, f"{name}.safetensors", TARGET], version, folder)
        seconds[name] += json.loads(run.lines[-1][1])
    rows = [[name, *(1e3 * np.percentile(values, [50, 99])).tolist()] for name, values in seconds.items()]
    return Table("auto.predict on one window, in ms", ["version", "median", "99th percentile"], rows)


def fit(folder: Path, known: dict[str, Path]) -> Table:
    np.save(folder / "curves.npy", [curves(coefficients(2000, seed))[:1000] for seed in (0, 1)])  # as in race.py
    seconds: dict[str, list[float]] = {name: [] for name in known}
    for name, version in [*known.items()] * ROUNDS:
        seconds[name] += json.loads(timed([sys.executable, "-c", MAP], version, folder).lines[-1][1])
    rows = [[name, float(np.median(values))] for name, values in seconds.items()]
    return Table("FOT.fit on 1,000 and 1,000 curves (simulated)", ["version", "seconds"], rows)


def compare(folder: Path, known: dict[str, Path]) -> Table:
    require_data()
    runs = {name: timed(["robofot", "compare", SOURCE, TARGET, "-o", name], it, folder) for name, it in known.items()}
    rows = [
        [name, run.until("A first answer"), run.until("Did the source help?"), run.seconds]
        for name, run in runs.items()
    ]
    return Table("compare sawyer-pour sawyer-place, in seconds", ["version", "first answer", "verdicts", "end"], rows)


def repro(folder: Path, known: dict[str, Path]) -> Table:
    columns = {}
    for name, version in known.items():
        timed(["robofot", "init", name], version, folder)
        run = timed(["dvc", "repro"], version, folder / name)
        starts = {line.split("'")[1]: seconds for seconds, line in run.lines if line.startswith("Running stage")}
        columns[name] = dict(zip(starts, np.diff([*starts.values(), run.seconds]).tolist(), strict=True))
        columns[name] |= {"all": run.seconds, "again": timed(["dvc", "repro"], version, folder / name).seconds}
    rows = [[stage, columns[RELEASE].get(stage), seconds] for stage, seconds in columns["now"].items()]
    return Table("The default dvc repro, in seconds (simulated data)", ["stage", *known], rows)


def many(folder: Path, _: dict[str, Path]) -> Table:
    robofot.save(simulate("bins-Bread", 5, 1, "baxter"), folder / "target.h5")
    source, rows = simulate("bins-Bread", 30, 0), []
    for count in (1000, 10_000):
        robofot.save(robofot.augment(None, source, count), folder / f"{count}.h5")
        command = ["robofot", "map", f"{count}.h5", "target.h5", "--method", "motion-fot", "-o", count]
        run = timed(command, ROOT, folder, watch_memory=True)
        kept = json.loads((folder / f"{count}/feasibility.json").read_text())["kept"]
        rows.append([count, kept, run.seconds, run.peak_gb, run.longest_silence])
    header = ["motions", "exported", "seconds", "peak GB", "longest silence in seconds"]
    return Table("map --method motion-fot, from Sawyer to Baxter at 100 Hz (simulated data)", header, rows)


def transfer(folder: Path, _: dict[str, Path]) -> Table:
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
    parts = {part.__name__: part for part in (predict, fit, compare, repro, many, transfer)}
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"Unknown part {unknown.pop()!r}.\n{__doc__}")
    with versions() as known:
        for name in sys.argv[1:] or parts:
            with tempfile.TemporaryDirectory() as folder:
                print(parts[name](Path(folder), known).markdown(), flush=True)


if __name__ == "__main__":
    main()
