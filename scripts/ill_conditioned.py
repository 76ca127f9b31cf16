"""Seeded convex problems with condition numbers from 1e2 to 1e13, whose minima are known without our solver.

* Nearly dependent columns: A = Q T with small whole numbers in Q, and powers of two in T, so that the product is exact.
  HiGHS finds the minimum in the well-conditioned basis Q.
* Powers of t, against the same fit by Chebyshev polynomials.
* Banded trends with a stiff penalty, built around a solution and the multipliers that prove it.
* Banded chains A = Q T, again exact, against HiGHS on Q.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

import nbminimax as nm

FORMS = ("Linear", "Elements", "callable", "callable without jac")
EPS = np.finfo(float).eps


class Fit(NamedTuple):
    A: Any
    b: np.ndarray
    objective: str
    minimum: float
    doubt: float  # the error in that


def by_highs(Q: np.ndarray, b: np.ndarray, objective: str) -> tuple[float, float]:
    """The minimum and its error. The least-squares fit is taken out first, so that the data are of order one."""
    Q = np.linalg.qr(Q)[0]
    residual = b - Q @ (Q.T @ b)
    size, z = abs(residual).max(), np.eye(b.size) if objective == "sum_abs" else np.ones((b.size, 1))
    tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    cost, sides = np.r_[np.zeros(Q.shape[1]), np.ones(z.shape[1])], np.r_[residual, -residual] / size
    solved = linprog(cost, np.block([[Q, -z], [-Q, -z]]), sides, bounds=(None, None), options=tight)
    assert solved.success
    return size * solved.fun, 1e-9 * size * solved.fun + 10 * EPS * z.shape[1] * abs(b).max()


def nearly_dependent(random: np.random.Generator, digits: float) -> Fit:
    n = int(random.integers(2, 13))
    m, objective = int(random.integers(2 * n, 15 * n)), str(random.choice(["max_abs", "sum_abs"]))
    Q = random.integers(-7, 8, (m, n)).astype(float)
    Q[:n] += 16 * np.eye(n)
    A, sound = Q.copy(), int(random.integers(1, n))
    for j in range(sound, n):  # each of these columns lies close to a sum of the sound ones
        distance = 2.0 ** -round(np.log2(10) * digits * (1 if j == sound else random.random()))
        A[:, j] = Q[:, :sound] @ random.choice([-1, 1], sound) + distance * Q[:, j]
    b = Q @ random.normal(size=n) * random.choice([0, 1]) + random.standard_t(3, m)
    return Fit(A * 2.0 ** random.integers(-10, 11, n), b, objective, *by_highs(Q, b, objective))


def powers(random: np.random.Generator, digits: float) -> Fit:
    n, objective = round(digits / 0.75) + 1, str(random.choice(["max_abs", "sum_abs"]))
    t = np.linspace(0, 1, int(random.integers(4 * n, 12 * n)))
    shapes = [np.sqrt(t), abs(t - random.random()), np.exp(random.uniform(2, 9) * t), 1 / (1.1 - t), np.cos(12 * t)]
    b = shapes[random.integers(5)] + random.choice([0, 1e-6, 1e-2]) * random.standard_t(3, t.size)
    return Fit(
        np.vander(t, n), b, objective, *by_highs(np.polynomial.chebyshev.chebvander(2 * t - 1, n - 1), b, objective)
    )


def differences(n: int, order: int) -> sp.csr_array:
    D = sp.eye_array(n, format="csr")
    for _ in range(order):
        D = D[1:] - D[:-1]
    return D


def stiff_trend(random: np.random.Generator, digits: float) -> Fit:
    """Σ |x - b| + Σ |weight D x|. The data make y a subgradient with Aᵀ y = 0, so the minimum is -bᵀ y."""
    n, order = int(random.integers(30, 400)), int(random.integers(1, 4))
    weight, D = 2.0 ** round(np.log2(10) * digits - order), differences(n, order)
    on_data = random.integers(-1, 2, n - order) @ D
    on_data /= abs(on_data).max()
    x = np.zeros(n) + float(random.integers(-3, 4))
    residual = np.where(abs(on_data) == 1, on_data * random.integers(1, 9, n), 0)
    # Pairs of further data on either side of x leave it the minimum, and add their distance to F.
    paired, apart = random.permutation(n)[: n // 2], random.integers(0, 9, (2, n // 2))
    identity = sp.eye_array(n, format="csr")
    A = sp.vstack([identity, identity[paired], identity[paired], weight * D], "csr")
    b = np.r_[x - residual, x[paired] + apart[0], x[paired] - apart[1], np.zeros(n - order)]
    return Fit(A, b, "sum_abs", abs(residual).sum() + apart.sum(), 0.0)


def stiff_chain(random: np.random.Generator, digits: float) -> Fit:
    """A banded A = Q T, where the inverse of the bidiagonal T grows by a factor of two in each step."""
    n = int(np.log2(10) * digits) + int(random.integers(0, 40))
    rows = np.arange(5 * n)
    Q = sp.diags_array([random.integers(3, 9, n), random.integers(-2, 3, n - 1)], offsets=[0, 1], dtype=float).toarray()
    Q = Q[rows % n] + np.eye(n)[rows % n] * random.integers(0, 4, (5 * n, 1))
    T = np.eye(n) - np.diag(2.0 * (np.arange(n - 1) < np.log2(10) * digits - 2), 1)
    b, objective = random.normal(size=5 * n), str(random.choice(["max_abs", "sum_abs"]))
    return Fit(sp.csr_array(Q @ T), b, objective, *by_highs(Q, b, objective))


def trend(n: int, order: int, weight: float) -> tuple[sp.sparray, np.ndarray]:
    """A and b of a piecewise polynomial through noisy data: the misfit plus the weighted l1 norm of a difference."""
    t, identity = np.linspace(0, 1, n), sp.eye_array(n, format="csr")
    y = np.sin(12 * t) + 3 * abs(t - 0.4) + 0.2 * np.random.default_rng(0).standard_t(2, n)
    return sp.vstack([identity, weight * differences(n, order)], "csr"), np.r_[y, np.zeros(n - order)]


def sparse_signal(count: int, n: int, used: int) -> tuple[np.ndarray, np.ndarray]:
    """Dense equations, and a signal that is their solution of least l1 norm."""
    random, signal = np.random.default_rng(0), np.zeros(n)
    A = random.normal(size=(count, n)) / count**0.5
    signal[random.choice(n, used, replace=False)] = random.normal(size=used)
    return A, signal


FAMILIES = (nearly_dependent, powers, stiff_trend, stiff_chain)


def row(k, x, data, indices, indptr, b):
    f = -b[k]
    for p in range(indptr[k], indptr[k + 1]):
        f += data[p] * x[indices[p]]
    return f


def posed(fit: Fit, form: str) -> dict[str, Any]:
    A, b, rows = fit.A, fit.b, sp.csr_array(fit.A)
    if form == "Linear":
        return {"fun": nm.Linear(A, b)}
    if form == "Elements":
        return {"fun": nm.Elements(row, b.size, args=(rows.data, rows.indices, rows.indptr, b))}
    return {"fun": lambda x: A @ x - b} | ({"jac": lambda x: A} if form == "callable" else {})


def condition(fit: Fit) -> float:
    """With columns of equal length, since their units do not matter."""
    A = sp.csr_array(fit.A).toarray()
    return np.linalg.cond(A / np.linalg.norm(A, axis=0))


def outcome(seed: int) -> str:
    random = np.random.default_rng([seed, 2])
    while condition(fit := FAMILIES[seed % len(FAMILIES)](random, random.uniform(2, 13))) > 1e13:
        pass
    problem = posed(fit, FORMS[seed // len(FAMILIES) % len(FORMS)]) | {"objective": fit.objective}
    try:
        result = nm.minimize(x0=np.zeros(fit.A.shape[1]), **problem)
    except Exception as error:
        return f"crash: {error!r}"
    noise = EPS * (abs(fit.A) @ abs(result.x) + abs(fit.b))
    rounding, error = noise.sum() if fit.objective == "sum_abs" else noise.max(), result.fun - fit.minimum - fit.doubt
    if result.success and error > 1e-6 * result.fun + 10 * rounding:
        return "false success"
    if error > (1 if result.success else 10) * result.gap + 2 * rounding:
        return "false gap"
    if not result.success:
        return f"unsolved: {result.status}"
    return "solved" if nm.verify(result=result, **problem) else "solved, but not verified"
