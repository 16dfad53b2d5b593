"""FOT at scale, and its coupling step beside POT's, on simulated curves with 7 joints and 20 basis functions.

    python benchmarks/transport.py

Each measurement has its own process, so that its peak memory is its own.
"""

import multiprocessing
import os
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np

from robofot import FOT
from robofot.data.bases import make_basis
from robofot.fot.couplings import EntropicCoupler
from robofot.workflow.report.tables import Table

os.environ["POT_BACKEND_DISABLE_PYTORCH"] = "1"
BASIS = make_basis("cosine", 20)(np.linspace(0, 1, 100))


def coefficients(count: int, seed: int) -> np.ndarray:
    """Three clusters of smooth curves with correlated joints."""
    rng = np.random.default_rng(seed)
    centres, mixing = rng.standard_normal((3, 7, 20)), np.eye(7) + 0.4 * rng.standard_normal((7, 7))
    values = centres[rng.integers(3, size=count)] + 0.6 * mixing @ rng.standard_normal((count, 7, 20))
    return 0.3 * values / np.arange(1, 21)


def curves(values: np.ndarray) -> np.ndarray:
    return BASIS @ values.reshape(-1, 7, 20).transpose(0, 2, 1)


def run_fot(sources: int, targets: int) -> tuple[float, float]:
    """Seconds from curves to a fitted map, and peak GB."""
    source, target = curves(coefficients(sources, 0)), curves(coefficients(targets, 1))
    began = time.perf_counter()
    FOT(n_basis=20).fit(source, target)
    return time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def run_sinkhorns(size: int) -> list[float]:
    """One cold coupling step to the same accuracy: ours, then POT's stabilised and log-domain solvers."""
    import ot

    source, target = (coefficients(size, seed).reshape(size, -1) for seed in (0, 1))
    source, target = ((side - side.mean(axis=0)) / side.var(axis=0).sum() ** 0.5 for side in (source, target))
    weights = np.full(size, 1 / size)
    began = time.perf_counter()
    EntropicCoupler(target, weights, weights)(source)
    times = [time.perf_counter() - began]
    for method in ("sinkhorn_stabilized", "sinkhorn_log"):
        began = time.perf_counter()
        ot.sinkhorn(weights, weights, ot.dist(source, target), 0.01, method, stopThr=2e-3 / size**0.5, warn=False)
        times.append(time.perf_counter() - began)
    return times


def alone(function: Any, *arguments: int) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main() -> None:
    sizes = ((10_000, 10_000), (25_000, 100), (50_000, 100), (100_000, 100))
    rows = [[f"{n:,} × {m:,}", *alone(run_fot, n, m)] for n, m in sizes]
    print(
        Table("At scale (simulated curves)", ["source × target", "seconds", "peak GB, data included"], rows).markdown()
    )
    header = ["robofot", "POT stabilised", "POT log domain"]
    print(Table("Seconds for one entropic coupling, 1,000 × 1,000", header, [alone(run_sinkhorns, 1000)]).markdown())


if __name__ == "__main__":
    main()
