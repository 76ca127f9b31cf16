"""Wrong automatic derivatives and wrong compiled values are noticed, and sound ones raise no alarm."""

import warnings

import numpy as np
import pytest
import scipy.optimize
import scipy.special
from scipy.optimize import NonlinearConstraint

import nbminimax as nm

pytestmark = pytest.mark.filterwarnings("error")


def shortcut(k, x, c):
    """(x_k - c_k)², with a branch at 0 that has its value but no slope."""
    return c[k] ** 2 + x[k] ** 2 if x[k] == 0 else (x[k] - c[k]) ** 2


C = np.linspace(1, 2, 200)
SOLVERS = [{}, {"hessian": "exact"}, {"method": "line-search"}, {"bounds": (-3, 3)}, {"nan_policy": "omit"}]


@pytest.mark.parametrize("settings", SOLVERS)
def test_a_lost_slope_gives_no_false_success(settings):
    """The one element that is wrong lies outside the sample that is taken at the start."""
    x0 = np.where(np.arange(200) == 100, 0, C)
    with pytest.warns(UserWarning, match="automatic derivatives of element 100 disagree") as caught:
        result = nm.minimize(nm.Elements(shortcut, 200, args=(C,)), x0, "sum", **settings)
    assert len(caught) == 1 and result.success and result.x == pytest.approx(C, abs=1e-5)


def test_the_start_a_constraint_and_the_users_own_calls():
    elements = nm.Elements(shortcut, 2, args=(np.array([1.0, 2]),))
    with pytest.warns(UserWarning, match="element 1 disagree"):
        assert elements.jacobian([3, 0]).toarray() == pytest.approx(np.diag([4, -4]))
    with pytest.warns(UserWarning, match="element 0 disagree"):
        assert nm.minimize(elements, [0, 0], "sum", max_iter=1).fun < 5
    with pytest.warns(UserWarning, match=r"row 0 of constraints\[0\] disagree"):
        result = nm.minimize(
            nm.Linear(np.eye(2)), [0, 0], "sum_squares", constraints=NonlinearConstraint(elements, -1, 0.25)
        )
    assert result.success and result.x == pytest.approx([0.5, 1.5])
    with pytest.warns(UserWarning, match="disagree"):
        assert not nm.verify(elements, {"x": [0, 0], "fun": 5.0, "multipliers": [1, 1]}, "sum")
    assert elements.jacobian([3, 1]).toarray().tolist() == [[4, 0], [0, -2]]  # a doubt does not outlast its call


def test_lost_curvature_makes_no_minimum_of_a_maximum():
    well = nm.Elements(lambda k, x: 1 + (5 * x[0] ** 2 if x[0] == 0 else x[0] ** 4 - 2 * x[0] ** 2), 1)
    with pytest.warns(UserWarning, match="second derivatives of element 0"):
        result = nm.minimize(well, [0.0], "sum")
    assert result.success and result.fun == pytest.approx(0, abs=1e-9)


def rotated(k, x, p):
    """A point turned by the angle |w|, with the usual guard for a small one."""
    w = x[:3]
    angle = np.sqrt(np.sum(w * w))
    q = p.copy()
    if angle > 1e-9:
        q = p * np.cos(angle) + np.cross(w, p) * np.sin(angle) / angle + w * (w @ p) * (1 - np.cos(angle)) / angle**2
    return 1e6 * (x[3] - 1), q[0], q[1] - 1


def test_a_guard_for_small_angles_on_a_tape_with_several_outputs():
    with pytest.warns(UserWarning, match="automatic derivatives"):
        result = nm.minimize(nm.Elements(rotated, 1, args=(np.array([1.0, 0, 0]),)), [0, 0, 0, 1], "sum_squares")
    assert result.success and result.fun < 1e-12


def awkward(k, x):
    a, b = x[0], x[1]
    return (
        abs(a) - abs(b),
        max(a, 0) ** 2 + max(b, 0) ** 2 + max(a - b, 0) ** 2,
        np.sqrt(a * a + 1e-18),
        np.tanh(1e9 * a) + b * b,
        (1e9 + a) - 1e9 + b,
        (1e6 + np.cos(a)) - 1e6 + b,
        (7 + np.exp(a - 60)) - 7,
        np.exp(a) - 1 + b,
        abs(a + b) ** (7 / 3),
        a**4 + b**3,
        np.log(1e-7 + abs(a)),
        np.sin(1e5 * a) * b,
        np.floor(a) + b,
        1 / (1 + 1e12 * a * a),
        1e-30 * np.sin(a + b),
        1e30 * a * b,
    )[k]


@pytest.mark.parametrize("x", [(0, 0), (1e-17, 1e-17), (1e-9, -1e-9), (1e-5, 1e-5), (1, 1), (-0.3, 1e3)])
def test_kinks_noise_and_small_units_raise_no_alarm(x):
    elements = nm.Elements(awkward, 16)
    assert np.isfinite(elements.jacobian(x).data).all()
    assert nm.minimize(elements, x, "sum", max_iter=0).nit == 0


def test_points_that_the_function_refuses_are_no_error():
    def positive(k, x):
        if x[0] <= 0:
            raise ValueError("not positive")
        return np.log(x[0])

    assert nm.Elements(positive, 1).jacobian([1e-6])[0, 0] == pytest.approx(1e6)


def factorial_weighted(k, x, first):
    product = 1
    for i in range(1, first + k + 1):
        product *= i
    return (x[k] - 1) * product / 1e20 - 1


def test_integers_that_wrap_give_way_to_python():
    elements, right = nm.Elements(factorial_weighted, 3, args=(19,)), scipy.special.factorial([19, 20, 21]) / 1e20
    with pytest.warns(UserWarning, match="compiled value of element 2 is not the one that Python gives"):
        assert elements.values([2, 2, 2]) == pytest.approx(right - 1)
    with pytest.warns(UserWarning, match="plain Python"):
        assert nm.minimize(elements, np.ones(3), "max_abs").x == pytest.approx(1 + 1 / right)


def clamped(k, x, t, y):
    if x[1] < 0:
        x[1] = 0.0
    return x[0] * np.exp(-x[1] * t[k]) - y[k]


def test_a_write_to_x_that_the_start_does_not_make():
    t = np.linspace(0, 2, 30)
    with pytest.warns(UserWarning, match="differences are used: it writes to x"):
        result = nm.minimize(nm.Elements(clamped, 30, args=(t, 1 + t)), [1, 1], "sum_squares")
    assert result.x[1] <= 0 and result.fun == pytest.approx(np.sum((t - 1) ** 2))


def test_logistic_regression_from_zero():
    random = np.random.default_rng(1)
    A = random.normal(size=(400, 10))
    A *= np.sign(A @ random.normal(size=10) + random.normal(size=400))[:, None]
    best = scipy.optimize.minimize(
        lambda x: np.logaddexp(0, -A @ x).sum() + x @ x,
        np.zeros(10),
        jac=lambda x: 2 * x - A.T @ scipy.special.expit(-A @ x),
    )
    losses = nm.Elements(lambda k, x, A: np.logaddexp(0, -(A[k] @ x)), 400, args=(A,))
    result = nm.minimize([losses, nm.Linear(np.eye(10))], np.zeros(10), ["sum", "sum_squares"])
    assert result.success and result.fun == pytest.approx(best.fun, rel=1e-8)


@pytest.mark.parametrize("objective", ["sum_squares", "max_abs"])
def test_zero_proves_itself_within_bounds(objective):
    def jac(x):
        return np.diag(np.where(abs(x - 0.5) > 1e-7, 1.0, 1.5))

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = nm.minimize(lambda x: x - 0.5, [0.1, 0.9, 0.3], objective, jac=jac, bounds=(-1, 1))
    assert result.success and result.fun < 1e-13 and "derivative looks wrong" in str(caught[0].message)
