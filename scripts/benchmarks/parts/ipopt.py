"""The 88 problems beside Ipopt."""

from collections.abc import Iterator

import numpy as np

from .. import peers
from ..baselines import fastest, geometric_mean, reaches, rows
from ..figures import Figure
from ..timing import built_in, timed


def figures() -> Iterator[Figure]:
    ratios = []
    for run in timed(rows(200)):
        problem, objective = built_in(run.row), run.row["objective"]
        element = peers.symbolic(problem.elements._functions["fun"])
        seconds, x = fastest(
            peers.ipopt(
                lambda x, e=element, p=problem: [e(k, x) for k in range(p.elements.count)], problem.x0, objective
            ),
            1,
        )
        f = problem.elements.values(x)
        if not np.isfinite(f).all() or reaches(run.result.fun, peers.objective_of(f, objective)):
            ratios.append(seconds / run.seconds)
    yield Figure("speed over Ipopt, n = 200", geometric_mean(ratios), "≥ 20", f"on {len(ratios)} of 88")
