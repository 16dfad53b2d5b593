"""Timing this checkout beside release 8c99843, and watching a command's memory."""

import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from threading import Thread

import psutil

ROOT, RELEASE = Path(__file__).resolve().parents[1], "8c99843"


@contextmanager
def versions() -> Iterator[dict[str, Path]]:
    """Each version's folder. Both run on the packages of this environment."""
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["git", "archive", "-o", f"{folder}/release.tar", RELEASE], cwd=ROOT, check=True)
        with tarfile.open(f"{folder}/release.tar") as archive:
            archive.extractall(f"{folder}/release", filter="data")
        yield {RELEASE: Path(folder, "release"), "now": ROOT}


@dataclass(frozen=True)
class Timed:
    seconds: float
    peak_gb: float  # of all its processes together, with what they share counted once
    lines: list[tuple[float, str]]  # as printed, each with its time

    def until(self, start: str) -> float | None:
        return next((seconds for seconds, line in self.lines if line.startswith(start)), None)

    @property
    def longest_silence(self) -> float:
        times = [0, *(seconds for seconds, _ in self.lines), self.seconds]
        return max(after - before for before, after in pairwise(times))


def timed(command: Sequence[object], version: Path, folder: Path | str, watch_memory: bool = False) -> Timed:
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    settings = os.environ | {"PYTHONPATH": str(version / "pipeline"), "PATH": path, "DVC_NO_ANALYTICS": "1"}
    began, sizes = time.perf_counter(), [0]
    process = psutil.Popen(
        list(map(str, command)), cwd=folder, env=settings, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    )

    def watch() -> None:
        while process.returncode is None:
            with suppress(psutil.Error):
                children = process.children(recursive=True)
                size = sum(it.memory_full_info().pss for it in (process, *children))
                if process.children(recursive=True) == children:  # shares move as workers start and end
                    sizes.append(size)
            time.sleep(0.5)

    if watch_memory:
        Thread(target=watch, daemon=True).start()
    lines = [(time.perf_counter() - began, line) for line in process.stdout]
    if process.wait():
        sys.exit("".join(line for _, line in lines))
    return Timed(time.perf_counter() - began, max(sizes) / 1e9, lines)
