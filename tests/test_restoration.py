"""Constraints that cannot hold, do not bound F, or are hard to reach."""

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import nbminimax as nm


@pytest.mark.parametrize(
    ("status", "constraint"),
    [
        ("INFEASIBLE", LinearConstraint([[1, 1], [1, 1]], [2, -np.inf], [np.inf, 1])),  # F falls along the rows
        ("INFEASIBLE", LinearConstraint([[1, 1], [1, -1], [-1, 0]], [2, 2, -1])),
        ("INFEASIBLE", NonlinearConstraint(lambda x: [x @ x, x[0] + x[1]], [-np.inf, 3], [1, np.inf])),
        ("UNBOUNDED", LinearConstraint([[1, -1]], -1, 1)),
        ("UNBOUNDED", NonlinearConstraint(lambda x: x[0] + x[1] ** 2, -np.inf, 1)),
    ],
)
def test_problems_without_a_minimum_say_so_soon(status, constraint):
    result = nm.minimize(nm.Linear(np.eye(1, 2), np.zeros(1)), [0.5, 0.3], objective="max", constraints=constraint)
    assert result.status.name == status
    assert result.nit <= 100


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


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("curved", [False, True])
def test_rows_that_contradict_each_other_while_the_cost_falls_along_them(seed, curved):
    random = np.random.default_rng(seed)
    A, cost, mix = random.normal(size=(4, 9)), random.normal(size=9), random.random(4)
    b = A @ random.normal(size=9)
    rows = LinearConstraint(np.vstack([A, -mix @ A]), -np.inf, np.append(b, -mix @ b - 0.01))  # Farkas
    result = nm.minimize((lambda x: [cost @ x + x @ x]) if curved else nm.Linear([cost]), np.zeros(9), constraints=rows)
    assert result.status.name == "INFEASIBLE" and result.nit <= 100
    assert result.fun == pytest.approx(cost @ result.x + curved * result.x @ result.x)


@pytest.mark.parametrize("bounds", [None, (0, np.inf)])
def test_a_quadratic_that_falls_along_its_trough(bounds):
    result = nm.minimize(lambda x: [(x[0] - x[1]) ** 2 - x[1]], [1.0, 1], bounds=bounds)
    assert result.status.name == "UNBOUNDED" and result.nit <= 100


@pytest.mark.parametrize("seed", range(4))
def test_an_unbounded_quadratic_says_so_within_a_hundred_iterations(seed):
    random = np.random.default_rng(seed)
    A, Q, c, x = (random.normal(size=shape) for shape in ((8, 20), (11, 20), 20, 20))
    result = nm.minimize(
        lambda x: [c @ x + np.sum((Q @ x) ** 2)],
        np.zeros(20),
        jac=lambda x: [c + 2 * Q.T @ (Q @ x)],
        constraints=LinearConstraint(A, -np.inf, A @ x),
    )
    assert result.status.name == "UNBOUNDED" and result.nit <= 100


def test_so_does_a_logarithm_but_not_a_problem_that_starts_far_out():
    result = nm.minimize(lambda x: -np.log(x), [1.0])
    assert result.status.name == "UNBOUNDED" and result.nit <= 100
    far = {"fun": lambda x: [x[0] / 1e50 - 1, 3 - x[0] / 1e50], "x0": [1e50]}
    assert nm.minimize(**far).fun == pytest.approx(1)
    assert nm.minimize(**far, method="line-search").status.name != "UNBOUNDED"  # whose steps are too short to get there


def test_a_bound_far_from_zero_does_not_hold_a_variable_that_starts_on_it():
    """Hock and Schittkowski's 16, which has another minimum, 23.14, on that bound."""
    result = nm.minimize(
        lambda x: [100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2],
        [-2.0, 1.0],
        bounds=([-0.5, -np.inf], [0.5, 1]),
        constraints=NonlinearConstraint(lambda x: [x[0] + x[1] ** 2, x[0] ** 2 + x[1]], 0, np.inf),
    )
    assert result.success and result.fun == pytest.approx(0.25)
