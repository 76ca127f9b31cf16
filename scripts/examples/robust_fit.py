"""A damped wave fitted to data with outliers. The l1 fit ignores them; least squares does not.

python scripts/examples/robust_fit.py [PICTURE]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import least_squares

import nbminimax as nm


def wave(x, t):
    return x[0] * np.exp(-x[1] * t) * np.cos(x[2] * t) + x[3]


def residual(k, x, t, y):
    return wave(x, t[k]) - y[k]


random, t, truth, x0 = np.random.default_rng(1), np.linspace(0, 6, 150), [2, 0.4, 3, 0.5], [1, 0.2, 2.7, 0]
y = wave(truth, t) + 0.03 * random.normal(size=t.size) + (random.random(t.size) < 0.2) * random.uniform(1, 4, t.size)

result = nm.minimize(nm.Elements(residual, t.size, args=(t, y)), x0, "sum_abs")
squares = least_squares(lambda x: wave(x, t) - y, x0)
print(result)
assert result.success and abs(result.x - truth).max() < 0.05 < abs(squares.x - truth).max()

figure, ax = plt.subplots(figsize=(6, 3.4), layout="constrained")
ax.plot(t, y, ".", color="0.55", label="data")
ax.plot(t, wave(squares.x, t), "--", color="C1", label="least squares")
ax.plot(t, wave(result.x, t), color="C0", label="l1")
ax.legend(ncols=3, loc="lower right")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "robust_fit.png", dpi=90)
