"""Named losses, as objectives and under `Limit`: problems for the stress test, and their form for Clarabel."""

from collections.abc import Callable
from typing import Any, NamedTuple

import clarabel
import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds

import nbminimax as nm

NEW = ("quantile", "huber", "huber of blocks", "sum_pos", "sum_pos_squares")
KINDS = (*NEW, "max", "max_abs", "sum_abs", "sum", "sum_squares", "sum of norms", "max of norms", "norm")
SQUARED = ("huber", "huber of blocks", "sum_pos_squares", "sum_squares")


class Loss(NamedTuple):
    """A loss of A x - b. Its `parameter` is τ or δ, and its blocks have `size` rows."""

    kind: str
    A: Any
    b: np.ndarray
    parameter: float = 0.5
    size: int = 1
    weights: Any = 1.0

    def value(self, x: np.ndarray) -> float:
        f, p, w = self.A @ x - self.b, self.parameter, self.weights
        r = np.linalg.norm(f.reshape(-1, self.size), axis=1)
        match self.kind:
            case "quantile":
                return np.sum(w * np.maximum(-p * f, (1 - p) * f))
            case "huber" | "huber of blocks":
                return np.sum(w * np.where(r <= p, r**2, p * (2 * r - p)))
            case "max" | "max_abs" | "max of norms":
                return np.max(f if self.kind == "max" else w * r)
            case "sum" | "sum_pos" | "sum_pos_squares":
                return np.sum(f if self.kind == "sum" else np.maximum(f, 0) ** (1 + (self.kind in SQUARED)))
        return np.sum(w * r ** (1 + (self.kind in SQUARED)))

    def posed(self, factor: float = 1.0, units: Any = 1.0) -> tuple[nm.Linear, Any]:
        """The elements and the objective, for the loss times `factor` and x times `units`."""
        scale, objective = factor**0.5 if self.kind in SQUARED else factor, self.kind
        if self.kind == "quantile":
            objective = nm.Quantile(self.parameter, weights=self.weights)
        elif "huber" in self.kind:
            objective = nm.Huber(scale * self.parameter, self.size, weights=self.weights)
        elif "norm" in self.kind:
            objective = nm.Norms(self.size, "max" if "max" in self.kind else "sum", weights=self.weights)
        return nm.Linear(scale * self.A / units, scale * self.b), objective


class Conic:
    """Clarabel's model, put together from affine forms. A form is a list of (matrix, first column), and a vector."""

    def __init__(self, n: int) -> None:
        self.n, self.rows, self.cones = n, [], []

    def new(self, count: int) -> int:
        self.n += count
        return self.n - count

    def require(self, cones: list[Any], parts: list[tuple[Any, int]], constant: Any, order: Any = slice(None)) -> None:
        self.rows.append((parts, constant, order))
        self.cones += cones

    def not_negative(self, parts: list[tuple[Any, int]], constant: np.ndarray) -> None:
        self.require([clarabel.NonnegativeConeT(constant.size)], parts, constant)

    def norms(self, parts: list[tuple[Any, int]], constant: np.ndarray, size: int) -> int:
        """New variables, each at least the norm of a block."""
        m, count = constant.size, constant.size // size
        t, order = self.new(count), np.c_[m + np.arange(count), np.arange(m).reshape(count, size)].ravel()
        padded = [(sp.vstack([sp.csr_array(M), sp.csr_array((count, M.shape[1]))]), at) for M, at in parts]
        heads, cones = sp.eye_array(m + count, count, k=-m), [clarabel.SecondOrderConeT(size + 1)] * count
        self.require(cones, [*padded, (heads, t)], np.r_[constant, np.zeros(count)], order)
        return t

    def epigraph(self, loss: Loss) -> tuple[list[tuple[np.ndarray, int]], list[tuple[np.ndarray, int]]]:
        """Weights and first columns: of the variables whose sum, and whose squares, bound the loss."""
        A, b, kind, p, m = loss.A, loss.b, loss.kind, loss.parameter, loss.b.size
        eye, w = sp.eye_array(m), np.broadcast_to(loss.weights, m // loss.size)
        if "norm" in kind:
            t = self.norms([(A, 0)], -b, loss.size)
            if kind != "max of norms":
                return [(w, t)], []
            top = self.new(1)
            self.not_negative([(sp.diags_array(-w), t), (np.ones((w.size, 1)), top)], 0 * w)
            return [(np.ones(1), top)], []
        if kind == "sum_squares" or "huber" in kind:  # f = inner + outer, at the cost ‖inner‖² + 2δ ‖outer‖
            inner, outer = self.new(m), self.new(m * (kind != "sum_squares"))
            parts, linear = [(A, 0), (-eye, inner)], []
            if kind != "sum_squares":
                parts, linear = [*parts, (-eye, outer)], [(2 * p * w, self.norms([(eye, outer)], 0 * b, loss.size))]
            self.require([clarabel.ZeroConeT(m)], parts, -b)
            return linear, [(w.repeat(loss.size), inner)]
        slopes = {"quantile": (1 - p, -p), "sum_pos": (1, 0), "max_abs": (1, -1), "sum_abs": (1, -1)}.get(kind, (1,))
        member = np.ones((m, 1)) if "max" in kind else eye
        t = self.new(member.shape[1])
        for slope in slopes:
            self.not_negative([(-slope * A, 0), (member, t)], slope * b)
        return ([], [(w, t)]) if kind in SQUARED else ([(w[: member.shape[1]], t)], [])

    def limit(self, loss: Loss, most: float) -> None:
        linear, squares = self.epigraph(loss)
        for w, at in squares:  # q ≥ ‖v‖² if (q + 1, q - 1, 2 v) lies in the cone
            q, head = self.new(1), np.r_[1, 1, 0 * w][:, None]
            body = sp.vstack([sp.csr_array((2, w.size)), sp.diags_array(2 * w**0.5)])
            self.require([clarabel.SecondOrderConeT(w.size + 2)], [(head, q), (body, at)], np.r_[1, -1, 0 * w])
            linear = [*linear, (np.ones(1), q)]
        self.not_negative([(-w[None], at) for w, at in linear], np.array([most]))

    def matrix(self, parts: list[tuple[Any, int]]) -> sp.csr_array:
        return sum(sp.csr_array(M) @ sp.eye_array(M.shape[1], self.n, k=at, format="csr") for M, at in parts)


def by_clarabel(
    losses: list[Loss], limits: Any = (), bound: float = np.inf, tol: float = 1e-8
) -> Callable[[], np.ndarray | None]:
    """Builds the model of their sum, under pairs (loss, at most) and |x| ≤ bound. Returns a call that solves it."""
    n = losses[0].A.shape[1]
    model = Conic(n)
    costs = [model.epigraph(loss) for loss in losses]
    for loss, most in limits:
        model.limit(loss, most)
    for sign in (1, -1) if bound < np.inf else ():
        model.not_negative([(sign * sp.eye_array(n), 0)], np.full(n, bound))
    q, diagonal = np.zeros((2, model.n))
    for linear, squares in costs:
        for total, entries in ((q, linear), (diagonal, squares)):
            for w, at in entries:
                total[at : at + w.size] = w
    G = sp.csc_matrix(sp.vstack([-model.matrix(parts)[order] for parts, _, order in model.rows]))
    h, P = np.concatenate([h[order] for _, h, order in model.rows]), sp.csc_matrix(sp.diags_array(2 * diagonal))
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol

    def solve() -> np.ndarray | None:
        solved = clarabel.DefaultSolver(P, q, G, h, model.cones, settings).solve()
        return np.array(solved.x[:n]) if str(solved.status) == "Solved" else None

    return solve


def random_loss(random: np.random.Generator, kind: str, inside: np.ndarray) -> Loss:
    n, whole = inside.size, random.random() < 0.3
    size = int(random.integers(2, 5)) if "norm" in kind or "blocks" in kind else 1
    count = 1 if kind == "norm" else int(random.integers(1, 5 * n + 3))
    size *= int(random.integers(1, 2 * n + 1)) if kind == "norm" else 1

    def draw(*shape: int) -> np.ndarray:
        return random.integers(-2, 3, shape).astype(float) if whole else random.normal(size=shape)

    A = draw(count * size, n) * (random.random((count * size, n)) < random.choice([0.3, 1]))
    if random.random() < 0.2:  # rank-deficient
        A[:, -1] = A[:, 0]
    b = A @ inside + draw(count * size) * (random.random(count) < random.choice([0, 0.3, 1, 1])).repeat(size)
    delta = 1.0 if whole else 10 ** random.uniform(-3, 1)  # whole numbers put residuals on the knee
    weighted = (kind == "quantile" or "huber" in kind or "norm" in kind) and random.random() < 0.5
    parameter = random.uniform(0.02, 0.98) if kind == "quantile" else delta
    return Loss(kind, A, b, parameter, size, random.uniform(0.5, 2, count) if weighted else 1.0)


def random_problem(seed: int, limited: bool) -> tuple[list[Loss], list[tuple[Loss, float]], float]:
    random = np.random.default_rng([seed, 4 + limited])
    inside, feasible = random.normal(size=(2, int(random.integers(1, 15)))).round(random.choice([0, 9]))
    kinds = [
        KINDS[seed % 7 + 3] if limited else NEW[seed % len(NEW)],
        *random.choice(KINDS, int(random.random() < 0.3)),
    ]
    losses, limits = [random_loss(random, str(kind), inside) for kind in kinds], []
    for kind in [KINDS[seed % len(KINDS)], *random.choice(KINDS, int(random.random() < 0.2))] * limited:
        loss = random_loss(random, str(kind), feasible)
        if random.random() < 0.3 and not np.ndim(loss.weights):  # a budget on x itself, as for a sparse solution
            rows = -(-inside.size // loss.size) * loss.size
            loss = loss._replace(A=np.eye(rows, inside.size), b=np.eye(rows, inside.size) @ feasible)
        least, free = loss.value(feasible), loss.value(inside)
        limits.append((loss, least + 10 ** random.uniform(-2, 0.2) * (abs(free - least) + 0.01)))
    boxed = random.random() < 0.25 or {"max", "sum"} & set(kinds)
    return losses, limits, abs(feasible).max() + 0.1 if boxed else np.inf


def outcome(seed: int, limited: bool = False) -> str:
    (losses, limits, bound), random = random_problem(seed, limited), np.random.default_rng([seed, 6])
    solutions = (by_clarabel(losses, limits, bound, tol)() for tol in (1e-10, 1e-9))
    if (x := next((x for x in solutions if x is not None), None)) is None:
        return "no reference"
    factor, units = 10 ** random.uniform(-8, 8), 10 ** (random.uniform(-5, 5, x.size) * random.integers(2))
    fun, objective = zip(*(loss.posed(factor, units) for loss in losses), strict=True)
    scales = 10 ** random.uniform(-8, 8, len(limits))
    problem = {
        "objective": objective,
        "bounds": Bounds(-bound * units, bound * units) if bound < np.inf else None,
        "constraints": [nm.Limit(*c.posed(s, units), s * most) for (c, most), s in zip(limits, scales, strict=True)],
    }
    try:
        result = nm.minimize(fun, np.zeros(x.size), **problem)
    except Exception as error:
        return f"crash: {error!r}"
    if not result.success:
        return f"unsolved: {result.status}"
    expected, found = (sum(loss.value(at) for loss in losses) for at in (x, result.x / units))
    if max(found - expected, abs(result.fun / factor - found)) > 1e-6 * abs(expected) + 1e-8:
        return "false success"
    if any(loss.value(result.x / units) > most + 1e-7 * (1 + abs(most)) for loss, most in limits):
        return "false success: a limit is exceeded"
    return "solved" if nm.verify(fun, result, **problem) else "solved, but not verified"
