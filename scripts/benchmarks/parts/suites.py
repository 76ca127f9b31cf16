"""The 88 problems beside LSA, and the plot of their times."""

from collections.abc import Iterator
from pathlib import Path

import matplotlib.pyplot as plt

from ..baselines import reaches, rows
from ..figures import Figure, Minor
from ..timing import ROUNDS, best_known, over_lsa, timed

SUITES = [("test14", "max"), ("test14", "sum_abs"), ("test15", "sum_abs"), ("test15", "max_abs")]


def figures(picture: Path | None = None) -> Iterator[Figure]:
    figure, axes = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
    for ax, (n, targets) in zip(axes, {200: (88, 76, 4300, 5), 1000: (88, 76, 26000, 8)}.items(), strict=True):
        runs = timed(rows(n), rounds=ROUNDS[n])
        lower = [run for run in runs if not reaches(run.row["best_known"], run.result.fun)]
        found = "; ".join(
            f"lower: {r.row['collection']}:{r.row['problem']} {r.row['objective']} {r.result.fun:.9g}" for r in lower
        )
        yield Figure(f"successes, n = {n}", sum(run.result.success for run in runs), f"≥ {targets[0]}")
        yield Figure(f"reaches the best known value, n = {n}", best_known(runs), f"≥ {targets[1]}", found)
        yield Minor(f"iterations, n = {n}", sum(run.result.nit for run in runs), f"≤ {targets[2]}")
        yield over_lsa(f"n = {n}", runs, f"≥ {targets[3]}")
        for suite in SUITES:
            own = [run for run in runs if (run.row["collection"], run.row["objective"]) == suite and run.counts]
            ax.loglog(
                [1e3 * run.lsa for run in own],
                [1e3 * run.seconds for run in own],
                "o",
                markersize=4,
                label=" ".join(suite),
            )
            if n == 200:
                ratio = sum(run.lsa for run in own) / sum(run.seconds for run in own)
                yield Minor(
                    f"speed over LSA, total of {' '.join(suite)}, n = 200", ratio, "≥ 1.5", f"on {len(own)} of 22"
                )
        ax.axline((1, 1), (10, 10), color="0.6", label="equal time")
        ax.set(xlabel="LSA, ms (estimated)", ylabel="nbminimax, ms", title=f"n = {n}")
    axes[0].legend(fontsize="small")
    if picture:
        figure.savefig(picture, dpi=90)
