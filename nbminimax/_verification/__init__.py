"""An independent check of a result, in NumPy and SciPy.

Of the solver it uses only the reading of the arguments, and the elements' own values and Jacobians.
"""
