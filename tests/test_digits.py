"""Problems whose Newton matrix loses its digits, or whose minimum is tiny."""

import ill_conditioned
import mpmath
import numpy as np
import pytest
import scipy.sparse as sp
from benchmarks.matrices import prepare
from scipy.optimize import Bounds, LinearConstraint, linprog

import nbminimax as nm
from nbminimax import Status
from nbminimax._sparse.precise import factorize_precisely, new_low_parts, solve_precisely
from nbminimax._sparse.supernodes import Fronts


@pytest.mark.parametrize(("n", "band"), [(34, 2), (40, 39)])
def test_the_precise_factor_solves_what_doubles_cannot(n, band):
    """The matrix is exact, and its condition number is above 1e20."""
    random = np.random.default_rng(0)
    T = np.eye(n) - np.tril(np.triu(random.integers(1, 3, (n, n)), 1), band)
    M, b = T.T @ T, random.normal(size=n)
    factor, x = prepare(M), b.copy()
    low = new_low_parts(factor)
    assert isinstance(factor, Fronts) == (band > 2) and factorize_precisely(factor, low, False)
    solve_precisely(factor, low, x, np.zeros(n))
    with mpmath.workdps(80):
        expected = np.array(mpmath.lu_solve(mpmath.matrix(M), mpmath.matrix(b)), float).ravel()
    assert abs(expected).max() > 1e18
    np.testing.assert_allclose(x, expected, rtol=1e-10)


def test_a_slice_of_the_ill_conditioned_families():
    outcomes = [ill_conditioned.outcome(seed) for seed in range(200)]
    assert set(outcomes) == {"solved"}


@pytest.mark.parametrize(
    ("n", "order", "weight", "minimum"), [(1000, 3, 1e4, 289.5119708), (10_000, 3, 1e6, 2787.99779)]
)
def test_l1_trends(n, order, weight, minimum):
    """The minima are dual bounds from an independent interior-point method in double-double arithmetic."""
    fit = nm.Linear(*ill_conditioned.trend(n, order, weight))
    result = nm.minimize(fit, np.zeros(n), "sum_abs")
    assert result.status == Status.CONVERGED and result.nit <= 60 and nm.verify(fit, result, "sum_abs")
    assert result.fun - result.gap - 1e-5 <= minimum <= result.fun + 1e-5 and result.gap < 1e-6 * minimum


def test_a_trend_under_squares():
    A, b = ill_conditioned.trend(5000, 3, 1e6)
    fun = [nm.Elements(lambda k, x, y: (x[k] - y[k]) ** 2, 5000, args=(b[:5000],)), nm.Linear(A[5000:])]
    result = nm.minimize(fun, b[:5000], "sum_abs")
    assert result.success and result.nit <= 100 and nm.verify(fun, result, "sum_abs")
    assert result.fun == pytest.approx(2957.181421, rel=1e-6)


def alternating_level(error, count):
    """A lower bound on the minimum: the largest level that the error passes `count` times with alternating signs."""
    peaks = [abs(run).max() for run in np.split(error, np.flatnonzero(np.diff(np.sign(error))) + 1)]
    return max(min(peaks[i : i + count]) for i in range(len(peaks) - count + 1))


@pytest.mark.parametrize("form", ill_conditioned.FORMS)
def test_a_polynomial_for_exp_at_eleven_digits(form):
    t = 2.5 - 2.5 * np.cos(np.linspace(0, np.pi, 801))
    fit = ill_conditioned.Fit(np.vander(t, 15) / np.exp(t)[:, None], np.ones(t.size), "max_abs", 0, 0)
    result = nm.minimize(x0=np.zeros(15), objective="max_abs", **ill_conditioned.posed(fit, form))
    assert result.success and result.nit <= 60
    assert result.fun <= 1.001 * alternating_level(result.element_values, 16) < 4e-11


def test_a_rational_function_for_exp_at_ten_digits():
    def error(k, x, t):
        p = x[0] + t[k] * (x[1] + t[k] * (x[2] + t[k] * (x[3] + t[k] * x[4])))
        return p / (1 + t[k] * (x[5] + t[k] * (x[6] + t[k] * (x[7] + t[k] * x[8])))) - np.exp(t[k])

    fun = nm.Elements(error, 400, args=(np.cos(np.linspace(0, np.pi, 400)),))
    result = nm.minimize(fun, np.eye(9)[0], "max_abs")
    assert result.success and result.fun <= 1.001 * alternating_level(result.element_values, 10)
    assert nm.verify(fun, result, "max_abs")


def test_a_far_start_does_not_loosen_the_claim():
    t = np.linspace(0, 50, 60)
    y = 2 * np.exp(0.05 * t) + 0.05 * np.random.default_rng(0).normal(size=60)
    far, near = (nm.minimize(lambda x: x[0] * np.exp(x[1] * t) - y, x0, "sum_abs") for x0 in ([1, 1], [2, 0.05]))
    assert far.success and far.fun == pytest.approx(near.fun, rel=1e-7)


@pytest.mark.parametrize("objective", ["max_abs", "sum_abs"])
@pytest.mark.parametrize("form", ill_conditioned.FORMS)
def test_verify_rejects_a_point_on_a_gentle_slope(form, objective):
    """The best fit without the last column is stationary for every single variable, to eleven digits."""
    random = np.random.default_rng(0)
    Q, b = random.integers(-7, 8, (60, 5)).astype(float), random.normal(size=60)
    A = np.c_[Q[:, :4], Q[:, 0] + Q[:, 1] + 2.0**-36 * Q[:, 4]]
    partial = nm.minimize(nm.Linear(A[:, :4], b), np.zeros(4), objective)
    wrong = partial | {"x": np.r_[partial.x, 0], "bound_multipliers": np.zeros(5)}
    assert (
        abs(A.T @ wrong["multipliers"]).max() < 1e-8
        and ill_conditioned.by_highs(Q, b, objective)[0] < 0.9999 * wrong["fun"]
    )
    posed = ill_conditioned.posed(ill_conditioned.Fit(A, b, objective, 0, 0), form)
    assert "gap" in nm.verify(result=wrong, objective=objective, **posed).faults[0]


def test_a_curved_fit_with_a_valley_of_linear_terms():
    t = np.linspace(0, 1, 200)
    y = np.sqrt(t) + np.sin(40 * t) + 0.01 * np.random.default_rng(0).normal(size=t.size)

    def solve(basis):
        def jac(x):
            return np.c_[t * np.cos(x[0] * t), basis]

        return nm.minimize(
            lambda x: np.sin(x[0] * t) + basis @ x[1:] - y, np.r_[40.1, np.zeros(14)], "sum_abs", jac=jac
        )

    powers, chebyshev = solve(np.vander(t, 14)), solve(np.polynomial.chebyshev.chebvander(2 * t - 1, 13))
    assert powers.success and powers.fun == pytest.approx(chebyshev.fun, rel=1e-6)


@pytest.mark.parametrize("count", [100, 190, 210])  # as borders, and as a dense block
def test_dense_equations(count):
    A, signal = ill_conditioned.sparse_signal(count, 300, 10)
    posed = {"objective": "sum_abs", "constraints": LinearConstraint(A, A @ signal, A @ signal)}
    result = nm.minimize(nm.Linear(sp.eye_array(300)), np.zeros(300), **posed)
    assert result.success and result.nit <= 40 and nm.verify(nm.Linear(sp.eye_array(300)), result, **posed)
    np.testing.assert_allclose(result.x, signal, atol=1e-7)


@pytest.mark.parametrize("count", [80, 100, 120])
def test_a_spoilt_last_step_does_not_cost_a_second_run(count):
    A, signal = ill_conditioned.sparse_signal(count, 1000, 10)
    equations = LinearConstraint(A, A @ signal, A @ signal)
    result = nm.minimize(nm.Linear(sp.eye_array(1000)), np.zeros(1000), "sum_abs", constraints=equations)
    assert result.success and result.nit <= 20 and result.fun == pytest.approx(abs(signal).sum(), rel=1e-8)


def test_dense_inequalities():
    random = np.random.default_rng(0)
    A, b, cost = random.normal(size=(150, 1200)), random.normal(size=150), random.normal(size=1200)
    result = nm.minimize(nm.Linear(cost), np.zeros(1200), bounds=Bounds(0, 1), constraints=LinearConstraint(A, ub=b))
    assert result.success and result.fun == pytest.approx(linprog(cost, A, b, bounds=(0, 1)).fun, rel=1e-8)


@pytest.mark.parametrize(("margin", "status"), [(1e-6, Status.CONVERGED), (-1e-6, Status.INFEASIBLE)])
def test_infeasible_only_on_evidence(margin, status):
    limit = LinearConstraint(np.ones(30), 30 - margin)
    result = nm.minimize(nm.Linear(np.eye(30)), np.zeros(30), "sum_abs", bounds=Bounds(0, 1), constraints=limit)
    assert result.status == status


def test_a_stalled_linear_run_says_what_it_confirmed():
    random = np.random.default_rng(0)
    fit = nm.Linear(random.normal(size=(50, 3)), random.normal(size=50))
    best, coarse = (nm.minimize(fit, np.zeros(3), "sum_abs", options={"mu_min": mu}) for mu in (None, 1e-2))
    assert coarse.status == Status.STALLED and f"within {coarse.gap:.3g}" in coarse.message
    assert "smooth" not in coarse.message and coarse.fun - coarse.gap <= best.fun


def test_noise_that_the_derivatives_do_not_show():
    t = np.linspace(0, 1, 30)
    fun = nm.Elements(lambda k, x, t: (1e4 + x[0] * np.exp(x[1] * t[k])) - (1e4 + 2 * np.exp(-t[k])), 30, args=(t,))
    result = nm.minimize(fun, [1, 0], "sum_abs")
    assert result.success and result.fun < 1e-9 and nm.verify(fun, result, "sum_abs")
