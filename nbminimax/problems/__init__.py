"""The test collections TEST14 and TEST15, at any size."""

from dataclasses import dataclass
from typing import Any

from .._elements.base import ElementSet
from .._elements.compiled import Elements
from .._inputs import one_of, whole_number
from .._native import Reals
from . import _test14, _test15

__all__ = ["Problem", "load"]

_COLLECTIONS = {"test14": (_test14.PROBLEMS, "max"), "test15": (_test15.PROBLEMS, "sum_abs")}


@dataclass(frozen=True)
class Problem:
    """A problem, ready for ``minimize(p.elements, p.x0, p.objective, bounds=p.bounds, constraints=p.constraints)``.

    Attributes
    ----------
    elements : element set
    x0 : ndarray
    objective : str or Objective
        In a collection, its usual one.
    bounds : scipy.optimize.Bounds or None
    constraints : tuple
    max_step : float or None
        The collection's XMAX, for the published methods. The default method does not need it.
    name : str
    """

    elements: ElementSet
    x0: Reals
    objective: Any = "max"
    bounds: Any = None
    constraints: Any = ()
    max_step: float | None = None
    name: str = ""


def load(collection: str, number: int, n: int = 200) -> Problem:
    """A built-in problem. Its element function is compiled when first used.

    Parameters
    ----------
    collection : {"test14", "test15"}
    number : int
        From 1 to 22.
    n : int
        The number of variables, rounded down to one that the problem admits.

    Returns
    -------
    Problem
    """
    definitions, objective = _COLLECTIONS[one_of(str(collection).lower(), "collection", _COLLECTIONS)]
    if whole_number(number, "the problem number", 1) > len(definitions):
        raise ValueError(f"{collection} has problems 1 to {len(definitions)}, not {number}")
    definition = definitions[int(number) - 1]
    n = whole_number(n, f"n for {collection}:{number}", definition.least)
    n -= (n - definition.least) % definition.stride
    elements = Elements(definition.element, definition.count(n))
    return Problem(elements, definition.start(n), objective, max_step=float(definition.max_step), name=definition.name)
