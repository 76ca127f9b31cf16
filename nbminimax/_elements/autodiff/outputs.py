"""What an element function returns, as a flat tuple of real numbers."""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.errors import TypingError
from numba.extending import intrinsic

from .complex_jets import ComplexJet
from .jets import PLAIN, Jet

REFUSAL = "it returns neither one number nor a tuple of numbers"


def flattener(item: Any, form: list[tuple[int, bool]]) -> Any:
    """An intrinsic that gives a tuple of `item`s. It adds to `form` how many numbers it saw, and whether complex."""

    @intrinsic
    def flatten(typing: Any, returned: Any) -> Any:
        kinds = list(returned) if isinstance(returned, types.BaseTuple) else [returned]
        if not kinds or not all(isinstance(kind, (*PLAIN, Jet, types.Complex, ComplexJet)) for kind in kinds):
            raise TypingError(REFUSAL)
        paired = any(isinstance(kind, types.Complex | ComplexJet) for kind in kinds)
        form.append((len(kinds), paired))

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            values = cgutils.unpack_tuple(builder, args[0]) if isinstance(returned, types.BaseTuple) else args
            parts = []
            for kind, value in zip(kinds, values, strict=True):
                if isinstance(kind, types.Complex | ComplexJet):
                    parts += [(builder.extract_value(value, i), kind.underlying_float) for i in range(2)]
                else:
                    parts += [(value, kind), (context.get_constant(types.float64, 0.0), types.float64)][: 1 + paired]
            items = [context.cast(builder, value, kind, item) for value, kind in parts]
            return context.make_tuple(builder, signature.return_type, items)

        return types.UniTuple(item, len(kinds) * (1 + paired))(returned), emit

    return flatten
