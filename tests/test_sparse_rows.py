"""Products and Newton's matrix against dense algebra, for widths with code of their own and without."""

import numpy as np
import pytest
import scipy.sparse as sp

import nbminimax as nm
from nbminimax._newton.assembly import assemble
from nbminimax._objective.pieces import Point
from nbminimax._solver import structure
from nbminimax._sparse.factor import subtract_product
from nbminimax._sparse.rows import Pattern, build_rows, multiply, multiply_transposed

N = 40
# Each case lists (width, blocks, rows in each), and then the widths that are common.
CASES = {
    "just too few": ([(3, 31, 1)], []),
    "just enough": ([(3, 32, 1)], [3]),
    "a rare width among common ones": ([(1, 100, 1), (2, 28, 1), (3, 50, 2), (0, 3, 2)], [1, 3]),
    "widths in turn": ([(1, 1, 1), (3, 1, 2), (2, 1, 1)] * 32, [1, 2, 3]),
    "one row in eight, and just fewer": ([(1, 35, 1), (3, 6, 1), (2, 5, 1), (5, 2, 1)] * 8, [1, 3]),
    "the widest, and wider": ([(12, 20, 2), (13, 20, 2)], [12]),
    "a dense run among blocks": ([(3, 15, 3), (10, 1, 120), (3, 15, 3), (2, 2, 1), (10, 1, 120), (2, 2, 1)], [3]),
}


def matrix_of(shapes):
    random = np.random.default_rng(0)
    blocks = [
        random.uniform(0.5, 2, (rows, N)) * (random.permutation(N) < width)
        for width, count, rows in shapes
        for _ in range(count)
    ]
    return np.vstack(blocks)


@pytest.mark.parametrize(("shapes", "common"), CASES.values(), ids=CASES)
def test_products(shapes, common):
    dense = matrix_of(shapes)
    rows = build_rows(Pattern.of(sp.csr_array(dense)), dense[dense != 0])
    assert rows.common == sum(1 << q for q in common)
    x, y = np.cos(np.arange(N)), np.empty(len(dense))
    multiply(rows, x, y)
    np.testing.assert_allclose(y, dense @ x, atol=1e-12)
    multiply_transposed(rows, y, x)
    np.testing.assert_allclose(x, dense.T @ y, atol=1e-10)


@pytest.mark.parametrize("objective", ["sum_abs", "max"])
@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize("shapes", [shapes for shapes, _ in CASES.values()], ids=CASES)
def test_the_assembled_matrix(shapes, curved, objective, monkeypatch):
    J, built, build, random = matrix_of(shapes), [], structure.build_system, np.random.default_rng(1)
    monkeypatch.setattr(structure, "build_system", lambda *given: built.append(build(*given)) or built[-1])
    if curved:
        posed = {"fun": lambda x: J @ x - 1, "jac": lambda x: sp.csr_array(J)}
    else:
        posed = {"fun": nm.Linear(sp.csr_array(J), np.ones(len(J)))}
    nm.minimize(**posed, x0=np.zeros(N), objective=objective, max_iter=1)
    system, stack = built[-1], built[-1].stack
    stack.curvature[:], system.v[:] = random.normal(size=stack.curvature.size), random.uniform(1, 2, system.v.size)
    assemble(system, Point())

    expected, entries = J.T * system.weight @ J, iter(stack.curvature)
    for columns in np.split(stack.block_columns, stack.block_start[1:-1]) if curved else ():
        for j, i in zip(*np.tril_indices(columns.size), strict=True):
            expected[columns[i], columns[j]] = expected[columns[j], columns[i]] = expected[
                columns[i], columns[j]
            ] + next(entries)
    if objective == "max":
        column = -J.T @ system.v
        expected = np.block([[expected, column[:, None]], [column, system.v.sum()]])
    x = random.normal(size=len(expected))
    residual = expected @ x
    subtract_product(system.factor, residual, x)
    assert stack.curvature.any() == curved and abs(residual).max() < 1e-12 * abs(expected).max()
