"""Vectors and the sparse Gill–Murray factorization. Nothing here knows about optimisation."""
