"""Gradients by central differences of values. Variables of one colour share no element, so they move together."""

import math
from typing import TypeVar

import numpy as np

from ..._native import Ints, Memory, Reals, builder, ints, kernel, reals, record, short
from ..._sparse.rows import Pattern, colour_columns
from ..._sparse.vectors import EPS, all_finite, copy, fill_irregular
from ..source import GRADIENTS, VALUES, Box, ByElement, ByVariable, Source, sweep
from .precision import in_single_precision

STEP = 6e-6  # the cube root of the machine precision
SINGLE_STEP, SINGLE_ERROR = 2e-3, 1e-4  # the same in single precision, and the error that it leaves
FORWARD = 1e-2  # the step of a forward difference, over that of a central one
LONGER = 50  # the factor between the steps that are tried
GOOD_ENOUGH = 3e-9  # relative disagreement between two steps that ends the search for a better one
ALL_DIGITS = 1e-15  # the same where columns are nearly dependent. Long steps reach it in a linear function
AFFINE = 2e-14  # the relative error within which values fit an affine function


@record
class Wrapper(Source):
    """A source that makes derivatives from the lower ones of another."""

    inner: Source
    colours: int
    colour: Ints
    lower: Reals
    upper: Reals
    probe: Reals


@record
class DifferenceGradients(Wrapper):
    step: ByVariable  # the least step
    relative: ByVariable  # the step as a part of |x|
    near: ByVariable  # the two displacements in use
    far: ByVariable
    single: bool  # the values are computed in single precision
    forward: bool  # use only the near displacement
    error: float  # the largest relative error in a gradient, when the steps were last chosen
    # While the values fit an affine function, its Jacobian serves. That has all its digits, and costs one sweep.
    affine: bool
    origin: ByVariable
    steepest: ByVariable  # its largest derivative, to which the errors of all are relative
    f_origin: ByElement
    constant: Reals
    constant_error: float
    known: ByVariable  # where the values `f` were taken
    f: ByElement
    f_near: ByElement
    f_far: ByElement


@record
class RoughGradients(Wrapper):
    """The same by forward differences, at half of the cost. Those serve until the solution is near."""

    central: DifferenceGradients


W = TypeVar("W", bound=Wrapper)


def wrapping(wrapper: W, inner: Source, pattern: Pattern, box: Box) -> tuple[Memory, W]:
    """Set the fields that all wrappers have. The memory has room for more."""
    used = pattern.indptr, pattern.indices, box.lower, box.upper
    memory = Memory.of_about(8 * (pattern.n + pattern.indices.size), *used)
    _wrap(memory, memory.lend_to(wrapper), memory.include(inner), _inner_values.address, *used)
    return memory, wrapper


@builder
def _wrap(
    memory: Memory, s: Wrapper, inner: Source, values: int, indptr: Ints, indices: Ints, lower: Reals, upper: Reals
) -> None:
    s.count, s.outputs, s.whole, s.indptr, s.indices = indptr.size - 1, 1, True, indptr, indices
    s.inner, s.values, s.lower, s.upper = inner, values, lower, upper
    s.probe, s.progress = reals(memory, lower.size), ints(memory, 1)
    s.progress[0] = -1


@builder
def add_colours(memory: Memory, s: Wrapper) -> None:
    s.colour = ints(memory, s.probe.size)
    colour_columns(memory, s.indptr, s.indices, s.colour)
    for j in short(0, s.colour.size):
        s.colours = max(s.colours, s.colour[j] + 1)


def with_difference_gradients(
    inner: Source,
    pattern: Pattern,
    x: Reals,
    box: Box,
    earlier: DifferenceGradients | None = None,
    single: bool | None = None,
) -> DifferenceGradients:
    source = DifferenceGradients(
        gradients=_gradients.address,
        single=in_single_precision(inner, x, box) if single is None else single,
        by_variable=x.size,
        by_element=pattern.m,
    )
    add_colours(*wrapping(source, inner, pattern, box))
    source.values, source.known[0] = _remembered_values.address, np.nan
    if source.single:
        source.step[:], source.relative[:] = SINGLE_STEP * np.where(x == 0, 1, np.abs(x)), SINGLE_STEP
        return source
    if earlier:
        source.step[:], source.relative[:], source.error = earlier.step, earlier.relative, earlier.error
    else:
        source.step[:], source.relative[:] = STEP * np.where(x == 0, 1, np.abs(x)), STEP
        choose_steps(source, x)
    # Far out, noise swallows the steps. So a function that is still affine is measured where it was found to be.
    _try_affine(source, earlier.origin if earlier and earlier.affine else x, bool(earlier and not earlier.affine))
    return source


def with_rough_gradients(central: DifferenceGradients, pattern: Pattern, box: Box) -> Source:
    if central.single:
        return central
    return wrapping(RoughGradients(central=central, gradients=_rough_gradients.address), central, pattern, box)[1]


def _try_affine(source: DifferenceGradients, x: Reals, moved: bool) -> None:
    """If a second difference vanishes, take the Jacobian with steps as long as they can be.

    If x has `moved` since the steps were chosen, their error there says nothing.
    """
    v = np.empty(x.size)
    fill_irregular(v, 50, 100)
    v *= np.maximum(source.step, source.relative * np.abs(x))
    above, below = source.upper - x, x - source.lower
    v = np.where(above >= below, np.minimum(v, above / 3), -np.minimum(v, below / 3))
    f = np.empty((3, source.count))
    for turn, values in enumerate(f):
        sweep(source.inner, VALUES, 0, source.count, x + turn * v, values)
    with np.errstate(all="ignore"):
        if not np.all(abs(f[0] - 2 * f[1] + f[2]) <= 1e-9 * abs(f[2] - f[0]).max() + 10 * EPS * abs(f[0])):
            return
    short_steps = source.step.copy(), source.relative.copy(), source.error
    source.error = math.inf if moved else source.error
    lengthen_steps(source, x)
    source.constant = np.empty(source.indices.size)
    sweep(source, GRADIENTS, 0, source.count, x.copy(), source.constant)
    np.maximum.at(source.steepest, source.indices, abs(source.constant))
    _sharpen(source, x)
    source.affine, source.origin[:], source.f_origin[:] = source.error < AFFINE, x, f[0]
    source.constant_error = source.error
    source.step[:], source.relative[:], source.error = short_steps


def _sharpen(source: DifferenceGradients, x: Reals) -> None:
    """A step that is a power of two, and so long that all else is lost in rounding, gives a coefficient exactly."""
    if not source.error < AFFINE or np.isfinite(source.upper).any():
        return
    source.step[:] = np.exp2(np.round(np.log2(np.maximum(source.step, source.relative * np.abs(x)))) + 120)
    source.relative[:], source.forward, exact = 0, True, np.empty(source.constant.size)
    sweep(source, GRADIENTS, 0, source.count, x.copy(), exact)
    source.forward = False
    if np.all(abs(exact - source.constant) <= AFFINE * source.steepest[source.indices]):
        source.constant[:], source.error = exact, 0.0


def gradient_error(source: DifferenceGradients) -> float:
    """The relative error that the differences leave in J, as far as it is rounding."""
    if source.single:
        return SINGLE_ERROR
    return min(source.constant_error, ALL_DIGITS) if source.affine else min(source.error, GOOD_ENOUGH)


def choose_steps(source: DifferenceGradients, x: Reals) -> bool:
    """Fit each variable's step to its units: walk down, or else up, while two nearby steps agree better.

    Returns whether any step changed.
    """
    if source.affine or source.single:
        return False
    start, relative = np.maximum(source.step, source.relative * np.abs(x)), source.relative.copy()
    source.relative[:] = 0
    best, error = start.copy(), _disagreement(source, x, start)
    for factor in (1 / LONGER, LONGER):
        walking, step = (error > GOOD_ENOUGH) & (best == start), start.copy()
        for _ in range(6):
            if not walking.any():
                break
            # An entry of x that is rounding, such as 1e-17, says nothing about its variable's size.
            blind = (error >= 1) & (factor > 1)
            step = np.where(walking, np.maximum(step * factor, blind * EPS * np.abs(x).max() * factor), best)
            trial = _disagreement(source, x, step)
            walking &= (step < 0.01 * (source.upper - source.lower)) | (factor < 1)  # bounds would cut both steps alike
            better = walking & (trial < 0.1 * error) & ((trial < 1e-4) | (best != start))
            best[better], error[better] = step[better], trial[better]
            # Where the estimates have no digit in common, the right step may be many factors away.
            reach = (trial < np.inf) & (factor < 1) | (step < 1e-2 * np.maximum(np.abs(x), 1))
            walking &= (better & (error > GOOD_ENOUGH)) | ((error > 1e-4) & reach)
    source.step[:] = best
    source.relative[:] = np.where(best == start, relative, np.minimum(STEP, best / np.maximum(np.abs(x), 1e-300)))
    source.error = error.max(initial=0.0, where=error < np.inf)
    return bool((best != start).any())


def lengthen_steps(source: DifferenceGradients, x: Reals) -> bool:
    """Give all their digits to the derivatives by variables that enter linearly. Returns whether any step changed.

    Only for those do forward differences agree ever better as the step grows.
    """
    if source.affine or source.single:
        return False
    start, relative = np.maximum(source.step, source.relative * np.abs(x)), source.relative.copy()
    source.relative[:], source.forward = 0, True
    best, error = start.copy(), _disagreement(source, x, start)
    walking = (error > ALL_DIGITS) & (error < 1e-3)
    while (walking := walking & (LONGER * best < 0.5 * (source.upper - source.lower))).any():
        trial = _disagreement(source, x, np.where(walking, LONGER * best, best))
        walking &= trial < 0.3 * error
        best[walking], error[walking] = LONGER * best[walking], trial[walking]
        walking &= error > ALL_DIGITS
    source.step[:], source.forward = best, False
    source.relative[:] = np.where(best == start, relative, np.minimum(1, best / np.maximum(np.abs(x), 1e-300)))
    source.error = min(source.error, error.max(initial=0.0, where=error < np.inf))
    return bool((best != start).any())


def _disagreement(source: DifferenceGradients, x: Reals, step: Reals) -> Reals:
    """By variable: how much the derivatives change with the step, relative to the largest. Infinite if all are zero."""
    estimates, gap, size = np.empty((2, source.indices.size)), np.zeros(x.size), np.zeros(x.size)
    for estimate, factor in zip(estimates, (1, 0.37), strict=True):
        source.step[:] = factor * step
        sweep(source, GRADIENTS, 0, source.count, x.copy(), estimate)
    with np.errstate(all="ignore"):
        np.maximum.at(gap, source.indices, np.abs(estimates[0] - estimates[1]))
        np.maximum.at(size, source.indices, np.abs(estimates).max(axis=0))
        error = np.where(size > 0, np.nan_to_num(gap / size, nan=1.0), np.inf)
    error[(np.bincount(source.indices, minlength=x.size) == 0) | (source.lower == source.upper)] = 0
    return error


@kernel
def _inner_values(s: Wrapper, first: int, last: int, part: int, x: Reals, out: Reals) -> None:
    sweep(s.inner, VALUES, first, last, x, out)


@kernel
def _take_values(s: DifferenceGradients, x: Reals) -> None:
    for j in range(x.size):
        if x[j] != s.known[j]:
            s.known[0] = math.nan
            copy(s.probe, x)
            sweep(s.inner, VALUES, 0, s.count, s.probe, s.f)
            copy(s.known, x)
            return


@kernel
def _remembered_values(s: DifferenceGradients, first: int, last: int, part: int, x: Reals, out: Reals) -> None:
    """Gradients are mostly wanted where the values have just been taken."""
    _take_values(s, x)
    copy(out, s.f)


@kernel
def place_of_colour(s: Wrapper, k: int, c: int) -> int:
    """Which of element k's variables has colour c, or -1."""
    columns = s.indices[s.indptr[k] : s.indptr[k + 1]]
    if c < columns.size and s.colour[columns[c]] == c:  # as in every dense row
        return c
    for a in short(0, columns.size):
        if s.colour[columns[a]] == c:
            return a
    return -1


@kernel
def _displaced_values(s: DifferenceGradients, x: Reals, c: int, displacement: Reals, f: Reals) -> None:
    for j in range(x.size):
        s.probe[j] = min(max(x[j] + displacement[j], s.lower[j]), s.upper[j]) if s.colour[j] == c else x[j]
    sweep(s.inner, VALUES, 0, s.count, s.probe, f)


@kernel
def _still_affine(s: DifferenceGradients, x: Reals) -> bool:
    for k in range(s.count):
        misfit, terms = s.f[k] - s.f_origin[k], abs(s.f[k]) + abs(s.f_origin[k])
        for p in short(s.indptr[k], s.indptr[k + 1]):
            j = s.indices[p]
            misfit -= s.constant[p] * (x[j] - s.origin[j])
            terms += s.steepest[j] * (abs(x[j]) + abs(s.origin[j]))
        if not abs(misfit) <= AFFINE * terms:
            return False
    return True


@kernel
def _differ(s: DifferenceGradients, forward: bool, part_of_step: float, x: Reals, out: Reals) -> None:
    _take_values(s, x)
    s.affine = s.affine and _still_affine(s, x)
    if s.affine:
        copy(out, s.constant)
        return
    for j in range(x.size):
        h, above, below = part_of_step * max(s.step[j], s.relative[j] * abs(x[j])), s.upper[j] - x[j], x[j] - s.lower[j]
        near, far = h, -h
        if h > min(above, below):  # both points go to the side that has room
            near = min(h, above / 2) if above >= below else -min(h, below / 2)
            far = 2 * near
        s.near[j], s.far[j] = (x[j] + near) - x[j], (x[j] + far) - x[j]
    for c in range(s.colours):
        _displaced_values(s, x, c, s.near, s.f_near)
        if not (forward and all_finite(s.f_near)):
            _displaced_values(s, x, c, s.far, s.f_far)
        for k in range(s.count):
            p = s.indptr[k] + place_of_colour(s, k, c)
            if p >= s.indptr[k]:
                near, far = s.near[s.indices[p]], s.far[s.indices[p]]
                a, b = (s.f_near[k] - s.f[k]) / near, (s.f_far[k] - s.f[k]) / far
                if abs(a) + abs(b) < math.inf and not forward:
                    out[p] = (a * far - b * near) / (far - near)  # the slope of the parabola through three points
                else:  # one side is outside the function's domain, or the variable is fixed
                    out[p] = a if abs(a) < math.inf else b if far != 0 else 0.0


@kernel
def _gradients(s: DifferenceGradients, first: int, last: int, part: int, x: Reals, out: Reals) -> None:
    _differ(s, s.forward, 1.0, x, out)


@kernel
def _rough_gradients(s: RoughGradients, first: int, last: int, part: int, x: Reals, out: Reals) -> None:
    _differ(s.central, True, FORWARD, x, out)
