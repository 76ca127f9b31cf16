"""The steps that the primal methods share: multipliers from the barrier, the test for stopping, and the update of μ."""

import math

from .._native import Reals, kernel, record, short
from .._objective.barriers import primal_multipliers
from .._objective.pieces import SOFTMAX, measure, raise_slacks
from .._sparse.vectors import EPS, copy, dot, max_abs, total
from .run import FINISHED, ROUNDING, Run, linearise, rounding, smooth
from .scaling import find_scales, size_of_values
from .system import lagrangian_gradient

PROCEDURE_A, PROCEDURE_B = range(2)
IDLE_STEPS = 3  # steps in a row that leave B as it was, before x counts as centred


@record
class Primal(Run):
    T: Reals
    promised: float  # the decrease that the last Newton step promised
    crawling: int
    raises: int
    mark: float
    marked_at: int
    procedure: int
    rho: float  # Procedure B keeps μ while ‖g‖² ≥ ρ μ
    iterative: bool  # z moves along the Newton step, instead of being solved for
    scale: float  # the published constants suit values of order 1 or more; smaller ones are measured in this unit
    mu_min: float
    epsilon: float  # the tolerance on the gradient
    norm: float  # ‖g‖, with the residuals of z if that is iterative
    noise: float
    idle: int
    radius: float


@kernel
def take_multipliers(run: Primal) -> None:
    """u and v from the slacks, then g."""
    pieces = run.pieces
    primal_multipliers(pieces, run.point, run.mu, run.u, run.system.v)
    lagrangian_gradient(run.system, run.u, run.g)
    squares = dot(run.g, run.g)
    for i in range(pieces.groups if run.iterative else 0):
        squares += (run.scale * (1 - total(run.u[pieces.start[i] : pieces.start[i + 1]]) / run.point.w[i])) ** 2
    run.norm = math.sqrt(squares)
    run.noise = rounding(run, run.u) + ROUNDING * abs(run.point.merit)
    copy(run.proof, run.u)


@kernel
def arrive(run: Primal) -> bool:
    """Take the derivatives at a new point. Returns whether they are finite."""
    primal_multipliers(run.pieces, run.point, run.mu, run.u, run.system.v)
    finite = linearise(run, run.point.x)
    take_multipliers(run)
    return finite


@kernel
def update_mu(run: Primal) -> None:
    """Finish if μ is at its floor and x is centred; otherwise lower μ by the chosen procedure."""
    floor = max(run.mu_min * run.scale, 10 * EPS * abs(run.point.objective) / max(run.pieces.groups, 1))
    centred = run.idle >= IDLE_STEPS
    far = run.promised > run.T[0] * run.mu * (1 if run.pieces.barrier == SOFTMAX else math.sqrt(run.pieces.competing)) and not centred
    run.crawling = run.crawling + 1 if run.promised > run.T[1] * run.mu * (1 if run.pieces.barrier == SOFTMAX else math.sqrt(run.pieces.competing)) else 0
    if run.crawling > run.T[2] and run.raises < run.T[9]:
        run.raises += 1
        run.mu, run.crawling, run.restarts = run.T[3] * run.mu, 0, run.restarts + 1
        smooth(run, run.point)
        take_multipliers(run)
        return
    if run.mu > 1.01 * floor or run.mark - run.point.merit > run.T[7] * abs(run.point.objective):
        run.mark, run.marked_at = run.point.merit, run.nit
    if run.mu <= 1.01 * floor:
        if centred or run.nit - run.marked_at > run.T[8] or max_abs(run.g) <= run.epsilon * run.scale:
            run.state = FINISHED
        return
    mu, squared = run.mu / run.scale, (run.norm / run.scale) ** 2
    if centred:  # as far as rounding lets us tell
        mu, run.idle = 0.1 * mu, 0
    elif far:
        return
    elif run.procedure == PROCEDURE_A:
        mu = min(max(0.85 * mu, mu / (100 * mu + 1)), max(squared, 10.0 ** (-2.0 * run.nit)))
    elif squared < run.rho * mu:
        mu = squared
    else:
        return
    run.mu = max(max(mu * run.scale, run.T[6] * run.mu), floor)
    smooth(run, run.point)  # an iterative z starts afresh too: its heights are of the order of μ
    take_multipliers(run)


@kernel
def note_progress(run: Primal, decrease: float) -> None:
    run.idle = run.idle + 1 if decrease <= max(run.noise, 1e-4 * run.mu * (run.mu <= 1.01 * run.mu_min * run.scale)) else 0


@kernel
def longest_step(run: Primal) -> float:
    """XMAX if it is given, or else a bound from the scale of x."""
    return run.max_step if run.max_step < math.inf else 1000 * max(max_abs(run.unit), max_abs(run.point.x))


@kernel
def begin_primal(run: Primal) -> bool:
    measure(run.pieces, run.point)
    size = size_of_values(run) / total(run.point.w)
    run.scale = min(1.0, 100 * size) if size else 1.0
    run.mu = run.mu if run.mu else max(run.scale, run.T[4] * size)
    run.best = run.point.penalised
    smooth(run, run.point)
    if not arrive(run):
        return False
    find_scales(run)
    return True
