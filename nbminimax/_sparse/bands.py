"""Narrow bands in the given order, with or without one full last row: the tail.

Each pivot waits for a division by the one before. So a band is eliminated from both ends in turn, which makes no fill
and halves the wait: a twisted factorization. The few nodes in the middle are left to `columns`, as a dense block.
The others have its layout, but need neither a graph nor indices. What they subtract from the next few stays in
registers, so the code is written out for each half-width that is met.
"""

from functools import cache

from .._native import Ints, Reals, kernel, short
from .._native.templates import indented, written_out
from .columns import eliminate_from, load_from, substitute_from
from .factor import Factor, choose_pivot, is_pivot

WIDEST = 6  # beyond it the registers run out


@kernel
def half_width(clique_start: Ints, members: Ints, size: int) -> int:
    """That of the first `size` nodes, but at least 1; or anything above WIDEST."""
    most = 1
    for c in range(clique_start.size - 1):
        low, high = size, 0
        for p in short(clique_start[c], clique_start[c + 1]):
            low, high = min(low, members[p]), max(high, members[p] if members[p] < size else 0)
        most = max(most, high - low)
        if most > WIDEST:
            break
    return most


@kernel
def _turns(n: int, b: int) -> int:
    """The columns that are taken from each end of n nodes."""
    return (n >> 1) - b


@kernel
def band_entries(size: int, b: int, tail: int) -> int:
    ends = 2 * _turns(size - tail, b)
    return ends * (b + 1 + tail) + (size - ends) * (size - ends + 1) // 2


@kernel
def lay_out_band(f: Factor, clique_start: Ints, members: Ints, b: int, tail: int, column: Ints) -> None:
    """`column` is work space."""
    n, top = f.size - tail, 0
    ends = 2 * _turns(n, b)
    for j in short(0, f.size):
        node = j if j == n else n - 1 - (j >> 1) if j & 1 else j >> 1
        f.order[j], f.first[j], f.sign[j], f.row_start[j], f.diagonal[node], column[node] = node, j, 1.0, top, top, j
        count = b + 1 if j < ends else n - j
        for r in short(0, count):
            f.rows[top + r] = j + (2 * r if j < ends else r)
        top += count + tail
        if tail:
            f.rows[top - 1] = n
    f.row_start[f.size], f.first[f.size], t = top, f.size, 0
    for c in range(clique_start.size - 1):
        for q in short(clique_start[c], clique_start[c + 1]):
            for p in short(clique_start[c], q + 1):
                j, i = min(column[members[p]], column[members[q]]), max(column[members[p]], column[members[q]])
                f.slots[t] = f.row_start[j + 1] - 1 if i == n else f.row_start[j] + ((i - j) >> int(j < ends))
                t += 1


def _node(end: int, place: str) -> str:
    """The one so far from the top, or from the bottom."""
    return f"n - 1 - ({place})" if end else place


def _elimination(b: int, tail: int) -> list[str]:
    """In a column from the end e, c{r} is the updated entry r nodes further in, or for r = t in the tail, and l{r} is
    that of L.

    u{e}{r}{k} is what the earlier columns add to that row, in the column k nodes further in. The last one's share of
    the pivot, `ratio` times `entry`, is kept apart, since the processor waits for it.
    """
    band, last, height = range(1, b + 1), ["t"] * tail, b + 1 + tail
    pending = [(r, k) for r in range(b) for k in range(r + 1)] + [("t", k) for k in range(b)] * tail
    largest = "0.0"
    for r in (*band, *last):
        largest = f"max({largest}, abs(c{r}))"

    def column(e: int) -> list[str]:
        def earlier(r: int | str, k: int) -> str:
            return f"u{e}{r}{k} " if (r, k) in pending else ""

        return [
            f"own = matrix[p] + f.shift[{_node(e, 'turn')}]",
            "f.reference[j] = abs(own)",
            f"d = (own + u{e}00) - ratio{e} * entry{e}",
            *(f"c{r} = {earlier(r, 0)}+ matrix[p + {place}]" for place, r in enumerate((*band, *last), 1)),
            "if not is_pivot(f, j, d):",
            f"    d = choose_pivot(f, j, d, {largest})",
            "    if d == 0:",
            "        f.failed = j",
            "        return",
            "f.inverse[j] = inverse = 1 / d",
            *(f"values[p + {place}] = l{r} = c{r} * inverse" for place, r in enumerate((*band, *last), 1)),
            f"ratio{e}, entry{e}, u{e}00 = l1, c1, {earlier(1, 1) or 0.0}",
            *(f"u{e}{r - 1}{k - 1} = {earlier(r, k)}- l{k} * c{r}" for r in band[1:] for k in range(1, r + 1)),
            *[f"u{e}t{k - 1} = {earlier('t', k)}- l{k} * ct" for k in band] * tail,
            *["corner -= lt * ct"] * tail,
            f"j, p = j + 1, p + {height}",
        ]

    def slot(e: int, r: int | str, k: int) -> str:
        return (
            f"f.row_start[j + {2 * k + e + 1}] - 1"
            if isinstance(r, str)
            else f"f.row_start[j + {2 * k + e}] + {2 * (r - k)}"
        )

    return [
        f"matrix, values, n, j, p = f.matrix, f.values, f.size - {tail}, 0, 0",
        *(f"corner = ratio{e} = entry{e} = {' = '.join(f'u{e}{r}{k}' for r, k in pending)} = 0.0" for e in (0, 1)),
        f"for turn in short(0, turns(n, {b})):",
        *indented(column(0) + column(1)),
        "load_from(f, j)",
        *(f"u{e}00 -= ratio{e} * entry{e}" for e in (0, 1)),
        *(f"values[{slot(e, r, k)}] += u{e}{r}{k}" for e in (0, 1) for r, k in pending),
        *["values[values.size - 1] += corner"] * tail,
        "eliminate_from(f, j)",
    ]


def _substitution(b: int, tail: int) -> list[str]:
    """x{e}{r} is the entry of x that lies r nodes further in from the end e."""
    band, height = range(1, b + 1), b + 1 + tail

    def inwards(e: int) -> list[str]:
        return [
            f"x[{_node(e, 'turn')}] = known = x{e}0",
            f"x{e}{b} = x[{_node(e, f'turn + {b}')}]",
            *(f"x{e}{r - 1} = x{e}{r} - values[p + {r}] * known" for r in band),
            *[f"corner{e} -= values[p + {b + 1}] * known"] * tail,
            f"p += {height}",
        ]

    def outwards(e: int) -> list[str]:
        terms = [f" - values[p + {b + 1}] * corner"] * tail + [f" - values[p + {r}] * x{e}{r - 1}" for r in band[::-1]]
        return [
            f"p, i = p - {height}, {_node(e, 'turn')}",
            f"x[i] = known = x[i] * f.inverse[2 * turn + {e}]{''.join(terms)}",
            *(f"x{e}{r} = x{e}{r - 1}" for r in band[-2::-1]),
            f"x{e}0 = known",
        ]

    def window(place: str) -> list[tuple[str, str]]:
        return [(f"x{e}{r}", f"x[{_node(e, f'{place} + {r}')}]") for e in (0, 1) for r in range(b)]

    return [
        f"values, n, p, corner0, corner1 = f.values, f.size - {tail}, 0, 0.0, 0.0",
        f"count = turns(n, {b})",
        *(f"{name} = {entry}" for name, entry in window("0")),
        "for turn in short(0, count):",
        *indented(inwards(0) + inwards(1)),
        *(f"{entry} = {name}" for name, entry in window("count")),
        *["x[n] += corner0 + corner1"] * tail,
        "substitute_from(f, x, 2 * count)",
        *(f"{name} = {entry}" for name, entry in window("count")),
        *["corner = x[n]"] * tail,
        "for back in short(0, count):",
        *indented(["turn = count - 1 - back", *outwards(1), *outwards(0)]),
    ]


@cache
def band_routines(b: int, tail: int) -> tuple[int, int]:
    """The addresses of `eliminate` and `substitute`."""
    named = {"Factor": Factor, "Reals": Reals, "short": short, "is_pivot": is_pivot, "choose_pivot": choose_pivot}
    named |= {
        "turns": _turns,
        "load_from": load_from,
        "eliminate_from": eliminate_from,
        "substitute_from": substitute_from,
    }
    eliminate = written_out(__name__, f"eliminate_{b}_{tail}", "(f: Factor) -> None", _elimination(b, tail), **named)
    substitute = written_out(
        __name__, f"substitute_{b}_{tail}", "(f: Factor, x: Reals) -> None", _substitution(b, tail), **named
    )
    return eliminate.address, substitute.address
