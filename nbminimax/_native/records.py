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
    _memory: Any = None  # that in which a builder has made the records in its fields
    _blocks: Any = ()  # the arrays into which a builder has pointed its other fields

    def __init__(self, *memory: "Record", **fields: Any) -> None:
        """The first record of a class replaces this by code for its own fields, as `fill` does."""
        self.fill(**fields)

    def fill(self, **fields: Any) -> None:
        """Set fields, checking that each array is what the kernels will take it for."""
        kind: Any = type(self)
        kind.__init__ = kind.fill = _setter(kind)
        self.fill(**fields)

    def point_to(self, name: str, owner: "Record") -> None:
        """Set a field to a record that keeps this one alive, without the cycle that would hold their memory."""
        setattr(self, f"_at_{name}", owner.address)

    @property
    def address(self) -> int:
        """Stands for the record among the arguments of `invoke`."""
        return ctypes.addressof(self)

    def keep(self, owner: T) -> T:
        """Keep alive, as long as this record, something of which a field holds only the address."""
        kept = self.__dict__ if self._b_needsfree_ else self._memory.kept_by(self)
        kept["_kept"] = (*kept.get("_kept", ()), owner)
        return owner


R = TypeVar("R", bound=type[Record])


class _UnreadRecord:
    """A field that Python has not set. Most are never read, so the object for one is made on demand."""

    def __init__(self, name: str, kind: Any) -> None:
        self.key, self.kind, self.address = f"_field_{name}", kind, attrgetter(f"_at_{name}")

    def __get__(self, owner: Record, _: Any) -> Any:
        address = self.address(owner)
        found = owner.__dict__[self.key] = owner._memory.record_at(address, self.kind) if address else None
        return found


class _UnreadArray:
    def __init__(self, name: str, dtype: np.dtype) -> None:
        self.key, self.dtype, self.words = f"_field_{name}", dtype, attrgetter(f"_at_{name}", f"_size_{name}")

    def __get__(self, owner: Record, _: Any) -> np.ndarray:
        address, size = self.words(owner)
        for block in owner._blocks:
            if 0 <= (offset := address - DATA_OF[id(block) >> 3]) < block.nbytes:
                found = owner.__dict__[self.key] = np.ndarray(size, self.dtype, block, offset)
                return found
        if size:
            raise LookupError(f"a builder has pointed {self.key} to an array that nothing is known to keep")
        return np.empty(0, self.dtype)


def is_record(value: Any) -> bool:
    """Whether it is a class of them."""
    return isinstance(value, type) and issubclass(value, Record)


def _dtype(kind: Any) -> np.dtype | None:
    return DTYPES[Longs] if get_origin(kind) is list else DTYPES.get(kind)


def record(cls: R) -> R:
    """Lay out a subclass of `Record`. Its own fields follow those of its base."""
    cls.kinds, cls.offsets, cls.tables = dict(cls.kinds), dict(cls.offsets), dict(cls.tables)
    words, inherited = [], ctypes.sizeof(cls.__mro__[1])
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
    cls.__init__, cls.fill = Record.__init__, Record.fill  # type: ignore[method-assign]  # and not those of its base
    return cls


def _assignment(name: str) -> Any:
    return lambda owner, value: owner.fill(**{name: value})


def _setting(name: str, kind: Any) -> list[str]:
    """The lines that set a field. Their own names are in capitals, to differ from those of fields."""
    hold = f"KNOWN['_field_{name}'] = KEPT['_field_{name}'] = {name}"
    if kind in SCALARS:
        return [f"self.{name} = {name}"]
    if (dtype := _dtype(kind)) is None:
        return [hold, f"self._at_{name} = ADDRESS({name})"]
    own = dtype.name.upper()
    prepare = f"if {name}.dtype is not {own} or {name}.strides != ({dtype.itemsize},): CHECK({name}, {own}, '{name}')"
    if kind not in DTYPES:
        prepare = f"KEPT['_items_of_{name}'], {name} = {name}, ARRAY([*map(ADDRESS, {name})], {own})"
    return [prepare, hold, f"self._at_{name}, self._size_{name} = DATA_OF[id({name}) >> 3], len({name})"]


def _setter(cls: type[Record]) -> Any:
    """`fill`, written out as for a dataclass, since a loop over the fields is several times slower."""
    # Python finds the defaults of keyword-only parameters by name, and those of others by place.
    lines = [
        f"def fill(self, {', '.join(f'{name}=None' for name in (*cls.tables, *cls.kinds))}):",
        " KNOWN = self.__dict__",
        " KEPT = KNOWN if self._b_needsfree_ else self._memory.kept_by(self)",
    ]
    for table, rows in cls.tables.items():
        zeros = f"ZEROS(({len(rows)}, {table}), {DTYPES[cls.kinds[rows[0]]].name.upper()})"
        lines += [f" if {table} is not None: {', '.join(rows)}, = {zeros}"]
    for name, kind in cls.kinds.items():
        lines += [f" if {name} is not None:", *(f"  {line}" for line in _setting(name, kind))]
    scope: dict[str, Any] = {"CHECK": check_array, "ZEROS": np.zeros, "ARRAY": np.array, "DATA_OF": DATA_OF}
    scope |= {dtype.name.upper(): dtype for dtype in DTYPES.values()} | {"ADDRESS": ctypes.addressof}
    exec("\n".join(lines), scope)
    return scope["fill"]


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
