"""A `Limit` as ordinary constraints, on x and on auxiliary variables that follow it.

Each term of the limited objective is the least value of a linear form, over variables that linear rows and cones tie to
the elements. So the limit holds if and only if those variables can keep the form within it.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from .._elements.adapted import Adapted
from .._elements.base import ElementSet
from .._elements.cones import Cones
from .._elements.linear import Linear
from .._elements.source import Box
from .._native import Reals
from .._objective.objective import Objective
from .._objective.terms import Term, as_objective, block_norms, extreme_slopes, maxima, value_of
from .._sparse.rows import Pattern, build_rows
from .forms import Forms, members, stacked, variables
from .posing import Budget

WIDEST = 38  # variables in the forms of one cone. With more, its dense triangle costs more than copies of the forms
NARROW = 8  # narrower forms share a cone, up to so many variables
OCTAVES = 16  # a limit is scaled towards 1 by a power of 2 to this power, so that nearby ones share their rows
FARTHEST = 10.0  # times the limit: the largest start of a variable
BLUNT = 1e-12  # the part of a limit that goes to keep the cones from their tips, where the curvature has no bound
MARGIN = 0.1  # by which the start exceeds what the rows ask, as a part of the mean


def _elements_of(forms: Forms) -> ElementSet:
    return Adapted(Linear(*forms), forms.A.shape[1])


def _raised(needed: Reals) -> Reals:
    return needed + MARGIN * (np.abs(needed).mean() or 1.0)


class Rows(NamedTuple):
    """A constraint set. A finite side is its number here, plus that side's `rate` times the limit."""

    source: ElementSet | int  # a set, or the place of one among the budget's own
    lower: Any
    upper: Any
    lower_rate: Any = 0.0
    upper_rate: Any = 0.0
    factor: Reals | None = None  # on the budget's own set
    first_copy: int = -1


class Lifting:
    """The variables, from `first` to `n`, and the rows for one limit. They serve any `at_most` of the same `kind`."""

    def __init__(self, budget: Budget, x: Reals, box: Box, first: int, scale: float | None = None) -> None:
        self.n, self.size_of_x = first, x.size
        self.rows: list[Rows] = []
        self._starts: list[tuple[np.ndarray, Callable[[Reals, Budget], Any]]] = []
        self._floors: list[np.ndarray] = []  # the variables that are not negative
        self._lengths: list[np.ndarray] = []  # those that divide in a cone
        self._ones: list[np.ndarray] = []
        self._radius: list[np.ndarray] = []  # one that is fixed at the limit
        self._alone, terms = len(budget.terms) == 1, budget.terms
        self.scale = scale or _scale_of(budget, x, box)
        if budget.at_most == np.inf:
            return
        if budget.at_most == 0 and all(term.never_negative for term in terms):  # a cone would have no gradient there
            terms = [_vanishing(term) for term in terms]
        if _is_one_maximum(terms):
            high, low = extreme_slopes(objective := as_objective(terms[0]))
            self._limit_each(budget, objective.weights[0] * high, objective.weights[0] * low)
            return
        terms = [term._replace(knee=term.knee * self.scale**0.5) for term in terms]
        forms = self._forms_of(budget, terms, x)
        total = Forms(sp.csr_array((1, 1)), np.zeros(1))
        for term in terms:
            total = total.plus(self._estimate(term, forms.rows(slice(term.first, term.first + term.size))))
        self.rows.append(Rows(_elements_of(total), -np.inf, 0.0, upper_rate=self.scale))

    @staticmethod
    def kind(budget: Budget) -> tuple[bool, bool, float]:
        scaled = _is_sized(budget) and not _is_one_maximum(budget.terms)
        return budget.at_most == 0, budget.at_most == np.inf, _towards_one(budget.at_most if scaled else 1)

    def sets(self, budget: Budget) -> list[ElementSet]:
        return [
            Adapted(budget.sets[source], self.size_of_x, factor, first_copy) if isinstance(source, int) else source
            for source, *_, factor, first_copy in self.rows
        ]

    def sides(self, budget: Budget, counts: list[int]) -> list[Box]:
        return [
            Box(
                np.zeros(count) + rows.lower + rows.lower_rate * budget.at_most,
                np.zeros(count) + rows.upper + rows.upper_rate * budget.at_most,
            )
            for rows, count in zip(self.rows, counts, strict=True)
        ]

    def bound(self, budget: Budget, box: Box) -> None:
        for indices in self._floors:
            box.lower[indices] = 0.0
        for indices in self._lengths:
            box.lower[indices] = BLUNT * (self.scale * budget.at_most if _is_sized(budget) else 1.0) / indices.size
        for fixed, value in ((self._ones, 1.0), (self._radius, self.scale * budget.at_most)):
            for indices in fixed:
                box.lower[indices] = box.upper[indices] = value

    def start(self, budget: Budget, v: Reals) -> None:
        """Values at which all rows hold for the x in v, but none far beyond the limit: the methods would take that
        for the size of all variables, and so for that of F and its rounding error."""
        most = FARTHEST * max(self.scale * budget.at_most, 1.0) if _is_sized(budget) else np.inf
        for indices, value in self._starts:
            v[indices] = np.clip(value(v, budget), -most, most)

    def multiplier(self, by_set: list[Reals]) -> float:
        rates = (np.where(y > 0, rows.upper_rate, rows.lower_rate) for y, rows in zip(by_set, self.rows, strict=True))
        return float(sum(y @ rate for y, rate in zip(by_set, rates, strict=True)))

    def _new(self, count: int, start: Callable[[Reals, Budget], Any], *among: list[np.ndarray]) -> np.ndarray:
        indices, self.n = np.arange(self.n, self.n + count), self.n + count
        self._starts.append((indices, start))
        for kind in among:
            kind.append(indices)
        return indices

    def _require(self, forms: Forms, lower: float = -np.inf) -> None:
        """That they are at most zero."""
        if forms.b.size:
            self.rows.append(Rows(_elements_of(forms), lower, 0.0))

    def _limit_each(self, budget: Budget, high: Reals, low: Reals) -> None:
        """One maximum needs no variables: each slope limits its element on one side."""
        first = 0
        for s, elements in enumerate(budget.sets):
            slopes = low[first : first + elements.count], high[first : first + elements.count]
            limited = slopes[0] < 0, slopes[1] > 0
            below, above = (own / np.where(own, slope, 1) for own, slope in zip(limited, slopes, strict=True))
            self.rows.append(Rows(s, np.where(below, 0.0, -np.inf), np.where(above, 0.0, np.inf), below, above))
            first += elements.count

    def _forms_of(self, budget: Budget, terms: list[Term], x: Reals) -> Forms:
        """A linear set is its own form. Any other gets copies, which only need to bound it if the loss is rising."""
        parts = []
        for s, elements in enumerate(budget.sets):
            term = terms[0 if self._alone else s]
            factor = self.scale ** (0.5 if term.knee or term.combine == "squares" else 1)
            if isinstance(elements, Linear):
                parts.append(Forms(factor * elements._jacobian(x, Box.unbounded(x.size)), factor * elements._b))
                continue
            rising = term.plain is not None and extreme_slopes(as_objective(term)).min() >= 0
            copies = self._new(elements.count, partial(self._copied, s, factor))
            self.rows.append(
                Rows(s, -np.inf if rising else 0.0, 0.0, 0.0, 0.0, np.full(copies.size, factor), copies.item(0))
            )
            parts.append(variables(copies))
        return stacked(parts)

    def _copied(self, s: int, factor: float, v: Reals, budget: Budget) -> Reals:
        return factor * budget.values(s, v[: self.size_of_x])

    def _estimate(self, term: Term, forms: Forms) -> Forms:
        if term.knee == np.inf:
            excess = self._new(term.size, lambda v, _: _raised(np.maximum(forms(v), 0)))
            self._require(forms.plus(variables(excess), -1))
            return self._squares(variables(excess))
        if term.knee:  # ρ(‖f‖) is the least ‖f - o‖² + 2δ ‖o‖
            sizes, weights = term.blocks
            outliers = variables(self._new(term.size, lambda v, _: term.beyond_knee(forms(v))))
            inliers = forms.plus(outliers, -1).times(np.sqrt(weights).repeat(sizes))
            return self._squares(inliers).plus(self._sum_of_norms(outliers, sizes, 2 * term.knee * weights, False))
        if term.plain:
            return self._maxima(forms, as_objective(term))
        if term.combine == "squares":
            return self._squares(forms)
        if term.combine == "sum" or term.sizes.size == 1:
            return self._sum_of_norms(forms, term.sizes, term.weights, self._alone)
        return self._largest_norm(forms.times(term.weights.repeat(term.sizes)), term.sizes)

    def _maxima(self, forms: Forms, objective: Objective) -> Forms:
        (high, low), groups, weights = extreme_slopes(objective), objective.groups, objective.weights
        if weights.size == groups.size and (high == low).all():
            return forms.combined((weights[groups] * high)[None])
        tops = self._new(weights.size, lambda v, _: _raised(maxima(objective, forms(v))))
        self._floors.append(tops[groups[high * low == 0]])
        for slope, needed in ((high, high != 0), (low, (low != 0) & (low != high))):
            self._require(forms.times(slope).plus(variables(tops[groups]), -1).rows(needed))
        return variables(tops).combined(weights[None])

    def _squares(self, forms: Forms) -> Forms:
        forms, sizes = self._narrowed(forms, np.array([forms.b.size]))
        return self._quotients(forms, sizes, self._new(1, lambda v, _: 1.0, self._ones))

    def _sum_of_norms(self, forms: Forms, sizes: np.ndarray, weights: Reals, alone: bool) -> Forms:
        """‖e‖ is the least (‖e‖² / t + t) / 2. If one norm is all that is limited, the best t is known."""
        if sizes.max() == 1:
            return self._maxima(forms, Objective(np.arange(sizes.size), slopes=(1, -1), weights=weights))
        forms, sizes = self._narrowed(forms.times(weights.repeat(sizes)), sizes)
        if alone and sizes.size == 1:
            t = self._new(1, lambda v, budget: self.scale * budget.at_most, self._radius)
        else:
            t = self._new(sizes.size, lambda v, _: _raised(block_norms(forms(v), sizes)), self._lengths)
        return self._quotients(forms, sizes, t).plus(variables(t)).combined(np.full((1, sizes.size), 0.5))

    def _largest_norm(self, forms: Forms, sizes: np.ndarray) -> Forms:
        """The same, with one t for all blocks."""
        forms, sizes = self._narrowed(forms, sizes)
        if self._alone:
            t = self._new(1, lambda v, budget: self.scale * budget.at_most, self._radius)
        else:
            t = self._new(1, lambda v, _: _raised(block_norms(forms(v), sizes)).max(), self._lengths)
        quotients = self._quotients(forms, sizes, t.repeat(sizes.size))
        return self._maxima(quotients, Objective(0 * sizes)).plus(variables(t)).times(np.array([0.5]))

    def _narrowed(self, forms: Forms, sizes: np.ndarray) -> tuple[Forms, np.ndarray]:
        """Forms with the same norms, and few variables each."""
        columns = np.unique(forms.A.indices)
        if sizes.size == 1 and columns.size + 1 < sizes[0] and 4 * forms.A.nnz > sizes[0] * columns.size:
            R = scipy.linalg.qr(np.c_[forms.A[:, columns].toarray(), forms.b], mode="raw")[1]
            shorter = sp.csr_array(R[:, :-1]) @ variables(columns).A
            forms, sizes = Forms(shorter, R[:, -1].copy()), np.array([len(R)])
        if np.diff(forms.A.indptr).max() <= WIDEST:
            return forms, sizes
        copies = variables(self._new(forms.b.size, lambda v, _: forms(v)))
        self._require(forms.plus(copies, -1), 0.0)
        return copies, sizes

    def _quotients(self, forms: Forms, sizes: np.ndarray, t: np.ndarray) -> Forms:
        """For each block, a form that is at least ‖e‖² / t. A block of many variables is cut into several cones."""
        A = sp.csr_array(forms.A, copy=True)
        A.sum_duplicates()
        pattern, block = Pattern.of(A), np.arange(sizes.size).repeat(sizes)
        wide = np.diff((members(block) @ pattern.matrix()).indptr) > WIDEST
        place = np.arange(block.size) - (sizes.cumsum() - sizes)[block]
        cut = (place % max(1, NARROW // max(pattern.widest, 1)) == 0) & (build_rows(pattern, A.data).repeats == 0)
        start = np.flatnonzero((place == 0) | (wide[block] & cut))
        owner, lengths = block[start], np.diff(np.r_[start, block.size])
        s = self._new(start.size, lambda v, _: _raised(block_norms(forms(v), lengths) ** 2 / v[t[owner]]))
        self.rows.append(Rows(Cones(A, forms.b, np.r_[start, block.size], t[owner], s), -np.inf, 0.0))
        return variables(s).combined(members(owner))


def _is_one_maximum(terms: list[Term]) -> bool:
    """Whether the limit is one on each element: a single group, in which no element has two slopes of one sign."""
    if len(terms) > 1 or not terms[0].plain or terms[0].groups > 1 or terms[0].knee:
        return False
    if isinstance(terms[0].plain, str):
        return True
    high, low = extreme_slopes(terms[0].plain)
    return not ((high * low > 0) & (high > low)).any()


def _is_sized(budget: Budget) -> bool:
    """Whether the limit shows the size of its variables, as it does unless terms may cancel."""
    return 0 < budget.at_most < np.inf and all(term.never_negative for term in budget.terms)


def _scale_of(budget: Budget, x: Reals, box: Box) -> float:
    """The methods take variables to have about the size of 1. A limit that is not sized gets that from the start."""
    if budget.at_most == np.inf or _is_one_maximum(budget.terms):
        return 1.0
    size = abs(budget.at_most)
    if not _is_sized(budget):
        f = np.concatenate([budget.values(s, x) for s in range(len(budget.sets))])
        if not (size or f.any()):
            f = np.concatenate([abs(e._jacobian(x, box)).sum(axis=1) for e in budget.sets])
        size = max(size, *(abs(value_of([term], sign * abs(f))) for term in budget.terms for sign in (1, -1)))
    return _towards_one(size)


def _towards_one(size: float) -> float:
    return 2.0 ** (-OCTAVES * round(np.log2(size) / OCTAVES)) if 1e-290 < size < 1e290 else 1.0


def _vanishing(term: Term) -> Term:
    """A term without cones that is zero where this one is."""
    if term.plain and not term.knee:
        return term
    return Term(term.first, term.size, Objective(np.zeros(term.size), slopes=(1, 0 if term.knee == np.inf else -1)))
