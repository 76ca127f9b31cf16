"""Compiling a sweep around a user's functions."""

import re
import textwrap
import traceback
import warnings
from collections import ChainMap
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.errors import NumbaExperimentalFeatureWarning
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from ..._native import compiler as native
from ..._native.lowering import I64
from ..._native.objects import Assembly, assembly_of
from ..base import CannotCompile
from ..derivatives.autodiff import outputs, recording, variables
from ..derivatives.autodiff.jets import Jet, first_order
from .arguments import is_function, is_plain
from .arrays import Compiler
from .obstacles import explain
from .snapshot import Copier, like
from .unboxing import words_in

_NO_WRAPPERS: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


class _Jitter(Copier):
    """Compiles a function and its helpers afresh: for any number type, with checked indices and IEEE division."""

    def __init__(self, options: dict[str, Any]) -> None:
        super().__init__()
        self.options = {"error_model": "numpy", "boundscheck": True} | options
        self.tables: list[tuple[Any, Any]] = []

    def finished(self, copy: Any, original: Any) -> Any:
        return numba.njit(forceinline=True, **_NO_WRAPPERS, **self.options)(copy)

    def items(self, items: tuple[Any, ...], copy: Callable[[Any], Any]) -> tuple[Any, ...]:
        """Numba indexes and loops over a tuple of functions by their addresses, if each has one signature."""
        copies = super().items(items, copy)
        if len(items) < 2 or not all(is_function(item) and len(getattr(item, "signatures", ())) == 1 for item in items):
            return copies
        addressed = [numba.njit(**self.options)(each.py_func) for each in copies]
        self.tables += zip(addressed, (item.signatures[0] for item in items), strict=True)
        return like(items, addressed)

    def compile_tables(self) -> None:
        for dispatcher, signature in self.tables:
            dispatcher.compile(signature)
            dispatcher.disable_compile()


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


def _read_only(arg: Any) -> Any:
    if isinstance(arg, np.ndarray):
        (arg := arg.view()).flags.writeable = False
    return like(arg, map(_read_only, arg)) if isinstance(arg, tuple) else arg


def _loader(args: tuple[Any, ...], writable: bool) -> Any:
    """It reads what `Arguments` has stored for args of these types."""
    kinds = numba.typeof(args if writable else _read_only(args))

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        words, position = builder.extract_value(given[0], 0), 0

        def read(kind: Any) -> Any:
            nonlocal position
            place = builder.bitcast(builder.gep(words, [I64(position)]), context.get_value_type(kind).as_pointer())
            position += words_in(kind)
            return builder.load(place, align=8)

        def rebuild(arg: Any, kind: Any) -> Any:
            if isinstance(arg, tuple):
                return context.make_tuple(builder, kind, [rebuild(*pair) for pair in zip(arg, kind, strict=True)])
            if isinstance(arg, np.ndarray) and is_plain(arg):
                data = builder.inttoptr(read(types.int64), context.get_data_type(kind.dtype).as_pointer())
                return _array(context, builder, kind, data, [read(types.int64) for _ in arg.shape])
            if is_function(arg):
                return context.get_constant_generic(builder, kind, arg)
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


def build(
    sweep: Callable[..., None], functions: dict[str, Any], args: Any, order: int, width: int, writes: bool = False
) -> Any:
    """A dispatcher, with `notes`: the form of what the function returns, obstacles to a tape, and whether it writes.

    Unless it is known that it `writes` to its args, they are read-only at first, and the compiler finds out.
    """
    if "seeded" in sweep.__code__.co_names:
        return _build(sweep, functions, args, Jet(order, width), writes, {"pipeline_class": Compiler})
    reasons = []
    for options in {"pipeline_class": Compiler}, {}:  # Numba's own functions take some args that stand-ins do not
        for writable in sorted({writes, True}):
            try:
                return _build(sweep, functions, args, Jet(order, width), writable, options)
            except CannotCompile as error:
                if writable or not re.search("read-?only", str(error.__cause__)):
                    reasons.append(error)
                    break
    raise reasons[0]


def _build(
    sweep: Callable[..., None], functions: dict[str, Any], args: Any, jet: Jet, writable: bool, options: dict[str, Any]
) -> Any:
    jitter, form = _Jitter(options), list[int]()
    primitives, args = {name: jitter(function) for name, function in functions.items()}, jitter(args)
    for helper in jitter.copies.values():
        helper.py_func.may_recur = jitter.recursive
    primitives |= {"as_vector": _as_vector, "as_square": _as_square}
    primitives |= {"outputs": outputs.flattener(jet, []), "numbers": outputs.flattener(types.float64, form)}
    try:
        # Numba says so of any tuple that begins with a function, such as the one in which we pass the args.
        with warnings.catch_warnings(action="ignore", category=NumbaExperimentalFeatureWarning):
            jitter.compile_tables()
            primitives["arguments"] = _loader(args, writable)
            dispatcher = native.dispatcher(sweep, primitives | variables.primitives(jet.order, jet.width))
    except Exception as error:  # Numba's passes fail with many kinds of exception
        raise CannotCompile(_reason(error)) from error
    compiled = [result for own in jitter.copies.values() for result in own.overloads.values()]
    obstacles = dict(ChainMap(*(result.metadata.get("obstacles", {}) for result in compiled)))
    dispatcher.notes, dispatcher.helpers = {"form": form, "obstacles": obstacles, "writes": writable}, jitter
    return dispatcher


def recording_form(values: Any, function: Any) -> Assembly:
    try:
        return recording.recorder(assembly_of(values))
    except CannotCompile as kind:
        raise CannotCompile(explain(str(kind), values.notes["obstacles"], function)) from None


def first_order_form(second_order: Any) -> Assembly:
    return first_order(assembly_of(second_order))


def _reason(error: Exception) -> str:
    """The gist of Numba's long message, and the user's line that it is about."""
    text = re.sub(r"\x1b\[[0-9;]*m", "", str(error))
    if outputs.REFUSAL in text:
        return outputs.REFUSAL
    lines = [
        line.lstrip(" >").rstrip() for line in text.splitlines() if line.strip() and not line.startswith("Failed in")
    ]
    gist = lines[1] if len(lines) > 1 and lines[0].endswith("signature:") else lines[0] if lines else repr(error)
    gist = re.sub(r"Variables\(Jet\dx\d\)", "x", gist)
    gist = re.sub(r"Jet\dx\d", "a value that depends on x", gist)
    gist = _about_container(gist) or textwrap.shorten(gist, 200, placeholder=" ...")
    if "yield in a closure" in gist:
        gist = "it has a generator, which needs square brackets, as in sum([... for ...])"
    places = [*re.findall(r'File "([^"]+)", line (\d+)', text), *_places_in_hand(error)]
    own = [place for place in places if not re.search(r"numba[/\\]|_elements[/\\]|^<string>", place[0])]
    return f"{gist} ({own[0][0]}, line {own[0][1]})" if own else gist


def _about_container(gist: str) -> str | None:
    """The reason and the remedy, if the gist is about a dict, list or set from outside the function."""
    kinds = r"(?P<kind>dict|list|set|defaultdict|OrderedDict)"
    found = re.search(rf"Untyped global name '(?P<name>\w+)'.*(<class '(collections\.)?|Cannot type ){kinds}\b", gist)
    found = found or re.search(rf"reflected {kinds}\(.* variable '(?P<name>\w+)' in globals", gist)
    return found and (
        f"it reads the {found['kind']} {found['name']} from outside the function, which compiled code cannot do. "
        "Give each helper or value in it a name of its own, or hold them in a tuple or a namedtuple"
    )


def _places_in_hand(error: BaseException) -> list[tuple[str, int]]:
    """The statements on which Numba was working when it failed within itself, the innermost first."""
    frames = [frame.f_locals for frame, _ in traceback.walk_tb(error.__traceback__)][::-1]
    places = [getattr(names.get(name), "loc", None) for names in frames for name in ("inst", "constraint")]
    return [(place.filename, place.line) for place in places if place]
