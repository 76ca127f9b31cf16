"""Time and memory with up to a million variables."""

from collections.abc import Iterator

from ..baselines import rows
from ..figures import Figure, Minor
from ..timing import in_new_process, over_lsa, timed


def figures() -> Iterator[Figure]:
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
