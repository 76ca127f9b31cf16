"""Turning what users pass into clean arrays, or into an error that names the argument."""

import sys
import warnings
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp

from ._native import Reals
from ._sparse.rows import Pattern

_DOUBLE = np.dtype(np.float64)


def require_unmasked(value: Any, name: str) -> None:
    """Converting a masked array would bring back the entries that it hides."""
    if type(value).__module__.startswith("numpy.ma") and np.ma.is_masked(value):
        place = ", ".join(map(str, np.argwhere(np.atleast_1d(np.ma.getmaskarray(value)))[0]))
        raise ValueError(f"{name}[{place}] is masked: leave out the masked data, or replace them with .filled(value)")


def real_array(value: Any, name: str) -> Reals:
    if type(value) is np.ndarray and value.dtype is _DOUBLE and value.flags.c_contiguous:
        return value
    require_unmasked(value, name)
    try:
        array = value if type(value) is np.ndarray else np.asarray(value.toarray() if sp.issparse(value) else value)
        if array.dtype.kind not in "cUS" and value is not None:
            return array.astype(np.float64, order="C", copy=False)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold real numbers in a regular shape: {error}") from None
    if array.dtype.kind == "c":
        raise TypeError(f"{name} is complex, but only the elements of the objective may be")
    raise TypeError(f"{name} must hold real numbers, not {value!r:.40}")


def vector(value: Any, name: str, size: int | None = None, finite: bool = True) -> Reals:
    """A flat float64 copy. A row, a column or a single number is a vector too."""
    array = real_array(value, name)
    if array.ndim > 1 and array.size and array.size != max(array.shape):
        raise ValueError(f"{name} must be a vector, but has shape {array.shape}")
    if size is not None and array.size != size:
        raise ValueError(f"{name} must have {size} entries, but has {array.size}")
    array = array.flatten()
    if finite:
        require_finite(array, name)
    return array


def read_point(value: Any, name: str, finite: bool = True) -> tuple[Reals, tuple[int, ...] | None]:
    """A flat copy in C order, and the shape if two or more of its axes are longer than 1."""
    array = real_array(value, name)
    point, shaped = array.flatten(), array.ndim > 1 and array.size > max(array.shape)
    if finite:
        require_finite(array if shaped else point, name)
    return point, array.shape if shaped else None


def spread(value: Any, name: str, size: int, finite: bool = True) -> Reals:
    """A vector of the given size, for which one number may stand."""
    array = vector(value, name, finite=finite)
    return np.full(size, array[0]) if array.size == 1 else vector(array, name, size, finite=False)


def first_not_finite(array: np.ndarray) -> int | None:
    first = np.isfinite(array).tobytes().find(0)  # a reduction has several times the overhead
    return None if first < 0 else first


def require_finite(array: np.ndarray, name: str) -> None:
    if (first := first_not_finite(array)) is not None:
        place = np.unravel_index(first, array.shape)
        raise ValueError(f"{name}[{', '.join(map(str, place))}] is {array[place]}: remove or replace it")


def sparse_rows(value: Any, name: str) -> sp.csr_array:
    """A copy in compressed rows, sorted and without repeats."""
    if value.dtype.kind == "c":
        raise TypeError(f"{name} is complex, but only the elements of the objective may be")
    rows = sp.csr_array(value.reshape(1, -1) if value.ndim == 1 else value, dtype=np.float64, copy=True)
    rows.sum_duplicates()
    return rows


def is_complex(value: Any) -> bool:
    try:
        return bool(np.iscomplexobj(value))
    except ValueError:  # an irregular shape, which its reader reports
        return False


def paired(value: Any) -> Any:
    """The real and the imaginary part of each entry of a vector, or of each row of a matrix, in turn."""
    if sp.issparse(value):
        rows = sp.csr_array(value.reshape(1, -1) if value.ndim == 1 else value)
        both = sp.vstack([rows.real, rows.imag], "csr")
        return both[np.arange(both.shape[0]).reshape(2, -1).T.ravel()]
    array = np.atleast_1d(value)
    return np.stack([array.real, array.imag], axis=1).reshape(-1, *array.shape[1:])


def whole_number(value: Any, name: str, least: int) -> int:
    if type(value) is not int and (np.ndim(value) or np.asarray(value).dtype.kind not in "iuf" or value % 1 != 0):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return int(value)


def positive_number(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, (float, Real)) or not float(value) > 0:
        raise ValueError(f"{name} must be a positive number, not {value!r}")
    return float(value)


def one_of(value: Any, name: str, choices: Any) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"unknown {name} {value!r}: choose from {', '.join(choices)}")
    return value


def declared_pattern(sparsity: Any, name: str, count: int, lists: bool = True) -> Pattern:
    """A pattern from a matrix or, if `lists`, from index lists, whose `n` is -1 until `fit_pattern` sets it."""
    if isinstance(sparsity, Pattern):
        return sparsity
    if not sp.issparse(sparsity) and (not lists or _is_mask(sparsity)):
        sparsity = sp.csr_array(np.atleast_2d(real_array(sparsity, name)))
    rows = sparsity.shape[0] if sp.issparse(sparsity) else len(sparsity)
    if rows != count:
        calls = ": it has a row for each call, and count is the number of calls, whatever each returns" * lists
        raise ValueError(f"{name} has {rows} rows, but there are {count} elements{calls}")
    if sp.issparse(sparsity):
        return Pattern.of(sparsity)
    try:
        widths, flat = [len(row) for row in sparsity], np.array([j for row in sparsity for j in row])
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a sparse matrix, or a list of index lists") from None
    if flat.size and (flat.dtype.kind not in "iuf" or np.any(flat % 1 != 0)):
        raise TypeError(f"{name} must hold whole numbers")
    elements, outside = np.repeat(np.arange(count), widths), np.flatnonzero((flat < 0) | (flat >= 2**31 - 1))
    if outside.size:
        raise ValueError(f"{name}: element {elements[outside[0]]} has the index {flat[outside[0]]}, outside 0..n-1")
    columns = flat.astype(np.int32)
    listed = sp.coo_array((np.ones(flat.size), (elements, columns)), shape=(count, int(columns.max(initial=0)) + 1))
    return Pattern.of(listed)._replace(n=-1)


def _is_mask(sparsity: Any) -> bool:
    """Whether a dense array marks entries. Three or more zeros and ones in a row cannot be a list of indices."""
    if not isinstance(sparsity, np.ndarray) or sparsity.ndim != 2:
        return False
    return sparsity.dtype == bool or (sparsity.shape[1] > 2 and bool(np.isin(sparsity, (0, 1)).all()))


def fit_pattern(pattern: Pattern, name: str, n: int) -> Pattern:
    if pattern.n == n:
        return pattern
    if pattern.n >= 0:
        raise ValueError(f"{name} has {pattern.n} columns, but x has {n} entries")
    if (outside := np.flatnonzero(pattern.indices >= n)).size:
        element, index = pattern.row_of_entry[outside[0]], pattern.indices[outside[0]]
        raise ValueError(f"{name}: element {element} has the index {index}, outside 0..{n - 1}")
    return pattern._replace(n=n)


def warn(message: str) -> None:
    """Warn at the user's own line."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("nbminimax.", "contextlib")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
