"""The 88 problems with Fortran elements."""

from collections.abc import Iterator

import nbminimax as nm

from ..baselines import fastest, geometric_mean, rows
from ..figures import Figure, Minor
from ..timing import ROUNDS, best_known, over_lsa, timed


def figures() -> Iterator[Figure]:
    def collection(name: str) -> nm.fortran.Collection:
        return nm.fortran.Collection(nm.fortran.EXAMPLES / f"{name}.f", name)

    written, automatic = (
        timed(rows(200), lambda row: collection(row["collection"]).load(row["problem"]), ROUNDS[200]),
        timed(rows(200), rounds=ROUNDS[200]),
    )
    yield Minor(
        "Fortran: fewer best known values than Numba",
        best_known(automatic) - best_known(written),
        "≤ 2",
        f"{best_known(written)} of 88",
    )
    yield over_lsa("Fortran elements, n = 200", written, "≥ 2.5")
    yield Minor("second load of a Fortran source, s", fastest(lambda: collection("test14").load(4), 1)[0], "≤ 0.2")
    ratio = geometric_mean([a.seconds / w.seconds for a, w in zip(automatic, written, strict=True)])
    yield Minor("time with automatic derivatives over written ones", ratio, "≤ 2", "the written ones are in Fortran")
