"""Every method and option on convex problems against independent solvers, and on the collections."""

import functools

import numpy as np
import pytest
import scipy.optimize
from benchmarks.baselines import reaches, rows
from scipy.optimize import Bounds, LinearConstraint

import nbminimax as nm
from nbminimax._solver.settings import LABELS

VARIANTS = [
    {"method": method} for method in ("primal-dual", "line-search", "trust-region", "smoothing", "bundle", *LABELS)
]
VARIANTS += [
    {"method": method, "options": {name: value}}
    for method, name, values in [
        ("line-search", "z", ["iterative"]),
        ("P2-NM", "z", ["iterative"]),
        ("P3-VM", "z", ["iterative"]),
        ("line-search", "procedure", "B"),
        ("smoothing", "procedure", "B"),
        ("trust-region", "procedure", "A"),
        ("trust-region", "barrier", ["positive", "bounded"]),
        ("line-search", "elimination", ["schur", "condensed"]),
        ("primal-dual", "elimination", ["schur", "condensed"]),
        ("primal-dual", "max_step", [0.1]),
        ("primal-dual", "mu_start", [1e-3]),
    ]
    for value in values
]


def linear_program(A, b, objective):
    member = np.eye(objective.weights.size)[objective.groups]
    G = np.vstack([np.hstack([slope[:, None] * A, -member]) for slope in objective.slopes])
    h = np.concatenate([slope * b for slope in objective.slopes])
    return scipy.optimize.linprog(np.r_[np.zeros(A.shape[1]), objective.weights], G, h, bounds=(None, None)).fun


def bowl(k, x, centres):
    return (x[k % 4] - centres[k]) ** 2 + 0.5 * (x[(k + 1) % 4] + centres[k]) ** 2


@functools.cache
def convex(name):
    random = np.random.default_rng(5)
    A, b = random.normal(size=(40, 4)), random.normal(size=40)
    if name == "full outer Hessian":
        groups, centres = np.arange(12) % 3, b[:12]
        softmax = nm.Outer(
            scipy.special.logsumexp,
            scipy.special.softmax,
            lambda z: np.diag(p := scipy.special.softmax(z)) - np.outer(p, p),
        )
        below = {"type": "ineq", "fun": lambda v: v[4:][groups] - [bowl(k, v, centres) for k in range(12)]}
        peer = scipy.optimize.minimize(
            lambda v: softmax.value(v[4:]), np.r_[np.zeros(4), 9, 9, 9], method="SLSQP", constraints=below, tol=1e-13
        )
        return nm.Elements(bowl, 12, args=(centres,)), nm.Objective(groups, outer=softmax), peer.fun
    if name == "overlapping maxima":  # windows of five rows, each sharing two with the next, and three smaller groups
        chosen = np.r_[np.concatenate([np.arange(5) + 3 * i for i in range(12)]), 0, 1, 2]
        A, b, objective = (
            A[chosen],
            b[chosen],
            nm.Objective(np.r_[np.arange(60) // 5, 12, 13, 13], slopes=(1, -1), weights=random.uniform(0.5, 2, 14)),
        )
    else:
        objective = (
            nm.Objective(range(40), slopes=(0.8, -0.2))
            if name == "quantile"
            else nm.Objective([0] * 40, slopes=(1, -1))
        )
    return nm.Linear(A, b), objective, linear_program(A, b, objective)


@pytest.mark.parametrize("variant", VARIANTS, ids=str)
@pytest.mark.parametrize("name", ["overlapping maxima", "full outer Hessian", "quantile", "Chebyshev"])
def test_convex_problems(name, variant):
    fun, objective, expected = convex(name)
    result = nm.minimize(fun, np.ones(4), objective, **variant)
    assert result.success, result
    assert result.fun == pytest.approx(expected, rel=1e-4 if variant["method"] in ("bundle", "BM-VM") else 1e-6)
    assert nm.verify(fun, result, objective)


@pytest.mark.parametrize("method", ["primal-dual", "line-search", "trust-region", "smoothing", "bundle", "DI-VM"])
def test_no_method_calls_a_summit_a_success(method):
    result = nm.minimize(nm.Elements(lambda k, x: x[0] ** 2 - 2 if k else -(x[0] ** 2), 2), [0], method=method)
    assert result.fun == pytest.approx(-1) if result.success else result.status == nm.Status.STALLED


@pytest.mark.parametrize("factor", [1e-8, 1e8])
@pytest.mark.parametrize("method", ["line-search", "trust-region", "smoothing", "P1-VM"])
def test_published_methods_in_other_units(method, factor):
    result = nm.minimize(
        nm.Elements(lambda k, x, c: c * ((x[0] - 2 * k) ** 2 + x[1] ** 2), 2, args=(factor,)), [5, 1], method=method
    )
    assert result.success and result.fun == pytest.approx(factor, rel=1e-6)


@pytest.mark.parametrize("method", ["line-search", "trust-region", "smoothing"])
def test_published_methods_take_bounds(method):
    result = nm.minimize(
        nm.Elements(lambda k, x: (x[0] - 2 * k) ** 2 + x[1] ** 2, 2), [5, 5], method=method, bounds=Bounds([1.5, 1], 9)
    )
    assert result.success and result.fun == pytest.approx(3.25, rel=1e-6)


def test_restarts_are_counted():
    # At the start the curvature is zero along x, so the Newton step is absurdly long.
    result = nm.minimize(nm.Elements(lambda k, x: x[0] ** 4 + x[0], 1), [0], "sum", method="line-search")
    assert result.success and result.restarts >= 1 and result.x[0] == pytest.approx(-(0.25 ** (1 / 3)), rel=1e-4)


@pytest.mark.parametrize("hessian", ["auto", "differences"])
def test_the_default_method_on_the_four_suites(hessian):
    results = []
    for row in rows(200):
        problem = nm.problems.load(row["collection"], row["problem"])
        results.append(result := nm.minimize(problem.elements, problem.x0, row["objective"], hessian=hessian))
        assert result.success and nm.verify(problem.elements, result, row["objective"]), (row, result)
    # Which local minimum is met can turn on the last digit, so this asks only for what LSA reaches.
    assert sum(reaches(result.fun, row["best_known"]) for result, row in zip(results, rows(200), strict=True)) >= 73


def test_many_small_and_few_large_groups():
    random = np.random.default_rng(0)
    for count, size in ((10_000, 5), (10, 10_000)):
        groups = random.permutation(count * size) % count
        b = random.normal(size=groups.size)
        A = scipy.sparse.csr_array((np.ones(b.size), (np.arange(b.size), groups)))
        result = nm.minimize(
            nm.Linear(A, b),
            np.zeros(count),
            nm.Objective(groups, slopes=(1, -1)),
            options={"memory_limit": 100 * b.size},
        )
        spreads = np.ptp(b[np.argsort(groups)].reshape(count, size), axis=1)
        assert result.success and result.fun == pytest.approx(spreads.sum() / 2, rel=1e-8)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": "newton"}, "unknown method"),
        ({"hessian": "bfgs"}, "unknown hessian"),
        ({"options": {"speed": 3}}, "unknown option"),
        ({"options": {"barrier": "positive"}}, "needs barrier='log'"),
        ({"options": {"procedure": "A"}}, "no use for the option procedure"),
        ({"options": {"max_step": -1}}, "max_step must be a positive"),
        ({"method": "P1-VM", "hessian": "exact"}, "contradicts"),
        ({"method": "P1-VM", "options": {"barrier": "bounded"}}, "contradicts"),
        ({"method": "trust-region", "options": {"z": "iterative"}}, "needs z='direct'"),
        ({"method": "bundle", "hessian": "exact"}, "needs hessian"),
        ({"method": "bundle", "bounds": Bounds(0, 1)}, "cannot handle bounds"),
        ({"method": "smoothing", "constraints": LinearConstraint([1], 0)}, "cannot handle constraints"),
        ({"hessian": "exact"}, "needs second derivatives"),
        ({"tol": 0}, "tol must be"),
    ],
)
def test_choices_that_cannot_work(settings, message):
    with pytest.raises(ValueError, match=message):
        nm.minimize(lambda x: x**2, [1], **settings)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: nm.Objective([0, 2]), "group 1 is empty"),
        (lambda: nm.Objective([0, 1], weights=[1, 0]), r"weights\[1\] is 0"),
        (lambda: nm.Objective([0, 1], slopes=np.array([1, -1])), "ambiguous"),
        (lambda: nm.Objective([0, 1, 1]), "3 entries, but there are 2"),
        (
            lambda: nm.Objective([0, 1], outer=nm.Outer(lambda z: z[0] - z[1], lambda z: [1, -1], np.zeros_like)),
            r"decreasing in z\[1\]",
        ),
        (
            lambda: nm.Objective(
                [0, 1], outer=nm.Outer(lambda z: np.log(z).sum(), lambda z: 1 / z, lambda z: -(z**-2))
            ),
            "not convex",
        ),
    ],
)
def test_objectives_that_cannot_work(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        nm.minimize(lambda x: 1 + x**2, [1, 2], make())


@pytest.mark.parametrize(
    ("element", "x0", "lowest"),
    [(lambda k, x: np.exp(x[0]) - x[0], 100.0, 1.0), (lambda k, x: (x[0] - 1) ** 8, 100.0, 0.0)],
)
def test_steps_down_a_steep_wall_are_stretched(element, x0, lowest):
    """Newton's own steps gain a factor of three at most, and would need over 50 iterations."""
    result = nm.minimize(nm.Elements(element, 1), [x0])
    assert result.success and result.nit <= 20 and result.fun == pytest.approx(lowest, abs=1e-9)


def test_blocked_steps_do_not_stall_a_tall_chebyshev_fit():
    """With the full second-order term in every step, these take 131 iterations."""
    random, iterations = np.random.default_rng(0), 0
    for _ in range(8):
        A = random.normal(size=(15000, 8))
        fit = nm.Linear(A, A @ random.normal(size=8) + random.standard_t(2, 15000))
        result = nm.minimize(fit, np.zeros(8), "max_abs")
        assert nm.verify(fit, result, "max_abs")
        iterations += result.nit
    assert iterations <= 105


@pytest.mark.parametrize("method", ["P1-NM", "P2-NM", "P3-NM"])
def test_a_flat_direction_does_not_use_up_the_step(method):
    p = nm.problems.load("test14", 12)
    result = nm.minimize(p.elements, p.x0, "max", method=method, options={"max_step": p.max_step})
    assert result.success and result.fun == pytest.approx(0.941962415) and result.nit <= 1000


def test_only_the_default_method_eliminates_a_band_from_both_ends():
    """The others rely on the Gill–Murray correction, which does better along one chain."""
    p = nm.problems.load("test15", 5, 40)
    orders = {
        m: nm.Solver(p.elements, p.x0, "sum_abs", method=m)._idle[0].system.factor.order for m in ("DI-NM", "PL-NM")
    }
    assert orders["DI-NM"][:4].tolist() == [0, 39, 1, 38] and orders["PL-NM"].tolist() == [*range(40)]
