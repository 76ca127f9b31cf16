"""The table of stand-ins, and tools for writing them."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload, register_jitable
from numba.np.numpy_support import as_dtype

STAND_INS: dict[Any, Any] = {}  # by NumPy's function, or by the name of a method of arrays
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}
helper = register_jitable(**_OPTIONS)


def stand_in(*originals: Any, literal: bool = False) -> Callable[[Any], Any]:
    """Decorates a function from the types of the arguments to code for them, as for Numba's `overload`."""

    def register(choose: Any) -> Any:
        def name(*args: Any, **keywords: Any) -> Any: ...

        name.__name__ = name.__qualname__ = getattr(originals[0] if originals else None, "__name__", choose.__name__)
        overload(name, _OPTIONS, strict=False, prefer_literal=literal)(choose)
        name.parameters = inspect.signature(choose)  # type: ignore[attr-defined]
        STAND_INS.update(dict.fromkeys(originals, name))
        return name

    return register


def takes(stand_in: Any, count: int, keywords: list[str]) -> bool:
    """Whether it has parameters for so many arguments and these keywords."""
    try:
        return bool(stand_in.parameters.bind(*range(count), **dict.fromkeys(keywords)))
    except TypeError:
        return False


def written(parameters: str, lines: list[str], **names: Any) -> Any:
    """A function whose shape depends on the number of arguments or of dimensions."""
    scope = {"np": np, **names}
    exec("\n    ".join([f"def generated({parameters}):", *lines]), scope)
    return scope["generated"]


def absent(kind: Any) -> bool:
    return kind is None or isinstance(kind, types.NoneType) or (isinstance(kind, types.Omitted) and kind.value is None)


def is_array(kind: Any) -> bool:
    return isinstance(kind, types.Array)


def item_type(*kinds: Any, least: Any = np.int64) -> Any:
    """NumPy's type for the items of a result made from these arrays, sequences and numbers."""

    def items(kind: Any) -> list[Any]:
        if isinstance(kind, types.BaseTuple):
            return [item for part in kind for item in items(part)]
        if isinstance(kind, types.Array | types.List):
            return items(kind.dtype)
        return [as_dtype(types.unliteral(kind))] if isinstance(kind, types.Number | types.Boolean) else [np.float64]

    return np.result_type(least, *(item for kind in kinds for item in items(kind))).type
