"""How users say what the objective is."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from .._inputs import one_of, positive_number, real_array, spread, vector
from .._native import Reals

# For each named objective: whether every element is a group of its own, and the slopes.
NAMED = {
    "max": (False, (1.0,)),
    "max_abs": (False, (1.0, -1.0)),
    "sum_abs": (True, (1.0, -1.0)),
    "sum": (True, (1.0,)),
    "sum_pos": (True, (1.0, 0.0)),
}


@dataclass(frozen=True)
class Outer:
    """A smooth, convex and increasing function h of the groups' maxima z.

    Parameters
    ----------
    value : callable
        ``value(z)`` returns h(z).
    gradient : callable
        ``gradient(z)`` returns a vector with no negative entry.
    hessian : callable
        ``hessian(z)`` returns a matrix, or a vector if the Hessian is diagonal.
    """

    value: Callable[[Reals], float]
    gradient: Callable[[Reals], Any]
    hessian: Callable[[Reals], Any]

    def __post_init__(self) -> None:
        for name in ("value", "gradient", "hessian"):
            if not callable(getattr(self, name)):
                raise TypeError(f"the {name} of an Outer must be a function of z")


class Objective:
    """F = Σ weights[i] F_i, or outer(F_1, ..., F_m), where F_i is the largest piece ``slope * f_k`` in group i.

    Parameters
    ----------
    groups : array_like of int
        The group of each element, numbered from 0 without gaps.
    slopes : tuple
        Every element gives its group one piece for each entry, which is a number or one number per element.
        ``(1, -1)`` is an absolute value, and ``(1, 0)`` a hinge.
    weights : array_like, optional
        A positive number for each group.
    outer : Outer, optional
        In place of the weighted sum.
    """

    def __init__(
        self, groups: Any, *, slopes: tuple[Any, ...] = (1,), weights: Any = None, outer: Outer | None = None
    ) -> None:
        labels = vector(groups, "groups")
        if labels.size == 0 or np.any(labels % 1 != 0) or labels.min() < 0:
            raise ValueError("groups must give each element a whole number from 0")
        present = np.unique(labels)
        if present[-1] >= present.size:
            empty = np.flatnonzero(present != np.arange(present.size))[0]
            raise ValueError(f"group {empty} is empty: number the groups from 0 without gaps")
        if not isinstance(slopes, tuple) or not slopes:
            raise TypeError(
                "slopes must be a tuple with an entry for each piece, as anything else is ambiguous: "
                "write (1, -1) for two pieces, or (array,) for one piece with a slope for each element"
            )
        if outer is not None and not isinstance(outer, Outer):
            raise TypeError("outer must be an Outer(value, gradient, hessian)")
        if outer is not None and weights is not None:
            raise ValueError("give weights or outer, not both: put the weights into the outer function")
        self.groups = labels.astype(np.int32)
        self.slopes = tuple(spread(slope, f"slopes[{i}]", labels.size) for i, slope in enumerate(slopes))
        self.weights = spread(1.0 if weights is None else weights, "weights", present.size)
        self.outer = outer
        if self.weights.min() <= 0:
            raise ValueError(f"weights must be positive, but weights[{self.weights.argmin()}] is {self.weights.min()}")


class Norms:
    """F = the sum, or the largest, of ``weights[i]`` times the Euclidean norm of block i.

    Parameters
    ----------
    size : int or array_like of int
        The blocks are runs of consecutive elements: all of this length, or one of each length given.
    combine : {"sum", "max"}
    weights : float or array_like, optional
        A positive number, or one for each block.
    """

    def __init__(self, size: Any, combine: str = "sum", *, weights: Any = None) -> None:
        self.size = _block_sizes(size)
        self.combine = one_of(combine, "combine", ("sum", "max"))
        self.weights = _weights(weights, "block")


class Huber:
    """F = Σ weights[i] ρ(r_i), where r_i is the norm of block i, and ρ(r) is r² up to δ and 2δr − δ² beyond.

    That is twice the cost of ``scipy.optimize.least_squares(loss="huber", f_scale=delta)``.

    Parameters
    ----------
    delta : float
        The size of the largest residual that is no outlier.
    size : int or array_like of int
        The blocks, as in `Norms`. By default each element is one.
    weights : float or array_like, optional
        A positive number, or one for each block.
    """

    def __init__(self, delta: float, size: Any = 1, *, weights: Any = None) -> None:
        self.delta = positive_number(delta, "delta")
        if self.delta == np.inf:
            raise ValueError("delta must be finite: without outliers, the loss is 'sum_squares'")
        self.size, self.weights = _block_sizes(size), _weights(weights, "block")


class Quantile:
    """F = Σ weights[k] (τ max(−f_k, 0) + (1 − τ) max(f_k, 0)).

    If f is the model less the data, as `Linear` gives it, the share τ of the data lies below the fit.

    Parameters
    ----------
    tau : float
        Between 0 and 1.
    weights : float or array_like, optional
        A positive number, or one for each element.
    """

    def __init__(self, tau: float, *, weights: Any = None) -> None:
        if not isinstance(tau, Real) or not 0 < float(tau) < 1:
            raise ValueError(f"tau is a share of the data, so it must lie strictly between 0 and 1, not {tau!r}")
        self.tau: float = float(tau)
        self.weights: Reals = _weights(weights, "element")


def _block_sizes(size: Any) -> int | np.ndarray:
    sizes = vector(size, "size")
    if sizes.size == 0 or np.any(sizes % 1 != 0) or sizes.min() < 1:
        raise ValueError("size must be a whole number of elements, at least 1, or such a number for each block")
    return sizes.astype(np.int64) if np.ndim(size) else int(sizes[0])


def _weights(given: Any, of: str) -> Reals:
    weights = vector(1.0 if given is None else given, "weights")
    if (weights <= 0).any():
        i = weights.argmin()
        raise ValueError(f"weights must be positive, but weights[{i}] is {weights[i]}: leave that {of} out")
    return weights


def outer_derivatives(outer: Outer, z: Reals) -> tuple[float, Reals, Reals] | None:
    """h, its gradient and its Hessian at z, checked. None where they overflow or vanish in rounding."""
    try:
        with np.errstate(all="ignore"):
            value = vector(outer.value(z.copy()), "the outer function's value", 1, finite=False)[0]
            gradient = vector(outer.gradient(z.copy()), "the outer function's gradient", z.size, finite=False)
            hessian = real_array(outer.hessian(z.copy()), "the outer function's Hessian")
    except OverflowError:
        return None
    if hessian.shape not in ((z.size,), (z.size, z.size)) and hessian.size * z.size != 1:
        raise ValueError(
            f"the outer function's Hessian must have shape ({z.size},) or ({z.size}, {z.size}), not {hessian.shape}"
        )
    if not (np.isfinite(value) and np.isfinite(gradient).all() and np.isfinite(hessian).all()):
        return None
    if gradient.min() < 0:
        raise ValueError(
            f"the outer function must be increasing, but is decreasing in z[{gradient.argmin()}] at z = {z}"
        )
    lowest = np.linalg.eigvalsh(hessian)[0] if hessian.ndim == 2 else hessian.min()
    if lowest < -1e-8 * np.abs(hessian).max() - 1e-14 * gradient.max():
        raise ValueError(f"the outer function is not convex: its Hessian has the eigenvalue {lowest:.3g} at z = {z}")
    return value, np.maximum(gradient, 1e-150), hessian
