"""What wrote this folder. It is of use only with the release whose format is to be kept."""

import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import nbminimax as nm
from nbminimax.problems import Problem

HERE = Path(__file__).parent
sys.path.append(str(HERE.parents[1]))
from stored_functions import decay, decay_gradient, offsets, phasor, smoothed, sum_exp  # noqa: E402

t = np.linspace(0, 2, 12)
y = 3 * np.exp(-1.5 * t) + 0.05 * np.sin(9 * t)
A, points = np.vander(t, 2), np.array([[0.0, 0], [4, 0], [0, 3], [1, 1]])
fit, line, start = nm.Elements(decay, 12, args=(t, y)), nm.Linear(A, y), np.ones(2)
module = nm.fortran.Module(nm.fortran.EXAMPLES / "decay.f90")
module.load(t, y)
Path("roots.f").write_text(
    "      SUBROUTINE FUN(NF, KA, X, FA)\n      REAL*8 X(*), FA\n      FA = X(1)**2 - KA\n      END\n"
)
soft = nm.Objective(np.arange(12) // 6, slopes=(1, -1), outer=nm.Outer(sum_exp, np.exp, np.exp))
problems = {
    "elements": Problem(fit, start, "sum_squares"),
    "given gradient": Problem(
        nm.Elements(decay, 12, grad=decay_gradient, sparsity=[[0, 1]] * 12, args=(t, y)), start, "max_abs"
    ),
    "scratch": Problem(nm.Elements(smoothed, 12, args=(t, y, np.zeros(1))), start, "sum_abs"),
    "norms": Problem(nm.Elements(offsets, 4, args=(points,), cache=True), start + 1, nm.Norms(2, weights=[1, 2, 2, 1])),
    "largest norm": Problem(nm.Linear(np.tile(np.eye(2), (4, 1)), points.ravel()), start, nm.Norms(2, combine="max")),
    "complex": Problem(nm.Elements(phasor, 12, args=(t,)), start, "max_abs"),
    "complex linear": Problem(nm.Linear(A * (1 + 1j), y), start, "sum_abs"),
    "quantile": Problem(line, start, nm.Objective(np.arange(12), slopes=(0.25, -0.75))),
    "outer": Problem(line, start, soft),
    "constrained": Problem(
        line, start, "sum_abs", Bounds(-1, 5), (LinearConstraint([1, 1], 1.2, 2), NonlinearConstraint(fit, -9, 9))
    ),
    "built in": nm.problems.load("test15", 4, 8),
    "fortran": Problem(nm.fortran.elements("roots.f", 3), np.ones(1), "max_abs"),
    "collection": nm.fortran.Collection(nm.fortran.EXAMPLES / "test14.f", 14).load(4, 6),
    "module": Problem(module.elements(12), np.array([1.0, 2, 1]), "sum_squares"),
}
solvers = {
    name: nm.Solver(p.elements, p.x0, p.objective, bounds=p.bounds, constraints=p.constraints)
    for name, p in problems.items()
}
results = {name: solver.solve() for name, solver in solvers.items()}
callable_solver = nm.Solver(np.subtract, start, "sum_squares", args=(points[1],), jac="cs")
stored = {
    "problems": problems,
    "solvers": solvers,
    "results": results,
    "callable solver": callable_solver,
    "batch": solvers["elements"].solve_batch(data=(t, np.array([y, 2 * y, np.nan * y]))),
    "failed": nm.minimize_many(fit, [[np.nan, 1]])[0],
    "verdict": nm.verify(fit, results["elements"], "sum_squares"),
    "check": nm.check_derivatives(fit, start),
}
(HERE / "stored.pickle").write_bytes(pickle.dumps(stored))
solve = [sys.executable, "-m", "nbminimax", "solve", "test14:4", "-n", "6", "--json"]
(HERE / "solve.json").write_bytes(subprocess.check_output(solve))
