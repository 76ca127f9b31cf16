"""`nan_policy="omit"` gives what the problem without those elements gives."""

import pickle

import numpy as np
import pytest
from fits import KINDS, X0, T, Y, readings
from scipy.optimize import Bounds

import nbminimax as nm

A, B = readings()
ZERO, GAPS = np.zeros(4), np.arange(60) % 7 == 3
EXP = nm.Outer(lambda z: np.exp(z / 9).sum(), lambda z: np.exp(z / 9) / 9, lambda z: np.exp(z / 9) / 81)
OBJECTIVES = {
    **{
        name: lambda k, name=name: name
        for name in ("max", "max_abs", "sum_abs", "sum", "sum_squares", "sum_pos_squares")
    },
    "quantile": lambda k: nm.Quantile(0.2, weights=1 + k),
    "huber": lambda k: nm.Huber(0.5, weights=1 + k),
    "groups": lambda k: nm.Objective(k % 3, slopes=(1, 0.5), weights=[1, 2, 3]),
    "outer": lambda k: nm.Objective(k % 3, outer=EXP),
}


def assert_left_out(result, without, gaps):
    assert result.success and result.fun == pytest.approx(without.fun, rel=1e-7)
    assert np.isnan(result.element_values).tolist() == gaps.tolist()
    assert not result.multipliers[gaps].any() and not gaps[result.active].any()


@pytest.mark.parametrize("name", OBJECTIVES)
def test_every_objective(name):
    """The values are negative, so that a zero in place of a reading would be a maximum."""
    k, b, bounds = np.arange(60), B + 40, Bounds(-3, 3)
    problem = {"fun": nm.Linear(A, np.where(GAPS, np.nan, b)), "objective": OBJECTIVES[name](k), "bounds": bounds}
    result = nm.minimize(x0=ZERO, nan_policy="omit", **problem)
    assert_left_out(
        result, nm.minimize(nm.Linear(A[~GAPS], b[~GAPS]), ZERO, OBJECTIVES[name](k[~GAPS]), bounds=bounds), GAPS
    )
    assert nm.verify(result=result, nan_policy="omit", **problem)
    assert nm.minimize(x0=None, warm_start=result, nan_policy="omit", **problem).fun == pytest.approx(result.fun)


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_element_with_gaps_in_its_derivatives_too(kind):
    gaps, limit = GAPS[: T.size], nm.Limit(nm.Linear(np.eye(2)), "sum_abs", 4)
    for more in ({"objective": "sum_squares"}, {"objective": "sum_abs", "constraints": limit}):
        problem = KINDS[kind](np.where(gaps, np.nan, T), Y) | more | {"nan_policy": "omit"}
        result, without = nm.minimize(x0=X0, **problem), nm.minimize(x0=X0, **KINDS[kind](T[~gaps], Y[~gaps]), **more)
        assert_left_out(result, without, gaps)
        assert nm.verify(result=result, **problem) and result.nit <= without.nit + 5


@pytest.mark.parametrize("kind", KINDS)
def test_verify_asks_for_the_policy_that_the_result_was_made_with(kind):
    problem = KINDS[kind](T, np.where(GAPS[: T.size], np.nan, Y)) | {"objective": "sum_abs"}
    result = nm.minimize(x0=X0, nan_policy="omit", **problem)
    verdict = nm.verify(result=result, **problem)
    assert not verdict and "element 3 is nan" in str(verdict) and "pass nan_policy='omit' to verify" in str(verdict)


def test_verify_does_not_take_a_point_outside_the_domain_for_a_gap():
    result = nm.minimize(np.log, [2], "max_abs")
    assert str(nm.verify(np.log, result | {"x": [-1]}, "max_abs")) == "element 0 is nan at x"


def test_wrong_automatic_derivatives_are_noticed_among_gaps():
    tied = nm.Elements(lambda k, x, y: (0.0 if x[0] == 0 else x[0]) - y[k], 3, args=([1, np.nan, 3],))
    with pytest.warns(UserWarning, match="automatic derivatives of element . disagree"):
        result = nm.minimize(tied, [0], "sum_squares", nan_policy="omit")
    assert result.success and result.x[0] == pytest.approx(2)


def test_a_gap_takes_its_whole_block():
    blocks = GAPS.reshape(-1, 2).any(axis=1)
    b, rows = np.where(GAPS, np.nan, B), blocks.repeat(2)
    without = nm.minimize(nm.Linear(A[~rows], B[~rows]), ZERO, nm.Norms(2))
    assert_left_out(nm.minimize(nm.Linear(A, b), ZERO, nm.Norms(2), nan_policy="omit"), without, rows)
    moduli = nm.Linear(A[::2] + 1j * A[1::2], b.view(complex))
    assert_left_out(nm.minimize(moduli, ZERO, "sum_abs", nan_policy="omit"), without, blocks)


def test_gaps_do_not_make_a_probed_pattern_dense():
    y = np.where(np.arange(3000) % 5, 1.0, np.nan)
    fun = [lambda x: x**3 - y, nm.Linear(np.eye(1, 3000), 1)]
    result = nm.minimize(fun, np.full(3000, 2), "sum_squares", nan_policy="omit", options={"memory_limit": 1e6})
    assert result.success and np.allclose(result.x[1::5], 1)


@pytest.mark.parametrize("objective", ["sum_abs", nm.Norms(2), nm.Huber(0.1), "max"])
@pytest.mark.parametrize("linear", [False, True])
def test_each_problem_of_a_batch_has_its_own_gaps(objective, linear):
    data = np.where(np.random.default_rng(0).random((9, T.size)) < 0.2, np.nan, Y)
    data[4], data[6] = np.nan, Y
    fun = nm.Linear(np.c_[T, T**0], data[0]) if linear else KINDS["compiled"](T, data[0])["fun"]
    solver = pickle.loads(pickle.dumps(nm.Solver(fun, X0, objective, bounds=(-1, 2), nan_policy="omit")))
    batch = solver.solve_batch(data=data if linear else (T, data))
    assert np.flatnonzero(~batch.success).tolist() == [4] and "every element" in batch.message(4)
    for i in np.flatnonzero(batch.success):
        one = nm.Linear(np.c_[T, T**0], data[i]) if linear else KINDS["compiled"](T, data[i])["fun"]
        assert batch.x[i].tolist() == solver.solve(data=data[i] if linear else (T, data[i])).x.tolist()
        assert batch.x[i].tolist() == nm.minimize(one, X0, objective, bounds=(-1, 2), nan_policy="omit").x.tolist()


def test_a_batch_with_gaps_runs_no_python_between_problems(monkeypatch):
    solver = nm.Solver(nm.Linear(A, B), ZERO, "sum_abs", nan_policy="omit")
    monkeypatch.setattr(nm.Solver, "_solve", None)
    assert solver.solve_batch(data=np.where(np.eye(60), np.nan, B)).success.all()


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: nm.minimize(nm.Linear(A, np.where(GAPS, np.nan, B)), ZERO), r"b\[3\] is nan.*nan_policy='omit'"),
        (lambda: nm.Linear(A, np.where(GAPS, np.inf, B)), r"b\[3\] is inf"),
        (lambda: nm.minimize(nm.Linear(A, np.nan), ZERO, nan_policy="omit"), "every element of the objective is NaN"),
        (lambda: nm.minimize(lambda x: [np.nan, np.inf], ZERO, nan_policy="omit"), "element 1 is inf"),
        (lambda: nm.minimize(nm.Linear(A, B), ZERO, nan_policy="drop"), "unknown nan_policy"),
    ],
)
def test_bad_input_is_named(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()
