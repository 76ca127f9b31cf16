"""What depends on the pattern alone: the pieces, the ordering and the memory. It serves many solves in turn."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from .._elements.stack import new_stack
from .._methods.default.state import new_run
from .._methods.run import Run, furnish_run
from .._native import Memory, Reals, threads
from .._newton.structure import WIDE, build_system, wide_rows
from .._objective.layout import choose_barrier, lay_out, with_rows_of_blocks
from .._objective.pieces import LOG
from .._sparse.cliques import TooDense
from .._sparse.rows import Pattern, with_routines
from .posing import Posed
from .settings import Settings

T = TypeVar("T")
R = TypeVar("R", bound=Run)
_NONE, _UNKNOWN = np.empty(0, np.int32), np.empty(0)


class Structure:
    def __init__(self, posed: Posed, settings: Settings, patterns: list[Pattern], restoring: bool = False) -> None:
        """If it is for `restoring` feasibility, the constraints are penalties."""
        self.posed, self.settings, self.patterns, self.restoring = posed, settings, patterns, restoring
        self.threads, pattern, n = settings.threads or threads.available(), Pattern.stacked(patterns), posed.x0.size
        memory = Memory.of_about(64 * (n + pattern.indptr.size) + 12 * pattern.indices.size)
        box = posed.box if posed.bounded else None
        self.pieces = pieces = lay_out(memory, posed.terms, self._first_values, box, posed.limits, restoring)
        choose_barrier(pieces, LOG)
        known = [elements._constant_jacobian() for elements in posed.sets]
        linear = [entries is not None for entries in known]
        if pieces.has_blocks:  # their rows have no curvature of their own
            pattern = with_rows_of_blocks(pattern, pieces.blocks)
            linear.append(True)
        self.pattern, self.wide, first = pattern, _NONE, np.array(posed.first, np.int32)
        data = self._entries(known) if any(linear[: len(known)]) else _UNKNOWN
        memory.blocks += first, pattern.indptr, pattern.indices, data
        self.stack = stack = new_stack(memory, first, *pattern, data, not all(linear))
        with_routines(stack.jacobian, n)
        if any(linear) and n > WIDE:
            counts = np.diff([*posed.first, pattern.m])[: len(linear)]
            self.wide = wide_rows(stack.jacobian, np.repeat(linear, counts))
            memory.blocks.append(self.wide)
        fixed = np.flatnonzero(box.lower == box.upper).astype(np.int32) if box else _NONE
        choices = settings.elimination, settings.memory_limit, self.threads, settings.method != "primal-dual"
        self.system = self.within_memory(build_system, memory, stack, pieces, self.wide, fixed, *choices)
        goal = settings.tol, settings.accuracy, settings.max_step, settings.mu_start, settings.mu_min
        self.default_run = new_run(memory, self.system, *goal)

    def _entries(self, known: list[Reals | None]) -> Reals:
        """Those of J. A linear set that is all of it lends its own."""
        data = [np.empty(p.indices.size) if own is None else own for own, p in zip(known, self.patterns, strict=True)]
        rest = self.pattern.indices.size - sum(map(len, data))
        return joined([*data, np.zeros(rest)] if rest else data)

    def _first_values(self) -> Reals:
        posed = self.posed
        return joined([posed.require_finite(s, e.values(posed.x0)) for s, e in enumerate(posed.own_sets)])

    def within_memory(self, build: Callable[..., T], *args: Any) -> T:
        try:
            return build(*args)
        except TooDense as error:
            raise self._too_dense(error.needed) from None

    def _too_dense(self, needed: int) -> MemoryError:
        widths = self.pattern.widths
        widths[self.wide] = 0
        widths = widths[: self.posed.first[-1]]
        widest = ", ".join(
            f"{self.posed.name_of(k)} ({widths[k]} variables)" for k in np.argsort(-widths, kind="stable")[:3]
        )
        limit = self.settings.memory_limit
        cause = (
            f"An element of q variables adds a dense q × q block, and the widest are {widest}. "
            "Split them, give linear ones as Linear, leave elimination at 'auto'"
        )
        if 24 * float(widths.max()) ** 2 < needed / 1000:
            cause = "The elements are narrow, but so linked that the factor fills in. Solve a coarser problem"
        if needed <= limit:
            return MemoryError(f"the factor of {needed / 1e9:.3g} GB is too large for 32-bit indices. {cause}")
        return MemoryError(
            f"the factor needs at least {needed / 1e9:.3g} GB, above the limit of {limit / 1e9:.3g} GB. "
            f"{cause}, or raise options['memory_limit']"
        )

    def new_run(self, kind: type[R], **fields: Any) -> R:
        """That of another method."""
        goal, unit = self.default_run.goal, self.default_run.scales.unit
        run = kind(stack=self.stack, pieces=self.pieces, system=self.system, goal=goal, **fields)
        memory = Memory.of_about(24 * (unit.size + self.pattern.m), unit, self.pieces.weight)
        furnish_run(memory, memory.lend_to(run), unit)
        return run


def joined(arrays: list[np.ndarray]) -> np.ndarray:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)
