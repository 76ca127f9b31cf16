"""Elements that a plain Python function returns all at once."""

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._inputs import declared_pattern, fit_pattern, is_complex, paired, real_array, require_unmasked, sparse_rows
from .._native import Reals
from .._sparse.rows import Pattern
from .base import ElementSet, PatternGrew
from .derivatives.probing import probe_pattern
from .derivatives.slopes import Function
from .source import Box, Source, python_routine, source_fields

FEW = 8  # with this few variables, every element is taken to depend on all


class Vectorised(ElementSet):
    """`fun(x, *args)` and, if given, `jac(x, *args)`, for the length of one solve."""

    _opaque = True

    def __init__(
        self, fun: Callable[..., Any], x: Reals, jac: Any, sparsity: Any, args: tuple[Any, ...], name: str
    ) -> None:
        if jac is not None and not callable(jac) and str(jac) not in ("2-point", "3-point", "cs"):
            raise TypeError(f"jac must be a callable, 'cs' or None, not {jac!r:.40}")
        self._fun, self._jac, self._args, self._name = fun, jac if callable(jac) else None, args, name
        self.calls, self._paired = 0, False
        self.count = self._call(x, first=True).size
        if self.count == 0:
            raise ValueError(f"{name} returned no values")
        self._given_gradients = self._jac is not None
        self._met: Pattern | None = None  # the entries of all Jacobians so far
        if sparsity is not None:
            declared = declared_pattern(sparsity, "jac_sparsity", self.count // (1 + self._paired), lists=False)
            self._declared = fit_pattern(declared, "jac_sparsity", x.size).repeated(1 + self._paired)

    def _arguments(self) -> tuple[Any, ...]:
        return self._args

    def _with_data(self, data: tuple[Any, ...]) -> "Vectorised":
        other = copy.copy(self)
        other._args, other.calls = data, 0
        return other

    def _call(self, x: Reals, first: bool = False) -> Reals:
        self.calls += 1
        with np.errstate(all="ignore"):  # a trial point may lie where the function is undefined
            returned = self._fun(x.copy(), *self._args)
        self._paired = is_complex(returned) if first else self._paired
        if self._paired:
            require_unmasked(returned, f"the value of {self._name}")
            returned = paired(np.ravel(returned))
        return real_array(returned, f"the value of {self._name}").flatten()

    def _values(self, x: Reals) -> Reals:
        f = self._call(x)
        if f.size != self.count:
            raise ValueError(
                f"{self._name} returned {self.count} values at first and {f.size} now: its length must not change"
            )
        return f

    def _given_jacobian(self, x: Reals) -> Any:
        assert self._jac is not None
        with np.errstate(all="ignore"):
            returned = self._jac(x.copy(), *self._args)
        name, shape = f"the jac of {self._name}", (self.count // (1 + self._paired), x.size)
        if self._paired:
            matrix = returned if sp.issparse(returned) else np.asarray(returned, complex)
        else:
            matrix = sparse_rows(returned, name) if sp.issparse(returned) else real_array(returned, name)
        if math.prod(matrix.shape) == math.prod(shape) and (matrix.ndim > 2 or (matrix.ndim < 2 and 1 in shape)):
            matrix = matrix.reshape(shape)
        if matrix.shape != shape:
            raise ValueError(f"{name} must have shape {shape}, but has {matrix.shape}")
        return paired(matrix) if self._paired else matrix

    def _pattern(self, x: Reals, box: Box) -> Pattern:
        if self._declared is None and x.size <= FEW:
            return Pattern.full(self.count, x.size)
        if self._jac is None:
            probed = probe_pattern(self._values, x, box)
            return probed if self._declared is None else self._declared.union(probed)
        return self._meet(self._given_jacobian(x))

    def _meet(self, matrix: Any) -> Pattern:
        if self._declared is not None:
            matrix = matrix != 0
        elif not sp.issparse(matrix) and np.count_nonzero(matrix) > 0.5 * matrix.size:
            matrix = np.ones(matrix.shape, bool)
        self._met = (self._met or self._declared or Pattern.of(matrix)).union(Pattern.of(matrix))
        return self._met

    def _gradients(self, pattern: Pattern) -> Function | None:
        """A function for the entries of the Jacobian, unless they are left to differences."""
        rows = pattern.row_of_entry

        def entries(x: Reals) -> Reals:
            matrix = self._given_jacobian(x)
            data = np.asarray(matrix[rows, pattern.indices]).ravel() if rows.size else np.empty(0)
            if np.count_nonzero(data) < np.count_nonzero(matrix.data if sp.issparse(matrix) else matrix):
                self._meet(matrix)
                raise PatternGrew
            return data

        return entries if self._jac else None

    def _source(self, pattern: Pattern, order: int, threads: int = 1) -> Source:
        source, entries = Source(whole=True, **source_fields(pattern)), self._gradients(pattern)
        source.values = python_routine(source, self._values)
        source.gradients = python_routine(source, entries) if entries else 0
        return source
