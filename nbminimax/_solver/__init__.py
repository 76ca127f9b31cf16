"""From the arguments of `minimize` to its result: posing the problem, driving the compiled method, and judging it."""
