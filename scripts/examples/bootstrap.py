"""Error bars for a robust fit: 2,000 refits of resampled residuals, in one batch.

python scripts/examples/bootstrap.py [PICTURE]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import nbminimax as nm


def decay(x, t):
    return x[0] * np.exp(-x[1] * t) + x[2]


def residual(k, x, t, y):
    return decay(x, t[k]) - y[k]


random, t, truth = np.random.default_rng(2), np.linspace(0, 5, 60), np.array([3, 1.2, 0.5])
y = decay(truth, t) + 0.1 * random.standard_t(2, t.size)

solver = nm.Solver(nm.Elements(residual, t.size, args=(t, y)), [1, 1, 0], nm.Huber(0.15))
fit = solver.solve()
resampled = decay(fit.x, t) - random.choice(fit.element_values, (2000, t.size))
batch = solver.solve_batch(fit.x, data=(t, resampled))
refits = batch.x[batch.success]
low, high = np.percentile(refits, [2.5, 97.5], axis=0)
for name, best, least, most in zip(("amplitude", "rate", "offset"), fit.x, low, high, strict=True):
    print(f"{name:10}{best:.3f}, 95% within {least:.3f} to {most:.3f}")
assert batch.success.all() and np.all((low < truth) & (truth < high))

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.2), width_ratios=[3, 2], layout="constrained")
left.plot(t, y, ".", color="0.55", label="data")
left.fill_between(t, *np.percentile(decay(refits.T, t[:, None]), [2.5, 97.5], axis=1), alpha=0.3, label="95% of refits")
left.plot(t, decay(fit.x, t), color="C0", label="Huber fit")
left.set(xlabel="t", ylabel="y")
left.legend()
right.plot(*refits.T[:2], ".", markersize=2, alpha=0.3)
bars = np.array([fit.x - low, high - fit.x])
right.errorbar(*fit.x[:2], xerr=bars[:, :1], yerr=bars[:, 1:2], fmt="o", color="k", capsize=3, label="fit")
right.plot(*truth[:2], "x", color="C3", markersize=9, label="truth")
right.set(xlabel="amplitude", ylabel="rate")
right.legend()
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "bootstrap.png", dpi=90)
