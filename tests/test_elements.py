"""Element sets: automatic derivatives, patterns, checks of given derivatives, and untidy input."""

import math

import numba
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import scipy.special

import nbminimax as nm
from nbminimax._elements.compiling import jit, sweeps
from nbminimax._elements.source import GRADIENTS, HESSIANS, Box
from nbminimax._solver.checking import hessian_findings


@numba.njit("float64(float64, float64)")
def typed_helper(a, b):
    return a * math.sin(b)


def plain_helper(v):
    return v[0] * v[1] ** 2


def everything(k, x):
    a, b = x[0], x[-1]
    s = a * b
    if k < 10:
        return (
            math.exp(s),
            np.expm1(s),
            math.log(s),
            np.log2(s),
            math.log10(s),
            np.log1p(s),
            math.sqrt(s),
            np.cbrt(s),
            np.exp2(s),
            abs(-s),
        )[k]
    if k < 20:
        return (
            np.sin(s),
            math.cos(s),
            math.tan(s),
            np.sinh(s),
            math.cosh(s),
            np.tanh(s),
            math.asin(s),
            np.arccos(s),
            math.atan(s),
            math.erf(s),
        )[k - 10]
    if k < 30:
        return (
            np.arcsinh(s),
            math.acosh(1 + s),
            np.arctanh(s),
            math.erfc(s),
            np.square(s),
            1 / s,
            a / b,
            s % 0.2,
            s**-2,
            s**1.5,
        )[k - 20]
    if k < 40:
        return (
            a**b,
            2**s,
            math.pow(s, 3),
            math.hypot(a, b),
            np.arctan2(a, b),
            np.logaddexp(a, b),
            max(a, s, 0.1),
            min(1, s),
            float(s),
            s ** (k - 36),
        )[k - 30]
    total = 0
    for v in x[::2]:
        total += v * math.floor(3.5 + v) if v > 0 else -v
    return total * typed_helper(a, b) + plain_helper(x[1:]) + np.sum(x) * x.sum() * math.copysign(s, -1)


def central_differences(function, x):
    return np.array([(function(x + 1e-6 * e) - function(x - 1e-6 * e)) / 2e-6 for e in np.eye(x.size)]).T


def test_automatic_derivatives_of_every_function():
    elements, x = nm.Elements(everything, 41), np.array([0.7, 0.3, 0.45])
    np.testing.assert_allclose(
        elements.jacobian(x).toarray(), central_differences(elements.values, x), rtol=1e-7, atol=1e-9
    )
    assert not hessian_findings(elements, x, Box.unbounded(3))


def rarer(k, x):
    a, b = x[0], x[1]
    steps = np.less(a, b) + np.floor_divide(b, 0.7) + np.logical_not(a)
    return (
        np.logaddexp2(a, b),
        np.fmod(-7 * a, b),
        math.ldexp(a * b, 3),
        np.nextafter(a * a, b),
        np.conj(a) * np.real(b) * steps,
    )[k]


@pytest.mark.filterwarnings("error")
def test_automatic_derivatives_of_rarer_functions():
    elements, x = nm.Elements(rarer, 5), np.array([0.45, 1.7])
    np.testing.assert_allclose(elements.jacobian(x).toarray(), central_differences(elements.values, x), atol=1e-8)
    assert not hessian_findings(elements, x, Box.unbounded(2))


def special(k, x):
    return (math.gamma(x[k]), math.lgamma(x[k]), np.sinc(x[k]))[3 * k // x.size]


@pytest.mark.filterwarnings("error")
def test_special_functions_against_scipy():
    z = np.array([-20.3, -2.5, -0.999, -0.06, 1e-5, 0.063, 0.064, 0.49, 0.5, 1.0, 3.7, 60.0])
    x, psi, trigamma = np.tile(z, 3), scipy.special.psi(z), scipy.special.polygamma(1, z)
    bessel = [scipy.special.spherical_jn(1, np.pi * abs(z), derivative) for derivative in (False, True)]
    first = np.r_[scipy.special.gamma(z) * psi, psi, -np.pi * np.sign(z) * bessel[0]]
    second = np.r_[scipy.special.gamma(z) * (psi**2 + trigamma), trigamma, -(np.pi**2) * bessel[1]]
    elements = nm.Elements(special, x.size)
    np.testing.assert_allclose(elements.jacobian(x).diagonal(), first, rtol=1e-11)
    source = elements._source(elements._pattern(x, Box.unbounded(x.size)), HESSIANS)
    source.fill(y=np.ones(x.size), offset=np.arange(x.size, dtype=np.int32), curvature=np.zeros(x.size))
    elements._sweep(source, HESSIANS, x)
    np.testing.assert_allclose(source.curvature, second, rtol=1e-11)
    assert elements.jacobian([1.0] * 24 + [0.0] * 12)[35, 35] == 0


def test_sweeps_with_jets_align_their_stack():
    """llvmlite drops the request unless it is made in just the right way."""
    sweep = jit.build(sweeps.jet_hessians, {"fun": lambda k, x: math.exp(x[0] * x[1])}, (), 2, 2)
    assert "alignstack=64" in sweep.inspect_llvm(sweep.signatures[0])


def test_a_sweep_for_gradients_is_cut_out_of_that_for_hessians():
    elements, x = nm.Elements(everything, 41), np.array([0.7, 0.3, 0.45])
    source = elements._source(elements._pattern(x, Box.unbounded(3)), HESSIANS)
    source.fill(y=np.ones(41), offset=np.zeros(41, np.int32), curvature=np.zeros(6))
    np.testing.assert_allclose(elements._sweep(source, GRADIENTS, x), elements.jacobian(x).data, rtol=1e-14)
    assert not source.curvature.any()


def test_wide_elements():
    A = np.random.default_rng(0).normal(size=(4, 13))
    A[0, 3:], A[1, 9:] = 0, 0

    def ridge(k, x, A):
        total = 0.0
        for j in range(x.size):
            if A[k, j] != 0:
                total += A[k, j] * x[j]
        return math.sin(total)

    elements, x = nm.Elements(ridge, 4, args=(A,)), np.linspace(0, 1, 13)
    np.testing.assert_allclose(elements.jacobian(x).toarray(), np.cos(A @ x)[:, None] * A, rtol=1e-13)
    assert elements.jacobian(x).nnz == 38 and not hessian_findings(elements, x, Box.unbounded(13))


def test_a_few_calls_too_wide_for_jets_go_by_the_tape():
    def element(k, x):
        total = x[k]
        for j in range(x.size if k % 10 == 3 else 0):
            total += 0.1 * j * x[j]
        return math.sin(total)

    x, A = np.linspace(0, 1, 30), np.eye(30)
    A[3::10] += 0.1 * np.arange(30)
    np.testing.assert_allclose(nm.Elements(element, 30).jacobian(x).toarray(), np.cos(A @ x)[:, None] * A, rtol=1e-13)


def test_the_tip_of_a_cone_is_no_obstacle():
    corners = np.array([[0.0, 0], [4, 0], [0, 3]])
    elements = nm.Elements(lambda k, x, p: math.sqrt((x[0] - p[k, 0]) ** 2 + (x[1] - p[k, 1]) ** 2), 3, args=(corners,))
    assert nm.minimize(elements, [0, 0]).fun == pytest.approx(2.5, rel=1e-8)


def hidden(k, x):
    if k == 0:
        return (x[0] - 3) ** 2 + (max(x[0] - 1, 0) ** 3 * (x[11] - 2) ** 2 if x[0] > 1 else 0)
    return x[k] ** 2 if k < 11 else 0.0


@pytest.mark.parametrize("fun", [nm.Elements(hidden, 12), lambda x: [hidden(k, x) for k in range(12)]])
def test_a_branch_that_hides_a_variable(fun):
    result = nm.minimize(fun, np.zeros(12), "sum")
    assert result.success and result.fun < 1e-10 and result.x[11] == pytest.approx(2, abs=1e-4)


def test_a_jacobian_whose_zeros_fill_in():
    def jac(x):
        return sp.diags_array([np.ones(20), -2 * x[:-1]], offsets=[0, -1]).tocsr().toarray()

    result = nm.minimize(lambda x: x - np.r_[1, x[:-1] ** 2], np.zeros(20), "sum_abs", jac=jac)
    assert result.success and nm.verify(lambda x: x - np.r_[1, x[:-1] ** 2], result, "sum_abs")


def test_new_data_compiles_nothing_but_changed_globals_are_seen(monkeypatch):
    def make(data, factor):
        return nm.Elements(lambda k, x, y: factor * x[0] - y[k], len(data), args=(data,))

    assert nm.minimize(make(np.array([1.0, 2, 6]), 2.0), [0], "sum_abs").x == pytest.approx(1)
    assert nm.minimize(make(np.array([1.0, 2, 6]), 1.0), [0], "sum_abs").x == pytest.approx(2)
    monkeypatch.setattr(jit, "build", None)
    assert nm.minimize(make([5.0, 7, 8, 9, 20], 1.0), [0], "sum_abs").x == pytest.approx(8)


def chain(k, x, flaw):
    return x[k] * x[k + 1] ** 2 - 1


def chain_gradient(k, x, g, flaw):
    g[k], g[k + 1] = x[k + 1] ** 2, 2 * x[k] * x[k + 1] * (1.01 if (k, flaw) == (3, 1) else 1)


def chain_hessian(k, x, h, flaw):
    h[0, 1] = h[1, 0] = 2 * x[k + 1]
    h[1, 1] = 2 * x[k] * (5 if (k, flaw) == (2, 2) else 1)


def given_chain(flaw, sparsity=None):
    return nm.Elements(
        chain,
        6,
        grad=chain_gradient,
        hess=chain_hessian,
        sparsity=sparsity or [[k + 1, k] for k in range(6)],
        args=(flaw,),
    )


@pytest.mark.parametrize("hessian", ["auto", "exact", "differences", "quasi-newton"])
def test_given_derivatives(hessian):
    result = nm.minimize(given_chain(0), np.full(7, 2), "sum_abs", hessian=hessian)
    assert result.success and result.fun < 1e-11


def test_check_derivatives_names_the_fault():
    x = np.linspace(1, 2, 7)
    assert nm.check_derivatives(given_chain(0), x)
    faulty = [given_chain(1), given_chain(2), given_chain(0, [[k, k + 1] for k in range(5)] + [[5]])]
    found = [[finding[:3] for finding in nm.check_derivatives(elements, x).findings] for elements in faulty]
    assert found == [[("gradient", 3, 4)], [("hessian", 2, 3)], [("pattern", 5, 6)]]
    assert "element 3 has a wrong derivative for variable 4" in str(nm.check_derivatives(faulty[0], x))


def test_a_wrong_hessian_is_replaced():
    with pytest.warns(UserWarning, match="element 2 has a wrong Hessian"):
        assert nm.minimize(given_chain(2), np.full(7, 2), "sum_abs").success


@pytest.mark.parametrize(
    ("fun", "jac", "x"),
    [
        (np.abs, np.sign, 0),
        (np.abs, np.sign, 1e-9),
        (lambda x: 1e12 + x, np.ones_like, 1),
        (lambda x: 1 - np.cos(x), np.sin, 1e-12),
        (lambda x: x**3, lambda x: 3 * x**2, 0),
        (lambda x: np.sin(1e8 * x), lambda x: 1e8 * np.cos(1e8 * x), 1e-8),
        (np.log, lambda x: 1 / x, 1e-9),
    ],
)
def test_kinks_and_noise_raise_no_alarm(fun, jac, x):
    assert nm.check_derivatives(fun, [x], jac=jac)


A, B = np.array([[1.0, 0], [1, 1], [1, 2], [1, 3], [1, 5]]), np.array([1.0, 2, 2, 7, 6])
UNTIDY = [
    np.ndarray.tolist,
    lambda a: a.astype(np.int16),
    lambda a: a.astype(np.float32),
    lambda a: a.reshape(len(a), -1),
    lambda a: np.repeat(a, 2, axis=0)[::2],
    np.asfortranarray,
    lambda a: pd.DataFrame(a) if a.ndim == 2 else pd.Series(a, index=range(9, 9 + a.size)),
]


def line(k, x, t, y):
    return x[0] + x[1] * t[k] - y[k]


@pytest.mark.parametrize("untidy", UNTIDY)
def test_untidy_arrays_give_the_same_answer(untidy):
    a, b, t, x0 = untidy(A), untidy(B), untidy(A[:, 1]), untidy(np.ones(2))
    for fun in (
        nm.Linear(a, b),
        nm.Elements(line, 5, args=(t, b)),
        lambda x: untidy(np.round(A @ x - B)) + (A @ x - B - np.round(A @ x - B)).reshape(np.shape(b)),
    ):
        np.testing.assert_allclose(nm.minimize(fun, x0, "sum_abs").x, [1, 1], rtol=1e-7)
    np.testing.assert_array_equal(np.ravel(x0), 1)


@pytest.mark.parametrize("form", ["bsr", "coo", "csc", "csr", "dia", "dok", "lil"])
@pytest.mark.parametrize("kind", [sp.coo_array, sp.coo_matrix])
def test_every_sparse_format(kind, form):
    matrix = kind(A.astype(int)).asformat(form)
    for fun, more in [
        (nm.Linear(matrix, B), {}),
        (nm.Elements(line, 5, args=(A[:, 1], B), sparsity=matrix), {}),
        (lambda x: A @ x - B, {"jac": lambda x: matrix, "jac_sparsity": matrix}),
    ]:
        np.testing.assert_allclose(nm.minimize(fun, [0, 0], "sum_abs", **more).x, [1, 1], rtol=1e-7)


def test_stacked_sets():
    parts = [nm.Linear(A[:2], B[:2]), nm.Elements(line, 2, args=(A[2:4, 1], B[2:4])), lambda x, y: x[0] + 5 * x[1] - y]
    result = nm.minimize(parts, [0, 0], "sum_abs", args=(6,))
    np.testing.assert_allclose(result.element_values, A @ [1, 1] - B, atol=1e-7)
    np.testing.assert_allclose(A.T @ result.multipliers, 0, atol=1e-7)


def refusing(k, x):
    if k == 1 and x[0] < 0.5:
        raise ArithmeticError("too small")
    return x[0] ** 2


@pytest.mark.parametrize(
    ("attempt", "error", "message"),
    [
        (lambda: nm.minimize(nm.Linear(A, B), [1, np.nan]), ValueError, r"x0\[1\] is nan"),
        (lambda: nm.minimize(nm.Linear(A, B), [1j, 0]), TypeError, "x0 is complex"),
        (lambda: nm.minimize(nm.Linear(A, B), np.ones((2, 2))), ValueError, "2 columns, but x has 4"),
        (lambda: nm.minimize(nm.Linear(A, B), [1, 2, 3]), ValueError, "2 columns, but x has 3"),
        (lambda: nm.Linear(A, B[1:]), ValueError, "b must have 5"),
        (lambda: nm.Linear(sp.csr_array(np.where(A == 3, np.nan, A)), B), ValueError, r"A\[3, 1\] is nan"),
        (lambda: nm.minimize(nm.Elements(line, 5, args=(B, B * np.nan)), [0, 0]), ValueError, r"args\[1\] holds NaN"),
        (lambda: nm.minimize(nm.Elements(line, 6, args=(B, B)), [0, 0]), ValueError, "element 5 uses an index outside"),
        (lambda: nm.minimize(nm.Elements(line, 5, args=(B, B)), [0]), ValueError, "element 0 uses an index outside"),
        (
            lambda: nm.minimize(nm.Elements(line, 5, args=(B, B), sparsity=[[0]] * 5), [0, 0]),
            ValueError,
            "element 0 depends on variable 1",
        ),
        (
            lambda: nm.minimize(nm.Elements(line, 5, args=(B, B), sparsity=[[0, 2]] * 5), [0, 0]),
            ValueError,
            "index 2, outside 0..1",
        ),
        (lambda: nm.Elements(line, 5, args=(B, B), sparsity=[[-1]] * 5), ValueError, "index -1"),
        (
            lambda: nm.minimize(nm.Elements(lambda k, x, b: (x[0] - b[k], x[1]), 10, args=(B,)), [0, 0]),
            ValueError,
            "call 5 .* count must be 5",
        ),
        (lambda: nm.Elements(line, 5), TypeError, r"must take \(k, x\)"),
        (lambda: nm.minimize(nm.Elements(line, 1, args=(1j * B, B)), [0, 0]), TypeError, "complex"),
        (
            lambda: nm.Elements(lambda k, x: pd.isna(x[k]), 1).values([0]),
            TypeError,
            "cannot compile fun.*plain callable",
        ),
        (lambda: nm.Elements(lambda k, x: x, 1).values([0]), TypeError, "neither one number nor a tuple"),
        (lambda: nm.minimize(nm.Elements(refusing, 2), [1]), ArithmeticError, "too small"),
        (lambda: nm.minimize(lambda x: np.ones(1 + (x[0] != 1)), [1]), ValueError, "length must not change"),
        (lambda: nm.minimize(lambda x: 1j * x, [1]), TypeError, "elements are complex"),
        (lambda: nm.minimize(np.log, [-1]), ValueError, "element 0 is nan at x0"),
        (lambda: nm.minimize(np.sin, [1, 2], jac=lambda x: np.ones((3, 2))), ValueError, r"shape \(2, 2\)"),
        (lambda: nm.minimize(nm.Linear(A, B), [0, 0], args=(1,)), ValueError, "args is for a plain callable"),
    ],
)
def test_bad_input_is_named(attempt, error, message):
    with pytest.raises(error, match=message):
        attempt()


def test_an_exception_reaches_the_caller_unchanged():
    error = KeyError("mine")

    def fun(x):
        if x[0] < 0.5:
            raise error
        return x**2

    with pytest.raises(KeyError) as caught:
        nm.minimize(fun, [1])
    assert caught.value is error
