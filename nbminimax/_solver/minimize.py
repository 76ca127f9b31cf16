"""The entry point."""

import time
from collections.abc import Mapping
from typing import Any

from .result import Result
from .solver import Solver, start_of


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
    nan_policy: str = "raise",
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
        The start. It is moved inside the bounds. If it is a matrix, or has more axes, x keeps its shape.
    objective : str, Norms, Huber, Quantile, Objective, or a list of them
        How the elements are combined: "max", "max_abs", "sum_abs", "sum", "sum_squares", "sum_pos" or
        "sum_pos_squares". A list has a term for each set in `fun`.
    jac : callable or "cs", optional
        For a plain callable: ``jac(x, *args)`` returns its Jacobian, dense or sparse. "cs" asks for complex steps.
    jac_sparsity : array_like or sparse matrix, optional
        For a plain callable: where its Jacobian can be non-zero.
    args : tuple, optional
        For a plain callable.
    bounds : scipy.optimize.Bounds, optional
        Nothing is evaluated outside them. Equal bounds fix a variable.
    constraints : LinearConstraint, NonlinearConstraint, Limit, or a list of them
        The function of a NonlinearConstraint may be an element set.
    nan_policy : {"raise", "omit"}
        "omit" leaves out the objective's elements that are NaN at `x0`, and for a norm their block.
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
    solver = Solver(
        fun,
        start_of(warm_start, x0),
        objective,
        jac=jac,
        jac_sparsity=jac_sparsity,
        args=args,
        bounds=bounds,
        constraints=constraints,
        nan_policy=nan_policy,
        method=method,
        hessian=hessian,
        tol=tol,
        max_iter=max_iter,
        time_limit=time_limit,
        threads=threads,
        options=options,
    )
    return solver._solve_as_prepared(started, warm_start, callback, verbose)[0]
