"""What an element function returns, as a flat tuple of real numbers."""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.errors import TypingError
from numba.extending import intrinsic

from .jets import PLAIN, Jet

REFUSAL = "it returns neither one number nor a tuple of numbers"


def flattener(item: Any, form: list[int]) -> Any:
    """An intrinsic that gives a tuple of `item`s. It sets `form` to how many numbers it saw, and whether complex."""

    @intrinsic
    def flatten(typing: Any, returned: Any) -> Any:
        given = list(returned) if isinstance(returned, types.BaseTuple) else [returned]
        kinds = [kind.dtype if isinstance(kind, types.Array) and kind.ndim == 0 else kind for kind in given]
        if not kinds or not all(isinstance(kind, (*PLAIN, Jet, types.Complex)) for kind in kinds):
            raise TypingError(REFUSAL)
        paired = any(isinstance(kind, types.Complex) for kind in kinds)
        form[:] = len(kinds), paired

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            values = cgutils.unpack_tuple(builder, args[0]) if isinstance(returned, types.BaseTuple) else args
            parts = []
            for kind, outer, value in zip(kinds, given, values, strict=True):
                if kind != outer:
                    value = context.unpack_value(builder, kind, context.make_helper(builder, outer, value).data)
                if isinstance(kind, types.Complex):
                    parts += [(builder.extract_value(value, i), kind.underlying_float) for i in range(2)]
                else:
                    parts += [(value, kind), (context.get_constant(types.float64, 0.0), types.float64)][: 1 + paired]
            items = [context.cast(builder, value, kind, item) for value, kind in parts]
            return context.make_tuple(builder, signature.return_type, items)

        return types.UniTuple(item, len(kinds) * (1 + paired))(returned), emit

    return flatten
