"""Linear fits beside Clarabel and HiGHS."""

from collections.abc import Iterator

import numpy as np
from examples.denoising import noisy_picture, total_variation

import nbminimax as nm

from .. import peers
from ..baselines import fastest, reaches
from ..figures import Figure


def figures() -> Iterator[Figure]:
    random, t = np.random.default_rng(0), np.linspace(-1, 1, 20001)
    design = random.normal(size=(50_000, 20))
    regression = design, design @ random.normal(size=20) + random.standard_t(2, 50_000), "sum_abs"
    chebyshev, image = (
        (np.polynomial.chebyshev.chebvander(t, 30), abs(t), "max_abs"),
        (*total_variation(noisy_picture(256)[1]), "sum_abs"),
    )
    for name, (A, b, objective), rivals in (
        (
            "l1 regression",
            regression,
            [
                ("Clarabel", 30, peers.clarabel_epigraph(*regression)),
                ("HiGHS", 5, peers.highs_dual_l1(*regression[:2])),
            ],
        ),
        (
            "tall Chebyshev fit",
            chebyshev,
            [("Clarabel", 40, peers.clarabel_epigraph(*chebyshev)), ("HiGHS", 5, peers.highs_simplex(*chebyshev[:2]))],
        ),
        ("TV-l1 denoising", image, [("Clarabel", 5, peers.clarabel_epigraph(*image))]),
    ):
        ours, result = fastest(
            lambda A=A, b=b, o=objective: nm.minimize(nm.Linear(A, b), np.zeros(A.shape[1]), o, threads=1)
        )
        for peer, target, solve in rivals:
            theirs, x = fastest(solve, 2)
            assert reaches(result.fun, np.linalg.norm(A @ x - b, 1 if objective == "sum_abs" else np.inf))
            yield Figure(f"speed over {peer}, {name}", theirs / ours, f"≥ {target}", f"{ours:.3f} s and {theirs:.2f} s")
