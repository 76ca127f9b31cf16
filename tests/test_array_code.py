"""NumPy code in elements, against the same code in plain Python, differentiated by Richardson's extrapolation."""

import cmath
import ctypes
import ctypes.util
import inspect
import warnings

import numpy as np
import pytest
import scipy.special
from numpy.linalg import norm

import nbminimax as nm
from nbminimax._elements.source import HESSIANS, Box

pytestmark = pytest.mark.filterwarnings("error")
RANDOM = np.random.default_rng(0)
X, P, T = RANDOM.uniform(0.5, 1.5, 12), RANDOM.uniform(0.5, 1.5, (4, 12)), RANDOM.uniform(0.5, 1.5, 4)


def slopes(function, x, h):
    def central(step):
        return np.stack([(function(x + e) - function(x - e)) / (2 * step) for e in step * np.eye(x.size)], -1)

    return (4 * central(h / 2) - central(h)) / 3


def hessians(elements, x):
    pattern = elements._pattern(x, Box.unbounded(x.size))
    source, sizes = elements._source(pattern, HESSIANS), pattern.widths * (pattern.widths + 1) // 2
    offset = np.r_[0, sizes.cumsum()].astype(np.int32)
    source.fill(y=np.ones(pattern.m), offset=offset, curvature=np.zeros(offset[-1]))
    elements._sweep(source, HESSIANS, x)
    dense = np.zeros((pattern.m, x.size, x.size))
    for k in range(pattern.m):
        own = pattern.indices[pattern.indptr[k] : pattern.indptr[k + 1]]
        b, a = np.tril_indices(own.size)
        dense[k, own[a], own[b]] = dense[k, own[b], own[a]] = source.curvature[offset[k] : offset[k + 1]]
    return dense


def check(function, count, x=X):
    def values(x):
        return np.ravel([function(k, x, P, T) for k in range(count)])

    elements = nm.Elements(function, count, args=(P, T))
    np.testing.assert_allclose(elements.values(x), values(x), rtol=1e-11, atol=1e-13)
    first, second = slopes(values, x, 1e-4), slopes(lambda at: slopes(values, at, 3e-4), x, 3e-4)
    for found, right, tolerance in (elements.jacobian(x).toarray(), first, 1e-9), (hessians(elements, x), second, 1e-5):
        for k in range(len(right)):
            size = abs(right[k]).max() + abs(values(x)[k]) + 1
            np.testing.assert_allclose(found[k], right[k], rtol=0, atol=tolerance * size, err_msg=f"element {k}")
    return elements


def products(k, x, P, t):
    c, s = np.cos(x[0]), np.sin(x[0])
    moved = np.array([[c, -s], [s, c]]) @ P[k, :2] + x[1:3]
    layer = np.tanh(x[:6].reshape(3, 2) @ P[k, :2] + x[6:9])
    return (
        moved.dot(moved),
        layer @ x[9:],
        x[:3] @ P[:3, :3] @ np.arange(3) * np.inner(x[:2], x[2:4]),
        np.einsum("ij,kj->ik", x[:6].reshape(2, 3), x[6:].reshape(2, 3))[k, 1],
        np.cross(x[:3], [0, 1, 2]) @ x[3:6],
    )


def reductions(k, x, P, t):
    rows = x.reshape(4, 3)
    return (
        norm(rows - P[k, :3], axis=1).max(),
        norm(x[:4] - 2, 1) * norm(x[:4], np.inf) * norm(x[4:6], ord=3),
        (rows / np.sum(rows, axis=-1, keepdims=True))[k, 0] * rows.mean(axis=0)[1],
        np.var(x[:4], ddof=1) + scipy.special.logsumexp(x[4:8]),
        np.cumsum(rows, axis=0)[2, k] ** 2,
    )


def building(k, x, P, t):
    state = np.zeros(2, dtype=float)
    state[0] = x[0]
    for _ in range(5 + k):
        state += 0.1 * np.array([state[1], -x[1] * np.sin(state[0])])
    return (
        state[0],
        norm([x[0] - P[k, 0], 1]),
        np.concatenate(([1], x[:3])) @ t ** x[4],
        np.r_[1, x[:2], [2, 3]].prod() + x[[0, k + 1, 7]].prod(),
        np.array([x[:2] * i for i in range(3)]).T.reshape(-1)[4] ** 3,
        np.sum((x[:2] - [1, 2]) ** 2) + np.tile(x[:2], 3)[k + 2] ** 2,
    )


def algebra(k, x, P, t):
    square = np.outer(x[:4], x[:4]) + np.diag(x[4:8])
    return (
        np.linalg.solve(x[:4].reshape(2, 2) + [[0, 3], [3, 0]], t[:2])[k],  # noqa: RUF005
        np.linalg.det(x[:9].reshape(3, 3)) + np.linalg.det(square),
        np.linalg.cholesky(square)[3, 2] + np.linalg.slogdet(square)[1],
        np.linalg.matrix_power(square, -2)[0, 1],
    )


def functions(k, x, P, t):
    return (
        np.polyval(x[:4], t[k]) / np.polyval([1, x[4], x[5]], t[k]),
        np.polynomial.chebyshev.chebval(x[5], x[:4]) + np.polynomial.legendre.legval(x[6], x[:4]),
        np.interp(x[0] * 3, np.arange(6.0), x[6:]) ** 2,
        np.convolve(x[:5], x[5:9], "same")[k] + np.correlate(x[:2], x[3:8], "same")[k] + np.gradient(x[:5])[k] ** 2,
        np.where(P[k, :4] > 1, x[:4] ** 2, np.log(x[4:8])).sum() + np.clip(x[k], 0.7, 1.2) * x[5],
        scipy.special.expit(x[:2] - 1).sum() + scipy.special.ndtr(x[2]),
    )


def complex_numbers(k, x, P, t):
    z = np.exp(-1j * t[k] * np.arange(3))
    return (
        abs(np.sum(x[:3] * z) / (1 + np.sum(x[3:5] * z[1:]))),
        np.angle(x[0] + 1j * x[1]) * abs((x[2] + 1j) ** 3) + ((x[3] + 2j) ** 0.5).imag + (2j ** x[4]).real,
        (np.sqrt(x[0] + 1j * x[1]) + np.log(x[2] - 1j) + cmath.sin(x[3] + 1j)).real,
        abs(np.fft.fft(x[:4], 6)[k + 1]) + np.vdot(z * x[:3], x[3:6] + 2j).imag,
    )


@pytest.mark.parametrize("function", [products, reductions, building, algebra, functions, complex_numbers])
def test_idioms(function):
    check(function, 2)


VECTORS = [
    "({v} + {v})", "({v} * {v})", "({v} - {s})", "({v} / (2 + {v} ** 2))", "np.sin({v})", "np.exp(0.3 * np.cos({v}))",
    "np.tanh({v})", "{v}[::-1]", "(P[:3, :3] @ {v} / 3)", "np.cross({v}, {v})", "np.array([{s}, 1, {s}])",
    "np.where(P[k, :3] > 1, {v}, {v})", "np.cumsum({v})", "np.append({v}[1:], {s})", "np.hypot({v}, 1)",
    "np.outer({v}, {v}).T[1]", "{v}[[2, 0, 0]]", "(np.exp(1j * {v}) * {s}).real",
]  # fmt: skip
SCALARS = [
    "({v} @ {v})", "np.sum({v})", "np.mean({v})", "np.prod({v})", "np.linalg.norm(np.append({v}, 1.0))", "{v}[1]",
    "np.polyval({v}, t[k])", "({s} * {s})", "np.arctan({s})", "np.log(1 + {s} ** 2)", "abs(1j + {s})",
]  # fmt: skip
LEAVES = {"v": ["x[k : k + 3]", "x.reshape(4, 3)[2]", "x[1::4]", "x[[7, 3, 11]]"], "s": ["x[0]", "x[k + 5]", "x[-1]"]}


def expression(random, kind, depth):
    if depth == 0:
        return str(random.choice(LEAVES[kind]))
    head, *holes = str(random.choice(VECTORS if kind == "v" else SCALARS)).split("{")
    return head + "".join(expression(random, hole[0], depth - 1) + hole[2:] for hole in holes)


@pytest.mark.parametrize("seed", range(5))
def test_random_expressions(seed):
    random = np.random.default_rng(seed)
    check(eval(f"lambda k, x, P, t: ({expression(random, 's', 4)}, {expression(random, 's', 3)})"), 2)


def test_the_pattern_holds_only_what_the_value_depends_on():
    def pair(k, x):
        points, unused = x.reshape(-1, 2), np.sin(x[:4])
        return norm(points[k] - points[k + 1]) + unused[:0].sum()

    jacobian = nm.Elements(pair, 4999).jacobian(np.arange(10_000.0))
    assert np.array_equal(jacobian.indices, (2 * np.arange(4999)[:, None] + np.arange(4)).ravel())


def test_a_determinant_has_its_slopes_at_a_singular_matrix():
    x = np.diag([0.0, 1, 2, 3])[[1, 0, 2, 3]].ravel()
    check(lambda k, x, P, t: np.linalg.det(x.reshape(4, 4)), 1, x)


def test_points_that_coincide_are_no_stationary_point():
    apart = nm.Elements(lambda k, x: -norm(x[:2] - x[2:]), 1)
    assert nm.minimize(apart, np.zeros(4), bounds=(-1, 1)).fun == pytest.approx(-np.sqrt(8))


def squared_distance(k, x, P):
    return np.sum((x - P[k]) ** 2)


def test_the_smallest_ball_around_a_simplex_in_a_batch():
    corners, shifts = np.eye(30), RANDOM.normal(size=(3, 1, 30))
    solver = nm.Solver(nm.Elements(squared_distance, 30, args=(corners,)), np.ones(30), hessian="exact")
    batch = solver.solve_batch(data=(corners + shifts,))
    np.testing.assert_allclose(batch.fun, 29 / 30, rtol=1e-7)
    np.testing.assert_allclose(batch.x, shifts[:, 0] + 1 / 30, atol=1e-6)


def test_work_space_among_the_args():
    def through(k, x, work):
        work[0] = x[k] ** 2
        return work[0] - k - 1

    result = nm.minimize(nm.Elements(through, 3000, args=(np.zeros(1),)), np.ones(3000), "max_abs", hessian="exact")
    np.testing.assert_allclose(result.x**2, np.arange(1, 3001))


def test_what_only_numba_takes_still_works():
    check(lambda k, x, P, t: np.sum(x[:3], dtype=np.float64) ** 2, 1)


j0 = ctypes.CDLL(ctypes.util.find_library("m")).j0
j0.argtypes, j0.restype = [ctypes.c_double], ctypes.c_double


def eigenvalue(k, x):
    square = np.diag(x[:2])
    return np.linalg.eigvalsh(square)[1] ** 2 - 4


def bessel(k, x):
    half = 0.5
    return j0(x[0]) - half


def rounded(k, x):
    scale = 2.0
    return x[1] * scale - 1 + 0 * np.float32(x[0])


def careless(k, x):
    own = x[:2]
    own *= own
    return own[0] - 4


@pytest.mark.parametrize(
    ("function", "words"),
    [(eigenvalue, "calls eigvalsh"), (bessel, "calls j0"), (rounded, "rounds to float32"), (careless, "writes to x")],
)
def test_what_cannot_be_differentiated_warns_once_and_is_solved(function, words):
    elements, line = nm.Elements(function, 1), inspect.getsourcelines(function)[1] + 2
    with pytest.warns(
        UserWarning, match=rf"differences are used: it {words} \(.*code.py, line {line}\)\. \w"
    ) as caught:
        results = [nm.minimize(elements, [1.0, 1.5], "max_abs") for _ in range(2)]
    assert len(caught) == 1 and results[1].fun < 1e-8


def in_place(k, x):
    total = np.zeros(3)
    total += x[: 3 - k]
    return total[0]


def stored(k, x):
    total = np.zeros(3)
    total[:] = x[: 3 + k]
    return total[0]


@pytest.mark.parametrize(
    "function",
    [
        lambda k, x: x[np.array([0, 3 + k])].sum(),
        lambda k, x: x.reshape(2, 2)[k + 1].sum(),
        lambda k, x: x.reshape(2, 2)[:, [0, k + 1]].sum(),
        lambda k, x: np.sum(x[:2] - x[: 2 + k]),
        lambda k, x: np.dot(x[:2], x[: 2 + k]),
        lambda k, x: x[: 4 - k].reshape(2, 2)[0, 0],
        lambda k, x: x[np.arange(4 + k) > 1].sum(),
        lambda k, x: np.array([x[:2], x[: 2 + k]]).sum(),
        in_place,
        stored,
    ],
)
def test_a_wrong_index_or_shape_names_the_element(function):
    with pytest.raises(ValueError, match="element 1"):
        nm.minimize(nm.Elements(function, 2), np.ones(4))


def test_a_generator_gets_advice():
    with pytest.raises(TypeError, match="square brackets.*line"):
        nm.Elements(lambda k, x: sum(item for item in x), 1).values([1.0])


def model(x):
    return x[:-1] * np.exp(x[1:]) - np.linspace(1, 2, x.size - 1)


def test_complex_steps_are_coloured_and_exact():
    calls = []
    x0, counted = np.ones(200), lambda x: calls.append(np.iscomplexobj(x)) or model(x)
    result = nm.minimize(counted, x0, "max_abs", jac="cs")
    assert result.success and result.fun < 1e-14 and 0 < sum(calls) < 12 * (result.nit + 5)


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda x: np.hypot(model(x), 0) * np.sign(model(x.real)), "rejects a complex x"),
        (lambda x: np.array([float(v) for v in model(x)]), "rejects a complex x"),
        (lambda x: model(np.abs(x)), "disagree with differences"),
        (lambda x: model(x) * 1j, "is complex"),
    ],
)
def test_complex_steps_give_way_to_differences(function, words):
    with pytest.warns(UserWarning, match=f"{words}.*differences are used") as caught:
        result = nm.minimize(function, np.ones(4), "max_abs", jac="cs")
    assert len(caught) == 1 and result.success and result.fun < 1e-9


@pytest.mark.parametrize("disc", [lambda x: x @ x, lambda x: norm(x) ** 2])
@pytest.mark.parametrize("as_dictionary", [False, True])
def test_complex_steps_in_constraints(disc, as_dictionary):
    from scipy.optimize import NonlinearConstraint

    written = {"type": "ineq", "fun": lambda x: 2 - disc(x), "jac": "cs"}
    constraint = written if as_dictionary else NonlinearConstraint(disc, -np.inf, 2, jac="cs")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = nm.minimize(nm.Linear([[1.0, 1]]), [0.5, 0.1], constraints=constraint)
    assert result.fun == pytest.approx(-2) and len(caught) == ("norm" in disc.__code__.co_names)


@pytest.mark.parametrize("far", [lambda v: np.abs(v), lambda v: np.hypot(v, 0)])
def test_complex_steps_give_way_on_a_branch_that_the_start_does_not_take(far):
    def fun(x):
        return [((x[0] if x[0].real < 1 else far(x[0])) - 3) ** 2 + 1, x[0]]

    with pytest.warns(UserWarning, match="differences are used") as caught:
        result = nm.minimize(fun, [0.0], jac="cs")
    assert len(caught) == 1 and result.success and result.fun == pytest.approx(2, rel=1e-8)
