"""What a second thread gains."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

import nbminimax as nm

from ..figures import Figure


def _quadrature(k: int, x: Any, nodes: int) -> float:
    """A moment of exp(u) over one cell of a piecewise linear u, less its measured value."""
    total = 0.0
    for node in range(nodes):
        t = (node + 0.5) / nodes
        total += (t if k % 2 else 1 - t) * np.exp((1 - t) * x[k // 2] + t * x[k // 2 + 1]) / nodes
    return total - 1 - 0.2 * np.sin(k)


def _noisy_ball(side: int) -> nm.Linear:
    """A fifth of the voxels are noise."""
    random, voxel = np.random.default_rng(0), np.arange(side**3).reshape(side, side, side)
    ball = np.linalg.norm(np.indices(voxel.shape) - side / 2, axis=0).ravel() < side / 3
    noisy, eye = (
        np.where(random.random(ball.size) < 0.2, random.random(ball.size), ball),
        sp.eye_array(ball.size).tocsr(),
    )
    along = [np.moveaxis(voxel, axis, 0) for axis in range(3)]
    A = sp.vstack([eye, *(0.4 * (eye[each[1:].ravel()] - eye[each[:-1].ravel()]) for each in along)])
    return nm.Linear(A, np.pad(noisy, (0, A.shape[0] - noisy.size)))


def figures() -> Iterator[Figure]:
    cheaper, random = nm.problems.load("test15", 16, 100_000), np.random.default_rng(0)
    dense = nm.Linear(random.normal(size=(50_000, 200)), random.normal(size=50_000))
    costly, costlier = (nm.Elements(_quadrature, 40_000, args=nodes) for nodes in (16, 64))
    for name, elements, x0, target in (
        ("n = 20,000, a 64-point quadrature in each element", costlier, np.zeros(20_001), "≥ 1.4"),
        ("n = 20,000, a 16-point quadrature in each element", costly, np.zeros(20_001), "≥ 1.4"),
        ("n = 10⁵, test15:16", cheaper.elements, cheaper.x0, ""),
        ("l1 regression, 50,000 × 200", dense, np.zeros(200), ""),
        ("TV-l1 denoising, 40 × 40 × 40", _noisy_ball(40), np.zeros(40**3), "≥ 1.5"),
    ):
        nm.minimize(elements, x0, "sum_abs", threads=2, max_iter=1)  # compiles
        turns: list[list[float]] = []  # so that both meet the same load on the machine
        while len(turns) < 5 and np.sum(turns) < 12:
            turns.append([nm.minimize(elements, x0, "sum_abs", threads=t).seconds for t in (1, 2)])
        one, two = np.min(turns, axis=0)
        yield Figure(f"2 threads over 1, {name}", one / two, target, f"{two:.2f} s and {one:.2f} s")
