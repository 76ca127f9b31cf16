"""Constraints that cannot hold, do not bound F, or are hard to reach."""

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import nbminimax as nm


@pytest.mark.parametrize(
    ("status", "constraint"),
    [
        ("INFEASIBLE", LinearConstraint([[1, 1], [1, -1], [-1, 0]], [2, 2, -1])),
        ("INFEASIBLE", NonlinearConstraint(lambda x: [x @ x, x[0] + x[1]], [-np.inf, 3], [1, np.inf])),
        ("UNBOUNDED", LinearConstraint([[1, -1]], -1, 1)),
        ("UNBOUNDED", NonlinearConstraint(lambda x: x[0] + x[1] ** 2, -np.inf, 1)),
    ],
)
def test_problems_without_a_minimum_say_so_soon(status, constraint):
    result = nm.minimize(nm.Linear(np.eye(1, 2), np.zeros(1)), [0.5, 0.3], objective="max", constraints=constraint)
    assert result.status.name == status
    assert result.nit <= 150


def test_the_example_of_waechter_and_biegler():
    rows = NonlinearConstraint(lambda x: [x[0] ** 2 - x[1] - 1, x[0] - x[2] - 0.5], 0, 0)
    bounds = Bounds([-np.inf, 0, 0], np.inf)
    result = nm.minimize(lambda x: x[:1], [-2.0, 1, 1], objective="max", bounds=bounds, constraints=rows)
    assert result.success
    assert result.x == pytest.approx([1, 0, 0.5], abs=1e-5)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("equations", [False, True])
def test_random_linear_programs_without_a_minimum(seed, equations):
    random = np.random.default_rng(seed)
    A, cost = random.normal(size=(5, 10)), random.normal(size=10)  # the cost has a slope along the null space of A
    b = A @ random.random(10)
    result = nm.minimize(
        nm.Linear([cost]), np.zeros(10), constraints=LinearConstraint(A, b if equations else -np.inf, b)
    )
    assert result.status.name == "UNBOUNDED" and result.nit < 20
