"""The sparse Gill–Murray factorization against dense algebra."""

import numpy as np
import pytest
import qdldl
import scipy.sparse as sp
from benchmarks.matrices import grid_laplacian, prepare

from nbminimax._sparse.analysis import TooDense
from nbminimax._sparse.factor import factorize, solve
from nbminimax._sparse.supernodes import Fronts
from nbminimax._sparse.tree import FREE, NEGATIVE
from nbminimax._sparse.vectors import sum_logs


def symmetric(n, density, seed):
    a = sp.random(n, n, density, random_state=seed).toarray()
    return a + a.T


def definite(n, density, seed):
    a = symmetric(n, density, seed)
    return a + np.diag(a.sum(axis=1) + 0.1)


def dense_l_and_d(f):
    lower = np.eye(f.size)
    for s in range(f.first.size - 1):
        rows = f.rows[f.row_start[s] : f.row_start[s + 1]]
        panel = f.values[f.panel_start[s] : f.panel_start[s + 1]].reshape(-1, rows.size)
        for c, column in enumerate(panel):
            lower[rows[c + 1 :], rows[c]] = column[c + 1 :]
    return lower, 1 / f.inverse


def solved(f, b):
    x = b.copy()
    solve(f, x)
    return x


SHAPES = [(1, 1.0), (2, 1.0), (7, 0.3), (60, 0.02), (60, 0.5), (300, 0.003), (300, 0.02), (700, 0.01)]


@pytest.mark.parametrize("strict", [True, False])
@pytest.mark.parametrize(("n", "density"), SHAPES)
def test_definite_matrices_are_solved_uncorrected(n, density, strict):
    m, b = definite(n, density, n), np.cos(np.arange(n))
    f = prepare(m)
    assert factorize(f, strict) and f.corrected == 0
    np.testing.assert_allclose(solved(f, b), np.linalg.solve(m, b), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(("n", "density"), SHAPES)
def test_indefinite_matrices_follow_the_gill_murray_rule(n, density):
    m = symmetric(n, density, n) + np.diag(np.linspace(-3, 2.1, n))
    f = prepare(m)
    assert factorize(f, False) and f.corrected > 0
    lower, d = dense_l_and_d(f)
    permuted = m[np.ix_(f.order, f.order)]
    e = lower * d @ lower.T - permuted
    np.testing.assert_allclose(e, np.diag(e.diagonal()), atol=1e-10)
    assert d.min() > 0 and e.diagonal().min() > -1e-10
    beta_squared = max(abs(m.diagonal()).max(), abs(m).max() / max(1, np.sqrt(n * n - 1)))
    assert (np.tril(lower, -1) ** 2 * d).max() <= beta_squared * (1 + 1e-12)


@pytest.mark.parametrize(("n", "density"), SHAPES)
def test_a_strict_factorization_tells_definite_from_indefinite(n, density):
    m = definite(n, density, n)
    lowest = np.linalg.eigvalsh(m)[0]
    assert [factorize(prepare(m - (lowest + margin) * np.eye(n)), True) for margin in (-1e-6, 1e-6)] == [True, False]


@pytest.mark.parametrize("side", [5, 30])
def test_singular_consistent_systems_are_solved(side):
    m = grid_laplacian(side, side).toarray()
    m -= np.diag(m.sum(axis=1))
    b = m @ np.sin(np.arange(side * side))
    f = prepare(m)
    assert factorize(f, False)
    np.testing.assert_allclose(m @ solved(f, b), b, atol=1e-9)


def test_an_arrow_has_no_fill():
    n = 500
    m = np.eye(n) * n
    m[0, 1:] = m[1:, 0] = 1
    f = prepare(m)
    assert f.order[-1] == 0 and f.values.size == 2 * n - 1
    assert factorize(f, True)
    np.testing.assert_allclose(solved(f, m @ np.arange(n)), np.arange(n), atol=1e-10)


@pytest.mark.parametrize("density", [0.005, 0.2])
def test_negative_pivots(density):
    n, rows = 120, np.random.default_rng(0).normal(size=(3, 120))
    m = np.block([[definite(n, density, 1), rows.T], [rows, -np.eye(3)]])
    f = prepare(m, np.array([FREE] * n + [NEGATIVE] * 3, np.int32))
    b = np.ones(n + 3)
    assert factorize(f, True)
    np.testing.assert_allclose(solved(f, b), np.linalg.solve(m, b), atol=1e-9)


def test_the_ordering_keeps_a_grid_as_sparse_as_amd_does():
    m = grid_laplacian(60, 60)
    f = prepare(m)
    assert isinstance(f, Fronts) and factorize(f, True)
    reference = qdldl.Solver(sp.csc_matrix(m)).factors()[0].nnz + f.size
    assert np.count_nonzero(np.tril(dense_l_and_d(f)[0])) <= 1.02 * reference


def test_threads_do_not_change_a_bit():
    m, b = grid_laplacian(22, 22, 22), np.ones(22**3)
    one, two = prepare(m), prepare(m, threads=2)
    assert factorize(one, True) and factorize(two, True)
    np.testing.assert_array_equal(solved(one, b), solved(two, b))
    np.testing.assert_allclose(m @ solved(two, b), b, atol=1e-10)


def test_the_memory_limit_counts_fill():
    m = grid_laplacian(15, 15, 15)
    with pytest.raises(TooDense):
        prepare(m, memory_limit=1e6)


def test_sum_of_logarithms():
    x = np.exp(np.random.default_rng(0).uniform(-600, 600, 2500))
    assert sum_logs(x) == pytest.approx(np.log(x).sum(), rel=1e-13)
