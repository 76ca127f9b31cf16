"""How users put a limit on an objective."""

import math
from numbers import Real
from typing import Any

import numpy as np

from .objective import Objective


class Limit:
    """The constraint that an objective of some elements is at most a number.

    Its entry in `constraint_multipliers` is one number: the rate at which F falls as `at_most` rises.

    Parameters
    ----------
    fun : Elements, Linear, Fortran elements, callable, or a list of them
    objective
        As in `minimize`, but without an `outer`.
    at_most : float
    jac, jac_sparsity, args
        For a plain callable, as in `minimize`.

    Examples
    --------
    >>> budget = Limit(Linear([[1, 0], [0, 1]]), "sum_abs", 1)
    >>> minimize(Linear([[1, 0], [0, 1]], [2, 1.5]), [0, 0], "sum_squares", constraints=budget).x.round(6)
    array([0.75, 0.25])
    """

    def __init__(
        self, fun: Any, objective: Any, at_most: float, *, jac: Any = None, jac_sparsity: Any = None, args: Any = ()
    ) -> None:
        entries = objective if isinstance(objective, list | tuple) else [objective]
        if any(isinstance(entry, Objective) and entry.outer for entry in entries):
            raise ValueError("a Limit takes no objective with an outer function: use weights, or a named loss")
        self.fun, self.objective, self.at_most = fun, objective, read_at_most(at_most, "at_most")
        self.jac, self.jac_sparsity, self.args = jac, jac_sparsity, args


def read_at_most(value: Any, name: str) -> float:
    value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be one real number, not {value!r:.40}")
    if not float(value) > -math.inf:
        raise ValueError(f"{name} is {value}, which cannot be met; use inf for no limit")
    return float(value)
