"""The thin loops around a user's Numba functions. They alone are compiled for each problem, by `jit`."""

from .._native import Ints, Longs, Reals, invoke, kernel, record, short
from .._native.primitives import Primitive
from .._sparse.vectors import fill
from .source import LINE, Source

WIDTH = 8  # the most variables that one jet carries
HALF = WIDTH // 2

fun, grad, hess = Primitive("fun"), Primitive("grad"), Primitive("hess")  # the user's
arguments = Primitive("arguments")  # the user's args, from their stored form
as_vector, as_square = Primitive("as_vector"), Primitive("as_square")  # NumPy views of a span
numbers, outputs = Primitive("numbers"), Primitive("outputs")  # what `fun` returned, as a tuple of floats or of jets
seeded, store, dependence = Primitive("seeded"), Primitive("store"), Primitive("dependence")  # see autodiff.variables


@record
class Compiled(Source):
    data: Longs  # the args
    room: int  # each thread's share of `work`
    work: Reals
    columns: Ints  # a cache line for each thread


@record
class Trace(Compiled):
    """Its `indptr` and `indices` receive the variables on which the elements depend, as far as there is room."""

    branched: Ints  # one word, just before the log: whether any element has branched on x
    log: Ints
    collect: int


def values(source: Compiled, first: int, last: int, part: int, x: Reals, out: Reals) -> None:
    args, point = arguments(source.data), as_vector(x)
    for call in range(first // source.outputs, (last - 1) // source.outputs + 1):
        source.progress[LINE * part] = k = call * source.outputs
        for value in numbers(fun(call, point, *args)):
            out[k], k = value, k + 1


def given_gradients(source: Compiled, first: int, last: int, part: int, x: Reals, out: Reals) -> None:
    args, point = arguments(source.data), as_vector(x)
    g = source.work[part * source.room : part * source.room + x.size]
    gradient = as_vector(g)
    for k in range(first, last):
        source.progress[LINE * part] = k
        for p in short(source.indptr[k], source.indptr[k + 1]):
            g[source.indices[p]] = 0.0
        grad(k, point, gradient, *args)
        for p in short(source.indptr[k], source.indptr[k + 1]):
            out[p] = g[source.indices[p]]


def given_hessians(source: Compiled, first: int, last: int, part: int, x: Reals, out: Reals) -> None:
    invoke(source.gradients, source, first, last, part, x, out)
    args, point, h = arguments(source.data), as_vector(x), source.work[part * source.room :]
    for k in range(first, last):
        source.progress[LINE * part] = k
        q, t = source.indptr[k + 1] - source.indptr[k], source.offset[k]
        for entry in range(q * q):
            h[entry] = 0.0
        hess(k, point, as_square(h, q), *args)
        for b in short(0, q):
            for a in short(0, b + 1):  # either triangle will do
                source.curvature[t + a] += source.y[k] * (h[a * q + b] if h[a * q + b] != 0 else h[b * q + a])
            t += b + 1


def jet_gradients(source: Compiled, first: int, last: int, part: int, x: Reals, out: Reals) -> None:
    args = arguments(source.data)
    for call in range(first // source.outputs, (last - 1) // source.outputs + 1):
        source.progress[LINE * part] = k = call * source.outputs
        p, q = source.indptr[k], source.indptr[k + 1] - source.indptr[k]
        while p < source.indptr[k + 1]:
            width, at = min(WIDTH, source.indptr[k + 1] - p), p
            for jet in outputs(fun(call, seeded(x, source.indices[p : p + width]), *args)):
                store(jet, out[at : at + width], 0.0, out)
                at += q
            p += width


def jet_hessians(source: Compiled, first: int, last: int, part: int, x: Reals, out: Reals) -> None:
    args = arguments(source.data)
    for call in range(first // source.outputs, (last - 1) // source.outputs + 1):
        source.progress[LINE * part] = k = call * source.outputs
        if source.indptr[k] < source.indptr[k + 1]:
            for jet in outputs(fun(call, seeded(x, source.indices[source.indptr[k] : source.indptr[k + 1]]), *args)):
                store(
                    jet, out[source.indptr[k] : source.indptr[k + 1]], source.y[k], source.curvature[source.offset[k] :]
                )
                k += 1


def wide_jet_hessians(source: Compiled, first: int, last: int, part: int, x: Reals, out: Reals) -> None:
    """For elements with more than WIDTH variables: one pass for each pair of blocks of HALF of them."""
    args, work = arguments(source.data), source.work[part * source.room :]
    columns, gradient, second = source.columns[LINE * part : LINE * part + WIDTH], work[:WIDTH], work[WIDTH:]
    for call in range(first // source.outputs, (last - 1) // source.outputs + 1):
        source.progress[LINE * part] = k = call * source.outputs
        own = source.indices[source.indptr[k] : source.indptr[k + 1]]
        blocks = max(2, (own.size + HALF - 1) // HALF) if own.size else 0
        for high in range(1, blocks):
            for low in range(high):
                for lane in range(WIDTH):
                    columns[lane] = own[min(_place(lane, low, high), own.size - 1)]
                k = call * source.outputs
                for jet in outputs(fun(call, seeded(x, columns), *args)):
                    fill(second[: WIDTH * (WIDTH + 1) // 2], 0.0)
                    store(jet, gradient, source.y[k], second)
                    row = out[source.indptr[k] : source.indptr[k + 1]]
                    _scatter_pass(work, low, high, blocks, row, source.curvature[source.offset[k] :])
                    k += 1


@kernel
def _place(lane: int, low: int, high: int) -> int:
    return HALF * (low if lane < HALF else high) + lane % HALF


@kernel
def _scatter_pass(work: Reals, low: int, high: int, blocks: int, row: Reals, curvature: Reals) -> None:
    for b in range(WIDTH):
        column = _place(b, low, high)
        if column < row.size:
            row[column] = work[b]
            for a in range(b + 1):
                # Many passes meet the entries within one block; only one of them may add those.
                if high == low + 1 if b < HALF else a < HALF or (high == blocks - 1 and low == 0):
                    curvature[column * (column + 1) // 2 + _place(a, low, high)] += work[WIDTH + b * (b + 1) // 2 + a]


def trace(source: Trace, first: int, last: int, part: int, x: Reals, out: Reals) -> None:
    args = arguments(source.data)
    for k in range(first, last):
        source.progress[0] = k
        mask = 0
        for jet in outputs(fun(k, seeded(x, source.log), *args)):
            mask |= dependence(jet)
        invoke(source.collect, source, k, mask)


@kernel
def collect(source: Trace, k: int, mask: int) -> None:
    """Insert in row k the logged reads whose bits reached the result, and clear the log."""
    log, indices, end = source.log, source.indices, source.indptr[k]
    for rank in short(1, log[0] + 1):
        j = log[2 * rank]
        log[2 * j + 1] = 0
        if mask >> min(rank, 63) & 1:
            if end < indices.size:
                p = end
                while p > source.indptr[k] and indices[p - 1] > j:
                    indices[p] = indices[p - 1]
                    p -= 1
                indices[p] = j
            end += 1
    log[0], source.indptr[k + 1] = 0, end
