"""The recorded results of other solvers, and how to compare with them. docs/benchmarks.md describes the data."""

import json
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np

RECORDED = json.loads(Path(__file__).with_name("baselines.json").read_text())
PATIENCE = 3.0


def rows(n: int) -> list[dict[str, Any]]:
    return [row for row in RECORDED["rows"] if row["n"] == n]


def reaches(value: float, reference: float) -> bool:
    return value <= reference + 1e-6 * max(1, abs(reference))


def geometric_mean(values: list[float]) -> float:
    return float(np.exp(np.mean(np.log(values))))


def fastest(work: Callable[[], Any], repeats: int = 3) -> tuple[float, Any]:
    """The least time of several calls, and what the last one returned. None is begun after PATIENCE seconds."""
    times: list[float] = []
    while len(times) < repeats and sum(times) < PATIENCE:
        started = time.perf_counter()
        returned = work()
        times.append(time.perf_counter() - started)
    return min(times), returned


@numba.njit
def _recurrence(pivots: np.ndarray, sweeps: int) -> float:
    """The scalar workload that was timed beside LSA. Its arithmetic must stay as it is."""
    checksum = 0.0
    for s in range(sweeps):
        pivots[0] = 2.0 + 1e-6 * s
        for j in range(1, pivots.size):
            pivots[j] = 2.5 - 1.0 / pivots[j - 1]
            checksum += math.log(pivots[j]) + math.sin(1e-2 * j + s) * pivots[j - 1]
    return checksum


def slowness() -> float:
    """The factor that carries LSA's recorded times over to this machine."""
    pivots = np.empty(200)
    _recurrence(pivots, 1)
    return fastest(lambda: _recurrence(pivots, 10_000), 9)[0] / RECORDED["calibration_seconds"]
