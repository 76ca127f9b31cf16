"""What the commands do. Each returns whether everything was solved."""

import json
import math
import os
import sys
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from enum import Enum
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .. import problems
from .._inputs import one_of, whole_number
from .._objective.terms import NAMES
from .._solver.many import best_of, minimize_many, starts_around
from .._solver.minimize import minimize
from .._solver.result import Result, Status
from .._solver.settings import read_settings


def solve(arguments: Namespace) -> bool:
    name, _, number = arguments.problem.rpartition(":")
    if not name or not number.isdecimal():
        raise ValueError(f"name the problem as COLLECTION:NUMBER, such as test14:4, not {arguments.problem!r}")
    _check(arguments)
    with _output_aside(arguments.json):
        problem = _collection(name, arguments)[0](int(number))
        result = _solved(problem, arguments, min(arguments.verbose, 2))
    if arguments.json:
        print(json.dumps(_plain(result)))
    else:
        print(
            f"{arguments.problem}  {problem.name}, {problem.x0.size} variables, "
            f"{problem.elements.count} elements\n{result!r}"
        )
    if arguments.plot:
        from .. import plot

        plot.summary(result, problem.elements).savefig(arguments.plot)
    return bool(result.success)


def bench(arguments: Namespace) -> bool:
    from .progress import print_table, tracked

    _check(arguments)
    results, rows = [], []
    with _output_aside(arguments.json):
        load, numbers = _collection(arguments.collection, arguments)
        for number in tracked(list(numbers()), arguments.collection):
            problem = load(number)
            # One iteration first, so that no time includes compiling.
            _solved(problem, Namespace(**vars(arguments) | {"max_iter": 1, "starts": 1}))
            result = _solved(problem, arguments)
            results.append(Result(problem=number, **result))
            rows.append(
                [
                    number,
                    problem.name,
                    problem.x0.size,
                    f"{result.fun:.9g}",
                    result.status,
                    result.nit,
                    result.nfev,
                    result.njev,
                    f"{1e3 * result.seconds:.1f}",
                ]
            )
    if not results:
        raise ValueError(f"no problem of {arguments.collection} can be had with n = {arguments.n}")
    solved = sum(result.success for result in results)
    if arguments.json:
        print(json.dumps(_plain(results)))
    else:
        totals = [sum(result[name] for result in results) for name in ("nit", "nfev", "njev", "seconds")]
        rows.append(["", "total", "", "", f"{solved} of {len(results)} solved", *totals[:3], f"{1e3 * totals[3]:.1f}"])
        print_table("", ["no.", "problem", "n", "F", "status", "nit", "nfev", "njev", "ms"], rows)
    if arguments.plot:
        from .. import plot

        axes = None
        for result in results:
            axes = plot.convergence(result, axes, label=str(result.problem))
        assert axes is not None
        axes.figure.savefig(arguments.plot)
    return solved == len(results)


def run(arguments: Namespace) -> bool:
    from ..fortran._driver import run_driver

    return run_driver(arguments.files, arguments.method, arguments.words)


def tables(arguments: Namespace) -> bool:
    from .tables import FORMATS, measure_tables, profiles

    _check_plot(arguments.plot)
    measured = measure_tables(arguments.rows)
    FORMATS[arguments.format or "text"](measured)
    if arguments.plot:
        profiles(measured).savefig(arguments.plot)
    return True


def _check(arguments: Namespace) -> None:
    """Refuse bad input before anything is compiled."""
    read_settings(
        arguments.method,
        arguments.hessian,
        arguments.tol,
        arguments.max_iter,
        arguments.time_limit,
        arguments.threads,
        None,
    )
    one_of(arguments.objective or "max", "objective", NAMES)
    whole_number(arguments.starts, "--starts", 1)
    _check_plot(arguments.plot)


def _check_plot(file: str | None) -> None:
    if file:
        from ..plot import _pyplot

        if not Path(file).absolute().parent.is_dir():
            raise ValueError(f"cannot write {file}: its folder does not exist")
        _pyplot().switch_backend("agg")


def _collection(
    name: str, arguments: Namespace
) -> tuple[Callable[[int], problems.Problem], Callable[[], Iterable[int]]]:
    """How to load a problem, and how to list them all."""
    if arguments.fortran is None:
        return partial(problems.load, name, n=arguments.n), lambda: range(1, 23)
    from ..fortran import EXAMPLES, Collection

    collection = Collection(arguments.fortran or sorted(EXAMPLES.glob("test*.f")), name)
    return partial(collection.load, n=arguments.n), partial(collection.numbers, arguments.n)


def _solved(problem: problems.Problem, arguments: Namespace, verbose: int = 0) -> Result:
    settings = {name: getattr(arguments, name) for name in ("method", "hessian", "tol", "max_iter", "time_limit")}
    settings |= {
        "objective": arguments.objective or problem.objective,
        "bounds": problem.bounds,
        "constraints": problem.constraints,
    }
    if arguments.method != "primal-dual":
        settings["options"] = {"max_step": problem.max_step}
    if arguments.starts == 1:
        return minimize(problem.elements, problem.x0, verbose=verbose, threads=arguments.threads, **settings)
    starts = starts_around(problem.x0, arguments.starts, arguments.seed)
    results = minimize_many(problem.elements, starts, workers=arguments.threads, **settings)
    for number, result in enumerate(results if verbose else ()):
        print(f"start {number}: {result.status}, F = {result.fun:.10g}", file=sys.stderr)
    best = best_of(results)
    if best.status == Status.ERROR:
        raise best.error
    return Result(
        best | {name: sum(result.get(name, 0) for result in results) for name in ("nit", "nfev", "njev", "seconds")}
    )


@contextmanager
def _output_aside(wanted: bool) -> Iterator[None]:
    """Send what Fortran code prints to standard error, so that the JSON stands alone."""
    sys.stdout.flush()
    kept = os.dup(1)
    try:
        if wanted:
            os.dup2(2, 1)
        yield
    finally:
        os.dup2(kept, 1)
        os.close(kept)


def _plain(value: Any) -> Any:
    """For strict JSON: a status by its name, arrays as lists, and null for what is not finite."""
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist() if np.isfinite(value).all() else _plain(value.tolist())
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return (
        value.name
        if isinstance(value, Enum)
        else None
        if isinstance(value, float) and not math.isfinite(value)
        else value
    )
