"""The same problems for Ipopt, Clarabel and HiGHS. Each function builds a model and returns a call that solves it."""

import math
from collections.abc import Callable
from types import FunctionType
from typing import Any

import casadi
import numpy as np
import scipy.sparse as sp

from nbminimax._native.functions import with_globals
from nbminimax.problems import _test14, _test15

Solver = Callable[[], np.ndarray]  # returns x


def _mean_exp(u: Any, v: Any) -> Any:
    delta = u - v
    series = sum(delta**j / math.factorial(j + 1) for j in range(8))
    return casadi.if_else(casadi.fabs(delta) > 0.01, (casadi.exp(u) - casadi.exp(v)) / delta, casadi.exp(v) * series)


def _signomial(k: int, x: Any) -> Any:
    u, row = x[2 * (k // 4) :][:4], k % 4 + 1
    logs = sum((q + 1) * casadi.log(casadi.fabs(u[q])) for q in range(4))
    return casadi.sign(math.prod(u)) * symbolic(_test15._three_powers)(logs, row) - (14.4, 6.8, 4.2, 3.2)[row - 1]


def symbolic(value: Any) -> Any:
    """An element function of the collections, for CasADi's symbols. The two that branch on x are rewritten."""
    rewritten = {_test14._mean_exp: _mean_exp, _test15.signomial: _signomial}
    if isinstance(value, FunctionType):
        return rewritten.get(value) or with_globals(value, symbolic, {"abs": casadi.fabs})
    return getattr(casadi, value.__name__) if getattr(value, "__module__", "") == "math" else value


def objective_of(f: np.ndarray, objective: str) -> float:
    return {"max": f.max(), "max_abs": abs(f).max(), "sum_abs": abs(f).sum(), "sum_squares": f @ f}[objective]


def ipopt_solver(model: dict[str, Any], **options: Any) -> Any:
    settings = {"print_level": 0, "sb": "yes", "max_iter": 3000, "max_wall_time": 10} | options
    return casadi.nlpsol("peer", "ipopt", model, {"ipopt": settings, "print_time": False, "show_eval_warnings": False})


def ipopt(
    values: Callable[[list], list],
    x0: Any,
    objective: str,
    bounds: Any = (-np.inf, np.inf),
    constraints: Any = None,
    **options: Any,
) -> Solver:
    """The epigraph form, unless F is a sum of squares, with exact Hessians.

    `constraints` is (function, lower, upper).
    """
    n = len(x0)
    x = casadi.SX.sym("x", n)
    f = casadi.vertcat(*values(casadi.vertsplit(x)))
    first = casadi.Function("f", [x], [f])(x0).full().ravel()
    if objective == "sum_squares":
        z, z0, rows, cost = casadi.SX(0, 1), np.empty(0), casadi.SX(0, 1), casadi.sumsqr(f)
    else:
        z0 = abs(first) if objective == "sum_abs" else np.array([objective_of(first, objective)])
        z = casadi.SX.sym("z", z0.size)
        rows, cost = f - z if objective == "max" else casadi.vertcat(f - z, -f - z), casadi.sum1(z)
    low, high = np.full(rows.shape[0], -np.inf), np.zeros(rows.shape[0])
    if constraints:
        rows = casadi.vertcat(rows, *constraints[0](casadi.vertsplit(x)))
        low, high = np.r_[low, constraints[1]], np.r_[high, constraints[2]]
    solver = ipopt_solver({"x": casadi.vertcat(x, z), "f": cost, "g": rows}, **options)
    lower, upper = (
        np.r_[np.broadcast_to(side, n), np.full(z0.size, free)]
        for side, free in zip(bounds, (-np.inf, np.inf), strict=True)
    )
    start = np.r_[x0, z0 + np.maximum(1, 0.01 * abs(z0))]
    return lambda: solver(x0=start, lbg=low, ubg=high, lbx=lower, ubx=upper)["x"].full()[:n, 0]


def _epigraph(A: Any, b: np.ndarray, objective: str) -> tuple[np.ndarray, sp.csc_matrix, np.ndarray]:
    z = sp.eye_array(b.size) if objective == "sum_abs" else sp.csr_array(np.ones((b.size, 1)))
    A = sp.csr_array(A)
    return (
        np.r_[np.zeros(A.shape[1]), np.ones(z.shape[1])],
        sp.csc_matrix(sp.block_array([[A, -z], [-A, -z]])),
        np.r_[b, -b],
    )


def clarabel_epigraph(A: Any, b: np.ndarray, objective: str) -> Solver:
    import clarabel

    cost, G, h = _epigraph(A, b, objective)
    settings, zero = clarabel.DefaultSettings(), sp.csc_matrix((cost.size, cost.size))
    settings.verbose, settings.max_threads = False, 1

    def solve() -> np.ndarray:
        return np.array(
            clarabel.DefaultSolver(zero, cost, G, h, [clarabel.NonnegativeConeT(h.size)], settings)
            .solve()
            .x[: A.shape[1]]
        )

    return solve


def _highs(cost: np.ndarray, matrix: sp.csc_matrix, rows: tuple, columns: tuple, **options: str) -> Callable[[], Any]:
    import highspy

    model = highspy.HighsLp()
    model.num_row_, model.num_col_ = matrix.shape
    model.col_cost_, (model.row_lower_, model.row_upper_), (model.col_lower_, model.col_upper_) = cost, rows, columns
    model.a_matrix_.start_, model.a_matrix_.index_, model.a_matrix_.value_ = matrix.indptr, matrix.indices, matrix.data
    solver = highspy.Highs()
    for name, value in ({"output_flag": False, "threads": 1} | options).items():
        solver.setOptionValue(name, value)
    solver.passModel(model)

    def solve() -> Any:
        solver.clearSolver()
        solver.run()
        return solver.getSolution()

    return solve


def highs_dual_l1(A: np.ndarray, b: np.ndarray) -> Solver:
    """Interior point on the dual of the l1 fit: max bᵀy with Aᵀy = 0 and |y| ≤ 1."""
    zero, one = np.zeros(A.shape[1]), np.ones(b.size)
    solve = _highs(-b, sp.csc_matrix(A.T), (zero, zero), (-one, one), solver="ipm", presolve="off", run_crossover="off")
    return lambda: -np.array(solve().row_dual)


def highs_simplex(A: np.ndarray, b: np.ndarray) -> Solver:
    cost, G, h = _epigraph(A, b, "max_abs")
    free = np.full(cost.size, np.inf)
    solve = _highs(cost, G, (np.full(h.size, -np.inf), h), (-free, free), solver="simplex", presolve="off")
    return lambda: np.array(solve().col_value[:-1])


def highs_basis_pursuit(A: np.ndarray, b: np.ndarray, **options: str) -> Solver:
    """The least l1 norm with A x = b, as the difference of two positive vectors."""
    n = A.shape[1]
    columns = np.zeros(2 * n), np.full(2 * n, np.inf)
    solve = _highs(np.ones(2 * n), sp.csc_matrix(np.hstack([A, -A])), (b, b), columns, **options)
    return lambda: np.subtract(*np.reshape(solve().col_value, (2, n)))
