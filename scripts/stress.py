"""Seeded random problems, badly scaled and degenerate, against HiGHS and Clarabel.

    python scripts/stress.py [COUNT]

The peers solve each problem in its natural units. nbminimax gets it with f scaled by 1e-10 to 1e10, and each variable
by 1e-6 to 1e6. It solves each from a cold start, and again from its result for data that differ by 1%.
The families of `ill_conditioned`, `cones`, `degenerate` and `losses` follow. COUNT is the number of problems in each.
"""

import sys
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import clarabel
import cones
import degenerate
import ill_conditioned
import losses
import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, linprog

import nbminimax as nm


@dataclass
class Convex:
    """Elements f_k = a_k x - b_k + Σ_j q_kj x_j² / 2, in groups with the given slopes, under linear constraints."""

    A: np.ndarray
    b: np.ndarray
    Q: np.ndarray
    groups: np.ndarray
    slopes: tuple
    weights: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    C: np.ndarray
    least: np.ndarray
    most: np.ndarray
    x0: np.ndarray


def random_problem(seed: int) -> Convex:
    random = np.random.default_rng(seed)
    n, curved = int(random.integers(1, 25)), seed % 3 == 0
    m = int(random.integers(max(n // 2, 1), 5 * n + 3))
    draw = (
        (lambda *shape: random.integers(-2, 3, shape).astype(float))
        if random.random() < 0.3
        else lambda *shape: random.normal(size=shape)
    )
    A = draw(m, n) * (random.random((m, n)) < random.choice([0.2, 0.5, 1]))
    if random.random() < 0.25:  # rank-deficient
        A[:, -1] = A[:, 0] - A[:, n // 2]
    inside = draw(n)
    b = A @ inside + draw(m) * (random.random(m) < random.choice([0, 0.3, 1, 1]))  # exact rows make it degenerate
    if random.random() < 0.2:
        A[-1], b[-1] = A[0], b[0]
    Q = random.random((m, n)) * (A != 0) * curved
    count = int(random.choice([1, m, max(m // 3, 1)]))
    groups = random.permutation(np.arange(m) % count)
    slopes = (
        [(1,), (1, 0)][random.integers(2)]
        if curved
        else [(1, -1), (1, -1), (1, 0), (0.3, -0.7), (1,)][random.integers(5)]
    )
    boxed = slopes == (1,) and not curved
    share = 1 if boxed else random.choice([0, 0, 0.5])
    lower = np.where(random.random(n) < share, inside - random.random(n), -np.inf)
    upper = np.where(random.random(n) < share, inside + random.random(n), np.inf)
    C = draw(int(random.integers(1, n + 2)) if random.random() < 0.3 else 0, n)
    room = random.random((2, len(C))) * (random.random(len(C)) < 0.7)
    least = np.where(random.random(len(C)) < 0.3, -np.inf, C @ inside - room[0])
    x0 = [np.zeros(n), draw(n), 10 * draw(n)][random.integers(3)]
    return Convex(
        A, b, Q, groups, slopes, random.uniform(0.5, 2, count), lower, upper, C, least, C @ inside + room[1], x0
    )


def reference(p: Convex) -> float | None:
    """The minimum of the epigraph form: by HiGHS if it is linear, and otherwise by Clarabel, with t_j ≥ x_j² / 2."""
    n, count = p.A.shape[1], p.weights.size
    member = np.eye(count)[p.groups]
    rows = [np.hstack([slope * p.A, -member, slope * p.Q]) for slope in p.slopes]
    sides = [slope * p.b for slope in p.slopes]
    for matrix, side in ((p.C, p.most), (-p.C, -p.least), (np.eye(n), p.upper), (-np.eye(n), -p.lower)):
        rows.append(np.hstack([matrix, np.zeros((len(matrix), count + n))])[np.isfinite(side)])
        sides.append(side[np.isfinite(side)])
    cost, G, h = np.r_[np.zeros(n), p.weights, np.zeros(n)], np.vstack(rows), np.concatenate(sides)
    if not p.Q.any():
        tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
        solved = linprog(cost, G, h, bounds=(None, None), options=tight)
        return solved.fun if solved.success else None
    cones = np.zeros((n, 3, 2 * n + count))  # (t + 1/2, t - 1/2, x) lies in a second-order cone
    for j in range(n):
        cones[j, :2, n + count + j] = cones[j, 2, j] = -1
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel, settings.tol_feas = False, 1e-10, 1e-10, 1e-10
    kinds = [clarabel.NonnegativeConeT(h.size)] + [clarabel.SecondOrderConeT(3)] * n
    matrix, side = sp.csc_matrix(np.vstack([G, *cones])), np.r_[h, np.tile([0.5, -0.5, 0], n)]
    solved = clarabel.DefaultSolver(sp.csc_matrix((cost.size,) * 2), cost, matrix, side, kinds, settings).solve()
    return solved.obj_val if str(solved.status).endswith("Solved") else None


def quadratic(k, x, A, b, Q):
    f = -b[k]
    for j in range(len(x)):
        if A[k, j] != 0:
            f += (A[k, j] + 0.5 * Q[k, j] * x[j]) * x[j]
    return f


def posed(p: Convex, factor: float = 1.0, units: np.ndarray | float = 1.0) -> tuple:
    """The elements, start and other arguments, for f times `factor` and x times `units`."""
    A, b = factor * p.A / units, factor * p.b
    fun = nm.Elements(quadratic, b.size, args=(A, b, factor * p.Q / units**2)) if p.Q.any() else nm.Linear(A, b)
    problem = {
        "objective": nm.Objective(p.groups, slopes=p.slopes, weights=p.weights),
        "bounds": Bounds(p.lower * units, p.upper * units) if np.isfinite([p.lower, p.upper]).any() else None,
        "constraints": [LinearConstraint(p.C / units, p.least, p.most)] if len(p.C) else [],
    }
    return fun, p.x0 * units, problem


def agrees(value: float, expected: float) -> bool:
    return abs(value - expected) <= 1e-6 * abs(expected) + 1e-8  # the peers' own absolute accuracy


def outcome(seed: int, warm: bool = False) -> str:
    p, random = random_problem(seed), np.random.default_rng([seed, 1])
    factor, spread = 10 ** random.uniform(-10, 10), random.integers(3)
    units = 10 ** (random.uniform(-6, 6, p.x0.size if spread == 2 else 1) * min(spread, 1))
    if (expected := reference(p)) is None:
        return "no reference"
    fun, x0, problem = posed(p, factor, units)
    try:
        earlier = None
        if warm:
            nearby = replace(p, b=p.b * (1 + 0.01 * random.normal(size=p.b.size)))
            earlier = nm.minimize(posed(nearby, factor, units)[0], x0, **problem)
        result = nm.minimize(fun, x0, warm_start=earlier, **problem)
    except Exception as error:
        return f"crash: {error!r}"
    if not result.success:
        return f"unsolved: {result.status}"
    if not agrees(result.fun / factor, expected):
        return "false success"
    return "solved" if nm.verify(fun, result, **problem) else "solved, but not verified"


RUNS = {
    "cold": (outcome, 2100, 0.995),
    "warm": (partial(outcome, warm=True), 2100, 0.995),
    "ill-conditioned": (ill_conditioned.outcome, 3200, 0.99),
    "norms": (cones.outcome, 2000, 0.99),
    "singular": (partial(degenerate.outcome, degenerate.singular), 1000, 0.97),
    "no interior": (partial(degenerate.outcome, degenerate.no_interior), 1000, 0.99),
    "not isolated": (partial(degenerate.outcome, degenerate.not_isolated), 1000, 0.97),
    "losses": (losses.outcome, 2000, 0.99),
    "limits": (partial(losses.outcome, limited=True), 2000, 0.98),
}


def passes(name: str, judge: Callable[[int], str], count: int, share: float) -> bool:
    tally: Counter[str] = Counter()
    for seed in range(int(sys.argv[1]) if len(sys.argv) > 1 else count):
        tally[verdict := judge(seed)] += 1
        if verdict != "solved":
            print(f"seed {seed}, {name}: {verdict}", flush=True)
    print(name, dict(tally))
    judged = tally.total() - tally["no reference"]
    return tally["solved"] >= share * judged and not any(kind.startswith(("crash", "false")) for kind in tally)


if __name__ == "__main__":
    sys.exit(sum(not passes(name, *run) for name, run in RUNS.items()))
