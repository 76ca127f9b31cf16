"""Optimal control by the trapezoidal rule, beside Ipopt. At each instant x holds the states, and then the control."""

from collections.abc import Callable, Iterator
from math import cos, exp, sin
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, NonlinearConstraint

import nbminimax as nm

from .. import peers
from ..figures import Figure
from ..timing import Contest, beside

STEPS = 1000
FREE = np.nan


def _oscillator(x: Any, i: int) -> Any:
    """Van der Pol's."""
    return x[i + 1], (1 - x[i] ** 2) * x[i + 1] - x[i] + x[i + 2]


def _pendulum(x: Any, i: int) -> Any:
    return x[i + 1], x[i + 2] - sin(x[i]) - 0.1 * x[i + 1]


def _crane(x: Any, i: int) -> Any:
    """A trolley's place and speed, and the angle and spin of its load."""
    return x[i + 1], x[i + 4], x[i + 3], -sin(x[i + 2]) - x[i + 4] * cos(x[i + 2])


def _reactor(x: Any, i: int) -> Any:
    """A stirred tank's temperature and concentration, as distances from an unstable steady state."""
    reaction = (x[i + 1] + 0.5) * exp(25 * x[i] / (x[i] + 2))
    return reaction - (2 + x[i + 2]) * (x[i] + 0.25), 0.5 - x[i + 1] - reaction


class Task(NamedTuple):
    rates: Callable[[Any, int], Any]
    duration: float
    start: list[float]
    end: list[float]
    most: list[float]  # of the magnitudes of the states and the control
    objective: str
    weights: list[float]  # of the same: each that is not zero gives an element at every instant


TASKS = {
    "an oscillator stopped with the least peak force": Task(
        _oscillator, 5, [1, 0], [0, 0], [np.inf] * 3, "max_abs", [0, 0, 1]
    ),
    "a pendulum raised with the least fuel": Task(
        _pendulum, 4, [0, 0], [np.pi, 0], [np.inf, np.inf, 2], "sum_abs", [0, 0, 4 / STEPS]
    ),
    "a crane moved with the least swing": Task(
        _crane, 9, [0, 0, 0, 0], [5, 0, 0, 0], [np.inf, 1, np.inf, np.inf, 0.5], "max_abs", [0, 0, 1, 0, 0]
    ),
    "a reactor steadied in least squares": Task(
        _reactor, 0.78, [0.05, 0], [FREE, FREE], [1, 1, 1], "sum_squares", [1, 1, 0.3]
    ),
}


def _defects(rates: Callable[[Any, int], Any], states: int, step: float) -> Callable[[int, Any], Any]:
    def defect(k: int, x: Any) -> Any:
        i, state = k // states * (states + 1), k % states
        j = i + states + 1
        return x[j + state] - x[i + state] - step / 2 * (rates(x, i)[state] + rates(x, j)[state])

    return defect


def contest(task: Task) -> Contest:
    """Both start from a straight line between the ends, with no control."""
    states, count = len(task.start), len(task.start) * STEPS
    end, upper = np.array(task.end), np.tile(np.array(task.most, float), (STEPS + 1, 1))
    lower, held = -upper, np.flatnonzero(~np.isnan(end))
    lower[0, :states] = upper[0, :states] = task.start
    lower[-1, held] = upper[-1, held] = end[held]
    x0 = np.linspace([*task.start, 0], [*np.where(np.isnan(end), task.start, end), 0], STEPS + 1).ravel()
    weights, defect = np.tile(task.weights, STEPS + 1), _defects(task.rates, states, task.duration / STEPS)
    chosen, symbolic = np.flatnonzero(weights), peers.symbolic(defect)
    posed = {
        "fun": nm.Linear(sp.diags_array(weights, format="csr", dtype=float)[chosen]),
        "x0": x0,
        "objective": task.objective,
        "bounds": Bounds(lower.ravel(), upper.ravel()),
        "constraints": NonlinearConstraint(nm.Elements(defect, count), 0, 0),
    }
    solve = peers.ipopt(
        lambda x: [float(weights[j]) * x[j] for j in chosen],
        x0,
        task.objective,
        (lower.ravel(), upper.ravel()),
        (lambda x: [symbolic(k, x) for k in range(count)], np.zeros(count), np.zeros(count)),
        bound_relax_factor=0,  # or it would gain from overstepping thousands of bounds
    )
    return Contest(posed, solve, lambda x: peers.objective_of((weights * x)[chosen], task.objective))


def figures() -> Iterator[Figure]:
    for name, task in TASKS.items():
        yield beside("Ipopt", f"{name}, {STEPS:,} steps", contest(task))
