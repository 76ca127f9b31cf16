"""Sums and maxima of norms beside Clarabel."""

from collections.abc import Iterator

import cones

from ..figures import Figure
from ..timing import Contest, beside


def figures() -> Iterator[Figure]:
    for name, problem, target in (
        ("isotropic denoising, 160 × 160", cones.denoising(160), 3),
        ("isotropic denoising, 224 × 224", cones.denoising(224), 3),
        ("isotropic denoising, 256 × 256", cones.denoising(256), 5),
        ("sidelobes of 40 antennas", cones.sidelobes(40), 5),
        ("filter with a short delay", cones.low_delay_filter(), 5),
    ):
        contest = Contest(problem.posed(), cones.by_clarabel(problem), problem.value)
        yield beside("Clarabel", name, contest, f"≥ {target}")
