"""Locating 10,000 sensors from distances to their neighbours, of which one in twenty is badly wrong.

python scripts/examples/sensors.py [PICTURE]
"""

import math
import sys

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

import nbminimax as nm


def misfit(k, x, pairs, measured):
    i, j = 2 * pairs[k, 0], 2 * pairs[k, 1]
    return math.hypot(x[i] - x[j], x[i + 1] - x[j + 1]) - measured[k]


random, side = np.random.default_rng(0), 100
truth = np.indices((side, side)).reshape(2, -1).T + random.uniform(-0.25, 0.25, (side**2, 2))
pairs = KDTree(truth).query_pairs(2.1, output_type="ndarray")
measured = np.linalg.norm(truth[pairs[:, 0]] - truth[pairs[:, 1]], axis=1)
measured *= 1 + (random.random(measured.size) < 0.05) * random.uniform(0.2, 0.6, measured.size)
guess = truth + 0.2 * random.normal(size=truth.shape)
known = sp.eye_array(truth.size, format="csr")[np.repeat(random.random(len(truth)) < 0.02, 2)]  # the anchors

elements = [nm.Elements(misfit, len(pairs), args=(pairs, measured)), nm.Linear(10 * known, 10 * known @ truth.ravel())]
result = nm.minimize(elements, guess.ravel(), "sum_abs", tol=1e-6, verbose=1)
errors = np.linalg.norm(result.x.reshape(-1, 2) - truth, axis=1)
print(result)
assert result.success and np.mean(errors < 1e-4) > 0.98

figure, axes = plt.subplots(1, 2, figsize=(8, 4.2), layout="constrained")
for ax, places, title in zip(axes, (guess, result.x.reshape(-1, 2)), ("first guess", "solution"), strict=True):
    ax.plot(*truth.T, "o", color="0.6", fillstyle="none", label="true")
    ax.plot(*places.T, ".", color="C3", label="estimated")
    ax.set(xlim=(39.5, 55.5), ylim=(39.5, 55.5), aspect=1, title=f"{title}, a detail")
figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=2)
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "sensors.png", dpi=90)
