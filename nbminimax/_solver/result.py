"""What a solve returns."""

from enum import IntEnum
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult


class Status(IntEnum):
    """How a solve ended. The first two are successes."""

    CONVERGED = 0
    ACCEPTABLE = 1
    ITERATION_LIMIT = 2
    TIME_LIMIT = 3
    STOPPED = 4
    STALLED = 5
    UNBOUNDED = 6
    INFEASIBLE = 7
    BAD_DERIVATIVES = 8
    ERROR = 9  # only from minimize_many and solve_batch, for a problem that raised an exception

    def __str__(self) -> str:
        return self.name


MESSAGES = {
    Status.CONVERGED: "The optimality conditions hold.",
    Status.ACCEPTABLE: "The optimality conditions hold, but the accuracy asked for is not confirmed.",
    Status.ITERATION_LIMIT: "The iteration limit was reached. Raise max_iter, or go on with warm_start=result.",
    Status.TIME_LIMIT: "The time limit was reached. Raise time_limit, or go on with warm_start=result.",
    Status.STOPPED: "The callback stopped the run. Go on with warm_start=result.",
    Status.STALLED: "No further progress is possible, but the point is not confirmed as a minimum.",
    Status.UNBOUNDED: "F seems to fall without limit. Add bounds, "
    "or check the objective: 'max' takes no absolute values.",
}
ADVICE_IF_CURVED = (
    "Check that every element is smooth (put absolute values and maxima into the objective, and lengths into Norms), "
    "add bounds where one is undefined, or try another start."
)
ADVICE_IF_LINEAR = "Rounding is at fault: scale the rows and columns alike, or choose a better conditioned basis."
DEPENDENT = " Columns are dependent to rounding, so x is not unique. Exact arithmetic might get lower with a huge x."
SUCCESSES = (Status.CONVERGED, Status.ACCEPTABLE)


class Result(OptimizeResult):
    """A `scipy.optimize.OptimizeResult` that prints as a short summary. The manual lists its fields."""

    def __repr__(self) -> str:
        lines = [f"{self.status.name}: {self.message}"]
        if self.get("x") is not None:
            lines.append(f"F = {self.fun:.10g}, gap {self.gap:.1e}, optimality {self.optimality:.1e}")
            if len(self.get("constraint_multipliers", ())):
                lines[-1] += f", violation {self.constr_violation:.1e}"
            lines.append(f"x = {np.array2string(self.x, precision=6, threshold=8, max_line_width=120)}")
            lines.append(f"{self.nit} iterations, {self.nfev} + {self.njev} sweeps, {self.seconds:.3g} s")
        return "\n".join(lines)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(self))


# Stored results name these classes, so they go by their public home.
Status.__module__ = Result.__module__ = "nbminimax"
