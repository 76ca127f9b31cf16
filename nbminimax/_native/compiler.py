"""From a kernel's Python source to a Numba dispatcher."""

from functools import cache
from typing import Any

import numba
from llvmlite import ir
from numba.core import callconv
from numba.core.registry import cpu_target
from numba.extending import lower_builtin

from . import lowering
from .functions import with_globals
from .objects import LINKED, processor
from .primitives import Compilable, Primitive

SMALL = 120  # lines of LLVM code


def _check_numba() -> None:
    """Kernels are called as status = f(&result, &exception, arguments...), and `kernels` reads the exception."""
    if numba.config.DISABLE_JIT:
        raise RuntimeError(
            "nbminimax cannot run with NUMBA_DISABLE_JIT set: its core passes addresses of machine code, and has no "
            "form in plain Python. Unset it. To debug an element function, call it yourself, or pass minimize a plain "
            "callable that returns all values"
        )
    try:
        convention = cpu_target.target_context.call_conv
        called = convention.get_function_type(numba.float64, [numba.int64])
        found = (
            [getattr(callconv, f"RETCODE_{name}").constant for name in ("OK", "EXC", "NONE")],
            [_word(kind) for kind in (called.return_type, *called.args)],
            [_word(kind) for kind in callconv.excinfo_t.elements],
        )
    except (AttributeError, TypeError):
        found = None
    if found != ([0, -1, -2], ["i32", "*", "*", "i64"], ["*", "i32", "*", "*", "i32"]):
        raise RuntimeError(
            f"Numba {numba.__version__} calls compiled functions in a way that this release of nbminimax does not "
            "know: upgrade nbminimax, or install an earlier Numba"
        )


def _word(kind: Any) -> str:
    return "*" if isinstance(kind, ir.PointerType) else str(kind)


_check_numba()
processor()  # readies LLVM for the inline assembly in `short`


@cache
def _callee(kernel: Compilable) -> Any:
    """A small kernel is handed to Numba, which inlines it. A large one is called by name: Numba would otherwise
    optimise and emit it again in every function above it, which takes most of the time to compile."""
    (result,) = kernel.compiled.overloads.values()
    if result.library.get_llvm_str().count("\n") < SMALL:
        return kernel.compiled
    LINKED[result.fndesc.llvm_func_name] = result.library
    signature = result.signature

    def name() -> None: ...

    lowering.typed(name)(lambda *kinds: signature if len(kinds) == len(signature.args) else None)
    lower_builtin(name, *signature.args)(
        lambda context, builder, _, args: context.call_internal(builder, result.fndesc, signature, args)
    )
    return name


def compile_function(
    function: Any, primitives: dict[str, Any], liberties: tuple[str, ...] = ("contract",), **options: Any
) -> Any:
    """Compile for the annotated types, with LLVM's fast-math flags `liberties`.

    `primitives` gives code to those that `lowering` does not define.
    """

    def as_numba(value: Any) -> Any:
        if isinstance(value, Primitive):
            return primitives[value.name] if value.name in primitives else getattr(lowering, value.name)
        return _callee(value) if isinstance(value, Compilable) else value

    *kinds, returns = map(lowering.numba_type, function.__annotations__.values())
    extrema = {"max": lowering.larger, "min": lowering.smaller}
    if "reassoc" in liberties:
        extrema = {"max": lowering.any_larger, "min": lowering.any_smaller}
    return numba.njit(
        returns(*kinds),
        error_model="numpy",
        fastmath=set(liberties),
        no_cpython_wrapper=True,
        no_cfunc_wrapper=True,
        **options,
    )(with_globals(function, as_numba, extrema))
