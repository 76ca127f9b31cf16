"""The rounding errors in F and B, and the accuracy that they leave."""

from .._certificate.rounding import ZERO, find_noise, limits_rounding, weighted_noise, zero_level
from .._certificate.state import Scales
from .._native import Reals, kernel, seldom, short
from .._sparse.vectors import EPS, combine, fill, fill_irregular
from .run import Goal, Run, evaluate_point

MARGIN = 4.0  # B is a difference of sums, each with several roundings
PROBE = 1e-9  # of x. Far above its last digit, and too short for curvature to show


@kernel
def estimate_rounding(run: Run) -> None:
    """Each piece's noise reaches F by its multiplier."""
    pieces, iterate, scales = run.pieces, run.iterate, run.scales
    find_noise(run.stack, pieces.blocks, iterate, scales)
    own = weighted_noise(pieces, iterate.u, scales.noise, 0, pieces.start[pieces.groups])
    scales.rounding = own + limits_rounding(pieces, iterate.x, iterate.u, scales.noise) + EPS * abs(iterate.penalised)
    if iterate.penalised == run.progress.best:
        run.progress.best_rounding = scales.rounding
    scales.merit_rounding = MARGIN * (scales.rounding + EPS * abs(iterate.merit))


@kernel
def _third_difference(run: Run, side: float, result: Reals) -> bool:
    """Of the elements along the step, on one side of x. Scaled so that it is as large as their noise."""
    fill(result, 0.0)
    for turn, weight in enumerate((0.25, -0.75, 0.75, -0.25)):
        combine(run.trial.x, run.iterate.x, side * (turn + 1), run.step.d)
        if not evaluate_point(run.system, run.trial):
            return False
        for k in range(result.size):
            result[k] += weight * (run.trial.f[k] - run.iterate.f[k])
    return True


@seldom
def measure_noise(run: Run) -> None:
    """Find the noise that the derivatives do not show, as from large constants that cancel within an element.

    A kink or a jump lies on one side of x only, so it does not pass for noise.
    """
    d, ahead, behind, measured = run.step.d, run.system.y, run.step.change, run.scales.measured
    for turn in range(1, 4):
        fill_irregular(d, -0.3 * turn * PROBE, PROBE)
        for j in range(d.size):
            d[j] *= max(abs(run.iterate.x[j]), 1e-3 * run.scales.unit[j])
        for j in short(0, run.system.fixed.size):
            d[run.system.fixed[j]] = 0.0
        if _third_difference(run, 1.0, ahead) and _third_difference(run, -1.0, behind):
            for k in range(measured.size):
                own = min(abs(ahead[k]), abs(behind[k]))
                measured[k] = own if own > 2 * run.scales.noise[k] and own > measured[k] else measured[k]


@kernel
def wanted_zero(scales: Scales) -> float:
    """A sum of squares has to fall twice as many digits, for its elements and x to be as accurate."""
    return zero_level(scales) * (ZERO if scales.squared else 1.0)


@kernel
def wanted_gap(goal: Goal, scales: Scales, objective: float) -> float:
    size, zero = abs(objective), wanted_zero(scales)
    return max(goal.tol * size if size > zero else 0.1 * zero, 0.5 * scales.rounding)
