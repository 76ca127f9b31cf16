"""The default method's quick path for linear elements: Mehrotra's predictor-corrector.

The problem is then a linear program, so steps need no merit function, and z need not be exact. Whenever this path does
not reach a certified end, the general one takes over from its point.
"""

from .._native import kernel
from .._objective.pieces import measure
from .._sparse.vectors import add, copy, dot, fill, max_ratio
from .certificate import judge
from .penalties import feasible
from .run import FINISHED, STUCK, count_iteration, revisit, rounding, wanted_gap
from .shift import held_back
from .start import PrimalDual, prepare
from .steps import factor_newton, newton, step_lengths

INFEASIBILITY_LEFT = 1e-9  # the part of the first Σ u a that may be left
CORRECTORS = 4
LEAST_LEFT = 1e-6  # no step aims at a smaller part of the gap


@kernel
def _predict(run: PrimalDual, power: int) -> float:
    """Mehrotra's step, for a μ that falls with a power of the part of the gap that a pure Newton step leaves.

    Returns that part.
    """
    u, s, u_next = run.u, run.point.s, run.u_next
    fill(run.target, 0.0)
    newton(run)
    left = step_lengths(run)
    run.mu = max(left**power, LEAST_LEFT) * dot(u, s) / u.size
    trust = min(3 * run.primal_length * run.dual_length, 1.0)  # a blocked step says little about the product Δu Δs
    for p in range(u.size):
        run.target[p] = run.mu / s[p] + trust * u_next[p] * (u_next[p] / u[p] - 1)
    newton(run)
    return left


@kernel
def _unblock(run: PrimalDual, left: float) -> float:
    """Gondzio's corrector: aim further, and pull the products u s that would then stray back towards μ.

    Returns the part of the gap that the step leaves. Unless that is below `left`, the step stays as it was.
    """
    u, s, target, u_next = run.u, run.point.s, run.target, run.u_next
    old_target, old_u, old_d, old_change = run.proof, run.system.r, run.bend, run.error
    copy(old_target, target)
    copy(old_u, u_next)
    copy(old_d, run.d)
    copy(old_change, run.change)
    primal, dual = min(run.primal_length + 0.3, 1.0), min(run.dual_length + 0.3, 1.0)
    low, high = 0.3 * run.mu, 20 * run.mu
    for p in range(u.size):
        product = s[p] * (1 + primal * (target[p] - u_next[p]) / u[p]) * (u[p] + dual * (u_next[p] - u[p]))
        target[p] += max(min(max(product, low), high) - product, -high) / s[p]
    newton(run)
    less = step_lengths(run)
    if less < left:
        return less
    copy(target, old_target)
    copy(u_next, old_u)
    copy(run.d, old_d)
    copy(run.change, old_change)
    return step_lengths(run)


@kernel
def _cold_step(run: PrimalDual) -> float:
    """Find the step. Returns the part of the way to the boundary that it may go."""
    left = _predict(run, 3)
    step_lengths(run)
    return min(max(0.99, 1 - left), 0.9999)


@kernel
def _warm_step(run: PrimalDual) -> float:
    """A warm start is near the boundary, where the few pieces that change sides block every step."""
    _predict(run, 6)
    gap, left = dot(run.u, run.point.s), step_lengths(run)
    for _ in range(CORRECTORS):
        if left * gap < 0.5 * wanted_gap(run, 0.0):
            break
        run.mu, before = min(run.mu, max(left, LEAST_LEFT) * gap / run.u.size), left
        left = _unblock(run, left)
        if left > 0.95 * before:
            break
    return 1 - max(min(1e-4 + 0.03 * left, left), LEAST_LEFT)


@kernel
def _step(run: PrimalDual) -> bool:
    point, u, s, target = run.point, run.u, run.point.s, run.target
    if not factor_newton(run):
        return False
    inside = _warm_step(run) if run.warm else _cold_step(run)
    primal, dual = inside * run.primal_length, inside * run.dual_length
    if not (min(primal, dual) > 1e-4 and max_ratio(run.d, run.unit) < 1e6):
        return False
    for p in range(u.size):
        s[p] += primal * (target[p] - run.u_next[p]) * s[p] / u[p]
        u[p] += dual * (run.u_next[p] - u[p])
    add(point.x, primal, run.d)
    add(point.f, primal, run.change)
    run.infeasibility *= 1 - dual
    run.outlook = held_back(run)
    return True


@kernel
def predictor_corrector(run: PrimalDual, iterations: int) -> None:
    """Ends as FINISHED, or as STUCK and ready for the general path."""
    point, trial = run.point, run.trial
    for _ in range(iterations):
        moved = run.nit < run.last_step and _step(run)
        if moved:
            copy(trial.x, point.x)
            copy(trial.f, point.f)
            measure(run.pieces, trial)
            point.objective, point.penalised = trial.objective, trial.penalised
            count_iteration(run)
        gap = dot(run.u, point.s)
        far = run.infeasibility >= INFEASIBILITY_LEFT or gap > 1e-5 * run.size + run.tol * abs(point.objective)
        if moved and (far or gap > wanted_gap(run, rounding(run, run.u))):
            continue
        copy(run.proof, run.u)
        run.mu = gap / run.u.size
        if not revisit(run):  # rounding has put x on a bound
            copy(point.x, run.start_x)
            run.mu = run.size / run.u.size
            revisit(run)
        elif moved and run.outlook <= gap and feasible(run) and judge(run, run.proof):
            run.state = FINISHED
            return
        prepare(run)
        run.state = STUCK
        return
