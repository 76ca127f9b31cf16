"""From a kernel's Python source to a Numba dispatcher."""

from typing import Any

import numba

from . import lowering
from .cache import processor
from .functions import with_globals
from .kernels import Kernel
from .primitives import Primitive

processor()  # readies LLVM for the inline assembly in `short`


def compile_function(function: Any, primitives: dict[str, Any], reorder: bool = False, **options: Any) -> Any:
    """Compile for the annotated types. `primitives` gives code to those that `lowering` does not define."""

    def as_numba(value: Any) -> Any:
        if isinstance(value, Primitive):
            return primitives[value.name] if value.name in primitives else getattr(lowering, value.name)
        return value.compiled if isinstance(value, Kernel) else value

    *kinds, returns = map(lowering.numba_type, function.__annotations__.values())
    extrema = {"max": lowering.larger, "min": lowering.smaller}
    if reorder:
        extrema = {"max": lowering.any_larger, "min": lowering.any_smaller}
    return numba.njit(
        returns(*kinds),
        error_model="numpy",
        fastmath={"contract", "reassoc", "nsz"} if reorder else {"contract"},
        no_cpython_wrapper=True,
        no_cfunc_wrapper=True,
        **options,
    )(with_globals(function, as_numba, extrema))
