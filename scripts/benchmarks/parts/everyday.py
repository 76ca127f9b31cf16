"""A large Huber fit beside Clarabel and SciPy, and a predictive controller's step."""

from collections.abc import Iterator
from functools import partial

import losses
import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, least_squares

import nbminimax as nm

from ..baselines import fastest
from ..figures import Figure
from ..timing import Contest, beside

DYNAMICS, INPUT = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])  # of a mass that is pushed
HORIZON, TICKS = 30, 50


def huber_fit() -> Iterator[Figure]:
    random, x0 = np.random.default_rng(0), np.zeros(20)
    A = random.normal(size=(100_000, 20))
    b = A @ random.normal(size=20) + random.standard_t(2, len(A))
    loss = losses.Loss("huber", A, b, 1.0)
    posed, name = {"fun": nm.Linear(A, b), "x0": x0, "objective": nm.Huber(1)}, "Huber fit of 100,000 × 20"
    by_scipy = partial(least_squares, lambda x: A @ x - b, x0, lambda x: A.copy(), loss="huber")  # it scales J in place
    yield beside("Clarabel", name, Contest(posed, losses.by_clarabel([loss]), loss.value), "≥ 5")
    yield beside("`least_squares` with its Jacobian", name, Contest(posed, lambda: by_scipy().x, loss.value), "≥ 1")


def controller(objective: str) -> Figure:
    """The variables are the states and then the forces. The measured state is the limit of the first two rows."""
    states = 2 * (HORIZON + 1)
    steps = sp.eye_array(HORIZON + 1, k=-1, format="csr")
    rows = sp.csr_array(sp.hstack([sp.eye_array(states) - sp.kron(steps, DYNAMICS), -sp.kron(steps[:, :-1], INPUT)]))
    cost = nm.Linear(sp.diags_array(np.r_[np.tile([1, 0.3], HORIZON + 1), np.full(HORIZON, 0.1)]))
    most = np.r_[np.tile([np.inf, 0.8], HORIZON + 1), np.ones(HORIZON)]
    problem = {
        "fun": cost,
        "x0": 0 * np.isinf(most),
        "objective": objective,
        "bounds": Bounds(-most, most),
        "threads": 1,
    }
    solver, state, seconds = nm.Solver(**problem, constraints=LinearConstraint(rows, 0, 0)), [2, 0], np.zeros(2)
    for _ in range(TICKS):
        sides = (np.r_[state, np.zeros(states - 2)],) * 2
        prepared, step = fastest(partial(solver.solve, limits=[sides]))
        afresh, fresh = fastest(partial(nm.minimize, **problem, constraints=LinearConstraint(rows, *sides)))
        assert step.success and step.fun == fresh.fun
        state, seconds = DYNAMICS @ state + INPUT @ step.x[states : states + 1], seconds + (prepared, afresh)
    detail = "{:.2f} ms and {:.2f} ms".format(*1e3 * seconds / TICKS)
    return Figure(
        f"a controller's step over a fresh `minimize`, `{objective}`", seconds[0] / seconds[1], "≤ 0.5", detail
    )


def figures() -> Iterator[Figure]:
    yield from huber_fit()
    yield from map(controller, ("sum_squares", "sum_abs"))
