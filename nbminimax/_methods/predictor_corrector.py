"""The default method's quick path for linear elements without constraints: Mehrotra's predictor-corrector.

The problem is then a linear program, so steps need no merit function, and z need not be exact. Whenever this path does
not reach a certified end, the general one takes over from its point.
"""

from .._native import kernel
from .._objective.pieces import measure
from .._sparse.vectors import add, copy, dot, fill, max_ratio
from .certificate import judge
from .run import FINISHED, STUCK, count_iteration, revisit, rounding, wanted_gap
from .shift import factor_definite
from .start import PrimalDual, prepare
from .steps import newton, step_lengths
from .system import assemble

MOST_ITERATIONS = 50


@kernel
def _step(run: PrimalDual) -> bool:
    point, u, s, target = run.point, run.u, run.point.s, run.target
    for p in range(u.size):
        run.system.v[p] = u[p] / s[p]
    assemble(run.system, point)
    if not factor_definite(run):
        return False
    fill(target, 0.0)
    newton(run)
    left = step_lengths(run)
    run.mu = max(left**3, 1e-4) * dot(u, s) / u.size
    for p in range(u.size):  # the second term makes up for the product Δu Δs
        target[p] = run.mu / s[p] + run.u_next[p] * (run.u_next[p] / u[p] - 1)
    newton(run)
    step_lengths(run)
    inside = min(max(0.99, 1 - left), 0.9999)
    primal, dual = inside * run.primal_length, inside * run.dual_length
    if not (min(primal, dual) > 1e-4 and max_ratio(run.d, run.unit) < 1e6):
        return False
    for p in range(u.size):
        s[p] += primal * (target[p] - run.u_next[p]) * s[p] / u[p]
        u[p] += dual * (run.u_next[p] - u[p])
    add(point.x, primal, run.d)
    add(point.f, primal, run.change)
    run.infeasibility *= 1 - dual
    run.outlook = 0.0
    for j in range(run.d.size):  # what the damping held back
        run.outlook += run.system.damping[j] * run.d[j] * run.d[j]
    return True


@kernel
def predictor_corrector(run: PrimalDual, iterations: int) -> None:
    """Ends as FINISHED, or as STUCK and ready for the general path."""
    point, trial = run.point, run.trial
    for _ in range(iterations):
        moved = run.nit < MOST_ITERATIONS and _step(run)
        if moved:
            copy(trial.x, point.x)
            copy(trial.f, point.f)
            measure(run.pieces, trial)
            point.objective = point.penalised = trial.objective
            count_iteration(run)
        gap = dot(run.u, point.s)
        if moved and (
            gap > 1e-5 * run.size + run.tol * abs(point.objective) or gap > wanted_gap(run, rounding(run, run.u))
        ):
            continue
        copy(run.proof, run.u)
        run.mu = gap / run.u.size
        if not revisit(run):  # rounding has put x on a bound
            copy(point.x, run.start_x)
            run.mu = run.size / run.u.size
            revisit(run)
        elif moved and run.infeasibility < 1e-9 and run.outlook <= gap and judge(run, run.proof):
            run.state = FINISHED
            return
        prepare(run)
        run.state = STUCK
        return
