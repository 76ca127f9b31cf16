"""The sparse Gill–Murray factorization against dense algebra."""

import sys

import numpy as np
import pytest
import qdldl
import scipy.sparse as sp
from benchmarks.matrices import grid_laplacian, prepare
from scipy.spatial import KDTree

from nbminimax._sparse import analysis
from nbminimax._sparse.bands import band_routines
from nbminimax._sparse.cliques import TooDense
from nbminimax._sparse.factor import factorize, solve, subtract_product
from nbminimax._sparse.supernodes import Fronts
from nbminimax._sparse.tree import FREE, LATE, NEGATIVE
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
        if not isinstance(f, Fronts):
            lower[rows[1:], s] = f.values[f.row_start[s] + 1 : f.row_start[s + 1]]
            continue
        quads, columns = iter(f.values[f.panel_start[s] :].reshape(-1, 4)), range(f.first[s], f.first[s + 1])
        for top in range(0, rows.size, 4):
            for j in columns[: top + 4]:
                lower[rows[top : top + 4], j] += next(quads)[: rows.size - top]
    return lower, 1 / f.inverse


def solved(f, b):
    x = b.copy()
    solve(f, x)
    return x


SHAPES = [(1, 1.0), (2, 1.0), (7, 0.3), (60, 0.02), (60, 0.5), (300, 0.003), (300, 0.02), (700, 0.01)]
SHAPES += [(n, 1.0) for n in (95, 96, 97, 98, 200)]  # around a block of columns, with each amount of padding


@pytest.mark.parametrize("strict", [True, False])
@pytest.mark.parametrize(("n", "density"), SHAPES)
def test_definite_matrices_are_solved_uncorrected(n, density, strict):
    m, b = definite(n, density, n), np.cos(np.arange(n))
    f = prepare(m)
    assert factorize(f, strict) and not f.corrected
    np.testing.assert_allclose(solved(f, b), np.linalg.solve(m, b), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(("n", "density"), SHAPES)
def test_indefinite_matrices_follow_the_gill_murray_rule(n, density):
    check_gill_murray_rule(symmetric(n, density, n) + np.diag(np.linspace(-3, 2.1, n)))


def check_gill_murray_rule(m):
    f, n = prepare(m), len(m)
    assert factorize(f, False) and f.corrected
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


def banded(n, b, tail):
    m = np.triu(np.tril(np.random.default_rng(b).uniform(-1, 1, (n, n)), b), 1)
    m[: -1 if tail else 0, -1] = 0.3
    return m + m.T + np.diag(abs(m + m.T).sum(axis=1) + 0.1)


def check_against_dense_algebra(f, m):
    """With a shift; and with a pivot spoilt, at which a strict factorization has to stop."""
    n, random = len(m), np.random.default_rng(0)
    b, f.shift[:] = random.normal(size=n), random.uniform(0, 0.05, n)
    assert factorize(f, True)
    np.testing.assert_allclose(solved(f, b), np.linalg.solve(m + np.diag(f.shift), b), rtol=1e-9, atol=1e-12)
    np.testing.assert_array_equal(f.reference, abs(m.diagonal() + f.shift)[f.order])
    r = b.copy()
    subtract_product(f, r, b)
    np.testing.assert_allclose(r, b - m @ b, atol=1e-10)
    for column in (n - 1, n // 2, 0):
        f.shift[f.order[column]] = -1e6 * f.sign[column]
        assert not factorize(f, True) and f.failed == column


@pytest.mark.parametrize(
    ("n", "b", "tail", "in_registers"),
    [(n, b, tail, True) for n in (32, 41) for b, tail in ((1, 0), (2, 1), (3, 0), (6, 1))]
    + [(31, 1, 0, False), (40, 7, 0, False)],
)
def test_bands(n, b, tail, in_registers):
    m = banded(n, b, tail)
    f = prepare(m)
    assert (b < 7 and f.eliminate == band_routines(b, tail)[0]) == in_registers
    check_against_dense_algebra(f, m)
    check_gill_murray_rule(m - np.diag(np.linspace(0, 2, n) * m.diagonal()))
    m[5], m[:, 5] = 0, 0  # any pivot suits an empty row, but not a zero diagonal beside other entries
    assert factorize(prepare(m), True)
    m[5, 6] = m[6, 5] = 1e-9
    assert not factorize(prepare(m), True)


@pytest.mark.parametrize("width", [1, 2, 3, 4, 5])  # up to four columns, a leaf updates its parent directly
def test_thin_leaves(width):
    random, hub, size = np.random.default_rng(width), 70, 70 + 90 * width
    m = np.zeros((size, size))
    for first in range(hub, size, width):
        nodes = np.r_[random.choice(hub, random.integers(17, 30), replace=False), first : first + width]
        rows = random.normal(size=(3, nodes.size))
        m[np.ix_(nodes, nodes)] += rows.T @ rows + np.eye(nodes.size)
    f = prepare(sp.csr_array(m))
    assert isinstance(f, Fronts) and np.count_nonzero(np.diff(f.first) == width) > 45
    check_against_dense_algebra(f, m)


def test_a_band_with_a_negative_tail():
    m = banded(40, 2, 1)
    m[-1, -1] = -1
    f = prepare(m, np.array([FREE] * 39 + [NEGATIVE], np.int32))
    assert f.eliminate == band_routines(2, 1)[0]
    check_against_dense_algebra(f, m)


@pytest.mark.parametrize(("n", "density"), SHAPES[2:8])
def test_shifts_products_and_failures(n, density):
    m = definite(n, density, n)
    check_against_dense_algebra(prepare(m), m)


def cloud(count, radius):
    pairs = KDTree(np.random.default_rng(0).random((count, 3))).query_pairs(radius, output_type="ndarray")
    links = sp.coo_array((np.ones(len(pairs)), pairs.T), shape=(count, count))
    return sp.csr_array(sp.csgraph.laplacian(links + links.T) + sp.eye_array(count))


def entries(m):
    f = prepare(m)
    assert factorize(f, True)
    np.testing.assert_allclose(m @ solved(f, np.ones(f.size)), 1, atol=1e-10)
    return f.values.size


@pytest.mark.parametrize("by", ["dissect_by_levels", "dissect_by_metis"])
@pytest.mark.parametrize(
    "m",
    [sp.block_diag([grid_laplacian(9, 8), cloud(150, 0.2), np.eye(3)]), definite(200, 0.02, 0), definite(50, 1.0, 0)],
    ids=["components", "random", "dense"],
)
def test_dissections_take_any_graph(m, by, monkeypatch):
    monkeypatch.setattr(analysis, "minimum_degree", getattr(analysis, by))
    m = sp.csr_array(m).toarray()
    stage = np.where(np.arange(len(m)) % 17 == 3, LATE, FREE).astype(np.int32)
    f = prepare(m, stage)
    assert sorted(f.order) == list(range(len(m)))
    check_against_dense_algebra(f, m)


def test_levels_cut_a_volume(monkeypatch):
    m = grid_laplacian(20, 20, 20)
    dissected = entries(m)
    monkeypatch.setattr(analysis, "LEVELS_PAY", np.inf)
    assert dissected < 0.8 * entries(m)


def test_metis_cuts_an_irregular_mesh_and_may_be_missing(monkeypatch):
    pytest.importorskip("pymetis")
    monkeypatch.setattr(analysis, "METIS_PAYS", 0)
    m = cloud(8000, 0.075)
    dissected = entries(m)
    monkeypatch.setitem(sys.modules, "pymetis", None)
    assert dissected < 0.9 * entries(m)


@pytest.mark.parametrize("threads", [2, 5])
def test_threads_do_not_change_a_bit(threads):
    m, b = grid_laplacian(24, 24, 24), np.ones(24**3)
    one, many = prepare(m), prepare(m, threads=threads)
    assert many.task_root.size > threads and factorize(one, True) and factorize(many, True)
    np.testing.assert_array_equal(solved(one, b), solved(many, b))
    np.testing.assert_allclose(m @ solved(many, b), b, atol=1e-10)
    for lowered in (0.06, 0.5, 3.0):  # these fail at the top of the tree, within it, and near the leaves
        one.shift[:] = many.shift[:] = -lowered
        assert not factorize(one, True) and not factorize(many, True) and one.failed == many.failed
        np.testing.assert_array_equal(one.inverse[: one.failed], many.inverse[: one.failed])
    assert factorize(one, False) and factorize(many, False)
    np.testing.assert_array_equal(one.values, many.values)


@pytest.mark.parametrize("sides", [(15, 15, 15), (9, 9)])
def test_a_refusal_states_the_memory_that_would_do(sides):
    m = grid_laplacian(*sides)
    with pytest.raises(TooDense) as refusal:
        prepare(m, memory_limit=11 * prepare(m).values.size)
    assert factorize(prepare(m, memory_limit=refusal.value.needed, threads=2), True)
    with pytest.raises(TooDense):
        prepare(m, memory_limit=refusal.value.needed - 1)


def test_sum_of_logarithms():
    x = np.exp(np.random.default_rng(0).uniform(-600, 600, 2500))
    assert sum_logs(x) == pytest.approx(np.log(x).sum(), rel=1e-13)
