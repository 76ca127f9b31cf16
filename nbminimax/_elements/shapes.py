"""Functions of a matrix, as functions of its entries in C order."""

from collections.abc import Callable
from typing import Any, NamedTuple

from .._native import Reals

Shape = tuple[int, ...] | None  # None for a flat x


class Reshaping(NamedTuple):
    """A plain callable that gets x in a shape. It pickles if the function does."""

    function: Callable[..., Any]
    shape: tuple[int, ...]

    def __call__(self, x: Reals, *args: Any) -> Any:
        return self.function(x.reshape(self.shape), *args)


def reshaping(function: Any, shape: Shape) -> Any:
    """What is not callable, such as a `jac` that is a word, stays as it is."""
    return Reshaping(function, shape) if shape and callable(function) else function


def with_shape(functions: dict[str, Any], shape: Shape) -> dict[str, Any]:
    """The functions of an `Elements`, for Numba to compile."""
    return {name: _compilable(name, function, shape) for name, function in functions.items()} if shape else functions


def _compilable(name: str, function: Any, shape: tuple[int, ...]) -> Callable[..., Any]:
    def fun(k: int, x: Reals, *args: Any) -> Any:
        return function(k, x.reshape(shape), *args)

    def grad(k: int, x: Reals, g: Reals, *args: Any) -> None:
        function(k, x.reshape(shape), g.reshape(shape), *args)

    def hess(k: int, x: Reals, h: Reals, *args: Any) -> None:
        function(k, x.reshape(shape), h, *args)

    return fun if name == "fun" else grad if name == "grad" else hess
