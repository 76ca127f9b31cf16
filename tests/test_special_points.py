"""Every supported function at 0, ±1, ties and knots: on jets, on the tape and on arrays, against mpmath and NumPy."""

import itertools
import math

import mpmath as mp
import numpy as np
import pytest
import scipy.special
from test_array_code import hessians

import nbminimax as nm

pytestmark = pytest.mark.filterwarnings("error")

SAME_NAME = ["exp", "expm1", "log", "log10", "log1p", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh"]
INVERSES = ["sin", "cos", "tan", "sinh", "cosh", "tanh"]
# The expression, and its counterpart in mpmath.
UFUNCS = {
    **{f"np.{name}(a)": f"{name}(a)" for name in SAME_NAME},
    **{f"np.arc{name}(a)": f"a{name}(a)" for name in INVERSES},
    "np.exp2(a)": "2**a",
    "np.log2(a)": "log(a, 2)",
    "np.cbrt(a)": "sign(a) * cbrt(abs(a))",
    "np.sinc(a)": "sincpi(a)",
    "np.square(a) - np.reciprocal(b)": "a**2 - 1 / b",
    "np.deg2rad(a) * np.rad2deg(b)": "a * b",
    "np.abs(a)": "abs(a)",
    "a**3 / b": "a**3 / b",
    "np.power(a, b)": "a**b if a > 0 else nan",
    "np.hypot(a, b)": "hypot(a, b)",
    "np.arctan2(a, b)": "atan2(a, b)",
    "np.logaddexp(a, b)": "log(exp(a) + exp(b))",
    "np.logaddexp2(a, b)": "log(2**a + 2**b, 2)",
    "np.maximum(a, b)": "max(a, b)",
    "np.minimum(a, b)": "min(a, b)",
    "np.fmax(a, b) + np.fmax(np.nan, a**2) + np.fmin(b, np.nan)": "max(a, b) + a**2 + b",
    "np.fmin(a, b) + np.fmin(np.nan, a**2) + np.fmax(b, np.nan)": "min(a, b) + a**2 + b",
    "np.copysign(a, b)": "abs(a) * sign(b) if b else nan",
    "a % 2 + b": "a - 2 * floor(a / 2) + b",
    "np.fmod(a, 3) * b": "a * b",
    "np.clip(a, -1, 1)": "max(min(a, 1), -1)",
    "special.expit(a)": "1 / (1 + exp(-a))",
    "special.ndtr(a) * special.erfc(b)": "ncdf(a) * erfc(b)",
    "special.erf(a)": "erf(a)",
    "special.gamma(a + 2) + special.gammaln(b + 2)": "gamma(a + 2) + loggamma(b + 2)",
    "np.interp(a, [-2, 0, 1, 3], [-4, 0, 2, 0])": "min(2 * a, 3 - a)",
}
COMPLEX = {
    f"np.{name}(a + 1j * b + 2).imag": f"{name.replace('arc', 'a')}(mpc(a + 2, b)).imag"
    for name in ["sqrt", "exp", "log", "sin", "cosh", "tanh", "arctan"]
} | {"abs(a + 1j * b)": "hypot(a, b)", "((a + 1j * b) ** 3).imag": "(mpc(a, b) ** 3).imag"}
POINTS = [np.array(point) for point in itertools.product([0.0, 1.0, -1.0, 0.4], [0.0, 1.0, -1.0])]


def function_of(expressions, head, tail):
    cases = "".join(f"    if k == {k}:\n        return ({each}){tail}\n" for k, each in enumerate(expressions))
    scope = {"np": np, "special": scipy.special}
    exec(f"def fun(k, x):\n    a, b = {head}\n{cases}    return 0.0", scope)
    return scope["fun"]


@mp.workdps(60)
def one_sided(formula, x, v):
    """The slope and the curvature along v just ahead of x, if the function is real and has bounded ones there."""
    h = mp.mpf(10) ** -15
    try:
        f = [eval(formula, {**vars(mp), "a": x[0] + i * h * v[0], "b": x[1] + i * h * v[1]}) for i in range(3)]
    except ZeroDivisionError:
        return None
    slope, bend = (f[1] - f[0]) / h, (f[2] - 2 * f[1] + f[0]) / h**2
    real = all(mp.im(value) == 0 and mp.isfinite(value) for value in f)
    return np.array([mp.re(slope), mp.re(bend)], float) if real and abs(slope) + abs(bend) < 1e4 else None


@pytest.mark.parametrize(
    ("table", "head", "tail"),
    [
        ({given: formula for given, formula in UFUNCS.items() if "interp" not in given}, "x[0], x[1]", ""),
        (UFUNCS | COMPLEX, "x.copy()", ""),
        (UFUNCS, "x[:1], x[1:]", "[0]"),
    ],
    ids=["jets", "tape", "arrays"],
)
def test_every_function_at_special_points(table, head, tail):
    """Where the two sides differ, the derivatives must be those of one of them."""
    fun, checked = function_of(table, head, tail), 0
    elements, v = nm.Elements(fun, len(table)), np.array([0.6, -0.9])
    assert elements._takes_jets() == (head == "x[0], x[1]")
    for x in POINTS:
        with np.errstate(all="ignore"):
            np.testing.assert_allclose(elements.values(x), [fun(k, x) for k in range(len(table))], 1e-14, 1e-15)
            found = np.column_stack([elements.jacobian(x) @ v, np.nan_to_num(hessians(elements, x)) @ v @ v])
        for (expression, formula), own in zip(table.items(), found, strict=True):
            ahead, behind = one_sided(formula, x, v), one_sided(formula, x, -v)
            sides = [side for side in (ahead, None if behind is None else behind * [-1, 1]) if side is not None]
            tip = "hypot" in formula and not x.any()
            if sides and not tip and (len(sides) == 2 or "floor" in formula):
                assert any(np.allclose(own, side, 1e-9, 1e-9) for side in sides), (expression, x, own, sides)
                checked += 1
    assert checked > 0.7 * len(table) * len(POINTS)


def like_numpy(k, x, mask):
    S, points, u, w, m = x[:4].copy().reshape(2, 2), x.copy().reshape(3, 2), x.copy(), x.copy(), x.copy().reshape(2, 3)
    S += S.T
    points -= points[0]
    u[1:] -= u[:-1]
    np.add(w[:-1], w[1:], w[1:])
    m[m < 2.5] = 0
    sign, logarithm = np.linalg.slogdet(np.eye(60) * x[0] * 1e-6)
    return (
        S[1, 0],
        points[2, 1],
        u[3],
        w[4],
        m.sum() + m[(m > 5) & (m < 20)].sum(),
        sign * logarithm,
        np.einsum("ni,nf->n", points, points)[k + 1],
        (np.sum(m, keepdims=True) * x).shape[0],
        x[0] * 2**-k + (k + 1) ** -2,
        np.interp(x[0], np.array([-3.0, 1, 5]), np.array([-6.0, 2, 10])) + np.sum(x[1:][mask], dtype=np.float64),
    )


def test_overlaps_masks_signs_and_shapes_are_numpys():
    x, mask = 2.0 ** np.arange(6), np.arange(5) > 2
    elements = nm.Elements(like_numpy, 2, args=(mask,))

    def plain(x):
        return np.ravel([like_numpy(k, x, mask) for k in range(2)])

    np.testing.assert_allclose(elements.values(x), plain(x), rtol=1e-13)
    slopes = np.transpose([(plain(x + h) - plain(x - h)) / 2e-6 for h in 1e-6 * np.eye(6)])
    np.testing.assert_allclose(elements.jacobian(x).toarray(), slopes, atol=1e-6)


def test_a_power_that_no_integer_holds_is_refused():
    elements = nm.Elements(lambda k, x, shift: x[0] * 2 ** (k + shift), 2, args=(3,))
    assert elements.values([1]).tolist() == [8, 16]
    for shift in (-1, 62):
        with pytest.raises(ValueError, match="make one a float"):
            elements._with_data((shift,)).values([1])


def test_a_failure_inside_numba_names_the_line():
    def fun(k, x, mask):
        m = x.copy().reshape(2, 2).T
        m[mask] = 0
        return math.exp(m.sum())

    elements, x = nm.Elements(fun, 1, args=(np.eye(2, dtype=bool),)), np.arange(4.0)
    try:
        assert elements.values(x) == pytest.approx(math.exp(3))  # should Numba learn it
    except TypeError as refusal:
        assert f"line {fun.__code__.co_firstlineno + 2}" in str(refusal)
