"""Many solves at once."""

from collections.abc import Callable, Iterable, Mapping, Sized
from concurrent.futures import Executor, ThreadPoolExecutor
from functools import partial
from inspect import signature
from typing import Any
from uuid import uuid4

import numpy as np

from .._inputs import whole_number
from .._native import Reals, threads
from ..problems import Problem
from .minimize import minimize
from .result import Result, Status
from .solver import Solver
from .watch import abandoned

Job = Callable[[], Result]
# The part of x0 that stays, the largest common shift, and the noise; the last two in units of x0.
_KINDS_OF_START = [(0.0, 2.0, 0.003), (1.0, 0.0, 1.0), (1.0, 3.0, 0.003), (0.0, 2.0, 0.3), (0.5, 0.5, 0.03)]


def minimize_many(
    fun: Any,
    starts: Any = None,
    objective: Any = None,
    *,
    executor: Executor | None = None,
    workers: int | None = None,
    **settings: Any,
) -> list[Result]:
    """Solve one problem from many starts, or many problems.

    Parameters
    ----------
    fun
        With `starts`, the elements, as in `minimize`. Without, a sequence of jobs: each is a `problems.Problem`, or a
        dict of arguments for `minimize`.
    starts : array_like of shape (runs, n), optional
    objective : str or Objective, optional
        By default a Problem's own, and otherwise "max".
    executor : concurrent.futures.Executor or Dask client, optional
        Where to run the jobs; by default in local threads. It is not shut down.
    workers : int, optional
        The number of those threads; by default one for each core.
    **settings
        Further arguments of `minimize`, for all jobs. A job's own dict overrides them.

    Returns
    -------
    list of Result
        In the order of the jobs. One that raised an exception has the status ERROR, and the exception in `error`.
    """
    signature(minimize).bind_partial(**settings)
    common = {"threads": 1} | settings | ({} if objective is None else {"objective": objective})
    if not isinstance(fun if starts is None else starts, Iterable):
        raise TypeError("give the elements and a sequence of starts, or a sequence of problems")
    if starts is None:
        jobs: list[Job] = [partial(minimize, **_arguments(job, common)) for job in fun]
    else:
        jobs = _from_starts(fun, np.asarray(starts, object).tolist(), common)
    if executor is not None:
        if workers is not None:
            raise ValueError("workers is for the local threads: give it or an executor, not both")
        return _gather(executor, jobs)
    with ThreadPoolExecutor(threads.available() if workers is None else whole_number(workers, "workers", 1)) as pool:
        return _gather(pool, jobs)


def _from_starts(fun: Any, starts: list[Any], settings: dict[str, Any]) -> list[Job]:
    """They share one solver, if it can be prepared from the first."""
    own = {name: settings.pop(name) for name in ("warm_start", "callback", "verbose") if name in settings}
    solver = _or_failure(lambda: Solver(fun, starts[0], **settings))
    alone = partial(minimize, fun, **settings)
    return [
        partial(solver.solve if isinstance(solver, Solver) and _alike(x0, starts[0]) else alone, x0, **own)
        for x0 in starts
    ]


def _alike(x0: Any, first: Any) -> bool:
    return isinstance(x0, Sized) and isinstance(first, Sized) and len(x0) == len(first)


def _arguments(job: Any, common: dict[str, Any]) -> dict[str, Any]:
    if isinstance(job, Problem):
        own = {
            "fun": job.elements,
            "x0": job.x0,
            "objective": job.objective,
            "bounds": job.bounds,
            "constraints": job.constraints,
        }
        return own | common
    if not isinstance(job, Mapping):
        raise TypeError(f"a job must be a Problem or a dict of arguments for minimize, not {type(job).__name__}")
    return common | dict(job)


def _gather(executor: Executor, jobs: list[Job]) -> list[Result]:
    runners = [_Runner(job) for job in jobs]
    pending: list[Any] = []
    try:
        for runner in runners:
            pending.append(_or_failure(lambda runner=runner: executor.submit(runner)))  # type: ignore[misc]
        return [future if isinstance(future, Result) else _or_failure(future.result) for future in pending]
    except BaseException:  # Ctrl-C
        for runner in runners:
            runner.abandoned.append(True)
        for future in pending:
            if not isinstance(future, Result):
                future.cancel()
        raise


class _Runner:
    """A job as one opaque callable, so that no executor looks into its arguments."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self.abandoned: list[bool] = []

    def __dask_tokenize__(self) -> str:
        """Dask would take equal jobs for one, and hand out a single result."""
        return uuid4().hex

    def __call__(self) -> Result:
        abandoned.signal = self.abandoned
        try:
            return self.job()
        finally:
            del abandoned.signal


def _or_failure(attempt: Callable[[], Any]) -> Any:
    try:
        return attempt()
    except Exception as error:
        return Result(
            x=None,
            fun=np.inf,
            success=False,
            status=Status.ERROR,
            message=f"{type(error).__name__}: {error}",
            error=error,
        )


def starts_around(x0: Reals, count: int, seed: int = 0) -> list[Reals]:
    """x0 itself, then points near and far.

    Independent noise alone would send each stretch of a long chain to another local minimum, and never all of them to
    the best. So most starts also shrink or shift all variables alike.
    """
    random, size, starts = np.random.default_rng(seed), max(1.0, np.abs(x0).mean()), [x0]
    for run in range(count - 1):
        kept, shift, noise = _KINDS_OF_START[run % len(_KINDS_OF_START)]
        alike = (-1) ** (run // len(_KINDS_OF_START)) * random.uniform(0, shift)
        starts.append(kept * x0 + size * (alike + noise * random.normal(size=x0.size)))
    return starts


def best_of(results: list[Result]) -> Result:
    """The lowest success, or else the lowest of all."""
    return min(results, key=lambda result: (not result.success, result.fun))
