"""The LLVM code with which a builder makes a record: `Kind(memory, field=value, table=size)`."""

import ctypes
import inspect
from collections.abc import Callable
from functools import cache
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .lowering import BYTES, I64, RecordType, numba_type, set_field
from .records import DTYPES, LINE


@cache
def constructor(cls: Any, allocate: Callable[..., Any]) -> Any:
    """`allocate(context, builder, arguments)` emits a call of `memory.longs`."""
    names = (*cls.tables, *cls.kinds)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def zeros(words: Any) -> Any:
            return builder.extract_value(allocate(context, builder, [args[0], words]), 0)

        base = builder.bitcast(zeros(I64(ctypes.sizeof(cls) // 8)), BYTES)
        for name, given, value in zip(names, signature.args[1:], args[1:], strict=True):
            if given == types.none:
                continue
            if name not in cls.tables:
                set_field(context, builder, cls, base, name, given, value)
                continue
            rows, size = cls.tables[name], context.cast(builder, value, given, types.int64)
            span, per_line = numba_type(cls.kinds[rows[0]]), 8 * LINE // DTYPES[cls.kinds[rows[0]]].itemsize
            words = builder.mul(builder.udiv(builder.add(size, I64(per_line - 1)), I64(per_line)), I64(LINE))
            table = zeros(builder.mul(words, I64(len(rows))))
            for place, row in enumerate(rows):
                data = builder.gep(table, [builder.mul(words, I64(place))])
                data = builder.bitcast(data, context.get_data_type(span.stored).as_pointer())
                set_field(context, builder, cls, base, row, span, cgutils.make_anonymous_struct(builder, [data, size]))
        return base

    def make(typing: Any, memory: Any, **given: Any) -> Any:
        if unknown := given.keys() - set(names):
            raise TypeError(f"{cls.__name__} has no field {unknown.pop()}")
        return RecordType(cls)(memory, *(types.unliteral(given.get(name, types.none)) for name in names)), emit

    place = inspect.Parameter.POSITIONAL_OR_KEYWORD
    required = [inspect.Parameter(name, place) for name in ("typing", "memory")]
    make.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
        required + [inspect.Parameter(name, place, default=None) for name in names]
    )
    return intrinsic(make)
