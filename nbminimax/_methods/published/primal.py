"""The steps that the primal methods share: multipliers from the barrier, the test for stopping, and the update of μ."""

import math

from ..._native import Reals, kernel, record
from ..._newton.system import lagrangian_gradient
from ..._objective.barriers import primal_multipliers
from ..._objective.pieces import SOFTMAX, measure
from ..._sparse.vectors import EPS, dot, max_abs, total
from ..rounding import estimate_rounding
from ..run import CONVERGED, RUNNING, STUCK, Run, accept, linearise, smooth
from ..scaling import find_scales, size_of_values

PROCEDURE_A, PROCEDURE_B = range(2)
LARGEST_START = 10.0
IDLE_STEPS = 3  # steps in a row that leave B as it was, before x counts as centred


@record
class Primal(Run):
    procedure: int
    rho: float  # Procedure B keeps μ while ‖g‖² ≥ ρ μ
    iterative: bool  # z moves along the Newton step, instead of being solved for
    scale: float  # the published constants suit values of order 1 or more; smaller ones are measured in this unit
    mu_min: float
    epsilon: float  # the tolerance on the gradient
    norm: float  # ‖g‖, with the residuals of z if that is iterative
    g: Reals  # the gradient of B
    decrement: float  # the decrease that the last Newton step promised
    idle: int
    radius: float


@kernel
def take_multipliers(run: Primal) -> None:
    """u and v from the slacks, then g."""
    pieces = run.pieces
    primal_multipliers(pieces, run.iterate, run.iterate.mu, run.iterate.u, run.system.v)
    lagrangian_gradient(run.system, run.iterate.u, run.g)
    squares = dot(run.g, run.g)
    for i in range(pieces.groups if run.iterative else 0):
        squares += (
            run.scale * (1 - total(run.iterate.u[pieces.start[i] : pieces.start[i + 1]]) / run.iterate.w[i])
        ) ** 2
    run.norm = math.sqrt(squares)
    estimate_rounding(run)


@kernel
def arrive(run: Primal) -> bool:
    """Take the derivatives at a new point. Returns whether they are finite."""
    primal_multipliers(run.pieces, run.iterate, run.iterate.mu, run.iterate.u, run.system.v)
    finite = linearise(run.system, run.iterate, run.iterate.u)
    take_multipliers(run)
    return finite


@kernel
def update_mu(run: Primal) -> None:
    """Finish if μ is at its floor and x is centred; otherwise lower μ by the chosen procedure.

    In a flat valley ‖g‖ is small long before x is centred, and a μ that falls too soon leaves x to crawl. So the
    threshold above which μ is kept is on the Newton decrement, and no cut goes beyond a tenth.
    """
    if run.progress.outcome != RUNNING:
        return
    floor = max(run.mu_min * run.scale, 10 * EPS * abs(run.iterate.objective) / run.pieces.groups)
    centred = run.idle >= IDLE_STEPS
    if run.iterate.mu <= 1.01 * floor:
        if centred or max_abs(run.g) <= run.epsilon * run.scale:
            run.progress.outcome = CONVERGED
        return
    mu, squared = run.iterate.mu / run.scale, (run.norm / run.scale) ** 2
    if centred:  # as far as rounding lets us tell
        mu, run.idle = 0.0, 0
    elif run.decrement > run.iterate.mu * (
        1.0 if run.pieces.barrier == SOFTMAX else math.sqrt(max(run.pieces.competing, 1))
    ):
        return
    elif run.procedure == PROCEDURE_A:
        mu = min(max(0.85 * mu, mu / (100 * mu + 1)), max(squared, 10.0 ** (-2.0 * run.progress.nit)))
    elif squared < run.rho * mu:
        mu = squared
    else:
        return
    run.iterate.mu = max(max(mu * run.scale, 0.1 * run.iterate.mu), floor)
    smooth(
        run.pieces, run.iterate, run.iterate.mu
    )  # an iterative z starts afresh too: its heights are of the order of μ
    take_multipliers(run)


@kernel
def move_on(run: Primal, found: bool) -> None:
    """Go to the trial point, if one was found."""
    if not found:
        run.idle, run.progress.outcome = IDLE_STEPS, STUCK if run.norm else RUNNING
        return
    negligible = max(
        run.scales.merit_rounding, 1e-4 * run.iterate.mu if run.iterate.mu <= 1.01 * run.mu_min * run.scale else 0.0
    )
    run.idle = run.idle + 1 if run.iterate.merit - run.trial.merit <= negligible else 0
    accept(run)
    if not arrive(run):
        run.progress.outcome = STUCK


@kernel
def longest_step(run: Primal) -> float:
    """XMAX if it is given, or else a bound from the scale of x."""
    return (
        run.goal.max_step
        if run.goal.max_step < math.inf
        else 1000 * max(max_abs(run.scales.unit), max_abs(run.iterate.x))
    )


@kernel
def _middle_size(f: Reals) -> float:
    """The geometric mean of the magnitudes that are not zero, on which a few huge values have little effect."""
    logs, count = 0.0, 0
    for k in range(f.size):
        if f[k] != 0:
            logs, count = logs + math.log(abs(f[k])), count + 1
    return math.exp(logs / max(count, 1))


@kernel
def begin_primal(run: Primal) -> bool:
    measure(run.pieces, run.iterate)
    size = size_of_values(run.pieces, run.iterate) / total(run.iterate.w)
    run.scale = min(1.0, 100 * size) if size else 1.0
    run.iterate.mu = (
        run.iterate.mu
        if run.iterate.mu
        else max(run.scale, min(size, LARGEST_START * _middle_size(run.iterate.f[run.pieces.blocks.first :])))
    )
    run.progress.best = run.iterate.penalised
    smooth(run.pieces, run.iterate, run.iterate.mu)
    if not arrive(run):
        return False
    find_scales(run)
    return True
