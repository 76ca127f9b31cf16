"""How a built-in problem is written down, and the parts that both collections share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._native import Reals


@dataclass(frozen=True)
class Definition:
    name: str
    element: Callable[[int, Any], float]
    start: Callable[[int], Reals]
    least: int  # the admissible sizes are least, least + stride, ...
    stride: int = 1
    count: Callable[[int], int] = int  # the number of elements for n variables
    max_step: float = 1000


def repeated(*cycle: float, head: tuple[float, ...] = ()) -> Callable[[int], Reals]:
    def start(n: int) -> Reals:
        x = np.tile(np.array(cycle, float), n // len(cycle) + 1)[:n]
        x[: len(head)] = head
        return x

    return start


def grid(n: int) -> Reals:
    return np.arange(1, n + 1) / (n + 1)


rosenbrock_start = repeated(-1.2, 1)
wood_start = repeated(-2, 0, head=(-3, -1, -3, -1))


def at(x: Any, i: int) -> float:
    """x[i], and zero outside x."""
    return x[i] if 0 <= i < len(x) else 0.0


def tridiagonal_residual(k: int, x: Any) -> float:
    return (3 - 2 * x[k]) * x[k] + 1 - at(x, k - 1) - at(x, k + 1)


def banded_residual(k: int, x: Any) -> float:
    r = (2 + 5 * x[k] ** 2) * x[k] + 1
    for j in range(max(k - 5, 0), min(k + 2, len(x))):
        r += x[j] * (1 + x[j])
    return r


def boundary_residual(k: int, x: Any) -> float:
    h = 1 / (len(x) + 1)
    return 2 * x[k] + h * h / 2 * (x[k] + (k + 1) * h + 1) ** 3 - at(x, k - 1) - at(x, k + 1)
