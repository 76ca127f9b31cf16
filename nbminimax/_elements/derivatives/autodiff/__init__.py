"""Forward automatic differentiation: a user's unchanged function is compiled for a number type that carries
derivatives.

Importing this package imports Numba, so it happens only when there is something to compile.
"""
