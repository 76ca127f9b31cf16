"""Solving again from an earlier result."""

import pickle
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import stress
from benchmarks import refits
from scipy.optimize import Bounds, LinearConstraint

import nbminimax as nm
from nbminimax import Status


@pytest.mark.parametrize("objective", ["max_abs", "sum_abs"])
@pytest.mark.parametrize("name", refits.FAMILIES)
def test_a_warm_start_saves_iterations(name, objective):
    pairs = refits.refits(refits.FAMILIES[name], objective, 20)
    assert all(warm.success for warm, _ in pairs)
    others = [warm.fun != pytest.approx(cold.fun, rel=1e-7) for warm, cold in pairs]
    assert sum(others) <= (10 if "chain" in name else 0)  # the chain has many local minima
    assert sum(warm.nit for warm, _ in pairs) < sum(cold.nit for _, cold in pairs)


def test_a_warm_start_keeps_newtons_convergence():
    for warm, _ in refits.refits(refits.FAMILIES["square system of equations"], "sum_abs", 5):
        assert warm.success and warm.nit <= 2


def test_limits_hold_from_the_first_step_of_a_warm_start():
    family = refits.FAMILIES["a rational function for exp, scaled"]
    earlier = nm.minimize(family.elements(family.signal), family.x0, "max_abs")
    scaled = family.elements(1.01 * family.signal)
    unmoved = nm.minimize(scaled, None, "max_abs", warm_start=earlier, max_iter=0)
    assert (unmoved.status, unmoved.nit) == (Status.ITERATION_LIMIT, 0) and np.array_equal(unmoved.x, earlier.x)
    stopped = nm.minimize(scaled, None, "max_abs", warm_start=earlier, callback=lambda x: True)
    assert (stopped.status, stopped.nit) == (Status.STOPPED, 1) and stopped.fun < 0.1 * unmoved.fun
    assert nm.minimize(scaled, None, "max_abs", warm_start=earlier).fun == pytest.approx(1.01 * earlier.fun, rel=1e-8)


@pytest.mark.parametrize("objective", ["max_abs", "sum_abs"])
def test_a_stored_result_serves_as_a_warm_start(objective):
    def solve(y, **more):
        chain = refits.FAMILIES["sparse nonlinear chain"].elements(y)
        return nm.minimize(chain, np.zeros(201), objective, **more)

    random = np.random.default_rng(0)
    y = random.normal(size=400)
    earlier, y = pickle.loads(pickle.dumps(solve(y))), y * (1 + 0.01 * random.normal(size=400))
    cold, warm = solve(y), solve(y, warm_start=earlier)
    assert warm.success and warm.fun == pytest.approx(cold.fun, rel=1e-3) and warm.nit < cold.nit


@pytest.mark.parametrize("seed", [4534, 7368, 8742, 12906, 16308])
def test_a_narrow_barrier_does_not_inflate_the_penalties(seed):
    assert stress.outcome(seed, warm=True) == "solved"


def test_a_smooth_minimum_is_not_crossed_back_and_forth():
    p = stress.random_problem(1830)
    fun, x0, problem = stress.posed(p)
    random, counts = np.random.default_rng(0), []
    for _ in range(30):
        nearby = replace(p, b=p.b * (1 + 0.01 * random.normal(size=p.b.size)))
        warm = nm.minimize(fun, None, warm_start=nm.minimize(stress.posed(nearby)[0], x0, **problem), **problem)
        assert warm.success
        counts.append(warm.nit)
    assert 2 * max(counts) <= nm.minimize(fun, x0, **problem).nit


@pytest.mark.parametrize("objective", ["max_abs", "sum_abs"])
@pytest.mark.parametrize("name", refits.STUBBORN_FAMILIES)
def test_a_start_that_says_little_does_no_harm(name, objective):
    pairs = refits.refits(refits.STUBBORN_FAMILIES[name], objective, 40)
    for warm, cold in pairs:  # a rational fit has a local minimum for each gap in the data that can hold a pole
        has_pole = "rational" in name and any(abs(np.roots([*cold.x[:2:-1], 1])) < 1.01)
        assert warm.success and warm.fun == pytest.approx(cold.fun, rel=0.05 if has_pole else 1e-6)
    assert sum(warm.nit for warm, _ in pairs) < 1.1 * sum(cold.nit for _, cold in pairs)


def test_an_answer_that_has_not_changed_is_kept():
    random = np.random.default_rng(0)
    fit = nm.Linear(random.normal(size=(300, 8)), random.normal(size=300))
    earlier = nm.minimize(fit, np.zeros(8), "max_abs")
    again = nm.minimize(fit, None, "max_abs", warm_start=earlier)
    assert again.success and again.nit <= 3 and again.fun == pytest.approx(earlier.fun, rel=1e-9)


@pytest.mark.parametrize("n", [6, 50])
@pytest.mark.parametrize("objective", ["max_abs", "sum_abs"])
def test_every_iteration_may_be_the_last(objective, n):
    random = np.random.default_rng(n)
    A, bounds = random.normal(size=(12 * n, n)), Bounds(-0.1, 0.1)
    earlier = nm.minimize(nm.Linear(A, random.normal(size=len(A))), np.zeros(n), objective, bounds=bounds)
    y, total = random.normal(size=len(A)), np.max if objective == "max_abs" else np.sum
    solve = partial(nm.minimize, nm.Linear(A, y), None, objective, bounds=bounds, warm_start=earlier)
    seen = []
    whole = solve(callback=seen.append)
    assert whole.success and len(seen) == len(whole.fun_history) == whole.nit > 0 and np.abs(seen).max() <= 0.1
    for limit in range(whole.nit):
        cut = solve(max_iter=limit)
        assert (cut.status, cut.nit) == (Status.ITERATION_LIMIT, limit) and np.abs(cut.x).max() <= 0.1
        assert cut.fun == pytest.approx(total(abs(A @ cut.x - y)), rel=1e-12)
        assert whole.fun <= cut.fun * (1 + 1e-9)


def test_new_data_may_leave_no_minimum():
    earlier = nm.minimize(nm.Linear([[1.0, 1], [-1, 0], [0, -1]]), [1, 1], "max")
    assert earlier.success
    result = nm.minimize(nm.Linear([[1.0, 1], [1, 0], [0, -1]]), None, "max", warm_start=earlier)
    assert result.status == Status.UNBOUNDED


def test_new_limits_may_leave_no_feasible_point():
    solve = partial(nm.minimize, nm.Linear(np.eye(2), [1, 2]), [0, 0], "sum_abs", bounds=Bounds(0, 1))
    earlier = solve(constraints=LinearConstraint([1, 1], 1.99, 1.99))
    assert earlier.success
    assert solve(constraints=LinearConstraint([1, 1], 2.01, 2.01), warm_start=earlier).status == Status.INFEASIBLE


@pytest.mark.parametrize("hessian", ["auto", "quasi-newton"])
@pytest.mark.parametrize("noise", [0, 0.1])
def test_a_wide_plain_function_starts_warm(noise, hessian):
    random = np.random.default_rng(0)
    A = random.normal(size=(120, 16)) / 4
    y = np.sinh(A @ np.ones(16)) + noise * random.normal(size=120)
    solve = partial(nm.minimize, x0=np.zeros(16), objective="sum_abs", hessian=hessian)
    earlier = solve(lambda x: np.sinh(A @ x) - y)
    for data in (y, 1.01 * y):
        cold, warm = (solve(lambda x, y=data: np.sinh(A @ x) - y, warm_start=start) for start in (None, earlier))
        assert warm.success and warm.fun == pytest.approx(cold.fun, rel=1e-7, abs=1e-9) and warm.nit < cold.nit
