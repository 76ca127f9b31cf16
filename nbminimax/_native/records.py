"""Plain records that Python and kernels both read and write."""

import ctypes
import struct
import sys
from typing import Annotated, Any, ClassVar, TypeVar, get_args, get_origin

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
SHAPE = DATA + 16  # in an ndarray, the number of dimensions and the address of the shape follow
DATA_OF = ctypes.cast(DATA, ctypes.POINTER(ctypes.c_uint64))  # by id(array) >> 3
_NUMBER, _ARRAY, _RECORD, _LIST, _TABLE = range(5)


class Record(ctypes.Structure):
    """A C structure of 8-byte fields, declared by annotations under `@record`.

    A field is a number, an array, another record or a list of records. Numbers start at zero and arrays empty.
    Kernels may change numbers and the contents of arrays, but no field may be rebound while a kernel runs.

    Arrays declared as `Annotated[Reals, "by_node"]` are the rows of one table, which `by_node=size` fills with zeros.
    That spares a small solve most of its allocations.
    """

    kinds: ClassVar[dict[str, Any]] = {}
    offsets: ClassVar[dict[str, int]] = {}
    table_rows: ClassVar[dict[str, int]] = {}
    _layout: ClassVar[dict[str, tuple[int, str, Any, int]]] = {}  # the sort of field, its word, dtype, and rows
    _defaults: ClassVar[dict[str, np.ndarray | None]] = {}

    def __init__(self, **fields: Any) -> None:
        """The first record of a class replaces this and `fill` by code for its own fields."""
        kind: Any = type(self)
        kind.__init__, kind.fill = _setters(kind)
        kind.__init__(self, **fields)

    def fill(self, **fields: Any) -> None:
        """Set fields, checking that each array is what the kernels will take it for."""

    def point_to(self, name: str, owner: "Record") -> None:
        """Set a field to a record that keeps this one alive, without the cycle that would hold their memory."""
        setattr(self, self._layout[name][1], id(owner))

    @property
    def address(self) -> int:
        """Stands for the record among the arguments of `invoke`."""
        return ctypes.addressof(self)

    def keep(self, owner: T) -> T:
        """Keep alive, as long as this record, something of which a field holds only the address."""
        self.__dict__["_kept"] += (owner,)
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
    cls.kinds, cls.offsets, cls.table_rows = dict(cls.kinds), dict(cls.offsets), dict(cls.table_rows)
    cls._layout, cls._defaults, inherited = dict(cls._layout), dict(cls._defaults), len(cls._layout)
    for name, kind in cls.__annotations__.items():
        if get_origin(kind) is Annotated:
            _add_row(cls, name, *get_args(kind))
        else:
            _add_field(cls, name, kind)
    words = [(word, SCALARS.get(cls.kinds.get(word), ctypes.c_int64)) for _, word, _, _ in cls._layout.values()]
    cls._fields_ = words[inherited:]
    cls.__init__ = Record.__init__  # type: ignore[method-assign]  # and not the one that its base may have by now
    return cls


# The lines that make a value ready to be held.
_PREPARING = {
    _ARRAY: ["if {name}.dtype is not {dtype} or {name}.strides != ({size},): check({name}, {dtype}, '{name}')"],
    _RECORD: [],
    _LIST: ["held['_items_of_{name}'], {name} = {name}, as_array([*map(addressof, {name})], {dtype})"],
    _TABLE: ["{name} = zeros(({rows}, {name}), {dtype})"],
}


def _setters(cls: type[Record]) -> tuple[Any, Any]:
    """`__init__` and `fill`, written out as for a dataclass: a loop over the fields would be a fifth of a small solve.

    Kernels follow an object's address. (ctypes' own py_object loses references in derived structures.)
    """
    defaults, new, change = {"_kept": ()} | cls._defaults, [], []
    for name, (sort, word, dtype, rows) in cls._layout.items():
        if sort == _NUMBER:
            change += [f"if {name} is not None: self.{name} = {name}"]
            continue
        words = {"name": name, "dtype": dtype, "size": dtype and dtype.itemsize, "rows": rows}
        hold = [f"if {name} is not None:", *(" " + line.format(**words) for line in _PREPARING[sort])]
        hold += [f" held['{name}'] = {name}"]
        new += [*hold, f" {name} = id({name})", f"else: {name} = {0 if sort == _RECORD else id(defaults[name])}"]
        change += [*hold, f" self.{word} = id({name})"]
    # Python finds the defaults of keyword-only parameters by name, and those of others by place.
    optional = ", ".join(f"{name}={0 if sort == _NUMBER else None}" for name, (sort, *_) in cls._layout.items())
    lines = [
        f"def __init__(self, {optional}):",
        " held = self.__dict__ = blank()",
        *(" " + line for line in new),
        f" pack_into(self, 0, {', '.join(cls._layout)})",
        f"def fill(self, {', '.join(f'{name}=None' for name in cls._layout)}):",
        " held = self.__dict__",
        *(" " + line for line in change),
    ]
    codes = "".join("d" if cls.kinds.get(name) is float else "q" for name in cls._layout)
    scope: dict[str, Any] = {"check": check_array, "zeros": np.zeros, "as_array": np.array}
    scope |= {"blank": defaults.copy, "pack_into": struct.Struct(codes).pack_into, "addressof": ctypes.addressof}
    scope |= {dtype.name: dtype for dtype in DTYPES.values()}
    exec("\n".join(lines), scope)
    return scope["__init__"], scope["fill"]


def _add_field(cls: type[Record], name: str, kind: Any) -> None:
    cls.kinds[name], cls.offsets[name] = kind, 8 * len(cls._layout)
    if kind in SCALARS:
        cls._layout[name] = _NUMBER, name, None, 0
        return
    setattr(cls, name, _ObjectField(name))
    if kind in DTYPES or get_origin(kind) is list:
        empty = cls._defaults[name] = np.empty(0, DTYPES.get(kind, np.int64))
        cls._layout[name] = _ARRAY if kind in DTYPES else _LIST, "_at_" + name, empty.dtype, 0
    else:
        cls._layout[name], cls._defaults[name] = (_RECORD, "_at_" + name, None, 0), None


def _add_row(cls: type[Record], name: str, kind: Any, table: str) -> None:
    _, word, dtype, row = cls._layout.get(table, (_TABLE, "_at_" + table, DTYPES[kind], 0))
    if dtype != DTYPES[kind]:
        raise TypeError(f"the rows of {table} must have one type")
    cls.offsets.setdefault(table, 8 * len(cls._layout))
    cls.kinds[name], cls.offsets[name], cls.table_rows[name] = kind, cls.offsets[table], row
    cls._layout[table], cls._defaults[table] = (_TABLE, word, dtype, row + 1), np.empty((row + 1, 0), dtype)
    setattr(cls, name, property(lambda owner: owner.__dict__[table][row]))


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
    """Kernels read arrays and records straight from the Python objects."""
    table, structure = np.empty((3, 5)), (ctypes.c_int64 * 4)()

    def word(address: int) -> int:
        return ctypes.c_uint64.from_address(address).value

    if not (
        ctypes.sizeof(ctypes.c_void_p) == 8
        and sys.byteorder == "little"
        and word(id(structure) + DATA) == ctypes.addressof(structure)
        and word(id(table) + DATA) == table.ctypes.data
        and ctypes.c_int.from_address(id(table) + DATA + 8).value == table.ndim
        and word(word(id(table) + SHAPE) + 8) == table.shape[1]
    ):
        raise RuntimeError(
            f"NumPy {np.__version__} on Python {sys.version.split()[0]} lays out its objects in a way that this "
            "release of nbminimax does not know. Upgrade it, or use an earlier NumPy on 64-bit CPython"
        )


check_layout()
