"""The Newton system. It alone knows about condensing, borders and precision.

A method sets the weights `v` and the `damping`, then calls `assemble`, `decompose`, `direction` and `follow`.
The notation is that of docs/mathematics.md.
"""
