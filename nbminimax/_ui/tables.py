"""The published comparison of methods, measured again."""

import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .. import plot, problems
from .._inputs import one_of
from .._solver.settings import LABELS
from .._solver.solver import Solver
from .progress import print_table, tracked

PUBLISHED = json.loads(Path(__file__).with_name("published.json").read_text())
COLUMNS = PUBLISHED["columns"]
SUITES = [("test14", "max"), ("test14", "sum_abs"), ("test15", "sum_abs")]
N, WARM_UP_N = 200, 20
Tables = list[dict[str, Any]]


def _measure(collection: str, number: int, objective: str, label: str, n: int) -> dict[str, Any]:
    problem = problems.load(collection, number, n)
    started, limit, options = time.perf_counter(), None if n == N else 50, {"max_step": problem.max_step}
    solver = Solver(problem.elements, problem.x0, objective, method=label, max_iter=limit, threads=1, options=options)
    result, solve = solver._solve_as_prepared(started, None, None, 0)
    effort = solve.effort(result)
    best = PUBLISHED["best_known"][f"{collection} {objective}"][number - 1]
    worse = result.success and result.fun > best + result.accuracy * max(1, abs(best))
    counts = (
        result.nit,
        effort.nfev,
        effort.njev,
        result.restarts,
        int(worse),
        int(not result.success),
        0,
        effort.seconds,
    )
    return {"problem": number, "fun": result.fun, "status": result.status.name} | dict(
        zip(COLUMNS, counts, strict=True)
    )


def measure_tables(labels: list[str] | None = None) -> Tables:
    for label in labels or ():
        one_of(label, "row", LABELS)
    tables: Tables = [
        {"collection": collection, "objective": objective, "n": N, "rows": []} for collection, objective in SUITES
    ]
    wanted = [
        (table, label) for table in tables for label in PUBLISHED[table["objective"]] if not labels or label in labels
    ]
    for table, label in tracked(wanted, "tables"):
        runs = []
        for number in range(1, 23):  # so that no time includes compiling
            _measure(table["collection"], number, table["objective"], label, WARM_UP_N)
            runs.append(_measure(table["collection"], number, table["objective"], label, N))
        measured = {column: sum(run[column] for run in runs) for column in COLUMNS}
        published = dict(zip(COLUMNS, PUBLISHED[table["objective"]][label], strict=True))
        table["rows"].append({"method": label, "measured": measured, "published": published, "problems": runs})
    return [table for table in tables if table["rows"]]


def _title(table: dict[str, Any]) -> str:
    kind = "minimax" if table["objective"] == "max" else "sum of absolute values"
    return f"{table['collection'].upper()}, {kind}, n = {table['n']}"


def _cells(table: dict[str, Any]) -> list[list[str]]:
    def cell(row: dict[str, Any], column: str) -> str:
        return ("{:.2f} ({:.2f})" if column == "time" else "{} ({})").format(
            row["measured"][column], row["published"][column]
        )

    return [[row["method"], *(cell(row, column) for column in COLUMNS)] for row in table["rows"]]


def _text(tables: Tables) -> None:
    for table in tables:
        print_table(f"{_title(table)}: measured (published)", ["method", *COLUMNS], _cells(table))
        print()


def _markdown(tables: Tables) -> None:
    for table in tables:
        print(f"{_title(table)}: measured (published)\n")
        for row in (["method", *COLUMNS], ["---", *["---:"] * len(COLUMNS)], *_cells(table)):
            print(f"| {' | '.join(row)} |")
        print()


def _latex(tables: Tables) -> None:
    for table in tables:
        lines = [" & ".join(row) + r" \\" for row in (["method", *COLUMNS], *_cells(table))]
        print(
            r"\begin{table}",
            rf"\caption{{{_title(table)}: measured (published)}}",
            rf"\begin{{tabular}}{{l{'r' * len(COLUMNS)}}}",
            sep="\n",
        )
        print(lines[0], r"\hline", *lines[1:], r"\end{tabular}", r"\end{table}", "", sep="\n")


FORMATS: dict[str, Callable[[Tables], None]] = {
    "text": _text,
    "json": lambda tables: print(json.dumps(tables)),
    "markdown": _markdown,
    "latex": _latex,
}


def profiles(tables: Tables) -> Any:
    figure, axes = plot._pyplot().subplots(
        1, len(tables), figsize=(5 * len(tables), 4), squeeze=False, layout="constrained"
    )
    for table, own in zip(tables, axes[0], strict=True):
        times = {
            row["method"]: [float("inf") if run["NF"] else run["time"] for run in row["problems"]]
            for row in table["rows"]
        }
        plot.profile(times, own).set_title(_title(table))
    return figure
