"""Aᵀ W A over a dense run of rows, by BLAS. A tall run is cut into strips that threads can share.

The cuts depend on the run's shape alone, and the strips are summed in order, so threads change no bit.
"""

import math

import numpy as np

from .._native import Reals, Record, call_fortran, invoke, kernel, record
from .._native.threads import fork
from . import blas
from .blas import NORMAL, UPPER
from .rows import Rows
from .vectors import add, fill, scale

CHUNK, LEAST_HEIGHT = 16384, 64  # numbers and rows that are scaled at a time, so that they stay in the cache
STRIP_WORK = 4_000_000  # multiplications that pay for waking a thread
MOST_STRIPS = 8


@record
class Squares(Record):
    rows: Rows
    weight: Reals  # by row
    chunk_room: int  # each strip's share of `chunks`
    chunks: Reals
    sums: Reals  # a square for each strip
    syrk: int
    fork: int  # the routine that runs `_square_strip` on several threads, or 0


def new_squares(rows: Rows, weight: Reals, wanted: np.ndarray, threads: int) -> Squares:
    """With room for the dense runs whose rows are `wanted`."""
    runs = [r for r in range(1, rows.run.size - 1, 2) if wanted[rows.run[r]]]
    strips = np.array([_strips(rows, r) for r in runs], np.int64)
    widths = rows.indptr[rows.run[runs] + 1].astype(np.int64) - rows.indptr[rows.run[runs]]
    chunk_room = max(CHUNK, LEAST_HEIGHT * widths.max(initial=0))
    squares = Squares(
        weight=weight,
        chunk_room=chunk_room,
        chunks=np.empty(chunk_room * strips.max(initial=0)),
        sums=np.zeros((strips * widths**2).max(initial=0)),
        syrk=blas.routine("dsyrk"),
    )
    squares.point_to("rows", rows)
    if threads > 1 and strips.max(initial=0) > 1:
        squares.fork = fork(_square_strip, squares, threads)
    return squares


@kernel
def _width(a: Rows, r: int) -> int:
    return a.indptr[a.run[r] + 1] - a.indptr[a.run[r]]


@kernel
def _strips(a: Rows, r: int) -> int:
    """A power of two. Together their squares are much smaller than the run."""
    height, q, strips = a.run[r + 1] - a.run[r], _width(a, r), 1
    while 2 * strips <= min(min(height * q * q // STRIP_WORK, height // (4 * q)), MOST_STRIPS):
        strips *= 2
    return strips


@kernel
def _square_strip(s: Squares, r: int, strip: int) -> None:
    a, q, strips = s.rows, _width(s.rows, r), _strips(s.rows, r)
    height, chunk, square = a.run[r + 1] - a.run[r], s.chunks[strip * s.chunk_room :], s.sums[strip * q * q :]
    first, last, room = (
        a.run[r] + height * strip // strips,
        a.run[r] + height * (strip + 1) // strips,
        max(CHUNK // q, LEAST_HEIGHT),
    )
    fill(square[: q * q], 0.0)
    for sign in (1.0, -1.0):
        count = 0
        for k in range(first, last):
            if sign * s.weight[k] > 0:
                scale(chunk[count * q : (count + 1) * q], math.sqrt(sign * s.weight[k]), a.data[a.indptr[k] :])
                count += 1
            if count == room or (count and k == last - 1):
                call_fortran(s.syrk, UPPER, NORMAL, q, count, sign, chunk, q, 1.0, square, q)
                count = 0


@kernel
def square_run(s: Squares, r: int) -> int:
    """Put the upper triangle for run r at the head of `sums`, by columns. Returns its order."""
    q, strips = _width(s.rows, r), _strips(s.rows, r)
    if s.fork and strips > 1:
        invoke(s.fork, r, strips)
    else:
        for strip in range(strips):
            _square_strip(s, r, strip)
    for strip in range(1, strips):
        add(s.sums[: q * q], 1.0, s.sums[strip * q * q :])
    return q
