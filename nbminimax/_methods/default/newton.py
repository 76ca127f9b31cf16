"""The primal-dual Newton step, and how far it can go."""

from ..._native import kernel, reduction
from ..._newton.assembly import assemble
from ..._newton.solving import MOST_LOSS
from ..._newton.step import direction, follow
from ..._newton.system import System
from ..._sparse.vectors import dot
from ..run import Iterate, Step
from .damping import factor_definite, undamp
from .state import PrimalDual

LATE = 1e-4  # the gap, over |F|, from which lost digits are put up with
ANY_FINITE = 1e300  # a solve that refinement has shown to be spoilt never is


@kernel
def factor_newton(run: PrimalDual) -> bool:
    """Assemble and factor the matrix for v = u / s. Returns False if no shift makes it definite."""
    system, iterate = run.system, run.iterate
    for p in range(iterate.u.size):
        system.v[p] = iterate.u[p] / iterate.s[p]
    # Near a minimum that is not unique, the barrier itself takes the digits, in directions in which F is level.
    # The test for success notices if they were others.
    late = iterate.mu * iterate.u.size < LATE * abs(iterate.objective) and not run.schedule.tested
    system.tolerated = ANY_FINITE if late else MOST_LOSS
    assemble(system, iterate)
    if not factor_definite(run):
        return False
    if (
        run.damping.untested
    ):  # nearly dependent columns of flat elements are so everywhere, and x must be free to go far
        run.damping.untested, before = False, system.decompositions
        return (undamp(run) and system.decompositions == before) or factor_definite(run)
    return True


@kernel
def newton(system: System, iterate: Iterate, step: Step) -> None:
    """The step for the multipliers `target`. The slacks change by (target - step.u) / v."""
    direction(system, iterate, step.target, 1.0, step.d)
    follow(system, iterate, step.d, step.change, step.rise, step.u)
    step.slope = dot(step.target, step.rise)


@reduction
def step_lengths(iterate: Iterate, step: Step) -> float:
    """Find the longest steps, up to 1, that keep s and u positive. Returns the part of Σ u s that they leave."""
    u, s, target, u_next = iterate.u, iterate.s, step.target, step.u
    primal, dual, now, then = 1.0, 1.0, 0.0, 0.0
    for p in range(u.size):
        inverse = 1 / u[p]
        primal, dual = max(primal, (u_next[p] - target[p]) * inverse), max(dual, 1 - u_next[p] * inverse)
    primal, dual = 1 / primal, 1 / dual
    for p in range(u.size):
        now += u[p] * s[p]
        then += s[p] * (1 + primal * (target[p] - u_next[p]) / u[p]) * (u[p] + dual * (u_next[p] - u[p]))
    step.primal_length, step.dual_length = primal, dual
    return then / now
