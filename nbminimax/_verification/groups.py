"""The objective at given values, and the elements' multipliers as those of its pieces."""

import numpy as np

from .._native import Reals
from .._objective.objective import Outer
from .._objective.terms import Term, extreme_slopes
from .terms import polyhedral


def _level(outer: Outer, top: Reals, least: np.ndarray) -> Reals:
    """The z ≥ F_i at which h is about as steep as the multipliers need. Where its gradient vanishes at F_i, as for a
    squared hinge, no multiplier above zero would do there. A bound on how far h(z) can fall bounds that for F too."""
    gradient, z = lambda at: np.ravel(outer.gradient(at)), top.copy()
    short = (gradient(top) < least * (1 - 1e-9)) & (least < np.inf)
    if not short.any() or np.shape(outer.hessian(top)) != top.shape:
        return z
    low, high = np.full((2, top.size), np.log2(abs(top).max() or 1.0)) + [[-60], [1]]
    for _ in range(50):
        z = top + short * 2 ** (middle := (low + high) / 2)
        steep = gradient(z) >= least
        low, high = np.where(steep, low, middle), np.where(steep, middle, high)
    return z


class Groups:
    """y is a subgradient if y_k = c_k σ_k, with σ_k between element k's slopes, and Σ c_k = w in each group."""

    def __init__(self, terms: list[Term], f: Reals, y: Reals) -> None:
        objective, self.combinations, own_y, top, self.squared = polyhedral(terms, f, y)
        self.squared_f, self.squared_y, f, y = f[self.squared], y[self.squared], self.combinations @ f, own_y
        y = np.where(
            (abs(y) < 1e-12 * abs(y).max()) & (extreme_slopes(objective) * y <= 0).all(axis=0), 0, y
        )  # rounding
        self.group, self.y, outer = objective.groups, y, objective.outer
        self.slopes = high, low = extreme_slopes(objective)
        np.maximum.at(top, self.group, np.maximum(high * f, low * f))
        self.value = float(np.ravel(outer.value(top))[0]) if outer else float(objective.weights @ top)
        self.value += float(self.squared_f @ self.squared_f)
        self.cancels = high * low <= 0  # such an element can take any c_k above the least
        self.never_negative = not outer and bool(np.bincount(self.group, self.cancels).all())
        steep, gentle = np.where(y >= 0, high, low), np.where(y >= 0, low, high)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            self.least = np.where(y == 0, 0, np.where(y * steep > 0, y / steep, np.inf))
            self.most = np.where(self.cancels, np.inf, y / gentle)
        z = _level(outer, top, np.bincount(self.group, self.least)) if outer else top
        self.w = np.maximum(np.ravel(outer.gradient(z)), 1e-150) if outer else objective.weights
        self.hessian = np.asarray(outer.hessian(z), float) if outer else np.zeros(top.size)
        self.slacks, self.top, self.outer = z[self.group] - self.slopes * f, z, outer

    def admissible(self, tol: float) -> bool:
        least, most = np.bincount(self.group, self.least), np.bincount(self.group, self.most)
        return bool(np.all((least <= self.w * (1 + tol)) & (most >= self.w * (1 - tol))))

    def piece_multipliers(self) -> Reals:
        """For the largest slopes and for the smallest. What y leaves of a group's sum is spread evenly."""
        (high, low), group = self.slopes, self.group
        unused = np.maximum(self.w - np.bincount(group, self.least), 0)
        room = np.where(np.bincount(group, self.cancels)[group] > 0, self.cancels, self.most - self.least)
        c = self.least + room * (unused / np.maximum(np.bincount(group, room), 1e-300))[group]
        on_high = np.clip((self.y - c * low) / np.where(high > low, high - low, np.inf), 0, c)
        on_low = np.clip((c * high - self.y) / np.where(high > low, high - low, np.inf), 0, c)
        return np.stack([np.where(high > low, on_high, c), on_low])

    def _errors(self, noise: Reals) -> Reals:
        """By group: that of the noisiest piece near its maximum."""
        most, own = np.zeros(self.w.size), abs(self.slopes) * (abs(self.combinations) @ noise)
        np.maximum.at(most, self.group, np.where(self.slacks <= 100 * own, own, 0).max(axis=0))
        return most

    def slope_above(self, noise: Reals) -> Reals:
        """∂h/∂z_i, as high up as noise may take z_i."""
        return np.fmax(self.w, np.ravel(self.outer.gradient(self.top + self._errors(noise)))) if self.outer else self.w

    def rounding(self, noise: Reals) -> float:
        """The error in F, if the noisiest piece near each maximum decides it."""
        squared = noise[self.squared]
        return float(self.slope_above(noise) @ self._errors(noise) + squared @ (2 * abs(self.squared_f) + squared))
