"""Warm starts beside cold ones."""

from collections.abc import Iterator

from ..baselines import geometric_mean
from ..figures import Figure, Minor
from ..refits import FAMILIES, STUBBORN_FAMILIES, time_ratio


def figures() -> Iterator[Figure]:
    ratios = []
    for name, family in (FAMILIES | STUBBORN_FAMILIES).items():
        for objective in ("max_abs", "sum_abs"):
            ratio, cold = time_ratio(family, objective, 20)
            ratios.append(ratio)
            yield Minor(f"warm over cold time, {name}, {objective}", ratio, "≤ 1.1", f"cold {1e3 * cold:.2g} ms")
    spread = f"{min(ratios):.2f} to {max(ratios):.2f} over {len(ratios)} families"
    yield Figure("time of a warm start over a cold one, after a 1% change", geometric_mean(ratios), "", spread)
