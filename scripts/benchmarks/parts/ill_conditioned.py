"""Stiff trends and basis pursuits beside Clarabel and HiGHS."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from ill_conditioned import sparse_signal, trend
from scipy.optimize import LinearConstraint

import nbminimax as nm

from .. import peers
from ..baselines import geometric_mean
from ..figures import Figure
from ..timing import Contest, beside, linear_fit


def figures() -> Iterator[Figure]:
    ratios = []
    for n, order, weight in ((1000, 3, 1e4), (10_000, 2, 1e4), (10_000, 3, 1e6), (30_000, 3, 1e7)):
        fit = *trend(n, order, weight), "sum_abs"
        figure = beside(
            "Clarabel", f"trend of {n:,} points, order {order}", linear_fit(*fit, peers.clarabel_epigraph(*fit))
        )
        ratios.append(figure.measured)
        yield figure._replace(for_users=False)
    yield Figure("speed over Clarabel, four ill-conditioned l1 trends", geometric_mean(ratios), "≥ 3")
    for count, n in ((100, 1000), (400, 2000)):
        A, signal = sparse_signal(count, n, count // 10)
        posed = {"fun": nm.Linear(sp.eye_array(n)), "x0": np.zeros(n), "objective": "sum_abs"}
        posed["constraints"] = LinearConstraint(A, A @ signal, A @ signal)
        tuned = {"solver": "simplex", "presolve": "off"}
        for peer, target, options in (("HiGHS", "≥ 3", {}), ("HiGHS's simplex without presolve", "", tuned)):
            contest = Contest(posed, peers.highs_basis_pursuit(A, A @ signal, **options), lambda x: abs(x).sum())
            yield beside(peer, f"basis pursuit, {count} × {n}", contest, target)
