"""Seeded problems on which a run can mislead itself, with rival points that are found without our solver.

* Singular: columns that are dependent to rounding, with condition numbers from 1e14 to 1e20. The rivals are the x that
  made the data, and the best fits within the span of the leading singular vectors.
* No interior: the constraints pin 20 to 500 variables at their bounds. The rival is HiGHS's point.
* Not isolated: curved fits with more parameters than they need. The rival is the best fit of the model without them.

A success is false if a rival is lower by more than the claim allows.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, linprog

import nbminimax as nm

EPS = np.finfo(float).eps
NORMS = {"max_abs": lambda f: abs(f).max(), "sum_abs": lambda f: abs(f).sum(), "sum_squares": lambda f: f @ f}


class Trial(NamedTuple):
    problem: dict[str, Any]  # the arguments that `minimize` and `verify` share
    x0: np.ndarray
    rival: float  # the least F among the rivals, each plus ten times its rounding error


def best_fit(A: Any, b: np.ndarray, objective: str, rows: Any = None, sides: Any = None, box: Any = None) -> np.ndarray:
    """By HiGHS, under rows x = sides and within the box. Without those, also by least squares."""
    (m, n), A = A.shape, sp.csr_array(A)
    if objective == "sum_squares":
        return np.linalg.lstsq(A.toarray(), b)[0]
    z = sp.eye_array(m) if objective == "sum_abs" else sp.csr_array(np.ones((m, 1)))
    count, tight = z.shape[1], {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    solved = linprog(
        np.r_[np.zeros(n), np.ones(count)],
        sp.block_array([[A, -z], [-A, -z]]),
        np.r_[b, -b],
        None if rows is None else sp.hstack([rows, sp.csr_array((rows.shape[0], count))]),
        sides,
        [*(box or [(None, None)] * n), *[(None, None)] * count],
        options=tight,
    )
    return solved.x[:n] if solved.success else np.full(n, np.nan)


def with_rounding(A: Any, b: np.ndarray, objective: str, x: np.ndarray) -> float:
    """F at x, plus ten times its rounding error there."""
    f, noise = abs(A @ x - b), EPS * (abs(A) @ abs(x) + abs(b))
    return NORMS[objective](f) + 10 * (noise @ (2 * f + noise) if "squares" in objective else NORMS[objective](noise))


def linear_forms(A: np.ndarray, b: np.ndarray, form: int) -> dict[str, Any]:
    if form == 0:
        return {"fun": nm.Linear(A, b)}
    return {"fun": lambda x: A @ x - b} | ({"jac": lambda x: A} if form == 1 else {})


def singular(seed: int) -> Trial:
    random = np.random.default_rng([seed, 7])
    while True:
        n = int(random.integers(8, 45))
        s, t = np.sort(random.random(int(random.integers(n, 5 * n))))[:, None], np.linspace(0, 1, n)
        U, V = (np.linalg.qr(random.normal(size=(size, n)))[0] for size in (s.size, n))
        A = [
            U * np.logspace(0, -random.uniform(14, 20), n) @ V.T,
            np.exp(-((s - t) ** 2) / random.uniform(0.05, 0.5)),
            np.exp(-random.uniform(2, 10) * s * t),
            1 / (s + t + random.uniform(0.05, 1)),
            s ** np.arange(n),
        ][seed // 9 % 5]
        if np.linalg.cond(A / np.linalg.norm(A, axis=0)) > 1e14:
            break
    truth, objective = [np.sin(3 * t), random.normal(size=n)][random.integers(2)], list(NORMS)[seed % 3]
    b = A @ truth + random.choice([0, 0, 1e-8, 1e-3]) * random.normal(size=s.size)
    (U, sigma, Vt), rivals = np.linalg.svd(A, full_matrices=False), [truth]
    for kept in {int((sigma > sigma[0] * least).sum()) for least in (1e-4, 1e-8, 1e-11, 1e-13, 1e-15)}:
        left = b - U[:, :kept] @ (fit := U[:, :kept].T @ b)
        size = abs(left).max() or 1.0
        rivals.append((fit + size * best_fit(U[:, :kept], left / size, objective)) / sigma[:kept] @ Vt[:kept])
    rival = np.nanmin([with_rounding(A, b, objective, x) for x in rivals])
    x0 = [np.zeros(n), np.ones(n), random.normal(size=n)][random.integers(3)]
    return Trial(linear_forms(A, b, seed // 3 % 3) | {"objective": objective}, x0, rival)


def no_interior(seed: int) -> Trial:
    random = np.random.default_rng([seed, 8])
    pinned, free = int(20 * 25 ** random.random()), int(random.integers(3, 40))
    n, objective = pinned + free, list(NORMS)[seed % 2]
    lower = random.integers(-2, 3, n) * random.choice([0.0, 1])
    inside, upper = lower + np.r_[np.zeros(pinned), random.uniform(0.1, 1, free)], lower + random.choice([2, np.inf])
    # Sums with positive weights that equal their least value, alone or hidden among other equations.
    sums = np.zeros((int(random.integers(1, 6)), n))
    sums[random.integers(len(sums), size=pinned), np.arange(pinned)] = 2.0 ** random.integers(-6, 3, pinned)
    others = random.integers(-3, 4, (int(random.integers(1, free)), n)) * (random.random(n) < 0.3)
    rows = sp.csr_array(np.r_[sums + random.integers(2) * others[random.integers(len(others), size=len(sums))], others])
    inside = np.round(64 * inside) / 64  # so that the sides are exact
    A = sp.vstack([sp.eye_array(n), sp.random_array((free, n), density=0.1, rng=random)], "csr")
    b = A @ inside + random.normal(size=n + free) * np.r_[np.full(pinned, random.choice([0.01, 1])), np.ones(2 * free)]
    x = best_fit(A, b, objective, rows, rows @ inside, list(zip(lower, upper, strict=True)))
    limits = {"bounds": Bounds(lower, upper), "constraints": LinearConstraint(rows, rows @ inside, rows @ inside)}
    rival = with_rounding(A, b, objective, x) * (1 + 1e-9)  # HiGHS's own accuracy
    return Trial({"fun": nm.Linear(A, b), "objective": objective} | limits, np.zeros(n), rival)


def not_isolated(seed: int) -> Trial:
    random = np.random.default_rng([seed, 9])
    n, objective = int(random.integers(1, 7)), list(NORMS)[seed % 3]
    A = random.normal(size=(int(random.integers(3 * n + 2, 12 * n + 3)), n))
    b = A @ random.uniform(0.5, 2, n) + random.choice([0, 1e-3, 0.03]) * random.normal(size=len(A))
    size, coefficients = [
        (2 * n, lambda x: x[:n] * x[n:]),
        (n + 1, lambda x: x[:n] / x[n]),
        (2 * n, lambda x: np.exp(x[:n] - x[n:])),
        (2 * n, lambda x: x[:n] ** 2 + x[n:] ** 2),
        (n + 1, lambda x: x[n] * x[:n] / np.sqrt(x[:n] @ x[:n])),
    ][seed // 9 % 5]
    best = best_fit(A, b, objective)
    problem = {"fun": lambda x: A @ coefficients(x) - b, "jac": "cs" if seed // 3 % 3 else None, "objective": objective}
    return Trial(problem, random.uniform(0.5, 2, size), with_rounding(A, b, objective, best) + 1e-10 * abs(b).max())


def outcome(family: Callable[[int], Trial], seed: int) -> str:
    problem, x0, rival = family(seed)
    if np.isnan(rival):
        return "no reference"
    try:
        result = nm.minimize(x0=x0, **problem)
    except Exception as error:
        return f"crash: {error!r}"
    zero = 1e-14 * min(1, result.start_size)
    if result.success and result.fun - rival > 1e-6 * abs(result.fun) + zero:
        return "false success"
    if family is not not_isolated and result.fun - result.gap > rival:
        return "false gap"
    if not result.success:
        return f"unsolved: {result.status}"
    return "solved" if nm.verify(result=result, **problem) else "solved, but not verified"
