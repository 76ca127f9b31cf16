"""What a success claims, on problems where a run can mislead itself."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from ill_conditioned import by_highs
from scipy.optimize import minimize_scalar

import nbminimax as nm

DEGENERATE = runpy.run_path(str(Path(__file__).parents[1] / "scripts" / "degenerate.py"))


@pytest.mark.parametrize(
    ("family", "seeds"), [("singular", range(0, 45, 2)), ("no_interior", range(12)), ("not_isolated", range(0, 45, 2))]
)
def test_degenerate_problems_are_solved_without_false_claims(family, seeds):
    outcomes = {seed: DEGENERATE["outcome"](DEGENERATE[family], seed) for seed in seeds}
    assert not {seed: said for seed, said in outcomes.items() if said.startswith(("false", "crash"))}
    others = {seed: said for seed, said in outcomes.items() if said != "solved"}
    assert len(others) <= 1, others


def test_a_singular_fit_says_that_columns_are_dependent():
    s, t = np.linspace(0, 1, 90), np.linspace(0, 1, 30)
    A = np.exp(-((s[:, None] - t) ** 2) / 0.2)
    b = np.sin(3 * s) + 1e-3 * np.random.default_rng(0).normal(size=s.size)
    result = nm.minimize(nm.Linear(A, b), np.zeros(t.size), objective="max_abs")
    assert result.success
    assert "dependent" in result.message


@pytest.mark.parametrize("rate", [900, 3000])
def test_a_rate_that_differences_find_dead_at_the_start(rate):
    t = np.linspace(0, 1, 30)
    y = 2 * np.exp(-t) + np.exp(-8 * t)
    result = nm.minimize(
        lambda x: x[0] * np.exp(-x[1] * t) + x[2] * np.exp(-x[3] * t) - y,
        [1, 0.1, 1, rate],
        "max_abs",
        bounds=(0, np.inf),
    )
    assert result.success and result.fun < 1e-9


@pytest.mark.parametrize("size", [1e13, 1e15, 1e17])
@pytest.mark.parametrize("objective", ["max_abs", "sum_abs", "sum_squares"])
def test_verify_rejects_a_huge_x_whose_rounding_would_excuse_any_value(objective, size):
    """The last column is the sum of two others, but for rounding. The point has run off along that direction."""
    random = np.random.default_rng(0)
    Q = random.normal(size=(40, 3))
    A, b = np.c_[Q, Q[:, 0] + Q[:, 1]], Q @ [1, 2, 3] + 1e-3 * random.normal(size=40)
    x = np.array([1, 2, 3.01, 0]) + size * np.array([1, 1, 0, -1])
    fit, measure = nm.Linear(A, b), {"max_abs": np.max, "sum_abs": np.sum, "sum_squares": lambda e: e @ e}[objective]
    f, rival = fit.values(x), measure(abs(Q @ np.linalg.lstsq(Q, b)[0] - b))
    assert measure(abs(f)) > 5 * rival
    y = np.linalg.svd(Q)[0][:, -1]  # stationary, so that only the gap is at fault
    stored = {
        "x": x,
        "fun": measure(abs(f)),
        "element_values": f,
        "success": True,
        "status": nm.Status.CONVERGED,
        "multipliers": 2 * f if objective == "sum_squares" else y / abs(y).sum(),
        "bound_multipliers": np.zeros(4),
        "constraint_multipliers": [],
        "gap": 0.0,
        "accuracy": 1e-6,
        "start_size": measure(abs(b)),
    }
    (fault,) = nm.verify(fit, stored, objective).faults
    assert fault.startswith("the gap is")
    honest = nm.minimize(fit, np.zeros(4), objective)
    assert honest.fun <= rival * (1 + 1e-6) and nm.verify(fit, honest, objective)


def best_multiple(column, y, objective):
    """The least F of a fit of y by one column."""
    if objective == "sum_squares":
        return np.linalg.lstsq(column[:, None], y)[1][0]
    return by_highs(column[:, None], y, objective)[0]


@pytest.mark.parametrize("objective", ["max_abs", "sum_abs", "sum_squares"])
def test_a_valley_that_falls_for_ever(objective):
    """The model bends down and the data bend up, so the infimum is the straight line of an infinite amplitude."""
    t = np.linspace(0, 1, 30)
    y = t + 0.2 * t**2
    results = [
        nm.minimize(lambda x: x[0] * (1 - np.exp(-x[1] * t)) - y, [start, 1], objective)
        for start in np.linspace(1, 1.1, 20)
    ]
    for result in results:  # rounding decides whether a run gets within the claim of the infimum before it gives up
        assert result.fun == pytest.approx(best_multiple(t, y, objective), rel=1e-6 if result.success else 1e-3)
        assert result.success or "valley, while variable 0 runs away" in result.message
    assert results[0].nit <= 500 and any(result.status == nm.Status.STALLED for result in results)


TIMES = np.linspace(0, 1, 30, dtype=np.float32)


def decay_in_single_precision(seed):
    y = (2 * np.exp(-1.5 * TIMES) + 0.02 * np.random.default_rng(seed).normal(size=30)).astype(np.float32)

    def fun(x):
        return np.float32(x[0]) * np.exp(-np.float32(x[1]) * TIMES) - y

    def jac(x):
        decay = np.exp(-np.float32(x[1]) * TIMES)
        return np.c_[decay, -np.float32(x[0]) * TIMES * decay]

    return fun, jac, y.astype(float)


@pytest.mark.parametrize("given", [False, True])
@pytest.mark.parametrize("objective", ["max_abs", "sum_abs", "sum_squares"])
def test_single_precision_is_acceptable(objective, given):
    for seed in range(3):
        fun, jac, y = decay_in_single_precision(seed)
        best = minimize_scalar(lambda r, y=y: best_multiple(np.exp(-r * TIMES.astype(float)), y, objective), (1, 2))
        result = nm.minimize(fun, [1, 1], objective, jac=jac if given else None)
        assert result.status == nm.Status.ACCEPTABLE and 1e-6 < result.accuracy < 1e-3
        assert result.fun == pytest.approx(best.fun, rel=result.accuracy)


@pytest.mark.parametrize("bounds", [None, (1.5, 2)])
def test_single_precision_neither_fakes_nor_hides_a_wrong_derivative(bounds):
    fun, jac, _ = decay_in_single_precision(0)
    for x in [[2, 1.5], *np.random.default_rng(0).uniform(1.5, 2, (20, 2))]:
        assert nm.check_derivatives(fun, x, jac=jac, bounds=bounds)
        findings = nm.check_derivatives(fun, x, jac=lambda x: jac(x) * [1, 2], bounds=bounds).findings
        assert {finding.variable for finding in findings} == {1}


@pytest.mark.filterwarnings("ignore:overflow", "ignore:invalid value")
@pytest.mark.parametrize("seed", [*range(30, 40), 148])
def test_two_rates_that_nearly_cancel_are_no_minimum(seed):
    """Some of these starts meet a valley in which F falls very slowly, and with downward curvature."""
    t = np.linspace(0, 320, 33)

    def model(x):
        return x[0] + x[1] * np.exp(-x[3] * t) + x[2] * np.exp(-x[4] * t)

    y = model([0.38, 1.9, -1.45, 0.013, 0.022]) + 2e-3 * np.cos(t)
    x0 = np.array([50, 150, -100, 1, 2]) * np.random.default_rng(seed).uniform(0.9, 1.1, 5)
    result = nm.minimize(lambda x: model(x) - y, x0, "max_abs", jac="cs", max_iter=500)
    assert not result.success or result.fun <= 2e-3


def test_a_level_floor_is_followed_to_its_end():
    """F stays at 0.9 for thousands of iterations, while the barrier moves a front along the chain."""
    problem = nm.problems.load("test15", 1, 1000)
    result = nm.minimize(problem.elements, problem.x0, "max_abs")
    assert result.success and result.fun < 1e-9


@pytest.mark.parametrize("shift", [0.015, 0.042, 0.049, 0.074, 0.094])
def test_differences_that_noise_has_swallowed_prove_nothing(shift):
    """A linear callable without `jac`, whose run is resumed at an x of 1e11, because its pattern has grown."""
    problem, x0, rival = DEGENERATE["singular"](1799)
    result = nm.minimize(x0=x0 + shift, **problem)
    assert rival == pytest.approx(1.7778e-5, rel=1e-3)
    assert not result.success or result.fun <= rival * (1 + 1e-6)
