"""Bounds and constraints, against Ipopt."""

import casadi
import numpy as np
import pytest
import scipy.sparse as sp
from benchmarks.peers import ipopt
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, linprog

import nbminimax as nm

INF = np.inf


def hs71(x):
    return [x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]]


def rosen_suzuki(x):
    return [x[0] ** 2 + x[1] ** 2 + 2 * x[2] ** 2 + x[3] ** 2 - 5 * x[0] - 5 * x[1] - 21 * x[2] + 7 * x[3]]


def rosen_suzuki_limits(x):
    squares = sum(v * v for v in x)
    return [
        squares + x[0] - x[1] + x[2] - x[3],
        squares + x[1] ** 2 + x[3] ** 2 - x[0] - x[3],
        squares + x[0] ** 2 - x[3] ** 2 + 2 * x[0] - x[1] - x[3],
    ]


def three_bowls(x):
    return [x[0] ** 2 + x[1] ** 4, (2 - x[0]) ** 2 + (2 - x[1]) ** 2, 2 * 2.718281828 ** (x[1] - x[0])]


def random_convex(seed):
    random, n = np.random.default_rng(seed), 3 + seed % 5
    A, b, C = random.normal(size=(2 * n, n)), 3 * random.normal(size=2 * n), random.normal(size=(2, n))
    curve = 0.1 * (seed % 3 == 0)

    def fun(x):
        return [
            sum(a * v + curve * v * v for a, v in zip(row, x, strict=True)) - side
            for row, side in zip(A, b, strict=True)
        ]

    def limits(x):
        return [sum(v * v for v in x), *(sum(c * v for c, v in zip(row, x, strict=True)) for row in C)]

    bounds = (-0.4, 0.6) if seed % 2 else (-INF, INF)
    return (
        fun,
        3 * random.normal(size=n),
        ("max", "max_abs", "sum_abs")[seed % 3],
        bounds,
        (limits, [-INF, 0.1, -0.2], [1, 0.1, 0.1]),
    )


FREE = (-INF, INF)
# From the collection of Hock and Schittkowski (numbers 6, 7, 26, 39, 40, 43, 71), then minimax problems.
PROBLEMS = [
    (lambda x: [(1 - x[0]) ** 2], [-1.2, 1], "max", FREE, (lambda x: [10 * (x[1] - x[0] ** 2)], [0], [0])),
    (
        lambda x: [casadi.log(1 + x[0] ** 2) - x[1]],
        [2, 2],
        "max",
        FREE,
        (lambda x: [(1 + x[0] ** 2) ** 2 + x[1] ** 2], [4], [4]),
    ),
    (
        lambda x: [(x[0] - x[1]) ** 2 + (x[1] - x[2]) ** 4],
        [-2.6, 2, 2],
        "max",
        FREE,
        (lambda x: [(1 + x[1] ** 2) * x[0] + x[2] ** 4], [3], [3]),
    ),
    (
        lambda x: [-x[0]],
        [2] * 4,
        "max",
        FREE,
        (lambda x: [x[1] - x[0] ** 3 - x[2] ** 2, x[0] ** 2 - x[1] - x[3] ** 2], [0, 0], [0, 0]),
    ),
    (
        lambda x: [-x[0] * x[1] * x[2] * x[3]],
        [0.8] * 4,
        "max",
        FREE,
        (lambda x: [x[0] ** 3 + x[1] ** 2, x[0] ** 2 * x[3] - x[2], x[3] ** 2 - x[1]], [1, 0, 0], [1, 0, 0]),
    ),
    (rosen_suzuki, [0] * 4, "max", FREE, (rosen_suzuki_limits, [-INF] * 3, [8, 10, 5])),
    (
        hs71,
        [1, 5, 5, 1],
        "max",
        (1, 5),
        (lambda x: [x[0] * x[1] * x[2] * x[3], sum(v * v for v in x)], [25, 40], [INF, 40]),
    ),
    (three_bowls, [2, 2], "max", FREE, (lambda x: [x[0] + x[1]], [2.5], [INF])),
    (three_bowls, [2, 2], "max", FREE, (lambda x: [x[0] * x[1]], [0.5], [0.5])),
    (three_bowls, [-3, 4], "sum_abs", (0, 3), (lambda x: [x[0] ** 2 + x[1] ** 2], [4], [9])),
    *map(random_convex, range(15)),
]


@pytest.mark.parametrize(("fun", "x0", "objective", "bounds", "limits"), PROBLEMS)
def test_agreement_with_ipopt(fun, x0, objective, bounds, limits):
    def inside(function):
        def checked(x):
            assert np.all((bounds[0] <= x) & (x <= bounds[1]))
            return [float(value) for value in function(x)]

        return checked

    problem = {"bounds": Bounds(*bounds), "constraints": NonlinearConstraint(inside(limits[0]), *limits[1:])}
    result = nm.minimize(inside(fun), x0, objective, **problem)
    f = np.array(
        fun(ipopt(fun, np.array(x0, float), objective, bounds, limits, tol=1e-11, bound_relax_factor=0)()), float
    )
    assert result.success, result
    assert result.fun == pytest.approx(
        {"max": f.max(), "max_abs": abs(f).max(), "sum_abs": abs(f).sum()}[objective], rel=1e-6, abs=1e-9
    )
    c = np.array(limits[0](result.x))
    assert max((limits[1] - c).max(), (c - limits[2]).max(), 0) <= 1e-8 and result.constr_violation <= 1e-8
    assert nm.verify(inside(fun), result, objective, **problem)


def test_multipliers_have_the_signs_of_their_limits():
    constraints = [
        LinearConstraint([0, 1, 0, 0], -INF, 1),
        NonlinearConstraint(nm.Elements(lambda k, x: x[2] ** 2, 1), 4, 4),
    ]
    result = nm.minimize(
        nm.Linear([1, -2, 4, 5]), [9, 0, -1, 0], bounds=Bounds([3, -9, -9, 7], [9, 9, 9, 7]), constraints=constraints
    )
    np.testing.assert_allclose(result.x, [3, 1, -2, 7], atol=1e-7)
    np.testing.assert_allclose(result.bound_multipliers, [-1, 0, 0, -5], atol=1e-7)
    np.testing.assert_allclose(result.constraint_multipliers, [[2], [1]], atol=1e-7)


@pytest.mark.parametrize("bounds", [Bounds([1, -INF], [2, 0]), [(1, 2), (None, 0)], ([1, -INF], [2, 0])])
def test_ways_to_write_bounds(bounds):
    np.testing.assert_allclose(
        nm.minimize(nm.Linear(np.eye(2), 5), [0, 0], "sum_abs", bounds=bounds).x, [2, 0], atol=1e-7
    )


def test_a_long_chain_of_nonlinear_equalities():
    n = 5000  # follow u' = -u² from u(0) = 1 by Euler's method, and maximise the end value
    steps = nm.Elements(lambda k, x: x[k + 1] - x[k] + x[k] ** 2 / (len(x) - 1), n)
    result = nm.minimize(
        nm.Linear(sp.csr_array(([-1], ([0], [n])))),
        np.ones(n + 1),
        bounds=Bounds(0, 1),
        constraints=NonlinearConstraint(steps, 0, 0),
    )
    assert result.success and result.fun == pytest.approx(-0.5, rel=1e-3)


@pytest.mark.parametrize("shape", ["few rows", "rows in a maximum", "singular without them"])
def test_dense_linear_rows_stay_out_of_the_matrix(shape):
    random, n = np.random.default_rng(1), 600
    dense, small = random.normal(size=(3, n)), {"memory_limit": 400 * n}
    if shape == "singular without them":  # only the dense row fixes the level
        A, b = sp.vstack([sp.eye_array(n - 1, n, k=1) - sp.eye_array(n - 1, n), np.ones((1, n))]), random.normal(size=n)
        result = nm.minimize(nm.Linear(A, b), np.zeros(n), "sum_abs", options=small)
        assert result.success and result.fun < 1e-8
        return
    A, b = (
        (dense, np.full(3, 900))
        if shape == "few rows"
        else (np.vstack([dense, np.eye(n)]), random.normal(size=n + 3) + np.r_[900, 900, 900, np.zeros(n)])
    )
    result = nm.minimize(nm.Linear(A, b), np.zeros(n), "max_abs", bounds=Bounds(-1, 1), options=small)
    ones = np.ones((len(A), 1))
    peer = linprog(
        np.r_[np.zeros(n), 1], np.block([[A, -ones], [-A, -ones]]), np.r_[b, -b], bounds=[(-1, 1)] * n + [(None, None)]
    )
    assert result.success and result.fun == pytest.approx(peer.fun, rel=1e-7)


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        ({"bounds": Bounds([0, 3], [1, 2])}, "bounds are crossed at entry 1"),
        ({"bounds": Bounds([0, np.nan], 1)}, "entry 1 is nan"),
        ({"bounds": Bounds([0, 0, 0], 1)}, "must have 2 entries"),
        ({"bounds": [[0, 1], [2, 3]]}, "ambiguous"),
        ({"constraints": LinearConstraint([1, 1, 1], 0)}, r"constraints\[0\] has 3 columns"),
        ({"constraints": NonlinearConstraint(sum, 2, 1)}, "crossed"),
        ({"constraints": LinearConstraint([1, 1], 0, keep_feasible=True)}, "keep_feasible"),
        ({"constraints": [sum]}, "must be a LinearConstraint"),
    ],
)
def test_limits_that_cannot_work(problem, message):
    with pytest.raises((ValueError, TypeError), match=message):
        nm.minimize(nm.Linear(np.eye(2)), [0, 0], **problem)


def test_a_warm_start_without_multipliers_for_a_new_constraint():
    """The first penalty is far too low for it, and the fit with that penalty breaks the constraint."""
    random = np.random.default_rng(0)
    fit = nm.Linear(random.normal(size=(2000, 3)), random.normal(size=2000))
    budget = LinearConstraint(np.ones(3), 20, 20)
    cold = nm.minimize(fit, np.zeros(3), "sum_abs", constraints=budget)
    warm = nm.minimize(fit, None, "sum_abs", constraints=budget, warm_start=nm.minimize(fit, np.zeros(3), "sum_abs"))
    assert nm.verify(fit, warm, "sum_abs", constraints=budget) and warm.fun == pytest.approx(cold.fun, rel=1e-8)
    assert warm.nit == len(warm.fun_history)


def test_a_row_of_zeros_at_its_limit():
    """An isotonic fit, whose first two readings pool beyond Huber's knee."""
    rising = LinearConstraint([[1, -1, 0], [0, 1, -1], [0, 0, 0]], ub=0)
    result = nm.minimize(nm.Linear(np.eye(3), [-1, -2, 3]), np.zeros(3), nm.Huber(0.3), constraints=rising)
    assert result.success and result.fun == pytest.approx(0.42) and result.nit <= 40


@pytest.mark.parametrize("curved", [False, True])
def test_rows_that_hold_at_the_start_and_leave_no_interior(curved):
    """Only x = 0 is feasible. These objectives take the barrier's steps, which need an interior to be made."""
    for seed in range(30):
        random = np.random.default_rng(seed)
        A, b, rows = random.normal(size=(30, 8)), 3 * random.normal(size=30), random.integers(-2, 3, (20, 8))
        limits = LinearConstraint(np.vstack([rows, np.ones(8)]), ub=0)
        fun = (lambda x, A=A, b=b: np.sinh(A @ x) - b) if curved else nm.Linear(A, b)
        result = nm.minimize(fun, np.zeros(8), nm.Huber(0.3), bounds=Bounds(0, INF), constraints=limits)
        assert result.success and result.nit <= 60
        assert result.fun == pytest.approx(np.where(abs(b) < 0.3, b * b, 0.6 * abs(b) - 0.09).sum(), rel=1e-7)
