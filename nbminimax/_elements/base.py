"""What all element sets have in common."""

from abc import abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._inputs import read_point
from .._native import Reals
from .._sparse.rows import Pattern, first_outside
from .derivatives.differences import gradient_error, lengthen_steps, with_difference_gradients
from .source import GRADIENTS, VALUES, Box, Source, sweep

NO_CONTEXT = nullcontext()


class PatternGrew(Exception):
    """A set met a derivative that its source cannot hold. Asked again, it gives a pattern and a source that can."""


class Halted(Exception):
    """A routine of the user's asks for the run to end."""


class CannotCompile(Exception):
    """Its text is the reason."""


class FinalPattern(Pattern):
    """A pattern that is known to hold at every x."""


class Doubt(NamedTuple):
    """What a set has made for itself, of this order and above, cannot be believed."""

    order: int
    element: int

    def describe(self, element: str) -> str:
        return (
            f"the compiled value of {element} is not the one that Python gives, so fun runs as plain Python, slowly, "
            "and differences are used. Look for integers that overflow, and for arrays that share memory",
            f"the automatic derivatives of {element} disagree with its values, so differences are used. "
            "Look for a branch that only special points take, such as a tie or a zero",
            f"the automatic second derivatives of {element} disagree with its values, so differences are used for "
            "them. Look for a branch that only special points take, or for the square of a length that is zero",
        )[self.order]


class ElementSet:
    """Functions f_k(x), k = 0, ..., count - 1, that are evaluated together."""

    count: int
    _declared: Pattern | None = None
    _paired = False  # whether it is the real form of a complex set: the two parts of each element in turn
    _opaque = False  # whether it is a plain function, whose precision is not known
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
        point, shape = read_point(x, "x", finite=False)
        own = self._in_shape(shape)
        real = own._real()
        f = real._values(point)
        if (sound := real._sound_at(point, Box.unbounded(point.size), VALUES, f)) is not real:
            f = sound._values(point)
        return f if real is own else f.view(complex)

    def _values(self, x: Reals) -> Reals:
        return self._sweep(self._source(no_pattern(self.count, x.size), VALUES), VALUES, x)

    def jacobian(self, x: Any) -> sp.csr_array:
        """The gradients of all f_k at x.

        Parameters
        ----------
        x : array_like of shape (n,)

        Returns
        -------
        scipy.sparse.csr_array of shape (count, n)
        """
        point, shape = read_point(x, "x")
        own = self._in_shape(shape)
        real = own._real()
        box = Box.unbounded(point.size)
        rows = real._sound_at(point, box, GRADIENTS)._jacobian(point, box)
        return rows if real is own else sp.csr_array(rows[::2] + 1j * rows[1::2])

    def _in_shape(self, shape: tuple[int, ...] | None) -> "ElementSet":
        """The set whose Python functions get x in this shape, if there is one. Its own methods still take it flat."""
        return self

    def _real(self) -> "ElementSet":
        """The set as the solver sees it: itself, unless it is complex."""
        return self

    def _cleared(self, source: Source, box: Box, x: Reals, f: Reals, every: bool, curved: bool) -> bool:
        """A short cut to having no `_doubt`, given the Jacobian and the curvature that a run holds at x.

        Unless `curved` is set, the run may be doing without curvature.
        """
        return False

    def _doubt(self, source: Source, pattern: Pattern, box: Box, x: Reals, f: Reals, every: bool) -> Doubt | None:
        """Check what the set has compiled or differentiated by itself in this source, at x, where the values are f.

        Unless `every` is set, a sample of the elements will do.
        """
        return None

    def _doubting(self, order: int) -> "ElementSet":
        """The same set without its own routines of that order and above."""
        raise NotImplementedError

    def _sound_at(self, x: Reals, box: Box, order: int, f: Reals | None = None) -> "ElementSet":
        """The set itself, or with a warning one that does without what is wrong at x. `f` are the values, if known."""
        return self

    def _jacobian(self, x: Reals, box: Box) -> sp.csr_array:
        pattern = self._first_pattern(x, box)
        source = self._source(pattern, GRADIENTS)
        with self._evaluating(source):
            differentiable = source if source.gradients else with_difference_gradients(source, pattern, x, box)
            return pattern.matrix(evaluate(differentiable, GRADIENTS, x))

    def _jacobians_near(self, x: Reals, box: Box) -> tuple[Callable[[Reals], sp.csr_array], float]:
        """A function for the Jacobian near x, as exact as it can be had, and the relative error of any differences."""
        if (sound := self._sound_at(x, box, GRADIENTS)) is not self:
            return sound._jacobians_near(x, box)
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

    def _unmodelled(self, x: Reals, y: Reals, d: Reals) -> Reals:
        """The slopes of Σ y f at x + d that its quadratic model misses, as far as the set knows them."""
        return np.zeros(x.size)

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
        return NO_CONTEXT

    def _blame_data(self) -> str:
        """A remark for the message about a value that is not finite."""
        return ""


def no_pattern(count: int, n: int) -> Pattern:
    """It serves a source that is asked for values alone."""
    return Pattern(np.zeros(count + 1, np.int32), np.empty(0, np.int32), n)


def evaluate(source: Source, order: int, x: Reals) -> Reals:
    out = np.empty(source.count if order == VALUES else source.indices.size)
    sweep(source, order, 0, source.count, x.copy(), out)
    return out
