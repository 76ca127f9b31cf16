"""Functions that the stored pickles name."""

import numpy as np


def decay(k, x, t, y):
    return x[0] * np.exp(-x[1] * t[k]) - y[k]


def decay_gradient(k, x, g, t, y):
    g[0] = np.exp(-x[1] * t[k])
    g[1] = -t[k] * x[0] * g[0]


def sum_exp(z):
    return np.exp(z).sum()


def smoothed(k, x, t, y, work):
    work[0] = np.exp(-x[1] * t[k])
    return x[0] * work[0] - y[k]


def offsets(k, x, points):
    return x[0] - points[k, 0], x[1] - points[k, 1]


def phasor(k, x, t):
    return x[0] + 1j * x[1] - np.exp(1j * t[k])
