"""Norms, complex values, squares and sums of terms, against closed forms and Clarabel."""

import cmath
import pickle

import cones
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import LinearConstraint, NonlinearConstraint, least_squares

import nbminimax as nm
from nbminimax._elements.source import Box
from nbminimax._solver import derivatives
from nbminimax._solver.checking import hessian_findings

RANDOM = np.random.default_rng(0)
W = np.linspace(0, 3, 30)
RESPONSE = 2 / (1 + 0.7j * W) * np.exp(-0.3j * W) + 0.02 * (RANDOM.normal(size=30) + 1j * RANDOM.normal(size=30))


def test_a_slice_of_the_stress_test():
    outcomes = [cones.outcome(seed) for seed in range(200)]
    assert set(outcomes) <= {"solved", "no reference"} and outcomes.count("solved") >= 195


@pytest.mark.parametrize("form", ["Linear", "callable", "Elements"])
def test_a_median_at_one_of_the_points(form):
    points = np.array([[0.0, 1], [-5, 0], [4, 0]])
    fun = {
        "Linear": nm.Linear(np.tile(np.eye(2), (3, 1)), points.ravel()),
        "callable": lambda x: (x - points).ravel(),
        "Elements": nm.Elements(lambda k, x, p: (x[0] - p[k, 0], x[1] - p[k, 1]), 3, args=(points,)),
    }[form]
    result = nm.minimize(fun, [1, -1], nm.Norms(2))
    assert result.success and result.fun == pytest.approx(26**0.5 + 17**0.5, rel=1e-9)
    outer = (points[0] - points[1:]) / np.linalg.norm(points[0] - points[1:], axis=1)[:, None]
    np.testing.assert_allclose(result.multipliers, np.r_[-outer.sum(axis=0), outer.ravel()], atol=1e-6)
    assert nm.verify(fun, result, nm.Norms(2))
    assert not nm.verify(fun, nm.minimize(fun, [1, -1], nm.Norms(2), max_iter=2), nm.Norms(2))


@pytest.mark.parametrize("seed", range(5))
def test_a_median_has_all_its_digits(seed):
    """Against Weiszfeld's iteration. Steps that only close the gap would leave x wrong by its root."""
    points = np.random.default_rng(seed).normal(size=(20, 3))
    x = points.mean(axis=0)
    for _ in range(1000):
        x = np.average(points, axis=0, weights=1 / np.linalg.norm(points - x, axis=1))
    result = nm.minimize(nm.Linear(np.tile(np.eye(3), (20, 1)), points.ravel()), np.zeros(3), nm.Norms(3))
    assert result.success and result.nit <= 10
    np.testing.assert_allclose(result.x, x, atol=1e-7)


def test_a_callback_sees_the_gradient_of_the_lagrangian_vanish():
    seen = []
    result = nm.minimize(
        **cones.denoising(24).posed(), callback=lambda intermediate_result: seen.append(intermediate_result)
    )
    assert result.success and result.nit <= 20 and seen[-1].optimality < 1e-2 and seen[-1].fun == result.fun_history[-1]


def test_active_lists_whole_blocks():
    points = np.array([[-1.0, 0], [0, 0.2], [1, 0]])
    result = nm.minimize(lambda x: (x - points).ravel(), [3, 3], nm.Norms(2, "max"))
    assert result.fun == pytest.approx(1) and result.active.tolist() == [0, 1, 4, 5]


@pytest.mark.parametrize("problem", [cones.denoising(24), cones.sidelobes(12), cones.low_delay_filter()])
def test_against_clarabel_cold_and_warm(problem):
    cold = nm.minimize(**problem.posed())
    warm = nm.minimize(**problem.posed(1.01), warm_start=pickle.loads(pickle.dumps(cold)))
    assert cold.success and cold.fun == pytest.approx(problem.value(cones.by_clarabel(problem, 1e-10)()), rel=1e-6)
    assert warm.success and warm.fun == pytest.approx(1.01 * cold.fun, rel=1e-8) and warm.nit < cold.nit <= 40


@pytest.mark.parametrize("combine", ["sum", "max"])
@pytest.mark.parametrize("n", [90, 3000])  # as a dense block, and as a border
def test_a_large_block_does_not_cost_its_size_squared(n, combine):
    eye, random = sp.eye_array(n, format="csr"), np.random.default_rng(0)
    A = sp.vstack([eye, 3 * (eye[1:] - eye[:-1]), 0.5 * eye])
    b = np.r_[np.sin(np.linspace(0, 9, n)) + 0.1 * random.normal(size=n), np.zeros(2 * n - 1)]
    problem = cones.Conic(A, b, np.array([n, n - 1, n]), np.ones(3), combine)
    posed = problem.posed()
    result = nm.minimize(**posed, options={"memory_limit": 2e6})
    assert result.success and result.fun == pytest.approx(problem.value(cones.by_clarabel(problem)()), rel=1e-6)
    assert nm.verify(posed["fun"], result, posed["objective"])


def lag(k, x, w, response):
    return x[0] / (1 + 1j * x[1] * w[k]) * cmath.exp(-1j * x[2] * w[k]) - response[k]


def lags(x):
    return x[0] / (1 + 1j * x[1] * W) * np.exp(-1j * x[2] * W) - RESPONSE


def lags_jacobian(x):
    model = lags(x) + RESPONSE
    return np.c_[model / x[0], -1j * W * model / (1 + 1j * x[1] * W), -1j * W * model]


@pytest.mark.parametrize(
    ("objective", "same"),
    [
        ("max_abs", nm.Norms(2, "max")),
        ("sum_abs", nm.Norms(2)),
        ("sum_squares", "sum_squares"),
        (nm.Norms(3), nm.Norms(6)),
    ],
)
@pytest.mark.parametrize("form", ["Elements", "callable", "jac"])
def test_complex_values_count_by_their_modulus(form, objective, same):
    posed = {"fun": nm.Elements(lag, 30, args=(W, RESPONSE)) if form == "Elements" else lags, "objective": objective}
    posed |= {"jac": lags_jacobian} if form == "jac" else {}
    result, real = nm.minimize(x0=[1, 1, 0], **posed), nm.minimize(lambda x: lags(x).view(float), [1, 1, 0], same)
    assert result.success and result.fun == pytest.approx(real.fun, rel=1e-8) and nm.verify(result=result, **posed)
    np.testing.assert_allclose(result.element_values, lags(result.x), atol=1e-14)
    np.testing.assert_allclose((lags_jacobian(result.x).conj().T @ result.multipliers).real, 0, atol=1e-5)
    assert nm.plot.elements(result).lines[0].get_ydata().tolist() == abs(result.element_values).tolist()


def test_complex_sets_give_complex_values_and_jacobians():
    x, A = np.array([2, 0.5, 0.2]), lags_jacobian(np.ones(3))
    for elements, values, jacobian in (
        (nm.Elements(lag, 30, args=(W, RESPONSE)), lags(x), lags_jacobian(x)),
        (nm.Linear(A, RESPONSE), A @ x - RESPONSE, A),
        (nm.Linear(sp.csr_array(A.real), 1j), A.real @ x - 1j, A.real),
    ):
        assert pickle.loads(pickle.dumps(elements)).count == 30
        np.testing.assert_allclose(elements.values(x), values, atol=1e-14)
        np.testing.assert_allclose(elements.jacobian(x).toarray(), jacobian, atol=1e-14)


def test_the_complex_functions():
    def element(k, x):
        z = complex(x[0], x[1])
        return (
            cmath.sqrt(z) * np.log(z) / np.cos(z) - z**-2 + 2**z + z**0.3 + np.tanh(z) * cmath.tan(z).conjugate(),
            abs(z) * np.angle(z) + cmath.sinh(z).imag,
        )

    elements, x = nm.Elements(element, 1), np.array([0.7, -0.4])
    steps = [(np.array(element(0, x + h)) - element(0, x - h)) / 2e-6 for h in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(elements.jacobian(x).toarray(), np.transpose(steps), rtol=1e-7)
    assert not hessian_findings(elements._real(), x, Box.unbounded(2))


@pytest.mark.parametrize("width", [3, 11])
def test_a_tuple_is_as_good_as_its_entries(width, monkeypatch):
    def together(i, x, width):
        total = 0.0
        for j in range(width):
            total += np.sin(x[i + j] + j)
        return total - 1, x[i] * total, 2

    def entry(k, x, width):
        total = 0.0
        for j in range(width):
            total += np.sin(x[k // 3 + j] + j)
        return total - 1 if k % 3 == 0 else x[k // 3] * total if k % 3 == 1 else 2.0

    monkeypatch.setattr(derivatives, "COSTLY_SWEEP", 0)
    x, apart, shared = (
        np.linspace(0, 1, 100 + width),
        nm.Elements(entry, 303, args=width),
        nm.Elements(together, 101, args=width),
    )
    assert shared.count == 303 and shared.values(x).tolist() == apart.values(x).tolist()
    np.testing.assert_allclose(shared.jacobian(x).toarray(), apart.jacobian(x).toarray(), atol=1e-14)
    ends = [nm.minimize(fun, x, "sum_squares", max_iter=3, threads=2).x for fun in (apart, shared)]
    np.testing.assert_allclose(*ends, atol=1e-8)


@pytest.mark.parametrize("method", ["primal-dual", "line-search", "trust-region"])
def test_squares_against_least_squares(method):
    def residuals(x):
        return x[0] * np.exp(-x[1] * W) - RESPONSE.real

    result = nm.minimize(residuals, [1, 0], "sum_squares", method=method)
    assert result.success and result.fun == pytest.approx(2 * least_squares(residuals, [1, 0]).cost, rel=1e-7)
    np.testing.assert_allclose(result.multipliers, 2 * result.element_values, atol=1e-5)


def test_squares_keep_their_digits():
    t = np.linspace(0, 1, 200)
    fit = nm.Linear(np.vander(t, 15), np.sqrt(t))
    result, (_, (least,), *_) = (
        nm.minimize(fit, np.zeros(15), "sum_squares"),
        np.linalg.lstsq(np.polynomial.chebyshev.chebvander(2 * t - 1, 14), np.sqrt(t)),
    )
    assert result.success and result.fun == pytest.approx(least, rel=1e-5) and nm.verify(fit, result, "sum_squares")


def test_a_misfit_plus_a_penalty():
    y, hinge = np.array([3, 0.2, -2]), nm.Objective([0], slopes=(1, 0), weights=[9])
    fun = [nm.Linear(np.eye(3), y), lambda x: x, nm.Linear([1, 0, 0], 2)]
    result = nm.minimize(fun, np.zeros(3), ["sum_squares", "sum_abs", hinge])
    np.testing.assert_allclose(result.x, [2, 0, -1.5], atol=1e-7)  # soft thresholding, and the hinge
    assert nm.verify(fun, result, ["sum_squares", "sum_abs", hinge])


@pytest.mark.parametrize("linear", [False, True])
def test_batches(linear):
    data, A = RESPONSE * np.linspace(1, 2, 5)[:, None], lags_jacobian(np.ones(3))
    sets = [nm.Linear(A, y) if linear else nm.Elements(lag, 30, args=(W, y)) for y in data]
    batch = nm.Solver(sets[0], [1, 1, 0], "sum_abs").solve_batch(data=data if linear else (W, data))
    assert batch.success.all() and batch.fun.tolist() == [nm.minimize(fun, [1, 1, 0], "sum_abs").fun for fun in sets]


FOUR = nm.Linear(np.ones((4, 1)), np.arange(4))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: nm.minimize(FOUR, [0], nm.Norms(3)), "blocks of 3, which do not divide the 4"),
        (lambda: nm.minimize(FOUR, [0], nm.Norms([1, 2])), "add up to 3, but there are 4"),
        (lambda: nm.minimize(FOUR, [0], nm.Norms(2, weights=[1, 2, 3])), "weights of objective must have 2 entries"),
        (lambda: nm.Norms(2, weights=[1, 0]), r"weights\[1\] is 0"),
        (lambda: nm.Norms(0), "at least 1"),
        (lambda: nm.Norms(2, "mean"), "unknown combine"),
        (lambda: nm.minimize([FOUR, FOUR], [0], ["sum_abs"]), "list of 1, but fun has 2 sets"),
        (lambda: nm.minimize([FOUR], [0], [nm.Objective([0] * 4, outer=nm.Outer(sum, sum, sum))]), "outer function"),
        (lambda: nm.minimize(lags, [1, 1, 0], "max"), "complex, so 'max' cannot order them: 'max_abs'"),
        (lambda: nm.minimize(lags, [1, 1, 0], nm.Objective([0] * 30)), "complex, so an Objective"),
        (lambda: nm.minimize(FOUR, [0], constraints=NonlinearConstraint(lambda x: 1j * x, 0, 1)), "is complex"),
        (lambda: nm.minimize(FOUR, [0], constraints=LinearConstraint(sp.csr_array([[1j]]), 0, 1)), "is complex"),
        (lambda: nm.minimize(FOUR, [0], nm.Norms(2), method="line-search"), "cannot handle norms"),
        (lambda: nm.Elements(lambda k, x: (x[0], 1.0), 1, grad=lambda k, x, g: None).values([1]), "grad and hess"),
        (lambda: nm.Linear([[1j], [np.nan]], [0, 0]), r"A\[1, 0\] is nan"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_a_stall_at_the_kink_of_a_norm_points_to_norms():
    points = np.array([[0.0, 1], [-5, 0], [4, 0]])
    lengths = nm.Elements(lambda k, x, p: np.hypot(x[0] - p[k, 0], x[1] - p[k, 1]), 3, args=(points,))
    result = nm.minimize(lengths, [1, -1], "sum")
    assert "Norms" in result.message if not result.success else result.fun == pytest.approx(26**0.5 + 17**0.5)


def test_a_sum_of_squares_finds_a_root_to_all_digits():
    result = nm.minimize(lambda x: [x[0] - 2 + (x[0] - 2) ** 2 / 10, np.exp(x[1]) - 3], [0.0, 0.0], "sum_squares")
    assert result.success and result.x == pytest.approx([2, np.log(3)], abs=1e-13)
