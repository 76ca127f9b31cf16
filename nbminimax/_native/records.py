"""Plain records that Python and kernels both read and write."""

import ctypes
from typing import Any, ClassVar, TypeVar, get_origin

import numpy as np
from numpy.typing import NDArray

T = TypeVar("T")

Reals = NDArray[np.float64]
Ints = NDArray[np.int32]
Longs = NDArray[np.int64]

DTYPES: dict[Any, np.dtype] = {Reals: np.dtype(np.float64), Ints: np.dtype(np.int32), Longs: np.dtype(np.int64)}
SCALARS: dict[Any, Any] = {int: ctypes.c_int64, bool: ctypes.c_int64, float: ctypes.c_double}
# An ndarray and a ctypes structure both hold the address of their data right after the object header.
DATA = object.__basicsize__
_EMPTY = {kind: np.empty(0, dtype) for kind, dtype in DTYPES.items()}


class Record(ctypes.Structure):
    """A C structure of 8-byte fields, declared by annotations under `@record`.

    A field is a number, an array, another record or a list of records. Numbers start at zero and arrays empty.
    Kernels may change numbers and the contents of arrays, but no field may be rebound while a kernel runs.
    """

    kinds: ClassVar[dict[str, Any]] = {}
    offsets: ClassVar[dict[str, int]] = {}
    _objects_at: ClassVar[dict[str, tuple[Any, Any, Any]]] = {}  # the word, dtype and strides; None where there is none
    _row: ClassVar[Any]
    _blank: ClassVar[bytes] = b""

    def __init__(self, **fields: Any) -> None:
        self._words = self._row.from_address(ctypes.addressof(self))
        memoryview(self._words).cast("B")[:] = self._blank
        self._set(fields)

    def fill(self, **fields: Any) -> None:
        self._set(fields)

    def _set(self, fields: dict[str, Any]) -> None:
        """Set fields, checking that each array is what the kernels will take it for. A solve sets about 150."""
        words, objects, held = self._words, self._objects_at, self.__dict__
        for name, value in fields.items():
            position, dtype, strides = objects[name]
            if position is None:
                setattr(self, name, value)
                continue
            if type(value) is list:
                value = np.array([ctypes.addressof(item) for item in self.keep(value)], np.int64)
            elif dtype is not None and (value.dtype is not dtype or value.strides != strides):
                check_array(value, dtype, name)
            # Kernels follow the object's address. (ctypes' own py_object loses references in derived structures.)
            held[name], words[position] = value, id(value)

    def keep(self, owner: T) -> T:
        """Keep alive, as long as this record, something of which a field holds only the address."""
        self.__dict__.setdefault("_kept", []).append(owner)
        return owner


R = TypeVar("R", bound=type[Record])


def _object_field(name: str, default: Any) -> property:
    return property(lambda self: self.__dict__.get(name, default), lambda self, value: self.fill(**{name: value}))


def record(cls: R) -> R:
    """Lay out a subclass of `Record`. Its own fields follow those of its base."""
    own = dict(cls.__annotations__)
    cls._fields_ = [(name, SCALARS[kind]) if kind in SCALARS else ("_at_" + name, ctypes.c_uint64) for name, kind in own.items()]
    cls.kinds, cls._objects_at = cls.kinds | own, dict(cls._objects_at)
    cls._row = ctypes.c_uint64 * len(cls.kinds)
    cls.offsets = {name: 8 * position for position, name in enumerate(cls.kinds)}
    for name, kind in own.items():
        stored = Longs if get_origin(kind) is list else kind
        dtype = DTYPES.get(stored)
        position = None if kind in SCALARS else cls.offsets[name] // 8
        cls._objects_at[name] = position, dtype, None if dtype is None else (dtype.itemsize,)
        if kind not in SCALARS:
            setattr(cls, name, _object_field(name, _EMPTY.get(stored)))
        cls._blank += np.uint64(id(_EMPTY[stored]) if stored in _EMPTY else 0).tobytes()
    return cls


def data_address(array: np.ndarray) -> int:
    """`array.ctypes.data`, at a quarter of the cost."""
    return ctypes.c_uint64.from_address(id(array) + DATA).value


def check_array(array: np.ndarray, dtype: np.dtype, name: str) -> None:
    if array.dtype != dtype or array.ndim != 1 or not array.flags.c_contiguous:
        raise TypeError(f"{name} must be a flat contiguous array of {dtype}")


def zeros(size: int, names: str) -> dict[str, Reals]:
    """A zeroed array for each of the space-separated field names."""
    return {name: np.zeros(size) for name in names.split()}


def int_zeros(size: int, names: str) -> dict[str, Ints]:
    return {name: np.zeros(size, np.int32) for name in names.split()}
