"""The thin loops around a user's Numba functions. They alone are compiled for each problem, by `jit`."""

from ..._native import Ints, Longs, Reals, bits, invoke, kernel, record, short
from ..._native.primitives import Primitive
from ..derivatives.tape import BRANCHED, NODE, VALUE, A, B, Taped, name_of, play
from ..source import LINE

WIDTH = 16  # the most variables of a jet

fun, grad, hess = Primitive("fun"), Primitive("grad"), Primitive("hess")  # the user's
arguments = Primitive("arguments")  # the user's args, from their stored form
as_vector, as_square = Primitive("as_vector"), Primitive("as_square")  # NumPy views of a span
numbers, outputs = Primitive("numbers"), Primitive("outputs")  # what `fun` returned, as a tuple of floats or of jets
seeded, store, dependence = Primitive("seeded"), Primitive("store"), Primitive("dependence")  # see autodiff.variables


@record
class Compiled(Taped):
    data: Longs  # the args
    room: int  # each thread's share of `work`
    work: Reals
    by_tape: int  # the routine for the gradients of calls that are too wide for jets


@record
class Trace(Compiled):
    """Its `indptr` and `indices` receive the variables on which the elements depend, as far as there is room."""

    branched: Ints  # one word, just before the log: whether any element has branched on x
    log: Ints
    collect: int
    most_entries: int
    most_variables: int
    width: int  # of the latest call


class TooLarge(MemoryError):
    """The pattern has passed one of the limits of its trace."""


# That a call's number is not negative spares the user's code its tests for indices that count from the end.
def values(source: Compiled, first: int, last: int, part: int, x: Reals, out: Reals) -> None:
    args, point = arguments(source.data), as_vector(x)
    for call in range(max(first // source.outputs, 0), (last - 1) // source.outputs + 1):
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
    for call in range(max(first // source.outputs, 0), (last - 1) // source.outputs + 1):
        source.progress[LINE * part] = k = call * source.outputs
        if source.indptr[k + 1] - source.indptr[k] > WIDTH:
            invoke(source.by_tape, source, k, k + source.outputs, part, x, out)
        elif source.indptr[k] < source.indptr[k + 1]:
            for jet in outputs(fun(call, seeded(x, source.indices[source.indptr[k] : source.indptr[k + 1]]), *args)):
                store(jet, out[source.indptr[k] : source.indptr[k + 1]], 0.0, out)
                k += 1


def jet_hessians(source: Compiled, first: int, last: int, part: int, x: Reals, out: Reals) -> None:
    args = arguments(source.data)
    for call in range(max(first // source.outputs, 0), (last - 1) // source.outputs + 1):
        source.progress[LINE * part] = k = call * source.outputs
        if source.indptr[k] < source.indptr[k + 1]:
            for jet in outputs(fun(call, seeded(x, source.indices[source.indptr[k] : source.indptr[k + 1]]), *args)):
                store(
                    jet, out[source.indptr[k] : source.indptr[k + 1]], source.y[k], source.curvature[source.offset[k] :]
                )
                k += 1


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
    log[0], source.width = 0, end - source.indptr[k]
    if end > source.most_entries or source.width > source.most_variables:
        raise TooLarge("the pattern is too large")
    source.indptr[k + 1] = end


@kernel
def _log_read(log: Ints, j: int) -> None:
    if not log[2 * j + 1]:
        log[0] += 1
        log[2 * j + 1], log[2 * log[0]] = log[0], j


@kernel
def trace_call(source: Trace, k: int, part: int, curved: int, x: Reals, out: Reals) -> int:
    """The tape's counterpart of `trace`, for one call. It leaves the sum of the values in results[k]."""
    nodes, reached, n, total = source.tapes[0].nodes, source.tapes[0].start, x.size, 0.0
    count = play(source, k, 0, x)
    if not count:
        return 0
    for i in range(count):
        reached[i] = 0
    for number in range(k, k + source.returned):
        name = name_of(source.results[number], n, count)
        if name < n:
            _log_read(source.log, name)
        else:
            reached[name - n] = 1
        total += x[name] if name < n else source.results[number] if name == n else nodes[NODE * (name - n) + VALUE]
    for i in range(count - 1, 0, -1):
        for word in range(NODE * i + A, NODE * i + B + 1):
            if reached[i] and bits(nodes[word]) > n:
                reached[bits(nodes[word]) - n] = 1
    for i in range(1, count):
        for word in range(NODE * i + A, NODE * i + B + 1):
            if reached[i] and bits(nodes[word]) < n:
                _log_read(source.log, bits(nodes[word]))
    source.results[k] = total
    source.branched[0] |= bits(nodes[BRANCHED])
    collect(source, k, -1)
    return 1
