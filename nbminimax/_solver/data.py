"""New data for the element sets of a `Solver`: checked against the shapes that it was given, and cut into problems."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Number
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._elements.base import ElementSet
from .._inputs import require_unmasked


@dataclass(eq=False)
class Varying:
    """A number or an array that has an entry for each problem."""

    name: str
    rows: np.ndarray
    dtype: np.dtype  # in which the elements take it
    number: bool

    def __getitem__(self, i: int) -> Any:
        return self.dtype.type(self.rows[i]) if self.number else self.rows[i].astype(self.dtype, order="C")


class Data:
    def __init__(self, sets: list[ElementSet], data: Any, listed: bool, batch: bool) -> None:
        self.prepared, self.batch = sets, batch
        self.varying: list[Varying] = []
        if not listed or data is None:
            data = [data] * len(sets)
        elif not isinstance(data, list) or len(data) != len(sets):
            raise ValueError(f"fun is a list of {len(sets)} sets, so data must be a list with an entry for each")
        names = [f"data[{s}]" if listed else "data" for s in range(len(sets))]
        self.trees = [self._read(*each) for each in zip(sets, data, names, strict=True)]

    @property
    def counts(self) -> dict[str, int]:
        return {varying.name: len(varying.rows) for varying in self.varying}

    def _read(self, elements: ElementSet, given: Any, name: str) -> Any:
        prepared = elements._arguments()
        if given is None:
            return prepared
        if prepared is None or (isinstance(prepared, tuple) and not prepared):
            raise ValueError(f"{name} has nothing to replace: that set was given no args")
        if isinstance(prepared, tuple) and not isinstance(given, tuple):
            if len(prepared) > 1:
                raise ValueError(f"{name} must be a tuple of {len(prepared)}, like args")
            return (self._match(prepared[0], given, name),)
        if isinstance(prepared, np.ndarray):  # the b of a Linear, for which one number may stand
            given = np.full(prepared.shape, given) if isinstance(given, Number) else given
        return self._match(prepared, given, name)

    def _match(self, prepared: Any, given: Any, name: str) -> Any:
        if isinstance(prepared, tuple):
            if not isinstance(given, tuple) or len(given) != len(prepared):
                raise ValueError(f"{name} must be a tuple of {len(prepared)}, as it was given to Solver")
            pairs = enumerate(zip(prepared, given, strict=True))
            return _like(prepared, [self._match(old, new, f"{name}[{i}]") for i, (old, new) in pairs])
        if (old := _numbers(prepared)) is None:
            return given
        if (new := _numbers(given)) is None:
            raise TypeError(f"{name} must hold numbers in a regular shape")
        dtype, number = np.result_type(old, new), isinstance(prepared, Number | np.generic)
        if new.shape == old.shape:
            keeps_type = not number and not isinstance(prepared, np.ndarray)  # such as a list or a data frame
            keeps_type &= (new.dtype.kind == "c") == (dtype.kind == "c")
            return given if keeps_type else Varying(name, new[None], dtype, number)[0]
        if self.batch and new.shape[1:] == old.shape:
            self.varying.append(Varying(name, new, dtype, number))
            return self.varying[-1]
        leading = ", or one more axis before that," if self.batch else ","
        raise ValueError(f"{name} must have the shape {old.shape}{leading} but has {new.shape}")

    def sets_with(self, entry: Callable[[Varying], Any]) -> list[ElementSet]:
        """The sets, with `entry` in place of all that varies."""

        def pick(tree: Any) -> Any:
            if isinstance(tree, tuple):
                return _like(tree, [pick(item) for item in tree])
            return entry(tree) if isinstance(tree, Varying) else tree

        return [elements._with_data(pick(tree)) for elements, tree in zip(self.prepared, self.trees, strict=True)]

    def sets(self, i: int) -> list[ElementSet]:
        """Those of problem i."""
        return self.sets_with(lambda varying: varying[i])


def _numbers(value: Any) -> np.ndarray | None:
    if sp.issparse(value) or not (isinstance(value, Number | list | tuple | range) or hasattr(value, "__array__")):
        return None
    require_unmasked(value, "data")
    try:
        array = np.asarray(value)
    except ValueError:
        return None
    return array if array.dtype.kind in "biufc" else None


def _like(model: tuple[Any, ...], items: list[Any]) -> tuple[Any, ...]:
    return type(model)(*items) if hasattr(model, "_fields") else tuple(items)
