"""The checks of compiled values and automatic derivatives hold in a batch too."""

import numpy as np
import pytest
import scipy.special
from test_net import factorial_weighted, shortcut

import nbminimax as nm


def test_a_batch_has_the_net_too():
    solver = nm.Solver(nm.Elements(shortcut, 2, args=(np.ones(2),)), [1.5, 1.5], "sum", threads=1)
    with pytest.warns(UserWarning, match="element 1 disagree") as caught:
        batch = solver.solve_batch([[3, 3], [1, 0], [4, 4]])
    assert len(caught) == 1 and batch.success.all() and batch.x == pytest.approx(np.ones((3, 2)), abs=1e-5)


def test_a_batch_gives_way_to_python():
    right = scipy.special.factorial([19, 20, 21]) / 1e20
    solver = nm.Solver(nm.Elements(factorial_weighted, 3, args=(18,)), np.ones(3), "max_abs", threads=1)
    assert solver.solve().success
    with pytest.warns(UserWarning, match="plain Python"):
        assert solver.solve_batch(data=([18, 19],)).x[1] == pytest.approx(1 + 1 / right)
