"""Where each element set's values, gradients and curvature come from, for the length of one solve."""

import time
from contextlib import ExitStack

import numpy as np

from .._elements.base import evaluate
from .._elements.derivatives.difference_hessians import with_difference_hessians
from .._elements.derivatives.differences import (
    DifferenceGradients,
    choose_steps,
    gradient_error,
    lengthen_steps,
    with_difference_gradients,
    with_rough_gradients,
)
from .._elements.derivatives.kept import room_to_keep
from .._elements.derivatives.precision import SINGLE, in_single_precision
from .._elements.derivatives.quasi_newton import with_block_updates, with_quasi_newton
from .._elements.source import GRADIENTS, HESSIANS, VALUES, Source, share_among_threads
from .._elements.stack import EXACT, attach
from .._inputs import first_not_finite
from .._native import Reals
from .._native.threads import serial_blas
from .._sparse.vectors import all_finite
from .posing import Posed
from .structure import Structure, joined

COSTLY_SWEEP = 4e-4  # seconds. Threads share the sweeps of a slower set; the bits are the same either way
COSTLY_WIDTH, DIFFERENCED_WIDTH = 40, 3  # variables in an element, with gradients and without
ILL_CONDITIONED = 1e10  # the loss in Newton's matrix at which ordinary differences begin to blur its soft directions
_UNCOUNTED = np.empty(0, np.int64)


class Derivatives:
    """The sources hold locks, and limit threads, until the `context` closes. Sweeps are added to the `tallies`."""

    def __init__(
        self,
        context: ExitStack,
        posed: Posed,
        structure: Structure,
        hessian: str,
        tallies: np.ndarray,
        earlier: dict[int, DifferenceGradients],
    ) -> None:
        """The steps of `earlier` differences carry over."""
        self.context, self.posed, self.structure, self.hessian = context, posed, structure, hessian
        self.tallies, self.earlier = tallies, earlier
        self.single = [False] * len(posed.sets)  # whether a set computes in single precision
        self.differenced: dict[int, DifferenceGradients] = {}
        self._own: dict[tuple[int, int], Source] = {}  # by set and order: the routines that the set itself has
        if structure.stack.jacobian.gemv:
            context.enter_context(serial_blas())
        order = HESSIANS if hessian in ("auto", "exact") and structure.settings.method != "bundle" else GRADIENTS
        self.sources = [self._own_source(s, order) for s in range(len(posed.sets))]

    def _own_source(self, s: int, order: int) -> Source:
        if (source := self._own.get((s, order))) is None:
            elements, structure = self.posed.sets[s], self.structure
            source = self._own[s, order] = elements._source(structure.patterns[s], order, structure.threads)
            attach(source, structure.stack, s, self.tallies[s])
            self.context.enter_context(elements._evaluating(source))
        return source

    def first_values(self) -> Reals:
        """The values at x0. Their time shows which sets are worth sharing among threads."""
        parts, threads = [], self.structure.threads
        for s, (elements, source) in enumerate(zip(self.posed.sets, self.sources, strict=True)):
            started = time.perf_counter()
            f = evaluate(source, VALUES, self.posed.x0)
            parts.append(f if all_finite(f) else self.posed.require_finite(s, f))
            seconds = time.perf_counter() - started
            self.single[s] = elements._opaque and in_single_precision(source, self.posed.x0, self.posed.box)
            if seconds > COSTLY_SWEEP and elements._thread_safe and not source.whole and threads > 1:
                share_among_threads(source, threads, seconds)
        return joined(parts)

    def gradient_source(self, s: int) -> Source:
        source = self.sources[s] if self.sources[s].gradients else self._own_source(s, GRADIENTS)
        if source.gradients:
            return source
        if s not in self.differenced:
            pattern, posed = self.structure.patterns[s], self.posed
            self.differenced[s] = with_difference_gradients(
                source, pattern, posed.x0, posed.box, self.earlier.get(s), self.single[s]
            )
        return self.differenced[s]

    def _rough_source(self, s: int) -> Source:
        """For the gradients of the default method's steps, before it takes exact curvature."""
        source = self.gradient_source(s)
        if s not in self.differenced:
            return source
        return with_rough_gradients(self.differenced[s], self.structure.patterns[s], self.posed.box)

    def bad_gradient(self) -> ValueError:
        p, pattern = first_not_finite(self.structure.stack.jacobian.data), self.structure.pattern
        where = "an element"
        if p is not None:
            where = f"{self.posed.name_of(pattern.row_of_entry[p])} by variable {pattern.indices[p]}"
        return ValueError(f"the derivative of {where} is not finite at x0: start elsewhere, or add bounds")

    def curvature(self, kind: str) -> list[Source]:
        """Sources for a value of `hessian`, or for "none"."""
        return [self._curvature_source(s, kind) for s in range(len(self.sources))]

    def install(self, sources: list[Source], updated: list[Source], plain: list[Source]) -> None:
        stack, exact, single = self.structure.stack, True, any(self.single)
        for own in self.sources:
            exact &= bool(own.hessians or own.linear)
        if single or stack.single:
            stack.digits[:] = np.multiply(SINGLE, self.single)
        stack.fill(sources=sources, updated=updated, plain=plain, level=EXACT, exact=exact, single=single)
        self._pass_on_error()

    def review_steps(self, x: Reals) -> bool:
        """Choose the steps of differences again, for x. Returns whether any changed.

        An ill-conditioned matrix magnifies the error in J, which then has to be as small as it can be made.
        """
        if not self.differenced:
            return False
        changed = [choose_steps(source, x) for source in self.differenced.values()]
        if self.structure.system.loss > ILL_CONDITIONED:
            changed += [lengthen_steps(source, x) for source in self.differenced.values()]
        self._pass_on_error()
        return any(changed)

    def _pass_on_error(self) -> None:
        errors = map(gradient_error, self.differenced.values())
        self.structure.stack.gradient_error = max(errors) if self.differenced else 0.0

    def install_for_default_method(self) -> None:
        """It uses quasi-Newton updates where they are asked for, or where Hessians would cost far more than the extra
        iterations."""
        sources, updated, plain = self.curvature("auto" if self.hessian == "quasi-newton" else self.hessian), [], []
        for s, own in enumerate(self.sources):
            updated.append(self._curvature_source(s, "quasi-newton") if self._updates_suit(s) else sources[s])
            plain.append(own if own.hessians or own.linear else self._rough_source(s))
        self.install(sources, updated if updated != sources else [], plain)

    def _updates_suit(self, s: int) -> bool:
        source, pattern = self.sources[s], self.structure.patterns[s]
        if source.linear or self.hessian != "auto":
            return self.hessian == "quasi-newton" and not source.linear
        widest = COSTLY_WIDTH if source.gradients or source.hessians else DIFFERENCED_WIDTH
        costly = pattern.n > widest and pattern.widest > widest
        return costly and not self.posed.sets[s]._given_hessians

    def _curvature_source(self, s: int, kind: str) -> Source:
        source = self.sources[s]
        if source.linear or source.unmodelled or (source.hessians and kind in ("auto", "exact")):
            return source
        if kind == "none":
            return self.gradient_source(s)
        wrapper = self._approximation(s, kind)
        attach(wrapper, self.structure.stack, s, _UNCOUNTED)
        return wrapper

    def _approximation(self, s: int, kind: str) -> Source:
        structure, box = self.structure, self.posed.box
        if kind == "exact":
            raise ValueError(
                f"hessian='exact' needs second derivatives, which {self.posed.names[s]} does not have: "
                "give Elements a hess or no grad, or use hessian='auto'"
            )
        inner, pattern, method = self.gradient_source(s), structure.patterns[s], structure.settings.method
        if kind == "quasi-newton" and method == "primal-dual":
            inner = self._rough_source(s)
        if kind == "quasi-newton" and method == "primal-dual" and not room_to_keep(pattern):
            return with_block_updates(inner, pattern, box, structure.stack.curvature)
        if kind == "quasi-newton":
            return with_quasi_newton(inner, pattern, box, method == "primal-dual", method != "bundle")
        unit = structure.default_run.scales.unit
        return with_difference_hessians(inner, pattern, box, unit, kind != "differences", self.single[s])
