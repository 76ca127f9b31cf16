"""Measure nbminimax beside its peers and its targets, and write the table and the plot that the manual shows.

    python scripts/benchmark.py [PART ...]

With no part, it runs all of them. All figures are printed. Those for users replace their part's earlier ones in
docs/measurements.md.
"""

import json
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from baselines import fastest, geometric_mean, reaches, rows, slowness
from ill_conditioned import sparse_signal, trend
from matrices import grid_laplacian, prepare
from refits import FAMILIES, STUBBORN_FAMILIES, time_ratio
from scipy.optimize import LinearConstraint, least_squares
from threadpoolctl import threadpool_limits

import nbminimax as nm
from nbminimax._solver.many import best_of, starts_around
from nbminimax._sparse.factor import factorize

DOCS = Path(__file__).parents[1] / "docs"
SUITES = [("test14", "max"), ("test14", "sum_abs"), ("test15", "sum_abs"), ("test15", "max_abs")]
HEAD = """# Measurements

`python scripts/benchmark.py` writes this page. [Benchmarks](benchmarks.md) gives the method and the machine.
Of two times beside a peer, the first is that of nbminimax.

| part | figure | measured | detail |
|---|---|---:|---|
"""
ROUNDS = {200: 10, 1000: 3}


class Figure(NamedTuple):
    what: str
    measured: float
    target: str = ""  # such as "≥ 3"
    detail: str = ""
    for_users: bool = True

    @property
    def shown(self) -> str:
        return f"{self.measured:,}" if isinstance(self.measured, int) else f"{self.measured:.3g}"

    def __str__(self) -> str:
        relation, _, bound = self.target.partition(" ")
        met = not self.target or (self.measured >= float(bound) if relation == "≥" else self.measured <= float(bound))
        return f"{self.what}: {self.shown}  {self.target}{'' if met else ' MISSED'}  {self.detail}"


Minor = partial(Figure, for_users=False)


class Timed(NamedTuple):
    row: dict[str, Any]
    result: Any
    seconds: float
    lsa: float  # its recorded time, carried over to this machine
    ratios: np.ndarray  # its time over ours, from each round alone

    @property
    def counts(self) -> bool:
        return reaches(self.result.fun, self.row["lsa"]["f"])


def built_in(row: dict[str, Any]) -> nm.problems.Problem:
    return nm.problems.load(row["collection"], row["problem"], row["n"])


def timed(chosen: list[dict[str, Any]], load: Callable[..., Any] = built_in, rounds: int = 1) -> list[Timed]:
    """Load on the host slows a solve more than the calibration, so both take their least time over all rounds."""
    solves = [
        partial(nm.minimize, (problem := load(row)).elements, problem.x0, row["objective"], threads=1) for row in chosen
    ]
    for solve in solves:
        solve(max_iter=1)  # compiles
    factors, seconds = [slowness()], []
    for _ in range(rounds):
        times, results = zip(*map(fastest, solves), strict=True)
        seconds.append(times)
        factors.append(slowness())
    by_round = np.minimum(factors[:-1], factors[1:])
    return [
        Timed(row, result, min(times), min(factors) * row["lsa"]["seconds"], by_round * row["lsa"]["seconds"] / times)
        for row, result, times in zip(chosen, results, np.transpose(seconds), strict=True)
    ]


def over_lsa(what: str, runs: list[Timed], target: str) -> Figure:
    counted = [run for run in runs if run.counts]
    detail = f"on {len(counted)} of {len(runs)}"
    if len(rounds := [geometric_mean(ratios) for ratios in zip(*(run.ratios for run in counted), strict=True)]) > 1:
        detail += f"; single rounds {min(rounds):.2f} to {max(rounds):.2f}, median {np.median(rounds):.2f}"
    return Figure(f"speed over LSA, {what}", geometric_mean([run.lsa / run.seconds for run in counted]), target, detail)


def best_known(runs: list[Timed]) -> int:
    return sum(reaches(run.result.fun, run.row["best_known"]) for run in runs)


def suites() -> Iterator[Figure]:
    import matplotlib.pyplot as plt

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
    figure.savefig(DOCS / "images" / "speed.png", dpi=90)


def methods() -> Iterator[Figure]:
    for method in ("line-search", "trust-region"):
        results = [
            (row, nm.minimize((p := built_in(row)).elements, p.x0, row["objective"], method=method))
            for row in rows(200)
        ]
        reached = sum(reaches(result.fun, row["best_known"]) for row, result in results)
        yield Minor(f"{method} reaches the best known value, n = 200", reached, "≥ 68")
    reached = 0
    for row in rows(200):
        problem = built_in(row)
        reached += reaches(
            best_of(nm.minimize_many(problem.elements, starts_around(problem.x0, 16), row["objective"])).fun,
            row["best_known"],
        )
    yield Figure("best of 16 starts reaches it, n = 200", reached, "≥ 84")


def fortran() -> Iterator[Figure]:
    def collection(name: str) -> nm.fortran.Collection:
        return nm.fortran.Collection(nm.fortran.EXAMPLES / f"{name}.f", name)

    written, automatic = (
        timed(rows(200), lambda row: collection(row["collection"]).load(row["problem"]), ROUNDS[200]),
        timed(rows(200), rounds=ROUNDS[200]),
    )
    yield Minor(
        "Fortran: fewer best known values than Numba",
        best_known(automatic) - best_known(written),
        "≤ 2",
        f"{best_known(written)} of 88",
    )
    yield over_lsa("Fortran elements, n = 200", written, "≥ 2.5")
    yield Minor("second load of a Fortran source, s", fastest(lambda: collection("test14").load(4), 1)[0], "≤ 0.2")
    ratio = geometric_mean([a.seconds / w.seconds for a, w in zip(automatic, written, strict=True)])
    yield Minor("time with automatic derivatives over written ones", ratio, "≤ 2", "the written ones are in Fortran")


def in_new_process(code: str) -> Any:
    """What the code assigns to `answer`, and the peak memory in GB."""
    peak = "int(open('/proc/self/status').read().split('VmHWM:')[1].split()[0]) * 1024e-9"
    script = f"import json, time, numpy as np, nbminimax as nm\n{code}\nprint(json.dumps([answer, {peak}]))"
    return json.loads(subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout)


def large() -> Iterator[Figure]:
    yield over_lsa("n = 10⁴ and 10⁵", timed(rows(10_000) + rows(100_000)), "≥ 3")
    for name, objective in (("test14", "max"), ("test15", "sum_abs")):
        solve = (
            f"r = nm.minimize(p.elements, p.x0, '{objective}', threads=1); assert r.success; answer = r.seconds / r.nit"
        )
        (small, memory), (big, most) = (
            in_new_process(f"p = nm.problems.load('{name}', 4, {n}); {solve}") for n in (10**5, 10**6)
        )
        yield Minor(f"{name}:4, n = 10⁵, GB", memory, "≤ 1")
        yield Figure(f"memory for {name}:4 with a million variables, GB", most, "≤ 1.5")
        yield Minor(
            f"{name}:4, time per iteration at 10⁶ over 10⁵",
            big / small,
            "≤ 13",
            f"{1e3 * big:.0f} ms and {1e3 * small:.0f} ms",
        )


def threads() -> Iterator[Figure]:
    cheaper, random = nm.problems.load("test15", 16, 100_000), np.random.default_rng(0)
    dense = nm.Linear(random.normal(size=(50_000, 200)), random.normal(size=50_000))
    costly, costlier = (nm.Elements(_quadrature, 200_000, args=nodes) for nodes in (16, 64))
    for name, elements, x0, target in (
        ("n = 10⁵, a 64-point quadrature in each element", costlier, np.zeros(100_001), "≥ 1.4"),
        ("n = 10⁵, a 16-point quadrature in each element", costly, np.zeros(100_001), "≥ 1.4"),
        ("n = 10⁵, test15:16", cheaper.elements, cheaper.x0, ""),
        ("l1 regression, 50,000 × 200", dense, np.zeros(200), ""),
    ):
        # In turns, so that both meet the same load on the machine.
        turns = [[nm.minimize(elements, x0, "sum_abs", threads=t).seconds for t in (1, 2)] for _ in range(5)]
        one, two = np.min(turns, axis=0)
        yield Figure(f"2 threads over 1, {name}", one / two, target, f"{two:.2f} s and {one:.2f} s")


def _quadrature(k: int, x: Any, nodes: int) -> float:
    """A moment of exp(u) over one cell of a piecewise linear u, less its measured value."""
    total = 0.0
    for node in range(nodes):
        t = (node + 0.5) / nodes
        total += (t if k % 2 else 1 - t) * np.exp((1 - t) * x[k // 2] + t * x[k // 2 + 1]) / nodes
    return total - 1 - 0.2 * np.sin(k)


def _link(k: int, x: Any, target: np.ndarray) -> float:
    return (x[k % x.size] - target[k]) ** 2 + 0.1 * x[(k + 1) % x.size] ** 2


def groups() -> Iterator[Figure]:
    for count, size in ((10_000, 5), (10, 10_000)):
        costs = []
        for part in (4, 1):
            m = count * size // part
            elements = nm.Elements(_link, m, args=(np.random.default_rng(0).normal(size=m),))
            objective = nm.Objective(np.arange(m) // (size if count > size else size // part))
            seconds, result = fastest(lambda e=elements, o=objective, m=m: nm.minimize(e, np.zeros(m), o, threads=1))
            assert result.success
            costs.append(seconds / result.nit)
        yield Minor(
            f"{count:,} groups of {size:,}: time per iteration over a quarter as many pieces",
            costs[1] / costs[0],
            "≤ 6",
            f"{seconds:.2f} s",
        )


def warm_start() -> Iterator[Figure]:
    ratios = []
    for name, family in (FAMILIES | STUBBORN_FAMILIES).items():
        for objective in ("max_abs", "sum_abs"):
            ratio, cold = time_ratio(family, objective, 20)
            ratios.append(ratio)
            yield Minor(f"warm over cold time, {name}, {objective}", ratio, "≤ 1.1", f"cold {1e3 * cold:.2g} ms")
    spread = f"{min(ratios):.2f} to {max(ratios):.2f} over {len(ratios)} families"
    yield Figure("time of a warm start over a cold one, after a 1% change", geometric_mean(ratios), "", spread)


def _decay(k: int, x: Any, t: np.ndarray, y: np.ndarray) -> float:
    return x[0] * np.exp(-x[1] * t[k]) + x[2] - y[k]


def batches() -> Iterator[Figure]:
    random, t, x0 = np.random.default_rng(0), np.linspace(0, 4, 40), [1.0, 1.0, 0.0]
    amplitude, rate, level = random.uniform([1, 0.5, 0], [3, 2, 1], (10_000, 3)).T[:, :, None]
    Y = amplitude * np.exp(-rate * t) + level + 0.02 * random.standard_t(3, (10_000, 40))

    def loop() -> None:
        for y in Y[:1000]:
            least_squares(lambda x, y=y: x[0] * np.exp(-x[1] * t) + x[2] - y, x0, method="lm")

    def batch(threads: int) -> None:
        solver = nm.Solver(nm.Elements(_decay, 40, args=(t, Y[0])), x0, "sum_abs", threads=threads)
        assert solver.solve_batch(data=(t, Y)).success.all()

    turns = [[fastest(work, 1)[0] for work in (loop, partial(batch, 1), partial(batch, 2))] for _ in range(6)]
    theirs, one, two = 1e6 * np.min(turns, axis=0) / [1000, len(Y), len(Y)]
    yield Figure("10,000 l1 fits: speed over `least_squares`", theirs / one, "≥ 4", f"{one:.0f} µs and {theirs:.0f} µs")
    yield Figure("10,000 l1 fits: 2 threads over 1", one / two, "≥ 1.6", f"{two:.0f} µs and {one:.0f} µs")


def ill_conditioned() -> Iterator[Figure]:
    import peers

    ratios = []
    for n, order, weight in ((1000, 3, 1e4), (10_000, 2, 1e4), (10_000, 3, 1e6), (30_000, 3, 1e7)):
        A, b = trend(n, order, weight)
        ours, result = fastest(
            lambda A=A, b=b: nm.minimize(nm.Linear(A, b), np.zeros(A.shape[1]), "sum_abs", threads=1)
        )
        theirs, x = fastest(peers.clarabel_epigraph(A, b, "sum_abs"), 2)
        assert result.success and reaches(result.fun, reached := abs(A @ x - b).sum())
        ratios.append(theirs / ours)
        detail = f"{ours:.3f} s and {theirs:.2f} s; F = {result.fun:.7g} and {reached:.7g}"
        yield Minor(f"speed over Clarabel, trend of {n:,} points, order {order}", theirs / ours, "", detail)
    yield Figure("speed over Clarabel, four ill-conditioned l1 trends", geometric_mean(ratios), "≥ 3")
    for count, n in ((100, 1000), (400, 2000)):
        A, signal = sparse_signal(count, n, count // 10)
        posed = {"x0": np.zeros(n), "objective": "sum_abs", "constraints": LinearConstraint(A, A @ signal, A @ signal)}
        ours, result = fastest(lambda n=n, posed=posed: nm.minimize(nm.Linear(sp.eye_array(n)), **posed, threads=1))
        assert result.success and reaches(result.fun, abs(signal).sum())
        tuned = {"solver": "simplex", "presolve": "off"}
        for peer, target, options in (("HiGHS", "≥ 3", {}), ("HiGHS's simplex without presolve", "", tuned)):
            theirs = fastest(peers.highs_basis_pursuit(A, A @ signal, **options), 2)[0]
            detail = f"{ours:.3f} s and {theirs:.2f} s"
            yield Figure(f"speed over {peer}, basis pursuit, {count} × {n}", theirs / ours, target, detail)


def norms() -> Iterator[Figure]:
    import cones

    for name, problem, target in (
        ("isotropic denoising, 256 × 256", cones.denoising(256), 3),
        ("sidelobes of 40 antennas", cones.sidelobes(40), 5),
        ("filter with a short delay", cones.low_delay_filter(), 5),
    ):
        ours, result = fastest(lambda p=problem: nm.minimize(**p.posed(), threads=1))
        theirs, x = fastest(cones.by_clarabel(problem), 2)
        assert result.success and reaches(result.fun, problem.value(x))
        yield Figure(f"speed over Clarabel, {name}", theirs / ours, f"≥ {target}", f"{ours:.3f} s and {theirs:.2f} s")


def arrays() -> Iterator[Figure]:
    import array_code

    posed = [array_code.sensors(misfit) for misfit in (array_code.by_arrays, array_code.by_scalars)]
    ours, scalar = np.min([[nm.minimize(**p, threads=1).seconds for p in posed] for _ in range(3)], axis=0)
    yield Figure(
        "10,000 sensors: time of array code over scalar", ours / scalar, "≤ 2", f"{ours:.1f} s and {scalar:.1f} s"
    )
    points = np.random.default_rng(0).normal(size=(1000, 50))
    distances = nm.Elements(array_code.squared_distance, len(points), args=(points,))
    ours, result = fastest(lambda: nm.minimize(distances, np.zeros(50), threads=1))
    theirs, radius = fastest(array_code.ball_by_clarabel(points), 2)
    assert result.success and reaches(result.fun, radius**2)
    what = "speed over Clarabel, ball around 1,000 points in 50 dimensions"
    yield Figure(what, theirs / ours, "≥ 1", f"{ours:.3f} s and {theirs:.2f} s")


def ipopt() -> Iterator[Figure]:
    import peers

    ratios = []
    for run in timed(rows(200)):
        problem, objective = built_in(run.row), run.row["objective"]
        element = peers.symbolic(problem.elements._functions["fun"])
        seconds, x = fastest(
            peers.ipopt(
                lambda x, e=element, p=problem: [e(k, x) for k in range(p.elements.count)], problem.x0, objective
            ),
            1,
        )
        f = problem.elements.values(x)
        if not np.isfinite(f).all() or reaches(
            run.result.fun, {"max": f.max(), "max_abs": abs(f).max(), "sum_abs": abs(f).sum()}[objective]
        ):
            ratios.append(seconds / run.seconds)
    yield Figure("speed over Ipopt, n = 200", geometric_mean(ratios), "≥ 20", f"on {len(ratios)} of 88")


def linear() -> Iterator[Figure]:
    import peers
    from example_denoising import noisy_picture, total_variation

    random, t = np.random.default_rng(0), np.linspace(-1, 1, 20001)
    design = random.normal(size=(50_000, 20))
    regression = design, design @ random.normal(size=20) + random.standard_t(2, 50_000), "sum_abs"
    chebyshev, image = (
        (np.polynomial.chebyshev.chebvander(t, 30), abs(t), "max_abs"),
        (*total_variation(noisy_picture(256)[1]), "sum_abs"),
    )
    for name, (A, b, objective), rivals in (
        (
            "l1 regression",
            regression,
            [
                ("Clarabel", 30, peers.clarabel_epigraph(*regression)),
                ("HiGHS", 5, peers.highs_dual_l1(*regression[:2])),
            ],
        ),
        (
            "tall Chebyshev fit",
            chebyshev,
            [("Clarabel", 40, peers.clarabel_epigraph(*chebyshev)), ("HiGHS", 5, peers.highs_simplex(*chebyshev[:2]))],
        ),
        ("TV-l1 denoising", image, [("Clarabel", 5, peers.clarabel_epigraph(*image))]),
    ):
        ours, result = fastest(
            lambda A=A, b=b, o=objective: nm.minimize(nm.Linear(A, b), np.zeros(A.shape[1]), o, threads=1)
        )
        for peer, target, solve in rivals:
            theirs, x = fastest(solve, 2)
            assert reaches(result.fun, np.linalg.norm(A @ x - b, 1 if objective == "sum_abs" else np.inf))
            yield Figure(f"speed over {peer}, {name}", theirs / ours, f"≥ {target}", f"{ours:.3f} s and {theirs:.2f} s")


def factorization() -> Iterator[Figure]:
    import qdldl

    for sides, target in (((256, 256), 2), ((30, 30, 30), 5)):
        matrix, name = grid_laplacian(*sides), " × ".join(map(str, sides))
        factor, upper = prepare(matrix), sp.triu(sp.csc_matrix(matrix), format="csc")
        peer = qdldl.Solver(upper, upper=True)
        ours, theirs = (
            fastest(lambda f=factor: factorize(f, False))[0],
            fastest(lambda p=peer, u=upper: p.update(u, upper=True), 2)[0],
        )
        widths, heights = np.diff(factor.first).astype(int), np.diff(factor.row_start)
        stored = (widths * heights - widths * (widths + 1) // 2).sum()
        yield Minor(f"speed over QDLDL, {name}", theirs / ours, f"≥ {target}", f"{ours:.3f} s and {theirs:.2f} s")
        yield Minor(
            f"fill over QDLDL's, {name}", stored / peer.factors()[0].nnz, "≤ 1.1", "with the zeros that pad supernodes"
        )


def start_up() -> Iterator[Figure]:
    def command(*words: str, **environment: str) -> Callable[[], Any]:
        return lambda: subprocess.run(
            [sys.executable, "-m", "nbminimax", *words], env=os.environ | environment, capture_output=True, check=True
        )

    with tempfile.TemporaryDirectory() as empty:
        yield Figure(
            "first `solve test14:4`, on an empty cache, s",
            fastest(command("solve", "test14:4", NBMINIMAX_CACHE=empty), 1)[0],
        )
    yield Figure("cached `solve test14:4`, s", fastest(command("solve", "test14:4"))[0], "≤ 1.5")
    yield Minor("`--help`, s", fastest(command("--help"))[0], "≤ 0.3")
    example = re.search(r"```python\n(.*?)```", (DOCS.parent / "README.md").read_text(), re.DOTALL)[1]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "example.py").write_text(example)
        scripts = [f"{folder}/example.py"], ["-c", "import scipy.optimize"]
        turns = [
            [fastest(partial(subprocess.run, [sys.executable, *words], check=True), 1)[0] for words in scripts]
            for _ in range(8)
        ]
    whole, imports = np.min(turns, axis=0)
    what = "the README's example as a cached script, s beyond importing `scipy.optimize`"
    yield Figure(what, whole - imports, "≤ 0.5", f"{whole:.2f} s and {imports:.2f} s")
    new = (
        "nm.minimize(nm.Elements(lambda k, x, t: x[0] * np.exp(x[1] * t[k]) - t[k], "
        "50, args=(np.linspace(0, 1, 50),)), [1, 0], 'sum_abs')"
    )
    seconds = min(
        in_new_process(f"t = time.perf_counter(); {new}; answer = time.perf_counter() - t")[0] for _ in range(2)
    )
    yield Figure("a new element function compiled and solved, s", seconds, "≤ 5")


PARTS = {
    part.__name__: part
    for part in (
        suites,
        methods,
        fortran,
        large,
        threads,
        groups,
        warm_start,
        batches,
        ipopt,
        linear,
        ill_conditioned,
        norms,
        arrays,
        factorization,
        start_up,
    )
}


def main(names: list[str]) -> None:
    if unknown := set(names) - PARTS.keys():
        sys.exit(f"unknown part {unknown.pop()}: choose from {', '.join(PARTS)}")
    page, table = DOCS / "measurements.md", {part: [] for part in PARTS}
    for line, part in re.findall(r"(?m)^(\| (\w+) \|.*)$", page.read_text()):
        table.get(part, []).append(line)
    for name in names or PARTS:
        table[name] = []
        with threadpool_limits(1):
            for figure in PARTS[name]():
                print(figure, flush=True)
                table[name] += [f"| {name} | {figure.what} | {figure.shown} | {figure.detail} |"] * figure.for_users
        page.write_text(HEAD + "".join(f"{line}\n" for lines in table.values() for line in lines))


if __name__ == "__main__":
    main(sys.argv[1:])
