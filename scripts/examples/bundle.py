"""Bundle adjustment of 3,400 points and 12 cameras, where one observation in twenty is false.

A sum of distances in the images lets the false ones go, where a sum of their squares spreads them over all.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import Bounds

import nbminimax as nm

CAMERAS, POINTS, VIEWS, FOCUS = 12, 3400, 8, 800.0


def reprojection(k, x, camera, point, seen):
    """A camera is its place on the ground and its heading. The points follow the cameras in x."""
    c, p = 3 * camera[k], 3 * (CAMERAS + point[k])
    east, north, heading = x[p] - x[c], x[p + 1] - x[c + 1], x[c + 2]
    depth = np.cos(heading) * east + np.sin(heading) * north
    across = np.sin(heading) * east - np.cos(heading) * north
    return FOCUS * across / depth - seen[k, 0], FOCUS * x[p + 2] / depth - seen[k, 1]


random, ring = np.random.default_rng(0), np.linspace(0, 2 * np.pi, CAMERAS, endpoint=False)
truth = np.r_[np.c_[-8 * np.cos(ring), -8 * np.sin(ring), ring], random.uniform(-2, 2, (POINTS, 3))].ravel()
camera, point = random.random((POINTS, CAMERAS)).argsort()[:, :VIEWS].ravel(), np.arange(POINTS).repeat(VIEWS)
seen = nm.Elements(reprojection, point.size, args=(camera, point, np.zeros((point.size, 2)))).values(truth)
seen = seen.reshape(-1, 2) + 0.5 * random.normal(size=(point.size, 2))
false = random.random(point.size) < 0.05
seen[false] += random.uniform(-60, 60, (false.sum(), 2))

known = np.arange(truth.size) < 6  # two cameras fix the place and the scale
x0, fixed = truth + 0.03 * random.normal(size=truth.size) * ~known, np.where(known, 0, np.inf)
errors, bounds = nm.Elements(reprojection, point.size, args=(camera, point, seen)), Bounds(x0 - fixed, x0 + fixed)
figure, ax = plt.subplots(figsize=(7, 3.5), layout="constrained")
means = []
for objective, label in (("sum_squares", "sum of squares"), (nm.Norms(2), "sum of norms")):
    result = nm.minimize(errors, x0, objective, bounds=bounds)
    assert result.success
    off = np.linalg.norm((result.x - truth).reshape(-1, 3)[CAMERAS:], axis=1)
    ax.hist(off, np.geomspace(1e-4, 1, 60), alpha=0.6, label=f"{label}: mean {off.mean():.2g}")
    means.append(off.mean())
assert means[1] < 0.25 * means[0]
ax.set(xscale="log", xlabel="distance from the true point", ylabel="points")
ax.legend()
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "bundle.png", dpi=90)
