"""Compiling a sweep around a user's functions, and storing their args where it can read them."""

import re
from collections import ChainMap
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.errors import NumbaError
from numba.core.registry import cpu_target
from numba.extending import intrinsic, is_jitted
from numba.np.arrayobj import populate_array

from ..._native import compiler as native
from ..._native.functions import is_own, with_globals
from ..._native.lowering import I64
from ..._native.objects import Assembly, assembly_of
from ..base import CannotCompile
from ..derivatives.autodiff import outputs, recording, variables
from ..derivatives.autodiff.jets import Jet
from .arguments import is_plain
from .arrays import Compiler
from .obstacles import explain

_NO_WRAPPERS: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def _jitted(function: Any, done: dict[Any, Any], options: dict[str, Any], inline: bool = False) -> Any:
    """Compile the function and its helpers afresh: for any number type, with checked indices and IEEE division."""
    function = getattr(function, "py_func", function)
    if function not in done:
        done[function] = function  # a recursive function then fails to compile, instead of looping here

        def helper(value: Any) -> Any:
            return _jitted(value, done, options) if is_own(value) or is_jitted(value) else value

        compiler = numba.njit(error_model="numpy", boundscheck=True, forceinline=inline, **_NO_WRAPPERS, **options)
        done[function] = compiler(with_globals(function, helper))
    return done[function]


def _array(context: Any, builder: Any, kind: Any, data: Any, shape: list[Any]) -> Any:
    """A C-contiguous view."""
    strides = [I64(context.get_abi_sizeof(context.get_data_type(kind.dtype)))]
    for length in reversed(shape):
        strides.insert(0, builder.mul(strides[0], length))
    array = context.make_array(kind)(context, builder)
    populate_array(array, data=data, shape=shape, strides=strides[1:], itemsize=strides[-1], meminfo=None)
    return array._getvalue()


def _array_view(dimensions: int) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data, size = cgutils.unpack_tuple(builder, args[0], 2)
        return _array(context, builder, signature.return_type, data, [size] if dimensions == 1 else [args[1]] * 2)

    return emit


_as_vector = intrinsic(lambda typing, span: (types.float64[::1](span), _array_view(1)))
_as_square = intrinsic(lambda typing, span, order: (types.float64[:, ::1](span, types.int64), _array_view(2)))


def _loader(args: tuple[Any, ...]) -> Any:
    """It reads what `Arguments` has stored for args of these types."""
    kinds = numba.typeof(args)

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        words, position = builder.extract_value(given[0], 0), 0

        def read(kind: Any) -> Any:
            nonlocal position
            place = builder.bitcast(builder.gep(words, [I64(position)]), context.get_value_type(kind).as_pointer())
            position += _words(kind)
            return builder.load(place, align=8)

        def rebuild(arg: Any, kind: Any) -> Any:
            if isinstance(arg, tuple):
                return context.make_tuple(builder, kind, [rebuild(*pair) for pair in zip(arg, kind, strict=True)])
            if isinstance(arg, np.ndarray) and is_plain(arg):
                data = builder.inttoptr(read(types.int64), context.get_data_type(kind.dtype).as_pointer())
                return _array(context, builder, kind, data, [read(types.int64) for _ in arg.shape])
            if isinstance(arg, bool):
                return builder.trunc(read(types.int64), context.get_value_type(kind))
            return _borrowed(context, builder, kind, read(kind))

        value = rebuild(args, kinds)
        context.nrt.incref(builder, kinds, value)
        return value

    return intrinsic(lambda typing, data: (kinds(data), emit))


def _borrowed(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """The value without the reference counts that unboxing made for it. Python keeps the data alive."""
    if isinstance(kind, types.Array | types.UnicodeType):
        fields = context.make_helper(builder, kind, value)
        fields.meminfo = fields.meminfo.type(None)
        return fields._getvalue()
    return value


@intrinsic
def _put(typing: Any, address: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[1], builder.inttoptr(args[0], args[1].type.as_pointer()), align=8)
        return context.get_dummy_value()

    return types.none(types.int64, value), emit


@numba.njit
def _store(address: int, arg: Any) -> None:
    _put(address, arg)


def _words(kind: Any) -> int:
    context = cpu_target.target_context
    return -(-context.get_abi_sizeof(context.get_value_type(kind)) // 8)


def stored_form(arg: Any, position: int) -> tuple[Any, bytes]:
    """Numba's type for it, and Numba's own form."""
    try:
        kind = numba.typeof(arg)
    except (ValueError, NumbaError):
        raise TypeError(
            f"args[{position}] is a {type(arg).__name__}, which Numba cannot use: pass numbers, arrays and tuples"
        ) from None
    words = np.zeros(_words(kind), np.int64)
    _store(words.ctypes.data, arg)
    return kind, words.tobytes()


def build(sweep: Callable[..., None], functions: dict[str, Any], args: Any, order: int, width: int) -> Any:
    """A dispatcher, with the `form` of what the function returns, and the `obstacles` to a tape that were seen."""
    try:
        return _build(sweep, functions, args, Jet(order, width), {"pipeline_class": Compiler})
    except CannotCompile:
        if "seeded" not in sweep.__code__.co_names:
            with suppress(CannotCompile):  # Numba's own functions take some arguments that the stand-ins do not
                return _build(sweep, functions, args, Jet(order, width), {})
        raise


def _build(sweep: Callable[..., None], functions: dict[str, Any], args: Any, jet: Jet, options: dict[str, Any]) -> Any:
    done: dict[Any, Any] = {}
    primitives = {name: _jitted(function, done, options, inline=True) for name, function in functions.items()}
    primitives |= {"arguments": _loader(args), "as_vector": _as_vector, "as_square": _as_square}
    form: list[int] = []
    primitives |= {"outputs": outputs.flattener(jet, []), "numbers": outputs.flattener(types.float64, form)}
    try:
        dispatcher = native.dispatcher(sweep, primitives | variables.primitives(jet.order, jet.width))
    except Exception as error:  # Numba's passes fail with many kinds of exception
        raise CannotCompile(_reason(error)) from error
    noted = [result.metadata.get("obstacles", {}) for own in done.values() for result in own.overloads.values()]
    dispatcher.form, dispatcher.obstacles = form, dict(ChainMap(*noted))
    return dispatcher


def recording_form(values: Any, function: Any) -> Assembly:
    try:
        return recording.recorder(assembly_of(values))
    except CannotCompile as kind:
        raise CannotCompile(explain(str(kind), values.obstacles, function)) from None


def _reason(error: Exception) -> str:
    """The gist of Numba's long message, and the user's line that it is about."""
    text = re.sub(r"\x1b\[[0-9;]*m", "", str(error))
    if outputs.REFUSAL in text:
        return outputs.REFUSAL
    lines = [line.strip(" >") for line in text.splitlines() if line.strip() and not line.startswith("Failed in")]
    gist = lines[1] if len(lines) > 1 and lines[0].endswith("signature:") else lines[0] if lines else repr(error)
    gist = re.sub(r"Variables\(Jet\dx\d\)", "x", gist)
    gist = re.sub(r"Jet\dx\d", "a value that depends on x", gist)[:200]
    if "yield in a closure" in gist:
        gist = "it has a generator, which needs square brackets, as in sum([... for ...])"
    places = [
        place
        for place in re.findall(r'File "([^"]+)", line (\d+)', text)
        if not re.search("numba/|_elements/", place[0])
    ]
    return f"{gist} ({places[0][0]}, line {places[0][1]})" if places else gist
