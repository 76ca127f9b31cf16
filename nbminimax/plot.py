"""Pictures of a solve. They need matplotlib, which the `plot` extra installs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from ._inputs import read_point
from ._solver.posing import element_sets
from ._sparse.analysis import analyse
from ._sparse.rows import Pattern
from ._sparse.tree import FREE

__all__ = ["convergence", "elements", "fill", "profile", "sparsity", "summary"]

_MOST_MARKS = 200_000


def _pyplot() -> Any:
    try:
        import matplotlib.pyplot
    except ImportError:
        raise ImportError("plots need matplotlib: pip install matplotlib") from None
    return matplotlib.pyplot


def _axes(ax: Any) -> Any:
    return ax or _pyplot().subplots(layout="constrained")[1]


def convergence(result: Any, ax: Any = None, *, label: str | None = None) -> Any:
    """How far F was above its final value at each iteration and, without a label, the barrier's gap.

    Parameters
    ----------
    result : Result
    ax : matplotlib.axes.Axes, optional
    label : str, optional
        For drawing several results into the same axes.

    Returns
    -------
    matplotlib.axes.Axes
    """
    ax, iterations = _axes(ax), np.arange(1, result.fun_history.size + 1)
    excess = np.abs(result.fun_history - result.fun)
    ax.plot(iterations, np.where(excess > 0, excess, np.nan), ".-", markersize=3, label=label or "|F − final F|")
    if label is None and result.gap_history.any():
        ax.plot(iterations, result.gap_history, drawstyle="steps-post", label="gap")
    ax.set(yscale="log", xlabel="iteration", title="Convergence")
    ax.legend(ncols=1 + len(ax.lines) // 12, fontsize="small")
    return ax


def elements(result: Any, ax: Any = None) -> Any:
    """The element values at the solution. The active ones are marked or, if all are, those at a kink.

    Parameters
    ----------
    result : Result
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    ax, f, marked, meaning = _axes(ax), result.element_values, result.active, "active"
    f = np.abs(f) if np.iscomplexobj(f) else f
    sizes = np.abs(f[~np.isnan(f)])
    if marked.size == sizes.size and np.ptp(sizes) > 1e-3 * sizes.max():
        marked, meaning = np.flatnonzero(np.abs(f) <= 1e-6 * sizes.mean()), "zero"
    ax.plot(f, ".", markersize=3, color="0.55", label="element")
    ax.plot(marked, f[marked], "o", markersize=5, fillstyle="none", color="C3", label=meaning)
    ax.set(xlabel="k", ylabel="$f_k$", title=f"Element values, F = {result.fun:.6g}")
    ax.legend(fontsize="small")
    return ax


def _pattern(fun: Any, x: Any) -> sp.csr_array:
    point, shape = read_point(x, "x")
    sets = element_sets(fun, point, None, None, (), shape)
    return Pattern.of(sp.vstack([part.jacobian(point) for part in sets])).matrix()


def _marks(ax: Any, matrix: Any, **style: Any) -> None:
    entries = sp.coo_array(matrix)
    some = slice(None, None, 1 + entries.nnz // _MOST_MARKS)
    ax.plot(
        entries.col[some],
        entries.row[some],
        "s",
        markersize=min(max(220 / max(matrix.shape), 0.8), 12),
        markeredgewidth=0,
        **style,
    )
    ax.set(xlim=(-0.5, matrix.shape[1] - 0.5), ylim=(matrix.shape[0] - 0.5, -0.5))


def sparsity(fun: Any, x: Any, ax: Any = None) -> Any:
    """The pattern of the Jacobian.

    Parameters
    ----------
    fun
        The elements, as in `minimize`.
    x : array_like
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    ax, pattern = _axes(ax), _pattern(fun, x)
    _marks(ax, pattern)
    ax.set(xlabel="variable", ylabel="element", title=f"Jacobian, {pattern.nnz:,} entries")
    return ax


def fill(fun: Any, x: Any, ax: Any = None) -> Any:
    """The Newton matrix of the variables in the order of elimination, and what its factor stores besides.

    Parameters
    ----------
    fun
        The elements, as in `minimize`.
    x : array_like
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    ax, jacobian = _axes(ax), _pattern(fun, x)
    n, (indptr, indices, _) = jacobian.shape[1], Pattern.of(jacobian)
    factor = analyse(indptr, indices, np.full(n, FREE, np.int32), 8e9)
    panels = Pattern(factor.row_start, factor.rows, n).matrix()
    lower = sp.tril(panels[np.repeat(np.arange(panels.shape[0]), np.diff(factor.first))].T)
    matrix = sp.tril(jacobian[:, factor.order].T @ jacobian[:, factor.order] + sp.eye_array(n))
    _marks(ax, lower, color="C3", label="fill")
    _marks(ax, matrix, color="C0", label="matrix")
    ax.set(title=f"Factor, {lower.nnz:,} entries for {matrix.nnz:,}")
    ax.legend(loc="upper right", markerscale=8 / ax.lines[0].get_markersize(), fontsize="small")
    return ax


def summary(result: Any, fun: Any) -> Any:
    """`convergence`, `elements`, `sparsity` and `fill` in one figure.

    Parameters
    ----------
    result : Result
    fun
        The elements, as in `minimize`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    figure, ((first, second), (third, fourth)) = _pyplot().subplots(2, 2, figsize=(10, 8), layout="constrained")
    convergence(result, first)
    elements(result, second)
    sparsity(fun, result.x, third)
    fill(fun, result.x, fourth)
    return figure


def profile(costs: Mapping[str, Sequence[float]], ax: Any = None) -> Any:
    """A performance profile: the share of problems that each method solves within a factor of the cheapest.

    Parameters
    ----------
    costs : dict
        For each method, its cost on each problem; infinite where it failed.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    ax, table = _axes(ax), np.array(list(costs.values()), float)
    with np.errstate(invalid="ignore"):
        ratios = table / table.min(axis=0)
    end = 1.5 * ratios[np.isfinite(ratios)].max(initial=1)
    for name, own in zip(costs, ratios, strict=True):
        steps = np.sort(np.r_[1, own[np.isfinite(own)], end])
        ax.step(steps, [np.mean(own <= step) for step in steps], where="post", label=name)
    ax.set(xscale="log", xlim=(1, end), ylim=(0, 1.02), xlabel="factor over the fastest", ylabel="share of problems")
    ax.legend(loc="lower right", fontsize="small")
    return ax
