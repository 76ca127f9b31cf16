"""What all element sets have in common."""

from abc import abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._inputs import vector
from .._native import Reals
from .._sparse.rows import Pattern, first_outside
from .derivatives.differences import gradient_error, lengthen_steps, with_difference_gradients
from .source import GRADIENTS, VALUES, Box, Source, sweep


class PatternGrew(Exception):
    """A set met a derivative that its source cannot hold. Asked again, it gives a pattern and a source that can."""


class CannotCompile(Exception):
    """Its text is the reason."""


class FinalPattern(Pattern):
    """A pattern that is known to hold at every x."""


class ElementSet:
    """Functions f_k(x), k = 0, ..., count - 1, that are evaluated together."""

    count: int
    _declared: Pattern | None = None
    _paired = False  # whether it is the real form of a complex set: the two parts of each element in turn
    _equations = False  # whether the elements are known to have a common root
    _thread_safe = False
    _given_gradients = False  # written by the user, so they must be checked
    _given_hessians = False

    def values(self, x: Any) -> np.ndarray:
        """All f_k(x).

        Parameters
        ----------
        x : array_like of shape (n,)

        Returns
        -------
        ndarray of shape (count,)
        """
        point = vector(x, "x", finite=False)
        real = self._real()
        f = real._values(point)
        return f if real is self else f.view(complex)

    def _values(self, x: Reals) -> Reals:
        nothing = Pattern(np.zeros(self.count + 1, np.int32), np.empty(0, np.int32), x.size)
        return self._sweep(self._source(nothing, VALUES), VALUES, x)

    def jacobian(self, x: Any) -> sp.csr_array:
        """The gradients of all f_k at x.

        Parameters
        ----------
        x : array_like of shape (n,)

        Returns
        -------
        scipy.sparse.csr_array of shape (count, n)
        """
        point = vector(x, "x")
        real = self._real()
        rows = real._jacobian(point, Box.unbounded(point.size))
        return rows if real is self else sp.csr_array(rows[::2] + 1j * rows[1::2])

    def _real(self) -> "ElementSet":
        """The set as the solver sees it: itself, unless it is complex."""
        return self

    def _jacobian(self, x: Reals, box: Box) -> sp.csr_array:
        pattern = self._first_pattern(x, box)
        source = self._source(pattern, GRADIENTS)
        with self._evaluating(source):
            differentiable = source if source.gradients else with_difference_gradients(source, pattern, x, box)
            return pattern.matrix(evaluate(differentiable, GRADIENTS, x))

    def _jacobians_near(self, x: Reals, box: Box) -> tuple[Callable[[Reals], sp.csr_array], float]:
        """A function for the Jacobian near x, as exact as it can be had, and the relative error of any differences."""
        pattern = self._first_pattern(x, box)
        source = self._source(pattern, GRADIENTS)
        if source.gradients or source.linear:
            return lambda at: self._jacobian(at, box), 0.0
        with self._evaluating(source):
            differenced = with_difference_gradients(source, pattern, x, box)
            lengthen_steps(differenced, x)

        def jacobian(at: Reals) -> sp.csr_array:
            with self._evaluating(source):
                return pattern.matrix(evaluate(differenced, GRADIENTS, at))

        return jacobian, gradient_error(differenced)

    def _first_pattern(self, x: Reals, box: Box) -> Pattern:
        """The pattern at a point that the user gave, where the declared one must hold."""
        pattern, declared = self._pattern(x, box), self._declared
        if declared is not None and pattern.indices.size > declared.indices.size:
            p = first_outside(pattern.indptr, pattern.indices, declared.indptr, declared.indices)
            raise ValueError(
                f"element {pattern.row_of_entry[p]} depends on variable {pattern.indices[p]}, "
                "which its sparsity pattern lacks"
            )
        return pattern

    def _sweep(self, source: Source, order: int, x: Reals) -> Reals:
        with self._evaluating(source):
            return evaluate(source, order, x)

    @abstractmethod
    def _pattern(self, x: Reals, box: Box) -> Pattern:
        """The variables on which the elements depend near x."""

    @abstractmethod
    def _source(self, pattern: Pattern, order: int, threads: int = 1) -> Source:
        """Routines for one solve, with such derivatives up to `order` as the set has of its own."""

    def _gives_up_gradients(self, x: Reals, box: Box) -> bool:
        """Whether the set finds its gradients unsound at x. From then on it leaves them to differences."""
        return False

    def _constant_jacobian(self) -> Reals | None:
        """Its entries, if the set is linear."""
        return None

    def _arguments(self) -> Any:
        """The data that a Solver may replace: a tuple of args, an array, or None."""
        return None

    def _with_data(self, data: Any) -> "ElementSet":
        """The same set for other data of the same shapes."""
        return self

    def _evaluating(self, source: Source) -> AbstractContextManager[None]:
        """Surrounds all use of a source: the place to take a lock, or to explain a failure."""
        return nullcontext()

    def _blame_data(self) -> str:
        """A remark for the message about a value that is not finite."""
        return ""


def evaluate(source: Source, order: int, x: Reals) -> Reals:
    out = np.empty(source.count if order == VALUES else source.indices.size)
    sweep(source, order, 0, source.count, x.copy(), out)
    return out
