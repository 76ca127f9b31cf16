"""Primitives for quads: four doubles in a vector register, which live within one kernel.

A quad takes +, - and * lane by lane, with a quad or a float on the right.
"""

from .primitives import Primitive

# quad(array, i) is array[i : i + 4], and set_quad(array, i, value) stores one there.
quad = Primitive("quad")
set_quad = Primitive("set_quad")
# quad_of(a, b, c, d) has those four numbers, and spread(x) has x in every lane.
quad_of = Primitive("quad_of")
spread = Primitive("spread")
quad_sum = Primitive("quad_sum")
