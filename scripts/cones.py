"""Sums and maxima of norms: problems for the stress test and the benchmark, and their form for Clarabel."""

from collections.abc import Callable
from typing import Any, NamedTuple

import clarabel
import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint

import nbminimax as nm


class Conic(NamedTuple):
    """The weighted norms of the blocks of A x - b, plus the squares of S x - t, with C x = d and |x| ≤ limit."""

    A: Any
    b: np.ndarray
    sizes: np.ndarray
    weights: np.ndarray
    combine: str
    squares: tuple[Any, np.ndarray] | None = None
    equations: tuple[np.ndarray, np.ndarray] | None = None
    limit: float = np.inf

    def value(self, x: np.ndarray) -> float:
        norms = self.weights * np.sqrt(np.add.reduceat(abs(self.A @ x - self.b) ** 2, self.sizes.cumsum() - self.sizes))
        squares = np.sum((self.squares[0] @ x - self.squares[1]) ** 2) if self.squares else 0
        return (norms.sum() if self.combine == "sum" else norms.max()) + squares

    def posed(self, factor: float = 1.0, units: Any = 1.0) -> dict[str, Any]:
        """The arguments of `minimize`, for F times `factor` and x times `units`."""
        n = self.A.shape[1]
        scaled = (lambda A: A) if np.isscalar(units) else lambda A: A / units
        fun = [nm.Linear(factor * scaled(self.A), factor * self.b)]
        objective: list[Any] = [nm.Norms(self.sizes, self.combine, weights=self.weights)]
        if self.squares:
            fun.append(nm.Linear(factor**0.5 * scaled(self.squares[0]), factor**0.5 * self.squares[1]))
            objective.append("sum_squares")
        posed = {"fun": fun, "x0": np.zeros(n), "objective": objective}
        if self.equations:
            posed["constraints"] = LinearConstraint(scaled(self.equations[0]), self.equations[1], self.equations[1])
        return posed | ({"bounds": Bounds(-self.limit * units, self.limit * units)} if self.limit < np.inf else {})


def by_clarabel(p: Conic, tol: float = 1e-8) -> Callable[[], np.ndarray | None]:
    """Builds the model, and returns a call that solves it."""
    A, b, sizes, n, count = sp.csr_array(p.A), p.b, p.sizes, p.A.shape[1], p.sizes.size
    if np.iscomplexobj(A) or np.iscomplexobj(b):
        order = np.arange(2 * b.size).reshape(2, -1).T.ravel()
        A, b, sizes = sp.vstack([A.real, A.imag], "csr")[order], np.r_[b.real, b.imag][order], 2 * sizes
    heads = sp.diags_array(1 / p.weights) if p.combine == "sum" else sp.csr_array(1 / p.weights[:, None])
    extra, block = heads.shape[1], np.r_[np.arange(count), np.arange(count).repeat(sizes)]
    order = block.argsort(kind="stable")
    rows, sides = [sp.block_array([[None, -heads], [A, None]], format="csr")[order]], [np.r_[np.zeros(count), b][order]]
    cones = [clarabel.SecondOrderConeT(int(size) + 1) for size in sizes]
    limits = [(*p.equations, clarabel.ZeroConeT)] if p.equations else []
    if p.limit < np.inf:
        limits.append((np.vstack([np.eye(n), -np.eye(n)]), np.full(2 * n, p.limit), clarabel.NonnegativeConeT))
    for matrix, side, cone in limits:
        rows.append(sp.hstack([sp.csr_array(matrix), sp.csr_array((side.size, extra))]))
        sides.append(side)
        cones.append(cone(side.size))
    S, t = (sp.csr_array(p.squares[0]), p.squares[1]) if p.squares else (sp.csr_array((1, n)), np.zeros(1))
    P, q = sp.block_diag([2 * sp.triu(S.T @ S), sp.csr_array((extra, extra))]), np.r_[-2 * S.T @ t, np.ones(extra)]
    model = sp.csc_matrix(P), q, sp.csc_matrix(sp.vstack(rows)), np.concatenate(sides), cones
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol

    def solve() -> np.ndarray | None:
        solved = clarabel.DefaultSolver(*model, settings).solve()
        return np.array(solved.x[:n]) if str(solved.status).endswith("Solved") else None

    return solve


def random_problem(random: np.random.Generator) -> Conic:
    n, count, imaginary = int(random.integers(1, 15)), int(random.integers(1, 25)), 1j * (random.random() < 0.3)
    sizes = random.integers(1, 5, count) if random.random() < 0.5 else np.full(count, random.integers(1, 4))
    whole = random.random() < 0.3

    def draw(*shape: int) -> np.ndarray:
        return random.integers(-2, 3, shape).astype(float) if whole else random.normal(size=shape)

    m, inside = sizes.sum(), draw(n)
    A = (draw(m, n) + imaginary * draw(m, n) if imaginary else draw(m, n)) * (
        random.random((m, n)) < random.choice([0.3, 1])
    )
    if random.random() < 0.25:  # rank-deficient
        A[:, -1] = A[:, 0]
    b = A @ inside + draw(m) * (random.random(count) < random.choice([0, 0.3, 1, 1])).repeat(sizes)  # norms vanish
    C = draw(int(random.integers(1, n + 1)), n)
    return Conic(
        A,
        b,
        sizes,
        random.uniform(0.5, 2, count),
        str(random.choice(["sum", "max"])),
        (draw(3, n), draw(3)) if random.random() < 0.3 else None,
        (C, C @ inside * 0.3) if random.random() < 0.25 else None,
        0.5 * abs(inside).max() + 0.1 if random.random() < 0.25 else np.inf,
    )


def outcome(seed: int) -> str:
    random = np.random.default_rng([seed, 3])
    p, factor = random_problem(random), 10 ** random.uniform(-8, 8)
    if (x := by_clarabel(p, 1e-10)()) is None:
        return "no reference"
    posed, expected = p.posed(factor, 10 ** (random.uniform(-5, 5, x.size) * random.integers(2))), p.value(x)
    try:
        result = nm.minimize(**posed)
    except Exception as error:
        return f"crash: {error!r}"
    if not result.success:
        return f"unsolved: {result.status}"
    if (
        not -1e-5 * expected - 1e-7 <= result.fun / factor - expected <= 1e-6 * expected + 1e-8
    ):  # the peer may stop early
        return "false success"
    del posed["x0"]
    return "solved" if nm.verify(result=result, **posed) else "solved, but not verified"


def denoising(side: int) -> Conic:
    """A noisy rectangle under isotropic total variation."""
    clean, n = np.zeros((side, side)), side * side
    clean[side // 4 : 2 * side // 3, side // 3 : 4 * side // 5] = 1
    at, eye = np.arange(n).reshape(side, side)[:-1, :-1].ravel(), sp.eye_array(n, format="csr")
    gradient = sp.vstack([eye[at + 1] - eye[at], eye[at + side] - eye[at]], "csr")
    y, pairs = clean.ravel() + 0.1 * np.random.default_rng(0).normal(size=n), np.arange(2 * at.size).reshape(2, -1).T
    return Conic(
        gradient[pairs.ravel()], np.zeros(2 * at.size), np.full(at.size, 2), np.full(at.size, 0.2), "sum", (eye, y)
    )


def moduli(A: np.ndarray, b: np.ndarray, equations: Any = None) -> Conic:
    return Conic(A, b, np.ones(b.size, int), np.ones(b.size), "max", None, equations)


def sidelobes(n: int) -> Conic:
    """Of n antennas in a row, whose main lobe has a gain of one."""
    S = np.exp(1j * np.pi * np.outer(0.3 + np.linspace(3 / n, 2 - 3 / n, 40 * n), np.arange(n)))
    a = np.exp(0.3j * np.pi * np.arange(n))
    return moduli(
        np.c_[S, 1j * S], np.zeros(40 * n), (np.array([np.r_[a.real, -a.imag], np.r_[a.imag, a.real]]), np.eye(2)[0])
    )


def low_delay_filter() -> Conic:
    w = np.pi * np.r_[np.linspace(0, 0.2, 200), np.linspace(0.3, 1, 700)]
    return moduli(np.exp(-1j * np.outer(w, np.arange(61))), np.where(w < 0.25 * np.pi, np.exp(-20j * w), 0))
