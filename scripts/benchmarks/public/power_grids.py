"""The state of a power grid, by least absolute values from simulated meters, beside Ipopt."""

import math
from pathlib import Path
from typing import Any

import casadi
import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds

import nbminimax as nm

from ..peers import ipopt_solver
from ..timing import Contest

POWER_NOISE, VOLTAGE_NOISE = 0.01, 0.004


def admittances(buses: np.ndarray, branches: np.ndarray) -> tuple[sp.csr_array, np.ndarray]:
    """Y and `at`, such that meter k reads V[at[k]] conj(Y V)[k]: one for each bus, and for the head of each branch."""
    heads, tails = (sp.eye_array(len(buses), format="csr")[ends] for ends in branches[:, :2].astype(int).T)
    hh, ht, th, tt = (sp.diags_array(y) for y in (branches[:, 2::2] + 1j * branches[:, 3::2]).T)
    leaving, shunts = hh @ heads + ht @ tails, sp.diags_array(buses[:, 2] + 1j * buses[:, 3])
    injected = shunts + heads.T @ leaving + tails.T @ (th @ heads + tt @ tails)
    return sp.vstack([injected, leaving], "csr"), np.append(np.arange(len(buses)), heads.indices)


def power_misfit(k: int, x: Any, at: np.ndarray, start: np.ndarray, to: np.ndarray, y: np.ndarray, read: Any) -> Any:
    """x holds the voltage and the angle of each bus."""
    i, active, reactive = 2 * at[k], 0.0, 0.0
    for e in range(start[k], start[k + 1]):
        j = 2 * to[e]
        real, imaginary = x[j] * math.cos(x[i + 1] - x[j + 1]), x[j] * math.sin(x[i + 1] - x[j + 1])
        active += real * y[e, 0] + imaginary * y[e, 1]
        reactive += imaginary * y[e, 0] - real * y[e, 1]
    return (x[i] * active - read[k, 0]) / POWER_NOISE, (x[i] * reactive - read[k, 1]) / POWER_NOISE


def contest(bus_file: Path, branch_file: Path) -> Contest:
    buses, branches = (np.loadtxt(path, delimiter=",", skiprows=1) for path in (bus_file, branch_file))
    (Y, at), random, n = admittances(buses, branches), np.random.default_rng(0), 2 * len(buses)

    def metered(truth: np.ndarray, noise: float) -> np.ndarray:
        """One meter in fifty is far off."""
        faults = random.choice([0, -1, 1], truth.shape, p=[0.98, 0.01, 0.01]) * random.uniform(30, 100, truth.shape)
        return truth + noise * (random.normal(size=truth.shape) + faults)

    V = buses[:, 0] * np.exp(1j * buses[:, 1])
    powers = metered((V[at] * (Y @ V).conj()).view(float).reshape(-1, 2), POWER_NOISE)
    voltages, flat = metered(buses[:, 0], VOLTAGE_NOISE), np.tile([1.0, 0.0], len(buses))
    room = np.where(np.arange(n) == 2 * buses[:, 4].argmax() + 1, 0, np.inf)  # the slack bus has the angle zero
    fun = [
        nm.Elements(power_misfit, at.size, args=(at, Y.indptr, Y.indices, Y.data.view(float).reshape(-1, 2), powers)),
        nm.Linear(sp.eye_array(n, format="csr")[::2] / VOLTAGE_NOISE, voltages / VOLTAGE_NOISE),
    ]

    # For Ipopt, each misfit is the difference of two positive variables, which is its quickest form.
    x, G, B = casadi.MX.sym("x", n), casadi.DM(sp.csc_matrix(Y.real)), casadi.DM(sp.csc_matrix(Y.imag))
    e, f = x[::2] * casadi.cos(x[1::2]), x[::2] * casadi.sin(x[1::2])
    real, imaginary, e, f = G @ e - B @ f, G @ f + B @ e, e[at.tolist()], f[at.tolist()]
    misfits = casadi.vertcat(
        (e * real + f * imaginary - powers[:, 0]) / POWER_NOISE,
        (f * real - e * imaginary - powers[:, 1]) / POWER_NOISE,
        (x[::2] - voltages) / VOLTAGE_NOISE,
    )
    values, parts = casadi.Function("misfits", [x], [misfits]), casadi.MX.sym("parts", misfits.numel(), 2)
    model = {"x": casadi.veccat(x, parts), "f": casadi.sum1(parts[:]), "g": misfits - parts[:, 0] + parts[:, 1]}
    solver, first = ipopt_solver(model, mu_strategy="adaptive", max_wall_time=120), values(flat).full().ravel()
    limits = {"lbx": np.r_[-room, np.zeros(parts.numel())], "ubx": np.r_[room, np.full(parts.numel(), np.inf)]}
    return Contest(
        {"fun": fun, "x0": flat, "objective": "sum_abs", "bounds": Bounds(-room, room)},
        lambda: solver(x0=np.r_[flat, first.clip(0), (-first).clip(0)], lbg=0, ubg=0, **limits)["x"][:n],
        lambda found: abs(values(found).full()).sum(),
    )
