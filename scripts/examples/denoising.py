"""TV-l1 denoising: minimise Σ |x - noisy| + λ Σ |differences of neighbours|.

python scripts/examples/denoising.py [PICTURE]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp

import nbminimax as nm


def noisy_picture(side):
    """A disc and a bar on a slope, and the same with a fifth of the pixels replaced by noise."""
    random, (v, u) = np.random.default_rng(0), np.mgrid[0 : 1 : side * 1j, 0 : 1 : side * 1j]
    clean = 0.3 * u + 0.6 * (np.hypot(u - 0.35, v - 0.4) < 0.22) + 0.4 * ((abs(u - 0.7) < 0.1) & (abs(v - 0.6) < 0.3))
    return clean, np.where(random.random(clean.shape) < 0.2, random.random(clean.shape), clean)


def total_variation(noisy, weight=0.6):
    side = len(noisy)
    step, same = weight * sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side)), sp.eye_array(side)
    A = sp.vstack([sp.eye_array(noisy.size), sp.kron(same, step), sp.kron(step, same)], format="csr")
    return A, np.r_[noisy.ravel(), np.zeros(A.shape[0] - noisy.size)]


if __name__ == "__main__":
    clean, noisy = noisy_picture(128)
    result = nm.minimize(nm.Linear(*total_variation(noisy)), noisy.ravel(), "sum_abs")
    restored = result.x.reshape(noisy.shape)
    print(result)
    assert result.success and abs(restored - clean).mean() < 0.1 * abs(noisy - clean).mean()

    figure, axes = plt.subplots(1, 2, figsize=(7, 3.6), layout="constrained")
    for ax, picture, title in zip(axes, (noisy, restored), ("noisy", "restored"), strict=True):
        ax.imshow(picture, cmap="gray", vmin=0, vmax=1)
        ax.set(title=title, xticks=[], yticks=[])
    figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "denoising.png", dpi=90)
