"""Plain records that Python and kernels both read and write."""

import ctypes
import sys
from operator import attrgetter
from typing import Annotated, Any, ClassVar, TypeVar, get_args, get_origin

import numpy as np
from numpy.typing import NDArray

T = TypeVar("T")

Reals = NDArray[np.float64]
Ints = NDArray[np.int32]
Longs = NDArray[np.int64]

DTYPES: dict[Any, np.dtype] = {Reals: np.dtype(np.float64), Ints: np.dtype(np.int32), Longs: np.dtype(np.int64)}
SCALARS: dict[Any, Any] = {int: ctypes.c_int64, bool: ctypes.c_int64, float: ctypes.c_double}
LINE = 8  # words in a line of the cache, with which the arrays of builders begin
DATA = object.__basicsize__  # an ndarray holds the address of its data right after the object header
DATA_OF = ctypes.cast(DATA, ctypes.POINTER(ctypes.c_uint64))  # by id(array) >> 3


class Record(ctypes.Structure):
    """A C structure of 8-byte words, declared by annotations under `@record`.

    A field is a number, the address of another record, or the address and length of an array or a list of records.
    Numbers start at zero and arrays empty. Arrays declared as `Annotated[Reals, "by_node"]` are the rows of one table,
    which `by_node=size` fills with zeros. In a `builder`, the same call with a `Memory` first makes the record there.
    """

    kinds: ClassVar[dict[str, Any]] = {}
    offsets: ClassVar[dict[str, int]] = {}
    tables: ClassVar[dict[str, tuple[str, ...]]] = {}
    _setters: ClassVar[dict[tuple[str, ...], Any]] = {}
    _memory: Any = None  # that in which a builder has made it, or the records in its fields
    _blocks: Any = ()  # if Python has made it: the arrays into which a builder has pointed its fields

    def __init__(self, *memory: "Record", **fields: Any) -> None:
        self._setters[*fields,](self, self.__dict__, *fields.values())

    def fill(self, **fields: Any) -> None:
        """Set fields, checking that each array is what the kernels will take it for.

        Several objects may stand for a record in a `Memory`, so Python may set only such arrays as it has not read.
        """
        self._setters[*fields,](self, self._own, *fields.values())

    @property
    def _own(self) -> dict[str, Any]:
        """What Python has given it."""
        return self.__dict__ if self._b_needsfree_ else self._memory.given.setdefault(ctypes.addressof(self), {})

    def point_to(self, name: str, owner: "Record") -> None:
        """Set a field to a record that keeps this one alive, without the cycle that would hold their memory."""
        setattr(self, f"_at_{name}", owner.address)

    @property
    def address(self) -> int:
        """Stands for the record among the arguments of `invoke`."""
        return ctypes.addressof(self)

    def keep(self, owner: T) -> T:
        """Keep alive, as long as this record, something of which a field holds only the address."""
        self._own.setdefault("_kept", []).append(owner)
        return owner


R = TypeVar("R", bound=type[Record])


class _UnreadRecord:
    """A field that a builder has set. Most are never read, so the object for one is made on demand."""

    def __init__(self, name: str, kind: Any) -> None:
        self.key, self.kind, self.address = f"_field_{name}", kind, attrgetter(f"_at_{name}")

    def __get__(self, owner: Record, _: Any) -> Any:
        memory, address = owner._memory, self.address(owner)
        if not address:
            return None
        found = memory.included.get(address) or memory.record_at(address, self.kind)
        owner.__dict__[self.key] = found
        return found


class _UnreadArray:
    def __init__(self, name: str, dtype: np.dtype) -> None:
        self.key, self.dtype, self.words = f"_field_{name}", dtype, attrgetter(f"_at_{name}", f"_size_{name}")

    def __get__(self, owner: Record, _: Any) -> np.ndarray:
        address, size = self.words(owner)
        for block in owner._blocks if owner._b_needsfree_ else owner._memory.blocks:
            if 0 <= (offset := address - DATA_OF[id(block) >> 3]) < block.nbytes:
                found = owner.__dict__[self.key] = np.ndarray(size, self.dtype, block, offset)
                return found
        return owner._own[self.key] if size else np.empty(0, self.dtype)


def is_record(value: Any) -> bool:
    """Whether it is a class of them."""
    return isinstance(value, type) and issubclass(value, Record)


def _dtype(kind: Any) -> np.dtype | None:
    return DTYPES[Longs] if get_origin(kind) is list else DTYPES.get(kind)


def record(cls: R) -> R:
    """Lay out a subclass of `Record`. Its own fields follow those of its base."""
    cls.kinds, cls.offsets, cls.tables = dict(cls.kinds), dict(cls.offsets), dict(cls.tables)
    words: list[tuple[str, Any]] = []
    inherited = ctypes.sizeof(cls.__mro__[1])
    for name, kind in cls.__annotations__.items():
        if get_origin(kind) is Annotated:
            kind, table = get_args(kind)
            cls.tables[table] = (*cls.tables.get(table, ()), name)
            if cls.kinds.get(cls.tables[table][0], kind) != kind:
                raise TypeError(f"the rows of {table} must have one type")
        cls.kinds[name], cls.offsets[name] = kind, inherited + 8 * len(words)
        if kind in SCALARS:
            words.append((name, SCALARS[kind]))
            continue
        dtype = _dtype(kind)
        words += [(f"_{word}_{name}", ctypes.c_int64) for word in (["at"] if dtype is None else ["at", "size"])]
        setattr(cls, f"_field_{name}", _UnreadRecord(name, kind) if dtype is None else _UnreadArray(name, dtype))
        setattr(cls, name, property(attrgetter(f"_field_{name}"), _assignment(name)))
    cls._fields_ = words
    cls._setters = _Setters(cls)
    return cls


def _assignment(name: str) -> Any:
    return lambda owner, value: owner.fill(**{name: value})


class _Setters(dict):
    """By the names of some fields: a function that sets them, written out since a loop is several times slower."""

    def __init__(self, cls: type[Record]) -> None:
        self.cls = cls

    def __missing__(self, names: tuple[str, ...]) -> Any:
        lines = [line for name in names for line in self._lines(name)]
        scope: dict[str, Any] = {"CHECK": check_array, "ZEROS": np.zeros, "ARRAY": np.array, "DATA_OF": DATA_OF}
        scope |= {dtype.name.upper(): dtype for dtype in DTYPES.values()} | {"ADDRESS": ctypes.addressof}
        exec("\n ".join([f"def fill(SELF, OWN, {', '.join(names)}):", *(lines or ["pass"])]), scope)
        return self.setdefault(names, scope["fill"])

    def _lines(self, name: str, checked: bool = True) -> list[str]:
        """Their own names are in capitals, to differ from those of fields."""
        if rows := self.cls.tables.get(name):
            table = f"{', '.join(rows)}, = ZEROS(({len(rows)}, {name}), {DTYPES[self.cls.kinds[rows[0]]].name.upper()})"
            return [table, *(line for row in rows for line in self._lines(row, checked=False))]
        kind, hold = self.cls.kinds[name], f"OWN['_field_{name}'] = {name}"
        if kind in SCALARS:
            return [f"SELF.{name} = {name}"]
        if (dtype := _dtype(kind)) is None:
            return [hold, f"SELF._at_{name} = ADDRESS({name})"]
        own, words = dtype.name.upper(), f"SELF._at_{name}, SELF._size_{name} = DATA_OF[id({name}) >> 3], len({name})"
        if kind not in DTYPES:
            return [f"OWN['_items_of_{name}'], {name} = {name}, ARRAY([*map(ADDRESS, {name})], {own})", hold, words]
        check = f"if {name}.dtype is not {own} or {name}.strides != ({dtype.itemsize},): CHECK({name}, {own}, '{name}')"
        return [check, hold, words] if checked else [hold, words]


def data_address(array: np.ndarray) -> int:
    """`array.ctypes.data`, at a tenth of the cost."""
    return DATA_OF[id(array) >> 3]


def check_array(array: np.ndarray, dtype: np.dtype, name: str) -> None:
    if array.dtype != dtype or array.ndim != 1 or not array.flags.c_contiguous:
        raise TypeError(f"{name} must be a flat contiguous array of {dtype}")


def filled(size: int, value: float, dtype: Any = np.float64) -> np.ndarray:
    """`np.full`, at a third of the cost."""
    array = np.empty(size, dtype)
    array.fill(value)
    return array


def check_layout() -> None:
    """The address of an array's data is read straight from the Python object."""
    array = np.empty(3)
    found = ctypes.c_uint64.from_address(id(array) + DATA).value
    if not (ctypes.sizeof(ctypes.c_void_p) == 8 and sys.byteorder == "little" and found == array.ctypes.data):
        raise RuntimeError(
            f"NumPy {np.__version__} on Python {sys.version.split()[0]} lays out its objects in a way that this "
            "release of nbminimax does not know. Upgrade it, or use an earlier NumPy on 64-bit CPython"
        )


check_layout()
