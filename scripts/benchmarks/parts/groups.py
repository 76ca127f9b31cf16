"""Many small groups, and a few large ones."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import nbminimax as nm

from ..baselines import fastest
from ..figures import Figure, Minor


def _link(k: int, x: Any, target: np.ndarray) -> float:
    return (x[k % x.size] - target[k]) ** 2 + 0.1 * x[(k + 1) % x.size] ** 2


def figures() -> Iterator[Figure]:
    for count, size in ((10_000, 5), (10, 10_000)):
        costs = []
        for part in (4, 1):
            m = count * size // part
            elements = nm.Elements(_link, m, args=(np.random.default_rng(0).normal(size=m),))
            objective = nm.Objective(np.arange(m) // (size if count > size else size // part))
            seconds, result = fastest(lambda e=elements, o=objective, m=m: nm.minimize(e, np.zeros(m), o, threads=1))
            assert result.success
            costs.append(seconds / result.nit)
        yield Minor(
            f"{count:,} groups of {size:,}: time per iteration over a quarter as many pieces",
            costs[1] / costs[0],
            "≤ 6",
            f"{seconds:.2f} s",
        )
