"""The published methods, and many starts."""

from collections.abc import Iterator

import nbminimax as nm
from nbminimax._solver.many import best_of, starts_around

from ..baselines import reaches, rows
from ..figures import Figure, Minor
from ..timing import built_in


def figures() -> Iterator[Figure]:
    for method in ("line-search", "trust-region"):
        results = [
            (row, nm.minimize((p := built_in(row)).elements, p.x0, row["objective"], method=method))
            for row in rows(200)
        ]
        reached = sum(reaches(result.fun, row["best_known"]) for row, result in results)
        yield Minor(f"{method} reaches the best known value, n = 200", reached, "≥ 68")
    reached = 0
    for row in rows(200):
        problem = built_in(row)
        reached += reaches(
            best_of(nm.minimize_many(problem.elements, starts_around(problem.x0, 16), row["objective"])).fun,
            row["best_known"],
        )
    yield Figure("best of 16 starts reaches it, n = 200", reached, "≥ 84")
