"""Quantiles, Huber's loss and one-sided sums, against Clarabel, SciPy and closed forms."""

import json
import pickle

import losses
import numpy as np
import pytest
from fits import KINDS, X0, T, Y, jacobian, readings, residuals
from losses import Loss
from scipy.optimize import Bounds, LinearConstraint, least_squares

import nbminimax as nm
from nbminimax._ui.cli import main

A, B = readings()
ZERO = np.zeros(4)


def reference(*terms):
    x = losses.by_clarabel(list(terms))()
    return sum(term.value(x) for term in terms)


def test_hinges_that_all_vanish_end_the_run():
    """Further steps along the singular directions of this fit would undo it."""
    assert losses.outcome(913) == "solved"


def test_a_slice_of_the_stress_test():
    outcomes = [losses.outcome(seed) for seed in range(100)]
    assert outcomes.count("solved") >= 95 and not any(kind.startswith(("false", "crash")) for kind in outcomes)


@pytest.mark.parametrize("tau", [0.1, 0.75])
def test_the_share_tau_of_the_data_lies_below_a_quantile(tau):
    result = nm.minimize(nm.Linear(np.ones(99), np.arange(1, 100)), [0], nm.Quantile(tau))
    assert result.success and result.x[0] == pytest.approx(100 * tau)


@pytest.mark.parametrize("kind", KINDS)
def test_huber_is_twice_the_cost_of_least_squares(kind):
    peer = least_squares(residuals, X0, jacobian, loss="huber", f_scale=0.05, ftol=1e-14, xtol=1e-14, gtol=1e-14)
    problem = KINDS[kind](T, Y) | {"objective": nm.Huber(0.05)}
    result = nm.minimize(x0=X0, **problem)
    assert (
        result.success and result.fun == pytest.approx(2 * peer.cost, rel=1e-8) and nm.verify(result=result, **problem)
    )
    np.testing.assert_allclose(result.multipliers, np.clip(2 * result.element_values, -0.1, 0.1), atol=1e-5)


@pytest.mark.parametrize("delta", [1e-10, 1e-6, 1e-3, 1e6])
def test_huber_lies_between_l1_and_least_squares_from_any_start(delta):
    fun, l1 = nm.Linear(A, B), reference(Loss("sum_abs", A, B))
    vertex = np.linalg.solve(A[:4], B[:4])  # where the parabolas hide that nothing curves beyond them
    results = [nm.minimize(fun, x0, nm.Huber(delta)) for x0 in (ZERO, vertex)]
    results.append(nm.minimize(fun, None, nm.Huber(delta), warm_start={"x": vertex}))
    results.append(nm.minimize(fun, vertex, nm.Huber(delta), options={"mu_start": 1e-10 * delta}))
    for result in results:
        assert result.success or result is results[-1]
        if result.success and delta < 1:
            assert 2 * l1 * (1 - 1e-7) - B.size * delta <= result.fun / delta <= 2 * l1 * (1 + 1e-7)
        elif result.success:
            assert result.fun == pytest.approx(np.linalg.lstsq(A, B, rcond=None)[1][0])


@pytest.mark.parametrize("objective", [nm.Huber(1e-5), nm.Huber(1, 2), nm.Quantile(0.3), "sum_pos_squares"])
def test_verify_rejects_a_point_that_is_no_minimum(objective):
    fun = nm.Linear(np.r_[A, -A], np.r_[B, 0.5 - B])
    assert nm.verify(fun, nm.minimize(fun, ZERO, objective), objective)
    held = nm.minimize(fun, ZERO, objective, bounds=Bounds(-9, [9, 9, 9, 2.9 - 0.5]))
    assert held.success and not nm.verify(fun, held | {"bound_multipliers": ZERO}, objective)


def test_huber_takes_the_modulus_of_complex_elements():
    pairs = Loss("huber of blocks", A, B, 0.7, 2)
    result = nm.minimize(nm.Linear(A[::2] + 1j * A[1::2], B[::2] + 1j * B[1::2]), ZERO, nm.Huber(0.7))
    assert result.success and result.fun == pytest.approx(reference(pairs), rel=1e-7)


@pytest.mark.parametrize("delta", [0.5, 100])
def test_huber_of_blocks_too_wide_for_a_triangle(delta):
    n, random = 300, np.random.default_rng(0)
    blocks = Loss("huber of blocks", np.tile(np.eye(n), (3, 1)), random.normal(size=3 * n), delta, n)
    result = nm.minimize(*blocks.posed()[:1], np.zeros(n), blocks.posed()[1])
    assert result.success and result.fun == pytest.approx(reference(blocks), rel=1e-7)


def test_all_in_one_list_in_a_batch_and_pickled():
    terms = [
        Loss(kind, *readings(12, 4, seed), 0.3, 1 + 2 * ("blocks" in kind)) for seed, kind in enumerate(losses.KINDS)
    ]
    fun, objective = map(list, zip(*(term.posed() for term in terms), strict=True))
    solver = pickle.loads(pickle.dumps(nm.Solver(fun, ZERO, objective)))
    result = solver.solve()
    assert result.success and result.fun == pytest.approx(reference(*terms), rel=1e-7)
    assert nm.verify(fun, result, objective) and solver.solve(warm_start=result).fun == pytest.approx(result.fun)
    batch = solver.solve_batch(data=[np.outer([2, 1], terms[0].b), *[None] * (len(terms) - 1)])
    assert batch.success.all() and batch.x[1].tolist() == result.x.tolist() != batch.x[0].tolist()


def squared_hinges(count):
    square = nm.Outer(lambda z: z @ z, lambda z: 2 * z, lambda z: np.full(z.size, 2.0))
    return nm.Objective(np.arange(count), slopes=(1, 0), outer=square)


@pytest.mark.parametrize("by_name", [False, True])
@pytest.mark.parametrize("level", [0.0, 100.0])
def test_squared_hinges(by_name, level):
    """At the higher level, no hinge is active at the start, and only the constraint makes any."""
    objective, fun = "sum_pos_squares" if by_name else squared_hinges(B.size), nm.Linear(A, B + level)
    problem = {"objective": objective, "constraints": LinearConstraint([1, 0, 0, 0], level, np.inf)}
    result = nm.minimize(fun, ZERO, **problem)
    assert result.success and result.nit < 60 and nm.verify(fun, result, **problem)
    assert result.fun == pytest.approx(reference(Loss("sum_pos_squares", A[:, 1:], B)), rel=1e-7)


@pytest.mark.parametrize("objective", ["sum_pos_squares", squared_hinges(B.size), "sum_pos", nm.Huber(1)])
def test_a_loss_of_zero(objective):
    result = nm.minimize(nm.Linear(A, A @ [1, 2, 3, 4]), np.full(4, 9), objective)
    assert result.success and result.fun < 1e-13


@pytest.mark.parametrize("method", ["P1-NM", "PT-NM", "SM-NM", "BM-VM"])
def test_the_published_methods_take_huber(method):
    result = nm.minimize(nm.Linear(A, B), ZERO, nm.Huber(0.5), method=method)
    assert result.success and result.fun == pytest.approx(reference(Loss("huber", A, B, 0.5)), rel=result.accuracy)


@pytest.mark.parametrize(("name", "power"), [("sum_pos", 1), ("sum_pos_squares", 2), ("sum_squares", 2)])
def test_names_on_the_command_line(name, power, capfd):
    assert main(["solve", "test14:4", "-n", "10", "--objective", name, "--json"]) == 0
    result = json.loads(capfd.readouterr().out)
    f = np.array(result["element_values"])
    assert result["fun"] == pytest.approx(np.sum((np.maximum(f, 0) if "pos" in name else f) ** power))


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        *[(lambda tau=tau: nm.Quantile(tau), "tau .* between 0 and 1") for tau in (0, 1, 90, np.nan, "0.5")],
        *[(lambda delta=delta: nm.Huber(delta), "delta must be") for delta in (0, -1, np.nan, np.inf)],
        (lambda: nm.Huber(1, weights=[1, 0]), r"weights\[1\] is 0"),
        (lambda: nm.minimize(nm.Linear(A, B), ZERO, nm.Huber(1, 7)), "blocks of 7, which do not divide the 60"),
        (lambda: nm.minimize(nm.Linear(A, B), ZERO, nm.Quantile(0.5, weights=[1, 2])), "must have 60 entries"),
        (lambda: nm.minimize(nm.Linear(A, 1j * B), ZERO, nm.Quantile(0.5)), "complex, so a Quantile"),
        (lambda: nm.minimize(nm.Linear(A, 1j * B), ZERO, "sum_pos_squares"), "complex, so 'sum_pos_squares'"),
    ],
)
def test_bad_input_is_named(attempt, message):
    with pytest.raises((ValueError, TypeError), match=message):
        attempt()
