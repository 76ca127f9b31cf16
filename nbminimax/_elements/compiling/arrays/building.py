"""Arrays from lists, tuples and other arrays."""

from typing import Any

import numpy as np
from numba import types

from .registry import absent, helper, is_array, item_type, stand_in, written

_SEQUENCES = types.BaseTuple, types.List


def _first_item(kind: Any) -> Any:
    return kind[0] if isinstance(kind, types.BaseTuple) else kind.dtype


@helper
def _put(out: Any, i: int, row: Any) -> None:
    if row.shape != out.shape[1:]:
        raise ValueError("the rows of an array differ in shape")
    target, j = out[i].reshape(-1), 0
    for item in row.flat:
        target[j], j = item, j + 1


@stand_in()
def as_array(items: Any) -> Any:
    """Anything but a list or tuple stays as it is."""
    if not isinstance(items, _SEQUENCES):
        return lambda items: items
    nested = isinstance(_first_item(items), (types.Array, *_SEQUENCES))
    store = "put(out, {0}, as_array(items[{0}]))" if nested else "out[{0}] = items[{0}]"
    lines = [f"out = np.empty((len(items),){' + as_array(items[0]).shape' * nested}, kind)"]
    if isinstance(items, types.List):
        lines.append("for i in range(len(items)): " + store.format("i"))
    else:
        lines += [store.format(i) for i in range(len(items))]
    return written("items", [*lines, "return out"], kind=item_type(items, least=bool), as_array=as_array, put=_put)


@stand_in()
def operand(items: Any, other: Any) -> Any:
    """A list is an array where it meets one in arithmetic."""
    return (lambda items, other: as_array(items)) if is_array(other) else lambda items, other: items


@stand_in(np.array)
def _array(object: Any, dtype: Any = None) -> Any:
    if not absent(dtype):
        return lambda object, dtype=None: np.asarray(as_array(object)).astype(dtype)
    if isinstance(object, _SEQUENCES):
        return lambda object, dtype=None: as_array(object)
    return (
        (lambda object, dtype=None: object.copy()) if is_array(object) else lambda object, dtype=None: np.array(object)
    )


@stand_in()
def _piece(item: Any) -> Any:
    return (
        (lambda item: as_array(item)) if isinstance(item, (types.Array, *_SEQUENCES)) else lambda item: np.full(1, item)
    )


@helper
def _end_to_end(pieces: Any, kind: Any) -> Any:
    size = 0
    for piece in pieces:
        size += len(piece)
    out, size = np.empty((size,) + pieces[0].shape[1:], kind), 0  # noqa: RUF005 (Numba cannot unpack here)
    for piece in pieces:
        out[size : size + len(piece)] = piece
        size += len(piece)
    return out


def _register_joiner(function: Any, *aliases: Any) -> None:
    """Numba joins only tuples of arrays."""

    def choose(pieces: Any, axis: Any = None) -> Any:
        chosen = "" if absent(axis) else ", axis"
        if isinstance(pieces, types.BaseTuple):
            converter = "as_array" if function is np.stack else "piece"
            arrays = "".join(f"{converter}(pieces[{i}]), " for i in range(len(pieces)))
            code = f"function(({arrays}){chosen})"
        elif not isinstance(pieces, types.List | types.Array):
            code = "piece(pieces)"
        elif not absent(axis):
            return None
        elif isinstance(pieces, types.Array) or getattr(pieces.dtype, "ndim", 1) == 1:
            flat = "end_to_end(pieces, kind)" if is_array(pieces.dtype) else "as_array(pieces).ravel()"
            code = {np.concatenate: flat, np.hstack: flat, np.column_stack: "as_array(pieces).T"}.get(function, "")
        else:
            code = "" if function is np.stack else "end_to_end(pieces, kind)"
            if function in (np.hstack, np.column_stack):
                return None
        names = {"function": function, "piece": _piece, "as_array": as_array, "end_to_end": _end_to_end}
        return written("pieces, axis=None", [f"return {code or 'as_array(pieces)'}"], kind=item_type(pieces), **names)

    stand_in(function, *aliases)(choose)


JOINERS = {np.concatenate: ["r_"], np.hstack: [], np.vstack: [], np.stack: [], np.column_stack: ["c_"]}
for _function, _aliases in JOINERS.items():
    _register_joiner(_function, *_aliases)


@stand_in(np.reshape, "reshape")
def _reshape(a: Any, *shape: Any) -> Any:
    if is_array(a) and a.layout != "C":
        return lambda a, *shape: np.ascontiguousarray(a).reshape(*shape)
    return lambda a, *shape: a.reshape(*shape)


@stand_in(np.tile)
def _tile(a: Any, reps: Any) -> Any:
    def rows(a: Any, reps: Any) -> Any:
        block = np.atleast_2d(a)
        out = np.empty((reps[0] * block.shape[0], reps[1] * block.shape[1]), block.dtype)
        for i, j in np.ndindex(out.shape):
            out[i, j] = block[i % block.shape[0], j % block.shape[1]]
        return out

    if not is_array(a) or a.ndim > 2:
        return None
    if isinstance(reps, types.Integer):
        return (lambda a, reps: _tile(a, (1, reps))[0]) if a.ndim == 1 else lambda a, reps: _tile(a, (1, reps))
    return rows if len(reps) == 2 else None
