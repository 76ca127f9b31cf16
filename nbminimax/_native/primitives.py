"""Operations that exist only inside kernels. `lowering` holds their code, under the same names."""

from typing import Any


class Compilable:
    """A function that kernels can call."""

    function: Any
    liberties: tuple[str, ...]  # LLVM's fast-math flags
    symbol: str
    slot = ""  # the name of the place where callers find it, if it is compiled only when they first do
    builds: bool  # whether it may bind fields. In any other kernel they are known not to change


USUAL: list[Compilable] = []  # the kernels that are worth compiling before they are asked for
IMPLIED: dict[str, Compilable] = {}  # the kernels that others call without naming them: `longs` and `address_in`


class Primitive:
    def __init__(self, name: str) -> None:
        self.name = name

    def __call__(self, *args: Any) -> Any:
        raise TypeError(f"{self.name} can only be called from a kernel")


# invoke(address, *args) calls a kernel or a Callback, and gives the integer that it returns, if any.
# If it fails, so does the caller.
invoke = Primitive("invoke")
# call_fortran(address, *args) passes every argument by reference, integers as 32 bits.
call_fortran = Primitive("call_fortran")
# The 64 bits of a float as an integer, and back.
bits = Primitive("bits")
from_bits = Primitive("from_bits")
# as_reals(words, size) and as_ints(words, size) are so many numbers in the place of those words.
as_reals = Primitive("as_reals")
as_ints = Primitive("as_ints")
# fma(a, b, c) is a b + c with one rounding.
fma = Primitive("fma")
# short(start, stop) is range(start, stop) for a few turns, where unrolling or vectorising would cost more than it
# saves.
short = Primitive("short")
