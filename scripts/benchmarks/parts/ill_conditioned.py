"""Stiff trends and basis pursuits beside Clarabel and HiGHS."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from ill_conditioned import sparse_signal, trend
from scipy.optimize import LinearConstraint

import nbminimax as nm

from .. import peers
from ..baselines import fastest, geometric_mean, reaches
from ..figures import Figure, Minor


def figures() -> Iterator[Figure]:
    ratios = []
    for n, order, weight in ((1000, 3, 1e4), (10_000, 2, 1e4), (10_000, 3, 1e6), (30_000, 3, 1e7)):
        A, b = trend(n, order, weight)
        ours, result = fastest(
            lambda A=A, b=b: nm.minimize(nm.Linear(A, b), np.zeros(A.shape[1]), "sum_abs", threads=1)
        )
        theirs, x = fastest(peers.clarabel_epigraph(A, b, "sum_abs"), 2)
        assert result.success and reaches(result.fun, reached := abs(A @ x - b).sum())
        ratios.append(theirs / ours)
        detail = f"{ours:.3f} s and {theirs:.2f} s; F = {result.fun:.7g} and {reached:.7g}"
        yield Minor(f"speed over Clarabel, trend of {n:,} points, order {order}", theirs / ours, "", detail)
    yield Figure("speed over Clarabel, four ill-conditioned l1 trends", geometric_mean(ratios), "≥ 3")
    for count, n in ((100, 1000), (400, 2000)):
        A, signal = sparse_signal(count, n, count // 10)
        posed = {"x0": np.zeros(n), "objective": "sum_abs", "constraints": LinearConstraint(A, A @ signal, A @ signal)}
        ours, result = fastest(lambda n=n, posed=posed: nm.minimize(nm.Linear(sp.eye_array(n)), **posed, threads=1))
        assert result.success and reaches(result.fun, abs(signal).sum())
        tuned = {"solver": "simplex", "presolve": "off"}
        for peer, target, options in (("HiGHS", "≥ 3", {}), ("HiGHS's simplex without presolve", "", tuned)):
            theirs = fastest(peers.highs_basis_pursuit(A, A @ signal, **options), 2)[0]
            detail = f"{ours:.3f} s and {theirs:.2f} s"
            yield Figure(f"speed over {peer}, basis pursuit, {count} × {n}", theirs / ours, target, detail)
