"""An equiripple low-pass filter, as a Chebyshev fit of its amplitude, checked against the Remez algorithm.

python scripts/examples/filter.py [PICTURE]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy import signal

import nbminimax as nm

half, passband, stopband = 20, np.linspace(0, 0.2, 1500), np.linspace(0.26, 0.5, 1800)
frequencies, wanted = np.r_[passband, stopband], np.r_[np.ones(passband.size), np.zeros(stopband.size)]
cosines = np.cos(2 * np.pi * np.outer(frequencies, np.arange(half + 1)))

result = nm.minimize(nm.Linear(cosines, wanted), np.zeros(half + 1), "max_abs")
taps = np.r_[result.x[:0:-1] / 2, result.x[0], result.x[1:] / 2]
print(result)
assert result.success
np.testing.assert_allclose(taps, signal.remez(taps.size, [0, 0.2, 0.26, 0.5], [1, 0], grid_density=128), atol=1e-5)

figure, (response, errors) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
f, gain = signal.freqz(taps, fs=1, worN=2000)
response.plot(f, 20 * np.log10(abs(gain)))
response.set(xlabel="frequency", ylabel="gain, dB", ylim=(-80, 5), title=f"{taps.size} taps")
nm.plot.elements(result, errors)
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "filter.png", dpi=90)
