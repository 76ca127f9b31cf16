"""The entry point."""

import time
from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any

import numpy as np

from .._inputs import vector
from .posing import Posed, pose
from .result import Result
from .settings import Settings, read_settings
from .solve import Effort, Solve
from .starting import Warm
from .watch import Watch


def minimize(
    fun: Any,
    x0: Any,
    objective: Any = "max",
    *,
    jac: Any = None,
    jac_sparsity: Any = None,
    args: Any = (),
    bounds: Any = None,
    constraints: Any = (),
    method: str = "primal-dual",
    hessian: str = "auto",
    tol: float = 1e-9,
    max_iter: int | None = None,
    time_limit: float | None = None,
    warm_start: Mapping[str, Any] | None = None,
    callback: Any = None,
    verbose: int = 0,
    threads: int | None = None,
    options: Mapping[str, Any] | None = None,
) -> Result:
    """Find a local minimum of F(x) = h(F_1(x), ..., F_m(x)), where each F_i is a maximum of smooth functions.

    Parameters
    ----------
    fun : Elements, Linear, Fortran elements, callable, or a list of them
        The element functions f_k. A plain callable ``fun(x, *args)`` returns all of its values.
    x0 : array_like
        The start. It is moved inside the bounds.
    objective : {"max", "max_abs", "sum_abs", "sum"} or Objective
        How the elements are combined.
    jac : callable, optional
        For a plain callable: ``jac(x, *args)`` returns its Jacobian, dense or sparse.
    jac_sparsity : array_like or sparse matrix, optional
        For a plain callable: where its Jacobian can be non-zero.
    args : tuple, optional
        For a plain callable.
    bounds : scipy.optimize.Bounds, optional
        Nothing is evaluated outside them. Equal bounds fix a variable.
    constraints : LinearConstraint, NonlinearConstraint, or a list of them
        The function of a NonlinearConstraint may be an element set.
    method : str
        "primal-dual", "line-search", "trust-region", "smoothing", "bundle", or a label such as "P1-VM".
    hessian : {"auto", "exact", "differences", "quasi-newton"}
    tol : float
        The accuracy wanted in F, relative to ``|F|``, down to what rounding allows.
    max_iter : int, optional
        By default 10,000 + 10 n.
    time_limit : float, optional
        In seconds.
    warm_start : Result, optional
        An earlier result for a similar problem. Its x takes the place of `x0`.
    callback : callable, optional
        Called after each iteration as ``callback(x)``, or as ``callback(intermediate_result)`` if its parameter has
        that name. It stops the run by raising StopIteration or returning True.
    verbose : {0, 1, 2}
        1 shows progress and 2 every iteration, on standard error.
    threads : int, optional
        The most threads to use; by default all cores. The result does not depend on it.
    options : dict, optional
        `barrier`, `procedure`, `z`, `elimination`, `max_step`, `mu_start`, `mu_min` and `memory_limit`.

    Returns
    -------
    Result
        With `x`, `fun`, `success`, `status`, `message`, the multipliers and the counts.

    Examples
    --------
    >>> round(minimize(lambda x: [x[0] ** 2, (x[0] - 2) ** 2], [5.0]).fun, 6)
    1.0
    """
    started = time.perf_counter()
    settings = read_settings(method, hessian, tol, max_iter, time_limit, threads, options)
    if verbose not in (0, 1, 2):
        raise ValueError(f"verbose must be 0, 1 or 2, not {verbose!r}")
    if warm_start is not None:
        if not isinstance(warm_start, Mapping) or warm_start.get("x") is None:
            raise TypeError("warm_start must be the result of an earlier solve")
        x0 = vector(warm_start["x"], "warm_start.x", None if x0 is None else vector(x0, "x0").size)
    posed = pose(fun, x0, objective, jac, jac_sparsity, args, bounds, constraints)
    return solve_posed(posed, settings, started, _warm(warm_start, posed), callback, verbose)[0]


def solve_posed(
    posed: Posed, settings: Settings, started: float, warm: Warm | None = None, callback: Any = None, verbose: int = 0
) -> tuple[Result, Effort]:
    if settings.method != "primal-dual" and posed.constraints:
        raise ValueError(f"the {settings.method} method cannot handle constraints: use method='primal-dual'")
    if settings.method == "bundle" and np.isfinite([posed.box.lower, posed.box.upper] if posed.bounded else []).any():
        raise ValueError("the bundle method cannot handle bounds: use method='primal-dual'")
    max_iter = 10_000 + 10 * posed.x0.size if settings.max_iter is None else settings.max_iter
    with _display(verbose) as display:
        solve = Solve(posed, settings, Watch(started, settings.time_limit, max_iter, callback, display))
        result = solve.result(warm)
        if display:
            display.finish(result)
    return result, solve.effort


def _display(verbose: int) -> Any:
    if not verbose:
        return nullcontext()
    from .._ui.progress import Display

    return Display(every_iteration=verbose == 2)


def _warm(earlier: Mapping[str, Any] | None, posed: Posed) -> Warm | None:
    """The earlier multipliers, with zeros for those of elements or constraints that have changed in number."""
    if earlier is None:
        return None
    y, first = np.zeros(posed.first[-1]), posed.first[len(posed.sets) - posed.constraints :]
    parts = [earlier.get("multipliers", ()), *earlier.get("constraint_multipliers", ())]
    for part, begin, end in zip(parts, [0, *first], first, strict=False):
        if len(part) == end - begin:
            y[begin:end] = vector(part, "the multipliers of warm_start")
    return Warm(
        y,
        vector(
            earlier.get("bound_multipliers", np.zeros(posed.x0.size)), "warm_start.bound_multipliers", posed.x0.size
        ),
    )
