"""Products of arrays. All are cases of Einstein's summation."""

import operator
from typing import Any

import numpy as np
from numba import types

from .registry import is_array, item_type, stand_in, written


def _summation(subscripts: str, kinds: Any, parameters: str, operands: list[str]) -> Any:
    given, arrow, result = subscripts.replace(" ", "").partition("->")
    terms, letters = given.split(","), given.replace(",", "")
    result = result if arrow else "".join(sorted(letter for letter in letters if letters.count(letter) == 1))
    if not letters.isalpha() or [len(term) for term in terms] != [_dimensions(kind) for kind in kinds]:
        return None
    if result and not all(map(is_array, kinds)):
        return None
    sizes: dict[str, list[str]] = {}
    for term, name in zip(terms, operands, strict=True):
        for axis, letter in enumerate(term):
            sizes.setdefault(letter, []).append(f"{name}.shape[{axis}]" if axis else f"len({name})")
    lines = [
        f"if {other} != {first}: raise ValueError('the shapes in a product of arrays do not match')"
        for first, *others in sizes.values()
        for other in others
    ]
    loops = {letter: f"for at_{letter} in range({first}):" for letter, (first, *_) in sizes.items()}
    place = {term: ", ".join("at_" + letter for letter in term) for term in (*terms, result)}
    product = " * ".join(f"{name}[{place[term]}]" for term, name in zip(terms, operands, strict=True))
    inner = ["total = kind(0)", *_nested([loops[i] for i in loops if i not in result], [f"total += {product}"])]
    if result:
        lines.append(f"out = np.empty(({', '.join(sizes[letter][0] for letter in result)},), kind)")
        inner = _nested([loops[letter] for letter in result], [*inner, f"out[{place[result]}] = total"])
    return written(parameters, [*lines, *inner, "return out" if result else "return total"], kind=item_type(*kinds))


def _nested(loops: list[str], body: list[str]) -> list[str]:
    return [" " * depth + loop for depth, loop in enumerate(loops)] + [" " * len(loops) + line for line in body]


def _dimensions(kind: Any) -> int:
    return kind.ndim if is_array(kind) else int(isinstance(kind, types.IterableType))


def _product(a: Any, b: Any, left: str, right: str, result: str) -> Any:
    if not (_dimensions(a) and _dimensions(b)):
        return lambda a, b: a * b
    return _summation(f"{left},{right}->{result}", (a, b), "a, b", ["a", "b"])


@stand_in(np.einsum, literal=True)
def _einsum(subscripts: Any, *operands: Any) -> Any:
    if isinstance(subscripts, types.StringLiteral):
        names = [f"operands[{i}]" for i in range(len(operands))]
        return _summation(subscripts.literal_value, operands, "subscripts, *operands", names)
    return None


@stand_in(operator.matmul, np.matmul)
def matmul(a: Any, b: Any) -> Any:
    left, right = "pqij"[-_dimensions(a) :], "pqjk"[-_dimensions(b) :] if _dimensions(b) > 1 else "j"
    return _product(a, b, left, right, "".join(letter for letter in "pqik" if letter in left + right))


@stand_in(np.dot, "dot")
def dot(a: Any, b: Any, out: Any = None) -> Any:
    def into(a: Any, b: Any, out: Any = None) -> Any:
        out[:] = _dot(a, b)
        return out

    return into if is_array(out) else lambda a, b, out=None: _dot(a, b)


@stand_in()
def _dot(a: Any, b: Any) -> Any:
    left, right = "pqij"[-_dimensions(a) :], "rsjk"[-_dimensions(b) :] if _dimensions(b) > 1 else "j"
    return _product(a, b, left, right, (left + right).replace("j", ""))


@stand_in(np.inner)
def _inner(a: Any, b: Any) -> Any:
    left, right = "pqij"[-_dimensions(a) :], "rskj"[-_dimensions(b) :]
    return _product(a, b, left, right, (left + right).replace("j", ""))


@stand_in(np.cross)
def _cross(a: Any, b: Any) -> Any:
    kind = item_type(a, b)

    def of_vectors(a: Any, b: Any) -> Any:
        if len(a) != 3 or len(b) != 3:
            raise ValueError("np.cross needs 3 components: in a plane, write a[0] * b[1] - a[1] * b[0]")
        out = np.empty(3, kind)
        for i in range(3):
            out[i] = a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2]
        return out

    return of_vectors if _dimensions(a) == _dimensions(b) == 1 else lambda a, b: np.cross(a, b)


@stand_in(np.vdot)
def _vdot(a: Any, b: Any) -> Any:
    return lambda a, b: _dot(np.conj(a.ravel()), b.ravel())
