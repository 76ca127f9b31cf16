"""Linear fits beside Clarabel and HiGHS."""

from collections.abc import Iterator

import numpy as np
from examples.denoising import noisy_picture, total_variation

from .. import peers
from ..figures import Figure
from ..timing import beside, linear_fit


def figures() -> Iterator[Figure]:
    random, t = np.random.default_rng(0), np.linspace(-1, 1, 20001)
    design = random.normal(size=(50_000, 20))
    regression = design, design @ random.normal(size=20) + random.standard_t(2, 50_000), "sum_abs"
    chebyshev = np.polynomial.chebyshev.chebvander(t, 30), abs(t), "max_abs"
    for peer, name, fit, solve, target in (
        ("Clarabel", "l1 regression", regression, peers.clarabel_epigraph(*regression), 30),
        ("HiGHS", "l1 regression", regression, peers.highs_dual_l1(*regression[:2]), 5),
        ("Clarabel", "tall Chebyshev fit", chebyshev, peers.clarabel_epigraph(*chebyshev), 40),
        ("HiGHS", "tall Chebyshev fit", chebyshev, peers.highs_simplex(*chebyshev[:2]), 5),
    ):
        yield beside(peer, name, linear_fit(*fit, solve), f"≥ {target}")
    for side, target in ((160, 7), (224, 7), (256, 8)):
        image = *total_variation(noisy_picture(side)[1]), "sum_abs"
        contest = linear_fit(*image, peers.clarabel_epigraph(*image))
        yield beside("Clarabel", f"TV-l1 denoising, {side} × {side}", contest, f"≥ {target}")
