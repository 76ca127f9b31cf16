"""Seeded properties of B(x; μ), for every barrier, kind of h and way of solving."""

import itertools
from contextlib import ExitStack

import numpy as np
import pytest

import nbminimax as nm
from nbminimax._methods.published.primal import Primal, arrive
from nbminimax._methods.run import smooth
from nbminimax._newton.assembly import assemble
from nbminimax._newton.solving import decompose
from nbminimax._newton.step import direction
from nbminimax._objective.layout import choose_barrier
from nbminimax._objective.pieces import BOUNDED, LOG, POSITIVE, SOFTMAX
from nbminimax._solver.derivatives import Derivatives

N, GROUPS = 5, np.array([0, 1, 2, 2, 3, 3, 3, 3, 3, 2, 4])
COUPLING = np.array([[2, -1, 0, 0, 0], [-1, 2, -1, 0, 0], [0, -1, 2, 0, 1], [0, 0, 0, 1, 0], [0, 0, 1, 0, 2]]) / 50
OUTERS = {
    "sum": None,
    "diagonal": nm.Outer(lambda z: np.exp(z / 4).sum(), lambda z: np.exp(z / 4) / 4, lambda z: np.exp(z / 4) / 16),
    "full": nm.Outer(lambda z: 2 * z.sum() + z @ COUPLING @ z / 2, lambda z: 2 + COUPLING @ z, lambda z: COUPLING),
}
PULL = {
    LOG: lambda t: 1 / t,
    POSITIVE: lambda t: 1 / (t * t + t),
    BOUNDED: lambda t: np.where(t <= 1, 1 / t, 2 * t**-1.5 - t**-2.0),
}


def element(k, x, a):
    return a[k, 0] * x[k % 5] + a[k, 1] * x[(k + 2) % 5] + a[k, 2] + 0.1 * (k % 2) * (x[k % 5] + x[(k + 2) % 5]) ** 2


def state(seed, barrier, outer, x, elimination="auto", precise=False):
    random = np.random.default_rng(seed)
    second = random.random(GROUPS.size) * np.where(np.arange(GROUPS.size) % 2, 1, -1)  # positive where f is curved
    slopes = (1, np.where(GROUPS == 1, 1, second))  # group 1 is a smooth term
    objective = nm.Objective(
        GROUPS, slopes=slopes, outer=OUTERS[outer], weights=None if OUTERS[outer] else random.uniform(0.5, 2, 5)
    )
    elements = nm.Elements(element, GROUPS.size, args=(random.normal(size=(GROUPS.size, 3)),))
    (structure,) = nm.Solver(elements, x, objective, threads=1, options={"elimination": elimination})._idle
    with ExitStack() as context:
        derivatives = Derivatives(context, structure.posed, structure, "exact", np.zeros((1, 2), np.int64), {})
        derivatives.install(derivatives.curvature("exact"), [], [])
        choose_barrier(structure.pieces, barrier)
        run = structure.new_run(Primal, g=np.empty(N))
        run.iterate.x[:], run.iterate.f[:] = x, derivatives.first_values()
        # The softmax weights of all lower pieces vanish for a small μ, and leave the matrix singular.
        run.iterate.mu = 10 ** random.uniform(-2, 0) + (barrier == SOFTMAX)
        smooth(run.pieces, run.iterate, run.iterate.mu)
        assert arrive(run)
        assemble(run.system, run.iterate)
        run.system.tolerated = 0 if precise else np.inf
        assert decompose(run.system, run.iterate, False) and run.system.precise == precise
        direction(run.system, run.iterate, run.iterate.u, 1.0, run.work[:0], run.step.d)
    return run


CASES = [*itertools.product((LOG, POSITIVE, BOUNDED), OUTERS), (SOFTMAX, "sum")]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("barrier", "outer"), CASES)
def test_gradient_and_newton_step_agree_with_differences(barrier, outer, seed):
    x, h = np.random.default_rng(seed).normal(size=N) / 2, 1e-6
    around = [[state(seed, barrier, outer, x + side * h * e) for side in (1, -1)] for e in np.eye(N)]
    gradient = np.array([(ahead.iterate.merit - behind.iterate.merit) / (2 * h) for ahead, behind in around])
    hessian = np.array([(ahead.g - behind.g) / (2 * h) for ahead, behind in around])
    runs = [
        state(seed, barrier, outer, x, *way) for way in itertools.product(("auto", "schur", "condensed"), (False, True))
    ]
    np.testing.assert_allclose(runs[0].g, gradient, atol=1e-7)
    np.testing.assert_allclose(
        hessian @ runs[0].step.d, -gradient, atol=1e-6 * abs(hessian).max() * abs(runs[0].step.d).max()
    )
    for run in runs[1:]:
        np.testing.assert_allclose(run.step.d, runs[0].step.d, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("barrier", "outer"), CASES[:-1])
def test_z_solves_its_equations_within_the_brackets(barrier, outer, seed):
    run = state(seed, barrier, outer, np.random.default_rng(seed).normal(size=N))
    pieces, point, mu = run.pieces, run.iterate, run.iterate.mu
    sizes, z = np.diff(pieces.start), point.top + point.height
    slope_at = OUTERS[outer].gradient if OUTERS[outer] else lambda z: point.w
    slacks = np.repeat(z, sizes) - pieces.slope * point.f[pieces.element]
    np.testing.assert_allclose(np.add.reduceat(mu * PULL[barrier](slacks), pieces.start[:-1]), slope_at(z), rtol=1e-9)
    if outer != "full":
        shape = (lambda a: 2 * a / (1 + np.sqrt(1 + 4 * a))) if barrier == POSITIVE else lambda a: a
        upper = shape(sizes * mu / slope_at(point.top))
        lower = np.minimum(shape(mu / slope_at(point.top + upper)), 1 if barrier == BOUNDED else np.inf)
        assert np.all((lower * (1 - 1e-12) <= point.height) & (point.height <= upper * (1 + 1e-12)))
