"""The primal-dual Newton step, and how far it can go."""

from .._native import kernel, reduction
from .._sparse.vectors import dot
from .shift import factor_definite
from .start import PrimalDual
from .system import assemble, direction, follow


@kernel
def factor_newton(run: PrimalDual) -> bool:
    """Assemble and factor the matrix for v = u / s. Returns False if no shift makes it definite."""
    for p in range(run.u.size):
        run.system.v[p] = run.u[p] / run.point.s[p]
    assemble(run.system, run.point)
    return factor_definite(run)


@kernel
def newton(run: PrimalDual) -> None:
    """d and `u_next` for the multipliers `target`. The slacks change by s (target - u_next) / u."""
    direction(run.system, run.point, run.target, 1.0, run.d)
    follow(run.system, run.point, run.d, run.change, run.rise, run.u_next)
    run.slope = dot(run.target, run.rise)


@reduction
def step_lengths(run: PrimalDual) -> float:
    """Find the longest steps, up to 1, that keep s and u positive. Returns the part of Σ u s that they leave."""
    u, s, target, u_next = run.u, run.point.s, run.target, run.u_next
    primal, dual, now, then = 1.0, 1.0, 0.0, 0.0
    for p in range(u.size):
        inverse = 1 / u[p]
        primal, dual = max(primal, (u_next[p] - target[p]) * inverse), max(dual, 1 - u_next[p] * inverse)
    primal, dual = 1 / primal, 1 / dual
    for p in range(u.size):
        now += u[p] * s[p]
        then += s[p] * (1 + primal * (target[p] - u_next[p]) / u[p]) * (u[p] + dual * (u_next[p] - u[p]))
    run.primal_length, run.dual_length = primal, dual
    return then / now
