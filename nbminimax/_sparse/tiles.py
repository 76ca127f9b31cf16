"""Dense lower triangles in tiles of 4 × 4, on which products run near the processor's peak with no repacking.

Four rows make a strip, which is stored as a quad for each column, up to the end of its diagonal tile. The last strip
is padded with zeros. What lies above the diagonal has no meaning.
"""

from .._native import Ints, Reals, kernel, short
from .._native.kernels import Kernel
from .._native.quads import quad, set_quad, spread
from .._native.templates import indented, written_out


@kernel
def strips_of(rows: int) -> int:
    return (rows + 3) >> 2


@kernel
def strip_start(strip: int) -> int:
    return 8 * strip * (strip + 1)


@kernel
def place_of(row: int, column: int) -> int:
    return strip_start(row >> 2) + 4 * column + (row & 3)


def _subtraction(height: int) -> Kernel:
    """From the tiles `first` to `last` of that many strips, subtract sign A Aᵀ, for the columns A from `begin` to
    `end`. Three strips fill the sixteen registers of AVX."""
    strips, sums = range(height), [(i, c) for c in range(4) for i in range(height)]
    step = [
        *(f"a{i} = quad(t, start{i} + k)" for i in strips),
        *(f"s{i}{c} += a{i} * t[across + k + {c}]" for i, c in sums),
        "k += 4",
    ]
    tile = [
        "across, k = strip_start(j), 4 * begin",
        f"{' = '.join(f's{i}{c}' for i, c in sums)} = spread(0.0)",
        "while k < 4 * end:",
        *indented(step),
        *(f"at = start{i} + 16 * j + {4 * c}; set_quad(t, at, quad(t, at) - s{i}{c} * sign)" for i, c in sums),
    ]
    return written_out(
        __name__,
        f"_subtract_from_{height}",
        "(t: Reals, strip: int, first: int, last: int, begin: int, end: int, sign: float) -> None",
        [*(f"start{i} = strip_start(strip + {i})" for i in strips), "for j in short(first, last):", *indented(tile)],
        Reals=Reals, quad=quad, set_quad=set_quad, short=short, spread=spread, strip_start=strip_start,
    )  # fmt: skip


_subtract_from_1, _subtract_from_3 = _subtraction(1), _subtraction(3)


@kernel
def subtract_square(t: Reals, top: int, bottom: int, first: int, last: int, begin: int, end: int, sign: float) -> None:
    """Subtract sign A Aᵀ from the tiles `first` to `last` of the strips `top` to `bottom`, as far as they exist."""
    strip = top
    while strip < bottom:
        height, shared = 1, first
        if strip + 3 <= bottom:
            height, shared = 3, min(strip + 1, last)
            _subtract_from_3(t, strip, first, shared, begin, end, sign)
        for i in short(strip, strip + height):
            if shared < min(i + 1, last):
                _subtract_from_1(t, i, shared, min(i + 1, last), begin, end, sign)
        strip += height


@kernel
def largest_below(t: Reals, c: int, rows: int) -> float:
    most = 0.0
    for r in short(c + 1, rows):
        most = max(most, abs(t[place_of(r, c)]))
    return most


@kernel
def eliminate_in_tile(t: Reals, c: int, strips: int, inverse: float, root: float) -> None:
    """Take column c, which is zero down to its diagonal, out of the later ones of its tile. Then scale it by `root`."""
    later, pivot = 3 - (c & 3), place_of(c, c)
    l1 = t[pivot + 1] * inverse if later > 0 else 0.0
    l2 = t[pivot + 2] * inverse if later > 1 else 0.0
    l3 = t[pivot + 3] * inverse if later > 2 else 0.0
    for strip in short(c >> 2, strips):
        at = strip_start(strip) + 4 * c
        column = quad(t, at)
        set_quad(t, at, column * root)
        if later > 0:
            set_quad(t, at + 4, quad(t, at + 4) - column * l1)
        if later > 1:
            set_quad(t, at + 8, quad(t, at + 8) - column * l2)
        if later > 2:
            set_quad(t, at + 12, quad(t, at + 12) - column * l3)


def _thin_update(width: int) -> Kernel:
    """Subtract L D Lᵀ from the target, for so many columns L, in strips, whose rows have these increasing places.

    The rows that share a strip of the target go together, which spares `extend_add` its entry by entry.
    """
    columns = range(width)
    gather = [
        f"lane, at = quad(lanes, 4 * (places[r] & 3)), {4 * width} * (r >> 2) + (r & 3)",
        *(f"a{k} += lane * (low[at + {4 * k}] * d{k})" for k in columns),
        "r += 1",
    ]
    strip = [
        "strip = places[r] >> 2",
        f"{' = '.join(f'a{k}' for k in columns)} = spread(0.0)",
        "while r < places.size and places[r] >> 2 == strip:",
        *indented(gather),
        f"for c in short({width}, r):",
        f"    to, at = strip_start(strip) + 4 * places[c], {4 * width} * (c >> 2) + (c & 3)",
        f"    set_quad(target, to, quad(target, to){''.join(f' - a{k} * low[at + {4 * k}]' for k in columns)})",
    ]
    return written_out(
        __name__,
        f"_thin_update_{width}",
        "(target: Reals, low: Reals, inverse: Reals, places: Ints, lanes: Reals) -> None",
        [*(f"d{k} = 1 / inverse[{k}]" for k in columns), f"r = {width}", "while r < places.size:", *indented(strip)],
        Ints=Ints, Reals=Reals, quad=quad, set_quad=set_quad, short=short, spread=spread, strip_start=strip_start,
    )  # fmt: skip


_thin_1, _thin_2, _thin_3, _thin_4 = map(_thin_update, range(1, 5))


@kernel
def subtract_thin(target: Reals, low: Reals, inverse: Reals, places: Ints, lanes: Reals) -> None:
    """For one to four columns, whose pivots have the given inverses."""
    if inverse.size == 1:
        _thin_1(target, low, inverse, places, lanes)
    elif inverse.size == 2:
        _thin_2(target, low, inverse, places, lanes)
    elif inverse.size == 3:
        _thin_3(target, low, inverse, places, lanes)
    else:
        _thin_4(target, low, inverse, places, lanes)


@kernel
def extend_add(target: Reals, source: Reals, first: int, places: Ints) -> None:
    """Add the source's rows and columns from `first` on to those of the target at the given increasing places."""
    last = places.size - 1
    for strip in short(first >> 2, strips_of(places.size)):
        top, start = 4 * strip, strip_start(strip)
        if top > first:
            # The padding is zero, and may go anywhere.
            row0, row1 = place_of(places[top], 0), place_of(places[min(top + 1, last)], 0)
            row2, row3 = place_of(places[min(top + 2, last)], 0), place_of(places[min(top + 3, last)], 0)
            for c in short(first, top):
                column, at = 4 * places[c], start + 4 * c
                target[row0 + column] += source[at]
                target[row1 + column] += source[at + 1]
                target[row2 + column] += source[at + 2]
                target[row3 + column] += source[at + 3]
        for r in short(max(top, first), min(top + 4, places.size)):
            row = place_of(places[r], 0)
            for c in short(max(top, first), r + 1):
                target[row + 4 * places[c]] += source[start + 4 * c + r - top]
