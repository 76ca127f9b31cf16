"""The test for success. It takes a point, multipliers and the problem's derivatives there, and trusts none of them.

`bound` is the proof, and `rounding` says what it may forgive. Those two are all that a reader has to believe.
`search` only looks for multipliers that pass. The notation is that of docs/mathematics.md.
"""
