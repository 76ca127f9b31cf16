"""x and the values as matrices, and operators in place of matrices."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from fits import readings
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import nbminimax as nm

A = readings(20, 3)[0]
B = np.transpose([readings(20, 3, seed)[1] for seed in (0, 1)])
ZEROS, BEST = np.zeros((3, 2)), np.linalg.lstsq(A, B, rcond=None)[0]


def responses(X):
    return A @ X - B


def response(k, X, A, B):
    i, j = k // 2, k % 2
    return A[i, 0] * X[0, j] + A[i, 1] * X[1, j] + A[i, 2] * X[2, j] - B[i, j]


def flat_response(k, x, A, B):
    i, j = k // 2, k % 2
    return A[i, 0] * x[j] + A[i, 1] * x[2 + j] + A[i, 2] * x[4 + j] - B[i, j]


KINDS = {
    "callable": {"fun": responses},
    "jac": {"fun": responses, "jac": lambda X: np.einsum("ik,jl->ijkl", A, np.eye(X.shape[1]))},
    "complex steps": {"fun": responses, "jac": "cs"},
    "linear": {"fun": nm.Linear(np.kron(A, np.eye(2)), B)},
    "responses": {"fun": nm.Linear(A, B)},
    "operator": {"fun": nm.Linear(aslinearoperator(A), B)},
    "compiled": {"fun": nm.Elements(response, 40, args=(A, B))},
    "compiled for a flat x": {"fun": nm.Elements(flat_response, 40, args=(A, B))},
}


@pytest.mark.parametrize("kind", KINDS)
def test_several_responses_at_once(kind):
    problem, seen = KINDS[kind] | {"objective": "sum_squares"}, []
    result = nm.minimize(x0=ZEROS, callback=seen.append, **problem)
    np.testing.assert_allclose(result.x, BEST, atol=1e-7)
    np.testing.assert_allclose(result.element_values, responses(BEST).ravel(), atol=1e-6)
    assert seen[0].shape == result.bound_multipliers.shape == (3, 2) and nm.verify(result=result, **problem)
    assert nm.minimize(x0=None, warm_start=result, **problem).x.shape == (3, 2)
    if not callable(problem["fun"]):
        np.testing.assert_allclose(problem["fun"].values(BEST), responses(BEST).ravel())


def test_bounds_broadcast_and_constraints_get_the_matrix():
    def constraints(shaped):
        return [
            NonlinearConstraint(lambda x: shaped(x)[1:] ** 2, 0, np.full((2, 2), 0.8)),
            LinearConstraint(np.eye(6)[1], 0.3, 0.3),
            nm.Limit(lambda x: shaped(x).T, nm.Norms(3), 1.6),
        ]

    result = nm.minimize(responses, ZEROS, "sum_abs", bounds=(-1, [0.7, 2]), constraints=constraints(lambda X: X))
    flat = {"bounds": Bounds(-1, [0.7, 2] * 3), "constraints": constraints(lambda x: x.reshape(3, 2))}
    expected = nm.minimize(lambda x: responses(x.reshape(3, 2)), np.zeros(6), "sum_abs", **flat)
    assert result.success and result.x.tolist() == expected.x.reshape(3, 2).tolist() and result.x[2, 0] > 0.699


@pytest.mark.parametrize("kind", ["responses", "compiled"])
def test_a_solver_a_batch_and_many_starts_keep_the_shape(kind):
    solver, stack = (
        pickle.loads(pickle.dumps(nm.Solver(KINDS[kind]["fun"], ZEROS, "sum_squares"))),
        np.array([B, 2 * B]),
    )
    batch = solver.solve_batch([ZEROS, BEST], data=stack if kind == "responses" else (A, stack))
    np.testing.assert_allclose(batch.x, [BEST, 2 * BEST], atol=1e-7)
    np.testing.assert_allclose(nm.minimize_many(KINDS[kind]["fun"], [ZEROS, BEST], "sum_squares")[1].x, BEST, atol=1e-7)
    assert solver.solve(BEST, bounds=Bounds([[0], [1], [2]], 9)).x.min(axis=1)[2] >= 2
    with pytest.raises(ValueError, match=r"x0 must have the shape \(3, 2\), but has \(2, 3\)"):
        solver.solve(BEST.T)
    with pytest.raises(ValueError, match=r"bounds of shape \(3,\) do not broadcast"):
        solver.solve(bounds=Bounds([0, 1, 2], 9))


def test_a_row_or_a_column_is_flat():
    assert nm.minimize(lambda x: x - [1, 2], [[0], [0]], "sum_abs").x.shape == (2,)


def operator(function, m, n, dtype=float):
    calls = []
    return LinearOperator((m, n), lambda x: calls.append(0) or function(np.ravel(x)), dtype=dtype), calls


def test_a_sparse_operator_takes_few_products():
    n = 20_000
    expected = sp.vstack([sp.eye_array(n - 1, n, k=1) - sp.eye_array(n - 1, n), 1e-30 * sp.eye_array(n)])
    differences, calls = operator(lambda x: np.r_[np.diff(x), 1e-30 * x], 2 * n - 1, n)
    assert (nm.Linear(differences).jacobian(np.zeros(n)) != expected).nnz == 0 and len(calls) < 300


@pytest.mark.parametrize("n", [64, 4096])
def test_the_noise_of_a_transform_is_no_entry(n):
    spectrum = np.fft.rfft([1, 2, 3], n)
    matrix = nm.Linear(operator(lambda x: np.fft.irfft(spectrum * np.fft.rfft(x)), n, n)[0]).jacobian(np.zeros(n))
    assert matrix.nnz < 3.01 * n and np.allclose(matrix[[5]].toarray()[0, 3:6], [3, 2, 1], rtol=1e-13)


def test_a_complex_operator_pickles_and_serves_in_a_limit():
    z = np.fft.fft(np.arange(8.0))
    fourier = pickle.loads(pickle.dumps(nm.Linear(operator(np.fft.fft, 8, 8, complex)[0], z)))
    np.testing.assert_allclose(nm.minimize(fourier, np.zeros(8), "sum_abs").x, np.arange(8), atol=1e-8)
    nearest = nm.minimize(
        nm.Linear(np.eye(8)), np.zeros(8), nm.Norms(8), constraints=nm.Limit(fourier, nm.Norms(8), 8**0.5)
    )
    assert nearest.fun == pytest.approx(140**0.5 - 1)


@pytest.mark.parametrize(("n", "options"), [(100_000, None), (1000, {"memory_limit": 1e6})])
def test_an_operator_too_dense_is_refused_at_once(n, options):
    sums, calls = operator(np.cumsum, n, n)
    with pytest.raises(MemoryError, match=f"{n} × {n} operator needs .* memory_limit"):
        nm.minimize(nm.Linear(sums), np.zeros(n), "sum_abs", options=options)
    assert len(calls) < 40


def test_an_operator_that_is_not_linear_is_refused():
    with pytest.raises(ValueError, match="not linear"):
        nm.minimize(nm.Linear(operator(np.abs, 5, 5)[0]), np.zeros(5))
