"""The objective F = h(F_1, ..., F_m) as pieces in groups, and the barriers that smooth it."""
