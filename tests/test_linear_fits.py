"""Degenerate and nearly dependent linear fits, against HiGHS."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
import stress
from scipy.optimize import linprog

import nbminimax as nm

SLOPES = (1, -1)


def fit(A, b, objective):
    """The problem in the form that the stress test gives to HiGHS."""
    (m, n), none = A.shape, np.empty(0)
    groups = np.arange(m) if objective == "sum_abs" else np.zeros(m, int)
    weights, free = np.ones(groups.max() + 1), np.full(n, np.inf)
    return stress.Convex(A, b, 0 * A, groups, SLOPES, weights, -free, free, np.empty((0, n)), none, none, np.zeros(n))


def solve(p, earlier=None):
    fun, x0, problem = stress.posed(p)
    result = nm.minimize(fun, x0, warm_start=earlier, **problem)
    assert result.success and nm.verify(fun, result, **problem)
    return result


@pytest.mark.parametrize("objective", ["max_abs", "sum_abs"])
@pytest.mark.parametrize("twist", ["plain", "integers", "twins", "dependent", "bounds", "equalities", "new matrix"])
def test_a_warm_start_reaches_the_new_minimum(twist, objective):
    for seed in range(15):
        random = np.random.default_rng(seed)
        A, b = random.normal(size=(80, 7)), random.normal(size=80)
        p = fit(A, b, objective)
        if twist == "integers":
            p = replace(p, A=A.round(), b=b.round())
        elif twist == "twins":
            A[40:], b[40:] = A[:40], b[:40]
        elif twist == "dependent":
            A[:, 0], A[:, 1] = A[:, 2] - 0.3 * A[:, 3], 0
        elif twist == "bounds":  # which fix the first variable
            p = replace(p, lower=np.r_[0.05, np.full(6, -0.05)], upper=np.full(7, 0.05))
        elif twist == "equalities":
            p = replace(p, C=random.normal(size=(3, 7)), least=np.array([1, 0, -np.inf]), most=np.array([1.0, 0, -1]))
        changed = replace(p, b=p.b + np.tile(random.integers(-1, 2, 40), 2) * (1 if twist == "integers" else 0.3))
        if twist == "new matrix":
            changed = replace(changed, A=A + 0.1 * random.normal(size=A.shape))
        result = solve(changed, solve(p))
        assert result.fun == pytest.approx(stress.reference(changed), rel=1e-8)


def horner(k, x, t, y):
    value = 0.0
    for j in range(len(x)):
        value = value * t[k] + x[j]
    return value - y[k]


@pytest.mark.parametrize("objective", ["max_abs", "sum_abs"])
@pytest.mark.parametrize("n", [10, 12, 14])
def test_a_fit_by_powers_is_as_good_as_one_by_chebyshev_polynomials(n, objective):
    t = np.linspace(0, 1, 200)
    y = abs(t - 0.4) + 0.01 * np.random.default_rng(0).normal(size=t.size)
    expected = stress.reference(fit(np.polynomial.chebyshev.chebvander(2 * t - 1, n - 1), y, objective))
    for powers in (nm.Linear(np.vander(t, n), y), nm.Elements(horner, t.size, args=(t, y))):
        result = nm.minimize(powers, np.zeros(n), objective)
        assert result.success and result.fun == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("objective", ["max_abs", "sum_abs"])
@pytest.mark.parametrize("distance", [1e-5, 1e-7])
def test_nearly_equal_columns_count_as_two(distance, objective):
    random = np.random.default_rng(0)
    A, b = random.normal(size=(100, 6)), random.normal(size=100)
    p = replace(fit(A, b, objective), C=np.array([[0, 0, 1.0, 1, 0, 0]]), least=np.ones(1), most=np.ones(1))
    close = np.column_stack([A[:, 1] + distance * A[:, 0], A[:, 1:]])  # the same span
    assert solve(replace(p, A=close)).fun == pytest.approx(stress.reference(p), rel=1e-6)


@pytest.mark.parametrize("objective", ["max_abs", "sum_abs"])
def test_columns_that_differ_by_rounding_count_as_one(objective):
    random = np.random.default_rng(0)
    A, b = random.normal(size=(100, 5)), random.normal(size=100)
    result = solve(fit(np.column_stack([A, A[:, 0] / 3 + A[:, 1] / 7]), b, objective))
    assert result.fun == pytest.approx(stress.reference(fit(A, b, objective)), rel=1e-8) and abs(result.x).max() < 10


@pytest.mark.parametrize(("order", "weight", "most"), [(1, 2, 17), (2, 500, 35)])
def test_a_few_terms_of_a_long_sum_do_not_cut_the_steps(order, weight, most):
    """The second is so ill-conditioned that whole steps would go in circles."""
    n, random = 5000, np.random.default_rng(0)
    differences = sp.diags_array(np.poly([1] * order), offsets=range(order + 1), shape=(n - order, n))
    A = sp.vstack([sp.eye_array(n), weight * differences], "csr")
    b = np.r_[np.sin(np.linspace(0, 9, n)) + 0.3 * random.normal(size=n), np.zeros(n - order)]
    result = nm.minimize(nm.Linear(A, b), np.zeros(n), "sum_abs")
    dual = linprog(b, A_eq=A.T, b_eq=np.zeros(n), bounds=(-1, 1), method="highs-ipm")
    assert result.success and result.fun == pytest.approx(-dual.fun, rel=1e-8) and result.nit <= most
