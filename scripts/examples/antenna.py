"""Weights for 24 antennas at uneven places: a gain of one towards 20°, and the lowest sidelobes."""

import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import LinearConstraint

import nbminimax as nm

places = 0.5 * np.arange(24) + 0.1 * np.random.default_rng(0).normal(size=24)  # in wavelengths
angles = np.linspace(-90, 90, 721)


def response(degrees: np.ndarray) -> np.ndarray:
    """By the real parts of the weights, then their imaginary parts."""
    phases = np.exp(2j * np.pi * np.outer(np.sin(np.radians(degrees)), places))
    return np.c_[phases, 1j * phases]


beside, lobe = response(angles[abs(angles - 20) >= 7]), response(np.array([20]))
gain = LinearConstraint(np.r_[lobe.real, lobe.imag], [1, 0], [1, 0])
result = nm.minimize(nm.Linear(beside), np.zeros(48), "max_abs", constraints=gain)
equal = lobe[0].real / 24  # weights that only steer
assert result.success and result.fun < 0.5 * abs(beside @ equal).max()

figure, ax = plt.subplots(figsize=(7, 3.5), layout="constrained")
for weights, label in ((equal, "equal weights"), (result.x, "minimax")):
    ax.plot(angles, 20 * np.log10(abs(response(angles) @ weights)), label=label)
ax.set(xlabel="angle, degrees", ylabel="gain, dB", ylim=(-50, 3))
ax.legend()
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "antenna.png", dpi=90)
