"""Everything that the compiled methods work on, built for one pattern of the elements."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, TypeVar

import numpy as np

from .._elements.base import evaluate
from .._elements.difference_hessians import room_to_keep, with_difference_hessians
from .._elements.differences import DifferenceGradients, with_difference_gradients
from .._elements.quasi_newton import with_quasi_newton
from .._elements.source import GRADIENTS, HESSIANS, VALUES, Source, share_among_threads
from .._elements.stack import Stack
from .._inputs import first_not_finite
from .._methods.certificate import mark_active
from .._methods.run import HISTORY, Run, revisit
from .._methods.structure import WIDE, Limits, build_system, wide_rows
from .._native import Reals, filled, threads
from .._objective.layout import choose_barrier, lay_out, new_point
from .._objective.pieces import LOG, Point
from .._sparse.analysis import TooDense
from .._sparse.rows import Pattern, build_rows
from .._sparse.supernodes import Fronts
from .._sparse.vectors import max_abs
from .posing import Posed
from .settings import Settings

T = TypeVar("T")
R = TypeVar("R", bound=Run)
COSTLY_SWEEP = 4e-4  # seconds. Threads share the sweeps of a slower set; the bits are the same either way
COSTLY_WIDTH = 40
_NONE = np.empty(0, np.int32)


class Workspace(ExitStack):
    """A context, since it holds locks and limits threads while it is in use. `build` belongs inside it."""

    def __init__(
        self,
        posed: Posed,
        settings: Settings,
        patterns: list[Pattern],
        x: Reals,
        tallies: np.ndarray,
        size: float,
        steps: dict[int, tuple[Reals, Reals]],
    ) -> None:
        """`size` and the difference `steps` come from an earlier workspace of the same solve, if there was one."""
        super().__init__()
        self.size, self.steps = size, steps
        self.audited, self.audit_seconds = np.zeros(tallies.shape, np.int64), 0.0
        self.posed, self.settings, self.patterns, self.x, self.tallies = posed, settings, patterns, x, tallies
        self.first = posed.first
        self.threads = settings.threads or threads.available()
        self.unit = filled(x.size, max(1.0, max_abs(x)))
        self.own: dict[tuple[int, int], Source] = {}  # by set and order: the routines that the set itself has
        self.differenced: dict[int, DifferenceGradients] = {}
        self.point: Point | None = None  # that of the run in progress

    def build(self) -> None:
        posed, n = self.posed, self.x.size
        order = (
            HESSIANS if self.settings.hessian in ("auto", "exact") and self.settings.method != "bundle" else GRADIENTS
        )
        self.sources = [self._own(s, order) for s in range(len(posed.sets))]
        if any(source.linear and source.a.gemv for source in self.sources):
            self.enter_context(threads.serial_blas())
        self.f = _joined([self._first_values(s) for s in range(len(posed.sets))])
        self.stack = self._stack()
        self.pieces, self.weight = lay_out(
            posed.objective, self.f[: posed.count], posed.box if posed.bounded else None, posed.limits
        )
        choose_barrier(self.pieces, LOG)
        linear = [source.linear for source in self.sources]
        wide = (
            wide_rows(self.stack.jacobian, np.repeat(linear, np.diff(self.first)))
            if any(linear) and n > WIDE
            else _NONE
        )
        fixed = np.flatnonzero(posed.box.lower == posed.box.upper).astype(np.int32) if posed.bounded else _NONE
        limits = Limits(self.settings.memory_limit, self.threads)
        self.wide = wide
        self.system = self.within_memory(
            lambda: build_system(self.stack, self.pieces, n, wide, fixed, self.settings.elimination, limits)
        )
        if self.stack.jacobian.gemv or isinstance(self.system.factor, Fronts):
            self.enter_context(threads.serial_blas())

    def _own(self, s: int, order: int) -> Source:
        if (s, order) not in self.own:
            elements = self.posed.sets[s]
            source = self.own[s, order] = elements._source(self.patterns[s], order, self.threads)
            source.swept = self.tallies[s]
            self.enter_context(elements._evaluating(source))
        return self.own[s, order]

    def _first_values(self, s: int) -> Reals:
        elements, source, started = self.posed.sets[s], self.sources[s], time.perf_counter()
        f = evaluate(source, VALUES, self.x)
        if (seconds := time.perf_counter() - started) > COSTLY_SWEEP and elements._thread_safe and self.threads > 1:
            share_among_threads(source, self.threads, seconds)
        if (k := first_not_finite(f)) is not None:
            raise ValueError(
                f"{self.posed.name_of(self.first[s] + k)} is {f[k]} at x0"
                + (elements._blame_data() or ": start where all values are finite, and check the data for NaN")
            )
        return f

    def _stack(self) -> Stack:
        patterns, n = self.patterns, self.x.size
        self.pattern = Pattern.stacked(patterns)
        data = _joined([source.a.data if source.linear else np.empty(source.indices.size) for source in self.sources])
        alone = self.sources[0].a if len(patterns) == 1 and self.sources[0].linear else None
        return Stack(
            first=np.array(self.first, np.int32),
            curved=not all(source.linear for source in self.sources),
            jacobian=alone or build_rows(self.pattern, data),
            y=np.zeros(self.f.size),
            probe=np.empty(n),
        )

    def within_memory(self, build: Callable[[], T]) -> T:
        try:
            return build()
        except TooDense as error:
            raise self._too_dense(error.needed) from None

    def _too_dense(self, needed: int) -> MemoryError:
        widths = self.pattern.widths
        widths[self.wide] = 0
        widest = ", ".join(
            f"{self.posed.name_of(k)} ({widths[k]} variables)" for k in np.argsort(-widths, kind="stable")[:3]
        )
        return MemoryError(
            f"the factor needs at least {needed / 1e9:.3g} GB, "
            f"above the limit of {self.settings.memory_limit / 1e9:.3g} GB. "
            f"An element of q variables adds a dense q × q block, and the widest are {widest}. Split them, give linear "
            "ones as Linear, leave elimination at 'auto', or raise options['memory_limit']"
        )

    def gradient_source(self, s: int) -> Source:
        source = self.sources[s] if self.sources[s].gradients else self._own(s, GRADIENTS)
        if source.gradients:
            return source
        if s not in self.differenced:
            self.differenced[s] = with_difference_gradients(
                source, self.patterns[s], self.x, self.posed.box, self.steps.get(s)
            )
        return self.differenced[s]

    def gradients(self, s: int, x: Reals) -> Reals:
        source = self.sources[s]
        return source.a.data if source.linear else evaluate(self.gradient_source(s), GRADIENTS, x)

    def bad_gradient(self) -> ValueError:
        p = first_not_finite(self.stack.jacobian.data)
        where = (
            f"{self.posed.name_of(self.pattern.row_of_entry[p])} by variable {self.pattern.indices[p]}"
            if p is not None
            else "an element"
        )
        return ValueError(f"the derivative of {where} is not finite at x0: start elsewhere, or add bounds")

    def use_hessians(self, kind: str) -> None:
        """Say where the curvature comes from: a value of `hessian`, "none", or "cheap", which is "auto" but takes
        quasi-Newton updates for elements so wide that their Hessians would cost far more than the extra iterations."""
        self.approximate = False
        chosen = [self._curvature_source(s, kind) for s in range(len(self.sources))]
        for s, source in enumerate(chosen):
            own = slice(self.first[s], self.first[s + 1])
            source.fill(y=self.stack.y[own], offset=self.stack.offset[own], curvature=self.stack.curvature)
        self.stack.fill(sources=chosen)
        self.chosen = chosen

    def _curvature_source(self, s: int, kind: str) -> Source:
        source, pattern, box = self.sources[s], self.patterns[s], self.posed.box
        if kind == "cheap":
            widest = COSTLY_WIDTH if source.gradients or source.hessians else COSTLY_WIDTH // 3
            costly = not source.linear and pattern.n > widest and pattern.widest > widest and room_to_keep(pattern)
            kind = "quasi-newton" if costly and not self.posed.sets[s]._given_hessians else "auto"
        self.approximate |= kind == "quasi-newton" and not source.linear
        if source.linear or (source.hessians and kind in ("auto", "exact")):
            return source
        if kind == "none":
            return self.gradient_source(s)
        if kind == "exact":
            raise ValueError(
                f"hessian='exact' needs second derivatives, which {self.posed.names[s]} does not have: "
                "give Elements a hess or no grad, or use hessian='auto'"
            )
        if kind == "quasi-newton":
            method = self.settings.method
            return with_quasi_newton(self.gradient_source(s), pattern, box, method == "primal-dual", method != "bundle")
        return with_difference_hessians(self.gradient_source(s), pattern, box, self.unit, keep=kind != "differences")

    def new_run(self, kind: type[R], **fields: Any) -> R:
        settings, (x, f) = self.settings, (self.x, self.f) if self.point is None else (self.point.x, self.point.f)
        self.point = new_point(self.pieces, self.weight, x, f)
        run = kind(
            stack=self.stack,
            pieces=self.pieces,
            system=self.system,
            point=self.point,
            trial=new_point(self.pieces, self.weight, x, f),
            size=self.size,
            accuracy=settings.accuracy,
            tol=settings.tol,
            max_step=settings.max_step,
            unit=self.unit,
            history=np.zeros(2 * HISTORY),
            by_variable=x.size,
            by_element=f.size,
            by_piece=self.pieces.slope.size,
            **fields,
        )
        run.best_x[:] = x
        return run

    def move_to(self, run: Run, x: Reals) -> None:
        run.point.x[:] = x
        revisit(run)

    def active(self, run: Run) -> np.ndarray:
        chosen = np.zeros(self.posed.count, np.int32)
        mark_active(run, chosen)
        return chosen.nonzero()[0]


def _joined(arrays: list[np.ndarray]) -> np.ndarray:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)
