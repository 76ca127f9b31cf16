"""The problem near a point: its values, derivatives and noise, and the model that they make."""

from collections.abc import Callable
from functools import cache

import numpy as np
import scipy.sparse as sp

from .._native import Reals
from .._solver.posing import Posed
from .._sparse.rows import Pattern
from .correction import EPS, Model
from .groups import Groups

PROBE = 1e-9  # of x: the steps that show noise
STEP = 1e-5  # of a unit: those that show curvature


class Local:
    """The elements at x: values, Jacobian and noise."""

    def __init__(self, posed: Posed, x: Reals) -> None:
        self.posed, self.x = posed, x
        self.jacobians, errors = zip(*(e._jacobians_near(x, posed.box) for e in posed.sets), strict=True)
        self.resolution = EPS + 10 * max(errors)
        self.f, self.a = self._values(x), sp.csr_array(sp.vstack([jacobian(x) for jacobian in self.jacobians]))
        self.noise = shown = EPS * (abs(self.f) + abs(self.a) @ abs(x))
        room, random = np.minimum(x - posed.box.lower, posed.box.upper - x), np.random.default_rng(0)
        for _ in range(4):  # third differences show more. What only one side has, as at a kink or a jump, is no noise
            step = np.minimum(PROBE * np.maximum(abs(x), 1e-3 * abs(x).max()), room / 5) * random.uniform(-1, 1, x.size)
            sides = [[self._values(x + turn * side) for turn in range(1, 5)] for side in (step, -step)]
            self.noise = np.fmax(self.noise, abs(np.diff(sides, 3, axis=1)).min(axis=(0, 1)) / 4)
        # No rival escapes the rounding of the constant terms, nor noise that the derivatives do not show.
        self.shared_noise = np.fmax(EPS * abs(self.f - self.a @ x), 2 * self.noise * (self.noise > 2 * shown))

    def _columns(self, groups: Groups, own: sp.csr_array) -> Reals:
        """Sizes c for which F has the rounding error EPS Σ c |x|: a mean of the rows that may decide each maximum."""
        m, group, steepest = self.posed.count, groups.group, abs(groups.slopes).max(axis=0)
        noise, w = steepest * (abs(groups.combinations) @ self.noise[:m]), groups.slope_above(self.noise[:m])
        near = groups.slacks.min(axis=0) <= 2 * abs(groups.top)[group] + 100 * noise
        share = noise**2 * near / np.maximum(np.bincount(group, noise**2 * near), 1e-300)[group]
        weight = 0.5 * (groups.piece_multipliers().sum(axis=0) * (w / groups.w)[group] + w[group] * share) * steepest
        squared = 2 * abs(groups.squared_f) + self.noise[groups.squared]
        return abs(own).T @ weight + abs(self.a[groups.squared]).T @ squared

    def _values(self, x: Reals) -> Reals:
        return np.concatenate([elements.values(x) for elements in self.posed.sets])

    def _curvature(self, y: Reals, unit: Reals) -> sp.csr_array:
        """Σ y ∇²f by differences of the Jacobian. Variables that share no element move together."""
        posed, x = self.posed, self.x
        above, below = posed.box.upper - x, x - posed.box.lower
        step = np.where(above >= below, np.minimum(STEP * unit, above / 2), -np.minimum(STEP * unit, below / 2))
        step, G = (x + step) - x, sp.csr_array((x.size, x.size))
        for s, (elements, jacobian) in enumerate(zip(posed.sets, self.jacobians, strict=True)):
            if elements._constant_jacobian() is not None:
                continue
            own = slice(*posed.first[s : s + 2])
            a, pattern = self.a[own], Pattern.of(self.a[own])
            colour = pattern.colours()
            for c in range(colour.max() + 1):
                moved = (colour == c) & (step != 0)
                change = jacobian(x + step * moved) - a
                change = change.multiply(abs(change) > 4 * self.resolution * abs(a))
                by_step = pattern.matrix() @ sp.diags_array(np.where(moved, 1 / step, 0))
                G = G + by_step.T @ sp.diags_array(y[own]) @ change
        G.data[~np.isfinite(G.data)] = 0
        return (G + G.T) / 2

    def _unmodelled(self, y: Reals, d: Reals) -> Reals:
        parts = zip(self.posed.sets, np.split(y, self.posed.first[1:-1]), strict=True)
        return np.sum([elements._unmodelled(self.x, own, d) for elements, own in parts], axis=0)

    def model(self, groups: Groups, y: Reals, on_bounds: Reals, size: float) -> tuple[Model, Reals]:
        """The local model in x and z, and the multipliers of its pieces. `size` is that of F."""
        posed, x, m, count = self.posed, self.x, self.posed.count, groups.w.size
        own, free = groups.combinations @ self.a[:m], np.flatnonzero(posed.box.lower < posed.box.upper)
        effect = abs(own).multiply(groups.w[groups.group][:, None]).max(axis=0).toarray().ravel()
        member = sp.csr_array((np.ones(own.shape[0]), (np.arange(own.shape[0]), groups.group)))
        unit = np.maximum(
            abs(x), np.minimum((size + groups.w.max() * abs(self.f[:m]).mean()) / effect, max(1, abs(x).max()))
        )
        reach = groups.slacks + abs(groups.slopes).max(axis=0) * (abs(own) @ unit) + size / groups.w[groups.group]
        if groups.never_negative:  # no group's maximum can exceed F
            reach = np.where(
                groups.cancels, np.minimum(reach, groups.slacks + 2 * size / groups.w[groups.group]), reach
            )
        parts = [
            (sp.hstack([sp.diags_array(slope) @ own[:, free], -member], "csr"), *rest)
            for slope, *rest in zip(groups.slopes, groups.piece_multipliers(), groups.slacks, reach, strict=True)
        ]
        limited = [(self.a[m:], self.f[m:], y[m:], posed.limits)] if posed.limits else []
        for rows, values, net, box in [*limited, (sp.eye_array(x.size, format="csr"), x, on_bounds, posed.box)]:
            extent = abs(rows) @ unit
            either_sign = np.where(box.lower == box.upper, abs(net) + size / extent, 0)
            for sign, limit in ((1, box.upper), (-1, box.lower)):
                there = np.isfinite(limit) & (extent > 0)
                slack = np.where(box.lower == box.upper, 0, abs(limit - values))[there]
                widened = sp.hstack([sign * rows[there][:, free], sp.csr_array((there.sum(), count))], "csr")
                parts.append((widened, (np.maximum(sign * net, 0) + either_sign)[there], slack, slack + extent[there]))
        outer = sp.csr_array(groups.hessian) if groups.hessian.ndim == 2 else sp.diags_array(groups.hessian.ravel())
        curvature: Callable[[], sp.csr_array] = cache(
            lambda: sp.csr_array(sp.block_diag([self._curvature(y, unit)[free][:, free], outer]))
        )
        squares = sp.hstack([self.a[groups.squared][:, free], sp.csr_array((groups.squared.size, count))], "csr")
        rows, *vectors = zip(*parts, strict=True)
        u, slack, reach = map(np.concatenate, vectors)
        cost = np.r_[np.zeros(free.size), groups.w]
        at, column, extent = (np.r_[v[free], np.zeros(count)] for v in (x, self._columns(groups, own), unit))
        extent[free.size :] = size / groups.w
        B = sp.csr_array(sp.vstack([*rows, squares]))
        lower = parts[-1][0].T  # the lower bounds are the last pieces

        def unmodelled(d: Reals, u: Reals) -> float:
            step = np.zeros(x.size)
            step[free] = d[: free.size]
            slopes = self._unmodelled(y, step)[free]
            paid = -(lower @ np.maximum(u[u.size - lower.shape[1] :], 0))[: free.size]
            return float(np.maximum(-slopes - paid, 0) @ unit[free])

        squared, error = groups.squared_f, self.resolution
        model = Model(B, cost, curvature, unmodelled, slack, reach, squared, error, at, column, extent, size)
        return model, np.r_[u, groups.squared_y]
