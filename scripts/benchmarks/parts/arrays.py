"""Elements written as array code."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

import nbminimax as nm

from ..figures import Figure
from ..timing import Contest, beside


def by_scalars(k: int, x: Any, pairs: np.ndarray, measured: np.ndarray) -> float:
    i, j = 2 * pairs[k, 0], 2 * pairs[k, 1]
    return math.hypot(x[i] - x[j], x[i + 1] - x[j + 1]) - measured[k]


def by_arrays(k: int, x: Any, pairs: np.ndarray, measured: np.ndarray) -> Any:
    places = x.reshape(-1, 2)
    return np.linalg.norm(places[pairs[k, 0]] - places[pairs[k, 1]]) - measured[k]


def sensors(misfit: Callable[..., float], side: int = 100) -> dict[str, Any]:
    """The problem of examples/sensors.py."""
    random = np.random.default_rng(0)
    truth = np.indices((side, side)).reshape(2, -1).T + random.uniform(-0.25, 0.25, (side**2, 2))
    pairs = KDTree(truth).query_pairs(2.1, output_type="ndarray")
    measured = np.linalg.norm(truth[pairs[:, 0]] - truth[pairs[:, 1]], axis=1)
    measured *= 1 + (random.random(measured.size) < 0.05) * random.uniform(0.2, 0.6, measured.size)
    guess = truth + 0.2 * random.normal(size=truth.shape)
    known = 10 * sp.eye_array(truth.size, format="csr")[np.repeat(random.random(len(truth)) < 0.02, 2)]
    fun = [nm.Elements(misfit, len(pairs), args=(pairs, measured)), nm.Linear(known, known @ truth.ravel())]
    return {"fun": fun, "x0": guess.ravel(), "objective": "sum_abs", "tol": 1e-6}


def squared_distance(k: int, x: Any, points: np.ndarray) -> Any:
    return np.sum((x - points[k]) ** 2)


def ball_by_clarabel(points: np.ndarray) -> Callable[[], float]:
    """Minimise r such that ‖x - p‖ ≤ r for all points."""
    (count, n), settings = points.shape, clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    A, b = sp.csc_matrix(sp.vstack([-sp.eye_array(n + 1)] * count)), -np.column_stack([np.zeros(count), points]).ravel()
    posed = sp.csc_matrix((n + 1, n + 1)), np.eye(n + 1)[0], A, b, [clarabel.SecondOrderConeT(n + 1)] * count
    return lambda: clarabel.DefaultSolver(*posed, settings).solve().x[0]


def figures() -> Iterator[Figure]:
    posed = [sensors(misfit) for misfit in (by_arrays, by_scalars)]
    ours, scalar = np.min([[nm.minimize(**p, threads=1).seconds for p in posed] for _ in range(3)], axis=0)
    yield Figure(
        "10,000 sensors: time of array code over scalar", ours / scalar, "≤ 2", f"{ours:.1f} s and {scalar:.1f} s"
    )
    points = np.random.default_rng(0).normal(size=(1000, 50))
    distances = nm.Elements(squared_distance, len(points), args=(points,))
    contest = Contest({"fun": distances, "x0": np.zeros(50)}, ball_by_clarabel(points), lambda radius: radius**2)
    yield beside("Clarabel", "ball around 1,000 points in 50 dimensions", contest, "≥ 1")
