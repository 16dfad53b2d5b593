"""A figure for each study. Examples come from seed 0, and lines from all seeds.

Running the studies over their seeds, and writing and logging what they give.
"""

import shutil
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

from robofot._hashing import code_digest, digest
from robofot._progress import progress
from robofot.errors import RobofotWarning, check_choice
from robofot.io.writing import write_text
from robofot.workflow.executors import run_locally
from robofot.workflow.report.figures import COLOURS, save_figure
from robofot.workflow.report.tables import Table, show
from robofot.workflow.studies import measures
from robofot.workflow.studies import measures as samples
from robofot.workflow.studies.measures import STUDIES, Values
from robofot.workflow.tracking import Entry, publish


def _canvas(rows: int, columns: int, height: float = 2.1) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(2.2 * columns, height * rows + 0.4), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, sharey=True).ravel()


def _pushes(pushes: dict[str, np.ndarray], target: np.ndarray, columns: int) -> Figure:
    figure, axes = _canvas(-(-len(pushes) // columns), columns)
    for plot, (name, pushed) in zip(axes, pushes.items(), strict=True):
        plot.plot(samples.GRID, target[..., 0].T, color=COLOURS["target"], linewidth=0.6, alpha=0.5)
        plot.plot(
            samples.GRID, pushed[..., 0].T, color=COLOURS["source" if name == "source" else "pushed"], linewidth=0.6
        )
        plot.set_title(name, fontsize=9)
    return figure


def _lines(runs: Sequence[measures.Values], label: str) -> Figure:
    figure = Figure(figsize=(6, 3.4), layout="constrained")
    plot = figure.subplots()
    rows, columns = (list(dict.fromkeys(side)) for side in zip(*runs[0], strict=True))
    for column in columns:
        values = np.array([[run[row, column] for row in rows] for run in runs])
        plot.errorbar(
            [float(row) for row in rows], values.mean(axis=0), values.std(axis=0), marker="o", capsize=3, label=column
        )
    plot.set(xscale="log", xlabel=label, ylabel="mean and deviation over seeds", ylim=(0, None))
    plot.set_xticks([float(row) for row in rows], rows)
    plot.minorticks_off()
    plot.legend(frameon=False)
    return figure


def draw(name: str, runs: Sequence[measures.Values]) -> Figure:
    _, title, label = measures.STUDIES[name]
    if name == "mixtures":
        source, target = measures.mixture_pair(np.random.default_rng([0, 2, 3]), (2, 3))
        pushes = {method: made.fit_transform(source, target) for method, made in measures.contestants(0).items()}
        figure, title = (
            _pushes({"source": source} | pushes, target, 6),
            "Two components to three: pushed in orange, target in blue",
        )
    elif name == "noise":
        figure, title = (_pushes(*measures.noisy_pushes(0), 4), f"{title}: pushed in orange, clean target in blue")
    elif name == "penalties":
        fits = measures.penalised(0)[0]
        figure, axes = _canvas(1, len(fits))
        for plot, (penalty, fot) in zip(axes, fits.items(), strict=True):
            plot.imshow(fot.coupling_, cmap="Blues", vmin=0)
            plot.set(title=penalty, xlabel="target curve")
        axes[0].set_ylabel("source curve")
    elif name == "swiss-roll":
        steps, target = measures.unrolling(0)
        figure, axes, title = *_canvas(1, len(steps)), "From Swiss rolls to waves, with the target in blue"
        axes[-1].plot(*target.T, color=COLOURS["target"], linewidth=0.6)
        for plot, amount, curves in zip(axes, measures.AMOUNTS, steps, strict=True):
            plot.plot(*curves.T, color=COLOURS["pushed"], linewidth=0.5)
            plot.set(title=f"{amount:g}", xlim=(-2.3, 2.3))
    else:
        figure = _lines(runs, label)
    figure.suptitle(f"{title} (simulated)", fontsize=10)
    return figure


def _measure(job: tuple[str, int]) -> Values:
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", RobofotWarning)  # collapsing maps are among what is studied
        return STUDIES[job[0]][0](job[1])


def _table(name: str, runs: Sequence[Values]) -> Table:
    _, title, label = STUDIES[name]
    rows, columns = (list(dict.fromkeys(side)) for side in zip(*runs[0], strict=True))

    def cell(row: str, column: str) -> str:
        values = [run[row, column] for run in runs]
        return f"{show(float(np.mean(values)))} ± {np.std(values):.1g}"

    heading = f"{title} (simulated; mean ± deviation over {len(runs)} seeds)"
    return Table(heading, [label, *columns], [[row, *(cell(row, column) for column in columns)] for row in rows])


def _copy(files: Sequence[Path], folder: Path) -> None:
    for file in files:
        shutil.copyfile(file, folder / file.name)


def run(names: Sequence[str], output: Path, seeds: int, project: Path | None) -> list[Table]:
    """Write each study's table and figure into `output`, and log them to `project`'s MLflow store."""
    for name in names:
        check_choice("study", name, STUDIES)
    jobs = [(name, seed) for name in dict.fromkeys(names or STUDIES) for seed in range(seeds)]
    results = {}
    for job, outcome in progress(run_locally(_measure, jobs, tuple, None), "Running the studies", len(jobs)):
        if isinstance(outcome, BaseException):
            raise outcome
        results[job] = outcome
    tables, entries = [], []
    for name in dict.fromkeys(name for name, _ in jobs):
        runs, files = ([results[name, seed] for seed in range(seeds)], [output / f"{name}.md", output / f"{name}.png"])
        tables.append(_table(name, runs))
        write_text(files[0], tables[-1].markdown())
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RobofotWarning)
            save_figure(draw(name, runs), files[1], dpi=75)
        metrics = {f"{column} {row}": float(np.mean([run[row, column] for run in runs])) for row, column in runs[0]}
        key, facts = (
            digest(name, seeds, code_digest("curves", "transport", "studies")),
            {"study": name, "data": "simulated"},
        )
        entries.append(
            Entry(key, f"{name} · simulated", facts | {"seeds": seeds}, metrics, facts, partial(_copy, files))
        )
    if project is not None:
        publish(project, {"robofot studies": entries})
    return tables
