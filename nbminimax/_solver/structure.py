"""What depends on the pattern alone: the pieces, the ordering and the memory. It serves many solves in turn."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from .._certificate.state import Certificate, Scales
from .._elements.stack import Stack
from .._methods.default import state
from .._methods.default.state import Damping, PrimalDual, Schedule, Search, Start
from .._methods.run import HISTORY, Goal, Iterate, Progress, Run, Step
from .._native import Reals, threads
from .._native.locks import lazy
from .._newton.structure import WIDE, Limits, build_system, wide_rows
from .._objective.layout import choose_barrier, lay_out, new_point, with_rows_of_blocks
from .._objective.pieces import LOG, Point
from .._sparse.analysis import TooDense
from .._sparse.rows import Pattern, build_rows
from .posing import Posed
from .settings import Settings

T = TypeVar("T")
R = TypeVar("R", bound=Run)
_NONE = np.empty(0, np.int32)


class Structure:
    def __init__(self, posed: Posed, settings: Settings, patterns: list[Pattern], restoring: bool = False) -> None:
        """If it is for `restoring` feasibility, the constraints are penalties."""
        self.restoring = restoring
        self.posed, self.settings, self.patterns, self.pattern = posed, settings, patterns, Pattern.stacked(patterns)
        self.threads, n = settings.threads or threads.available(), posed.x0.size
        linear, data = [], []
        for elements, pattern in zip(posed.sets, patterns, strict=True):
            entries = elements._constant_jacobian()
            linear.append(entries is not None)
            data.append(np.empty(pattern.indices.size) if entries is None else entries)
        box = posed.box if posed.bounded else None
        self.pieces, self.weight = lay_out(posed.terms, self._first_values, box, posed.limits, restoring)
        choose_barrier(self.pieces, LOG)
        blocks = self.pieces.blocks
        self.unit, curved = np.empty(n), not all(linear)
        if blocks.count:  # their rows have no curvature of their own
            before, self.pattern = self.pattern.indices.size, with_rows_of_blocks(self.pattern, blocks)
            data += [np.zeros(self.pattern.indices.size - before)] if blocks.norms else []
            linear.append(True)
        self.stack = Stack(
            first=np.array(posed.first, np.int32),
            curved=curved,
            digits=np.zeros(len(posed.sets)),
            jacobian=build_rows(self.pattern, joined(data)),
            y=np.zeros(self.pattern.m),
            probe=np.empty(n),
        )
        self.wide = _NONE
        if any(linear) and n > WIDE:
            counts = np.diff([*posed.first, self.pattern.m])[: len(linear)]
            self.wide = wide_rows(self.stack.jacobian, np.repeat(linear, counts))
        fixed = np.flatnonzero(box.lower == box.upper).astype(np.int32) if box else _NONE
        limits = Limits(settings.memory_limit, self.threads)
        self.system = self.within_memory(
            lambda: build_system(self.stack, self.pieces, n, self.wide, fixed, settings.elimination, limits)
        )

    def _first_values(self) -> Reals:
        posed = self.posed
        return joined([posed.require_finite(s, e.values(posed.x0)) for s, e in enumerate(posed.own_sets)])

    def within_memory(self, build: Callable[[], T]) -> T:
        try:
            return build()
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
        settings, pieces, n, m = self.settings, self.pieces, self.pattern.n, self.pattern.m
        return kind(
            stack=self.stack,
            pieces=pieces,
            system=self.system,
            goal=Goal(
                tol=settings.tol,
                accuracy=settings.accuracy,
                max_step=settings.max_step,
                mu_start=settings.mu_start,
                mu_min=settings.mu_min,
            ),
            iterate=new_point(Iterate, pieces, self.weight, n, m, u=np.zeros(pieces.slope.size)),
            trial=new_point(Point, pieces, self.weight, n, m),
            step=Step(by_variable=n, by_element=m, by_piece=pieces.slope.size),
            scales=Scales(unit=self.unit, by_variable=n, by_element=m),
            progress=Progress(history=np.empty(2 * HISTORY), best_x=np.empty(n)),
            work=np.empty(n),
            **fields,
        )

    @lazy
    def default_run(self) -> PrimalDual:
        n, m, pieces, count = self.pattern.n, self.pattern.m, self.pieces, self.pieces.slope.size
        limited = count > pieces.start.item(-1)
        run = self.new_run(
            PrimalDual,
            start=Start(by_variable=n),
            schedule=Schedule(by_variable=n),
            damping=Damping(by_variable=n),
            search=Search(by_variable=n, by_element=m),
            curvature=state.Curvature(by_element=m),
            limits=state.Limits(by_variable=n, by_element=m, by_piece=count) if limited else state.Limits(),
        )
        certificate = Certificate(
            system=self.system,
            scales=run.scales,
            accuracy=self.settings.accuracy,
            negligible=np.zeros(m - pieces.first_limited),
            by_variable=n,
            by_element=m,
            by_piece=count,
            by_term=pieces.terms if pieces.outer and not pieces.knee.size else 0,
        )
        run.fill(certificate=certificate)
        return run


def joined(arrays: list[np.ndarray]) -> np.ndarray:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)
