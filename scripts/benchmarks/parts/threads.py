"""What a second thread gains."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import nbminimax as nm

from ..figures import Figure


def _quadrature(k: int, x: Any, nodes: int) -> float:
    """A moment of exp(u) over one cell of a piecewise linear u, less its measured value."""
    total = 0.0
    for node in range(nodes):
        t = (node + 0.5) / nodes
        total += (t if k % 2 else 1 - t) * np.exp((1 - t) * x[k // 2] + t * x[k // 2 + 1]) / nodes
    return total - 1 - 0.2 * np.sin(k)


def figures() -> Iterator[Figure]:
    cheaper, random = nm.problems.load("test15", 16, 100_000), np.random.default_rng(0)
    dense = nm.Linear(random.normal(size=(50_000, 200)), random.normal(size=50_000))
    costly, costlier = (nm.Elements(_quadrature, 200_000, args=nodes) for nodes in (16, 64))
    for name, elements, x0, target in (
        ("n = 10⁵, a 64-point quadrature in each element", costlier, np.zeros(100_001), "≥ 1.4"),
        ("n = 10⁵, a 16-point quadrature in each element", costly, np.zeros(100_001), "≥ 1.4"),
        ("n = 10⁵, test15:16", cheaper.elements, cheaper.x0, ""),
        ("l1 regression, 50,000 × 200", dense, np.zeros(200), ""),
    ):
        # In turns, so that both meet the same load on the machine.
        turns = [[nm.minimize(elements, x0, "sum_abs", threads=t).seconds for t in (1, 2)] for _ in range(5)]
        one, two = np.min(turns, axis=0)
        yield Figure(f"2 threads over 1, {name}", one / two, target, f"{two:.2f} s and {one:.2f} s")
