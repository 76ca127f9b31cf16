"""Many small fits beside a loop over `least_squares`."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import least_squares

import nbminimax as nm

from ..baselines import fastest
from ..figures import Figure


def _decay(k: int, x: Any, t: np.ndarray, y: np.ndarray) -> float:
    return x[0] * np.exp(-x[1] * t[k]) + x[2] - y[k]


def figures() -> Iterator[Figure]:
    random, t, x0 = np.random.default_rng(0), np.linspace(0, 4, 40), [1.0, 1.0, 0.0]
    amplitude, rate, level = random.uniform([1, 0.5, 0], [3, 2, 1], (10_000, 3)).T[:, :, None]
    Y = amplitude * np.exp(-rate * t) + level + 0.02 * random.standard_t(3, (10_000, 40))

    def loop() -> None:
        for y in Y[:1000]:
            least_squares(lambda x, y=y: x[0] * np.exp(-x[1] * t) + x[2] - y, x0, method="lm")

    def batch(threads: int) -> None:
        solver = nm.Solver(nm.Elements(_decay, 40, args=(t, Y[0])), x0, "sum_abs", threads=threads)
        assert solver.solve_batch(data=(t, Y)).success.all()

    turns = [[fastest(work, 1)[0] for work in (loop, partial(batch, 1), partial(batch, 2))] for _ in range(6)]
    theirs, one, two = 1e6 * np.min(turns, axis=0) / [1000, len(Y), len(Y)]
    yield Figure("10,000 l1 fits: speed over `least_squares`", theirs / one, "≥ 4", f"{one:.0f} µs and {theirs:.0f} µs")
    yield Figure("10,000 l1 fits: 2 threads over 1", one / two, "≥ 1.6", f"{two:.0f} µs and {one:.0f} µs")
