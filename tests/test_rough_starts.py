"""Fits from ordinary starts: bounds, poles, plateaus, excursions, and scales that change."""

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import nbminimax as nm
from nbminimax import Status
from nbminimax._elements.derivatives import kept

T = np.linspace(0, 10, 25)
# Each model with the parameters that make its data, and a rough start.
FITS = {
    "saturation": (lambda x: x[0] * (1 - np.exp(-x[1] * T)), [210, 0.55], [1, 1]),
    "two decays": (
        lambda x: x[0] * np.exp(-x[1] * T / 8) + x[2] * np.exp(-x[3] * T / 8),
        [0.9, 1, 1.6, 5],
        [1.2, 0.3, 6, 7],
    ),
    "sigmoid": (lambda x: x[0] / (1 + np.exp(x[1] - x[2] * T)) ** (1 / x[3]), [700, 5.3, 1.1, 1.3], [100, 10, 1.5, 1]),
    "shrinking amplitude": (lambda x: x[0] * np.exp(x[1] / (50 + 7 * T + x[2])), [0.0056, 6180, 345], [2, 4e5, 2.5e4]),
}


@pytest.mark.parametrize("bounds", [None, Bounds(0, np.inf), Bounds(0, 1e6)], ids=["free", "signs", "box"])
@pytest.mark.parametrize("objective", ["max_abs", "sum_abs"])
@pytest.mark.parametrize("name", FITS)
def test_a_rough_start_ends_where_a_good_one_does(name, objective, bounds):
    model, truth, rough = FITS[name]
    y = model(np.array(truth)) * (1 + 1e-3 * np.cos(7 * T))
    good = nm.minimize(lambda x: model(x) - y, truth, objective)
    result = nm.minimize(lambda x: model(x) - y, rough, objective, bounds=bounds)
    assert result.success and result.nit <= 1000 and result.fun == pytest.approx(good.fun, rel=1e-6)


def test_no_step_crosses_a_pole():
    """The fit of Y. Bard (1970), whose minimum in this norm is 0.050816327."""
    y = np.array([14, 18, 22, 25, 29, 32, 35, 39, 37, 58, 73, 96, 134, 210, 439]) / 100
    u = np.arange(1.0, 16)
    result = nm.minimize(
        lambda x: y - x[0] - u / ((16 - u) * x[1] + np.minimum(u, 16 - u) * x[2]), [1, 1, 1], "max_abs"
    )
    assert result.success and result.fun == pytest.approx(0.050816327)


@pytest.mark.parametrize("points", [31, 501])
@pytest.mark.parametrize("x0", [[1, 1, 1], [0, 0, 0]])
def test_the_barrier_of_constraints_causes_no_excursion(x0, points):
    """The first problem of Tanaka, Fukushima and Ibaraki (1988)."""
    t = np.linspace(0, 1, points)
    below = NonlinearConstraint(
        lambda x: x[0] + x[1] * np.exp(x[2] * t) + np.exp(2 * t) - 2 * np.sin(4 * t), -np.inf, 0
    )
    result = nm.minimize(lambda x: [x @ x], x0, constraints=below)
    assert result.success and result.nit <= 80 and result.fun == pytest.approx(5.334687)


def test_a_degenerate_minimum_ends_soon():
    fun = nm.Elements(lambda k, x: 3 * x[0] ** 2 + 50 * (x[0] - x[1] ** 4 + 2 * k - 1) ** 2, 2)
    result = nm.minimize(fun, [0.1, 0.1])
    assert result.success and result.nit <= 40 and result.fun == pytest.approx(50, rel=1e-8)


def test_a_plateau_is_no_answer():
    """The data have no decay, so F falls as the rate grows without end."""
    y = np.r_[3, 1 - 0.01 * np.cos(np.arange(24.0))]
    result = nm.minimize(lambda x: x[0] + x[1] * np.exp(-x[2] * T) - y, [0, 1, 1], "sum_abs")
    assert result.status == Status.STALLED and "plateau: variable 2" in result.message
    assert result.fun == pytest.approx(abs(y[1:] - np.median(y[1:])).sum())


@pytest.mark.parametrize(
    ("fun", "x0", "objective", "bounds", "minimum"),
    [
        (lambda x: [x[0] ** 2 + 1, np.exp(-x[1])], [1, -3], "max", None, 1),  # only in an inactive piece
        (lambda x: x[0] * np.exp(-x[1] * T) + 1, [1, 1], "sum_abs", Bounds(0, 5), 25),  # under a zero amplitude
        (lambda x: [(x[0] - 1) ** 6 + 1], [9], "max", None, 1),  # at a flat minimum
        (lambda x: [np.exp(-x[0]) + 1], [0], "max", Bounds(0, 12), 1 + np.exp(-12)),  # held by a bound
    ],
)
def test_an_idle_variable_is_no_plateau(fun, x0, objective, bounds, minimum):
    result = nm.minimize(fun, x0, objective, bounds=bounds)
    assert result.success and result.fun == pytest.approx(minimum, rel=1e-7)


@pytest.mark.parametrize("constraints", [(), LinearConstraint([1, -1], 0, 0)])
@pytest.mark.parametrize("compiled", [False, True])
def test_an_element_that_jumps_stalls_soon(compiled, constraints):
    def element(k, x):
        return (x[0] + 1) ** 2 + (x[1] - x[0] ** 2) ** 2 + (1e3 if x[0] < 0.5 else 0.0)

    fun = nm.Elements(element, 1) if compiled else lambda x: [element(0, x)]
    result = nm.minimize(fun, [3, 3], constraints=constraints)
    at_the_edge = result.status == Status.STALLED and result.x[0] == pytest.approx(0.5, abs=1e-3)
    beyond = result.x[0] < 0 and nm.verify(fun, result, constraints=constraints)  # a minimum of the upper branch
    assert (at_the_edge or beyond) and result.nit < 300


def test_entries_of_the_start_that_are_rounding():
    A, b = np.random.default_rng(0).normal(size=(30, 4)), np.ones(30)
    clean, rounded = (
        nm.minimize(lambda x: np.sinh(A @ x) - b, [0.1, tiny, -tiny, 0], "max_abs") for tiny in (0, 1e-33)
    )
    assert rounded.success and rounded.fun == pytest.approx(clean.fun) and rounded.nit <= 2 * clean.nit


@pytest.mark.parametrize("room", [0, 1e9])
def test_wide_elements_with_and_without_room_for_a_matrix_each(room, monkeypatch):
    monkeypatch.setattr(kept, "ROOM", room)
    random = np.random.default_rng(0)
    A = random.normal(size=(300, 30)) / 6
    y = np.sinh(A @ np.ones(30)) + 0.1 * random.normal(size=300)
    result = nm.minimize(lambda x: np.sinh(A @ x) - y, np.zeros(30), "sum_abs")
    assert nm.verify(lambda x: np.sinh(A @ x) - y, result, "sum_abs")
    assert result.nfev < 0.5 * 2 * 30 * 30 * result.nit  # what a Hessian by differences in every iteration would take
