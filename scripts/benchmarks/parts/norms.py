"""Sums and maxima of norms beside Clarabel."""

from collections.abc import Iterator

import cones

import nbminimax as nm

from ..baselines import fastest, reaches
from ..figures import Figure


def figures() -> Iterator[Figure]:
    for name, problem, target in (
        ("isotropic denoising, 256 × 256", cones.denoising(256), 3),
        ("sidelobes of 40 antennas", cones.sidelobes(40), 5),
        ("filter with a short delay", cones.low_delay_filter(), 5),
    ):
        ours, result = fastest(lambda p=problem: nm.minimize(**p.posed(), threads=1))
        theirs, x = fastest(cones.by_clarabel(problem), 2)
        assert result.success and reaches(result.fun, problem.value(x))
        yield Figure(f"speed over Clarabel, {name}", theirs / ours, f"≥ {target}", f"{ours:.3f} s and {theirs:.2f} s")
