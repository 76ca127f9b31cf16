"""Pieces, and points at which they are evaluated.

Piece p has the value slope[p] f[element[p]] + offset[p]. The objective's groups come first. The limits follow, in no
group: the rows of equations, which must become zero, those of inequalities, which must become negative, and the bounds
slope x[variable] + offset, which must stay so. To restore feasibility, the constraints are instead groups of their own,
weighted by penalties.
"""

from typing import Annotated

from .._native import Ints, Memory, Reals, Record, builder, invoke, kernel, reals, record, short
from .._sparse.vectors import copy, dot, fill, largest, scale, total
from .blocks import Blocks, derive_values

LOG, POSITIVE, BOUNDED, SOFTMAX = range(4)

ByPiece = Annotated[Reals, "by_piece"]
ByGroup = Annotated[Reals, "by_group"]


@record
class Pieces(Record):
    groups: int
    terms: int  # the groups of the objective itself
    start: Ints  # group i holds the pieces start[i] to start[i + 1]
    first_slack: int  # the pieces from start[groups] to this one are equations
    first_limited: int  # the first element of a constraint
    element: Ints
    variable: Ints
    blocks: Blocks
    has_blocks: bool
    slope: Reals
    offset: Reals
    weight: Reals  # by group
    # Shortcuts that let loops vectorise: each of the first `pairs` groups holds two pieces of one element, each from
    # `lone` on holds one piece, and each of the first `regular` elements has `stride` pieces, in order.
    pairs: int
    lone: int
    regular: int
    stride: int
    competing: int  # the pieces that add to the gap: all but equations, and those alone in their group
    barrier: int
    centre: int  # the routine (pieces, point, μ) that finds z and the merit, after `measure`
    outer: int  # the routine (pieces, z, h, w, H) that evaluates h, or 0 if h is a weighted sum
    full: bool  # whether H is a matrix
    knee: Reals  # by group of the objective, if h is a weighted sum of Huber's functions: see `knees`
    z: Reals
    h: Reals
    step: Reals
    matrix: Reals
    posv: int


@record
class Point(Record):
    x: Reals
    f: Reals
    top: Reals  # F_i
    height: Reals  # z_i - F_i
    s: Reals  # by piece: the slack. That of a row is a variable of the method, and zero for an equation
    w: Reals  # by group: ∂h/∂z_i. Without an outer function, all points share these weights
    hessian: Reals  # H, or its diagonal; empty without an outer function
    objective: float  # F
    penalised: float  # F plus the penalties
    merit: float  # B
    infeasibility: float  # the part of that which the residuals add


@builder
def furnish_point(memory: Memory, point: Point, pieces: Pieces, n: int, m: int) -> None:
    point.x, point.f, point.s = reals(memory, n), reals(memory, m), reals(memory, pieces.slope.size)
    point.top, point.height, point.w = reals(memory, pieces.groups), reals(memory, pieces.groups), pieces.weight
    if pieces.outer:
        point.w, point.hessian = reals(memory, pieces.groups), reals(memory, pieces.matrix.size)
        copy(point.w, pieces.weight)


@kernel
def find_lone(pieces: Pieces) -> None:
    """An outer function makes them like any others."""
    pieces.lone = pieces.groups
    while pieces.lone and not pieces.outer and pieces.start[pieces.lone] - pieces.start[pieces.lone - 1] == 1:
        pieces.lone -= 1


@kernel
def of_lone(pieces: Pieces, by_piece: Reals) -> Reals:
    return by_piece[pieces.start[pieces.lone] : pieces.start[pieces.groups]]


@kernel
def _to_pieces(pieces: Pieces, f: Reals, x: Reals, r: Reals, last: int) -> None:
    """Those of elements only up to the last one given."""
    slope, count = pieces.slope, pieces.element.size
    if pieces.stride == 1:
        for k in range(pieces.regular):
            r[k] = slope[k] * f[k]
    else:
        for k in range(pieces.regular):
            r[2 * k], r[2 * k + 1] = slope[2 * k] * f[k], slope[2 * k + 1] * f[k]
    for p in short(pieces.stride * pieces.regular, last):
        r[p] = slope[p] * f[pieces.element[p]]
    for b in short(0, pieces.variable.size):
        r[count + b] = slope[count + b] * x[pieces.variable[b]]


@kernel
def to_pieces(pieces: Pieces, f: Reals, x: Reals, r: Reals) -> None:
    """The linear part of the pieces, for elements f and variables x."""
    _to_pieces(pieces, f, x, r, pieces.element.size)


@kernel
def to_elements(pieces: Pieces, u: Reals, y: Reals) -> None:
    """y_k = Σ slope u over the pieces of element k."""
    slope = pieces.slope
    if pieces.stride == 1:
        for k in range(pieces.regular):
            y[k] = slope[k] * u[k]
    else:
        for k in range(pieces.regular):
            y[k] = slope[2 * k] * u[2 * k] + slope[2 * k + 1] * u[2 * k + 1]
    fill(y[pieces.regular :], 0.0)
    for p in short(pieces.stride * pieces.regular, pieces.element.size):
        y[pieces.element[p]] += slope[p] * u[p]


@kernel
def add_bound_terms(pieces: Pieces, u: Reals, g: Reals) -> None:
    count = pieces.element.size
    for b in short(0, pieces.variable.size):
        g[pieces.variable[b]] += pieces.slope[count + b] * u[count + b]


@kernel
def apply_outer(pieces: Pieces, point: Point, lift: float) -> float:
    """h plus the penalties at z = F_i + lift (z_i - F_i). An outer function also sets `w` and `hessian` there."""
    if not pieces.outer:
        return dot(point.w, point.top) + (lift * dot(point.w, point.height) if lift else 0.0)
    for i in range(pieces.groups):
        pieces.z[i] = point.top[i] + (lift * point.height[i] if lift else 0.0)
    invoke(pieces.outer, pieces, pieces.z[: pieces.terms], pieces.h, point.w[: pieces.terms], point.hessian)
    return pieces.h[0] + dot(point.w[pieces.terms :], pieces.z[pieces.terms :])


@kernel
def measure(pieces: Pieces, point: Point) -> bool:
    """From x and f, find the F_i, F, and the slacks for z_i = F_i. False unless x is strictly within its bounds."""
    s, top, offset = point.s, point.top, pieces.offset
    derive_values(pieces.blocks, point.f)
    _to_pieces(pieces, point.f, point.x, s, pieces.start[pieces.groups])
    for p in range(pieces.start[pieces.terms], pieces.start[pieces.groups]):  # the objective's own pieces have none
        s[p] += offset[p]
    for i in range(pieces.pairs):
        a, b = s[2 * i], s[2 * i + 1]
        top[i] = highest = max(a, b)
        s[2 * i], s[2 * i + 1] = highest - a, highest - b
    copy(top[pieces.lone :], of_lone(pieces, s))
    fill(of_lone(pieces, s), 0.0)
    for i in range(pieces.pairs, pieces.lone):
        own = s[pieces.start[i] : pieces.start[i + 1]]
        top[i] = highest = largest(own)
        for p in range(own.size):
            own[p] = highest - own[p]
    inside = True
    for p in range(pieces.element.size, s.size):
        s[p] = -(s[p] + offset[p])
        inside &= s[p] > 0
    point.penalised = point.objective = apply_outer(pieces, point, 0.0)
    if pieces.terms < pieces.groups:
        point.objective = pieces.h[0] if pieces.outer else dot(top[: pieces.terms], point.w)
    return inside


@kernel
def raise_slacks(pieces: Pieces, point: Point) -> None:
    """Add each group's height to the slacks that `measure` left."""
    for i in range(pieces.groups):
        for p in short(pieces.start[i], pieces.start[i + 1]):
            point.s[p] += point.height[i]


@kernel
def copy_point(pieces: Pieces, to: Point, point: Point) -> None:
    copy(to.x, point.x)
    copy(to.f, point.f)
    copy(to.top, point.top)
    copy(to.height, point.height)
    copy(to.s, point.s)
    if pieces.outer:
        copy(to.w, point.w)
        copy(to.hessian, point.hessian)
    to.objective, to.penalised, to.merit = point.objective, point.penalised, point.merit
    to.infeasibility = point.infeasibility


@kernel
def normalise(pieces: Pieces, w: Reals, u: Reals) -> None:
    """Scale each group's multipliers to the sum w."""
    for i in range(pieces.pairs):
        factor = w[i] / (u[2 * i] + u[2 * i + 1]) if w[i] else 1.0
        u[2 * i], u[2 * i + 1] = factor * u[2 * i], factor * u[2 * i + 1]
    own, sums = of_lone(pieces, u), w[pieces.lone :]
    for i in range(own.size):
        own[i] = sums[i] if sums[i] else own[i]
    for i in range(pieces.pairs, pieces.lone):
        own = u[pieces.start[i] : pieces.start[i + 1]]
        scale(own, w[i] / total(own) if w[i] else 1.0, own)


@kernel
def balance(pieces: Pieces, w: Reals, u: Reals) -> None:
    """Multipliers that cancel within every element that has slopes of both signs, or a zero slope."""
    for p in range(u.size):
        u[p] = 1 / max(abs(pieces.slope[p]), 1e-100) if p < pieces.start[pieces.groups] else 1e-300
    normalise(pieces, w, u)
