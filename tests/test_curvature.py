"""Fits begin without the elements' curvature, which would mislead them, and take it up where they need it."""

import math

import numpy as np
import pytest
from scipy.optimize import Bounds, least_squares

import nbminimax as nm

FITS = ["sum_squares", "sum_abs", "max_abs"]


def edge_error(k, x, ends, motions):
    i, j = 3 * ends[k, 0], 3 * ends[k, 1]
    east, north, cos, sin = x[j] - x[i], x[j + 1] - x[i + 1], math.cos(x[i + 2]), math.sin(x[i + 2])
    ahead, left = cos * east + sin * north, cos * north - sin * east
    return ahead - motions[k, 0], left - motions[k, 1], x[j + 2] - x[i + 2] - motions[k, 2]


def motions_between(poses, ends):
    a, b = poses[ends.T]
    seen = (b - a)[:, :2] @ [1, 1j] * np.exp(-1j * a[:, 2])
    return np.c_[seen.real, seen.imag, (b - a)[:, 2]]


@pytest.mark.parametrize("seed", range(3))
def test_a_pose_graph_from_its_odometry(seed):
    """Three laps of a ring, of 40 steps each. The reference starts from the true poses."""
    angles = np.arange(120) * np.pi / 20
    truth = np.c_[10 * np.sin(angles), 10 - 10 * np.cos(angles), angles]
    ends = np.array([(i, i + 1) for i in range(119)] + [(i, i + 40) for i in range(0, 80, 4)])
    motions = motions_between(truth, ends) + 0.05 * np.random.default_rng(seed).normal(size=(len(ends), 3))
    headings = np.r_[0, motions[:119, 2].cumsum()]
    places = np.r_[0, (motions[:119, :2] @ [1, 1j] * np.exp(1j * headings[:-1])).cumsum()]
    x0, room = np.c_[places.real, places.imag, headings].ravel(), np.r_[0, 0, 0, np.full(357, np.inf)]

    def errors(free):
        return (motions_between(np.r_[0, 0, 0, free].reshape(-1, 3), ends) - motions).ravel()

    expected = least_squares(errors, truth[1:].ravel(), ftol=1e-12)
    edges = nm.Elements(edge_error, len(ends), args=(ends, motions))
    result = nm.minimize(edges, x0, "sum_squares", bounds=Bounds(-room, room))
    assert result.success and result.fun == pytest.approx(2 * expected.cost, rel=1e-7)
    assert result.nit <= 10


def chain_equation(k, x):
    before, after = x[k - 1] if k else 0.0, x[k + 1] if k + 1 < x.size else 0.0
    return (3 - 2 * x[k]) * x[k] - before - 2 * after + 1


def chain(x):
    padded = np.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


@pytest.mark.parametrize("start", [-1, -10])
@pytest.mark.parametrize("objective", FITS)
def test_a_system_of_equations_takes_few_steps(objective, start):
    """Broyden's tridiagonal one. Far from its ends the root is constant, so that 2 x² = 1."""
    result = nm.minimize(nm.Elements(chain_equation, 500), np.full(500, start), objective)
    assert result.success and abs(chain(result.x)).max() < 1e-7
    assert result.x[100:400] == pytest.approx(-math.sqrt(0.5), abs=1e-7)
    assert result.nit <= 20


def touching(k, x):
    return x[0] ** 2 + x[1] ** 2 - 2 if k else x[0] + x[1] - 2


@pytest.mark.parametrize("objective", FITS)
def test_a_singular_root(objective):
    """A line touches a circle at (1, 1), so Newton's steps only halve the distance."""
    result = nm.minimize(nm.Elements(touching, 2), [4, -1], objective)
    assert result.success and abs(result.element_values).max() < 1e-7
    assert result.x == pytest.approx([1, 1], abs=1e-3) and result.nit <= 40


def off_the_circle(k, x, target):
    return (math.sin(x[0]) if k else math.cos(x[0])) - target[k]


@pytest.mark.parametrize("radius", [0.01, 1.99, 100])
def test_large_residuals_bring_the_curvature_in(radius):
    """The nearest point of the unit circle. A Gauss-Newton step multiplies the error in the angle by 1 - radius."""
    target = radius * np.array([math.cos(1), math.sin(1)])
    result = nm.minimize(nm.Elements(off_the_circle, 2, args=(target,)), [2], "sum_squares")
    assert result.success and result.fun == pytest.approx((radius - 1) ** 2, rel=1e-9)
    assert math.remainder(result.x[0] - 1, 2 * math.pi) == pytest.approx(0, abs=1e-3) and result.nit <= 15


def test_large_residuals_in_several_variables():
    """Brown and Dennis's problem, on which steps without the curvature converge only linearly."""

    def fun(x, t):
        return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2

    t, x0 = np.arange(1, 21) / 5, [25, 5, -5, -1]
    expected = least_squares(fun, x0, args=(t,), ftol=1e-14)
    result = nm.minimize(nm.Elements(lambda k, x, t: fun(x, t[k]), t.size, args=(t,)), x0, "sum_squares")
    assert result.success and result.fun == pytest.approx(2 * expected.cost, rel=1e-9)
    assert result.nit <= 20


@pytest.mark.parametrize("objective", FITS)
def test_a_plain_callable_is_called_a_few_times_for_each_step(objective):
    """Three colours serve for the differences of a tridiagonal Jacobian, once its pattern has been probed."""
    calls = []
    result = nm.minimize(lambda x: calls.append(0) or chain(x), np.full(500, -1), objective)
    assert result.success and abs(chain(result.x)).max() < 1e-7
    assert len(calls) <= 300


@pytest.mark.parametrize("n", [100, 150, 200, 250, 334, 376])
def test_kept_hessians_outlast_a_step_too_short_to_change_a_gradient(n):
    """The largest of squares ends at zero, where the last steps move x by less than the residuals' rounding."""
    p = nm.fortran.Collection(nm.fortran.EXAMPLES / "test14.f", "14").load(14, n=n)
    result = nm.minimize(p.elements, p.x0, "max")
    assert result.success and result.fun < 1e-25 and result.nit <= 10


def sine_of_sum(k, x, first, last):
    total = 0.0
    for j in range(first[k], last[k]):
        total += (j % 3 + 1) * x[j]
    return math.sin(total) + x[first[k]] * x[last[k] - 1] ** 2


@pytest.mark.parametrize(("widest", "hessian"), [(q, "exact") for q in (3, 5, 9, 16, 17)] + [(6, "kept")])
def test_the_curvature_of_elements_of_every_width(widest, hessian):
    """Jets serve up to 16 variables, and kept differences have code of their own up to 4."""
    first = np.arange(3 * widest)
    last, x = first + 1 + first % widest, np.cos(np.arange(4 * widest - 1.0))

    def gradient(k, x, g, first, last):
        total = 0.0
        for j in range(first[k], last[k]):
            total += (j % 3 + 1) * x[j]
        for j in range(first[k], last[k]):
            g[j] = (j % 3 + 1) * math.cos(total)
        g[first[k]] += x[last[k] - 1] ** 2
        g[last[k] - 1] += 2 * x[first[k]] * x[last[k] - 1]

    elements = nm.Elements(sine_of_sum, first.size, args=(first, last), grad=gradient if hessian == "kept" else None)
    solver = nm.Solver(elements, x, "sum", max_iter=3)
    x, stack = solver.solve().x, solver._idle[0].stack
    expected, found, entries = np.zeros((x.size, x.size)), np.zeros((x.size, x.size)), iter(stack.curvature)
    for a, b in zip(first, last, strict=True):
        c = np.arange(a, b) % 3 + 1
        expected[a:b, a:b] -= math.sin(c @ x[a:b]) * np.outer(c, c)
        np.add.at(expected, ([a, b - 1, b - 1], [b - 1, a, b - 1]), 2 * x[[b - 1, b - 1, a]])
    for columns in np.split(stack.block_columns, stack.block_start[1:-1]):
        for j, i in zip(*np.tril_indices(columns.size), strict=True):
            found[columns[j], columns[i]] += next(entries)
    np.testing.assert_allclose(found, np.tril(expected), atol=1e-12 if hessian == "exact" else 1e-4)
