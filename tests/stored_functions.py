"""Functions that the stored pickles name."""

import numpy as np


def decay(k, x, t, y):
    return x[0] * np.exp(-x[1] * t[k]) - y[k]


def decay_gradient(k, x, g, t, y):
    g[0] = np.exp(-x[1] * t[k])
    g[1] = -t[k] * x[0] * g[0]


def sum_exp(z):
    return np.exp(z).sum()
