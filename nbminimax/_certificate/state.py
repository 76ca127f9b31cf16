"""What the test is told, what it finds, and its own work space."""

from typing import Annotated

from .._elements.source import ByElement, ByVariable
from .._native import Memory, Reals, Record, builder, reals, record
from .._newton.system import System
from .._objective.pieces import ByPiece

ByTerm = Annotated[Reals, "by_term"]  # by group of an outer function


@record
class Scales(Record):
    unit: Reals  # by variable: its typical size
    first: ByVariable  # its size at the start
    size: float  # the typical size of F at the start
    squared: bool  # F is a sum of squares alone
    noise: ByElement  # the rounding error in f
    measured: ByElement  # what of it the derivatives do not show
    rounding: float  # the rounding error in F
    merit_rounding: float  # and in B


@record
class Certificate(Record):
    system: System
    scales: Scales
    accuracy: float
    negligible: Reals  # by row of a constraint: the violation that counts as none, apart from rounding
    # The evidence:
    u: ByPiece
    y: ByElement  # the net multipliers. Those of a block's elements are evidence of their own
    d: ByVariable  # the step to the minimum of the local model
    dz: ByTerm
    bent: float  # the part of G by which it had to be changed to make that model convex
    # The findings:
    gap: float  # how far F may be above any rival, less the rival's rounding error
    allowance: float  # the gap that any success may have
    earned: float  # and what it may have besides: the rounding error that x and the limits have shown to be needed
    clipped: bool  # whether any multiplier is not admissible
    balanced: bool  # whether errors in the derivatives explain the residual. If not, the gap proves nothing
    rounding: float  # the rounding error in F at x
    optimality: float  # the maximum norm of the Lagrangian's gradient
    decrement: float
    # Work space:
    extent: ByVariable  # how far a nearby point may be
    column: ByVariable  # c: F has the rounding error EPS Σ c |x|
    curved: ByVariable  # a diagonal that is no less than |G|
    ridge: ByVariable
    gradient: ByVariable
    residual: ByVariable
    correction: ByVariable
    weight: ByElement
    more: ByPiece
    rise: ByPiece


@builder
def new_certificate(memory: Memory, system: System, scales: Scales, accuracy: float) -> Certificate:
    n, m, pieces = system.damping.size, system.y.size, system.pieces
    terms = pieces.terms if pieces.outer and not pieces.knee.size else 0
    c = Certificate(memory, system=system, by_variable=n, by_element=m, by_piece=system.v.size, by_term=terms)
    c.scales, c.accuracy, c.negligible = scales, accuracy, reals(memory, m - pieces.first_limited)
    return c
