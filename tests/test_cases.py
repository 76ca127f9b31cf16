"""Small cases with known answers, each standing for a kind of problem on which solvers go wrong."""

import math
from dataclasses import dataclass, field

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import nbminimax as nm
from nbminimax import Status


def five(k, x):
    a, b = x[0], x[1]
    if k % 5 == 0:
        return 2 * a * a + b * b - 48 * a - 40 * b + 304
    if k % 5 == 1:
        return -a * a - 3 * b * b
    return a + 3 * b - 18 if k % 5 == 2 else -a - b if k % 5 == 3 else a + b - 8


def bump(k, x):
    t = 1 + k / 99
    return x[0] * math.exp(-((t - x[1]) ** 2) / (2 * x[2] ** 2)) - 3e-9 * math.exp(-((t - 1.3) ** 2) / (2 * 0.15**2))


def summit(k, x):
    return -(x[0] ** 2) if k == 0 else x[0] ** 2 - 2


def undefined(k, x):
    return x[0] - np.log(x[0]) if k == 0 else 0.5


def entropy(k, x):
    if not 0 <= x[0] <= 1:
        raise ValueError("evaluated outside the bounds")
    return x[0] * np.log(x[0]) if k == 0 else -1.0


def opposite(k, x):
    return -x[k]


@dataclass
class Case:
    """Its elements are `element(k, x)`, or A x - b."""

    x0: list
    objective: object
    fun: float
    x: list = None
    element: object = None
    count: int = 0
    A: object = None
    b: object = None
    bounds: tuple = None
    constraints: list = field(default_factory=list)


T, FINE = np.linspace(-1, 1, 2001), np.linspace(-1, 1, 20001)
DISC = [(lambda x: x @ x, -np.inf, 2)]
CASES = {
    "plain minimax": Case([0.1, 0.1], "max", 0, [4, 4], five, 5),
    "kink in the data": Case([0, 0, 0], "max_abs", 0.18, [0.36, -0.68, 0.64], A=np.vander(T, 3, True), b=abs(T - 0.5)),
    "tall and dense": Case(
        [0] * 31, "max_abs", 0.00933247979, A=np.polynomial.chebyshev.chebvander(FINE, 30), b=abs(FINE)
    ),
    "tiny numbers": Case([4e-9, 1.45, 0.2], "sum_abs", 0, [3e-9, 1.3, 0.15], bump, 100),
    "duplicates": Case([0.1, 0.1], "max", 0, [4, 4], five, 15),
    "not unique": Case([0, 7], "sum_abs", 4, A=np.array([[1.0, 0]] * 4), b=np.arange(1.0, 5)),
    "rank-deficient": Case([0] * 4, "max_abs", 0.18, A=np.vander(T, 3, True)[:, [0, 1, 2, 1]], b=abs(T - 0.5)),
    "summit": Case([0], "max", -1, None, summit, 2),
    "undefined region": Case([10], "max", 1, [1], undefined, 2),
    "quantile": Case(
        [0], nm.Objective(range(99), slopes=(0.25, -0.75)), 918.75, [25], A=-np.ones((99, 1)), b=-np.arange(1.0, 100)
    ),
    "bound": Case([0.1, 0.1], "max", 0.27348276, [3, 5.0911609], five, 5, bounds=([-np.inf] * 2, [3, np.inf])),
    "domain by bounds": Case([-2], "max", -1 / math.e, [1 / math.e], entropy, 2, bounds=([0], [1])),
    "nonlinear constraint": Case([5, -3], "max", -1, [1, 1], opposite, 2, constraints=DISC),
}
FORMS = [
    (name, form)
    for name, case in CASES.items()
    for form in ("callable", "Linear" if case.A is not None else "Elements")
]
FORMS += [("kink in the data", "Elements"), ("quantile", "Elements"), ("not unique", "Elements")]


def row(k, x, A, b):
    return A[k] @ x - b[k]


def pose(case, form, factor=1.0, unit=1.0):
    """The case with f multiplied by `factor`, and its first variable by `unit`."""
    units = np.r_[unit, np.ones(len(case.x0) - 1)]
    element, count = case.element, case.count
    if case.A is not None:
        A, b = factor * case.A / units, factor * case.b
        forms = {"Linear": lambda: nm.Linear(A, b), "Elements": lambda: nm.Elements(row, len(b), args=(A, b))}
        fun = forms.get(form, lambda: lambda x: A @ x - b)()
    elif form == "callable":
        fun = lambda x: [factor * element(k, x / units) for k in range(count)]  # noqa: E731
    else:

        def rescaled(k, x, factor, units):
            return factor * element(k, (x[0] / units[0], x[min(1, len(x) - 1)], x[-1]))

        fun = nm.Elements(rescaled, count, args=(factor, units))
    bounds = case.bounds and Bounds(case.bounds[0] * units, case.bounds[1] * units)
    constraints = [NonlinearConstraint(lambda x, c=c: c(x / units), low, high) for c, low, high in case.constraints]
    return fun, case.x0 * units, {"objective": case.objective, "bounds": bounds, "constraints": constraints}, units


def start_value(fun, x0, problem):
    return abs(nm.minimize(fun, x0, **problem, max_iter=0).fun)


@pytest.mark.parametrize(("factor", "unit"), [(1, 1), (1e-8, 1), (1e8, 1), (1, 1e6), (1, 1e-6)])
@pytest.mark.parametrize(("name", "form"), FORMS)
def test_known_answer_in_any_units(name, form, factor, unit):
    case = CASES[name]
    fun, x0, problem, units = pose(case, form, float(factor), float(unit))
    result = nm.minimize(fun, x0, **problem)
    assert result.success, result
    assert abs(result.fun - factor * case.fun) <= (
        1e-7 * factor * abs(case.fun) or 1e-9 * start_value(fun, x0, problem)
    )
    if case.x:
        np.testing.assert_allclose(result.x / units, case.x, rtol=2e-4)
    assert nm.verify(fun, result, **problem), str(nm.verify(fun, result, **problem))


@pytest.mark.parametrize(("name", "form"), FORMS)
def test_already_solved(name, form):
    case = CASES[name]
    fun, x0, problem, _ = pose(case, form)
    first = nm.minimize(fun, x0, **problem)
    again = nm.minimize(fun, first.x, **problem)
    assert again.success and again.fun <= first.fun + 1e-12 * abs(first.fun) * bool(case.constraints)


def test_an_exact_answer_is_kept():
    result = nm.minimize(nm.Elements(five, 5), [4, 4])
    assert result.success and result.fun == 0


def test_duplicates_share_their_multipliers():
    single, triple = (nm.minimize(nm.Elements(five, count), [0.1, 0.1]) for count in (5, 15))
    np.testing.assert_allclose(triple.multipliers, np.tile(single.multipliers / 3, 3), atol=1e-8)
    assert single.active.tolist() == [0, 4]


def test_an_unused_variable_stays_put():
    for form in ("Linear", "callable", "Elements"):
        fun, x0, problem, _ = pose(CASES["not unique"], form)
        assert nm.minimize(fun, x0, **problem).x[1] == 7


def test_many_equal_rows():
    result = nm.minimize(nm.Linear(np.ones((1_000_001, 1)), np.arange(1_000_001)), [0], "sum_abs")
    assert result.success and result.fun == pytest.approx(500_000 * 500_001, rel=1e-9)
    assert result.x[0] == pytest.approx(500_000, rel=1e-7)


@pytest.mark.parametrize(
    "fun",
    [
        nm.Linear([[1, 1], [1, -1]]),
        lambda x: [x[0] + x[1], x[0] - x[1]],
        nm.Elements(lambda k, x: x[0] + (1 - 2 * k) * x[1], 2),
    ],
)
def test_unbounded(fun):
    result = nm.minimize(fun, [0, 0])
    assert result.status == Status.UNBOUNDED and not result.success and result.nit < 200


def five_gradient(k, x, g, element, variable):
    g[0] = (4 * x[0] - 48, -2 * x[0], 1.0, -1.0, 1.0)[k]
    g[1] = (2 * x[1] - 40, -6 * x[1], 3.0, -1.0, 1.0)[k]
    if k == element:
        g[variable] = -g[variable]


@pytest.mark.parametrize("variable", range(2))
@pytest.mark.parametrize("element", range(5))
def test_wrong_gradient(element, variable):
    def jac(x):
        rows = np.zeros((5, 2))
        for k in range(5):
            five_gradient(k, x, rows[k], element, variable)
        return rows

    elements = nm.Elements(lambda k, x, e, v: five(k, x), 5, grad=five_gradient, args=(element, variable))
    for result in (
        nm.minimize(elements, [0.1, 0.1]),
        nm.minimize(lambda x: [five(k, x) for k in range(5)], [0.1, 0.1], jac=jac),
    ):
        assert result.status == Status.BAD_DERIVATIVES and not result.success
        assert f"Element {element} " in result.message and f"variable {variable}" in result.message


@pytest.mark.parametrize("hessian", [np.exp, lambda z: np.diag(np.exp(z))])
@pytest.mark.parametrize("fun", [nm.Linear([[1], [1]], [1, -1]), lambda x: [x[0] - 1, x[0] + 1]])
def test_outer_function(fun, hessian):
    objective = nm.Objective([0, 1], slopes=(1, -1), outer=nm.Outer(lambda z: np.exp(z).sum(), np.exp, hessian))
    result = nm.minimize(fun, [3], objective)
    assert result.success and result.fun == pytest.approx(2 * math.e, rel=1e-9) and abs(result.x[0]) < 1e-4
    assert nm.verify(fun, result, objective)


def test_one_dense_row():
    n = 100_000
    fun = nm.Linear(sp.eye_array(n), np.arange(n) / n)
    problem = {"bounds": Bounds(0, np.inf), "constraints": LinearConstraint(np.ones((1, n)), 1, 1)}
    result = nm.minimize(fun, np.zeros(n), "sum_abs", **problem, options={"memory_limit": 200 * n})
    assert result.success and result.fun == pytest.approx((n - 1) / 2 - 1, rel=1e-9)
    assert abs(result.x.sum() - 1) <= 1e-8 and nm.verify(fun, result, "sum_abs", **problem)


@pytest.mark.parametrize("constraint", [LinearConstraint([1, 1], 3), NonlinearConstraint(sum, 3, np.inf)])
def test_infeasible(constraint):
    result = nm.minimize(
        nm.Elements(five, 5),
        [0.1, 0.1],
        bounds=Bounds(0, 1),
        constraints=[LinearConstraint([1, -1], -5, 5), constraint],
    )
    assert result.status == Status.INFEASIBLE and "constraints[1]" in result.message
    assert result.constr_violation == pytest.approx(1)


@pytest.mark.parametrize(
    ("element", "n"),
    [
        (lambda k, x: x[0] * x[1] if k else x[0] ** 2 + x[1] ** 2 - 3, 2),  # a saddle with a zero diagonal
        (lambda k, x: -(x[0] ** 4) if k else x[0] ** 2 - 2, 1),  # a summit without curvature
        (lambda k, x: x[0] ** 3 if k else x[0] ** 2 - 2, 1),  # a ledge
    ],
)
def test_stationary_starts_that_are_not_minima(element, n):
    for fun in (nm.Elements(element, 2), lambda x: [element(0, x), element(1, x)]):
        result = nm.minimize(fun, np.zeros(n))
        assert result.success and result.fun == pytest.approx(-1, rel=1e-7)
