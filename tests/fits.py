"""One small fit, as every kind of element set. Its functions are compiled once for all tests that use it."""

import numpy as np

import nbminimax as nm

T = np.linspace(0, 2, 24)
Y = 3 * np.exp(-1.5 * T) + 0.05 * np.random.default_rng(0).standard_t(2, T.size)
X0 = np.array([1.0, 1.0])
FORTRAN = """\
      SUBROUTINE FUN(N, KA, X, FA)
      DOUBLE PRECISION X(N), FA
      FA = X(KA) ** 3 + X(KA) - X(N) - KA
      END
"""


def residual(k, x, t, y):
    return x[0] * np.exp(-x[1] * t[k]) - y[k]


def gradient(k, x, g, t, y):
    g[0], g[1] = np.exp(-x[1] * t[k]), -t[k] * x[0] * np.exp(-x[1] * t[k])


def residuals(x, t=T, y=Y):
    return x[0] * np.exp(-x[1] * t) - y


def jacobian(x, t=T, y=Y):
    return np.c_[np.exp(-x[1] * t), -t * x[0] * np.exp(-x[1] * t)]


KINDS = {
    "compiled": lambda t, y: {"fun": nm.Elements(residual, t.size, args=(t, y))},
    "given gradients": lambda t, y: {"fun": nm.Elements(residual, t.size, grad=gradient, args=(t, y))},
    "callable": lambda t, y: {"fun": residuals, "args": (t, y)},
    "callable with jac": lambda t, y: {"fun": residuals, "jac": jacobian, "args": (t, y)},
    "complex steps": lambda t, y: {"fun": residuals, "jac": "cs", "args": (t, y)},
}


def readings(m=60, n=4, seed=0):
    random = np.random.default_rng(seed)
    A = np.c_[np.ones(m), random.normal(size=(m, n - 1))]
    return A, A @ np.arange(n) + random.standard_t(2, m)
