"""Plain records that Python and kernels both read and write."""

import ctypes
import struct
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
    _layout: ClassVar[dict[str, tuple[int, Any, Any]]] = {}  # by field: its position, and an array's dtype and strides
    _blank: ClassVar[list[int]] = []
    _defaults: ClassVar[dict[str, np.ndarray]] = {}
    _packer: ClassVar[struct.Struct]

    def __init__(self, **fields: Any) -> None:
        self.__dict__.update(self._defaults)
        self._set(fields, self._blank.copy())

    def fill(self, **fields: Any) -> None:
        self._set(fields, list(self._packer.unpack_from(self)))

    def _set(self, fields: dict[str, Any], words: list[Any]) -> None:
        """Set fields, checking that each array is what the kernels will take it for. A solve sets about 150."""
        layout, held = self._layout, self.__dict__
        for name, value in fields.items():
            position, dtype, strides = layout[name]
            if strides is None:
                words[position] = value
                continue
            if type(value) is list:
                value = np.array([ctypes.addressof(item) for item in self.keep(value)], np.int64)
            elif strides and not (value.dtype is dtype and value.strides == strides):
                check_array(value, dtype, name)
            # Kernels follow the object's address. (ctypes' own py_object loses references in derived structures.)
            held[name], words[position] = value, id(value)
        self._packer.pack_into(self, 0, *words)

    def keep(self, owner: T) -> T:
        """Keep alive, as long as this record, something of which a field holds only the address."""
        self.__dict__.setdefault("_kept", []).append(owner)
        return owner


R = TypeVar("R", bound=type[Record])


class _ObjectField:
    """Routes an assignment through `fill`. It has no `__get__`, so a read goes straight to the record's dictionary."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __set__(self, owner: Record, value: Any) -> None:
        owner.fill(**{self.name: value})


def record(cls: R) -> R:
    """Lay out a subclass of `Record`. Its own fields follow those of its base."""
    own = dict(cls.__annotations__)
    cls._fields_ = [
        (name, SCALARS[kind]) if kind in SCALARS else ("_at_" + name, ctypes.c_int64) for name, kind in own.items()
    ]
    cls.kinds, cls._layout, cls._defaults = cls.kinds | own, dict(cls._layout), dict(cls._defaults)
    cls.offsets = {name: 8 * position for position, name in enumerate(cls.kinds)}
    for name, kind in own.items():
        empty, position = _EMPTY.get(Longs if get_origin(kind) is list else kind), len(cls._layout)
        if empty is not None:
            cls._layout[name], cls._defaults[name] = (position, empty.dtype, (empty.itemsize,)), empty
        else:
            cls._layout[name] = position, None, None if kind in SCALARS else ()
        if kind not in SCALARS:
            setattr(cls, name, _ObjectField(name))
    cls._blank = [id(cls._defaults[name]) if name in cls._defaults else 0 for name in cls.kinds]
    cls._packer = struct.Struct("".join("d" if kind is float else "q" for kind in cls.kinds.values()))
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
