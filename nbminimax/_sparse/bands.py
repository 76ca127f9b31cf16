"""Narrow bands in the given order, with or without one full last row: the tail.

They have the layout of `columns`, but need neither a graph nor indices. What the finished columns subtract from the
next few stays in registers, so the code is written out for each half-width that is met.
"""

from functools import cache

from .._native import Ints, Reals, kernel, short
from .._native.templates import indented, written_out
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
def band_entries(size: int, b: int, tail: int) -> int:
    return (size - tail) * (b + 1) - b * (b + 1) // 2 + tail * size


@kernel
def lay_out_band(f: Factor, clique_start: Ints, members: Ints, b: int, tail: int) -> None:
    n, top = f.size - tail, 0
    for j in short(0, f.size):
        f.row_start[j] = top
        f.first[j], f.sign[j] = j, 1.0
        for i in short(j, min(j + b + 1, n)):
            f.rows[top] = i
            top += 1
        if tail:
            f.rows[top] = n
            top += 1
    f.row_start[f.size], f.first[f.size], t = top, f.size, 0
    for c in range(clique_start.size - 1):
        for q in short(clique_start[c], clique_start[c + 1]):
            for p in short(clique_start[c], q + 1):
                j, i = min(members[p], members[q]), max(members[p], members[q])
                f.slots[t] = f.row_start[j + 1] - 1 if i == n else f.row_start[j] + i - j
                t += 1


def _pivot(below: str) -> list[str]:
    """For column j, whose updated diagonal entry is d."""
    return [
        "if not is_pivot(f, j, d):",
        f"    d = choose_pivot(f, j, d, {below})",
        "    if d == 0:",
        "        f.failed = j",
        "        return",
        "f.inverse[j] = inverse = 1 / d",
    ]


def _elimination(b: int, tail: int) -> list[str]:
    """At column j, c{r} is the updated entry in row j + r, or for r = t in the tail, and l{r} is that of L.

    u{r}{k} is what the earlier columns add to that row of column j + k. The last one's share of the pivot, `ratio`
    times `entry`, is kept apart, since the processor waits for it.
    """
    band, last = range(1, b + 1), ["t"] * tail
    pending = [f"u{r}{k}" for r in range(b) for k in range(r + 1)] + [f"ut{k}" for k in range(b)] * tail

    def earlier(r: int | str, k: int) -> str:
        return f"u{r}{k} " if f"u{r}{k}" in pending else ""

    largest = "0.0"
    for r in (*band, *last):
        largest = f"max({largest}, abs(c{r}))"
    column = [
        f"count, own = min({b}, n - 1 - j), matrix[p] + f.shift[j]",
        "f.reference[j] = abs(own)",
        "d = (own + u00) - ratio * entry",
        *(f"c{r} = {earlier(r, 0)}+ matrix[p + {r}] if count >= {r} else 0.0" for r in band),
        *["ct = ut0 + matrix[p + count + 1]"] * tail,
        *_pivot(largest),
        *(f"l{r} = c{r} * inverse" for r in (*band, *last)),
        *(f"if count >= {r}: values[p + {r}] = l{r}" for r in band),
        f"ratio, entry, u00 = l1, c1, {earlier(1, 1) or 0.0}",
        *(f"u{r - 1}{k - 1} = {earlier(r, k)}- l{k} * c{r}" for r in band[1:] for k in range(1, r + 1)),
        *[f"ut{k - 1} = {earlier('t', k)}- l{k} * ct" for k in band] * tail,
        *["values[p + count + 1] = lt", "corner -= lt * ct"] * tail,
        f"p += count + {1 + tail}",
    ]
    return [
        f"matrix, values, n, p = f.matrix, f.values, f.size - {tail}, 0",
        f"ratio = entry = {' = '.join(pending)} = 0.0",
        *["corner = matrix[matrix.size - 1] + f.shift[n]", "f.reference[n] = abs(corner)"] * tail,
        "for j in short(0, n):",
        *indented(column),
        *["j, d = n, corner", *_pivot("0.0")] * tail,
    ]


def _substitution(b: int, tail: int) -> list[str]:
    """Going down, u{r} is what the unknowns before the last add to x[j + r]. Going up, x{r} is x[j + r]."""
    band = range(1, b + 1)
    loads = [f"l{r} = values[p + {r}] if count >= {r} else 0.0" for r in band]
    down = [
        f"count = min({b}, n - 1 - j)",
        f"x[j] = known = (x[j]{' + u0' * (b > 1)}) - l1 * known",
        *loads,
        *["u0 = u1"] * (b > 1),
        *(f"u{r - 1} = {f'u{r} ' * (r < b)}- l{r} * known" for r in band[1:]),
        *["corner -= values[p + count + 1] * known"] * tail,
        f"p += count + {1 + tail}",
    ]
    terms = [" - values[p + count + 1] * corner"] * tail + [f" - l{r} * x{r}" for r in reversed(band)]
    up = [
        f"j, count = n - 1 - back, min({b}, back)",
        f"p -= count + {1 + tail}",
        *loads,
        f"x[j] = x0 = x[j] * f.inverse[j]{''.join(terms)}",
        *(f"x{r} = x{r - 1}" for r in reversed(band)),
    ]
    return [
        f"values, n, p = f.values, f.size - {tail}, 0",
        " = ".join(["known", "l1", *(f"u{r}" for r in range(b)), *(f"x{r}" for r in band), "0.0"]),
        *["corner = x[n]"] * tail,
        "for j in short(0, n):",
        *indented(down),
        *["x[n] = corner = corner * f.inverse[n]"] * tail,
        "for back in short(0, n):",
        *indented(up),
    ]


@cache
def band_routines(b: int, tail: int) -> tuple[int, int]:
    """The addresses of `eliminate` and `substitute`."""
    named = {"Factor": Factor, "Reals": Reals, "short": short, "is_pivot": is_pivot, "choose_pivot": choose_pivot}
    eliminate = written_out(__name__, f"eliminate_{b}_{tail}", "(f: Factor) -> None", _elimination(b, tail), **named)
    substitute = written_out(
        __name__, f"substitute_{b}_{tail}", "(f: Factor, x: Reals) -> None", _substitution(b, tail), **named
    )
    return eliminate.address, substitute.address
